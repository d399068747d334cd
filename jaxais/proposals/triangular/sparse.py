"""A map for thousands of coordinates, whose cost and size grow only as their number does.

A standard normal draw is skewed, and then stretched along some axes, which is a correction of low rank. A few
*globals*, such as the hyperparameters, then set the place and the scale of every other coordinate, as in the
conditionally structured Gaussians of Tan, Bhaskaran and Nott (2020). Last, each coordinate adds multiples of a few
others, which gives a sparse factor of the precision (Vecchia, 1988). The globals set the *gain* on that sum too. Points
are columns, `(d, n)`.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.numerics import elementary, linalg

FEATURES = 16  # of the globals, the constant included
AXES, EDGES = 32, 128  # in a block
PARENTS, LEVELS = 12, 200  # at most
MOST_DENSE = 1280  # coordinates, up to which the axes may span them all
_MOST_AXES = 256  # beyond that
_MOST_LOG_SCALE = 30
_MEAN_HINGE = 2.2186  # of a standard normal


def hinge(x: Any) -> Any:
    """A square near zero, which goes on as straight lines."""
    return _hypotenuse(x) - _MEAN_HINGE


def hinge_slope(x: Any) -> Any:
    return x / _hypotenuse(x)


def _hypotenuse(x: Any) -> Any:
    """XLA would take a power of ½ one element at a time."""
    return x.__array_namespace__().sqrt(4 + x * x)


class StandardNormals(Module):
    """What `Marginals` is to the triangular map."""

    def log_prob_and_slope(self, points: Array) -> tuple[Array, Array]:
        return stored(-jnp.sum(points * points + math.log(2 * math.pi), axis=0) / 2), -points

    def place(self, uniforms: Array) -> tuple[Array, Array]:
        eps = jnp.finfo(uniforms.dtype).eps
        return math.sqrt(2) * lax.erf_inv(jnp.clip(2 * uniforms - 1, eps - 1, 1 - eps)), jnp.zeros_like(uniforms, bool)


class Axes(Module):
    """A symmetric matrix, which is the identity but along some orthonormal directions."""

    directions: Array  # (blocks, AXES, d)
    stretches: Array  # (blocks, AXES); 1 in the blocks that are not used
    used: Array  # blocks

    def times(self, columns: Array, power: int = 1) -> Array:
        def add(n: Array, total: Array) -> Array:
            directions, stretches = control.row((self.directions, self.stretches), n)
            along = stored(linalg.matmul(directions, columns) * (stretches[:, None] ** power - 1))
            return total + linalg.einsum("ad,an->dn", directions, along)

        return control.fori_loop(jnp.int32(0), self.used, add, columns)


class Edges(Module):
    """From parents to children. A block comes after all those whose children are its parents."""

    children: Array  # (blocks, EDGES)
    parents: Array
    weights: Array  # zero for an edge that is not used
    used: Array  # blocks

    def spread(self, columns: Array, gains: Array) -> Array:
        """Each coordinate adds the weighted results of its parents, times its own gain."""
        return self._walk(lambda n, table: self._add(table, table, gains, *self._block(n)), columns)

    def gathered(self, columns: Array, gains: Array) -> Array:
        """The transpose of `spread`."""
        return self._walk(
            lambda n, table: self._add(table, table, gains, *self._block(self.used - 1 - n), is_back=True), columns
        )

    def undone(self, columns: Array, gains: Array) -> Array:
        """The inverse of `spread`."""
        return self._walk(lambda n, table: self._add(table, columns, -gains, *self._block(n)), columns)

    def _block(self, n: Array) -> tuple[Array, Array, Array]:
        return control.row((self.children, self.parents, self.weights), n)

    def _walk(self, step: Any, columns: Array) -> Array:
        return control.fori_loop(jnp.int32(0), self.used, step, columns)

    @staticmethod
    def _add(
        table: Array,
        source: Array,
        gains: Array,
        children: Array,
        parents: Array,
        weights: Array,
        is_back: bool = False,
    ) -> Array:
        ends, starts = (parents, children) if is_back else (children, parents)
        terms = gains.at[children].get(mode="promise_in_bounds") * source.at[starts].get(mode="promise_in_bounds")
        return table.at[ends].add(stored(weights[:, None] * terms), mode="promise_in_bounds")


class SparseMap(Module):
    """A density: that of `forward` at standard normal points. A global has no parents and no coefficients."""

    skews: Array  # (d,), in (−1, 1)
    axes: Axes
    shift: Array  # (d,)
    globals: Array  # (FEATURES - 1,): the coordinate that each feature reads
    knots: Array  # (FEATURES - 1,): where it bends, or NaN if it is that coordinate itself
    coefficients: Array  # (3, d, FEATURES): of the mean, of the log scale, and of the log gain
    pulls: Array  # (d,): the part of the mean that grows as the variance, as the pull of data does in a funnel's neck
    edges: Edges
    centre: Array  # (d,): inside, each coordinate is measured from here
    width: Array  # (d,): in these units

    marginals = StandardNormals()

    @classmethod
    def independent(cls, centre: Any, width: Any) -> "SparseMap":
        """A Gaussian with independent coordinates. The sizes of its arrays depend on the dimension alone."""
        dim, dtype, none = len(centre), centre.dtype, np.zeros((), np.int32)
        blocks, zeros = math.ceil((dim if dim <= MOST_DENSE else _MOST_AXES) / AXES), np.zeros(dim, dtype)
        axes = Axes(np.zeros((blocks, AXES, dim), dtype), np.ones((blocks, AXES), dtype), none)  # type: ignore[arg-type]
        ends = np.zeros((dim * PARENTS // EDGES + LEVELS, EDGES), np.int32)
        edges = Edges(ends, ends.copy(), np.zeros(ends.shape, dtype), none.copy())  # type: ignore[arg-type]
        features = np.zeros(FEATURES - 1, np.int32), np.zeros(FEATURES - 1, dtype), np.zeros((3, dim, FEATURES), dtype)
        return cls(zeros, axes, zeros.copy(), *features, zeros.copy(), edges, centre, width)  # type: ignore[arg-type]

    def forward(self, latent: Array) -> tuple[Array, Array]:
        """The points, and the log Jacobian."""
        return self.pushed(latent)[:2]

    def pushed(self, latent: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        """Also the trail that `pull_back` needs."""
        residuals = stored(self.shift[:, None] + self.axes.times(stored(latent + self.skews[:, None] * hinge(latent))))
        means, log_scales, gains = self._given(residuals)
        scales = stored(jnp.exp(log_scales))
        table = self.edges.spread(own := stored(means + scales * (residuals + self.pulls[:, None] * scales)), gains)
        points = self.centre[:, None] + self.width[:, None] * table
        return points, self._log_jacobian(latent, log_scales), (latent, residuals, scales, gains, table - own)

    def inverse(self, points: Array) -> tuple[Array, Array]:
        """The latent points, and the log Jacobian of `forward`."""
        table = stored((points - self.centre[:, None]) / self.width[:, None])
        (means, log_scales, gains), skews = self._given(table), self.skews[:, None]
        scales = jnp.exp(log_scales)
        residuals = (self.edges.undone(table, gains) - means) / scales - self.pulls[:, None] * scales
        skewed = self.axes.times(stored(residuals - self.shift[:, None]), -1) + skews * _MEAN_HINGE
        latent = stored((skewed - skews * jnp.sqrt(skewed**2 + 4 * (1 - skews**2))) / (1 - skews**2))
        return latent, self._log_jacobian(latent, log_scales)

    def pull_back(self, trail: tuple[Array, ...], gradients: Array) -> Array:
        """From the `gradients` of a log density at the points, those of the latent points' log density."""
        latent, residuals, scales, gains, inherited = trail
        of_means = self.edges.gathered(stored(gradients * self.width[:, None]), gains)
        of_scales = stored(of_means * scales * (residuals + 2 * self.pulls[:, None] * scales) + 1)
        parts = of_means, of_scales, stored(of_means * inherited)
        of_features = sum(linalg.einsum("df,dn->fn", *x) for x in zip(self.coefficients, parts, strict=True))
        offsets = residuals[self.globals] - self.knots[:, None]
        owed = of_features[1:] * jnp.where(jnp.isnan(offsets), 1, hinge_slope(offsets))  # type: ignore[index]
        slopes = self.axes.times(stored(of_means * scales).at[self.globals].add(stored(owed)))
        skews, flatness = self.skews[:, None], lax.rsqrt(4 + latent * latent)
        growth = 1 + skews * latent * flatness
        return slopes * growth + 4 * skews * flatness**3 / growth

    def log_prob(self, points: Array) -> Array:
        """−inf so far out that the arithmetic overflows."""
        latent, log_jacobian = self.inverse(points)
        log_density = self.marginals.log_prob_and_slope(latent)[0] - log_jacobian
        return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)

    def _given(self, table: Array) -> tuple[Array, Array, Array]:
        """The means, the log scales and the gains, from the rows of the globals."""
        values, knots = table[self.globals], self.knots[:, None]
        features = jnp.where(jnp.isnan(knots), values, hinge(values - jnp.nan_to_num(knots)))
        features = stored(jnp.pad(features, ((1, 0), (0, 0)), constant_values=1))
        means, *logs = (stored(linalg.matmul(part, features)) for part in self.coefficients)
        log_scales, log_gains = (jnp.clip(x, -_MOST_LOG_SCALE, _MOST_LOG_SCALE) for x in logs)
        return means, log_scales, stored(jnp.exp(log_gains))

    def _log_jacobian(self, latent: Array, log_scales: Array) -> Array:
        terms = stored(log_scales + elementary.log1p(stored(self.skews[:, None] * hinge_slope(latent))))
        return jnp.sum(terms, axis=0) + (jnp.sum(jnp.log(self.axes.stretches)) + jnp.sum(jnp.log(self.width)))
