"""Multiple importance sampling in rounds of N draws from N proposals. The methods differ in the denominator.

Each calls the target N·`num_rounds` times. A round is one estimate of the papers, and rounds are independent.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks, control
from jaxais.core.target import LogDensity, Target
from jaxais.estimates import coverage, repeats
from jaxais.estimates.result import Result
from jaxais.numerics import kernel, random
from jaxais.proposals import Proposals
from jaxais.static import base
from jaxais.weights.denominators import log_ratio, partial

_SCHEMES = "R1", "R2", "R3", "N1", "N2", "N3"


@repeats.known_by_key
def multiple_importance(
    key: Array, log_density: LogDensity, proposals: Proposals, *, num_rounds: int, scheme: str = "N3"
) -> Result:
    """The six schemes of generalised multiple importance sampling (Elvira, Martino, Luengo and Bugallo, 2019).

    It takes `num_rounds` independent rounds, each of N draws from the N `proposals`, and so calls the target
    N·`num_rounds` times. The schemes whose names begin with R pick each draw's proposal at random, with replacement.
    Those that begin with N use each proposal once in each round, and N2 does so in random order. The `scheme` also sets
    what a draw is weighed against:

    - R1 and N1 use the draw's own proposal, which takes one evaluation.
    - R2 uses the mixture of the proposals that were picked in that round.
    - N2 uses the mixture of the proposals that had not yet been used when the draw was made.
    - R3 and N3 use the mixture of all the proposals.

    All give an unbiased evidence. Its variance is ordered R1 = N1 ≥ R3 ≥ N3, and for N = 2, N1 ≥ R2 = N2 ≥ N3.
    """
    scheme = checks.one_of("scheme", scheme, _SCHEMES)
    return _schemes(*_arguments(key, log_density, proposals, num_rounds), scheme).check()


@repeats.known_by_key
def partial_mixture(
    key: Array, log_density: LogDensity, proposals: Proposals, *, num_rounds: int, groups: Any
) -> Result:
    """Partial deterministic mixtures (Elvira, Martino, Luengo and Bugallo, 2015).

    The rounds are as in `multiple_importance`, but each draw is weighed against the mixture of its proposal's group.
    `groups` has the shape `(P, G)`, and holds the indices of the G proposals in each of P groups. A draw costs G
    evaluations of proposals for each group that it is in. The variance lies between those of the schemes N1 and N3.

    Groups may overlap (the same authors, 2016). A proposal in m groups then counts 1/m in the mixture of each, and its
    draws take the mean of their m weights, which keeps the evidence unbiased.
    """
    arguments = _arguments(key, log_density, proposals, num_rounds)
    if not checks.is_concrete(groups):
        raise TypeError("groups sets the size of arrays, so it cannot be traced: pass a list or a NumPy array.")
    try:
        groups = np.asarray(groups)
    except ValueError:
        raise ValueError("groups must all have the same size.") from None
    if groups.ndim != 2 or groups.dtype.kind not in "iu":
        raise ValueError(f"groups must be integers of shape (P, G), not {groups.dtype} of shape {groups.shape}.")
    if not np.array_equal(np.unique(groups), np.arange(len(proposals))):
        raise ValueError(f"groups must hold each of 0 to {len(proposals) - 1}, and no other index.")
    counts, order = np.bincount(groups.ravel()), np.argsort(groups.ravel())
    slots = np.minimum((np.cumsum(counts) - counts)[:, None] + np.arange(counts.max()), groups.size - 1)
    return _partial(*arguments, groups, counts, order[slots]).check()


@repeats.known_by_key
def heretical_mixture(
    key: Array, log_density: LogDensity, proposals: Proposals, *, num_rounds: int, group_size: int
) -> Result:
    """Heretical multiple importance sampling (Elvira, Martino, Luengo and Bugallo, 2016): groups formed after drawing.

    The rounds are as in `multiple_importance`, and each draw is weighed against the mixture of a group of proposals.
    `group_size` must divide N. To form the groups of a round, its draws are taken in order, from the largest standard
    weight down. Each one's proposal is grouped with the other proposal that has the highest density at that draw.

    That lowers the variance, but it biases the evidence downwards by an amount that more rounds do not shrink. The
    search evaluates all N proposals at each draw, so the unbiased evidence from the whole mixture is known too.
    `log_evidence_se` includes the gap between the two.

    It departs from the paper in one way. If no group has room for a new pair, the paper places both proposals at
    random. Here the first joins the emptiest group, and the second waits for its turn.
    """
    arguments = _arguments(key, log_density, proposals, num_rounds)
    return _heretical(*arguments, partial(group_size=group_size).group_size_among(len(proposals))).check()


def _arguments(key: Array, log_density: LogDensity, proposals: Any, rounds: int) -> tuple[Array, Any, Proposals, int]:
    proposals = base.population("proposals", proposals)
    rounds = base.draw_count("num_rounds", rounds, proposals, each=len(proposals))
    return checks.random_key(key), base.target(log_density, proposals), proposals, rounds


@functools.partial(jax.jit, static_argnames=("rounds", "scheme"))
def _schemes(key: Array, log_density: LogDensity, proposals: Proposals, rounds: int, scheme: str) -> Result:
    count, dim, components = len(proposals), proposals.layout.dim, proposals.components()
    pick_key, draw_key = random.split(key)
    if scheme.startswith("R"):
        sources = jax.random.randint(pick_key, (rounds, count), 0, count, jnp.int32)
        points = proposals.draw_from(draw_key, sources.ravel()).reshape(rounds, count, dim)
    else:
        points, _ = proposals.draw(draw_key, rounds)

    def own(x: Array, sources: Array) -> Array:
        return components.take(sources).log_terms(x)

    def picked(x: Array, sources: Array) -> Array:
        return jax.nn.logsumexp(kernel.log_matrix(components, x)[sources], axis=0) - math.log(count)

    def unused(x: Array, turns: Array) -> Array:
        return _mixed(kernel.log_matrix(components, x), turns[:, None] >= turns)

    if scheme in ("N1", "N3", "R3"):
        log_denominator = proposals.log_group(points, 1 if scheme == "N1" else count)
    else:
        choices = jnp.argsort(random.words(pick_key, (rounds, count)), axis=1) if scheme == "N2" else sources
        denominator = {"R1": own, "R2": picked, "N2": unused}[scheme]
        log_denominator = control.in_batches(lambda r: denominator(*r), (points, choices), count * max(count, dim**2))
    log_target, tally = base.evaluate(log_density, proposals.layout, points)
    return _result(
        log_density,
        proposals,
        points,
        log_ratio(log_target, log_denominator),
        tally,
        _by_chance(proposals, scheme.endswith("3")),
    )


@functools.partial(jax.jit, static_argnames="rounds")
def _partial(
    key: Array, log_density: LogDensity, proposals: Proposals, rounds: int, groups: Array, counts: Array, slots: Array
) -> Result:
    """`counts`, `(N,)`, is each proposal's number of groups. That many of its `slots` are its places in `groups`."""
    points, _ = proposals.draw(key, rounds)
    log_shares = -jnp.log(counts.astype(proposals.dtype))

    def mix(group: Array) -> Array:
        members = proposals.components().take(group).weighted(jax.nn.log_softmax(log_shares[group]))
        return kernel.log_sum(members, points[:, group].reshape(-1, points.shape[-1])).reshape(rounds, -1)

    log_mixtures = jax.vmap(mix, out_axes=1)(groups).reshape(rounds, -1)[:, slots]
    is_member = jnp.arange(slots.shape[1]) < counts[:, None]
    log_denominator = -jax.nn.logsumexp(-log_mixtures, axis=-1, where=is_member) - log_shares
    log_target, tally = base.evaluate(log_density, proposals.layout, points)
    return _result(log_density, proposals, points, log_ratio(log_target, log_denominator), tally, groups)


@functools.partial(jax.jit, static_argnames=("rounds", "group_size"))
def _heretical(key: Array, log_density: LogDensity, proposals: Proposals, rounds: int, group_size: int) -> Result:
    points, _ = proposals.draw(key, rounds)
    log_target, tally = base.evaluate(log_density, proposals.layout, points)

    def weigh(x: Array, log_target: Array) -> tuple[Array, Array]:
        matrix = kernel.log_matrix(proposals.components(), x)
        labels = _cluster(matrix, log_ratio(log_target, jnp.diagonal(matrix)), group_size)
        return _mixed(matrix, labels[:, None] == labels), _mixed(matrix, jnp.ones_like(matrix, bool))

    denominators = control.in_batches(lambda r: weigh(*r), (points, log_target), len(proposals) ** 2)
    log_weights, unbiased = (log_ratio(log_target, log_denominator) for log_denominator in denominators)
    result = _result(
        log_density, proposals, points, log_weights, tally, _by_chance(proposals, group_size == len(proposals))
    )
    gap = jax.lax.stop_gradient(jax.nn.logsumexp(unbiased) - jax.nn.logsumexp(log_weights))
    return result.replace(sums=result.sums.with_bias(jnp.where(gap > 0, gap, 0)))


def _cluster(matrix: Array, log_weights: Array, group_size: int) -> Array:
    """Each proposal's group, from the proposal-by-draw `matrix` of one round."""
    index = jnp.arange(len(matrix))

    def place(carry: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], None]:
        labels, room = carry
        is_open = (index != n) & ((labels < 0) | (room[labels] > 0))
        partner = jnp.argmax(jnp.where(is_open, jnp.maximum(matrix[:, n], jnp.finfo(matrix.dtype).min), -jnp.inf))
        joins = is_open[partner] & (labels[partner] >= 0)
        group = jnp.where(joins, labels[partner], jnp.argmax(room).astype(jnp.int32))
        brings = is_open[partner] & ~joins & (room[group] >= 2)
        moves = (labels[n] < 0) & ((index == n) | (brings & (index == partner)))
        return (jnp.where(moves, group, labels), room.at[group].add(-jnp.sum(moves, dtype=jnp.int32))), None

    empty = jnp.full(len(matrix), -1, jnp.int32), jnp.full(len(matrix) // group_size, group_size, jnp.int32)
    return control.scan(place, empty, jnp.argsort(-log_weights))[0][0]


def _mixed(matrix: Array, is_member: Array) -> Array:
    """For each column of a proposal-by-draw matrix, the equal mixture of its members."""
    return jax.nn.logsumexp(matrix, axis=0, where=is_member) - jnp.log(jnp.sum(is_member, 0, matrix.dtype))


def _result(
    log_density: LogDensity, proposals: Proposals, points: Array, log_weights: Array, tally: Any, groups: Any
) -> Result:
    """`groups` are as for `coverage.within`."""
    result = base.weighted(points, log_weights, tally, proposals.layout, proposals=proposals, round_size=len(proposals))
    return coverage.within(result, Target(log_density, proposals.layout), proposals, groups)


def _by_chance(proposals: Proposals, is_whole: bool) -> np.ndarray | None:
    """The groups that must cover the target, where chance decides who shares a denominator."""
    return None if is_whole else np.arange(len(proposals))[:, None]
