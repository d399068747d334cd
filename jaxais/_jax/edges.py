"""A prior's log density next to the edge of its support, computed from the unconstrained coordinate.

Half of Gamma(0.001, 0.001) lies below 1e-300, where exp(u) is zero, and much of Beta(0.01, 0.01) lies where 1 − x is.
But a density needs only the logs of those distances. So its traced code is evaluated again here, and each result of an
exponential or a logistic function remembers its exact log distances, which a later logarithm then reads.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax import traversal
from jaxais.core import checks
from jaxais.core.module import PyTree

_REARRANGEMENTS = frozenset(
    ("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice", "gather", "pad", "reshape")
) | {"rev", "select_n", "slice", "squeeze", "stack", "stop_gradient", "transpose"}
_POWERS = {"abs": 1, "sqrt": 0.5, "square": 2}


def with_exact_logs(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`. Its exponentials and logistic functions stay strictly inside their ranges."""
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    outputs = _evaluated(closed, list(map(_Number, jax.tree.leaves(arguments))))
    return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in outputs])


def least(dtype: Any) -> float:
    """What stands for a positive number that underflows. A likelihood can still divide it by a thousand."""
    return 1024 * float(jnp.finfo(dtype).tiny)


@dataclasses.dataclass(frozen=True)
class _Number:
    value: Any
    exact: Callable[[float], Any] | None = None  # as `log_distance`, or None where it knows no better than `value`

    def log_distance(self, point: float = 0) -> Array:
        """log |value − point|."""
        found = None if self.exact is None else self.exact(point)
        return jnp.log(jnp.abs(self.value - point)) if found is None else found

    @property
    def constant(self) -> float | None:
        is_known = self.exact is None and checks.is_concrete(self.value) and np.ndim(self.value) == 0
        return float(self.value) if is_known else None


def _knowing(value: Any, distances: dict[float, Callable[[], Array]]) -> _Number:
    return _Number(value, lambda point: distances[point]() if point in distances else None)


def _evaluated(closed: Any, inputs: list[_Number]) -> list[_Number]:
    return traversal.follow(closed, inputs, _outputs, _Number)


def _outputs(step: Any, operands: list[_Number]) -> list[_Number]:
    name, options, is_exact = step.primitive.name, step.params, any(x.exact for x in operands)
    if name == "jit":
        outputs = _evaluated(options["jaxpr"], operands)
        is_guard = options["name"] == "clip" and all(map(_is_next_to_an_edge, operands[1:]))
        return [_Number(outputs[0].value, operands[0].exact)] if is_guard else outputs
    if name == "custom_jvp_call" and is_exact:
        return _evaluated(options["call_jaxpr"], operands)
    plain = functools.partial(step.primitive.bind, **step.primitive.get_bind_params(options))
    if step.primitive.multiple_results:
        return list(map(_Number, plain(*(x.value for x in operands))))
    if name in ("exp", "logistic") and _is_real(operands[0].value):
        return [(_exp if name == "exp" else _logistic)(operands[0].value)]
    value = plain(*(x.value for x in operands))
    return [_followed(name, options, plain, value, operands) if is_exact and _is_real(value) else _Number(value)]


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _is_next_to_an_edge(bound: _Number) -> bool:
    """Whether a library clips there only to keep its logarithms finite."""
    info, end = jnp.finfo(jnp.result_type(bound.value, 0.0)), bound.constant
    return end is not None and (0 < end <= float(info.tiny) or 0 < 1 - end <= float(info.eps))


def _exp(u: Array) -> _Number:
    low, high = jnp.log(least(dtype := jnp.result_type(u))), jnp.log(jnp.finfo(dtype).max) - 1
    value = jnp.exp(jnp.where((u < low) & (u > -jnp.inf), low, jnp.where((u > high) & (u < jnp.inf), high, u)))
    return _knowing(value, {0: lambda: u, 1: lambda: jnp.log(jnp.abs(jnp.expm1(u))), -1: lambda: jax.nn.softplus(u)})


def _logistic(u: Array) -> _Number:
    value = jnp.clip(jax.nn.sigmoid(u), least(dtype := jnp.result_type(u)), 1 - jnp.finfo(dtype).eps)
    return _knowing(value, {0: lambda: jax.nn.log_sigmoid(u), 1: lambda: jax.nn.log_sigmoid(-u)})


def _followed(name: str, options: Any, plain: Callable[..., Any], value: Array, operands: list[_Number]) -> _Number:
    """The `value` of an operation, with what it inherits from its operands."""
    x, y = operands[0], operands[-1]
    match name:
        case "log" | "log1p":
            edge = 0 if name == "log" else -1
            found = x.exact(edge) if x.exact else None
            return _Number(value if found is None else jnp.where(x.value < edge, jnp.nan, found))
        case "neg":
            return _negated(x)
        case "add" | "sub":
            return _sum(value, x, y if name == "add" else _negated(y))
        case "mul" if x.constant == 1 or y.constant == 1:
            return _Number(value, x.exact or y.exact)
        case "mul" | "div":
            return _knowing(value, {0: lambda: x.log_distance() + (1 if name == "mul" else -1) * y.log_distance()})
        case "pow" if x.exact:
            power = _exp(y.value * x.log_distance())
            rest = plain(jnp.where(x.value > 0, 1, x.value), y.value)
            return _Number(jnp.where(x.value > 0, power.value, rest), functools.partial(_of_power, power, x, y))
        case "integer_pow" | "abs" | "sqrt" | "square":
            return _knowing(value, {0: lambda: options.get("y", _POWERS.get(name)) * x.log_distance()})
        case "cumprod":
            return _knowing(value, {0: lambda: lax.cumsum(x.log_distance(), **options)})
    if name not in _REARRANGEMENTS:
        return _Number(value)
    return _Number(
        value, lambda point: plain(*(z.log_distance(point) if _is_real(z.value) else z.value for z in operands))
    )


def _of_power(power: _Number, x: _Number, y: _Number, point: float) -> Any:
    """Next to 1, where the log of `x` underflows, its power is `y` times as far from 1 as it is."""
    assert power.exact is not None and x.exact is not None
    if point != 1 or (gap := x.exact(1)) is None:
        return power.exact(point)
    is_near = gap < -40
    exponent = y.value * jnp.where(is_near, -1, x.log_distance())
    return jnp.where(is_near, jnp.log(jnp.abs(y.value)) + gap, jnp.log(jnp.abs(jnp.expm1(exponent))))


def _negated(x: _Number) -> _Number:
    exact = x.exact
    return _Number(-x.value, None if exact is None else lambda point: exact(-point))


def _sum(value: Array, x: _Number, y: _Number) -> _Number:
    x, y = (x, y) if x.exact else (y, x)

    def exact(point: float) -> Any:
        assert x.exact is not None
        if y.constant is not None and (found := x.exact(point - y.constant)) is not None:
            return found
        if (size := x.exact(0)) is None:
            return None
        # Beside a number that has overflowed, or beside nothing, only the size of `x` matters.
        is_alone = (jnp.abs(x.value) > jnp.finfo(value.dtype).max / 4) | (y.value == point)
        return jnp.where(is_alone, size, jnp.log(jnp.abs(jnp.where(is_alone, 1, value - point))))

    return _Number(value, exact)
