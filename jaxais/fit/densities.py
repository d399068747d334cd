"""The densities of the mixtures that `sample` fits, one component at a time.

Most of a mixture's slots are unused, and a loop skips those. So this is as fast here as `numerics.kernel`, which takes
several times as long to compile.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.numerics import linalg
from jaxais.numerics.kernel import Ellipses
from jaxais.proposals import Gaussian, Mixture


def gaussians(centres: Array, factor: Any, whitener: Any, log_det: Any) -> Gaussian:
    """From parts that need no checking."""
    layout = Layout(jax.tree.structure(0), (centres.shape[1:],))
    parts = {"centres": centres, "factor": factor, "whitener": whitener, "log_det": log_det}
    return object.__new__(Gaussian).set_fields(**parts, layout=layout, sobol=False)


def mixture_of(proposals: Gaussian, log_weights: Any) -> Mixture:
    """From normalised log weights."""
    return object.__new__(Mixture).set_fields(
        proposals=proposals, log_weights=jnp.asarray(log_weights, proposals.dtype)
    )


def diagonal(centre: Array, width: Array) -> Mixture:
    """One Gaussian, which holds no matrix."""
    return mixture_of(gaussians(centre[None], width[None], 1 / width[None], jnp.sum(jnp.log(width))[None]), np.zeros(1))


def upright(centres: Array, widths: Array, log_weights: Any) -> Mixture:
    """Gaussians with full matrices that are diagonal for now. `centres` and `widths` are `(K, d)`."""
    is_diagonal = np.eye(centres.shape[1], dtype=bool)
    factor, whitener = (jnp.where(is_diagonal, scales[..., None], 0) for scales in (widths, 1 / widths))
    return mixture_of(gaussians(centres, factor, whitener, jnp.sum(jnp.log(widths), axis=1)), log_weights)


def components_of(mixture: Mixture) -> Ellipses:
    """Each with its weight in its peak, which is −inf if it is unused."""
    return mixture.proposals.components().weighted(mixture.log_weights)


def whitened(component: Ellipses, coordinates: Array) -> Array:
    """Points `(d, S)` in the coordinates where one component is the standard normal."""
    offsets = coordinates - component.centre[:, None]
    if component.is_small:
        return functools.reduce(jnp.add, (component.whitener[:, j, None] * offsets[j] for j in range(len(offsets))))
    return linalg.matmul(component.whitener, offsets)


def distances(component: Ellipses, coordinates: Array) -> Array:
    """The squared distances of points `(d, S)` from one component."""
    if component.is_small:
        return component.unrolled_distance(list(coordinates))
    return linalg.squared_norms(stored(whitened(component, coordinates)))


def for_each_used(is_used: Array, update: Callable[[Array, Any], Any], carry: PyTree) -> PyTree:
    """`carry = update(k, carry)` for each used slot k. Under `vmap` it may be given some unused ones too."""
    order = jnp.argsort(~is_used)
    count = control.largest_in_batch(jnp.sum(is_used, dtype=jnp.int32))
    return control.fori_loop(jnp.int32(0), count, lambda n, carry: update(control.row(order, n), carry), carry)


def log_sum(log_term: Callable[[PyTree], Array], parts: PyTree, is_used: Array, like: Array) -> Array:
    """The log of the sum over the used `parts`, along their leading axis. Each term is shaped `like`."""

    def add(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (top, total), term = carry, stored(log_term(control.row(parts, k)))
        smaller = stored(jnp.exp(-jnp.abs(term - top)))
        return jnp.maximum(top, term), jnp.where(term > top, total * smaller + 1, total + smaller)

    first = jnp.full_like(like, jnp.finfo(like.dtype).min), jnp.zeros_like(like)
    top, total = for_each_used(is_used, add, first)
    return stored(top + jnp.log(total))


def log_mixture(mixture: Mixture, coordinates: Array) -> Array:
    """At points `(d, S)`."""
    components = components_of(mixture)

    def log_term(component: Ellipses) -> Array:
        return component.log_terms_at(distances(component, coordinates))

    return log_sum(log_term, components, components.log_peak > -jnp.inf, coordinates[0])
