"""Targets that a mixture cannot follow, in float32. `python -m bench.hard` has the larger ones."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxais
from bench import hard_problems
from jaxais import SamplingWarning
from tests.helpers import scatter

pytestmark = pytest.mark.usefixtures("float32")

BUDGET = 100_000


def sample(problem, seed=0, **options):
    options = problem.options | {"budget": BUDGET} | options
    return jaxais.sample(jax.random.key(seed), problem.log_density, problem.init, **options)


def assert_right(result, log_evidence, precision):
    assert result.num_evals <= BUDGET
    assert abs(result.log_evidence - log_evidence) < 4.5 * scatter(result) < 4.5 * precision


@pytest.mark.optimised
def test_an_easy_target_gets_no_map():
    result = sample(hard_problems.Hard(lambda x: norm.logpdf(x, np.arange(10), 2).sum(), np.zeros(10), 0, {}))
    assert type(result.proposals) is jaxais.Mixture
    assert_right(result, 0, 1e-3)


@pytest.mark.optimised
def test_the_centred_eight_schools_are_right_down_the_neck():
    problem = hard_problems.eight_schools()
    for seed in range(2):
        result = sample(problem, seed)
        assert_right(result, problem.log_evidence, 2e-3)

        def is_below(p):
            return p["tau"] < jnp.array([1, 0.03])

        # By quadrature over tau, given which the model is Gaussian.
        assert np.all(
            np.abs(result.expectation(is_below) - np.array([0.1999, 0.00609])) < 4.5 * result.expectation_se(is_below)
        )


@pytest.mark.optimised
def test_a_spread_with_two_bounds_is_followed_down_the_neck():
    problem = hard_problems.bounded_schools()
    result = sample(problem)
    assert_right(result, problem.log_evidence, 4e-3)

    def is_deep(p):
        return p["tau"] < 0.05

    # The density of tau is flat there. It is 0.1079 at zero, by quadrature.
    assert abs(result.expectation(is_deep) - 0.05 * 0.1079) < 4.5 * result.expectation_se(is_deep) < 3e-3


@pytest.mark.optimised
def test_peaks_of_rounding_noise_far_down_a_neck_are_not_believed():
    problem = hard_problems.proportions(8, spread=3)
    assert_right(sample(problem), problem.log_evidence, 4e-3)


@pytest.mark.optimised
def test_a_neck_that_is_not_gaussian_and_missing_data():
    problem, missing = hard_problems.rare_counts(8), np.array([np.nan, 0])

    def with_gaps(p):
        return problem.log_density(p) + jnp.nansum(missing * p["mu"] ** 2)

    with pytest.warns(SamplingWarning, match="gradient of log_density is NaN.*forward mode"):
        result = sample(hard_problems.Hard(with_gaps, problem.init, 0, problem.options))
    assert_right(result, problem.log_evidence, 4e-3)


@pytest.mark.optimised
def test_the_map_is_a_proposal_like_any_other(tmp_path):
    """The funnel's scale comes last here."""
    problem = hard_problems.funnel(10)

    def log_density(x):
        return problem.log_density(x[::-1])

    jaxais.save(tmp_path / "fit.npz", sample(hard_problems.Hard(log_density, problem.init, 0, {})))
    result, key = jaxais.load(tmp_path / "fit.npz"), jax.random.key(1)
    assert_right(result, 0, 1e-3)
    assert abs(result.std()[-1] - 3) < 0.03
    assert_right(result.draw(key, log_density, budget=20_000), 0, 2e-3)
    static = jaxais.importance_sampling(log_density, samples_per_proposal=5000)
    assert_right(jaxais.run(key, static, result.proposals, num_steps=4), 0, 5e-3)


@pytest.mark.optimised
@pytest.mark.parametrize("tilt", [0.5, 1.5])
def test_a_product_of_wells_has_too_many_modes_for_a_mixture(tilt):
    """With the greater tilt, one mode has 94% of the mass, and most starts reach a far lighter one."""

    def log_density(x):
        return jnp.sum(-(x**4) + 6 * x**2 + tilt * x)

    grid = np.linspace(-4, 4, 2001)
    log_evidence = 10 * math.log(np.trapezoid(np.exp(-(grid**4) + 6 * grid**2 + tilt * grid), grid))
    assert_right(sample(hard_problems.Hard(log_density, np.zeros(10), 0, {})), log_evidence, 3e-3)


@pytest.mark.optimised
def test_without_gradients_it_still_helps_and_a_saved_state_goes_on(tmp_path):
    integrator, path = jaxais.Integrator(np.zeros(5), budget=BUDGET), tmp_path / "state.npz"
    state, funnel, seen = (
        integrator.init(jax.random.key(0)),
        jax.jit(jax.vmap(hard_problems.funnel(5).log_density)),
        set(),
    )
    while not integrator.done(state):
        if state._stage not in seen:
            seen.add(state._stage)
            jaxais.save(path, state)
            state = jaxais.load(path)
        state = integrator.tell(state, funnel(integrator.ask(state)))
    assert "mapping" in seen
    with warnings.catch_warnings(action="error"):
        assert_right(integrator.result(state), 0, 3e-3)


@pytest.mark.parametrize("outer", [jax.jit, lambda f: f], ids=["compiled", "in turn"])
def test_under_vmap_only_the_runs_that_need_it_use_the_map(outer):
    def evidence(steepness):
        def log_density(x):
            return norm.logpdf(x[0]) + norm.logpdf(x[1:], 0, jnp.exp(steepness * x[0])).sum()

        result = jaxais.sample(jax.random.key(0), log_density, np.zeros(4), budget=50_000)
        return result.log_evidence, result.log_evidence_se, result.proposals.share, result.num_evals

    errors, bars, shares, evals = outer(jax.vmap(evidence))(jnp.array([0, 1.5]))
    assert np.all(np.abs(errors) < 4.5 * bars) and np.all(bars < 2e-3) and np.all(evals <= 50_000)
    assert shares[0] == 0 < shares[1]


@pytest.mark.optimised
def test_in_many_dimensions_the_map_works_alone():
    problem = hard_problems.funnel(130)
    assert_right(sample(problem), 0, 5e-3)
