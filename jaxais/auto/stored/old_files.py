"""Runs of `sample` and of an `Integrator` in versions 1 and 2 of the format, converted to the record as they load.

Those files list their arrays by position. The positions here describe the files, and do not follow today's stages.
"""

import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxais._jax.staging import entry_point
from jaxais.archive import old_checkpoints
from jaxais.archive.naming import Arrays
from jaxais.auto.driver.evaluators import Evaluator
from jaxais.auto.driver.forward_mode import ForwardFallback
from jaxais.auto.explore.peaks import Modes, Peaks
from jaxais.auto.method import Start
from jaxais.auto.stored import record
from jaxais.auto.stored.resuming import Run, State

Known = tuple[Any, Any] | None  # some points, and the target's values there

_PHASES = dict.fromkeys(("tempering", "turning", "climbing", "searching"), "exploring")
_PHASES |= dict.fromkeys(("refining", "probing", "approaching"), "fitting") | {"mapping": "mapping"}
_PHASES |= dict.fromkeys(("patching", "integrating", "integrating the map"), "final")
_LATE, _NECK, _ = record.SIGNS.values()
_IMPROPER, _MODES, _UNEXPLORED = [*record.ALARMS.values()][:3]


def of_a_checkpoint(parts: list[list[np.ndarray]], header: dict[str, Any], start: Start) -> tuple[State, Known]:
    if header["version"] == 1:
        state, known = _of_version_1(parts, start)
    else:
        state, known = of_version_2(parts[0][0].tobytes().decode(), parts[1], parts[2]), None
    points, log_denominators, _, used, log_weights, _ = map(state._arrays.get, record.DRAWS.values())
    if used:
        is_weighed = np.isfinite(log_weights[0])  # type: ignore[index]
        known = points[0][is_weighed], log_weights[0][is_weighed] + log_denominators[0][is_weighed]  # type: ignore[index]
    return state, known if known is not None and len(known[1]) else None


def begins_alike(header: dict[str, Any], start: Start, evaluator: Evaluator) -> bool:
    """Before its final draws, version 2 kept no values but a sum over its first batch, which is still today's first."""
    run, turn = Run.begun(start)
    return old_checkpoints.matches(
        run.machine.answerers(ForwardFallback(evaluator))(turn.name)(turn.batch[0]), header["probe"]
    )


def of_version_2(stage: str, leaves: list[Any], batch: list[Any]) -> State:
    """Every stage's arrays begin with the findings: a seed, the space, any tolerance, the calls and the proposal."""
    rest = [np.asarray(leaf) for leaf in leaves]

    def take(group: dict[str, str], count: int | None = None) -> Arrays:
        return {name: rest.pop(0) for name in list(group.values())[:count]}

    if rest[3].dtype == bool:  # which coordinates are periodic, until the circles are cut
        del rest[3]
    arrays = take(record.SEED) | take(record.SPACE)
    if rest[0].ndim == 0:
        del rest[0]
    arrays |= take(record.CALLS) | take(record.MIXTURE)
    if stage != "mapping" and rest and _is_a_map(rest):
        arrays |= take(record.MAP)
    flags = list(itertools.takewhile(_is_a_flag, rest))
    if stage not in ("tempering", "turning", "climbing", "searching", "refining") and flags:
        arrays[_IMPROPER], arrays[_LATE] = flags.pop(0), next(x for x in rest if not x.ndim and x.dtype.kind == "f")
    if len(flags) > 1:
        arrays[_MODES] = flags.pop(0)
        arrays[_NECK] = [*filter(_is_a_flag, rest[2 + (_IMPROPER in arrays) :]), np.False_][0]
    arrays[_UNEXPLORED] = flags[0] if flags else np.False_
    for n in range(len(rest)):
        if [x.ndim for x in rest[n : n + 7]] == [2, 3, 3, 1, 1, 1, 0] and not stage.startswith("integrating"):
            arrays |= dict(zip(record.PEAKS.values(), rest[n:], strict=False))
    if stage == "mapping":
        rest = next(rest[n:] for n in range(len(rest)) if _is_a_map(rest[n:]))
        arrays |= take(record.MAP, 11)
    if stage.startswith("integrating"):
        rest = [*rest[-7:-2], rest[-1]]
        arrays |= take(record.DRAWS) | dict(zip(record.BATCH.values(), batch, strict=False))
    has_a_mixture = len(arrays[record.MIXTURE["stage/found/mixture/log_weights"]]) > 1
    phase = _PHASES[stage] if has_a_mixture else {"approaching": "exploring", "probing": "mapping"}.get(stage)
    return State(arrays | dict(zip([record.POINTS], batch, strict=False)), stage, phase or _PHASES[stage])


def _is_a_flag(array: np.ndarray) -> bool:
    return array.ndim == 0 and array.dtype == bool


def _is_a_map(arrays: list[np.ndarray]) -> bool:
    """Whether they begin with the eleven arrays of one."""
    return [x.ndim for x in arrays[:11]] == [2, 2, 2, 1, 2, 2, 1, 1, 1, 2, 3]


def _of_version_1(parts: list[list[np.ndarray]], start: Start) -> tuple[State, Known]:
    """It has a part for each stage that the run had reached. The space was not stored, and follows from the start."""
    seed, space = _seed_and_space(start)
    arrays: Arrays = dict(zip((record.SEED | record.SPACE).values(), jax.tree.leaves((seed, space)), strict=True))
    known, phase, asked = None, "exploring", {record.POINTS: space.centres}
    for part in parts:
        calls = part[-3:]
        if len(part) == 13 and not part[0].ndim:  # the turn, the temperature, three of the particles, the mixture
            points, log_jacobians = space.constrain(part[2])
            known, arrays[_UNEXPLORED] = (points, part[3] - log_jacobians), part[1] < 1
        elif len(part) == 8:  # the climbs, and four of the peaks
            arrays[_UNEXPLORED] = arrays[_UNEXPLORED] & ~np.any(part[4])
            peaks = jax.tree.leaves(_modes(Peaks(*part[1:5]), 2 * start.plan.room))  # type: ignore[arg-type]
            arrays |= dict(zip(record.PEAKS.values(), [*peaks, np.zeros((), part[2].dtype)], strict=True))
        elif len(part) == 13:  # the mixture, the calls, the round, its points, weights, log evidences and variance
            arrays |= dict(zip(record.MIXTURE.values(), part, strict=False))
            phase, calls, arrays[_LATE] = "fitting", part[5:8], np.where(part[8] > 2, part[11][2], np.nan)
        elif len(part) == 4:
            phase, arrays[_IMPROPER] = "final", part[0]
        else:
            arrays |= dict(zip(record.DRAWS.values(), [*part[:5], part[6]], strict=True))
            asked = asked if part[3] < len(part[0]) else {}
        arrays |= dict(zip(record.CALLS.values(), calls, strict=True))
    return State(arrays | asked, "", phase), known


@functools.partial(entry_point, static_argnums=1)
def _modes(peaks: Peaks, count: int) -> Modes:
    return Modes.at(peaks).distinct(count)


@entry_point
def _seed_and_space(start: Start) -> Any:
    return (found := start.finish()).seed, found.space
