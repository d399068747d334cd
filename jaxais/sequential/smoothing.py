"""Smoothers: the hidden states given later observations too.

A filter's own paths merge as it resamples, so they say little of the early states. `smooth` draws whole paths afresh
from the filter's particles, backwards in time. `fixed_lag_smoother` stops following each state after a few steps,
before its paths have merged, and needs no density of the transition.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import derivatives
from jaxais._jax.staging import entry_point, is_outermost
from jaxais.core import checks, control, memory
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.estimates.sums import Moments
from jaxais.mcmc import metropolis
from jaxais.numerics import categorical, random
from jaxais.sequential import model as models
from jaxais.sequential import report
from jaxais.sequential.filter import Filter, run_filter, unconditional
from jaxais.sequential.genealogy import family_shares
from jaxais.sequential.model import StateSpaceModel
from jaxais.sequential.result import FilterResult
from jaxais.sequential.rounding import at_needed_precision
from jaxais.sequential.state import FilterState
from jaxais.weights.resampling import resample


@at_needed_precision
def smooth(key: Array, filter: Filter, observations: PyTree, *, num_paths: int = 1000, num_moves: int = 4) -> PyTree:
    """Paths of the hidden state given all T observations, with leading axes `(num_paths, T + 1)`, equally weighted.

    It runs the filter, and then builds each path backwards in time (Godsill, Doucet and West, 2004). To choose a path's
    state at the step before, it starts from the filter's ancestor, and tries other particles of that step by
    Metropolis-Hastings (Bunch and Godsill, 2013). So the cost is linear in the number of particles and in the number of
    paths.

    All the paths are made of the filter's particles, and so they share its error. Drawing more paths than there are
    particles gains little. The model needs `log_transition`.

    Args:
        key, filter, observations: as for `run_filter`, with any filter but the conditional one.
        num_paths: the number of paths to draw.
        num_moves: the number of other particles that a path tries at each step. Raise it if the transition is much
            narrower than the filter's spread.

    Raises:
        SamplingError: if the filter lost every particle. Under `jit` or `vmap`, no error or warning can be raised, and
            the floating-point states of such a run are NaN.
    """
    filter_key, back_key = random.split(checks.random_key(key))
    model = models.checked(unconditional("filter", filter).model, "smooth", "log_transition")
    count, moves = checks.size("num_paths", num_paths), checks.size("num_moves", num_moves)
    if is_outermost():
        state = jax.eval_shape(model.initial, filter_key)
        need = 2 * count * (models.count(models.series(observations)) + 1) * memory.bytes_of(state)
        memory.require_room("The paths", need, "Lower num_paths.")
    run = _alive(run_filter(filter_key, filter, observations, keep_paths=True))
    paths, ess, num_nan = backwards(back_key, model, run, count, moves)
    if checks.is_concrete(ess):
        if num_nan:
            raise checks.SamplingError(
                f"log_transition was NaN {num_nan} times. If the model rules those transitions out, return -inf there. "
                "This error's result holds the paths that take NaN for zero density.",
                paths,
            )
        advice = "Use more particles, or raise num_moves if the transition is narrow."
        _warn_if_few(np.asarray(ess), min(count, filter.num_particles), advice)
    return run.without_derivative(paths, "smooth")


@at_needed_precision
def fixed_lag_smoother(key: Array, filter: Filter, observations: PyTree, *, lag: int) -> tuple[PyTree, PyTree]:
    """The mean and standard deviation of each state, given the observations up to `lag` steps after it.

    It returns `(mean, std)`. Each has a leading axis of length T + 1, which begins with the first state. This is the
    smoother of Kitagawa and Sato (2001). It holds only the last `lag` + 1 states of each particle, and needs no more of
    the model than the filter does. A short lag ignores some information. A long one leaves few distinct states, and
    there is a warning if they are too few.

    Args:
        key, filter, observations: as for `smooth`. It also raises the same errors.
        lag: how many later observations count. With 0, the estimates are those of the filter.
    """
    key, filter, observations = checks.random_key(key), unconditional("filter", filter), models.series(observations)
    models.checked(filter.model, "fixed_lag_smoother")
    lag = min(checks.size("lag", lag, minimum=0), models.count(observations))
    zero = filter._checked_indices(key, observations)
    run, mean, std, ess = derivatives.plus(_lagged(key, filter, observations, lag), zero)
    _alive(run.check())
    if checks.is_concrete(ess):
        _warn_if_few(np.asarray(ess), filter.num_particles, "Use more particles or a shorter lag, or use smooth.")
    return run.without_derivative((mean, std), "fixed_lag_smoother")


def _alive(run: FilterResult) -> FilterResult:
    if checks.is_concrete(run) and run.failed_at >= 0:
        raise checks.SamplingError(f"Every particle had zero weight at step {run.failed_at}, so there is no path.", run)
    return run


def _warn_if_few(ess: np.ndarray, size: int, advice: str) -> None:
    """`ess` counts the effective particles behind each state of the path."""
    if size > 1 and ess.min() < report.least_ess(size):
        checks.warn(
            f"State {ess.argmin()} of the path rests on only {ess.min():.1f} effective particles, so its estimates are "
            f"unreliable. {advice}"
        )


def _effective(log_weights: Array, families: Array, size: int) -> Array:
    return 1 / jnp.sum(jnp.square(family_shares(log_weights, families, size)[1]))


@functools.partial(entry_point, serial=True, static_argnums=(3, 4))
def backwards(
    key: Array, model: StateSpaceModel, run: FilterResult, count: int, num_moves: int
) -> tuple[PyTree, Array, Array]:
    """The paths, the effective particles behind each of their states, and the count of NaN densities."""
    steps, dtype = run._need_weights("smooth"), run.state._total.dtype
    length, size = len(steps.ess), len(run.log_weights)

    def back(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], tuple[PyTree, Array]]:
        (index, num_nan), (pick_key, accept_key) = carry, random.split(random.fold_in(key, t + 1))
        states, parents = models.take(models.take((steps._particles, steps._ancestors), t), index)
        earlier = models.take((steps._particles, steps._log_weights), jnp.maximum(t - 1, 0))
        old, log_weights = control.select(t > 0, earlier, (run.state._first, jnp.zeros(size, dtype)))
        tries = categorical.invert(jnp.exp(log_weights), random.uniform(pick_key, (num_moves, count), dtype))
        tries = jnp.concatenate([parents[None], tries])
        log_transition = jax.vmap(lambda x, y: models.log_term(model, "log_transition", x, y, t))
        terms = jax.vmap(log_transition, (0, None))(models.take(old, tries), states)
        num_nan, terms = (
            num_nan + jnp.sum(jnp.isnan(terms), dtype=jnp.int32),
            jnp.where(jnp.isnan(terms), -jnp.inf, terms),
        )

        # The tries follow the filter's weights, so only the transition is left in the ratio.
        def attempt(held: tuple[Array, Array], given: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
            return metropolis.accept(given[0], given[2] - held[1], given[1:], held), None

        given = random.split(accept_key, num_moves), tries[1:], terms[1:]
        (parents, _), _ = control.scan(attempt, (parents, terms[0]), given)
        return (parents, num_nan), (states, _effective(jnp.zeros(count, dtype), index, size))

    last = resample(random.fold_in(key, jnp.uint32(0)), run.log_weights, count, "multinomial").astype(jnp.int32)
    times = jnp.arange(length, dtype=jnp.int32)
    (founders, num_nan), (later, ess) = control.scan(back, (last, jnp.int32(0)), times, reverse=True)

    def joined(first: Array, rest: Array) -> Array:
        paths = jnp.concatenate([first[None], rest]).swapaxes(0, 1)
        return jnp.where(jnp.isfinite(run.log_evidence), paths, jnp.nan) if paths.dtype.kind == "f" else paths

    ess = jnp.concatenate([_effective(jnp.zeros(count, dtype), founders, size)[None], ess])
    return jax.tree.map(joined, models.take(run.state._first, founders), later), ess, num_nan


@functools.partial(entry_point, serial=True, static_argnums=3)
def _lagged(key: Array, filter: Filter, observations: PyTree, lag: int) -> tuple[FilterResult, PyTree, PyTree, Array]:
    """The filter's result, and each state's mean, standard deviation and effective particles."""
    state, size = filter._start(key, observations, keep_paths=True), filter.num_particles
    layout, dtype = Layout.of_point("The state", models.take(state.particles, 0)), state._total.dtype

    def generation(state: FilterState) -> tuple[Array, Array]:
        flat = layout.flatten("states", jax.tree.map(lambda leaf: leaf.astype(dtype), state.particles))
        return flat, jnp.arange(size, dtype=jnp.int32)

    def estimate(held: tuple[Array, Array], log_weights: Array) -> tuple[Array, Array, Array]:
        (points, origins), weights = held, jnp.exp(log_weights)
        moments = Moments.of(weights, jnp.where(weights > 0, points.T, 0))
        return moments.mean.value, jnp.sqrt(moments.spread.value), _effective(log_weights, origins, size)

    def advance(carry: tuple[FilterState, PyTree], observation: PyTree) -> tuple[tuple[FilterState, PyTree], PyTree]:
        state, step = filter._advance(key, carry[0], observation)
        window = jax.tree.map(
            lambda old, new: jnp.concatenate([old[1:, step._ancestors], new[None]]), carry[1], generation(state)
        )
        return (state, window), (step._without_particles(), estimate(models.take(window, 0), state._log_weights))

    window = jax.tree.map(lambda leaf: jnp.stack([leaf] * (lag + 1)), generation(state))
    unseen = estimate(generation(state), state._log_weights)
    (state, window), (steps, oldest) = control.scan(advance, (state, window), observations)
    newest = jax.vmap(estimate, (0, None))(window, state._log_weights)
    # After t steps the oldest state in the window is t − lag. The last ones all have the final weights.
    mean, std, ess = (
        jnp.concatenate([jnp.concatenate([a[None], b])[lag:], c[1:]])
        for a, b, c in zip(unseen, oldest, newest, strict=True)
    )
    mean, std = (layout.unflatten(jnp.where(jnp.isfinite(state.log_evidence), x, jnp.nan)) for x in (mean, std))
    return FilterResult(state, steps), mean, std, ess
