"""How many points the kernel takes at a time on each platform, and the loop over those tiles."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais.core import control

_MIN_POINTS = 256


@dataclasses.dataclass(frozen=True)
class Tiling:
    """The limits of one tile."""

    max_points: int
    matrix_bytes: int  # of its proposal-by-sample matrix, on the paths that hold one

    def points(self, rows: int, x: Array) -> int:
        """The points in a tile whose matrix has this many rows."""
        return min(max(self.matrix_bytes // (rows * x.dtype.itemsize), _MIN_POINTS), self.max_points)


CPU = Tiling(max_points=8192, matrix_bytes=1 << 21)  # long enough to share between cores, short enough for the cache
ACCELERATOR = Tiling(max_points=1 << 24, matrix_bytes=1 << 28)  # only memory limits it, and each tile costs launches


def by_platform(function: Callable[[Tiling], Array]) -> Array:
    """`function` with the tiling of the platform that the program is lowered for. Only that version is compiled."""
    return lax.platform_dependent(
        cpu=functools.partial(function, CPU), default=functools.partial(function, ACCELERATOR)
    )


def map_tiles(function: Callable[[Array], Array], x: Array, limit: int) -> Array:
    """Apply `function`, from `(size, d)` to `(..., size)`, to equal tiles of at most about `limit` points."""
    if not len(x):
        return function(jnp.zeros((1, x.shape[1]), x.dtype))[..., :0]
    if (count := math.ceil(len(x) / limit)) == 1:
        return function(x)
    size = (math.ceil(len(x) / count / 16) | 1) * 16  # rows of a round length would compete for the same cache lines
    function = jax.checkpoint(function)

    def visit(number: Array, results: Array) -> Array:
        # The last tile is clamped to overlap the one before, which saves making a padded copy of the points.
        tile = function(lax.dynamic_slice_in_dim(x, number * size, size, allow_negative_indices=False))
        return lax.dynamic_update_slice_in_dim(results, tile, number * size, -1, allow_negative_indices=False)

    rows = jax.eval_shape(function, x[:size]).shape[:-1]
    return control.fori_loop(0, math.ceil(len(x) / size), visit, jnp.zeros((*rows, len(x)), x.dtype))
