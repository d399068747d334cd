"""Rounds of drawing from the mixture and refitting it to the weighted draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import stored
from jaxais.auto.bridge.defensive import Defended
from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.learn.settings import SETTINGS
from jaxais.auto.plan import FEW_DIMENSIONS, SCRAMBLINGS, final_sizes
from jaxais.core import control
from jaxais.fit import densities, mixtures
from jaxais.numerics import categorical
from jaxais.proposals import Mixture
from jaxais.weights import transforms
from jaxais.weights.denominators import log_ratio

_NEGLIGIBLE = 1e-12  # of an effective draw


class MixturePMC(Stage):
    """Each batch is a round. It ends when the plan's share is spent, or the fit will do for the tolerance."""

    number: Array
    points: Array  # (rounds, n, d): the latest rounds, newest first
    weights: Array  # (rounds, n), clipped; each round's sum to its ESS, so that better rounds count for more
    log_evidences: Array  # (rounds,)
    relative_variance: Array  # of the newest round's weights

    NAME, PHASE = "refining", "fitting"

    @classmethod
    def begin(cls, found: Findings) -> "MixturePMC":
        weights = jnp.zeros((SETTINGS.remembered, found.plan.round_draws), found.mixture.dtype)
        points = jnp.broadcast_to(found.mixture.proposals.centres[0], (*weights.shape, found.mixture.layout.dim))
        return cls(found, jnp.int32(0), points, weights, weights[:, 0] - jnp.inf, weights[0, 0])

    @property
    def is_done(self) -> Array:
        plan, tolerance = self.found.plan, self.found.tolerance
        is_spent = (self.found.spent > plan.learning - plan.round_draws) | self._leaves_it_to_the_map
        if tolerance is None:
            return is_spent
        # Weights of this variance would meet the tolerance within a chunk or two.
        chunk = SCRAMBLINGS * final_sizes(plan.final, plan.slots, may_stop=True)[1]
        is_good_enough = self.relative_variance < jnp.square(tolerance) * chunk * SETTINGS.sobol_gain
        return is_spent | ((self.number >= SETTINGS.least_rounds) & is_good_enough)

    @property
    def least_turns(self) -> Array:
        rounds = (self.found.plan.learning - self.found.spent) // self.found.plan.round_draws
        if self.found.plan.chains:
            is_on_trial = (self.found.mixture.layout.dim > FEW_DIMENSIONS) & (self.number < SETTINGS.trial_rounds)
            rounds = jnp.where(is_on_trial | self._has_neck, jnp.minimum(rounds, 1), rounds)
        return rounds if self.found.tolerance is None else jnp.minimum(rounds, SETTINGS.least_rounds - self.number)

    @property
    def _leaves_it_to_the_map(self) -> Array | bool:
        """With a neck it stops half way. In many dimensions rounds are costly, so it stops once they look futile."""
        found = self.found
        if not found.plan.chains:
            return False
        is_half_way = (self.number >= SETTINGS.least_rounds) & (found.spent > found.plan.learning // 2)
        if found.mixture.layout.dim <= FEW_DIMENSIONS:
            return self._has_neck & is_half_way
        has_too_many_modes = found.modes is not None and found.modes.overflow(found.plan.room)
        has_failed = (self.number == SETTINGS.trial_rounds) & (
            (self._best_share < SETTINGS.hopeless_share) | has_too_many_modes
        )
        return has_failed | (self._has_neck & (is_half_way | ((self.number > 0) & self._is_poor)))

    @property
    def _has_neck(self) -> Array | bool:
        return False if self.found.has_neck is None else self.found.has_neck

    @property
    def _best_share(self) -> Array:
        """Of effective draws, in the remembered rounds."""
        return jnp.max(jnp.mean(self.weights, axis=1))

    @property
    def _is_poor(self) -> Array:
        return self._best_share < (
            SETTINGS.poor_share if self.found.mixture.layout.dim <= FEW_DIMENSIONS else SETTINGS.poor_share_in_many
        )

    def ask(self) -> Batch:
        found = self.found
        places, log_denominators = self._draws(Defended.of(found.mixture, found.space, twins=0.06, wide_tails=0.15))
        return Batch.at(places, found.space, log_denominators)

    def _draws(self, proposal: Defended) -> tuple[Array, Array]:
        """The round's points, and the logs of their denominators."""
        draws, key = self.found.plan.round_draws, self.found.key(Stream.PMC_DRAWS, self.number)
        return proposal.draw(key, proposal.allocate(draws, 0.55), (1, draws))[:2]

    def _goal(self, batch: Batch, log_target: Array) -> Array:
        """The log density that the mixture is fitted to."""
        return log_target

    def _seeds(self, places: Array, need: Array) -> tuple[Array, Array]:
        """Where new components may start, and how much each place needs one."""
        return places, need

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "MixturePMC":
        log_target, found = batch.received(values, self.found)
        log_weights = log_ratio(self._goal(batch, log_target), batch.notes)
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
        weights = jnp.where(is_stale[:, None] & (jnp.arange(SETTINGS.remembered) > 0)[:, None], 0, memory[1]).ravel()
        points, weights = memory[0].reshape(len(weights), -1), stored(weights / jnp.maximum(jnp.sum(weights), 1))

        def refitted() -> Mixture:
            mixture = found.mixture
            if (
                found.trust is not None
            ):  # where several components explain the same draws, EM then keeps the most trusted
                mixture = mixtures.with_weights(mixture, mixture.weights * jnp.where(self.number == 0, found.trust, 1))
            seeds = self._seeds(batch.places, jnp.square(raw))
            mixture = mixtures.spawn(found.key(Stream.PMC_FIT, self.number), mixture, *seeds, SETTINGS.newcomers)
            return mixtures.prune(mixtures.improve(mixture, points, weights, steps=SETTINGS.em_steps), points, weights)

        if found.modes is None or points.shape[1] <= FEW_DIMENSIONS:
            mixture = refitted()
        else:
            laplace, will_do = _laplace(found, batch.places, log_target, memory[1][0])
            mixture = control.update_if(~will_do, refitted, laplace)
        variance = jnp.mean(jnp.square(raw)) / jnp.square(jnp.mean(raw)) - 1
        return type(self)(found.replace(mixture=mixture), self.number + 1, memory[0], memory[1], memory[2], variance)

    def finish(self) -> Findings:
        found, alarms = self.found, dict(self.found.alarms)
        if found.modes is not None:
            alarms["modes"] |= found.modes.are_missing_from(found.mixture, self.log_evidences[0], found.plan.room)
            alarms |= found.modes.agreement(self.log_evidences[0])
        kept = found.seed, found.space, found.tolerance, found.tally, mixtures.tidied(found.mixture), alarms, found.plan
        late = jnp.where(self.number > 2, self.log_evidences[2], jnp.nan)
        handed = Findings(*kept, late_log_evidence=late, earlier=found.earlier)
        if not found.plan.chains:
            return handed
        needs_map = self._is_poor | self._has_a_changing_scale | self._has_neck
        needs_map |= alarms.get("modes", False)
        handed = handed.replace(modes=found.modes, has_neck=found.has_neck, newest_log_evidence=self.log_evidences[0])
        return handed.replace(needs_map=needs_map, unseen=found.unseen)

    @property
    def _has_a_changing_scale(self) -> Array:
        """Whether the fit has many components, of very different volumes.

        It is then usually following a funnel, and is likely to miss the narrow end however even its weights look.
        """
        mixture = self.found.mixture
        log_volumes = jnp.where(mixture.weights > 0, mixture.proposals.log_det, 0)
        variance = jnp.sum(mixture.weights * jnp.square(log_volumes - jnp.sum(mixture.weights * log_volumes)))
        return (jnp.sum(mixture.weights > 0) >= SETTINGS.many_components) & (variance > SETTINGS.unlike_volumes**2)


def _laplace(found: Findings, places: Array, log_target: Array, weights: Array) -> tuple[Mixture, Array]:
    """The Gaussian at the heaviest peak, and whether it is closer to the target than the noise of EM would leave it.

    The `weights` of the round's draws sum to their ESS.
    """
    (count, dim), slots = places.shape, np.arange(len(found.mixture.proposals))
    peak = found.modes.gaussians.take(jnp.zeros(len(slots), jnp.int32))  # type: ignore[union-attr]
    laplace = densities.mixture_of(peak, np.where(slots == 0, 0, -np.inf))
    ratios = jnp.where(weights > 0, log_target - densities.log_mixture(laplace, stored(places.T)), 0)
    shares = weights / jnp.sum(weights)
    variance, noise = (
        jnp.sum(shares * jnp.square(ratios - jnp.sum(shares * ratios))),
        dim * dim / (2 * SETTINGS.remembered * count),
    )
    is_lone = (jnp.sum(found.modes.is_kept) == 1) & (jnp.sum(weights) > SETTINGS.hopeless_share * count)  # type: ignore[union-attr]
    return laplace, is_lone & (variance < min(noise, SETTINGS.near_laplace))
