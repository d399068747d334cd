"""The evidence from runs that were annealed in both directions, by Bennett's (1976) acceptance ratio.

It is bridge sampling (Meng and Wong, 1996) between whole paths. The estimate is consistent, and not unbiased.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core import control
from jaxais.core.module import Module

_HALVINGS = 50


class Bridge(Module):
    log_evidence: Array
    error: Array
    overlap: Array  # about how many runs could have come from the other direction
    gap: Array  # between the median log weights of the two directions, which is about the variance of either


def bridge(forward: Array, reverse: Array, count: Array) -> Bridge:
    """From log weights `(runs, chains)`, of which the first `count` rows are used. The chains are independent.

    A reverse weight has the forward one's sign: the mean of its inverse is that of the evidence.
    """
    is_used = jnp.arange(len(forward))[:, None] < count
    forward, reverse = jnp.where(is_used, forward, -jnp.inf), jnp.where(is_used, reverse, jnp.inf)
    finite = [jnp.where(jnp.isfinite(x), x, jnp.nan) for x in (forward, reverse)]
    low, high = jnp.nanmedian(jnp.stack(finite).reshape(2, -1), axis=1)
    centre = jnp.nan_to_num(jnp.where(jnp.isnan(low), high, (low + high) / 2))

    def terms(level: Array) -> Array:
        return jax.nn.sigmoid(jnp.stack([forward - centre - level, level - (reverse - centre)]))

    def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        ups, downs = jnp.sum(terms(span[0]), axis=(1, 2))
        return span[0] + jnp.where(ups > downs, span[1], -span[1]), span[1] / 2

    level, _ = control.fori_loop(0, _HALVINGS, halve, (0 * centre, jnp.nan_to_num(jnp.abs(high - low)) + 20))
    shares = terms(level)
    slope, imbalances = jnp.sum(shares * (1 - shares)), shares[0] - shares[1]
    # The chains' scatter sees their autocorrelation, and the runs' own is the steadier where there is none.
    of_chains = jnp.sum(jnp.square(jnp.sum(imbalances, axis=0))) * forward.shape[1] / (forward.shape[1] - 1)
    error = jnp.sqrt(jnp.maximum(of_chains, jnp.sum(jnp.square(imbalances)))) / slope
    return Bridge(centre + level, jnp.nan_to_num(error, nan=jnp.inf), jnp.sum(shares[0]), high - low)
