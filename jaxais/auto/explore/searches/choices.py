"""When a run turns to the searches, and what their outcome means for its result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxais.archive.naming import Arrays
from jaxais.auto.arguments import Arguments
from jaxais.auto.bridge.annealing.stage import unconstrained
from jaxais.auto.explore.searches import refitting, rounds
from jaxais.auto.explore.searches.census import Census
from jaxais.auto.explore.searches.rounds import Pass
from jaxais.auto.explore.searches.settings import SETTINGS
from jaxais.auto.method import Start
from jaxais.auto.plan import FEW_DIMENSIONS, Plan
from jaxais.auto.results.direct import Direct, undrawn
from jaxais.auto.results.fit import REASONS
from jaxais.auto.stored import record


def are_wanted(rang: set[str], plan: Plan, dim: int, left: int) -> bool:
    """If the first search was in doubt; or in few dimensions, where climbing is cheap, if the weights are."""
    is_suspect = dim <= FEW_DIMENSIONS and not rang.isdisjoint({"outlier", *REASONS})
    return not plan.is_rare and ("modes" in rang or is_suspect) and rounds.can_afford(plan, dim, left)


def after_drawing(
    arrays: Arrays, fit: Direct, rang: set[str], given: Arguments, start: Start, spent: int
) -> Pass | None:
    """A round or a larger fit, if either is called for by a pass in which these alarms `rang`."""
    left, dim, has_failed = given.limit - spent, given.layout.dim, not rang.isdisjoint(REASONS)
    if (census := Census.among(arrays)) is None:
        if not are_wanted(rang, start.plan, dim, left):
            return None
        census = Census.empty(dim).replace(is_deep="modes" in rang, needs_fit="modes" in rang)
    elif "modes" in rang and (onward := rounds.next_round(start, arrays, census.replace(needs_fit=True), left)):
        return onward  # a higher budget lets them go on
    elif (
        census.is_current
        or census.fits >= SETTINGS.most_fits
        or not are_wanted(rang - {"modes"}, start.plan, dim, left)
    ):
        is_wanted = has_failed and _wants_a_larger_fit(census, fit, left)
        return refitting.refit(start, arrays, census, spent, left, given.is_open) if is_wanted else None
    census = census.replace(is_current=True, log_evidence=float(fit.log_evidence), have_failed=has_failed)
    # No chain can carry one ordered component past another, so the chains will need starts in every arrangement.
    needs_particles = bool(given.components) and has_failed and rounds.PARTICLES not in arrays
    return rounds.first_round(start, arrays, census, _suspects(arrays, fit), left, needs_particles)


def after_a_round(arrays: Arrays, given: Arguments, start: Start, spent: int) -> Pass:
    """Another round, a new fit, or if they have found nothing to fit, the rest of the old final draws."""
    census, left = rounds.counted(arrays), given.limit - spent
    arrays = arrays | (rounds.particles_in(arrays) if given.components and not census.is_deep else {})
    census = census.replace(needs_fit=census.needs_fit or rounds.shows_a_gap(start, arrays, census))
    keeps_finding = census.rounds >= SETTINGS.shallow_rounds and not census.is_complete
    if census.needs_fit and (keeps_finding or census.dwarfs_the_last_fit):
        census = census.replace(is_deep=True)
    if census.needs_fit and (onward := rounds.next_round(start, arrays, census, left)):
        return onward
    if census.needs_fit and len(census.values) and not census.is_crowded:
        return refitting.refit(start, arrays, census, spent, left, given.is_open)
    earlier = np.int32(spent - start.plan.budget + (0 if census.have_failed else min(left, start.plan.budget)))
    return Pass(start, "final", rounds.with_verdict(arrays, census) | {record.EARLIER: earlier})


def noted(fit: Direct, census: Census | None) -> Direct:
    """With how many searches agreed. An outlier is no doubt once climbers have found nothing there."""
    if census is None:
        return fit
    notes: dict[str, Any] = {"outlier": 0} if census.is_current else {}
    notes |= {"searches": len(census.reached), "agreed": census.have_agreed.sum()} if census.is_deep else {}
    return fit.replace(alarm_counts=fit.alarm_counts | {name: jax.device_put(np.int32(x)) for name, x in notes.items()})


def with_allowance(fit: Direct, census: Census | None) -> Direct:
    """Searches that agree may still lack some light modes, and a later fit a thin tail. The error allows for both."""
    if census is None:
        return fit
    bias = jnp.hypot(fit.sums.bias, SETTINGS.most_missing / 2 * census.is_deep)
    if census.fits > 1 and not fit.is_correlated:
        bias = jnp.hypot(bias, undrawn(fit.sums, fit.log_weights))  # type: ignore[arg-type]
    return fit.replace(sums=fit.sums.with_bias(bias)) if bias > 0 else fit


def _suspects(arrays: Arrays, fit: Direct) -> np.ndarray:
    """The probe and the final draws at which the fit was lowest beside the target, unconstrained."""
    heaviest = np.asarray(fit.points)[np.argsort(-np.asarray(fit.log_weights))[: SETTINGS.suspects]]
    probed = [arrays[record.SUSPECT]] if record.SUSPECT in arrays else []
    return np.array([*probed, *np.asarray(unconstrained(fit._space, heaviest, heaviest[:, 0])[0]).T])


def _wants_a_larger_fit(census: Census, fit: Direct, left: int) -> bool:
    """Annealing is poor at moving between modes, so a mixture that partly follows several is first made larger."""
    if census.is_crowded or np.sum(census.shares > SETTINGS.most_missing) < 2:
        return False
    is_hopeful = not census.fits or fit.ess > SETTINGS.hopeless_share * len(fit.log_weights)  # type: ignore[arg-type]
    return bool(is_hopeful and census.fits < SETTINGS.most_fits and left > SETTINGS.first_fit * 4**census.fits)
