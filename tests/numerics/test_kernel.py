import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxais import Gaussian, Mixture, StudentT
from jaxais.numerics.kernel import exact

KINDS = ["isotropic", "diagonal", "own diagonal", "shared", "own"]


def population(rng, kind, means, width=1.0, df=None):
    """Our proposals, and SciPy's for the same inputs after rounding to the dtype of `means`."""
    count, dim = means.shape
    if kind in ("shared", "own"):
        root = rng.normal(size=(count, dim, dim))
        covs = (width**2 * (root @ root.mT / dim + 0.3 * np.eye(dim))).astype(means.dtype)
        shape = {"cov": covs[0] if kind == "shared" else covs}
        covs = np.broadcast_to(shape["cov"], covs.shape).astype(float)
    else:
        size = {"isotropic": (), "diagonal": (dim,), "own diagonal": (count, dim)}[kind]
        shape = {"scale": np.asarray(width * rng.uniform(0.5, 2, size), means.dtype)}
        covs = np.broadcast_to(shape["scale"], means.shape).astype(float)[..., None] ** 2 * np.eye(dim)
    pairs = list(zip(means.astype(float), covs, strict=True))
    if df is None:
        return Gaussian(means, **shape), [stats.multivariate_normal(*pair) for pair in pairs]
    return StudentT(means, df=df, **shape), [stats.multivariate_t(*pair, df=df) for pair in pairs]


def assert_close(found, wanted, dtype):
    absolute, relative = (1e-3, 1e-5) if dtype == np.float32 else (1e-9, 1e-12)
    assert found.dtype == dtype
    assert found.shape == wanted.shape
    assert np.max(np.abs(found - wanted) / np.maximum(absolute, relative * np.abs(wanted))) <= 1


@pytest.mark.optimised
@pytest.mark.parametrize("df", [None, 4.0])
@pytest.mark.parametrize("dim", [2, 12])
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_scipy_at_every_spread(rng, kind, dim, df, dtype):
    """Spreads on both sides of the switch to the exact path, a distant centre, and points near and far."""
    cases = [(0, spread, 1.0) for spread in (1, 3, 6, 10, 15, 25, 50, 300)] + [
        (0, 10, 1e-3),
        (1e4, 3, 1),
        (0, 1e9, 1e5),
    ]
    for centre, spread, width in cases:
        means = (centre + spread * rng.normal(size=(13, dim))).astype(dtype)
        ours, theirs = population(rng, kind, means, width, df)
        weights = rng.dirichlet(np.ones(13))
        for reach in (0.3, 1, 30, 1e4):
            x = (means[rng.integers(13, size=300)] + reach * width * rng.normal(size=(300, dim))).astype(dtype)
            matrix = np.array([one.logpdf(x.astype(float)) for one in theirs])
            assert_close(ours.log_prob(x), matrix, dtype)
            assert_close(Mixture(ours, weights).log_prob(x), special.logsumexp(matrix.T, axis=1, b=weights), dtype)


@pytest.mark.parametrize(("count", "points", "dim"), [(1, 1, 1), (1, 50, 9), (7, 8193, 3), (101, 3001, 7), (3, 5, 60)])
def test_ragged_sizes(rng, count, points, dim):
    ours, theirs = population(rng, "own", rng.normal(size=(count, dim)))
    x = rng.normal(size=(points, dim))
    matrix = np.array([one.logpdf(x) for one in theirs]).reshape(count, points)
    assert_close(ours.log_prob(x), matrix, np.float64)
    assert_close(Mixture(ours).log_prob(x), special.logsumexp(matrix, axis=0) - np.log(count), np.float64)


@pytest.mark.parametrize("df", [0.5, 59.0, 61.0, 1e4])
def test_any_degrees_of_freedom(rng, df, dtype):
    ours, theirs = population(rng, "shared", rng.normal(size=(3, 2)).astype(dtype), df=df)
    x = rng.normal(size=(50, 2)).astype(dtype)
    assert_close(ours.log_prob(x), np.array([one.logpdf(x) for one in theirs]), dtype)


@pytest.mark.parametrize("dim", [2, 12])
def test_infinite_and_nan_points_and_zero_weights(dim):
    mixture = Mixture(Gaussian(np.eye(2, dim), scale=[[1.0], [1e-3]]), [1, 0])
    x = np.zeros((3, dim))
    x[:, 0] = 1, np.inf, np.nan
    np.testing.assert_allclose(mixture.log_prob(x), [-dim / 2 * np.log(2 * np.pi), -np.inf, np.nan])


def test_under_vmap_the_exact_path_runs_only_when_needed(rng, float32, monkeypatch):
    calls, original = [], exact.log_matrix

    def counted(*arguments):
        jax.debug.callback(lambda: calls.append(1))
        return original(*arguments)

    monkeypatch.setattr(exact, "log_matrix", counted)
    at_means = jax.jit(jax.vmap(lambda means: Mixture(Gaussian(means, scale=1.0)).log_prob(means + 1)))
    for spread, is_needed in [(1, False), (1e4, True)]:
        means = np.round(rng.normal(size=(2, 5, 11)) * [[[1]], [[spread]]])
        wanted = special.logsumexp(stats.norm.logpdf(means[:, None] + 1, means[:, :, None]).sum(-1), axis=1, b=0.2)
        assert_close(at_means(means), wanted, np.float32)
        jax.effects_barrier()
        assert bool(calls) == is_needed


@pytest.mark.parametrize("reach", [1.0, 3e3])
@pytest.mark.parametrize("dim", [2, 8])
def test_gradients_agree_with_the_plain_formula(rng, dim, reach):
    def ours(means, scale, weights, x):
        return Mixture(Gaussian(means, scale=scale), weights).log_prob(x).sum()

    def plain(means, scale, weights, x):
        terms = jax.scipy.stats.norm.logpdf(x[:, None], means, scale).sum(-1)
        return jax.nn.logsumexp(terms + jnp.log(weights / weights.sum()), axis=1).sum()

    means = reach * rng.normal(size=(7, dim))
    x = np.concatenate([means + rng.normal(size=means.shape), reach * rng.normal(size=(3, dim))])
    arguments = means, rng.uniform(1, 2, (7, dim)), rng.uniform(1, 2, 7), x
    for found, wanted in zip(*(jax.jit(jax.grad(f, (0, 1, 2, 3)))(*arguments) for f in (ours, plain)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)


def test_second_derivatives_of_full_student_mixtures_agree_with_the_plain_formula_under_vmap(rng):
    def ours(means, cov, x):
        return Mixture(StudentT(means, cov=cov, df=4.0)).log_prob(x).sum()

    def plain(means, cov, x):
        offsets = x[:, None] - means
        distances = jnp.einsum("sni,nij,snj->sn", offsets, jnp.linalg.inv((cov + cov.mT) / 2), offsets)
        return jax.nn.logsumexp(-3.5 * jnp.log1p(distances / 4) - jnp.linalg.slogdet(cov)[1] / 2, axis=1).sum()

    def slopes_and_bends(f):
        return jax.jit(jax.vmap(lambda *given: jax.jvp(jax.grad(f, (0, 1, 2)), given, given)))(*arguments)

    roots = rng.normal(size=(2, 4, 3, 3))
    arguments = rng.normal(size=(2, 4, 3)), roots @ roots.mT + np.eye(3), 3 * rng.normal(size=(2, 5, 3))
    chex.assert_trees_all_close(*map(slopes_and_bends, (ours, plain)), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("dim", [2, 10])
def test_a_mixture_never_holds_the_matrix(dim, float32):
    mixture = Mixture(Gaussian(np.zeros((10_000, dim)), scale=1.0))
    program = jax.jit(Mixture.log_prob).lower(mixture, jax.ShapeDtypeStruct((1_000_000, dim), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200e6  # the matrix is 40 GB


def test_the_loop_over_many_points_is_not_merged_into_one_serial_kernel(rng):
    mixture = Mixture(Gaussian(rng.normal(size=(20, 2)), scale=1.0))
    assert "xla_cpu_small_call" not in jax.jit(mixture.log_prob).lower(np.zeros((8192, 2))).compile().as_text()
