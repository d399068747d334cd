"""Generalised Hamiltonian Monte Carlo (Horowitz, 1991) on the geometric path from a reference to the target.

Each move is one leapfrog step, whose momentum mostly persists, so every evaluation can be a rung of a ladder. The level
that decides its acceptance persists too (Neal, 2020), which gathers the rejections together. The walkers are along the
last axis. A target without a gradient is given that of the reference.
"""

import jax.numpy as jnp
from jax import Array

from jaxais._jax.staging import stored
from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.auto.learn.chains import where
from jaxais.core.module import Module
from jaxais.numerics import random, sobol


class Point(Module):
    latent: Array  # (d, n)
    place: Array  # (d, n): the same, unconstrained
    value: Array  # (n,), of the target's log density at `place`
    gradient: Array  # (d, n), likewise
    log_densities: Array  # (2, n), of `latent`: under the reference, and under the target
    slopes: Array  # (2, d, n): their gradients

    @classmethod
    def unknown(cls, latent: Array) -> "Point":
        blank, nowhere = jnp.zeros_like(latent), jnp.full_like(latent[0], -jnp.inf)
        return cls(latent, blank, nowhere, blank, jnp.stack([nowhere] * 2), jnp.stack([blank] * 2))

    @property
    def log_ratio(self) -> Array:
        """Of the target to the reference."""
        return jnp.where(self.value > -jnp.inf, self.log_densities[1] - self.log_densities[0], -jnp.inf)

    def force(self, beta: Array) -> Array:
        return self.slopes[0] + beta * (self.slopes[1] - self.slopes[0])


class Motion(Module):
    """What a walker keeps between moves. Now and then it takes much shorter steps, which enter narrow places."""

    momentum: Array  # (d, n)
    level: Array  # (n,), in (−1, 1)
    shrinkage: Array  # (n,), of its steps

    def stirred(self, key: Array, friction: Array, is_new: Array) -> "Motion":
        """`friction` is that of a whole step. Where it `is_new`, nothing is kept."""
        dim, dtype = len(self.momentum), self.level.dtype
        words = random.words(key, (dim + 3, len(self.level)))
        level, chance, size = stored(sobol.as_uniform(words[dim:], dtype))
        shrinkage = stored(jnp.where(is_new | (chance < friction), jnp.exp(-3 * size**4), self.shrinkage))
        fading = friction * (shrinkage + self.shrinkage) / 2
        kept = stored(jnp.where(is_new, 0, jnp.exp(-fading)))
        momentum = kept * self.momentum + jnp.sqrt(1 - kept * kept) * sobol.as_normal(words[:dim], dtype)
        return Motion(
            stored(momentum),
            jnp.where(is_new, 2 * level, self.level + 1 + SETTINGS.drift * fading) % 2 - 1,
            shrinkage,
        )


def spread(log_ratios: Array) -> Array:
    """Of the walkers' log ratios, which tells how hard a stretch of the path is."""
    return jnp.nan_to_num(jnp.mean(jnp.abs(log_ratios - jnp.roll(log_ratios, 1))), posinf=0)


def leap(start: Point, motion: Motion, beta: Array, step: Array) -> Array:
    """The latent points to try."""
    step = step * motion.shrinkage
    return start.latent + step * (motion.momentum + step / 2 * start.force(beta))


def land(start: Point, tried: Point, motion: Motion, beta: Array, step: Array) -> tuple[Array, Motion, Array]:
    """Whether each leap is accepted, the motion after it, and its chance of acceptance."""
    kick = stored(step * motion.shrinkage / 2 * (start.force(beta) + tried.force(beta)))
    of_reference, of_target = tried.log_densities - start.log_densities
    gain = (1 - beta) * of_reference + beta * of_target - jnp.sum(kick * (motion.momentum + kick / 2), axis=0)
    ratio = stored(jnp.nan_to_num(jnp.exp(gain)))
    is_taken = jnp.abs(motion.level) < ratio
    taken = motion.replace(momentum=motion.momentum + kick, level=motion.level / ratio)
    return is_taken, where(is_taken, taken, motion.replace(momentum=-motion.momentum)), jnp.minimum(ratio, 1)
