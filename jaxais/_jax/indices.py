"""Finds an index that is out of range in a user's traced function. JAX would silently use the nearest one in range.

Only an index that is known before the run can be checked: one that comes of numbers in the code and of data. So the
operations that lead from those to an index are repeated here. A bad read is then followed through the function, entry
by entry, and counts only if it reaches what the function returns. Padding that is masked afterwards does not.

Data that are arguments of the caller's `jit` have values only as it runs. For those, the same steps join that program.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxais._jax import traversal
from jaxais.core import checks, host

# The usual steps to an index, which NumPy takes without compiling. JAX takes any other.
_IN_NUMPY: dict[str, Callable[..., Any]] = traversal.REARRANGING | {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "lt": operator.lt,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, **_: x,
}
_WRITES = "scatter", "scatter-add"
_ACROSS_ENTRIES = {"axis", "axes", "dimension", "dimensions", "dimension_numbers", "slice_sizes", "window_dimensions"}


@dataclasses.dataclass(frozen=True, eq=False)
class Fault:
    """A read of `index` along an axis of this `length`, in an array of this `shape`. A traced one may be in range."""

    index: Any
    length: int
    shape: tuple[int, ...]

    def error(self, name: str) -> ValueError:
        written = self.index if self.index >= 0 else self.index - self.length
        return ValueError(
            f"{name} reads index {written} along an axis of length {self.length}, in an array of shape {self.shape}. "
            "JAX would use the nearest index in range, or drop that term of a sum. Indices start at 0, so subtract 1 "
            "from any that R or Stan numbered, and check that the start has the right shape. If you mean the nearest "
            "index, jnp.clip it."
        )


@dataclasses.dataclass(frozen=True)
class _Facts:
    """What is known of one variable."""

    value: Callable[[], Any] | None = None  # it is computed only if an index or a mask needs it
    faults: tuple[Fault, ...] = ()
    is_spoilt: Any = False  # for each entry, or for all, whether it comes of those
    columns: tuple["_Facts", ...] = ()  # if it joins several indices, of which only some may be known


_UNKNOWN = _Facts()


class _Varies(Exception):
    """The value is known, but differs between the trips of a loop."""


def check(name: str, jaxpr: Any, inputs: Sequence[Any]) -> None:
    """`inputs` are the values of the jaxpr's constants and then of its arguments, as far as they are known."""
    if fault := first_fault(jaxpr, inputs):
        raise fault.error(name)


def first_fault(jaxpr: Any, inputs: Sequence[Any]) -> Fault | None:
    """The first read out of range that reaches an output, if one does. `inputs` are as for `check`."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    given: list[Any] = [*inputs, *[None] * len(variables)][: len(variables)]
    # Data that a caller's `vmap` maps over still have values, unless a `jit` hides them.
    axes = [getattr(x, "batch_dim", None) if checks.has_values([getattr(x, "val", 0)]) else None for x in given]
    if any(axis is not None for axis in axes):
        whole = [x if axis is None else x.val for x, axis in zip(given, axes, strict=True)]
        sizes = {x.shape[axis] for x, axis in zip(whole, axes, strict=True) if axis is not None}
        if len(sizes) == 1 and (faults := _in_a_batch(jaxpr, list(map(_known, whole)), axes, sizes.pop()).faults):
            return faults[0]
    return next(iter(_joined(_follow(jaxpr, list(map(_known, given)))).faults), None)


def zero_or_error(name: str, jaxpr: Any, inputs: Sequence[Any]) -> Array | None:
    """As `check`, for `inputs` that may be traced: a zero whose computing raises the error, or None if it cannot."""
    given = [_known(x) if checks.is_concrete(x) else _Facts(functools.partial(lax.stop_gradient, x)) for x in inputs]
    unknown = [_UNKNOWN] * (len(jaxpr.constvars) + len(jaxpr.invars) - len(given))
    if not reads_by_index(jaxpr) or not (found := _joined(_follow(jaxpr, given + unknown))).faults:
        return None
    if checks.is_concrete(found.is_spoilt) and checks.is_concrete(found.faults[0].index):
        raise found.faults[0].error(name)
    reads = jnp.stack([fault.index for fault in found.faults]).astype(np.int32)
    places = [(fault.length, fault.shape) for fault in found.faults]

    def error(above: int, below: int, *which: int) -> ValueError:
        return Fault(above or -below, *places[which[0 if above else 1]]).error(name)

    # Under `vmap` each of these is the largest in the batch.
    ends = [jnp.where(found.is_spoilt, jnp.maximum(sign * reads, 0), 0) for sign in (1, -1)]
    return host.zero_or_error(found.is_spoilt, error, *map(jnp.max, ends), *map(jnp.argmax, ends))


def reads_by_index(jaxpr: Any) -> bool:
    """If not, it can have no fault."""
    return any(step.primitive.name in ("gather", "dynamic_slice", *_WRITES) for step in traversal.all_steps(jaxpr))


def _checked_axes(step: Any) -> tuple[int, ...]:
    """The axes that the indices of a gather or a scatter run along. With the user's own mode it has none."""
    if step.primitive.name in _WRITES:
        numbers = step.params["dimension_numbers"]
        is_plain = not numbers.operand_batching_dims and step.params["mode"] != lax.GatherScatterMode.CLIP
        # JAX's own `nonzero` and `unique` drop integers on purpose.
        return numbers.scatter_dims_to_operand_dims * (
            is_plain and jnp.issubdtype(step.outvars[0].aval.dtype, np.inexact)
        )
    if step.primitive.name != "gather":
        return ()
    numbers, mode, modes = step.params["dimension_numbers"], step.params["mode"], lax.GatherScatterMode
    is_mapped_slice = mode == modes.CLIP and not numbers.collapsed_slice_dims  # this is what `vmap` makes of x[i]
    return numbers.start_index_map * (mode == modes.PROMISE_IN_BOUNDS or is_mapped_slice)


def _is_a_stack(step: Any) -> bool:
    """Whether it sets single indices side by side."""
    is_last = step.primitive.name == "concatenate" and step.params["dimension"] == step.outvars[0].aval.ndim - 1
    return is_last and all(v.aval.shape[-1] == 1 for v in step.invars)


def _known(value: Any) -> _Facts:
    is_number = isinstance(value, int | float | np.ndarray | np.generic | jax.Array) or hasattr(value, "__array__")
    is_key = hasattr(value, "dtype") and not isinstance(value.dtype, np.dtype)
    return _Facts(lambda: np.asarray(value)) if is_number and not is_key and checks.is_concrete(value) else _UNKNOWN


def _library(*values: Any) -> Any:
    return np if checks.is_concrete(values) else jnp


def _joined(variables: Sequence[_Facts]) -> _Facts:
    """Of a value that reads every entry of these."""
    if not (spoilt := [facts for facts in variables if facts.faults]):
        return _UNKNOWN
    masks = [_library(facts.is_spoilt).any(facts.is_spoilt) for facts in spoilt]
    return _spoilt(_faults(spoilt), functools.reduce(operator.or_, masks))


def _faults(variables: Sequence[_Facts]) -> tuple[Fault, ...]:
    """One that is certain stands for all."""
    faults = tuple(dict.fromkeys(fault for facts in variables for fault in facts.faults))
    return faults[:1] if faults and isinstance(faults[0].index, int) else faults


def _spoilt(faults: tuple[Fault, ...], where: Any) -> _Facts:
    return _Facts(None, faults, where) if faults and (_library(where) is jnp or np.any(where)) else _UNKNOWN


def _chosen(which: Any, cases: Sequence[Any]) -> Any:
    """As `select_n`, of masks."""
    return functools.reduce(operator.or_, [(which.astype(np.int32) == n) & case for n, case in enumerate(cases)])


def _follow(program: Any, inputs: Sequence[_Facts]) -> list[_Facts]:
    return traversal.follow(program, inputs, _apply, _known)


def _apply(step: Any, inputs: list[_Facts]) -> list[_Facts]:
    name, count, inner = step.primitive.name, len(step.outvars), traversal.inner(step)
    if name == "cond":
        branches = [_follow(branch, inputs[1:]) for branch in step.params["branches"]]
        if not any(facts.faults for branch in branches for facts in branch) or not inputs[0].value:
            return [_joined([inputs[0], *outputs]) for outputs in zip(*branches, strict=True)]
        which = inputs[0].value()
        return [
            _spoilt(_faults(outputs), _chosen(which, [facts.is_spoilt for facts in outputs]))
            for outputs in zip(*branches, strict=True)
        ]
    if len(inner) == 1 and name != "scan" and _is_call(step, inner[0]):
        return _follow(next(value for value in step.params.values() if hasattr(value, "eqns")), inputs)
    own = _UNKNOWN
    if name == "scan" and step.params["length"]:
        own = _in_a_scan(step, inputs)
    elif name == "while":
        first, body = step.params["cond_nconsts"], step.params["body_jaxpr"]
        own = _joined(_follow(body, inputs[first : first + step.params["body_nconsts"]] + [_UNKNOWN] * count))
    elif name in _WRITES:
        own = _dropped(step, inputs)
    elif name in ("gather", "dynamic_slice"):
        own = _outside(step, inputs)
    if faults := _faults([*inputs, own]):
        spread = _spread(step, inputs) if count == 1 and not inner else _joined(inputs).is_spoilt
        # An index that may be in range is still a known one, for a later read.
        is_known = not isinstance(faults[0].index, int) and not inner and all(facts.value for facts in inputs)
        return [
            dataclasses.replace(_spoilt(faults, spread | own.is_spoilt), value=facts.value)
            for facts in (_results(step, inputs) if is_known else [_UNKNOWN] * count)
        ]
    return _results(step, inputs)


def _results(step: Any, inputs: list[_Facts]) -> list[_Facts]:
    name, count = step.primitive.name, len(step.outvars)
    if step.effects or "callback" in name or not all(facts.value for facts in inputs):
        return [_Facts(columns=tuple(inputs) * _is_a_stack(step))] * count
    values = functools.cache(lambda: _computed(step, inputs))
    has_numbers = [isinstance(getattr(v.aval, "dtype", None), np.dtype) for v in step.outvars]
    return [_Facts(functools.partial(lambda n: values()[n], n)) if has_numbers[n] else _UNKNOWN for n in range(count)]


def _is_call(step: Any, inner: Any) -> bool:
    def shapes(*variables: Any) -> list[Any]:
        return [getattr(v.aval, "shape", None) for v in variables]

    return shapes(*step.invars, *step.outvars) == shapes(*inner.invars, *inner.outvars)


def _computed(step: Any, inputs: list[Any]) -> list[Any]:
    xp = _library(given := [facts.value() for facts in inputs])
    values = [xp.asarray(x, v.aval.dtype) for x, v in zip(given, step.invars, strict=True)]
    if xp is jnp:
        return jax.tree.leaves(step.primitive.bind(*values, **step.params))
    if step.primitive.name in _IN_NUMPY:
        with np.errstate(all="ignore"):
            value = _IN_NUMPY[step.primitive.name](*values, **step.params)
            return [np.asarray(value).astype(step.outvars[0].aval.dtype)]
    with jax.core.eval_context():
        return list(map(np.asarray, jax.tree.leaves(step.primitive.bind(*values, **step.params))))


def _spread(step: Any, inputs: list[_Facts]) -> Any:
    """Which entries of the output are spoilt. In doubt, all are."""
    name, shapes = step.primitive.name, [v.aval.shape for v in step.invars]
    if not any(facts.faults for facts in inputs):
        return False
    xp, shape = _library([facts.is_spoilt for facts in inputs]), step.outvars[0].aval.shape
    if name in traversal.REARRANGING:
        masks = [xp.broadcast_to(facts.is_spoilt, own) for facts, own in zip(inputs, shapes, strict=True)]
        return (traversal.REARRANGING[name] if xp is np else step.primitive.bind)(*masks, **step.params)
    if name == "select_n" and inputs[0].value:
        return inputs[0].is_spoilt | _chosen(inputs[0].value(), [facts.is_spoilt for facts in inputs[1:]])
    if not _ACROSS_ENTRIES.isdisjoint(step.params) or not all(_stretches(own, shape) for own in shapes):
        return _joined(inputs).is_spoilt
    factors = [
        (facts.value() != 0) | facts.is_spoilt
        for facts in inputs
        if name in ("mul", "and") and facts.value and len(_faults(inputs)) > len(facts.faults)
    ]
    spoilt = functools.reduce(operator.or_, [facts.is_spoilt for facts in inputs if facts.faults])
    return functools.reduce(operator.and_, factors, spoilt)


def _stretches(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return not own or (len(own) == len(shape) and all(a in (1, b) for a, b in zip(own, shape, strict=True)))


def _outside(step: Any, inputs: list[_Facts]) -> _Facts:
    """The entries that a read takes from beyond an end."""
    shape, sizes, options = step.invars[0].aval.shape, step.params["slice_sizes"], step.params
    if step.primitive.name == "dynamic_slice":
        starts, new_axes = {axis: facts.value() for axis, facts in enumerate(inputs[1:]) if facts.value}, ()
    else:
        starts, new_axes = _starts(step, inputs[1]), options["dimension_numbers"].offset_dims
    faults, is_outside = [], np.False_
    for axis, start in starts.items():
        xp, last = _library(start), shape[axis] - sizes[axis]
        start = start.astype(int)
        is_beyond = (start < 0) | (start > last)
        if start.size and (xp is jnp or is_beyond.any()):
            ends = xp.where(start < 0, start, start + sizes[axis] - 1) * is_beyond
            index = xp.ravel(ends)[xp.argmax(is_beyond)]
            faults.append(Fault(int(index) if xp is np else index, shape[axis], shape))
            is_outside = is_outside | is_beyond
    return _spoilt(tuple(faults), _library(is_outside).expand_dims(is_outside, new_axes)) if faults else _UNKNOWN


def _starts(step: Any, whole: _Facts) -> dict[int, np.ndarray]:
    """The indices that are known, by the axis that they run along."""
    if not (axes := _checked_axes(step)):
        return {}
    if whole.value:
        columns = [whole.value()[..., n] for n in range(len(axes))]
    else:
        columns = [column.value and column.value()[..., 0] for column in whole.columns]
    return {axis: x for axis, x in zip(axes, columns, strict=False) if x is not None}


def _dropped(step: Any, inputs: list[_Facts]) -> _Facts:
    """Of a sum by groups, such as `segment_sum`. Padding that is meant to be dropped comes beside a real zero."""
    shape, found = step.invars[0].aval.shape, []
    for axis, starts in _starts(step, inputs[1]).items():
        if starts.size > 1:
            is_misnumbered = (starts >= shape[axis]).any() & (starts > 0).all()
            index = int(starts.max()) if _library(starts) is np else starts.max() * is_misnumbered
            found.append(_spoilt((Fault(index, shape[axis], shape),), is_misnumbered))
    return _joined(found)


def _in_a_scan(step: Any, inputs: list[_Facts]) -> _Facts:
    """One trip stands for all, unless an index depends on the trip. Then all are followed at once."""

    def varying() -> np.ndarray:
        raise _Varies

    body, length = step.params["jaxpr"], step.params["length"]
    fixed, carried = traversal.scan_sizes(step)
    counters = [_counter(body.jaxpr, fixed, n, inputs[fixed + n], length) for n in range(carried)]
    inputs = [_Facts(facts.value) for facts in inputs]  # the caller has their faults
    series = counters + inputs[fixed + carried :]
    try:
        return _joined(_follow(body, inputs[:fixed] + [_Facts(facts.value and varying) for facts in series]))
    except _Varies:
        axes = [None] * (len(body.consts) + fixed) + [0] * len(series)
    return _in_a_batch(body.jaxpr, [*map(_known, body.consts), *inputs[:fixed], *series], axes, length)


def _counter(body: Any, fixed: int, n: int, first: _Facts, length: int) -> _Facts:
    """The values of the `n`-th of a scan's carry in all trips, if each adds a number to it."""
    step = next((step for step in body.eqns if body.outvars[n] in step.outvars), None)
    if (start := first.value) is None or step is None or step.primitive.name != "add" or step.outvars[0].aval.shape:
        return _UNKNOWN
    old, stride = step.invars
    is_counter = old is body.invars[fixed + n] and isinstance(stride, Literal)
    return _Facts(lambda: start() + np.asarray(stride.val) * np.arange(length)) if is_counter else _UNKNOWN


def _in_a_batch(jaxpr: Any, inputs: list[_Facts], axes: list[Any], size: int) -> _Facts:
    """For a jaxpr some of whose inputs are given with one more axis, of this `size`."""

    def kind(variable: Any, axis: int | None) -> jax.ShapeDtypeStruct:
        shape = variable.aval.shape
        return jax.ShapeDtypeStruct(
            shape if axis is None else (*shape[:axis], size, *shape[axis:]), variable.aval.dtype
        )

    def call(*values: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr, values[: len(jaxpr.constvars)], *values[len(jaxpr.constvars) :])

    try:
        batched = jax.make_jaxpr(jax.vmap(call, tuple(axes)))(*map(kind, [*jaxpr.constvars, *jaxpr.invars], axes))
    except Exception:  # it holds an operation that cannot be mapped, so its indices stay unknown
        return _UNKNOWN
    return _joined(_follow(batched, inputs))
