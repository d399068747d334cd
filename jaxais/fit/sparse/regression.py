"""Many small regressions at once, in NumPy. Each row is one coordinate, and each column one draw."""

from typing import Any, NamedTuple

import numpy as np

from jaxais.proposals.triangular.sparse import hinge

_RIDGE = 10  # roundings of the diagonal of the normal equations
_FUNNEL = 0.1  # the spread of a log scale, below which a pull could not be told from the other terms
_DISTRUST = 0.1  # the ridge on a mean's feature that sets its scale too, since down a neck any error is fatal
_FLAT = 0.1  # the least mean square of a whitened slope. Between walls it vanishes, and says nothing of the width.
_MOST_SKEW = 0.6
_MOST_GAIN = 0.5  # in logs, for a standard deviation of one global
_MOST_SWEEPS = 12  # between the scales and the means
_SETTLED = 0.01  # a change of the log scales in one


def least_squares(
    goals: np.ndarray, shared: np.ndarray, own: np.ndarray, weights: np.ndarray, ridges: Any = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Of the `goals` `(m, k, n)` on features that are `shared` `(f, n)` and on each row's `own` `(m, p, n)`.

    It returns the coefficients `(m, k, f + p)` and the fitted values. `weights` are `(m, n)`, or `(1, n)` for all rows.
    `ridges` are shares of the shared features' squares.
    """
    (rows, _, draws), count, weighted = goals.shape, len(shared), own * weights[:, None]
    corner = (weights @ (shared[:, None] * shared).reshape(-1, draws).T).reshape(-1, count, count)
    side = (weighted.reshape(-1, draws) @ shared.T).reshape(rows, -1, count)
    gram = np.block([[np.broadcast_to(corner, (rows, count, count)), side.mT], [side, weighted @ own.mT]]).astype(float)
    moments = ((goals * weights[:, None]).reshape(-1, draws) @ shared.T).reshape(rows, -1, count), goals @ weighted.mT
    diagonal = np.einsum("mii->mi", gram)
    diagonal[:, :count] *= 1 + ridges
    diagonal += _RIDGE * np.finfo(goals.dtype).eps * diagonal + np.finfo(float).tiny ** 0.5
    coefficients = np.linalg.solve(gram, np.concatenate(moments, axis=2).mT).mT.astype(goals.dtype)
    fitted = (coefficients[..., :count].reshape(-1, count) @ shared).reshape(goals.shape)
    return coefficients, fitted + coefficients[..., count:] @ own if own.size else fitted


def skew_effect(residuals: np.ndarray) -> np.ndarray:
    """How a small skew of the map's kind changes the slope of a standard normal's log density."""
    squares = 4 + residuals * residuals
    return hinge(residuals) + (squares - 4 - 4 / squares) / np.sqrt(squares)


def skews(residuals: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By one Gauss-Newton step from a standard normal. It also gives the slopes as they would be without those."""
    effect = skew_effect(residuals)
    found = np.einsum("dn,dn->d", effect, residuals + slopes) / np.einsum("dn,dn->d", effect, effect)
    found = np.clip(found, -_MOST_SKEW, _MOST_SKEW)
    return found, slopes - found[:, None] * effect


class Conditional(NamedTuple):
    """Gaussians, each with a mean that is linear in the features, the parents and its own variance."""

    of_means: np.ndarray  # (m, f)
    of_parents: np.ndarray  # (m, p)
    pulls: np.ndarray  # (m,)
    of_scales: np.ndarray  # (m, f): the log scale is linear in the features
    of_gains: np.ndarray  # (m, f): so is the log of a factor on the parents' part
    scales: np.ndarray  # (m, n)
    gains: np.ndarray  # (m, n)
    inherited: np.ndarray  # (m, n): the parents' part
    residuals: np.ndarray  # (m, n), in those units


def conditional(values: np.ndarray, gradients: np.ndarray, features: np.ndarray, parents: np.ndarray) -> Conditional:
    """By the least Fisher divergence in the coordinates that it whitens. The first of the `features` is 1.

    That is exact for a target of this form, wherever the draws are. For any other, each variance is the geometric mean
    of that of the draws and the inverse of that of the gradients. A skew is only noise to it, and is taken out.
    """
    of_scales, offsets, slopes = _first_guess(values, gradients, features, parents)
    count, scales, spread = len(features), np.exp(of_scales @ features), np.atleast_2d(np.cov(features))
    of_gains, gains, inherited = np.zeros_like(of_scales), np.ones_like(scales), np.zeros_like(scales)
    for sweep in range(_MOST_SWEEPS):
        even = skews(offsets / scales, slopes * scales)[1] / scales
        of_scales += (change := _rescaling(offsets / scales, even * scales, features))
        scales, ties = np.exp(of_scales @ features), of_scales @ spread
        variances, variation = scales * scales, np.sum(ties * of_scales, axis=1, keepdims=True)
        is_funnel = variation > _FUNNEL**2
        ridges = _DISTRUST * is_funnel * np.square(ties * ties / (variation * spread.diagonal() + 1e-30))
        own = np.hstack([parents * gains[:, None], (variances * is_funnel)[:, None]])
        goals, regain = (values + variances * (gradients + even - slopes))[:, None], 0 * of_gains
        if sweep and parents.size and count > 1:
            regain[:, 1:] = _regaining(goals, features, own, 1 / variances, inherited, ridges)
            of_gains = np.clip(of_gains + regain, -_MOST_GAIN, _MOST_GAIN)
            own[:, :-1] = parents * (gains := np.exp(of_gains @ features))[:, None]
        coefficients, means = (x[:, 0] for x in least_squares(goals, features, own, 1 / variances, ridges))
        offsets, slopes, inherited = values - means, gradients, (coefficients[:, None, count:-1] @ own[:, :-1])[:, 0]
        if sweep >= bool(parents.size) and np.mean(np.square(change @ features)) < _SETTLED**2:
            break
    of_means, of_parents, pulls = coefficients[:, :count], coefficients[:, count:-1], coefficients[:, -1]
    return Conditional(of_means, of_parents, pulls, of_scales, of_gains, scales, gains, inherited, offsets / scales)


def _regaining(
    goals: np.ndarray, features: np.ndarray, own: np.ndarray, weights: np.ndarray, inherited: np.ndarray, ridges: Any
) -> np.ndarray:
    """A Gauss-Newton step on the coefficients of the log gains, in which the parents keep their proportions."""
    terms = np.hstack([own[:, -1:], inherited[:, None] * features])
    return least_squares(goals, features, terms, weights, ridges)[0][:, 0, len(features) + 2 :]


def _first_guess(
    values: np.ndarray, gradients: np.ndarray, features: np.ndarray, parents: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log scales' coefficients, and the values and the gradients without what the regressors explain.

    The sizes of the gradients show how the scales vary, even while the means are far off.
    """
    sizes = np.abs(gradients)[:, None]
    sizes = -np.log(sizes + 1e-3 * np.median(sizes[..., ::4], axis=2, keepdims=True) + 1e-12)
    of_scales = least_squares(sizes, features, sizes[:, :0], features[:1])[0][:, 0]
    variances = np.exp(2 * of_scales @ features)
    both = np.stack([values, gradients * variances], axis=1)
    both -= least_squares(both, features, parents, 1 / variances)[1]
    wide, steep = np.einsum("mkn,mkn,mn->km", both, both, 1 / variances) / values.shape[1] + 1e-30
    of_scales[:, 0] += np.log(wide / np.maximum(steep, _FLAT / wide)) / 4
    return of_scales, both[:, 0], both[:, 1] / variances


def _rescaling(residuals: np.ndarray, slopes: np.ndarray, features: np.ndarray) -> np.ndarray:
    """A Newton step on the sum of the squares of both, which is convex in the log scales."""
    wide, steep = residuals * residuals, slopes * slopes
    steep += np.maximum(_FLAT - np.mean(steep, axis=1, keepdims=True), 0)
    goals = ((wide - steep) / (2 * (wide + steep) + 1e-30))[:, None]
    return least_squares(goals, features, goals[:, :0], wide + steep)[0][:, 0]
