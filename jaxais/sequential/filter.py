"""What every particle filter shares: `init`, `step` and `result`, the run over a series, and the propagation."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import derivatives, jumps
from jaxais._jax.program import snapshot
from jaxais._jax.staging import is_outermost
from jaxais.archive.container import PathLike
from jaxais.core import checks, control, memory
from jaxais.core.functions import up_to_date, user_function
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.estimates import repeats
from jaxais.models import kinds
from jaxais.models.kinds import Circles
from jaxais.numerics import random
from jaxais.runners.pausing import Loop
from jaxais.sequential import model as models
from jaxais.sequential.model import StateSpaceModel
from jaxais.sequential.result import FilterResult
from jaxais.sequential.rounding import at_needed_precision, is_seen_to_round, needs_float64
from jaxais.sequential.running import run_loop
from jaxais.sequential.state import FilterState, FilterStep, Moved

Statistic = Callable[[PyTree], PyTree]


class Seen(Module):
    """What a step is given."""

    t: Array
    observation: PyTree  # None if it is known to be missing before the run
    is_missing: Array
    reference: PyTree

    def log_term(self, model: StateSpaceModel, name: str, *states: PyTree) -> Array:
        """For each particle, the model's log density `name`, which takes the observation. Zero if that is missing."""
        if self.observation is None:
            return jnp.zeros(models.count(states), models.float_type(states))
        each = jax.vmap(lambda *own: models.log_term(model, name, *own, self.observation, self.t))
        return jnp.where(self.is_missing, 0, models.vectorised(each, states)(*states))

    def log_likelihoods(self, model: StateSpaceModel, states: PyTree) -> Array:
        """`log_observation` at new particles, whose derivative is refused if it would miss a jump."""
        terms, bare = self.log_term(model, "log_observation", states), models.unrecorded(model)
        if self.observation is None:
            return terms

        def at(state: PyTree) -> Array:
            return jnp.where(
                self.is_missing, 0, models.log_term(bare, "log_observation", state, self.observation, self.t)
            )

        return jumps.guarded(terms, at, states, "log_observation")

    def with_fixed_edges(self, value: Array, model: StateSpaceModel, parents: PyTree, children: PyTree) -> Array:
        """`value`, whose derivative is refused if it would miss a jump of `log_transition`."""

        def at(pair: tuple[PyTree, PyTree]) -> Array:
            return models.log_term(models.unrecorded(model), "log_transition", *pair, self.t)

        return jumps.guarded(value, at, (parents, children), "log_transition")


class Filter(Module):
    """A particle filter, as `bootstrap_filter` and the rest return it.

    Give it to `run_filter` with a series of observations. To take one observation at a time, use `init`, `step` and
    `result`.
    """

    model: StateSpaceModel
    num_particles: int = static()
    is_guided: bool = static()

    is_conditional: ClassVar[bool] = False
    runner: ClassVar[str] = "jaxais.sequential.run_filter(key, filter, observations)"  # for the error of `run`

    def init(
        self,
        key: Array,
        *,
        keep_paths: bool = False,
        statistic: Statistic | None = None,
        reference: PyTree = None,
        periodic: PyTree = None,
        bounds: Any = None,
    ) -> FilterState:
        """Return the state of the filter before any observation.

        The options are those of `run_filter`, except that `reference` is only the first state of the reference path.
        """
        statistic = None if statistic is None else user_function("statistic", statistic)
        needs_float64(False, self, None)
        state = self._init(
            key := checks.random_key(key), statistic, first := self._reference(reference), bool(keep_paths)
        )
        return state.replace(_circles=self._circles(key, statistic, first, periodic, bounds)).set_fields(_is_new=True)

    def _circles(self, key: Array, statistic: Any, first: PyTree, periodic: PyTree, bounds: Any) -> Circles:
        """From a user's options."""
        if periodic is None:
            if bounds is not None:
                raise ValueError("bounds give the period of the coordinates that periodic marks, so pass that too.")
            return ()

        def one() -> PyTree:
            state = self._init(key, statistic or self._own_statistic, first, False)
            return models.take(state._recorded(state.particles)[1], 0)

        return kinds.circles(periodic, bounds, Layout.of_point("The state", jax.eval_shape(one)))

    def step(
        self, key: Array, state: FilterState, observation: PyTree, *, reference: PyTree = None
    ) -> tuple[FilterState, FilterStep]:
        """Take in one observation, and return the next state and a record of the step.

        The record has `.mean`, `.std`, `.ess`, `.log_increment` and `.resampled`. The observation counts as missing if
        it is `None`, or if all its numbers are NaN. For a conditional filter, `reference` is the next state of the
        reference path.
        """
        if not isinstance(state, FilterState):
            raise TypeError(f"state must be what init or step returned, not a {type(state).__name__}.")
        if state._log_weights.shape != (self.num_particles,):
            raise ValueError(f"state has weights of shape {state._log_weights.shape}, not ({self.num_particles},).")
        observation = checks.arrays("observation", observation)
        if hasattr(state, "_is_new") and checks.is_concrete(observation):  # the first stands for the whole series
            needs_float64(False, self, jax.tree.map(lambda leaf: np.asarray(leaf)[None], observation))
        if checks.is_concrete(state.step):
            models.require_inputs(self.model, state.particles, observation, state.step)
        return self._step(checks.random_key(key), state, observation, self._reference(reference))

    def result(self, state: FilterState, steps: FilterStep | None = None) -> FilterResult:
        """Return a `FilterResult` with the estimates so far.

        To get the estimates of every step too, pass the records of all the `steps`, stacked as `lax.scan` stacks them.
        """
        if steps is not None:
            found = steps.ess.shape if isinstance(steps, FilterStep) else ()
            if len(found) != 1 or (checks.is_concrete(state.step) and found[0] != state.step):
                raise ValueError("steps must be the records of every step since init, stacked as lax.scan does.")
        return FilterResult(state, steps)

    def _reference(self, reference: PyTree) -> PyTree:
        if (reference is None) == self.is_conditional:
            raise TypeError("reference is needed by conditional_filter, and is for no other filter.")
        return checks.arrays("reference", reference)

    @functools.partial(jax.jit, static_argnames="keep_paths")
    def _init(self, key: Array, statistic: Statistic | None, reference: PyTree, keep_paths: bool) -> FilterState:
        memory.require_draws("num_particles", self.num_particles, 1, "float32")  # the least that a state can be
        particles, scores = self._first(key, reference)
        state = FilterState.of(particles, keep_paths, statistic, self.is_conditional)
        # The mean of the scores is zero but for chance, and it leaves the first increment with the total.
        return state.replace(_log_weights=scores, _total=derivatives.as_that_of(state._total, _total, scores))

    def _first(self, key: Array, reference: PyTree) -> tuple[PyTree, Array]:
        """The first particles, and zeros for their log weights."""
        particles = _pinned(models.first_states(key, self.model, self.num_particles), reference)
        return models.with_scores(self.model, "initial", particles)

    @jax.jit
    def _step(
        self, key: Array, state: FilterState, observation: PyTree, reference: PyTree
    ) -> tuple[FilterState, FilterStep]:
        if reference is not None:
            reference = models.like("reference", reference, models.take(state.particles, 0))
        return state._after(self._move(key, state, Seen(state.step, *models.unmasked(observation), reference)))

    def _start(
        self,
        key: Array,
        observations: PyTree,
        statistic: Statistic | None = None,
        reference: PyTree = None,
        keep_paths: bool = False,
    ) -> FilterState:
        """The first state of a run over `observations`, with the run's key."""
        state = self._init(random.fold_in(key, jnp.uint32(0)), statistic, reference, keep_paths)
        last = jax.eval_shape(lambda series: models.take(series, 0), observations)
        models.require_inputs(self.model, state.particles, last, models.count(observations) - 1)
        return state

    def _checked_indices(self, key: Array, observations: PyTree, reference: PyTree = None) -> Array | None:
        """As `models.checked_indices`, if there are integers to read by."""
        if not any(map(_may_index, jax.tree.leaves((self.model, observations)))):
            return None
        states = jax.eval_shape(lambda: self._start(key, observations, None, reference)).particles
        return models.checked_indices(self.model, states, observations)

    def _advance(
        self, key: Array, state: FilterState, observation: PyTree, reference: PyTree = None
    ) -> tuple[FilterState, FilterStep]:
        """The next step of a run, with the run's key."""
        return self._step(random.fold_in(key, state.step + 1), state, observation, reference)

    @property
    def _own_statistic(self) -> Statistic | None:
        """What it records of a particle by default, if that is not the particle itself."""
        return None

    def _resized(self, size: int) -> "Filter":
        """The same filter with another number of particles."""
        return self.replace(num_particles=size)

    def _move(self, key: Array, state: FilterState, seen: Seen) -> Moved:
        """Resample, propagate and weigh."""
        raise NotImplementedError

    def _propagate(self, key: Array, parents: PyTree, log_weights: Array, seen: Seen) -> tuple[PyTree, Array]:
        """A child of each parent, and its log weight."""
        model = self.model

        def weighed(children: PyTree, correction: Array | float) -> tuple[PyTree, Array]:
            gain = seen.log_likelihoods(model, children) + correction
            return children, jnp.where(log_weights > -jnp.inf, log_weights + gain, -jnp.inf)

        def drawn(name: str, *given: Any) -> tuple[PyTree, Array]:
            children = _pinned(models.next_states(key, model, name, parents, *given), seen.reference)
            return models.with_scores(model, name, children, parents, *given)

        def blind() -> tuple[PyTree, Array]:
            return weighed(*drawn("transition", seen.t))

        if not self.is_guided or seen.observation is None:
            return blind()
        children, scores = drawn("propose", seen.observation, seen.t)
        log_prior = jax.vmap(lambda *pair: models.log_term(model, "log_transition", *pair, seen.t))(parents, children)
        log_prior = seen.with_fixed_edges(log_prior, model, parents, children)
        guided = weighed(children, log_prior - seen.log_term(model, "log_proposal", parents, children) + scores)
        return control.update_if(seen.is_missing, blind, guided)


def _total(log_weights: Array) -> Array:
    return jnp.sum(jnp.exp(log_weights))


def _pinned(particles: PyTree, reference: PyTree) -> PyTree:
    """With the reference, if there is one, as the first particle."""
    if reference is None:
        return particles
    reference = models.like("reference", reference, models.take(particles, 0))
    return jax.tree.map(lambda leaf, own: leaf.at[0].set(own), particles, reference)


def checked_filter(name: str, value: Any) -> Filter:
    if not isinstance(value, Filter):
        raise TypeError(f"{name} must be a filter such as bootstrap_filter(model, num_particles=100), not {value!r}.")
    return snapshot(up_to_date(value))


def unconditional(name: str, filter: Any) -> Filter:
    if (filter := checked_filter(name, filter)).is_conditional:
        raise TypeError(f"{name} cannot be a conditional_filter here, since its estimates are biased by its reference.")
    return filter


@repeats.known_by_key
@at_needed_precision
def run_filter(
    key: Array,
    filter: Filter,
    observations: PyTree,
    *,
    keep_paths: bool = False,
    statistic: Statistic | None = None,
    reference: PyTree = None,
    periodic: PyTree = None,
    bounds: Any = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> FilterResult:
    """Run a particle filter over a series, as one compiled loop.

    Args:
        key: a JAX random key. The same key gives the same result.
        filter: a particle filter, such as `bootstrap_filter(model, num_particles=1000)`.
        observations: an array or a pytree, with a leading axis of T steps. An observation whose numbers are all NaN
            counts as missing. If float32 would round away part of their changes, or of the state's, or spoil their
            density, the filter runs in float64.
        keep_paths: whether to keep every step's particles, for `quantile`, `paths`, `draw_paths` and `to_arviz`.
            Otherwise the run holds the particles of only one step at a time, and records a few numbers for each step.
        statistic: a function of one state, whose mean and standard deviation are recorded in place of those of the
            state.
        reference: for `conditional_filter`, the path of T + 1 states that its first particle follows.
        periodic: a mask over the state, or over the `statistic` if there is one. It is True for each coordinate that is
            an angle, whose estimates are then circular. A dict may leave the others out.
        bounds: `(low, high)`, one period apart, for the periodic coordinates. By default they are −π and π.
        progress, checkpoint: as for `jaxais.run`.

    Raises:
        SamplingError: if a weight was NaN or +inf. If every particle loses its weight, the run only warns. Then
            `log_evidence` is −inf, and `failed_at` is the step at which that happened. Under `jit` or `vmap` there is
            no error or warning until you call the result's `check`.
    """
    key, filter, observations = checks.random_key(key), checked_filter("filter", filter), models.series(observations)
    statistic = None if statistic is None else user_function("statistic", statistic)
    reference, steps = filter._reference(reference), models.count(observations)
    if any(leaf.shape[:1] != (steps + 1,) for leaf in jax.tree.leaves(reference)):
        raise ValueError(
            f"A reference path must hold the first state and one for each of {steps} observations, {steps + 1} in all, "
            f"but has shape {jax.tree.map(jnp.shape, reference)}."
        )
    if keep_paths and is_outermost():
        state = jax.eval_shape(lambda: filter._init(key, None, None, False))
        advice = "Leave out keep_paths, which the likelihood and the moments do not need, or use fewer particles."
        memory.require_room("Keeping the paths", steps * memory.bytes_of(state), advice)
    zero = filter._checked_indices(key, observations, models.take(reference, 0))
    circles = filter._circles(key, statistic, models.take(reference, 0), periodic, bounds)
    loop = _Series(key, filter, observations, statistic, reference, bool(keep_paths), circles)
    named = {"key": key, "observations": observations, "reference": reference}
    result = run_loop(loop, "run_filter", named, progress, checkpoint)
    result = result.replace(_is_rounded=is_seen_to_round(key, filter.model, observations, result.state.particles))
    return derivatives.plus(result, zero).check()


def _may_index(leaf: Any) -> bool:
    return jnp.ndim(leaf) > 0 and jnp.issubdtype(leaf.dtype, jnp.integer)


class _Series(Loop):
    key: Array
    filter: Filter
    observations: PyTree
    statistic: Statistic | None
    reference: PyTree
    keep_paths: bool = static()
    circles: Circles = static(default=())

    @property
    def length(self) -> int:
        return models.count(self.observations)

    def begin(self) -> FilterState:
        first = models.take(self.reference, 0)
        state = self.filter._start(self.key, self.observations, self.statistic, first, self.keep_paths)
        return state.replace(_circles=self.circles)

    def step(self, number: Array, state: FilterState) -> tuple[FilterState, FilterStep]:
        given = models.take(self.observations, number), models.take(self.reference, number + 1)
        return self.filter._advance(self.key, state, *given)

    def finish(self, state: FilterState, outputs: FilterStep) -> FilterResult:
        return FilterResult(state, outputs)
