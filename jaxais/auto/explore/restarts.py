"""More climbing, from new starts, for as long as the census of modes says that some have not been reached."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.auto.driver.stage import Findings
from jaxais.auto.driver.streams import Stream
from jaxais.auto.explore import tempering
from jaxais.auto.explore.multistart import Multistart
from jaxais.auto.explore.peaks import Modes
from jaxais.auto.explore.settings import SETTINGS
from jaxais.auto.plan import cost_of_a_climb
from jaxais.core import control
from jaxais.numerics import categorical, linalg, random


class Restarts(Multistart):
    """After each climb, every start that has settled or has arrived at a known mode is counted and replaced."""

    ages: Array  # (n,): the climbs of each start

    NAME = "searching"
    IS_RARE = True

    @classmethod
    def begin(cls, found: Findings) -> "Restarts":
        """Its first climb is from the new draws that `Multistart` has left."""
        first = Multistart.begin(found)
        return cls(**vars(first), ages=jnp.zeros(len(first.top_slope), jnp.int32))

    @property
    def modes(self) -> Modes:
        return self.found.modes  # type: ignore[return-value]

    @property
    def is_done(self) -> Array:
        return (self.turn == 0) & (self._is_spent | self._has_too_many | (self.found.unseen < SETTINGS.few_unseen))

    @property
    def _is_spent(self) -> Array:
        plan, dim = self.found.plan, self.top_slope.shape[1]
        climb = plan.starts * cost_of_a_climb(dim, plan.has_gradient)
        return self.found.spent + climb > plan.learning - SETTINGS.rounds_left * plan.round_draws

    @property
    def _has_too_many(self) -> Array:
        return jnp.sum(self.modes.is_counted) > self.found.plan.room

    def _after_climb(self) -> "Restarts":
        (peaks, ceiling), ages = self._tops(), self.ages + 1
        modes = self.modes.replace(values=ceiling.believed(self.modes.values))
        has_arrived = jnp.any(
            (modes.distances(peaks.points) < 1) & (modes.visits > 0) & (modes.values > -jnp.inf), axis=1
        )
        is_counted = peaks.settled | has_arrived
        # After the last climb, a start that is high but has not settled may be the only sign of its mode.
        is_kept = is_counted | (self._is_spent & (peaks.values > jnp.max(modes.values) - SETTINGS.minor))
        # One that has only just arrived keeps the mode's own Gaussian, so it must not be the higher of the two.
        values = jnp.where(is_kept, peaks.values - has_arrived, -jnp.inf)
        arrivals = Modes.at(peaks.replace(values=values, settled=is_counted))
        modes = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), modes, arrivals).distinct(len(modes.values))
        found = self.found.replace(ceiling=ceiling, modes=modes, unseen=modes.unseen(self.found.mixture))
        fresh = Restarts.begin(found.replace(start_points=self._new_starts(modes)))
        is_over = is_counted | (ages >= SETTINGS.most_climbs) | ~(peaks.values > -jnp.inf)
        peaks, ages = control.select(is_over, (fresh.peaks, fresh.ages), (peaks, ages))
        return fresh.replace(peaks=peaks, ages=ages, climbs=self.climbs + 1)

    def _new_starts(self, modes: Modes) -> Array:
        """A quarter are draws of the first guess. The rest are scattered as the known modes are, or mix them."""
        count, centres = len(self.ages), jnp.where(modes.is_counted[:, None], modes.gaussians.centres, 0)
        shares = modes.is_counted / jnp.maximum(jnp.sum(modes.is_counted, dtype=centres.dtype), 1)
        mean = linalg.matmul(shares, centres)
        noise = random.normal(
            self.found.key(Stream.SCATTERED_STARTS, self.climbs), (count, len(centres)), centres.dtype
        )
        scattered = mean + linalg.matmul(noise * jnp.sqrt(shares), centres - mean)
        guessed = tempering.reference_draws(self.found.key(Stream.GUESSED_STARTS, self.climbs), self.found.space, count)
        picks = categorical.invert(
            shares, random.uniform(self.found.key(Stream.CROSSED_STARTS, self.climbs), guessed.shape, centres.dtype)
        )
        turn = (jnp.arange(count) + self.climbs) % 4
        crossed = jnp.take_along_axis(centres, picks, axis=0)
        return control.select(turn == 0, guessed, control.select(turn == 1, crossed, scattered))

    def finish(self) -> Findings:
        """If too many modes recombine a few values, those left out show whether the fit covers what it was not told."""
        mixture, is_peak = self.modes.joined_to(self.found.mixture)
        is_doubtful = (self.found.unseen > SETTINGS.doubt) & ~(self._has_too_many & self.modes.are_recombinations)
        is_doubtful |= self.modes.has_a_crowd
        return self.found.replace(
            mixture=mixture,
            trust=jnp.where(is_peak, 1, jnp.asarray(SETTINGS.trust, mixture.dtype)),
            alarms=self.found.alarms | {"modes": is_doubtful},
        )
