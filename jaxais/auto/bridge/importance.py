"""The final stage: with the mixture fixed, draw from it and weigh. Only these draws enter the estimates.

Since nothing adapts any more, the evidence is unbiased. The draws are independent scramblings of Sobol points, whose
scatter gives the standard errors. They are extended a chunk at a time, so that the run can stop at a tolerance.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.auto.bridge.blended import Blended
from jaxais.auto.bridge.defensive import Defended
from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.plan import SCRAMBLINGS, final_sizes
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.core.tally import Tally
from jaxais.estimates.sums import student
from jaxais.numerics import categorical
from jaxais.proposals.triangular.mapped import Mapped
from jaxais.weights.denominators import log_ratio


class Cloud(Module):
    """The final draws, with leading axes (chunks, scramblings, n)."""

    points: Array  # in the user's coordinates, flat
    log_denominators: Array  # the density that each is weighed against, in those coordinates
    is_typical: Array  # whether it came from a fitted Gaussian, not from a defensive tail
    used: Array  # the number of chunks that were drawn


def naming_a_nan(tally: Tally, before: Tally, points: Array, values: Array, is_typical: Array) -> Tally:
    """`tally`, whose point of fault is a typical draw, not one of the harmless ones that came after `before`."""
    is_nan = jnp.isnan(values) & is_typical.ravel()
    point = jnp.where(jnp.any(is_nan), control.row(points, jnp.argmax(is_nan)), before.infinite_at)
    return tally.replace(infinite_at=jnp.where(tally.met_infinity, tally.infinite_at, point))


class Integrating(Stage):
    """Each batch is a chunk: the next draws of every scrambling."""

    proposal: Defended | Blended
    counts: Array  # of each component's draws in one scrambling of a chunk
    cloud: Cloud
    log_weights: Array  # (chunks, scramblings, n)
    log_totals: Array  # (scramblings,)
    typical_nans: Array  # far out in a defensive tail an overflow is to be expected, so only the other NaNs count

    NAME, PHASE = "integrating", "final"

    @classmethod
    def begin(cls, found: Findings) -> "Integrating":
        proposal = cls._proposal(found)
        cloud, log_weights, typical_nans = found.final_draws or cls._no_draws(found)
        found = found.replace(modes=None, has_neck=None, needs_map=None, newest_log_evidence=None, final_draws=None)
        totals = jax.nn.logsumexp(log_weights, axis=(0, 2)) if found.tolerance is not None else log_weights[0, :, 0]
        return cls(
            found, proposal, proposal.allocate(log_weights.shape[2], 0.6), cloud, log_weights, totals, typical_nans
        )

    @staticmethod
    def _no_draws(found: Findings) -> tuple[Cloud, Array, Array]:
        chunks, size = final_sizes(found.plan.final, found.plan.slots, may_stop=found.tolerance is not None)
        blank, zero, space = jnp.zeros((chunks, SCRAMBLINGS, size), found.mixture.dtype), jnp.int32(0), found.space
        points = jnp.broadcast_to(space.constrain(space.centres[0])[0], (*blank.shape, found.mixture.layout.dim))
        return Cloud(points, blank + jnp.inf, blank > 0, zero), blank - jnp.inf, zero

    @classmethod
    def _proposal(cls, found: Findings) -> Defended | Blended:
        # A twin spreads its tail over all directions, so in more of them the wide ones have to take over.
        return Defended.of(
            found.mixture, found.space, twins=0.02, wide_tails=min(0.002 * found.mixture.layout.dim, 0.02)
        )

    @property
    def _chunks_left(self) -> Array:
        affordable = (self.found.plan.budget - self.found.spent) // self.log_weights[0].size
        return jnp.minimum(len(self.log_weights) - self.cloud.used, affordable)

    @property
    def is_done(self) -> Array:
        is_spent = self._chunks_left <= 0
        if self.found.tolerance is None:
            return is_spent
        totals = categorical.relative_weights(self.log_totals)
        error = jnp.std(totals, ddof=1) / jnp.mean(totals) / math.sqrt(SCRAMBLINGS) * student(1 / (SCRAMBLINGS - 1))
        return is_spent | (error < self.found.tolerance)

    @property
    def least_turns(self) -> Array | int:
        return self._chunks_left if self.found.tolerance is None else 1

    def ask(self) -> Batch:
        chunks, _, size = self.log_weights.shape
        key, shape = self.found.key(Stream.FINAL_DRAWS, 0), (SCRAMBLINGS, size)
        places, *notes = self.proposal.draw(key, self.counts, shape, self.cloud.used, chunks)
        return Batch.at(places, self.found.space, notes)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Integrating":
        (log_denominators, is_typical), cloud = batch.notes, self.cloud
        log_denominators = jnp.where(batch.log_jacobians > -jnp.inf, log_denominators - batch.log_jacobians, jnp.inf)
        log_weights = log_ratio(jnp.where(values < jnp.inf, values, -jnp.inf), log_denominators)

        def put(whole: Array, chunk: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(whole, chunk.reshape(whole.shape[1:]), cloud.used, 0)

        kept = map(
            put, (cloud.points, cloud.log_denominators, cloud.is_typical), (batch.points, log_denominators, is_typical)
        )
        found = batch.received(values, self.found, is_typical)[1]
        told = self.replace(
            found=found.replace(tally=naming_a_nan(found.tally, self.found.tally, batch.points, values, is_typical)),
            cloud=Cloud(*kept, used=cloud.used + 1),  # type: ignore[misc]
            log_weights=put(self.log_weights, log_weights),
            typical_nans=self.typical_nans + jnp.sum(jnp.isnan(values) & is_typical, dtype=jnp.int32),
        )
        if self.found.tolerance is None:
            return told
        newest = jax.nn.logsumexp(log_weights.reshape(SCRAMBLINGS, -1), axis=1)
        return told.replace(log_totals=jnp.logaddexp(self.log_totals, newest))


class IntegratingTheMap(Integrating):
    """The same from a `Mapped` proposal. Its learning may have left the budget for only some of the chunks."""

    NAME = "integrating the map"

    @classmethod
    def _proposal(cls, found: Findings) -> Blended:
        fitted = cast(Mapped, found.mixture)
        defended = cast(Defended, super()._proposal(found)) if found.plan.fits_a_mixture else None
        return Blended(defended, fitted.map, fitted.share)
