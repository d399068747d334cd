"""Finding an input that is too short for the series.

A model reads a covariate or a gap as `self.values[t]`. JAX answers an index past the end with the last entry, so a
short array would give a wrong likelihood in silence. This module follows `t` through a traced function, in NumPy, and
sees whether such a read reaches what the function returns. Only shapes matter, so it works under `jit` and `vmap` too.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxais.core import checks

Overrun = tuple[int, int]  # an index, and the length of the axis that it is outside

_UFUNCS: dict[str, Any] = {"max": np.maximum, "min": np.minimum}
_UFUNCS |= {name: getattr(operator, name) for name in ("add", "sub", "mul", "lt", "le", "gt", "ge", "eq", "ne")}
_UFUNCS |= {"and": operator.and_, "or": operator.or_, "rem": np.fmod, "sign": np.sign}
_SAME_NUMBERS = "convert_element_type", "reshape", "squeeze", "copy"
_CALLS = "jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"


def require_inside(name: str, jaxpr: Any, t: int) -> None:
    """Refuse the user's code `name` if, with `t` as its last input, it surely returns what it read past an end."""
    with np.errstate(all="ignore"):
        found = _first(_follow(jaxpr, [None] * (len(jaxpr.in_avals) - 1) + [np.int32(t)]))
    if found:
        raise ValueError(
            f"At step {t}, {name} reads entry {found[0]} of an array of {found[1]}, which JAX would answer with the "
            "last entry. An input that is indexed by t needs an entry for every observation. To repeat the last entry "
            "on purpose, index with jnp.minimum(t, length - 1)."
        )


def _first(values: list[Any]) -> Overrun | None:
    return next((value for value in values if isinstance(value, tuple)), None)


def _follow(program: Any, inputs: list[Any]) -> list[Any]:
    """For each output: its value if `t` alone decides it, an `Overrun` if it comes of one, and otherwise `None`."""
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False):
        if checks.is_concrete(value) and jnp.issubdtype(variable.aval.dtype, jnp.integer):
            known[variable] = np.asarray(value)

    def read(variables: list[Any]) -> list[Any]:
        return [np.asarray(v.val) if isinstance(v, Literal) else known.get(v) for v in variables]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, _apply(step, read(step.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(step: Any, values: list[Any]) -> list[Any]:
    name, count = step.primitive.name, len(step.outvars)
    if name in _CALLS and (inner := step.params.get("jaxpr", step.params.get("call_jaxpr"))) is not None:
        return _follow(inner, values)
    if name in ("select_n", "cond") and _is_known(values[0]) and np.ptp(np.asarray(values[0], int)) == 0:
        case = int(np.ravel(values[0])[0])  # a read that the model guards against does no harm
        return [values[1 + case]] if name == "select_n" else _follow(step.params["branches"][case], values[1:])
    if found := _first(values) or _outside(step, values):
        return [found] * count
    if count == 1 and all(map(_is_known, values)) and (function := _in_numpy(step)):
        kind = step.outvars[0].aval
        return [np.reshape(function(*values), kind.shape).astype(kind.dtype)]
    return [None] * count


def _is_known(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.size > 0


def _in_numpy(step: Any) -> Callable[..., Any] | None:
    """The operations that indices are made with."""
    name, kind = step.primitive.name, step.outvars[0].aval
    if not (isinstance(getattr(kind, "dtype", None), np.dtype) and kind.dtype.kind in "bi"):
        return None
    if name == "broadcast_in_dim":
        axes = dict(zip(step.params["broadcast_dimensions"], step.invars[0].aval.shape, strict=True))
        return lambda x: np.broadcast_to(np.reshape(x, [axes.get(n, 1) for n in range(kind.ndim)]), kind.shape)
    if name == "concatenate":
        return lambda *parts: np.concatenate(parts, step.params["dimension"])
    if name == "div":
        return lambda a, b: np.trunc(a / b)
    return np.asarray if name in _SAME_NUMBERS else _UFUNCS.get(name)


def _outside(step: Any, values: list[Any]) -> Overrun | None:
    """Whether this operation reads past the end of its array. A gather with a mode of its own is meant to."""
    name, options = step.primitive.name, step.params
    if name == "dynamic_slice":
        starts = dict(enumerate(values[1:]))
    elif name == "gather" and options["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS and _is_known(values[1]):
        starts = dict(zip(options["dimension_numbers"].start_index_map, np.moveaxis(values[1], -1, 0), strict=True))
    else:
        return None
    shape, sizes = step.invars[0].aval.shape, options["slice_sizes"]
    lasts = {axis: int(np.max(start)) + sizes[axis] - 1 for axis, start in starts.items() if _is_known(start)}
    return next(((last, shape[axis]) for axis, last in lasts.items() if last >= shape[axis]), None)
