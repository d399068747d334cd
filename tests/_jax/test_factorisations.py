"""No batch of factorisations is large enough for jaxlib to share among its threads, where it can hang."""

import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxais
from jaxais._jax import factorisations, guards
from jaxais.core.functions import user_function
from tests.helpers import shared_batches

INPUTS = np.linspace(0, 5, 40)


def two_processes(x):
    """Two Gaussian processes, whose factorisations do not wait for each other."""

    def log_likelihood(log_length, y):
        cov = jnp.exp(-((INPUTS - INPUTS[:, None]) ** 2) / jnp.exp(log_length)) + 0.1 * jnp.eye(len(y))
        return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros_like(y), cov) - jnp.linalg.slogdet(cov)[1] / 9

    return log_likelihood(x[0], np.sin(INPUTS)) + log_likelihood(x[1], np.cos(INPUTS)) - jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.cholesky,
        jnp.linalg.inv,
        jnp.linalg.eigvalsh,
        lambda a: jnp.linalg.qr(a)[0],
        lambda a: jnp.linalg.svd(a, compute_uv=False),
        jax.grad(lambda a: jnp.linalg.slogdet(a)[1]),
    ],
)
def test_the_parts_give_what_the_whole_batch_does(function, rng):
    matrices = rng.normal(size=(7, 11, 16, 16))
    matrices = matrices @ matrices.mT + np.eye(16)
    whole, parts = jax.vmap(jax.vmap(function)), jax.vmap(guards.guarded(jax.vmap(function)))
    assert shared_batches(whole, matrices)
    assert not shared_batches(parts, matrices)
    chex.assert_trees_all_close(jax.jit(parts)(matrices), jax.jit(whole)(matrices), atol=1e-10)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
def test_their_derivatives_are_the_same_and_are_in_parts_too(derivative):
    def total(function):
        return lambda scale: jnp.sum(jax.vmap(function)(scale * np.linspace(0, 1, 16).reshape(8, 2)))

    plain, guarded = (derivative(total(f)) for f in (two_processes, user_function("f", two_processes)))
    assert shared_batches(plain, 1.0)
    assert not shared_batches(guarded, 1.0)
    np.testing.assert_allclose(jax.jit(guarded)(1.0), plain(1.0))


def test_the_gradient_of_a_reweighted_evidence_leaves_none(key):
    fit = jaxais.sample(key, lambda x: -x @ x / 2, np.zeros(2), budget=8000)
    gradient = jax.grad(lambda scale: fit.reweight(lambda x: two_processes(scale * x)).log_evidence)
    assert not shared_batches(gradient, 1.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda key: jaxais.sample(key, two_processes, np.zeros(2)),
        lambda key: jaxais.run(key, jaxais.mcmc.mala(two_processes), np.zeros((8, 2)), num_steps=2),
        lambda key: jaxais.run(
            key,
            jaxais.m_pmc(lambda x: -x @ x, num_samples=99),
            jaxais.Gaussian(np.zeros((20, 30)), scale=1.0),
            num_steps=2,
        ),
        lambda key: jaxais.static.gauss_hermite(two_processes, jaxais.Gaussian([0, 0], scale=1), order=4),
    ],
)
def test_no_sampler_leaves_one_even_under_the_callers_vmap(call, key):
    assert not shared_batches(jax.vmap(call), jax.random.split(key, 4))


CHILD = """
import jax, jax.numpy as jnp, numpy as np, jaxais
from tests._jax.test_factorisations import two_processes
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
print(jaxais.sample(key, lambda x: -jnp.sum(x**2) / 2, np.zeros(65), budget=13_000).log_evidence)
print(jaxais.sample(key, two_processes, np.zeros(2), budget=4000).log_evidence)
"""


def test_on_all_cores_sample_ends_with_many_parameters_or_two_gaussian_processes():
    process = subprocess.run(
        [sys.executable, "-c", CHILD], cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=400
    )
    many, processes = map(float, process.stdout.split())
    assert abs(many - 65 * np.log(2 * np.pi) / 2) < 0.1
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 6, 41)] * 2), axis=-1).reshape(-1, 2)
    assert abs(processes - jax.nn.logsumexp(jax.lax.map(two_processes, grid)) - np.log(0.25**2)) < 0.02


def test_blas_has_one_thread_only_while_a_program_runs():
    def threads(*_):
        return [{pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["internal_api"] == "openblas"}]

    def nested(leaves):
        return factorisations.on_one_blas_thread(threads, leaves) + threads()

    factorisations._BLAS.__dict__.pop("_libraries", None)  # other tests may have loaded more of them
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        assert all(counts <= {1} for counts in factorisations.on_one_blas_thread(nested, []))
        assert threads() == before
