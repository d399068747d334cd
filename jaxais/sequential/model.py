"""State-space models: what a user writes for one particle, and its checked form for many."""

import contextlib
import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import derivatives, indices
from jaxais._jax.staging import stored
from jaxais.core import checks
from jaxais.core.functions import Methods
from jaxais.core.module import PyTree
from jaxais.numerics import doubles
from jaxais.numerics.keys import map_with_keys
from jaxais.sequential import indexing

_DENSITIES = {"initial": "log_initial", "transition": "log_transition", "propose": "log_proposal"}

_TELLING, _HARMFUL = 2e-3, 5e-2  # roundings, as shares of a step between observations
_NOISE = 1e-13  # a step that is so small a share of an observation is none


class StateSpaceModel(Methods):
    """A hidden Markov chain of states, seen through observations. Subclass it, and write the methods for one particle.

    The first state is not observed: step `t`, counted from zero, makes a transition and then meets observation `t`.
    States and observations are arrays or pytrees, real or integer.

    A subclass is a frozen dataclass and a pytree. Its annotated fields are traced, so changing them needs no new
    compilation. Put a value that sets the size of an array in a class attribute without an annotation.

    Some inputs vary with time, such as a covariate or the gap between two observations. Store one as a field with an
    entry for each step, and read it in the methods as `self.gaps[t]`. A run raises an error if such a field is too
    short.

    Every filter needs `initial`, `transition` and `log_observation`. The other methods are optional: `log_initial`,
    `log_transition`, `propose`, `log_proposal`, `predict`, `log_lookahead` and `observe`. The documentation of each
    filter says which of them it needs.
    """

    _ONLY_FOR: ClassVar[str | None] = None  # the one filter that takes it, if the others cannot
    _AT_EACH_STEP: ClassVar[tuple[str, ...]] = ()  # any more methods of a state and `t`

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if not field.metadata.get("static"):
                self.set_fields(**{field.name: jax.tree.map(_as_data, getattr(self, field.name), is_leaf=_is_series)})

    def initial(self, key: Array) -> PyTree:
        """Draw the first state. Its floating-point type sets the precision of the filter."""
        raise NotImplementedError

    def transition(self, key: Array, previous: PyTree, t: Array) -> PyTree:
        """Draw the state of step `t`, given the `previous` state."""
        raise NotImplementedError

    def log_observation(self, state: PyTree, observation: PyTree, t: Array) -> Any:
        """Return the normalised log density of the observation of step `t`, given the state."""
        raise NotImplementedError

    def log_initial(self, state: PyTree) -> Any:
        """Return the normalised log density with which `initial` draws `state`."""
        raise NotImplementedError

    def log_transition(self, previous: PyTree, state: PyTree, t: Array) -> Any:
        """Return the normalised log density with which `transition` draws `state`, given `previous`."""
        raise NotImplementedError

    def propose(self, key: Array, previous: PyTree, observation: PyTree, t: Array) -> PyTree:
        """Draw the next state from a proposal, which may use the observation as well as the `previous` state."""
        raise NotImplementedError

    def log_proposal(self, previous: PyTree, state: PyTree, observation: PyTree, t: Array) -> Any:
        """Return the normalised log density with which `propose` draws `state`."""
        raise NotImplementedError

    def predict(self, previous: PyTree, t: Array) -> PyTree:
        """Return a typical next state, such as the mean of `transition`."""
        raise NotImplementedError

    def log_lookahead(self, previous: PyTree, observation: PyTree, t: Array) -> Any:
        """Return an approximate log density of the observation, given the `previous` state.

        By default it is `log_observation` at the state that `predict` returns.
        """
        return self.log_observation(self.predict(previous, t), observation, t)

    def observe(self, key: Array, state: PyTree, t: Array) -> PyTree:
        """Draw an observation for step `t`, given the state."""
        raise NotImplementedError

    def _drawn_part(self, particles: PyTree) -> PyTree:
        """What its methods see of a filter's particles."""
        return particles


def _is_series(node: Any) -> bool:
    leaves = jax.tree.leaves(node) if isinstance(node, list) else []
    is_regular = leaves and len({jax.tree.structure(item) for item in node if item is not None}) == 1
    return bool(is_regular) and all(isinstance(x, numbers.Real) for x in leaves) and not isinstance(node[0], dict)


def _as_data(value: Any) -> Any:
    """A field, with an array for a list of numbers or a pandas Series, so that `t` can index it."""
    return checks.arrays("A field", value) if isinstance(value, list) else checks.data(value)


def defines(model: StateSpaceModel, name: str) -> bool:
    """Whether the user wrote the method `name`."""
    first = next(kind for kind in reversed(type(model).__mro__) if name in vars(kind))
    return getattr(type(model), name) is not getattr(first, name)


def checked(model: Any, user: str, *needs: str) -> StateSpaceModel:
    """A user's model, which has the required methods and those that `user` needs."""
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be an instance of a subclass of StateSpaceModel, not {model!r}.")
    if model._ONLY_FOR:
        raise TypeError(f"{user} cannot take a {type(model).__name__}, which is only for {model._ONLY_FOR}.")
    require(model, user, "initial", "transition", "log_observation", *needs)
    return model


def require(model: StateSpaceModel, user: str, *needs: str) -> None:
    if lacking := [name for name in needs if not defines(model, name)]:
        raise TypeError(
            f"model lacks {' and '.join(lacking)}, which {user} needs: add to the class {type(model).__name__}."
        )


def require_inputs(model: StateSpaceModel, states: PyTree, observation: PyTree, t: Any) -> None:
    """Refuse a model that at step `t` would read past the end of an array. `states` gives only their shapes."""
    leaves, structure = jax.tree.flatten((model, model._drawn_part(states), observation))
    if (program := _indexing_program(structure, tuple(map(jax.typeof, leaves)))) is not None:
        indexing.require_inside("model", program, int(t))  # only then is a step waited for


@functools.lru_cache(maxsize=32)
def _indexing_program(structure: Any, kinds: tuple[Any, ...]) -> Any:
    """None for a model that reads nothing by an index, so that an online filter need not check it at each step."""
    model, states, observation = structure.unflatten(
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in kinds
    )
    state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), states)
    program = _every_method.trace(model, state, observation, jax.ShapeDtypeStruct((), jnp.int32)).jaxpr
    return program if indices.reads_by_index(program.jaxpr) else None


def checked_indices(model: StateSpaceModel, states: PyTree, observations: PyTree) -> Array | None:
    """As `indices.zero_or_error`, for what any step reads by the integers in the model's fields or the observations."""
    state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), model._drawn_part(states))
    program = _every_step.trace(model, observations, state).jaxpr
    return indices.zero_or_error("model", program.jaxpr, [*program.consts, *jax.tree.leaves((model, observations))])


@jax.jit
def _every_step(model: StateSpaceModel, observations: PyTree, state: PyTree) -> list[PyTree]:
    steps = jnp.arange(count(observations), dtype=jnp.int32)
    return jax.lax.map(lambda given: _every_method(model, state, *given), (observations, steps))


@jax.jit
def _every_method(model: StateSpaceModel, state: PyTree, observation: PyTree, t: Array) -> list[PyTree]:
    key = jax.random.key(0)
    calls = {"transition": (key, state), "log_transition": (state, state), "predict": (state,), "observe": (key, state)}
    calls |= dict.fromkeys(model._AT_EACH_STEP, (state,))
    if observation is not None:
        calls |= dict.fromkeys(("log_observation", "log_lookahead"), (state, observation))
        calls |= {"propose": (key, state, observation), "log_proposal": (state, state, observation)}
    outputs = []
    for name, arguments in calls.items():
        # A method that fails is left to the filter, which may not need it, and otherwise says what is wrong.
        with contextlib.suppress(Exception):
            outputs += (
                [jax.tree.map(jnp.asarray, model.call_method(name, *arguments, t))] if defines(model, name) else []
            )
    return outputs


def count(tree: PyTree) -> int:
    """The length of the leading axis."""
    return len(jax.tree.leaves(tree)[0])


def take(tree: PyTree, index: Any) -> PyTree:
    """The entries at `index`, which is in range, along the leading axis."""
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), tree)


def float_type(states: PyTree) -> Any:
    """That of the real leaves, or JAX's default if there is none."""
    real = [leaf for leaf in jax.tree.leaves(states) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return jnp.promote_types(jnp.result_type(*real, 0.0), jnp.float32)


def first_states(key: Array, model: StateSpaceModel, size: int) -> PyTree:
    """`size` draws of the first state."""
    states = map_with_keys(lambda key: model.call_method("initial", key), key, size)
    if not jax.tree.leaves(states):
        raise TypeError("initial must return a state, an array or a pytree of arrays, but returned nothing.")
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), states)  # no weak types


def next_states(key: Array, model: StateSpaceModel, name: str, previous: PyTree, *given: Any) -> PyTree:
    """A draw by the method `name` from each of the states `previous`."""

    def draw(key: Array, state: PyTree) -> PyTree:
        return like(f"What {name} returns", model.call_method(name, key, state, *given), state)

    return jax.tree.map(stored, vectorised(lambda: map_with_keys(draw, key, count(previous), previous), previous)())


def unrecorded(model: StateSpaceModel) -> StateSpaceModel:
    """For traces that would only repeat those in the model's record, which holds few."""
    return model.replace(_record=None)


def with_scores(
    model: StateSpaceModel, name: str, states: PyTree, previous: PyTree = None, *given: Any
) -> tuple[PyTree, Array]:
    """`states`, which the method `name` drew, and zeros for their log weights, as `derivatives.of_draws` gives them."""
    model = unrecorded(model)
    density, parents = _DENSITIES[name], () if previous is None else (previous,)

    def score(states: PyTree) -> Array:
        return jax.vmap(lambda *own: log_term(model, density, *own, *given))(*parents, states)

    what = (
        f"this filter without {density}: what {name} draws jumps as the parameters change, as a discrete state does. "
        f"Add {density} to the class {type(model).__name__}."
    )
    zeros, random = jnp.zeros(count(states), float_type(states)), (jax.random.key(0), *take(parents, 0))
    draw = lambda *random: model.call_method(name, *random, *given)  # noqa: E731
    return derivatives.of_draws(states, zeros, draw, random, score if defines(model, density) else what)


def vectorised(function: Callable[..., PyTree], states: PyTree) -> Callable[..., PyTree]:
    """A function of all the particles, with logarithms that a CPU takes several at a time in float64 too."""
    return doubles.VECTORISED.within(function) if float_type(states) == np.float64 else function


def like(name: str, value: PyTree, state: PyTree) -> PyTree:
    """`value` in the types of `state`, whose structure and shapes it must have."""
    found, wanted = jax.tree.map(jnp.shape, value), jax.tree.map(jnp.shape, state)
    if found != wanted:
        raise ValueError(f"{name} has shape {found}, but a state from initial has shape {wanted}.")

    def cast(new: Any, old: Array) -> Array:
        if jnp.issubdtype(jnp.result_type(new), jnp.inexact) and not jnp.issubdtype(old.dtype, jnp.inexact):
            raise TypeError(f"{name} holds real numbers where initial gave {old.dtype}: let initial return floats.")
        return jnp.asarray(new).astype(old.dtype)

    return jax.tree.map(cast, value, state)


def log_term(model: StateSpaceModel, name: str, state: PyTree, *rest: Any) -> Array:
    """The log density `name` for one particle."""
    return checks.returned_number(name, model.call_method(name, state, *rest), float_type(state))


def series(
    observations: Any, name: str = "observations", *, is_ordered: bool = True, may_widen: bool = False
) -> PyTree:
    """A user's observations, as arrays with one leading axis of time. A list of numbers is one array.

    If float32 would spoil them they are refused, unless the caller `may_widen` its run later.
    """
    observations = checks.arrays(name, observations)
    if len(lengths := {leaf.shape[:1] for leaf in jax.tree.leaves(observations)}) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"Each leaf of {name} needs the same non-empty leading axis, with one entry for each observation, but the "
            f"shapes are {jax.tree.map(jnp.shape, observations)}."
        )
    if not may_widen and would_be_rounded(observations, _HARMFUL, is_ordered):
        raise ValueError(
            f"The {name} lie so far from zero that float32 would round away part of their changes. Subtract a typical "
            'value from them and from the model, or use float64: jax.config.update("jax_enable_x64", True).'
        )
    return observations


def would_be_rounded(observations: PyTree, share: float = _TELLING, is_ordered: bool = True) -> bool:
    """Whether JAX's float32 would move some column by that share of its usual step, or if unordered, of its spread."""

    def of_leaf(leaf: np.ndarray) -> bool:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # a column may never change
            steps, errors = (
                np.abs(leaf[1:] - (leaf[:-1] if is_ordered else np.nanmedian(leaf, axis=0))),
                np.abs(leaf - leaf.astype(np.float32)),
            )
            usual = np.nanmedian(np.where(steps > _NOISE * np.abs(leaf[1:]), steps, np.nan), axis=0)
            return bool(np.any(np.nanmean(np.where(errors < np.inf, errors, np.nan), axis=0) > share * usual))

    wide = [x for x in jax.tree.leaves(observations) if isinstance(x, np.ndarray) and x.dtype == np.float64 and x.ndim]
    return not jax.enable_x64.value and any(map(of_leaf, wide))


def unmasked(observation: PyTree) -> tuple[PyTree, Array]:
    """The observation with zeros in place of a missing one, and whether it is missing: all its numbers are NaN.

    An integer or a boolean cannot be NaN, so an observation that holds one is never missing.
    """
    leaves = [leaf for leaf in jax.tree.leaves(observation) if leaf.size]
    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        return observation, jnp.array(False)
    is_missing = jnp.all(jnp.stack([jnp.all(jnp.isnan(leaf)) for leaf in leaves]))
    return jax.tree.map(
        lambda leaf: jnp.where(is_missing & jnp.isnan(leaf), jnp.zeros_like(leaf), leaf), observation
    ), is_missing


def log_joint(model: StateSpaceModel, path: PyTree, observations: PyTree) -> Array:
    """The log density of T + 1 states and T observations."""

    def of_step(previous: PyTree, state: PyTree, observation: PyTree, t: Array) -> Array:
        observation, is_missing = unmasked(observation)
        seen = jnp.where(is_missing, 0, log_term(model, "log_observation", state, observation, t))
        return log_term(model, "log_transition", previous, state, t) + seen

    first, before, after = (jax.tree.map(lambda leaf, at=at: leaf[at], path) for at in np.s_[0, :-1, 1:])
    terms = jax.vmap(of_step)(before, after, observations, jnp.arange(count(observations), dtype=jnp.int32))
    return log_term(model, "log_initial", first) + jnp.sum(terms)
