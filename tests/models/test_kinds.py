"""Periodic, fixed and integer parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxais
from jaxais.auto import flattening
from jaxais.auto.explore.circles import FIRST_CUT
from tests.helpers import assert_estimates, assert_same

PERIOD = 2 * np.pi


def around(angle):
    return (np.asarray(angle) + np.pi) % PERIOD - np.pi


@pytest.mark.parametrize(("centre", "concentration"), [(0, 1e4), (1 - FIRST_CUT * PERIOD, 1e4), (0, 2)])
def test_four_phases_are_one_mode_wherever_it_lies(key, float32, centre, concentration):
    """On the user's bounds, on the run's first cut, and so broad that any cut meets it."""

    def log_density(x):
        return concentration * jnp.sum(jnp.cos(x - centre) - 1)

    result = jaxais.sample(key, log_density, np.ones(4), budget=20_000, bounds=(0, PERIOD), periodic=True)
    assert_estimates(result, 4 * np.log(PERIOD * special.i0e(concentration)))
    assert result.ess > 4000
    assert 0 <= result.samples.min() <= result.samples.max() < PERIOD
    assert np.all(np.abs(around(result.mean() - centre)) < 5 * result.mean_se() + 1e-6)
    length = special.i1e(concentration) / special.i0e(concentration)
    np.testing.assert_allclose(result.std(), np.sqrt(-2 * np.log(length)), rtol=0.02)
    widths = np.diff(result.quantile([0.25, 0.75]), axis=0)
    np.testing.assert_allclose(widths, 2 * stats.vonmises(concentration).ppf(0.75), rtol=0.03)


def test_two_angles_of_which_only_the_sum_is_known_are_one_mode(key, float32, tmp_path):
    """Two such pairs, one of them by its difference and with unlike periods."""
    periods = np.array([PERIOD, PERIOD, PERIOD, 360], np.float32)

    def log_density(x):
        a, b, c, d = x * PERIOD / periods
        return 400 * (jnp.cos(a + c - 1) - 1) + 400 * (jnp.cos(b - d) - 1) + jnp.cos(a)

    exact = np.log(periods.prod() * special.i0e(400) ** 2 * special.i0(1))
    result = jaxais.sample(key, log_density, np.ones(4), budget=20_000, bounds=(0, periods), periodic=True)
    jaxais.save(tmp_path / "fit.npz", result)
    for fit in result, jaxais.load(tmp_path / "fit.npz").draw(key, log_density, budget=12_000):
        assert_estimates(fit, exact)
        assert fit.ess > 4000  # with no shear, a mixture follows the four bands at under 1,000
    mean, error = (f(lambda x: jnp.cos(x[2] - 1)) for f in (result.expectation, result.expectation_se))
    assert abs(mean - special.i1e(400) / special.i0e(400) * special.i1(1) / special.i0(1)) < 5 * error
    assert all(np.all((mode.mean >= 0) & (mode.mean < periods)) for mode in result.modes())


COUNTS, SIZES = np.array([16, 18, 22]), np.arange(22, 201)
BINOMIAL = {
    "init": {"N": 40, "p": 0.5, "shift": 0},
    "bounds": ({"N": 22, "p": 0, "shift": 1000.1}, {"N": 200, "p": 1, "shift": 1000.1}),
    "integer": {"N": True, "p": False, "shift": False},
    "budget": 8000,
}


def binomial(p):
    assert p["N"].dtype.kind == "i"
    return stats.binom.logpmf(COUNTS, p["N"][:, None], p["p"][:, None]).sum(axis=1) + p["shift"]


def test_an_integer_is_summed_over_and_a_fixed_parameter_stays(key, tmp_path):
    target = jaxais.from_numpy(binomial, vectorised=True)
    result = jaxais.sample(key, target, **BINOMIAL)
    logs = np.log(special.comb(SIZES[:, None], COUNTS)).sum(axis=1) + special.betaln(57, 3 * SIZES - 55)
    assert_estimates(result, special.logsumexp(logs) + 1000.1, N=special.softmax(logs) @ SIZES, shift=1000.1)
    assert (result.std()["shift"], result.samples["N"].dtype.kind) == (0, "i")

    jaxais.save(tmp_path / "result", result)
    assert_same(loaded := jaxais.load(tmp_path / "result"), result)
    assert_estimates(
        loaded.reweight(jaxais.from_numpy(lambda p: binomial(p) + 1, vectorised=True)), result.log_evidence + 1
    )

    integrator = jaxais.Integrator(**BINOMIAL)
    state = integrator.init(key)
    while not integrator.done(state):
        state = integrator.tell(state, binomial(integrator.ask(state)))
    assert_same(integrator.result(state), result)


def test_an_index_among_models_gets_their_probabilities(key):
    shares, centres = np.array([0.2, 0.7, 0.1]), jnp.array([-5, 0, 8.0])

    def log_density(p):
        return jnp.log(shares)[p["k"]] + jax.scipy.stats.norm.logpdf(p["x"], centres[p["k"]], 0.3)

    bounds, integer = ({"k": 0, "x": -np.inf}, {"k": 2, "x": np.inf}), {"k": True, "x": False}
    result = jaxais.sample(key, log_density, {"k": 0, "x": 0}, budget=8000, bounds=bounds, integer=integer)
    assert_estimates(result, 0, k=0.9, x=-0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periodic": {"a": True, "b": False}}, "a is periodic, so it needs finite bounds"),
        ({"periodic": {"a": False, "b": [True] * 3}}, r"periodic has shape \(3,\).* b has shape \(2,\)"),
        ({"integer": {"a": True}}, r"integer needs an entry for each of \['a', 'b'\]"),
        ({"periodic": [0], "bounds": (0, 1)}, r"mask of True and False over the parameters a, b\[0\]"),
        ({"periodic": True, "integer": True, "bounds": (0, 1)}, "a cannot be both"),
        ({"integer": True, "bounds": (0.2, 0.8)}, "a is an integer, but its bounds .* hold none"),
        ({"bounds": (1, 1)}, "bounds fix every parameter"),
    ],
)
def test_a_mask_that_does_not_fit_is_named_before_any_compiling(key, compilations, options, message):
    before = compilations()
    with pytest.raises((TypeError, ValueError), match=message):
        jaxais.sample(key, print, {"a": 0.5, "b": [0.5, 0.5]}, **options)
    assert compilations() == before


@pytest.mark.parametrize("is_python", [False, True])
def test_a_wide_integer_has_a_slope_and_leaves_the_others_their_gradients(is_python):
    def log_density(p):
        return -(((p["n"] - 500) / 20) ** 2) / 2 - p["x"] ** 2

    if is_python:
        log_density = jaxais.from_numpy(log_density, gradient=lambda p: {"n": 0.0, "x": -2 * p["x"]})
    options = dict.fromkeys(("budget", "periodic", "scale", "tolerance", "draws"))
    bounds = {"n": 0, "x": -np.inf}, np.inf
    view, given = flattening.flattened(
        log_density, {"n": 9.0, "x": 0.0}, bounds=bounds, integer={"n": True, "x": False}, **options
    )
    points = np.array([[400.3, 1.0], [0.2, 2.0]])
    values, slopes = view.target.at(points, True) if is_python else jax.jit(jax.vmap(jax.value_and_grad(view)))(points)
    np.testing.assert_allclose(values, [-13.5, -316.5])
    np.testing.assert_allclose(slopes, [[99.7 / 400, -2], [499.5 / 400, -4]], rtol=1e-4)
    assert given.may_use_gradient
