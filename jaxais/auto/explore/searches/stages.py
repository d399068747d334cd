"""One round of independent searches: tempered populations that need no gradient, and a climb from each.

A move changes a random subset of the coordinates. It either adds a shrunken difference of two other particles, as in
differential evolution (ter Braak, 2006), or draws those coordinates afresh. So a particle keeps what it has got right
while it tries for the rest, which finds a narrow peak long before a move of every coordinate would.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxais._jax.staging import stored
from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.explore.multistart import Multistart
from jaxais.auto.explore.necks import Ceiling
from jaxais.auto.explore.searches.settings import SETTINGS
from jaxais.auto.explore.searches.unordered import Unordered
from jaxais.core import control
from jaxais.core.module import Module, static
from jaxais.numerics import random
from jaxais.sequential.tempering import Particles, ascend
from jaxais.transforms.space import Space

_SHAPE = SETTINGS.populations, SETTINGS.particles


class Orders(Module):
    """For one round."""

    starts: Array  # (n, d), of the climbers. If there are populations, theirs take the place of the first two thirds.
    moves: Array  # at each temperature; zero for a round that only climbs
    turns: Array  # of the populations, at most
    height: Array  # the log density at the highest peak so far
    is_periodic: Array  # (d,)
    components: tuple[tuple[int, ...], ...] = static()  # as in `Unordered`


def from_populations(climbers: int) -> int:
    """How many of the climbers start at particles. They take the populations in turn."""
    return 2 * climbers // 3 // SETTINGS.populations * SETTINGS.populations


class Populating(Stage):
    """The first batch is the reference's draws, and each later one is a move of every particle."""

    particles: Particles  # with the populations on a leading axis
    betas: Array
    turn: Array
    is_cold: Array  # whether every population has spent a whole temperature at the target

    NAME, PHASE = "populating", "searching"
    IS_RARE = True

    @classmethod
    def begin(cls, found: Findings) -> "Populating":
        points = jnp.zeros((*_SHAPE, found.mixture.layout.dim), found.mixture.dtype)
        nowhere = points[..., 0] - jnp.inf
        return cls(found, Particles(points, nowhere, nowhere), points[:, 0, 0], jnp.int32(0), jnp.array(False))

    @property
    def is_done(self) -> Array:
        return self.is_cold | (self.turn >= self.found.orders.turns)

    @property
    def least_turns(self) -> Array:
        orders = self.found.orders
        return jnp.minimum(-self.turn % jnp.maximum(orders.moves, 1) + 1, orders.turns - self.turn)

    @property
    def _coordinates(self) -> Unordered:
        return Unordered(self.found.space, self.found.orders.is_periodic, self.found.orders.components)

    def ask(self) -> Batch:
        points, (key, other) = self.particles.points, random.split(self.found.key(Stream.POPULATION_MOVES, self.turn))
        dim, is_periodic = points.shape[-1], self.found.orders.is_periodic
        rate, kind, length, level, *picks = stored(random.uniform(key, (6, *_SHAPE, 1), points.dtype))
        chances, guess, score = stored(random.uniform(other, (3, *points.shape), points.dtype))
        is_fresh, is_first = (kind < 0.5) | (self.turn == 0), self.turn == 0
        changes = (chances < dim**-rate) | (chances == jnp.min(chances, axis=-1, keepdims=True)) | is_first

        # A periodic coordinate moves around its circle, and not along its probit.
        flat = stored(jnp.where(is_periodic, ndtr(points), points))
        picks = [jnp.minimum(pick * SETTINGS.particles, SETTINGS.particles - 1).astype(jnp.int32) for pick in picks]
        one, another = (jnp.take_along_axis(flat, pick, axis=1) for pick in picks)
        walked = flat + (one - another) * jnp.minimum(2 * SETTINGS.shortest_step**length, 1)
        scores = ndtri(jnp.clip(jnp.where(is_fresh, score, walked % 1), 1e-7, 1 - 1e-7))
        space = self._coordinates.space
        centres, widths = (jnp.where(guess < _near_share(space), x[0], x[1]) for x in (space.centres, space.widths))
        proposed = jnp.where(is_fresh, centres + widths * scores, jnp.where(is_periodic, scores, walked))
        proposed = stored(jnp.where(changes, proposed, points))
        log_slopes = jnp.sum(jnp.where(is_periodic, jnp.square(proposed) - jnp.square(points), 0), axis=-1) / 2
        return Batch.at(proposed.reshape(-1, dim), self._coordinates, (is_fresh[..., 0], log_slopes, level[..., 0]))

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Populating":
        found = self.found.replace(tally=self.found.tally.tried(values, with_gradients=False))
        log_target = jnp.where(values < jnp.inf, values + batch.log_jacobians, -jnp.inf).reshape(_SHAPE)
        (is_fresh, log_slopes, level), current, betas = batch.notes, self.particles, self.betas[:, None]
        places = batch.places.reshape(current.points.shape)
        proposed = Particles(places, stored(log_target), _log_reference(self._coordinates.space, places))
        gain = proposed.log_tempered(betas) - current.log_tempered(betas)
        gain += jnp.where(is_fresh, current.log_reference - proposed.log_reference, log_slopes)
        is_taken = stored((jnp.log(level) < gain) | (self.turn == 0))
        moved = self.replace(found=found, particles=control.select(is_taken, proposed, current), turn=self.turn + 1)
        return control.update_if(self.turn % found.orders.moves == 0, moved._cooled, moved)

    def _cooled(self) -> "Populating":
        keys = random.split(self.found.key(Stream.POPULATION_PICKS, self.turn), SETTINGS.populations)
        betas, _, picks = jax.vmap(ascend, (0, 0, 0, None))(keys, self.particles, self.betas, SETTINGS.effective_share)
        particles = jax.tree.map(jax.vmap(lambda leaf, picks: leaf[picks]), self.particles, Particles(*[picks] * 3))
        is_lost = jnp.max(particles.log_target, axis=1) == -jnp.inf
        is_cold = (self.turn > 1) & jnp.all((self.betas >= 1) | is_lost)
        return self.replace(particles=particles, betas=betas, is_cold=is_cold)

    def finish(self) -> Findings:
        """Each population gives its highest particle, and some others."""
        found, (points, values) = self.found, (self.particles.points, self.particles.log_target)
        each = from_populations(found.plan.starts) // SETTINGS.populations
        picks = jnp.where(
            np.arange(each) == 0, jnp.argmax(values, axis=1)[:, None], np.arange(each) * _SHAPE[1] // each
        )
        chosen = jnp.take_along_axis(points, picks[..., None], axis=1).swapaxes(0, 1).reshape(-1, points.shape[-1])
        chosen = self._coordinates.in_order(chosen)
        starts = jnp.where(self.turn > 0, found.orders.starts.at[: len(chosen)].set(chosen), found.orders.starts)
        return found.replace(start_points=starts, ceiling=Ceiling.above(jnp.append(values, found.orders.height)))


class Polishing(Multistart):
    """The climbs of a round. `census.py` counts their peaks."""

    NAME, PHASE = "polishing", "searching"

    @classmethod
    def begin(cls, found: Findings) -> "Polishing":
        """Most starts are near a narrow peak already."""
        first = Multistart.begin(found)
        return cls(**vars(first)).replace(
            peaks=first.peaks.replace(preconditioners=SETTINGS.first_preconditioner * first.peaks.preconditioners)
        )

    @property
    def ceiling(self) -> Ceiling:
        """A peak far narrower than its preconditioner looks like noise, so nothing is taken for that at first."""
        known = super().ceiling
        return known.replace(particle=jnp.where(self.climbs < SETTINGS.trusting_climbs, jnp.inf, known.particle))

    def _after_climb(self) -> "Polishing":
        peaks, ceiling = self._tops()
        found = self.found.replace(ceiling=super().ceiling.replace(noise=ceiling.noise))
        return Polishing.begin(found).replace(peaks=peaks, climbs=self.climbs + 1)


def _near_share(space: Space) -> Array:
    """Of the first guess in the reference. On an interval, the generous guess is the one that covers it."""
    return jnp.where(space.bounds.is_interval, 0.25, 0.75).astype(space.centres.dtype)  # type: ignore[union-attr]


def _log_reference(space: Space, places: Array) -> Array:
    """Each coordinate is a mixture of two normals, at the two guesses."""
    shares = _near_share(space), 1 - _near_share(space)
    near, far = (
        jnp.log(share / width) - jnp.square((places - centre) / width) / 2
        for share, centre, width in zip(shares, space.centres, space.widths, strict=True)
    )
    return stored(jnp.sum(jnp.logaddexp(near, far) - math.log(2 * math.pi) / 2, axis=-1))
