"""A small part of `bench.calibration`: runs on N(0, I), whose log evidence is 0, are right or say that they are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxais
from bench.calibration import Cell
from jaxais import SamplingWarning, adapt, weights
from jaxais.adapt.tracing import follows_draws
from jaxais.core.target import Target

pytestmark = pytest.mark.usefixtures("float32")


def normal(x):
    return jnp.sum(jax.scipy.stats.norm.logpdf(x))


def around(centre, shape, scale):
    return jaxais.Gaussian(np.full(shape, centre, np.float32), scale=scale)


def repeat(sampler, start, steps, repeats):
    """One run after another, which compiles in less time than a batch."""
    keys = jax.random.split(jax.random.key(16), repeats)
    run = jax.jit(lambda key, start: jaxais.run(key, sampler, start, num_steps=steps))
    return lambda start=start: [run(key, start) for key in keys]


def cell(runs, *, is_well_set=False):
    columns = zip(*((run.log_evidence, run.log_evidence_se, run.warned) for run in runs), strict=True)
    return Cell(*map(np.array, columns), is_well_set)


def test_the_error_of_amis_holds_the_larger_bias_of_heavier_tails():
    sampler = jaxais.amis(lambda x: jax.scipy.stats.logistic.logpdf(x).sum(), num_samples=500)
    runs = repeat(sampler, around(0, 12, 1.7), 12, 10)()
    assert sum(abs(run.log_evidence) > 2 * run.log_evidence_se for run in runs) <= 1


def test_the_small_bias_of_amis_is_in_its_error_and_fusing_does_not_shrink_it():
    runs = repeat(jaxais.amis(normal, num_samples=100), around(0, 3, 2.0), 30, 40)()
    assert not cell(runs, is_well_set=True).faults()
    fused = jaxais.fuse(runs)
    assert fused.log_evidence_se / 2 < -fused.log_evidence < 2 * fused.log_evidence_se
    assert jaxais.static.reweighted(runs[0], runs[0].log_weights).sums.bias == runs[0].sums.bias


def test_a_mixture_frozen_far_from_the_mass_warns_and_one_frozen_near_it_is_right():
    runs = repeat(jaxais.eamis(normal, num_samples=100, freeze_after=2), around(0, 2, 1.4), 20, 40)
    assert not cell(runs(), is_well_set=True).faults()
    for centre in 2.5, 7:
        found = cell(runs(around(centre, 2, 1.0)))
        assert found.warned.any()
        assert not found.faults()


def test_any_rule_that_follows_the_draws_is_known_to_bias_a_denominator_over_steps():
    """The bias here is 0.16, and the scatter of the weights gives an error of 0.06."""
    rule = adapt.local_resampling()
    sampler = jaxais.gamis(normal, samples_per_proposal=5, weighting=weights.temporal(), adaptation=rule)
    run = repeat(sampler, around(0, (10, 5), 1.4), 30, 1)()[0]
    with pytest.warns(SamplingWarning, match="fitted to the draws"):
        run.check()


@pytest.mark.parametrize(
    ("sampler", "follows"),
    [
        (jaxais.cais(normal, samples_per_proposal=9, weighting=weights.temporal()), True),
        (jaxais.imis(normal, num_samples=9), True),
        (jaxais.recycling_lais(normal, weighting=weights.full()), True),
        (jaxais.markov_amis(normal, samples_per_proposal=9, step_size=1.0), False),
        (jaxais.importance_sampling(normal, weighting=weights.temporal()), False),
    ],
)
def test_whether_a_rule_follows_the_draws_is_read_from_its_operations(key, sampler, follows):
    def check(start):
        state = sampler.init(key, start, num_steps=3)
        target = Target(sampler.log_density, start.layout)
        assert follows_draws(sampler.adaptation, target, state, sampler.samples_per_proposal) == follows

    jax.eval_shape(check, around(0, 2, 1.0))


def test_runs_inside_a_study_report_that_their_first_windows_found_nothing(key):
    sampler = jaxais.partial_markov_gamis(normal, samples_per_proposal=20, step_size=1.0, window=5)

    def estimate(key):
        start = jaxais.Gaussian(jnp.full((4, 2), jnp.where(jax.random.bernoulli(key), 7.0, 0.0)), scale=1.4)
        result = jaxais.run(key, sampler, start, num_steps=60)
        return result, result.warned, start.centres[0, 0] > 0

    runs, warned, is_far = jaxais.study(key, estimate, repeats=12, batch_size=1).estimates
    np.testing.assert_array_equal(warned, runs.warned)
    np.testing.assert_array_equal(warned, is_far)
    with pytest.warns(SamplingWarning) as caught:
        runs.check()
    assert sum("first steps found much less" in str(warning.message) for warning in caught) >= is_far.sum() / 2 > 0


def test_mass_that_the_weights_never_show_is_in_the_error():
    """The fitted covariance is too narrow along some axis at every step, and half of the runs have a good Pareto k."""
    found = cell(repeat(jaxais.n_pmc(normal, num_samples=100), around(0, 10, 1.4), 20, 60)())
    assert len(found.covered) > 20
    assert not found.faults()


def test_a_large_bias_of_fitted_proposals_warns_however_wide_the_error():
    """The bias here is 0.13, and its estimate is 0.055."""
    sampler = jaxais.cais(normal, samples_per_proposal=50, weighting=weights.temporal())
    found = cell(repeat(sampler, around(1.35, (2, 5), 1.4), 20, 40)())
    assert found.errors.mean() < -0.1
    assert found.warned.mean() > 0.9


def test_idle_first_steps_are_seen_without_the_samples(key):
    sampler = jaxais.apis(normal, samples_per_proposal=50)
    assert not jaxais.run(key, sampler, around(0, (4, 2), 1.2), num_steps=40, keep_samples=False).warned
    with pytest.warns(SamplingWarning, match="first steps found much less"):
        jaxais.run(key, sampler, around(9, (4, 2), 1.2), num_steps=40, keep_samples=False)


def test_proposals_that_never_reach_the_mass_are_seen_under_a_denominator_over_steps(key):
    """The one at 9 makes the evidence a quarter too low, and the weights of the others are even."""
    sampler = jaxais.importance_sampling(normal, samples_per_proposal=100, weighting=weights.temporal())
    with pytest.warns(SamplingWarning, match="never came near the mass"):
        jaxais.run(key, sampler, jaxais.Gaussian([[0.0], [0.2], [-0.2], [9.0]], scale=1.1), num_steps=3)


def test_particles_that_travel_far_warn_and_near_ones_are_right():
    """From afar the evidence is e³ times too low, and a third of the runs have families enough."""
    runs = repeat(jaxais.sequential.tempered_smc(normal, num_particles=100), around(0, 5, 1.4), 30, 30)
    assert not cell(runs(), is_well_set=True).faults()
    assert cell(runs(around(4.5, 5, 1.0))).warned.all()


def test_the_criteria_see_each_fault(rng):
    errors, quiet = rng.normal(size=200), np.zeros(200, bool)
    assert not Cell(errors, np.ones(200), quiet, True).faults()
    assert Cell(errors + 1.5, np.ones(200), quiet, False).faults() == ["covers too few"]
    assert Cell(errors, np.full(200, 2.6), quiet, True).faults() == ["too wide"]
    assert Cell(errors, np.ones(200), np.arange(200) < 30, True).faults() == ["warns too often"]
