"""How far a run's evidence falls short for reasons that the scatter of its weights does not show.

Steps far from the mass are unbiased only through rare, huge weights, and without one they count as zeros. So does mass
that a proposal almost never reaches. A proposal that was fitted to earlier draws is too dense at those draws, so a
denominator that spans several steps makes their weights too small. And a frozen mixture only approximates the true one.

Each shortfall is a share of the evidence. It joins the standard error. A large one can be estimated only roughly, so
the run also warns of it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.adapt.base import Adaptation
from jaxais.adapt.state import State
from jaxais.estimates.sums import RunningSums
from jaxais.numerics import categorical, linalg
from jaxais.proposals import Elliptical, Gaussian, Mixture, Proposals
from jaxais.weights.denominators import Weighting, log_ratio
from jaxais.weights.history import History

_SIGNIFICANT = 3  # standard errors
_SMALL, _LARGE = 0.01, 0.1  # below the first a shortfall is never warned of, and above the second always
_FIRST_ORDER = 0.035  # beyond this, the bias of fitted proposals can be three times its estimate
_BEYOND_FIRST_ORDER = 1.5  # so with this factor, two standard errors still cover it
_MOST_LACKING = 0.999
_IDLE = 0.8  # steps that lack this much of their share were far from the mass, however uneven the other weights are
_HUGE = 0.05  # a weight's share of the total, from which a run is unlikely to have met it
_FAIR_TRIAL = 200  # draws of a group; with fewer it may find next to nothing by chance
_TRIALS = 512
_ROUNDING = 1e-4  # a share that rounding cannot reach, where the weights are so even that their error is nil


def judged(sums: RunningSums, shortfalls: dict[str, Array]) -> tuple[RunningSums, dict[str, Array]]:
    """`sums` with the shortfalls added to their bias, and for each name, the alarm of whether it is large."""
    if not shortfalls:
        return sums, {}
    sizes = jax.lax.stop_gradient(jnp.stack(list(shortfalls.values())))
    largest = np.array([_FIRST_ORDER if name == "recycled" else _LARGE for name in shortfalls], sizes.dtype)
    is_large = sizes > jnp.clip(_SIGNIFICANT * sums.log_evidence_se, _SMALL, largest)
    is_fitted = np.array([name == "recycled" for name in shortfalls])
    of_large = jnp.where(is_fitted, _BEYOND_FIRST_ORDER * sizes, -jnp.log1p(-jnp.minimum(sizes, _MOST_LACKING)))
    bias = sums.bias + jnp.sum(jnp.where(jnp.isnan(sizes), 0, jnp.where(is_large, of_large, sizes)))
    return sums.with_bias(bias), dict(zip(shortfalls, is_large.astype(jnp.int32), strict=True))


def of_idle_steps(found: Array, first: Array, sums: RunningSums) -> dict[str, Array]:
    """The most that some first steps lack of their share of the evidence, and the most that some last steps lack.

    At each of several places in the run, the steps so far had made the share `first` of its draws, and `found` that
    share of its weight. What chance explains is not counted as lacking, except in steps that found next to nothing.
    """
    gap = first - found
    lacking, parts = jnp.stack([gap, -gap]), jnp.stack([first, 1 - first])
    is_real = _is_real(lacking, sums.log_evidence_se, parts) | (lacking > _IDLE * parts + _ROUNDING)
    return dict(zip(("early", "late"), jnp.max(jnp.where(is_real, lacking, 0), axis=1), strict=True))


def of_idle_groups(history: History, steps: Array, groups: int) -> Array:
    """What those groups of proposals lack that found next to nothing. Each owes an equal share of the evidence."""
    is_used = jnp.arange(len(history.log_sum)) < jnp.minimum(steps, history.capacity)
    log_weights = jnp.where(is_used[:, None], history.log_weights(), -jnp.inf)
    weights = categorical.relative_weights(log_weights.ravel()).reshape(-1, groups, len(history.proposals) // groups)
    lacking = 1 - groups * jnp.sum(weights, axis=(0, 2)) / jnp.sum(weights)
    has_enough = jnp.sum(is_used) >= _FAIR_TRIAL * groups / log_weights.shape[1]
    return jnp.mean(jnp.where(has_enough & (lacking > _IDLE), lacking, 0))


def of_unreached_mass(proposals: Elliptical, sums: RunningSums) -> Array:
    """The log evidence that is lost where a proposal, as its own denominator, gives weights too large to be met.

    The weights cannot tell: a run that met none of them looks the soundest. But the draws of all proposals and steps
    together know the target's mean and covariance, so the last proposals are tried on a Gaussian with those. It is
    widened as a prediction from so many effective draws would be, since few of them understate the spread.
    """
    proposals, sums = jax.lax.stop_gradient((proposals, sums))
    factor, is_known = linalg.safe_cholesky(sums.cov * (1 + jnp.minimum((len(sums.mean) + 3) / sums.ess, 1)))
    stand_in = Gaussian(sums.mean, scale=1.0).with_factor(factor[None])
    points, _ = stand_in.draw(jax.random.key(0), math.ceil(_TRIALS / len(proposals)) * len(proposals))
    points, log_stand_in = points.reshape(-1, *proposals.centres.shape), stand_in.log_group(points, 1)
    log_weights = log_stand_in.reshape(points.shape[:2]) - proposals.log_group(points, 1)
    log_largest = jnp.maximum(sums.top - sums.log_evidence, jnp.log(_HUGE * sums.count.value))
    unreached = jnp.sum(log_weights > log_largest, dtype=factor.dtype) / (log_weights.size + 1)
    # The covariance was itself estimated without that mass, so about as large a share of it is missed again.
    return jnp.where(is_known, -jnp.log1p(-unreached) * (1 + unreached), 0)


def of_frozen_mixture(history: History, steps: Array, sums: RunningSums) -> dict[str, Array]:
    """How far the evidence lies below, and above, that of the later steps under their own proposals, which is unbiased.

    Those are the second half of the steps since the freeze. What chance explains is not counted.
    """
    assert history.log_last is not None
    numbers = jnp.arange(1, len(history.log_sum) + 1)[:, None]
    is_late = (2 * numbers > history.frozen_at + steps) & (numbers <= steps) & (steps <= history.window)
    is_late = jnp.broadcast_to(is_late, history.log_sum.shape)
    weights = jnp.exp(log_ratio(history.log_target, history.log_last) - sums.log_evidence)
    mean = jnp.mean(weights, where=is_late)
    chance = jnp.std(weights, where=is_late) / jnp.sqrt(jnp.sum(is_late, dtype=mean.dtype))
    gaps = jnp.stack([mean - 1, 1 - mean])
    gaps = jnp.where(_is_real(gaps, chance), gaps, 0)
    return {"early": gaps[0], "frozen": gaps[1]}


def of_fitted_proposals(rule: Adaptation, weighting: Weighting, state: State, sums: RunningSums) -> Array:
    """The bias, to first order, of a denominator whose later proposals were fitted to its earlier draws.

    Fitting p numbers to n draws raises the log density at those draws by p / n, as in Akaike's criterion. That holds
    too for a rule that moves only part of the way in a step, since it then remembers the draws longer. A weight falls
    by this much times the fitted proposal's share in its denominator. The share is measured at each proposal's own
    draws: it is one over their number where the proposals overlap, and nears one where they stand apart.
    """
    history, steps, count = jax.lax.stop_gradient(state.history), state.step, len(state.proposals)
    assert history is not None
    is_used = jnp.arange(len(history.log_sum)) < jnp.minimum(steps, history.capacity)
    totals = jnp.where(is_used, jnp.sum(jnp.exp(history.log_weights() - sums.top), axis=1), 0)
    share = jnp.exp(jnp.sum(jnp.where(totals > 0, totals * history.log_own_shares(weighting), 0)) / jnp.sum(totals))
    fits = steps - (steps + history.window - 1) // history.window  # the first step of a window follows no draws of it
    closeness = rule.fitted_share(len(sums.mean), weighting.group_size_among(count) / count)
    fitted = closeness * (adapted := _num_adapted(history.proposals, is_used))
    # A heavy draw pulls a fit further than a light one, but never past itself: n lies between the ESS and the count.
    pull = 1 / (jnp.sqrt(sums.ess) * jnp.sqrt(sums.count.value))
    if count == 1 and isinstance(state.proposals, Gaussian):
        own = _leverage(jax.lax.stop_gradient(state.proposals), history, is_used)
        pull = jnp.where(adapted > 2 * len(sums.mean), jnp.fmax(pull, own), pull)
    return fitted * fits.astype(share.dtype) * share * pull


def _leverage(proposal: Gaussian, history: History, is_used: Array) -> Array:
    """The rise for each number of a mean and a full covariance, from the draws' scores, as in Takeuchi's criterion.

    If the target's tails are heavier than the fit's, the heavy draws are the far ones, which pull it most.
    """
    weights = jax.nn.softmax(jnp.where(is_used[:, None], history.log_weights(), -jnp.inf).ravel())
    dim = proposal.layout.dim
    squares = proposal.components().distance(history.points.reshape(-1, 1, dim))[:, 0]
    rises = -jnp.expm1(-weights * (squares**2 + dim) / 2)
    return jnp.sum(jnp.where(weights > 0, weights * rises, 0)) / (dim * (dim + 3) / 2)


def _is_real(gap: Array, error: Array, part: Array | float = 1.0) -> Array:
    """Whether chance cannot explain a gap in this `part` of an estimate whose standard error is `error`."""
    # An error above the cap comes from one or two huge weights, and is no measure of the chance in the others.
    return gap > _SIGNIFICANT * jnp.minimum(error, _LARGE) * jnp.sqrt(part) + _ROUNDING


def _num_adapted(proposals: Proposals | Mixture, is_used: Array) -> Array:
    """How many of the numbers that define the proposals differ between the steps, which are their leading axis."""
    members = proposals.proposals if isinstance(proposals, Mixture) else proposals
    parts = [members.centres, members.factor] if isinstance(members, Elliptical) else [members.centres]
    parts += [proposals.log_weights] if isinstance(proposals, Mixture) else []
    numbers = jnp.concatenate([part.reshape(len(is_used), -1) for part in parts], axis=1)
    return jnp.sum(jnp.any(is_used[:, None] & (numbers != numbers[0]), axis=0), dtype=numbers.dtype)
