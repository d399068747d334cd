"""Derivatives for estimates whose own arithmetic would give wrong ones, since it resamples, accepts or thresholds.

No function here changes a value, and none adds an operation to a program that is not differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxais._jax import program, traversal
from jaxais.core.module import PyTree


def as_that_of(value: PyTree, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`value`, with the derivatives of `function(*arguments)`, which runs only when those are needed."""
    jaxpr, captured, _ = program.trace(function, *arguments)
    leaves, structure = jax.tree.flatten(lax.stop_gradient(value))
    return jax.tree.unflatten(structure, _borrowing(jaxpr, leaves, [*captured, *jax.tree.leaves(arguments)]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _borrowing(jaxpr: Any, values: list[Array], inputs: list[Any]) -> list[Array]:
    return [_tied.bind(value, *inputs) for value in values]


@functools.partial(_borrowing.defjvp, symbolic_zeros=True)
def _(jaxpr: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Array]]:
    (values, inputs), moving = primals, {n: t for n, t in enumerate(tangents[1]) if moves(t)}

    def of_moving(moved: dict[int, Array]) -> list[Array]:
        given, count = [moved.get(n, x) for n, x in enumerate(inputs)], len(jaxpr.constvars)
        return jax.core.eval_jaxpr(jaxpr, given[:count], *given[count:])

    slopes = jax.jvp(of_moving, ({n: inputs[n] for n in moving},), (moving,))[1] if moving else tangents[0]
    return _borrowing(jaxpr, values, inputs), slopes  # the call keeps higher derivatives right too


def scored(log_weights: Array, log_density: Callable[[Array], Array], points: Array) -> Array:
    """The log weights of fixed `points`, `(S, d)`, each of which moves as the target's `log_density` does there.

    For draws of the target, this gives Fisher's identity as the derivative of the log evidence, and the covariance with
    the score as that of a mean.
    """

    def at(log_weights: Array, points: Array) -> Array:
        # Outside the support a derivative may be NaN, which a weight of zero would not cancel.
        is_inside = log_weights > -jnp.inf
        points = jnp.where(is_inside[:, None], points, points[jnp.argmax(log_weights)])
        return jnp.where(is_inside, jax.vmap(log_density)(points), 0).astype(log_weights.dtype)

    return as_that_of(log_weights, at, *lax.stop_gradient((log_weights, points)))


def refused(value: PyTree, causes: PyTree, what: str) -> PyTree:
    """`value`, whose derivative is an error if it is asked for and any of `causes` moves.

    `what` names the value, and says what to differentiate instead. Compiled forward mode cannot raise, and gives NaN.
    """
    causes = list(filter(is_real, jax.tree.leaves(causes)))
    return jax.tree.map(lambda x: _refusing(what, x, causes) if is_real(x) and _any_traced(causes) else x, value)


def _any_traced(leaves: list[Any]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(what: str, value: Array, causes: list[Array]) -> Array:
    return _tied.bind(value, *causes)


@functools.partial(_refusing.defjvp, symbolic_zeros=True)
def _(what: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    moving = list(filter(moves, tangents[1]))
    return _refusing(what, *primals), _no_tangent(primals[0], moving, what) if moving else tangents[0]


def _no_tangent(value: Array, moving: list[Array], what: str) -> Array:
    total = functools.reduce(jnp.add, [jnp.sum(tangent).astype(value.dtype) for tangent in moving])
    return _refusal.bind(total, what=what) * jnp.ones_like(value)


def _refuse(*_: Any, what: str) -> None:
    raise TypeError(f"jaxais cannot differentiate {what}")


# It stands in a tangent, so it is dropped unseen if no derivative needs that.
_refusal = Primitive("refused_derivative")
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda kind, what: kind)
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, mlir.lower_fun(lambda x, what: x * jnp.nan, multiple_results=False))


def _tie_batches(values: list[Array], axes: list[int | None]) -> tuple[Array, int | None]:
    size = next(x.shape[axis] for x, axis in zip(values, axes, strict=True) if axis is not None)
    is_mapped = axes[0] is not None
    return _tied.bind(values[0] if is_mapped else lax.broadcast(values[0], (size,)), *values[1:]), axes[0] or 0


# Its first input, which `vmap` maps over if it maps any of the others. JAX needs that of a value whose tangent it maps.
_tied = Primitive("tied")
_tied.def_impl(lambda value, *_: value)
_tied.def_abstract_eval(lambda kind, *_: kind)
batching.primitive_batchers[_tied] = _tie_batches
mlir.register_lowering(_tied, lambda _context, value, *_: [value])


def tied(value: Array, *others: Array) -> Array:
    """`value`, for the primal of a `custom_jvp` whose tangent depends on the `others`."""
    return _tied.bind(value, *others)


def plus(value: PyTree, zero: Array | None) -> PyTree:
    """`value`, whose real arrays cannot be computed or differentiated without that `zero`, if there is one."""
    if zero is None:
        return value
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype) if is_real(leaf) else leaf, value)


def is_real(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and is_real(tangent)


def of_draws(
    draws: PyTree, zeros: Array, draw: Callable[..., PyTree], random: PyTree, score: Callable[[PyTree], Array] | str
) -> tuple[PyTree, Array]:
    """A user's `draws`, and `zeros` to add to their log weights, with the derivatives that suit how they were made.

    Draws that move smoothly with the parameters keep their own. Ones that jump, as discrete ones do, are held fixed,
    and their weights get the derivative of their log density, `score(draws)` (Williams, 1992).

    Args:
        draw: makes one such draw from `random`, which are its key and any other input that varies by chance.
        score: or else, as for `refused`, what to say if it is needed.
    """
    jaxpr, captured, _ = program.trace(draw, *random)
    fixed = lax.stop_gradient(draws)
    scores = refused(zeros, (captured, random), score) if isinstance(score, str) else as_that_of(zeros, score, fixed)
    leaves, structure = jax.tree.flatten(draws)
    leaves, scores = _by_kind((jaxpr, len(captured)), leaves, scores, [*captured, *jax.tree.leaves(random)])
    return jax.tree.unflatten(structure, leaves), scores


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_kind(traced: Any, draws: list[Array], scores: Array, inputs: list[Any]) -> tuple[list[Array], Array]:
    return draws, scores


@functools.partial(_by_kind.defjvp, symbolic_zeros=True)
def _(traced: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (jaxpr, count), (draws, scores, _) = traced, primals
    if may_jump(jaxpr, list(map(moves, tangents[2])), count):
        return (lax.stop_gradient(draws), scores), (list(map(no_change, draws)), tangents[1])
    return (draws, lax.stop_gradient(scores)), (tangents[0], no_change(scores))


def no_change(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


_MOVES, _RANDOM, _JUMPS = 1, 2, 4
_STEPPED = "floor", "ceil", "round", "sign", "rem"
_CONTINUOUS = "celu", "elu", "hard_tanh", "leaky_relu", "selu", "sparse_plus"  # of `jax.nn`, though they compare
_ALMOST_CONSTANT = "eq", "ne", "is_finite"


def may_jump(jaxpr: Any, are_moving: list[bool], first_random: int) -> bool:
    """Whether an output passes a threshold that reads both inputs that move and those from `first_random` on."""
    marks = [_MOVES * is_moving | _RANDOM * (n >= first_random) for n, is_moving in enumerate(are_moving)]
    return any(mark & _JUMPS for mark in _marked(jaxpr, marks))


def _marked(jaxpr: Any, inputs: list[int]) -> list[int]:
    """For each output, whether it moves with the parameters, is random, and passed a threshold that is both."""
    unmarked = [0] * (len(jaxpr.constvars) + len(jaxpr.invars) - len(inputs))
    return traversal.follow(jaxpr, unmarked + inputs, _marks_of, lambda _: 0)


def _marks_of(step: Any, given: list[int]) -> list[int]:
    name, mark = step.primitive.name, functools.reduce(int.__or__, given, 0)
    inner = [] if name.startswith("custom_") else traversal.inner(step)  # those have their own rule
    if name == "jit":
        return [mark] if step.params["name"] in _CONTINUOUS and len(step.outvars) == 1 else _marked(inner[0], given)
    for part in inner:
        each = [mark if is_real(v.aval) else mark & ~_MOVES for v in part.invars]
        mark = functools.reduce(int.__or__, _marked(part, each), mark)

    def of_result(kind: Any) -> int:
        is_stepped = name in _STEPPED or not (is_real(kind) or inner or name in _ALMOST_CONSTANT)
        jumps = _JUMPS * (is_stepped and mark & _MOVES > 0 and mark & _RANDOM > 0)
        return (mark if is_real(kind) and name != "stop_gradient" else mark & ~_MOVES) | jumps

    return [of_result(v.aval) for v in step.outvars]


def only_once(value: Array, what: str) -> Array:
    """`value`, whose first derivatives are as they were. Its second ones are refused, with `what` as for `refused`."""
    return _once(what, value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(what: str, value: Array) -> Array:
    return value


@_once.defjvp
def _(what: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _once(what, *primals), tangents[0] * refused(jnp.ones_like(primals[0]), primals, what)
