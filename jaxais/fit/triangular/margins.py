"""Fitting the map's marginals: a small mixture for each latent coordinate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.fit.triangular.record import deviations
from jaxais.proposals.triangular.conditionals import Conditionals
from jaxais.proposals.triangular.marginals import GAUSSIANS, Marginals

_EM_STEPS, _BINS = 40, 128
_BIN_WIDTH = 6 / _BINS
_WORTH_A_MIXTURE = 20  # a χ² of four degrees of freedom
_TAILS, _HEAVIEST_TAIL = 0.15, 0.03  # the weights of all defensive tails, and of one
_GUARD_WIDTH, _WIDEST_GUARD = 1.5, 3.5


def defended_normals(conditionals: Conditionals) -> Marginals:
    """Standard normals with defensive tails. A parent's is the heavier and the wider, the more children it has.

    Their pull hides its own gradient, so its conditional is fitted to the draws alone, and is wrong in the far tails.
    """
    dim, dtype = len(conditionals.order), conditionals.centre.dtype
    claims = 1 + jnp.zeros(dim + 1, dtype).at[conditionals.parents].add(1)[:-1]
    tails = jnp.minimum(_TAILS * claims / jnp.sum(claims), _HEAVIEST_TAIL)
    kinds = np.arange(GAUSSIANS + 1)[:, None]
    weights = jnp.where(kinds == GAUSSIANS, tails, (1 - tails) * (kinds == 0))
    widths = jnp.where(kinds == GAUSSIANS, jnp.minimum(_GUARD_WIDTH * jnp.cbrt(claims), _WIDEST_GUARD), 1)
    return Marginals(weights, jnp.zeros_like(weights), widths)


def fitted_to(latent: Array, standard: Marginals, sizes: Array) -> Marginals:
    """By EM on a histogram of each coordinate. One that is not clearly otherwise stays standard normal."""
    mean, width, is_defensive = (
        jnp.mean(latent, axis=1),
        deviations(latent),
        np.arange(GAUSSIANS + 1)[:, None] == GAUSSIANS,
    )
    counts, places = _histograms(stored((latent - mean[:, None]) / width[:, None]))
    powers = stored(jnp.stack([counts, counts * places, counts * (places * places + _BIN_WIDTH**2 / 12)]))

    def step(mixture: Marginals, _: None) -> tuple[Marginals, None]:
        """A defensive tail keeps its shape and at least its weight. Each Gaussian is drawn towards the whole."""
        shares = stored(jax.nn.softmax(mixture.log_terms(places), axis=0))
        totals, sums, squares = jnp.sum(powers[:, None] * shares, axis=-1)
        centres = sums / (totals + 1e-6)
        variances = (jnp.maximum(squares - centres * sums, 0) + 0.3 / sizes) / (totals + 0.3 / sizes)
        weights = jnp.where(is_defensive, jnp.maximum(totals, standard.weights), totals + 1e-6)
        shapes = control.select(is_defensive, (standard.centres, standard.widths), (centres, jnp.sqrt(variances)))
        return Marginals(weights / jnp.sum(weights, axis=0), *shapes), None

    # The outermost Gaussians start far out, where a small mode would otherwise be left to that tail.
    levels = np.array([0.005, 0.15, 0.5, 0.85, 0.995, 0.5], latent.dtype)
    bins = jnp.sum(jnp.cumsum(counts, axis=1) < levels[:, None, None], axis=2)
    centres = jnp.where(is_defensive, 0, jnp.take_along_axis(places.T, stored(bins), axis=0))
    weights = jnp.where(is_defensive, standard.weights, (1 - standard.weights[-1]) / GAUSSIANS)
    first = Marginals(weights, centres, jnp.where(is_defensive, standard.widths, 0.6))
    fitted = control.scan(step, first, length=_EM_STEPS)[0]
    fitted = Marginals(fitted.weights, mean + width * fitted.centres, width * fitted.widths)

    # The first four Hermite polynomials have mean zero under a standard normal.
    x = mean[:, None] + width[:, None] * places
    hermite = jnp.stack([x, (x * x - 1) / 2**0.5, x * (x * x - 3) / 6**0.5, (x * x * (x * x - 6) + 3) / 24**0.5])
    is_normal = sizes * jnp.sum(jnp.square(jnp.sum(stored(counts * hermite), axis=-1)), axis=0) < _WORTH_A_MIXTURE
    return control.select(is_normal[None], standard, fitted)


def _histograms(scores: Array) -> tuple[Array, Array]:
    """Of each row's standard scores: the share of them in each bin, and their mean there. Bins widen in the tails."""
    bins = jnp.clip(jnp.nan_to_num(scores * lax.rsqrt(1 + scores * scores / 9)) / _BIN_WIDTH + _BINS / 2, 0, _BINS - 1)
    pairs = stored(jnp.stack([jnp.ones_like(scores), scores], axis=-1))
    sums = jax.vmap(lambda pairs, bins: jax.ops.segment_sum(pairs, bins, _BINS))(pairs, stored(bins.astype(jnp.int32)))
    return sums[..., 0] / scores.shape[1], stored(sums[..., 1] / jnp.maximum(sums[..., 0], 1))
