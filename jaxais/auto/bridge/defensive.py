"""The proposal that `sample` draws from: the fitted Gaussians, guarded by heavy tails, and fed with Sobol points.

Each Gaussian has a Student-t twin of two degrees of freedom, and two more of those cover the whole fit and the user's
guess. Every component gets a fixed number of draws, from a scrambling of its own. Those numbers are powers of two, at
which Sobol points are most even, so they cannot follow the mixture's weights. A draw is therefore weighed against the
whole mixture and then corrected by its component's weight over its share of the draws, which is unbiased for any
shares (the generalised balance heuristic of Sbert, Havran and Szirmay-Kalos, 2018).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.fit import densities, mixtures
from jaxais.numerics import elementary, kernel, linalg, random, sobol
from jaxais.proposals import Elliptical, Mixture
from jaxais.transforms.space import Space

_DF = 2.0  # the one heavy tail whose mixing variable is a closed form of a single uniform number


class Defended(Module):
    """K Gaussians, then K + 2 Student-t densities."""

    shapes: Elliptical  # the centres and matrices of the K pairs, and of the last two
    weights: Array  # (2K + 2,)

    @classmethod
    def of(cls, mixture: Mixture, space: Space, *, twins: float, wide_tails: float) -> "Defended":
        """`twins` and `wide_tails` are the weights of the twins together and of the last two together."""
        mean, within, between = mixtures.overall(mixture)
        factor, is_usable = linalg.safe_cholesky(within + 4 * between)
        guess = jnp.diag(space.widths[1])
        centres = [mixture.proposals.centres, mean[None], space.centres[1:]]
        factors = [_widened(mixture.proposals, between), jnp.where(is_usable, factor, guess)[None], guess[None]]
        shapes = mixture.proposals.moved_to(jnp.concatenate(centres)).with_factor(stored(jnp.concatenate(factors)))
        weights = [
            (1 - twins - wide_tails) * mixture.weights,
            twins * mixture.weights,
            wide_tails * jnp.array([0.85, 0.15], mean.dtype),
        ]
        return cls(shapes, jnp.concatenate(weights))

    @property
    def slots(self) -> int:
        return len(self.weights) // 2 - 1

    def log_prob(self, points: Array) -> Array:
        """At `(S, d)`. A twin has the distances of its Gaussian, so each pair is one turn of the loop."""
        coordinates, dim, log_weights = stored(points.T), points.shape[1], jnp.log(self.weights)
        shapes = self.shapes.components()
        # With two degrees of freedom, the peak is Γ(1 + d/2) times the Gaussian's.
        heavy = log_weights[self.slots :] + math.lgamma(1 + dim / 2)
        light = jnp.pad(log_weights[: self.slots], (0, 2), constant_values=-jnp.inf)

        def log_pair(part: tuple[kernel.Ellipses, Array, Array]) -> Array:
            shape, light, heavy = part
            squares = stored(densities.distances(shape, coordinates))
            tail = heavy - (_DF + dim) / 2 * elementary.log1p(squares / _DF)
            return stored(shape.log_peak + elementary.log_add_exp(light - squares / 2, stored(tail)))

        return densities.log_sum(log_pair, (shapes, light, heavy), heavy > -jnp.inf, points[:, 0])

    def allocate(self, draws: int | Array, power: float) -> Array:
        """Each component's part of `draws`: at least one if it has weight, and as far as possible a power of two.

        The parts follow the weights raised to `power`, which below 1 favours the light components in the tails.
        """
        is_used = self.weights > 0
        wish = self.weights**power
        wish *= (draws - jnp.sum(is_used).astype(wish.dtype)) / jnp.sum(wish)
        counts = jnp.where(is_used, 1 << jnp.floor(jnp.log2(jnp.maximum(wish, 1))).astype(jnp.int32), 0)

        def double_neediest(counts: Array, _: None) -> tuple[Array, None]:
            need = jnp.where(is_used & (counts <= draws - jnp.sum(counts)), (wish + 1e-9) / counts, 0)
            return jnp.where((jnp.arange(len(counts)) == jnp.argmax(need)) & (need > 0), 2 * counts, counts), None

        counts = control.scan(double_neediest, counts, length=len(counts))[0]
        return counts.at[jnp.argmax(counts)].add(draws - jnp.sum(counts, dtype=jnp.int32))

    def draw(
        self, key: Array, counts: Array, shape: tuple[int, int], chunk: Array | int = 0, chunks: int = 1
    ) -> tuple[Array, Array, Array]:
        """`shape[0]` scramblings of `shape[1]` draws, which `counts` sum to. Later chunks of one key continue them.

        Returns the points, one scrambling after another, the log of each one's denominator, and whether it came from a
        Gaussian.
        """
        points, corrections, is_gaussian = self.place(key, counts, shape, chunk, chunks)
        return points, self.log_prob(points) + corrections, is_gaussian

    def place(
        self, key: Array, counts: Array, shape: tuple[int, int], chunk: Array | int, chunks: int
    ) -> tuple[Array, Array, Array]:
        """As `draw`, but in place of each denominator, only its correction."""
        (scramblings, draws), dim, dtype = shape, self.shapes.layout.dim, self.shapes.dtype
        ends, place = jnp.cumsum(counts), jnp.arange(draws, dtype=jnp.int32)
        sources = jnp.searchsorted(ends, place, side="right", method="compare_all")
        index = chunk * counts[sources] + place - (ends - counts)[sources]
        seeds = random.words(key, (dim + 1, scramblings, len(counts)))[..., sources]
        fractions = sobol.points(seeds, index, chunks * draws)
        is_gaussian = jnp.broadcast_to(sources < self.slots, shape)
        precision = jnp.maximum(-jnp.log(sobol.as_uniform(fractions[dim], dtype)), 1e-10)
        noise = sobol.as_normal(fractions[:dim], dtype) * jnp.where(is_gaussian, 1, jax.lax.rsqrt(precision))
        points = self.shapes.place_from(
            jnp.tile(sources - self.slots * (sources >= self.slots), scramblings), noise.reshape(dim, -1).T
        )
        correction = jnp.log(counts.astype(dtype) / (draws * self.weights))[sources]
        return points, jnp.tile(correction, scramblings), is_gaussian.ravel()


def _widened(gaussians: Any, between: Array) -> Array:
    """Factors a little wider than fitted, so that the weights fall smoothly to zero in the tails, as Sobol needs.

    Widening costs effective draws in every direction that it acts in. So most of it goes to the directions in which the
    centres differ, with covariance `between`: those are where the target is not Gaussian.
    """
    dim = len(between)
    identity, directions = jnp.eye(dim, dtype=between.dtype), mixtures.varying_directions(gaussians, between)
    rank = jnp.maximum(jnp.sum(linalg.diagonal(directions), axis=1), 1)[:, None, None]
    widening, _ = linalg.safe_cholesky(math.exp(0.2 / math.sqrt(dim)) * identity + 0.8 * directions / jnp.sqrt(rank))
    return linalg.matmul(gaussians.factor, widening)
