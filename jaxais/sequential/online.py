"""The posterior of fixed parameters, and its evidence, after each observation of a series.

Draws from the prior are reweighted by one observation at a time. When too few are effective, they are resampled and
then moved by Metropolis-Hastings steps, which read all the observations so far. In `ibis` the user gives each
observation's density. In `smc_squared` every particle estimates it with a particle filter of its own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import derivatives, indices, jumps
from jaxais._jax.staging import is_alone, is_outermost
from jaxais._jax.widening import with_64_bit_leaves
from jaxais.archive.container import PathLike
from jaxais.core import checks, control, memory
from jaxais.core.functions import user_function
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.core.precision import all_in_float64
from jaxais.core.tally import Tally
from jaxais.core.target import LogDensity, Target
from jaxais.estimates import repeats
from jaxais.estimates.alarms import Alarm
from jaxais.mcmc import metropolis, positions
from jaxais.numerics import categorical, linalg, random
from jaxais.runners.pausing import Loop
from jaxais.sequential import indexing, rounding
from jaxais.sequential import model as models
from jaxais.sequential.families import Families
from jaxais.sequential.filter import Filter, unconditional
from jaxais.sequential.genealogy import Descended, are_too_few, family_shares, lowest_level, may_lag
from jaxais.sequential.running import run_loop
from jaxais.sequential.smc import fitted
from jaxais.sequential.tempering import jump_or_walk
from jaxais.static import base
from jaxais.weights.resampling import resample

_MIN_PARTICLES = 4
_MIN_MOVED = 0.3  # the share of the particles that a round of moves must shift


@repeats.known_by_key
def ibis(
    key: Array,
    log_prior: LogDensity,
    log_likelihood: Callable[[PyTree, PyTree, Array], Any],
    observations: PyTree,
    *,
    start: PyTree,
    ess_share: Any = 0.5,
    num_moves: int = 10,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> "OnlineResult":
    """Iterated batch importance sampling (Chopin, 2002): the posterior and the evidence after each observation.

    The particles start as draws from the prior, and are reweighted by one observation at a time. When too few of them
    are effective, they are resampled and then moved by Metropolis-Hastings steps, which read all the observations so
    far.

    It departs from the paper in how they move. The paper proposes independent draws from a Gaussian that is fitted to
    the particles, whereas here half of the moves are random walks. And each half of the particles uses the Gaussian
    that was fitted to the other half, since using its own would bias the evidence.

    Args:
        key: a JAX random key.
        log_prior: the log density of the parameters, which is −inf outside the support.
        log_likelihood: `log_likelihood(position, observation, t)` returns the normalised log density of observation `t`
            given those before it. `num_evals` counts its calls.
        observations: as for `run_filter`.
        start: independent draws from the prior, with a leading axis. They are the first particles.
        ess_share: the particles are resampled and moved when less than this share of them is effective.
        num_moves: the number of Metropolis-Hastings steps after each resampling.
        progress, checkpoint: as for `jaxais.run`.
    """

    def first() -> PyTree:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[0], checks.floats("start", start))

    given = checks.arrays("observations", observations)
    if rounding.is_spoilt(is_alone((key, start)), log_likelihood, first, given, is_ordered=False):
        options: Any = {"ess_share": ess_share, "num_moves": num_moves, "progress": progress, "checkpoint": checkpoint}
        return all_in_float64(ibis, key, log_prior, log_likelihood, given, start=with_64_bit_leaves(start), **options)
    likelihood = _Exact(models.series(observations, is_ordered=False), user_function("log_likelihood", log_likelihood))
    return _run("ibis", _loop(key, log_prior, likelihood, start, ess_share, num_moves), progress, checkpoint)


@repeats.known_by_key
def smc_squared(
    key: Array,
    log_prior: LogDensity,
    make_filter: Callable[[PyTree], Filter],
    observations: PyTree,
    *,
    start: PyTree,
    ess_share: Any = 0.5,
    num_moves: int = 10,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> "OnlineResult":
    """SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): `ibis` for the parameters of a state-space model.

    Each particle is a value of the parameters, and carries a particle filter that estimates its likelihood. It moves as
    in `pmmh`, so the method is exact however few particles the filters have. It departs from the paper in one way: the
    size of the filters is fixed, whereas the paper doubles it when too few moves are accepted. Here the result warns in
    that case.

    `make_filter` is a function from parameters to any filter except the conditional one. The result's `num_evals`
    counts the filters' steps. The other arguments are those of `ibis`.
    """
    if rounding.needs_float64(is_alone((key, start)), rounding.filter_at_first(make_filter, start), observations):
        options: Any = {"ess_share": ess_share, "num_moves": num_moves, "progress": progress, "checkpoint": checkpoint}
        given, wide = checks.arrays("observations", observations), with_64_bit_leaves(start)
        return all_in_float64(smc_squared, key, log_prior, make_filter, given, start=wide, **options)
    likelihood = _Filtered(models.series(observations), user_function("make_filter", make_filter))
    return _run("smc_squared", _loop(key, log_prior, likelihood, start, ess_share, num_moves), progress, checkpoint)


class OnlineResult(Descended):
    """What `ibis` and `smc_squared` return: a `Result` of the particles after the last of T observations.

    It also has `running_mean`, and the series below. `mean_se`, `expectation_se` and `ess` come from the scatter
    between the particles' families. A family is the particles that descend from the same first particle.

    Attributes:
        log_increments: the log density of each observation given those before it, with shape `(T,)`. They sum to
            `log_evidence`.
        moved: the share of the particles that moved just before each observation, with shape `(T,)`. It is NaN where no
            move was tried.
    """

    log_increments: Array
    moved: Array
    _means: Array
    _families: Array

    def running_mean(self) -> PyTree:
        """The posterior mean after each observation, with a leading axis T."""
        return self.layout.unflatten(self._means)

    @property
    def definitions(self) -> tuple[Alarm, ...]:
        return *super().definitions, Alarm(
            "unmoved", lambda xp, run: xp.any(xp.asarray(run.moved) < _MIN_MOVED), _unmoved
        )


def _unmoved(run: OnlineResult) -> str:
    return (
        f"Only {np.nanmin(run.moved):.0%} of the particles moved at step {np.nanargmin(run.moved)}, so many are copies "
        "of each other. Too few moves were accepted. Raise num_moves. In smc_squared, you can also give the filters "
        "more particles."
    )


class _Likelihood(Module):
    """The observations' densities for one position, in turn. A *memory* is what one step hands to the next."""

    observations: PyTree

    def begin(self, key: Array, position: PyTree) -> PyTree:
        raise NotImplementedError

    def checked_indices(self, key: Array, position: PyTree) -> Array | None:
        """As `indices.zero_or_error`, for the data. `position` gives only its shape."""
        raise NotImplementedError

    def advance(self, key: Array, position: PyTree, memory: PyTree, t: Array) -> tuple[PyTree, Array, Array]:
        """The next memory, the log density of observation `t`, and whether a NaN was left out of that."""
        raise NotImplementedError


class _Exact(_Likelihood):
    log_likelihood: Callable[..., Any]

    def begin(self, key: Array, position: PyTree) -> None:
        traced = jax.make_jaxpr(self._term)(position, models.take(self.observations, 0), jnp.int32(0))
        indexing.require_inside("log_likelihood", traced, models.count(self.observations) - 1)

    def advance(self, key: Array, position: PyTree, memory: None, t: Array) -> tuple[None, Array, Array]:
        observation, is_missing = models.unmasked(models.take(self.observations, t))
        return None, jnp.where(is_missing, 0, self._term(position, observation, t)), jnp.array(False)

    def checked_indices(self, key: Array, position: PyTree) -> Array | None:
        program = _Exact.total.trace(self, position).jaxpr
        # Reading past the end by t alone has a message of its own.
        jax.eval_shape(_memory_of_one, key, self, position)
        return indices.zero_or_error("log_likelihood", program.jaxpr, [*program.consts, *jax.tree.leaves(self)])

    @jax.jit
    def total(self, position: PyTree) -> Array:
        """The log density of all the observations."""

        def term(given: tuple[PyTree, Array]) -> Array:
            observation, is_missing = models.unmasked(given[0])
            return jnp.where(is_missing, 0, self._term(position, observation, given[1]))

        steps = jnp.arange(models.count(self.observations), dtype=jnp.int32)
        return jnp.sum(jax.lax.map(term, (self.observations, steps)))

    def _term(self, position: PyTree, observation: PyTree, t: Array) -> Array:
        value = self.log_likelihood(position, observation, t)
        return checks.returned_number("log_likelihood", value, models.float_type(position))


class _Filtered(_Likelihood):
    make_filter: Callable[[PyTree], Filter]

    def begin(self, key: Array, position: PyTree) -> PyTree:
        filter = unconditional("What make_filter returns", self.make_filter(position))
        return filter._start(key, self.observations).replace(_families=None)

    def checked_indices(self, key: Array, position: PyTree) -> Array | None:
        if not any(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in jax.tree.leaves(self)):
            return None
        filter = self.make_filter(jax.tree.map(lambda kind: jnp.ones(kind.shape, kind.dtype), position))
        return unconditional("What make_filter returns", filter)._checked_indices(key, self.observations)

    def advance(self, key: Array, position: PyTree, memory: Any, t: Array) -> tuple[PyTree, Array, Array]:
        # With the shared t in place of its own count, a filter reads the model's inputs once for all particles.
        state, step = self.make_filter(position)._advance(
            key, memory.replace(step=t), models.take(self.observations, t)
        )
        met_nan = state._faults.low[0] != memory._faults.low[0]
        return state, jnp.where(state.has_met(1), jnp.inf, step.log_increment), met_nan


class _Particles(Module):
    points: Array  # (N, d)
    log_prior: Array
    log_likelihood: Array  # of the observations so far
    memory: PyTree


class _State(Module):
    particles: _Particles
    log_weights: Array  # their mean is one
    founders: Array
    families: Families
    tally: Tally


def _loop(
    key: Array, log_prior: LogDensity, likelihood: _Likelihood, start: PyTree, ess_share: Any, num_moves: int
) -> "_Online":
    key, (layout, points) = (
        checks.random_key(key),
        positions.flatten_chains(checks.finite("start", start), integers=False),
    )
    if len(points) < _MIN_PARTICLES:
        raise ValueError(f"start must hold at least {_MIN_PARTICLES} draws along its first axis, not {len(points)}.")
    options = checks.share("ess_share", ess_share), checks.size("num_moves", num_moves)
    if is_outermost():
        need = (
            3 * len(points) * memory.bytes_of(_memory_of_one.eval_shape(key, likelihood, layout.unflatten(points[0])))
        )
        memory.require_room("The particles' filters", need, "Give start fewer draws, or the filters fewer particles.")
    return _Online(key, points, Target(user_function("log_prior", log_prior), layout), likelihood, *options)


def _run(caller: str, loop: "_Online", progress: bool, checkpoint: PathLike | None) -> OnlineResult:
    named = {"key": loop.key, "start": loop.start, "observations": loop.likelihood.observations}
    position = jax.eval_shape(loop.prior.layout.unflatten, jax.ShapeDtypeStruct(loop.start.shape[1:], loop.start.dtype))
    zero = loop.likelihood.checked_indices(loop.key, position)
    result = derivatives.plus(run_loop(loop, caller, named, progress, checkpoint), zero)
    if checks.is_concrete(result) and (count := result.alarm_counts["strays"]):
        raise ValueError(f"start must hold draws from the prior, but log_prior is not finite at {count} of them.")
    return result.check()


@jax.jit
def _memory_of_one(key: Array, likelihood: _Likelihood, position: PyTree) -> PyTree:
    return likelihood.begin(key, position)


class _Online(Loop):
    key: Array
    start: Array  # (N, d)
    prior: Target
    likelihood: _Likelihood
    ess_share: Array
    num_moves: int = static()

    @property
    def length(self) -> int:
        return models.count(self.likelihood.observations)

    def begin(self) -> _State:
        points, log_prior = self.start, jax.vmap(self.prior)(self.start)
        particles, even = (
            self.born(random.fold_in(self.key, jnp.uint32(0)), points, log_prior),
            jnp.zeros_like(log_prior),
        )
        rest = jnp.arange(len(points), dtype=jnp.int32), Families.of(even), Tally.zero(points.shape[1], points.dtype)
        return _State(particles, jnp.where(jnp.isfinite(log_prior), even, -jnp.inf), *rest)

    def finish(self, state: _State, outputs: tuple[Array, Array, Array]) -> OnlineResult:
        state, (increments, moved, means) = jax.lax.stop_gradient((state, outputs))
        are_few = are_too_few(family_shares(state.log_weights, state.founders)[1], is_recent=True)
        first, last = jax.vmap(self.prior)(self.start), state.particles.log_prior
        lags = may_lag(lowest_level(first), last, state.log_weights, self.prior.layout.dim)
        flags = {"families": are_few, "lag": lags & ~are_few, "strays": ~jnp.isfinite(first)}
        alarms = {name: jnp.sum(flag, dtype=jnp.int32) for name, flag in flags.items()}
        log_weights = self._differentiable(state.log_weights + jnp.sum(increments), state.particles.points, outputs)
        what = "the series of ibis or smc_squared. Differentiate the log_evidence or the mean of ibis."
        increments, means = derivatives.refused((increments, means), outputs, what)
        plain = base.weighted(state.particles.points, log_weights, state.tally, self.prior.layout, alarms=alarms)
        error = jnp.sqrt(state.families.variance(state.log_weights))
        fields = vars(base.reduced(plain, evidence_se=error, num_draws=len(log_weights), is_sample=True))
        return OnlineResult(**fields, log_increments=increments, moved=moved, _means=means, _families=state.founders)

    def _differentiable(self, log_weights: Array, points: Array, outputs: PyTree) -> Array:
        """By Fisher's identity. The prior's mean score is that of its normalising constant, which may be left out."""
        likelihood, prior = self.likelihood, self.prior
        if not isinstance(likelihood, _Exact):
            return derivatives.refused(log_weights, outputs, "smc_squared. Differentiate each filter's log_evidence.")

        def log_joint(x: Array) -> Array:
            return prior(x) + likelihood.total(prior.layout.unflatten(x))

        constant = jnp.mean(derivatives.scored(jnp.zeros_like(log_weights), prior, self.start))
        log_weights = derivatives.scored(log_weights, log_joint, points) - constant
        return jumps.guarded(log_weights, log_joint, points, "log_prior or log_likelihood")

    def born(self, key: Array, points: Array, log_prior: Array) -> _Particles:
        """Particles that have seen no observation."""
        memory = jax.vmap(self.likelihood.begin)(random.split(key, len(points)), self.prior.layout.unflatten(points))
        return _Particles(points, log_prior, jnp.zeros_like(log_prior), memory)

    def observe(self, key: Array, particles: _Particles, tally: Tally, t: Array) -> tuple[_Particles, Tally, Array]:
        """The particles after observation `t`, and its log density under each. NaN and +inf are counted, as −inf."""
        points, keys = particles.points, random.split(random.fold_in(key, t), len(particles.points))
        advance = jax.vmap(self.likelihood.advance, (0, 0, 0, None))
        memory, terms, met_nan = advance(keys, self.prior.layout.unflatten(points), particles.memory, t)
        tally = tally.record(points, terms.astype(points.dtype)).plus(0, nans=jnp.sum(met_nan))
        terms = jnp.where(terms < jnp.inf, terms, -jnp.inf).astype(points.dtype)
        return particles.replace(log_likelihood=particles.log_likelihood + terms, memory=memory), tally, terms

    def step(self, t: Array, state: _State) -> tuple[_State, tuple[Array, Array, Array]]:
        """Resample and move if it is due, and weigh by observation `t`. Returns the step's entries in the result."""
        (renew_key, observe_key), size = random.split(random.fold_in(self.key, t + 1)), len(state.log_weights)
        is_due = jnp.sum(jnp.exp(2 * state.log_weights)) * self.ess_share > size
        unmoved = state, jnp.full_like(state.log_weights[0], jnp.nan)
        state, moved = control.update_if(is_due, lambda: self.renew(renew_key, state, t), unmoved)
        particles, tally, terms = self.observe(observe_key, state.particles, state.tally, t)
        increment = jax.nn.logsumexp(state.log_weights + terms) - math.log(size)
        log_weights = jnp.where(increment > -jnp.inf, state.log_weights + terms - increment, -jnp.inf)
        weights = categorical.relative_weights(log_weights)
        mean = linalg.matmul(weights, particles.points) / jnp.sum(weights)
        return state.replace(particles=particles, log_weights=log_weights, tally=tally), (increment, moved, mean)

    def renew(self, key: Array, state: _State, t: Array) -> tuple[_State, Array]:
        """Equally weighted particles for the first `t` observations, and the share of them that moved."""
        (pick_key, move_key), even = random.split(key), jnp.zeros_like(state.log_weights)
        picks = resample(pick_key, state.log_weights, len(even))
        first = models.take(state.particles, picks)

        def catch_up(key: Array, s: Array, carry: tuple[_Particles, Tally]) -> tuple[_Particles, Tally]:
            return self.observe(key, carry[0], carry[1], s)[:2]

        def move(carry: tuple[_Particles, Tally], key: Array) -> tuple[tuple[_Particles, Tally], None]:
            (old, tally), (draw_key, begin_key, observe_key, accept_key) = carry, random.split(key, 4)
            points, correction = _candidates(draw_key, old.points, first.points, self.prior.layout)
            log_prior, counted = self.prior.evaluate(points, tally)
            # The likelihood may fail where the prior rules the parameters out.
            new = self.born(begin_key, control.select(log_prior > -jnp.inf, points, old.points), log_prior)
            replay = new, counted.plus(-len(points))  # only calls of the likelihood count
            new, tally = control.fori_loop(jnp.int32(0), t, functools.partial(catch_up, observe_key), replay)
            log_ratio = (new.log_likelihood - old.log_likelihood) + (new.log_prior - old.log_prior) + correction
            return (metropolis.accept(accept_key, log_ratio, new, old), tally), None

        (last, tally), _ = control.scan(move, (first, state.tally), random.split(move_key, self.num_moves))
        families = state.families.resampled(state.log_weights, picks, even)
        moved = jnp.mean(jnp.any(last.points != first.points, axis=1), dtype=even.dtype)
        return _State(last, even, state.founders[picks], families, tally), moved


def _candidates(key: Array, points: Array, cloud: Array, layout: Layout) -> tuple[Array, Array]:
    """For each point a jump or a walk, shaped by the other half of `cloud`, and the log of its Hastings ratio."""
    size, found = len(points), []
    halves = slice(size // 2), slice(size // 2, None)
    for own, other, own_key in zip(halves, halves[::-1], random.split(key), strict=True):
        (choice_key, draw_key), fit, x = random.split(own_key), fitted(cloud[other], layout), points[own]
        is_jump, draws = random.uniform(choice_key, (len(x),), x.dtype) < 0.5, fit.draw(draw_key, len(x))[0]
        back, forth = (fit.log_group(ends, 1)[:, 0] for ends in (x[:, None], draws))
        found.append((jump_or_walk(x, draws[:, 0], fit.centres, is_jump), jnp.where(is_jump, back - forth, 0)))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *found)
