"""SciPy's distributions as maps of standard normal numbers, in NumPy float64.

A parameter is the quantile of its prior at the normal CDF of its coordinate, so every prior becomes a standard normal.
Above the median the map goes through the survival function, which keeps the digits that 1 − p would lose.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxais.interop.warps import OnRows

REACH_OF_A_SHARE = 7.5  # in standard deviations; beyond it, float64 rounds a probability near 1 coarsely
_REACH_OF_A_TAIL = 36.0  # and beyond this one, a tail's probability underflows


@dataclasses.dataclass(frozen=True)
class Quantiles:
    """One distribution. Its functions take flat rows, `(n, size)` for coordinates and `(n, prod(shape))` for values."""

    shape: tuple[int, ...]
    size: int
    values: OnRows
    scores: OnRows  # the inverse of `values`
    log_correction: OnRows | None = None  # of the values, if the map is that of a stand-in: `(n,)`
    reach: float = math.inf
    is_integer: bool = False
    is_periodic: bool = False


def of_scipy(name: str, prior: Any) -> Quantiles | None:
    """None if `prior` is not one of SciPy's."""
    if hasattr(prior, "iccdf") and hasattr(prior, "icdf"):  # the classes of SciPy 1.15
        is_integer = any(kind.__name__ == "DiscreteDistribution" for kind in type(prior).__mro__)
        return _univariate(name, prior.icdf, prior.iccdf, prior.cdf, prior.ccdf, is_integer)
    kind = type(prior).__name__
    if kind == "multivariate_normal_frozen":
        return _normal(name, prior.mean, prior.cov)
    if kind == "dirichlet_frozen":
        return _dirichlet(np.asarray(prior.alpha, float))
    if not (hasattr(prior, "ppf") and hasattr(prior, "isf")):
        return None
    from scipy import stats  # slow to import

    family = getattr(prior, "dist", prior)
    if family is prior and getattr(prior, "numargs", None):
        raise TypeError(f"The prior of {name} lacks its parameters. Call it with them, as in scipy.stats.gamma(2).")
    if isinstance(family, type(stats.norm)):
        mean, sd = np.broadcast_arrays(*_valid(name, [prior.mean(), prior.std()]))
        return Quantiles(
            mean.shape, mean.size, lambda z: mean.ravel() + sd.ravel() * z, lambda x: (x - mean.ravel()) / sd.ravel()
        )
    if isinstance(family, stats.rv_continuous) and type(family)._ppf is stats.rv_continuous._ppf:
        return _through_a_stand_in(name, prior, is_periodic=family.name == "vonmises")
    return _univariate(name, prior.ppf, prior.isf, prior.cdf, prior.sf, isinstance(family, stats.rv_discrete))


def _valid(name: str, values: Any) -> Any:
    if not all(np.isfinite(value).all() for value in values):
        raise ValueError(f"The prior of {name} has no median, so its parameters are not valid. Is its scale positive?")
    return values


def _univariate(name: str, ppf: Any, isf: Any, cdf: Any, sf: Any, is_integer: bool) -> Quantiles:
    from scipy.special import ndtr, ndtri

    shape = np.shape(_valid(name, [ppf(0.5)])[0])
    # SciPy searches for an integer's upper quantile from 1 − p, without end if that has rounded to 1.
    least = 1e-15 if is_integer else 1e-300
    # A likelihood in plain Python may raise an error at the very end of the support, or if a square underflows.
    low, first, third, high = (np.ravel(x) for x in (ppf(0.0), ppf(0.16), ppf(0.84), ppf(1.0)))
    gap = np.maximum(1e-100 * (third - first), np.finfo(float).tiny)
    low, high = np.nextafter(low + gap, np.inf), np.nextafter(high - gap, -np.inf)

    def values(z: np.ndarray) -> np.ndarray:
        found = unclipped(z)
        return found if is_integer else np.where(np.isfinite(found), np.clip(found, low, high), found)

    def unclipped(z: np.ndarray) -> np.ndarray:
        tails = np.maximum(ndtr(-np.abs(z)), least)
        if shape:
            lower, upper = (f(tails.reshape(-1, *shape)).reshape(z.shape) for f in (ppf, isf))
            return np.where(z > 0, upper, lower)
        found = np.empty_like(z)
        found[z > 0], found[~(z > 0)] = isf(tails[z > 0]), ppf(tails[~(z > 0)])
        return found

    def scores(x: np.ndarray) -> np.ndarray:
        x = x.reshape(-1, *shape)
        below, above = cdf(x), sf(x)
        if is_integer:  # the middle of its step
            before, after = cdf(x - 1), sf(x - 1)
            is_possible = (x == np.round(x)) & ((below > before) | (after > above))
            below, above = (np.where(is_possible, both / 2, np.nan) for both in (below + before, above + after))
        return np.where(below < above, ndtri(below), -ndtri(above)).reshape(len(x), -1)

    def has_long_tails() -> bool:
        far = np.outer([-_REACH_OF_A_TAIL, _REACH_OF_A_TAIL], np.ones(math.prod(shape)))
        return bool(np.isfinite(values(far / 3)).all() and not np.isnan(values(far)).any())

    with np.errstate(all="ignore"):
        reach = _REACH_OF_A_TAIL if not is_integer and has_long_tails() else REACH_OF_A_SHARE
    return Quantiles(shape, math.prod(shape), values, scores, reach=reach, is_integer=is_integer)


def _through_a_stand_in(name: str, prior: Any, *, is_periodic: bool) -> Quantiles:
    """For one whose quantiles SciPy would search for, a millisecond each. A like one stands in for it."""
    from scipy import stats

    first, median, third = _valid(name, [prior.ppf(q) for q in (0.16, 0.5, 0.84)])
    low, high = prior.support()
    if is_periodic:
        _, centre, scale = prior.dist._parse_args(*prior.args, **prior.kwds)
        low, high = (centre + sign * np.pi * scale + 0 * median for sign in (-1, 1))
    if np.isfinite([low, high]).all():
        stand_in = stats.uniform(low + 0 * median, high - low)
    elif np.isfinite(low).all():
        stand_in = stats.lognorm(np.log((third - low) / (first - low)) / 2, low, median - low)
    else:
        stand_in = stats.norm(median, (third - first) / 2)
    found = of_scipy(name, stand_in)
    assert found is not None

    def log_correction(x: np.ndarray) -> np.ndarray:
        x = x.reshape(-1, *found.shape)
        return (prior.logpdf(x) - stand_in.logpdf(x)).reshape(len(x), -1).sum(axis=1)

    return dataclasses.replace(found, log_correction=log_correction, is_periodic=is_periodic)


def _normal(name: str, mean: np.ndarray, cov: np.ndarray) -> Quantiles:
    try:
        factor = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise ValueError(f"The prior of {name} needs a positive definite covariance.") from None
    return Quantiles(
        mean.shape, mean.size, lambda z: mean + z @ factor.T, lambda x: np.linalg.solve(factor, (x - mean).T).T
    )


def _dirichlet(counts: np.ndarray) -> Quantiles:
    """By breaking a stick: each share of what is left has a beta distribution."""
    from scipy import stats

    breaks = of_scipy("the Dirichlet", stats.beta(counts[:-1], np.cumsum(counts[::-1])[-2::-1]))
    assert breaks is not None

    def values(z: np.ndarray) -> np.ndarray:
        shares, ones = breaks.values(z), np.ones((len(z), 1))
        return np.hstack([shares, ones]) * np.hstack([ones, np.cumprod(1 - shares, axis=1)])

    def scores(x: np.ndarray) -> np.ndarray:
        return breaks.scores(x[:, :-1] / np.cumsum(x[:, ::-1], axis=1)[:, :0:-1])

    return Quantiles(counts.shape, counts.size - 1, values, scores, reach=breaks.reach)
