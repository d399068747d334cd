"""The annealing of `sample` from a given proposal, at a fixed cost, as one pure function.

It has the stage's moves, its ladder and its ratio of the two directions. It fits no map and never goes on, so it suits
`vmap` over many small targets. One set of walkers makes the `_PASSES` in turn.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax import derivatives
from jaxais._jax.staging import entry_point
from jaxais.auto.bridge.annealing import bennett, dynamics
from jaxais.auto.bridge.annealing.dynamics import Motion, Point
from jaxais.auto.bridge.annealing.ladder import Ladder
from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.auto.learn.chains import finite, where
from jaxais.core import checks, control, memory, vetting
from jaxais.core.module import Module, PyTree, static
from jaxais.core.target import LogDensity, Target, as_pytree
from jaxais.estimates.alarms import Alarm, Level
from jaxais.estimates.base import Runs
from jaxais.estimates.digits import with_error
from jaxais.mcmc.point import with_gradient
from jaxais.numerics import random
from jaxais.proposals import Mixture, calling
from jaxais.proposals.converting import converted
from jaxais.proposals.triangular.mapped import Mapped, blend
from jaxais.weights.resampling import resample

_UP, _STAY, _DOWN = 1, 0, -1
# Each pass's direction, and its share of the rungs. The first four tune the ladder, and the rest keep it as it is.
_PASSES = (_UP, 1 / 8), (_DOWN, 1 / 8), (_UP, 1 / 4), (_DOWN, 1 / 4), (_UP, 1), (_STAY, 1 / 4), (_DOWN, 1)
_TUNING, _FORWARD = 4, 4
_LEAST_RUNS, _MOST_RUNGS = 8, 1 << 22
_LEAST_OVERLAP = 3  # runs that look like those of the other direction
_PROBES = 256  # draws that give the proposal's widths


class Annealed(Runs, Module):
    """What `anneal` returns. After `vmap`, every array has the batch axes in front.

    It also has `lower`, `upper`, `alarms`, `warned` and `check`. It warns if the two directions hardly overlap.

    Attributes:
        log_evidence: the estimate from both directions, by Bennett's acceptance ratio. It is consistent.
        log_evidence_se: its standard error.
        forward: the log weights of the forward runs. The mean of those weights is unbiased for the evidence.
        reverse: those of the reverse runs, with the same sign.
        num_evals: the number of calls of the target, each with its gradient.
    """

    log_evidence: Array
    log_evidence_se: Array
    forward: Array
    reverse: Array
    _overlap: Array
    _faults: Array  # (2,): moves at the target that met NaN or +inf, and that met mass outside the proposal
    num_evals: int = static()

    @property
    def lower(self) -> Array:
        """The estimate of the forward runs alone, whose mean is below the log evidence."""
        return jax.nn.logsumexp(self.forward, axis=-1, b=1 / self.forward.shape[-1])

    @property
    def upper(self) -> Array:
        """That of the reverse runs alone. If they began at an exact draw, its mean is above the log evidence."""
        return -jax.nn.logsumexp(-self.reverse, axis=-1, b=1 / self.reverse.shape[-1])

    def __repr__(self) -> str:
        def facts() -> str:
            return f"log_evidence={with_error(self.log_evidence, self.log_evidence_se)}, num_evals={self.num_evals}"

        return self._described("Annealed", facts)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.log_evidence.shape

    @property
    def definitions(self) -> tuple[Alarm, ...]:
        return _DEFINITIONS


_DEFINITIONS = (
    Alarm(
        "no weight",
        lambda xp, run: ~xp.any(xp.isfinite(xp.asarray(run.forward))),
        lambda run: (
            "No forward run began where log_joint is finite. Use a proposal that covers its support, and whose spread "
            f"{run.forward.dtype} can resolve."
        ),
        Level.FAILURE,
    ),
    Alarm(
        "nan",
        lambda xp, run: xp.asarray(run._faults)[0] > 0,
        lambda _: "log_joint was NaN or +inf where its mass is. Return -inf for zero density.",
        Level.OBJECTION,
    ),
    Alarm(
        "outside",
        lambda xp, run: xp.asarray(run._faults)[1] > 0,
        lambda _: "log_joint has mass outside the proposal's support. Widen the proposal, or return -inf beyond it.",
        Level.OBJECTION,
    ),
    Alarm(
        "overlap",
        lambda xp, run: ~(xp.asarray(run._overlap) >= _LEAST_OVERLAP),
        lambda run: (
            f"The forward and the reverse runs hardly overlap: they give {run.lower:.6g} and {run.upper:.6g}. So the "
            "estimate is unreliable. Raise num_rungs, or use a proposal that is closer to the posterior."
        ),
    ),
)


def anneal(
    key: Array,
    log_joint: LogDensity,
    proposal: Any,
    *,
    num_rungs: int = 500,
    num_runs: int = 32,
    exact_draw: PyTree = None,
) -> Annealed:
    """Annealed importance sampling (Neal, 2001), forward and reverse, for the log likelihood of one data point.

    It has the moves and the ladder with which `sample` anneals, and tunes them in short passes. The forward runs then
    go from the proposal to the posterior, and the reverse runs go back. Each rung is one leapfrog step. All the passes
    together take about 3 × `num_rungs` × `num_runs` gradients. Map it over data with `vmap`. It has no derivative.

    The reverse runs start from the ends of the forward ones, after some moves at the posterior. So a mode that the
    forward runs never find is missed by both. For simulated data, pass the latent position that made them as
    `exact_draw`. `lower` and `upper` are then the bounds of bidirectional Monte Carlo (Grosse, Ghahramani and Adams,
    2015).

    Args:
        key: a JAX random key.
        log_joint: a function from one latent position to the log of its joint density with the data point.
        proposal: the prior or an encoder's distribution, as a `Gaussian`, `StudentT` or `Mixture`, or anything that
            `as_proposals` takes. It must have a density wherever the posterior has. If it holds a map, from
            `jaxais.fit` or from `sample`, the runs move in that map's coordinates.
        num_rungs: the number of powers between the two densities.
        num_runs: the number of runs in each direction.
        exact_draw: one exact draw of the posterior, from which to start the reverse runs.
    """
    key, proposal = checks.random_key(key), calling.checked("proposal", converted(proposal))
    mixture = proposal if isinstance(proposal, Mixture) else Mixture(proposal)
    if not mixture.draws_independently:
        raise ValueError("proposal must draw independently here: leave out sobol=True.")
    rungs = checks.size("num_rungs", num_rungs, minimum=SETTINGS.stretches + 1)
    if rungs > _MOST_RUNGS:
        raise ValueError(f"num_rungs must be at most {_MOST_RUNGS}, not {rungs}.")
    runs, layout = checks.size("num_runs", num_runs, minimum=_LEAST_RUNS), mixture.layout
    memory.require_draws("num_runs", runs, layout.dim, mixture.dtype)
    if exact_draw is not None:
        exact_draw = layout.flatten("exact_draw", checks.finite("exact_draw", exact_draw, mixture.dtype))
        if exact_draw.ndim > 1:
            raise ValueError(f"exact_draw must be one position of shape {layout}, not several.")
    log_joint = vetting.vetted(as_pytree(log_joint), layout, mixture.proposals.centres)
    given = Target(log_joint, layout), mixture, exact_draw
    found = _annealed(key, *lax.stop_gradient(given), rungs, runs)
    what = "anneal, whose moves accept and reject. Differentiate importance_weighted_bound."
    return derivatives.refused(lax.stop_gradient(found), (given, found), what).check()


class _Path(Module):
    """The two ends of the annealing, in the coordinates of the proposal's map, or else in those where it is 1 wide."""

    target: Target
    reference: Mixture
    centre: Array  # (d, 1)
    width: Array

    def latent(self, points: Array) -> Array:
        if isinstance(self.reference, Mapped):
            return self.reference.map.inverse(points.T)[0]
        return (points.T - self.centre) / self.width

    def _pushed(self, latent: Array) -> tuple[Array, Array | float, Callable[[Array], Array]]:
        """The points, the log Jacobian up to a constant, and what carries a log density's gradients back."""
        if not isinstance(self.reference, Mapped):
            return self.centre + self.width * latent, 0.0, lambda gradients: self.width * gradients
        places, log_jacobians, trail = self.reference.map.pushed(latent)
        return places, log_jacobians, functools.partial(self.reference.map.pull_back, trail)

    def measured(self, latent: Array) -> tuple[Point, Array]:
        """Also which points have each of the two faults."""
        (places, log_jacobians, pull_back), reference = self._pushed(latent), self.reference
        (raw, _), gradients = jax.vmap(lambda x: with_gradient(self.target, x), 1, (0, 1))(places)
        log_reference, back = jax.vjp(lambda x: reference.without_map.log_group(x.T[:, None], 1)[:, 0], places)
        slope, log_reference = finite(pull_back(back(jnp.ones_like(raw))[0])), log_reference + log_jacobians
        if isinstance(reference, Mapped):
            of_map, own_slope = reference.map.marginals.log_prob_and_slope(latent)
            log_reference = blend(reference.share, of_map, log_reference)
            owned = jnp.exp(jnp.log(reference.share) + of_map - log_reference)
            slope = owned * own_slope + (1 - owned) * slope
        values = jnp.where(jnp.isfinite(raw + log_jacobians + log_reference), raw + log_jacobians, -jnp.inf)
        slopes = finite(jnp.stack([slope, pull_back(gradients)]))
        is_outside = jnp.isfinite(raw) & (log_reference == -jnp.inf)
        is_fault = jnp.stack([~(raw < jnp.inf), is_outside]) & jnp.all(jnp.isfinite(places), axis=0)
        return Point(latent, places, values, gradients, jnp.stack([log_reference, values]), slopes), is_fault


def _passage(
    key: Array, path: _Path, ladder: Ladder, latent: Array, direction: Array, rungs: Array, tunes: Array
) -> tuple[Point, Array, Ladder, Array]:
    """From `latent`: the walkers at the end, their log weights, the ladder as tuned, and the count of faults."""

    def at(rung: Array) -> tuple[Array, Array]:
        return ladder.at(jnp.clip(jnp.where(direction == _UP, rung, rungs + direction * rung), 0, rungs), rungs)

    def climb(rung: Array, carry: Any) -> Any:
        walkers, motion, works, tuned, faults = carry
        (beta, stretch), begins = at(rung), rung == 0
        # The stirring between two rungs must be the same in both directions.
        friction = (tuned.friction(beta, stretch) + tuned.friction(*at(rung - 1))) / 2
        stirred, step = motion.stirred(random.fold_in(key, rung), friction, begins), jnp.exp(tuned.log_steps[stretch])
        tried, is_fault = path.measured(jnp.where(begins, walkers.latent, dynamics.leap(walkers, stirred, beta, step)))
        is_taken, motion, chances = dynamics.land(walkers, tried, stirred, beta, step)
        walkers, motion = where(is_taken | begins, tried, walkers), control.select(begins, stirred, motion)
        rise, is_inside = jnp.abs(at(rung + 1)[0] - beta), walkers.value > -jnp.inf
        excess = jnp.sum(jnp.where(is_inside, chances - SETTINGS.acceptance, 0)) / jnp.maximum(jnp.sum(is_inside), 1)
        tuned = control.select(tunes & ~begins, tuned.after(stretch, excess, dynamics.spread(walkers.log_ratio)), tuned)
        faults += jnp.sum(is_fault & is_inside & (direction == _STAY), axis=1, dtype=jnp.int32)
        return walkers, motion, works + jnp.where(rise > 0, rise * walkers.log_ratio, 0), tuned, faults

    zeros = jnp.zeros_like(latent[0])
    first = Point.unknown(latent), Motion(0 * latent, zeros, zeros), zeros, ladder, jnp.zeros(2, jnp.int32)
    walkers, _, works, tuned, faults = control.fori_loop(0, rungs, climb, first)
    return walkers, works, tuned, faults


@functools.partial(entry_point, static_argnums=(4, 5))
def _annealed(
    key: Array, target: Target, reference: Mixture, exact_draw: Array | None, rungs: int, runs: int
) -> Annealed:
    probes = reference.draw(random.fold_in(key, jnp.uint32(len(_PASSES))), _PROBES)[0][:, 0]
    low, centre, high = jnp.quantile(probes, np.array([0.16, 0.5, 0.84], probes.dtype), axis=0)[..., None]
    path = _Path(target, reference, centre, (high - low) / 2)
    directions = np.array([direction for direction, _ in _PASSES], np.int32)
    # The walkers must visit every stretch, and the first turn of a pass only learns where they stand.
    lengths = np.array(
        [max(int(share * rungs), 2 * SETTINGS.stretches) if share < 1 else rungs for _, share in _PASSES]
    )

    def make_a_pass(carry: tuple[Array, Ladder], given: tuple[Array, Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        (ends, ladder), (number, direction, length) = carry, given
        draw_key, move_key, pick_key = random.split(random.fold_in(key, number), 3)
        latent = jnp.where(direction == _UP, path.latent(reference.draw(draw_key, runs)[0][:, 0]), ends)
        if exact_draw is not None:
            latent = jnp.where(direction == _STAY, path.latent(exact_draw[None]), latent)
        walkers, works, ladder, faults = _passage(move_key, path, ladder, latent, direction, length, number < _TUNING)
        is_evened = (number < _TUNING) & (direction == _DOWN)
        picks = jnp.where(direction == _UP, resample(pick_key, works, runs), jnp.arange(runs))
        return (walkers.latent[:, picks], control.select(is_evened, ladder.evened(ends), ladder)), (works, faults)

    first = jnp.zeros((reference.layout.dim, runs), probes.dtype), Ladder.first(probes)
    passes = np.arange(len(_PASSES), dtype=np.int32), directions, lengths.astype(np.int32)
    works, faults = control.scan(make_a_pass, first, jax.tree.map(jnp.asarray, passes))[1]
    forward, reverse = works[_FORWARD], works[-1]
    both = bennett.bridge(forward[None], reverse[None], jnp.int32(1))
    log_evidence = jnp.where(jnp.any(jnp.isfinite(forward)), both.log_evidence, -jnp.inf)
    return Annealed(log_evidence, both.error, forward, reverse, both.overlap, faults.sum(0), int(lengths.sum()) * runs)
