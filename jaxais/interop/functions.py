"""A log density in plain Python. `sample` calls it directly, and a compiled sampler calls it back."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import process
from jaxais.core import checks, host
from jaxais.core.module import PyTree
from jaxais.core.target import LogDensity
from jaxais.interop.stan.methods import adapted

_TASKS_PER_WORKER = 4  # so that a worker with slow points does not hold up the rest
_SIZES = "_max_workers", "_processes", "size", "num_workers", "nodes"  # where pools keep the number of their workers


def from_numpy(
    log_density: Callable[[Any], Any],
    *,
    gradient: Callable[[Any], Any] | bool | None = None,
    vectorised: bool = False,
    executor: Any = None,
) -> LogDensity:
    """Make a target from a log density that JAX cannot trace, such as one in NumPy or SciPy.

    An exception in `log_density` stops the run, and is raised again by `run`, `sample` or `study`. The methods of a
    BridgeStan model are called with `propto=False`, and have zero density where Stan rejects a position.

    Args:
        log_density: a function from one position to its log density. The position has the structure of the start, and
            holds NumPy arrays in float64. A masked value counts as NaN.
        gradient: a function from a position to the gradient there, or to the pair `(log density, gradient)`, as
            BridgeStan's `log_density_gradient` is. `True` says that `log_density` itself returns that pair. Without a
            gradient, `sample` uses finite differences, and a sampler that needs one refuses the target.
        vectorised: whether the functions take n positions along a leading axis instead, and return n results.
        executor: workers that share each batch of positions: a `concurrent.futures` executor, a `multiprocessing` pool,
            a Dask `Client`, or anything else with a similar `map` method. For processes, the functions must be
            picklable.
    """
    if not callable(log_density):
        raise TypeError(f"log_density must be a function of one position, not a {type(log_density).__name__}.")
    if not (gradient is None or isinstance(gradient, bool) or callable(gradient)):
        raise TypeError(f"gradient must be a function of one position, or True, not a {type(gradient).__name__}.")
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "map", None))):
        raise TypeError(f"executor must have a map method, as ThreadPoolExecutor() does, but is {executor!r}.")
    process.callback_log().addFilter(host.is_not_remembered)
    return NumpyTarget(Functions(adapted(log_density), adapted(gradient or None), bool(vectorised)), executor)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NumpyTarget(host.PythonTarget):
    functions: "Functions"
    executor: Any

    @property
    def has_gradient(self) -> bool:
        return self.functions.gradient is not None

    def at(self, positions: PyTree, with_gradients: bool) -> tuple[np.ndarray, PyTree]:
        parts = self.shared(functools.partial(self.functions.at, with_gradients), positions)
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def shared(self, evaluate: Callable[[PyTree], Any], positions: PyTree) -> list[Any]:
        """`evaluate` of each worker's share of the positions, in order."""
        # Even one position goes to a worker, since only the workers may have what the function needs.
        if self.executor is None or not (count := len(jax.tree.leaves(positions)[0])):
            return [evaluate(positions)]
        shares = np.array_split(np.arange(count), min(count, _TASKS_PER_WORKER * _workers(self.executor)))
        parts = list(self.executor.map(evaluate, [_take(positions, share) for share in shares]))
        return [part.result() if hasattr(part, "result") else part for part in parts]  # Dask's map returns futures

    @host.with_own_errors
    def __call__(self, position: PyTree) -> Array:
        is_arrays = all(isinstance(leaf, Array) for leaf in jax.tree.leaves(position))
        return _called_back(self, position if is_arrays else checks.floats("position", position))

    def __repr__(self) -> str:
        return f"from_numpy({getattr(self.functions.log_density, '__name__', '...')})"


def _workers(executor: Any) -> int:
    if hasattr(client := getattr(executor, "_client", executor), "nthreads"):  # Dask's
        return max(sum(client.nthreads().values()), 1)
    sizes = (getattr(executor, name, None) for name in _SIZES)
    return next((size for size in sizes if isinstance(size, int) and size > 0), os.cpu_count() or 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _called_back(target: NumpyTarget, position: PyTree) -> Array:
    return _Callback.at(target, position, with_gradients=False)[0]


@_called_back.defjvp
def _(target: NumpyTarget, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
    if not target.has_gradient:
        raise TypeError(
            "This log_density from from_numpy has no gradient. Give from_numpy one as gradient=, use a sampler that "
            "needs none, such as sample, amis or random_walk, or write it in jax.numpy."
        )
    value, gradient = _Callback.at(target, *primals, with_gradients=True)
    moves = [jnp.zeros(x.shape) if x.dtype == jax.dtypes.float0 else x for x in jax.tree.leaves(tangents)]
    return value, jnp.sum(gradient * jnp.concatenate([x.ravel().astype(value.dtype) for x in moves]))


@dataclasses.dataclass(frozen=True)
class _Callback:
    """Bytes cross unharmed, where XLA's own threads would round float64 unless it is enabled for the whole process."""

    target: NumpyTarget
    structure: Any  # of one position
    kinds: tuple[Any, ...]  # its leaves' shapes and types
    dtype: Any
    with_gradients: bool

    @classmethod
    def at(cls, target: NumpyTarget, position: PyTree, *, with_gradients: bool) -> tuple[Array, Array]:
        """The value, and the flat gradient, which is empty unless it is asked for."""
        leaves, structure = jax.tree.flatten(position)
        dtype = jnp.promote_types(jnp.result_type(*leaves, 0.0), jnp.float32)
        kinds = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        numbers = 1 + with_gradients * sum(leaf.size for leaf in leaves)
        answer = jax.pure_callback(
            cls(target, structure, kinds, dtype, with_gradients),
            jax.ShapeDtypeStruct((numbers * dtype.itemsize,), np.uint8),
            [leaf.reshape(-1).view(np.uint8) for leaf in leaves],
            vmap_method="broadcast_all",
        ).view(dtype)
        return answer[0], answer[1:]

    def __call__(self, batch: list[Array]) -> np.ndarray:
        """The answers' bytes for the positions' bytes, with any leading axes."""
        with host.remembering_errors():
            axes = batch[0].shape[:-1]

            def rows(kind: Any, data: Array) -> np.ndarray:
                leaf = np.ascontiguousarray(data).view(kind.dtype).reshape(math.prod(axes), *kind.shape)
                return leaf.astype(np.float64 if kind.dtype.kind == "f" else kind.dtype)

            positions = self.structure.unflatten(map(rows, self.kinds, batch))
            answers = host.as_answers(*self.target.at(positions, self.with_gradients), self.dtype)
            return np.ascontiguousarray(np.column_stack(answers)).reshape(*axes, -1).view(np.uint8)


def _take(points: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], points)


@dataclasses.dataclass(frozen=True)
class Functions:
    """The user's functions, with the checks of what they return. This is what goes to the workers."""

    log_density: Callable[[Any], Any]
    gradient: Any
    vectorised: bool

    def at(self, with_gradients: bool, positions: PyTree) -> tuple[np.ndarray, PyTree]:
        leaves, structure = jax.tree.flatten(positions)
        if self.vectorised:
            values, gradients = self._call(positions, with_gradients)
            return _one_for_each(_real(values), len(leaves[0])), gradients
        values, gradients, listen = np.empty(len(leaves[0])), [], host.listener()
        for n, row in enumerate(zip(*leaves, strict=True)):
            listen()
            position = jax.tree.unflatten(structure, row)
            try:
                value, gradient = self._call(position, with_gradients)
            except Exception as error:
                error.add_note(f"log_density was called at {position!r}.")
                raise
            if not isinstance(value, float) and (value := _real(value)).size != 1:
                raise ValueError(
                    f"log_density must return a scalar, but returned shape {value.shape}. Is a sum missing?"
                )
            values[n] = value if isinstance(value, float) else value.item()
            gradients.append(gradient)
        return values, jax.tree.map(lambda *rows: np.stack(rows), *gradients) if with_gradients else None

    def _call(self, position: PyTree, with_gradients: bool) -> tuple[Any, PyTree]:
        if self.gradient is True:
            if not _is_pair(answer := self.log_density(position)):
                raise TypeError("With gradient=True, log_density must return the pair (log density, gradient).")
            return answer[0], _shaped_like(position, answer[1]) if with_gradients else None
        if not with_gradients:
            return self.log_density(position), None
        answer = self.gradient(jax.tree.map(np.copy, position))  # NumPy code may write to its argument
        if _is_pair(answer) and _as_shaped(position, answer) is None:
            return answer[0], _shaped_like(position, answer[1])
        return self.log_density(position), _shaped_like(position, answer)


def _is_pair(answer: Any) -> bool:
    return isinstance(answer, tuple) and len(answer) == 2


def _as_shaped(position: PyTree, gradient: Any) -> PyTree:
    """A copy of `gradient` in the structure of `position`, or None if it does not have those shapes."""
    try:
        found = jax.tree.map(lambda _, part: np.array(_real(np.asanyarray(part)), float), position, gradient)
    except (TypeError, ValueError):
        return None
    return found if jax.tree.map(np.shape, found) == jax.tree.map(np.shape, position) else None


def _shaped_like(position: PyTree, gradient: Any) -> PyTree:
    if (found := _as_shaped(position, gradient)) is None:
        raise ValueError(
            f"The gradient must be real numbers of the position's shape, {jax.tree.map(np.shape, position)}, but has "
            f"shape {jax.tree.map(np.shape, gradient)}."
        )
    return found


def _one_for_each(values: np.ndarray, count: int) -> np.ndarray:
    # SciPy drops the axis of a batch of one.
    if values.shape not in ((count,), (count, 1)) and not values.size == count == 1:
        raise ValueError(
            f"With vectorised=True, log_density must return shape ({count},) for {count} positions, but returned "
            f"{values.shape}. Sum over every axis but the first."
        )
    return values.reshape(count)


def _real(value: Any) -> np.ndarray:
    if isinstance(value, tuple):
        raise TypeError(f"log_density must return the log density alone, not a tuple of {len(value)} things.")
    checks.refuse_boolean("log_density", array := host.unmasked(value))
    if array.dtype.kind not in "fiu":
        raise TypeError(f"log_density must return real numbers, not {value!r}.")
    return array
