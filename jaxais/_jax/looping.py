"""A `vmap` as a Python loop, for a function that Python has to drive. It works outside every other transformation."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax._src import core
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxais._jax.staging import outside_any_trace
from jaxais.core.module import PyTree


def calls_in_turn() -> float:
    """How many calls `in_turn` would make here. It is inf under anything but `vmap`s whose axes have no names."""
    trace: Any = core.trace_ctx.trace
    calls = 1
    while type(trace).__name__ == "BatchTrace" and trace.axis_data.name is core.no_axis_name:
        calls, trace = calls * trace.axis_data.size, trace.parent_trace
    return calls if calls and trace is core.eval_trace else math.inf


def in_turn(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, called with the values of each element of the enclosing `vmap`s in turn."""
    (leaves, structure), returned = jax.tree.flatten(arguments), []

    def flat(*values: Array) -> list[Array]:
        with outside_any_trace():
            outputs, kind = jax.tree.flatten(function(*jax.tree.unflatten(structure, values)))
        returned.append(kind)
        return outputs

    outputs = _in_turn.bind(*map(jnp.asarray, leaves), function=flat)
    return jax.tree.unflatten(returned[0], outputs)


def _batched(values: list[Array], axes: list[int | None], *, function: Any) -> tuple[list[Array], list[int]]:
    pairs = list(zip(values, axes, strict=True))
    (size,) = {value.shape[axis] for value, axis in pairs if axis is not None}

    def one(index: int) -> list[Array]:
        own = (x if axis is None else jax.lax.dynamic_index_in_dim(x, index, axis, False) for x, axis in pairs)
        return _in_turn.bind(*own, function=function)

    columns = list(zip(*map(one, range(size)), strict=True))
    # Stacking on the host compiles nothing, but an outer `vmap` makes tracers of some outputs.
    stacks = [jnp.stack(x) if isinstance(x[0], jax.core.Tracer) else jax.device_put(np.stack(x)) for x in columns]
    return stacks, [0] * len(stacks)


_in_turn = Primitive("in_turn")
_in_turn.multiple_results = True
_in_turn.def_impl(lambda *values, function: function(*values))
batching.primitive_batchers[_in_turn] = _batched
