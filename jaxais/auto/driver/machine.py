"""The two drivers of the stages. Under a trace each stage is a `while_loop`; otherwise Python takes the turns.

Both take `first`, whose `finish` gives the findings for the first stage, and `conclude`, which turns the last stage
into the result. `first.detour` lists stages that a run may take in place of its last one. Python compiles them only
for a run that turns aside. A trace always holds them, and unless they are needed they do what the last stage would.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais._jax import compiling, looping, process
from jaxais._jax.compiling import Compiler, Executable
from jaxais._jax.factorisations import on_one_blas_thread
from jaxais._jax.staging import entry_point
from jaxais.auto.driver import derivatives
from jaxais.auto.driver.evaluators import Compiled, evaluate
from jaxais.auto.driver.forward_mode import ForwardFallback
from jaxais.auto.driver.stage import Batch, Stage
from jaxais.auto.plan import FEW_DIMENSIONS, SPARSE_DIM
from jaxais.core import control, memory
from jaxais.core.module import Module, PyTree, static
from jaxais.runners.pausing import NO_PAUSE, Pause

Stages = tuple[type[Stage], ...]

_ASIDE, _PAUSE = -1, -2  # in place of a number of turns
_LARGE = 1 << 26  # bytes of a run's draws, from which it is worth waiting for the compiler's account of them
_FEW_RUNS = 256  # well below those whose vectorised program would repay its compiling
_AHEAD = 0.1  # of the budget: how far Python may run ahead of the device, and so how late Ctrl-C may stop that


@functools.partial(entry_point, static_argnums=(1, 2))
def sample_in_a_trace(
    first: Any, stages: Stages, conclude: Callable[..., PyTree], target: Any, levels: Any = None
) -> PyTree:
    """The result, as part of the caller's program. Its derivatives are those of the last stage's weights."""
    stage, constant, levels = jax.lax.stop_gradient((first, target, levels))

    def take_turn(stage: Stage) -> Stage:
        batch = stage.ask()
        return stage.tell(
            batch, *evaluate(levels if stage.WANTS_LEVELS else constant, batch.points, stage.wants_gradients)
        )

    for kind in _in_a_row(stages, first.detour):
        stage = control.while_loop(lambda stage: ~stage.is_done, take_turn, kind.begin(stage.finish()))
    return conclude(stage, lambda log_weights, points: derivatives.following(log_weights, points, target))


def sample_transformed(first: Any, stages: Stages, conclude: Callable[..., PyTree], target: Any, levels: Any) -> PyTree:
    """`sample_in_a_trace`. Python takes the turns for a few runs under `vmap` alone, which then compile far less."""
    if looping.calls_in_turn() > _FEW_RUNS or not process.is_on_cpu() or not compiling.is_unplaced(None):
        with compiling.tracing_quickly():
            return sample_in_a_trace(first, stages, conclude, target, levels)

    def one(first: Any, *functions: Any) -> PyTree:
        point = jax.ShapeDtypeStruct(first.init.shape, first.init.dtype)
        evaluator = ForwardFallback(*(f and Compiled(f, point) for f in functions), is_allowed=False)
        machine = Machine.of(first, stages, conclude, as_traced=True)
        return machine.result(machine.compute(machine.start(first), evaluator, NO_PAUSE))

    return looping.in_turn(one, first, target, levels)


def _in_a_row(stages: Stages, detour: Stages) -> Stages:
    return (*stages[:-1], *detour) if detour else stages


@dataclasses.dataclass(frozen=True)
class Turn:
    """Where a run has got to."""

    stage: list[Any]  # the leaves of the stage under way, or of the last one
    batch: list[Any]  # the leaves of the batch that it asks for; none once the run is done
    name: str  # of that stage
    evals: int  # so far

    def as_the_last(self) -> "Turn":
        return dataclasses.replace(self, batch=[])


@dataclasses.dataclass(frozen=True)
class _Compiled:
    """One stage's executables. Those of its turns begin to compile when they are first named."""

    begin: Executable

    @property
    def stage(self) -> Stage:
        """As shapes."""
        return self.begin.shapes[0]

    @functools.cached_property
    def ask(self) -> Executable:
        return Compiler(_ask, _effort(self.stage.is_brief), is_rough=True).ahead(self.stage)

    @functools.cached_property
    def tell(self) -> Callable[..., tuple[list[Array], ...]]:
        (batch,) = self.ask.shapes
        answers = batch.log_jacobians, batch.points if self.stage.wants_gradients else None
        compiler = Compiler(_tell, _effort(self.stage.is_brief), is_rough=True, donates=True)
        tell = compiler.ahead(self.stage, batch, answers)
        is_middling = FEW_DIMENSIONS < batch.points.shape[1] <= SPARSE_DIM
        return functools.partial(on_one_blas_thread, tell) if is_middling and process.is_on_cpu() else tell

    @property
    def size(self) -> int:
        """Of its batches."""
        return self.ask.shapes[0].points.shape[0]

    @functools.cached_property
    def most_turns(self) -> int:
        """That are taken without a wait."""
        plan = self.stage.found.plan
        return math.ceil(_AHEAD * plan.budget / self.size)


class Machine:
    """The stages, compiled one by one, and advanced from Python."""

    @staticmethod
    def of(first: Any, stages: Stages, conclude: Callable[[Any], PyTree], *, as_traced: bool = False) -> "Machine":
        """The one that serves every `first` of these shapes. `as_traced`, it passes through the stages of a trace."""
        leaves, structure = jax.tree.flatten(first)
        kinds = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        description: Any = structure, kinds, stages, first.detour, conclude, as_traced
        return _machine(description, compiling.context())

    def __init__(
        self, first: Any, stages: Stages, detour: Stages, conclude: Callable[[Any], PyTree], rare: Stages = ()
    ) -> None:
        """The turns of the `rare` stages are compiled only when they are needed, like those that say so themselves."""
        self._usual = [kind.NAME for kind in stages if not kind.IS_RARE and kind not in rare]
        self.stages: dict[str, _Compiled] = {}
        self._detour_kinds, self._conclusion, stage = detour, conclude, first
        for kind in stages:
            self._last_but_one = stage
            begin = Compiler(_begin, _effort(stage.ends_briefly), is_rough=True).ahead(_Handover(stage, kind))
            self.stages[kind.NAME], stage = _Compiled(begin), begin.shapes[0]
            if kind.NAME in self._usual:
                _ = self.stages[kind.NAME].tell
        is_narrow = stage.found.mixture.layout.dim <= FEW_DIMENSIONS
        self._conclude = Compiler(_conclude, _effort(stage.ends_briefly and is_narrow)).ahead(
            _Handover(stage, conclude)
        )

    @functools.cached_property
    def _detour(self) -> "Machine":
        with compiling.tracing_quickly():
            return Machine(self._last_but_one, self._detour_kinds, (), self._conclusion)

    def _holding(self, name: str) -> "Machine":
        """Itself, or the machine of its detour."""
        return self if name in self.stages or not self._detour_kinds else self._detour

    def compiled(self, name: str) -> _Compiled:
        """The stage of this name."""
        return self._holding(name).stages[name]

    def start(self, first: Any, evals: int = 0) -> Turn:
        name, compiled = next(iter(self.stages.items()))
        stage, (turns,) = compiled.begin(compiling.brought_home(jax.tree.leaves(first)))
        return self._asking(name, evals, stage, turns)[0]

    def tell(self, turn: Turn, answers: list[Any]) -> Turn:
        """The turn after the values at its batch, and the gradients if it wants them. The old one is used up."""
        return self._turn(turn, answers, 1)[0]

    def _turn(self, turn: Turn, answers: list[Any], turns: int) -> tuple[Turn, int]:
        """`tell`, for a stage that is sure to take so many `turns`, this one included. It also gives the next count."""
        compiled = self.compiled(turn.name)
        stage, (left,) = compiled.tell(turn.stage, turn.batch, answers)
        return self._asking(turn.name, turn.evals + compiled.size, stage, turns - 1 or left)

    def _asking(self, name: str, evals: int, stage: list[Array], turns: Any) -> tuple[Turn, int]:
        compiled, names = self.compiled(name), list(self._holding(name).stages)
        if (turns := int(turns)) == _PAUSE:  # the only wait for the device, if they are on it
            paused = jax.tree.unflatten(jax.tree.structure(compiled.stage), stage)
            stage, turns = jax.device_put(jax.tree.leaves(paused.in_python())), 1
        if turns > 0:
            return Turn(stage, compiled.ask(stage)[0], name, evals), min(turns, compiled.most_turns)
        if name == names[-1]:
            return Turn(stage, [], name, evals), 0
        is_aside = turns == _ASIDE and self._detour_kinds
        following = next(iter(self._detour.stages)) if is_aside else names[names.index(name) + 1]
        stage, (turns,) = self.compiled(following).begin(stage)
        return self._asking(following, evals, stage, turns)

    def result(self, turn: Turn) -> PyTree:
        conclude = self._holding(turn.name)._conclude
        return jax.tree.unflatten(jax.tree.structure(conclude.shapes[0]), *conclude(turn.stage))

    def compute(
        self,
        turn: Turn,
        evaluator: ForwardFallback,
        pause: Pause,
        contents: Callable[..., Any] = lambda *_: ({}, {}),
        breaks_off: Callable[[Turn], bool] = lambda _: False,
    ) -> Turn:
        """The last turn, with `evaluator` answering every batch from here on.

        `contents` gives those of a checkpoint, from a turn and the points and values that led to it.
        """
        answerers, turns = self.answerers(evaluator), 1
        self._require_room()
        while turn.batch:
            answers = answerers(turn.name)(points := turn.batch[0])
            turn, turns = self._turn(turn, answers, turns)
            turn = turn.as_the_last() if breaks_off(turn) else turn
            pause(turn.evals, functools.partial(contents, turn, points, answers[0]), is_last=not turn.batch)
        pause.bar.move_to(turn.evals)
        return turn

    def _require_room(self) -> None:
        """For the end of a large run, before any is spent. The compiler's threads have taken their share by now."""
        if (held := memory.bytes_of([*self.stages.values()][-1].stage)) > _LARGE:
            memory.require_room_to_run(self._conclude.compiled.result(), held, "Lower budget.")

    def answerers(self, evaluator: ForwardFallback) -> Callable[[str], Callable[[Array], list[Any]]]:
        """From a stage's name to the function that answers its batches. Those that every run needs begin to compile."""

        @functools.cache
        def answerer(name: str) -> Callable[[Array], list[Any]]:
            size, stage = self.compiled(name).size, self.compiled(name).stage
            return (evaluator.levels if stage.WANTS_LEVELS else evaluator).for_batches(size, stage.wants_gradients)

        for name in self._usual:
            answerer(name)
        return answerer


def _effort(is_brief: bool) -> str:
    return "none" if is_brief else "shared"


@functools.lru_cache(maxsize=16)
def _machine(description: Any, _context: Any) -> Machine:
    structure, kinds, stages, detour, conclude, as_traced = description
    with compiling.tracing_quickly():
        if as_traced:
            return Machine(structure.unflatten(kinds), _in_a_row(stages, detour), (), conclude, rare=detour[:-1])
        return Machine(structure.unflatten(kinds), stages, detour, conclude)


class _Handover(Module):
    stage: Any
    to: Any = static()


def _begin(handover: _Handover) -> tuple[Stage, Array]:
    return _with_turns(handover.to.begin(handover.stage.finish()))


def _ask(stage: Stage) -> tuple[Batch]:
    return (stage.ask(),)


def _tell(stage: Stage, batch: Batch, answers: tuple[Array, Array | None]) -> tuple[Stage, Array]:
    return _with_turns(stage.tell(batch, *answers))


def _with_turns(stage: Stage) -> tuple[Stage, Array]:
    """With how many more turns it is sure to take, which is positive unless it is done or pauses."""
    turns = jnp.where(stage.pauses, _PAUSE, jnp.maximum(stage.least_turns, 1))
    return stage, jnp.where(stage.is_done, _ASIDE * jnp.int32(stage.turns_aside), turns)


def _conclude(handover: _Handover) -> tuple[PyTree]:
    return (handover.to(handover.stage),)
