"""The pass that follows the searches: a mixture with a component at each of their peaks, and final draws from it."""

import math
from typing import Any

import numpy as np

from jaxais.archive.naming import Arrays
from jaxais.auto.explore.searches.census import Census
from jaxais.auto.explore.searches.rounds import Pass, with_verdict
from jaxais.auto.explore.searches.settings import SETTINGS
from jaxais.auto.method import Start
from jaxais.auto.plan import FEW_DIMENSIONS, Plan, minimum_budget
from jaxais.auto.stored import record

_STALE = {*record.MAP.values(), *record.DRAWS.values(), *record.OUTSET.values(), *record.SIGNS.values()}
_STALE |= {record.ALARMS[f"stage/found/alarms/{name}"] for name in ("modes", "unexplored", "outlier")}


def refit(start: Start, arrays: Arrays, census: Census, spent: int, left: int, is_open: bool) -> Pass:
    """A budget is spent whole."""
    dim = len(start.init)
    # In many dimensions a round has too few draws for each mode to improve on its curvature, so that is tried first.
    is_as_found = dim > FEW_DIMENSIONS and not census.fits and is_open
    parts = _joined(arrays, census, getattr(start.bounds, "is_periodic", False), is_as_found)
    budget, room = min(_budget(census, dim), left) if is_open else left, len(parts[0])
    plan = Plan.of(budget, dim, has_gradient=start.plan.has_gradient, may_stop=False, needs_mixture=True)
    plan = plan.replace(room=room, slots=max(room, plan.slots), chains=0, patching=0)
    plan = plan.replace(least_share=SETTINGS.least_share) if census.fits else plan
    plan = plan.replace(learning=0, final=plan.final + plan.learning) if is_as_found else plan
    arrays = {name: array for name, array in arrays.items() if name not in _STALE} | {record.EARLIER: np.int32(spent)}
    arrays |= {name: part.astype(start.init.dtype) for name, part in zip(record.MIXTURE.values(), parts, strict=True)}
    census = census.replace(fits=census.fits + 1, is_current=False, needs_fit=False)
    return Pass(start.replace(plan=plan), "fitting", with_verdict(arrays, census))


def _budget(census: Census, dim: int) -> int:
    """One of a few sizes, since each is compiled."""
    modes = int(np.sum(census.shares > SETTINGS.most_missing / 5))
    least = max(SETTINGS.first_fit, 2 * minimum_budget(dim), SETTINGS.fit_for_each_mode * modes)
    return SETTINGS.first_fit << math.ceil(math.log2(least / SETTINGS.first_fit)) + 2 * int(census.fits)


def _joined(arrays: Arrays, census: Census, is_periodic: Any, is_as_found: bool) -> tuple[np.ndarray, ...]:
    """The arrays of a mixture of the peaks and the old components, with slots to spare."""
    centres, factors, _, _, log_weights = (np.asarray(arrays[name], float) for name in record.MIXTURE.values())
    if np.any(is_periodic):
        more = _beyond_the_cuts(census, np.asarray(is_periodic))
        centres, factors, log_weights = map(np.concatenate, zip((centres, factors, log_weights), more, strict=True))
    peaks = np.argsort(-census.shares)[: min(np.count_nonzero(census.shares), SETTINGS.most_modes)]
    old, shares = np.flatnonzero(log_weights > -np.inf), census.shares[peaks] ** (1 if is_as_found else 0.5)
    least = SETTINGS.least_room << bool(census.fits) if centres.shape[1] <= FEW_DIMENSIONS else 0
    room = max(least, 1 << (len(peaks) + len(old) + 3).bit_length())
    weights = shares / max(shares.sum(), 1e-300), np.exp(log_weights[old]) * (SETTINGS.old_share if is_as_found else 1)
    padded = np.concatenate([*weights, np.zeros(room)])[:room]
    centres, factors = (
        np.resize(np.concatenate([new[peaks], known[old]]), (room, *new.shape[1:]))
        for new, known in ((census.centres, centres), (census.factors, factors))
    )
    with np.errstate(divide="ignore"):
        log_dets = np.log(np.diagonal(factors, 0, 1, 2)).sum(axis=1)
        return centres, factors, np.tril(np.linalg.inv(factors)), log_dets, np.log(padded / padded.sum())


def _beyond_the_cuts(census: Census, is_periodic: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centres, factors and log weights for the parts of the modes that reach around a circle, past where it is cut.

    The cuts were placed before these modes were known, and such a part may have no peak of its own.
    """
    from scipy.special import ndtr, ndtri  # slow to import

    random, dim, found = np.random.default_rng(0), len(is_periodic), []
    for peak in np.flatnonzero(census.shares > SETTINGS.most_missing):
        centre, count = census.centres[peak], SETTINGS.draws_around * dim
        steps = np.where(is_periodic, SETTINGS.reach_around, 1) * (
            random.normal(size=(count, dim)) @ census.factors[peak].T
        )
        turns, shares = np.divmod(ndtr(centre) + np.exp(-(centre**2) / 2) / math.sqrt(2 * math.pi) * steps, 1)
        places = np.where(is_periodic, ndtri(np.clip(shares, 1e-6, 1 - 1e-6)), centre + steps)
        sides, labels, sizes = np.unique(
            np.where(is_periodic, turns, 0), axis=0, return_inverse=True, return_counts=True
        )
        for side in np.flatnonzero(sides.any(axis=1) & (sizes > 4 * dim)):
            own = places[labels.ravel() == side]
            factor = np.linalg.qr((own - own.mean(axis=0)) / math.sqrt(len(own))).R.T
            found.append(
                (own.mean(axis=0), factor * np.sign(np.diag(factor)), math.log(census.shares[peak] * len(own) / count))
            )
    found = sorted(found, key=lambda part: -part[2])[: SETTINGS.most_around]
    return tuple(
        np.reshape([part[n] for part in found], (-1, *shape)) for n, shape in enumerate([(dim,), (dim, dim), ()])
    )
