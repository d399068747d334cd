"""The EM, the census of modes and the map's fitting, each as a function of draws whose truth is known."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

from jaxais.auto.explore.peaks import Modes, Peaks
from jaxais.fit import densities, mixtures
from jaxais.fit.triangular import layers
from jaxais.fit.triangular.record import Record
from tests.helpers import COV, MEAN

FAR = MEAN + np.array([12.0, 0.0])


def mixture_at(centres, weights):
    with np.errstate(divide="ignore"):
        return densities.upright(np.array(centres, float), np.ones(np.shape(centres)), np.log(weights))


def test_em_reaches_the_moments_that_the_weights_describe(rng):
    """The draws are split evenly between two modes, and the weights say 1 to 3."""
    count = 4000
    points = np.concatenate([rng.multivariate_normal(centre, COV, count) for centre in (MEAN, FAR)])
    weights = np.repeat([0.25, 0.75], count) / count
    start = mixture_at([[3, 1], [10, 1], [0, 0]], [0.5, 0.5, 0])
    found = jax.jit(mixtures.improve, static_argnames="steps")(start, points, weights, steps=10)
    np.testing.assert_allclose(found.weights, [0.25, 0.75, 0], atol=1e-6)
    np.testing.assert_allclose(found.proposals.centres[:2], [MEAN, FAR], atol=4 / np.sqrt(count))
    factors = found.proposals.factor[:2]
    np.testing.assert_allclose(factors @ factors.mT, [COV, COV], atol=4 * np.sqrt(2 / count))


def test_pruning_drops_a_copy_and_keeps_a_light_mode(rng):
    points = rng.normal(size=(2000, 2)) + np.where(np.arange(2000) < 20, 12, 0)[:, None]
    start = mixture_at([[0, 0], [0.01, 0], [12, 12]], [0.6, 0.39, 0.01])
    found = jax.jit(mixtures.prune)(start, points, np.full(2000, 1 / 2000))
    np.testing.assert_allclose(found.weights, [0.99, 0, 0.01], atol=1e-6)


@jax.jit
def census(points, values, widths):
    return Modes.at(Peaks(points, values, widths[:, None, None] * np.eye(2), np.ones(len(points), bool))).distinct(4)


def test_the_census_merges_copies_ranks_by_mass_and_doubts_only_what_the_particles_missed():
    points = np.array([[0, 0], [0.1, 0], [0, 0.1], [9, 0], [0, 30.0]])
    modes = census(points, np.array([0, -0.01, -0.01, -1, -50]), np.array([1, 1, 1, 3, 1.0]))
    np.testing.assert_array_equal(modes.gaussians.centres[:3], [[9, 0], [0, 0], [0, 30]])
    np.testing.assert_array_equal(modes.visits[:3], [1, 3, 1])
    np.testing.assert_array_equal(modes.is_counted, [True, True, False, False])
    both, one = (mixture_at([[0, 0], [9, 0]], weights) for weights in ([0.5, 0.5], [1, 0]))
    assert modes.unseen(both) == 0
    assert modes.unseen(one) == pytest.approx(2 * np.exp(-4 / 2))
    log_evidence = np.log(2 * np.pi * (1 + 9 / np.e))
    assert [bool(modes.are_missing_from(fit, log_evidence, 16)) for fit in (both, one)] == [False, True]


def test_the_map_of_a_funnels_exact_draws_is_the_funnel(rng):
    """The spread comes last, so the fit has to find the order too."""

    def log_density(x):
        return norm.logpdf(x[2], 0, 1.5) + norm.logpdf(x[:2], 1, jax.numpy.exp(x[2])).sum()

    def draws(count):
        spread = rng.normal(0, 1.5, count)
        return np.vstack([rng.normal(1, np.exp(spread), (2, count)), spread])

    @jax.jit
    def fitted_at(points, others):
        values, gradients = jax.vmap(jax.value_and_grad(log_density), 1, (0, 1))(points)
        record = Record(points, gradients, values, np.ones(800), 16)
        old = layers.first_map(np.zeros(3), np.ones(3)).conditionals
        fitted = layers.best_map(record, record, old).map
        return fitted.conditionals.order, fitted.log_prob(others) - jax.vmap(log_density, 1)(others)

    order, errors = fitted_at(draws(800), others := draws(2000))
    assert order[0] == 2
    gaussian = stats.multivariate_normal(others.mean(axis=1), np.cov(others)).logpdf(others.T)
    assert -np.mean(errors) < 0.05 < 2 < np.mean(jax.vmap(log_density, 1)(others) - gaussian)
