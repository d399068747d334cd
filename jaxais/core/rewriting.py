"""Replacing some operations of a traced program, the user's too, by ones that a CPU computes in another way.

A substitute is an operation of its own, which remembers the original. It is batched and differentiated by the
original's rules, and other platforms get the original.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxais.core.module import PyTree


class Substitute:
    """For the equations that it `suits`. `on_cpu` takes the arguments of `plain`."""

    def __init__(self, name: str, suits: Callable[[Any], bool], on_cpu: Callable[..., list[Array]]) -> None:
        self._suits, self._primitive = suits, Primitive(name)
        self._rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._primitive.multiple_results = True
        self._primitive.def_impl(plain)
        self._primitive.def_abstract_eval(_types)
        batching.primitive_batchers[self._primitive] = self._batched
        ad.primitive_jvps[self._primitive] = _differentiated
        mlir.register_lowering(self._primitive, mlir.lower_fun(plain))
        mlir.register_lowering(self._primitive, mlir.lower_fun(on_cpu), platform="cpu")

    def within(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """`function` with those operations replaced, for use under a trace."""

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> PyTree:
            # The inner `jit` makes it a single operation, which is quick to go through a second time.
            closed, shapes = jax.make_jaxpr(jax.jit(lambda: function(*arguments, **options)), return_shape=True)()
            outputs = jax.core.eval_jaxpr(self.replaced(closed.jaxpr), closed.consts)
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        return call

    def replaced(self, jaxpr: Any) -> Any:
        """The jaxpr with those operations replaced, also in its loops and calls."""
        if jaxpr not in self._rewritten:
            steps = list(map(self._replaced_step, jaxpr.eqns))
            is_same = all(new is old for new, old in zip(steps, jaxpr.eqns, strict=True))
            self._rewritten[jaxpr] = None if is_same else jaxpr.replace(eqns=steps)
        return self._rewritten[jaxpr] or jaxpr

    def _replaced_step(self, step: Any) -> Any:
        if self._suits(step):
            remembered = {"original": step.primitive, "options": (*step.params.items(),)}
            return step.replace(primitive=self._primitive, params=remembered)
        options = {name: self._replaced_option(value) for name, value in step.params.items()}
        is_same = all(options[name] is value for name, value in step.params.items())
        return step if is_same else step.replace(params=options)

    def _replaced_option(self, value: Any) -> Any:
        if isinstance(value, tuple):
            items = list(map(self._replaced_option, value))
            is_same = all(new is old for new, old in zip(items, value, strict=True))
            return value if is_same else getattr(value, "_make", tuple)(items)
        if not hasattr(value, "eqns"):
            return value
        if (inner := getattr(value, "jaxpr", value)) is value:
            return self.replaced(value)
        if value not in self._rewritten:  # JAX lowers and transforms a program once only if it stays one object
            new = self.replaced(inner)
            self._rewritten[value] = None if new is inner else value.replace(jaxpr=new)
        return self._rewritten[value] or value

    def _batched(self, operands: list[Array], axes: list[Any], **parameters: Any) -> tuple[list[Array], list[int]]:
        """JAX's own rule, which may keep a shared matrix out of the batch, with its operations replaced in turn."""
        outputs = self.within(jax.vmap(functools.partial(plain, **parameters), tuple(axes)))(*operands)
        return outputs, [0] * len(outputs)


def plain(*operands: Array, original: Primitive, options: Any) -> list[Array]:
    """The original operation."""
    outputs = original.bind(*operands, **dict(options))
    return list(outputs) if original.multiple_results else [outputs]


def _types(*operands: Any, original: Primitive, options: Any) -> list[Any]:
    outputs, _ = original.abstract_eval(*operands, **dict(options))
    return list(outputs) if original.multiple_results else [outputs]


def _differentiated(primals: tuple[Array, ...], tangents: tuple[Any, ...], **parameters: Any) -> Any:
    """JAX's own rule. It brings the original back, for an outer function to replace again."""
    moving = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Array) -> list[Array]:
        return plain(*(dict(enumerate(primals)) | dict(zip(moving, values, strict=True))).values(), **parameters)

    return jax.jvp(of_moving, [primals[n] for n in moving], [tangents[n] for n in moving])
