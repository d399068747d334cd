"""The unconstrained coordinates in which the stages of `sample` work."""

import math

import jax.numpy as jnp
from jax import Array

from jaxais.core import control
from jaxais.core.module import Module
from jaxais.transforms.bounds import Bounds
from jaxais.transforms.shear import Shear

_REMOTE = 20  # from the first guess; on a log scale, the product of a few such numbers overflows in float32


class Space(Module):
    """The unconstrained coordinates, and the part of them that the arithmetic can reach."""

    bounds: Bounds | None  # None only in files of version 1
    centres: Array  # (2, d): the two guesses
    widths: Array  # (2, d)
    shear: Shear | None = None  # of periodic coordinates, after their bounds

    @classmethod
    def around(cls, init: Array, bounds: Bounds, scale: Array | None) -> "Space":
        return cls(bounds, *bounds.guess(init, scale))

    @property
    def reach(self) -> Array:
        """How far from the first guess the target is evaluated: its squares must not overflow."""
        largest = math.sqrt(float(jnp.finfo(self.centres.dtype).max)) / 100
        reach = jnp.full_like(self.centres[0], largest)
        return reach if self.bounds is None else jnp.where(self.bounds.is_ray, math.log(largest), reach)

    def constrain(self, u: Array) -> tuple[Array, Array]:
        """The user's flat points and the log Jacobian. A point out of reach becomes `init`, with Jacobian zero."""
        is_near = jnp.all(jnp.abs(u - self.centres[0]) < self.reach, axis=-1)
        u = jnp.where(is_near[..., None], u, self.centres[0])
        x, log_jacobian = (u, jnp.zeros_like(u[..., 0])) if self.bounds is None else self.bounds.constrain(u)
        return self._sheared(x, 1), jnp.where(is_near, log_jacobian, -jnp.inf)

    def unconstrain(self, points: Array) -> Array:
        """The inverse of `constrain`, for points `(n, d)`."""
        return points if self.bounds is None else self.bounds.unconstrain(self._sheared(points, -1))

    def _sheared(self, points: Array, sign: int) -> Array:
        return points if self.shear is None or self.bounds is None else self.shear.of(points, self.bounds, sign)

    def without_overflows(self, points: Array, values: Array, is_typical: Array | bool) -> Array:
        """The target's `values` at the user's `points`, with NaN for each +inf that is taken to be an overflow.

        That is one at a point which is remote from the guess, and is no typical draw of the final proposal.
        """
        is_suspect = (values == jnp.inf) & jnp.logical_not(is_typical)

        def forgiven() -> Array:
            gaps = jnp.abs(points - self.centres[0])
            if self.bounds is not None:
                _, _, end, direction = self.bounds.finite()
                of_rays = jnp.abs(jnp.log(direction * (points - end)) - self.centres[0])
                gaps = jnp.where(self.bounds.is_ray, of_rays, jnp.where(self.bounds.is_interval, 0, gaps))
            return jnp.where(is_suspect & (jnp.max(gaps, axis=-1) > _REMOTE), jnp.nan, values)

        return control.cond_any(jnp.any(is_suspect), forgiven, lambda: values)

    def unconstrain_gradients(self, u: Array, gradients: Array) -> Array:
        """From the target's `gradients` at `constrain(u)`, those of the log density over `u`, Jacobian included."""
        if self.bounds is None:
            return gradients
        low, high, _, direction = self.bounds.finite()
        gradients = gradients if self.shear is None else self.shear.pulled_back(gradients)
        between = gradients * (high / 2 - low / 2) * jnp.exp(-u * u / 2) * math.sqrt(2 / math.pi) - u
        beyond = gradients * direction * jnp.exp(u) + 1
        return jnp.where(self.bounds.is_interval, between, jnp.where(self.bounds.is_ray, beyond, gradients))
