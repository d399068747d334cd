"""A Markov kernel as a sampler: the `init`, `step` and `result` that `run` and a user's own loop call."""

import functools
import operator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxais._jax import derivatives, jumps
from jaxais.core import checks, control, vetting
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.core.tally import Counter, Tally, is_worse
from jaxais.core.target import LogDensity, Target, as_pytree
from jaxais.estimates import chain_report, chain_result, mixing
from jaxais.estimates.batches import BatchSums
from jaxais.estimates.chain_result import ChainResult, at_last_draw
from jaxais.estimates.sums import Sum
from jaxais.mcmc.point import EVENTS, TALLIED, Counts, NoTarget
from jaxais.mcmc.positions import MixedLayout, flatten_chains
from jaxais.mcmc.transition import Outcome, Transition, Walkers, Warmup, per_chain
from jaxais.models.model import Model
from jaxais.models.units import DensityOrModel

_DEFAULT_WARMUP = 1000


class ChainDraws(Module):
    """The draws from one step of N chains.

    Attributes:
        samples: the new positions, with a leading axis of length N. If the kernel recycles, which means that it keeps K
            states from each step, the leading axes are `(N, K)`.
        diverged: for a Hamiltonian kernel, whether each chain's trajectory diverged, with shape `(N,)`. For other
            kernels it is `None`.
        stats: a dict of the step's statistics, each with shape `(N,)`. It is `None` if the kernel recycles.
    """

    samples: PyTree
    diverged: Array | None
    stats: dict[str, Array] | None


class ChainState(Module):
    """The state of N chains between two steps. `positions` says where they are.

    Attributes:
        step: the number of steps taken so far, including the warm-up.
    """

    step: Array
    walkers: Walkers
    _events: Counter  # (2, len(EVENTS)): over the whole run, and since the warm-up
    _infinite_at: Array
    _acceptance: Sum  # (N,)
    sums: BatchSums | None
    _refusals: dict[str, Array]
    _num_warmup: int = static()
    layout: Layout = static()

    @property
    def positions(self) -> PyTree:
        """The current positions of the chains, with a leading axis of length N."""
        return self.layout.unflatten(self.walkers.point.position)

    @property
    def as_moved(self) -> "ChainState":
        """The state in the coordinates in which the kernel moves it."""
        return self

    @property
    def is_drawn_and_real(self) -> Any:
        """For each coordinate."""
        return ~self.layout.is_integer if isinstance(self.layout, MixedLayout) else True

    @property
    def num_evals(self) -> Any:
        """The number of calls of the target so far."""
        return self._events[EVENTS.index("evals")][0].value


class Kernel(Transition):
    """A Markov kernel, as `random_walk`, `nuts` and the rest return it.

    Give it to `run`, or write your own loop with `init`, `step` and `result`. A kernel that is built without a log
    density can serve only as a part of another sampler. In place of a log density you may give it a model. With either
    one, it takes bounds as `sample` does.
    """

    log_density: LogDensity | None

    # Whether a transition calls the target just once, at a candidate, so that a random estimate can stand in for it.
    is_hastings: ClassVar[bool] = False
    converts_units: ClassVar[bool] = False  # whether it has a model or bounds, so that only a whole run can use it
    knows_density: ClassVar[bool] = True  # whether a point's value is the log density, and not an estimate or a part

    @property
    def default_warmup(self) -> int:
        """The number of warm-up steps that `run` takes if it is not given `num_warmup`."""
        return _DEFAULT_WARMUP

    def vetted(self, start: Any, *, may_widen: bool = True) -> Self:
        if self.log_density is None or not self.knows_density:
            return self
        layout, points = flatten_chains(start, integers=self.traits.integers)
        return self.replace(log_density=vetting.vetted(self.log_density, layout, points, may_widen=may_widen))

    def init(
        self,
        key: Array,
        start: PyTree,
        *,
        num_steps: int | None = None,
        keep_samples: bool = False,
        num_warmup: int = 0,
    ) -> ChainState:
        """Return the state of chains that begin at `start`, whose leaves have a leading axis over the chains.

        The first `num_warmup` steps tune the kernel, and are left out of the estimates. With `keep_samples`, the state
        keeps no running sums, so you must pass the draws to `result`.
        """
        key = checks.random_key(key)
        if self.log_density is None and self.traits.needs_target:
            raise TypeError("This kernel has no log_density, so it can only be part of another sampler. Give it one.")
        layout, points = flatten_chains(start, integers=self.traits.integers)
        try:
            state = self._init(
                key, points, layout, checks.size("num_warmup", num_warmup, minimum=0), bool(keep_samples)
            )
        except (IndexError, TypeError, ValueError) as error:
            if layout.shapes == ((),):
                error.add_note(f"The first axis of positions counts chains: these are {len(points)} scalar ones.")
            raise
        if checks.is_concrete(state._refusals) and (message := chain_report.refusal(state._refusals)):
            raise checks.SamplingError(message)
        if self.log_density is None or not self.knows_density:
            return state
        return vetting.first_state(state, self.log_density, layout, points)

    @functools.partial(jax.jit, static_argnames=("layout", "num_warmup", "keep_samples"))
    def _init(self, key: Array, points: Array, layout: Layout, num_warmup: int, keep_samples: bool) -> ChainState:
        zero = jnp.zeros((), jnp.int32)
        memory = self.prepare(layout, points, Warmup(zero, num_warmup) if num_warmup else None)
        walkers, counts, more = self.begin(key, self._target(layout), points, memory)
        is_finite = jnp.all(jnp.isfinite(points), axis=1)
        faults = {
            "its position is not finite": ~is_finite,
            "log_density or its gradient is NaN": is_finite & (counts["nans"] > 0),
            "log_density is +inf": is_finite & (counts["infinities"] > 0),
            "log_density is -inf": is_finite & (counts["nans"] + counts["infinities"] == 0),
        }
        is_outside = ~is_finite | (walkers.point.log_target == -jnp.inf)
        refusals = {
            f"Chain {{chain}} starts where {fault}. Start every chain inside the support.": is_outside & holds
            for fault, holds in faults.items()
        }
        total = counts.total() + more.total()
        events = Counter.zero() + jnp.stack([total.values, total.values * (num_warmup == 0)])
        sums = None if keep_samples else BatchSums.empty(points)
        acceptance = Sum.of(jnp.zeros_like(points[:, 0]))
        if isinstance(layout, MixedLayout):
            largest = 2 ** (jnp.finfo(points.dtype).nmant + 1)
            reason = f"Chain {{chain}} starts with an integer beyond {largest}, which {points.dtype} would round."
            refusals[reason] = jnp.any((jnp.abs(points) >= float(largest)) & layout.is_integer, axis=1)
        refusals |= self.refusals(layout, points)
        return ChainState(zero, walkers, events, total.infinite_at, acceptance, sums, refusals, num_warmup, layout)

    def begin(self, key: Array, target: Any, points: Array, memory: PyTree) -> tuple[Walkers, Counts, Counts]:
        """`evaluate`, at the start of a run. The key is for a kernel that can only estimate its target."""
        return self.evaluate(target, points, memory)

    def step(self, key: Array, state: ChainState) -> tuple[ChainState, ChainDraws]:
        """Move every chain once, and return the new state and the step's draws."""
        if not isinstance(state, ChainState):
            raise TypeError(f"state must be what init or step returned, not a {type(state).__name__}.")
        return self._step(checks.random_key(key), state)

    @jax.jit
    def _step(self, key: Array, state: ChainState) -> tuple[ChainState, ChainDraws]:
        warmup = Warmup(state.step, state._num_warmup) if state._num_warmup else None
        walkers, outcome = self.advance(key, target := self._target(state.layout), state.walkers, warmup)
        is_kept = True if warmup is None else ~warmup.is_on
        points = walkers.point.position if outcome.visited is None else outcome.visited
        if (sums := state.sums) is not None:
            add = functools.partial(sums.add, points.reshape(len(points), -1, points.shape[-1]))
            sums = add() if warmup is None else control.update_if(~warmup.is_on, add, sums)
        total = outcome.counts.total()
        nans, met_infinity = total["nans"] * is_kept, state._events.is_positive[1, EVENTS.index("infinities")]
        state = state.replace(
            step=state.step + 1,
            walkers=walkers,
            _events=state._events + jnp.stack([total.values, total.values * is_kept]),
            _infinite_at=jnp.where(
                is_worse(total["infinities"], nans, met_infinity), total.infinite_at, state._infinite_at
            ),
            _acceptance=state._acceptance + outcome.acceptance * is_kept,
            sums=sums,
        )
        diverged = outcome.counts["divergences"] > 0 if self.traits.diverges else None
        points, stats = self._differentiable(target, points, walkers, self._stats(walkers, outcome))
        return state, ChainDraws(state.layout.unflatten(points), diverged, stats)

    def _differentiable(self, target: Any, points: Array, walkers: Walkers, stats: Any) -> tuple[Array, Any]:
        """A draw is held fixed, and its "lp" moves as the target does there. The estimates take theirs from that."""
        stats = derivatives.refused(jax.lax.stop_gradient(stats), walkers, chain_result.NO_DERIVATIVE)
        if stats is None or "lp" not in stats:
            return derivatives.refused(points, walkers, chain_result.NO_DERIVATIVE), stats
        points = jax.lax.stop_gradient(points)
        return points, stats | {"lp": derivatives.scored(stats["lp"], target, points)}

    def _stats(self, walkers: Walkers, outcome: Outcome) -> dict[str, Array] | None:
        if outcome.visited is not None:  # recycled draws are not steps
            return None
        has_density = self.knows_density and self.log_density is not None
        stats = {"acceptance_rate": outcome.acceptance} | (outcome.stats or {})
        return stats | ({"lp": walkers.point.log_target} if has_density else {})

    def result(self, state: ChainState, draws: ChainDraws | None = None) -> ChainResult:
        """Return a `ChainResult` with the estimates so far.

        `draws` are those of the steps after the warm-up, stacked as `lax.scan` stacks them. Without them, the estimates
        come from the running sums in the state.
        """
        if draws is None and state.sums is None:
            raise ValueError("draws is needed, since init was given keep_samples=True and kept no running sums.")
        if draws is not None:
            is_draws, chains = isinstance(draws, ChainDraws), len(state._acceptance.value)
            shape: Any = jax.eval_shape(lambda: state.layout.flatten("draws", draws.samples)).shape if is_draws else ()
            if len(shape) < 3 or shape[1] != chains:
                raise ValueError(f"draws must be those of the steps of {chains} chains, stacked as lax.scan does.")
            if checks.is_concrete(state.step) and shape[0] > (kept := int(state.step) - state._num_warmup):
                raise ValueError(f"draws holds {shape[0]} steps, but only {max(kept, 0)} came after the warm-up.")
        return self._result(state, draws)

    @jax.jit
    def _result(self, state: Any, draws: ChainDraws | None) -> ChainResult:
        layout, last, traits = state.layout, state.walkers.point.position, self.traits
        steps = jnp.maximum(state.step - state._num_warmup, 0)
        if draws is None:
            points, diverged, r_hat = None, None, state.sums.r_hat
        else:
            points = layout.flatten("draws", draws.samples).astype(last.dtype).swapaxes(0, 1)
            points = points.reshape(len(last), -1, layout.dim)
            diverged = None if draws.diverged is None else at_last_draw(draws.diverged.T, points.shape[1])
            r_hat = mixing.r_hat(points, method="split")
        whole, kept = (jax.tree.map(operator.itemgetter(row), state._events) for row in range(2))
        rest = self.findings(state.walkers.memory), state._acceptance.value / steps, last, state.sums
        findings, acceptance, last, sums = derivatives.refused(rest, (state, draws), chain_result.NO_DERIVATIVE)
        result = ChainResult(
            acceptance,
            diverged,
            **{name: findings.get(name) for name in ("step_size", "inverse_mass", "restarted", "swap_rate")},
            stats=None if draws is None else jax.tree.map(jnp.transpose, draws.stats),
            points=points,
            sums=sums if draws is None else None,
            _last=last,
            _log_target=state.walkers.point.log_target,
            _split_r_hat=r_hat,
            _steps=steps if points is None else jnp.int32(points.shape[1]),
            tally=Tally(whole[:TALLIED], state._infinite_at),
            _troubles={name: kept[n] for n, name in enumerate(EVENTS)},
            _refusals=state._refusals,
            _limits=traits.limits,
            _coupled=traits.coupled,
            layout=Layout(layout.structure, layout.shapes),
            sample_layout=layout,
        )
        sd = jnp.sqrt(jnp.diagonal(state.sums.cov)) if points is None else jnp.std(points - last[0], axis=(0, 1))
        facts = jax.lax.stop_gradient((last, sd, acceptance))
        result = result.with_trouble(
            "unresolved", chain_report.first_unresolved(*facts, state.is_drawn_and_real, steps)
        )
        target = self._target((moved := state.as_moved).layout)
        if points is not None and result.stats is not None and "lp" in result.stats:
            own = points.reshape(-1, layout.dim) if moved is state else moved.walkers.point.position
            levels = jumps.guarded(result.stats["lp"], target, jax.lax.stop_gradient(own), "log_density")
            result = result.replace(stats=result.stats | {"lp": levels})
        return self._examined(result, target)

    def _examined(self, result: ChainResult, target: Any) -> ChainResult:
        """With any trouble that the chains themselves cannot show."""
        return result

    def _target(self, layout: Layout) -> Any:
        return NoTarget(layout) if self.log_density is None else Target(self.log_density, layout)


class Stepped(Kernel):
    """A kernel whose memory is its step size: `(d,)` for each chain."""

    step_size: PyTree

    def prepare(self, layout: Layout, points: Array, warmup: Warmup | None) -> Array:
        return per_chain("step_size", self.step_size, layout, points)

    def widen(self, memory: Array, factor: Array) -> Array:
        return memory * factor


def optional_target(log_density: DensityOrModel | None) -> Any:
    """A kernel's first argument, as its field. A model stays as it is, for `in_units`."""
    return log_density if log_density is None or isinstance(log_density, Model) else as_pytree(log_density)


def part(name: str, kernel: Any) -> Kernel:
    """A kernel that another sampler will give a target."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"{name} must be a Markov kernel such as jaxais.mala(step_size=0.5), not {kernel!r}.")
    if kernel.log_density is not None:
        raise ValueError(f"{name} gets its target from the sampler around it: build it without log_density.")
    return kernel
