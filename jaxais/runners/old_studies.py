"""The finished repetitions in a checkpoint of `study` that has version 1 or 2 of the format.

Since version 1, `sample` draws other random numbers, some standard errors have been corrected, and results have
gained arrays. So an old repetition need not come out the same today, and such a study is known by its key, its repeats
and the shapes of its estimates. The file lists its arrays in order and without names, so they are matched in order.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey

from jaxais.archive import naming, old_checkpoints
from jaxais.archive.checkpoint import Checkpoint
from jaxais.runners import batches

# Of a result's arrays, only the alarms are so alike that their names must help to match them.
_OLD_ALARMS = frozenset(
    {"boxes", "bound", "concave", "drifting", "early", "exhausted", "families", "harmless nan", "hull", "improper"}
    | {"late", "level", "no event", "nodes", "recycled", "stages", "starved", "strays", "tolerance", "unexplored"}
)


def convert(checkpoint: Checkpoint, structure: Any, repetition: Callable[[int], list[np.ndarray]]) -> int:
    """Name the saved repetitions' arrays after `structure`. `repetition` computes those of one anew.

    It returns how many of them have NaN for what their version did not record.
    """
    (done,), stored = old_checkpoints.parts_of(checkpoint)
    first, paths = repetition(0), [path for path, _ in jax.tree.leaves_with_path(_blank(structure))]
    checkpoint.note_the_first(first)
    if len(stored) == len(first) and old_checkpoints.matches(first, checkpoint.header["probe"]):
        checkpoint.saved = naming.named(batches.carry(structure, stored, int(done)))
        checkpoint.settle(True)
        return 0
    sources = _matched(stored, first, paths)
    if any(n not in sources and not _is_in_a_result(path) for n, path in enumerate(paths)) or not sources:
        checkpoint.refuse("the shapes of what estimate returns")
    copy = checkpoint.keep_a_copy()
    if any(old.any() for m, old in enumerate(stored) if m not in sources.values()):  # a part that has no place now
        checkpoint.saved = {}
        consequence = "Its results have other sizes than estimate now returns, so they are computed again."
    else:
        second = repetition(1) if len(sources) < len(first) else first
        leaves = [
            stored[sources[n]] if n in sources else _filled(int(done), *pair)
            for n, pair in enumerate(zip(first, second, strict=True))
        ]
        checkpoint.saved = naming.named(batches.carry(structure, leaves, int(done)))
        changed = [jax.tree_util.keystr(paths[n]) for n, m in sources.items() if not _agree(stored[m][0], first[n])]
        consequence = f"Its {int(done)} finished repetitions are kept as they were."
        if changed:
            consequence += (
                f" The first now comes out differently (in estimates{changed[0]}). That is expected of sample and of "
                "standard errors. If it is estimate that has changed, the study mixes two functions: give another path."
            )
    checkpoint.settle(True, f"{consequence} The old file is kept as {copy}.")
    return int(done) if checkpoint.saved else 0


def _blank(structure: Any) -> Any:
    return structure.unflatten([0] * structure.num_leaves)


def _is_in_a_result(path: tuple[Any, ...]) -> bool:
    return any(isinstance(step, GetAttrKey) for step in path)


def _matched(stored: list[np.ndarray], first: list[np.ndarray], paths: list[tuple[Any, ...]]) -> dict[int, int]:
    """For each present array that has one, the stored array that it is. Both lists keep their order.

    It matches as many as it can. Among such matchings it prefers equal values, then old names, then later places.
    """

    @functools.cache
    def merit(m: int, n: int) -> int:
        old, new = stored[m], first[n]
        if old.shape[1:] != new.shape or old.dtype not in (new.dtype, np.dtype(f"V{new.dtype.itemsize}")):
            return -1
        is_new = paths[n][-2:-1] == (GetAttrKey("alarm_counts"),) and paths[n][-1] not in map(DictKey, _OLD_ALARMS)
        return 4 * len(stored) + 2 * (_agree(old[0], new) and bool(new.any())) + (not is_new)

    best = np.zeros((len(stored) + 1, len(first) + 1), int)  # the merit of the best matching of each two beginnings
    for m, n in np.ndindex(len(stored), len(first)):
        best[m + 1, n + 1] = max(best[m, n + 1], best[m + 1, n], best[m, n] + merit(m, n))
    sources, m, n = {}, len(stored), len(first)
    while m and n:
        if best[m, n] == best[m - 1, n - 1] + merit(m - 1, n - 1):
            m, n = m - 1, n - 1
            sources[n] = m
        elif best[m, n] == best[m, n - 1]:
            n -= 1
        else:
            m -= 1
    return dict(sorted(sources.items()))


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    return old_checkpoints.matches(np.asarray(old).view(new.dtype), old_checkpoints.probe(new))


def _filled(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """An array that the old repetitions lack. Counts are zero, and reals NaN unless all repetitions share them."""
    value = np.where(first == second, first, np.nan) if first.dtype.kind == "f" else 0
    return np.full((count, *first.shape), value, first.dtype)
