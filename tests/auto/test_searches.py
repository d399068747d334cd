"""Modes that one search would miss, the list of modes, and exchangeable components."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxais
from bench import many_modes, published
from jaxais.auto.explore.searches import refitting
from jaxais.auto.explore.searches.census import Census
from jaxais.auto.explore.searches.unordered import Unordered
from jaxais.models import exchanging
from jaxais.transforms.bounds import Bounds
from jaxais.transforms.chart import Chart
from jaxais.transforms.space import Space
from tests.auto.test_modes import CLUSTERS, ONE_MODE, four_means
from tests.helpers import assert_same

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.optimised]

KEY = jax.random.key(0)
# All in four dimensions, so that they share their stages.
NEEDLE = many_modes.needle()


def sample(problem, key=KEY, **options):
    return jaxais.sample(key, problem.log_density, problem.init, **problem.options | options)


def assert_right(result, log_evidence, most_error=0.002):
    assert abs(result.log_evidence - log_evidence) < 5 * result.log_evidence_se < 5 * most_error


def comb(x):
    """Three hundred peaks, all but one of which hold no mass."""
    teeth = 30 * (jnp.cos(600 * jnp.pi * x[0]) - 1) - 20
    return jnp.logaddexp(teeth, norm.logpdf(x[0], 0.7016, 5e-5)) + norm.logpdf(x[1:], 0.5, 0.05).sum()


def test_a_needle_on_a_plateau_is_climbed_from_the_draws_that_hit_it():
    for seed in range(5):
        assert_right(sample(NEEDLE, jax.random.key(seed)), math.log(2))


def test_a_narrow_peak_on_a_wide_one_is_found_by_the_inner_probes():
    def log_density(x):  # no climber from afar meets the narrow one, and hardly a draw of the wide one
        return jnp.logaddexp(norm.logpdf(x, 0.5, 0.1).sum(), norm.logpdf(x, 0.51, 0.002).sum())

    for seed in range(3):
        assert_right(jaxais.sample(jax.random.key(seed), log_density, NEEDLE.init, bounds=(0, 1)), math.log(2))


def test_on_a_rugged_target_the_searches_go_on_until_they_agree():
    for seed in range(3):
        result = jaxais.sample(jax.random.key(seed), comb, NEEDLE.init, bounds=(0, 1))
        assert_right(result, 0, 0.003)
        assert result.num_evals > 100_000 and "independent searches" in result.summary()


def test_searches_that_the_budget_cuts_short_warn_and_go_on_with_a_higher_one(tmp_path):
    options = {"bounds": (0, 1), "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(jaxais.SamplingWarning):
        result = jaxais.sample(KEY, comb, NEEDLE.init, budget=100_000, **options)
    assert result.alarms["modes"] and result.num_evals <= 100_000
    assert_right(jaxais.sample(KEY, comb, NEEDLE.init, **options), 0, 0.003)


def test_an_integrator_that_is_stored_in_every_stage_gives_the_result_of_sample(tmp_path):
    integrator, seen = jaxais.Integrator(NEEDLE.init, bounds=(0, 1), gradients=True), []
    state, answer = integrator.init(KEY), jax.jit(jax.vmap(jax.value_and_grad(NEEDLE.log_density)))
    while not integrator.done(state):
        if seen[-1:] != [state._stage]:
            seen.append(state._stage)
            jaxais.save(tmp_path / "state.npz", state)
            state = jaxais.load(tmp_path / "state.npz")
        values, gradients = answer(integrator.ask(state))
        state = integrator.tell(state, values, gradients=gradients)
    assert "polishing" in seen
    assert_right(result := integrator.result(state), math.log(2))
    assert result.num_evals == sample(NEEDLE).num_evals


def test_a_finished_checkpoint_gives_the_same_result(tmp_path):
    first, second = (sample(NEEDLE, checkpoint=tmp_path / "run.npz") for _ in range(2))
    assert_same((first.log_evidence, first.alarms), (second.log_evidence, second.alarms))


def test_the_census_counts_a_search_once_at_each_peak_and_wants_a_quorum():
    def counted(census, places, searches):
        centres = np.array(places, float)[:, None]
        return census.with_peaks(centres, np.ones((len(centres), 1, 1)), -centres[:, 0], np.array(searches))

    census = counted(Census.empty(1).replace(is_deep=True), [0, 0.1, 0, 0, 20, 1.5], [0, 0, 1, -1, 2, 3])
    assert census.visits.tolist() == [2, 1, 1] and census.have_agreed.tolist() == [True, True, False, True]
    assert not census.has_quorum and not census.is_complete
    census = counted(census, [0, 0, 0], [0, 1, 2])
    assert census.has_quorum and census.is_complete


def test_the_modes_have_their_shares_places_and_spreads():
    shares, centres, sds = np.array([0.7, 0.28, 0.02]), np.outer([0.2, 0.8, 0.5], np.ones(4)), np.array([2, 1, 3]) / 100

    def log_density(x):
        return jax.nn.logsumexp(norm.logpdf(x, centres, sds[:, None]).sum(axis=1), b=shares)

    result = jaxais.sample(KEY, log_density, NEEDLE.init, bounds=(0, 1))
    modes = result.modes()
    np.testing.assert_allclose([mode.share for mode in modes], shares, rtol=0.02)
    np.testing.assert_allclose([mode.mean for mode in modes], centres, atol=0.002)
    np.testing.assert_allclose([mode.peak for mode in modes], centres, atol=0.01)
    np.testing.assert_allclose([mode.std[0] for mode in modes], sds, rtol=0.05)
    assert "3 separate modes" in result.summary() and "exchangeable" not in result.summary()


def test_a_curved_or_heavy_tailed_target_has_one_mode():
    def banana(x):
        return norm.logpdf(x[0]) + norm.logpdf(x[1:], x[0] ** 2, 0.5).sum()

    for log_density in (banana, lambda x: -4.5 * jnp.log1p(x @ x / 5)):
        assert len(jaxais.sample(KEY, log_density, np.zeros(4)).modes()) == 1


def test_a_histogram_prior_with_empty_bins_raises_no_alarm():
    histogram = stats.rv_histogram((np.array([1, 0, 2, 0, 0, 3, 0, 1, 0, 2, 0, 1]), np.arange(13.0)), density=False)
    model = jaxais.from_prior([histogram] * 4, lambda x: norm.logpdf(6, x, 3).sum())
    masses = np.diff(histogram.cdf(np.arange(13.0))) * np.diff(stats.norm.cdf(np.arange(13.0), 6, 3))
    assert_right(jaxais.sample(KEY, model), 4 * math.log(masses.sum()), 0.005)


def test_exchangeable_components_are_suggested_ordered_and_counted(tmp_path):
    assert "exchangeable" in jaxais.sample(KEY, four_means, np.zeros(4), scale=20).summary()
    for bounds in (None, (-60, 60)):
        result = jaxais.sample(KEY, four_means, np.zeros(4), scale=20, bounds=bounds, exchangeable=True)
        assert_right(result, ONE_MODE + math.log(24))
        np.testing.assert_allclose(result.mean(), CLUSTERS.sum(axis=1) / (15 + 1 / 400), atol=0.005)
    jaxais.save(tmp_path / "fit.npz", result)
    assert_right(jaxais.load(tmp_path / "fit.npz").reweight(four_means), ONE_MODE + math.log(24))


def test_the_components_of_a_model_may_have_a_simplex_of_weights():
    y = CLUSTERS[:2].ravel()[5:]

    def model(counts):
        def log_likelihood(p):
            return jax.nn.logsumexp(norm.logpdf(y[:, None], p["means"]), b=p["weights"], axis=1).sum()

        return jaxais.from_prior(
            {"means": stats.norm(np.zeros(2), 20), "weights": stats.dirichlet(counts)}, log_likelihood
        )

    parts = sum(stats.multivariate_normal(np.zeros(len(x)), np.eye(len(x)) + 400).logpdf(x) for x in (y[:10], y[10:]))
    exact = parts + math.log(2 * 6) + math.lgamma(12) + math.lgamma(17) - math.lgamma(29)
    result = jaxais.sample(KEY, model([2, 2]), exchangeable=("means", "weights"), budget=8000)
    assert_right(result, exact, 0.01)
    np.testing.assert_allclose(result.mean()["weights"], [12 / 29, 17 / 29], atol=0.005)
    for counts, names in (([2, 5], ("means", "weights")), ([2, 2], "means")):
        with pytest.raises(ValueError, match="not exchangeable"):
            jaxais.sample(KEY, model(counts), exchangeable=names, budget=8000)


@pytest.mark.parametrize("high", [np.inf, 9.0])
def test_an_ordering_pulls_gradients_back_as_autodiff_does(high):
    never = np.zeros(4, bool)
    chart = Chart(np.full(4, -np.inf), np.full(4, high), never, never, never, never, ordered=(0, 2, 3))
    free, slopes = np.array([1, 2, 0.3, 0.6], np.float32), np.array([1.0, -2, 3, 0.5])
    expected = jax.grad(lambda free: (found := chart.outward(free))[0] @ slopes + found[1].sum())(free)
    np.testing.assert_allclose(chart.pulled_back(*chart.outward(free), slopes), expected, rtol=1e-5)
    np.testing.assert_allclose(chart.inward(chart.outward(free)[0]), free, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exchangeable": ("a", "z")}, "names 'z'"),
        ({"exchangeable": ("a", "c")}, "must share a first axis"),
        ({"exchangeable": 3}, "must list the names"),
        ({"exchangeable": "a", "bounds": (-5, {"a": np.array([4, 5]), "c": 5})}, "the same bounds"),
    ],
)
def test_a_wrong_exchangeable_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxais.sample(KEY, lambda p: -(p["c"] ** 2) - p["a"] @ p["a"], {"a": np.zeros(2), "c": 0.0}, **options)


@pytest.mark.parametrize("high", [np.inf, 9.0])
def test_unordered_coordinates_reach_the_same_components_with_the_same_mass(high):
    """Three components of two coordinates each, whose density is that of independent normals in any order."""
    never = np.zeros(6, bool)
    chart = Chart(np.full(6, -9.0), np.full(6, high), never, never, never, never, ordered=(0, 1, 2))
    space = Space.around(jnp.full(6, 0.5), Bounds(*(jnp.asarray(end, jnp.float32) for end in chart.bounds)), None)
    unordered = Unordered(space, never, ((0, 3), (1, 4), (2, 5)))
    places = jax.random.normal(KEY, (20, 6))
    (own, expected), (points, log_jacobians) = unordered.space.constrain(places), unordered.constrain(places)
    positions, of_the_chart = chart.outward(points)
    np.testing.assert_allclose(positions, exchanging.in_order(own, unordered.components), atol=1e-4)
    np.testing.assert_allclose(log_jacobians + of_the_chart.sum(axis=1), expected + math.log(6), atol=1e-3)
    np.testing.assert_allclose(space.constrain(unordered.in_order(places))[0], points, atol=1e-4)


def test_a_light_mode_with_a_small_basin_is_not_lost():
    """Of the first 40 starts of this key, none reaches the second mode of this subject."""
    if not published.FOLDER.exists():
        pytest.skip("It needs the theophylline data.")
    assert_right(sample(problem := many_modes.theophylline(0), jax.random.key(1)), problem.log_evidence, 4e-4)


def test_the_part_of_a_mode_beyond_a_cut_gets_a_component():
    """The peak lies at 0.98 of its circle, with a standard deviation of 0.01 of it."""
    width = 0.01 / stats.norm.pdf(centre := stats.norm.ppf(0.98))
    census = Census.empty(2).with_peaks(
        np.array([[centre, 5]]), np.diag([width, 1])[None], np.zeros(1), np.zeros(1, int)
    )
    centres, _, log_weights = refitting._beyond_the_cuts(census, np.array([True, False]))
    assert len(centres) == 1 and stats.norm.cdf(centres[0, 0]) < 0.02 and abs(centres[0, 1] - 5) < 0.3
    assert abs(np.exp(log_weights[0]) - stats.norm.sf(1)) < 0.04
