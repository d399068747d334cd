# bilby imports pip to list its environment. On Python 3.11, PyTensor could not import setuptools after that.
import setuptools  # noqa: F401
