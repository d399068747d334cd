"""A run of `sample` or of an `Integrator` as it is stored, and the way back from that to its machine."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxais.archive import naming
from jaxais.archive.naming import Arrays
from jaxais.auto.arguments import Arguments
from jaxais.auto.driver.machine import Machine, Turn
from jaxais.auto.explore.searches import refitting
from jaxais.auto.explore.searches.census import Census
from jaxais.auto.method import Start
from jaxais.auto.plan import Plan
from jaxais.auto.results.direct import conclude
from jaxais.auto.stored import record
from jaxais.auto.stored.record import Record
from jaxais.core.module import Module, static
from jaxais.numerics.random import THREEFRY


class State(Module):
    """Where an `Integrator` has got to. `jaxais.save` and `jaxais.load` take it."""

    _arrays: Arrays  # of the stage under way or the last one, and of the batch that it asks for
    _stage: str = static()
    _phase: str = static()
    _plan: tuple[tuple[str, Any], ...] = static(default=())
    _origin: str | None = static(default=None)  # the phase from whose record the run last went on
    _owner: str = static(default="")  # a digest of the integrator's arguments

    @property
    def is_done(self) -> bool:
        return record.POINTS not in self._arrays

    @property
    def num_evals(self) -> int:
        return record.calls_in(self._arrays).evals.value

    @property
    def _limit(self) -> int:
        """The most evaluations that it may go on to."""
        return max(record.limit_in(self._arrays), dict(self._plan).get("budget", 0))

    def __repr__(self) -> str:
        return f"State({'done' if self.is_done else self._stage}, num_evals={self.num_evals})"


@dataclasses.dataclass(frozen=True)
class Run:
    """A machine, with what is needed to build it again."""

    machine: Machine
    plan: Plan
    origin: str | None = None
    kept: Arrays = dataclasses.field(default_factory=dict)  # the part of the record that its stages do not hold

    @classmethod
    def begun(cls, start: Start) -> tuple["Run", Turn]:
        run = cls(Machine.of(start, start.stages, conclude), start.plan)
        return run, run.machine.start(start)

    @classmethod
    def resumed(cls, state: State, start: Start) -> tuple["Run", Turn] | None:
        """Exactly where it stopped, by its own plan. It is None if today's stages have other arrays."""
        plan = dict(state._plan)
        if plan.keys() != vars(start.plan).keys() or plan["has_gradient"] != start.plan.has_gradient:
            return None
        first: Any = start.replace(plan=Plan(**plan))
        first = first if state._origin is None else Record.of(first, state._origin, state._arrays)
        run = cls._of(first, Plan(**plan), state._origin, state._arrays)
        if state._stage not in [kind.NAME for kind in (*first.stages, *first.detour)]:
            return None
        stage, batch = _names(run.machine, state._stage)
        if not naming.fits(state._arrays, stage | (batch := {} if state.is_done else batch)):
            return None
        own, asked = jax.device_put([list(map(np.array, naming.restored(state._arrays, x))) for x in (stage, batch)])
        return run, Turn(own, asked, state._stage, state.num_evals)

    @classmethod
    def from_the_record(cls, state: State, given: Arguments, start: Start) -> tuple["Run", Turn]:
        """With all that it had learned, but without the progress within its stage."""
        arrays, phase, plan = state._arrays, state._phase, start.plan
        if (census := Census.among(arrays)) is not None and phase in ("searching", "fitting"):
            left = given.limit - state.num_evals
            return cls.onward(
                *refitting.refit(start, arrays, census, state.num_evals, left, given.is_open), state.num_evals
            )
        if phase not in ("exploring", "annealing"):
            has_a_mixture = len(arrays[record.MIXTURE["stage/found/mixture/log_weights"]]) > 1
            plan = given.dense_plan(has_gradient=plan.has_gradient, needs_mixture=has_a_mixture)
        start = start.replace(plan=record.replanned(plan, phase, state.num_evals, given.layout.dim))
        if phase == "exploring":
            run, turn = cls.begun(start.replace(key=jax.random.wrap_key_data(arrays["record/seed"], impl=THREEFRY)))
            calls = {name: arrays[name] for name in record.CALLS.values()}
            return cls.resumed(run.state(turn).replace(_arrays=run.state(turn)._arrays | calls), start)  # type: ignore[return-value]
        run, turn = cls.onward(start, phase, arrays, state.num_evals)
        if turn.batch and set(record.BATCH.values()) <= arrays.keys():  # the very points that were asked for
            turn = dataclasses.replace(turn, batch=naming.restored(arrays, _names(run.machine, turn.name)[1]))
        return run, turn

    @classmethod
    def onward(cls, start: Start, phase: str, arrays: Arrays, spent: int) -> tuple["Run", Turn]:
        """At the beginning of that phase, from the record among these arrays."""
        first = Record.of(start, phase, arrays)
        run = cls._of(first, start.plan, phase, arrays)
        return run, run.machine.start(first, spent)

    @classmethod
    def _of(cls, first: Any, plan: Plan, origin: str | None, arrays: Arrays) -> "Run":
        machine = Machine.of(first, first.stages, _no_result if origin == "searching" else conclude)
        return cls(machine, plan, origin, record.kept(arrays, origin))

    def state(self, turn: Turn) -> State:
        stage, batch = _names(self.machine, turn.name)
        arrays = self.kept | dict(zip(stage, turn.stage, strict=True)) | dict(zip(batch, turn.batch, strict=False))
        phase = self.machine.compiled(turn.name).stage.phase
        return State(arrays, turn.name, phase, tuple(vars(self.plan).items()), self.origin)


def _no_result(stage: Any) -> Any:
    return stage.climbs


@functools.lru_cache(maxsize=64)
def _names(machine: Machine, name: str) -> tuple[Arrays, Arrays]:
    """The shapes of a stage's arrays and of its batch's, by the names under which they are stored."""
    compiled = machine.compiled(name)
    stored: Callable[[str], str] = functools.partial(record.stable_name, phase=compiled.stage.phase)
    stage, batch = (naming.named(part) for part in ({"stage": compiled.stage}, {"batch": compiled.ask.shapes[0]}))
    return {stored(own): kind for own, kind in stage.items()}, {stored(own): kind for own, kind in batch.items()}
