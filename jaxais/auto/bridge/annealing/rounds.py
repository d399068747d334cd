"""How long a round of annealing is, and whether there is another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.auto.bridge.annealing.bennett import Bridge
from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.auto.driver.stage import Findings
from jaxais.auto.results.fit import REASONS
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.core.tally import Counter, Tally

_LONGEST = 1 << 22  # turns, so that their products fit in 32 bits


class Outset(Module):
    """What a round starts from."""

    map: Any  # a `TriangularMap` or a `SparseMap`
    places: Any  # (d, 2 * pairs): of the chains, unconstrained
    reason: Array  # for annealing, as a place in `fit.REASONS`
    witnesses: Any  # None beside a sparse map, which follows no weighted draws
    limit: Counter  # of the whole run's evaluations
    is_open: Array  # whether that is only a cap, and not a budget to spend

    @classmethod
    def of_a_large_target(cls, limit: int, is_open: bool) -> "Outset":
        """It has no map or places until the annealing begins."""
        rest: Any = np.int32([*REASONS].index("large")), None, Counter.of(np.array(limit, np.int64)), np.bool_(is_open)
        return cls(None, None, *rest)

    def starting_among(self, draws: Array) -> "Outset":
        """Which are `(n, d)`."""
        return self.replace(places=draws[np.linspace(0, len(draws) - 1, 2 * SETTINGS.pairs).astype(np.int32)].T)


class Verdict(Module):
    bridge: Bridge
    ess: Array  # of the coordinate that has mixed least
    unseen: Array  # the share of the mass that the first pass found and the chains did not
    rise: Array  # of the evidence since the round before, in standard errors; or zero if that is not watched

    @classmethod
    def none(cls, like: Array) -> "Verdict":
        zero = jnp.zeros((), like.dtype)
        return cls(Bridge(zero, zero + jnp.inf, zero, zero), zero, zero, zero)

    @property
    def has_mixed(self) -> Array:
        return self.ess >= SETTINGS.least_ess

    @property
    def has_met(self) -> Array:
        """Whether the two directions have."""
        return self.bridge.overlap >= SETTINGS.least_overlap

    @property
    def is_whole(self) -> Array:
        return self.unseen <= SETTINGS.most_unseen

    @property
    def has_settled(self) -> Array:
        """A sparse map opens a funnel's neck a little further in each round, and the evidence rises while it does."""
        return ~(self.rise > SETTINGS.most_rise)

    def shortfall(self, error: Array | float, ess: float) -> Array:
        """How many times as long the round should have been, for that error and that ESS."""
        of_draws = jnp.maximum(ess / self.ess, SETTINGS.least_overlap / self.bridge.overlap)
        return jnp.maximum(
            jnp.maximum(of_draws, jnp.square(self.bridge.error / error)),
            jnp.where(self.is_whole & self.has_settled, 0, 2),
        )


class Round(Module):
    sweeps: Array  # an even number
    rungs: Array
    number: Array
    doublings: Array  # of its sweeps, since it began

    @classmethod
    def of(cls, wanted: Array, left: Array, rungs: Array, number: Array) -> "Round":
        """With about so many turns and rungs. It takes all that are `left` if no longer round could follow."""
        turns = jnp.minimum(jnp.where(left < 3 * wanted, left, wanted), _LONGEST).astype(jnp.int32)
        rungs = jnp.maximum(rungs, SETTINGS.stretches + 1).astype(jnp.int32)
        sweeps = 2 * jnp.clip(turns // (2 * rungs), 2, SETTINGS.most_sweeps // 2)
        return cls(sweeps, turns // sweeps, number, 0 * number)

    @classmethod
    def first(cls, left: Array) -> "Round":
        return cls.of(turns := jnp.full_like(left, SETTINGS.first_round), left, turns / 4, jnp.int32(0))

    @property
    def turns(self) -> Array:
        return self.sweeps * self.rungs

    def filled(self, room: int) -> Array:
        """How many draws of each chain are kept."""
        return jnp.minimum(self.turns // 2, room)

    def slot(self, moves: Array, room: int) -> Array:
        """Where a chain's draw is kept, after so many of its moves at the target."""
        return self.row(moves * self.filled(room) // (self.turns // 2), room)

    def row(self, draw: Array, room: int) -> Array:
        """Of a chain's kept draws, counted in time. Each doubling gives every other row to a later one."""
        return ((draw + 1) << self.doublings) % (room + 1) - 1

    def following(self, verdict: Verdict, found: Findings, outset: Outset, time: Array, room: int) -> "Round":
        """The next, which has no turns if the run is over; or this one doubled, if that should be enough.

        A sweep outlasts the `time` that momentum persists. There is `room` for so many draws of each chain.
        """
        tally, dtype = found.tally, time.dtype
        turns, left = self.turns.astype(dtype), affordable(outset.limit, tally)
        is_huge = len(outset.places) > SETTINGS.huge_dim
        ess, error = (SETTINGS.huge_ess, SETTINGS.huge_error) if is_huge else (SETTINGS.goal_ess, SETTINGS.fair_error)
        if found.tolerance is not None:
            shortfall = verdict.shortfall(found.tolerance, ess)
            is_over = shortfall <= 1
        else:
            spent = _size(tally.gradients if found.plan.has_gradient else tally.evals)
            short_run = SETTINGS.short_run * min(SETTINGS.short_dim / len(outset.places), 1)
            cheap = ((short_run - spent) / SETTINGS.walkers).astype(dtype)
            fine, fair = verdict.shortfall(SETTINGS.fine_error, ess), verdict.shortfall(error, ess)
            is_over = outset.is_open & ((fine <= 1) | ((fair <= 1) & (cheap < 2 * turns)))
            # A run that can end while it is short does so.
            shortfall = jnp.where(
                outset.is_open, jnp.maximum(fair, jnp.minimum(fine, cheap / turns / SETTINGS.margin)), jnp.inf
            )
        growth = jnp.clip(
            SETTINGS.margin * shortfall, SETTINGS.least_growth, jnp.where(verdict.ess > 200, SETTINGS.most_growth, 2)
        )
        growth = jnp.where(verdict.has_settled, growth, jnp.minimum(growth, SETTINGS.least_growth))
        wanted = turns * jnp.where(self.number == 0, 1, jnp.nan_to_num(growth, nan=2))
        rungs = self.rungs.astype(dtype) * jnp.clip(
            jnp.nan_to_num(verdict.bridge.gap, nan=jnp.inf) / SETTINGS.gap, 0.25, 100
        )
        new = Round.of(wanted, left, jnp.maximum(rungs, SETTINGS.least_time * time), self.number + 1)
        can_double = (self.filled(room) == room) & (2 * self.sweeps <= SETTINGS.most_sweeps) & (2 * turns <= _LONGEST)
        doubled = self.replace(sweeps=2 * self.sweeps, doublings=self.doublings + 1)
        new = control.select(can_double & (shortfall < 2), doubled, new)
        return new.replace(sweeps=jnp.where(is_over | (left < turns), 0, new.sweeps))


def affordable(limit: Counter, tally: Tally) -> Array:
    """How many more turns, as a real number that is rounded down."""
    high, low = limit.high - tally.evals.high, limit.low - tally.evals.low
    return jnp.floor(_size(Counter(high, low)) * (1 - 1e-6) / SETTINGS.walkers)


def _size(count: Counter) -> Array:
    return count.high.astype(jnp.float32) * 2.0**30 + count.low.astype(jnp.float32)
