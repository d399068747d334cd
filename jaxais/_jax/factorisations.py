"""Matrix factorisations on a CPU: batches that cannot hang, and small matrices that wake no threads.

jaxlib shares a large batch among XLA's threads, and blocks its own thread until they finish. If as many such batches
run at once as there are threads, none is left to do the work, and the process hangs. So every factorisation in a
program, the user's too, is replaced by an operation that on a CPU takes its batch in parts too small to be shared.
Other platforms get the original.
"""

import contextlib
import functools
import importlib
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from jaxais._jax.rewriting import Alternative, plain

# For each operation, the sum of n³ over a batch of n × n matrices that is safely below what jaxlib shares.
_MOST_WORK = dict.fromkeys(("cholesky", "triangular_solve", "lu"), 50_000) | dict.fromkeys(
    (
        "eig",
        "eigh",
        "svd",
        "qr",
        "geqrf",
        "geqp3",
        "householder_product",
        "ormqr",
        "schur",
        "hessenberg",
        "tridiagonal",
    ),
    5000,
)


def _on_cpu(*operands: Array, original: Primitive, options: Any) -> list[Array]:
    compute, batch = functools.partial(plain, original=original, options=options), operands[0].shape[:-2]
    sizes = [size for operand in operands for size in operand.shape[len(batch) :]]
    count, most = math.prod(batch), max(_MOST_WORK[original.name] // max(math.prod(sorted(sizes * 2)[-3:]), 1), 1)
    if count <= most:
        return compute(*operands)
    parts = math.ceil(count / most)
    size = math.ceil(count / parts)

    def split(operand: Array) -> Array:
        rows = operand.reshape(count, *operand.shape[len(batch) :])
        return jnp.concatenate([rows, rows[: parts * size - count]]).reshape(parts, size, *rows.shape[1:])

    outputs = lax.map(lambda part: compute(*part), list(map(split, operands)))
    return [x.reshape(parts * size, *x.shape[2:])[:count].reshape(*batch, *x.shape[2:]) for x in outputs]


IN_PARTS = Alternative("factorise_in_parts", lambda step: step.primitive.name in _MOST_WORK, _on_cpu)


def on_one_blas_thread(program: Callable[..., Any], *leaves: list[Any]) -> Any:
    """`program(*leaves)`, waited for. The last argument's own computation is waited for first, and keeps its threads.

    OpenBLAS shares even a matrix of some tens of rows among its threads, which then spin and take the cores from XLA's.
    """
    jax.block_until_ready(leaves[-1])
    with _BLAS.limited():
        outputs = program(*leaves)
        jax.block_until_ready(outputs[-1])
    return outputs


class _Blas:
    """Its number of threads belongs to the process, so the last caller to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> Any:
        importlib.import_module("scipy.linalg")  # whose LAPACK jaxlib uses
        try:
            return importlib.import_module("threadpoolctl").ThreadpoolController().select(internal_api="openblas")
        except ImportError:  # a clone can run without being installed
            return None

    @contextlib.contextmanager
    def limited(self) -> Iterator[None]:
        with self._lock:
            if not self._callers and self._libraries is not None:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limit.close()


_BLAS = _Blas()
