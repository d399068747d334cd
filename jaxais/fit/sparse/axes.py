"""The correction of low rank: the directions in which residuals `(d, n)` are still far from standard normal."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxais.numerics.linalg import geometric_mean_factor

_RIDGE = 1e-5  # on both covariances, so that a direction which the draws do not show is left alone
_MOST_STRETCH = 1e3


class Stretching(NamedTuple):
    """Along orthonormal directions, the most useful first."""

    directions: np.ndarray  # (r, d)
    stretches: np.ndarray  # (r,)
    shifts: np.ndarray  # (r,): of the mean


def stretching(residuals: np.ndarray, slopes: np.ndarray, rank: int, included: np.ndarray) -> Stretching:
    """To the geometric mean of the residuals' covariance and the inverse of their `slopes`'.

    That is the method of Seyboldt, Carlson and Carpenter (2026). It is taken within a subspace, which holds the
    `included` coordinates and the leading directions of residual plus slope. Their sum is zero for a standard normal.
    """
    dim = len(residuals)
    if rank >= dim:
        basis = np.eye(dim, dtype=residuals.dtype)
    else:
        misses, units = residuals + slopes, (np.arange(dim)[:, None] == included).astype(residuals.dtype)
        sketch = np.random.default_rng(0).standard_normal((dim, rank - len(included)), residuals.dtype)
        mixes = linalg.qr(misses.T @ sketch, mode="economic")[0]
        basis = linalg.qr(np.hstack([units, misses @ mixes]), mode="economic")[0]
        residuals, slopes = basis.T @ residuals, basis.T @ slopes
    spread, steepness = (np.cov(x) + _RIDGE * np.eye(len(x)) for x in (residuals, slopes))
    root = linalg.cholesky(spread, lower=True)
    half = geometric_mean_factor(root, root.T @ steepness @ root, _RIDGE**2)
    variances, turn = linalg.eigh(half @ half.T, driver="evd")
    variances = np.clip(variances, _MOST_STRETCH**-2, _MOST_STRETCH**2)
    order = np.argsort(-variances - 1 / variances)
    variances, turn = variances[order], turn[:, order].T
    # A Newton step, which for a Gaussian ends at its mean wherever the draws are.
    shifts = turn @ residuals.mean(axis=1) + variances * (turn @ slopes.mean(axis=1))
    return Stretching(turn.astype(basis.dtype) @ basis.T, np.sqrt(variances), shifts)


def savings(found: Stretching, residuals: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """How much each direction lowers the Fisher divergence at these draws."""
    along, pulls, stretches = found.directions @ residuals, found.directions @ slopes, found.stretches[:, None]
    after = (along - found.shifts[:, None]) / stretches + pulls * stretches
    return np.mean(np.square(along + pulls) - np.square(after), axis=1)
