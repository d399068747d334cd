"""Adaptive Metropolis."""

import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core import checks, control
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.estimates.sums import Moments
from jaxais.mcmc import metropolis
from jaxais.mcmc.kernel import Kernel, optional_target
from jaxais.mcmc.learning.history import last_step, moments_at
from jaxais.mcmc.point import Density, Point
from jaxais.mcmc.transition import Step, Traits, Warmup, per_chain
from jaxais.mcmc.units import in_units
from jaxais.models.units import DensityOrModel
from jaxais.numerics import linalg, random

_GAIN_DECAY = 0.7
_MAX_LOG_SCALE = 40.0
_CLIMB = 10.0  # in log density; each coordinate adds one, for the scatter among draws of the target


def adaptive_metropolis(
    log_density: DensityOrModel | None = None,
    *,
    step_size: PyTree = 1.0,
    target_acceptance: float = 0.234,
    freeze_after: int | None = None,
    bounds: Any = None,
) -> Kernel:
    """Adaptive Metropolis (Haario, Saksman and Tamminen, 2001), with an adaptive scale.

    Each step evaluates the target once.

    This is algorithm 12 of Luengo and others (2020): a random walk with the covariance of the chain's own past, at a
    cost of O(d³) for each step. The paper adds εI to the covariance, which assumes that the target's scale is known.
    Here each variance is instead raised by (d / m)² times itself, where m is the number of accepted moves so far,
    counted by their probabilities. The walk keeps its first shape for 2d + 8 such moves. The log of its overall scale
    adapts with the gain (1 + m)^−0.7. During a warm-up, a chain forgets its past whenever it has climbed by 10 + d in
    log density, so that the way from a far start does not stay in the covariance.

    Args:
        log_density: as for `random_walk`.
        step_size: the first standard deviations, as for `random_walk`. A rough guess will do.
        target_acceptance: the acceptance rate that the scale is tuned to reach.
        freeze_after: the number of steps, including the warm-up, after which the walk stops adapting. By default it
            never stops, but adapts less and less.
    """
    aim, steps = checks.fraction("target_acceptance", target_acceptance), checks.positive("step_size", step_size)
    return in_units(_AdaptiveMetropolis(optional_target(log_density), steps, aim, last_step(freeze_after)), bounds)


class _Walk(Module):
    steps: Array
    moves: Array  # the sum of the probabilities of acceptance
    log_scale: Array
    factor: Array  # (d, d)
    past: Moments
    level: Array | None  # the least log density in that past, if there is a warm-up in which to forget it


class _AdaptiveMetropolis(Kernel):
    step_size: PyTree
    target_acceptance: Array
    freeze_after: Array
    forgets: bool = static(default=True)

    is_hastings = True

    @property
    def traits(self) -> Traits:
        return Traits(adapts=True)

    def prepare(self, layout: Layout, points: Array, warmup: Warmup | None) -> _Walk:
        def first(x: Array, step_size: Array) -> _Walk:
            zero = jnp.zeros_like(x[0])
            level = zero + jnp.inf if warmup is not None and self.forgets else None
            return _Walk(jnp.zeros((), jnp.int32), zero, zero, jnp.diag(step_size), moments_at(x, zero + 1), level)

        return jax.vmap(first)(points, per_chain("step_size", self.step_size, layout, points))

    def as_stored(self, names: Collection[str]) -> "_AdaptiveMetropolis":
        """For a checkpoint with these arrays. A run that began with no `level` goes on without."""
        return self.replace(forgets=any(name.endswith("/level") for name in names))

    def widen(self, memory: _Walk, factor: Array) -> _Walk:
        return memory.replace(factor=memory.factor * factor)

    def transition(self, key: Array, target: Density, point: Point, memory: _Walk, warmup: Warmup | None) -> Step:
        walk_key, accept_key = random.split(key)
        x = point.position
        step = jnp.exp(memory.log_scale) * linalg.matmul(memory.factor, random.normal(walk_key, x.shape, x.dtype))
        point, outcome = metropolis.decide(accept_key, point, *point.drawn(target, x + step), 0.0)
        is_on = memory.steps < self.freeze_after

        def learned() -> _Walk:
            walk = self._learn(memory, point, outcome.acceptance)
            return walk if warmup is None or walk.level is None else _unless_stale(walk, point, warmup)

        return point, control.update_if(is_on, learned, memory), outcome

    def _learn(self, walk: _Walk, point: Point, acceptance: Array) -> _Walk:
        x, moves = point.position, walk.moves + acceptance
        past, enough = walk.past.merge(moments_at(x, jnp.ones(()))), _enough(len(x))
        log_scale = walk.log_scale + (1 + moves) ** -_GAIN_DECAY * (acceptance - self.target_acceptance.astype(x.dtype))
        # The second term keeps a coordinate moving if its steps so far were lost to rounding.
        ridge = linalg.diagonal(past.spread.value) * (len(x) / moves) ** 2 + jnp.square(jnp.finfo(x.dtype).eps * x)
        factor, usable = linalg.safe_cholesky(past.spread.value + jnp.diag(ridge))
        log_scale = jnp.where((walk.moves < enough) & (moves >= enough), math.log(2.38 / len(x) ** 0.5), log_scale)
        factor = jnp.where(usable & (moves >= enough), factor, walk.factor)
        log_scale = jnp.clip(log_scale, -_MAX_LOG_SCALE, _MAX_LOG_SCALE)
        return _Walk(walk.steps + 1, moves, log_scale, factor, past, walk.level)


def _unless_stale(walk: _Walk, point: Point, warmup: Warmup) -> _Walk:
    """A past from which the chain has climbed has given the walk its shape, and would then only keep it too wide."""
    x, level = point.position, jnp.fmin(walk.level, point.log_target)  # type: ignore[arg-type]
    is_stale = (walk.moves >= _enough(len(x))) & warmup.is_on & (point.log_target > level + _CLIMB + len(x))
    afresh = walk.replace(moves=jnp.zeros_like(walk.moves), past=moments_at(x, jnp.ones(())), level=point.log_target)
    return control.select(is_stale, afresh, walk.replace(level=level))


def _enough(dim: int) -> int:
    """Moves, from which to take a shape."""
    return 2 * dim + 8
