"""Where to cut the circle of each periodic parameter.

The other stages know only intervals, and the target repeats, so any one period can be the interval. A cut through a
mode would leave two modes, and k such cuts 2^k. So once the tempered particles have shown where the mass is, the cut is
moved away from it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxais.auto.driver.machine import Stages
from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.explore.tempering import Tempering
from jaxais.auto.method import Start
from jaxais.transforms.bounds import Bounds
from jaxais.transforms.space import Space

# The first cut lies this share of a period below `init`. It is far from every simple fraction, since a target's
# symmetries put their modes at those.
FIRST_CUT = (3 - 5**0.5) / 2

_CANDIDATES = 64
_CONCENTRATION = 8  # of the kernel that smooths the mass around the circle
_EMPTY = 3e-4  # a smoothed mass, at which a cut lies a quarter of the circle from a narrow mode
_NODES = 16  # that stand for a Gaussian


class Circles(Bounds):
    """Bounds, of which some are one period of a target that repeats."""

    is_periodic: Array

    def cut_away_from(self, points: Array, weights: Array) -> Bounds:
        """With each period moved to the nearest place where the weighted `points`, `(n, d)`, leave its ends empty."""
        low, period = self._periods()
        turns = (np.arange(_CANDIDATES) / _CANDIDATES - 0.5).astype(points.dtype)
        angles = 2 * np.pi * (jnp.where(self.is_periodic, points - low, 0) / period - turns[:, None, None])
        mass = jnp.sum(weights[:, None] * jnp.exp(_CONCENTRATION * (jnp.cos(angles) - 1)), axis=1)
        best = jnp.argmin(jnp.maximum(mass, _EMPTY) * (1 + np.abs(turns)[:, None] / 8), axis=0)
        shift = jnp.where(self.is_periodic, jnp.asarray(turns)[best] * period, 0)
        return Bounds(self.low + shift, self.high + shift)

    def wrapped_into(self, bounds: Bounds, points: Array) -> Array:
        """The same points of the circles, within `bounds`."""
        low, period = jnp.where(self.is_periodic, bounds.low, 0), self._periods()[1]
        return jnp.where(self.is_periodic, jnp.clip(low + (points - low) % period, bounds.low, bounds.high), points)

    def _periods(self) -> tuple[Array, Array]:
        return jnp.where(self.is_periodic, self.low, 0), jnp.where(self.is_periodic, self.high - self.low, 1)


class Turning(Stage):
    """It asks for nothing. It moves the cuts, and with them all that has been found."""

    NAME = "turning"
    IS_RARE = True

    @classmethod
    def begin(cls, found: Findings) -> "Turning":
        old, mixture, gaussians = found.space.bounds, found.mixture, found.mixture.proposals
        assert isinstance(old, Circles)
        nodes = ndtri((jnp.arange(_NODES, dtype=mixture.dtype) + 0.5) / _NODES)[:, None, None]
        nodes /= jnp.std(nodes)
        widths = jnp.linalg.norm(gaussians.factor, axis=2)
        points = old.constrain(jnp.where(mixture.weights[:, None] > 0, gaussians.centres + nodes * widths, 0))[0]
        new = old.cut_away_from(points.reshape(-1, widths.shape[1]), jnp.tile(mixture.weights, _NODES) / _NODES)
        has_moved = new.low != old.low

        def moved(places: Array) -> Array:
            points = old.wrapped_into(new, old.constrain(places)[0])
            return jnp.where(has_moved, new.unconstrain(points), places)

        def matched(centres: Array, widths: Array) -> tuple[Array, Array]:
            places = moved(centres + nodes * widths)
            spread = jnp.std(places, axis=0)
            return jnp.where(has_moved, jnp.mean(places, axis=0), centres), jnp.where(
                has_moved & (spread > 0), spread, widths
            )

        centres, new_widths = matched(gaussians.centres, widths)
        gaussians = gaussians.moved_to(centres).with_factor(gaussians.factor * (new_widths / widths)[..., None])
        space = Space(new, *matched(found.space.centres, found.space.widths))
        scouts = None if found.scouts is None else moved(found.scouts)
        return cls(found.replace(space=space, mixture=mixture.replace(proposals=gaussians), scouts=scouts))

    @property
    def is_done(self) -> Array:
        return jnp.array(True)

    @property
    def is_brief(self) -> bool:
        return True

    def ask(self) -> Batch:
        return Batch.at(self.found.space.centres, self.found.space)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Turning":
        return self


class PeriodicStart(Start):
    """The start of a run whose bounds are `Circles`."""

    @property
    def stages(self) -> Stages:
        stages = super().stages
        after = stages.index(Tempering) + 1
        return *stages[:after], Turning, *stages[after:]
