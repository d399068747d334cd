"""From the last stage to a result, and from that to new draws or new weights."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import jumps
from jaxais._jax.compiling import brought_home
from jaxais._jax.staging import is_alone
from jaxais.auto.bridge.annealing.rounds import Outset
from jaxais.auto.bridge.annealing.settings import SETTINGS as ANNEALING
from jaxais.auto.bridge.annealing.stage import Annealing, unconstrained
from jaxais.auto.bridge.annealing.witnesses import Witnesses
from jaxais.auto.bridge.importance import Cloud, Integrating, IntegratingTheMap, naming_a_nan
from jaxais.auto.check.settings import SETTINGS
from jaxais.auto.driver import evaluators, machine, rounding
from jaxais.auto.driver.forward_mode import ForwardFallback
from jaxais.auto.driver.stage import Findings
from jaxais.auto.plan import FEW_DIMENSIONS, SCRAMBLINGS, Plan
from jaxais.auto.results.fit import Annealed, Fit
from jaxais.core import checks, control, host, memory
from jaxais.core.layout import Layout
from jaxais.core.module import Module, static
from jaxais.core.tally import Counter, Tally
from jaxais.core.target import LogDensity
from jaxais.estimates.sums import MOST_COVARIED, RunningSums, by_round
from jaxais.models.model import Model
from jaxais.numerics import random
from jaxais.proposals import Mixture
from jaxais.proposals.triangular.mapped import Mapped
from jaxais.proposals.triangular.sparse import SparseMap
from jaxais.runners.pausing import Pause
from jaxais.runners.progress import ProgressBar, is_watched
from jaxais.transforms.space import Bounds, Space
from jaxais.weights.denominators import log_ratio

_ADVICE_ON_ROOM = (
    "Lower the budget. If you need more draws, pool several smaller results with fuse, or use run(..., "
    "keep_samples=False) with a named sampler, whose memory does not grow."
)
_MANY_NUMBERS = 1 << 25


def checked_tolerance(tolerance: Any, dtype: Any) -> Array | None:
    return None if tolerance is None else checks.positive_number("tolerance", tolerance, dtype)


def require_room(
    budget: int, dim: int, dtype: Any, what: str = "The samples of this budget", advice: str = _ADVICE_ON_ROOM
) -> None:
    memory.require_room(what, bytes_for(budget, dim, dtype), advice)


def bytes_for(draws: int, dim: int, dtype: Any) -> int:
    """Each draw keeps its point, weight and denominator, and summing them takes about two copies more."""
    return 3 * draws * (dim + 2) * jnp.dtype(dtype).itemsize


@dataclasses.dataclass(frozen=True)
class Working(Layout):
    """A vector that stands for a user's parameters. Its result is not checked until it is back in their units."""

    labels: tuple[str, ...]

    def names(self) -> list[str]:
        return list(self.labels)


class Direct(Fit):
    """The stages' own result, whose draws are the points at which the target was called."""

    _space: Space
    cloud: Cloud  # without its points, which are `points`
    _annealed: Annealed | None = None

    ADVICE_ON_SUPPORT = (
        "Give an init inside the support, with bounds or a scale that fit it. If a parameter has no bound on one side, "
        "write that bound as inf or -inf."
    )
    ADVICE_ON_STEPS = "Subtract a typical value from that parameter, write a bound that is far from its mass as inf"

    @classmethod
    def of(
        cls,
        cloud: Cloud,
        log_weights: Array,
        typical_nans: Array,
        mixture: Mixture,
        space: Space,
        tally: Tally,
        alarms: dict[str, Array],
        tolerance: Array | None,
        annealed: Annealed | None = None,
    ) -> "Direct":
        """Over flat positions, until `_finish` gives it the user's."""
        chunks, rounds, size = log_weights.shape
        present = jnp.broadcast_to((jnp.arange(chunks) < cloud.used)[:, None, None], log_weights.shape)
        flat = cloud.points.reshape(-1, mixture.layout.dim), log_weights.ravel()
        sums = _summed(flat[0].reshape(*log_weights.shape, -1), log_weights, present)
        if annealed is not None:
            sums = annealed.adjusted(sums, rounds)
        elif isinstance(mixture, Mapped):
            sums = sums.with_bias(jnp.where(mixture.share > 0, undrawn(*jax.lax.stop_gradient((sums, flat[1]))), 0))
        alarms = alarms | {
            "tolerance": jnp.int32(tolerance is not None and sums.log_evidence_se > tolerance),
            "harmless nan": tally.nans.value - typical_nans,
        }
        values = flat[1] + cloud.log_denominators.ravel()
        highest, lowest = (
            jnp.max(values, where=flat[1] > -jnp.inf, initial=-jnp.inf),
            jnp.min(values, where=flat[1] > -jnp.inf, initial=jnp.inf),
        )
        is_level = highest - lowest <= 8 * jnp.finfo(values.dtype).eps * jnp.abs(highest)
        alarms["plateau"] = jnp.int32(is_level & (highest < SETTINGS.lowest_level) & (highest > -jnp.inf))
        if space.bounds is not None:
            share = space.bounds.piled_weight(flat[0], jnp.exp(flat[1] - sums.top)) / sums.position.total.value
            alarms["piled"] = jnp.int32(share > jnp.maximum(sums.log_evidence_se, SETTINGS.most_piled))
        # Chunks that were never drawn have weight zero, so the others make up for them in the mean.
        log_weights = flat[1] + jnp.log(chunks / cloud.used.astype(log_weights.dtype))
        return cls(
            log_weights,
            mixture,
            flat[0],
            sums,
            tally,
            alarms,
            (chunks, size),
            mixture.layout,
            space,
            cloud.replace(points=None),
            annealed,
        )

    @host.with_own_errors
    def draw(self, key: Array, log_density: LogDensity, *, budget: int, tolerance: float | None = None) -> "Direct":
        self._need_one_run("draw")
        return self._again(key, log_density, budget, tolerance)._checked()

    def _again(
        self,
        key: Array,
        log_density: Any,
        budget: int,
        tolerance: Any,
        mesh: Any = None,
        progress: bool | None = False,
        is_open: bool = False,
    ) -> "Direct":
        """`draw`, unchecked. If it `is_open`, annealing takes the budget for a cap, and ends when it is right."""
        mixture, key, slots = self.proposals, checks.random_key(key), len(self.proposals.proposals)
        least = (
            SCRAMBLINGS * (2 * slots + 2) if self._annealed is None else ANNEALING.walkers * ANNEALING.first_round + 1
        )
        budget = checks.size("budget", budget, minimum=least)
        if self._annealed is None:
            require_room(budget, self.layout.dim, mixture.dtype)
        limit, plan = checked_tolerance(tolerance, mixture.dtype), Plan.only_final(budget, slots)
        alarms = {name: count for name, count in self.alarm_counts.items() if name != "reweighted"}
        first = _Again(key, mixture, self._space, limit, alarms, plan)
        stages: Any = (IntegratingTheMap if isinstance(mixture, Mapped) else Integrating,)
        if is_traced := not is_alone((first, log_density)):
            target = evaluators.traced_target(log_density, self.layout, mixture.dtype)
        else:
            evaluator = rounding.evaluator_of(log_density, self.layout, mixture.dtype, mesh)
        if self._annealed is not None:
            point: Any = self.points[0]  # type: ignore[index]
            has_gradient = evaluators.is_differentiable(target, point) if is_traced else evaluator.has_gradient
            plan, stages = dataclasses.replace(plan, has_gradient=has_gradient), (Annealing,)
            first = first.replace(mixture=mixture.without_map, plan=plan, outset=self._outset(budget, is_open))
        if is_traced:
            return machine.sample_in_a_trace(first, stages, conclude, target)._cut(self.layout)
        driver = machine.Machine.of(first, stages, conclude)
        is_shown = is_watched() and self._annealed is not None if progress is None else progress
        with ProgressBar(budget if tolerance is None and not is_open else None, "evaluations", enabled=is_shown) as bar:
            turn = driver.compute(driver.start(first), ForwardFallback(evaluator), Pause(bar, None))
        return driver.result(turn)._cut(self.layout)

    def _viewed(self, target: Any) -> tuple[None, "Direct"]:
        if isinstance(target, Model):
            raise TypeError("log_density must be a function, as this run's target was, not a Model.")
        return None, self

    def _arguments(self, target: Any) -> dict[str, Any]:
        bounds, flat = self._bounds(), self._start()
        ends = None if bounds is None else tuple(map(self.layout.unflatten, bounds.astype(flat["init"].dtype)))
        return {name: self.layout.unflatten(x) for name, x in flat.items()} | {"bounds": ends}

    def _start(self) -> dict[str, np.ndarray]:
        """The flat `init` of the run, and about its `scale` if it had one, from the guesses that those gave."""
        space, (centre, width) = self._space, (np.asarray(x)[0] for x in (self._space.centres, self._space.widths))
        init, *ends = np.asarray(space.constrain(jnp.asarray(np.stack([centre, centre + width, centre - width])))[0])
        is_plain = np.allclose((space.bounds or Bounds.none(init)).guess(jnp.asarray(init), None)[1], space.widths)
        return {"init": init} | ({} if is_plain else {"scale": np.max(np.abs(np.subtract(ends, init)), axis=0)})

    @property
    def _values(self: Any) -> Array:
        """Of the target at the draws that have weight."""
        cloud = self.cloud
        return self.log_weights + cloud.log_denominators.ravel() - jnp.log(len(cloud.log_denominators) / cloud.used)

    @property
    def _annealing(self) -> Annealed | None:
        return self._annealed

    def _for_modes(self: Any) -> tuple[Any, ...]:
        log_weights, bounds = np.asarray(self.log_weights), self._space.bounds
        is_bounded = bounds is not None and np.isfinite(jax.device_get([bounds.low, bounds.high])).any()
        places = (
            np.asarray(unconstrained(self._space, self.points, self.log_weights)[0]).T if is_bounded else self.points
        )
        with np.errstate(invalid="ignore"):
            return log_weights, np.asarray(places), log_weights + np.ravel(self.cloud.log_denominators), self.proposals

    def _outset(self: Any, budget: int, is_open: bool) -> Outset:
        """Each chain goes on from its last draw."""
        size = self.rounds[1]
        places, fitted = unconstrained(self._space, self.points[size - 1 :: size], 0)[0], self.proposals.map
        limit, witnesses = (
            Counter.of(np.array(budget, np.int64)),
            None if isinstance(fitted, SparseMap) else Witnesses.none(places),
        )
        return Outset(fitted, places, self._annealed.reason, witnesses, limit, jnp.array(is_open))

    @host.with_own_errors
    def reweight(self, log_density: LogDensity) -> "Direct":
        self._need_one_run("reweight")
        points: Any = self.points
        if not is_alone((self, log_density)):
            target = evaluators.traced_target(log_density, self.layout, points.dtype)
            values = jumps.guarded(evaluators.evaluate_jitted(target, points, False)[0], target, points, "log_density")
        else:
            evaluator = rounding.evaluator_of(log_density, self.layout, points.dtype)
            (values,) = evaluator.for_batches(len(points), False)(*brought_home([points]))
        return self._weighed(values)._finish(self.layout)

    def _finish(self, layout: Layout) -> "Direct":
        return self._cut(layout)._checked()

    def _checked(self) -> "Direct":
        return self if isinstance(self.layout, Working) else self.check()

    def _cut(self, layout: Layout) -> "Direct":
        """With the user's positions; and outside a trace, without the chunks that were never drawn."""
        self = self.replace(layout=layout)
        chunks, size = self.rounds
        if not checks.is_concrete(self):  # all chunks stay, so the sums count them as the weights do
            factor = chunks / self.cloud.used.astype(self.sums.top.dtype)
            return self if chunks == 1 else self.replace(sums=self.sums.padded(factor))
        if (used := int(self.cloud.used)) < chunks:
            log_weights, points = (x[: used * SCRAMBLINGS * size] for x in (self.log_weights, self.points))  # type: ignore[index]
            cloud = jax.tree.map(lambda leaf: leaf[:used] if leaf.ndim else leaf, self.cloud)
            log_weights -= math.log(chunks / used)
            self = self.replace(log_weights=log_weights, points=points, cloud=cloud, rounds=(used, size))
        return self

    @jax.jit
    def _weighed(self: Any, values: Array) -> "Direct":
        """With the target's `values` at its points. Doubts about the fit hold for every use of it."""
        values = self._space.without_overflows(self.points, values, self.cloud.is_typical.ravel())
        cloud, tally = self.cloud, Tally.zero(self.layout.dim, values.dtype).record(self.points, values)
        tally = naming_a_nan(tally, tally, self.points, values, cloud.is_typical)
        values = values.reshape(cloud.log_denominators.shape)
        log_weights = log_ratio(jnp.where(values < jnp.inf, values, -jnp.inf), cloud.log_denominators)
        nans, cloud = jnp.sum(jnp.isnan(values) & cloud.is_typical), cloud.replace(points=self.points)
        alarms = self.alarm_counts | {"reweighted": jnp.int32(self._is_stretched(log_weights.ravel()))}
        return Direct.of(cloud, log_weights, nans, self.proposals, self._space, tally, alarms, None, self._annealed)

    def _is_stretched(self: Any, log_weights: Array) -> Array:
        """Whether new weights pile up on the heaviest draws. About as much mass may then lie beyond those."""
        count = min(SETTINGS.heaviest, len(log_weights))
        before, after = (
            jnp.sum(jax.lax.top_k(jax.nn.softmax(jax.lax.stop_gradient(x)), count)[0])
            for x in (self.log_weights, log_weights)
        )
        is_from_scratch = self._annealed is not None or self.alarm_counts.get("reweighted", 0) != 0
        return after > jnp.maximum(
            SETTINGS.most_stretch * jnp.where(is_from_scratch, count / len(log_weights), before),
            SETTINGS.harmless_share,
        )

    def _spacing(self, point: np.ndarray) -> np.ndarray:
        bounds, own = self._space.bounds, super()._spacing(point)
        return own if bounds is None else np.maximum(own, bounds.spacing(point))

    def _bounds(self) -> np.ndarray | None:
        return None if (bounds := self._space.bounds) is None else np.array([bounds.low, bounds.high], float)


def undrawn(sums: RunningSums, log_weights: Array) -> Array:
    """An allowance for the share of the mass in a thin tail that a proposal which is only fair never drew from.

    The scatter between scramblings cannot show that. It is of the order of the share that the heaviest draws carry.
    """
    heaviest = jnp.sum(jnp.exp(jax.lax.top_k(log_weights, SETTINGS.heaviest)[0] - sums.top)) / sums.position.total.value
    return jnp.where(sums.ess < SETTINGS.close_fit * sums.count.value, heaviest, 0)


def _summed(points: Array, log_weights: Array, present: Array) -> RunningSums:
    """Each scrambling is a round. Summing takes several copies of the points, so many are summed a round at a time."""
    (chunks, rounds, size), dim = log_weights.shape, points.shape[-1]
    full = dim <= MOST_COVARIED

    def of(draws: tuple[Array, ...]) -> RunningSums:
        return RunningSums.of(*(by_round(leaf.reshape(-1, *leaf.shape[3:]), chunks, size) for leaf in draws), full=full)

    def add(n: Array, sums: RunningSums) -> RunningSums:
        return sums.merge(of(tuple(jax.lax.dynamic_slice_in_dim(x, n, 1, 1) for x in (points, log_weights, present))))

    if points.size <= _MANY_NUMBERS:
        return of((points, log_weights, present))
    return control.fori_loop(0, rounds, add, RunningSums.empty(dim, points.dtype, full=full))


Following = Callable[[Array, Array], Array]


def conclude(stage: Integrating | Annealing, following: Following = lambda log_weights, _: log_weights) -> Direct:
    """The result of the last stage. `following` gives its log weights their derivatives, from the points."""
    if isinstance(stage, Annealing):
        return _of_the_chains(stage, following)
    found = stage.found
    draws = stage.cloud, following(stage.log_weights, stage.cloud.points), stage.typical_nans
    fit = Direct.of(*draws, found.mixture, found.space, found.tally, {}, found.tolerance)
    doubts = dict(found.alarms)
    if found.late_log_evidence is not None:
        is_drifting = jnp.abs(fit.log_evidence - found.late_log_evidence) > SETTINGS.most_drift
        is_proper = ~doubts["improper"]  # or else that says it all
        # Where the explorers ran out of budget, the rounds of fitting may still have finished their work.
        is_unexplored = doubts.get("unexplored", False) & (
            is_drifting | ~(fit.ess > SETTINGS.good_fit * fit.sums.count.value)
        )
        doubts |= {"drifting": is_proper & is_drifting, "unexplored": is_proper & is_unexplored}
    is_misfit = (doubts.get("improper", 0) == 0) & (fit.ess < found.plan.least_share * fit.sums.count.value)
    if found.suspect is not None and found.mixture.layout.dim <= FEW_DIMENSIONS:
        doubts["outlier"] = (doubts["outlier"] != 0) | ((doubts["improper"] == 0) & _has_an_outlier(fit))
    doubts["misfit"] = is_misfit | (doubts.get("misfit", 0) != 0)
    return fit.replace(
        alarm_counts={name: count.astype(jnp.int32) for name, count in doubts.items()} | fit.alarm_counts
    )


def _has_an_outlier(fit: Any) -> Array:
    """A few weights far above the average and all the others, which a fit of the tail's shape would pass over."""
    heaviest = jax.lax.top_k(jax.lax.stop_gradient(fit.log_weights), SETTINGS.heaviest)[0]
    return heaviest[0] > jnp.maximum(heaviest[-1], jax.lax.stop_gradient(fit.log_evidence)) + math.log(SETTINGS.outlier)


def _of_the_chains(stage: Annealing, following: Following) -> Direct:
    """Their draws get equal weights, whose mean is Bennett's estimate. Each chain takes the place of a scrambling."""
    found, verdict, (places, _, values) = stage.found, stage.verdict, stage.by_chain()
    points, log_jacobians = found.space.constrain(places.T[None])
    values, level = values.T[None] - log_jacobians, verdict.bridge.log_evidence
    is_inside = jnp.isfinite(values)
    cloud = Cloud(points, jnp.where(is_inside, values - level, jnp.inf), is_inside, jnp.int32(1))
    log_weights = following(jnp.where(is_inside, level, -jnp.inf), points)
    nans = jnp.where(
        stage.nans > SETTINGS.most_nans * ANNEALING.pairs * stage.round.turns.astype(level.dtype), stage.nans, 0
    )
    lasting = "improper", "modes", "searches", "agreed"
    doubts: dict[str, Array] = {name: found.alarms[name] for name in lasting if name in found.alarms}
    doubts |= {"unmixed": ~verdict.has_mixed, "unbridged": ~verdict.has_met, "unvisited": ~verdict.is_whole}
    doubts["drifting"] = ~verdict.has_settled
    efficiency = jnp.clip(verdict.ess / values.size, 1 / values.size, 1)
    annealed = Annealed(verdict.bridge.error, efficiency, stage.round.rungs, stage.outset.reason)
    proposal = Mapped.of(found.mixture, stage.outset.map, jnp.ones_like(level))
    alarms = {name: sign.astype(jnp.int32) for name, sign in doubts.items()}
    return Direct.of(cloud, log_weights, nans, proposal, found.space, found.tally, alarms, found.tolerance, annealed)


class _Again(Module):
    """What `draw` begins with, in the place of the stages before the last."""

    key: Array
    mixture: Mixture
    space: Space
    tolerance: Array | None
    alarms: dict[str, Array]
    plan: Plan = static()
    outset: Outset | None = None

    ends_briefly, detour = True, ()

    def finish(self) -> Findings:
        seed, tally = random.words(self.key, (2,)), Tally.zero(self.mixture.layout.dim, self.mixture.dtype)
        return Findings(
            seed, self.space, self.tolerance, tally, self.mixture, self.alarms, self.plan, outset=self.outset
        )
