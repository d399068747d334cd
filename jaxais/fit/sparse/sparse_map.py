"""Fitting a `SparseMap` to draws and their gradients, in NumPy, from its last layer back to its first."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxais.fit.sparse import axes, regression
from jaxais.fit.sparse.elimination import Elimination
from jaxais.proposals.triangular.sparse import AXES, MOST_DENSE, SparseMap

_NUMBERS = 4_000_000  # in the draws that it takes,
_FEWEST, _MOST = 500, 2000  # within these counts of them
_ENOUGH = 1103  # draws for the sparse layers. It is a prime, so that evenly spaced ones are of all the chains.
_DRAWS_FOR_AN_AXIS = 1.35  # so that the most draws are enough for a full matrix
_HELD_OUT = 8  # one chain in so many
_RANKS = 32, 256  # that are tried in turn, after that of the globals alone
_BLOCK_COST = 0.1  # of a block of axes in a move, over all else in it
_HARMLESS = 20  # a Fisher divergence that costs the annealing as much as its chains' own mixing does
_OUTLYING = 3  # times the usual size of a draw's residual plus its slope


def refitted(old: SparseMap, places: np.ndarray, gradients: np.ndarray, values: np.ndarray) -> SparseMap:
    """To a round of the chains: `(n, 2, d, pairs)` twice, and `(n, 2, pairs)`. It is `old` if they show too little."""
    chains, dim = values[0].size, places.shape[2]
    count = min(int(np.clip(_NUMBERS // dim, _FEWEST, _MOST)) // chains + 1, len(values))
    rows = np.arange(1, count + 1) * len(values) // count - 1
    is_used = np.isfinite(values[rows]).ravel()
    is_held_out = (np.arange(len(is_used)) % _HELD_OUT == 0)[is_used]
    if len(is_held_out) < _FEWEST // 2 or not is_held_out.any():
        return old
    places, gradients = (np.moveaxis(x[rows], 2, 0).reshape(dim, -1).compress(is_used, 1) for x in (places, gradients))
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        new = fitted_to(places, gradients, is_held_out)
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(new.replace(knots=None))):
            return new
    return old


def fitted_to(points: np.ndarray, gradients: np.ndarray, is_held_out: np.ndarray) -> SparseMap:
    """From `(d, n)` of each. The draws that are held out choose the rank of the axes.

    If the target is dense, the sparse layers only add noise. So where they do poorly, a full matrix is tried alone.
    """
    some = np.linspace(0, len(is_held_out) - 1, min(len(is_held_out), _ENOUGH)).astype(int)
    fitted, cost = _attempt(points.take(some, 1), gradients.take(some, 1), is_held_out[some], is_sparse=True)
    if len(points) > MOST_DENSE or cost < _HARMLESS * (1 + _BLOCK_COST * len(points) / AXES):
        return fitted
    dense, own_cost = _attempt(points, gradients, is_held_out, is_sparse=False)
    return dense if own_cost < cost else fitted


def _attempt(
    points: np.ndarray, gradients: np.ndarray, is_held_out: np.ndarray, *, is_sparse: bool
) -> tuple[SparseMap, float]:
    """A map, and about how much the annealing would cost with it."""
    centre, width, dtype = points.mean(axis=1, dtype=float), points.std(axis=1, dtype=float), points.dtype
    width = np.maximum(width, np.spacing(np.abs(centre).astype(dtype)) + np.finfo(dtype).tiny ** 0.25)
    fitted: Any = SparseMap.independent(centre.astype(dtype), width.astype(dtype))
    table, slopes = (points - fitted.centre[:, None]) / fitted.width[:, None], gradients * fitted.width[:, None]
    (elimination := Elimination(fitted, table, slopes, is_sparse)).finish()

    misses = _tamed(table + regression.skews(table, slopes)[1])
    if not np.isfinite(misses).all():
        raise np.linalg.LinAlgError("The gradients overflow.")
    most = min(fitted.axes.stretches.size, int(np.sum(~is_held_out) / _DRAWS_FOR_AN_AXIS))
    ranks = sorted({max(len(elimination.globals), 1), *(min(rank, most) for rank in _RANKS)}) if is_sparse else [most]
    found, cost = _stretching(table, misses - table if is_sparse else slopes, is_held_out, elimination.globals, ranks)
    directions, stretches, shifts = (part.astype(dtype) for part in found)
    fitted.axes.directions.reshape(-1, len(table))[: len(shifts)] = directions
    fitted.axes.stretches.reshape(-1)[: len(shifts)], fitted.axes.used[...] = stretches, -(-len(shifts) // AXES)
    fitted.shift[:] = shifts @ directions

    table -= fitted.shift[:, None]
    for rows, factors in (table, 1 / stretches), (slopes, stretches):
        rows += directions.T @ ((factors[:, None] - 1) * (directions @ rows))
    fitted.skews[:] = regression.skews(table, slopes)[0]
    return fitted, cost


def _tamed(misses: np.ndarray) -> np.ndarray:
    """A few draws in a place that the map does not suit would otherwise narrow it everywhere."""
    sizes = np.sqrt(np.einsum("dn,dn->n", misses, misses))
    return misses * np.minimum(_OUTLYING * np.median(sizes) / (sizes + 1e-30), 1)


def _stretching(
    residuals: np.ndarray, slopes: np.ndarray, is_held_out: np.ndarray, included: np.ndarray, ranks: list[int]
) -> tuple[list[np.ndarray], float]:
    """The directions that save the annealing more than they cost. The rank grows for as long as that finds better."""
    own, tests = ([x.compress(kept, axis=1) for x in (residuals, slopes)] for kept in (~is_held_out, is_held_out))
    divergence, least, best = np.sum(np.square(sum(tests)), dtype=float) / is_held_out.sum(), np.inf, list[Any]()
    for rank in ranks:
        found = axes.stretching(own[0], own[1], rank, included)
        left = _HARMLESS + divergence - np.cumsum(axes.savings(found, *tests))
        costs = left * (1 + _BLOCK_COST * (np.arange(len(left)) // AXES))
        if not best or costs.min() < least:
            least, best = costs.min(), [part[: np.argmin(costs) + 1] for part in found]
        elif not left.min() < least:
            break
    return best, least
