"""Maps that must be computed in float64, whatever the precision of the run: the quantile functions of priors.

In float32 the last number below 1 is only 5.3 standard deviations out in a normal's tail.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import widening
from jaxais.core import host

_STEP = 1e-3  # of a central difference, in standard deviations of the prior

OnRows = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Warp:
    """A map of vectors. Calling it on one vector can be traced and differentiated."""

    on_rows: OnRows  # from (n, d) to (n, size), in NumPy float64
    size: int
    in_jax: Callable[[Array], Array] | None = None  # the same for one vector, if JAX can trace it

    @classmethod
    def of_jax(cls, function: Callable[[Array], Array], size: int) -> "Warp":
        compiled = jax.jit(jax.vmap(function))

        def on_rows(rows: np.ndarray) -> np.ndarray:
            with widening.with_64_bits():
                return np.array(compiled(rows))

        return cls(on_rows, size, function)

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        """`(n, d, size)`."""
        return _differences(np, self.on_rows, rows)

    def __call__(self, point: Array) -> Array:
        return _warped(self, point)

    def _traced(self, point: Array, *, of_slopes: bool) -> Array:
        if self.in_jax is None:
            shape = (len(point), self.size) if of_slopes else (self.size,)
            return called_back(self.slopes if of_slopes else self.on_rows, point, shape)
        function, dtype = self.in_jax, point.dtype

        def widened(point: Array) -> Array:
            wide = point.astype(jnp.float64)
            return (_differences(jnp, jax.vmap(function), wide[None])[0] if of_slopes else function(wide)).astype(dtype)

        with widening.with_64_bits():
            return jax.jit(widened)(point)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warped(warp: Warp, point: Array) -> Array:
    return warp._traced(point, of_slopes=False)


@_warped.defjvp
def _(warp: Warp, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _warped(warp, *primals), jnp.sum(tangents[0][:, None] * warp._traced(*primals, of_slopes=True), axis=0)


def _differences(xp: Any, on_rows: Callable[[Any], Any], rows: Any) -> Any:
    count, dim = rows.shape
    steps = _STEP * np.concatenate([np.eye(dim), -np.eye(dim)])
    values = on_rows((rows[:, None] + steps).reshape(-1, dim)).reshape(count, 2, dim, -1)
    with np.errstate(invalid="ignore"):
        return xp.nan_to_num((values[:, 0] - values[:, 1]) / (2 * _STEP), nan=0, posinf=0, neginf=0)


def called_back(on_rows: OnRows, point: Array, shape: tuple[int, ...]) -> Array:
    """`on_rows` at one traced vector. Under `vmap` it is called once for the batch."""
    size = int(np.prod(shape)) * point.dtype.itemsize
    callback, kind = _OnBytes(on_rows, point.dtype), jax.ShapeDtypeStruct((size,), np.uint8)
    answer = jax.pure_callback(callback, kind, jax.lax.stop_gradient(point).view(np.uint8), vmap_method="broadcast_all")
    return answer.view(point.dtype).reshape(shape)


@dataclasses.dataclass(frozen=True)
class _OnBytes:
    """Bytes cross unharmed, where XLA's own threads would round float64."""

    on_rows: OnRows
    dtype: Any

    def __call__(self, data: Array) -> np.ndarray:
        with host.remembering_errors(), np.errstate(over="ignore"):
            rows = np.ascontiguousarray(data).reshape(-1, data.shape[-1]).view(self.dtype).astype(float)
            return np.ascontiguousarray(self.on_rows(rows), self.dtype).reshape(*data.shape[:-1], -1).view(np.uint8)
