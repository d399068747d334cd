"""What the kernel evaluates: a set of densities, each scaled by any constant, and their plain formulas."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core.module import Module, PyTree
from jaxais.numerics import elementary, linalg

# The dimensions up to which writing out the coordinates beats a matrix product.
_UNROLL_DIAGONAL = 6
_UNROLL_FULL = 4


class Components(Module):
    """N densities. Every leaf has a leading axis of length N, or of length 1 if all share it."""

    log_peak: Array  # (N,): the largest value of each, mixture weight included

    def log_terms(self, x: Array) -> Array:
        """Component n at `x[..., n, :]`. An axis of length 1 broadcasts, among the points or the components."""
        raise NotImplementedError

    def take(self, index: Array) -> Self:
        """The components at a vector of indices. What they share stays shared."""
        return take_rows(self, index)

    def weighted(self, log_weights: Array | float) -> Self:
        """The same densities, each multiplied by a weight."""
        return self.replace(log_peak=self.log_peak + log_weights)


class Boxes(Components):
    """Uniform densities."""

    low: Array  # (N, d)
    high: Array  # (N, d)

    def log_terms(self, x: Array) -> Array:
        inside = jnp.all((self.low <= x) & (x <= self.high), axis=-1)
        return jnp.where(jnp.any(jnp.isnan(x), axis=-1), jnp.nan, jnp.where(inside, self.log_peak, -jnp.inf))


class Ellipses(Components):
    """Gaussian or Student-t densities: functions of the squared distance |whitener · (x − centre)|²."""

    centre: Array  # (N, d)
    whitener: Array  # (N or 1, d) if diagonal, else (N or 1, d, d) and lower triangular
    df: Array | None  # (N or 1,), or None for Gaussians

    @property
    def dim(self) -> int:
        return self.centre.shape[-1]

    @property
    def is_diagonal(self) -> bool:
        return self.whitener.ndim == self.centre.ndim

    @property
    def is_small(self) -> bool:
        """Whether to write out the coordinates."""
        return self.dim <= (_UNROLL_DIAGONAL if self.is_diagonal else _UNROLL_FULL)

    def unrolled_white(self, coordinates: list[Array]) -> list[Array]:
        """`whiten`, for points given as one array for each coordinate."""
        offsets = [x - self.centre[..., i] for i, x in enumerate(coordinates)]
        if self.is_diagonal:
            return [self.whitener[..., i] * offset for i, offset in enumerate(offsets)]
        return [_add([self.whitener[..., i, j] * offsets[j] for j in range(i + 1)]) for i in range(self.dim)]

    def unrolled_distance(self, coordinates: list[Array]) -> Array:
        """Squared distances to points given as one array for each coordinate."""
        return _add([jnp.square(z) for z in self.unrolled_white(coordinates)])

    def whiten(self, offsets: Array) -> Array:
        """`whitener · offsets` for offsets `(..., N, d)`."""
        return self.whitener * offsets if self.is_diagonal else apply_matrices(self.whitener, offsets)

    def distance(self, x: Array) -> Array:
        """Squared distances, paired as in `log_terms`."""
        if self.is_small:
            return self.unrolled_distance([x[..., i] for i in range(self.dim)])
        return jnp.sum(jnp.square(self.whiten(x - self.centre)), axis=-1)

    def log_terms_at(self, distance: Array, unit: float = 1.0) -> Array:
        """The log densities at squared distances, times `unit`, which costs nothing here."""
        if self.df is None:
            return unit * self.log_peak - 0.5 * unit * distance
        return unit * self.log_peak - 0.5 * unit * (self.df + self.dim) * elementary.log1p(distance * (1 / self.df))

    def log_terms(self, x: Array) -> Array:
        return self.log_terms_at(self.distance(x))

    def as_rows(self) -> Self:
        """With an axis added, so that results come out as `(N, S)`."""
        return jax.tree.map(lambda leaf: leaf[:, None], self)


def take_rows(tree: PyTree, index: Array) -> PyTree:
    """The rows at `index` of each leaf. A leaf of one row is shared by all, and stays as it is."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[index], tree)


def apply_matrices(matrices: Array, vectors: Array) -> Array:
    """Matrix n of `(N or 1, d, d)` times `vectors[..., n, :]`."""
    dim = vectors.shape[-1]
    if dim <= _UNROLL_FULL:
        return _add([matrices[..., j] * vectors[..., j, None] for j in range(dim)])
    if len(matrices) == 1:
        return linalg.matmul(vectors, matrices[0].T)
    return linalg.einsum("nij,...nj->...ni", matrices, vectors)


def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
