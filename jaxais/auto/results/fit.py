"""What `sample` returns, whatever its target was."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais.archive.container import PathLike
from jaxais.auto.results.modes import Modes, separated
from jaxais.core import checks, host
from jaxais.core.marks import Marked
from jaxais.core.module import Module, PyTree
from jaxais.estimates.result import Result
from jaxais.estimates.sums import RunningSums
from jaxais.proposals.triangular.mapped import Mapped
from jaxais.proposals.triangular.sparse import SparseMap

# The faults of a first pass that annealing mends. A result stores its reason by its place here, so only add to the end.
REASONS = {
    "misfit": "too few of the importance weights were effective",
    "low ess": "too few of the importance weights were effective",
    "heavy tail": "the importance weights were heavy-tailed",
    "drifting": "the evidence was still changing when the fitting ended",
    "unexplored": "the search for the mass had not finished",
    "imprecise": "the map was only fair, and left too large an error",
    "large": "in so many dimensions no fit is close enough to draw from",
}
_MOST_LISTED = 8  # modes in a summary


class OtherBounds(ValueError):
    """A model's parameters have other bounds than those of the fit, so that cannot be reused."""


class Annealed(Module):
    """What the equal weights of the chains' draws do not show."""

    error: Array  # of the log evidence
    efficiency: Array  # the share of the draws that are effective
    rungs: Array
    reason: Array  # a place in `REASONS`

    def adjusted(self, sums: RunningSums, chains: int) -> RunningSums:
        """Sums whose error and ESS count both the weights' own scatter and this."""
        scatter = jnp.nan_to_num(jax.lax.stop_gradient(sums).log_evidence_se)
        sums = sums.with_evidence_se(jnp.hypot(scatter, self.error), jnp.asarray(chains, scatter.dtype))
        return sums.with_efficiency(self.efficiency)


class Fit(Result):
    """What `sample` returns: a `Result` that can also `draw` again, and `reweight` or `update` for another target.

    Its `steps` say what the run did, and its `modes` where the mass is. After annealing, its draws are Markov
    chains', with equal weights.

    Its `proposals` is the Gaussian `Mixture` that was fitted to the target. That mixture is a density over the
    coordinates in which the run worked: the parameters are flattened into one vector, and bounded ones are mapped to
    the whole real line. If the run also learned a triangular map, which is a further change of coordinates, the
    mixture's `sample` and `log_prob` include that map. A model's draws and estimates are in its own units.
    """

    ADVICE_ON_WEIGHTS = (
        "The fitted proposal does not match the target. Call sample on this target with no budget, outside jit and "
        "vmap, so that it can go on to anneal the fit. Check that the target is proper, too."
    )

    _ADVICE_ON_COPIES = (
        "Some modes are permutations of each other. If the components can be exchanged, name their parameters in "
        "sample's exchangeable, which orders them."
    )

    def draw(self, key: Array, log_density: Any, *, budget: int, tolerance: float | None = None) -> Self:
        """Draw again from the fitted proposal, and return a new, independent result.

        None of the budget is spent on exploring the target. Use `fuse` to pool the new result with this one.

        Args:
            key: a new random key.
            log_density: the original target, or one that is close to it and has the same bounds.
            budget: the largest number of evaluations of the target to spend.
            tolerance: if it is given, the run stops once the standard error of the log evidence is this small.
        """
        raise NotImplementedError

    def reweight(self, log_density: Any) -> Self:
        """Return a result with the same draws, weighted for another target that has the same bounds.

        The new `log_density` is evaluated once at each draw. This suits a changed prior or a little more data. If the
        new target is too far from the old one, the result warns, and `update` is what to call. After annealing,
        every draw lies in the old target's support, so the new one must have no mass outside it.

        Under a model with other priors, each draw keeps its value in the model's own units.
        """
        raise NotImplementedError

    @host.with_own_errors
    def update(
        self,
        key: Array,
        log_density: Any,
        init: PyTree = None,
        *,
        budget: int | None = None,
        bounds: tuple[PyTree, PyTree] | None = None,
        periodic: PyTree = None,
        integer: PyTree = None,
        exchangeable: Any = None,
        scale: PyTree = None,
        tolerance: float | None = None,
        draws: PyTree = None,
        mesh: Mesh | None = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
    ) -> "Fit":
        """Carry this fit to a nearby target with the same parameters, such as one with more data or another prior.

        It searches the new target as `sample` would. If this fit covers all that the search finds, it draws from this
        fit's proposal, or reweights or anneals its chains. Otherwise, or if that result would warn, it goes on as a
        fresh run of `sample`. So a large change costs more, but is as safe as a small one. The result has the new
        target's evidence, and counts only the new evaluations.

        The arguments are those of `sample`. The bounds and kinds of parameter default to this run's, and for a log
        density so do `init` and `scale`. Under `jit` or `vmap` it is always a fresh run.
        """
        from jaxais.auto.updating import updated  # which needs this class

        checks.one_run("update", self, len(self.batch_shape))
        kinds = {"bounds": bounds, "periodic": periodic, "integer": integer, "exchangeable": exchangeable}
        running = {"mesh": mesh, "progress": progress, "checkpoint": checkpoint}
        return updated(
            self, key, log_density, init, running, budget=budget, scale=scale, tolerance=tolerance, draws=draws, **kinds
        )

    def modes(self) -> Modes:
        """Return the separate modes, heaviest first, each with its `share` of the evidence, `mean`, `std` and `peak`.

        Two modes are separate if a gap lies between their draws, and the fitted mixture has components in each. Those
        with under a ten-thousandth of the evidence are left out.
        """
        self.need_sound_samples("modes")
        return separated(np.asarray(self.points), Marked.of(self.layout), *self._for_modes())

    def _for_modes(self) -> tuple[Any, ...]:
        """The last arguments of `separated`."""
        raise NotImplementedError

    @property
    def steps(self) -> dict[str, str]:
        """The steps that ran, in order, each with a sentence on why."""
        steps = {"fit": "A proposal was fitted to the target, so that its draws could be weighed."}
        if isinstance(getattr(self.proposals, "map", None), SparseMap):
            steps["map"] = "A sparse map was learned, because the target has many coordinates."
        elif isinstance(self.proposals, Mapped):
            steps["map"] = "A triangular map was learned, because a mixture could not follow the target."
        if self._annealing is not None:
            self._need_one_run("steps")
            reason, rungs = [*REASONS.values()][int(self._annealing.reason)], int(self._annealing.rungs)
            steps["annealing"] = f"The fit was annealed to the target over {rungs:,} rungs, because {reason}."
        return steps

    @property
    def is_correlated(self) -> bool:
        return self._annealing is not None

    def verdicts(self) -> list[str]:
        lines = [text for name, text in self.steps.items() if name == "annealing"]
        if count := int(self.alarm_counts.get("searches", 0)):
            lines.append(
                f"Of {count} independent searches, {int(self.alarm_counts['agreed'])} agreed on where the mass is."
            )
        if np.count_nonzero(np.asarray(self.proposals.log_weights) > -np.inf) > 1 and len(modes := self.modes()) > 1:
            lines += [f"The estimates above average over {len(modes)} separate modes:", repr(modes[:_MOST_LISTED])]
            if modes.are_permutations and self._ADVICE_ON_COPIES:
                lines.append(self._ADVICE_ON_COPIES)
        return lines + super().verdicts()

    @property
    def _annealing(self) -> Annealed | None:
        raise NotImplementedError

    def _viewed(self, target: Any) -> tuple[Any, Any]:
        """The view of another target in this run's coordinates, or None if it needs none; and the stages' result."""
        raise NotImplementedError

    def _arguments(self, target: Any) -> dict[str, Any]:
        """Those of `sample` that said where this run's parameters lie, as far as they hold for another target."""
        raise NotImplementedError

    def _need_one_run(self, caller: str) -> None:
        if self.sums.top.ndim:
            raise ValueError(f"{caller} needs one run, but this is a batch: call it inside jax.vmap.")
