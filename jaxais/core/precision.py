"""Results in float64 where JAX has no 64-bit types, as after `load`.

Such a result holds NumPy arrays, which JAX would round. So whatever reads it enables those types for that one call, and
answers in NumPy too.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxais._jax.process import promoting
from jaxais._jax.widening import with_64_bit_leaves, with_64_bits

Function = TypeVar("Function", bound=Callable[..., Any])


class Precise:
    """Gives every public method and property of a subclass `at_own_precision`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name != "__repr__":
                continue
            if isinstance(member, property) and member.fget is not None:
                setattr(cls, name, property(at_own_precision(member.fget)))
            elif inspect.isfunction(member):
                setattr(cls, name, at_own_precision(member))


def at_own_precision(function: Function) -> Function:
    """`function`, which does not round the `Precise` objects among its arguments."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if jax.enable_x64.value or not any(map(_would_be_rounded, (*arguments, *options.values()))):
            return function(*arguments, **options)
        with jax.enable_x64(True):
            return on_host(function(*arguments, **options))

    return cast(Function, promoting(call))


def all_in_float64(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A whole run with 64 bits, outside any trace. Its `arguments` are widened, and its `options` are not."""
    with with_64_bits():
        return on_host(function(*with_64_bit_leaves(arguments), **options))


def on_host(tree: Any) -> Any:
    """`tree` with NumPy's arrays in place of JAX's, and its other leaves as they are."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _is_computed(leaf) else leaf, tree)


def _is_computed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


def _would_be_rounded(argument: Any) -> bool:
    items = (
        argument.values() if isinstance(argument, dict) else argument if type(argument) in (list, tuple) else [argument]
    )
    leaves = jax.tree.leaves([item for item in items if isinstance(item, Precise)])
    return any(isinstance(leaf, np.ndarray | np.generic) and leaf.dtype == np.float64 for leaf in leaves)
