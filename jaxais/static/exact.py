"""Independent draws from the target itself: plain Monte Carlo, and rejection sampling."""

import functools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxais._jax import derivatives
from jaxais.core import checks, control, memory
from jaxais.core.functions import user_function
from jaxais.core.layout import Layout
from jaxais.core.module import Module
from jaxais.core.tally import Tally
from jaxais.core.target import LogDensity, Target
from jaxais.estimates import coverage, repeats
from jaxais.estimates.result import Result
from jaxais.estimates.sums import RunningSums
from jaxais.numerics import random
from jaxais.proposals import Mixture, Proposals
from jaxais.static import base

_EVALS_PER_SAMPLE, _LEAST_EVALS = 1000, 1_000_000
_ROUNDING = 32  # units in the last place by which a target may exceed its envelope


@repeats.known_by_key
def monte_carlo(key: Array, source: Any, *, num_samples: int) -> Result:
    """Plain Monte Carlo: `num_samples` equally weighted draws from a distribution that can be sampled.

    `source` is a function from a key to one position. It may also be a `Mixture`, or proposals, which are then mixed
    equally. The `Result` has an evidence of one, and no density is evaluated.
    """
    source = (
        base.density("source", source) if isinstance(source, Proposals | Mixture) else user_function("source", source)
    )
    return _monte_carlo(checks.random_key(key), source, checks.size("num_samples", num_samples))


@functools.partial(jax.jit, static_argnames="count")
def _monte_carlo(key: Array, source: Any, count: int) -> Result:
    one = jax.eval_shape(lambda key: source.sample(key, 1) if isinstance(source, Mixture) else source(key), key)
    memory.require_draws("num_samples", count, sum(leaf.size for leaf in jax.tree.leaves(one)), jnp.float32)
    draws = source.sample(key, count) if isinstance(source, Mixture) else jax.vmap(source)(random.split(key, count))
    draws = checks.floats("What source returns", draws)
    layout = Layout.of_point("What source returns", jax.tree.map(lambda leaf: leaf[0], draws))
    points = layout.flatten("draws", draws)
    zeros, what = jnp.zeros_like(points[:, 0]), "monte_carlo through draws that jump, as discrete ones do."
    if isinstance(source, Mixture):
        zeros = derivatives.refused(zeros, source.log_weights, what)
    else:
        points, zeros = derivatives.of_draws(points, zeros, source, (key,), what)
    return base.weighted(points, zeros, Tally.zero(layout.dim, points.dtype), layout)


@repeats.known_by_key
def rejection(
    key: Array,
    log_density: LogDensity,
    proposal: Any,
    *,
    log_bound: Any,
    num_samples: int,
    max_evals: int | None = None,
) -> Result:
    """Rejection sampling (von Neumann, 1951): exactly `num_samples` independent draws from the target.

    Candidates are drawn in batches, so `num_evals` includes any that were left over in the last batch. The evidence is
    the mean importance weight of all the candidates. Every sample in the `Result` has that evidence as its weight.

    Args:
        proposal: the density q of the candidates. It is a `Mixture`, or proposals, which are then mixed equally.
        log_bound: the log of a constant C such that the target is nowhere above C·q.
        max_evals: the number of evaluations after which to give up. By default it is 1,000 for each sample, and at
            least a million.

    Raises:
        SamplingError: if a candidate shows the bound to be too low, or `max_evals` runs out.
    """
    mixture = base.density("proposal", proposal)
    envelope = _Scaled(mixture, checks.number("log_bound", log_bound).astype(mixture.dtype))
    return accept_until_full(
        key, Target(base.target(log_density, mixture), mixture.layout), envelope, num_samples, max_evals
    )


class Envelope(Module):
    """A function above the target, from whose normalised form one can draw."""

    MAX_BATCH: ClassVar[int] = 4096
    ALARM: ClassVar[str] = "bound"  # the failure, in `report`, of a target that exceeds it

    def draw(self, key: Array, count: int) -> tuple[Array, Array, Array]:
        """Points `(count, d)`, their normalised log density, and the log of the envelope's integral."""
        raise NotImplementedError

    def begin(self, target: Target) -> tuple[Self, Tally]:
        """The first envelope, and the evaluations that it took."""
        raise NotImplementedError

    def refine(self, target: Target, points: Array, is_rejected: Array, tally: Tally) -> tuple[Self, Tally]:
        """The envelope for the next batch."""
        return self, tally

    def faults(self) -> dict[str, Array]:
        """The size of each failure that the envelope itself shows."""
        return {}

    def differentiable(self, log_weights: Array, target: Target, points: Array) -> Array:
        """The accepted points' log weights, with their derivatives."""
        return derivatives.scored(log_weights, target, points)


class _Scaled(Envelope):
    mixture: Mixture
    log_bound: Array

    def draw(self, key: Array, count: int) -> tuple[Array, Array, Array]:
        points, _ = self.mixture.draw(key, count)
        return points[:, 0], self.mixture.log_group(points, 1)[:, 0], self.log_bound

    def begin(self, target: Target) -> tuple[Self, Tally]:
        return self, Tally.zero(target.layout.dim, self.mixture.dtype)


class _Progress(Module):
    trips: Array
    filled: Array
    samples: Array
    envelope: Any
    candidates: RunningSums
    excess: Array
    tally: Tally

    @property
    def faults(self) -> dict[str, Array]:
        own = self.envelope.faults()
        return own | {self.envelope.ALARM: jnp.maximum(self.excess, own.get(self.envelope.ALARM, 0))}

    @property
    def has_failed(self) -> Array:
        return functools.reduce(jnp.logical_or, [size > 0 for size in self.faults.values()], self.tally.met_infinity)


def largest_excess(below: Array, *terms: Array) -> Array:
    """By how much `below` exceeds the sum of `terms` at most, or zero if rounding explains it."""
    excess = below - sum(terms)
    slack = _ROUNDING * jnp.finfo(below.dtype).eps * (1 + jnp.abs(below) + sum(map(jnp.abs, terms)))
    return jnp.max(jnp.where(excess > slack, excess, 0))


def accept_until_full(
    key: Array, target: Target, envelope: Envelope, num_samples: int, max_evals: int | None
) -> Result:
    """Draw, accept and refine until there are `num_samples` samples, or a reason to stop."""
    count = checks.size("num_samples", num_samples)
    memory.require_draws("num_samples", count, target.layout.dim, jnp.float32)
    evals = max(_EVALS_PER_SAMPLE * count, _LEAST_EVALS) if max_evals is None else max_evals
    batch = min(math.ceil(count / 8), envelope.MAX_BATCH)
    trips = min(checks.size("max_evals", evals, minimum=count) // batch, 2**31 - 1)
    return _accept(checks.random_key(key), target, envelope, trips, count, batch).check()


@functools.partial(jax.jit, static_argnames=("count", "batch"))
def _accept(key: Array, target: Target, envelope: Envelope, max_trips: Array, count: int, batch: int) -> Result:
    def trip(old: _Progress) -> _Progress:
        draw_key, accept_key = random.split(random.fold_in(key, old.trips))
        points, log_proposal, log_mass = old.envelope.draw(draw_key, batch)
        log_target, tally = target.evaluate(points, old.tally)
        log_weights = jnp.where(log_target > -jnp.inf, log_target - log_proposal, -jnp.inf)
        is_taken = jnp.log(random.uniform(accept_key, (batch,), points.dtype)) < log_weights - log_mass
        ends = old.filled + jnp.cumsum(is_taken, dtype=jnp.int32)
        envelope, tally = old.envelope.refine(target, points, ~is_taken & (log_target > -jnp.inf), tally)
        return _Progress(
            old.trips + 1,
            ends[-1],
            old.samples.at[jnp.where(is_taken, ends - 1, count)].set(points, mode="drop"),
            envelope,
            old.candidates.merge(RunningSums.of(points[:, None, :1], log_weights[:, None])),
            largest_excess(log_target, log_proposal, log_mass),
            tally,
        )

    envelope, tally = envelope.begin(target)
    dtype, zero = jax.eval_shape(lambda: envelope.draw(key, 1))[0].dtype, jnp.zeros((), jnp.int32)
    blank = jnp.zeros((count, target.layout.dim), dtype)
    first = _Progress(zero, zero, blank, envelope, RunningSums.empty(1, dtype), jnp.zeros((), dtype), tally)
    last = control.while_loop(lambda p: (p.filled < count) & (p.trips < max_trips) & ~p.has_failed, trip, first)

    last, missing = jax.lax.stop_gradient(last), jnp.maximum(count - last.filled, 0)
    is_valid = (missing == 0) & ~last.has_failed
    points = jnp.where(is_valid, last.samples, jnp.nan)
    log_weights = jnp.full(count, jnp.where(is_valid, last.candidates.log_evidence, jnp.nan))
    log_weights = envelope.differentiable(log_weights, target, points)
    result = base.weighted(points, log_weights, last.tally, target.layout, alarms=last.faults | {"exhausted": missing})
    result = base.reduced(result, evidence_se=last.candidates.log_evidence_se, num_draws=count, is_sample=True)
    return coverage.within(result, target, envelope.mixture) if isinstance(envelope, _Scaled) else result
