"""Argument checks. Each error names the argument and the cause.

Shapes and types are always checked. Values are checked when they are concrete: a traced value has none to look at.
"""

import inspect
import numbers
import operator
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import process
from jaxais.core.module import PyTree


class SamplingWarning(RuntimeWarning):
    """The run finished, but its estimates may be wrong. The message says why, and what to try."""


class SamplingError(ValueError):
    """The run failed, so it has no estimate to give. The message says why.

    Attributes:
        result: whatever the run had computed, or `None` if it failed before it began.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def warn(message: str, category: type[Warning] = SamplingWarning) -> None:
    """A warning that points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxais":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_concrete(tree: PyTree) -> bool:
    """Whether every leaf has a value, which it has not under `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def has_values(tree: PyTree) -> bool:
    """Whether every leaf is a concrete array, and not a tracer, a shape or another stand-in."""
    return all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in jax.tree.leaves(tree)) and is_concrete(
        tree
    )


def one_run(caller: str, result: PyTree, batch_axes: int) -> None:
    """Refuse a batch of results, or a traced one."""
    if batch_axes or not is_concrete(result):
        raise ValueError(f"{caller} needs one finished run, outside jit and vmap; this is a batch or is traced.")


def size(name: str, value: Any, *, minimum: int = 1) -> int:
    """`value` as a Python integer of at least `minimum`."""
    if not is_concrete(value):
        raise TypeError(f"{name} sets the size of arrays, so it cannot be traced: make it a static argument.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # 2e5 is how people write a budget
    try:
        if isinstance(value, bool):
            raise TypeError
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return value


def traced_count(name: str, value: Any) -> Array:
    """A positive integer that sets no shape, as an array, so that changing it recompiles nothing."""
    return jnp.asarray(size(name, value) if is_concrete(value) else value, jnp.int32)


def require(name: str, tree: PyTree, holds: Callable[[np.ndarray], Any], wanted: str) -> None:
    """Refuse `tree` unless `holds` is true of every element of its concrete leaves."""
    for leaf in filter(is_concrete, jax.tree.leaves(tree)):
        values = np.asarray(leaf)
        if (wrong := values[~holds(values)]).size:
            raise ValueError(f"{name} must be {wanted}, but {'is' if values.ndim == 0 else 'holds'} {wrong[0]}.")


def floats(name: str, tree: PyTree, dtype: Any = None) -> PyTree:
    """`tree` with floating-point arrays as leaves, all of one dtype. A list or tuple of numbers is one array.

    Unless `dtype` is given, it is that of the floating-point arrays in `tree`, or else JAX's default.
    """
    try:
        # Concrete input stays concrete under `jit`, so that its values can still be checked.
        with jax.ensure_compile_time_eval():
            leaves, structure = jax.tree.flatten(tree, is_leaf=_is_list_of_numbers)
            leaves = [leaf if isinstance(leaf, int | float | Array) else _array(leaf) for leaf in leaves]
            if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
                raise TypeError
            if dtype is None:
                dtype = jnp.promote_types(jnp.result_type(*leaves, 0.0), jnp.float32)
            return jax.tree.unflatten(structure, [_as_type(leaf, dtype) for leaf in leaves])
    except (TypeError, ValueError):
        has_function = any(callable(leaf) and leaf is not tree for leaf in jax.tree.leaves(tree))
        found = "one with functions. Split its functions off, as equinox.partition does" if has_function else repr(tree)
        raise TypeError(f"{name} must be real numbers, as an array or a pytree of arrays, not {found}.") from None


def _array(leaf: Any) -> Any:
    """In NumPy where that is possible, since each small JAX operation has to be compiled."""
    if isinstance(leaf, list | tuple) and all(type(x) in (int, float) for x in jax.tree.leaves(leaf)):
        leaf = np.array(leaf, float if any(type(x) is float for x in jax.tree.leaves(leaf)) else None)
    elif _is_foreign(leaf) or type(leaf) is np.ndarray:
        leaf = _native(np.asarray(leaf))
    return leaf if type(leaf) is np.ndarray and leaf.dtype.kind in "biuf" else jnp.asarray(leaf)


def _is_foreign(leaf: Any) -> bool:
    """Whether it is another library's array, such as a pandas Series."""
    return hasattr(leaf, "__array__") and not isinstance(leaf, Array | np.ndarray | np.generic)


def _native(array: np.ndarray) -> np.ndarray:
    """In a type that JAX takes without changing its values. `None` and pandas' `NA` become NaN."""
    if array.dtype.kind == "O":
        values = [np.nan if type(x).__name__ in ("NoneType", "NAType") else x for x in array.flat]
        if all(isinstance(x, numbers.Real) for x in values):
            return np.array(values, float).reshape(array.shape)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder())
    would_wrap = array.dtype.kind in "iu" and np.any(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) != array)
    return array.astype(float) if would_wrap else array


def data(tree: PyTree) -> PyTree:
    """A user's data, with arrays that JAX can take in place of others. Everything else stays as it is."""
    return jax.tree.map(lambda x: _native(np.asarray(x)) if _is_foreign(x) or type(x) is np.ndarray else x, tree)


def _as_type(leaf: Any, dtype: Any) -> Array:
    if isinstance(leaf, Array):
        return leaf.astype(dtype)
    with np.errstate(over="ignore"):
        return jax.device_put(np.array(leaf, jax.dtypes.canonicalize_dtype(dtype)))


def suit_numpy(arrays: list[Any]) -> bool:
    """Whether NumPy can rearrange these in place of JAX with no long transfer, which saves compiling."""
    return is_concrete(arrays) and not any(
        getattr(x, "committed", False) or (x.size > 4096 and not process.is_on_cpu()) for x in arrays
    )


def is_small_and_concrete(arrays: list[Any]) -> bool:
    """Whether these are a few known numbers, which are on no particular device."""
    return is_concrete(arrays) and all(x.size <= 4096 and not getattr(x, "committed", False) for x in arrays)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list | tuple) and not hasattr(node, "_fields") and _holds_numbers(node)


def _holds_numbers(items: list[Any] | tuple[Any, ...]) -> bool:
    def is_number(x: Any) -> bool:
        return isinstance(x, int | float | np.number) or (isinstance(items, list) and getattr(x, "shape", None) == ())

    return bool(items) and all(is_number(x) or _is_list_of_numbers(x) for x in items)


def broadcast_tree(values: PyTree, full: PyTree) -> PyTree:
    """`jax.tree.broadcast`, after `floats`: where `full` is a sequence, as many numbers mean one for each entry."""
    if isinstance(full, list | tuple) and isinstance(values, Array) and values.shape[:1] == (len(full),):
        values = jax.tree.unflatten(jax.tree.structure(full, is_leaf=lambda node: node is not full), list(values))
    return jax.tree.broadcast(values, full)


def finite(name: str, tree: PyTree, dtype: Any = None) -> PyTree:
    """`floats`, all finite."""
    tree = floats(name, tree, dtype)
    require(name, tree, np.isfinite, "finite")
    return tree


def positive(name: str, tree: PyTree, dtype: Any = None) -> PyTree:
    """`floats`, all positive and finite."""
    tree = floats(name, tree, dtype)
    require(name, tree, lambda x: np.isfinite(x) & (x > 0), "positive and finite")
    return tree


def scalar(name: str, value: Any) -> Array:
    """Refuse anything but a single number."""
    if not isinstance(value, Array) or value.ndim:
        raise ValueError(f"{name} must be a single number, but has shape {jax.tree.map(jnp.shape, value)}.")
    return value


def number(name: str, value: Any, holds: Callable[[np.ndarray], Any] = np.isfinite, wanted: str = "finite") -> Array:
    """One floating-point number, of which `holds` is true."""
    value = scalar(name, floats(name, value))
    require(name, value, holds, wanted)
    return value


def share(name: str, value: Any) -> Array:
    """One number above 0 and at most 1."""
    return number(name, value, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")


def fraction(name: str, value: Any) -> Array:
    """One number strictly between 0 and 1."""
    return number(name, value, lambda x: (x > 0) & (x < 1), "between 0 and 1")


def positive_number(name: str, value: Any, dtype: Any = None) -> Array:
    """One positive and finite number."""
    return scalar(name, positive(name, value, dtype))


def refuse_boolean(name: str, value: Any) -> None:
    """As a log density, a test such as `x > 4` would be read as 0 or 1."""
    if isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_:
        raise TypeError(f"{name} must return a log density, not a Boolean. For an event, return where(event, 0, -inf).")


def returned_number(name: str, value: Any, dtype: Any) -> Array:
    """What the user's function `name` returned, as a scalar. One whose name begins with `log_` gives a log density."""
    if name.startswith("log_"):
        refuse_boolean(name, value)
    value = floats(f"What {name} returned", value, dtype)
    if not isinstance(value, Array) or value.size != 1:
        raise ValueError(f"{name} must return a scalar, not shape {jax.tree.map(jnp.shape, value)}. Is a sum missing?")
    return value.reshape(())


def arrays(name: str, tree: Any) -> PyTree:
    """`tree` with arrays as leaves. Integers stay integers if they fit, and `None` and masked entries become NaN."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, np.ma.MaskedArray):
            leaf = np.ma.filled(leaf.astype(float), np.nan)
        if not isinstance(leaf, Array):
            leaf = _native(np.asarray(leaf)) if is_concrete(leaf) else jnp.asarray(leaf)
        if leaf.dtype.kind in "OSUMm":
            raise TypeError(f"{name} must hold numbers, with NaN for a missing one, not values of type {leaf.dtype}.")
        return leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, list))


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """Refuse a name that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def known(what: str, given: Collection[str], names: Collection[str]) -> None:
    """Refuse a name that a model does not have."""
    if unknown := set(given).difference(names):
        raise ValueError(f"The model has no {what} {min(unknown)!r}. It has {', '.join(names) or 'none'}.")


def random_key(key: Any) -> Array:
    """One typed JAX key, from a typed or an old-style one."""
    if isinstance(key, Array | np.ndarray):
        if key.dtype == np.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
        if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.ndim:
                raise ValueError(f"key must be one key, not an array of shape {key.shape}: use jax.vmap or study.")
            return key
    found = repr(key) if np.isscalar(key) else f"a {type(key).__name__}"
    raise TypeError(f"key must be a JAX random key such as jax.random.key(0), not {found}.")
