"""A change of periodic coordinates that maps their torus onto itself, with a Jacobian of one.

Where the data fix only the sum of two angles, the mass is a band that winds around both circles, and any cut breaks it
into pieces. With that sum for one of the coordinates, it is one mode.
"""

import jax.numpy as jnp
from jax import Array

from jaxais.core.module import Module
from jaxais.transforms.bounds import Bounds


class Shear(Module):
    """Each coordinate gains a multiple of its partner, which itself gains nothing. Both fields are `(d,)`."""

    partners: Array
    factors: Array  # zero, or plus or minus its period over its partner's

    def of(self, points: Array, bounds: Bounds, sign: int = 1) -> Array:
        """Of `(..., d)`, wrapped into the `bounds`. With a `sign` of −1 it is the inverse."""
        moved = points + sign * self.factors * points[..., self.partners]
        return jnp.where(self.factors != 0, wrapped(moved, bounds), points)

    def pulled_back(self, gradients: Array) -> Array:
        return gradients.at[..., self.partners].add(jnp.where(self.factors != 0, self.factors * gradients, 0))


def wrapped(points: Array, bounds: Bounds) -> Array:
    """With each interval taken for one period."""
    low, high, _, _ = bounds.finite()
    return jnp.clip(low + (points - low) % (high - low), low, high)
