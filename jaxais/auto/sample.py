"""`sample`: the sampler that needs no tuning."""

import functools
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxais._jax.staging import is_alone
from jaxais.archive.checkpoint import checked_path
from jaxais.archive.container import PathLike
from jaxais.auto import flattening
from jaxais.auto.arguments import Arguments
from jaxais.auto.bridge.annealing.stage import Annealing
from jaxais.auto.check import going_on
from jaxais.auto.driver import derivatives, evaluators, machine, rounding
from jaxais.auto.driver.forward_mode import ForwardFallback
from jaxais.auto.results.direct import Direct, conclude
from jaxais.auto.results.fit import Fit
from jaxais.auto.results.reported import Reported
from jaxais.auto.stored import checkpoints
from jaxais.auto.stored.resuming import Run
from jaxais.core import checks, devices, functions, host, vetting
from jaxais.core.module import PyTree
from jaxais.core.target import LogDensity
from jaxais.estimates import coverage, repeats
from jaxais.models.model import Model
from jaxais.runners.pausing import Pause
from jaxais.runners.progress import ProgressBar, is_watched


@host.with_own_errors
@repeats.known_by_key
def sample(
    key: Array,
    log_density: LogDensity | Model,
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
) -> Fit:
    """Weighted samples, expectations and the evidence of a target, from a rough guess of where it is.

    It explores the target with an optimiser and tempered particles, and fits a Gaussian mixture to what both found.
    If the mixture cannot follow the target, as in a hierarchical model, it also learns a triangular map. It then draws
    from that fixed proposal, and checks the weights. If they fail, it anneals between the fit and the target, in rounds
    that grow until the estimates are sound. If the target proves rugged, independent searches go on until they agree
    about its modes. A lone mode that no search comes near cannot be detected. With over 500 parameters it anneals from
    the start, and looks for no other modes. `jax.grad` can differentiate the estimates with respect to the target's
    data.

    Args:
        key: a JAX random key. The same key gives the same result.
        log_density: a function from one position to its log density, which is −inf outside the support. It need not be
            normalised, and need not have a gradient. It may also be a model, such as `from_prior` or
            `interop.from_numpyro` returns. The result and every other argument are then in the model's own units, and
            a dict may leave parameters out.
        init: one position, as an array or a pytree. Results come back in its structure, units and precision. A model
            needs none.
        budget: the most evaluations of `log_density` to spend. An evaluation with its gradient counts as one. By
            default a run ends within 100,000 if it passes the check, and otherwise goes on, up to 10 million. Under
            `jit` or `vmap` a run cannot go on.
        bounds: `(low, high)`, each shaped like `init` or broadcastable to it, with ±inf for open ends. Equal bounds
            fix a parameter at that value.
        periodic: a mask that is broadcastable to `init`. It is True for each parameter whose two bounds are one point,
            such as a phase. The estimates of those parameters are circular.
        integer: a mask that is broadcastable to `init`. It is True for each parameter that takes whole values, its
            bounds included, and the evidence sums over those values. A leaf that holds only integers reaches
            `log_density` with an integer type.
        exchangeable: the names of the parameters whose first axis runs over components that can be permuted, as a
            mixture's can, or True for all of them. The claim is checked at 16 points beyond the budget. The draws then
            have the components in order of the first of these parameters, and the evidence counts every ordering.
        scale: how far from `init` the mass may lie, broadcastable to `init`. Give it if there may be several modes.
        tolerance: stop once the standard error of the log evidence is below this.
        draws: existing draws of the target, such as those of MCMC. They are shaped like `init`, with leading axes
            such as (chains, steps). The mixture is fitted to them in place of exploring, so any mass that they missed
            stays missed.
        mesh: devices among which to share the evaluations of `log_density`. With several processes, each makes the same
            call, and each gets the whole result.
        progress: whether to show a progress bar on standard error. By default a run that goes on after its check shows
            one in a terminal or a notebook.
        checkpoint: a file in which to keep the run's state. If it exists, the run resumes from it, also with a higher
            `budget`.

    Raises:
        SamplingError: if no draw has a finite weight, or the target returned +inf other than by an overflow far out in
            a tail. Under `jit` or `vmap` nothing is raised or warned of. The estimates of such a run are then NaN, and
            `Result.check` tells why.
    """
    key, kinds = checks.random_key(key), {"bounds": bounds, "periodic": periodic, "integer": integer}
    kinds["exchangeable"] = exchangeable
    view, given = flattening.flattened(
        log_density, init, budget=budget, scale=scale, tolerance=tolerance, draws=draws, **kinds
    )
    fit = fitted(key, log_density if view is None else view.target, given, devices.checked(mesh), progress, checkpoint)
    return fit if view is None else Reported.of(fit, view)


def fitted(
    key: Array,
    log_density: Any,
    given: Arguments,
    mesh: Mesh | None,
    progress: bool | None,
    checkpoint: PathLike | None,
    limit_state: Any = None,
) -> Direct:
    """The stages' own result. A rare event has a `limit_state`, over the coordinates of `log_density`."""
    where = given.layout, given.init.dtype, mesh
    path = checked_path(checkpoint, (key, log_density, given.arrays), mesh)
    if not is_alone((key, log_density, given.arrays)):
        function, is_plain = functions.unwatched("log_density", log_density), not getattr(log_density, "session", None)
        target = evaluators.traced_target(
            vetting.vetted(function, given.layout, given.init, may_widen=is_plain), *where
        )
        levels = limit_state and evaluators.traced_target(limit_state, *where)
        start = given.start(key, has_gradient=evaluators.is_differentiable(target, given.init), is_dense=True)
        start = start.replace(bounds=derivatives.fixed(start.bounds))
        fit = machine.sample_transformed(start, start.stages, conclude, target, levels)
        return (fit if levels else coverage.with_fixed_edges(fit, target))._finish(given.layout)

    evaluator = rounding.evaluator_of(log_density, *where)
    levels = limit_state and evaluators.evaluator_of(limit_state, *where)
    given = checkpoints.planned_as_before(path, given)
    start = given.start(key, has_gradient=evaluator.has_gradient)
    file = None if path is None else checkpoints.opened(path, given, start, log_density)
    if file and file.saved and isinstance(evaluator, rounding.Watched):  # a trace in float32 hides the last digits
        file.is_in_doubt = True
    run, turn = checkpoints.run_in(file, given, start, evaluator, levels) if file and file.saved else Run.begun(start)
    answering, fit = ForwardFallback(evaluator, levels), None
    while fit is None:
        is_planned = turn.name != Annealing.NAME and not run.kept and not run.plan.is_sparse
        is_shown = is_watched() and (run.origin is not None or run.plan.is_sparse) if progress is None else progress
        total = run.plan.budget if is_planned else None if given.is_open else given.limit
        with ProgressBar(total, "evaluations", enabled=is_shown, done=turn.evals) as bar:
            hooks = functools.partial(checkpoints.contents, run), functools.partial(going_on.breaks_off, run, given)
            turn = run.machine.compute(turn, answering, Pause(bar, file), *hooks)
        run, turn, fit = going_on.after(run, turn, given, start)
    return fit._checked()
