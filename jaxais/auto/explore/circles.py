"""The coordinates of periodic parameters: where to cut each circle, and which pairs to replace by their sum.

The other stages know only intervals, and the target repeats, so any one period can be the interval. A cut through a
mode would leave two modes, and k such cuts 2^k. So once the tempered particles have shown where the mass is, the cut is
moved away from it. No cut avoids a band along which two angles make up for each other, so such a pair is sheared first.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.auto.driver.machine import Stages
from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.explore.settings import SETTINGS
from jaxais.auto.explore.tempering import Tempering
from jaxais.auto.method import Start
from jaxais.core import control
from jaxais.core.module import static
from jaxais.models.exchanging import Table
from jaxais.numerics import linalg
from jaxais.transforms.bounds import Bounds
from jaxais.transforms.shear import Shear, wrapped
from jaxais.transforms.space import Space

# The first cut lies this share of a period below `init`. It is far from every simple fraction, since a target's
# symmetries put their modes at those.
FIRST_CUT = (3 - 5**0.5) / 2

# The share of points at which two independent normal slopes would seem to make up for each other.
_CHANCE = 2 / math.pi * math.atan(1 + SETTINGS.flatter) - 1 / 2


class Circles(Bounds):
    """Bounds, of which some are one period of a target that repeats."""

    is_periodic: Array
    index: tuple[int, ...] = static()  # of those
    images: tuple[tuple[int, ...], ...] = static()  # their places in `index`, as exchangeable components rotate

    @classmethod
    def among(cls, low: Array, high: Array, is_periodic: np.ndarray, components: Table) -> "Circles":
        index, table = np.flatnonzero(is_periodic), np.array(components or [[]], int)
        images = np.tile(np.arange(len(low)), (len(table), 1))
        images[:, table] = [np.roll(table, n, axis=0) for n in range(len(table))]
        places = tuple(map(tuple, np.searchsorted(index, images[:, index]).tolist()))
        return cls(low, high, jax.device_put(is_periodic), tuple(index.tolist()), places)

    def cut_away_from(self, points: Array, weights: Array) -> Bounds:
        """With each period moved to the nearest place where the weighted `points`, `(n, d)`, leave its ends empty."""
        index, turns = self.rows, (np.arange(SETTINGS.cuts) / SETTINGS.cuts - 0.5).astype(points.dtype)
        angles = 2 * np.pi * ((points - self.low)[:, index] / self.periods - turns[:, None, None])
        mass = jnp.sum(weights[:, None] * jnp.exp(SETTINGS.concentration * (jnp.cos(angles) - 1)), axis=1)
        best = jnp.argmin(jnp.maximum(mass, SETTINGS.empty) * (1 + np.abs(turns)[:, None] / 8), axis=0)
        shift = jnp.zeros_like(self.low).at[index].set(jnp.asarray(turns)[best] * self.periods)
        return Bounds(self.low + shift, self.high + shift)

    def wrapped_into(self, bounds: Bounds, points: Array) -> Array:
        """The same points of the circles, within `bounds`."""
        return jnp.where(self.is_periodic, wrapped(points, bounds), points)

    @property
    def rows(self) -> np.ndarray:
        return np.array(self.index, np.int32)

    @property
    def periods(self) -> Array:
        return (self.high - self.low)[self.rows]

    def shear_for(self, slopes: Array) -> Shear:
        """From the log density's `slopes`, `(n, p)`, for each period. Two are paired if each is the other's best.

        What holds for one exchangeable component holds for all, though the particles may not have found them all yet.
        """
        index, own, sizes = jnp.asarray(self.rows), np.arange(len(self.index)), jnp.abs(slopes)
        along = jnp.abs(slopes[..., None] + np.array([1, -1], slopes.dtype)[:, None, None, None] * slopes[:, None])
        is_flat = along < SETTINGS.flatter * jnp.minimum(sizes[..., None], sizes[:, None])
        shares = jnp.mean(is_flat & (own != own[:, None]), axis=1, dtype=slopes.dtype)
        images = np.array(self.images, np.int32)
        shares = jnp.max(shares[:, images[..., None], images[:, None]], axis=1)
        least = _CHANCE + SETTINGS.shear_errors * math.sqrt(_CHANCE * (1 - _CHANCE) / len(slopes))
        best = jnp.argmax(jnp.max(shares, axis=0), axis=1)
        summed, differenced = shares[:, own, best]
        is_paired = (best[best] == own) & (best < own) & (jnp.maximum(summed, differenced) > least)
        factors = jnp.where(summed > differenced, 1, -1) * is_paired * self.periods / self.periods[best]
        partners = jnp.zeros(len(self.low), jnp.int32).at[index].set(index[best])
        return Shear(partners, jnp.zeros_like(self.low).at[index].set(factors))


class Turning(Stage):
    """With several circles, its one batch measures the slopes along them. It then moves all that has been found."""

    shear: Shear | None  # None if there is no pair, or too small a batch to tell
    is_told: Array

    NAME = "turning"
    IS_RARE = True

    @classmethod
    def begin(cls, found: Findings) -> "Turning":
        first = cls(found, None, jnp.array(True))
        if (count := len(first._circles.index)) < 2 or first._points < SETTINGS.least_slopes:
            return first
        return cls(found, first._circles.shear_for(jnp.zeros((1, count), found.mixture.dtype)), jnp.array(False))

    @property
    def _circles(self) -> Circles:
        return cast(Circles, self.found.space.bounds)

    @property
    def _points(self) -> int:
        """Its batch has the size of the tempering's, for which the target is compiled already."""
        return self.found.plan.particles // (2 * len(self._circles.index))

    @property
    def is_done(self) -> Array:
        return self.is_told

    @property
    def is_brief(self) -> bool:
        return True

    def ask(self) -> Batch:
        found, circles = self.found, self._circles
        places = found.mixture.draw(found.key(Stream.SLOPES, 0), max(self._points, 1))[0][:, 0]
        steps = (
            SETTINGS.angle_step * circles.periods[:, None] * np.eye(len(circles.low), dtype=places.dtype)[circles.rows]
        )
        points = found.space.constrain(places)[0][:, None, None] + jnp.stack([steps, -steps])
        points = jnp.resize(circles.wrapped_into(circles, points), (found.plan.particles, len(circles.low)))
        return Batch(points, points, jnp.zeros_like(points[:, 0]), None)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Turning":
        if self.shear is None:
            return self
        found = self.found.replace(tally=self.found.tally.tried(values, with_gradients=False))
        values = jnp.resize(values, (self._points, 2, len(self._circles.index)))
        return Turning(found, self._circles.shear_for(values[:, 0] - values[:, 1]), jnp.array(True))

    def finish(self) -> Findings:
        """Each Gaussian, and each guess, is matched to the moments of its draws in the new coordinates."""
        found, circles, gaussians = self.found, self._circles, self.found.mixture.proposals
        dim, weights = gaussians.layout.dim, found.mixture.weights
        noise = np.linalg.qr(np.random.default_rng(0).normal(size=(max(SETTINGS.standing_draws, dim), dim)))[0]
        noise = (np.concatenate([noise, -noise]) * len(noise) ** 0.5).astype(weights.dtype)
        centres = jnp.concatenate([gaussians.centres, found.space.centres])
        factors = jnp.concatenate([gaussians.factor, jax.vmap(jnp.diag)(found.space.widths)])
        offsets = linalg.matmul(factors, noise.T).mT

        def turned(places: Array) -> Array:
            points = circles.constrain(places)[0]
            return points if self.shear is None else self.shear.of(points, circles, -1)

        points = jnp.where(weights[:, None, None] > 0, turned((centres[:, None] + offsets)[:-2]), 0)
        new = circles.cut_away_from(points.reshape(-1, dim), jnp.repeat(weights, len(noise)) / len(noise))
        has_moved = (new.low != circles.low) | (self.shear is not None and self.shear.factors != 0)

        def moved(places: Array) -> Array:
            return jnp.where(has_moved, new.unconstrain(circles.wrapped_into(new, turned(places))), places)

        places = moved(centres[:, None] + offsets)
        centres = jnp.where(has_moved, jnp.mean(places, axis=1), centres)
        offsets = jnp.where(has_moved, places - centres[:, None], offsets)
        roots = jnp.linalg.qr(offsets / len(noise) ** 0.5, mode="r").mT
        roots *= jnp.sign(sizes := linalg.diagonal(roots))[:, None]
        factors = control.select(jnp.all(jnp.abs(sizes) > 0, axis=1) & jnp.any(has_moved), roots, factors)
        widths = jnp.where(has_moved, jnp.linalg.norm(factors[-2:], axis=2), found.space.widths)
        return found.replace(
            space=Space(new, centres[-2:], widths, self.shear),
            mixture=found.mixture.replace(proposals=gaussians.moved_to(centres[:-2]).with_factor(factors[:-2])),
            start_points=None if found.start_points is None else moved(found.start_points),
        )


class PeriodicStart(Start):
    """The start of a run whose bounds are `Circles`."""

    @property
    def stages(self) -> Stages:
        stages = super().stages
        after = stages.index(Tempering) + 1
        return *stages[:after], Turning, *stages[after:]
