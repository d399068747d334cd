"""`save` and `load`."""

from typing import Any

import jax
import numpy as np

from jaxais.core import archive, checks
from jaxais.core.archive import PathLike
from jaxais.core.module import PyTree
from jaxais.storage import records


def save(path: PathLike, result: Any) -> None:
    """Write a result to a file, in a format that every later release can read.

    `result` may also be a batch of results, a `Study` or the state of an `Integrator`. If `path` already holds a saved
    result, that file is replaced atomically and keeps its permissions. If it holds any other file, this raises an error
    and leaves the file as it is.
    """
    file = archive.checked_path("path", path)
    if type(result) not in records.RESULTS:
        raise TypeError(
            "result must be what run, run_filter, sample or study returned, or an Integrator's state, not a "
            f"{type(result).__name__}."
        )
    if not checks.is_concrete(result):
        raise ValueError("save needs a finished result: call it outside jit and vmap.")
    require_replaceable(path)
    writer = records.Writer()
    archive.write(file, "result", {"result": writer.value("result", result)}, writer.arrays)


def require_replaceable(path: PathLike) -> None:
    """Refuse a path that `save` would."""
    file = archive.checked_path("path", path)
    archive.require_writable(file)
    if file.exists():
        archive.read(file, "result")


def load(path: PathLike, *, like: PyTree = None) -> Any:
    """Read a file that `save` wrote, and return what was saved. No code in the file is ever run.

    Args:
        path: the file to read.
        like: an example of one position, or of one state of a filter. Give it if those were of your own class, such as
            an Equinox module or a named tuple. Without it, they come back as dicts of their fields.
    """
    file = archive.checked_path("path", path)
    header, arrays = archive.read(file, "result")
    if not jax.enable_x64.value and any(array.dtype == np.float64 for array in arrays.values()):
        checks.warn(
            f'{file} is in float64, and was rounded to float32. Set jax.config.update("jax_enable_x64", True) first.',
            RuntimeWarning,
        )
    try:
        return records.Reader(arrays, like).value(header["result"])
    except (LookupError, AttributeError) as error:
        raise ValueError(f"{file} is damaged, or needs a newer jaxais: it has no usable entry {error}.") from None
