"""Whether float32 would spoil a run over a series, by rounding its observations, their density or its states."""

import functools
import operator
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.program import Program
from jaxais._jax.staging import entry_point, is_alone, outside_any_trace
from jaxais._jax.widening import with_64_bit_leaves, with_64_bits
from jaxais.core import checks, roundoff
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.core.precision import Function, all_in_float64
from jaxais.sequential import model as models

_HARMLESS = 5e-3  # in the log density of one observation, or as a share of a state's step
_FAR = 1e4  # a ratio of sizes; below it, a state cannot be so many of its steps from zero that they are rounded
_STATES = 16
_FEW_GAPS = 3  # between float32 numbers, in a step that rounding spoils
_NEARER = 1024  # times, to zero, where a state's noise would show


def at_needed_precision(function: Function) -> Function:
    """A function of a key, a filter and observations, which runs in float64 if it must."""

    @functools.wraps(function)
    def call(key: Array, filter: Any, observations: PyTree, **options: Any) -> Any:
        if needs_float64(is_alone((key, filter)), filter, observations):
            return all_in_float64(function, key, filter, checks.arrays("observations", observations), **options)
        return function(key, filter, observations, **options)

    return cast(Function, call)


def filter_at_first(make_filter: Callable[[PyTree], Any], start: PyTree) -> Any:
    """The filter for the first of these parameters, or None if they are traced or make none."""

    def make() -> Any:
        with jax.ensure_compile_time_eval():
            return make_filter(jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], checks.arrays("start", start)))

    return roundoff.unless_faulty(make) if checks.is_concrete(start) and not jax.enable_x64.value else None


def needs_float64(can_widen: bool, filter: Any, observations: Any) -> bool:
    """As `is_spoilt`, for a filter. Of anything else, only the observations count."""
    if jax.enable_x64.value:
        return False
    observations = checks.arrays("observations", observations)
    if not isinstance(model := getattr(filter, "model", None), models.StateSpaceModel):
        return is_spoilt(can_widen, None, lambda: None, observations)
    bare = models.unrecorded(model)

    def log_observation(state: PyTree, observation: PyTree, t: Any) -> Array:
        return jax.tree.map(jnp.asarray, bare).log_observation(state, observation, t)

    def typical() -> PyTree:
        shapes = jax.eval_shape(lambda: bare.initial(jax.random.key(0)))
        return jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), shapes)

    if is_spoilt(can_widen, log_observation, typical, observations):
        return True
    is_off = checks.is_concrete(bare) and _rounds_the_steps(bare, _HARMLESS if can_widen else roundoff.HARMFUL)
    if is_off and not can_widen:
        raise roundoff.refusal("the steps of this model's state")
    return is_off


def is_spoilt(
    can_widen: bool,
    log_term: Callable[..., Any] | None,
    typical: Callable[[], PyTree],
    observations: PyTree,
    *,
    is_ordered: bool = True,
) -> bool:
    """Whether a run that `can_widen` should. One that cannot is refused, if the harm is great.

    `log_term` takes a position, an observation and its step. `typical` gives a position from which to find its mode.
    """
    if jax.enable_x64.value or observations is None or not checks.is_concrete(observations):
        return False
    if _are_coarse(jax.tree.map(np.asarray, checks.arrays("observations", observations)), is_ordered):
        raise ValueError(
            "The observations are so far from zero that float32 has already rounded away part of their changes. Keep "
            "them in NumPy's float64, which jnp.array does not, or subtract a typical value first."
        )
    if can_widen and models.would_be_rounded(observations, is_ordered=is_ordered):
        return True
    observations = models.series(observations, is_ordered=is_ordered)
    if log_term is None or not jax.tree.leaves(position := roundoff.unless_faulty(typical)):
        return False
    is_off = _has_a_spoilt_term(log_term, position, observations, _HARMLESS if can_widen else roundoff.HARMFUL)
    if is_off and not can_widen:
        raise roundoff.refusal("the density of these observations")
    return is_off


def is_seen_to_round(key: Array, model: Any, observations: PyTree, particles: PyTree) -> Array | None:
    """For a finished run whose traced model or data could not be checked before it. It is None for any other."""
    if jax.enable_x64.value or checks.is_concrete((model, observations)):
        return None
    model, observations, particles = lax.stop_gradient((models.unrecorded(model), observations, particles))
    lost = roundoff.unless_faulty(_loses_its_noise, key, model, models.take(particles, 0))
    return jnp.asarray(_are_coarse(observations)) | (False if lost is None else lost)


def _are_coarse(observations: PyTree, is_ordered: bool = True) -> Any:
    """Whether most changes of some column span only a few float32 numbers."""

    def of_leaf(leaf: Any) -> Any:
        steps = leaf[1:] - (leaf[:-1] if is_ordered else leaf[:1])
        is_small, has_changed = roundoff.is_unresolved(leaf[1:], steps, _FEW_GAPS), abs(steps) > 0
        return (2 * (is_small & has_changed).sum(axis=0) > has_changed.sum(axis=0)).any()

    with np.errstate(all="ignore"):
        series = [leaf for leaf in jax.tree.leaves(observations) if leaf.ndim and leaf.dtype == np.float32]
        return functools.reduce(operator.or_, map(of_leaf, series), False)


def _loses_its_noise(key: Array, model: models.StateSpaceModel, state: PyTree) -> Array:
    """Whether some coordinate's next values hardly differ from here, though they do from a state nearer zero."""
    starts = jax.tree.map(lambda x: jnp.stack([x, x / _NEARER if x.dtype == np.float32 else x]), state)
    keys = jax.random.split(key, _STATES)
    found = jax.vmap(lambda start: jax.vmap(lambda key: model.transition(key, start, jnp.int32(0)))(keys))(starts)

    def of_leaf(leaf: Array) -> Array:
        here, nearer = jnp.ptp(leaf, axis=1)
        return jnp.any(roundoff.is_unresolved(leaf[0, 0], here, _FEW_GAPS) & (nearer > 0))

    return jnp.any(jnp.array([of_leaf(leaf) for leaf in jax.tree.leaves(found) if leaf.dtype == np.float32]))


def _rounds_the_steps(model: models.StateSpaceModel, share: float) -> bool:
    """Whether the state lies so far from zero that float32 would move it by that share of its first step's noise."""

    def twins(number: Array) -> PyTree:
        own, keys = jax.tree.map(jnp.asarray, with_64_bit_leaves(model)), jax.random.split(jax.random.key(number), 3)
        first = own.initial(keys[0])
        return jax.vmap(lambda key: own.transition(key, first, jnp.int32(0)))(keys[1:])

    with with_64_bits():
        program = roundoff.unless_faulty(lambda: Program.of(twins, np.int32(0), free_numbers=True))
        if program is None or not checks.is_concrete(program) or program.operations.calls_python:
            return False
        if not roundoff.differ_widely(roundoff.sizes_of(program), _FAR):
            return False
        with outside_any_trace():
            found = jax.device_get(jax.tree.leaves(_at_each(program, np.arange(_STATES, dtype=np.int32))))

    def is_rounded(pairs: np.ndarray) -> bool:
        noise, sizes = np.median(np.abs(pairs[:, 0] - pairs[:, 1]), axis=0), np.min(np.abs(pairs), axis=(0, 1))
        return bool(np.any((noise > 0) & (sizes * np.finfo(np.float32).eps / 4 > share * noise)))

    with np.errstate(all="ignore"):
        return any(is_rounded(leaf) for leaf in found if leaf.dtype == np.float64)


@entry_point
def _at_each(program: Program, numbers: Any) -> PyTree:
    return jax.vmap(program)(numbers)


def _has_a_spoilt_term(log_term: Callable[..., Any], position: PyTree, observations: PyTree, harmless: float) -> bool:
    """The largest observation stands for all of them."""
    with outside_any_trace():
        rows, layout = jax.tree.map(np.asarray, observations), Layout.of_point("The state", position)
        start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(position)])
    sizes = sum(np.abs(leaf.reshape(len(leaf), -1).astype(float)).sum(axis=1) for leaf in jax.tree.leaves(rows))
    t = int(np.argmax(np.nan_to_num(sizes, nan=-1)))

    def at(x: Array) -> Array:
        state = jax.tree.map(lambda new, old: new if old.dtype.kind == "f" else old, layout.unflatten(x), position)
        observation = jax.tree.map(lambda leaf: jnp.asarray(leaf[t : t + 1])[0], rows)
        return jnp.sum(log_term(state, observation, jnp.int32(t)))

    return roundoff.spoils(at, start, harmless)
