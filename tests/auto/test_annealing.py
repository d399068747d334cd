"""The run that goes on after its check: the parts of the annealing, and all that a result offers after it."""

import math
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import stats

import jaxais
from bench import published
from jaxais import SamplingWarning
from jaxais.archive import container
from jaxais.auto.bridge.annealing import bennett, dynamics
from jaxais.auto.bridge.annealing import stage as annealing
from jaxais.auto.bridge.annealing.dynamics import Motion, Point
from jaxais.auto.bridge.annealing.rounds import Round
from jaxais.auto.check import going_on
from jaxais.auto.learn.chains import where
from tests.helpers import assert_same, assert_unbiased

pytestmark = pytest.mark.usefixtures("float32")

KEY, BOUNDS = jax.random.key(0), ([0, -np.inf], np.inf)
MEANS, VARIANCES = np.array([3, 2]), np.array([3, 8])


def curved(shape, x):
    """A gamma variable, and a normal one whose mean follows it."""
    return (shape - 1) * jnp.log(x[0]) - x[0] + norm.logpdf(x[1], 2 + (x[0] - 3), 5**0.5)


TARGET, LOG_Z = Partial(curved, 3.0), math.lgamma(3)


def sample(target=TARGET, key=KEY, **options):
    return jaxais.sample(key, target, np.ones(2), bounds=BOUNDS, **{"tolerance": 0.01} | options)


def assert_right(result, log_evidence=LOG_Z, means=MEANS):
    assert abs(result.log_evidence - log_evidence) < 4.5 * result.log_evidence_se < 0.1
    assert np.all(np.abs(result.mean() - means) < 4.5 * result.mean_se())


def test_a_doubled_round_keeps_evenly_spaced_draws_in_order():
    rows, room, moves = np.zeros(8, int), 8, 0
    for doublings in range(4):
        current = Round(jnp.int32(2 << doublings), jnp.int32(16), jnp.int32(1), jnp.int32(doublings))
        for move in range(moves, moves := int(current.turns) // 2):
            rows[current.slot(move, room)] = move + 1
        np.testing.assert_array_equal(rows[current.row(np.arange(room), room)], np.arange(1, 9) * moves // room)


@pytest.fixture
def failing(monkeypatch):
    """Every first pass fails its check."""
    monkeypatch.setattr(going_on, "reasons_among", lambda _: [0])


@pytest.fixture(scope="module")
def annealed():
    with pytest.MonkeyPatch.context() as patch, jax.enable_x64(False):
        patch.setattr(going_on, "reasons_among", lambda _: [0])
        return sample()


@pytest.mark.parametrize("variance", [0.1, 2, 8])
def test_bennetts_ratio_is_right_and_so_is_its_error(variance, rng):
    """Normal log weights obey Crooks's relation if their means lie half their variance to each side."""
    forward, reverse = 5 + rng.normal([[[[-variance / 2]]], [[[variance / 2]]]], variance**0.5, (2, 400, 30, 32))
    forward[:, 20:] = np.nan
    found = jax.vmap(bennett.bridge, (0, 0, None))(*np.float32([forward, reverse]), 20)
    assert_unbiased(np.asarray(found.log_evidence), 5)
    assert 0.9 < np.mean(np.abs(found.log_evidence - 5) < 2 * found.error) < 0.99
    assert np.mean(found.gap) == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_the_moves_keep_a_tempered_density(has_gradient, rng):
    """Between N(0, 1) and N(2, 1/3) cut off below 1, the power 1/2 gives N(9/5, 1/√5), cut likewise."""

    def at(z):
        values = jnp.stack([-(z[0] ** 2) / 2, jnp.where(z[0] > 1, -9 * (z[0] - 2) ** 2 / 2, -jnp.inf)])
        return Point(z, z, values[1], z, values, jnp.stack([-z, -9 * (z - 2) if has_gradient else -z]))

    def move(carry, number):
        point, motion = carry[0], carry[1].stirred(jax.random.fold_in(KEY, number), 0.3, number == 0)
        tried = at(dynamics.leap(point, motion, 0.5, 0.7))
        is_taken, motion, _ = dynamics.land(point, tried, motion, 0.5, 0.7)
        return (where(is_taken, tried, point), motion), None

    exact = stats.truncnorm(-0.8 * 5**0.5, np.inf, 1.8, 5**-0.5)
    first = jnp.asarray(exact.rvs((1, 40_000), rng), np.float32)
    last = jax.lax.scan(move, (at(first), Motion(first, first[0], first[0])), jnp.arange(30))[0][0].latent[0]
    assert stats.kstest(last, exact.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(first[0], last)[0, 1]) < 0.1


def test_a_run_that_passes_the_check_ends_as_one_with_that_budget_does():
    result = sample()
    assert list(result.steps) == ["fit"]
    assert_same(result, sample(budget=100_000))


def test_an_annealed_run_is_right_and_says_what_it_did(annealed):
    assert_right(annealed)
    assert np.ptp(annealed.log_weights) == 0
    assert 1000 < annealed.ess <= len(annealed.log_weights)
    squares = lambda x: (x - MEANS) ** 2  # noqa: E731
    assert np.all(np.abs(annealed.expectation(squares) - VARIANCES) < 4.5 * annealed.expectation_se(squares))
    assert "because too few of the importance weights" in annealed.steps["annealing"] in annealed.summary()


def test_a_defensive_mixture_keeps_its_map(annealed):
    wide, points = jaxais.Gaussian([1.0, 2.0], scale=5.0), np.array([[1, 2], [0, 7], [3, -4]], np.float32)
    parts = annealed.proposals.log_prob(points) + math.log(0.7), jaxais.Mixture(wide).log_prob(points) + math.log(0.3)
    found = jaxais.static.defensive(annealed.proposals, wide, defensive_share=0.3).log_prob(points)
    np.testing.assert_allclose(found, np.logaddexp(*parts), rtol=1e-4)


def test_it_is_saved_whole(annealed, tmp_path):
    jaxais.save(tmp_path / "fit.npz", annealed)
    assert_same(jaxais.load(tmp_path / "fit.npz"), annealed)


def test_reweighting_keeps_its_error_and_gives_fishers_identity(annealed):
    same = annealed.reweight(TARGET)
    np.testing.assert_allclose([same.log_evidence_se, same.ess], [annealed.log_evidence_se, annealed.ess], rtol=1e-3)
    assert_right(annealed.reweight(Partial(curved, 3.5)), math.lgamma(3.5), MEANS + 0.5)
    slope = jax.jit(jax.grad(lambda shape: annealed.reweight(Partial(curved, shape)).log_evidence))(3.0)
    assert abs(slope - jax.scipy.special.digamma(3.0)) < 4.5 * annealed.expectation_se(lambda x: jnp.log(x[0]))


def test_an_update_reweights_the_chains_or_anneals_them(annealed):
    near = annealed.update(KEY, Partial(curved, 3.1), tolerance=0.02)
    assert_right(near, math.lgamma(3.1), MEANS + 0.1)
    np.testing.assert_array_equal(near.samples, annealed.samples)
    far = annealed.update(KEY, Partial(curved, 4.5), tolerance=0.02)
    assert_right(far, math.lgamma(4.5), MEANS + 1.5)
    assert "annealing" in far.steps
    with pytest.warns(SamplingWarning, match="Call result.update"):
        annealed.reweight(Partial(curved, 4.5))


def test_an_update_finds_the_mass_beyond_an_edge_that_the_chains_never_crossed(failing):
    cut = sample(lambda x: jnp.where(x[1] > x[0] - 3.5, TARGET(x), -jnp.inf), tolerance=0.02)
    assert_right(cut.update(KEY, TARGET, tolerance=0.02))


def test_new_draws_are_annealed_too_and_their_errors_cover(annealed):
    runs = [annealed.draw(jax.random.key(seed), TARGET, budget=70_000) for seed in range(20)]
    assert all("annealing" in run.steps and run.num_evals <= 70_000 for run in runs)
    scores = [
        [(run.log_evidence - LOG_Z) / run.log_evidence_se, *((run.mean() - MEANS) / run.mean_se())] for run in runs
    ]
    assert np.all(stats.chi2(20).ppf(1e-4) < np.sum(np.square(scores), axis=0))
    assert np.all(np.sum(np.square(scores), axis=0) < stats.chi2(20).isf(1e-4))
    assert_right(fused := jaxais.fuse(runs[:4]))
    assert fused.log_evidence_se == pytest.approx(np.linalg.norm([x.log_evidence_se for x in runs[:4]]) / 4, rel=0.02)


def test_new_draws_can_be_traced_and_differentiated(annealed):
    def evidence(shape):
        return annealed.draw(KEY, Partial(curved, shape), budget=70_000).log_evidence

    value, slope = jax.jit(jax.value_and_grad(evidence))(3.0)
    assert "callback" not in jax.jit(evidence).trace(3.0).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert abs(value - LOG_Z) < 4.5 * 0.01
    assert abs(slope - jax.scipy.special.digamma(3.0)) < 4.5 * 0.02


def test_too_few_evaluations_for_the_chains_are_warned_of(annealed):
    with pytest.warns(SamplingWarning) as caught:
        annealed.draw(KEY, Partial(curved, 300.0), budget=6200)
    assert any("chains had not mixed" in str(warning.message) for warning in caught)


def test_the_chains_find_the_weights_of_separate_modes(failing):
    def two_modes(x):
        return jnp.logaddexp(norm.logpdf(x, 10, 1).sum() + math.log(4), norm.logpdf(x, 25, 0.7).sum())

    assert_right(sample(two_modes, scale=20.0), math.log(5), np.full(2, 13))


def test_a_small_mode_that_the_first_pass_found_is_not_lost(failing, monkeypatch):
    """No chain starts in it here, and it is too far for a run from the others."""

    def two_modes(x):
        return jnp.logaddexp(
            norm.logpdf(x, 10, 0.2).sum() + math.log(0.95), norm.logpdf(x, 30, 0.2).sum() - math.log(20)
        )

    guess = annealing.first_guess
    monkeypatch.setattr(annealing, "first_guess", lambda space, x: guess(space, np.resize(x[x[:, 0] < 20], x.shape)))
    assert_right(sample(two_modes, scale=20.0), 0, np.full(2, 11))


def test_a_nan_where_the_mass_is_stays_an_error(failing):
    with pytest.raises(jaxais.SamplingError, match=r"returned NaN .* such as \[[\d.]+, [5-9]"):
        sample(lambda x: jnp.where((x[1] > 5) & (x[1] < 9), jnp.nan, TARGET(x)))


def test_a_stopped_run_resumes_and_shows_its_progress_in_a_terminal(
    annealed, failing, crashes, tmp_path, capsys, monkeypatch
):
    crashes(lambda: sample(checkpoint=tmp_path / "state"), 300)
    assert container.read(tmp_path / "state", "checkpoint")[0]["phase"] == "annealing"
    monkeypatch.undo()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert_same(sample(checkpoint=tmp_path / "state"), annealed)
    assert f"evaluations: {annealed.num_evals}" in capsys.readouterr().err


def test_a_higher_budget_goes_on_from_the_checkpoint(tmp_path):
    def call(budget):
        return sample(budget=budget, tolerance=None, checkpoint=tmp_path / "state")

    first, longer = call(8000), call(40_000)
    assert 39_000 < longer.num_evals <= 40_000
    np.testing.assert_array_equal(longer.samples[: len(first.samples)], first.samples)
    assert longer.log_evidence_se < first.log_evidence_se / 2
    assert_right(longer)
    assert_same(call(40_000), longer)
    with pytest.raises(ValueError, match=r"budget \(was 40000, now 20000\)"):
        call(20_000)


def test_a_higher_budget_anneals_a_run_that_failed_and_is_a_hard_limit(tmp_path, failing):
    with pytest.warns(SamplingWarning, match="tolerance"):
        results = [sample(budget=n, tolerance=1e-6, checkpoint=tmp_path / "state") for n in (100_000, 180_000, 340_000)]
    assert ["annealing" in result.steps for result in results] == [False, True, True]
    assert 170_000 < results[1].num_evals <= 180_000 < 330_000 < results[2].num_evals <= 340_000
    assert_right(results[2])


def test_with_no_budget_it_draws_until_it_meets_a_tolerance():
    result = sample(tolerance=3e-5)
    assert result.num_evals > 100_000 and result.log_evidence_se <= 3e-5
    assert_right(result)


def test_an_integrator_goes_on_too_with_no_gradient_and_through_a_file(failing, tmp_path):
    integrator, values = jaxais.Integrator(np.ones(2), bounds=BOUNDS, tolerance=0.02), jax.jit(jax.vmap(TARGET))
    state, is_saved = integrator.init(KEY), False
    while not integrator.done(state):
        if state._stage == "annealing" and not is_saved:
            jaxais.save(tmp_path / "state.npz", state)
            state, is_saved = jaxais.load(tmp_path / "state.npz"), True
            with pytest.raises(ValueError, match="other arguments"):
                jaxais.Integrator(np.ones(2), bounds=BOUNDS, tolerance=0.02, budget=100_000).ask(state)
        state = integrator.tell(state, values(integrator.ask(state)))
    assert is_saved
    assert_right(integrator.result(state))


@pytest.mark.devices(2)
def test_it_runs_on_a_mesh_in_float32_beside_float64_and_under_strict_promotion(failing):
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices()[:2])
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jaxais.sample(KEY, lambda x: -x @ x / 2, jnp.ones(2, np.float32), tolerance=0.01, mesh=mesh)
    assert "annealing" in result.steps and result.log_weights.dtype == np.float32
    assert_right(result, math.log(2 * math.pi), 0)


def test_a_model_keeps_the_error_and_the_ess_of_its_chains(failing):
    model = jaxais.from_prior({"a": stats.norm(), "b": stats.expon()}, lambda p: norm.logpdf(1, p["a"]) - p["b"])
    result = jaxais.sample(KEY, model, tolerance=0.01)
    assert abs(result.log_evidence - stats.norm.logpdf(1, 0, 2**0.5) + math.log(2)) < 4.5 * result.log_evidence_se
    np.testing.assert_allclose([result.log_evidence_se, result.ess], [result.fit.log_evidence_se, result.fit.ess], 1e-4)
    assert isinstance(result, jaxais.Fit) and result.steps["annealing"] in result.summary()


@pytest.mark.optimised
def test_a_horseshoe_is_right_with_no_budget():
    problem = published.horseshoe(20)
    result = jaxais.sample(KEY, problem.log_density, problem.init, **problem.options)
    assert "annealing" in result.steps and result.ess > 1000
    assert abs(result.log_evidence - problem.log_evidence) < 4 * result.log_evidence_se < 0.16


@pytest.mark.optimised
@pytest.mark.skipif(not published.FOLDER.exists(), reason="the data are kept beside the checkout")
def test_a_fair_map_allows_for_the_neck_that_it_missed():
    """Its weights look sound on these keys, and the evidence is up to nine times their scatter too low."""
    problem = published.brownian()
    for seed in range(1, 4):
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            result = jaxais.sample(
                jax.random.key(seed), problem.log_density, problem.init, budget=100_000, **problem.options
            )
        assert result.warned or abs(result.log_evidence - problem.log_evidence) < 3 * result.log_evidence_se
