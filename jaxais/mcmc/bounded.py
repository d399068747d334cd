"""Bounds for a Markov kernel, as a change of variables between the user's target and the positions that it moves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import derivatives
from jaxais.core import checks
from jaxais.core.functions import unwatched
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.core.target import LogDensity, Target
from jaxais.mcmc.positions import flatten_chains
from jaxais.transforms.bounds import Bounds, checked_ends


class Bounded(Module):
    """A log density with bounds. Either it is −inf beyond them, or its positions are mapped to the whole line.

    It has the methods of `Modelled`.
    """

    log_density: LogDensity
    ends: tuple[PyTree, PyTree]
    is_mapped: bool = static()

    @classmethod
    def of(cls, log_density: LogDensity, bounds: Any, *, is_mapped: bool) -> "Bounded":
        is_pair = (isinstance(bounds, tuple) or getattr(bounds, "ndim", 0) > 0) and len(bounds) == 2
        if not is_pair:
            raise TypeError(f"bounds must be a tuple (low, high), each shaped like one position, not {bounds!r}.")
        if any(end is None for end in jax.tree.leaves(bounds, is_leaf=lambda node: node is None)):
            raise TypeError(f"bounds must be numbers, not {bounds!r}. Write an open end as -inf or inf.")
        low, high = (checks.floats("bounds", end) for end in bounds)
        return cls(unwatched("log_density", log_density), (low, high), is_mapped)

    def _bounds(self, layout: Layout, dtype: Any) -> Bounds:
        return Bounds(*checked_ends(self.ends, layout, np.full(layout.dim, np.nan, dtype)))  # type: ignore[arg-type]

    def __call__(self, position: PyTree) -> Array:
        layout, (x,) = flatten_chains(jax.tree.map(lambda leaf: leaf[None], position), integers=True)
        bounds, target = self._bounds(layout, x.dtype), Target(self.log_density, layout)
        if self.is_mapped:
            x, log_jacobian = bounds.with_log_jacobian(x)
            return target(x) + log_jacobian
        is_inside = (x >= bounds.low) & (x <= bounds.high)  # the user's function never sees a point outside
        value = jnp.where(jnp.all(is_inside), target(jnp.where(is_inside, x, jnp.clip(x, *bounds.inside()))), -jnp.inf)
        return derivatives.refused(value, self.ends, "this kernel with respect to bounds. nuts, hmc and mala can.")

    def inward(self, start: PyTree) -> PyTree:
        layout, points = flatten_chains(start, integers=False)
        bounds = self._bounds(layout, points.dtype)
        if checks.is_concrete((points, bounds)):
            x, low, high = map(np.asarray, (points, bounds.low, bounds.high))
            for chain, i in np.argwhere((x <= low) | (x >= high) if self.is_mapped else (x < low) | (x > high))[:1]:
                raise ValueError(
                    f"start must lie {'strictly ' * self.is_mapped}within bounds, but in chain {chain} "
                    f"{layout.names()[i]} is {x[chain, i]}, and its bounds are ({low[i]}, {high[i]})."
                )
        return layout.unflatten(bounds.unconstrain(points)) if self.is_mapped else start

    def outward(self, layout: Layout, points: Array) -> Array:
        return self._bounds(layout, points.dtype).with_log_jacobian(points)[0] if self.is_mapped else points

    def own(self, layout: Layout) -> Layout:
        return layout

    def traced(self) -> "Bounded":
        return self

    def require_draws(self, keep_samples: bool) -> None:
        pass

    def with_model(self, result: Any) -> Any:
        return result
