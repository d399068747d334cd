"""What the library assumes of JAX's internals. A release of JAX that changes one of them must fail here, by name."""

import importlib.metadata
import re
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxais._jax import compiling, factorisations, fingerprints, guards, looping, program, staging

SQUARE = np.eye(2) + 0.1


def steps_of(function, *arguments):
    return {step.primitive.name: step for step in program.Program.of(function, *arguments).operations.steps()}


def test_this_jax_is_among_those_that_the_package_allows():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    ends = re.fullmatch(r"jax>=(.*),<(.*)", project["dependencies"][0]).groups()
    low, high, found = (tuple(map(int, v.split(".")[:3])) for v in (*ends, importlib.metadata.version("jax")))
    assert low <= found < high


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (jnp.linalg.cholesky, {"cholesky"}),
        (jnp.linalg.inv, {"lu", "triangular_solve"}),
        (jnp.linalg.eigh, {"eigh"}),
        (jnp.linalg.eigvals, {"eig"}),
        (jnp.linalg.svd, {"svd"}),
        (jnp.linalg.qr, {"qr"}),
    ],
)
def test_factorisations_have_the_names_by_which_they_are_guarded(function, names):
    assert names <= steps_of(function, SQUARE).keys() & factorisations._MOST_WORK.keys()


def test_other_operations_have_their_names():
    def everything(x, i):
        x = jax.pure_callback(np.sin, x, jax.jit(lambda x: x[i])(x.at[i].add(1)))
        x = jax.lax.while_loop(lambda x: x[0] < 0, jnp.exp, jax.lax.map(jnp.log, x))
        return jax.lax.cond(x[0] > 0, jnp.log1p, jax.lax.erf_inv, x)[i[0]]

    wanted = {"jit", "gather", "dynamic_slice", "scatter-add", "pure_callback", "scan", "while", "cond"}
    assert wanted | {"log", "log1p", "erf_inv"} <= steps_of(everything, np.ones(2), np.arange(2)).keys()


def test_a_callback_shows_its_function():
    step = steps_of(lambda x: jax.pure_callback(np.sin, x, x), 1.0)["pure_callback"]
    assert step.params["callback"].callback_func is np.sin


def test_the_rules_of_custom_derivatives_are_the_parameters_that_are_guarded():
    forward, backward = jax.custom_jvp(jnp.sin), jax.custom_vjp(jnp.sin)
    forward.defjvps(lambda tangent, *_: tangent)
    backward.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    steps = steps_of(lambda x: forward(backward(x)), 1.0)
    options = {name: value for kind in fingerprints._TRANSFORMS for name, value in steps[kind].params.items()}
    assert {name for name, value in options.items() if hasattr(value, "call_wrapped")} == guards.RULES.keys()
    for kind, transform in fingerprints._TRANSFORMS.items():
        assert isinstance(fingerprints._rule(steps[kind], transform), tuple)  # and not the name of an error


def test_a_traced_program_holds_no_data():
    data = np.arange(1000.0)
    jaxpr, (captured,), _ = program.trace(lambda x: x + data, 1.0)
    assert len(jaxpr.invars) == 2
    assert not getattr(jaxpr, "consts", None)
    assert not np.shares_memory(captured, data)


def test_the_outermost_call_is_told_from_one_under_a_trace():
    def note(x):
        return seen.append(staging.is_outermost()) or x

    seen = []
    note(1.0), jax.jit(note)(1.0), jax.vmap(note)(np.ones(2)), jax.grad(note)(1.0)
    assert seen == [True, False, False, False]


def test_the_compiler_knows_the_options_that_keep_a_gpu_repeatable(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    assert len(staging.compiler_options.__wrapped__()) == 4
    assert staging.serial_options.__wrapped__()
    assert "xla_backend_optimization_level" in compiling._of_effort.__wrapped__("none", False)
    assert not staging.if_known(xla_no_such_option=True)


def test_vmaps_alone_are_told_from_other_traces_and_can_be_taken_in_turn():
    def count(x):
        counts.append(looping.calls_in_turn())
        return x

    def in_python(x, y):
        return looping.in_turn(lambda x, y: {"sum": jnp.asarray(float(x) + float(y))}, x, y)

    counts, x, y = [], jnp.arange(3.0), jnp.arange(2.0)
    jax.vmap(jax.vmap(count))(x[:, None] + y)
    for other in jax.jit(jax.vmap(count)), jax.vmap(jax.grad(count)), jax.vmap(count, axis_name="runs"):
        other(x)
    assert counts == [6, np.inf, np.inf, np.inf]
    table = jax.vmap(jax.vmap(in_python, (None, 0)), (0, None))(x, y)
    np.testing.assert_array_equal(table["sum"], x[:, None] + y)
