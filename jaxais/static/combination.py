"""Weighted averages of the estimates of independent runs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core import checks, control
from jaxais.core.module import PyTree
from jaxais.core.precision import at_own_precision
from jaxais.estimates.fusion import are_apart, checked_runs, distinct, traced_repeats
from jaxais.estimates.reduced import Reduced, num_draws
from jaxais.estimates.result import Result
from jaxais.numerics import categorical
from jaxais.static.estimators import Estimate

# Inverse variances that rest on n effective terms each can bias the average of R runs by √(R / n) of its error.
_TERMS_PER_RUN = 4
_GAUSSIAN_KURTOSIS = 3
_ALIKE = 4  # runs whose ESS per draw is within this factor of the best count as equally good


@at_own_precision
def combine(
    results: Result | Sequence[Result], *, f: Callable[[Any], PyTree] | None = None, by: str = "variance"
) -> Estimate:
    """Return a weighted average of independent runs' estimates of the mean, or of the mean of `f`, as an `Estimate`.

    `results` is a list, or the batch that `vmap` returned. `by` says how much each run counts:

    - With "variance", it counts by the inverse of its estimated variance, separately for each component (Douc, Guillin,
      Marin and Robert, 2007).
    - With "ess", it counts by its effective sample size (Nguyen, Septier, Peters and Delignon, 2014).
    - With "evidence", it counts by its evidence times its number of draws. That gives the estimate of `jaxais.fuse`.

    An estimated variance can mislead if it rests on few draws, as that of a rare event does. It is then lowest in the
    runs whose estimates are too low. So with R runs, "variance" is used only if every run's variance rests on at least
    4R effective draws. Otherwise the runs count by evidence, and a run is discounted only if its ESS per draw is under
    a quarter of the best.

    "variance" and "ess" both favour a run that missed a mode, since such a run looks precise. The standard error of the
    average ignores the noise in how much each run counts.

    Raises:
        SamplingError: if runs that did not warn differ by many standard errors. Under `jit` the average is then NaN.
    """
    runs, by = distinct(checked_runs(results)), checks.one_of("by", by, ("variance", "ess", "evidence"))
    if by == "variance" and any(isinstance(run, Reduced) and not run.is_sample for run in runs):
        raise ValueError('by="variance" needs standard errors, which quadrature and compression do not give.')

    def parts(run: Result) -> PyTree:
        estimates = (run.mean(), run.mean_se()) if f is None else (run.expectation(f), run.expectation_se(f))
        terms = run.each_run(functools.partial(_terms_of_variance, f))
        facts = run.log_integral, num_draws(run), run.ess, run.warned
        axes = len(run.batch_shape)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:]), (*estimates, terms, facts))

    is_repeat = False if checks.is_concrete(runs) else traced_repeats(runs)
    estimate, is_split, is_apart = _combine([parts(run) for run in runs], is_repeat, by)
    if checks.is_concrete(is_apart) and is_apart:
        raise checks.SamplingError(
            "The estimates of the combined runs differ by many standard errors, so their average means nothing. Check "
            "that they have the same target. If they do, leave out those that missed a mode or the event.",
            estimate,
        )
    if checks.is_concrete(is_split) and is_split:
        checks.warn(
            "The estimates of the combined runs differ by many standard errors, so their average is unreliable. Leave "
            "out the runs that warned."
        )
    return estimate if checks.is_concrete(is_apart) else control.select(is_apart, _undefined(estimate), estimate)


def _undefined(estimate: Estimate) -> Estimate:
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), estimate)


def _terms_of_variance(f: Callable[[Any], PyTree] | None, run: Any) -> PyTree:
    """For each component of one run's estimate, the effective number of terms in its variance."""
    if run.log_weights is None:
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, run.ess / _GAUSSIAN_KURTOSIS), run.mean())
    values = run.samples if f is None else jax.vmap(f)(run.samples)
    return jax.tree.map(lambda leaf: _effective_terms(leaf, run.log_weights), values)


@jax.jit
def _effective_terms(values: Array, log_weights: Array) -> Array:
    weights = categorical.relative_weights(log_weights)[:, None]
    flat = control.select(weights > 0, values.reshape(len(values), -1).astype(weights.dtype), 0)
    terms = weights * jnp.abs(flat - jnp.sum(weights * flat, axis=0) / jnp.sum(weights))
    squares = jnp.square(terms / jnp.max(terms, axis=0))
    counts = jnp.square(jnp.sum(squares, axis=0)) / jnp.sum(jnp.square(squares), axis=0)
    # Of a function that was the same at every draw, only rounding is left.
    varies = jnp.any((weights > 0) & (flat != flat[jnp.argmax(weights)]), axis=0)
    return jnp.where(varies, counts, 0).reshape(values.shape[1:])


@functools.partial(jax.jit, static_argnames="by")
def _combine(parts: list[PyTree], is_repeat: Array | bool, by: str) -> tuple[Estimate, Array, Array]:
    """The average, whether the runs disagree, and whether those that did not warn do."""
    values, errors, terms, (log_evidences, draws, ess, warned) = jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves), *parts
    )
    log_shares = jnp.log(ess) if by == "ess" else log_evidences + jnp.log(draws)
    if by == "variance":
        log_shares += jnp.log(jnp.minimum(_ALIKE * (ess / draws) / jnp.max(ess / draws), 1))

    def shares_of(error: Array, terms: Array) -> Array:
        logs = log_shares.reshape(-1, *[1] * (error.ndim - 1))
        if by == "variance":
            is_known = jnp.all((terms >= _TERMS_PER_RUN * len(terms)) & (error > 0), axis=0)
            logs = jnp.where(is_known, -2 * jnp.log(jnp.where(is_known, error, 1)), logs)
        return jax.nn.softmax(control.select(jnp.asarray(is_repeat), -jnp.inf, logs), axis=0)

    def share_of(share: Array, value: Array) -> Array:
        return jnp.where(share == 0, 0, share * value)

    shares = jax.tree.map(shares_of, errors, terms)
    value = jax.tree.map(lambda share, value: jnp.sum(share_of(share, value), axis=0), shares, values)
    error = jax.tree.map(lambda share, error: jnp.linalg.norm(share_of(share, error), axis=0), shares, errors)

    def disagree(ess: Array) -> Array:
        splits = jax.tree.map(lambda value, error: are_apart(value, error, ess), values, errors)
        return jnp.any(jnp.stack(jax.tree.leaves(splits)))

    estimate = Estimate(None, value, error, jnp.zeros((), log_shares.dtype))
    return estimate, disagree(ess), disagree(jnp.where(warned, 0, ess))
