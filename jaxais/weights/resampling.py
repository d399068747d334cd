"""Resampling: indices drawn so that each appears, on average, in proportion to its weight.

Every scheme is `(key, weights, n) -> indices`. They differ in the variance of the counts: multinomial has the most,
and systematic, whose counts are always within one of their means, usually has the least.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks, memory
from jaxais.numerics import categorical, random

_FEW = 32  # with so few weights, or so many for each index drawn, a search is cheaper than counting


def _multinomial(key: Array, weights: Array, n: int) -> Array:
    return categorical.invert(weights, random.uniform(key, (n,), weights.dtype))


def _stratified(key: Array, weights: Array, n: int) -> Array:
    return categorical.invert(weights, (jnp.arange(n) + random.uniform(key, (n,), weights.dtype)) / n)


def _systematic(key: Array, weights: Array, n: int) -> Array:
    offset = random.uniform(key, (), weights.dtype)
    if not _FEW < len(weights) <= _FEW * n:
        return categorical.invert(weights, (jnp.arange(n) + offset) / n)
    # Evenly spaced levels need no search: count those below each running sum. A parallel sum rounds each prefix
    # differently, so the running maximum keeps it from stepping up at a zero weight, or down.
    cumulative = categorical.running(jnp.maximum, jnp.where(weights > 0, categorical.running(jnp.add, weights), 0))
    reach = cumulative * (n / cumulative[-1])
    whole = jnp.floor(reach)  # apart from the fraction, which float32 would lose beside a large count
    ends = jnp.where(cumulative < cumulative[-1], whole.astype(jnp.int32) + (reach - whole > offset), n)
    return categorical.running(
        jnp.add, jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop", wrap_negative_indices=False)
    )


def _residual(key: Array, weights: Array, n: int) -> Array:
    expected = weights * (n / jnp.sum(weights))
    # An expected count of 3 that rounding made 2.9999999 is still 3 certain copies.
    copies = jnp.floor(expected * (1 + 4 * jnp.finfo(weights.dtype).eps))
    ends, slots = jnp.cumsum(copies.astype(jnp.int32)), jnp.arange(n)
    left_over = jnp.maximum(expected - copies, 0)
    extra = _multinomial(key, jnp.where(jnp.any(left_over > 0), left_over, weights), n)
    return jnp.where(slots < ends[-1], jnp.searchsorted(ends, slots, side="right"), extra)


SCHEMES: dict[str, Callable[[Array, Array, int], Array]] = {
    "multinomial": _multinomial,
    "residual": _residual,
    "stratified": _stratified,
    "systematic": _systematic,
}


def checked_log_weights(log_weights: Array) -> Array:
    """A user's log weights as a vector, of which at least one is finite."""
    log_weights = checks.floats("log_weights", log_weights)
    if not isinstance(log_weights, Array) or log_weights.ndim != 1 or not log_weights.size:
        raise ValueError(
            f"log_weights must be a non-empty vector, not of shape {jax.tree.map(jnp.shape, log_weights)}."
        )
    checks.require("log_weights", log_weights, lambda x: x < np.inf, "finite or -inf")
    if checks.is_concrete(log_weights) and not np.isfinite(log_weights).any():
        raise ValueError("log_weights are all -inf: there is no finite weight.")
    return log_weights


def resample(key: Array, log_weights: Array, n: int, method: str = "systematic") -> Array:
    """Return `n` indices into `log_weights`, drawn at random in proportion to the weights.

    `log_weights` has shape `(S,)`, and need not be normalised. A weight of zero is never picked. `method` is
    "multinomial", "residual", "stratified" or "systematic". Only multinomial indices come in random order.

    Under `jit` or `vmap`, bad weights cannot raise an error. There a NaN counts as zero weight, and weights that are
    all zero count as equal.
    """
    method = checks.one_of("method", method, SCHEMES)
    log_weights, n = checked_log_weights(log_weights), checks.size("n", n)
    memory.require_draws("n", n, 1, log_weights.dtype)
    return _resample(checks.random_key(key), log_weights, n, method)


@functools.partial(jax.jit, static_argnames=("n", "method"))
def _resample(key: Array, log_weights: Array, n: int, method: str) -> Array:
    lowest = jnp.finfo(log_weights.dtype).min
    weights = categorical.relative_weights(jnp.where(log_weights > lowest, jnp.minimum(log_weights, -lowest), lowest))
    return SCHEMES[method](key, weights, n)


def resample_locally(key: Array, log_weights: Array) -> Array:
    """One row index for each column of `(M, N)`. With a single pick, all four schemes are the same."""
    # Gumbel's trick needs no running sum, and so vectorises across the columns.
    uniforms = random.uniform(key, log_weights.shape, log_weights.dtype)
    return jnp.argmax(log_weights - jnp.log(-jnp.log(uniforms)), axis=0)
