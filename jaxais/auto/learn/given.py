"""A user's own draws of the target, in place of exploring."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.auto.plan import SPARSE_DIM
from jaxais.core import checks
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.transforms.space import Bounds, Space

_MOST_DRAWS = 4000


def checked_draws(draws: PyTree, layout: Layout, bounds: Bounds | None, dtype: Any) -> Array:
    """Evenly thinned, as `(n, d)`."""
    with jax.ensure_compile_time_eval():
        points = layout.flatten("draws", checks.finite("draws", draws, dtype)).reshape(-1, layout.dim)
        if len(points) < (least := 2 * min(layout.dim, SPARSE_DIM) + 2):
            raise ValueError(f"draws must hold at least {least} positions along leading axes, not {len(points)}.")
        if checks.is_concrete((points, bounds)):
            lowest, highest = np.min(np.asarray(points), axis=0), np.max(np.asarray(points), axis=0)
            for i in np.flatnonzero(lowest == highest)[:1]:
                raise ValueError(f"draws must vary, but {layout.names()[i]} is {lowest[i]} in all of them.")
            for i in [] if bounds is None else np.flatnonzero((lowest < bounds.low) | (highest > bounds.high))[:1]:
                raise ValueError(
                    f"draws must lie within bounds, but {layout.names()[i]} ranges over ({lowest[i]}, {highest[i]})."
                )
        return points[np.linspace(0, len(points) - 1, min(len(points), _MOST_DRAWS)).astype(int)]


def space_of(points: Array, bounds: Bounds) -> Space:
    """Coordinates around the draws, which are unconstrained."""
    mean, widths = jnp.mean(points, axis=0), jnp.std(points, axis=0)
    return Space(bounds, jnp.stack([mean, mean]), jnp.stack([widths, 3 * widths]))
