"""`Integrator`: the machine inside `sample`, for users who evaluate the target themselves."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxais._jax.staging import is_alone
from jaxais.auto import flattening
from jaxais.auto.check import going_on
from jaxais.auto.driver.machine import Turn
from jaxais.auto.method import Start
from jaxais.auto.results.fit import Fit
from jaxais.auto.results.reported import Reported
from jaxais.auto.stored import record
from jaxais.auto.stored.resuming import Run, State
from jaxais.core import checks, host
from jaxais.core.module import PyTree
from jaxais.models.model import Model
from jaxais.transforms.chart import Chart


class Integrator:
    """The method of `sample`, with the evaluations left to you. It asks for a batch, and you tell it the values.

    This suits a likelihood that runs on a cluster or in another language. Call `init` to get a state. Then call `ask`
    and `tell` in turn until `done` is true, and finally call `result`. If you supply gradients, `wants_gradients` says
    which batches need them.

    No method changes the state that it is given. You can store a state at any point with `jaxais.save`, and read it
    back with `jaxais.load`. An integrator cannot be used under `jit` or `vmap`.

    Args:
        init, budget, bounds, periodic, integer, scale, tolerance, draws: as for `sample`.
        gradients: whether you will give `tell` the gradients of the log density too. If not, the run estimates them by
            finite differences.
    """

    def __init__(
        self,
        init: PyTree,
        *,
        budget: int | None = None,
        bounds: tuple[PyTree, PyTree] | None = None,
        periodic: PyTree = None,
        integer: PyTree = None,
        scale: PyTree = None,
        tolerance: float | None = None,
        draws: PyTree = None,
        gradients: bool = False,
    ) -> None:
        if not isinstance(gradients, bool | np.bool_):
            raise TypeError(f"gradients must be True or False, not {gradients!r}. The gradients themselves go to tell.")
        if isinstance(init, Model):
            raise TypeError(
                "init must be a position. To use a model, give it to jaxais.sample, which evaluates it for you."
            )
        kinds, self._has_gradient = {"bounds": bounds, "periodic": periodic, "integer": integer}, bool(gradients)
        self._view, self._given = flattening.flattened(
            None, init, budget=budget, scale=scale, tolerance=tolerance, draws=draws, **kinds
        )
        _refuse_a_trace(self._given.arrays)
        arguments = self._given.digests(), self._has_gradient, *([] if self._view is None else [self._view.kinds])
        self._digest = hashlib.sha256(repr(arguments).encode()).hexdigest()

    def init(self, key: Array) -> State:
        """Return the first state. With the same key and the same log densities, the result is that of `sample`."""
        _refuse_a_trace(key)
        run, turn = Run.begun(self._given.start(checks.random_key(key), has_gradient=self._has_gradient))
        return run.state(turn).replace(_owner=self._digest)

    def done(self, state: State) -> bool:
        """Whether the run has ended, so that `result` can be called."""
        return self._own(state).is_done

    def ask(self, state: State) -> PyTree:
        """Return the next batch of positions at which to evaluate the log density.

        They are NumPy arrays in the structure of `init`, with a leading axis for the batch. Asking twice with the same
        state gives the same positions.
        """
        points: Any = np.array(self._asked("ask", state))
        view = self._view
        return self._given.layout.unflatten(points) if view is None else view.layout.draws(view.positions(points))

    def wants_gradients(self, state: State) -> bool:
        """Whether `tell` needs the gradients for this batch. For most batches it does not, and you can omit them."""
        resumed = None if self.done(state) else Run.resumed(state, self._start())
        return resumed is not None and resumed[0].machine.compiled(state._stage).stage.wants_gradients

    def tell(self, state: State, log_densities: Any, *, gradients: PyTree = None) -> State:
        """Take the log densities of the batch that `ask` returned, and return the next state.

        Args:
            state: the state that you gave to `ask`.
            log_densities: one number for each position, in the same order. Give −inf outside the support. You may give
                NaN for a failed job: it counts as zero density. If it is among the final draws, `result` then raises a
                `SamplingError`, which holds the estimates.
            gradients: the gradient of the log density at each position, in the structure that `ask` returned.
        """
        _refuse_a_trace((log_densities, gradients))
        asked = np.asarray(self._asked("tell", state))
        count, is_wanted = len(asked), self.wants_gradients(state)
        values = _numbers("log_densities", log_densities)
        if values.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"log_densities must hold one number for each of the {count} positions that ask returned, but has "
                f"shape {values.shape}. The state is unchanged, so tell can be called again."
            )
        if gradients is not None and not self._has_gradient:
            raise ValueError(
                "gradients were not promised when this Integrator was built. To use them, build the Integrator with "
                "gradients=True."
            )
        if gradients is None and is_wanted:
            raise ValueError(
                "gradients were promised by gradients=True, and this batch needs them. Pass them to tell as gradients=."
            )
        slopes = None if gradients is None else self._checked_gradients(gradients, state)
        answers = host.as_answers(values.reshape(count), slopes if is_wanted else None, self._given.init.dtype)
        if self._view is not None:
            answers = self._over_the_chart(self._view.chart, asked, *answers)
        run, turn = self._run(state)
        if not np.array_equal(turn.batch[0], asked):  # another release's batch is only counted
            calls = zip(record.CALLS.values(), jax.tree.leaves(record.calls_in(state._arrays).plus(count)), strict=True)
            run, turn = self._run(state.replace(_arrays=state._arrays | dict(calls)))
            return run.state(turn).replace(_owner=self._digest)
        turn = run.machine.tell(turn, answers)
        if not turn.batch or going_on.breaks_off(run, self._given, turn):
            run, turn, _ = going_on.after(run, turn.as_the_last(), self._given, self._start())
        return run.state(turn).replace(_owner=self._digest)

    def result(self, state: State) -> Fit:
        """Return the result of a finished run. It is what `sample` returns, with the same warnings and errors."""
        if not self.done(state):
            raise ValueError(
                f"The run is not done: it has had {state.num_evals} of at most {self._given.limit} evaluations. "
                "Call ask and tell until done(state)."
            )
        run, turn = self._run(state)
        fit = going_on.result(run, turn, self._given)._checked()
        return fit if self._view is None else Reported.of(fit, self._view)

    @staticmethod
    def _over_the_chart(chart: Chart, points: np.ndarray, values: np.ndarray, *gradients: np.ndarray) -> list[Any]:
        x, log_jacobians = chart.outward(points)
        return [values + log_jacobians.sum(axis=1), *(chart.pulled_back(x, log_jacobians, g) for g in gradients)]

    def _start(self) -> Start:
        """A state holds its own seed, so any key will do."""
        return self._given.start(jax.random.key(0), has_gradient=self._has_gradient)

    def _run(self, state: State) -> tuple[Run, Turn]:
        """The turn has its own copy of the arrays."""
        return Run.resumed(state, self._start()) or Run.from_the_record(state, self._given, self._start())

    def _own(self, state: Any) -> State:
        if not isinstance(state, State):
            raise TypeError(f"state must be what init or tell returned, not a {type(state).__name__}.")
        if state._owner != self._digest or state._limit > self._given.limit:
            raise ValueError(
                "state belongs to an Integrator with other arguments, or in another precision. Build this one with the "
                "same init, budget, bounds, periodic, integer, scale, tolerance, draws and gradients."
            )
        return state

    def _asked(self, caller: str, state: State) -> Array:
        if self.done(state):
            raise ValueError(f"The run is done, so there is nothing to {caller}. Call result(state).")
        return state._arrays[record.POINTS]

    def _checked_gradients(self, gradients: PyTree, state: State) -> PyTree:
        positions = self.ask(state)
        wanted = jax.tree.map(np.shape, positions)
        try:
            found = jax.tree.map(lambda _, part: _numbers("gradients", part), positions, gradients)
        except ValueError:
            found = gradients
        if (shapes := jax.tree.map(np.shape, found)) != wanted:
            raise ValueError(
                f"gradients must have the shape of the positions that ask returned, {wanted}, not {str(shapes)[:200]}. "
                "The state is unchanged, so tell can be called again."
            )
        return found


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        if (array := host.unmasked(values)).dtype.kind in "fiu":
            return array
    except ValueError:  # a ragged list
        pass
    raise TypeError(f"{name} must be an array of real numbers, with NaN for one that failed, not {str(values)[:80]}.")


def _refuse_a_trace(arguments: PyTree) -> None:
    if not is_alone(arguments):
        raise ValueError("An Integrator cannot be used under jit or vmap. Use jaxais.sample there.")
