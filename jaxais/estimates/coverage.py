"""Whether a target has mass outside the support of the density that its draws came from.

No weight can show that, since no draw lands there. So some of the draws each try one step along an axis. By detailed
balance, the share of them that a Metropolis rule would let out is at most the mass outside over the mass inside.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais._jax import inspection, jumps
from jaxais.core import control
from jaxais.core.tally import Tally
from jaxais.core.target import Target
from jaxais.numerics import random
from jaxais.weights.denominators import log_ratio
from jaxais.weights.resampling import resample

_TRIES = 1024
_LENGTH = 1.5  # of a step, in standard deviations
_NEGLIGIBLE = 0.25  # of the evidence's standard error; about half of the mass outside is seen
_LEAST, _LEAST_FOR_CHAINS = 1e-4, 1e-3


def checked(result: Any, target: Target, log_support: Callable[[Array], Array], draws: Any = None) -> Any:
    """`result` with the alarm "outside". `log_support` is −inf at those of `(S, d)` points that no draw could reach.

    `draws` are points and log weights to use if the result has none.
    """
    points, log_weights = draws or (result.points, result.log_weights)
    share, tally = share_outside(target, log_support, points, log_weights, result.tally)
    least = jnp.fmax(_NEGLIGIBLE * jnp.minimum(jax.lax.stop_gradient(result.log_evidence_se), 1), _LEAST)
    alarms = result.alarm_counts | {"outside": jnp.where(share > least, share, 0)}
    return result.replace(tally=tally, alarm_counts=alarms)


def share_outside(
    target: Target, log_support: Callable[[Array], Array], points: Array, log_weights: Array, tally: Tally
) -> tuple[Array, Tally]:
    """The lower bound, from weighted draws; and `tally` with the calls that it took."""
    (points, log_weights), (pick_key, step_key) = (
        jax.lax.stop_gradient((points, log_weights)),
        random.split(jax.random.key(0)),
    )
    here, dim = points[resample(pick_key, log_weights, _TRIES)], points.shape[1]
    lengths = _LENGTH * random.normal(step_key, (_TRIES, 1), points.dtype)
    there = here + jnp.where(jnp.arange(_TRIES)[:, None] % dim == jnp.arange(dim), lengths * jnp.std(here, axis=0), 0)
    is_out = (log_support(there) == -jnp.inf) & jnp.all(jnp.isfinite(there), axis=1)

    def tried() -> tuple[Array, Tally]:
        both = jnp.concatenate([here, control.select(is_out, there, here)])
        before, after = jax.lax.stop_gradient(jax.vmap(target)(both)).reshape(2, -1)
        chances = jnp.where(
            is_out & (after > -jnp.inf) & (before > -jnp.inf), jnp.exp(jnp.minimum(after - before, 0)), 0
        )
        if inspection.ignores_a_coordinate(target, points.dtype):  # then a box is what gives that coordinate its range
            chances = jnp.where(after == before, 0, chances)
        return dim * jnp.mean(chances), tally.plus(len(both))

    return control.update_if(jnp.any(is_out), tried, (jnp.zeros_like(here[0, 0]), tally))


def within(result: Any, target: Target, proposals: Any, groups: Any = None, *, have_moved: bool = False) -> Any:
    """`with_fixed_edges`, and `checked` if these proposals or this mixture are bounded.

    Args:
        groups: `(P, G)`, the proposals in each denominator, if those are not all of them. Each must cover the target.
        have_moved: if they all have edges, each must then cover it alone, since together they did so only by chance.
    """
    members, draws = getattr(proposals, "proposals", proposals), None
    if result.points is None:
        tries = proposals.draw(jax.random.key(1), -(-_TRIES // len(proposals)))[0]
    points = tries.reshape(-1, tries.shape[-1]) if result.points is None else None
    result = with_fixed_edges(result, target, points)
    if not members.is_bounded:
        return result
    if len(members) > 1:

        def log_mixture(point: Array) -> Array:
            return jax.nn.logsumexp(members.log_prob(members.layout.unflatten(point)))

        result = with_fixed_edges(result, log_mixture, points, "the proposals' mixture")
    if result.points is None:
        *draws, tally = weighed(target, proposals, tries, result.tally)
        result = result.replace(tally=tally)

    def log_support(points: Array) -> Array:
        each = members.log_prob(members.layout.unflatten(points))
        least = jnp.max(each, axis=0) if groups is None else jnp.min(jnp.max(each[groups], axis=1), axis=0)
        return jnp.where(members.all_have_edges, jnp.min(each, axis=0), least) if have_moved else least

    return checked(result, target, log_support, draws)


def weighed(target: Target, proposals: Any, points: Array, tally: Tally) -> tuple[Array, Array, Tally]:
    """Draws `(M, N, d)` of the proposals as `(S, d)`, their log weights, and `tally` with those counted."""
    log_target, tally = target.evaluate(points, tally)
    log_weights = log_ratio(log_target, proposals.log_group(points, len(proposals)))
    return points.reshape(log_weights.size, -1), log_weights.ravel(), tally


def of_a_source(target: Target, mixture: Any, tally: Tally) -> tuple[Array, Tally]:
    """Whether a share of the mass that matters lies outside the one density that a chain's candidates come from."""
    draws = weighed(target, mixture, mixture.draw(jax.random.key(1), _TRIES)[0], tally)
    share, tally = share_outside(target, lambda points: mixture.log_group(points[:, None], 1)[:, 0], *draws)
    return share > _LEAST_FOR_CHAINS, tally


def with_fixed_edges(
    result: Any, log_density: Callable[[Array], Array], points: Array | None = None, name: str = "log_density"
) -> Any:
    """`result`, whose derivatives are refused if an edge moves. By default the `points` to search from are its own."""
    points = result.points if points is None else points
    log_weights, sums = jumps.guarded((result.log_weights, result.sums), log_density, points, name)
    return result.replace(log_weights=log_weights, sums=sums)
