"""A filter that chooses its own number of particles (Elvira, Míguez and Djurić, 2017).

If a filter's predictions are right, a real observation is equally likely to take any rank among observations simulated
from them. After each window of steps, a χ² test of those ranks decides whether to double or halve the particles.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import entry_point, is_alone
from jaxais.core import checks, control, memory
from jaxais.core.module import PyTree
from jaxais.numerics import random
from jaxais.numerics.keys import map_with_keys
from jaxais.sequential import model as models
from jaxais.sequential.filter import Filter, unconditional
from jaxais.sequential.result import FilterResult
from jaxais.sequential.rounding import at_needed_precision
from jaxais.sequential.state import FilterState, FilterStep
from jaxais.weights.resampling import resample


@at_needed_precision
def run_adaptive_filter(
    key: Array,
    filter: Filter,
    observations: PyTree,
    *,
    min_particles: int,
    max_particles: int,
    window: int = 20,
    num_simulated: int = 7,
    p_values: tuple[float, float] = (0.3, 0.7),
) -> FilterResult:
    """Run a filter that adapts its number of particles (Elvira, Míguez and Djurić, 2017, Table II).

    If a filter predicts well, a real observation is equally likely to take any rank among observations that are
    simulated from its prediction. After each window of steps, a χ² test of those ranks decides whether to double or
    halve the number of particles. A model that does not fit the data fails the test too, and ends with `max_particles`.

    The model needs `observe`. The result's `num_particles` gives the number at each step, and the likelihood stays
    unbiased. Each number of particles compiles once. Since those numbers depend on the data, this function cannot run
    under `jit` or `vmap`.

    It departs from the paper in three ways. The simulated observations have transitions of their own, so that any
    filter can be used. Ties are broken at random, so that counts can be ranked. And missing values are left out of the
    test.

    Args:
        key, filter, observations: as for `run_filter`. The filter's `num_particles` is the number to start with.
        min_particles, max_particles: the smallest and the largest number of particles.
        window: the number of steps between two tests, which the paper calls W.
        num_simulated: the number of simulated observations that each real one is ranked among, which the paper calls K.
        p_values: two thresholds. The number of particles doubles if the p-value of any coordinate is at most the first,
            and halves if all are at least the second. Higher thresholds give more particles, and so more accuracy.
    """
    key, filter, observations = checks.random_key(key), unconditional("filter", filter), models.series(observations)
    models.checked(filter.model, "run_adaptive_filter", "observe")
    if not is_alone((key, filter, observations)):
        raise TypeError("run_adaptive_filter changes the sizes of its arrays, so it cannot run under jit or vmap.")
    least, most = checks.size("min_particles", min_particles), checks.size("max_particles", max_particles)
    if not least <= filter.num_particles <= most:
        raise ValueError(
            f"The filter's num_particles, {filter.num_particles}, must be from min_particles to max_particles, which "
            f"are {least} and {most}."
        )
    window, count = checks.size("window", window, minimum=2), checks.size("num_simulated", num_simulated)
    levels = np.asarray(checks.finite("p_values", p_values))
    if levels.shape != (2,) or not 0 <= levels[0] < levels[1] <= 1:
        raise ValueError(f"p_values must be a lower and a higher number between 0 and 1, not {p_values!r}.")

    filter._checked_indices(key, observations)
    run_key, test_key, resize_key = random.split(key, 3)
    state, size, records, sizes = filter._start(run_key, observations), filter.num_particles, [], []
    memory.require_room("max_particles", memory.bytes_of(state) * most // size, "Lower it.")
    observations = jax.device_get(observations)  # NumPy slices them without compiling
    for begin in range(0, models.count(observations), window):
        if size != len(state._log_weights):
            state = _resized(resize_key, state, size)
        block = jax.tree.map(lambda leaf, begin=begin: leaf[begin : begin + window], observations)
        state, (steps, ranks) = _window(run_key, test_key, filter._resized(size), state, block, count)
        records.append(jax.device_get(steps))
        sizes += [size] * len(ranks)
        if (found := uniformity(np.asarray(ranks), count)).size:
            size = min(2 * size, most) if found.min() <= levels[0] else size
            size = max(size // 2, least) if found.min() >= levels[1] else size
    steps = jax.tree.map(lambda *leaves: jnp.asarray(np.concatenate(leaves)), *records)
    return FilterResult(state, steps, jnp.asarray(np.array(sizes, np.int32))).check()


def uniformity(ranks: np.ndarray, count: int) -> np.ndarray:
    """For each column of ranks from 0 to `count`, the p-value of their being uniform. −1 marks a missing one."""
    from scipy import stats  # slow to import

    counts = np.sum(ranks[..., None] == np.arange(count + 1), axis=0)
    counts = counts[counts.sum(axis=1) > 1]
    return stats.chisquare(counts, axis=1).pvalue if len(counts) else np.zeros(0)


@functools.partial(entry_point, serial=True, static_argnums=5)
def _window(
    run_key: Array, test_key: Array, filter: Filter, state: FilterState, observations: PyTree, count: int
) -> tuple[FilterState, tuple[FilterStep, Array]]:
    def advance(state: FilterState, observation: PyTree) -> tuple[FilterState, Any]:
        ranks = _ranks(random.fold_in(test_key, state.step), filter.model, state, observation, count)
        state, step = filter._advance(run_key, state, observation)
        return state, (step, ranks)

    return control.scan(advance, state, observations)


def _ranks(key: Array, model: models.StateSpaceModel, state: FilterState, observation: PyTree, count: int) -> Array:
    """Of each number in the observation, among `count` from the filter's prediction."""
    pick_key, move_key, observe_key, tie_key = random.split(key, 4)
    parents = models.take(state.particles, resample(pick_key, state._log_weights, count, "multinomial"))
    states = models.next_states(move_key, model, "transition", parents, state.step)
    simulated = map_with_keys(
        lambda key, x: model.call_method("observe", key, x, state.step), observe_key, count, states
    )
    found, wanted = jax.tree.map(lambda leaf: leaf.shape[1:], simulated), jax.tree.map(jnp.shape, observation)
    if found != wanted:
        raise ValueError(f"What observe returns has shape {found}, but an observation has shape {wanted}.")
    simulated = jnp.concatenate([leaf.reshape(count, -1) for leaf in jax.tree.leaves(simulated)], axis=1)
    real = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(observation)])
    ties = jnp.sum(simulated == real, axis=0) + 1
    passed = (ties * random.uniform(tie_key, real.shape, state._total.dtype)).astype(jnp.int32)
    return jnp.where(jnp.isnan(real), -1, jnp.sum(simulated < real, axis=0) + passed)


@functools.partial(jax.jit, static_argnames="size")
def _resized(key: Array, state: FilterState, size: int) -> FilterState:
    """`size` resampled particles, with the mean weight that the old ones had."""
    picks = resample(random.fold_in(key, state.step), state._log_weights, size).astype(jnp.int32)
    is_alive, even = state._total > 0, jnp.zeros(size, state._total.dtype)
    log_mean = jnp.log(jnp.maximum(state._total, 1) / len(state._log_weights))
    total = jnp.where(is_alive, size, 0).astype(even.dtype)
    return state.replace(
        particles=models.take(state.particles, picks),
        _log_weights=jnp.where(is_alive, even, -jnp.inf),
        _total=total,
        _ess=total,
        _logs=state._logs + jnp.stack([log_mean, even[0]]),
        _families=state._resampled_families(state._log_weights, picks, even),
    )
