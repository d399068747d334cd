"""Which coordinates depend on which, from draws `(d, n)` and their gradients.

The covariance of the gradients is the mean curvature of the log density, so it is as sparse as the model is.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxais.fit.sparse.regression import least_squares, skew_effect
from jaxais.proposals.triangular.sparse import FEATURES, PARENTS, hinge

_NUMBERS = 1 << 19  # in the arrays of one group of rows
_FEW_EDGES = 0.01  # for each coordinate, which chance would give
_COMMON, _WIDELY_SHARED = 4, 0.01  # leading directions of the gradients, and the share of their variance in one
_CANDIDATES = 64  # for the globals
_WORTH = 2.5  # of a feature: what it explains, over what an ordinary coordinate does by chance
_KNOTS = -1.0, 0.0, 1.0


def in_groups(rows: np.ndarray, numbers: int) -> Iterator[np.ndarray]:
    """Few enough at a time to stay in the cache, if each row has so many `numbers`."""
    size = max(_NUMBERS // numbers, 16)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def standard_scores(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / (np.sqrt(np.einsum("dn,dn->d", rows, rows) / rows.shape[1]) + np.finfo(rows.dtype).tiny)[:, None]


def neighbours(points: np.ndarray, scores: np.ndarray, steepness: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The size of the curvature between each pair that has some; and the `_misses` that those pairs leave.

    The gradients come as their standard `scores` and their standard deviations.
    It compares each miss with the other gradients, which shows a strong tie; and then with the other coordinates, which
    shows the weaker ones. A constraint on many coordinates at once would hide both, and is left to the map's axes.
    """
    common = np.random.default_rng(0).standard_normal((scores.shape[1], _COMMON), scores.dtype)
    for _ in range(3):
        common = np.linalg.qr(scores.T @ (scores @ common))[0]
    loads = scores @ common
    slopes = scores - (loads * (np.sum(loads * loads, axis=0) > _WIDELY_SHARED * scores.size)) @ common.T
    graph = sparse.csr_array((len(points),) * 2)
    misses = _misses(points, slopes, graph, steepness)
    for others, sizes in (_bounded(slopes), steepness), (_bounded(points), np.ones(len(points))):
        found = sparse.diags_array(steepness) @ _outstanding(_bounded(misses), others) @ sparse.diags_array(sizes)
        if found.nnz > _FEW_EDGES * len(points):
            graph = graph.maximum(found.maximum(found.T))
            misses = _misses(points, slopes, graph, steepness)
    return graph, misses + scores - slopes


def _bounded(rows: np.ndarray) -> np.ndarray:
    """A few huge values would decide every correlation."""
    limits = 3 * np.sqrt(np.einsum("dn,dn->d", rows, rows) / rows.shape[1])[:, None]
    return np.clip(rows, -limits, limits)


def _outstanding(misses: np.ndarray, others: np.ndarray) -> sparse.csr_array:
    """Their covariances, where one stands out from the rest of its row.

    This is the one step whose time grows as d², by a product of matrices that is made a few rows at a time.
    """
    (dim, count), parts = misses.shape, []
    for rows in in_groups(np.arange(dim), dim // 8):
        table = np.abs(misses[rows] @ others.T)
        table[np.arange(len(rows)), rows] = 0
        chance = np.sqrt(np.pi / 2) * table.mean(axis=1, keepdims=True)
        where = np.nonzero(table > (np.sqrt(2 * np.log(dim)) + 0.7) * chance)
        parts.append(sparse.csr_array((table[where] / count, where), shape=table.shape))
    return sparse.vstack(parts, format="csr")


def _misses(points: np.ndarray, slopes: np.ndarray, graph: sparse.csr_array, steepness: np.ndarray) -> np.ndarray:
    """What is left of each slope by its own coordinate and its neighbours."""
    misses, ones = np.empty_like(slopes), np.ones_like(slopes[:1])
    for rows in in_groups(np.argsort(np.diff(graph.indptr)), 4 * slopes.shape[1]):
        others, is_filled = strongest(graph, rows, steepness)
        parts = points[rows, None], skew_effect(points[rows, None]), points[others] * is_filled[..., None]
        misses[rows] = slopes[rows] - least_squares(slopes[rows, None], ones, np.hstack(parts), ones)[1][:, 0]
    return misses


def strongest(graph: sparse.csr_array, rows: np.ndarray, steepness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's strongest neighbours `(m, p)`, and which of those places are filled."""
    part = sparse.coo_array(graph[rows])
    order = np.lexsort((-part.data / steepness[part.col], part.row))
    row, column = part.row[order], part.col[order]
    rank = np.arange(len(row)) - np.searchsorted(row, row)
    table = np.full((len(rows), min(rank.max(initial=-1) + 1, PARENTS)), -1)
    table[row[rank < PARENTS], rank[rank < PARENTS]] = column[rank < PARENTS]
    return np.maximum(table, 0), table >= 0


def independent_set(graph: sparse.csr_array, is_left: np.ndarray) -> np.ndarray:
    """Coordinates of which no two are neighbours, in order of their degrees, and taken greedily in that order."""
    degrees, is_free = np.diff(graph.indptr), is_left.copy()
    order = np.argsort(degrees, kind="stable")
    for row in order[degrees[order] > 0].tolist():
        if is_free[row]:
            is_free[graph.indices[graph.indptr[row] : graph.indptr[row + 1]]] = False
    return order[is_free[order]]


def global_features(points: np.ndarray, slopes: np.ndarray, misses: np.ndarray) -> list[tuple[int, float]]:
    """The coordinates that move or scale many others, each with a knot as `SparseMap` has them.

    Each is chosen in turn, by how much it explains of the gradients that their neighbours leave unexplained. Its effect
    on any one of those may be far too slight to see. The `slopes` are the gradients' standard scores.
    """
    count = points.shape[1]
    ones, gram = np.ones((1, count)), np.zeros((count, count), points.dtype)
    for part in misses, misses * np.clip(slopes, -3, 3):
        part -= part.mean(axis=1, keepdims=True)
        gram += part.T @ part
    scores = standard_scores(points)
    gains = np.einsum("dn,dn->d", scores @ gram, scores) / count
    pool = [(int(row), np.nan) for row in np.argsort(-gains)[:_CANDIDATES]]
    rest, basis, chosen = (
        scores[[row for row, _ in pool]].astype(float),
        ones / np.sqrt(count),
        list[tuple[int, float]](),
    )
    while len(chosen) < FEATURES - 1:
        rest -= rest @ basis.T @ basis
        lengths = np.einsum("cn,cn->c", rest, rest)
        own_gains = np.where(lengths > 1e-5 * count, np.einsum("cn,cn->c", rest @ gram, rest) / (lengths + 1e-30), 0)
        if not own_gains[best := np.argmax(own_gains)] > _WORTH * np.median(gains):
            break
        chosen.append(pool[best])
        basis = np.vstack([basis, rest[best] / np.sqrt(lengths[best])])
        if np.isnan(pool[best][1]):
            pool += [(pool[best][0], knot) for knot in _KNOTS]
            rest = np.vstack([rest, hinge(points[pool[best][0]] - np.array(_KNOTS)[:, None])])
    return chosen
