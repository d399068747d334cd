"""A transform of the unit cube, in JAX or NumPy, as a prior."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import indices, widening
from jaxais._jax.staging import is_outermost
from jaxais.core.marks import Marked, marked_like
from jaxais.core.module import PyTree
from jaxais.interop import quantiles
from jaxais.interop.priors import LOG_ROOT_TAU, Prior, stacked, with_log_prior
from jaxais.models.model import Coordinates
from jaxais.transforms.warps import OnRows, Warp

_PROBES = 16  # draws of a transform, that show which of its values are fixed or whole
_FAR = 5.0  # the scores of two more, near opposite corners of the cube


def of_transform(transform: Callable[[Any], PyTree], dim: int, vectorised: bool) -> Prior:
    """From a map of the unit cube. Its positions are the normal scores of the cube's coordinates."""

    def in_jax(z: Array) -> PyTree:
        shares = _shares(jnp, jax.scipy.special.ndtr(z))
        return stacked(jnp, jax.tree.map(lambda x: x[0], transform(shares[None])) if vectorised else transform(shares))

    def warped(z: Array) -> Array:
        values = jnp.concatenate([leaf.ravel().astype(z.dtype) for leaf in jax.tree.leaves(in_jax(z))])
        return with_log_prior(jnp, values, -jnp.sum(z * z / 2 + LOG_ROOT_TAU))

    shapes = None
    with widening.with_64_bits(), contextlib.suppress(Exception):  # if it is at fault, it fails in NumPy too
        traced, shapes = jax.make_jaxpr(in_jax, return_shape=True)(jax.ShapeDtypeStruct((dim,), np.float64))
    if shapes is None:
        own, warp = _in_numpy(transform, dim, vectorised)
    else:
        indices.check(f"transform, with dim={dim},", traced.jaxpr, traced.consts)
        own = marked_like(shapes, "What transform returns")
        warp = Warp.of_jax(warped, own.dim + 1)
    is_fixed, is_whole = np.zeros(own.dim, bool), np.ones(own.dim, bool)
    if is_outermost() or shapes is None:  # or else the transform may hold traced data
        z = np.random.default_rng(0).normal(size=(_PROBES, dim)) * np.linspace(0, 3, _PROBES)[:, None]
        values = warp.on_rows(np.vstack([z, np.outer([-_FAR, _FAR], np.ones(dim))]))[:, :-1]
        for i in np.flatnonzero(~np.isfinite(values[0]))[:1]:
            raise ValueError(
                f"transform must be finite inside the unit cube, but at its centre {own.names()[i]} is {values[0, i]}."
            )
        is_whole = ~np.any(np.abs(values - np.round(values)) > 0, axis=0)
        is_fixed = np.all(values == values[0], axis=0) & (own.dim > dim or ~is_whole)
    # In Python the type may change from call to call, as with a spike at the integer 0 and a slab of reals.
    own = Marked.of(own, integers=own.mask("integers") & is_whole, derived=is_fixed, tied=is_whole & ~is_fixed)
    if shapes is None and own.integers:
        warp = Warp(functools.partial(_with_whole_integers, own, warp.on_rows), warp.size)
    coordinates = Coordinates(scale=np.ones(dim), is_probit=True, reach=quantiles.REACH_OF_A_SHARE)
    if shapes is not None and jax.enable_x64.value:
        return Prior(own, np.zeros(dim), coordinates, None, lambda z: ((both := warped(z))[:-1], both[-1]))
    return Prior(own, np.zeros(dim), coordinates, warp, None, has_steps=bool(np.any(is_whole & ~is_fixed)))


def _with_whole_integers(own: Marked, warp: OnRows, z: np.ndarray) -> np.ndarray:
    integers = (found := warp(z))[:, own.integers]
    for row, column in np.argwhere(np.abs(integers - np.round(integers)) > 0)[:1]:
        raise TypeError(
            f"transform nearly always returns an integer for {own.names()[own.integers[column]]}, but has now "
            f"returned {integers[row, column]}. If that parameter is real, always return a float, such as 0.0."
        )
    return found


def _shares(xp: Any, shares: Any) -> Any:
    """Strictly inside the cube, and as near to 0 as a number can be to 1."""
    return xp.clip(shares, 2.0**-53, 1 - 2.0**-53)


def _in_numpy(transform: Callable[[Any], PyTree], dim: int, vectorised: bool) -> tuple[Marked, Warp]:
    from scipy.special import ndtr  # slow to import

    try:
        first = transform(np.full((1, dim) if vectorised else dim, 0.5))
    except Exception as error:
        error.add_note(f"transform was called at the centre of a unit cube of dim={dim}.")
        raise
    first = stacked(np, jax.tree.map(lambda x: x[0], first) if vectorised else first)
    if not (leaves := jax.tree.leaves(first)) or any(leaf.dtype.kind not in "biuf" for leaf in leaves):
        raise TypeError(f"transform must return the parameters, as an array or a dict of numbers, not {first!r}.")
    own = marked_like(first, "What transform returns")

    def flat(values: PyTree, *axes: int) -> np.ndarray:
        leaves = [values] if isinstance(values, np.ndarray) else jax.tree.leaves(values)
        return np.concatenate([np.reshape(leaf, (*axes, -1)) for leaf in leaves], axis=-1, dtype=float)

    def warp(z: np.ndarray) -> np.ndarray:
        shares, is_asked = _shares(np, ndtr(z)), ~np.isnan(z).any(axis=1)
        values = np.full((len(z), own.dim), np.nan)
        with np.errstate(all="ignore"):
            if is_asked.any():
                shares = shares[is_asked]
                values[is_asked] = (
                    flat(transform(shares), len(shares)) if vectorised else [flat(transform(u)) for u in shares]
                )
            return with_log_prior(np, values, -np.sum(z * z / 2 + LOG_ROOT_TAU, axis=1))

    return own, Warp(warp, own.dim + 1)
