"""The kernel Stein discrepancy: how far draws are from a target that is known only by its gradient."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais.core import checks
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.core.target import LogDensity, Target, as_pytree

_ROWS = 32  # of the matrix of pairs, held at a time


def stein_discrepancy(log_density: LogDensity, samples: PyTree, *, scale: PyTree = 1.0) -> Array:
    """The kernel Stein discrepancy (Gorham and Mackey, 2017), which measures how far draws are from the target.

    It is one number, and it uses the kernel (1 + |x − y|²)^−½. For S draws from the target it falls as 1 / √S, whereas
    for draws from another distribution it levels off. Unlike R-hat, it detects a bias that all the chains share. But it
    hardly detects a missing mode.

    The target must be smooth, and must fade to zero at any edge of its support. The cost is S gradients and O(S² d)
    time, so thin long chains first.

    Args:
        log_density: the target, which JAX must be able to differentiate.
        samples: an array or a pytree, with leading axes `(chains, steps)`.
        scale: the unit in which distances are measured. It broadcasts against one position. The target's standard
            deviations are a good choice.
    """
    samples = checks.floats("samples", samples)
    if len(axes := {leaf.shape[:2] for leaf in jax.tree.leaves(samples)}) > 1 or len(min(axes)) < 2 or 0 in min(axes):
        raise ValueError(f"samples needs leading axes (chains, steps), but has {jax.tree.map(jnp.shape, samples)}.")
    layout = Layout.of_point("samples", jax.tree.map(lambda leaf: leaf[0, 0], samples))
    points = layout.flatten("samples", samples).reshape(-1, layout.dim)
    units = layout.spread("scale", checks.positive("scale", scale, points.dtype))
    value, _ = discrepancies(Target(as_pytree(log_density), layout), points, units)
    if checks.is_concrete(value) and not jnp.isfinite(value):
        raise ValueError("samples must be finite, and so must log_density and its gradient at each of them.")
    return value


@jax.jit
def discrepancies(target: Target, points: Array, units: Array) -> tuple[Array, Array]:
    """That of `points`, `(S, d)`, and the root mean square for as many independent draws from the target."""
    values, gradients = jax.vmap(jax.value_and_grad(target))(points)
    (count, dim), scores = points.shape, jnp.where(jnp.isfinite(values)[:, None], gradients * units, jnp.nan)

    def row(pair: tuple[Array, Array]) -> Array:
        gaps, score = (pair[0] - points) / units, pair[1]
        squares = jnp.sum(jnp.square(gaps), axis=1)
        inverse = 1 / (1 + squares)
        curvature = jnp.sum((score - scores) * gaps, axis=1) + dim - 3 * squares * inverse
        return jnp.mean(jnp.sqrt(inverse) * (jnp.sum(score * scores, axis=1) + inverse * curvature))

    square = jnp.mean(lax.map(row, (points, scores), batch_size=_ROWS))
    return jnp.sqrt(jnp.maximum(square, 0)), jnp.sqrt((jnp.sum(jnp.square(scores)) / count + dim) / count)
