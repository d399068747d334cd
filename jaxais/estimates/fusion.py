"""One result from several independent runs on the same target."""

import functools
import math
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxais.core import checks, control
from jaxais.estimates.reduced import Reduced
from jaxais.estimates.report import MIN_ESS
from jaxais.estimates.result import Result

_ROUNDING = 16  # units in the last place


def fuse(results: Result | Sequence[Result]) -> Result:
    """Pool independent runs on one target into one result.

    `results` is a list of results, or the batch that `vmap` returned. The runs may differ in sampler and size. The
    evidence is the mean weight of all the draws, and each run's expectations count in proportion to its total weight
    (Martino, Elvira, Luengo and Corander, 2017, eqs. 38 and 47). The fused result has samples if every run kept its
    own. It has no `proposals`.

    More runs do not shrink a bias that they all share, so the part of the standard error that allows for a bias does
    not shrink either. The fused result has the warnings of its runs. It also warns if their evidences differ by many
    standard errors.
    """
    runs = checked_runs(results)
    if any(isinstance(run, Reduced) for run in runs):
        raise TypeError(
            "results of tempered_smc, rejection, quadrature or compression cannot be fused: use static.combine."
        )
    if checks.is_concrete(runs):
        _warn_of_copies(runs)
    fused = pooled(runs)
    is_split = are_apart(*jnp.concatenate(list(map(_evidences, runs)), axis=1)).astype(jnp.int32)
    fused = fused.replace(_alarms=fused._alarms | {"disagree": fused._alarms.get("disagree", 0) + is_split})
    if checks.is_concrete(fused) and not fused._failure():
        fused.check()
    return fused


def pooled(runs: list[Result]) -> Result:
    """The draws of all the runs as one result, unchecked."""
    return functools.reduce(_join, map(_fuse_batch, runs))


@jax.jit
def are_apart(values: jax.Array, errors: jax.Array, ess: jax.Array) -> jax.Array:
    """Whether some two runs, along the first axis, differ in any estimate by far more than their errors and rounding.

    A run with few effective draws is left out, since its errors are too rough to judge by.
    """
    width = 2.5 + math.sqrt(math.log(values.size))  # the more there are, the further apart chance puts the extremes
    margins = width * errors + _ROUNDING * jnp.finfo(values.dtype).eps * jnp.abs(values)
    margins = control.select(ess < MIN_ESS, jnp.inf, margins)
    return jnp.any(jnp.nanmax(values - margins, axis=0) > jnp.nanmin(values + margins, axis=0))


@jax.jit
def _evidences(run: Result) -> jax.Array:
    """Rows of log evidences, errors and effective sample sizes."""
    error = run.log_evidence_se + _ROUNDING * jnp.finfo(run._sums.top.dtype).eps  # a log near zero has rounding too
    return jnp.stack([run.log_evidence, error, run.ess]).reshape(3, -1)


def _warn_of_copies(runs: list[Result]) -> None:
    sums = jax.device_get([run._sums for run in runs])
    rows = [np.column_stack([own.top.ravel(), own.mean.reshape(own.top.size, -1)]) for own in sums]
    found = [row.tobytes() for batch in rows for row in batch if np.isfinite(row[0])]
    if copies := len(found) - len(set(found)):
        checks.warn(
            f"{copies} of the results to fuse repeat another, so the standard errors are too small. They were probably "
            "run with the same key. Give each run a key of its own."
        )


def checked_runs(results: Result | Sequence[Result]) -> list[Result]:
    """A user's runs on one target, as a list of results that may each be a batch."""
    runs = list(results) if isinstance(results, Iterable) else [results]
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise TypeError("results must be a batched Result or a non-empty sequence of Results.")
    if len(kinds := {f"{run._layout} in {run._sums.top.dtype}" for run in runs}) > 1:
        raise ValueError(f"results must share one shape and dtype of position, but have {' and '.join(sorted(kinds))}.")
    return runs


def _join(a: Result, b: Result) -> Result:
    def concatenate(x: jax.Array | None, y: jax.Array | None) -> jax.Array | None:
        return None if x is None or y is None else jnp.concatenate([x, y])

    return a.replace(
        log_weights=concatenate(a.log_weights, b.log_weights),
        _points=concatenate(a._points, b._points),
        _sums=a._sums.merge(b._sums),
        _tally=a._tally.merge(b._tally),
        _alarms={name: a._alarms.get(name, 0) + b._alarms.get(name, 0) for name in a._alarms | b._alarms},
        # Single draws are the only unit that rounds of different sizes share; errors from them are on the safe side.
        _rounds=a._rounds if a._rounds == b._rounds else (1, 1),
    )


@jax.jit
def _fuse_batch(batch: Result) -> Result:
    axes = batch._sums.top.shape
    bare = Result(None, None, None, batch._sums, batch._tally, batch._alarms, (1, batch._rounds[1]), batch._layout)
    bare = jax.tree.map(lambda leaf: leaf.reshape(math.prod(axes), *leaf.shape[len(axes) :]), bare)
    fused = jax.tree.map(lambda leaf: leaf[0], bare)
    if math.prod(axes) > 1:
        fused, _ = control.scan(lambda a, b: (_join(a, b), None), fused, jax.tree.map(lambda leaf: leaf[1:], bare))
    if batch._points is None or batch.log_weights is None:
        return fused
    return fused.replace(
        log_weights=batch.log_weights.reshape(-1), _points=batch._points.reshape(-1, batch._layout.dim)
    )
