"""Unconstrained coordinates for a user's bounded ones.

A coordinate with one bound is the log of its distance from it. One with two is the probit of its place between them,
under which a density that is flat or finite at the bounds has Gaussian tails.
"""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfc, ndtri

from jaxais.core import checks, control
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree


class Bounds(Module):
    """The ends of each coordinate, `(d,)`; ±inf where it is open."""

    low: Array
    high: Array

    @classmethod
    def of(cls, bounds: PyTree, layout: Layout, init: Array) -> "Bounds":
        """From a user's `(low, high)`, checked against the flat `init`."""
        return cls(*checked_ends(bounds, layout, init))

    @classmethod
    def none(cls, init: Array) -> "Bounds":
        """Open at every end. With these, a model without bounds shares the compiled stages of one that has them."""
        return cls(*jax.device_put([np.full(init.shape, end, init.dtype) for end in (-np.inf, np.inf)]))

    @property
    def is_interval(self) -> Array:
        return jnp.isfinite(self.low) & jnp.isfinite(self.high)

    @property
    def is_ray(self) -> Array:
        return jnp.isfinite(self.low) != jnp.isfinite(self.high)

    def finite(self) -> tuple[Array, Array, Array, Array]:
        """An interval's ends, and a ray's end and direction; harmless stand-ins elsewhere."""
        end = jnp.where(jnp.isfinite(self.low), self.low, jnp.where(jnp.isfinite(self.high), self.high, 0))
        direction = jnp.where(jnp.isfinite(self.low), 1, -1)
        return jnp.where(self.is_interval, self.low, 0), jnp.where(self.is_interval, self.high, 1), end, direction

    def constrain(self, u: Array) -> tuple[Array, Array]:
        """Points `(..., d)` strictly inside the bounds, and the log Jacobian."""
        is_bounded = jnp.any(jnp.isfinite(self.low) | jnp.isfinite(self.high))
        return control.cond_any(is_bounded, lambda: self.with_log_jacobian(u), lambda: (u, jnp.zeros_like(u[..., 0])))

    def with_log_jacobian(self, u: Array) -> tuple[Array, Array]:
        low, high, end, direction = self.finite()
        half, t = high / 2 - low / 2, jnp.where(self.is_interval, u, 0) / math.sqrt(2)
        # Measured from the nearest of the two ends and the middle, so that no digits cancel.
        from_end = half * erfc(jnp.abs(t))
        between = jnp.where(t < -0.5, low + from_end, jnp.where(t > 0.5, high - from_end, low + half + half * erf(t)))
        beyond = end + direction * jnp.exp(jnp.where(self.is_ray, u, 0))
        x = jnp.where(self.is_interval, between, jnp.where(self.is_ray, beyond, u))
        log_slope = jnp.where(self.is_interval, jnp.log(half) - t * t + math.log(2 / math.pi) / 2, 0)
        return jnp.clip(x, *self.inside()), jnp.sum(jnp.where(self.is_ray, u, log_slope), axis=-1)

    def inside(self, gaps: int = 1) -> tuple[Array, Array]:
        """The ends, moved in by so many floating-point gaps. Beyond the first, the target is not evaluated."""
        info = jnp.finfo(self.low.dtype)
        low_gap, high_gap = (
            jnp.where(jnp.isfinite(e), jnp.abs(e) * info.eps + info.tiny, 0) for e in (self.low, self.high)
        )
        return self.low + gaps * low_gap, self.high - gaps * high_gap

    def piled_weight(self, x: Array, weights: Array) -> Array:
        """The weight of the points `(n, d)` in the last gap before an end, beyond what a finite density puts there."""

        def is_within(gaps: int) -> Array:
            low, high = self.inside(gaps)
            return jnp.any((x <= low) | (x >= high), axis=-1).astype(weights.dtype)

        # Of the mass in the last 256 gaps, a flat density has under 1/100 in the very last, and x^(-1/2) has 1/25.
        return jnp.sum(weights * (is_within(1) - is_within(256) / 50))

    def spacing(self, x: np.ndarray) -> np.ndarray:
        """About how far apart `constrain` puts neighbouring floating-point numbers near `x`, `(d,)`. In NumPy."""
        low, high, eps = np.asarray(self.low, float), np.asarray(self.high, float), np.finfo(x.dtype).eps
        with np.errstate(all="ignore"):
            to_end, to_middle = np.minimum(x - low, high - x), np.abs(x - (low / 2 + high / 2))
            # Near an end, the rounding of a log becomes a share of the distance.
            near_end = to_end * np.maximum(np.abs(np.log(to_end / np.where(high - low < np.inf, high - low, 1))), 1)
            return np.nan_to_num(eps * np.where(to_middle < to_end, to_middle, near_end), nan=0, posinf=0)

    def unconstrain(self, x: Array) -> Array:
        """The inverse of `constrain`, for points `(n, d)`. A point on a bound is taken as just inside it."""
        low, high, end, direction = self.finite()
        eps, width = jnp.finfo(x.dtype).eps, high / 2 - low / 2
        below, above = (jnp.maximum(gap / width, eps) for gap in (x / 2 - low / 2, high / 2 - x / 2))
        distance = direction * (x - end)
        beyond = jnp.log(jnp.maximum(distance, eps * jnp.max(distance, axis=0)))
        between = jnp.where(below < above, ndtri(below), -ndtri(above))
        return jnp.where(self.is_interval, between, jnp.where(self.is_ray, beyond, x))

    def guess(self, init: Array, scale: Array | None) -> tuple[Array, Array]:
        """Two unconstrained centres and widths, `(2, d)` each: near `init`, and generous. A bound itself is left."""
        low, high, end, direction = self.finite()
        place = jnp.clip((init / 2 - low / 2) / (high / 2 - low / 2), 1e-4, 1 - 1e-4)
        distance = direction * (init - end)
        distance = jnp.where(distance > 0, distance, 1 if scale is None else scale)
        probit = ndtri(place)
        near, widths = guess_unbounded(init, scale)
        if scale is None:
            ray, interval = jnp.array([[1], [3]], init.dtype), jnp.ones_like(widths)
        else:
            ray = jnp.log1p(widths / distance)
            interval = jnp.minimum(widths / (high - low) / jax.scipy.stats.norm.pdf(probit), 1)
        # A generous guess that is as wide as the interval covers all of it.
        probit = jnp.stack([probit, jnp.where(interval[1] < 1, probit, 0)])

        def pick(for_interval: Array, for_ray: Array, for_line: Array) -> Array:
            return jnp.where(self.is_interval, for_interval, jnp.where(self.is_ray, for_ray, for_line))

        return pick(probit, jnp.log(distance), near), pick(interval, ray, widths)


def checked_ends(bounds: PyTree, layout: Layout, init: Array, *, may_fix: bool = False) -> tuple[Array, Array]:
    """A user's `(low, high)` as two flat vectors. With `may_fix` they may be equal, whatever `init` is there."""
    is_array = jax.tree_util.treedef_is_leaf(layout.structure)
    if is_array and _has_a_pair_for_each(bounds, layout.dim):
        raise TypeError(
            f"bounds must be a tuple (low, high), but {bounds!r} looks like SciPy's list of one pair for each "
            "parameter. If it is, pass numpy.transpose(bounds); if not, tuple(bounds)."
        )
    if not (isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) > 0) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), each shaped like init, not {bounds!r}.")
    if is_array and any(end is None for end in jax.tree.leaves(bounds, is_leaf=lambda node: node is None)):
        raise TypeError(f"bounds must be numbers, not {bounds!r}. Write an open end as -inf or inf.")
    with jax.ensure_compile_time_eval():
        low, high = (layout.spread("bounds", checks.floats("bounds", end, init.dtype)) for end in bounds)
    if checks.is_concrete((low, high)):
        ends = np.asarray(low), np.asarray(high)
        is_fixed = (ends[0] == ends[1]) & np.isfinite(ends[0]) & may_fix
        for i in np.flatnonzero(~((ends[0] < ends[1]) | is_fixed))[:1]:
            raise ValueError(f"bounds need low < high, but {layout.names()[i]} has ({ends[0][i]}, {ends[1][i]}).")
        start = np.asarray(init) if checks.is_concrete(init) else ends[0]
        for i in np.flatnonzero(((start < ends[0]) | (start > ends[1])) & ~is_fixed)[:1]:
            raise ValueError(
                f"init must lie within bounds, but {layout.names()[i]} is {start[i]}, "
                f"outside ({ends[0][i]}, {ends[1][i]})."
            )
    return low, high


def _has_a_pair_for_each(bounds: PyTree, dim: int) -> bool:
    """Whether a list reads as a range for each coordinate. With two of them, it could be taken for (low, high)."""

    def is_range(pair: PyTree) -> bool:
        is_pair = isinstance(pair, tuple) and len(pair) == 2 and all(isinstance(end, numbers.Real) for end in pair)
        return is_pair and pair[0] < pair[1]

    return isinstance(bounds, list) and len(bounds) == dim and all(map(is_range, bounds))


def guess_unbounded(init: Array, scale: Array | None) -> tuple[Array, Array]:
    """As `Bounds.guess`, without bounds."""
    widths = [scale, 3 * scale] if scale is not None else [jnp.ones_like(init), jnp.maximum(jnp.abs(init), 10)]
    return jnp.stack([init, init]), jnp.stack(widths)
