"""The sparse map as a density, and its fit to exact draws of targets whose form it has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxais.fit.sparse import sparse_map
from jaxais.proposals.triangular.sparse import SparseMap

DIM, COUNT = 600, 800
IS_HELD_OUT = np.arange(COUNT) % 8 == 0
log_prob = jax.jit(SparseMap.log_prob)


def misfit(log_density, draws):
    """The standard deviation of the log ratio of the target to the fit at fresh draws, its mean, and the fit."""
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_density), 1, (0, 1)))(draws)
    fitted = sparse_map.fitted_to(draws[:, :COUNT].copy(), np.array(gradients[:, :COUNT]), IS_HELD_OUT)
    ratios = values[COUNT:] - log_prob(fitted, draws[:, COUNT:])
    return np.std(ratios), np.mean(ratios), fitted


def normal(x, log_scale=0):
    return jnp.sum(-jnp.square(x * jnp.exp(-log_scale)) / 2 - log_scale - np.log(2 * np.pi) / 2)


def test_a_chain_of_states_in_any_order_with_an_unknown_scale(rng):
    order, noise = rng.permutation(DIM - 1) + 1, rng.normal(size=(DIM, COUNT + 100))
    draws = 0.3 * noise
    for previous, state in zip([None, *order], order, strict=False):
        draws[state] = np.exp(draws[0]) * noise[state] + (0 if previous is None else 0.9 * draws[previous])

    def log_density(x):
        return normal(x[0], np.log(0.3)) + normal(x[order] - 0.9 * jnp.pad(x[order][:-1], (1, 0)), x[0])

    spread, level, fitted = misfit(log_density, draws)
    assert spread < 1.5 and abs(level) < 1.5
    assert fitted.globals[0] == 0 and 1.5 * DIM < np.count_nonzero(fitted.edges.weights) < 4 * DIM


def test_pairs_whose_tie_depends_on_a_global_and_the_maps_own_derivatives(rng):
    """With edges of fixed weight, the spread would be 5."""
    draws, firsts, seconds = rng.normal(size=(DIM, COUNT + 100)), slice(2, None, 2), slice(3, None, 2)
    draws[seconds] += 3 * np.exp(0.05 * draws[0]) * draws[firsts]

    def log_density(x):
        return normal(x.at[seconds].add(-3 * jnp.exp(0.05 * x[0]) * x[firsts]))

    spread, level, fitted = misfit(log_density, draws)
    assert spread < 2 and abs(level) < 2

    latent, slopes = rng.normal(size=(2, DIM, 1))
    points, log_jacobian, trail = jax.jit(SparseMap.pushed)(fitted, latent)
    jacobian = jax.jit(jax.jacfwd(lambda z: fitted.forward(z[:, None])[0][:, 0]))(latent[:, 0])
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-8)
    np.testing.assert_allclose(log_prob(fitted, points), stats.norm.logpdf(latent).sum() - log_jacobian)

    def height(z):
        x, log_jacobian = fitted.forward(z[:, None])
        return jnp.sum(x * slopes) + log_jacobian[0]

    pulled = jax.jit(SparseMap.pull_back)(fitted, trail, slopes)[:, 0]
    np.testing.assert_allclose(pulled, jax.jit(jax.jacfwd(height))(latent[:, 0]), atol=1e-8)


def test_a_few_long_and_short_directions_need_no_neighbours(rng):
    directions, stretches = np.linalg.qr(rng.normal(size=(DIM, 4)))[0], np.array([0.05, 0.2, 5, 10])
    noise = rng.normal(size=(DIM, COUNT + 100))
    draws = noise + directions @ ((stretches[:, None] - 1) * (directions.T @ noise))

    def log_density(x):
        return normal(x + directions @ ((1 / stretches - 1) * (x @ directions))) - np.log(stretches).sum()

    spread, level, fitted = misfit(log_density, draws)
    assert spread < 4 and abs(level) < 8
    assert np.count_nonzero(fitted.edges.weights) < DIM / 10


def test_skewed_coordinates(rng):
    draws = np.log(rng.gamma(8, size=(DIM, COUNT + 100)))
    spread, level, _ = misfit(lambda x: jnp.sum(8 * x - jnp.exp(x) - np.log(5040)), draws)
    assert spread < 1.5 and abs(level) < 1.5


@pytest.mark.parametrize("fault", ["stuck", "outside", "overflow"])
def test_chains_that_show_nothing_leave_a_finite_map(rng, fault):
    places, values = rng.normal(size=(20, 2, DIM, 16)).astype(np.float32), np.zeros((20, 2, 16))
    old = SparseMap.independent(places[0, 0, :, 0], np.ones(DIM, np.float32))
    places *= fault != "stuck"
    gradients = -places * np.float32(1e30 if fault == "overflow" else 1)
    new = sparse_map.refitted(old, places, gradients, values - (np.inf if fault == "outside" else 0))
    assert np.isfinite(log_prob(new, places[0, 0])).all()
