"""The draws to which a map is fitted."""

import jax.numpy as jnp
from jax import Array

from jaxais._jax.staging import stored
from jaxais.core.module import Module, static
from jaxais.numerics import linalg


class Record(Module):
    """One round of the Markov chains: every chain's first draw, then every chain's second, and so on."""

    points: Array  # (d, n), unconstrained
    gradients: Array | None  # (d, n)
    values: Array  # (n,), of the log density
    weights: Array  # (n,): how much each counts as a draw of the target
    chains: int = static()

    def effective_sizes(self, rows: Array) -> Array:
        """How many independent draws each row `(m, n)` is worth, by the scatter between the chains' means."""
        means = jnp.mean(standard_scores(rows).reshape(len(rows), -1, self.chains), axis=1)
        return jnp.minimum(self.chains / jnp.mean(jnp.square(means), axis=1), rows.shape[1])


def centred(rows: Array) -> Array:
    return stored(rows - jnp.mean(rows, axis=1, keepdims=True))


def deviations(rows: Array) -> Array:
    """The standard deviation of each row; tiny, and not zero, if it is constant."""
    return jnp.sqrt(jnp.mean(jnp.square(centred(rows)), axis=1) + jnp.finfo(rows.dtype).tiny ** 0.5)


def standard_scores(rows: Array) -> Array:
    return stored(centred(rows) / deviations(rows)[:, None])


def mean_products(a: Array, b: Array) -> Array:
    """Of each row of `a` with each row of `b`."""
    return linalg.matmul(a, b.T) / a.shape[1]
