"""The public fits, against targets whose evidence is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxais
from jaxais import fit

KEY = jax.random.key(0)
NOISE = np.random.default_rng(0).normal(size=(4, 500, 3))
LOG_EVIDENCE = 3.0


def funnel(p):
    return LOG_EVIDENCE + norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()


@pytest.fixture(scope="module")
def funnel_map():
    draws = {"v": 3 * NOISE[..., 0], "x": NOISE[..., 1:] * np.exp(1.5 * NOISE[..., :1])}
    values, gradients = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(funnel))))(draws)
    return fit.triangular_map(draws, values, gradients=gradients)


def test_a_map_gives_the_evidence_of_a_funnel(funnel_map):
    result = jaxais.run(KEY, jaxais.importance_sampling(funnel, samples_per_proposal=1000), funnel_map, num_steps=4)
    assert result.ess > 3000
    assert abs(result.log_evidence - LOG_EVIDENCE) < 4 * result.log_evidence_se


def test_annealing_starts_from_the_map_and_not_from_its_gaussian(funnel_map):
    result = jaxais.variational.anneal(KEY, funnel, funnel_map, num_rungs=50)
    assert abs(result.log_evidence - LOG_EVIDENCE) < 4 * result.log_evidence_se < 0.15


def test_a_mixture_follows_the_weights():
    def log_density(x):
        return jnp.logaddexp(np.log(0.25) + norm.logpdf(x, -3), np.log(0.75) + norm.logpdf(x, 3, 0.5))

    draws = 4 * NOISE[..., 0]
    log_weights = log_density(draws) - norm.logpdf(draws, 0, 4)
    draws[0, 0], log_weights = np.nan, log_weights.at[0, 0].set(-np.inf)
    mixture = fit.gaussian_mixture(KEY, draws, log_weights=log_weights, max_components=4)
    points = np.array([-3.0, 3.0])
    np.testing.assert_allclose(mixture.log_prob(points), log_density(points), atol=0.2)


DRAWS, VALUES = NOISE[0], np.zeros(500)


@pytest.mark.parametrize(
    ("draws", "values", "options", "message"),
    [
        (DRAWS, VALUES[1:], {}, "same leading axes"),
        (DRAWS, 0.0, {}, "same leading axes"),
        (DRAWS, VALUES, {"log_weights": VALUES[1:]}, "same leading axes"),
        (NOISE, VALUES[:4], {}, "more leading axes"),
        (DRAWS * [1, 0, 1], VALUES, {}, r"x\[1\] is"),
        (DRAWS * np.nan, VALUES, {}, "draws must be finite"),
        (DRAWS, VALUES - np.inf, {}, "log_densities must be finite"),
        (DRAWS, VALUES, {"gradients": DRAWS[1:]}, "gradients has leading axes"),
        (DRAWS, VALUES, {"gradients": DRAWS[:, 1:]}, "gradients has shape"),
        (DRAWS, VALUES, {"log_weights": VALUES + np.nan}, "log_weights must be"),
        (DRAWS, VALUES, {"log_weights": VALUES - np.inf}, "0 effective draws"),
        (DRAWS, VALUES, {"log_weights": 100 * np.arange(500.0)}, "1 effective draws"),
    ],
)
def test_bad_input(draws, values, options, message):
    with pytest.raises(ValueError, match=message):
        fit.triangular_map(draws, values, **options)
