"""The way to the mass in many dimensions: variational inference, with a Gaussian of independent coordinates.

An optimiser of the density itself would run down a funnel's neck, where there is no mass. This one maximises the mean
log density over the Gaussian, plus the Gaussian's entropy. It uses the same draws throughout, so that L-BFGS applies.

It is the first stage of a run that fits no mixture. After a mixture it runs only if the climbers ran down a neck, since
the mixture may then have followed them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.explore.settings import SETTINGS
from jaxais.core import control
from jaxais.fit import densities, mixtures
from jaxais.fit.lbfgs import Ascent
from jaxais.numerics import random


class MeanField(Stage):
    """Each batch is the Gaussian's draws. The ascent's point is a shift in units of `width`, then a log stretch."""

    noise: Array  # (n, d)
    centre: Array  # (d,)
    width: Array  # (d,)
    ascent: Ascent
    turn: Array
    height: Array  # of the objective, after the last ascent
    gain: Array  # in that ascent

    NAME = "approaching"

    @classmethod
    def begin(cls, found: Findings) -> "MeanField":
        centre, width = found.space.centres[0], SETTINGS.mean_field_width * found.space.widths[0]
        noise = random.normal(found.key(Stream.MEAN_FIELD, 0), (SETTINGS.mean_field_pairs, len(centre)), centre.dtype)
        noise *= lax.rsqrt(jnp.mean(jnp.square(noise), axis=0))
        ascent, endless = (
            Ascent.begin(jnp.zeros((1, 2 * len(centre)), centre.dtype)),
            jnp.full((), jnp.inf, centre.dtype),
        )
        return cls(found, jnp.concatenate([noise, -noise]), centre, width, ascent, jnp.int32(0), -endless, endless)

    @property
    def phase(self) -> str:
        return "fitting" if self.found.plan.fits_a_mixture else "exploring"

    @property
    def is_done(self) -> Array:
        is_spent = (self.turn + SETTINGS.mean_field_steps) * len(
            self.noise
        ) > SETTINGS.mean_field_share * self.found.plan.mapping
        is_needless = self.found.has_neck is not None and ~self.found.has_neck
        return (self.turn % SETTINGS.mean_field_steps == 0) & (
            is_spent | is_needless | ~(self.gain > SETTINGS.mean_field_gain)
        )

    @property
    def least_turns(self) -> Array:
        return SETTINGS.mean_field_steps - self.turn % SETTINGS.mean_field_steps

    @property
    def wants_gradients(self) -> bool:
        return True

    @property
    def is_brief(self) -> bool:
        return self.ends_briefly

    def _gaussian_at(self, point: Array) -> tuple[Array, Array]:
        shift, log_stretch = point.reshape(2, -1)
        return self.centre + self.width * shift, self.width * jnp.exp(log_stretch)

    def ask(self) -> Batch:
        centre, width = self._gaussian_at(self.ascent.trial)
        return Batch.at(centre + width * self.noise, self.found.space, width)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "MeanField":
        found = self.found.replace(tally=self.found.tally.tried(values, with_gradients=self.wants_gradients))
        width = batch.notes
        slopes = found.space.unconstrain_gradients(batch.places, gradients)  # type: ignore[arg-type]
        height = jnp.mean(values + batch.log_jacobians) + jnp.sum(jnp.log(width))
        slope = jnp.concatenate(
            [self.width * jnp.mean(slopes, axis=0), width * jnp.mean(slopes * self.noise, axis=0) + 1]
        )
        height = jnp.where(jnp.isfinite(height) & jnp.all(jnp.isfinite(slope)), height, -jnp.inf)
        told = self.replace(found=found, ascent=self.ascent.tell(height[None], slope[None]), turn=self.turn + 1)

        (centre, width), height = told._gaussian_at(told.ascent.point), told.ascent.value[0]
        anew = Ascent.begin(jnp.zeros_like(self.ascent.point))
        rescaled = told.replace(centre=centre, width=width, ascent=anew, height=height, gain=height - self.height)
        return control.select(told.turn % SETTINGS.mean_field_steps == 0, rescaled, told)

    def finish(self) -> Findings:
        """The Gaussian takes the place of a mixture's lightest component, with a weight by the mass that each shows."""
        if self.found.plan.is_sparse:
            return self.found.replace(mixture=densities.diagonal(self.centre, self.width))
        found, own = self.found, densities.upright(self.centre[None], self.width[None], np.zeros(1))
        if not found.plan.fits_a_mixture:
            return found.replace(mixture=own)
        lower_bound = self.height + len(self.centre) / 2 * math.log(2 * math.pi * math.e)
        share, mixture = jnp.nan_to_num(jax.nn.sigmoid(lower_bound - found.newest_log_evidence)), found.mixture
        lightest = jnp.argmin(mixture.weights)
        proposals = control.with_row(mixture.proposals, lightest, control.row(own.proposals, jnp.int32(0)))
        weights = control.with_row(mixture.weights * (1 - share), lightest, share)
        joined = mixtures.with_weights(mixture.replace(proposals=proposals), weights)
        return found.replace(mixture=control.select(share > SETTINGS.mean_field_weight, joined, mixture))
