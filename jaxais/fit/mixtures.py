"""Fitting a Gaussian mixture to weighted points, with a number of components that the points decide.

The mixture has a fixed number of slots, and an unused one has weight zero. `spawn` fills some, `improve` runs weighted
EM, and `prune` empties those that do not pay for their parameters. Weights sum to one, or are all zero.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.fit import densities
from jaxais.numerics import categorical, linalg, random
from jaxais.proposals import Mixture

_NEWCOMER_SHARE = 0.02
_MIN_SHARE = 1e-7
_MIN_SHRINKAGE = 0.02  # so that one step narrows a component at most sevenfold
_MOST_CANCELLATION = 1e-4  # in a whitened variance
_NEEDED_RATIO = 3  # a component stays if its own draws would weigh this much more without it
_MAX_RATIO = 50  # by which a weight can grow before the defensive tails catch it
_ROUNDS, _EM_STEPS = 4, 8
_INDEPENDENCE = 0.5  # a guess at the share of a chain's draws that are effective


def fitted_to(key: Array, points: Array, slots: int, worth: Array | float = 1.0) -> Mixture:
    """Grown from one Gaussian on equally weighted points `(n, d)`, each of which is `worth` so much of a draw."""
    weights = jnp.full(len(points), 1 / len(points), points.dtype)

    def grow(mixture: Mixture, number: Array) -> tuple[Mixture, None]:
        # The first round fits one Gaussian, whose shape the later components start from.
        mixture = spawn(random.fold_in(key, number), mixture, points, weights * (number > 0), slots // 2)
        return improve(mixture, points, weights, steps=_EM_STEPS, independence=_INDEPENDENCE * worth), None

    centres, widths = (jnp.tile(moment(points, axis=0), (slots, 1)) for moment in (jnp.mean, jnp.std))
    first = densities.upright(centres, widths, np.where(np.arange(slots) == 0, 0, -np.inf))
    return control.scan(grow, first, jnp.arange(_ROUNDS, dtype=jnp.int32))[0]


def with_weights(mixture: Mixture, weights: Array) -> Mixture:
    """The mixture with new weights, unless all are zero. Those that are negligible become zero."""
    is_kept = weights > _MIN_SHARE * jnp.sum(weights)
    weights = stored(jnp.where(jnp.any(is_kept), jnp.where(is_kept, weights, 0), mixture.weights))
    log_weights = jnp.log(weights / jnp.maximum(jnp.sum(weights), jnp.finfo(weights.dtype).tiny))
    return mixture.replace(log_weights=stored(log_weights))


def tidied(mixture: Mixture) -> Mixture:
    """With a copy of the heaviest component in each unused slot, so that no stale one holds NaN or slows the kernel."""
    slots = jnp.arange(len(mixture.proposals))
    index = stored(jnp.where(mixture.log_weights > -jnp.inf, slots, jnp.argmax(mixture.log_weights)))
    return mixture.replace(proposals=mixture.proposals.take(index))


def padded(mixture: Mixture, slots: int) -> Mixture:
    """With unused slots in front, until it has `slots`, which is a multiple of those that it had."""
    count = len(mixture.proposals)
    copies = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * (slots // count)), mixture)
    return copies.replace(log_weights=jnp.where(np.arange(slots) >= slots - count, copies.log_weights, -jnp.inf))


def _share(log_term: Array, log_mixture: Array) -> Array:
    """A component's share of the mixture's density. Far out, rounding can put a term above the sum."""
    return jnp.where(log_term > -jnp.inf, jnp.exp(jnp.minimum(log_term - log_mixture, 0)), 0)


def improve(
    mixture: Mixture, points: Array, weights: Array, *, steps: int, independence: Array | float = 1.0
) -> Mixture:
    """`steps` of EM. `independence` is the share of the points that count as independent draws.

    Each component is estimated in its own whitened coordinates, where it is the standard normal, so no correlation is
    too strong. The estimate is shrunk towards that by the share of its change that noise explains (as in Ledoit and
    Wolf, 2004): in many dimensions, that keeps a good Laplace fit from being spoilt.
    """
    dim = points.shape[1]
    coordinates, identity = stored(points.T), jnp.eye(dim, dtype=points.dtype)

    def step(mixture: Mixture, _: None) -> tuple[Mixture, None]:
        gaussians, components = mixture.proposals, densities.components_of(mixture)
        log_mixture = densities.log_mixture(mixture, coordinates)

        def estimate(k: Array, table: Array) -> Array:
            """Component k's weighted sums of products of 1, its own weight, and its whitened coordinates."""
            component = control.row(components, k)
            white = stored(densities.whitened(component, coordinates))
            own = stored(weights * _share(component.log_terms_at(linalg.squared_norms(white)), log_mixture))
            terms = stored(jnp.concatenate([jnp.ones_like(own)[None], own[None], jnp.where(own > 0, white, 0)]))
            return control.with_row(table, k, linalg.matmul(stored(own * terms), terms.T))

        blank = jnp.zeros((len(gaussians), dim + 2, dim + 2), points.dtype)
        table = densities.for_each_used(components.log_peak > -jnp.inf, estimate, blank)
        totals = table[:, 0, 0]
        table = stored(table / jnp.where(totals > 0, totals, 1)[:, None, None])
        ess, means = jnp.nan_to_num(totals / table[:, 0, 1]), table[:, 0, 2:]
        # Far from the mean these sums cancel, so a component that has far to go moves first, and takes its shape later.
        is_near = jnp.sum(jnp.square(means), axis=1) * jnp.finfo(points.dtype).eps < _MOST_CANCELLATION
        covs = control.select(
            is_near & (totals > 0), table[:, 2:, 2:] - means[:, None] * means[..., None], identity[None]
        )
        ess = jnp.maximum(independence * ess, 1e-3)
        means *= 1 - _shrinkage(dim / ess, jnp.sum(jnp.square(means), axis=1))[:, None]
        kept = _shrinkage(dim * (dim + 1) / ess, jnp.sum(jnp.square(covs - identity), axis=(1, 2)))
        factors, is_usable = linalg.safe_cholesky(
            covs + jnp.maximum(kept, _MIN_SHRINKAGE)[:, None, None] * (identity - covs)
        )
        moved = gaussians.moved_to(gaussians.centres + linalg.einsum("nij,nj->ni", gaussians.factor, means))
        updated = moved.with_factor(linalg.matmul(gaussians.factor, factors))
        is_usable &= jnp.isfinite(updated.log_det) & jnp.all(jnp.isfinite(updated.centres), axis=1)
        return with_weights(mixture.replace(proposals=control.select(is_usable, updated, gaussians)), totals), None

    return control.scan(step, mixture, length=steps)[0]


def _shrinkage(noise: Array, change: Array) -> Array:
    """The second bound lets EM creep on when a component has many more draws than parameters."""
    return jnp.minimum(jnp.minimum(noise / jnp.maximum(change, 1e-30), noise), 1)


def spawn(key: Array, mixture: Mixture, points: Array, need: Array, most: int) -> Mixture:
    """Start up to `most` components at points picked in proportion to `need`, each shaped like its nearest."""
    slots, dim = len(mixture.proposals), points.shape[1]
    is_free = mixture.log_weights == -jnp.inf
    is_new = is_free & (jnp.cumsum(is_free) <= most) & (jnp.max(need) > 0)
    seeds = points[categorical.invert(need, random.uniform(key, (slots,), points.dtype))]
    components = densities.components_of(mixture)
    parents = mixture.proposals.take(jnp.argmax(components.log_terms(seeds[:, None]), axis=1))
    # In many dimensions even a typical draw is √d widths from the centre, where a component would win no other. So a
    # seed keeps its offset where the centres differ, and elsewhere only what exceeds a typical draw's.
    offsets = parents.components().whiten(seeds - parents.centres)
    rest = offsets - linalg.einsum("nij,nj->ni", varying_directions(parents, overall(mixture)[2]), offsets)
    offsets -= rest * jnp.minimum(0.8 * dim / jnp.maximum(jnp.sum(jnp.square(rest), axis=1, keepdims=True), 1e-6), 0.9)
    stretch = np.exp(np.where(np.arange(slots) % 3 == 0, 0.5, -0.7) / math.sqrt(dim))
    children = parents.moved_to(parents.centres + linalg.einsum("nij,nj->ni", parents.factor, offsets))
    stretch = stretch.astype(points.dtype)[:, None, None]
    log_det = parents.log_det + dim * np.log(stretch[:, 0, 0])
    children = children.replace(factor=parents.factor * stretch, whitener=parents.whitener / stretch, log_det=log_det)
    grown = mixture.replace(proposals=control.select(is_new, children, mixture.proposals))
    return with_weights(grown, jnp.where(is_new, _NEWCOMER_SHARE, mixture.weights))


def prune(mixture: Mixture, points: Array, weights: Array) -> Mixture:
    """Drop components, lightest first, while that adds less variance to the weights than estimating them does.

    One whose draws nobody else covers stays, however light: it may be a small mode.
    """
    dim = points.shape[1]
    price = (dim + 1) * (dim + 2) * jnp.sum(jnp.square(weights))
    coordinates, components = stored(points.T), densities.components_of(mixture)
    log_mixture, is_used = densities.log_mixture(mixture, coordinates), mixture.log_weights > -jnp.inf

    def add_shares(k: Array, shares: Array) -> Array:
        component = control.row(components, k)
        return control.with_row(
            shares, k, stored(_share(component.log_terms_at(densities.distances(component, coordinates)), log_mixture))
        )

    shares = densities.for_each_used(is_used, add_shares, jnp.zeros((len(is_used), len(points)), points.dtype))
    order = jnp.argsort(mixture.log_weights)

    def mix(factors: Array) -> Array:
        return jnp.maximum(linalg.matmul(factors, shares), 1e-20)

    def try_without(n: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The mixture so far is the first one with its weights multiplied by `factors`."""
        (factors, density), k = carry, control.row(order, n)
        rest = jnp.where(jnp.arange(len(factors)) == k, 0, factors)
        new_weights = rest * linalg.matmul(shares, weights / mix(rest))
        rest = stored(jnp.nan_to_num(new_weights / jnp.sum(new_weights) / mixture.weights))
        without = stored(mix(rest))
        loss = jnp.sum(stored(weights * (jnp.minimum(density / without, _MAX_RATIO) - 1)))
        is_dropped = loss < jnp.minimum(price, _NEEDED_RATIO * control.row(factors * mixture.weights, k))
        return control.select(stored(is_dropped & control.row(is_used, k)), (rest, without), carry)

    first = is_used.astype(points.dtype), jnp.ones_like(weights)
    factors, _ = densities.for_each_used(is_used[order], try_without, first)
    return with_weights(mixture, factors * mixture.weights)


def overall(mixture: Mixture) -> tuple[Array, Array, Array]:
    """The mixture's mean, and the two parts of its covariance: within the components and between them."""
    weights, gaussians = mixture.weights, mixture.proposals
    mean = linalg.matmul(weights, gaussians.centres)
    # The roots of the weights come first, or the square of a stale component could overflow.
    offsets = jnp.sqrt(weights)[:, None] * (gaussians.centres - mean)
    factors = jnp.sqrt(weights)[:, None, None] * gaussians.factor
    return mean, linalg.einsum("nij,nkj->ik", factors, factors), linalg.matmul(offsets.T, offsets)


def varying_directions(gaussians: Any, between: Array) -> Array:
    """In each Gaussian's whitened coordinates, nearly a projection onto the directions where the centres differ."""
    identity = jnp.eye(len(between), dtype=between.dtype)
    # XLA's GPU compiler can fail to tile the product of a batch and a single matrix, so both factors are batches.
    whiteners = gaussians.whitener
    spread = linalg.matmul(linalg.matmul(whiteners, jnp.broadcast_to(between, whiteners.shape)), whiteners.mT)
    inverse_root = linalg.invert_lower(linalg.safe_cholesky(identity + spread)[0])
    return identity - linalg.matmul(inverse_root.mT, inverse_root)
