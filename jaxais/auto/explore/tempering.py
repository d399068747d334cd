"""The first explorer: tempered particles, which need no gradient and find mass where no peak marks it.

They start as draws of a heavy-tailed reference around the user's guess. At each temperature they are resampled, a
mixture is fitted to them, and that mixture guides a few Metropolis-Hastings moves.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.staging import stored
from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.explore.necks import Ceiling
from jaxais.auto.explore.settings import SETTINGS
from jaxais.auto.plan import MOVES_PER_STAGE
from jaxais.core import control
from jaxais.fit import densities, mixtures
from jaxais.numerics import categorical, random
from jaxais.proposals import Mixture
from jaxais.sequential.tempering import Particles, ascend, jump_or_walk
from jaxais.transforms.space import Space

_FEW_NUMBERS = 10_000


class Tempering(Stage):
    """The first batch is the reference's draws, and each later one is a move of every particle."""

    particles: Particles
    beta: Array  # the power of the target
    turn: Array  # batches so far

    NAME = "tempering"

    @classmethod
    def begin(cls, found: Findings) -> "Tempering":
        points = reference_draws(found.key(Stream.REFERENCE, 0), found.space, found.plan.particles)
        # `init` may be the only known point of the support.
        points = jnp.where(np.arange(len(points))[:, None] == 0, found.space.centres[0], points)
        nowhere = jnp.full(len(points), -jnp.inf, points.dtype)
        found = found.replace(start_points=points[np.arange(2 * found.plan.starts) % len(points)])
        return cls(found, Particles(points, nowhere, nowhere), jnp.zeros((), points.dtype), jnp.int32(0))

    @property
    def is_done(self) -> Array:
        return ~(self.beta < 1) | (self.turn > self.found.plan.stages * MOVES_PER_STAGE)

    @property
    def least_turns(self) -> Array:
        return -self.turn % MOVES_PER_STAGE + 1

    @property
    def is_brief(self) -> bool:
        return self.particles.points.size <= _FEW_NUMBERS

    def ask(self) -> Batch:
        """Half the particles try an independent draw of the mixture, and the rest a walk shaped like one component."""
        mixture, points = self.found.mixture, self.particles.points
        count, dim = points.shape
        uniforms = random.uniform(self.found.key(Stream.TEMPERING_MOVES, self.turn), (dim + 4, count), points.dtype)
        pick, jump, length, level = uniforms[:4]
        sources = stored(categorical.invert(mixture.weights, pick))
        draws = mixture.proposals.place_from(sources, stored(_as_normal(uniforms[4:])).T)
        tried = jump_or_walk(points, draws, mixture.proposals.centres[sources], jump < 0.5, length)
        proposed = jnp.where(self.turn == 0, points, tried)
        return Batch.at(proposed, self.found.space, (jump < 0.5, level))

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Tempering":
        (log_target, found), (is_jump, level), current = batch.received(values, self.found), batch.notes, self.particles
        proposed = Particles(batch.places, stored(log_target), log_reference(found.space, batch.places))
        back, forth = densities.log_mixture(
            found.mixture, stored(jnp.concatenate([current.points, batch.places]).T)
        ).reshape(2, -1)
        gain = proposed.log_tempered(self.beta) - current.log_tempered(self.beta) + jnp.where(is_jump, back - forth, 0)
        is_taken = stored((jnp.log(level) < gain) | (self.turn == 0))
        moved = Tempering(found, control.select(is_taken, proposed, current), self.beta, self.turn + 1)
        return control.update_if(self.turn % MOVES_PER_STAGE == 0, moved._cooled, moved)

    def _cooled(self) -> "Tempering":
        """At the next temperature, with the particles resampled and the mixture fitted to them."""
        beta, _, picks = ascend(
            self.found.key(Stream.TEMPERING_PICKS, self.turn), self.particles, self.beta, SETTINGS.effective_share
        )
        particles, mixture = jax.tree.map(lambda leaf: stored(leaf[picks]), self.particles), self.found.mixture
        is_inside = (particles.log_target > -jnp.inf).astype(beta.dtype)
        weights = stored(is_inside / jnp.maximum(jnp.sum(is_inside), 1))
        mixture = mixtures.spawn(
            self.found.key(Stream.TEMPERING_FIT, self.turn), mixture, particles.points, weights, len(mixture.proposals)
        )
        mixture = mixtures.improve(mixture, particles.points, weights, steps=6, independence=0.5)
        return Tempering(self.found.replace(mixture=mixture), particles, beta, self.turn)

    def finish(self) -> Findings:
        """Its components take the last slots of the fit. The first are kept for the peaks."""
        mixture = mixtures.padded(self.found.mixture, self.found.plan.room)
        ceiling = Ceiling.above(self.particles.log_target)
        return self.found.replace(mixture=mixture, ceiling=ceiling, alarms={"unexplored": self.beta < 1})


def first_mixture(space: Space, slots: int) -> Mixture:
    """A Gaussian at each of the two guesses, or with one slot, at the nearer."""
    centres, widths = (jnp.tile(guesses, (slots, 1))[:slots] for guesses in (space.centres, space.widths))
    return densities.upright(centres, widths, np.where(np.arange(slots) < 2, -math.log(min(slots, 2)), -np.inf))


def reference_draws(key: Array, space: Space, count: int) -> Array:
    """They take the two guesses in turn."""
    dim, is_first = space.centres.shape[1], np.arange(count)[:, None] % 2 == 0
    uniforms = random.uniform(key, (dim + SETTINGS.reference_df // 2, count), space.centres.dtype)
    # χ² with 2k degrees of freedom is twice a sum of k exponentials.
    noise = _as_normal(uniforms[:dim]) * lax.rsqrt(-jnp.log(math.prod(uniforms[dim:])) / (SETTINGS.reference_df // 2))
    centres, widths = (jnp.where(is_first, guesses[0], guesses[1]) for guesses in (space.centres, space.widths))
    return centres + widths * stored(noise).T


def log_reference(space: Space, points: Array) -> Array:
    """An even mixture of Student-t densities at the two guesses, up to a constant."""
    distances = jnp.sum(jnp.square((points.T - space.centres[..., None]) / space.widths[..., None]), axis=1)
    power = (SETTINGS.reference_df + points.shape[1]) / 2
    terms = -jnp.sum(jnp.log(space.widths), axis=1, keepdims=True) - power * jnp.log1p(
        distances / SETTINGS.reference_df
    )
    return stored(jnp.logaddexp(*stored(terms)))


def _as_normal(uniforms: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniforms - 1)
