"""Bringing a start that is far below the mass to where Hamiltonian dynamics can take over.

A transition gains only about d in log density, unless its steps are unstable. So from −1e30, where a uniform start
often lands if the model has an exponential in it, a chain needs most of its warm-up to climb, and fits its mass to
gradients that have nothing to do with the target's. Rprop (Riedmiller and Braun, 1993) reads only their signs, and
climbs in some tens of evaluations. It moves a coordinate only for a gain that no draw of the target could make. So it
stops short of the mode, does not descend a funnel's neck, and leaves a good start where it is.
"""

import jax.numpy as jnp
from jax import Array

from jaxais.core import control
from jaxais.mcmc.point import Counts, Density, Point

_FIRST_STEP = 0.1  # of a coordinate's width
_LEAST_GAIN = 25.0  # in log density, that the gradient must promise for a coordinate's step
_GROWTH, _RETREAT = 1.3, 0.5
_MOST_STEPS = 200


def ascend(target: Density, point: Point, widths: Array) -> tuple[Point, Counts]:
    """One chain's start, and the calls that it took. `widths` are a guess at the target's."""

    def moves(point: Point, steps: Array) -> Array:
        assert point.gradient is not None
        return jnp.where(steps * jnp.abs(point.gradient) > _LEAST_GAIN, steps * jnp.sign(point.gradient), 0)

    def goes_on(carry: tuple[Point, Array, Counts]) -> Array:
        return jnp.any(moves(*carry[:2]) != 0) & (carry[2]["evals"] < _MOST_STEPS)

    def step(carry: tuple[Point, Array, Counts]) -> tuple[Point, Array, Counts]:
        point, steps, counts = carry
        tried, more = Point.at(target, point.position + (move := moves(point, steps)), gradient=True)
        assert tried.gradient is not None
        is_better, has_overshot = tried.log_target > point.log_target, move * tried.gradient < 0
        # A step that was worse is blamed on the coordinates that overshot, or else on all.
        is_blamed = has_overshot | ~(is_better | jnp.any(has_overshot))
        changed = jnp.where(is_blamed, _RETREAT * steps, jnp.where(is_better, _GROWTH * steps, steps))
        steps = jnp.where(move != 0, changed, steps)
        return control.select(is_better, tried, point), steps, counts + more

    point, _, counts = control.while_loop(goes_on, step, (point, _FIRST_STEP * widths, Counts.of(point.position)))
    return point, counts
