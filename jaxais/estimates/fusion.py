"""One result from several runs on the same target."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxais._jax.compiling import brief
from jaxais._jax.staging import outside_any_trace
from jaxais.core import checks, control
from jaxais.core.precision import at_own_precision
from jaxais.core.tally import Tally
from jaxais.estimates import repeats
from jaxais.estimates.base import Runs
from jaxais.estimates.reduced import Fused, Reduced, num_draws, pooled_variance
from jaxais.estimates.report import MIN_ESS
from jaxais.estimates.result import Result
from jaxais.estimates.sums import RunningSums

_ROUNDING = 16  # units in the last place
_LEEWAY = 1.5  # on the errors of moments, which are rougher than that of the evidence
_SUMMING = 1e-3  # the relative error that a long sum may leave in a moment

Kind = TypeVar("Kind", bound=Runs)


@at_own_precision
def fuse(results: Kind | Sequence[Kind]) -> Kind:
    """Pool runs on one target into one result.

    `results` is a list of results that have an evidence, or the batch that `vmap` returned. The runs may differ in
    sampler and size. The evidence is the mean weight of all the draws, and each run's expectations count in proportion
    to its total weight (Martino, Elvira, Luengo and Corander, 2017, eqs. 38 and 47). The fused result has samples if
    every run kept its own. It has no `proposals`. Runs of particle filters over one series give a filter's result.

    Runs with one key can share their draws. Of two that do, only the larger counts. More runs do not shrink a bias that
    they all share, so the part of the standard error that allows for a bias does not shrink either. The fused result
    has the warnings of its runs.

    Raises:
        SamplingError: if runs that did not warn differ by many standard errors in an evidence, a mean or a variance.
    """
    given: list[Any] = list(results) if isinstance(results, Iterable) else [results]
    if len(set(map(type, given))) == 1 and hasattr(given[0], "fused"):
        return given[0].fused(given)
    runs = distinct(checked_runs(given))
    is_reduced = any(isinstance(run, Reduced) or run.is_correlated for run in runs)
    if checks.is_concrete(runs):
        fused = _of_reduced(runs) if is_reduced else pooled(runs)
    else:
        fused = _traced(runs, traced_repeats(runs), is_reduced)
    is_split = _disagree(runs, False)
    is_apart = is_split if checks.is_concrete(is_split) and not is_split else _disagree(runs, True)
    found = {"disagree": is_split, "apart": is_apart}
    counts = {name: fused.alarm_counts.get(name, np.int32(0)) for name in found}
    is_known = checks.is_concrete((counts, found))  # NumPy compiles nothing
    alarms = jax.tree.map(np.add if is_known else jnp.add, counts, found)
    alarms = jax.device_put(alarms) if is_known else alarms
    fused = fused.replace(alarm_counts=fused.alarm_counts | alarms)
    if checks.is_concrete(fused) and not fused.failure():
        fused.check()
    return cast(Kind, fused)


def distinct(batches: list[Result]) -> list[Result]:
    """Without each run that shares its draws with a larger one, unless they have different targets."""
    if not checks.is_concrete(batches):
        return batches
    flat: list[Any] = [batch.with_one_axis() for batch in jax.device_get(batches)]
    places = [(b, n) for b, batch in enumerate(flat) for n in range(len(batch.sums.top))]

    def marks(batch: Any, n: int, origin: Any) -> set[bytes]:
        found = {origin.encode()} if isinstance(origin, str) else set()
        is_telling = batch.num_evals[n] and batch.sums.top[n] > -np.inf  # other runs can tie by chance
        return found | (
            {np.append(batch.sums.rows.mean.value[n], batch.sums.top[n]).tobytes()} if is_telling else set()
        )

    kept = repeats.independent(
        [marks(flat[b], n, batches[b].origin) for b, n in places],
        [None if flat[b].points is None else flat[b].points[n] for b, n in places],
        [num_draws(flat[b])[n] for b, n in places],
    )
    if len(kept) == len(places):
        return batches
    with outside_any_trace():
        if _disagree(batches, False):
            return batches
    rows = [np.array([places[k][1] for k in kept if places[k][0] == b], int) for b in range(len(flat))]
    return [
        jax.tree.map(lambda leaf, own=own: leaf[own], batch) for batch, own in zip(flat, rows, strict=True) if own.size
    ]


def traced_repeats(batches: list[Result]) -> jax.Array:
    """Under a trace: for each of all the runs, whether it shares its draws with a larger one."""
    flat: list[Any] = [batch.replace(proposals=None).with_one_axis() for batch in batches]
    if all(batch.points is not None for batch in batches):
        found = [jax.vmap(repeats.opening)(batch.points) for batch in flat]
    else:
        ends = [(batch.sums.rows.mean.value, batch.sums.top) for batch in flat]
        found = [(jax.vmap(repeats.digest)(end), end[1] > -jnp.inf) for end in ends]
    digests, is_telling = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *found)
    sizes, origins = jnp.concatenate([num_draws(batch) for batch in flat]), repeats.traced_origins(batches)
    return is_telling & repeats.are_repeats(digests, sizes) | (
        origins is not None and repeats.are_repeats(origins, sizes)
    )


def _traced(batches: list[Result], is_repeat: jax.Array, is_reduced: bool) -> Result:
    """Shapes are fixed here, so a run that repeats another stays, as draws without weight."""
    if is_reduced:
        fused = _of_reduced(batches)
        return fused.replace(alarm_counts=fused.alarm_counts | {"shared": jnp.sum(is_repeat, dtype=jnp.int32)})
    flat = [batch.replace(proposals=None).with_one_axis() for batch in batches]

    def emptied(batch: Result, is_gone: jax.Array) -> Result:
        dim, dtype = batch.layout.dim, batch.sums.top.dtype
        blank = None if batch.log_weights is None else -jnp.inf, RunningSums.empty(dim, dtype), Tally.zero(dim, dtype)
        whole = batch.log_weights, batch.sums, batch.tally
        log_weights, sums, tally = jax.vmap(control.select, (0, None, 0))(is_gone, blank, whole)
        return batch.replace(log_weights=log_weights, sums=sums, tally=tally)

    fused = pooled(list(map(emptied, flat, jnp.split(is_repeat, np.cumsum([len(batch) for batch in flat])[:-1]))))
    if fused.log_weights is None:
        return fused
    counts = jnp.concatenate([num_draws(batch) for batch in flat])
    factor = 1 + jnp.sum(counts, where=is_repeat) / jnp.sum(counts, where=~is_repeat)
    return fused.replace(log_weights=fused.log_weights + jnp.log(factor), sums=fused.sums.padded(factor))


@jax.jit
def _of_reduced(runs: list[Result]) -> Fused:
    """The weights are rescaled, so that a run counts by the draws that it stands for and not by its points."""
    parts = [run.replace(proposals=None).with_one_axis() for run in runs]
    draws, points = (sum(jnp.sum(count(part)) for part in parts) for count in (num_draws, lambda x: x.sums.count.value))

    def rescaled(part: Result) -> Result:
        shift = jnp.log(num_draws(part) / part.sums.count.value * (points / draws))
        log_weights = None if part.log_weights is None else part.log_weights + shift[:, None]
        return part.replace(log_weights=log_weights, sums=part.sums.replace(top=part.sums.top + shift))

    whole = pooled(list(map(rescaled, parts)))
    chance = pooled_variance(parts, lambda part: jnp.maximum(part.log_evidence_se**2 - part.sums.bias**2, 0))
    doubtful = sum(jnp.sum(part.warned, dtype=jnp.int32) for part in parts)
    return Fused(
        **vars(whole.replace(alarm_counts=whole.alarm_counts | {"parts": doubtful})),
        _evidence_se=jnp.sqrt(chance + whole.sums.bias**2),
        _num_draws=jnp.asarray(draws),
        is_sample=all(getattr(part, "is_sample", True) for part in parts),
        _parts=parts,
    )


def pooled(runs: list[Result]) -> Result:
    """The draws of all the runs as one result, unchecked."""
    return functools.reduce(_join, map(_fuse_batch, runs))


@brief
def are_apart(values: jax.Array, errors: jax.Array, ess: jax.Array) -> jax.Array:
    """Whether some two runs, along the first axis, differ in any estimate by far more than their errors and rounding.

    A run with few effective draws is left out, since its errors are too rough to judge by.
    """
    width = 2.5 + math.sqrt(math.log(values.size))  # the more there are, the further apart chance puts the extremes
    margins = width * errors + _ROUNDING * jnp.finfo(values.dtype).eps * jnp.abs(values)
    margins = control.select(ess < MIN_ESS, jnp.inf, margins)
    return jnp.any(jnp.nanmax(values - margins, axis=0) > jnp.nanmin(values + margins, axis=0))


def _disagree(runs: list[Result], only_sound: bool) -> jax.Array:
    """Whether the runs are apart in their evidences, means or variances. `only_sound` leaves out those that warn."""
    rows = [_estimates(run, runs[0].sums, only_sound) for run in runs]
    return are_apart(*_stacked(rows))


@functools.partial(brief, static_argnums=2)
def _estimates(batch: Result, first: RunningSums, only_sound: bool) -> tuple[jax.Array, ...]:
    """For each run, its log evidence and its first two moments about the `first` mean; their errors; and its ESS."""
    batch, centre = jax.lax.stop_gradient((batch, first.mean.reshape(-1, batch.layout.dim)[0]))

    def powers(position: Any) -> jax.Array:
        offset = batch.layout.flatten("draws", position).astype(centre.dtype) - centre
        return jnp.concatenate([offset, offset**2])

    def of_run(run: Result) -> tuple[jax.Array, ...]:
        if run.points is None:
            moments, errors = (jnp.append(x, centre * jnp.nan) for x in (run.sums.mean - centre, run.sums.mean_se))
        else:
            moments, errors = run.expectation(powers), run.expectation_se(powers)
        rounding = _ROUNDING * jnp.finfo(centre.dtype).eps  # a log near zero has rounding too
        errors = _LEEWAY * errors + _SUMMING * jnp.abs(moments) + jnp.append(rounding * jnp.abs(centre), 0 * centre)
        ess = jnp.where(run.warned, 0, run.ess) if only_sound else run.ess
        return jnp.append(moments, run.log_integral), jnp.append(errors, run.log_evidence_se + rounding), ess

    return jax.vmap(of_run)(batch.with_one_axis())


def checked_runs(results: Result | Sequence[Result]) -> list[Result]:
    """A user's runs on one target, as a list of results that may each be a batch."""
    runs = list(results) if isinstance(results, Iterable) else [results]
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise TypeError(
            "results must be a batch or a non-empty sequence of results with an evidence, all filters or none."
        )
    if len(kinds := {f"{run.layout} in {run.sums.top.dtype}" for run in runs}) > 1:
        raise ValueError(f"results must share one shape and dtype of position, but have {' and '.join(sorted(kinds))}.")
    return runs


def _join(a: Result, b: Result) -> Result:
    sums, tally, counts = _merged(*((run.sums, run.tally, run.alarm_counts) for run in (a, b)))
    has_draws = a.points is not None and b.points is not None
    log_weights, points = _stacked([(run.log_weights, run.points) for run in (a, b)]) if has_draws else (None, None)
    return a.replace(
        log_weights=log_weights,
        points=points,
        sums=sums,
        tally=tally,
        alarm_counts=counts,
        # Single draws are the only unit that rounds of different sizes share; errors from them are on the safe side.
        rounds=a.rounds if a.rounds == b.rounds else (1, 1),
    )


@brief
def _merged(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    """Of the sums, the tallies and the counts of alarms, whose shapes are the same in every join."""
    return a[0].merge(b[0]), a[1].merge(b[1]), {name: a[2].get(name, 0) + b[2].get(name, 0) for name in a[2] | b[2]}


def _stacked(trees: list[Any]) -> Any:
    """Along the first axis. NumPy compiles nothing, where each size would be another program."""
    xp: Any = np if checks.suit_numpy(jax.tree.leaves(trees)) else jnp
    joined = jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)
    return jax.device_put(joined) if xp is np else joined


@brief
def _fuse_batch(batch: Result) -> Result:
    axes = batch.sums.top.shape
    bare = Result(None, None, None, batch.sums, batch.tally, batch.alarm_counts, (1, batch.rounds[1]), batch.layout)
    bare = jax.tree.map(lambda leaf: leaf.reshape(math.prod(axes), *leaf.shape[len(axes) :]), bare)
    fused = jax.tree.map(lambda leaf: leaf[0], bare)
    if math.prod(axes) > 1:
        fused, _ = control.scan(lambda a, b: (_join(a, b), None), fused, jax.tree.map(lambda leaf: leaf[1:], bare))
    if batch.points is None or batch.log_weights is None:
        return fused
    return fused.replace(log_weights=batch.log_weights.reshape(-1), points=batch.points.reshape(-1, batch.layout.dim))
