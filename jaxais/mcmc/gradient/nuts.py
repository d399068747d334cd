"""The No-U-Turn sampler, as two loops in place of the recursion.

All chains of a `vmap` take the same leapfrog step of the same doubling at the same time, and one that has finished
waits. The loops' counters are then shared, so the bookkeeping needs no gather or scatter.
"""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais.core import checks, control, devices
from jaxais.core.module import Module, PyTree, static
from jaxais.mcmc import metropolis
from jaxais.mcmc.gradient.ascent import ascend
from jaxais.mcmc.gradient.dynamics import MAX_ENERGY_ERROR, Phase, leapfrog
from jaxais.mcmc.gradient.euclidean import Euclidean, options
from jaxais.mcmc.gradient.factors import Factor, as_diagonal
from jaxais.mcmc.gradient.warmup import Tuning
from jaxais.mcmc.kernel import Kernel
from jaxais.mcmc.point import Counts, Density, Point
from jaxais.mcmc.transition import Outcome, Traits, Walkers
from jaxais.mcmc.units import in_units
from jaxais.models.units import DensityOrModel
from jaxais.numerics import random

_DEEPEST = 20


def nuts(
    log_density: DensityOrModel | None = None,
    *,
    step_size: PyTree = None,
    mass: str = "auto",
    inverse_mass: Any = None,
    target_acceptance: float = 0.85,
    max_depth: int = 10,
    restart_strays: bool = True,
    bounds: Any = None,
) -> Kernel:
    """The No-U-Turn sampler (Hoffman and Gelman, 2014). Each step takes fewer than 2^`max_depth` gradients.

    It picks the next point from the whole trajectory by weight, and detects a U-turn from the sum of the momenta
    (Betancourt, 2017). Like Stan, it also checks for a turn where two subtrees join. Before a warm-up that tunes
    it, a chain that starts far below the mass climbs, for at most 200 evaluations.

    Args:
        log_density: a function from one position to its unnormalised log density. JAX must be able to differentiate it.
        step_size: the leapfrog step, which broadcasts against the positions. If you give it, nothing is tuned.
            Otherwise each chain's warm-up tunes it, along with the mass matrix. With neither a value nor a warm-up, it
            is one over the fourth root of the dimension.
        mass: the kind of mass matrix to tune, which is "diagonal", "low_rank", "dense" or "auto". "low_rank" is a
            diagonal that is corrected along up to 64 directions, at a cost that is linear in the dimension. "auto" is
            dense up to 20 dimensions, and of low rank beyond.
        inverse_mass: the inverse of the mass matrix, with shape `(d,)` or `(d, d)`. Ideally it is the target's
            covariance, and by default it is the identity. A warm-up starts from it. It may also be a result's
            `inverse_mass`, which has one for each chain. If you pass that result's `step_size` too, the chains go on as
            they were tuned, with no warm-up. One of low rank is a dict of a "diagonal" `(d,)`, orthonormal "directions"
            U `(r, d)` and their "eigenvalues" λ `(r,)`. It stands for S (I + Uᵀ (λ − 1) U) S, with S² the diagonal.
        target_acceptance: the mean probability of acceptance that the warm-up aims at. A higher one gives smaller
            steps.
        max_depth: the largest number of times that a trajectory may double in length. The result warns if this limit
            cut any trajectory short.
        restart_strays: whether the warm-up restarts a chain that is stuck in a mode of negligible mass. It restarts
            from the best of the other chains. The result warns if it did.
    """
    if (max_depth := checks.size("max_depth", max_depth)) > _DEEPEST:
        raise ValueError(f"max_depth must be at most {_DEEPEST}, a million gradients a step, not {max_depth}.")
    fields = options(log_density, step_size, mass, inverse_mass, target_acceptance, restart_strays)
    return in_units(_Nuts(*fields, max_depth=max_depth), bounds)  # type: ignore[misc]


class _Tree(Module):
    """A stretch of the trajectory."""

    tip: Phase  # the end that grew last
    total: Array  # the sum of its momenta
    choice: tuple[Point, Array]  # a draw from it, and the kinetic energy there
    log_weight: Array
    is_open: Array  # it has neither turned nor diverged
    acceptance: Array  # summed over every step so far, as are the counts
    counts: Counts


class _Nuts(Euclidean):
    max_depth: int = static()

    @property
    def traits(self) -> Traits:
        limit = (
            "NUTS reached max_depth before turning back, so its trajectories were cut short, which wastes time. Raise "
            'max_depth, or try mass="dense".'
        )
        return dataclasses.replace(super().traits, diverges=True, limits=(limit,))

    def begin(self, key: Array, target: Density, points: Array, memory: Tuning) -> tuple[Walkers, Counts, Counts]:
        """With a warm-up to come, a start that is far below the mass first climbs."""
        walkers, counts, more = super().begin(key, target, points, memory)
        if memory.window is None:
            return walkers, counts, more
        given = lax.stop_gradient((target, walkers.point, jax.vmap(as_diagonal)(memory.factor)))
        point, spent = devices.split(jax.vmap(functools.partial(ascend, given[0])), *given[1:])
        return walkers.replace(point=point), counts, jax.vmap(operator.add)(more, spent)

    def trajectory(
        self, key: Array, target: Density, start: Phase, step_size: Array, factor: Factor
    ) -> tuple[Point, Outcome]:
        def double(carry: tuple[Array, _Tree, Phase, Array]) -> tuple[Array, _Tree, Phase, Array]:
            depth, tree, tail, step = carry
            turn_key, grow_key, accept_key = random.split(random.fold_in(key, depth), 3)
            turns = random.uniform(turn_key, (), step.dtype) < 0.5
            tip, tail, step = control.select(turns, (tail, tree.tip, -step), (tree.tip, tail, step))
            new, first = self._grow(grow_key, target, start, tree.replace(tip=tip), depth, step, factor)
            # Favouring the new half, rather than drawing by weight, moves the chain further.
            log_ratio = jnp.where(new.is_open, new.log_weight - tree.log_weight, -jnp.inf)
            has_turned = _has_turned(tail.momentum, tip.momentum, tree.total, first, new.tip.momentum, new.total)
            merged = new.replace(
                total=tree.total + new.total,
                choice=metropolis.accept(accept_key, log_ratio, new.choice, tree.choice),
                log_weight=jnp.logaddexp(tree.log_weight, new.log_weight),
                is_open=new.is_open & ~has_turned,
            )
            return depth + 1, merged, tail, step

        zero = jnp.zeros_like(step_size)
        seed = _Tree(
            start, start.momentum, (start.point, start.kinetic), zero, jnp.array(True), zero, Counts.of(start.momentum)
        )
        _, tree, _, _ = control.while_loop(
            lambda c: (c[0] < self.max_depth) & control.largest_in_batch(c[1].is_open),
            double,
            (jnp.zeros((), jnp.int32), seed, start, step_size),
        )
        (point, kinetic), steps = tree.choice, tree.counts["evals"]
        # k doublings take from 2^(k − 1) to 2^k − 1 steps, since the last may stop early.
        stats = {"energy": kinetic - point.log_target, "tree_depth": 32 - lax.clz(steps)}
        return point, Outcome(tree.acceptance / steps, tree.counts.plus(limits=tree.is_open), stats=stats)

    def _grow(
        self, key: Array, target: Density, start: Phase, old: _Tree, depth: Array, step: Array, factor: Factor
    ) -> tuple[_Tree, Array]:
        """The 2^`depth` steps beyond `old.tip`, and the first one's momentum.

        Step n completes one subtree for each trailing 1 in its binary form. What the test of a subtree needs of earlier
        steps is kept in `marks`: for a step that begins subtrees, in the row of its number of 1s.
        """

        def extend(carry: tuple[Array, _Tree, list[Array]]) -> tuple[Array, _Tree, list[Array]]:
            n, tree, marks = carry
            # A chain that waits stays where it is, so that the target never sees a point that has run away.
            tip, counts = leapfrog(target, tree.tip, jnp.where(tree.is_open, step, 0), factor)
            row = lax.population_count(n)
            # The momentum, the one before it, and the sum of all before it.
            news = tip.momentum, tree.tip.momentum, tree.total
            marks = [lax.dynamic_update_index_in_dim(mark, new, row, 0) for mark, new in zip(marks, news, strict=True)]
            total, log_weight = tree.total + tip.momentum, -tip.energy_above(start)
            is_stable = log_weight > -MAX_ENERGY_ERROR

            def test(level: Array, is_open: Array) -> Array:
                (first, _, before), (second, seam, middle) = (
                    [lax.dynamic_index_in_dim(mark, row - level - i, keepdims=False) for mark in marks] for i in (1, 0)
                )
                return is_open & ~_has_turned(first, seam, middle - before, second, tip.momentum, total - middle)

            completed = lax.population_count(n & ~(n + 1))
            is_open = control.fori_loop(jnp.zeros_like(n), completed, test, tree.is_open & is_stable)
            log_total = jnp.logaddexp(tree.log_weight, log_weight)
            choice = metropolis.accept(
                random.fold_in(key, n), log_weight - log_total, (tip.point, tip.kinetic), tree.choice
            )
            acceptance = tree.acceptance + jnp.where(tree.is_open, metropolis.probability(log_weight), 0)
            counts = tree.counts + counts.plus(divergences=~is_stable).only_if(tree.is_open)
            return n + 1, _Tree(tip, total, choice, log_total, is_open, acceptance, counts), marks

        empty = old.replace(total=jnp.zeros_like(old.total), log_weight=jnp.full_like(old.log_weight, -jnp.inf))
        marks = [jnp.zeros((self.max_depth, len(old.total)), old.total.dtype)] * 3
        _, tree, marks = control.while_loop(
            lambda c: (c[0] < 1 << depth) & control.largest_in_batch(c[1].is_open),
            extend,
            (jnp.zeros_like(depth), empty, marks),
        )
        return tree, marks[0][0]


def _has_turned(a_first: Array, a_last: Array, a_sum: Array, b_first: Array, b_last: Array, b_sum: Array) -> Array:
    """Whether two adjoining stretches turn back: taken together, or either with the nearest step of the other."""
    spans = (a_first, b_last, a_sum + b_sum), (a_first, b_first, a_sum + b_first), (a_last, b_last, a_last + b_sum)
    return functools.reduce(jnp.minimum, [jnp.sum(end * total) for *ends, total in spans for end in ends]) <= 0
