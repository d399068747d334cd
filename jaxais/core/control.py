"""Loops and branches that keep working, and stay cheap, inside the caller's `vmap` and `shard_map`.

Under `vmap`, a `lax.cond` on a mapped value runs both branches, and a loop with mapped bounds copies its whole carry on
every trip. `largest_in_batch` gives a value that is not mapped, which avoids both.

Under `shard_map`, JAX refuses a loop whose carry starts equal on all devices and then varies, and a branch of which
only one side varies. The wrappers here mark such values as varying; elsewhere they are plain `lax`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais.core.module import PyTree

_BATCH_ELEMENTS = 1 << 20


@jax.custom_batching.custom_vmap
def largest_in_batch(value: Array) -> Array:
    """A boolean or integer scalar itself, or its maximum over every enclosing `vmap`."""
    return value


@largest_in_batch.def_vmap
def _reduce_batch(_size: int, _is_mapped: list[bool], values: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(values)), False


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`where` over two pytrees. `condition` lines up with the leading axes of each leaf."""

    def pick(a: Array, b: Array) -> Array:
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * trailing), a, b)

    return jax.tree.map(pick, if_true, if_false)


def row(tree: PyTree, index: Array) -> PyTree:
    """`leaf[index]` of each leaf, for a traced index that is not negative. It compiles to less than indexing does."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False), tree
    )


def with_row(tree: PyTree, index: Array, rows: PyTree) -> PyTree:
    """`leaf.at[index].set(row)` of each leaf, for the same kind of index."""
    put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
    return jax.tree.map(put, tree, rows)


def cond_any(condition: Array, general: Callable[[], PyTree], shortcut: Callable[[], PyTree]) -> PyTree:
    """`general()` if `condition` holds anywhere in the enclosing `vmap`s, else `shortcut()`. Only one of them runs."""
    condition = largest_in_batch(condition)
    if not in_shard_map():
        return lax.cond(condition, general, shortcut)
    types = jax.eval_shape(general), jax.eval_shape(shortcut)
    return lax.cond(condition, lambda: _vary(general(), types[1]), lambda: _vary(shortcut(), types[0]))


def update_if(condition: Array, compute: Callable[[], PyTree], old: PyTree) -> PyTree:
    """`compute()` where `condition` holds, else `old`. It is not run if nothing in the enclosing `vmap`s needs it."""
    return cond_any(condition, lambda: select(condition, compute(), old), lambda: old)


def scan(
    body: Callable[[Any, Any], tuple[Any, Any]],
    carry: PyTree,
    xs: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    """`lax.scan`."""
    carry = _settle(lambda c: body(c, jax.tree.map(lambda x: x[0], xs))[0], carry)

    def matched(c: PyTree, x: PyTree) -> tuple[PyTree, PyTree]:
        new, y = body(c, x)
        return _vary_like(new, c), y

    return lax.scan(matched, carry, xs, length, reverse)


def fori_loop(start: Array | int, stop: Array | int, body: Callable[[Array, Any], Any], carry: PyTree) -> PyTree:
    """`lax.fori_loop`."""
    carry = _settle(lambda c: body(jnp.asarray(start + 0 * stop), c), carry)
    return lax.fori_loop(start, stop, lambda i, c: _vary_like(body(i, c), c), carry)


def while_loop(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], carry: PyTree) -> PyTree:
    """`lax.while_loop`."""
    carry = _settle(lambda c: select(goes_on(c), body(c), c), carry)
    return lax.while_loop(goes_on, lambda c: _vary_like(body(c), c), carry)


def in_batches(compute: Callable[[PyTree], PyTree], inputs: PyTree, elements: int) -> PyTree:
    """`vmap` of a function that holds about `elements` numbers, in bounded memory."""
    count = len(jax.tree.leaves(inputs)[0])
    return lax.map(compute, inputs, batch_size=min(max(_BATCH_ELEMENTS // elements, 1), count))


def with_types(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` with no weakly typed leaf: each takes the dtype that it has in `like`."""
    return jax.tree.map(lambda x, kind: jnp.asarray(x, kind.dtype) if jax.typeof(x).weak_type else x, tree, like)


def in_shard_map() -> bool:
    """Whether the caller is being traced for one device of several."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _vary(tree: PyTree, types: PyTree) -> PyTree:
    def cast(x: Array, kind: Any) -> Array:
        missing = _varying_axes(kind) - _varying_axes(jax.typeof(x))
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(cast, tree, types)


def _vary_like(tree: PyTree, other: PyTree) -> PyTree:
    return _vary(tree, jax.tree.map(jax.typeof, other)) if in_shard_map() else tree


def _varying_axes(kind: Any) -> frozenset[str]:
    return frozenset() if kind.manual_axis_type is None else kind.manual_axis_type.varying


def _settle(advance: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """Mark the carry as varying wherever repeating `advance` would make it so."""
    while in_shard_map():
        before, carry = carry, _vary(carry, jax.eval_shape(advance, carry))
        if all(a is b for a, b in zip(jax.tree.leaves(before), jax.tree.leaves(carry), strict=True)):
            break
    return carry
