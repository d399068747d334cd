"""Rare events. A result's `log_evidence` is the log probability, and its samples follow the law given the event."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtri
from jax.tree_util import Partial

from jaxais._jax import derivatives
from jaxais.core import checks, control, memory
from jaxais.core.functions import user_function
from jaxais.core.layout import Layout
from jaxais.core.tally import Tally
from jaxais.core.target import Target
from jaxais.estimates import repeats
from jaxais.estimates.result import Result
from jaxais.numerics import categorical, linalg, random
from jaxais.proposals import Elliptical, Gaussian, Mixture
from jaxais.static import base, regions

_FAR_TAIL = -20.0  # the log probability below which a quantile is found without leaving the logs
_LOG_TWO_PI = math.log(2 * math.pi)
_SLOTS, _LEAST_LEVELS, _SETTLING = 16, 7, 3  # components of each mixture, and rounds
_NARROWING = 0.75  # of the wide mixture, in a level


@repeats.known_by_key
def aloe(key: Array, normals: Any, thresholds: Any, *, num_samples: int, nominal: Gaussian | None = None) -> Result:
    """Estimate the probability that a Gaussian x has `normals[j] · x ≥ thresholds[j]` for at least one j.

    This is ALOE (Owen, Maximov and Chertkov, 2019). Each of the J conditions defines a half-space. For each draw it
    picks a half-space in proportion to its probability, and draws from the Gaussian restricted to it. A draw that lies
    in k half-spaces has the weight μ̄ / k, where μ̄ is the sum of the probabilities of all J.

    The estimate of the probability μ is unbiased. With S = `num_samples`, its variance is at most μ(μ̄ − μ) / S however
    small μ is, and it costs S·J·d multiplications. The result's `log_evidence` is the log probability. Its weighted
    samples follow the distribution of x given the event.

    Args:
        normals: the normal vectors over the flattened position, with shape `(J, d)`. They need not have length one.
        thresholds: J numbers, or one number for all the conditions.
        nominal: the distribution of x, as one `Gaussian`. By default it is the standard Gaussian.
    """
    if nominal is not None:
        nominal = _single("nominal", nominal, Gaussian, "Gaussian")
    normals = checks.finite("normals", normals, None if nominal is None else nominal.dtype)
    shape = jax.tree.map(jnp.shape, normals)
    if not isinstance(normals, Array) or normals.ndim != 2 or not normals.size:
        raise ValueError(f"normals must have shape (J, d), not {shape}.")
    if nominal is not None and shape[1] != nominal.layout.dim:
        raise ValueError(f"normals must have shape (J, {nominal.layout.dim}) to match nominal, not {shape}.")
    if checks.is_concrete(normals) and not (is_set := np.any(np.asarray(normals), axis=1)).all():
        raise ValueError(f"normals[{np.argmin(is_set)}] is zero, so it bounds no half-space.")
    thresholds = checks.finite("thresholds", thresholds, normals.dtype)
    if not isinstance(thresholds, Array) or thresholds.shape not in ((), shape[:1]):
        raise ValueError(f"thresholds must have shape ({shape[0]},), not {jax.tree.map(jnp.shape, thresholds)}.")
    count = checks.size("num_samples", num_samples)
    memory.require_covariances("normals", shape[1], normals.dtype)
    memory.require_draws("num_samples", count, shape[1], normals.dtype)
    return _aloe(checks.random_key(key), normals, thresholds, nominal, count).check()


@functools.partial(jax.jit, static_argnames="count")
def _aloe(key: Array, normals: Array, thresholds: Array, nominal: Gaussian | None, count: int) -> Result:
    dtype, layout = normals.dtype, Layout.of_point("normals", normals[0]) if nominal is None else nominal.layout
    if nominal is not None:
        centre, factor = nominal.centres[0], nominal.as_full().factor[0]
        normals, thresholds = linalg.matmul(normals, factor), thresholds - linalg.matmul(normals, centre)
    lengths = jnp.linalg.norm(normals, axis=1)
    normals, thresholds = normals / lengths[:, None], thresholds / lengths
    log_chances = log_ndtr(-thresholds)

    uniform_key, normal_key = random.split(key)
    levels, fractions = random.uniform(uniform_key, (2, count), dtype)
    picks = categorical.invert(categorical.relative_weights(log_chances), levels)
    depths = jnp.maximum(-normal_quantile(jnp.log(fractions) + log_chances[picks]), thresholds[picks])
    noise, own = random.normal(normal_key, (count, layout.dim), dtype), normals[picks]
    points = noise + (depths - jnp.sum(noise * own, axis=1))[:, None] * own

    def events(x: Array, pick: Array) -> Array:
        # Rounding may put a draw just outside its own half-space.
        return jnp.sum((linalg.matmul(normals, x) >= thresholds) | (jnp.arange(len(normals)) == pick), dtype=dtype)

    counts = control.in_batches(lambda draw: events(*draw), (points, picks), len(normals))
    if nominal is not None:
        points = centre + linalg.matmul(points, factor.T)
    log_weights = jax.nn.logsumexp(log_chances) - jnp.log(counts)
    what = "aloe, whose weights jump as a draw crosses a boundary. cross_entropy has the derivative in nominal."
    log_weights, tally = derivatives.refused(log_weights, (normals, thresholds), what), Tally.zero(layout.dim, dtype)
    return base.weighted(points, log_weights, tally.plus(count), layout)


def normal_quantile(log_p: Array) -> Array:
    """Φ⁻¹(p), also where p underflows."""
    far = jnp.minimum(log_p, _FAR_TAIL)
    x = -jnp.sqrt(-2 * far - jnp.log(-2 * far) - _LOG_TWO_PI)
    for _ in range(4):  # Newton's method, with Laplace's continued fraction for the slope of log Φ
        x += (log_ndtr(x) - far) / (x + 1 / (x + 2 / (x + 3 / x)))
    return jnp.where(log_p < _FAR_TAIL, x, ndtri(jnp.exp(jnp.maximum(log_p, _FAR_TAIL))))


@repeats.known_by_key
def cross_entropy(
    key: Array,
    score: Callable[[Any], Any],
    nominal: Elliptical,
    *,
    threshold: Any,
    num_samples: int,
    elite_share: Any = 0.1,
    max_levels: int = 50,
) -> Result:
    """Estimate the probability that `score(x) ≥ threshold`, by the cross-entropy method (Rubinstein, 1997).

    `nominal` is the distribution of x, as one Gaussian or Student-t. The method moves a proposal towards the event in
    rounds that are called levels. Each level takes `num_samples` draws, and fits the proposal to the `elite_share` of
    them that score highest. It stops when those reach the threshold, or after `max_levels`. One more set of draws then
    gives an unbiased estimate. `jaxais.probability` takes any inputs, and needs no settings.

    One proposal would lose all but one region of the event. So this one is a mixture of moved and scaled copies of
    `nominal`, and each level also takes `num_samples` draws of a second mixture. That one starts wide, and ignores the
    scores except for whether they reach the threshold. Three more rounds fit the two as one.

    The result's `log_evidence` is the log probability. Its weighted samples follow the distribution of x given the
    event.
    """
    nominal = _single("nominal", nominal, Elliptical, "Gaussian or StudentT")
    threshold, count = (
        checks.number("threshold", threshold).astype(nominal.dtype),
        base.draw_count("num_samples", num_samples, nominal),
    )
    share = checks.fraction("elite_share", elite_share)
    target, levels = (
        Target(Partial(_below_infinity, user_function("score", score)), nominal.layout),
        checks.traced_count("max_levels", max_levels),
    )
    return _cross_entropy(checks.random_key(key), target, nominal, threshold, share, levels, count).check()


@functools.partial(jax.jit, static_argnames="count")
def _cross_entropy(
    key: Array, score: Target, nominal: Elliptical, threshold: Array, share: Array, max_levels: Array, count: int
) -> Result:
    fixed, dim = jax.lax.stop_gradient(nominal).as_full(), nominal.layout.dim
    standard = fixed.moved_to(jnp.zeros_like(fixed.centres)).with_factor(jnp.eye(dim, dtype=fixed.dtype)[None])

    def outward(points: Array) -> Array:
        return fixed.centres[0] + linalg.einsum("...j,ij->...i", points, fixed.factor[0])

    def log_inputs(points: Array) -> Array:
        return standard.log_group(points[:, None], 1)[:, 0]

    def levels_at(points: Array, tally: Tally) -> tuple[Array, Tally]:
        scores, tally = score.evaluate(outward(points), tally)
        return jax.lax.stop_gradient((jnp.where(scores >= threshold, 0, threshold - scores), tally))

    def climb(carry: tuple[Array, regions.Search, Tally]) -> tuple[Array, regions.Search, Tally]:
        (number, search, tally), (first, second) = carry, random.split(random.fold_in(key, carry[0]))
        levels, tally = levels_at((drawn := search.draw(first, count))[0], tally)
        return number + 1, search.after(second, drawn, levels, log_inputs, share, _NARROWING), tally

    def goes_on(carry: tuple[Array, regions.Search, Tally]) -> Array:
        return (carry[0] < max_levels) & ~((carry[0] >= _LEAST_LEVELS) & carry[1].has_ended)

    def settle(n: Array, carry: tuple[regions.Spheres, Tally]) -> tuple[regions.Spheres, Tally]:
        (spheres, tally), (first, second) = carry, random.split(random.fold_in(key, number + n))
        points, log_densities = spheres.draw(first, count)
        levels, tally = levels_at(points, tally)
        return spheres.settled(
            second, points, jnp.where(levels <= 0, log_inputs(points) - log_densities, -jnp.inf), n
        ), tally

    first = jnp.int32(0), regions.Search.begin(dim, _SLOTS, nominal.dtype), Tally.zero(dim, nominal.dtype)
    number, search, tally = control.while_loop(goes_on, climb, first)
    spheres, tally = control.fori_loop(jnp.int32(0), jnp.int32(_SETTLING), settle, (search.pooled(), tally))
    copies = fixed.moved_to(outward(spheres.centres)).with_factor(spheres.scales[:, None, None] * fixed.factor)
    proposal = jax.lax.stop_gradient(Mixture(copies, spheres.weights**0.75))
    points, _ = proposal.draw(random.fold_in(key, number + _SETTLING), count)
    scores, tally = score.evaluate(points, tally)
    log_weights = (nominal.log_group(points, 1) - proposal.log_group(points, 1))[:, 0]
    points, scores, has_arrived = points[:, 0], scores[:, 0], search.has_ended
    log_weights = jnp.where(scores >= threshold, log_weights, -jnp.inf)
    what = "cross_entropy with respect to score or threshold, which move the event's edge. It can for nominal."
    log_weights = derivatives.refused(log_weights, (scores, threshold), what)
    alarms = {"level": (~has_arrived).astype(jnp.int32), "no event": jnp.all(scores < threshold).astype(jnp.int32)}
    return base.weighted(points, log_weights, tally, nominal.layout, proposals=proposal, alarms=alarms)


def _below_infinity(score: Callable[[Any], Any], x: Any) -> Array:
    """A target that is +inf is an error, but a score is not."""
    value = score(x)
    return (
        jnp.minimum(value, jnp.finfo(kind).max)
        if jnp.issubdtype(kind := jnp.result_type(value), jnp.floating)
        else value
    )


def _single(name: str, proposals: Any, kind: type, description: str) -> Any:
    if not isinstance(proposals, kind):
        raise TypeError(f"{name} must be a {description}, not a {type(proposals).__name__}.")
    if (count := len(base.population(name, proposals))) > 1:
        raise ValueError(f"{name} must be one distribution, with means of shape (d,), not {count} of them.")
    return proposals
