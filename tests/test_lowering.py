"""Every sampler lowers for CUDA and TPU to a program that stays on the device, in float32, at full precision.

64-bit types are enabled here, so that a stray float64 would show.
"""

import re
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxais
from jaxais import mcmc
from jaxais.auto.driver import evaluators
from jaxais.cli import catalogue
from jaxais.core.layout import Layout
from jaxais.numerics import elementary
from jaxais.weights import history
from tests.helpers import standard_normal
from tools import programs

APART = r"bitcast_convert.*f64>\) ->|next_after.*f64"
DIM = 8  # enough for the kernel to take its matrix products


def faults(function):
    traced = jax.jit(function).trace(jax.random.key(0))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    patterns = {
        "callback": r"callback|stablehlo\.(?:send|recv|infeed|outfeed)",
        "float64": r"xf64>",  # Python's numbers begin as scalars of it, which the compiler folds
        "product": r"stablehlo\.(?:dot|convolution)(?!.*\[HIGHEST, HIGHEST\])",
    }
    return {name for name, pattern in patterns.items() if re.search(pattern, text)}


def lowered(platform, function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("name", catalogue.SAMPLERS)
def test_named_samplers(name):
    with jax.enable_x64(False):
        sampler = catalogue.SAMPLERS[name](standard_normal, **catalogue.options_of(name))
    start = jaxais.Gaussian(np.zeros((1 if name in catalogue.SINGLE_PROPOSAL else 20, DIM), np.float32), scale=1.0)
    assert not faults(lambda key: jaxais.run(key, sampler, start, num_steps=20))


@pytest.mark.parametrize(
    "make",
    [
        mcmc.nuts,
        mcmc.hmc,
        mcmc.mala,
        mcmc.slice_sampler,
        mcmc.adaptive_metropolis,
        lambda f: mcmc.parallel_tempering(f, kernel=mcmc.random_walk(step_size=1.0), inverse_temperatures=[1, 0.5]),
        lambda f: mcmc.gibbs(f, blocks=mcmc.arms(points=[-3, 0, 3])),
    ],
)
def test_markov_kernels(make):
    with jax.enable_x64(False):
        kernel = make(standard_normal)
    assert not faults(lambda key: jaxais.run(key, kernel, np.zeros((4, DIM), np.float32), num_steps=20))


def regression(beta):
    return standard_normal(np.ones((20, DIM), np.float32) @ beta) + standard_normal(beta)


def test_sample():
    assert not faults(lambda key: jaxais.sample(key, regression, np.zeros(DIM, np.float32), bounds=(-9, 9)))


def test_a_users_products_get_full_precision_unless_the_user_chose_another():
    def run(log_density):
        with jax.enable_x64(False):
            kernel = mcmc.mala(log_density, step_size=0.1)
        return lambda key: jaxais.run(key, kernel, np.zeros((4, DIM), np.float32), num_steps=2)

    assert not faults(run(regression))
    assert faults(run(lambda beta: jnp.dot(beta, beta, precision="default"))) == {"product"}
    with jax.default_matmul_precision("bfloat16"):
        assert faults(run(regression)) == {"product"}


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_so_do_those_in_a_users_own_rule_whoever_takes_the_derivative(kind):
    matrix, function = np.ones((DIM, DIM), np.float32), kind(lambda x: x)
    if kind is jax.custom_jvp:
        function.defjvps(lambda tangent, *_: matrix @ tangent)
    else:
        function.defvjp(lambda x: (x, matrix @ x), lambda kept, cotangent: (kept + matrix @ cotangent,))

    def log_density(x, shift):
        return standard_normal(function(x - shift))

    start = np.zeros((4, DIM), np.float32)
    with jax.enable_x64(False):
        kernel = mcmc.mala(Partial(log_density, shift=start[0]), step_size=0.1)
    assert not faults(lambda key: jaxais.run(key, kernel, start, num_steps=2))
    traced = evaluators.traced_target(Partial(log_density, shift=start[0]), Layout.of_point("x", start[0]), np.float32)
    assert not faults(lambda _: jax.grad(traced)(start[0]))


@pytest.mark.parametrize(
    "name", ["sample", "annealing", "nuts", "tempered_smc", "bootstrap_filter", "amis", "multiple_importance"]
)
def test_a_gpu_adds_in_a_fixed_order_and_a_tpu_takes_no_float64_apart(name, key):
    traced = programs.traced(name, key)
    assert not programs.unordered_sums(traced.lower(lowering_platforms=("cuda",)).as_text())
    assert not re.search(APART, traced.lower(lowering_platforms=("tpu",)).as_text())


def test_an_accelerator_takes_hundreds_of_points_of_a_large_likelihood_at_once():
    rows = np.ones((100_000, 2), np.float32)
    target = evaluators.traced_target(lambda x: standard_normal(rows @ x), Layout.of_point("x", rows[0]), np.float32)
    for platform, (least, most) in {"cpu": (16, 64), "cuda": (500, 2000), "tpu": (500, 2000)}.items():
        text = lowered(platform, lambda t, x: evaluators.evaluate(t, x, True), target, rows[:20_000])
        assert least <= max(map(int, re.findall(r"<(\d+)x100000xf32>", text))) <= most


def test_an_accelerator_revisits_all_earlier_steps_in_one_pass_with_the_same_result(key, monkeypatch):
    sampler, start = jaxais.amis(standard_normal, num_samples=900), jaxais.Gaussian(np.ones(2), scale=2.0)

    def run():
        state, draws = jax.lax.scan(
            lambda state, key: sampler.step(key, state), sampler.init(key, start, num_steps=5), jax.random.split(key, 5)
        )
        return (result := sampler.result(state, draws)).log_weights, result.mean_se(), state.sums.cov

    wanted, loops = jax.jit(run)(), lowered("cuda", run).count("stablehlo.while")
    monkeypatch.setattr(history, "process", types.SimpleNamespace(is_on_cpu=lambda: False))
    chex.assert_trees_all_close(jax.jit(lambda: run())(), wanted, rtol=1e-9, atol=1e-12)
    assert lowered("cuda", lambda: run()).count("stablehlo.while") == loops - 3


def test_the_faults_would_be_seen():
    def careless(key):
        x = jax.random.normal(key, (4, 4), jnp.float32)
        return x @ x * np.ones(4)

    assert programs.unordered_sums(lowered("cuda", jax.grad(lambda x: x[np.arange(9) % 2].sum()), np.zeros(2)))
    assert re.search(APART, lowered("cpu", elementary.log, np.ones(2)))
    assert faults(careless) == {"float64", "product"}
    with pytest.raises(NotImplementedError, match="callback"):  # JAX itself refuses to lower one for both
        faults(lambda key: jax.pure_callback(np.sin, jnp.zeros(()), jax.random.normal(key)))
