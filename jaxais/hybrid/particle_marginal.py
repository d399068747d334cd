"""Particle marginal Metropolis-Hastings."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxais.core.functions import user_function
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree, static
from jaxais.core.target import LogDensity
from jaxais.hybrid import paths
from jaxais.hybrid.estimated import Estimated, Noted, Standalone, hastings
from jaxais.mcmc import positions
from jaxais.mcmc.kernel import Kernel
from jaxais.mcmc.point import Counts, Density, Point
from jaxais.mcmc.transition import Outcome, Step, Traits, Warmup
from jaxais.numerics import random
from jaxais.sequential import model as models
from jaxais.sequential.filter import run_filter, unconditional


def pmmh(
    log_prior: LogDensity,
    make_filter: paths.MakeFilter,
    observations: PyTree,
    *,
    kernel: Kernel,
    keep_paths: bool = False,
) -> Kernel:
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    It is exact, and each step runs the filter once.

    It samples the parameters of a state-space model, with a particle filter's estimate in place of the likelihood. This
    is algorithm 27 of Luengo and others (2020), but a rejection keeps the old parameters. A candidate whose filter
    loses every particle is rejected. Use enough particles that the estimated log likelihood has a standard deviation
    near one.

    Args:
        log_prior: the log density of the parameters, which is −inf outside the support.
        make_filter: a function from parameters to any filter except the conditional one.
        observations: as for `run_filter`.
        kernel: as for `pseudo_marginal`.
        keep_paths: whether to sample the hidden path too. A position is then `{"parameters": ..., "path": ...}`, with T
            + 1 states in the path for T observations. The path in the start gives only the shape. If this is false, a
            position is the parameters alone.
    """
    prior, make_filter = user_function("log_prior", log_prior), user_function("make_filter", make_filter)
    marginal = _Marginal(prior, hastings(kernel), make_filter, models.series(observations, may_widen=True), None)
    return _Joint(prior, marginal) if keep_paths else marginal


class _Marginal(paths.OverASeries, Estimated):
    make_filter: paths.MakeFilter
    observations: PyTree
    path_layout: Layout | None = static()  # if a flat path is to go with each point

    def _series(self) -> tuple[paths.MakeFilter, PyTree]:
        return self.make_filter, self.observations

    def _estimate(self, key: Array, here: PyTree, there: PyTree, dtype: Any) -> tuple[Array, Noted]:
        run_key, pick_key = random.split(key)
        filter = unconditional("What make_filter returns", self.make_filter(there))
        run = run_filter(run_key, filter, self.observations, keep_paths=self.path_layout is not None)
        (value, dropped), path = paths.log_likelihood(run), None
        if self.path_layout is not None:
            path = positions.flatten_drawn("the filter", self.path_layout, paths.pick_path(pick_key, run)[0], dtype)
        return value.astype(dtype), Noted(path, dropped)


class _Joint(paths.OverASeries, Standalone):
    """The marginal chain, with the path that goes with each of its points as the rest of the position."""

    marginal: _Marginal

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.marginal.traits, integers=True)

    def _series(self) -> tuple[paths.MakeFilter, PyTree]:
        return lambda position: self.marginal.make_filter(position["parameters"]), self.marginal.observations

    def _inner(self, layout: Layout) -> tuple[_Marginal, Layout]:
        parameters, path = paths.halves(layout, models.count(self.marginal.observations))
        return self.marginal.replace(path_layout=path), parameters

    def prepare(self, layout: Layout, points: Array, warmup: Warmup | None) -> PyTree:
        marginal, own = self._inner(layout)
        return marginal.prepare(own, points[:, : own.dim], warmup)

    def refusals(self, layout: Layout, points: Array) -> dict[str, Array]:
        marginal, own = self._inner(layout)
        return marginal.refusals(own, points[:, : own.dim])

    def _first(self, key: Array, target: Any, x: Array) -> tuple[Point, Counts]:
        marginal, own = self._inner(target.layout)
        return _joined(*marginal._first(key, self._target(own), x[: own.dim]))

    def transition(self, key: Array, target: Density, point: Point, memory: Any, warmup: Warmup | None) -> Step:
        marginal, own = self._inner(target.layout)
        point = Point(point.position[: own.dim], point.log_target, parts=point.position[own.dim :])
        point, memory, outcome = marginal.transition(key, self._target(own), point, memory, warmup)
        point, counts = _joined(point, outcome.counts)
        return point, memory, Outcome(outcome.acceptance, counts)


def _joined(point: Point, counts: Counts) -> tuple[Point, Counts]:
    position, infinite_at = (jnp.concatenate([x, point.parts]) for x in (point.position, counts.infinite_at))
    return Point(position, point.log_target), counts.replace(infinite_at=infinite_at)
