"""How a checkpoint knows its run: digests of arrays and traced programs, the same in every process, and probes."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from jaxais._jax import fingerprints
from jaxais._jax.fingerprints import on_host
from jaxais._jax.program import Operations
from jaxais.archive import naming
from jaxais.core.module import PyTree
from jaxais.estimates.sums import Sum
from jaxais.version import __version__

_TOLERANCE = 1e-5  # another processor or compiler rounds differently
_PROBED = 128


def of_arrays(tree: PyTree) -> str:
    """Of the leaves' shapes, types and values."""
    digest = hashlib.sha256()
    for array in map(on_host, jax.tree.leaves(tree)):
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def probe(tree: PyTree) -> dict[str, np.ndarray]:
    """The first numbers of each leaf, and some that are spread over it. What a `Sum` has lost is all rounding."""
    found = {}
    values = jax.tree.map(lambda x: x.value if isinstance(x, Sum) else x, tree, is_leaf=lambda x: isinstance(x, Sum))
    for name, leaf in naming.named(values).items():
        numbers = on_host(leaf).ravel()
        found[name] = np.append(numbers[:_PROBED], numbers[_PROBED :: 1 + numbers.size // _PROBED]).astype(float)
    return found


def matches(found: dict[str, np.ndarray], stored: dict[str, np.ndarray]) -> bool:
    """Whether two probes agree number by number, up to rounding, so that huge ones cannot hide a change."""

    def is_close(new: np.ndarray, old: np.ndarray) -> bool:
        sizes = np.abs(old[np.isfinite(old) & (old != 0)])
        floor = _TOLERANCE * np.median(sizes) if sizes.size else 0
        return new.shape == old.shape and np.allclose(new, old, rtol=_TOLERANCE, atol=floor, equal_nan=True)

    return found.keys() == stored.keys() and all(is_close(found[name], stored[name]) for name in found)


@functools.cache
def software() -> str:
    """What decides how a run is traced. An install from git may change without its version, hence the source."""
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py")))))
    return f"jaxais {__version__} ({source.hexdigest()[:8]}), JAX {jax.__version__} and Optax {optax.__version__}"


class Trace:
    """A function's operations and the data that it captured.

    Attributes:
        digest: of all that.
        shapes: of its output.
    """

    def __init__(self, function: Callable[..., PyTree], *arguments: Any) -> None:
        closed, self.shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        self.digest, self._operations = fingerprints.digest(closed), Operations(closed.jaxpr)

    @property
    def calls_python(self) -> bool:
        """Whether it has a callback, whose code and data the digest cannot see."""
        return self._operations.calls_python
