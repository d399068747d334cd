"""Coordinates in which exchangeable components are not kept in order, for the populations to move in.

In the ordered ones no component can pass another, and moving the first moves all the rest. A particle that has found
one component would then lose it in trying for the next.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core.module import Module, static
from jaxais.transforms.bounds import Bounds
from jaxais.transforms.chart import gaps_of
from jaxais.transforms.shear import wrapped
from jaxais.transforms.space import Space


class Unordered(Module):
    """With no components, they are the run's own coordinates."""

    ordered: Space
    is_periodic: Array
    components: tuple[tuple[int, ...], ...] = static()  # the coordinates of each, and first the one that orders them

    @property
    def space(self) -> Space:
        """Every component is ordered by a coordinate with the bounds and the guesses of the first one's."""
        if not self.components:
            return self.ordered
        space, keys = self.ordered, np.array(self.components, np.int32)[:, 0]
        like = np.where(np.isin(index := np.arange(len(self.is_periodic), dtype=np.int32), keys), keys[0], index)
        bounds = Bounds(self._bounds.low[like], self._bounds.high[like])
        return space.replace(bounds=bounds, centres=space.centres[:, like], widths=space.widths[:, like])

    @property
    def _bounds(self) -> Bounds:
        return self.ordered.bounds  # type: ignore[return-value]

    def constrain(self, places: Array) -> tuple[Array, Array]:
        """The points that the target takes, `(n, d)`, and the log Jacobian up to a constant."""
        points, log_jacobians = self.space.constrain(places)
        if not self.components:
            return points, log_jacobians
        table = np.array(self.components, np.int32)
        rows = jnp.take_along_axis(points[:, table], jnp.argsort(points[:, table[:, 0]], axis=1)[..., None], axis=1)
        gaps, rooms = gaps_of(rows[..., 0], self._bounds.high[table[0, 0]])
        points = points.at[:, table].set(rows.at[:, 1:, 0].set(gaps))
        points = jnp.clip(jnp.where(self.is_periodic, wrapped(points, self._bounds), points), *self._bounds.inside())
        return points, log_jacobians - jnp.sum(jnp.log(rooms), axis=1)

    def in_order(self, places: Array) -> Array:
        return self.ordered.unconstrain(self.constrain(places)[0]) if self.components else places
