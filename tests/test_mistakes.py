"""Awkward targets and inputs, for a named sampler of each family. In float32, which is JAX's default.

`importance/test_protocol.py` gives the same targets to every named sampler, and `auto/test_sample.py` to `sample`.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jaxais
from jaxais import SamplingError, SamplingWarning
from jaxais._jax import inspection
from jaxais.auto.driver.machine import Machine
from jaxais.core.layout import Layout
from jaxais.core.target import Target, as_pytree
from tests import awkward
from tests.helpers import assert_same, gaussian, standard_normal
from tests.sequential.nile import Blind

pytestmark = pytest.mark.usefixtures("float32")
SAMPLERS = {
    "gr_pmc": (lambda f, _: jaxais.gr_pmc(f, samples_per_proposal=100), 10),
    "pi_mais": (lambda f, units: jaxais.pi_mais(f, samples_per_proposal=100, step_size=2 * units), 10),
    "gr_smc": (lambda f, _: jaxais.gr_smc(f, samples_per_proposal=100), 10),
    "tempered_smc": (lambda f, _: jaxais.sequential.tempered_smc(f, num_particles=4000, num_moves=3), 1),
    "amis": (lambda f, _: jaxais.amis(f, num_samples=1000), 1),
}


def run(sampler, case):
    (build, count), terms = SAMPLERS[sampler], awkward.CASES[case][0]
    start = jaxais.Gaussian(np.random.default_rng(0).normal(size=(count, 2)) * terms.units, scale=2 * terms.units)
    return jaxais.run(jax.random.key(0), build(Partial(awkward.log_density, terms), terms.units), start, num_steps=20)


def assert_right(result, case):
    assert np.all(awkward.errors(result, case) < 4)
    assert result.log_evidence_se < 0.05


@pytest.mark.parametrize("sampler", SAMPLERS)
class TestEachFamily:
    @pytest.mark.parametrize("case", ["box", "steps", "scales", "ignored within bounds", "piled", "angle"])
    def test_the_answer_is_right_and_unremarked(self, sampler, case):
        assert_right(run(sampler, case), case)

    @pytest.mark.parametrize(("case", "message"), awkward.WARNINGS.items())
    def test_the_answer_is_right_with_a_warning(self, sampler, case, message):
        with pytest.warns(SamplingWarning, match=message):
            assert_right(run(sampler, case), case)

    def test_nan_is_an_error_whose_result_takes_it_for_zero_density(self, sampler):
        with pytest.raises(SamplingError, match=r"NaN at \d+ of \d+ points, such as \[[1-9]") as caught:
            run(sampler, "nan")
        assert_right(caught.value.result, "nan")

    def test_slight_rounding_is_warned_of_only_if_it_exceeds_the_error(self, sampler):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert_right(result := run(sampler, "raised"), "raised")
        assert len(caught) == (result.log_evidence_se < 2**-8) == (sampler == "amis")

    @pytest.mark.parametrize("case", ["speck", "ridge"])
    def test_thin_mass_is_found_or_else_it_says_so(self, sampler, case):
        if (sampler, case) == ("amis", "ridge"):  # it adapts the covariance
            return assert_right(run(sampler, case), case)
        try:
            assert_right(run(sampler, case), case)
        except (SamplingError, SamplingWarning) as error:
            assert "no finite weight" in str(error) or "effective sample size is only" in str(error)

    @pytest.mark.parametrize(("case", "message"), awkward.ERRORS.items())
    def test_no_estimate_is_an_error(self, sampler, case, message):
        with pytest.raises(SamplingError, match=message):
            run(sampler, case)


def test_a_julian_date_is_too_coarse_for_float32(key):
    sampler = jaxais.importance_sampling(lambda p: norm.logpdf(p["day"], 2459000.5, 0.1), samples_per_proposal=1000)
    with pytest.raises(jaxais.SamplingError, match=r"day is near 24590.* steps of 0\.25.*float64"):
        jaxais.run(key, sampler, jaxais.Gaussian({"day": [2459000.0]}, scale=1.0), num_steps=2, keep_samples=False)


def test_chains_warn_of_lost_resolution(key):
    kernel = jaxais.random_walk(lambda x: standard_normal(x) - 1e6, step_size=2.0)
    with pytest.warns(SamplingWarning, match="float32 rounds it"):
        jaxais.run(key, kernel, np.zeros((4, 1)), num_steps=1000)


def test_an_ignored_parameter_looks_improper_unless_the_proposals_bound_it(key):
    sampler = jaxais.importance_sampling(lambda x: norm.logpdf(x[0]))
    with pytest.warns(SamplingWarning, match="looks improper"):
        jaxais.run(key, sampler, jaxais.Gaussian([0, 0], scale=2.0), num_steps=5, keep_samples=False)
    result = jaxais.run(key, sampler, jaxais.Uniform([-6, 0], [6, 2]), num_steps=50, keep_samples=False)
    assert abs(result.log_evidence - np.log(2)) < 4 * result.log_evidence_se


def unpacked(x):
    a, _, c = x
    return a * c


@pytest.mark.parametrize(
    ("log_density", "position", "ignores"),
    [
        (lambda x: x[0] + x[-1], np.zeros(3), True),
        (unpacked, np.zeros(3), True),
        (jax.jit(lambda x: x[:, 0].sum()), np.zeros((2, 2)), True),
        (lambda p: p["a"].sum(), {"a": np.zeros(2), "b": np.zeros(())}, True),
        (lambda x: x[::2].sum() + x[1], np.zeros(3), False),
        (lambda x: x[jnp.argmax(x[:2])], np.zeros(3), False),
        (lambda x: jax.jit(lambda x: x[1:])(x).sum() * x[0], np.zeros(3), False),
        (lambda x: x, np.zeros(()), False),
    ],
)
def test_only_a_coordinate_that_is_never_read_counts_as_ignored(log_density, position, ignores):
    target = Target(as_pytree(log_density), Layout.of_point("", position))
    assert inspection.ignores_a_coordinate(target, np.float32) == ignores


@pytest.mark.parametrize(
    ("log_density", "outcome"),
    [
        (
            lambda x: -(x[0] ** 2) - x[1] ** 2 - x[2] ** 2,
            pytest.raises(ValueError, match="index 2 along an axis of length 2"),
        ),
        (lambda x: jax.jit(lambda y: y[None][0, -3])(x), pytest.raises(ValueError, match="index -3 along")),
        (lambda x: -jnp.sum(x[np.array([1, 2])] ** 2), pytest.raises(ValueError, match=r"index 2 .* start at 0")),
    ],
)
def test_an_index_out_of_range_is_not_clamped_in_silence(key, log_density, outcome):
    with outcome:
        jaxais.sample(key, log_density, np.zeros(2))
    with outcome:
        jaxais.run(key, jaxais.pmc(log_density), jaxais.Gaussian(np.zeros((3, 2)), scale=1), num_steps=2)
    with outcome:
        jaxais.run(key, jaxais.mcmc.nuts(log_density), np.zeros((2, 2)), num_steps=2)


NESTED = {"a": jnp.float32(1), "b": {"c": np.array([[2, 3]], np.float32), "d": np.array([4], np.float32)}}


@pytest.mark.parametrize(
    ("form", "clean"),
    [
        (1.0, np.float32(1)),
        ([1, 2.0], np.array([1, 2], np.float32)),
        (np.array([1, 2]), np.array([1, 2], np.float32)),
        (np.array([1.0, 2.0]), np.array([1, 2], np.float32)),
        ({"a": 1, "b": {"c": [[2, 3.0]], "d": np.array([4])}}, NESTED),
    ],
)
def test_every_form_of_a_position_or_a_key_reaches_the_sampler_as_the_clean_one(form, clean, monkeypatch):
    def inputs_of_sample(key, init):
        def record(start, *_):
            raise SystemExit(start.replace(key=jax.random.key_data(start.key)), *positions)

        positions = []
        monkeypatch.setattr(Machine, "of", record)
        with pytest.raises(SystemExit) as caught:
            jaxais.sample(key, lambda p: positions.append(jax.tree.map(jnp.shape, p)) or jnp.zeros(1), init)
        return caught.value.args

    assert_same(inputs_of_sample(jax.random.PRNGKey(3), form), inputs_of_sample(jax.random.key(3), clean))
    if isinstance(form, dict):  # a pytree of means has a leading axis
        form, clean = {"a": [1], "b": {"c": [[[2, 3.0]]], "d": np.array([[4]])}}, jax.tree.map(lambda x: x[None], clean)
    assert_same(jaxais.Gaussian(form, scale=1), jaxais.Gaussian(clean, scale=1.0))


@pytest.mark.parametrize(
    ("sampler", "start", "options", "message"),
    [
        (jaxais.pmc(gaussian, samples_per_proposal=10**5), "proposals", {}, "GB. Pass keep_samples=False"),
        (jaxais.amis(gaussian, num_samples=10**5), "proposals", {"keep_samples": False}, "keeps every draw"),
        (jaxais.random_walk(gaussian, step_size=1.0), np.zeros((10**5, 2)), {}, "GB. Pass keep_samples=False"),
        (jaxais.pmc(gaussian), "proposals", {"keep_samples": False, "num_steps": 1e10}, "num_steps must be at most"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_before_it_compiles(key, sampler, start, options, message):
    start = jaxais.Gaussian([0, 0], scale=1) if isinstance(start, str) else start
    with pytest.raises(ValueError, match=message):
        jaxais.run(key, sampler, start, **{"num_steps": 10**9} | options)


def test_a_filter_is_sent_to_its_own_runner_which_refuses_paths_that_cannot_fit(key):
    filter = jaxais.sequential.bootstrap_filter(Blind(), num_particles=10**8)
    with pytest.raises(TypeError, match=r"Use jaxais\.sequential\.run_filter"):
        jaxais.run(key, filter, np.zeros(5), num_steps=5)
    with pytest.raises(ValueError, match=r"GB\. Leave out keep_paths"):
        jaxais.sequential.run_filter(key, filter, np.zeros(10**6), keep_paths=True)


def test_a_study_that_returns_too_much_is_refused(key):
    with pytest.raises(ValueError, match=r"The estimates would take.*keep_samples=False"):
        jaxais.study(key, lambda k: jax.random.normal(k, (10**9,)), repeats=10**5)
