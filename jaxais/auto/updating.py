"""`update`: a run of `sample` that takes a shortcut through an earlier fit, if that can be shown to be safe.

It explores the new target just as a fresh run would. The old fit takes over only if it covers all the mass that this
found, and only if its new result passes every check. Otherwise the fresh run goes on, and has lost little.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais._jax.compiling import brought_home
from jaxais._jax.staging import entry_point, is_alone, outside_any_trace
from jaxais.auto import flattening
from jaxais.auto.arguments import Arguments
from jaxais.auto.bridge.annealing.settings import SETTINGS as ANNEALING
from jaxais.auto.bridge.annealing.stage import unconstrained
from jaxais.auto.driver import rounding
from jaxais.auto.driver.machine import Turn
from jaxais.auto.driver.stage import Findings
from jaxais.auto.learn.mixture_pmc import MixturePMC
from jaxais.auto.results.direct import Direct
from jaxais.auto.results.fit import Fit, OtherBounds
from jaxais.auto.results.reported import Reported
from jaxais.auto.sample import fitted
from jaxais.auto.stored.resuming import Run
from jaxais.core import checks, devices
from jaxais.core.tally import Tally
from jaxais.estimates.result import picks
from jaxais.estimates.sums import summed
from jaxais.models.view import View
from jaxais.proposals import Mixture
from jaxais.transforms.space import Space


@dataclasses.dataclass(frozen=True)
class Settings:
    trial: int = 1024  # points of the old posterior, and as many of what the exploring found
    draws: int = 16_384  # from an old proposal
    share_of_a_budget: float = 0.25  # that the shortcut may spend in vain

    # Shares of the trial's draws that are effective under the new target.
    least_to_draw: float = 0.2
    least_to_anneal: float = 0.02
    least_to_reweight: float = 0.7

    most_unseen: float = 0.002  # of the mass
    least_ess: float = 800  # of reweighted chains
    most_score: float = 4.5  # standard errors between zero and the mean of a slope of the log density
    growth: float = 1.5  # of the error of the log evidence, beyond what fewer draws explain
    fair_error: float = 0.02  # which is good enough for reweighted chains, however small the old one was
    fine_error: float = 0.01  # the same after importance sampling


SETTINGS = Settings()


def updated(old: Fit, key: Array, target: Any, init: Any, run_options: dict[str, Any], **options: Any) -> Fit:
    """`options` are those of `flattening.flattened`, and `run_options` the rest of those of `sample`."""
    key, mesh = checks.random_key(key), devices.checked(run_options["mesh"])
    try:
        old_view, fit = old._viewed(target)
    except OtherBounds:
        old_view, fit = None, None
    with outside_any_trace():
        inherited = old._arguments(target)
    if options["draws"] is not None:
        inherited.pop("scale", None)
    options = {
        name: inherited.get(name) if value is None else value for name, value in (options | {"init": init}).items()
    }
    view, given = flattening.flattened(target, **options)
    shortcut = None
    if fit is not None and is_alone((key, target)) and not old.warned and _is_alike(old_view, fit, view, given):
        room = given.limit if given.is_open else int(SETTINGS.share_of_a_budget * given.limit)
        if room >= 2 * SETTINGS.trial + (SETTINGS.draws // 4 if fit._annealed is None else len(fit.log_weights)):
            if not given.is_open:
                view, given = flattening.flattened(target, **options | {"budget": given.limit - room})
            shortcut = _Shortcut(
                jax.random.fold_in(key, 1), fit, old_view, view, target, given, room, mesh, run_options
            )
            given = dataclasses.replace(given, watch=shortcut.watch)
    try:
        found = fitted(
            key,
            target if view is None else view.target,
            given,
            mesh,
            run_options["progress"],
            run_options["checkpoint"],
        )
    except _Taken as taken:
        found, view = taken.args[0], old_view
    if shortcut is not None:
        found = found.replace(tally=found.tally.replace(counts=found.tally.counts + shortcut.spent.counts))
    return found if view is None else Reported.of(found, view)


def _is_alike(old_view: View | None, fit: Direct, view: View | None, given: Arguments) -> bool:
    """Whether both runs work in the same coordinates."""
    if old_view is not None and view is not None:
        return old_view.kinds == view.kinds
    ends = np.full((2, fit.layout.dim), [[-np.inf], [np.inf]])
    before, now = (ends if x is None else np.array([x.low, x.high]) for x in (fit._space.bounds, given.bounds))
    return old_view is view and np.array_equal(before, now)


class _Taken(Exception):
    """Ends the fresh run, with the shortcut's result."""


@dataclasses.dataclass
class _Shortcut:
    key: Array
    fit: Any  # the old `Direct`
    old_view: View | None  # of the new target, in the coordinates of that fit
    view: View | None  # of the same, in those of the fresh run
    target: Any
    given: Arguments
    room: int  # for evaluations that may be in vain
    mesh: Mesh | None
    run_options: dict[str, Any]
    _was_early: bool = False
    _was_tried: bool = False

    def __post_init__(self) -> None:
        self.spent = Tally.zero(self.fit.layout.dim, self.given.init.dtype)  # beside those of the run that is returned
        self._carried = self.target if self.old_view is None else self.old_view.target
        self._evaluator = rounding.evaluator_of(self._carried, self.fit.layout, self.given.init.dtype, self.mesh)

    def watch(self, run: Run, turn: Turn) -> None:
        """After each turn of the fresh run."""
        stage = run.machine.compiled(turn.name).stage
        # A target that needed annealing shows its mass only to a mixture that has been refined, which costs it little.
        is_early = stage.phase == "exploring" or (turn.name == MixturePMC.NAME and self.fit._annealed is not None)
        is_due, self._was_early = self._was_early and not is_early and not self._was_tried, is_early
        if is_due and run.origin is None:
            self._was_tried = True
            found = jax.tree.unflatten(jax.tree.structure(stage), turn.stage).found
            # A fresh run goes on from an unfinished search too, but not from one that keeps finding modes.
            is_settled = not any(found.alarms.get(name, False) for name in ("modes", "improper", "outlier"))
            if is_settled and (result := self._tried(found, turn.evals)) is not None:
                self._count(found.tally)
                raise _Taken(result)

    def _count(self, tally: Tally) -> None:
        self.spent = self.spent.plus(tally.evals.value, gradients=tally.gradients.value)

    def _at(self, points: Any, with_gradients: bool = False) -> list[np.ndarray]:
        self.spent = self.spent.plus(len(points), gradients=len(points) * with_gradients)
        answers = self._evaluator.for_batches(len(points), with_gradients)(*brought_home([jax.device_put(points)]))
        return list(map(np.asarray, answers))

    def _tried(self, found: Findings, explored: int) -> Direct | None:
        fit, (trial_key, search_key, key) = self.fit, jax.random.split(self.key, 3)
        rows = np.asarray(picks(trial_key, fit.log_weights, SETTINGS.trial))
        points, before = np.asarray(fit.points)[rows], np.asarray(fit._values, float)[rows]
        with np.errstate(all="ignore"):
            log_ratios = (values := self._at(points)[0]) - before
            ratios = np.exp(log_ratios - log_ratios.max())
            share, log_evidence = ratios.mean() ** 2 / np.mean(ratios**2), log_ratios.max() + np.log(ratios.mean())
        if not share >= (SETTINGS.least_to_draw if fit._annealed is None else SETTINGS.least_to_anneal):
            return None
        reach = np.max(_over_the_proposal(fit._space, fit.proposals, points, values)) + ANNEALING.unseen_gap
        log_unseen = self._log_unseen(search_key, found, reach) - log_evidence - float(fit.log_integral)
        if not log_unseen < np.log(SETTINGS.most_unseen):
            return None
        error, tolerance = float(fit.log_evidence_se), self.given.tolerance
        if fit._annealed is None:
            budget = min(SETTINGS.draws, self.room - 2 * SETTINGS.trial)
            goal = max(SETTINGS.growth * error * (len(fit.log_weights) / budget) ** 0.5, SETTINGS.fine_error)
            return self._if_sound(self._again(key, budget, tolerance), tolerance or min(goal, SETTINGS.fair_error))
        goal = max(SETTINGS.growth * error, SETTINGS.fair_error) if tolerance is None else tolerance
        if share >= SETTINGS.least_to_reweight and (result := self._reweighted(goal)) is not None:
            return result
        # A checkpoint holds the fresh run alone, so nothing long may be done beside that.
        left = self.given.limit + self.room * (not self.given.is_open) - explored - self.spent.evals.value
        if left < ANNEALING.least_budget or self.run_options["checkpoint"] is not None:
            return None
        result = self._again(key, left, tolerance, self.given.is_open)  # which ends as a fresh run's annealing does
        return self._if_sound(result, np.inf) if self.given.is_open else result._checked()

    def _again(self, key: Array, budget: int, tolerance: Any, is_open: bool = False) -> Direct:
        return self.fit._again(key, self._carried, budget, tolerance, self.mesh, self.run_options["progress"], is_open)

    def _if_sound(self, result: Direct, error: Any) -> Direct | None:
        if not result.warned and result.log_evidence_se <= error:
            return result
        self._count(result.tally)
        return None

    def _log_unseen(self, key: Array, found: Findings, reach: float) -> float:
        """The mass that the search found where the target is more than `reach` above the old proposal."""
        points, log_densities = map(np.asarray, _drawn(key, found.space, found.mixture))
        if self.old_view is not None and self.view is not None:
            positions, before = self.view.chart.outward(points.astype(float))
            moved, chart = self.old_view.chart.inward(positions), self.old_view.chart
            if (bounds := self.fit._space.bounds) is not None:  # the two runs cut a circle at different places
                low, high, is_periodic = np.asarray(bounds.low), np.asarray(bounds.high), chart.is_periodic[chart.free]
                with np.errstate(invalid="ignore"):
                    moved = np.where(is_periodic, low + (moved - low) % (high - low), moved)
            moved = np.where(chart.is_integer[chart.free], points, moved)  # each keeps its place within its cell
            points, log_densities = (
                moved.astype(points.dtype),
                log_densities + (chart.outward(moved)[1] - before).sum(1),
            )
        values = self._at(points)[0]
        ratios = np.asarray(_over_the_proposal(self.fit._space, self.fit.proposals, points, values))
        is_unseen = np.isfinite(values) & (ratios > reach)
        return np.logaddexp.reduce((values - log_densities)[is_unseen], initial=-np.inf) - np.log(len(points))

    def _reweighted(self, error: Any) -> Direct | None:
        """The chains' draws show nothing of mass beyond an edge of the old target, but the mean slope is then not 0."""
        if not self._evaluator.has_gradient:
            return None
        spent, (values, gradients) = self.spent, self._at(self.fit.points, True)
        result, self.spent = self.fit._weighed(values), spent.plus(0, gradients=len(values))
        scores = _scores(result, gradients)
        if result.ess >= SETTINGS.least_ess and np.all(np.abs(scores) < SETTINGS.most_score):
            return self._if_sound(result._cut(self.fit.layout), error)
        self._count(result.tally)
        return None


@entry_point
def _drawn(key: Array, space: Space, mixture: Mixture) -> tuple[Array, Array]:
    """Points, and the log of their density."""
    places = mixture.draw(key, SETTINGS.trial)[0][:, 0]
    points, log_jacobians = space.constrain(places)
    return points, mixture.log_prob(places) - log_jacobians


@entry_point
def _over_the_proposal(space: Space, proposal: Mixture, points: Any, values: Any) -> Array:
    places, values = unconstrained(space, points, values)
    return values - proposal.log_prob(places.T)


@entry_point
def _scores(result: Any, gradients: Any) -> Array:
    """The mean slope of the log density along each unconstrained coordinate, in its standard errors."""
    slopes = result._space.unconstrain_gradients(unconstrained(result._space, result.points, 0)[0].T, gradients)
    sums = summed(slopes, result.log_weights, result.rounds)
    return sums.mean / sums.mean_se
