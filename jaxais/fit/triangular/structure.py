"""Which coordinates depend on which: their order in the map, and each one's parents.

Coordinate j *scales* i if its value predicts the size of i's gradient. It *places* i if their gradients are correlated,
which shows a direct dependence and not one by way of others, or if its square predicts i's value.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.fit.triangular.record import Record, mean_products, standard_scores
from jaxais.numerics import linalg
from jaxais.proposals.triangular.conditionals import PARENTS

_SIGNIFICANT = 14  # a squared correlation counts from so many times its noise
_FEW, _POOLED_SIGNIFICANT = 20, 7  # coordinates, beyond which it also pools; and standard deviations
_RIVALS = 8  # a dependence must be twice as strong as the one that is this far down its coordinate's list
_SENIORITY = 0.5  # how much the influence on coordinates that are already placed still counts


class Structure(Module):
    """At [i, j], how strongly j acts on i. Each entry is a squared correlation, or zero if that could be chance."""

    scales: Array
    places: Array
    links: Array  # the part of `places` that comes from the gradients

    def by_influence(self) -> Array:
        """An order, made from the back: the last of those that are left has the least influence on the others."""
        influence = _sharpened(_outstanding(self.scales)) + _sharpened(_outstanding(self.places))

        def take_last(totals: Array, _: None) -> tuple[Array, Array]:
            last = jnp.argmin(totals).astype(jnp.int32)
            return jnp.where(jnp.arange(len(totals)) == last, jnp.inf, totals - influence[last]), last

        return control.scan(take_last, (1 + _SENIORITY) * jnp.sum(influence, axis=0), length=len(influence))[1][::-1]

    def grown_from(self, root: Array) -> Array:
        """An order in which each has the strongest link to one before it. From one end of a chain, it is the chain."""

        def take_next(pulls: Array, _: None) -> tuple[Array, Array]:
            new = jnp.argmax(pulls).astype(jnp.int32)
            is_taken = (pulls < 0) | (jnp.arange(len(pulls)) == new)
            return jnp.where(is_taken, -1, jnp.maximum(pulls, self.links[new])), new

        first = (jnp.arange(len(self.links)) == root).astype(self.links.dtype)
        return control.scan(take_next, first, length=len(first))[1]

    def parents(self, order: Array) -> Array:
        """`(d, PARENTS)`. Each coordinate takes by turns the strongest that places it and that scales it."""
        dim, ranks = len(order), jnp.argsort(order)
        scales, places = (_outstanding(jnp.where(ranks < ranks[:, None], t, 0)) for t in (self.scales, self.places))

        def pick(is_free: Array, turn: Array) -> tuple[Array, Array]:
            strengths = jnp.where(turn % 2 == 0, places + 1e-4 * scales, scales + 1e-4 * places) * is_free
            best = jnp.where(jnp.max(strengths, axis=1) > 0, jnp.argmax(strengths, axis=1), dim).astype(jnp.int32)
            return is_free & (jnp.arange(dim) != best[:, None]), best

        return control.scan(pick, jnp.ones((dim, dim), bool), jnp.arange(PARENTS))[1].T


def structure_of(record: Record) -> Structure:
    values = standard_scores(record.points)
    gradients = _as_if_gaussian(values) if record.gradients is None else record.gradients
    log_sizes = stored(jnp.log(jnp.abs(gradients) + 1e-3 * jnp.mean(jnp.abs(gradients), axis=1, keepdims=True) + 1e-30))
    # A few huge gradients, as in a funnel's neck, would decide every correlation.
    tamed = standard_scores(stored(jnp.tanh(gradients * jnp.exp(-jnp.mean(log_sizes, axis=1, keepdims=True)) / 4)))
    squares = jnp.square(bounded := standard_scores(stored(jnp.clip(values, -3, 3))))
    squares = standard_scores(stored(squares - bounded * jnp.mean(squares * bounded, axis=1, keepdims=True)))
    scales, links = _dependence(record, standard_scores(log_sizes), values), _dependence(record, tamed, tamed)
    return Structure(scales, links + _dependence(record, values, squares), links)


def _as_if_gaussian(values: Array) -> Array:
    """Stand-ins for the gradients of a target that has none."""
    whitener = linalg.invert_lower(linalg.safe_cholesky(mean_products(values, values))[0])
    return -linalg.matmul(whitener.T, linalg.matmul(whitener, values))


def _dependence(record: Record, effects: Array, causes: Array) -> Array:
    """At [i, j], by how much the squared correlation of effect i with cause j exceeds what chance would give.

    A cause that acts weakly on very many coordinates shows only in its mean over them, which then counts for each.
    """
    dim = len(effects)
    is_other = ~jnp.eye(dim, dtype=bool)
    noise = 1 / jnp.maximum(record.effective_sizes(effects)[:, None], record.effective_sizes(causes))
    squares = stored(jnp.square(mean_products(effects, causes)) * is_other)
    is_clear = squares > _SIGNIFICANT * noise
    clear = jnp.where(is_clear, squares, 0)
    if dim <= _FEW:
        return clear
    means = stored(jnp.mean(jnp.minimum(squares / noise, _SIGNIFICANT), axis=0))
    low, middle = jnp.sort(means)[np.array([dim // 6, dim // 2])]  # a standard deviation apart, were it all chance
    pooled = jnp.where(
        means > middle + _POOLED_SIGNIFICANT * (middle - low), (means - middle) * jnp.mean(noise, axis=0), 0
    )
    return stored(jnp.maximum(clear, pooled) * is_other)


def _outstanding(table: Array) -> Array:
    """A coordinate that depends on many others about equally is left to the map's matrix."""
    if len(table) <= _RIVALS:
        return table
    return jnp.where(table > 2 * lax.top_k(table, _RIVALS)[0][:, -1:], table, 0)


def _sharpened(table: Array) -> Array:
    """A dependence far weaker than its coordinate's strongest is often an echo of that one, and counts for less."""
    return table * table / jnp.maximum(jnp.max(table, axis=1, keepdims=True), 1e-12)
