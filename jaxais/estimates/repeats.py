"""Which runs share their draws, as two runs with one key do."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import is_alone
from jaxais.core import checks
from jaxais.core.module import PyTree
from jaxais.core.precision import Function

_OPENING = 16  # draws
_TELLING = 8  # distinct ones among them; discrete draws with fewer could recur by chance


def known_by_key(function: Function) -> Function:
    """A function of a key, whose result gets its `origin`. Runs of two sizes with one key share most of their noise."""

    @functools.wraps(function)
    def call(key: Array, *arguments: Any, **options: Any) -> Any:
        result, key = function(key, *arguments, **options), checks.random_key(key)
        origin = f"{function.__name__} {np.asarray(jax.random.key_data(key))}" if is_alone(key) else digest(key)
        return result.set_fields(origin=origin)

    return cast(Function, call)


def independent(marks: Sequence[set[bytes]], draws: Sequence[Any], sizes: Sequence[Any]) -> list[int]:
    """The runs that are left, in order, once any two that share draws have been replaced by the larger.

    Two runs share draws if they share one of their `marks`, or if the first `draws` of one are among the other's.
    """
    rows = [None if points is None else _hashed(np.asarray(points)) for points in draws]
    openings = [x[:_OPENING] for x in rows if x is not None and len(np.unique(x[:_OPENING])) >= _TELLING]
    firsts, known = [x[0] for x in openings], {x.tobytes() for x in openings}
    seen: set[bytes] = set()
    kept = []
    for n in np.argsort(-np.asarray(sizes), kind="stable"):
        own = set(marks[n])
        if (x := rows[n]) is not None:
            own |= known & {x[at : at + _OPENING].tobytes() for at in np.flatnonzero(np.isin(x, firsts))}
        if seen.isdisjoint(own):
            seen |= own
            kept.append(int(n))
    return sorted(kept)


def _hashed(points: np.ndarray) -> np.ndarray:
    """One number for each row."""
    words = np.ascontiguousarray(points).view(f"u{points.itemsize}").astype(np.uint64)
    return words @ np.random.default_rng(0).integers(1 << 63, size=words.shape[1], dtype=np.uint64)


def digest(arrays: PyTree) -> Array:
    """Two words that stand for some arrays, which may be traced."""

    def words(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.key_data(leaf).ravel()
        return jax.lax.bitcast_convert_type(jnp.ravel(leaf).astype(jnp.float32), jnp.uint32)

    joined = jnp.concatenate([words(jnp.asarray(leaf)) for leaf in jax.tree.leaves(jax.lax.stop_gradient(arrays))])
    factors = np.random.default_rng(0).integers(1 << 32, size=(2, len(joined)), dtype=np.uint32) | 1
    return jnp.sum((joined ^ (joined >> 15)) * factors, axis=1, dtype=jnp.uint32)


def opening(points: Array) -> tuple[Array, Array]:
    """The `digest` of a run's first draws, and whether it is telling."""
    rows = jnp.sort(jax.vmap(digest)(points[:_OPENING])[:, 0])
    return digest(points[:_OPENING]), jnp.count_nonzero(jnp.diff(rows)) >= _TELLING - 1


def traced_origins(runs: Sequence[Any]) -> Array | None:
    """Their digests, if all of them were made in the present trace."""
    origins = [getattr(run, "origin", None) for run in runs]
    return jnp.stack(origins) if all(isinstance(origin, Array) for origin in origins) else None  # type: ignore[arg-type]


def are_repeats(digests: Array, sizes: Array) -> Array:
    """Under a trace: for each run, whether a larger or an earlier one has the same of the `digests`, `(R, 2)`."""
    order = jnp.lexsort((-sizes, *digests.T))
    follows = jnp.all(digests[order[1:]] == digests[order[:-1]], axis=1)
    return jnp.pad(follows, (1, 0))[jnp.argsort(order)]
