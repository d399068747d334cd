"""The climb from a start that is far below the mass."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special

import jaxais

KEY = jax.random.key(0)


def log_rate(x):
    """Of the logs of Gamma(5) variables."""
    return jnp.sum(5 * x - jnp.exp(x))


def test_nuts_recovers_from_the_far_side_of_an_exponential():
    start = np.array([[150.0, 60.0, 0.0], [90.0, 0.0, 200.0]])
    result = jaxais.run(KEY, jaxais.nuts(log_rate), start, num_warmup=150, num_steps=500)
    assert np.all(np.abs(result.mean() - special.digamma(5)) < 4 * result.mean_se())
    assert result.num_grad_evals < 10_000


def test_the_climb_leaves_a_funnel_alone_and_counts_its_calls():
    def log_density(p):
        return log_rate(p["far"]) + norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()

    x = np.random.default_rng(0).normal(size=(2, 1000))
    start, sampler = {"far": np.array([100.0, 1.0]), "v": np.zeros(2), "x": x}, jaxais.nuts(log_density)
    state = sampler.init(KEY, start, num_warmup=100)
    np.testing.assert_array_equal(state.positions["x"], x)
    np.testing.assert_allclose(state.positions["v"], 0, atol=0.2)
    assert state.positions["far"][0] < 6
    assert state.positions["far"][1] == 1
    assert 10 < state.num_evals < 200
