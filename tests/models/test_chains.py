"""Markov kernels with models and with bounds."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxais
from tests.helpers import assert_estimates

ENDS = 0, [np.inf, 1]


def test_a_model_needs_no_start_and_its_chains_cross_the_seam_of_a_circle(key, float32, tmp_path):
    prior = {"rate": dist.Exponential(), "phase": dist.VonMises(3.1, 25.0), "n": dist.Poisson(2.0), "c": 1.0}
    model = jaxais.from_prior(prior, lambda p: (-p["c"] * p["rate"], {"twice": 2 * p["rate"]}))
    kernel = jaxais.mcmc.adaptive_metropolis(model, bounds=({"rate": 1}, np.inf))
    result = jaxais.run(key, kernel, num_steps=4000, num_warmup=1000, num_chains=8)
    jaxais.save(tmp_path / "chains", result)
    assert_estimates(jaxais.load(tmp_path / "chains"), rate=1.5, twice=3, phase=3.1, n=2, c=1)
    assert abs(result.std()["phase"] - 0.2) < 0.02
    assert result.samples["n"].dtype.kind == "i"
    state = kernel.init(key, result.positions, keep_samples=True)
    np.testing.assert_allclose(state.positions["twice"], result.positions["twice"], rtol=1e-5)


@pytest.mark.parametrize(("build", "keep_samples"), [(jaxais.mala, False), (jaxais.random_walk, True)])
def test_bounds_hold_by_a_map_or_by_rejection(key, build, keep_samples):
    kernel = build(lambda x: -jnp.sum(x) + 0 * jnp.sum(jnp.log(x)), step_size=0.7, bounds=ENDS)
    result = jaxais.run(key, kernel, np.full((8, 2), 0.5), num_steps=4000, num_warmup=100, keep_samples=keep_samples)
    assert_estimates(result, x=np.array([1, 1 - 1 / (np.e - 1)]))
    assert (result.num_nan, result.mean_se().max() < 0.1) == (0, True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: jaxais.run(key, jaxais.nuts(jnp.sum, bounds=ENDS), np.ones((4, 2)), num_steps=9), r"x\[1\] is 1"),
        (lambda key: jaxais.run(key, jaxais.nuts(jnp.sum), num_steps=9), "start is needed"),
        (lambda key: jaxais.nuts(bounds=ENDS), "bounds need a log_density"),
    ],
)
def test_bad_input_is_refused_by_name(key, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(key)
