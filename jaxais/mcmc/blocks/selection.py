"""From a user's way of naming part of a position to its coordinates in the flat vector."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.mcmc.positions import MixedLayout, layout_of


@dataclasses.dataclass(frozen=True)
class _Slice:
    """A slice that can be hashed, which Python's own cannot before 3.12."""

    bounds: tuple[Any, Any, Any]

    def __call__(self, position: PyTree) -> PyTree:
        return position[slice(*self.bounds)]


def checked(select: Any) -> Any:
    """`select` in a form that can key the compilation cache."""
    if isinstance(select, slice):
        return _Slice((select.start, select.stop, select.step))
    if isinstance(select, list | tuple | range) or getattr(select, "ndim", 0) == 1:
        items = tuple(select.tolist() if hasattr(select, "tolist") else select)
        if {type(item) for item in items} in ({str}, {int}):
            return items
    elif callable(select) or isinstance(select, str | int | np.integer):
        return select
    raise TypeError(f"select must be a key, an index, a slice, a list of keys or indices, or a function: {select!r}.")


def _pick(select: Any, position: PyTree) -> PyTree:
    if callable(select):
        return select(position)
    if isinstance(select, str):
        return position[select] if isinstance(position, Mapping) else getattr(position, select)
    if not isinstance(select, tuple):
        return position[select]
    if isinstance(select[0], str):
        return {name: _pick(name, position) for name in select}
    return position[list(select)] if isinstance(position, np.ndarray) else tuple(position[i] for i in select)


def resolve(select: Any, layout: Layout, *, each: bool) -> tuple[Layout, np.ndarray]:
    """The layout of the selection and its coordinates, `(1, size)`; with `each`, of one coordinate, and `(size, 1)`."""
    numbered = Layout.unflatten(layout, np.arange(layout.dim))
    try:
        with jax.ensure_compile_time_eval():
            picked = jax.tree.map(np.asarray, _pick(select, numbered))
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"select={select!r} does not fit positions of shape {layout}: {error!r}.") from None
    flat = np.concatenate([np.zeros(0, int), *map(np.ravel, jax.tree.leaves(picked))])
    if not flat.size or np.intersect1d(flat, np.arange(layout.dim)).size < flat.size:
        raise ValueError(
            f"select={select!r} must pick out at least one coordinate, each once, and compute nothing: a function may "
            "only index the position."
        )
    dtypes = layout.dtypes if isinstance(layout, MixedLayout) else (None,) * len(layout.shapes)
    kinds = [
        dtype or "float32" for dtype, shape in zip(dtypes, layout.shapes, strict=True) for _ in range(math.prod(shape))
    ]

    def kind(indices: np.ndarray, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        if len(found := {np.dtype(kinds[i]) for i in indices.flat}) > 1:
            raise ValueError(f"select={select!r} puts numbers of different types together. Give each its own block.")
        return jax.ShapeDtypeStruct(shape, found.pop() if found else "float32")

    if each:
        return layout_of(kind(flat, ())), flat[:, None]
    return layout_of(jax.tree.map(lambda leaf: kind(leaf, leaf.shape), picked)), flat[None]


def everything(position: PyTree) -> PyTree:
    """The selection of the whole position."""
    return position
