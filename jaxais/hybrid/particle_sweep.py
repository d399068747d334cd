"""Particle Gibbs (Andrieu, Doucet and Holenstein, 2010)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxais.core import checks
from jaxais.core.functions import user_function
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree, static
from jaxais.core.target import LogDensity
from jaxais.hybrid.paths import MakeFilter, OverASeries, halves, log_likelihood, pick_path
from jaxais.mcmc import positions
from jaxais.mcmc.blocks import selection
from jaxais.mcmc.blocks.block import Block, block, move_to
from jaxais.mcmc.blocks.sweep import gibbs
from jaxais.mcmc.kernel import Kernel, part
from jaxais.mcmc.point import Density, Point
from jaxais.mcmc.transition import Step, Traits, Warmup
from jaxais.numerics import random
from jaxais.sequential import model as models
from jaxais.sequential.filter import Filter, checked_filter, run_filter


def particle_gibbs(
    log_prior: LogDensity | None, make_filter: MakeFilter, observations: PyTree, *, update: Kernel | Callable[..., Any]
) -> Kernel:
    """Particle Gibbs (Luengo and others, 2020, algorithm 28). It is exact with any number of particles.

    A position is `{"parameters": ..., "path": ...}`, with T + 1 states in the path. Each step draws a path from a
    conditional filter, and then updates the parameters given it.

    Args:
        log_prior: the log density of the parameters. It may be `None` if `update` is a function that draws exactly. If
            it is given, the model needs `log_initial` and `log_transition`, and `num_evals` counts calls of the joint
            density.
        make_filter: a function from parameters to a `conditional_filter`, with or without ancestor sampling.
        observations: as for `run_filter`.
        update: how to update the parameters given the path. It is any kernel built without a log density, or a function
            `update(key, position)` that draws them from their exact conditional.
    """
    given = user_function("make_filter", make_filter), models.series(observations, may_widen=True)
    if not callable(update) and part("update", update).traits.needs_target and log_prior is None:
        raise TypeError("log_prior is needed, since update is a kernel and not an exact conditional.")
    joint = None if log_prior is None else Partial(_log_joint, user_function("log_prior", log_prior), *given)
    sweep = gibbs(joint, blocks=[_PathBlock(selection.checked("path"), False, *given), block("parameters", update)])
    return _ParticleGibbs(joint, sweep, models.count(given[1]))


class _ParticleGibbs(OverASeries):
    """A Gibbs sweep that first checks the form of its positions."""

    sweep: Any  # its first block is the path's
    num_observations: int = static()

    @property
    def traits(self) -> Traits:
        return self.sweep.traits

    def _series(self) -> tuple[MakeFilter, PyTree]:
        path = self.sweep.blocks[0]
        return lambda position: path.make_filter(position["parameters"]), path.observations

    def prepare(self, layout: Layout, points: Array, warmup: Warmup | None) -> PyTree:
        halves(layout, self.num_observations)
        return self.sweep.prepare(layout, points, warmup)

    def refusals(self, layout: Layout, points: Array) -> dict[str, Array]:
        return self.sweep.refusals(layout, points)

    def transition(self, key: Array, target: Density, point: Point, memory: Any, warmup: Warmup | None) -> Step:
        return self.sweep.transition(key, target, point, memory, warmup)


def _conditional(make_filter: MakeFilter, position: dict[str, PyTree]) -> Filter:
    if not (filter := checked_filter("What make_filter returns", make_filter(position["parameters"]))).is_conditional:
        raise TypeError("make_filter must return a conditional_filter: with any other, particle Gibbs is not exact.")
    return filter


class _PathBlock(Block):
    """The path's update: one run of the conditional filter, and one of its paths."""

    make_filter: MakeFilter
    observations: PyTree

    def _update(self, key: Array, target: Density, point: Point, memory: Any, warmup: Any, *context: Any) -> Step:
        (run_key, pick_key), (x, _, layout) = random.split(key), context
        position = layout.unflatten(x)
        filter = _conditional(self.make_filter, position)
        run = run_filter(run_key, filter, self.observations, keep_paths=True, reference=position["path"])
        value, dropped = log_likelihood(run)
        drawn = positions.flatten_drawn("the filter", target.layout, pick_path(pick_key, run)[0], x.dtype)
        # A run without an estimate has no path to give. NaN is rejected and counted.
        point, outcome = move_to(target, point, jnp.where(jnp.isfinite(value), drawn, jnp.nan))
        return point, memory, outcome.replace(counts=outcome.counts.plus(nans=dropped))


def _log_joint(log_prior: LogDensity, make_filter: MakeFilter, observations: PyTree, position: Any) -> Array:
    model = models.checked(_conditional(make_filter, position).model, "log_prior", "log_initial", "log_transition")
    rest = models.log_joint(model, position["path"], observations)
    prior = checks.returned_number("log_prior", log_prior(position["parameters"]), rest.dtype)
    return prior + jnp.where(prior > -jnp.inf, rest, 0)
