"""The check at the end of a pass, and what the run does next: it ends, searches, draws more, or anneals.

These choices are made in Python, so a traced call ends after its first pass.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxais.archive.naming import Arrays
from jaxais.auto.arguments import Arguments
from jaxais.auto.bridge.annealing import stage as annealing
from jaxais.auto.bridge.annealing import witnesses
from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.auto.driver.machine import Turn
from jaxais.auto.explore.searches import choices, rounds
from jaxais.auto.explore.searches.census import Census
from jaxais.auto.method import Start
from jaxais.auto.results.direct import Direct, bytes_for
from jaxais.auto.results.fit import REASONS
from jaxais.auto.stored import record
from jaxais.auto.stored.resuming import Run
from jaxais.core import memory
from jaxais.core.tally import Counter
from jaxais.estimates.alarms import Level

_, _LOG_DENOMINATORS, _, _USED, _LOG_WEIGHTS, _ = record.DRAWS.values()
_BLANKS = None, np.inf, False, None, -np.inf, None  # in the chunks that have not been drawn


def breaks_off(run: Run, given: Arguments, turn: Turn) -> bool:
    """Whether the first quarter of the final draws already fails the check, and a later pass can use the rest."""
    if given.watch is not None:
        given.watch(run, turn)
    if given.limit - turn.evals < SETTINGS.least_budget or run.machine.compiled(turn.name).stage.phase != "final":
        return False
    arrays = run.state(turn)._arrays
    if _USED not in arrays or not 0 < (used := int(arrays[_USED])) == len(arrays[_LOG_WEIGHTS]) // 4:
        return False
    rang = {name.rpartition("/")[2] for name in record.ALARMS.values() if arrays.get(name, False)}
    if Census.among(arrays) is None and choices.are_wanted(rang, run.plan, given.layout.dim, given.limit - turn.evals):
        return True
    log_weights = np.asarray(arrays[_LOG_WEIGHTS], float)[:used]
    with np.errstate(all="ignore"):
        weights = np.exp(log_weights - log_weights.max())
        return bool(weights.mean() ** 2 < 0.99 * run.plan.least_share * np.mean(weights**2))


def after(run: Run, turn: Turn, given: Arguments, start: Start) -> tuple[Run, Turn, Direct | None]:
    """The next pass; or if the run is over, the last one and its result."""
    if run.origin == "searching":
        run, turn = Run.onward(*choices.after_a_round(run.state(turn)._arrays, given, start, turn.evals), turn.evals)
    elif (onward := _after_drawing(run, turn, fit := _judged(run, turn, given), given, start)) is None:
        return run, turn, choices.with_allowance(fit, Census.among(run.kept))
    else:
        run, turn = onward
    return (run, turn, None) if turn.batch else after(run, turn, given, start)


def result(run: Run, turn: Turn, given: Arguments) -> Direct:
    """Of a run that is over."""
    return choices.with_allowance(_judged(run, turn, given), Census.among(run.kept))


def _judged(run: Run, turn: Turn, given: Arguments) -> Direct:
    """The result of a pass that has ended."""
    return choices.noted(run.machine.result(turn)._cut(given.layout), Census.among(run.kept))


def _after_drawing(run: Run, turn: Turn, fit: Direct, given: Arguments, start: Start) -> tuple[Run, Turn] | None:
    left, arrays = given.limit - turn.evals, run.state(turn)._arrays
    if left < SETTINGS.least_budget and given.limit <= run.plan.budget:
        return None
    rang = {name for name, rings in fit.alarms.items() if rings}
    if "improper" in rang or any(alarm.level is Level.FAILURE and alarm.name in rang for alarm in fit.definitions):
        return None
    start = start.replace(plan=run.plan)
    is_short = "tolerance" in rang if given.tolerance is not None else not given.is_open
    if turn.name == annealing.Annealing.NAME:
        is_wanted = is_short or (given.is_open and bool(rang & {"unmixed", "unbridged", "unvisited", "drifting"}))
        # A new last round takes the place of the old one, so it must be longer.
        last = int(arrays["stage/round/sweeps"]) * int(arrays["stage/round/rungs"]) * SETTINGS.walkers
        if not is_wanted or given.limit <= record.limit_in(arrays) or left < max(SETTINGS.least_budget, 2 * last):
            return None
        return _annealing(arrays, given, start, turn.evals)
    if searching := choices.after_drawing(arrays, fit, rang, given, start, turn.evals):
        return Run.onward(*searching, turn.evals)
    if fit.sums.bias > 0 and (is_short if given.tolerance is not None else given.is_open and _is_imprecise(fit)):
        rang.add("imprecise")
    if reasons := reasons_among(rang):
        if left < SETTINGS.least_budget:
            return None
        return _annealing(arrays | _outset(arrays, fit, reasons[0]), given, start, turn.evals)
    return _drawing_more(arrays, given, start, turn.evals) if is_short and given.limit > run.plan.budget else None


def _is_imprecise(fit: Direct) -> bool:
    return bool(fit.log_evidence_se > 2 * SETTINGS.fine_error)


def reasons_among(alarms: set[str]) -> list[int]:
    """For annealing."""
    return [number for number, name in enumerate(REASONS) if name in alarms]


def _annealing(arrays: Arrays, given: Arguments, start: Start, spent: int) -> tuple[Run, Turn]:
    ends = *jax.tree.leaves(Counter.of(np.array(given.limit, np.int64))), np.bool_(given.is_open)
    return Run.onward(start, "annealing", arrays | dict(zip(record.LIMIT.values(), ends, strict=True)), spent)


def _outset(arrays: Arrays, fit: Direct, reason: int) -> Arrays:
    """The chains start at the heaviest draws, whose weights are evened out so that they do not all start at one."""
    log_weights, points, chains = np.asarray(fit.log_weights, float), np.asarray(fit.points), 2 * SETTINGS.pairs
    starts, _ = witnesses.evenly_picked(log_weights, chains, chains)
    kept, log_mass = witnesses.evenly_picked(log_weights, SETTINGS.witnesses, SETTINGS.witnesses // 2)
    values = np.ravel(arrays[_LOG_WEIGHTS])[kept] + np.ravel(arrays[_LOG_DENOMINATORS])[kept]
    firsts = points[starts]
    if rounds.PARTICLES in arrays:
        firsts[np.arange(chains) % 4 > 0] = np.resize(
            fit._space.constrain(arrays[rounds.PARTICLES])[0], firsts[chains // 4 :].shape
        )
    places, fitted = annealing.first_guess(fit._space, firsts)
    others, values = annealing.unconstrained(fit._space, points[kept], values)
    guess: Any = places, np.int32(reason), others, values, np.asarray(log_mass, values.dtype)
    has_a_map = arrays.get(record.MAP["stage/found/mixture/share"], 0) > 0
    named = dict(zip(record.MAP.values(), [] if has_a_map else jax.tree.leaves(fitted), strict=False))
    return named | dict(zip(record.OUTSET.values(), guess, strict=True))


def _drawing_more(arrays: Arrays, given: Arguments, start: Start, spent: int) -> tuple[Run, Turn] | None:
    """From the same proposal: up to the budget, or with none, four times as many as so far."""
    shape, used, dim = arrays[_LOG_WEIGHTS].shape[1:], int(arrays[_USED]), given.layout.dim
    size = int(np.prod(shape))
    if not (more := min((given.limit - spent) // size, 3 * used if given.is_open else given.limit)):
        return None
    if not memory.has_room(bytes_for((used + more) * size, dim, given.init.dtype)):
        return None

    def longer(array: Any, blank: Any) -> Any:
        if not np.ndim(array):
            return array
        kept = np.asarray(array)[:used]
        return np.concatenate(
            [kept, np.full_like(kept, kept[0] if blank is None else blank, shape=(more, *kept.shape[1:]))]
        )

    arrays = arrays | {name: longer(arrays[name], x) for name, x in zip(record.DRAWS.values(), _BLANKS, strict=True)}
    arrays = arrays | ({record.EARLIER: np.int32(0)} if record.EARLIER in arrays else {})
    budget = spent + more * size if given.is_open else given.limit
    run, turn = Run.onward(start.replace(plan=dataclasses.replace(start.plan, budget=budget)), "final", arrays, spent)
    return (run, turn) if turn.batch else None
