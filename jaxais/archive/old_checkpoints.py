"""Checkpoints in versions 1 and 2 of the format, which list their arrays by position. They are converted as they load.

Such a file has parts, and array j of part i is its member `i/j`. Its probe is one sum for each array that the first
piece of work gave.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxais._jax.fingerprints import on_host
from jaxais.archive import naming
from jaxais.archive.checkpoint import Checkpoint
from jaxais.core.module import PyTree
from jaxais.estimates.sums import Sum

_TOLERANCE = 1e-5  # another processor or compiler rounds differently
_PIECE = 1 << 20  # numbers
_NEW_IN_VERSION_2 = frozenset(map(jax.tree_util.GetAttrKey, ("stats", "milestones", "_first_level")))


def parts_of(checkpoint: Checkpoint) -> list[list[np.ndarray]]:
    return [[checkpoint.saved[f"{i}/{j}"] for j in range(count)] for i, count in enumerate(checkpoint.header["parts"])]


def convert_a_loop(checkpoint: Checkpoint, first: PyTree) -> None:
    """Check its probe against the loop's carry after the `first` step, and name its arrays after those of that."""
    parts, kinds = parts_of(checkpoint), naming.named(first)
    # Version 1 kept the loop that drew a Student-t start too, ahead of the run's own, and took its probe there.
    if checkpoint.header["version"] == 1 and len(parts[0]) == 2 != len(kinds):
        del parts[0]
        checkpoint.settle(True, "It resumes, but a change to the start, the sampler or the target cannot be detected.")
    else:
        checkpoint.settle(matches(first, checkpoint.header["probe"]))
    arrays, is_new = parts[0] if parts else None, _added_later(first)
    if arrays is not None and len(arrays) == is_new.count(False):  # the steps so far have no statistics
        old = iter(arrays)
        arrays = [
            np.full(x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype) if new else next(old)
            for x, new in zip(kinds.values(), is_new, strict=True)
        ]
    if arrays is not None and len(arrays) != len(kinds):
        checkpoint.refuse("the shapes of the state")
    checkpoint.saved = dict(zip(kinds, arrays or [], strict=False))


def probe(tree: PyTree) -> list[float]:
    """For each leaf, Σ (|x| + x / 2). What a `Sum` has lost is all rounding."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_sum)
    return [_probe_of(on_host(node.value if isinstance(node, Sum) else node)) for node in nodes]


def matches(tree: PyTree, recorded: list[float]) -> bool:
    """Whether the probe of `tree` is the `recorded` one, up to rounding."""
    # Those versions did not keep the point of a NaN.
    is_free = [jax.tree_util.keystr(at).endswith("infinite_at") for at, _ in jax.tree.leaves_with_path(tree, _is_sum)]
    found = list(zip(probe(tree), is_free, strict=True))
    if len(found) != len(recorded):
        found = [x for x, is_new in zip(found, _added_later(tree, _is_sum), strict=True) if not is_new]
    pairs = zip(found, recorded, strict=False)
    return len(found) == len(recorded) and all(free or np.isclose(x, old, _TOLERANCE, 0) for (x, free), old in pairs)


def _is_sum(node: Any) -> bool:
    return isinstance(node, Sum)


def _added_later(tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> list[bool]:
    """For each leaf of a loop's state, whether it is among the records of past steps that version 1 did not keep."""
    return [not _NEW_IN_VERSION_2.isdisjoint(path) for path, _ in jax.tree.leaves_with_path(tree, is_leaf)]


def _probe_of(array: np.ndarray) -> float:
    """In pieces, since the room for a run's samples may be half of the memory."""
    pieces = np.array_split(array.ravel(), 1 + array.size // _PIECE)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(sum(np.sum(np.abs(x) + x / 2, dtype=float, where=np.isfinite(x)) for x in pieces))
