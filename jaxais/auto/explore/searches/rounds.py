"""The rounds of the searches, each as the plan and the record of another pass."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxais.archive.naming import Arrays
from jaxais.auto.explore.searches.census import PREFIX, Census, log_masses
from jaxais.auto.explore.searches.settings import SETTINGS
from jaxais.auto.explore.searches.stages import from_populations
from jaxais.auto.method import Start
from jaxais.auto.plan import Plan, cost_of_a_climb, minimum_budget
from jaxais.auto.stored import record

_TURN = SETTINGS.populations * SETTINGS.particles
_STARTS, _MOVES, _TURNS, _HEIGHT = record.ORDERS.values()
_SEARCHES = record.ORDERED + "searches"
PARTICLES = PREFIX + "particles"
_MODES = record.ALARMS["stage/found/alarms/modes"]


class Pass(NamedTuple):
    start: Start
    phase: str
    arrays: Arrays


def can_afford(plan: Plan, dim: int, left: int) -> bool:
    """A round of climbs, and a fit after it."""
    return _spare(plan, dim, left) >= 0


def first_round(
    start: Start, arrays: Arrays, census: Census, suspects: np.ndarray, left: int, needs_particles: bool
) -> Pass:
    """It climbs from the `suspects` too, which are unconstrained draws that weighed too much."""
    return _round(
        start, arrays, census, suspects, 0 if census.has_quorum and not needs_particles else SETTINGS.first_moves, left
    )


def counted(arrays: Arrays) -> Census:
    """The census, with the peaks of the round that has just ended."""
    census: Any = Census.among(arrays)
    return census.with_peaks(*_peaks(arrays), np.asarray(arrays[_SEARCHES]))


def particles_in(arrays: Arrays) -> Arrays:
    """Those that the round's populations gave the climbers, if it had any. The highest of each comes last."""
    start_points = np.asarray(arrays["stage/found/start_points"])
    return {PARTICLES: start_points[: from_populations(len(start_points))][::-1].copy()} if arrays[_TURNS] else {}


def shows_a_gap(start: Start, arrays: Arrays, census: Census) -> bool:
    """Whether that round reached a peak of some mass which the fit lacks."""
    centres, factors, values = _peaks(arrays)
    proposal = record.Record.of(start, "final", arrays).found.mixture
    log_weights = (
        values - np.asarray(proposal.log_prob(np.nan_to_num(centres).astype(proposal.dtype))) - census.log_evidence
    )
    is_heavy = log_masses(values, factors) > census.log_evidence + math.log(SETTINGS.most_missing / 4)
    return bool(np.any(is_heavy & (log_weights > math.log(SETTINGS.uncovered))))


def has_ended(census: Census) -> bool:
    return census.has_quorum and census.is_complete


def next_round(start: Start, arrays: Arrays, census: Census, left: int) -> Pass | None:
    """None if they agree, or cannot go on. Once enough have reached the mass, cheap climbs look for its other modes."""
    if (
        has_ended(census)
        or census.is_crowded
        or not len(census.values)
        or (spare := _spare(start.plan, len(start.init), left)) < 0
    ):
        return None
    moves = 0 if census.has_quorum else _next_moves(int(arrays[_MOVES]), np.asarray(arrays[_SEARCHES]), census)
    if moves and spare < _TURN * SETTINGS.first_moves * SETTINGS.most_temperatures // 4:
        return None
    return _round(start, arrays, census, census.centres[:0], moves, left)


def _next_moves(moves: int, searches: np.ndarray, census: Census) -> int:
    """Zero if the last lone climbers often reached the mass, and twice as many if the populations seldom did."""
    have_agreed = census.have_agreed[-len(np.unique(searches[searches >= 0])) :]
    of_populations, alone = np.split(have_agreed, [SETTINGS.populations if moves else 0])
    if alone.mean() >= 0.5:
        return 0
    return moves * (1 if 2 * of_populations.sum() >= SETTINGS.populations else 2) or SETTINGS.first_moves


def _round(start: Start, arrays: Arrays, census: Census, suspects: np.ndarray, moves: int, left: int) -> Pass:
    """A climber with no other start gets a draw of the guesses, or two known peaks crossed."""
    plan, seed = _plan(start.plan), np.asarray(arrays["record/seed"])
    random, dtype = np.random.default_rng(seed), start.init.dtype
    centres, widths = (np.asarray(arrays[name]) for name in [*record.SPACE.values()][2:])
    guesses, shape = np.arange(plan.starts) // 2 % 2, (plan.starts, len(start.init))
    starts, index = centres[guesses] + widths[guesses] * random.normal(size=shape), np.arange(plan.starts)
    searches, taken = index + SETTINGS.populations, from_populations(plan.starts) if moves else 0
    if np.count_nonzero(shares := census.shares) > 1:
        parents = census.centres[random.choice(len(shares), (2, plan.starts), p=shares**0.5 / np.sum(shares**0.5))]
        starts[1::2], searches[1::2] = np.where(random.random(shape) < 0.5, *parents)[1::2], -1
    count = min(len(suspects), (plan.starts - taken) * 2 // 3)
    starts[taken : taken + count], searches[taken : taken + count] = suspects[:count], -1
    searches[:taken] = index[:taken] % SETTINGS.populations
    # The last round that the budget allows is made to fit it, as if it took a typical number of temperatures.
    turns = min(_spare(start.plan, shape[1], left) // _TURN, moves * SETTINGS.most_temperatures)
    moves = min(moves, max(turns * 2 // SETTINGS.most_temperatures, 1))
    orders = {
        _STARTS: starts.astype(dtype),
        _MOVES: np.int32(moves),
        _TURNS: np.int32(turns),
        _HEIGHT: census.values.max(initial=-np.inf).astype(dtype),
        _SEARCHES: searches.astype(np.int32),
    }
    fresh = {"record/seed": random.integers(1 << 32, size=2, dtype=np.uint32)}
    return Pass(start.replace(plan=plan), "searching", arrays | census.arrays | orders | fresh)


def with_verdict(arrays: Arrays, census: Census) -> Arrays:
    """The record, in which the searches' doubt takes the place of the first pass's."""
    return arrays | census.arrays | ({_MODES: np.bool_(not has_ended(census))} if census.is_deep else {})


def _peaks(arrays: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    names = "points", "preconditioners", "values", "settled"
    centres, factors, values, is_settled = (
        np.asarray(x, float) for x in jax.device_get([arrays[f"stage/peaks/{name}"] for name in names])
    )
    is_usable = (is_settled > 0) & np.isfinite(log_masses(values, factors)) & np.isfinite(factors).all(axis=(1, 2))
    return centres, factors, np.where(is_usable, values, -np.inf)


def _plan(plan: Plan) -> Plan:
    has_gradient = plan.has_gradient
    return Plan.only_final(0, 1).replace(
        starts=SETTINGS.climbers if has_gradient else SETTINGS.climbers_without_gradient,
        climbs=SETTINGS.climbs if has_gradient else SETTINGS.climbs_without_gradient,
        has_gradient=has_gradient,
        budget=SETTINGS.least_fit,
    )


def _spare(plan: Plan, dim: int, left: int) -> int:
    """The evaluations that a round's climbs and the least fit would leave."""
    climbs = (plan := _plan(plan)).starts * plan.climbs * cost_of_a_climb(dim, plan.has_gradient)
    return left - climbs - max(SETTINGS.least_fit, minimum_budget(dim))
