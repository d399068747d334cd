"""Models that float32 would spoil. Their runs have two coordinates and the budget of test_priors.py."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import special, stats

import jaxais
from jaxais import from_prior, hybrid, sequential, static, variational
from jaxais.core import roundoff
from jaxais.estimates.table import Table
from jaxais.interop import from_numpyro
from tests.helpers import assert_estimates
from tests.models.quadrature import log_evidence

pytestmark = pytest.mark.usefixtures("float32")
DAY, OFFSETS = 2459000.5, 0.003 + 0.002 * np.random.default_rng(0).normal(size=12)
TRIALS, COUNTS = np.array([4_000_000, 6_000_000]), np.array([3100, 4900])


def binomials(trials, counts):
    with numpyro.plate("groups", 2):
        numpyro.sample("y", dist.Binomial(trials, numpyro.sample("p", dist.Uniform())), obs=counts)


@pytest.mark.parametrize("family", [stats.norm, dist.Normal])
def test_times_far_from_zero_keep_their_digits(key, family):
    def log_likelihood(p):
        residuals = DAY + OFFSETS - (DAY + p["a"] + p["b"])
        return -np.sum((residuals / 0.002) ** 2) / 2 - 12 * np.log(0.002 * np.sqrt(2 * np.pi)), {"first": residuals[0]}

    result = jaxais.sample(key, from_prior({"a": family(0, 0.01), "b": family(0, 0.01)}, log_likelihood), budget=8000)
    truth = stats.multivariate_normal(cov=2e-4 + 4e-6 * np.eye(12)).logpdf(OFFSETS)
    total = OFFSETS.sum() / (12 + 0.02)
    assert_estimates(result, truth, a=total / 2, first=OFFSETS[0] - total)
    assert result.samples["a"].dtype == np.float32


@pytest.mark.parametrize("kinds", [{}, {"bounds": ([-1, -np.pi], [1, np.pi]), "periodic": [False, True]}])
def test_so_do_those_in_a_plain_log_density(key, kinds, tmp_path):
    def of(times):
        return lambda x: (
            -jnp.sum(((times - (DAY + x[0])) / 0.002) ** 2) / 2 + 4 * jnp.cos(x[1]) - x[1] ** 2 * (not kinds)
        )

    def exact(offsets):
        phase = np.linspace(-np.pi, np.pi, 2001)
        rest = np.log(np.trapezoid(np.exp(4 * np.cos(phase) - phase**2 * (not kinds)), phase))
        return rest - 6 * offsets.var() / 0.002**2 + np.log(0.002 * np.sqrt(2 * np.pi / 12))

    options = kinds | {"budget": 8000, "checkpoint": tmp_path / "state"}
    result = jaxais.sample(key, of(DAY + OFFSETS), np.zeros(2), **options)
    moved = result.reweight(of(DAY + 1.1 * OFFSETS))
    for fit, offsets in (result, OFFSETS), (moved, 1.1 * OFFSETS):
        assert abs(fit.log_evidence - exact(offsets)) < 4.5 * fit.log_evidence_se < 0.05
        assert abs(fit.mean()[0] - offsets.mean()) < 4.5 * fit.mean_se()[0]
    assert jaxais.sample(key, of(DAY + OFFSETS), np.zeros(2), **options).log_evidence == result.log_evidence
    with pytest.raises(ValueError, match="What differs: log_density"):
        jaxais.sample(key, of(DAY + 1.1 * OFFSETS), np.zeros(2), **options)


def test_the_factorials_of_millions_cancel_under_every_transformation():
    model, shares = from_numpyro(binomials, jnp.array(TRIALS), COUNTS), COUNTS / TRIALS
    mode = {"p": jnp.asarray(special.logit(shares))}
    assert abs(log_evidence(model, reach=30, centre=mode["p"], width=0.02) + np.log(TRIALS + 1).sum()) < 1e-4
    curvatures = jax.jit(jax.hessian(model.log_density))(mode)["p"]["p"]
    np.testing.assert_allclose(curvatures, -np.diag((TRIALS + 2) * shares * (1 - shares)), rtol=1e-4)
    draws = {"p": shares[None, None].astype(np.float32)}
    terms = model.for_arviz(jax.random.key(0), draws)[0]["log_likelihood"]["y"]
    np.testing.assert_allclose(terms.ravel(), stats.binom(TRIALS, shares).logpmf(COUNTS), atol=1e-3)


def test_the_derived_quantities_of_a_chain_keep_their_digits_too():
    model = from_prior(stats.norm(0, 0.01), lambda x: (-((lag := DAY + 0.003 - (DAY + x)) ** 2) / 2e-6, {"lag": lag}))
    values = jax.jit(lambda points: model.session().values(points, True)[1])(jnp.array([[0.1]]))
    np.testing.assert_allclose(values, [[0.002, 0.001]], rtol=1e-4)


def test_traced_data_have_a_gradient():
    def at(shift):
        return from_prior(dist.Normal(), lambda x: -((DAY + x + shift - (DAY + 0.003)) ** 2) / 2e-6).log_density([0.0])

    np.testing.assert_allclose(jax.jit(jax.grad(at))(0.001), 2000, rtol=1e-4)


@pytest.mark.parametrize("size", [3e-24, 2e30, 3e44])
def test_a_size_of_any_magnitude_is_measured_to_a_tenth(key, size, tmp_path):
    prior = {"size": stats.loguniform(1e-30, 1e50), "other": stats.norm()}
    result = jaxais.sample(key, from_prior(prior, lambda p: -50 * jnp.log(p["size"] / size) ** 2), budget=8000)
    truth = stats.lognorm(0.1, scale=size)
    assert_estimates(result, np.log(0.1 * np.sqrt(2 * np.pi) / np.log(1e80)), size=truth.mean(), other=0)
    np.testing.assert_allclose(result.std()["size"], truth.std(), rtol=0.02)
    np.testing.assert_allclose(result.cov()[1, 1], truth.var(), rtol=0.04)
    np.testing.assert_allclose(result.quantile(0.9)["size"], truth.ppf(0.9), rtol=0.01)
    jaxais.save(tmp_path / "result", result)
    loaded = jaxais.load(tmp_path / "result")
    table = Table.of("test", loaded, None)
    shown = float(loaded.summary().splitlines()[2].split()[1]), table.weights @ table.points[:, 1]
    np.testing.assert_allclose(shown, result.mean()["size"], rtol=1e-4)


def test_an_ordinary_model_stays_in_float32_and_compiles_nothing_to_find_that_out(compilations):
    model = from_prior([stats.norm(0, 2), stats.halfnorm()], lambda x: -jnp.sum((x - np.array([1.0, 70.0])) ** 2))
    before = compilations()
    assert not model.needs_float64
    assert compilations() == before
    assert not from_prior(dist.Normal(0, 1e4), lambda x: -(((x - 5000) / 100) ** 2)).needs_float64


@pytest.mark.parametrize("size", [3e-24, 3e44])
def test_a_numpyro_model_may_hold_numbers_beyond_float32(key, size):
    def model():
        numpyro.sample("other", dist.Normal())
        numpyro.sample(
            "y", dist.Normal(jnp.log(numpyro.sample("size", dist.LogUniform(1e-30, 1e50)) / size), 0.1), obs=0
        )

    result = jaxais.sample(key, from_numpyro(model), budget=8000)
    assert_estimates(result, -np.log(np.log(1e80)), size=stats.lognorm(0.1, scale=size).mean())


def test_data_that_jax_has_already_rounded_for_other_code_are_read_again():
    times = DAY + OFFSETS

    def log_likelihood(x):
        return -jnp.sum((times - (DAY + x)) ** 2) / 8e-6

    kept = jax.make_jaxpr(log_likelihood)(0.0)
    found = jax.jit(from_prior(dist.Normal(), log_likelihood).log_density)(jnp.zeros(1))
    np.testing.assert_allclose(found, stats.norm.logpdf(0) - np.sum(OFFSETS**2) / 8e-6, rtol=1e-5)
    assert kept.consts[0].dtype == jax.make_jaxpr(log_likelihood)(0.0).consts[0].dtype == np.float32


def of_times(times, x):
    return norm.logpdf(x, 0, 0.01) + norm.logpdf(times, DAY + x, 0.002).sum()


NEAR = jaxais.Gaussian(np.float32(0), scale=0.01)
TIMED = Partial(of_times, DAY + OFFSETS)
RUNS = {
    "run": lambda key: jaxais.run(key, jaxais.importance_sampling(TIMED), NEAR, num_steps=100),
    "jit": lambda key: jax.jit(lambda key: static.multiple_importance(key, TIMED, NEAR, num_rounds=9000))(key),
    "chains": lambda key: jaxais.run(key, jaxais.random_walk(TIMED, step_size=1e-3), np.zeros(4), num_steps=2000),
    "ibis": lambda key: sequential.ibis(
        key,
        lambda x: norm.logpdf(x, 0, 0.01),
        lambda x, time, _: norm.logpdf(time, DAY + x, 0.002),
        DAY + OFFSETS,
        start=0.01 * jax.random.normal(key, (1000,)),
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_every_sampler_keeps_the_digits_of_a_plain_log_density(key, name):
    truth = None if name == "chains" else stats.multivariate_normal(cov=1e-4 + 4e-6 * np.eye(12)).logpdf(OFFSETS)
    assert_estimates(result := RUNS[name](key), truth, within=0.5, x=OFFSETS.sum() / 12.04)
    np.testing.assert_allclose(result.std(), 0.002 / 12.04**0.5, rtol=0.15)


def test_so_do_the_objectives(key):
    truth = stats.multivariate_normal(cov=1e-4 + 4e-6 * np.eye(12)).logpdf(OFFSETS)
    posterior = jaxais.Gaussian(np.float32(OFFSETS.sum() / 12.04), scale=0.002 / 12.04**0.5)
    for objective in variational.importance_weighted_bound, variational.wake_phase:
        found = jax.jit(lambda key, objective=objective: objective(key, TIMED, posterior, num_samples=4))(key)
        assert abs(found - truth) < 1e-3


def test_a_loop_of_the_users_own_is_refused(key):
    starts = {jaxais.importance_sampling: NEAR, sequential.tempered_smc: NEAR, jaxais.nuts: np.zeros(4)}
    for make, start in starts.items():
        with pytest.raises(ValueError, match="float32 rounds log_density"):
            jax.eval_shape(lambda make=make, start=start: make(TIMED).init(key, start))


class Far(sequential.StateSpaceModel):
    """Its observations are small, and only its state is far from zero."""

    drift: float = 0.0

    def initial(self, key):
        return 5.4e6 + 0.05 * jax.random.normal(key)

    def transition(self, key, previous, t):
        return previous + self.drift + 0.05 * jax.random.normal(key)

    def log_transition(self, previous, state, t):
        return norm.logpdf(state, previous + self.drift, 0.05)

    def log_observation(self, state, observation, t):
        return norm.logpdf(observation, state - 5.4e6, 0.1)


SEEN, WALK = np.array([0.1, 0.2, 0.25]), 0.05**2 * (1 + np.minimum.outer(np.arange(4), np.arange(4)))
NOISE = WALK[1:, 1:] + 0.01 * np.eye(3)


def far(drift=0.0, size=2000):
    return sequential.bootstrap_filter(Far(drift), num_particles=size)


def test_smoothers_keep_the_steps_of_a_state_far_from_zero(key):
    wanted = 5.4e6 + WALK[:, 1:] @ np.linalg.solve(NOISE, SEEN)
    np.testing.assert_allclose(sequential.smooth(key, far(), SEEN).mean(axis=0), wanted, rtol=0, atol=0.02)
    np.testing.assert_allclose(sequential.fixed_lag_smoother(key, far(), SEEN, lag=3)[0], wanted, rtol=0, atol=0.02)
    with pytest.raises(ValueError, match="float32 rounds the steps"):
        far().init(key)


def test_so_does_particle_mcmc(key):
    steps, walk = np.arange(1.0, 4), jaxais.random_walk(step_size=0.08)
    kernel = hybrid.pmmh(lambda x: norm.logpdf(x, 0, 0.1), lambda x: far(x, 32), SEEN, kernel=walk)
    result = jaxais.run(key, kernel, np.zeros(4), num_steps=1000, num_warmup=50)
    variance = 1 / (100 + steps @ np.linalg.solve(NOISE, steps))
    assert_estimates(result, x=variance * steps @ np.linalg.solve(NOISE, SEEN))
    np.testing.assert_allclose(result.std(), variance**0.5, rtol=0.15)
    with pytest.raises(ValueError, match="float32 rounds the steps"):
        kernel.init(key, np.zeros(4))


def test_a_traced_filter_says_that_its_steps_were_rounded(key):
    result = jax.jit(lambda drift, seen: sequential.run_filter(key, far(drift, 32), seen))(0.0, SEEN)
    with pytest.raises(jaxais.SamplingError, match="float32 rounds away"):
        result.check()


def test_observations_that_are_rounded_already_are_noticed(key):
    class Still(Far):
        def transition(self, key, previous, t):
            return previous

        def log_observation(self, state, observation, t):
            return norm.logpdf(observation, state, 100)

    noise, filter = np.random.default_rng(0).normal(size=20), sequential.bootstrap_filter(Still(), num_particles=32)
    with pytest.raises(ValueError, match="float32 has already rounded"):
        sequential.run_filter(key, filter, jnp.array(5.4e6 + 0.5 * noise))
    results = jax.vmap(lambda seen: sequential.run_filter(key, filter, seen))(5.4e6 + np.outer([0.5, 100], noise))
    np.testing.assert_array_equal(results.alarms["unresolved"], [True, False])


@pytest.mark.parametrize("objective", [jaxais.variational.importance_weighted_bound, jaxais.variational.wake_phase])
def test_an_objective_refuses_a_proposal_that_float32_cannot_resolve(key, objective):
    def value(scale):
        return objective(key, lambda x: norm.logpdf(x, DAY, 50), jaxais.Gaussian(DAY, scale=scale), num_samples=2)

    with pytest.raises(ValueError, match="x is near 2459000, where float32 cannot"):
        value(0.002)
    np.testing.assert_array_equal(np.isnan(jax.jit(jax.vmap(value))(np.array([0.002, 50]))), [True, False])


def test_a_check_that_fails_is_not_skipped_in_silence(key, monkeypatch):
    def narrow(x):
        return jax.lax.add(np.float32(DAY), x[0])

    with pytest.warns(jaxais.SamplingWarning, match="cannot be checked in float64"):
        assert not roundoff.spoils(narrow, np.zeros(1))
    monkeypatch.setattr(roundoff, "differ_widely", None)
    with pytest.raises(TypeError, match="not callable"):
        sequential.run_filter(key, far(), SEEN)


def test_a_parameter_that_float32_cannot_resolve_is_an_error(key):
    def far(x):
        return norm.logpdf(x, DAY, 0.002)

    with pytest.raises(jaxais.SamplingError, match="x is near 2459000, where float32 cannot"):
        jaxais.run(key, jaxais.random_walk(far, step_size=1e-3), np.full(4, DAY), num_steps=50)


def test_counts_in_jax_arrays_keep_their_factorials_in_a_filter_too(key):
    class Counted(sequential.StateSpaceModel):
        def initial(self, key):
            return 7.75e-4 + 2e-5 * jax.random.normal(key)

        def transition(self, key, previous, t):
            return previous

        def log_observation(self, state, observation, t):
            return jax.scipy.stats.binom.logpmf(observation, 4_000_000, state)

    counts, grid = np.array([3100, 3120, 3090]), np.linspace(7e-4, 8.5e-4, 999)
    density = stats.norm.pdf(grid, 7.75e-4, 2e-5) * stats.binom.pmf(counts[:, None], 4_000_000, grid).prod(axis=0)
    filter = sequential.bootstrap_filter(Counted(), num_particles=2000)
    assert_estimates(
        sequential.run_filter(key, filter, jnp.array(counts)), np.log(np.trapezoid(density, grid)), within=0.2
    )
    with pytest.raises(ValueError, match="float32 rounds the density"):
        jax.eval_shape(lambda key: sequential.run_filter(key, filter, counts), key)


def test_chains_hold_a_size_beyond_float32(key):
    model = from_prior(stats.loguniform(1e-30, 1e50), lambda size: -50 * (jnp.log(size) - np.log(3e44)) ** 2)
    start, truth = np.full(4, 1e30), stats.lognorm(0.1, scale=3e44)
    result = jaxais.run(key, jaxais.random_walk(model, step_size=0.005), start, num_steps=2000)
    assert_estimates(result, x=truth.mean())
    np.testing.assert_allclose([result.std(), result.samples.std()], truth.std(), rtol=0.1)
    assert abs(result.r_hat() - 1) < 0.02 and "e+44" in result.summary()
