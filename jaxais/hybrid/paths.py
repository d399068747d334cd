"""What the particle MCMC kernels share: a filter's estimate, its paths, and positions that hold one."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core import vetting
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.mcmc import positions
from jaxais.mcmc.kernel import Kernel
from jaxais.sequential import model as models
from jaxais.sequential import rounding
from jaxais.sequential.filter import Filter
from jaxais.sequential.result import FilterResult
from jaxais.weights.resampling import resample_locally

MakeFilter = Callable[[PyTree], Filter]


class OverASeries(Kernel):
    """A kernel that runs filters. `run` takes it to float64 if they need that, and anything else refuses it then."""

    def _series(self) -> tuple[MakeFilter, PyTree]:
        """The filter at a position, and the observations."""
        raise NotImplementedError

    def needs_float64(self, start: PyTree, can_widen: bool) -> bool:
        make_filter, observations = self._series()
        return rounding.needs_float64(can_widen, rounding.filter_at_first(make_filter, start), observations)

    def vetted(self, start: Any, *, may_widen: bool = True) -> Self:
        self.needs_float64(start, False)
        return super().vetted(start, may_widen=may_widen)

    def init(self, key: Array, start: PyTree, **options: Any) -> Any:
        """As `Kernel.init`."""
        if vetting.is_due():
            self.needs_float64(start, False)
        return super().init(key, start, **options)


def log_likelihood(run: FilterResult) -> tuple[Array, Array]:
    """The run's estimate, and whether it dropped a particle for a NaN weight, which the chain must count.

    Such a particle has zero weight, as in `run_filter`. If none is left then, the estimate itself is NaN.
    """
    met_nan, is_alive = run.state.has_met(0), run.failed_at < 0
    return jnp.where(met_nan & ~is_alive, jnp.nan, run.log_evidence), met_nan & is_alive


def pick_path(key: Array, run: FilterResult) -> tuple[PyTree, Array]:
    """One of the run's paths, by weight, and its index."""
    index = resample_locally(key, run.log_weights)
    return models.take(run.lineages(index[None])[0], 0), index


def check_path(path: PyTree, steps: int) -> None:
    """Refuse one chain's path unless it goes with `steps` observations."""
    if any(leaf.shape[:1] != (steps + 1,) for leaf in jax.tree.leaves(path)):
        raise ValueError(
            f"A path must hold the first state and one for each of {steps} observations, {steps + 1} in all, after the "
            f"chain axis; but one chain's has shape {jax.tree.map(jnp.shape, path)}. You can get such paths from the "
            "draw_paths of a filter's result."
        )


def halves(layout: Layout, steps: int) -> tuple[Layout, Layout]:
    """The layouts of the parameters, which come first in a flat position, and of the path."""
    position = jax.eval_shape(layout.unflatten, jnp.zeros(layout.dim))
    if not isinstance(position, dict) or position.keys() != {"parameters", "path"}:
        raise ValueError(f'A position must be {{"parameters": ..., "path": ...}}, but has shape {layout}.')
    check_path(position["path"], steps)
    return positions.layout_of(position["parameters"]), positions.layout_of(position["path"])
