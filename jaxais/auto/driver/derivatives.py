"""Derivatives of the results of `sample` with respect to the target's data.

The estimates are right for any fixed proposal. So the stages run on data that are held constant, and only the final
weights are differentiated: each log weight moves as the log density does at its point.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxais.auto.driver import evaluators
from jaxais.transforms.space import Bounds


@jax.custom_jvp
def following(log_weights: Array, points: Array, target: Any) -> Array:
    """The log weights, which were computed without derivatives, with those of `target` at their `points`."""
    return log_weights


@following.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    log_weights, points, target = primals
    is_inside, points = log_weights.ravel() > -jnp.inf, points.reshape(log_weights.size, -1)
    # Outside the support a derivative may be NaN, which a weight of zero would not cancel.
    points = jnp.where(is_inside[:, None], points, points[jnp.argmax(log_weights.ravel())])
    _, moves = jax.jvp(lambda target: evaluators.evaluate(target, points, False)[0], (target,), (tangents[2],))
    # Calling it again keeps higher derivatives right.
    return following(*primals), jnp.where(is_inside, moves, 0).reshape(log_weights.shape)


@jax.custom_jvp
def fixed(bounds: Bounds) -> Bounds:
    """The bounds, which must not be differentiated: the weights would not show the mass that they let in."""
    return bounds


def _refuse(primals: tuple[Bounds], tangents: tuple[Bounds]) -> tuple[Bounds, Bounds]:
    if not all(isinstance(end, SymbolicZero) for end in (tangents[0].low, tangents[0].high)):
        raise TypeError(
            "sample cannot be differentiated with respect to bounds. Give it fixed bounds, and scale the parameter "
            "inside log_density."
        )
    return primals[0], tangents[0]


fixed.defjvp(_refuse, symbolic_zeros=True)
