import contextlib
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxais
from jaxais import sequential
from jaxais.numerics.least_squares import non_negative_least_squares
from jaxais.sequential import bootstrap_filter, run_filter
from jaxais.sequential.state import _by_one_table, _by_products
from tests.helpers import assert_unbiased
from tests.sequential import nile
from tests.sequential.nile import FLOW, GAPS, Blind, Guided

pytestmark = pytest.mark.usefixtures("float32")

# Each filter, the years that it can follow with so few particles, and the share of steps at which it resamples.
FILTERS = {
    "sis": (lambda: sequential.sis(Guided(), num_particles=200), 25, (0, 0)),
    "bootstrap": (lambda: bootstrap_filter(Blind(), num_particles=100), 100, (0.1, 0.4)),
    "partial": (lambda: bootstrap_filter(Blind(), num_particles=100, ess_share=1, num_resampled=40), 100, (1, 1)),
    "guided": (lambda: sequential.guided_filter(Guided(), num_particles=100, resampling="residual"), 100, (0.1, 0.4)),
    "auxiliary": (lambda: sequential.auxiliary_filter(Blind(), num_particles=100, ess_share=0.8), 100, (0.2, 0.7)),
    "improved": (lambda: sequential.improved_auxiliary_filter(Blind(), num_particles=32), 25, (1, 1)),
    "optimised": (lambda: sequential.optimised_auxiliary_filter(Blind(), num_particles=32), 15, (1, 1)),
}


def test_the_reference_agrees_with_statsmodels():
    model = UnobservedComponents(GAPS, "local level", loglikelihood_burn=0)
    model.ssm.initialize_known(np.array([nile.START]), np.array([[nile.SPREAD**2 + nile.DRIFT**2]]))
    fit = model.smooth([nile.NOISE**2, nile.DRIFT**2])
    means, _, log_likelihoods = nile.kalman(GAPS)
    np.testing.assert_allclose(means, fit.filtered_state[0])
    np.testing.assert_allclose(log_likelihoods, np.cumsum(fit.llf_obs))
    np.testing.assert_allclose(nile.smoothed(GAPS)[0][1:], fit.smoothed_state[0])


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_matches_kalmans_on_the_nile(key, name):
    make, years, (least, most) = FILTERS[name]
    runs = jax.jit(jax.vmap(lambda key, series: run_filter(key, make(), series, keep_paths=True), (0, None)))
    for series in FLOW[:years], GAPS[:years]:
        means, variances, log_likelihoods = nile.kalman(series)
        result = runs(jax.random.split(key, 120), series)
        ratios = np.exp(np.cumsum(np.asarray(result.log_increments, float), axis=1) - log_likelihoods)
        assert_unbiased(ratios[:, 1:], 1)
        assert np.std(ratios[:, -1]) < 2.5  # or that would say little
        for estimate in result.log_evidence, result.log_mean_weight:
            np.testing.assert_allclose(estimate, np.log(ratios[:, -1]) + log_likelihoods[-1], atol=1e-3)
        # Times the likelihood estimate, a filter's expectations have no bias at all.
        errors = (result.mean() - means) / np.sqrt(variances)
        assert_unbiased(ratios * errors, 0)
        assert_unbiased(ratios * (errors**2 + result.std() ** 2 / variances - 1), 0)
        assert np.mean(np.square(errors)) < 0.1
        with warnings.catch_warnings(action="ignore", category=jaxais.SamplingWarning):  # of merged paths
            paths = result.paths
        paths = np.einsum("rn,rnt->rt", np.exp(result.log_weights), paths - nile.smoothed(series)[0])
        assert_unbiased(ratios[:, -1:] * paths, 0)
        assert least <= np.mean(np.asarray(result.resampled)) <= most
        # A standard deviation from 120 runs is good to 7%. The marginal filters' errors are on the safe side.
        ratio = np.sqrt(np.mean(np.square(result.log_evidence_se))) / np.std(result.log_evidence)
        assert 0.7 < ratio < (1.8 if name in ("improved", "optimised") else 1.3)
        if name == "partial":
            assert (np.sum(result._steps._ancestors != np.arange(100), axis=-1) <= 40).all()
    if name not in ("improved", "optimised"):
        np.testing.assert_allclose(result.log_increments[:, 5:8], 0, atol=1e-5)


class Switching(sequential.StateSpaceModel):
    """A pytree of states and of observations: a hidden two-state chain that shifts a pair of counts' rates."""

    def initial(self, key):
        return {"regime": jax.random.bernoulli(key).astype(int), "clock": jnp.zeros(2)}

    def transition(self, key, previous, t):
        return {"regime": previous["regime"] ^ jax.random.bernoulli(key, 0.2), "clock": previous["clock"] + t}

    def log_observation(self, state, observation, t):
        return jnp.sum(jax.scipy.stats.poisson.logpmf(observation["counts"], 1.0 + 2 * state["regime"]))


def test_observations_one_at_a_time_over_pytrees(key):
    counts, size = [[0, 1], None, [4, 2], [3, 3], [1, 0]], 20_000
    filter = bootstrap_filter(Switching(), num_particles=size)
    state, belief, total = filter.init(key), np.array([0.5, 0.5]), 0
    for t, seen in enumerate(counts):
        state, step = filter.step(jax.random.fold_in(key, t + 1), state, seen and {"counts": seen})
        belief = belief @ [[0.8, 0.2], [0.2, 0.8]] * (stats.poisson([[1], [3]]).pmf(seen).prod(axis=1) if seen else 1)
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
        assert abs(step.mean["regime"] - belief[1]) < 4.5 * np.sqrt((t + 1) * 0.25 / step.ess)
    assert abs(filter.result(state).log_evidence - total) < 4.5 * np.sqrt(len(counts) * 4 / size)
    assert state.particles["regime"].dtype == np.int32
    np.testing.assert_allclose(step.mean["clock"], [10, 10], rtol=1e-5)


def test_a_run_is_its_steps_and_recompiles_for_no_number(key, compilations):
    filter = bootstrap_filter(Blind(), num_particles=100)
    result = run_filter(key, filter, GAPS[:10], statistic=jnp.square)
    state = filter.init(jax.random.fold_in(key, 0))
    for t, flow in enumerate(GAPS[:10]):
        state, step = filter.step(jax.random.fold_in(key, t + 1), state, flow)
    np.testing.assert_allclose(state.log_evidence, result.log_evidence, rtol=1e-5)
    np.testing.assert_allclose(step.mean**2 + step.std**2, result.mean()[-1], rtol=1e-5)
    other, before = bootstrap_filter(Blind(noise=150.0), num_particles=100, ess_share=0.9), compilations()
    changed = run_filter(key, other, FLOW[:10], statistic=jnp.square)
    assert compilations() == before
    assert changed.log_evidence != result.log_evidence


def test_nothing_grows_with_both_particles_and_steps_unless_paths_are_kept(key):
    def largest(**options):
        text = jax.jit(lambda y: run_filter(key, bootstrap_filter(Blind(), num_particles=77), y, **options)).lower(FLOW)
        return "100x77x" in text.as_text()

    assert largest(keep_paths=True)
    assert not largest()


def test_float32_keeps_a_long_sum_and_float64_is_followed(key):
    class Even(Blind):
        def log_observation(self, state, observation, t):
            return observation

    terms = np.full(30_000, -1234.567, np.float32)
    result = run_filter(key, bootstrap_filter(Even(), num_particles=2), terms)
    np.testing.assert_allclose([result.log_evidence, result.log_mean_weight], terms.sum(dtype=float), rtol=2e-7)
    with jax.enable_x64(True):
        shapes = jax.eval_shape(lambda: run_filter(key, sequential.auxiliary_filter(Guided(), num_particles=9), GAPS))
        assert {leaf.dtype for leaf in jax.tree.leaves(shapes) if leaf.dtype.kind == "f"} == {np.dtype(float)}


class Boxed(Blind):
    """Observations lie within `noise` of the state. Negative ones stand for the model's faults."""

    def log_observation(self, state, observation, t):
        value = jnp.where(jnp.abs(observation - state) < self.noise, -jnp.log(2 * self.noise), -jnp.inf)
        return jnp.where((observation < 0) & (state > 1100), jnp.where(observation == -1, jnp.nan, jnp.inf), value)


def test_bad_runs_are_named(key):
    def run(*series):
        return run_filter(key, bootstrap_filter(Boxed(), num_particles=1000), np.array(series))

    with pytest.warns(jaxais.SamplingWarning, match="zero weight at step 2"):
        result = run(1100.0, 1100, 5000, 1100)
    assert (result.log_evidence, result.log_mean_weight, result.failed_at) == (-np.inf, -np.inf, 2)
    np.testing.assert_array_equal(np.isnan(result.mean()), [False, False, True, True])
    assert "failed_at=2" in repr(result)
    with pytest.raises(jaxais.SamplingError, match="weights were NaN") as caught:
        run(1100.0, 1100, 1100, -1)
    assert caught.value.result.num_nan > 100
    with pytest.raises(jaxais.SamplingError, match=r"weights were \+inf"):
        run(1100.0, 1100, 1100, -2)
    with pytest.warns(jaxais.SamplingWarning, match="effective sample size fell to .* at step 3"):
        run_filter(key, bootstrap_filter(Blind(), num_particles=1000), np.array([1100.0, 1100, 1100, 9000]))


def test_collapse_is_warned_of_among_few_particles_too(key):
    with pytest.warns(jaxais.SamplingWarning, match="fell to 1.0 of 20 particles at step 1"):
        assert run_filter(key, bootstrap_filter(Blind(), num_particles=20), np.array([1100.0, 9000])).warned
    assert not run_filter(key, bootstrap_filter(Blind(), num_particles=20), np.array([1100.0, 1100])).warned


def test_an_integer_beside_a_nan_is_not_missing(key):
    def log_observation(self, state, seen, t):
        return -seen["count"] - jnp.where(jnp.isnan(seen["level"]), 0, seen["level"])

    series = {"count": np.array([7, 2]), "level": np.array([np.nan, 0.5])}
    result = run_filter(key, with_methods(log_observation=log_observation), series)
    np.testing.assert_allclose(result.log_increments, [-7, -2.5])


def test_the_largest_weight_can_decide_when_to_resample(key):
    result = run_filter(key, bootstrap_filter(Blind(), num_particles=100, ess_order=np.inf), FLOW, keep_paths=True)
    is_due = np.sum(np.exp(result._steps._log_weights), axis=1) < 50  # the largest weight is one
    np.testing.assert_array_equal(result.resampled[1:], is_due[:-1])
    assert (is_due & (result.ess > 50)).any()


class Uneven(Blind):
    """Years pass between the observations. `read` says how the model looks that up."""

    gaps: object = None

    def transition(self, key, previous, t):
        return previous + self.drift * jnp.sqrt(self.read(t)) * jax.random.normal(key)

    def read(self, t):
        return self.gaps[t]


def test_uneven_gaps_are_the_same_as_missing_years(key):
    years = np.flatnonzero(~np.isnan(GAPS))
    filter = bootstrap_filter(Uneven(gaps=np.diff(years, prepend=-1)), num_particles=5000)
    result = run_filter(key, filter, GAPS[years])
    assert abs(result.log_evidence - [*nile.kalman(GAPS)][2][-1]) < 4.5 * result.log_evidence_se < 0.7


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda self, t: self.gaps[t], "At step 99, model reads entry 99 of an array of 50"),
        (lambda self, t: jnp.ones((50, 2))[t // 2 + 1, 1], "entry 50 of an array of 50"),
        (lambda self, t: jnp.sum(self.gaps[t - jnp.array([50, 49])]), "entry 50 of an array of 50"),
        (lambda self, t: self.gaps[t % 50] + self.gaps[t // 2] + self.gaps[jnp.minimum(t, 49)], None),
        (lambda self, t: jnp.where(t < 50, self.gaps[t], 1) + jnp.take(self.gaps, t, mode="clip"), None),
    ],
)
def test_an_input_that_is_too_short_is_refused_even_under_jit(key, read, message):
    def run(gaps):
        return run_filter(
            key, bootstrap_filter(type("Short", (Uneven,), {"read": read})(gaps=gaps), num_particles=5), FLOW
        )

    with pytest.raises(ValueError, match=message) if message else contextlib.nullcontext():
        jax.eval_shape(run, np.ones(50))


def test_one_step_too_many_for_an_input_is_refused(key):
    filter = bootstrap_filter(Uneven(gaps=np.ones(1)), num_particles=5)
    state, _ = filter.step(key, filter.init(key), None)
    with pytest.raises(ValueError, match="At step 1, model reads entry 1 of an array of 1"):
        filter.step(key, state, None)


def test_the_optimised_filters_fit_is_nearly_the_least(rng):
    centres = rng.normal(size=40)
    matrix = np.exp(-(np.subtract.outer(centres, centres) ** 2) / 0.2)
    goal = matrix.mean(axis=1) * np.exp(-2 * (centres - 1) ** 2)
    fit = np.asarray(non_negative_least_squares(jnp.asarray(matrix), jnp.asarray(goal)))
    assert fit.min() >= 0
    assert np.linalg.norm(matrix @ fit - goal) < optimize.nnls(matrix, goal)[1] + 0.01 * np.linalg.norm(goal)


def test_the_optimised_filter_evens_out_the_weights(key):
    """With a transition much narrower than the particles' spread, its mixture can match the posterior closely."""
    filter = sequential.optimised_auxiliary_filter(Blind(noise=60.0), num_particles=200, defensive_share=0)
    assert run_filter(key, filter, np.array([1200.0])).ess[0] > 165  # the bootstrap filter has about 90


@pytest.mark.parametrize(
    "make", [sequential.auxiliary_filter, sequential.improved_auxiliary_filter, sequential.optimised_auxiliary_filter]
)
def test_a_lookahead_of_zero_causes_no_bias(key, make):
    runs = jax.jit(jax.vmap(lambda key: run_filter(key, make(Boxed(noise=20.0), num_particles=20), np.array([1150.0]))))
    result = runs(jax.random.split(key, 2000))
    predictive = stats.norm(nile.START, np.hypot(nile.SPREAD, nile.DRIFT))
    assert_unbiased(np.exp(result.log_evidence), (predictive.cdf(1170) - predictive.cdf(1130)) / 40)
    assert (result.num_nan == 0).all()


def with_methods(**methods):
    return bootstrap_filter(type("Faulty", (Blind,), methods)(), num_particles=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: bootstrap_filter(Blind, num_particles=5), "model must be an instance"),
        (lambda _: bootstrap_filter(sequential.StateSpaceModel(), num_particles=5), "lacks initial and transition"),
        (lambda _: sequential.guided_filter(Blind(), num_particles=5), "lacks propose and log_proposal"),
        (lambda _: sequential.auxiliary_filter(Switching(), num_particles=5), "lacks predict"),
        (lambda _: sequential.conditional_filter(Switching(), num_particles=5, ancestor_sampling=True), "log_trans"),
        (lambda _: bootstrap_filter(Blind(), num_particles=0), "num_particles must be at least 1"),
        (lambda _: bootstrap_filter(Blind(), num_particles=5, ess_share=2), "ess_share must be between"),
        (lambda _: bootstrap_filter(Blind(), num_particles=5, num_resampled=6), "num_resampled must be at most"),
        (lambda _: bootstrap_filter(Blind(), num_particles=5, resampling="best"), "resampling must be one of"),
        (lambda _: bootstrap_filter(Blind(), num_particles=5, ess_order="max"), "ess_order must be a Python number"),
        (lambda _: sequential.optimised_auxiliary_filter(Blind(), num_particles=5, num_kernels=6), "num_kernels must"),
        (lambda _: sequential.optimised_auxiliary_filter(Blind(), num_particles=10**7), "Lower num_kernels"),
        (lambda key: run_filter(key, Blind(), FLOW), "filter must be a filter"),
        (lambda key: run_filter(key, with_methods(), []), "non-empty leading axis"),
        (lambda key: run_filter(key, with_methods(), {"a": FLOW, "b": FLOW[1:]}), "same non-empty leading axis"),
        (lambda key: run_filter(key, with_methods(), [1.0, "NA"]), "NaN for a missing one"),
        (lambda key: run_filter(key, with_methods(), FLOW, reference=FLOW), "reference is needed by conditional"),
        (
            lambda key: run_filter(key, sequential.conditional_filter(Blind(), num_particles=5), FLOW, reference=FLOW),
            "101",
        ),
        (lambda key: run_filter(key, with_methods(), np.ones((3, 2))), "log_observation must return a scalar"),
        (lambda key: run_filter(key, with_methods(transition=lambda *_: jnp.ones(2)), FLOW), "transition returns has"),
        (lambda key: run_filter(key, with_methods(initial=lambda *_: 0), FLOW), "let initial return floats"),
        (lambda key: jax.eval_shape(lambda: run_filter(key, with_methods(), FLOW).paths), "keep_paths=False"),
    ],
)
def test_bad_input_is_refused_by_name(key, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(key)


@pytest.mark.parametrize("faults", [[0.0, -np.inf, 0.0], [np.nan, np.inf, np.nan], [np.inf, -np.inf, 0.0]])
def test_many_particles_are_summed_as_few_are(rng, faults):
    raw, rows = np.append(rng.normal(size=20), faults), rng.normal(size=(2, 23))
    given = jax.device_put((raw, np.where(raw < np.inf, np.exp(raw), 0), rows))
    found, wanted = (jax.jit(summed)(*given) for summed in (_by_products, _by_one_table))
    chex.assert_trees_all_close(found, wanted, rtol=1e-5)


def test_a_series_far_from_zero_keeps_its_digits_or_is_refused(key, rng, float32):
    class Far(Blind):
        def initial(self, key):
            return 5.4e6 + self.drift * jax.random.normal(key)

    offsets, filter = (
        np.cumsum(rng.normal(0, 0.05, 400)) + rng.normal(0, 0.5, 400),
        bootstrap_filter(Far(0.05, 0.5), num_particles=1000),
    )
    cov = 0.05**2 * (1 + np.minimum.outer(*[np.arange(1, 401)] * 2)) + 0.25 * np.eye(400)
    result = run_filter(key, filter, 5.4e6 + offsets, keep_paths=True)
    assert (
        abs(result.log_evidence - stats.multivariate_normal(cov=cov).logpdf(offsets)) < 4.5 * result.log_evidence_se < 2
    )
    last = (cov[-1] - 0.25 * (np.arange(400) == 399)) @ np.linalg.solve(cov, offsets)
    assert abs(result.mean()[-1] - 5.4e6 - last) < 0.05
    with pytest.raises(ValueError, match="float32 would round away"):
        jax.jit(lambda key: run_filter(key, filter, 5.4e6 + offsets).log_evidence)(key)


def test_a_model_with_every_method_compiles_once(key, compilations, float32):
    sequential.run_filter(key, sequential.guided_filter(nile.Guided(38.0), num_particles=500), nile.FLOW)
    before = compilations()
    sequential.run_filter(key, sequential.guided_filter(nile.Guided(39.0), num_particles=500), nile.FLOW)
    assert compilations() == before


def test_a_heading_across_the_cut_has_circular_estimates(key):
    class Heading(sequential.StateSpaceModel):
        def initial(self, key):
            return {"angle": jax.random.uniform(key, minval=-np.pi, maxval=np.pi), "speed": 5.0}

        def transition(self, key, previous, t):
            return previous

        def log_observation(self, state, observation, t):
            return 20 * jnp.cos(state["angle"] - observation)

    filter, options = sequential.bootstrap_filter(Heading(), num_particles=20_000), {"periodic": {"angle": True}}
    runs = [sequential.run_filter(k, filter, [np.pi], keep_paths=True, **options) for k in jax.random.split(key)]
    exact, sd = stats.vonmises(20), np.sqrt(-2 * np.log(special.i1(20) / special.i0(20)))
    for run in runs[0], jaxais.fuse(runs):
        mean, error = run.mean()["angle"], sd / np.sqrt(run.ess)
        assert np.pi - abs(mean) < 4 * error and abs(run.std()["angle"] - sd) < 4 * error
        assert abs(run.quantile(0.9)["angle"] - mean - exact.ppf(0.9)) < 8 * error
        np.testing.assert_allclose(run.mean()["speed"], 5, rtol=1e-5)


def test_pandas_own_missing_value_is_a_missing_observation():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"count": pandas.array([1, None], dtype="Int64"), "level": [0.5, None]})
    np.testing.assert_array_equal(jaxais.sequential.model.series(frame), [[1, 0.5], [np.nan, np.nan]])
