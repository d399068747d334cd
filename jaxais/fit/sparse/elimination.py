"""Gaussian elimination, made on draws and their gradients, which gives a `SparseMap` its coefficients and edges.

A *level* is a set of coordinates of which no two are neighbours. Each of those is regressed on its neighbours and the
globals, and hands its gradient on to them, after which they are neighbours of each other. So no order has to be found:
a chain of states is about halved at each level.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from jaxais.fit.sparse import dependence, regression
from jaxais.proposals.triangular.sparse import EDGES, LEVELS, hinge, hinge_slope

_WEAKEST = 0.02  # partial correlation between neighbours


@dataclasses.dataclass
class Elimination:
    """It fills in the map. The `table` becomes the residuals, and the `slopes` theirs."""

    map: Any
    table: np.ndarray
    slopes: np.ndarray
    seeks_structure: bool  # or else the coordinates stay independent

    def __post_init__(self) -> None:
        graph, chosen = sparse.csr_array((len(self.table),) * 2), list[tuple[int, float]]()
        self.steepness = self.slopes.std(axis=1, dtype=float) + 1e-30
        if self.seeks_structure:
            scores = dependence.standard_scores(self.slopes)
            graph, misses = dependence.neighbours(self.table, scores, self.steepness)
            chosen = dependence.global_features(self.table, scores, misses)
        self.rows, self.knots = np.array([row for row, _ in chosen], int), np.array([knot for _, knot in chosen])
        self.map.globals[: len(chosen)], self.map.knots[: len(chosen)] = self.rows, self.knots
        values, knots = self.table[self.rows].astype(float), self.knots[:, None]
        self.features = np.vstack(
            [np.ones(self.table.shape[1]), np.where(np.isnan(knots), values, hinge(values - knots))]
        )
        self.owed, self.globals = np.zeros_like(self.features), np.unique(self.rows)
        self.is_left, self.levels = ~np.isin(np.arange(len(self.table)), self.globals), list[Any]()
        self.graph = self._pruned(graph)

    def finish(self) -> None:
        while self.is_left.any():
            if len(self.levels) == LEVELS - 1:
                self.graph = sparse.csr_array(self.graph.shape)
            self._eliminate(dependence.independent_set(self.graph, self.is_left))
        offsets = self.table[self.rows] - self.knots[:, None]
        np.add.at(self.slopes, self.rows, self.owed[1:] * np.nan_to_num(hinge_slope(offsets), nan=1))
        edges, start = self.map.edges, 0
        for level in reversed(self.levels):
            for whole, part in zip((edges.children, edges.parents, edges.weights), level, strict=True):
                whole.reshape(-1)[start : start + len(part)] = part
            start += len(part) + -len(part) % EDGES
        edges.used[...] = start // EDGES

    def _eliminate(self, level: np.ndarray) -> None:
        parts = [self._regress(rows) for rows in dependence.in_groups(level, 4 * self.table.shape[1])]
        children, parents, weights = map(np.concatenate, zip(*parts, strict=True))
        self.levels.append((children, parents, weights))
        self.is_left[level] = False
        fill = sparse.csr_array((np.abs(weights) * self.steepness[children], (children, parents)), self.graph.shape)
        touched = np.unique(parents)
        self.steepness[touched] = self.slopes[touched].std(axis=1) + 1e-30
        self.graph = self._pruned(self.graph + fill.T @ fill)

    def _regress(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """It returns their edges."""
        parents, is_filled = dependence.strongest(self.graph, rows, self.steepness)
        values, slopes, others = (x.astype(float) for x in (self.table[rows], self.slopes[rows], self.table[parents]))
        count = len(self.features)
        found = regression.conditional(values, slopes, self.features, others * is_filled[..., None])
        self.map.coefficients[:, rows, :count], self.map.pulls[rows] = (
            (found.of_means, found.of_scales, found.of_gains),
            found.pulls,
        )
        of_scales = slopes * found.scales * (found.residuals + 2 * found.pulls[:, None] * found.scales) + 1
        self.owed += found.of_means.T @ slopes + found.of_scales.T @ of_scales
        self.owed += found.of_gains.T @ (slopes * found.inherited)
        places, (touched, index) = np.nonzero(is_filled)[0], np.unique(parents[is_filled], return_inverse=True)
        self.slopes[touched] += sparse.coo_array(
            (found.of_parents[is_filled], (index, places)), (len(touched), len(rows))
        ) @ (slopes * found.gains)
        self.table[rows], self.slopes[rows] = found.residuals, slopes * found.scales
        return rows[places], parents[is_filled], found.of_parents[is_filled]

    def _pruned(self, graph: Any) -> sparse.csr_array:
        row, column, size = sparse.find(graph)
        is_kept = self.is_left[row] & self.is_left[column] & (row != column)
        is_kept &= size > _WEAKEST * self.steepness[row] * self.steepness[column]
        return sparse.csr_array((size[is_kept], (row[is_kept], column[is_kept])), graph.shape)
