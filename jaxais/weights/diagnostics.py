"""Effective sample sizes: how many equal weights would be as even as these."""

import math
import numbers

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.weights.resampling import checked_log_weights


def ess(log_weights: Array, *, order: float = 2) -> Array:
    """The effective sample size of S log weights, which is a number between 1 and S.

    It is (Σw̄ᵝ)^(1 / (1 − β)), where w̄ are the normalised weights and β is `order`. This family is from Huggins and
    Roy (2019), and its value falls as the order rises. Order 2 gives the usual 1 / Σw̄², and `math.inf` gives 1 / max
    w̄. Order 1 gives the perplexity exp(−Σw̄ log w̄), and order 0 counts the weights that are not zero.

    A high value does not prove that a run is good. `static.true_ess` measures the quantity that these approximate.
    """
    if not isinstance(order, numbers.Real) or not order >= 0:
        raise ValueError(f"order must be a Python number that is zero or positive, not {order!r}.")
    log_shares = jax.nn.log_softmax(checked_log_weights(log_weights))
    is_positive = log_shares > -jnp.inf
    if order == 0:
        return jnp.sum(is_positive, dtype=log_shares.dtype)
    if order == math.inf:
        return jnp.exp(-jnp.max(log_shares))
    shares, logs, excess = jnp.exp(log_shares), jnp.where(is_positive, log_shares, 0), float(order) - 1
    if order == 1:
        return jnp.exp(-jnp.sum(shares * logs))
    if abs(excess) < 0.1:  # the plain formula is near 0 / 0 here
        terms = jnp.where(shares > 0, shares * jnp.expm1(excess * logs), 0)
        return jnp.exp(-jnp.log1p(jnp.sum(terms)) / excess)
    return jnp.exp(-jax.nn.logsumexp(float(order) * log_shares) / excess)
