"""The separate modes of a finished run, from its draws alone.

Each draw goes to the component of the fitted mixture that explains it best. Two such groups are then joined, nearest
first, until a gap lies between every pair. All of it is NumPy, so it compiles nothing.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxais.core.marks import Marked
from jaxais.core.module import PyTree
from jaxais.estimates.digits import written
from jaxais.estimates.text import aligned

# Between the means of two groups, over the sum of their standard deviations. The halves of a normal distribution are
# 1.3 apart, and those of a uniform one 1.7.
_GAP, _WIDE_GAP = 2.2, 6
_EDGE, _VALLEY = 0.1, 1.3  # a share of the lighter group, and the standard deviations that two such edges must span
_MOST_DRAWS = 20_000
_LEAST_SHARE = 1e-4
_MOST_SHOWN = 6  # coordinates in the table


@dataclasses.dataclass(frozen=True)
class Mode:
    """One separate part of a target's mass.

    Attributes:
        share: its share of the evidence.
        mean, std: its place and its spread, in the structure of one position.
        peak: about its most likely point, which is the median of the draws with the highest density.
    """

    share: float
    mean: PyTree
    std: PyTree
    peak: PyTree


@dataclasses.dataclass(frozen=True)
class Modes(Sequence[Mode]):
    """A sequence of `Mode`, heaviest first, which prints as a table."""

    _shares: np.ndarray
    _rows: np.ndarray  # (modes, 3, d): the mean, the standard deviation and the peak
    layout: Marked

    def __len__(self) -> int:
        return len(self._shares)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Modes(self._shares[index], self._rows[index], self.layout)
        return Mode(float(self._shares[index]), *map(self.layout.unflatten, self._rows[index]))

    def __iter__(self) -> Iterator[Mode]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        """It shows the coordinates in which the modes differ most."""
        means, sds, _ = self.layout.in_units(self._rows).swapaxes(0, 1)
        contrasts = np.ptp(means, axis=0) / np.maximum(sds.mean(axis=0), np.finfo(float).tiny)
        count = min(np.sum(contrasts > 1) or _MOST_SHOWN, _MOST_SHOWN)
        shown, names = np.sort(np.argsort(-contrasts, kind="stable")[:count]), self.layout.names()
        cells = (
            [f"mode {n}", f"{share:.2%}", *(f"{written(mean[i], sd[i], 3)} ± {sd[i]:.2g}" for i in shown)]
            for n, (share, mean, sd) in enumerate(zip(self._shares, means, sds, strict=True))
        )
        return "\n".join(aligned([["", "share", *(names[i] for i in shown)], *cells]))

    @property
    def are_permutations(self) -> bool:
        """Whether the heaviest has the values of another in a different order, within one of the parameters."""
        leaves = np.split(np.arange(self.layout.dim), np.cumsum([np.prod(s, dtype=int) for s in self.layout.shapes]))
        for (mean, sd, _), other in itertools.product(self._rows[:1], self._rows[1:, 0]):
            is_alike = [abs(np.sort(mean[i]) - np.sort(other[i])) <= sd[i][np.argsort(mean[i])] for i in leaves]
            if np.concatenate(is_alike).all():
                return True
        return False


def separated(
    points: np.ndarray, layout: Marked, log_weights: np.ndarray, places: np.ndarray, heights: np.ndarray, mixture: Any
) -> Modes:
    """Of the flat draws `points`. `places` are those in the mixture's coordinates, and `heights` the density there."""
    inside = np.flatnonzero(log_weights > log_weights.max() - 50)
    points, places, heights = (np.asarray(x[inside], float) for x in (points, places, heights))
    weights = np.exp(log_weights[inside].astype(float) - log_weights.max())
    some = np.random.default_rng(0).permutation(len(points))[:_MOST_DRAWS]
    features, floors = _features(points[some], layout)
    groups = _joined(features, floors, weights[some], _nearest(mixture, places[some]), len(mixture.proposals))
    groups = groups[_nearest(mixture, places)] if np.ptp(groups) else np.zeros(len(points), int)
    shares = np.bincount(groups, weights) / weights.sum()
    kept = [group for group in np.argsort(-shares) if shares[group] >= _LEAST_SHARE]
    rows = [_described(layout, *(x[groups == group] for x in (points, weights, heights))) for group in kept]
    return Modes(shares[kept], np.array(rows), layout)


def _nearest(mixture: Any, places: np.ndarray) -> np.ndarray:
    gaussians, log_weights = mixture.proposals, np.asarray(mixture.log_weights)
    if (is_used := log_weights > -np.inf).sum() == 1:
        return np.zeros(len(places), int)
    parts = (
        np.asarray(x)[is_used]
        for x in (gaussians.centres, gaussians.whitener, log_weights - np.asarray(gaussians.log_det))
    )
    terms = [
        height - np.sum(((places - c) @ whitener.T) ** 2, axis=1) / 2
        for c, whitener, height in zip(*parts, strict=True)
    ]
    return np.argmax(terms, axis=0)


def _features(points: np.ndarray, layout: Marked) -> tuple[np.ndarray, np.ndarray]:
    """The drawn coordinates, standardised and with each circle in a plane; and the least variance of each."""
    is_plain, columns = ~layout.mask("derived"), []
    for index, low, high in layout.circles:
        is_plain[index] = False
        columns += [f(2 * np.pi * points[:, index] / (high - low)) for f in (np.cos, np.sin)]
    features = np.column_stack([points[:, is_plain], *columns])
    cells = np.append(layout.mask("integers")[is_plain] / 12, np.zeros(len(columns)))
    widths = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), 1)
    return (features - features.mean(axis=0)) / widths, cells / widths**2 + 1e-12


def _joined(
    features: np.ndarray, floors: np.ndarray, weights: np.ndarray, labels: np.ndarray, count: int
) -> np.ndarray:
    """The group of each label. A group with too few draws to show a gap joins its nearest."""

    def moments(group: int) -> tuple[np.ndarray, np.ndarray, bool]:
        x, w = features[is_own := groups[labels] == group], weights[is_own] / weights[is_own].sum()
        return (mean := w @ x), (w * (x - mean).T) @ (x - mean) + np.diag(floors), 1 / (w @ w) > 2 * len(mean) + 10

    def gap(i: int, j: int) -> float:
        """Along Fisher's discriminant."""
        (mean, cov, is_known), (other_mean, other_cov, is_other_known) = known[i], known[j]
        way = np.linalg.solve(cov + other_cov, mean - other_mean)
        size = way @ (mean - other_mean) / max(np.sqrt(way @ cov @ way) + np.sqrt(way @ other_cov @ way), 1e-300)
        if is_known and is_other_known and (not _GAP < size < _WIDE_GAP or has_a_valley(i, j, way)):
            return size
        return _GAP * size / (size + _GAP)

    def has_a_valley(i: int, j: int, way: np.ndarray) -> bool:
        """A far slice of a tail lies apart from the bulk too, but the density between them is no lower than its own."""
        sides = [(sign * features[own := groups[labels] == n] @ way, weights[own]) for n, sign in ((i, 1), (j, -1))]
        mass = _EDGE * min(w.sum() for _, w in sides)
        width = sum(np.quantile(x, mass / w.sum(), weights=w, method="inverted_cdf") for x, w in sides)
        return bool(width > _VALLEY * min(np.sqrt(way @ known[n][1] @ way) for n in (i, j)))

    groups = np.where(np.isin(np.arange(count), labels), np.arange(count), labels[0])
    known = {group: moments(group) for group in np.unique(labels)}
    gaps = {pair: gap(*pair) for pair in itertools.combinations(known, 2)}
    while gaps and min(gaps.values()) < _GAP:
        i, j = min(gaps, key=gaps.__getitem__)
        groups[groups == j] = i
        known[i] = moments(i)
        gaps = {pair: gap(*pair) if i in pair else size for pair, size in gaps.items() if j not in pair}
    return groups


def _described(layout: Marked, points: np.ndarray, weights: np.ndarray, heights: np.ndarray) -> np.ndarray:
    best = np.argsort(-heights)[: max(min(layout.dim**2, len(points) // 5), 1)]
    for index, low, high in layout.circles:  # within half a period of the highest draw
        start = points[best[0], index] - (high - low) / 2
        points[:, index] = start + (points[:, index] - start) % (high - low)
    mean = np.average(points, axis=0, weights=weights)
    rows = np.array(
        [mean, np.average((points - mean) ** 2, axis=0, weights=weights) ** 0.5, np.median(points[best], 0)]
    )
    for index, low, high in layout.circles:
        rows[::2, index] = low + (rows[::2, index] - low) % (high - low)
    return rows
