"""How a checkpoint knows its run: digests of arrays and traced programs, the same in every process, and probes."""

import enum
import functools
import hashlib
import importlib.metadata
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxais.core.module import PyTree
from jaxais.estimates.sums import Sum

_PROBE_TOLERANCE = 1e-5  # another processor or compiler rounds differently
_PIECE = 1 << 20  # numbers
_NEW_RECORDS = frozenset(map(jax.tree_util.GetAttrKey, ("stats", "_milestones", "_first_level")))
_LABELS = "name", "debug_info"  # parameters that do not change what an operation computes


def on_host(leaf: Any) -> np.ndarray:
    """An array or a random key in NumPy."""
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def of_arrays(tree: PyTree) -> str:
    """Of the leaves' shapes, types and values."""
    digest = hashlib.sha256()
    for array in map(on_host, jax.tree.leaves(tree)):
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def probe(tree: PyTree) -> list[float]:
    """For each leaf, Σ (|x| + x / 2), which sees signs but cannot cancel. What a `Sum` has lost is all rounding."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_sum)
    return [_probe_of(on_host(node.value if isinstance(node, Sum) else node)) for node in nodes]


def _is_sum(node: Any) -> bool:
    return isinstance(node, Sum)


def added_later(tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> list[bool]:
    """For each leaf of a loop's state, whether it is among the records of past steps that version 1 did not keep."""
    return [not _NEW_RECORDS.isdisjoint(path) for path, _ in jax.tree.leaves_with_path(tree, is_leaf)]


def _probe_of(array: np.ndarray) -> float:
    """In pieces, since the room for a run's samples may be half of the memory."""
    pieces = np.array_split(array.ravel(), 1 + array.size // _PIECE)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(sum(np.sum(np.abs(x) + x / 2, dtype=float, where=np.isfinite(x)) for x in pieces))


def matches(tree: PyTree, recorded: list[float]) -> bool:
    """Whether the probe of `tree` is the `recorded` one, up to rounding."""
    found = probe(tree)
    if len(found) != len(recorded):
        found = [x for x, is_new in zip(found, added_later(tree, _is_sum), strict=True) if not is_new]
    return len(found) == len(recorded) and np.allclose(found, recorded, rtol=_PROBE_TOLERANCE, atol=0)


@functools.cache
def software() -> str:
    """What decides how a run is traced. An install from git may change without its version, hence the source."""
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py")))))
    jaxais, optax = map(_version, ("jaxais", "optax"))
    return f"jaxais {jaxais} ({source.hexdigest()[:8]}), JAX {jax.__version__} and Optax {optax}"


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "from source"


class Trace:
    """A function's operations and the data that it captured.

    Attributes:
        digest: of all that.
        shapes: of its output.
        calls_python: whether it has a callback, whose code and data the digest cannot see.
    """

    def __init__(self, function: Callable[..., PyTree], *arguments: Any) -> None:
        closed, self.shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        self.calls_python = False
        self._seen: dict[int, str] = {}
        self.digest = self._of_program(closed)

    def _of_program(self, program: Any) -> str:
        if id(program) in self._seen:
            return self._seen[id(program)]
        jaxpr, numbers = getattr(program, "jaxpr", program), dict[Any, int]()

        def names(variables: list[Any]) -> list[Any]:
            return [
                (str(v.aval), of_arrays(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers)))
                for v in variables
            ]

        lines: list[Any] = [of_arrays(list(getattr(program, "consts", ()))), names([*jaxpr.constvars, *jaxpr.invars])]
        for step in jaxpr.eqns:
            self.calls_python |= "callback" in step.primitive.name
            options = [(name, self._of(value)) for name, value in sorted(step.params.items()) if name not in _LABELS]
            lines.append((step.primitive.name, options, names(step.invars), names(step.outvars)))
        self._seen[id(program)] = hashlib.sha256(repr([*lines, names(jaxpr.outvars)]).encode()).hexdigest()
        return self._seen[id(program)]

    def _of(self, value: Any) -> Any:
        if hasattr(value, "eqns"):
            return self._of_program(value)
        if isinstance(value, tuple | list):
            return [self._of(item) for item in value]
        if isinstance(value, np.ndarray | jax.Array):
            return of_arrays(value)
        # The text of any other object may hold an address, which differs between processes.
        is_plain = value is None or isinstance(value, str | int | float | np.generic | np.dtype | enum.Enum)
        return str(value) if is_plain else type(value).__name__
