"""Calls that follow the manual, with the default settings, give the right number or an error that keeps the work."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import stats

import jaxais
from jaxais import SamplingError, SamplingWarning, mcmc, sequential, static
from jaxais.core import vetting
from jaxais.core.layout import Layout

pytestmark = pytest.mark.usefixtures("float32")

KEY = jax.random.key(0)
WIDE = jaxais.Gaussian(np.zeros(2, np.float32), scale=2.0)


def normal(x, mean=0.0, sd=1.0):
    return norm.logpdf(x, mean, sd).sum()


@pytest.mark.parametrize("make", [mcmc.adaptive_metropolis, mcmc.slice_sampler])
def test_every_kernel_warms_up(make):
    result = jaxais.run(KEY, make(lambda x: normal(x, 170.0)), np.zeros(4), num_steps=5000)
    assert (
        abs(result.expectation(lambda x: (x - 170) ** 2) - 1)
        < 4 * result.expectation_se(lambda x: (x - 170) ** 2)
        < 0.15
    )


def test_a_climb_that_outlasts_the_warm_up_is_warned_of():
    kernel = mcmc.slice_sampler(lambda x: normal(x, 170.0), step_size=5.0)
    with pytest.warns(SamplingWarning, match="had not reached the mass"):
        result = jaxais.run(KEY, kernel, np.zeros(4), num_steps=5000, num_warmup=0)
    assert jax.jit(lambda result: result.warned)(result)


def test_a_checkpoint_keeps_the_warm_up_that_it_began_with(crashes, tmp_path):
    """Earlier releases gave most kernels none by default."""
    call = functools.partial(jaxais.run, KEY, mcmc.random_walk(normal, step_size=2.0), np.zeros(4), num_steps=500)
    crashes(lambda: call(num_warmup=0, checkpoint=tmp_path / "state"), 3)
    np.testing.assert_array_equal(call(checkpoint=tmp_path / "state").samples, call(num_warmup=0).samples)


GROUPS = np.array([1, 1, 2, 2])
READS = {
    "array": lambda g, a: a[g],
    "vmap": lambda g, a: jax.vmap(lambda i: a[i])(g),
    "scan": lambda g, a: lax.scan(lambda total, i: (total + a[i], None), 0.0, g)[0],
    "fori_loop": lambda g, a: lax.fori_loop(0, 4, lambda n, total: total + a[jnp.asarray(g)[n]], 0.0),
    "table": lambda g, a: a[jnp.stack([g, g], 1).astype(float)[:, 1].astype(int)],
    "sum by groups": lambda g, a: jax.ops.segment_sum(jnp.tile(a, 2), g, 2),
    "write": lambda g, a: jnp.zeros(2).at[g].set(jnp.tile(a, 2)),
    "beside a parameter": lambda g, a: jnp.outer(a, a)[jnp.argmax(a), g],
}


@pytest.mark.parametrize("name", READS)
def test_groups_numbered_from_one_are_refused_wherever_they_are_read(name):
    def log_density(groups, a):
        return normal(a) + normal(READS[name](groups, a))

    def trace(groups):
        return jax.eval_shape(lambda: static.multiple_importance(KEY, Partial(log_density, groups), WIDE, num_rounds=9))

    trace(GROUPS - 1)
    with pytest.raises(ValueError, match=r"index 2 along an axis of length 2.*start at 0"):
        trace(GROUPS)


def test_so_are_those_in_a_partial_or_under_the_callers_vmap():
    def log_density(groups, a):
        return normal(a[groups])

    with pytest.raises(ValueError, match="index 2 along"):
        jaxais.run(KEY, mcmc.nuts(Partial(log_density, GROUPS)), np.zeros((2, 2)), num_steps=9)
    with pytest.raises(ValueError, match="index 2 along"):
        jax.vmap(lambda g: jaxais.sample(KEY, Partial(log_density, g), np.zeros(2)))(jnp.stack([GROUPS - 1, GROUPS]))
    with pytest.raises(ValueError, match="index 2 along"):
        sequential.ibis(KEY, normal, lambda a, y, t: -a[y], GROUPS, start=np.eye(4, 2))

    class Emitting(Level):
        def log_observation(self, state, observation, t):
            return jnp.log(jnp.full((2, 2), 0.5))[(state > 0).astype(int), observation]

    filter = sequential.bootstrap_filter(Emitting(1.0), num_particles=9)
    for run in sequential.run_filter, functools.partial(sequential.fixed_lag_smoother, lag=1):
        with pytest.raises(ValueError, match="index 2 along"):
            run(KEY, filter, GROUPS)
    with pytest.raises(ValueError, match="index 2 along"):
        sequential.smc_squared(KEY, normal, lambda _: filter, GROUPS, start=np.eye(4, 2))


def traced_check(term):
    """Of data that are arguments of the caller's `jit`. It compiles no sampler."""
    layout, start = Layout.of_point("a", np.zeros(2)), np.zeros(2, np.float32)
    return jax.jit(lambda g: vetting.vetted(Partial(lambda a: term(g, a).sum()), layout, start)(jnp.ones(2)))


@pytest.mark.parametrize("name", READS)
def test_so_are_those_that_are_arguments_of_the_callers_jit(name):
    checked = traced_check(READS[name])
    assert np.isfinite(checked(GROUPS - 1))
    for groups, index in [(GROUPS, 2)] + [([0, 1, 7, 1], 7), ([0, -3, 1, 1], -3)] * (
        name not in ("sum by groups", "write")
    ):
        with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=f"index {index} along an axis of length 2"):
            checked(np.array(groups)).block_until_ready()


def test_the_error_reaches_the_caller_of_a_run_or_of_its_own_loop():
    def log_density(groups, a):
        return normal(a[groups])

    def log_evidence(groups):
        return static.multiple_importance(KEY, Partial(log_density, groups), WIDE, num_rounds=9).log_evidence

    with pytest.raises(jax.errors.JaxRuntimeError, match="index 5 along"):
        jax.jit(jax.vmap(log_evidence))(np.array([[0, 1], [0, 5]])).block_until_ready()
    with pytest.raises(ValueError, match="index 2 along"):
        jaxais.importance_sampling(Partial(log_density, GROUPS)).init(KEY, WIDE)


@pytest.mark.parametrize(
    "term",
    [
        lambda g, a: jnp.where(g < 2, norm.logpdf(a[g]), 0),
        lambda g, a: (g < 2) * a[g] ** 2,
        lambda g, a: a.at[g].get(mode="clip"),
        lambda g, a: a[jnp.nonzero(g < 2, size=2)],
        lambda g, a: jax.ops.segment_sum(jnp.tile(a, 2), g * np.array([0, 1, 1, 1]), 2),
        lambda g, a: lax.map(lambda i: lax.cond(i < 2, lambda: a[i], lambda: 0.0), g),
    ],
)
def test_padding_that_is_masked_is_no_fault(term):
    jax.eval_shape(lambda: static.multiple_importance(KEY, lambda a: term(GROUPS, a).sum(), WIDE, num_rounds=9))
    assert np.isfinite(traced_check(term)(GROUPS))


def holed(x):
    return jnp.where(x[0] > 1, jnp.nan, normal(x))


@pytest.mark.parametrize(
    "call",
    [
        lambda: static.multiple_importance(KEY, holed, WIDE, num_rounds=1000),
        lambda: jaxais.run(KEY, mcmc.slice_sampler(holed, bounds=(-9, 9)), np.zeros((4, 2)), num_steps=300),
    ],
)
def test_nan_is_an_error_that_names_a_point_and_keeps_the_result(call):
    with pytest.raises(SamplingError, match=r"NaN.*such as \[[1-9].*To mean zero density, return -inf") as caught:
        call()
    result = pickle.loads(pickle.dumps(caught.value.result.mean())), caught.value.result
    assert abs(result[0][0] - stats.truncnorm(-np.inf, 1).mean()) < 4 * result[1].mean_se()[0]
    assert "\nError: " in result[1].summary()


class Level(sequential.StateSpaceModel):
    step: float

    def initial(self, key):
        return jax.random.normal(key)

    def transition(self, key, previous, t):
        return previous + self.step * jax.random.normal(key)

    def log_observation(self, state, observation, t):
        return norm.logpdf(observation, state)


def level_series(seed):
    rng = np.random.default_rng(seed)
    return np.cumsum(0.3 * rng.normal(size=200)) + rng.normal(size=200)


def level_likelihood(step, series):
    times = np.arange(1, len(series) + 1)
    return stats.multivariate_normal(cov=1 + step**2 * np.minimum.outer(times, times) + np.eye(len(times))).logpdf(
        series
    )


@jax.jit
def filtered(step, series):
    filter = sequential.bootstrap_filter(Level(step), num_particles=1000)
    return jax.vmap(lambda key: sequential.run_filter(key, filter, series))(jax.random.split(KEY, 20))


@pytest.mark.parametrize(("step", "outlier"), [(0.3, 0), (0.05, 0), (0.01, 0), (0.05, 12)])
def test_a_filters_error_covers_or_it_warns(step, outlier):
    series = level_series(1) + outlier * (np.arange(200) == 100)
    runs = filtered(step, series)
    misses = np.abs(runs.log_evidence - level_likelihood(step, series)) > 2 * runs.log_evidence_se
    assert np.sum(misses & ~runs.warned) <= 3
    if step == 0.3:
        assert not runs.warned.any()
    else:
        with pytest.warns(SamplingWarning, match="lags behind|effective sample size"):
            runs.check()


def test_filters_fuse():
    runs = filtered(0.3, series := level_series(1))
    few = jax.tree.map(lambda leaf: np.asarray(leaf)[[0, 1, 2, 3, 0]], runs)
    fused, shares = jaxais.fuse(few), jax.nn.softmax(few.log_evidence[:4])
    assert abs(fused.log_evidence - level_likelihood(0.3, series)) < 4 * fused.log_evidence_se
    assert fused.log_evidence_se < 0.7 * few.log_evidence_se.min()
    assert fused.state.particles.shape == (4000,)
    traced = jax.jit(lambda runs: ((both := jaxais.fuse(runs)).log_evidence, both.log_evidence_se, both.mean()[-1]))
    np.testing.assert_allclose(traced(few), (fused.log_evidence, fused.log_evidence_se, fused.mean()[-1]), rtol=1e-4)
    np.testing.assert_allclose([fused.log_increments.sum(), fused.log_mean_weight], fused.log_evidence, rtol=1e-5)
    np.testing.assert_allclose(fused.mean()[-1], shares @ few.mean()[:4, -1], atol=1e-4)
    np.testing.assert_allclose(fused.mean()[-1], np.exp(fused.log_weights) @ fused.state.particles, atol=1e-4)


def test_a_large_bias_is_in_the_error():
    with pytest.warns(SamplingWarning, match="fitted to the draws"):
        start = jaxais.Gaussian(np.zeros(30), scale=1.0)
        result = jaxais.run(KEY, jaxais.amis(normal, num_samples=500), start, num_steps=20)
    assert result.log_evidence_se / 2 < -result.log_evidence < 2 * result.log_evidence_se


def tempered(start, key=KEY):
    return jaxais.run(key, sequential.tempered_smc(normal, num_moves=3), start, num_steps=6)


@pytest.mark.parametrize(
    "call",
    [
        tempered,
        lambda box: jaxais.run(KEY, jaxais.importance_sampling(normal), box, num_steps=50, keep_samples=False),
        lambda box: static.multiple_importance(KEY, normal, box, num_rounds=3000),
    ],
)
def test_mass_outside_a_bounded_start_is_an_error(call):
    with pytest.raises(SamplingError, match="mass outside the support of the start") as caught:
        call(jaxais.Uniform(-1, [5, 5]))
    assert abs(caught.value.result.log_evidence - 2 * stats.norm.logcdf(1)) < 4 * caught.value.result.log_evidence_se
    covered = call(jaxais.Uniform(-5, [5, 5]))
    assert abs(covered.log_evidence) < 4 * covered.log_evidence_se


def test_so_is_mass_that_a_kernels_proposal_cannot_reach():
    def run(low):
        kernel = mcmc.independent_mh(normal, proposal=jaxais.Uniform(low, [5, 5]))
        return jaxais.run(KEY, kernel, np.zeros((4, 2)), num_steps=3000)

    with pytest.raises(SamplingError, match="mass outside the support of proposal"):
        run(-2)
    assert np.all(np.abs((covered := run(-5)).mean()) < 4 * covered.mean_se())


def drawn(steps, mean=0.0, sd=1.0, seed=0, **options):
    sampler = jaxais.importance_sampling(Partial(normal, mean=mean, sd=sd), samples_per_proposal=100)
    start = jaxais.Gaussian(np.full(2, mean), scale=2.0)
    return jaxais.run(jax.random.key(seed), sampler, start, num_steps=steps, **options)


@pytest.mark.parametrize("keep_samples", [True, False])
def test_shared_draws_count_once(keep_samples, tmp_path):
    short, long = (drawn(steps, keep_samples=keep_samples) for steps in (200, 220))
    jaxais.save(tmp_path / "r", short)
    fused = jaxais.fuse([jaxais.load(tmp_path / "r"), long])
    assert (fused.log_evidence, fused.log_evidence_se) == (long.log_evidence, long.log_evidence_se)
    if keep_samples:
        assert jaxais.fuse([jaxais.fuse([drawn(200, seed=1), short]), short]).num_evals == 40_000


@pytest.mark.parametrize("keep_samples", [True, False])
def test_so_they_do_under_jit(keep_samples):
    @jax.jit
    def estimates(seed):
        short, long = (drawn(steps, seed=seed, keep_samples=keep_samples) for steps in (200, 220))
        fused = jaxais.fuse([short, drawn(220, keep_samples=keep_samples), long])
        return [(run.log_evidence, run.log_evidence_se, *run.mean_se(), run.num_evals) for run in (fused, long)]

    np.testing.assert_allclose(*estimates(0), rtol=1e-3, atol=1e-6)
    assert estimates(1)[0][-1] == 44_000


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda key, size: static.multiple_importance(key, normal, WIDE, num_rounds=size),
        lambda key, size: sequential.run_filter(key, sequential.sis(Level(0.3), num_particles=size), np.ones(2)),
    ],
)
def test_so_does_the_noise_that_two_sizes_share_with_one_key(call, is_traced):
    def errors(key):
        small, large = call(key, 2000), call(key, 3000)
        return jaxais.fuse([small, large]).log_evidence_se, large.log_evidence_se

    np.testing.assert_allclose(*(jax.jit(errors) if is_traced else errors)(KEY), rtol=1e-3)


def test_a_boolean_is_no_log_likelihood_of_a_series():
    with pytest.raises(TypeError, match="not a Boolean"):
        sequential.ibis(KEY, normal, lambda x, y, t: x > y, np.ones(2), start=np.arange(4.0))


def test_shared_draws_count_once_in_a_combination_under_jit():
    short, long = drawn(200), drawn(220)
    combined = jax.jit(static.combine)([short, long])
    np.testing.assert_allclose([combined.value, combined.se], [long.mean(), long.mean_se()], rtol=1e-4)


@pytest.mark.parametrize("other", [{"mean": 5.0}, {"sd": 1.3}])
def test_runs_on_different_targets_are_not_fused(other):
    with pytest.raises(SamplingError, match="not runs on one target"):
        jaxais.fuse([drawn(200), drawn(200, **other)])


def test_results_that_carry_their_own_errors_fuse_too(tmp_path):
    runs = [tempered(WIDE, key) for key in jax.random.split(KEY, 3)] + [drawn(200)]
    fused, sizes = jaxais.fuse(runs), np.array([1000, 1000, 1000, 20_000])
    shares = sizes * np.exp([run.log_evidence for run in runs]) / sizes.sum()
    np.testing.assert_allclose(np.exp(fused.log_evidence), shares.sum(), rtol=1e-5)
    np.testing.assert_allclose(fused.mean(), shares @ [run.mean() for run in runs] / shares.sum(), atol=1e-5)
    assert abs(fused.log_evidence) < 4 * fused.log_evidence_se < 4 * runs[-1].log_evidence_se
    assert np.all(np.abs(fused.mean()) < 4 * fused.mean_se()) and np.all(fused.mean_se() < runs[-1].mean_se())
    jaxais.save(tmp_path / "r", fused)
    assert jaxais.load(tmp_path / "r").summary() == fused.summary()


def test_a_date_keeps_its_digits_in_a_summary_and_in_a_file(tmp_path):
    with jax.enable_x64(True):
        start = jaxais.Gaussian(2459000.3712, scale=0.003)
        result = static.multiple_importance(KEY, lambda x: normal(x, 2459000.3712, 0.002), start, num_rounds=9000)
        jaxais.save(tmp_path / "r", result)
        wanted = float(result.mean()), result.summary()
    assert "2459000.371" in wanted[1] and "2459000.367" in wanted[1]
    for _ in range(2):
        loaded = jaxais.load(tmp_path / "r")
        assert (loaded.mean(), loaded.summary()) == wanted
        assert abs(loaded.resample(KEY, 100).std() - 0.002) < 0.0006
        assert abs(jaxais.fuse([loaded]).mean() - wanted[0]) < 1e-8
        jaxais.save(tmp_path / "r", loaded)
    with pytest.raises(SamplingError, match="float32 draws it in steps"):
        jaxais.run(KEY, jaxais.importance_sampling(lambda x: 0 * x), loaded.proposals, num_steps=1)


def test_data_are_taken_as_they_come():
    class Drifting(Level):
        drifts: list

        def transition(self, key, previous, t):
            return super().transition(key, previous, t) + self.drifts[t]

        def log_observation(self, state, observation, t):
            return norm.logpdf(observation / 1e9, state)

    def log_evidence(series, drifts=np.array([0.1, 0.2, 0.3])):  # noqa: B008
        return sequential.run_filter(
            KEY, sequential.bootstrap_filter(Drifting(1.0, drifts), num_particles=99), series
        ).log_evidence

    series = np.array([1e9, 2e9, 3e9])
    wanted = log_evidence(series)
    for same in series.astype(np.int64), pd.Series(series.astype(np.int64)), series.astype(">f8"):
        assert log_evidence(same) == wanted
    assert log_evidence(series, [0.1, 0.2, 0.3]) == log_evidence(series, pd.Series([0.1, 0.2, 0.3])) == wanted
    assert log_evidence([1e9, None, 3e9]) == log_evidence([1e9, np.nan, 3e9])
    assert jaxais.Gaussian(pd.Series([3 * 10**9]), scale=1.0).centres == 3e9
    assert mcmc.random_walk(normal, step_size=1.0).init(KEY, pd.DataFrame(np.eye(4, 2))).positions.shape == (4, 2)


def test_hamiltonian_kernels_take_a_while_loop():
    def log_density(x):
        return lax.while_loop(lambda carry: carry[0] < 3, lambda carry: (carry[0] + 1, carry[1] - x**2 / 6), (0, 0.0))[
            1
        ]

    result = jaxais.run(KEY, mcmc.hmc(log_density, step_size=0.4, num_leapfrog_steps=3), np.zeros(4), num_steps=1000)
    assert abs(result.expectation(jnp.square) - 1) < 4 * result.expectation_se(jnp.square) < 0.2
    for unit in 1e-25, 1e25:
        np.testing.assert_allclose(
            result.expectation_se(lambda x, unit=unit: unit * x) / unit, result.mean_se(), rtol=1e-3
        )


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_error_of_an_expectation_scales_with_its_unit(unit):
    for result in drawn(200), tempered(WIDE):
        np.testing.assert_allclose(result.expectation_se(lambda x: unit * x) / unit, result.mean_se(), rtol=1e-3)
