"""One slice-sampling step along a line: stepping out and shrinkage (Neal, 2003).

The two ends and the shrinkage are stages of one loop. So the target is compiled once, and the chains of a batch wait
for each other only once.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxais.core import control
from jaxais.core.module import Module
from jaxais.mcmc import metropolis
from jaxais.mcmc.point import Counts, Density, Point
from jaxais.mcmc.transition import Outcome
from jaxais.numerics import random

_MAX_SHRINKS = 100
_LEFT, _RIGHT, _SHRINK, _DONE = range(4)


def limit(advice: str) -> str:
    """What it means that a search hit its bound."""
    return (
        f"A slice outran max_steps, or no point of it was found in {_MAX_SHRINKS} tries. The interval that the slice "
        f"sampler searches may be far too narrow or too wide. The draws are still valid, but may mix slowly: {advice}, "
        "and check that the target is proper."
    )


class _Search(Module):
    stage: Array
    low: Array
    high: Array
    allowance: Array  # the tries left in this stage
    point: Point
    counts: Counts


def slice_along(
    key: Array,
    target: Density,
    point: Point,
    step: Array,
    max_steps: int,
    log_factor: Callable[[Array], Array] | None = None,
) -> tuple[Point, Outcome]:
    """A move to x + r · `step` that leaves π(x + r · step) · exp(`log_factor`(r)) invariant, where log_factor(0) = 0.

    `step` must be the same, up to its sign, from every point of the line. The chain stays if it is zero or NaN.
    """
    level_key, place_key, shrink_key = random.split(key, 3)
    x, level = point.position, metropolis.threshold(level_key, point.log_target)
    offset, share = random.uniform(place_key, (2,), x.dtype)
    # Dividing the steps between the ends at random keeps the move exact when they run out.
    left = jnp.minimum((share * max_steps).astype(jnp.int32), max_steps - 1)
    right = max_steps - 1 - left

    def probe(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
        n, search = carry
        is_left, is_right, is_shrinking = (search.stage == stage for stage in (_LEFT, _RIGHT, _SHRINK))
        low, high, is_on = search.low, search.high, search.stage < _DONE
        within = low + (high - low) * random.uniform(random.fold_in(shrink_key, n), (), x.dtype)
        r = jnp.where(is_left, low, jnp.where(is_right, high, within))
        candidate, counts = Point.at(target, jnp.where(is_on, x + r * step, x))
        is_inside = candidate.log_target - point.log_target + (log_factor(r) if log_factor else 0) > level
        wants_more = is_on & (is_inside != is_shrinking)
        goes_on = wants_more & (search.allowance > 0)
        # An end that drew few of the steps runs out by chance, which says nothing about the target.
        is_cut = wants_more & ~goes_on & (is_shrinking | (jnp.where(is_left, left, right) >= max_steps // 2))
        return n + 1, _Search(
            search.stage + (is_on & ~goes_on),
            jnp.where(is_shrinking & (r < 0), r, low - (is_left & goes_on)),
            jnp.where(is_shrinking & (r >= 0), r, high + (is_right & goes_on)),
            jnp.where(goes_on, search.allowance - 1, jnp.where(is_left, right, _MAX_SHRINKS - 1)),
            control.select(is_shrinking & is_inside, candidate, search.point),
            search.counts + counts.plus(limits=is_cut).only_if(is_on),
        )

    stage = jnp.where(jnp.max(jnp.abs(step)) > 0, _LEFT, _DONE).astype(jnp.int32)
    first = jnp.zeros((), jnp.int32), _Search(stage, -offset, 1 - offset, left, point, Counts.of(x))
    _, search = control.while_loop(lambda c: control.largest_in_batch(c[1].stage < _DONE), probe, first)
    return search.point, Outcome(jnp.ones_like(level), search.counts)
