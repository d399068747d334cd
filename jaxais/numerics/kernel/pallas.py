"""The expanded path as one Pallas kernel for GPUs and TPUs.

Each program takes a block of points and a group of components, and walks through those a block at a time. The block's
squared distances and the running log-sum-exp stay on the chip, so no proposal-by-sample matrix reaches main memory.

The backend is chosen when the program is lowered, so that no platform imports another's:

- a TPU gets Mosaic, and a CPU interprets the TPU's kernel;
- NVIDIA's and AMD's GPUs get Triton, for as long as JAX has that backend;
- without it, and on any other platform, XLA computes the same sums.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxais.numerics import linalg
from jaxais.numerics.kernel.components import Ellipses
from jaxais.numerics.kernel.tiles import ACCELERATOR

MOST_FEATURES = 2048  # more would not fit on the chip, and the product then costs so much that fusing gains nothing
_RESIDENT = 1 << 19  # numbers about the components that one program holds, padding included; a TPU keeps two copies


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The sizes of one product in the kernel."""

    components: int
    features: int
    points: int
    lanes: int  # the chip pads the last axis of every block to a multiple of this


TPU = Blocks(components=128, features=128, points=256, lanes=128)
GPU = Blocks(components=32, features=16, points=128, lanes=1)  # powers of two from 16 up, as Triton's products need


def log_sum(components: Ellipses, coefficients: Array, features: Array) -> tuple[Array, Array]:
    """The log sum, and the least squared distance, `(S,)` each, from `(N, F)` coefficients and `(F, S)` features."""
    columns = [components.log_peak] + ([] if components.df is None else [components.df])
    columns = [jnp.broadcast_to(column[:, None], (len(coefficients), 1)) for column in columns]
    sums, nearest = _fused.bind(features, coefficients, *columns, dim=components.dim)
    return sums, nearest


def in_blocks(
    sizes: Blocks, options: dict[str, Any], dim: int, features: Array, coefficients: Array, *columns: Array
) -> list[Array]:
    """`log_sum` by `pallas_call` with these options. The columns, `(N, 1)`, are the log peaks and any `df`."""
    (count, width), size = coefficients.shape, features.shape[1]
    chunks, tiles = math.ceil(width / sizes.features), math.ceil(size / sizes.points)
    each = sizes.components * (chunks * max(sizes.features, sizes.lanes) + len(columns) * sizes.lanes)
    groups = math.ceil(count / sizes.components / max(_RESIDENT // each, 1))
    blocks = math.ceil(count / groups / sizes.components)
    spare_rows, spare_columns = groups * blocks * sizes.components - count, chunks * sizes.features - width

    def by_block(values: Array, **padding: Any) -> Array:
        return jnp.pad(values, [(0, spare_rows), (0, 0)], **padding).reshape(groups, blocks, sizes.components, -1)

    # Spare rows repeat the last component, at weight zero.
    coefficients = by_block(jnp.pad(coefficients, [(0, 0), (0, spare_columns)]), mode="edge")
    coefficients = coefficients.reshape(groups, blocks, sizes.components, chunks, -1).swapaxes(2, 3)
    features = jnp.pad(features, [(0, spare_columns), (0, -size % sizes.points)]).reshape(chunks, sizes.features, -1)
    per_component = [coefficients, by_block(columns[0], constant_values=-jnp.inf)]
    per_component += [by_block(df, mode="edge") for df in columns[1:]]

    def of_group(array: Array) -> Any:
        return pl.BlockSpec((None, *array.shape[1:]), lambda group, _tile: (group, *[0 * group] * (array.ndim - 1)))

    sums, nearest = pl.pallas_call(
        functools.partial(_kernel, dim),
        [jax.ShapeDtypeStruct((groups, 1, tiles * sizes.points), features.dtype)] * 2,
        grid=(groups, tiles),
        in_specs=[
            pl.BlockSpec((chunks, sizes.features, sizes.points), lambda _group, tile: (0 * tile, 0 * tile, tile)),
            [of_group(array) for array in per_component],
        ],
        out_specs=[pl.BlockSpec((None, 1, sizes.points), lambda group, tile: (group, 0 * tile, tile))] * 2,
        **options,
    )(features, per_component)
    return [jax.nn.logsumexp(sums[:, 0, :size], axis=0), jnp.min(nearest[:, 0, :size], axis=0)]


def _kernel(dim: int, features: Any, per_component: list[Any], log_sum: Any, least: Any) -> None:
    coefficients, *columns = per_component
    blocks, chunks = (jnp.int32(size) for size in coefficients.shape[:2])

    def add_block(block: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        def add_chunk(chunk: Array, distance: Array) -> Array:
            return distance + linalg.matmul(coefficients[block, chunk], features[chunk])

        zeros = jnp.zeros((coefficients.shape[2], features.shape[2]), features.dtype)
        distance = lax.fori_loop(jnp.int32(0), chunks, add_chunk, zeros)
        return _added(dim, carry, distance, *(column[block] for column in columns))

    top, total, nearest = lax.fori_loop(jnp.int32(0), blocks, add_block, _nothing(features))
    log_sum[...], least[...] = top + jnp.log(total), nearest


def _nothing(features: Any) -> tuple[Array, ...]:
    """For each point: the largest term, the sum relative to that, and the least distance, before any component."""
    info = jnp.finfo(features.dtype)
    return tuple(jnp.full((1, features.shape[-1]), value, info.dtype) for value in (info.min, 0, info.max))


def _added(dim: int, carry: tuple[Array, ...], distance: Array, log_peak: Array, df: Any = None) -> tuple[Array, ...]:
    """The same three after a block of components."""
    (top, total, nearest), fall = carry, jnp.maximum(distance, 0)
    terms = log_peak - (fall if df is None else (df + dim) * jnp.log1p(fall / df)) / 2
    new_top = jnp.maximum(top, jnp.max(terms, axis=0, keepdims=True))
    total = total * jnp.exp(top - new_top) + jnp.sum(jnp.exp(terms - new_top), axis=0, keepdims=True)
    return new_top, total, jnp.minimum(nearest, jnp.min(distance, axis=0, keepdims=True))


def by_xla(dim: int, features: Array, coefficients: Array, *columns: Array) -> list[Array]:
    """As `in_blocks`, without Pallas. A block's matrix passes through main memory."""
    count = len(coefficients)
    size = math.ceil(count / math.ceil(count * features[0].nbytes / ACCELERATOR.matrix_bytes))

    def add_block(carry: tuple[Array, ...], rows: Array) -> tuple[tuple[Array, ...], None]:
        own, log_peak, *df = (array.at[rows].get(mode="clip") for array in (coefficients, *columns))
        log_peak = jnp.where(rows[:, None] < count, log_peak, -jnp.inf)
        return _added(dim, carry, linalg.matmul(own, features), log_peak, *df), None

    rows = jnp.arange(math.ceil(count / size) * size, dtype=jnp.int32).reshape(-1, size)
    (top, total, nearest), _ = lax.scan(add_block, _nothing(features), rows)
    return [(top + jnp.log(total))[0], nearest[0]]


def _on_gpu(dim: int, *operands: Array) -> list[Array]:
    try:
        from jax.experimental.pallas import triton
    except ImportError:
        return by_xla(dim, *operands)
    return in_blocks(GPU, {"compiler_params": triton.CompilerParams(num_warps=4)}, dim, *operands)


def _over_batches(compute: Callable[..., list[Array]], *operands: Array, dim: int) -> list[Array]:
    function: Callable[..., list[Array]] = functools.partial(compute, dim)
    for _ in operands[0].shape[:-2]:
        function = jax.vmap(function)
    return function(*operands)


def _batched(operands: list[Array], axes: list[Any], *, dim: int) -> tuple[list[Array], list[int]]:
    leading = jax.vmap(lambda *each: each, tuple(axes))(*operands)
    return _fused.bind(*leading, dim=dim), [0, 0]


def _types(features: Any, *_: Any, dim: int) -> list[Any]:
    return [jax.core.ShapedArray((*features.shape[:-2], features.shape[-1]), features.dtype)] * 2


_fused = Primitive("pallas_log_sum")
_fused.multiple_results = True
_fused.def_impl(functools.partial(_over_batches, by_xla))  # with jit turned off
_fused.def_abstract_eval(_types)
batching.primitive_batchers[_fused] = _batched
_BACKENDS: dict[str | None, Callable[..., list[Array]]] = {
    "tpu": functools.partial(in_blocks, TPU, {}),
    "cpu": functools.partial(in_blocks, TPU, {"interpret": True}),
    "cuda": _on_gpu,
    "rocm": _on_gpu,
    None: by_xla,
}
for _platform, _compute in _BACKENDS.items():
    mlir.register_lowering(_fused, mlir.lower_fun(functools.partial(_over_batches, _compute)), platform=_platform)
