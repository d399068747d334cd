"""Independent coordinates, each a small mixture of its own. So a coordinate can be skewed, or have several modes."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.staging import stored
from jaxais.core.module import Module

GAUSSIANS = 5


class Marginals(Module):
    """Each array is `(GAUSSIANS + 1, d)`. The last component is a wide logistic density, the defensive tail."""

    weights: Array
    centres: Array
    widths: Array

    def log_terms(self, points: Array) -> Array:
        """`(GAUSSIANS + 1, d, n)`: each component's weighted log density, at each coordinate of each point."""
        heights, centres, widths = map(stored, (jnp.log(self.weights / self.widths), self.centres, self.widths))
        offsets = (points - centres[..., None]) / widths[..., None]
        logistic = stored(-jnp.abs(offsets[-1]) - 2 * jnp.log1p(jnp.exp(-jnp.abs(offsets[-1]))))
        is_defensive = np.arange(GAUSSIANS + 1)[:, None, None] == GAUSSIANS
        return stored(
            heights[..., None] + jnp.where(is_defensive, logistic, -(offsets * offsets + math.log(2 * math.pi)) / 2)
        )

    def log_each(self, points: Array) -> Array:
        """The log density of each coordinate of each point."""
        terms = list(self.log_terms(points))
        top = stored(functools.reduce(jnp.maximum, terms))
        return stored(top + jnp.log(stored(functools.reduce(jnp.add, (jnp.exp(term - top) for term in terms)))))

    def log_prob_and_slope(self, points: Array) -> tuple[Array, Array]:
        """The log density of each point, and its gradient."""
        each, slope = jax.jvp(self.log_each, (points,), (jnp.ones_like(points),))
        return stored(jnp.sum(each, axis=0)), stored(slope)

    def place(self, uniforms: Array) -> tuple[Array, Array]:
        """Draws from numbers in (0, 1), and which of them came from a defensive tail.

        One number picks a component, and then by its place within that component's share, a quantile.
        """
        starts = jnp.pad(jnp.cumsum(self.weights[:-1], axis=0), ((1, 0), (0, 0)))
        table = jnp.stack([starts, self.weights, self.centres, self.widths], axis=1)[..., None]
        start, weight, centre, width = functools.reduce(
            lambda so_far, row: [jnp.where(uniforms > row[0], *pair) for pair in zip(row, so_far, strict=True)], table
        )
        eps = jnp.finfo(uniforms.dtype).eps
        level = stored(jnp.clip(2 * (uniforms - start) / weight - 1, eps - 1, 1 - eps))
        is_defensive = uniforms > starts[-1, :, None]
        noise = jnp.where(is_defensive, jnp.log((1 + level) / (1 - level)), math.sqrt(2) * lax.erf_inv(level))
        return stored(centre + width * noise), is_defensive
