"""More rounds of refining, in which the mixture learns only the mass that the map lacks."""

import math
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxais.auto.bridge.blended import Blended
from jaxais.auto.bridge.defensive import Defended
from jaxais.auto.driver.stage import Batch, Findings
from jaxais.auto.driver.streams import Stream
from jaxais.auto.learn.mixture_pmc import MixturePMC
from jaxais.auto.learn.settings import SETTINGS
from jaxais.core import control
from jaxais.fit import mixtures
from jaxais.proposals.triangular.mapped import Mapped


def lacking(log_ratios: Array, log_evidence: Array) -> Array:
    """The share of the target's density that the map lacks, from the log of the one over the other."""
    return jnp.nan_to_num(jnp.maximum(-jnp.expm1(log_evidence + math.log(SETTINGS.covered) - log_ratios), 0))


class Patching(MixturePMC):
    """Its memory begins with draws of the chains at which the map was too low."""

    NAME, PHASE = "patching", "final"
    IS_RARE = True

    @classmethod
    def begin(cls, found: Findings) -> "Patching":
        first = MixturePMC.begin(found)
        return cls(**vars(first)).replace(
            points=first.points.at[0].set(found.start_points),
            weights=first.weights.at[0].set(SETTINGS.worth_of_seeds / found.plan.round_draws),
            log_evidences=first.log_evidences.at[0].set(found.patch_level),
        )

    @property
    def least_turns(self) -> Array:
        plan = self.found.plan
        return (plan.patching - self.found.spent) // plan.round_draws

    @property
    def is_done(self) -> Array:
        return jnp.isnan(self.found.patch_level) | (self.least_turns <= 0)  # type: ignore[arg-type]

    @property
    def _fitted(self) -> Mapped:
        return cast(Mapped, self.found.mixture)

    def _draws(self, defended: Defended) -> tuple[Array, Array]:
        proposal, draws = (
            Blended(defended, self._fitted.map, jnp.full_like(self._fitted.share, SETTINGS.share_in_patching)),
            self.found.plan.round_draws,
        )
        return proposal.draw(
            self.found.key(Stream.PATCHING, self.number), proposal.allocate(draws, 0.55), (1, draws), 0, 1
        )[:2]

    def _goal(self, batch: Batch, log_target: Array) -> Array:
        log_ratios = log_target - self._fitted.map.log_prob(batch.places.T)
        return log_target + jnp.log(lacking(log_ratios, self.found.patch_level))  # type: ignore[arg-type]

    def _seeds(self, places: Array, need: Array) -> tuple[Array, Array]:
        return control.select(
            self.number < SETTINGS.seeded_rounds, (self.found.start_points, jnp.ones_like(need)), (places, need)
        )

    def finish(self) -> Findings:
        share = jnp.where(self.number > 0, SETTINGS.share_after_patching, self._fitted.share)
        return self.found.replace(
            mixture=mixtures.tidied(self._fitted).replace(share=share), start_points=None, patch_level=None
        )
