"""Finds an index that is out of range in a user's traced function. JAX would silently use the nearest one in range.

Only an index that is known before the run can be checked: a number in the code, or an array of data. So the few
operations that lead from those to an index are repeated here, in NumPy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxais.core import checks


def _broadcast(x: np.ndarray, *, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, *, new_dtype, **_: x.astype(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
}


def check(name: str, jaxpr: Any, inputs: Sequence[Any]) -> None:
    """`inputs` are the values of the jaxpr's constants and then of its arguments, as far as they are known."""
    given = zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=False)
    known = {variable: value for variable, value in given if _is_whole(variable) and _has_value(value)}
    for step in jaxpr.eqns:
        values = [v.val if isinstance(v, Literal) else known.get(v) for v in step.invars]
        operation, options = step.primitive.name, step.params
        if operation == "jit":
            check(name, options["jaxpr"].jaxpr, [*options["jaxpr"].consts, *values])
        elif operation == "dynamic_slice":
            shape = step.invars[0].aval.shape
            for index, size, length in zip(values[1:], options["slice_sizes"], shape, strict=False):
                if index is not None and size == 1 and not 0 <= int(index) < length:
                    raise ValueError(f"{_fault(name, int(index), length, shape)} Does the start have the right shape?")
        elif operation == "gather" and values[1] is not None:
            _check_gather(name, step, np.asarray(values[1]))
        elif operation in _OPERATIONS and _is_whole(step.outvars[0]) and all(v is not None for v in values):
            known[step.outvars[0]] = np.asarray(_OPERATIONS[operation](*map(np.asarray, values), **options))


def _check_gather(name: str, step: Any, indices: np.ndarray) -> None:
    """Only a warning, since an array of indices may be padded with entries that are masked afterwards."""
    if step.params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return
    shape = step.invars[0].aval.shape
    for column, axis in enumerate(step.params["dimension_numbers"].start_index_map):
        for index in indices[..., column][(indices[..., column] < 0) | (indices[..., column] >= shape[axis])][:1]:
            checks.warn(
                f"{_fault(name, int(index), shape[axis], shape)} Indices start at 0. If this index is only padding "
                'that you mask afterwards, silence this warning with x.at[indices].get(mode="clip").'
            )


def _fault(name: str, index: int, length: int, shape: tuple[int, ...]) -> str:
    written = index if index >= 0 else index - length
    return (
        f"{name} reads index {written} along an axis of length {length}, in an array of shape {shape}. JAX would use "
        "the nearest index in range."
    )


def _is_whole(variable: Any) -> bool:
    return getattr(getattr(variable.aval, "dtype", None), "kind", None) in ("b", "i", "u")


def _has_value(value: Any) -> bool:
    return isinstance(value, int | np.ndarray | np.generic | jax.Array) and checks.is_concrete(value)
