"""Mixtures with unequal weights: defensive ones, and the balance heuristic."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks
from jaxais.core.target import LogDensity, Target
from jaxais.estimates import coverage, repeats
from jaxais.estimates.result import Result
from jaxais.estimates.sums import MIN_ROUNDS
from jaxais.proposals import Elliptical, Gaussian, Mixture, Proposals, StudentT, Uniform
from jaxais.proposals.triangular.mapped import Mapped
from jaxais.static import base
from jaxais.weights.denominators import log_ratio

_GAUSSIAN_DF = 1e6


def defensive(proposals: Any, wide: Any, *, defensive_share: Any = 0.1) -> Mixture:
    """A defensive mixture (Hesterberg, 1995), which guards against huge weights by mixing in a wide density.

    It draws from `wide` with probability `defensive_share`, and otherwise from `proposals`. No importance weight is
    then more than 1 / `defensive_share` times the weight that `wide` alone would give.

    Each of the two may be proposals or a `Mixture`. If one is a Student-t and the other a Gaussian, the Gaussian
    becomes a Student-t with a million degrees of freedom. A `Uniform` can be mixed only with another `Uniform`.
    """
    parts = base.density("proposals", proposals), base.density("wide", wide)
    weight = checks.fraction("defensive_share", defensive_share)
    if isinstance(parts[1], Mapped):
        raise TypeError("wide cannot hold a triangular map. Give a wide Gaussian or StudentT.")
    members: list[Any] = [part.proposals.astype(parts[0].dtype) for part in parts]
    if not all(isinstance(member, Elliptical | Uniform) for member in members):
        raise TypeError("proposals and wide must be Gaussian, StudentT or Uniform: others cannot share a mixture.")
    if members[0].layout != members[1].layout:
        raise ValueError(f"wide has positions of shape {members[1].layout}, but proposals has {members[0].layout}.")
    if isinstance(members[0], Elliptical) != isinstance(members[1], Elliptical):
        raise TypeError("proposals and wide must both be Uniform, or neither: a mixture holds one kind.")
    if isinstance(members[0], Elliptical) and members[0].factor.ndim != members[1].factor.ndim:
        members = [member.as_full() for member in members]
    if type(members[0]) is not type(members[1]):
        student = next(member for member in members if isinstance(member, StudentT))
        members = [_as_student(member, student) if isinstance(member, Gaussian) else member for member in members]
    apart = [jax.tree.map(lambda leaf, m=m: jnp.broadcast_to(leaf, (len(m), *leaf.shape[1:])), m) for m in members]
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *apart)
    of_map = (1 - weight) * parts[0].share if isinstance(parts[0], Mapped) else 0
    mixture = Mixture(joined, jnp.concatenate([(1 - weight - of_map) * parts[0].weights, weight * parts[1].weights]))
    return (
        Mapped.of(mixture, parts[0].map, jnp.asarray(of_map, mixture.dtype))
        if isinstance(parts[0], Mapped)
        else mixture
    )


def _as_student(gaussian: Gaussian, student: StudentT) -> StudentT:
    df = jnp.full(1, _GAUSSIAN_DF, gaussian.dtype)
    return student.replace(df=df).moved_to(gaussian.centres).with_factor(gaussian.factor)


@repeats.known_by_key
def balance_heuristic(
    key: Array, log_density: LogDensity, proposals: Proposals, *, counts: Any, coefficients: Any = None
) -> Result:
    """The balance heuristic (Veach and Guibas, 1995): `counts[n]` draws from proposal n, weighed against the mixture.

    The mixture's weights are in proportion to `counts`. In the generalised form (Sbert and Elvira, 2022) they are the N
    `coefficients` instead. A draw's weight is then also multiplied by its proposal's coefficient, and divided by that
    proposal's share of the draws. Both forms are unbiased, and evaluate N proposals for each draw.
    """
    proposals = base.population("proposals", proposals)
    if not checks.is_concrete(counts):
        raise TypeError("counts sets the size of arrays, so it cannot be traced: pass a list or a NumPy array.")
    if np.shape(counts) != (len(proposals),):
        raise ValueError(f"counts must have shape ({len(proposals)},), one for each proposal, not {np.shape(counts)}.")
    counts = np.array([checks.size("counts", count, minimum=0) for count in np.asarray(counts).tolist()])
    total = base.draw_count("the sum of counts", int(counts.sum()), proposals)
    try:
        mixture = Mixture(proposals, counts if coefficients is None else coefficients)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("weights", "coefficients", 1)) from None
    if coefficients is not None and checks.is_concrete(coefficients) and np.any(np.asarray(coefficients)[counts == 0]):
        raise ValueError("coefficients must be zero for a proposal whose count is zero.")
    # Dealing the draws out like cards makes rounds that are as nearly alike as the counts allow.
    rounds = math.gcd(*counts.tolist())
    if rounds < MIN_ROUNDS:
        rounds = next((n for n in range(2 * MIN_ROUNDS, total // 2 + 1) if total % n == 0), total)
    sources = np.repeat(np.arange(len(counts)), counts).reshape(-1, rounds).T
    log_shares = np.log(np.maximum(counts, 1) / total).astype(proposals.dtype)
    return _balance(checks.random_key(key), base.target(log_density, mixture), mixture, sources, log_shares).check()


@jax.jit
def _balance(key: Array, log_density: LogDensity, mixture: Mixture, sources: Array, log_shares: Array) -> Result:
    points = mixture.proposals.draw_from(key, sources.ravel())
    log_target, tally = base.evaluate(log_density, mixture.layout, points)
    log_factors = (mixture.log_weights - log_shares)[sources.ravel()]
    log_weights = log_ratio(log_target + log_factors, mixture.log_group(points[:, None], 1)[:, 0])
    result = base.weighted(points, log_weights, tally, mixture.layout, proposals=mixture, round_size=sources.shape[1])
    return coverage.within(result, Target(log_density, mixture.layout), mixture)
