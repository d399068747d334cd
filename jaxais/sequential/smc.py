"""The sequential Monte Carlo sampler for a static target."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import derivatives, inspection
from jaxais.core import checks, control, vetting
from jaxais.core.functions import user_function
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.core.tally import Tally
from jaxais.core.target import LogDensity, Target, as_pytree
from jaxais.estimates import coverage
from jaxais.estimates.sums import Moments
from jaxais.mcmc import positions
from jaxais.mcmc.gradient.euclidean import Euclidean
from jaxais.mcmc.hastings.source import Source
from jaxais.mcmc.kernel import Kernel, part
from jaxais.numerics import linalg, random
from jaxais.proposals import Gaussian, Mixture, Proposals
from jaxais.sequential import genealogy, moves
from jaxais.sequential.families import Families, unevenness
from jaxais.sequential.genealogy import TemperedResult, are_too_few, family_shares
from jaxais.sequential.tempering import Particles, ascend
from jaxais.static import base
from jaxais.weights.resampling import resample

_DEFAULT_PARTICLES = 1000
_MIN_CHAINS = 4


def tempered_smc(
    log_density: LogDensity,
    *,
    num_particles: int | None = None,
    kernel: Kernel | Callable[[Gaussian], Kernel] | None = None,
    num_moves: int = 10,
    ess_share: Any = 0.5,
    inverse_temperatures: Any = None,
    log_reference: LogDensity | None = None,
    waste_free: bool = False,
) -> "TemperedSmc":
    """The tempered sequential Monte Carlo (SMC) sampler (Del Moral, Doucet and Jasra, 2006).

    It carries particles from an easy density, called the reference, to the target. On the way they follow reference^(1
    − β) · target^β, as the inverse temperature β rises from 0 to 1. The reference is the `start` that you give to
    `run`, and it must cover the target, or the run fails. It is a `Mixture`, or proposals, which are then
    mixed equally.

    Each step of the run is one stage, which raises β, resamples systematically and moves the particles. Steps after β =
    1 do nothing, so `num_steps` is the largest number of stages to allow. The result holds the last particles, whatever
    `keep_samples` is.

    Args:
        log_density: a function from one position to its unnormalised log density, which is −inf outside the support. It
            is the whole target, so it includes the prior even if `log_reference` is that prior.
        num_particles: the number of particles, which is 1000 by default.
        kernel: what moves the particles. By default they take independent draws and random walks from a Gaussian that
            is fitted to them. You may pass a kernel that was built without a log density, and that does not adapt to
            its own past. `mala`, `hmc` and `nuts` without a step size take their scales from that Gaussian. You may
            also pass a function from that Gaussian to a kernel. Each half of the particles uses the Gaussian that was
            fitted to the other half.
        num_moves: the number of the kernel's steps in each stage.
        ess_share: each next β is chosen so that it leaves this share of the particles effective (Jasra and others,
            2011).
        inverse_temperatures: rising values of β that end in 1, to use in place of `ess_share`. With these and a fixed
            kernel that moves each particle by itself, the evidence is unbiased. Adapting either the values or the
            kernel adds a bias of order 1 / `num_particles`, and so does a kernel whose chains interact, such as
            `adaptive_direction`.
        log_reference: the reference as a normalised log density, such as a prior. `start` is then independent draws
            from it, with a leading axis, and they are the first particles.
        waste_free: whether to resample only one particle in `num_moves` + 1, and keep every state that its moves visit
            (Dau and Chopin, 2022). A stage then costs one evaluation for each particle, or two with a gradient kernel,
            so give it `num_moves` times as many particles. It works best with chains of 50 moves or more, and with a
            hundred chains or more.
    """
    size = None if num_particles is None else checks.size("num_particles", num_particles, minimum=4)
    if kernel is not None:
        kernel = user_function("kernel", kernel) if callable(kernel) else _mover(kernel)
    if (ladder := inverse_temperatures) is not None:
        ladder = checks.positive("inverse_temperatures", ladder)
        is_vector = isinstance(ladder, Array) and ladder.ndim == 1 and ladder.size
        if not is_vector or (checks.is_concrete(ladder) and (np.asarray(ladder)[-1] != 1 or any(np.diff(ladder) <= 0))):
            raise ValueError(
                f"inverse_temperatures must be a rising vector that ends in 1, not {inverse_temperatures}."
            )
        if isinstance(kernel, Kernel):
            _warn_if_coupled(kernel)
    reference = None if log_reference is None else user_function("log_reference", log_reference)
    share, count = checks.fraction("ess_share", ess_share), checks.size("num_moves", num_moves)
    return TemperedSmc(as_pytree(log_density), reference, kernel, share, ladder, size, count, bool(waste_free))


def _mover(kernel: Any) -> Kernel:
    traits = part("kernel", kernel).traits
    if traits.bound or traits.replicas or not traits.needs_target:
        raise ValueError("kernel must follow a changing target: exact conditionals and parallel tempering cannot.")
    if traits.adapts:
        raise ValueError(
            "kernel cannot adapt to its own past here: a few such moves bias the estimates, however many particles "
            "there are. Leave kernel out, or give a function from the particles' Gaussian to a fixed kernel."
        )
    if traits.tunes and not isinstance(kernel, Euclidean):
        raise ValueError("kernel needs its step sizes here, since the particles have no warm-up in which to tune them.")
    return kernel


def _warn_if_coupled(kernel: Kernel) -> None:
    """Such a kernel keeps independent draws exact, but resampled particles are not independent."""
    if kernel.traits.coupled:
        checks.warn(
            "kernel lets the particles interact, so the evidence has a bias of order 1 / num_particles even with fixed "
            "inverse_temperatures. For an unbiased evidence, use a kernel that moves each particle by itself."
        )


class TemperedState(Module):
    """The state of `tempered_smc` after `num_stages` stages.

    It holds equally weighted `particles` from the density at the current `inverse_temperature`.
    """

    num_stages: Array
    inverse_temperature: Array
    _particles: Particles
    _families: Array
    _log_evidence: Array
    _variance: Array  # of the log evidence, if every stage's particles were independent
    _strays: Array  # first particles at which the reference has no density
    tally: Tally
    _source: Source | None
    _recent: Families | None  # for waste-free moves, whose few chains leave few of the first families
    _first_level: Array
    layout: Layout = static()

    @property
    def particles(self) -> PyTree:
        """The positions of the particles, with a leading axis of length N."""
        return self.layout.unflatten(self._particles.points)


class TemperedSmc(Module):
    """The sampler that `tempered_smc` returns.

    Give it to `run`, or write your own loop with `init`, `step` and `result`. A run gives a `TemperedResult`.
    """

    log_density: LogDensity
    log_reference: LogDensity | None
    kernel: Any
    ess_share: Array
    inverse_temperatures: Array | None
    num_particles: int | None = static()
    num_moves: int = static()
    waste_free: bool = static()

    def vetted(self, start: Any) -> "TemperedSmc":
        if isinstance(start, Proposals | Mixture):
            layout, points = start.layout, (start.proposals if isinstance(start, Mixture) else start).centres
        else:
            layout, points = positions.flatten_chains(checks.finite("start", start), integers=False)
        return self.replace(log_density=vetting.vetted(self.log_density, layout, points))

    def init(
        self, key: Array, start: Any, *, num_steps: int | None = None, keep_samples: bool = False
    ) -> TemperedState:
        """Return the state with the first particles. `start` is as for `tempered_smc`, and the options are ignored."""
        key, source = checks.random_key(key), None
        if isinstance(start, Proposals | Mixture) != (self.log_reference is None):
            raise TypeError(
                "start must be proposals, such as a Gaussian. But with log_reference, draws from that density are "
                "needed instead."
            )
        if self.log_reference is None:
            source = Source(base.density("start", start))
            count = base.draw_count("num_particles", self.num_particles or _DEFAULT_PARTICLES, start)
            layout, points = start.layout, source.mixture.draw(key, count)[0][:, 0]
        else:
            layout, points = positions.flatten_chains(checks.finite("start", start), integers=False)
            if len(points) != (self.num_particles or max(len(points), 4)):
                raise ValueError(f"start must hold {self.num_particles or 'at least 4'} draws, not {len(points)}.")
        zero = jnp.zeros((), points.dtype)
        particles, tally = self._bridge(layout, source, zero).at(points, Tally.zero(layout.dim, points.dtype))
        strays = jnp.sum(~jnp.isfinite(particles.log_reference), dtype=jnp.int32)
        families = jnp.arange(len(points), dtype=jnp.int32)
        if self.waste_free and len(points) < (least := _MIN_CHAINS * (self.num_moves + 1)):
            raise ValueError(
                f"With waste_free and num_moves={self.num_moves}, num_particles must be at least {least}, not "
                f"{len(points)}: each chain of moves gives num_moves + 1 of them."
            )
        recent = Families.of(jnp.zeros_like(points[:, 0])) if self.waste_free else None
        rest = strays, tally, source, recent, genealogy.lowest_level(particles.log_reference), layout
        state = TemperedState(jnp.int32(0), zero, particles, families, zero, zero, *rest)
        return vetting.first_state(state, self.log_density, layout, points)

    def step(self, key: Array, state: TemperedState) -> tuple[TemperedState, None]:
        """Take one stage, unless the target has been reached, and return `(state, None)`.

        The second value is `None` because a stage has no draws to keep. Only the last particles count.
        """
        if not isinstance(state, TemperedState):
            raise TypeError(f"state must be what init or step returned, not a {type(state).__name__}.")
        return self._step(checks.random_key(key), state), None

    @jax.jit
    def _step(self, key: Array, state: TemperedState) -> TemperedState:
        is_due = (state.inverse_temperature < 1) & (state._log_evidence > -jnp.inf)
        return control.update_if(is_due, functools.partial(self._stage, key, state), state)

    def _stage(self, key: Array, state: TemperedState) -> TemperedState:
        (pick_key, move_key), beta, ladder = random.split(key), state.inverse_temperature, self.inverse_temperatures
        goal = None if ladder is None else ladder[state.num_stages].astype(beta.dtype)
        beta, log_weights, picks = ascend(pick_key, state._particles, beta, self.ess_share.astype(beta.dtype), goal)
        particles, recent = jax.tree.map(lambda leaf: leaf[picks], state._particles), state._recent
        move = functools.partial(self._move, self._bridge(state.layout, state._source, beta), particles.points)
        if recent is None:
            particles, tally = move(self.num_moves, move_key, particles, state.tally)
        else:
            particles, tally, picks = self._chains(move_key, functools.partial(move, 1), state, log_weights)
            recent = recent.resampled(log_weights, picks, jnp.zeros_like(log_weights))
        return state.replace(
            num_stages=state.num_stages + 1,
            inverse_temperature=beta,
            _particles=particles,
            _families=state._families[picks],
            _recent=recent,
            _log_evidence=state._log_evidence + jax.nn.logsumexp(log_weights) - math.log(len(picks)),
            _variance=state._variance + unevenness(family_shares(log_weights, state._families)[0]),
            tally=tally,
        )

    def _chains(
        self, key: Array, move: Callable[..., Any], state: TemperedState, log_weights: Array
    ) -> tuple[Particles, Tally, Array]:
        """Every state of a few resampled particles' chains, and the index of the particle that each began from."""
        (pick_key, move_key), size, length = random.split(key), len(log_weights), self.num_moves + 1
        picks = resample(pick_key, log_weights, count := -(-size // length))
        first = jax.tree.map(lambda leaf: leaf[picks], state._particles)

        def advance(carry: tuple[Particles, Tally], key: Array) -> tuple[tuple[Particles, Tally], Particles]:
            particles, tally = move(key, *carry)
            return (particles, tally), particles

        (_, tally), later = control.scan(advance, (first, state.tally), random.split(move_key, self.num_moves))
        # Chain by chain, so that families stay together. What is left over comes off the chains' ends.
        chains, steps = np.divmod(np.arange(count * length), length)
        chains, steps = (index[steps * count + chains < size] for index in (chains, steps))
        visited = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b])[steps, chains], first, later)
        return visited, tally, picks[chains]

    def _move(
        self, bridge: moves.Bridge, cloud: Array, count: int, key: Array, particles: Particles, tally: Tally
    ) -> tuple[Particles, Tally]:
        """`count` moves of `particles`. `cloud` is all the resampled points, in the same order of families."""
        if isinstance(self.kernel, Kernel) and not self.kernel.traits.tunes:
            return moves.kernel_moves(key, bridge, particles, tally, self.kernel, count)

        # Each half is guided by the other. A fit to the very particles that it moves draws them inward, which in 30
        # dimensions raises the evidence by several standard errors.
        def move(tally: Tally, given: tuple[Array, Particles, Array]) -> tuple[Tally, Particles]:
            key, half, others = given
            fit = fitted(others, bridge.layout)
            if self.kernel is None:
                return moves.mixture_moves(key, bridge.at, half, bridge.beta, tally, Mixture(fit), count)[::-1]
            return moves.kernel_moves(key, bridge, half, tally, self._kernel_for(fit), count)[::-1]

        middle, given = len(particles.points) // 2, (jax.tree.map(_halves, particles), _halves(cloud)[::-1])
        tally, halves = control.scan(move, tally, (random.split(key), *given))
        return jax.tree.map(lambda leaf: jnp.concatenate([leaf[0, :middle], leaf[1]]), halves), tally

    def _kernel_for(self, fit: Gaussian) -> Kernel:
        kernel = self.kernel if isinstance(self.kernel, Kernel) else _mover(self.kernel(fit))
        is_unscaled = isinstance(kernel, Euclidean) and kernel.traits.tunes and kernel.factor is None
        return kernel.replace(factor=fit.factor[0]) if is_unscaled else kernel

    def _bridge(self, layout: Layout, source: Source | None, beta: Array) -> moves.Bridge:
        def log_reference(x: Array) -> Array:
            if source is not None:
                return source.log_prob(x)
            return checks.returned_number("log_reference", self.log_reference(layout.unflatten(x)), x.dtype)  # type: ignore[misc]

        return moves.Bridge(Target(self.log_density, layout), jax.tree_util.Partial(log_reference), beta)

    @jax.jit
    def result(self, state: TemperedState, draws: None = None) -> TemperedResult:
        """Return the estimates for the target. If β is still below 1, the particles are reweighted to the target."""
        state, target = jax.lax.stop_gradient(state), Target(self.log_density, state.layout)
        particles, beta, ratios = state._particles, state.inverse_temperature, state._particles.log_ratios
        log_weights = state._log_evidence + jnp.where(ratios > -jnp.inf, (1 - beta) * ratios, -jnp.inf)
        weights, shares = family_shares(log_weights, state._families)
        variance = jnp.maximum(unevenness(shares), state._variance + unevenness(weights))
        variance = variance if state._recent is None else state._recent.variance(log_weights)
        flags = {"stages": beta < 1, "families": are_too_few(shares, is_recent=self.waste_free)}
        lags = genealogy.may_lag(state._first_level, particles.log_reference, log_weights, state.layout.dim)
        flags["lag"] = lags & ~flags["families"]  # which gives the same advice
        alarms = {name: flag.astype(jnp.int32) for name, flag in flags.items()} | {"strays": state._strays}
        if state._source is not None and not state._source.mixture.proposals.is_bounded:
            is_improper = inspection.ignores_a_coordinate(target, beta.dtype)
            alarms["improper"] = jnp.int32(is_improper)
        log_weights = derivatives.scored(log_weights, target, particles.points)
        plain = base.weighted(particles.points, log_weights, state.tally, state.layout, alarms=alarms)
        fields = vars(base.reduced(plain, evidence_se=jnp.sqrt(variance), num_draws=len(weights), is_sample=True))
        fields |= {"num_stages": state.num_stages, "inverse_temperature": beta, "_families": state._families}
        result, bridge = TemperedResult(**fields), self._bridge(state.layout, state._source, beta)
        if state._source is None:
            return coverage.checked(coverage.with_fixed_edges(result, target), target, jax.vmap(bridge.log_reference))
        return coverage.within(result, target, state._source.mixture)


def _halves(values: Array) -> Array:
    """The first and the second half, stacked. Of an odd number, the middle one is in both."""
    middle = len(values) // 2
    return jnp.stack([values[:-middle], values[middle:]])


def fitted(points: Array, layout: Layout) -> Gaussian:
    """The Gaussian with the points' moments. Its variances are raised a little, so that few points still span it."""
    moments = Moments.of(jnp.ones_like(points[:, 0]), points.T, full=True)
    cov = moments.spread.value
    factor, _ = linalg.safe_cholesky(cov + jnp.diag(linalg.diagonal(cov)) / len(points) ** 2)
    return Gaussian(moments.mean.value, scale=1.0).with_factor(factor[None]).replace(layout=layout)
