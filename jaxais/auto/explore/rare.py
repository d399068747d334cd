"""The stages that `probability` has in place of the explorers. `static.regions` explains their method.

The inputs are about standard normal in the stages' coordinates, and the target is their density within the event.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.learn.mixture_pmc import MixturePMC
from jaxais.fit import densities, mixtures
from jaxais.numerics import linalg
from jaxais.static.regions import SETTINGS, Search, Spheres, log_normal

_ELITE_SHARE = 0.25
_NEAR = 1.5  # to the origin, in standard deviations
_SETTLING_ROUNDS = 2  # that are left over even by a search that does not end


class Seeking(Stage):
    """Each batch is a round of both mixtures. It is told the limit state itself."""

    search: Search
    rounds: Array

    NAME = "seeking"
    WANTS_LEVELS = True

    @classmethod
    def begin(cls, found: Findings) -> "Seeking":
        mixture = found.mixture
        return cls(found, Search.begin(mixture.layout.dim, found.plan.room // 2, mixture.dtype), jnp.int32(0))

    @property
    def is_done(self) -> Array:
        plan = self.found.plan
        is_spent = self.rounds >= max(plan.learning // (2 * plan.particles) - _SETTLING_ROUNDS, plan.stages)
        return is_spent | ((self.rounds >= plan.stages) & self.search.has_ended)

    @property
    def least_turns(self) -> Array:
        return self.found.plan.stages - self.rounds

    @property
    def is_brief(self) -> bool:
        return self.found.plan.particles * self.found.mixture.layout.dim < 2000

    def ask(self) -> Batch:
        points, log_densities = self.search.draw(
            self.found.key(Stream.EVENT_DRAWS, self.rounds), self.found.plan.particles
        )
        return Batch.at(points.reshape(-1, points.shape[-1]), self.found.space, log_densities)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Seeking":
        """NaN counts as failure, so that the final draws show it if it is likely enough to matter."""
        found = self.found.replace(tally=self.found.tally.tried(values, with_gradients=False))
        levels = jnp.where(jnp.isnan(values), 0, values).reshape(2, -1)
        drawn = batch.places.reshape(*levels.shape, -1), batch.notes
        narrowing = SETTINGS.first_spread ** (-2.1 / found.plan.stages)  # it takes half of the rounds
        search = self.search.after(
            found.key(Stream.EVENT_FIT, self.rounds), drawn, levels, log_normal, _ELITE_SHARE, narrowing
        )
        return Seeking(found, search, self.rounds + 1)

    def finish(self) -> Findings:
        return self.found.replace(spheres=self.search.pooled(), alarms={"improper": jnp.array(False)})


class Settling(Stage):
    """Rounds of the two mixtures as one, at the event itself."""

    rounds: Array

    NAME = "settling"

    @classmethod
    def begin(cls, found: Findings) -> "Settling":
        return cls(found, jnp.int32(0))

    @property
    def spheres(self) -> Spheres:
        return self.found.spheres

    @property
    def least_turns(self) -> Array:
        plan = self.found.plan
        affordable = (plan.learning - self.found.spent) // (2 * plan.particles)
        return jnp.minimum(affordable, _SETTLING_ROUNDS - self.rounds) if plan.round_draws else affordable

    @property
    def is_done(self) -> Array:
        return self.least_turns <= 0

    @property
    def is_brief(self) -> bool:
        return self.found.plan.particles * self.spheres.dim < 2000

    def ask(self) -> Batch:
        points, log_densities = self.spheres.draw(
            self.found.key(Stream.SPHERE_DRAWS, self.rounds), 2 * self.found.plan.particles
        )
        return Batch.at(points, self.found.space, log_densities)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Settling":
        log_target, found = batch.received(_failing_at_nan(batch, values), self.found)
        log_weights = log_target - batch.notes
        spheres = self.spheres.settled(
            found.key(Stream.SPHERE_FIT, self.rounds), batch.places, log_weights, self.rounds
        )
        return Settling(found.replace(spheres=spheres), self.rounds + 1)

    def finish(self) -> Findings:
        """Given an event far from the origin, the inputs vary less along the way to it. Half the variance is safe."""
        centres, scales, weights = self.spheres.centres, self.spheres.scales, self.spheres.weights
        ways = centres * jax.lax.rsqrt(jnp.sum(jnp.square(centres), axis=1, keepdims=True) + _NEAR**2)
        factors, _ = linalg.safe_cholesky(
            jnp.eye(self.spheres.dim, dtype=ways.dtype) - ways[:, None] * ways[..., None] / 2
        )
        gaussians = densities.gaussians(centres, None, None, None).with_factor(scales[:, None, None] * factors)
        mixture = densities.mixture_of(gaussians, jnp.log(weights / jnp.sum(weights)))
        return self.found.replace(mixture=mixtures.tidied(mixture), spheres=None)


class RefiningRegions(MixturePMC):
    """In few dimensions, the spheres then take the shapes of the regions."""

    NAME = "refining the regions"

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> Any:
        return super().tell(batch, _failing_at_nan(batch, values), gradients)


def _failing_at_nan(batch: Batch, values: Array) -> Array:
    return jnp.where(jnp.isnan(values), log_normal(batch.places), values)
