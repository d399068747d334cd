"""Rounds of drawing from the mixture and refitting it to the weighted draws."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.auto import fitting
from jaxais.auto.defensive import Defended
from jaxais.auto.plan import SCRAMBLINGS, final_sizes
from jaxais.auto.stage import Batch, Findings, Stage
from jaxais.core import control
from jaxais.core.staging import stored
from jaxais.numerics import categorical
from jaxais.weights import transforms
from jaxais.weights.denominators import log_ratio

_REMEMBERED = 5  # rounds whose draws each fit uses
_MIN_ROUNDS = 4
_EM_STEPS = 5
_NEWCOMERS = 4  # in a round
_NEGLIGIBLE = 1e-12  # of an effective draw
_SOBOL_GAIN = 10  # a modest guess at how much less variance Sobol points have than independent ones


class Refining(Stage):
    """Each batch is a round. It ends when the plan's share is spent, or the fit will do for the tolerance."""

    number: Array
    points: Array  # (rounds, n, d): the latest rounds, newest first
    weights: Array  # (rounds, n), clipped; each round's sum to its ESS, so that better rounds count for more
    log_evidences: Array  # (rounds,)
    relative_variance: Array  # of the newest round's weights

    NAME = "refining"

    @classmethod
    def begin(cls, found: Findings) -> "Refining":
        weights = jnp.zeros((_REMEMBERED, found.plan.round_draws), found.mixture.dtype)
        points = jnp.broadcast_to(found.mixture.proposals.centres[0], (*weights.shape, found.mixture.layout.dim))
        return cls(found, jnp.int32(0), points, weights, weights[:, 0] - jnp.inf, weights[0, 0])

    @property
    def is_done(self) -> Array:
        plan, tolerance = self.found.plan, self.found.tolerance
        is_spent = self.found.tally.evals.value > plan.learning - plan.round_draws
        if tolerance is None:
            return is_spent
        # Weights of this variance would meet the tolerance within a chunk or two.
        chunk = SCRAMBLINGS * final_sizes(plan.final, plan.slots, may_stop=True)[1]
        is_good_enough = self.relative_variance < jnp.square(tolerance) * chunk * _SOBOL_GAIN
        return is_spent | ((self.number >= _MIN_ROUNDS) & is_good_enough)

    @property
    def least_turns(self) -> Array:
        rounds = (self.found.plan.learning - self.found.tally.evals.value) // self.found.plan.round_draws
        return rounds if self.found.tolerance is None else jnp.minimum(rounds, _MIN_ROUNDS - self.number)

    def ask(self) -> Batch:
        found, draws = self.found, self.found.plan.round_draws
        proposal = Defended.of(found.mixture, found.space, twins=0.06, guards=0.15)
        places, log_denominators, _ = proposal.draw(
            found.key(4, self.number), proposal.allocate(draws, 0.55), (1, draws)
        )
        return Batch.at(places, found.space, log_denominators)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Refining":
        log_target, found = batch.received(values, self.found)
        log_weights = log_ratio(log_target, batch.notes)
        log_weights = stored(jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))
        raw = stored(categorical.relative_weights(log_weights))
        clipped = transforms.clip(log_weights, num_clipped=math.isqrt(len(values)) // 2)
        weights = stored(categorical.relative_weights(clipped))
        weights *= jnp.sum(weights) / jnp.maximum(jnp.sum(jnp.square(weights)), 1)
        weights = jnp.where(weights > _NEGLIGIBLE, weights, 0)  # the squares of such far draws could overflow
        newest = (
            control.select(weights > 0, batch.places, found.mixture.proposals.centres[0]),
            weights,
            jnp.max(log_weights) + jnp.log(jnp.mean(raw)),
        )
        past = self.points, self.weights, self.log_evidences
        memory = jax.tree.map(lambda new, old: stored(jnp.concatenate([new[None], old[:-1]])), newest, past)

        # A round whose best draws weigh far less than a later round's mean had not found the mass yet.
        is_stale = memory[2] < jnp.max(memory[2]) - 5
        weights = jnp.where(is_stale[:, None] & (jnp.arange(_REMEMBERED) > 0)[:, None], 0, memory[1]).ravel()
        points, weights = memory[0].reshape(len(weights), -1), stored(weights / jnp.maximum(jnp.sum(weights), 1))
        mixture = found.mixture
        if found.trust is not None:  # where several components explain the same draws, EM then keeps the most trusted
            mixture = fitting.with_weights(mixture, mixture.weights * jnp.where(self.number == 0, found.trust, 1))
        mixture = fitting.spawn(found.key(5, self.number), mixture, batch.places, jnp.square(raw), _NEWCOMERS)
        mixture = fitting.prune(fitting.improve(mixture, points, weights, steps=_EM_STEPS), points, weights)
        variance = jnp.mean(jnp.square(raw)) / jnp.square(jnp.mean(raw)) - 1
        return Refining(found.replace(mixture=mixture), self.number + 1, memory[0], memory[1], memory[2], variance)

    def finish(self) -> Findings:
        found, alarms = self.found, dict(self.found.alarms)
        if found.modes is not None:
            alarms["modes"] |= found.modes.are_missing_from(found.mixture, self.log_evidences[0])
        kept = found.seed, found.space, found.tolerance, found.tally, fitting.tidied(found.mixture), alarms, found.plan
        return Findings(*kept, late_log_evidence=self.log_evidences[2])
