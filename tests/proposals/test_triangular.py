"""The triangular map with random coefficients, against automatic differentiation and a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxais
from jaxais.proposals.triangular.conditionals import PARENTS, Conditionals
from jaxais.proposals.triangular.mapped import Mapped
from jaxais.proposals.triangular.marginals import GAUSSIANS, Marginals
from jaxais.proposals.triangular.transport import TriangularMap

DIM = 3


@pytest.fixture(scope="module")
def fitted():
    random, order = np.random.default_rng(0), np.array([2, 0, 1], np.int32)
    parents = np.full((DIM, PARENTS), DIM, np.int32)
    parents[0, :1], parents[1, :2] = [2], [0, 2]
    plain = Conditionals.independent(jnp.array([0.3, -0.2, 0.1]), jnp.array([1.2, 1.5, 1.0]))
    coefficients = plain.coefficients + 0.15 * random.normal(size=plain.coefficients.shape)
    factor = (np.eye(DIM) + 0.2 * np.tri(DIM))[np.argsort(order)][:, np.argsort(order)]
    shape = GAUSSIANS + 1, DIM
    parts = random.dirichlet(np.ones(shape[0]), DIM).T, random.normal(0, 0.5, shape), random.uniform(0.5, 1.5, shape)
    conditionals = plain.replace(order=order, parents=parents, coefficients=coefficients)
    layers = Marginals(*parts), np.full(DIM, 0.1), factor, np.linalg.inv(factor), conditionals
    return jax.tree.map(jnp.asarray, TriangularMap(*layers))


def test_its_inverse_jacobian_and_gradients_are_those_of_the_forward_map(fitted):
    def log_density(x):
        return jnp.sum(jnp.sin(x) - x**2)

    @jax.jit
    def both(z):
        def forward(z):
            return fitted.forward(z[:, None])[0][:, 0]

        x, log_jacobian = fitted.forward(z[:, None])
        slope = jax.grad(lambda z: log_density(forward(z)) + fitted.forward(z[:, None])[1][0])(z)
        back, log_jacobian_back = fitted.inverse(x)
        own = back[:, 0], log_jacobian[0], log_jacobian_back[0], fitted.pull_back(x, jax.grad(log_density)(x))[:, 0]
        log_det = jnp.linalg.slogdet(jax.jacfwd(forward)(z))[1]
        return own, (z, log_det, log_det, slope)

    for own, expected in zip(*both(jnp.array([0.7, -1.3, 1.9])), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-4, atol=1e-4)


def log_normal(x):
    return norm.logpdf(x).sum()


def test_its_draws_follow_its_density(fitted):
    mixture = jaxais.Mixture(jaxais.Gaussian(jnp.array([[0.5, 0, 0]]), scale=1.3))
    start = Mapped.of(mixture, fitted, jnp.asarray(0.8))
    sampler = jaxais.importance_sampling(log_normal, samples_per_proposal=10_000)
    result = jaxais.run(jax.random.key(0), sampler, start, num_steps=10)
    assert abs(result.log_evidence) < 4 * result.log_evidence_se < 0.04
    assert np.all(np.abs(result.mean()) < 4 * result.mean_se())
