"""Fitting a triangular map to a round of draws, one layer after another. It never calls the target."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.fit.triangular import margins
from jaxais.fit.triangular.record import Record, centred, deviations, mean_products
from jaxais.fit.triangular.regression import Regression
from jaxais.fit.triangular.structure import structure_of
from jaxais.numerics import categorical, linalg
from jaxais.proposals.triangular.conditionals import Conditionals
from jaxais.proposals.triangular.transport import TriangularMap

MODERATE_DIM = 64  # up to which the map is fitted thoroughly
_REGRESSED, _REGRESSED_OF_MANY = 6000, 1500  # draws at most: of up to 30 coordinates, and of more
_WORTH_REORDERING = 0.1  # a misfit
_MOST_LOG_WEIGHT = 5
_MOST_STRETCH = 1e4  # of a variance, from that of the draws


def first_map(centre: Array, width: Array) -> TriangularMap:
    """Nearly a Gaussian with independent coordinates."""
    conditionals, identity = Conditionals.independent(centre, width), jnp.eye(len(centre), dtype=centre.dtype)
    return TriangularMap(
        margins.defended_normals(conditionals), jnp.zeros_like(centre), identity, identity, conditionals
    )


class Fitted(Module):
    map: TriangularMap
    misfit: Array  # of the target's log density about the map's: the variance while that is small, and a log beyond
    level: Array  # the median of their difference
    log_densities: Array  # (n,): the map's, at the draws
    latent: Array  # (d, chains): where the chains go on from, as latent points


def stride(dim: int, draws: int) -> int:
    """The conditionals are costly to fit, so of many draws they get one turn in so many."""
    return math.ceil(draws / (_REGRESSED if dim <= 30 else max(_REGRESSED_OF_MANY, 4 * dim)))


def best_map(record: Record, taught: Record, old: Conditionals, mode_draws: Array | None = None) -> Fitted:
    """The one with the least `misfit`, of several. The conditionals are fitted to `taught`, which has tail probes too.
    The marginals are also fitted to any `mode_draws`, `(d, m)`, so that they keep the modes which no chain is in.

    A layer that is not needed only adds noise. So the first has no parents, and each is tried with and without its
    matrix. The second takes the coordinates by their influence, which suits a hierarchy. If that fits poorly, the third
    keeps the order and the parents of the `old` map, which may have been luckier. In few dimensions, two more each
    begin where the order before them ended: a chain is often much easier to follow from one of its ends.
    """
    plain, points = _plain(record), record.points if mode_draws is None else jnp.hstack([record.points, mode_draws])
    structure, sizes, dim = structure_of(record), record.effective_sizes(record.points), len(record.points)

    def attempt(carry: tuple[Array, Array, Fitted]) -> tuple[Array, Array, Fitted]:
        number, order, best = carry
        if dim <= MODERATE_DIM:
            order = jnp.where(number < 3, order, structure.grown_from(order[-1]))
        new = order, jnp.where(number == 0, plain.parents, structure.parents(order))
        own_order, parents = control.select(number == 2, (old.order, old.parents), new)
        conditionals = _regressed(taught, plain.replace(order=own_order, parents=parents), sizes)
        return number + 1, order, _completed(record, points, conditionals, best)

    def goes_on(carry: tuple[Array, Array, Fitted]) -> Array:
        return carry[0] < jnp.where(carry[2].misfit > _WORTH_REORDERING, 5 if dim <= MODERATE_DIM else 3, 2)

    return control.while_loop(goes_on, attempt, (jnp.int32(0), structure.by_influence(), _unfitted(record, plain)))[2]


def misfit(log_ratios: Array) -> tuple[Array, Array]:
    """Of the target to a map, at the target's draws; and their level. It is inf if any of them is not finite."""
    level = jnp.median(log_ratios)
    return jnp.nan_to_num(
        4 * jnp.mean(jnp.log1p(jnp.square(log_ratios - level) / 4)), nan=jnp.inf, posinf=jnp.inf
    ), level


def _plain(record: Record) -> Conditionals:
    return Conditionals.independent(jnp.mean(record.points, axis=1), deviations(record.points))


def _unfitted(record: Record, plain: Conditionals) -> Fitted:
    latent, worst = (
        plain.standardised(record.points[:, -record.chains :])[:-1],
        jnp.full_like(record.values[0], jnp.inf),
    )
    return Fitted(first_map(plain.centre, plain.width), worst, record.values[0], record.values, latent)


def _regressed(record: Record, start: Conditionals, sizes: Array) -> Conditionals:
    """With the coefficients of each coordinate that has parents. `sizes` are the effective numbers of its draws."""
    dim, table = len(start.order), start.standardised(record.points)
    gradients = None if record.gradients is None else record.gradients * start.width[:, None]

    def fit(_: None, row: tuple[Array, Array | None, Array, Array, Array]) -> tuple[None, Array]:
        values, gradients, parents, first, size = row

        def regress() -> Array:
            regression = Regression.of(values, gradients, table[parents], record.weights)
            return regression.fit(first, size, is_thorough=dim <= MODERATE_DIM)

        return None, control.update_if(parents[0] < dim, regress, first)

    rows = table[:-1], gradients, start.parents, start.coefficients, sizes
    return start.replace(coefficients=control.scan(fit, None, rows)[1])


def _completed(record: Record, points: Array, conditionals: Conditionals, best: Fitted) -> Fitted:
    """The best of `best` and the two maps that end in these conditionals. `points` begin with the record's."""
    count, undone = len(record.values), conditionals.inverse(stored(points))
    residuals, log_jacobians = (stored(leaf[..., :count]) for leaf in undone)
    slopes = None if record.gradients is None else conditionals.pull_back(record.points, record.gradients)
    order, ranks, mean = conditionals.order, jnp.argsort(conditionals.order), jnp.mean(residuals, axis=1)

    def attempt(best: Fitted, is_dense: Array) -> tuple[Fitted, None]:
        factor = _factor(residuals[order], None if slopes is None else slopes[order], is_dense)
        factor, whitener = (matrix[ranks][:, ranks] for matrix in (factor, linalg.invert_lower(factor)))
        # A Newton step, which for a Gaussian ends at its mean wherever the draws are.
        step = 0 if slopes is None else linalg.matmul(factor, linalg.matmul(jnp.mean(slopes, axis=1), factor))
        fitted = TriangularMap(margins.defended_normals(conditionals), mean + step, factor, whitener, conditionals)
        latent = stored((whitened := fitted.whitened(undone[0]))[:, :count])
        marginals = margins.fitted_to(whitened, fitted.marginals, record.effective_sizes(latent))
        log_densities = stored(jnp.sum(marginals.log_each(latent), axis=0) - log_jacobians - fitted.log_det)
        loss, level = misfit(record.values - log_densities)
        new = Fitted(
            fitted.replace(marginals=marginals),
            loss,
            level,
            log_densities,
            latent[:, _starts(record, log_densities + level)],
        )
        return control.select(loss < best.misfit, new, best), None

    return control.scan(attempt, best, jnp.array([False, True]))[0]


def _starts(record: Record, log_densities: Array) -> Array:
    """The draws from which the chains go on: most from their last, and every fourth from one where the map is too low.

    So the next map learns most about what this one lacks, and a small mode does not die out by chance. In very many
    dimensions a chain can stick where the map is low, and copies of it would spoil every fit, so none is moved there.
    """
    chains, count = np.arange(record.chains), len(record.values)
    if len(record.points) > MODERATE_DIM:
        return jnp.asarray(count - record.chains + chains)
    weights = jnp.nan_to_num(jnp.exp(jnp.minimum(record.values - log_densities, _MOST_LOG_WEIGHT)))
    picks = categorical.invert(stored(weights), jnp.asarray((chains + 0.5) / record.chains, weights.dtype))
    return stored(jnp.where(chains % 4 == 1, picks, count - record.chains + chains))


def _factor(points: Array, gradients: Array | None, is_dense: Array) -> Array:
    """Of the geometric mean of the points' covariance and the inverse of the gradients'.

    For a Gaussian target that is its covariance exactly, however the points are spread.
    """
    identity = jnp.eye(len(points), dtype=points.dtype)

    def covariance(rows: Array) -> Array:
        return mean_products(rows := centred(rows), rows) * jnp.where(identity > 0, 1, is_dense)

    root, is_usable = linalg.safe_cholesky(covariance(points))
    root = jnp.where(is_usable, root, jnp.diag(deviations(points)))
    if gradients is None:
        return root
    sizes, axes = jnp.linalg.eigh(jnp.nan_to_num(covariance(linalg.matmul(root.T, gradients))))
    stretches = lax.rsqrt(
        jnp.maximum(sizes, jnp.maximum(_MOST_STRETCH**-2, 8 * jnp.finfo(sizes.dtype).eps * sizes[-1]))
    )
    return linalg.matmul(root, linalg.safe_cholesky(linalg.matmul(axes * stretches, axes.T))[0])
