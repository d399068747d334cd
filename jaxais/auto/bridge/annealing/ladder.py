"""The powers of the target between the fit and the target itself, and the step size at each.

A round measures how hard each stretch of the path is, and the next spreads its rungs evenly over that (Syed,
Bouchard-Côté, Chern and Doucet, 2024).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.fit.triangular.record import centred
from jaxais.numerics import linalg

_FARTHEST = 100


class Ladder(Module):
    """Of K stretches, which have equally many rungs. The target itself counts as one more."""

    knots: Array  # (K + 1,): the powers between them
    log_steps: Array  # (K + 1,)
    visits: Array  # (K + 1,): turns in this round
    spreads: Array  # (K + 1,): the sums over those, of the spread of the log ratio of target to reference
    width: Array  # of the target, in its widest direction

    @classmethod
    def first(cls, like: Array) -> "Ladder":
        """Its rungs crowd at both ends."""
        even = np.linspace(0, 1, SETTINGS.stretches + 1)
        knots = jnp.asarray(even**3 / (even**3 + (1 - even) ** 2), like.dtype)
        return cls(knots, jnp.full_like(knots, np.log(0.2)), 0 * knots, 0 * knots, knots[-1])

    def at(self, rung: Array, rungs: Array) -> tuple[Array, Array]:
        """The power at a rung, and its stretch."""
        stretch, rest = jnp.divmod(rung * SETTINGS.stretches, rungs)
        low, high = self.knots[stretch], self.knots[jnp.minimum(stretch + 1, SETTINGS.stretches)]
        return low + (high - low) * rest.astype(low.dtype) / rungs.astype(low.dtype), stretch

    def after(self, stretch: Array, excess: Array, spread: Array) -> "Ladder":
        """With a turn there counted, whose acceptance was too high by `excess`. The tuning fades as a round goes on."""
        is_here = jnp.arange(len(self.knots)) == stretch
        change = 4 * excess * (self.visits + 1) ** -0.6
        ends = np.log([SETTINGS.shortest_step, SETTINGS.longest_step]).astype(change.dtype)
        log_steps = jnp.clip(self.log_steps + jnp.where(is_here, jnp.clip(change, -1, 0.3), 0), *ends)
        spreads = self.spreads + jnp.where(is_here, spread, 0)
        return self.replace(log_steps=log_steps, visits=self.visits + is_here.astype(change.dtype), spreads=spreads)

    def evened(self, latent: Array | None) -> "Ladder":
        """For the next round, given draws in its coordinates. Unlike densities and short steps make a stretch hard."""
        costs = (self.spreads / self.visits * jnp.exp(-self.log_steps / 2))[:-1] * jnp.diff(self.knots)
        costs = jnp.nan_to_num(costs / jnp.sum(costs), posinf=0) + 0.5 / len(costs)
        places = jnp.interp(jnp.arange(len(self.knots), dtype=costs.dtype) / len(costs), _shares(costs), _count(costs))
        knots = jnp.interp(places, _count(costs), self.knots).at[-1].set(1)
        log_steps = jnp.interp(places, _count(costs), self.log_steps).at[-1].set(self.log_steps[-1])
        return Ladder(knots, log_steps, 0 * knots, 0 * knots, self.width if latent is None else _greatest_width(latent))

    def friction(self, beta: Array, stretch: Array) -> Array:
        """Of one step. It is inverse to the width at that power, as that would be if both ends were Gaussian."""
        return SETTINGS.friction * jnp.sqrt(1 - beta + beta / self.width**2) * jnp.exp(self.log_steps[stretch])

    @property
    def time(self) -> Array:
        """In which a walker at the target loses its momentum, in turns."""
        return self.width / SETTINGS.friction * jnp.exp(-self.log_steps[-1])


def _greatest_width(draws: Array) -> Array:
    """By power iteration on the covariance of `(d, n)`."""
    offsets = centred(jnp.clip(jnp.nan_to_num(draws), -_FARTHEST, _FARTHEST))

    def times_covariance(_: Array, vector: Array) -> Array:
        return linalg.matmul(offsets, linalg.matmul(vector / jnp.linalg.norm(vector), offsets)) / offsets.shape[1]

    return jnp.fmax(jnp.sqrt(jnp.linalg.norm(control.fori_loop(0, 10, times_covariance, offsets[:, 0]))), 1)


def _shares(costs: Array) -> Array:
    return jnp.pad(jnp.cumsum(costs) / jnp.sum(costs), (1, 0))


def _count(costs: Array) -> Array:
    return jnp.arange(len(costs) + 1, dtype=costs.dtype)
