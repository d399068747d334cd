"""Kernels that fit their proposal: they converge to the right moments, and the fit pays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxais
from jaxais import mcmc
from jaxais.core.layout import Layout
from jaxais.core.tally import Tally
from jaxais.core.target import Target
from tests.helpers import assert_unbiased
from tests.mcmc import exactness

pytestmark = pytest.mark.usefixtures("float32")

MODES = np.array([-10.0, 0.0, 10.0])


def three_modes(x):
    """Section 6.1 of Luengo and others (2020)."""
    return jax.nn.logsumexp(-((x - MODES) ** 2) / 8)


def assert_moments(samples, mean, cov):
    offsets = np.asarray(samples).reshape(*samples.shape[:2], -1) - mean
    assert_unbiased(offsets.mean(axis=1), 0)
    assert_unbiased(np.einsum("nsi,nsj->nij", offsets, offsets) / offsets.shape[1], cov)


def lag_one(result):
    x = np.asarray(result.samples)
    return np.corrcoef(x[:, 1:].ravel(), x[:, :-1].ravel())[0, 1]


@pytest.mark.parametrize("step_size", [1e-4, 1e3])
def test_adaptive_metropolis_from_a_poor_step(key, step_size):
    kernel = mcmc.adaptive_metropolis(exactness.skewed, step_size=step_size)
    result = jaxais.run(key, kernel, np.ones((40, 2)), num_steps=3000, num_warmup=2000)
    assert_moments(result.samples, exactness.MEAN, exactness.COV)
    assert abs(np.mean(result.acceptance_rate) - 0.234) < 0.02


def test_adaptive_metropolis_forgets_the_way_from_a_far_start(key):
    centre, scales = np.array([0, 300, -2000]), np.array([1, 0.1, 3])
    kernel = mcmc.adaptive_metropolis(lambda x: -jnp.sum(((x - centre) / scales) ** 2) / 2)
    result = jaxais.run(key, kernel, np.zeros((40, 3)), num_steps=2000, num_warmup=2000)
    assert_moments((result.samples - centre) / scales, np.zeros(3), np.eye(3))


def test_adaptive_metropolis_on_scales_of_1_and_1e7(key):
    scales = np.array([1, 1e7], np.float32)
    kernel = mcmc.adaptive_metropolis(lambda x: exactness.skewed(x / scales))
    result = jaxais.run(key, kernel, np.ones((40, 2)), num_steps=3000, num_warmup=5000)
    assert_moments(result.samples / scales, exactness.MEAN, exactness.COV)


def test_adaptive_metropolis_on_a_ridge_whose_covariance_has_no_rank_in_float32(key):
    kernel = mcmc.adaptive_metropolis(lambda x: -(x[0] ** 2) / 2 - (1e4 * (x[1] - x[0])) ** 2 / 2)
    x = np.asarray(jaxais.run(key, kernel, np.zeros((40, 2)), num_steps=5000, num_warmup=15_000).samples)
    assert_moments(np.stack([x[..., 0], 1e4 * (x[..., 1] - x[..., 0])], axis=-1), 0, np.eye(2))


def test_agm_mh_learns_three_modes_and_outlives_a_component_without_members(key):
    proposal = jaxais.Gaussian(np.array([[-16.0], [4.0], [14.0], [900.0]]), scale=10**0.5)
    adapted, fixed = (
        jax.jit(lambda kernel: jaxais.run(key, kernel, np.zeros(40), num_steps=2000, num_warmup=2000))(kernel)
        for kernel in (mcmc.agm_mh(three_modes, proposal=proposal, freeze_after=n) for n in (None, 100))
    )
    assert_moments(adapted.check().samples, 0, np.var(MODES) + 4)
    assert lag_one(adapted) < 0.3 < 0.6 < lag_one(fixed)


def test_arms_draws_independently_from_a_log_concave_target(key):
    kernel = mcmc.arms(lambda x: jnp.where(x > 0, 2 * jnp.log(x) - x, -jnp.inf), points=[0.1, 2.0, 9.0])
    result = jaxais.run(key, kernel, np.ones(20), num_steps=500, num_warmup=0)
    np.testing.assert_allclose(result.acceptance_rate, 1, atol=1e-4)
    assert stats.kstest(np.ravel(result.samples), stats.gamma(3).cdf).pvalue > 1e-4
    assert result.num_evals < 1.1 * result.samples.size


def test_ia2rms_finds_the_mode_that_arms_leaves_under_its_proposal(key):
    results = [
        jaxais.run(key, make(three_modes, points=[-15, -10, -4, 4, 10, 15]), np.zeros(30), num_steps=1000, num_warmup=0)
        for make in (mcmc.arms, mcmc.ia2rms)
    ]
    for result in results:
        assert_moments(result.samples[:, 100:], 0, np.var(MODES) + 4)
    assert np.mean(results[0].acceptance_rate) < np.mean(results[1].acceptance_rate)
    assert np.mean(results[1].acceptance_rate) > 0.98


def test_a_full_support_set_stays_as_it_is_and_the_chain_exact(key):
    kernel = mcmc.ia2rms(points=[-15, -3, 15], capacity=6)
    target = Target(jax.tree_util.Partial(three_modes), Layout.of_point("x", np.zeros(())))
    walk = jax.jit(lambda key, walkers: exactness.walk(kernel, key, walkers, 60, target))
    full = walk(key, jax.jit(kernel.start)(target, jnp.zeros((500, 1)), Tally.zero(1, np.float32))[0])
    later = walk(jax.random.fold_in(key, 99), full)
    assert (np.diff(full.memory.knots) > 0).all()
    np.testing.assert_array_equal(later.memory.knots, full.memory.knots)
    np.testing.assert_allclose(later.memory.values, jax.vmap(jax.vmap(three_modes))(later.memory.knots), atol=1e-4)
    p = stats.kstest(later.point.position[:, 0], lambda x: stats.norm.cdf(x[:, None], MODES, 2).mean(axis=1)).pvalue
    assert p > 1e-4


def test_fuss_keeps_narrow_modes_when_it_prunes(key):
    centres, widths = np.array([-70.0, 5.0, 80.0]), np.array([0.1, 1.0, 0.05])

    def spiky(x):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, centres, widths))

    result = jaxais.run(
        key, mcmc.fuss(spiky, grid=np.linspace(-100, 100, 20_001)), np.full(20, 5.0), num_steps=1000, num_warmup=0
    )
    assert_moments(result.samples, centres.mean(), np.var(centres) + np.mean(widths**2))
    assert lag_one(result) < 0.2
    assert result.num_evals == 20 * (1 + 20_001 + 1000)
