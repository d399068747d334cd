"""Generalised adaptive multiple importance sampling: draw, weigh, adapt.

Martino, Elvira, Luengo and Corander (2017), Table 4. Every adaptive sampler here is this one loop with its own
denominator and adaptation rule.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax import inspection, staging
from jaxais._jax.program import Program
from jaxais.adapt import Adaptation
from jaxais.adapt.base import is_built_in
from jaxais.adapt.state import Batch, State
from jaxais.adapt.supervised import Supervised, require_hooks
from jaxais.adapt.tracing import follows_draws
from jaxais.core import checks, control, devices, memory, vetting
from jaxais.core.module import Module, static
from jaxais.core.protocol import Draws
from jaxais.core.tally import Tally
from jaxais.core.target import LogDensity, Target, as_pytree
from jaxais.estimates import coverage
from jaxais.estimates.milestones import Milestones
from jaxais.estimates.result import Result
from jaxais.estimates.sums import MIN_ROUNDS, RunningSums, by_round, summed
from jaxais.importance import modelled, shortfall
from jaxais.models.model import Model
from jaxais.models.units import DensityOrModel, Modelled
from jaxais.numerics import random
from jaxais.proposals import Elliptical, Mixture, Proposals
from jaxais.proposals.converting import converted
from jaxais.proposals.mixture import as_mixture
from jaxais.proposals.triangular.mapped import Mapped
from jaxais.static.base import drawable
from jaxais.weights.denominators import Weighting, log_ratio
from jaxais.weights.history import History

# The window of a denominator that spans the whole run, when `init` is not told how long that is.
DEFAULT_WINDOW = 100


def gamis(
    log_density: DensityOrModel, *, samples_per_proposal: int, weighting: Weighting, adaptation: Adaptation
) -> "Gamis":
    """Build an adaptive importance sampler from a denominator and an adaptation rule, to give to `run`.

    The name stands for generalised adaptive multiple importance sampling (Martino, Elvira, Luengo and Corander, 2017).
    Each step draws from the proposals, weighs the draws, and adapts the proposals.

    Args:
        log_density: a function from one position to its unnormalised log density, which is −inf outside the support.
            It may also be a model. The proposals are then over its positions, and the result is in its own units.
        samples_per_proposal: the number of draws from each proposal in each step, which the papers call M or K.
        weighting: a denominator from `jaxais.weights`.
        adaptation: a rule from `jaxais.adapt`, or your own subclass of `jaxais.adapt.Adaptation`.
    """
    if not isinstance(weighting, Weighting):
        raise TypeError(f"weighting must be a denominator such as jaxais.weights.spatial(), not {weighting!r}.")
    if not isinstance(adaptation, Adaptation):
        raise TypeError(f"adaptation must be a rule such as jaxais.adapt.local_mean(), not {adaptation!r}.")
    require_hooks(adaptation)
    return Gamis.of(log_density, weighting, adaptation, checks.size("samples_per_proposal", samples_per_proposal))


class Gamis(Module):
    """The sampler that `gamis` and every named algorithm return.

    Give it to `run`, or write your own loop with `init`, `step` and `result`.
    """

    log_density: LogDensity
    weighting: Weighting
    adaptation: Adaptation
    samples_per_proposal: int = static()
    _units: Modelled | None  # if the target is a model

    @classmethod
    def of(cls, target: DensityOrModel, weighting: Weighting, rule: Adaptation, count: int, **fields: Any) -> Self:
        units = Modelled.of(target) if isinstance(target, Model) else None
        return cls(as_pytree(units or target), weighting, rule, count, units, **fields)  # type: ignore[arg-type]

    def prepared(self, start: Any, num_chains: int | None) -> tuple[Self, Any]:
        if num_chains is not None:
            raise ValueError("num_chains is for Markov kernels. The start sets the number of proposals.")
        if self._units is None:
            return self, converted(start)
        return self.replace(log_density=as_pytree(units := self._units.traced()), _units=units), converted(start)

    def vetted(self, start: Any) -> Self:
        if not isinstance(members := getattr(start, "proposals", start), Proposals):
            return self
        found = vetting.vetted(self.log_density, members.layout, members.centres, may_widen=self._units is None)
        return self.replace(log_density=found)

    def with_model(self, result: Result) -> Result:
        return result if self._units is None else self._units.with_model(result)

    @property
    def _rule(self) -> Adaptation:
        return (
            self.adaptation
            if is_built_in(type(self.adaptation))
            else Supervised(self.adaptation, self.samples_per_proposal)
        )

    @property
    def _adapts(self) -> bool:
        return type(self.adaptation) is not Adaptation

    def _frozen(self, state: State) -> State:
        """Gradients treat adapted proposals as given, which is what makes those of the estimates unbiased."""
        held: Any = lax.stop_gradient((state.proposals, state.memory))
        return state.replace(proposals=held[0], memory=held[1]) if self._adapts else state

    def init(self, key: Array, start: Any = None, *, num_steps: int | None = None, keep_samples: bool = False) -> State:
        """Return the state before the first step, whose proposals are `start`.

        The options matter if the denominator spans several steps. One that spans the whole run reserves memory for
        `num_steps` steps, or 100 by default, and any further steps begin a new mixture. With `keep_samples`, the state
        keeps the draws of all those steps, so that `result` can give their final weights. A model needs no `start`.
        """
        if start is None and self._units is not None:
            start = modelled.default_start(checks.random_key(key), self._units, self.adaptation.adapts_one_proposal)
        if not isinstance(start := converted(start), Proposals | Mixture):
            raise TypeError(f"start must be proposals, such as a Gaussian, not a {type(start).__name__}.")
        steps = None if num_steps is None else checks.size("num_steps", num_steps)
        if isinstance(start, Mapped) and (self._adapts or self.weighting.window != 1):
            start = as_mixture(start)  # rules and denominators over several steps know only its Gaussians
        start, dim = lax.stop_gradient(start) if self._adapts else drawable(start), start.layout.dim
        self._require_room(start)
        zero, sums = jnp.zeros((), jnp.int32), RunningSums.empty(dim, start.dtype)
        # A traced cov or scale could not be refused. If it was invalid, every estimate becomes NaN.
        numbers = jax.tree.map(_unless_code, start, is_leaf=lambda node: isinstance(node, Program))
        is_invalid = jnp.any(jnp.stack([jnp.any(leaf != leaf) for leaf in jax.tree.leaves(numbers)]))
        sums = sums.replace(top=jnp.where(is_invalid, jnp.nan, sums.top))
        state = State(start, None, zero, sums, Tally.zero(dim, start.dtype), zero, None, None, None, 1)
        state = self._frozen(self._rule.init(checks.random_key(key), Target(self.log_density, start.layout), state))
        state = vetting.first_state(state, self.log_density, start.layout, getattr(start, "proposals", start).centres)

        if self._units is not None:
            state = state.replace(in_units=modelled.first_sums(self._units, start, keep_samples))

        # Sobol points depend on each other throughout a step, so only whole steps can serve as rounds.
        rounds_per_step = self.samples_per_proposal if state.proposals.draws_independently else 1
        if steps is None or rounds_per_step * steps >= MIN_ROUNDS:
            state = state.replace(round_size=len(state.proposals) * self.samples_per_proposal // rounds_per_step)
        if self.weighting.window == 1:
            return state.replace(milestones=Milestones.empty(start.dtype))
        horizon = steps or self.weighting.window or DEFAULT_WINDOW
        window = min(self.weighting.window or horizon, horizon)
        capacity = math.ceil(horizon / window) * window if keep_samples else window
        if staging.is_outermost():  # `run` makes this check itself
            size = len(state.proposals) * self.samples_per_proposal
            memory.require_draws("num_steps", capacity * size, dim, start.dtype)
        history = History.empty(self.weighting, state.proposals, self.samples_per_proposal, window, capacity)
        has_windows = (steps is None or window < steps) and self.weighting.freeze is None
        milestones = Milestones.empty(start.dtype) if has_windows else None
        return state.replace(history=history, closed=sums, milestones=milestones)

    def _require_room(self, start: Proposals | Mixture) -> None:
        name = "samples_per_proposal or num_samples, whichever the sampler takes"
        dim, size = start.layout.dim, len(start) * self.samples_per_proposal
        memory.require_covariances("start", dim, start.dtype)
        memory.require_draws(name, size, dim, start.dtype, devices=devices.count())

    def step(self, key: Array, state: State) -> tuple[State, Draws]:
        """Take one step, and return the new state and the step's draws.

        If the denominator spans several steps, later steps revise the weights of these draws. So take your estimates
        from `result`.
        """
        if not isinstance(state, State):
            raise TypeError(f"state must be what init or step returned, not a {type(state).__name__}.")
        return self._step(checks.random_key(key), state)

    @jax.jit
    def _step(self, key: Array, state: State) -> tuple[State, Draws]:
        before_key, draw_key, after_key = random.split(key, 3)
        target = Target(self.log_density, state.proposals.layout)
        state = self._frozen(self._rule.before(before_key, target, state))

        proposals = state.proposals
        points, sources = proposals.draw(draw_key, self.samples_per_proposal)
        log_target, tally = target.evaluate(points, state.tally)
        log_own = proposals.log_group(points, 1)
        state, log_weights = self._weigh(state.replace(step=state.step + 1, tally=tally), points, log_target, log_own)

        if state.in_units is not None:
            state = state.replace(in_units=self._added_in_units(state, points, log_weights))

        batch = Batch(points, log_target, log_weights, log_own, sources)
        state = self._frozen(self._rule.after(after_key, target, state, batch))
        return state, Draws(target.layout.unflatten(points.reshape(-1, points.shape[-1])), log_weights.reshape(-1))

    def result(self, state: State, draws: Draws | None = None) -> Result:
        """Return a `Result` with the estimates so far.

        It holds the samples too if you pass the `draws` of all the steps, stacked as `lax.scan` stacks them.
        """
        if draws is not None:
            steps = int(state.step) if checks.is_concrete(state.step) else "steps"
            wanted = steps, self.samples_per_proposal * len(state.proposals)
            found = draws.log_weights.shape if isinstance(draws, Draws) else ()
            if found[1:] != wanted[1:] or steps not in ("steps", found[0]):
                raise ValueError(
                    f"draws must be those of every step since init, stacked as lax.scan does, with log_weights of "
                    f"shape {wanted}; not {found or f'a {type(draws).__name__}'}."
                )
            if state.history is not None and found[0] > state.history.capacity:
                raise ValueError(
                    f"draws holds {found[0]} steps, but the state has the final weights of only "
                    f"{state.history.capacity}. Pass num_steps and keep_samples=True to init."
                )
        result = self._result(state, draws)
        return result if self._units is None else self.with_model(self._in_units(state, result))

    def _added_in_units(self, state: Any, points: Array, log_weights: Array) -> RunningSums:
        """The sums of the model's values whose weights are final, after a step with these draws."""
        if state.history is None:
            return state.in_units.merge(sums_by_round(state, self._summands(points), log_weights))
        return control.update_if(state.history.is_full, lambda: self._final_sums(state, in_units=True), state.in_units)

    def _summands(self, points: Array) -> Array:
        assert self._units is not None
        return modelled.summands(self._units, points)

    @jax.jit
    def _in_units(self, state: Any, result: Result) -> Result:
        assert self._units is not None
        sums, kept = state.in_units, None
        if result.points is not None and result.log_weights is not None:
            sums = summed(kept := self._summands(result.points), result.log_weights, result.rounds)
        elif sums is None:
            raise ValueError("draws is needed, since init was given keep_samples=True and kept no sums of the values.")
        elif state.history is not None:
            sums = control.update_if(~state.history.is_full, lambda: self._final_sums(state, in_units=True), sums)
        return modelled.reported(self._units, result, sums, kept)

    @jax.jit
    def _result(self, state: State, draws: Draws | None) -> Result:
        layout, history = state.proposals.layout, state.history
        points, log_weights, sums, span = None, None, state.sums, 1
        if history is not None:
            sums = control.update_if(~history.is_full, lambda: self._final_sums(state), state.closed)
        if draws is not None:
            points, log_weights = layout.flatten("draws", draws.samples), draws.log_weights
            if history is not None:
                steps = len(log_weights)
                points, log_weights, span = (
                    history.points[:steps],
                    history.log_weights()[:steps],
                    self._span(state, steps),
                )
            points, log_weights = points.reshape(-1, layout.dim), log_weights.reshape(-1)
        sums, alarms = shortfall.judged(sums, self._shortfalls(state, sums))
        alarms["starved"] = state.num_starved
        is_alone = history is None and self.weighting.group_size_among(len(state.proposals)) == 1
        if is_alone and isinstance(state.proposals, Elliptical):
            sums = sums.with_bias(sums.bias + shortfall.of_unreached_mass(state.proposals, sums))
        members = state.proposals.proposals if isinstance(state.proposals, Mixture) else state.proposals
        target = Target(self.log_density, layout)
        if not members.is_bounded and inspection.ignores_a_coordinate(target, members.dtype):
            alarms["improper"] = jnp.int32(1)
        rounds = span, state.round_size
        result = Result(log_weights, state.proposals, points, sums, state.tally, alarms, rounds, layout)
        if members is not state.proposals:
            return coverage.within(result, target, state.proposals)
        groups = np.arange(len(members)).reshape(-1, self.weighting.group_size_among(len(members)))
        return coverage.within(result, target, members, groups, have_moved=self._adapts)

    def _shortfalls(self, state: State, sums: RunningSums) -> dict[str, Array]:
        """Those that this denominator and this rule can have, under the names of their alarms in `report`."""
        found = {} if state.milestones is None else shortfall.of_idle_steps(*state.milestones.shares(sums), sums)
        if (history := state.history) is None:
            return found
        if (groups := len(state.proposals) // self.weighting.group_size_among(len(state.proposals))) > 1:
            found["stranded"] = shortfall.of_idle_groups(history, state.step, groups)
        if follows_draws(
            self._rule, Target(self.log_density, state.proposals.layout), state, self.samples_per_proposal
        ):
            found["recycled"] = shortfall.of_fitted_proposals(self.adaptation, self.weighting, state, sums)
        if self.weighting.freeze is not None:
            frozen = shortfall.of_frozen_mixture(history, state.step, sums)
            found |= frozen | {"early": jnp.maximum(frozen["early"] - found.get("recycled", 0), 0)}
        return found

    def _span(self, state: State, steps: int) -> int:
        """The steps in a round, if a denominator spans `steps`. Shorter rounds err towards wider error bars."""
        return steps if self.samples_per_proposal >= MIN_ROUNDS and state.proposals.draws_independently else 1

    def _final_sums(self, state: Any, *, in_units: bool = False) -> RunningSums:
        """The sums of all draws, or of a model's values there, if the latest window ended now."""
        points, log_weights, present = state.history.latest_window()
        closed, points = (state.in_units, self._summands(points)) if in_units else (state.closed, points)
        return closed.merge(sums_by_round(state, points, log_weights, present, self._span(state, state.history.window)))

    def _weigh(self, state: State, points: Array, log_target: Array, log_own: Array) -> tuple[State, Array]:
        """The new draws' log weights, and the state with them in its sums."""
        if (history := state.history) is None:
            group_size = self.weighting.group_size_among(len(state.proposals))
            log_denominator = log_own if group_size == 1 else state.proposals.log_group(points, group_size)
            log_weights = log_ratio(log_target, log_denominator)
            sums = state.sums.merge(sums_by_round(state, points, log_weights))
            return _with_milestone(state.replace(sums=sums), sums), log_weights

        history, log_weights = history.add(self.weighting, state.proposals, points, log_target)
        state = state.replace(history=history)
        if history.in_one_pass:  # then a recount is the very work of the final sums
            sums = lax.stop_gradient(final := self._final_sums(state))
            closed = control.select(history.is_full, final, state.closed)
            return _with_milestone(state.replace(sums=sums, closed=closed), closed), log_weights
        if self.weighting.freeze is None:
            sums = _recount(state)
        else:
            # After the freeze old weights still drift, but recounting them every step would make the run quadratic
            # again. Recounting at steps 4, 6, 8, 12, 16, 24, ... keeps it linear, and `result` always counts afresh.
            is_due = (history.age <= history.frozen_at) | (history.age < 4 * (history.age & -history.age))
            sums = control.update_if(
                is_due, lambda: _recount(state), state.sums.merge(sums_by_round(state, points, log_weights))
            )
        closed = control.update_if(history.is_full, lambda: self._final_sums(state), state.closed)
        # Within a window no step owes a share of the evidence: the others make up for one that is far from the mass.
        return _with_milestone(state.replace(sums=sums, closed=closed), closed), log_weights


def _unless_code(node: Any) -> Any:
    """The code of a user's distribution may well hold a NaN, to return outside its support."""
    return None if isinstance(node, Program) else node


def _with_milestone(state: State, final: RunningSums) -> State:
    """`final` are the sums of the draws whose weights will not change again."""
    milestones = state.milestones
    return state if milestones is None else state.replace(milestones=milestones.add(state.step, final))


def sums_by_round(
    state: State, points: Array, log_weights: Array, present: Array | None = None, steps: int = 1
) -> RunningSums:
    """The sums of draws in order, with any leading axes. Each round spans `steps` steps."""
    flat = points.reshape(-1, points.shape[-1]), log_weights.ravel(), None if present is None else present.ravel()
    return RunningSums.of(*jax.tree.map(lambda leaf: by_round(leaf, steps, state.round_size), flat))


def _recount(state: Any) -> RunningSums:
    """The sums of all draws under their present weights, for adaptation."""
    history, closed = lax.stop_gradient((state.history, state.closed))
    return history.fold(lambda sums, *draws: sums.merge(sums_by_round(state, *draws)), closed)
