"""Runs that the tests of what is done with a result share."""

import functools

import jax
import numpy as np

import jaxais
from jaxais.core.layout import Layout
from jaxais.core.marks import Marked
from jaxais.core.tally import Tally
from jaxais.static import base
from tests.helpers import gaussian


def log_density(p):
    return gaussian(p["beta"]) - (p["mu"] - 3) ** 2 / 2


SAMPLER = jaxais.importance_sampling(log_density, samples_per_proposal=1000)


def start():
    return jaxais.Gaussian({"beta": np.array([[0.0, 0.0], [2.0, 0.0]]), "mu": np.array([2.0, 2.0])}, scale=2.0)


@functools.cache
def weighted():
    return jaxais.run(jax.random.key(0), SAMPLER, start(), num_steps=20)


@functools.cache
def chains():
    positions = {"beta": np.zeros((3, 2)), "mu": np.full(3, 3.0)}
    return jaxais.run(jax.random.key(0), jaxais.hmc(log_density, step_size=0.2), positions, num_steps=500)


_weighted = jax.jit(base.weighted, static_argnums=3)


def of_points(position, points, **marks):
    """A result of equally weighted flat `points`."""
    layout = Marked.of(Layout.of_point("position", jax.tree.map(np.asarray, position))).replace(**marks)
    return _weighted(points, np.zeros(len(points)), Tally.zero(layout.dim, points.dtype), layout)
