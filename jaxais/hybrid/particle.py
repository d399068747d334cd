"""Particle Metropolis-Hastings: a chain on the hidden path of a model (Andrieu, Doucet and Holenstein, 2010)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxais.core import checks
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree, static
from jaxais.hybrid.estimated import NO_ESTIMATE, Standalone, escapable, flat_prior, is_waiting
from jaxais.hybrid.paths import MakeFilter, OverASeries, check_path, log_likelihood, pick_path
from jaxais.mcmc import metropolis, positions
from jaxais.mcmc.kernel import Kernel
from jaxais.mcmc.point import Counts, Density, Point
from jaxais.mcmc.transition import Step, Traits, Warmup
from jaxais.mcmc.tries import log_swap_ratio
from jaxais.numerics import random
from jaxais.sequential import model as models
from jaxais.sequential.filter import Filter, run_filter, unconditional


def particle_mh(filter: Filter, observations: PyTree, *, rule: str = "evidence") -> Kernel:
    """Particle Metropolis-Hastings (Luengo and others, 2020, algorithm 26). Each step runs the filter once.

    It samples the hidden path of a state-space model. For T observations, a position is a path of T + 1 states. The
    start gives only the number of chains and the shapes, since each chain begins with a path from its own run of the
    filter.

    Args:
        filter: any particle filter except the conditional one.
        observations: as for `run_filter`.
        rule: how a new path is accepted. "evidence" compares the likelihood estimate of the new run of the filter with
            that of the run which gave the present path, and is exact. "swap" applies the rule of `i_mtm` to the
            filter's last weights. It accepts more often, but is exact only if the filter never resamples. The result
            warns if the filter did.
    """
    rule = checks.one_of("rule", rule, ("evidence", "swap"))
    return _ParticleMh(
        Partial(flat_prior), unconditional("filter", filter), models.series(observations, may_widen=True), rule
    )


class _ParticleMh(OverASeries, Standalone):
    """A point's value is the likelihood estimate of its run or, for the "swap" rule, its own share of that."""

    filter: Filter
    observations: PyTree
    rule: str = static()

    @property
    def traits(self) -> Traits:
        biased = (
            'The filter resampled, so rule="swap" is not exact. Use sequential.sis, which never resamples, or '
            'rule="evidence".'
        )
        limits = (biased, NO_ESTIMATE) if self.rule == "swap" else (NO_ESTIMATE,)
        return Traits(integers=True, bound=True, limits=limits)

    def _series(self) -> tuple[MakeFilter, PyTree]:
        return lambda _: self.filter, self.observations

    def prepare(self, layout: Layout, points: Array, warmup: Warmup | None) -> None:
        check_path(jax.eval_shape(layout.unflatten, points[0]), models.count(self.observations))

    def _propose(self, key: Array, layout: Layout, dtype: Any) -> tuple[Point, Counts, Array, Array]:
        """A candidate and its counts; the log weights of all the run's paths, and which of them it is."""
        run_key, pick_key = random.split(key)
        run = run_filter(run_key, self.filter, self.observations, keep_paths=True)
        (path, index), (value, dropped) = pick_path(pick_key, run), log_likelihood(run)
        x = positions.flatten_drawn("the filter", layout, path, dtype)
        is_biased = self.rule == "swap" and jnp.any(run.resampled)
        counts = Counts.of(x, evals=1, nans=jnp.isnan(value) | dropped, infinities=value == jnp.inf, limits=is_biased)
        value = jnp.where(value < jnp.inf, value, -jnp.inf).astype(dtype)
        log_weights = value + run.log_weights.astype(dtype)
        return Point(x, log_weights[index] if self.rule == "swap" else value), counts, log_weights, index

    def _first(self, key: Array, target: Any, x: Array) -> tuple[Point, Counts]:
        point, counts, _, _ = self._propose(key, target.layout, x.dtype)
        return escapable(point, counts), counts

    def transition(self, key: Array, target: Density, point: Point, memory: None, warmup: Warmup | None) -> Step:
        run_key, accept_key = random.split(key)
        candidate, counts, log_weights, index = self._propose(run_key, target.layout, point.position.dtype)
        ratio = candidate.log_target - point.log_target
        if self.rule == "swap":
            ratio = log_swap_ratio(log_weights, index, point.log_target)
        point, outcome = metropolis.choose(accept_key, point, candidate, counts, ratio)
        return point, memory, outcome.replace(counts=counts.plus(limits=is_waiting(point)))
