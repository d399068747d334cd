"""A user's positions as the flat vectors that kernels move, with integer leaves kept whole."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.proposals import Mixture
from jaxais.proposals.base import Proposals


@dataclasses.dataclass(frozen=True)
class MixedLayout(Layout):
    """A layout some of whose leaves are integers or booleans. The flat vector holds them as floating-point numbers."""

    dtypes: tuple[Any, ...]  # None for a real leaf

    @property
    def is_integer(self) -> np.ndarray:
        """`(d,)`."""
        return np.repeat([dtype is not None for dtype in self.dtypes], [math.prod(shape) for shape in self.shapes])

    def unflatten(self, flat: Array) -> PyTree:
        leaves = zip(jax.tree.leaves(super().unflatten(flat)), self.dtypes, strict=True)
        return self.structure.unflatten(leaf if dtype is None else leaf.astype(dtype) for leaf, dtype in leaves)


def layout_of(position: PyTree) -> Layout:
    """The layout of one position, or of its shapes and types."""
    plain = Layout.of_point("positions", position)
    dtypes = tuple(None if jnp.issubdtype(x.dtype, jnp.floating) else x.dtype for x in jax.tree.leaves(position))
    return plain if all(dtype is None for dtype in dtypes) else MixedLayout(plain.structure, plain.shapes, dtypes)


def flatten_chains(positions: PyTree, *, integers: bool) -> tuple[Layout, Array]:
    """The layout of one chain's position, and the `(N, d)` matrix. With `integers`, integer arrays stay so."""
    if isinstance(positions, Proposals | Mixture):
        raise TypeError("positions must be the chains' starting points, with a leading chain axis, not proposals.")
    real = checks.floats("positions", positions)
    leaves = jax.tree.leaves(real)
    if len(counts := {leaf.shape[:1] for leaf in leaves}) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "Each leaf of positions needs the same non-empty leading axis, with one entry for each chain even if there "
            f"is only one, but the shapes are {jax.tree.map(jnp.shape, real)}."
        )

    def kind(leaf: Array, given: Any) -> jax.ShapeDtypeStruct:
        dtype = given.dtype if integers and hasattr(given, "dtype") else leaf.dtype
        return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(dtype))

    layout = layout_of(jax.tree.map(kind, real, positions))
    return layout, layout.flatten("positions", real)


def flatten_drawn(name: str, layout: Layout, value: PyTree, dtype: Any) -> Array:
    """What the user's function `name` returned for a position or a block, as `(d,)`."""
    flat = layout.flatten(f"What {name} returned", checks.floats(f"What {name} returned", value, dtype))
    if flat.ndim > 1:
        raise ValueError(f"{name} must return shape {layout}, not {jax.tree.map(jnp.shape, value)}.")
    if isinstance(layout, MixedLayout):
        for drawn, wanted in zip(layout.structure.flatten_up_to(value), layout.dtypes, strict=True):
            if wanted is not None and jnp.issubdtype(jnp.asarray(drawn).dtype, jnp.floating):
                raise TypeError(
                    f"{name} returned real numbers for a leaf that started as {wanted}. Start it as a "
                    "floating-point array, or return integers."
                )
    return flat


def one_coordinate(name: str, layout: Layout) -> None:
    """Refuse a position of several coordinates for the kernel `name`."""
    if layout.dim > 1:
        raise ValueError(
            f"{name} moves one coordinate, but a position has {layout.dim}. To move each in turn, use "
            f"gibbs(log_density, blocks={name}(...))."
        )
