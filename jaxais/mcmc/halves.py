"""Moving chains by what the others show, exactly: each half moves while the other stands still."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core import devices
from jaxais.mcmc.point import Point
from jaxais.mcmc.transition import Outcome
from jaxais.numerics import random


def in_halves(
    key: Array, points: Point, move: Callable[[Array, Point, Array], tuple[Point, Outcome]]
) -> tuple[Point, Outcome]:
    """`move(key, point, others)` of each of N chains, where `others` are the positions of the other half."""
    count = len(points.position)
    keys, lower, upper = random.split(key, count), slice(count // 2), slice(count // 2, None)

    def move_half(half: slice, others: Array) -> tuple[Point, Outcome]:
        each = jax.vmap(lambda key, point: move(key, point, others))
        return devices.split(each, keys[half], jax.tree.map(lambda leaf: leaf[half], points))

    first = move_half(lower, points.position[upper])
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, move_half(upper, first[0].position))
