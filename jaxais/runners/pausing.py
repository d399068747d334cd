"""How long work pauses: it is done in pieces, and between two of them Python has its turn.

That turn is a `Pause`, which moves the progress bar and writes the checkpoint. It is also when Ctrl-C is heard. The
pieces of `sample` are its batches of evaluations, those of `study` are batches of repetitions, and those of a `Loop`
are blocks of steps. Every block is the same executable, so where the pauses fall changes no bit of the result.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxais._jax import compiling, guards
from jaxais._jax.process import is_on_cpu
from jaxais._jax.program import Operations
from jaxais._jax.staging import entry_point, serial_options
from jaxais.archive import naming, old_checkpoints
from jaxais.archive.checkpoint import Checkpoint, Contents
from jaxais.core import control, devices, memory
from jaxais.core.module import Module, PyTree, static
from jaxais.runners.progress import ProgressBar

_SECONDS_A_BLOCK = 0.5
_BRIEF = 10**7  # steps times the size of a step's largest array; such a loop runs for less time than it compiles
_STRIDE = 32  # steps that an accelerator takes without a word from the host
_MOST_GROWTH = 100  # of a block over the one before it, since later steps may cost more


class Carry(NamedTuple):
    """All that a loop needs to go on."""

    steps: Array
    state: PyTree
    outputs: PyTree


@dataclasses.dataclass(frozen=True)
class Pause:
    """What happens between two pieces of work."""

    bar: ProgressBar
    checkpoint: Checkpoint | None

    def __call__(self, done: int, contents: Callable[[], Contents], *, is_last: bool) -> None:
        """After `done` units of work. `contents` gives all that is needed to go on."""
        if self.checkpoint is not None:
            self.checkpoint.offer(contents, is_last=is_last)
        self.bar.move_to(done)


NO_PAUSE = Pause(ProgressBar(1, "", enabled=False), None)


class Loop(Module):
    """A fixed number of steps, with what comes before and after them. Its methods are traced."""

    @property
    def length(self) -> int:
        raise NotImplementedError

    def begin(self) -> PyTree:
        """The state before the first step."""
        raise NotImplementedError

    def step(self, number: Array, state: PyTree) -> tuple[PyTree, PyTree]:
        """The next state, and an output to keep."""
        raise NotImplementedError

    def finish(self, state: PyTree, outputs: PyTree) -> PyTree:
        """The result, from the last state and the stacked outputs."""
        raise NotImplementedError

    def require_room(self, state: PyTree, output: PyTree) -> None:
        """Refuse a loop by itself whose state and outputs, given as shapes, cannot fit in memory."""


@entry_point
def at_once(loop: Loop) -> PyTree:
    """The loop's result with no pause, as part of a caller's program or where processes could not agree on one."""

    def counted(carry: tuple[Array, PyTree], _: None) -> tuple[tuple[Array, PyTree], PyTree]:
        state, output = loop.step(*carry)
        return (carry[0] + 1, state), output

    (_, state), outputs = control.scan(counted, (jnp.int32(0), loop.begin()), length=loop.length)
    return loop.finish(state, outputs)


def in_blocks(loop: Loop, pause: Pause, mesh: Mesh | None = None, *, serial: bool = False) -> PyTree:
    """The loop's result, in blocks of steps that the clock sizes. `serial` is as for `entry_point`."""

    stride = 1 if is_on_cpu(mesh) else _stride(loop)
    compiled = _compiled_together(loop, stride, serial) if mesh is None and compiling.is_unplaced(loop) else {}

    def call(piece: Any, *carry: PyTree) -> PyTree:
        if compiled:
            return compiled[piece].result()(loop, *carry)
        return devices.call_on(mesh, piece, (loop, *carry), *[stride] * (piece is _advance))

    if compiled:
        held = memory.analysis(compiled[_begin].result()).output_size_in_bytes
        for piece, executable in compiled.items():
            memory.require_room_to_run(executable.result(), besides=held * (piece is not _begin))
    carry, steps = call(_begin), 1
    if (checkpoint := pause.checkpoint) is not None and checkpoint.saved:
        if checkpoint.is_in_doubt:
            carry = call(_advance, carry, np.int32(1))
            if checkpoint.is_old:
                old_checkpoints.convert_a_loop(checkpoint, carry)
            else:
                checkpoint.confirm_by_the_first(carry)
            checkpoint.note_the_first(carry)
        carry = jax.tree.map(jnp.array, checkpoint.restored(carry)) if checkpoint.saved else carry
    done = int(carry[0])
    steps = stride if done else steps  # so that the strides fall where they do in an unbroken run
    while done < loop.length:
        began, done = time.perf_counter(), min(done + steps, loop.length)
        carry = jax.block_until_ready(call(_advance, carry, np.int32(done)))
        steps = int(steps * min(_SECONDS_A_BLOCK / max(time.perf_counter() - began, 1e-9), _MOST_GROWTH))
        steps = max(steps // stride, 1) * stride
        if checkpoint is not None and done == 1:
            checkpoint.note_the_first(carry)
        pause(done, lambda carry=carry: (naming.named(carry), {}), is_last=done == loop.length)  # type: ignore[misc]
    pause.bar.move_to(done)
    return call(_finish, carry)


def _stride(loop: Loop) -> int:
    """For an accelerator. A step that calls Python waits for the host in any case, and may take long."""
    step = _operations_of_a_step(loop, jax.eval_shape(_begin, loop))
    return 1 if step.calls_python else max(min(_STRIDE, loop.length - 1), 1)


def _operations_of_a_step(loop: Loop, carry: PyTree) -> Operations:
    return Operations(_step.trace(loop, *carry[:2]).jaxpr.jaxpr)


class _Shelf(Module):
    """For the executables of one kind of loop. JAX's cache of traces holds it, so it is as specific and as lasting."""

    get: Callable[[], dict[Any, Future[Any]]] = static()


@functools.partial(jax.jit, static_argnums=1)
def _shelf(_: Loop, _stride: int) -> _Shelf:
    executables: dict[Any, Future[Any]] = {}
    return _Shelf(lambda: executables)


def _compiled_together(loop: Loop, stride: int, serial: bool) -> dict[Any, Future[Any]]:
    """The three pieces, each compiling while the next is traced. A loop with little to do gets a quicker compiler."""

    def traced(piece: Any, *carry: PyTree, **sizes: int) -> Any:
        function = guards.guarded(functools.partial(piece.__wrapped__, **sizes) if sizes else piece.__wrapped__)
        return jax.jit(function, donate_argnums=(1,) * (piece is _advance)).trace(loop, *carry)

    def started(piece: Any, effort: str) -> Future[Any]:
        return compiling.in_background(
            piece.lower(), compiling.options_for(effort) | (serial_options() if serial else {})
        )

    if not (executables := _shelf.eval_shape(loop, stride).get()):
        with compiling.collecting_no_garbage():
            carry = (begin := traced(_begin)).out_info
            is_brief = loop.length * _operations_of_a_step(loop, carry).largest_array < _BRIEF
            executables |= {
                _advance: started(
                    traced(_advance, carry, np.int32(0), stride=stride), "shared" if is_brief and not serial else "full"
                ),
                _begin: started(begin, "none" if is_brief else "quick"),
                _finish: started(traced(_finish, carry), "quick" if is_brief else "full"),
            }
    return executables


def require_room(loop: Loop) -> None:
    """Refuse a loop that cannot fit, as `in_blocks` does. Inside a caller's program, unread outputs take no room."""
    jax.eval_shape(_begin, loop)


@jax.jit
def _step(loop: Loop, number: Array, state: PyTree) -> tuple[PyTree, PyTree]:
    """Jitted so that it is traced once, for its shapes and for the blocks."""
    return loop.step(number, state)


@entry_point
def _begin(loop: Loop) -> Carry:
    zero, state = jnp.int32(0), jax.tree.map(jnp.asarray, loop.begin())
    # As in a scan, a Python number takes the type that the first step gives it.
    later = jax.eval_shape(_step, loop, zero, state)[0]
    with contextlib.suppress(ValueError):  # a step that changes the state's structure gets the loop's own error
        state = control.with_types(state, later)
    output = jax.eval_shape(_step, loop, zero, state)[1]
    loop.require_room(state, output)
    return Carry(zero, state, jax.tree.map(lambda x: jnp.zeros((loop.length, *x.shape), x.dtype), output))


@functools.partial(entry_point, donate_argnums=1, static_argnums=3)
def _advance(loop: Loop, carry: Carry, stop: Array, stride: int) -> Carry:
    """A GPU asks the host whether to go on after each trip of a loop, unless the count of trips is fixed."""

    def advance(carry: Carry) -> Carry:
        number, state, outputs = carry
        state, output = _step(loop, number, state)
        return Carry(number + 1, state, control.with_row(outputs, number, output))

    def take_a_stride(carry: Carry) -> Carry:
        return lax.fori_loop(0, stride, lambda _, carry: advance(carry), carry)

    later = carry if stride == 1 else lax.while_loop(lambda carry: carry[0] <= stop - stride, take_a_stride, carry)
    return control.with_types(lax.while_loop(lambda carry: carry[0] < stop, advance, later), carry)


@entry_point
def _finish(loop: Loop, carry: Carry) -> PyTree:
    return loop.finish(*carry[1:])
