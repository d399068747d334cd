"""A slope for a log density along its integer coordinates, where its own gradient is zero.

It comes from the parabola through three nearby steps. Only searches and Hamiltonian moves follow it, and they check
each of their steps against the true values, so it changes no estimate.
"""

from collections.abc import Callable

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
        fixed, first, last = lax.stop_gradient(x), *((end[places]).astype(x.dtype) for end in (low + 0.5, high - 0.5))
        own = jnp.clip(jnp.round(fixed[places]), first, last)
        strides = jnp.ceil(_STRIDE * jnp.maximum(jnp.abs(own), 1))
        ends = jnp.clip(jnp.stack([own - strides, own + strides]), first, last)
        is_along = places[:, None] == np.arange(len(x))
        around = lax.map(jax.vmap(log_density), jnp.where(is_along, ends[..., None], fixed))
        is_known = (ends != own) & jnp.isfinite(around - level)
        below, above = jnp.where(is_known, (around - level) / jnp.where(is_known, ends - own, 1), 0)
        share = (2 * fixed[places] - own - ends[0]) / jnp.maximum(ends[1] - ends[0], 1)
        slopes = jnp.where(is_known.all(axis=0), below + share * (above - below), below + above)
        return level + jnp.sum(lax.stop_gradient(slopes) * x[places])

    return value + derivatives.as_that_of(jnp.zeros_like(value), rise, x, lax.stop_gradient(value))
