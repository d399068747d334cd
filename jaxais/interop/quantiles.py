"""SciPy's distributions as maps of standard normal numbers, in NumPy float64.

A parameter is the quantile of its prior at the normal CDF of its coordinate, so every prior becomes a standard normal.
Above the median the map goes through the survival function, which keeps the digits that 1 − p would lose.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.interop.counts import Counts
from jaxais.transforms import splines
from jaxais.transforms.warps import OnRows

REACH_OF_A_SHARE = 7.5  # in standard deviations; beyond it, float64 rounds a probability near 1 coarsely
_REACH_OF_A_TAIL = 36.0  # and beyond this one, a tail's probability underflows
_LEAST_TAILS = 1e-300, 1e-100, 1e-30, 1e-15


@dataclasses.dataclass(frozen=True)
class Quantiles:
    """One distribution. Its functions take flat rows, `(n, size)` for coordinates and `(n, prod(shape))` for values."""

    shape: tuple[int, ...]
    size: int
    values: OnRows
    scores: OnRows  # the inverse of `values`
    log_correction: OnRows | None = None  # of the values, if the map is that of a stand-in: `(n,)`
    reach: float = math.inf
    is_discrete: bool = False
    is_integer: bool = False
    is_periodic: bool = False
    in_jax: Callable[[], Callable[[Array], Array] | None] = lambda: None  # makes `values` for one traced vector


def of_scipy(name: str, prior: Any) -> Quantiles | None:
    """None if `prior` is not one of SciPy's."""
    if hasattr(prior, "iccdf") and hasattr(prior, "icdf"):  # the classes of SciPy 1.15
        if any(kind.__name__ == "DiscreteDistribution" for kind in type(prior).__mro__):
            return _discrete(name, prior.icdf, prior.iccdf, prior.cdf, prior.ccdf, prior.pmf)
        return _continuous(name, prior.icdf, prior.iccdf, prior.cdf, prior.ccdf)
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
        return in_closed_form(
            mean.shape, mean.size, lambda z: mean.ravel() + z * sd.ravel(), lambda x: (x - mean.ravel()) / sd.ravel()
        )
    if isinstance(family, stats.rv_continuous) and type(family)._ppf is stats.rv_continuous._ppf:
        return _through_a_stand_in(name, prior, is_periodic=family.name == "vonmises")
    if not isinstance(family, stats.rv_discrete):
        return _continuous(name, prior.ppf, prior.isf, prior.cdf, prior.sf)
    low, high = prior.support()
    if type(family)._ppf is stats.rv_discrete._ppf and np.isfinite(low).all() and np.isinf(high).all():
        return _of_counts(name, prior)
    return _discrete(name, prior.ppf, prior.isf, prior.cdf, prior.sf, prior.pmf, getattr(family, "xk", 0))


def in_closed_form(shape: tuple[int, ...], size: int, values: Callable[[Any], Any], scores: OnRows) -> Quantiles:
    """`values` takes NumPy's rows and JAX's alike."""
    return Quantiles(shape, size, values, scores, in_jax=lambda: lambda z: jnp.asarray(values(z[None])[0], z.dtype))


def _valid(name: str, values: Any) -> Any:
    if not all(np.isfinite(value).all() for value in values):
        raise ValueError(f"The prior of {name} has no median, so its parameters are not valid. Is its scale positive?")
    return values


def _continuous(name: str, ppf: Any, isf: Any, cdf: Any, sf: Any) -> Quantiles:
    from scipy.special import ndtri

    shape = np.shape(_valid(name, [ppf(0.5)])[0])
    least = next((tail for tail in _LEAST_TAILS if _can_reach(tail, ppf, isf)), _LEAST_TAILS[-1])
    # A likelihood in plain Python may raise an error at the very end of the support, or if a square underflows.
    start, first, third, end = (np.ravel(x) for x in (ppf(0.0), ppf(0.16), ppf(0.84), ppf(1.0)))
    gap = np.maximum(1e-100 * (third - first), np.finfo(float).tiny)
    low, high = np.nextafter(start + gap, np.inf), np.nextafter(end - gap, -np.inf)

    def values(z: np.ndarray) -> np.ndarray:
        found = _at_scores(ppf, isf, shape, least, z)
        return np.where(np.isfinite(found), np.clip(found, low, high), found)

    def scores(x: np.ndarray) -> np.ndarray:
        return _scores(cdf(x := x.reshape(-1, *shape)), sf(x))

    with np.errstate(all="ignore"):
        far = np.outer([-1, 1], np.ones(math.prod(shape))) * (reach := min(_REACH_OF_A_TAIL, -ndtri(least)))
        if not np.isfinite(values(far / 3)).all() or np.isnan(values(far)).any():
            reach = REACH_OF_A_SHARE
    in_jax = functools.cache(lambda: splines.fitted(values, start, end, reach))
    return Quantiles(shape, math.prod(shape), values, scores, reach=reach, in_jax=in_jax)


def _can_reach(tail: float, *quantiles: Any) -> bool:
    """Some of SciPy's searches raise an error where others return infinity."""
    with contextlib.suppress(ArithmeticError), np.errstate(all="ignore"):
        return all(quantile(tail) is not None for quantile in quantiles)
    return False


def _discrete(name: str, ppf: Any, isf: Any, cdf: Any, sf: Any, pmf: Any, listed: Any = 0) -> Quantiles:
    """Its values lie a whole number from the median, or else their distances from each other are those of `listed`."""
    shape = np.shape(median := _valid(name, [ppf(0.5)])[0])

    def values(z: np.ndarray) -> np.ndarray:
        # SciPy searches for an upper quantile from 1 − p, without end if that has rounded to 1.
        return _at_scores(ppf, isf, shape, _LEAST_TAILS[-1], z)

    def scores(x: np.ndarray) -> np.ndarray:
        """Of the middle of each step."""
        half = np.where((mass := pmf(x := x.reshape(-1, *shape))) > 0, mass / 2, np.nan)
        return _scores(cdf(x) - half, sf(x) + half)

    is_integer = not (np.any(median % 1) or np.any(np.diff(np.ravel(listed)) % 1))
    return Quantiles(shape, math.prod(shape), values, scores, None, REACH_OF_A_SHARE, True, is_integer)


def _at_scores(ppf: Any, isf: Any, shape: tuple[int, ...], least: float, z: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    tails = np.maximum(ndtr(-np.abs(z)), least)
    if shape:
        lower, upper = (f(tails.reshape(-1, *shape)).reshape(z.shape) for f in (ppf, isf))
        return np.where(z > 0, upper, lower)
    found = np.empty_like(z)
    found[z > 0], found[~(z > 0)] = isf(tails[z > 0]), ppf(tails[~(z > 0)])
    return found


def _scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return np.where(below < above, ndtri(below), -ndtri(above)).reshape(len(below), -1)


def _of_counts(name: str, prior: Any) -> Quantiles:
    """Each entry has a table of its own."""
    arguments, options = getattr(prior, "args", ()), getattr(prior, "kwds", {})
    entries, parts = np.broadcast(0, *arguments, *options.values()), []
    for _, *given in entries:
        named = dict(zip(options, given[len(arguments) :], strict=True))
        table = Counts(getattr(prior, "dist", prior)(*given[: len(arguments)], **named))
        parts.append((table, _discrete(name, table.ppf, table.isf, table.cdf, table.sf, table.pmf)))

    def each(functions: list[OnRows]) -> OnRows:
        return lambda rows: np.column_stack([function(rows[:, [n]]) for n, function in enumerate(functions)])

    return dataclasses.replace(
        parts[0][1],
        shape=entries.shape,
        size=entries.size,
        values=each([part.values for _, part in parts]),
        scores=each([part.scores for _, part in parts]),
        log_correction=lambda rows: each([table.log_correction for table, _ in parts])(rows).sum(axis=1),
        is_integer=all(part.is_integer for _, part in parts),
    )


def _through_a_stand_in(name: str, prior: Any, *, is_periodic: bool) -> Quantiles:
    """For one whose quantiles SciPy would search for, a millisecond each. A like one stands in for it."""
    from scipy import stats

    first, median, third = _valid(name, [prior.ppf(q) for q in (0.16, 0.5, 0.84)])
    low, high = prior.support()
    if is_periodic:
        _, centre, scale = prior.dist._parse_args(*prior.args, **prior.kwds)
        low, high = (centre + sign * np.pi * scale + 0 * median for sign in (-1, 1))
    if np.isfinite([low, high]).all():
        found = of_scipy(name, stand_in := stats.uniform(low + 0 * median, high - low))
    elif np.isfinite(low).all():
        stand_in = stats.lognorm(spread := np.log((third - low) / (first - low)) / 2, low, median - low)
        found = _log_normal(*np.broadcast_arrays(spread, low, median - low))
    else:
        found = of_scipy(name, stand_in := stats.norm(median, (third - first) / 2))
    assert found is not None

    def log_correction(x: np.ndarray) -> np.ndarray:
        x = x.reshape(-1, *found.shape)
        return (prior.logpdf(x) - stand_in.logpdf(x)).reshape(len(x), -1).sum(axis=1)

    return dataclasses.replace(found, log_correction=log_correction, is_periodic=is_periodic, in_jax=lambda: None)


def _log_normal(spread: np.ndarray, low: np.ndarray, scale: np.ndarray) -> Quantiles:
    """In closed form, since what it stands in for may have mass far beyond the reach of its quantiles."""
    shape, (spread, low, scale) = spread.shape, map(np.ravel, (spread, low, scale))
    return Quantiles(
        shape, len(low), lambda z: low + scale * np.exp(spread * z), lambda x: np.log((x - low) / scale) / spread
    )


def _normal(name: str, mean: np.ndarray, cov: np.ndarray) -> Quantiles:
    try:
        factor = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise ValueError(f"The prior of {name} needs a positive definite covariance.") from None
    return in_closed_form(
        mean.shape, mean.size, lambda z: mean + z @ factor.T, lambda x: np.linalg.solve(factor, (x - mean).T).T
    )


def _dirichlet(counts: np.ndarray) -> Quantiles:
    """By breaking a stick: each share of what is left has a beta distribution."""
    from scipy import stats

    breaks = of_scipy("the Dirichlet", stats.beta(counts[:-1], np.cumsum(counts[::-1])[-2::-1]))
    assert breaks is not None

    def pieces(xp: Any, shares: Any) -> Any:
        ones = xp.ones_like(shares[..., :1])
        return xp.hstack([shares, ones]) * xp.hstack([ones, xp.cumprod(1 - shares, axis=-1)])

    def in_jax() -> Callable[[Array], Array] | None:
        shares: Any = breaks.in_jax()
        return None if shares is None else lambda z: pieces(jnp, shares(z))

    def scores(x: np.ndarray) -> np.ndarray:
        return breaks.scores(x[:, :-1] / np.cumsum(x[:, ::-1], axis=1)[:, :0:-1])

    found = Quantiles(counts.shape, counts.size - 1, lambda z: pieces(np, breaks.values(z)), scores)
    return dataclasses.replace(found, reach=breaks.reach, in_jax=in_jax)
