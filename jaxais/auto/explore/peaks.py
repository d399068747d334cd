"""A census of the peaks that optimisers have reached, and what it says about those that they have not.

If n modes were reached v times in all, and each is about as easy to reach, then some n·exp(−v/n) others were not. Modes
that were reached only once or twice show that some are harder to reach, and so raise that figure. It is only a doubt if
the tempered particles, which explore by other means, missed one of the n too.

That count leaves out the modes of little mass. But if start after start reaches a peak of its own, the target is
rugged. Then the light modes may together hold most of the mass, or a narrow one that no start reached may hold all.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxais._jax.staging import stored
from jaxais.auto.explore.settings import SETTINGS
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.fit import densities, mixtures
from jaxais.numerics import categorical
from jaxais.proposals import Gaussian, Mixture


class Peaks(Module):
    """Where each start has got to."""

    points: Array  # (n, d)
    values: Array  # (n,)
    preconditioners: Array  # (n, d, d), lower triangular
    settled: Array  # (n,): whether the last climb changed nothing

    @property
    def leaders(self) -> Array:
        """For each start, the one that stands for all at its place. That is a settled one if there is any."""
        is_near = (Modes.at(self).distances(self.points) < 1) & (jnp.abs(self.values - self.values[:, None]) < 1)
        index = jnp.arange(len(self.values))
        is_near = (is_near & is_near.T) | (index == index[:, None])
        leaders = stored(jnp.argmax(is_near * (1 + self.settled), axis=1))
        return jnp.where(leaders[leaders] == leaders, leaders, index)


class Modes(Module):
    """Distinct peaks, heaviest first, each with the Gaussian of its curvature."""

    gaussians: Gaussian
    values: Array  # the log density at each; −inf in an empty row
    visits: Array  # how many starts have settled there

    @classmethod
    def at(cls, peaks: Peaks) -> "Modes":
        """One for each start, duplicates too."""
        gaussians = densities.gaussians(peaks.points, None, None, None).with_factor(peaks.preconditioners)
        is_usable = jnp.all(jnp.isfinite(gaussians.whitener), axis=(1, 2)) & jnp.all(jnp.isfinite(peaks.points), axis=1)
        values = jnp.where(is_usable & jnp.isfinite(gaussians.log_det), peaks.values, -jnp.inf)
        return cls(gaussians, stored(values), peaks.settled.astype(values.dtype))

    def distinct(self, size: int) -> "Modes":
        """The `size` heaviest. A peak within one standard deviation of a higher one gives that its visits."""
        order = jnp.arange(len(self.values))
        is_higher = (self.values > self.values[:, None]) | (
            (self.values == self.values[:, None]) & (order < order[:, None])
        )
        is_within = stored(is_higher & (self.distances(self.gaussians.centres) < 1))  # [i, j]: peak i, of peak j
        is_copy = jnp.any(is_within, axis=1)
        heir = jnp.where(is_copy, jnp.argmax(is_within & ~is_copy, axis=1), order)
        has_heir = (self.values > -jnp.inf) & (~is_copy | jnp.any(is_within & ~is_copy, axis=1))
        visits = jnp.sum(jnp.where(heir == order[:, None], self.visits * has_heir, 0), axis=1)
        merged = Modes(self.gaussians, stored(jnp.where(is_copy, -jnp.inf, self.values)), stored(visits))
        best = jnp.argsort(-merged.log_masses)[jnp.minimum(jnp.arange(size), len(order) - 1)]
        kept = jax.tree.map(lambda leaf: leaf[best], merged)
        return kept.replace(values=jnp.where(jnp.arange(size) < len(order), kept.values, -jnp.inf))

    def distances(self, points: Array) -> Array:
        """Squared, `(n, modes)`, of each point under each mode's Gaussian."""
        return stored(self.gaussians.components().distance(points[:, None]))

    @property
    def log_masses(self) -> Array:
        """By Laplace's approximation, up to a constant."""
        return jnp.where(self.values > -jnp.inf, self.values + self.gaussians.log_det, -jnp.inf)

    @property
    def is_kept(self) -> Array:
        return self.log_masses > jnp.max(self.log_masses) - SETTINGS.negligible

    @property
    def is_counted(self) -> Array:
        return self._is_within(SETTINGS.minor)

    @property
    def may_matter(self) -> Array:
        """Those that are counted, and if there is a crowd of minor ones, those too."""
        return self.is_counted | (self.has_a_crowd & self._is_lone)

    @property
    def has_a_crowd(self) -> Array:
        """Whether many minor peaks were each reached only once. The next start may then reach a higher one than all."""
        return jnp.sum(self._is_lone) >= SETTINGS.crowd

    def overflow(self, room: int) -> Array:
        """Whether a mixture with so many slots cannot hold all that may matter."""
        return self.has_a_crowd | (jnp.sum(self.is_counted) > room)

    @property
    def _is_lone(self) -> Array:
        """Minor peaks that one start reached. Those far below a mode that many reached say nothing against it."""
        is_near = self._is_within(SETTINGS.minor + SETTINGS.minor_per_dim * self.gaussians.layout.dim)
        has_quorum = jnp.any(self.is_counted & (self.visits >= SETTINGS.crowd))
        return (self.visits == 1) & (self.values > -jnp.inf) & ~self.is_counted & (is_near | ~has_quorum)

    def _is_within(self, gap: float) -> Array:
        """Of the heaviest at which a start has settled, in log mass."""
        log_masses = jnp.where(self.visits > 0, self.log_masses, -jnp.inf)
        return stored(log_masses > jnp.max(log_masses) - gap)

    def unseen(self, tempered: Mixture) -> Array:
        """About how many modes have not been reached."""
        is_counted, dim = self.is_counted, tempered.layout.dim
        count = jnp.sum(is_counted, dtype=self.values.dtype)
        cover = self._log_density_of(tempered) + self.gaussians.log_det + dim / 2 * math.log(2 * math.pi)
        was_missed = jnp.any(is_counted & ~(cover > jnp.log(SETTINGS.least_cover / count)))
        if_alike = count * jnp.exp(-jnp.sum(self.visits * is_counted) / count)
        if_unlike = SETTINGS.rarity * jnp.sum(is_counted * jnp.exp(-self.visits))
        return jnp.where(was_missed & (count > 1), jnp.maximum(if_alike, if_unlike), 0)

    def are_missing_from(self, fit: Mixture, log_evidence: Array, room: int) -> Array:
        """Whether the fit lacks one of them."""
        return self.are_missing(self._log_density_of(fit), log_evidence, room)

    def are_missing(self, log_densities: Array, log_evidence: Array, room: int) -> Array:
        """The same for any proposal, given its log density at each peak. The bottom of a neck has no mass to lack."""
        matters = self.may_matter & (self.overflow(room) | self._hold_mass(log_evidence))
        return jnp.any(matters & (self.values - log_densities > log_evidence + math.log(SETTINGS.uncovered)))

    @property
    def are_recombinations(self) -> Array:
        """Whether nearly every peak that was reached once has each of its coordinates in common with another.

        A map of independent coordinates can then hold those that were not reached. Otherwise the next may be anywhere.
        """
        centres, widths = self.gaussians.centres, jnp.linalg.norm(self.gaussians.factor, axis=2)
        is_other = (self.values > -jnp.inf) & ~jnp.eye(len(centres), dtype=bool)
        is_shared = (jnp.abs(centres[:, None] - centres) < jnp.minimum(widths[:, None], widths)) & is_other[..., None]
        is_single = (self.visits == 1) & (self.values > -jnp.inf)
        is_new = is_single & ~jnp.all(jnp.any(is_shared, axis=1), axis=1)
        return jnp.sum(is_new, dtype=widths.dtype) <= SETTINGS.most_new * jnp.sum(is_single, dtype=widths.dtype)

    def agreement(self, log_evidence: Array) -> dict[str, Array]:
        """How many starts settled, and how many of those at the mass. Where none did, they say nothing of it."""
        visits = jnp.where(self.values > -jnp.inf, self.visits, 0).astype(jnp.int32)
        agreed = jnp.sum(visits * self._hold_mass(log_evidence), dtype=jnp.int32)
        return {"searches": jnp.sum(visits * (agreed > 0), dtype=jnp.int32), "agreed": agreed}

    def _hold_mass(self, log_evidence: Array) -> Array:
        return self.log_masses + self.gaussians.layout.dim / 2 * math.log(2 * math.pi) > log_evidence - SETTINGS.minor

    def _log_density_of(self, mixture: Mixture) -> Array:
        """At each peak, by the nearest component alone."""
        return stored(jnp.max(densities.components_of(mixture).log_terms(self.gaussians.centres[:, None]), axis=1))

    def joined_to(self, tempered: Mixture) -> tuple[Mixture, Array]:
        """A mixture in which they take the first slots and half the weight, and which slots those are."""
        own = jax.tree.map(lambda leaf: leaf[: len(tempered.proposals)], self)
        is_own = stored(own.is_kept)
        # Laplace's estimate of a mass can be far off, so each peak also gets an equal share.
        shares = jnp.where(is_own, categorical.relative_weights(own.log_masses) + 0.5, 0)
        weights = jnp.where(is_own, shares / jnp.maximum(jnp.sum(shares), 1), tempered.weights)
        both = tempered.replace(proposals=control.select(is_own, own.gaussians, tempered.proposals))
        return mixtures.with_weights(both, weights), is_own
