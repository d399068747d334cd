"""`from_prior` and `from_prior_transform`. Most runs have two coordinates and one budget, to share their stages."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxais
from jaxais import from_prior, from_prior_transform
from tests.helpers import assert_estimates

FAR, EVENTS = np.array([6.0, -6.0]), np.array([3, 8, 5])
OF_EVENTS = special.gammaln(18) - 18 * np.log(4) - special.gammaln(EVENTS + 1).sum()  # under a Gamma(2, 1) prior


def far(x):
    return jnp.sum(norm.logpdf(x, FAR, 0.1))


def sample(key, model, **options):
    return jaxais.sample(key, model, budget=8000, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: from_prior([stats.t(1e12), dist.Normal()], far),
        lambda: from_prior_transform(norm.ppf, far, dim=2),
        lambda: from_prior_transform(special.ndtri, far, dim=2),
    ],
)
def test_mass_six_standard_deviations_out_is_found_in_float32(key, float32, build):
    model = build()
    result = sample(key, model)
    assert result.samples.dtype == np.float32
    assert_estimates(result, 2 * stats.norm(0, math.hypot(1, 0.1)).logpdf(6), x=FAR / 1.01)
    # A trace takes another way to the same density.
    value, gradient = jax.jit(jax.value_and_grad(model.log_density))(z := jnp.array([6.1, -6.0]))
    np.testing.assert_allclose(value, far(z) + norm.logpdf(z).sum(), rtol=1e-4)
    np.testing.assert_allclose(gradient, [-16.1, 6], rtol=1e-3)


def test_the_evidence_of_a_model_has_a_gradient(key, float32):
    def model(y):
        return from_prior([stats.norm(), dist.Normal()], lambda x: jnp.sum(norm.logpdf(y, x)))

    result = sample(key, model(1.0))
    np.testing.assert_allclose(jax.jit(jax.grad(lambda y: result.reweight(model(y)).log_evidence))(1.0), -1, atol=0.01)


def test_mass_beyond_the_reach_of_the_cube_is_warned_of(key, float32):
    with pytest.warns(jaxais.SamplingWarning, match="far out in a prior's tail"):
        sample(key, from_prior_transform(special.ndtri, lambda x: far(x / 2), dim=2))


def test_a_numpy_likelihood_derives_quantities_at_no_further_call(key, tmp_path):
    calls = []

    def log_likelihood(p):
        rate = float(p["rate"] + p["shift"])
        calls.append(rate)
        if p["n"] == 0:
            return -np.inf
        return 16 * math.log(rate) - 3 * rate - special.gammaln(EVENTS + 1).sum(), {"wait": 1 / rate}

    model = from_prior({"rate": stats.gamma(2), "shift": 0.0, "n": stats.poisson(2)}, log_likelihood)
    result = sample(key, model, checkpoint=tmp_path / "state")
    truths = {"rate": 4.5, "wait": 4 / 17, "shift": 0, "n": 2 / -math.expm1(-2)}
    assert_estimates(result, OF_EVENTS + math.log(-math.expm1(-2)), **truths)
    assert len(calls) <= result.num_evals
    assert_estimates(pickle.loads(pickle.dumps(result)), **truths)
    # A resumed run has forgotten them, and asks again.
    np.testing.assert_array_equal(
        sample(key, model, checkpoint=tmp_path / "state").mean()["wait"], result.mean()["wait"]
    )


def test_bounds_periods_and_draws_are_in_the_models_own_units(key):
    def log_likelihood(p):
        value = jax.scipy.stats.poisson.logpmf(EVENTS, p["rate"]).sum() + 100 * (jnp.cos(p["phase"] - 2) - 1)
        return value + jnp.zeros(p["size"]).sum(), {"wait": 1 / p["rate"]}

    model = from_prior({"rate": dist.Gamma(2.0), "phase": stats.uniform(2, 2 * np.pi), "size": 3}, log_likelihood)
    options = {"bounds": ({"rate": 5}, np.inf), "periodic": {"phase": True}}
    result, above = sample(key, model, **options), stats.gamma(18, scale=1 / 4).sf(5)
    truth = OF_EVENTS + np.log(above * special.i0e(100))
    assert_estimates(result, truth, wait=4 / 17 * stats.gamma(17, scale=1 / 4).sf(5) / above)
    assert abs(result.std()["phase"] - 0.1) < 0.002
    assert_estimates(sample(key, model, draws=result.resample(key, 200), **options), truth)


@pytest.mark.parametrize(
    "prior",
    [
        stats.dirichlet([1, 2, 3]),
        stats.multivariate_normal([1, 2], [[2, 1], [1, 1]]),
        stats.gamma([2, 3]),
        stats.vonmises(2, 1),
    ],
)
def test_a_prior_keeps_its_density_under_its_map(prior):
    model = from_prior(prior, lambda _: 0.0)
    z = np.linspace(0.7, -0.4, len(model.init))
    value, jacobian = jax.jit(lambda z: (model.constrain(z), jax.jacfwd(lambda z: model.constrain(z).ravel())(z)))(z)
    wanted = prior.logpdf(np.asarray(value)).sum() + np.linalg.slogdet(jacobian[: len(z)])[1]
    np.testing.assert_allclose(jax.jit(model.log_density)(z), wanted, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(model.unconstrain)(value), z)


PAIR = {"a": stats.expon(), "b": stats.uniform()}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: from_prior({"a": "normal"}, far), "prior of a must be a number, or a distribution"),
        (lambda _: from_prior({"a": stats.gamma}, far), "prior of a lacks its parameters"),
        (lambda _: from_prior({"a": stats.norm(0, -1)}, far), "prior of a has no median"),
        (lambda _: from_prior({"a": 1.0}, far), "fixes every parameter: a"),
        (lambda _: from_prior(PAIR, lambda p: p["c"]), "'c'"),
        (lambda _: from_prior(PAIR, lambda p: (p["a"], {"b": 1.0})), "'b' has the name of a parameter"),
        (lambda _: from_prior_transform(lambda u: u[2], far, 2), "transform, with dim=2, reads index 2"),
        (
            lambda key: sample(key, from_prior(PAIR, lambda _: 0.0), periodic=True),
            "a is periodic, so its prior must lie",
        ),
        (lambda key: sample(key, from_prior(PAIR, lambda _: 0.0), integer={"b": True}), "integer marks b"),
        (lambda key: sample(key, from_prior(PAIR, lambda _: 0.0), bounds=({"c": 0}, 1)), "bounds names 'c'"),
        (lambda key: sample(key, from_prior(PAIR, lambda _: 0.0), init={"b": 2}), "own units, but b is 2"),
        (lambda key: sample(key, from_prior_transform(np.asarray, far, 2), init=0.5), "init cannot be given"),
        (lambda key: sample(key, far), "init is needed"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_by_name(key, call, message):
    with pytest.raises((TypeError, ValueError, LookupError), match=message):
        call(key)
