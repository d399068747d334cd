"""What the heights that the climbers reach say about the target.

A hierarchical model has a neck, in which the density rises without end while the mass vanishes. A climber runs down it,
far above every tempered particle, and does not settle. In the end the target's own rounding errors take over, and the
climber stops on a peak of pure noise, which may seem to hold all the mass.
"""

import jax.numpy as jnp
from jax import Array

from jaxais.auto.explore.peaks import Peaks
from jaxais.core.module import Module


class Ceiling(Module):
    """Two values of the log density."""

    particle: Array  # the highest of the tempered particles
    noise: Array  # the lowest above that at which a climber has met rounding noise, or inf

    @classmethod
    def above(cls, particles: Array) -> "Ceiling":
        return cls(jnp.max(particles), jnp.full((), jnp.inf, particles.dtype))

    def with_noise_at(self, values: Array, is_noise: Array) -> "Ceiling":
        lowest = jnp.min(values, where=is_noise & (values > self.particle), initial=jnp.inf)
        return self.replace(noise=jnp.minimum(self.noise, lowest))

    def believed(self, values: Array) -> Array:
        """−inf for each that is as high as the noise, since a test for noise can pass by chance."""
        return jnp.where(values < self.noise, values, -jnp.inf)

    def show_a_neck(self, peaks: Peaks) -> Array:
        """In d dimensions, a log-concave density's peak is at most d above its mean over the mass."""
        is_far_above = peaks.values > self.particle + peaks.points.shape[1]
        return (self.noise < jnp.inf) | jnp.any(is_far_above & ~peaks.settled)
