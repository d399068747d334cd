"""Adaptive rejection sampling: the envelope of a log-concave density's tangents."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks, control
from jaxais.core.layout import Layout
from jaxais.core.tally import Tally
from jaxais.core.target import LogDensity, Target, as_pytree
from jaxais.estimates.result import Result
from jaxais.numerics import categorical, random
from jaxais.static.exact import Envelope, accept_until_full, largest_excess

_MAX_NEW_POINTS = 64  # by then, well over 99% of the candidates are accepted


def adaptive_rejection(
    key: Array,
    log_density: LogDensity,
    points: Any,
    *,
    num_samples: int,
    bounds: tuple[Any, Any] = (-math.inf, math.inf),
    max_evals: int | None = None,
) -> Result:
    """Adaptive rejection sampling (Gilks and Wild, 1992): independent draws from a log-concave density of one number.

    The envelope, which is a function that lies above the target, is made of tangents to the log density. They come from
    automatic differentiation, and a rejected candidate adds a new one. The result, `num_samples` and `max_evals` are as
    in `rejection`.

    It departs from the paper in two ways. Candidates come in batches of up to 64, and each batch adds at most one
    tangent, up to 64 in all. And there is no squeeze test, since it would save nothing in a batch.

    Args:
        points: the K points at which the first tangents touch. On each side where the support is unbounded, one of them
            must lie beyond the mode.
        bounds: the ends of the support, as `(low, high)`.

    Raises:
        SamplingError: if the target turns out not to be log-concave, or the first tangents enclose no finite area.
    """
    points = checks.finite("points", points)
    if not isinstance(points, Array) or not points.ndim or not 0 < len(points) == points.size:
        shape = jax.tree.map(jnp.shape, points)
        raise ValueError(f"points must have shape (K,), as the target has one dimension, not {shape}.")
    ends = checks.floats("bounds", list(bounds) if isinstance(bounds, tuple) else bounds, points.dtype)
    if not isinstance(ends, Array) or ends.shape != (2,):
        raise ValueError(f"bounds must be two numbers, (low, high), not {bounds!r}.")
    if checks.is_concrete(ends):
        low, high = np.asarray(ends)
        checks.require("points", points, lambda x: (low <= x) & (x <= high) & (low < high), f"between {low} and {high}")
    target = Target(as_pytree(log_density), Layout.of_point("points", points[0]))
    return accept_until_full(key, target, _Hull(points.reshape(1, -1), jnp.int32(0), ends), num_samples, max_evals)


class _Hull(Envelope):
    """Tangents in the order of their points. Places not yet used repeat one, and so have no width of their own."""

    tangents: Array  # (3, K): points, values and slopes; before `begin`, only the points
    used: Array
    ends: Array  # (2,)

    MAX_BATCH: ClassVar[int] = 64
    ALARM: ClassVar[str] = "concave"

    def begin(self, target: Target) -> tuple[Self, Tally]:
        tangents, tally = _touch(target, self.tangents[0], Tally.zero(1, self.ends.dtype))
        padded = jnp.pad(tangents, ((0, 0), (0, _MAX_NEW_POINTS)), mode="edge")
        return self.replace(tangents=_in_order(padded)), tally

    def refine(self, target: Target, points: Array, is_rejected: Array, tally: Tally) -> tuple[Self, Tally]:
        def grown() -> tuple[Self, Tally]:
            new, counted = _touch(target, points[jnp.argmax(is_rejected)], tally)
            spare = jnp.argmax(self.tangents[0, 1:] == self.tangents[0, :-1])
            tangents = jnp.where(jnp.all(jnp.isfinite(new)), self.tangents.at[:, spare].set(new[:, 0]), self.tangents)
            return self.replace(tangents=_in_order(tangents), used=self.used + 1), counted

        return control.update_if(jnp.any(is_rejected) & (self.used < _MAX_NEW_POINTS), grown, (self, tally))

    def faults(self) -> dict[str, Array]:
        x, value, slope = self.tangents
        ahead = largest_excess(value[1:], value[:-1], slope[:-1] * jnp.diff(x))
        behind = largest_excess(value[:-1], value[1:], -slope[1:] * jnp.diff(x))
        is_proper = jnp.all(jnp.isfinite(self.tangents)) & jnp.isfinite(jax.nn.logsumexp(self._pieces()[-1]))
        return {"concave": jnp.maximum(ahead, behind), "hull": (~is_proper).astype(jnp.int32)}

    def draw(self, key: Array, count: int) -> tuple[Array, Array, Array]:
        *pieces, log_masses = self._pieces()
        levels, fractions = random.uniform(key, (2, count), self.ends.dtype)
        picks = categorical.invert(categorical.relative_weights(log_masses), levels)
        top, width, x, value, slope = (leaf[picks] for leaf in (*pieces, *self.tangents))
        rate = jnp.abs(slope)
        fall = jnp.where(
            _is_flat(rate, width), fractions * width, -jnp.log1p(fractions * jnp.expm1(-rate * width)) / rate
        )
        points = jnp.clip(jnp.where(slope > 0, top - fall, top + fall), *self.ends)
        log_mass = jax.nn.logsumexp(log_masses)
        # The tangent itself, at the point as it was rounded: far from zero, that is not quite `fall` from the top.
        return points[:, None], value + slope * (points - x) - log_mass, log_mass

    def _pieces(self) -> tuple[Array, Array, Array]:
        """Each exponential piece's higher end, its width and its log area."""
        x, value, slope = self.tangents
        gaps, turns = jnp.diff(x), -jnp.diff(slope)
        crossings = jnp.where(turns > 0, (jnp.diff(value) - slope[1:] * gaps) / turns, gaps / 2)
        knots = jnp.concatenate([self.ends[:1], jnp.clip(x[:-1] + crossings, x[:-1], x[1:]), self.ends[1:]])
        top, width, rate = jnp.where(slope > 0, knots[1:], knots[:-1]), jnp.diff(knots), jnp.abs(slope)
        length = jnp.where(_is_flat(rate, width), width, -jnp.expm1(-rate * width) / rate)
        return top, width, value + slope * (top - x) + jnp.log(length)


def _is_flat(rate: Array, width: Array) -> Array:
    return rate * width < jnp.finfo(rate.dtype).eps


def _in_order(tangents: Array) -> Array:
    return tangents[:, jnp.argsort(tangents[0])]


def _touch(target: Target, x: Array, tally: Tally) -> tuple[Array, Tally]:
    values, slopes = jax.vmap(jax.value_and_grad(target))(x[:, None])
    tally = tally.record(x[:, None], values)
    return jnp.stack([x, values, slopes[:, 0]]), tally.plus(0, gradients=len(x))
