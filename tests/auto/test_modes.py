"""Targets with many modes are right or warned of, and those with few raise no false alarm."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxais
from jaxais import SamplingError, SamplingWarning

pytestmark = pytest.mark.optimised

CLUSTERS = np.random.default_rng(0).normal(size=(4, 15)) + np.array([[-18], [-6], [6], [18]])
# The clusters lie twelve standard deviations apart, so each of the 4! modes is a product of conjugate models.
ONE_MODE = stats.multivariate_normal(np.zeros(15), np.eye(15) + 400).logpdf(CLUSTERS).sum() - 60 * math.log(4)


def four_means(means):
    mixed = jax.nn.logsumexp(norm.logpdf(CLUSTERS.reshape(-1, 1), means), axis=1) - math.log(4)
    return norm.logpdf(means, 0, 20).sum() + mixed.sum()


def sample(seed, log_density, init=(0.0, 0.0), **options):
    return jaxais.sample(jax.random.key(seed), log_density, init, **{"budget": 50_000} | options)


def assert_right(result, log_evidence):
    assert abs(result.log_evidence - log_evidence) < 5 * result.log_evidence_se < 0.01


def test_all_24_labellings_are_found_at_the_default_budget(float32):
    for seed in 0, 1, 2, 8, 14:
        assert_right(sample(seed, four_means, np.zeros(4), scale=20, budget=100_000), ONE_MODE + math.log(24))


def test_more_modes_than_the_fit_can_hold_are_warned_of():
    def lattice(x):
        return jnp.sum(30 * jnp.cos(x) - x**2 / 1000)

    for seed in range(3):
        with pytest.warns(SamplingWarning) as caught:
            sample(seed, lattice, scale=20)
        assert any("had not agreed" in str(warning.message) for warning in caught)


def test_a_target_that_repeats_for_ever_is_warned_of():
    for seed in range(3):
        with pytest.warns(SamplingWarning) as caught:
            sample(seed, lambda x: jnp.sum(5 * jnp.cos(x)))
        assert any("improper" in str(w.message) or "had not agreed" in str(w.message) for w in caught)


def test_the_eggbox_is_right_and_a_ring_raises_no_alarm():
    def eggbox(x):
        return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5 - 2 * math.log(10 * math.pi)

    for seed in range(3):
        assert_right(sample(seed, eggbox, (15.0, 15.0), bounds=(0, 10 * math.pi)), 235.8559)
        assert_right(sample(seed, lambda x: norm.logpdf(jnp.linalg.norm(x), 2, 0.1), (1.0, 1.0)), math.log(4 * math.pi))


@pytest.mark.parametrize("sentinel", [-1e300, -1e100, -1e10])
def test_a_plateau_that_stands_for_minus_infinity_is_never_the_answer(sentinel):
    def disc(radius):
        return lambda x: jnp.where(jnp.sum((x - np.array([0.3, 0.8])) ** 2) < radius**2, 0.0, sentinel)

    with pytest.raises(SamplingError, match="no draw rose from that plateau"):
        sample(0, disc(1e-5), (0.5, 0.5), bounds=(0, 1))
    for seed in range(4):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = sample(seed, disc(0.02), (0.5, 0.5), bounds=(0, 1))
            except SamplingError as error:
                assert "plateau" in str(error)
                continue
        assert caught or abs(result.log_evidence - math.log(math.pi * 0.02**2)) < 5 * result.log_evidence_se


def test_a_poor_fit_has_a_warning_that_does_not_rest_on_the_tail_of_its_weights():
    """The target becomes twenty times as narrow once the fitting is over."""
    integrator = jaxais.Integrator(np.zeros(2), budget=50_000, gradients=True)
    state = integrator.init(jax.random.key(0))
    while not integrator.done(state):
        x, precision = integrator.ask(state), 400 if state._stage == "integrating" else 1
        state = integrator.tell(state, np.log(precision) - precision * np.sum(x**2, axis=1) / 2, gradients=-x)
    with pytest.warns(SamplingWarning) as caught:
        assert integrator.result(state).ess > 20
    assert any("Too few of the final draws" in str(warning.message) for warning in caught)
