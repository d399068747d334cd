"""A slope for a log density along its integer coordinates, where its own gradient is zero.

It comes from the parabola through three nearby steps. Only searches and Hamiltonian moves follow it, and they check
each of their steps against the true values, so it changes no estimate.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax import derivatives

_STRIDE = 1e-3  # of a large integer; the difference between two neighbours would be lost to rounding


def with_slopes(
    log_density: Callable[[Array], Array], x: Array, places: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Array:
    """`log_density(x)`. The coordinates at `places` are rounded to integers, within the cells from `low` to `high`."""
    value = log_density(x)

    def rise(x: Array, level: Array) -> Array:
        around = functools.partial(lax.map, jax.vmap(log_density))
        found = slopes(jnp, around, lax.stop_gradient(x), level, places, low, high)
        return level + jnp.sum(lax.stop_gradient(found) * x[places])

    return value + derivatives.as_that_of(jnp.zeros_like(value), rise, x, lax.stop_gradient(value))


def slopes(
    xp: Any, values: Callable[[Any], Any], x: Any, level: Any, places: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Any:
    """Along each of the `places`, at points `x`, `(..., f)`, where the log density's `values` are `level`."""
    first, last = (end[places].astype(x.dtype) for end in (low + 0.5, high - 0.5))
    own, level = xp.clip(xp.round(x[..., places]), first, last), level[..., None]
    strides = xp.ceil(_STRIDE * xp.maximum(xp.abs(own), 1))
    ends = xp.clip(xp.stack([own - strides, own + strides]), first, last)
    rises = values(xp.where(places[:, None] == np.arange(x.shape[-1]), ends[..., None], x[..., None, :])) - level
    is_known = (ends != own) & xp.isfinite(rises)
    below, above = xp.where(is_known, rises / xp.where(is_known, ends - own, 1), 0)
    share = (2 * x[..., places] - own - ends[0]) / xp.maximum(ends[1] - ends[0], 1)
    return xp.where(is_known.all(axis=0), below + share * (above - below), below + above)
