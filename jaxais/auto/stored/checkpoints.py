"""The checkpoint of `sample`.

Beside the state, it holds *witnesses*: some points of the latest batch, with the target's values there. Once the run
has found the mass, that is where they lie.
"""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxais.archive import container, identity, old_checkpoints
from jaxais.archive.checkpoint import Checkpoint, Contents
from jaxais.auto.arguments import Arguments
from jaxais.auto.driver.evaluators import Evaluator
from jaxais.auto.driver.machine import Turn
from jaxais.auto.driver.rounding import Watched
from jaxais.auto.method import Start
from jaxais.auto.stored import old_files
from jaxais.auto.stored.resuming import Run, State
from jaxais.core import functions
from jaxais.core.target import LogDensity, Target

_WITNESSES = 64
_POINTS, _VALUES = "witnesses/points", "witnesses/values"
_NOTES = "stage", "phase", "plan", "origin"
_HARMLESS = 1e-4  # a change in the log density
_ROUNDINGS = 8
_MOST_ODD = 2  # witnesses that may differ, since rounding can move a point across a step in the density


def planned_as_before(path: Path | None, given: Arguments) -> Arguments:
    """A run that is given a higher budget keeps the plan of its first pass, and goes on after that."""
    if path is None or not path.exists():
        return given
    before = container.read(path, "checkpoint")[0]["arguments"].get("budget", given.budget)
    return dataclasses.replace(given, budget=before) if before <= given.limit else given


def opened(path: Path, given: Arguments, start: Start, log_density: LogDensity) -> Checkpoint:
    """The checkpoint at `path`, which is refused if it belongs to another call."""
    target = identity.Trace(Target(functions.unwatched("log_density", log_density), given.layout), given.init)
    digests = given.digests()
    budget = digests.pop("budget")
    arguments = {"key": identity.of_arrays(start.key), **digests, "log_density": target.digest, "budget": budget}
    target.digest += f" {start.plan.has_gradient} {identity.software()}"  # the stages are known by their source
    return Checkpoint(path, "sample", arguments, target, "whether log_density has a gradient")


def contents(run: Run, turn: Turn, points: Any, values: Any) -> Contents:
    """After the target has given these `values`."""
    state = run.state(turn)
    notes = dict(zip(_NOTES, (state._stage, state._phase, dict(state._plan), state._origin), strict=True))
    return state._arrays | dict(zip((_POINTS, _VALUES), _witnesses(points, values), strict=True)), notes


def run_in(
    checkpoint: Checkpoint, given: Arguments, start: Start, evaluator: Evaluator, levels: Any
) -> tuple[Run, Turn]:
    """The saved run. A target that no longer gives the stored values is refused."""
    if checkpoint.is_old:
        state, known = old_files.of_a_checkpoint(old_checkpoints.parts_of(checkpoint), checkpoint.header, start)
    else:
        stage, phase, plan, origin = (checkpoint.header[name] for name in _NOTES)
        state = State(checkpoint.saved, stage, phase, tuple(plan.items()), origin)
        known = checkpoint.saved[_POINTS], checkpoint.saved[_VALUES]
    if state._limit > given.limit:
        checkpoint.refuse(f"budget (was {state._limit}, now {given.limit})")
    if checkpoint.is_in_doubt and known is None:
        # A run that version 1 began has a mixture in any dimension.
        plans = (given.dense_plan(has_gradient=start.plan.has_gradient, needs_mixture=has) for has in (False, True))
        is_same = checkpoint.header["version"] == 1 or any(
            old_files.begins_alike(checkpoint.header, start.replace(plan=plan), evaluator) for plan in plans
        )
    else:
        ways = evaluator.both if isinstance(evaluator, Watched) else [evaluator, *filter(None, [levels])]
        is_same = not checkpoint.is_in_doubt or any(_agree(way, *_witnesses(*known)) for way in ways)  # type: ignore[misc]
    resumed = Run.resumed(state, start) if is_same else None
    if state.is_done:
        outcome = "Its run had finished, and all of its draws are kept."
    elif resumed is None:
        outcome = (
            f"The run goes on from what it had learned in {state.num_evals} evaluations, but by other steps, so the "
            "bits of its result will differ from those of an unbroken run."
        )
    else:
        outcome = "The run resumes, and its result can differ from that of an unbroken run by rounding."
    checkpoint.settle(is_same, outcome)
    return resumed or Run.from_the_record(state, given, start)


def _witnesses(points: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced by rank, from the highest value to the lowest."""
    points, values = np.asarray(points), np.asarray(values)
    chosen = np.argsort(-values)[np.linspace(0, len(values) - 1, min(len(values), _WITNESSES)).astype(int)]
    return points[chosen], values[chosen]


def _agree(evaluator: Evaluator, points: np.ndarray, values: np.ndarray) -> bool:
    """One by one. The target's own rounding shows in how its values change when each point moves in its last digits."""
    eps = np.finfo(points.dtype).eps
    beside = points + _ROUNDINGS * eps * (points[0] - points)  # towards the highest, so within the bounds
    (found,) = evaluator.for_batches(2 * len(points), False)(jax.device_put(np.concatenate([points, beside])))
    (again, nearby), values = np.nan_to_num(np.reshape(found, (2, -1)), nan=-np.inf), np.nan_to_num(values, nan=-np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        noise = np.nan_to_num(np.abs(nearby - again))
        allowed = _HARMLESS + _ROUNDINGS * (np.maximum(noise, np.median(noise)) + eps * np.abs(values))
        return bool(np.sum(np.abs(again - values) > allowed) <= _MOST_ODD * len(values) // _WITNESSES)
