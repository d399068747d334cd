"""One run of a sampler."""

from numbers import Number
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxais._jax import data_indices, staging
from jaxais._jax.program import snapshot
from jaxais.archive import container, identity
from jaxais.archive.checkpoint import Checkpoint, checked_path
from jaxais.archive.container import PathLike
from jaxais.core import checks, devices, host
from jaxais.core.functions import up_to_date
from jaxais.core.marks import Marked
from jaxais.core.precision import all_in_float64
from jaxais.core.protocol import Fed, InOwnUnits, Markov, ResultType, Sampler, Vettable, Widenable
from jaxais.core.target import Target
from jaxais.estimates import repeats
from jaxais.estimates.result import Result
from jaxais.proposals.converting import converted
from jaxais.runners import budgets, pausing
from jaxais.runners.loops import ChainSteps, Steps
from jaxais.runners.progress import ProgressBar


@host.with_own_errors
def run(
    key: Array,
    sampler: Sampler[ResultType],
    start: Any = None,
    *,
    num_steps: int | None = None,
    budget: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    keep_samples: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> ResultType:
    """Run `sampler` from `start` for `num_steps` steps or `budget` evaluations, as one compiled loop.

    An importance sampler gives a `Result`, and a Markov kernel gives a `mcmc.ChainResult`.

    The loop is compiled once for each target and each set of array sizes. It is reused with new keys, proposals and
    step sizes, and with new data that the target holds in a `jax.tree_util.Partial`. Any other change to the target's
    data compiles it again.

    Args:
        key: a JAX random key. The same key gives the same result.
        sampler: an importance sampler or a Markov kernel, such as `pi_mais(log_density, ...)` or `nuts(log_density)`.
        start: for an importance sampler, the first proposals, such as `Gaussian(means, scale=2.0)` or anything that
            `as_proposals` takes. For a Markov kernel, the chains' first positions, with a leading axis over the chains.
            If the target is a model, `start` may be left out. Positions are in the model's own units, and proposals are
            over its unconstrained positions.
        num_steps: the number of steps, which the papers call T.
        budget: a number of evaluations of the target, to give in place of `num_steps`. The run takes as many steps as
            fit, and counts those of its start, its adaptation and its warm-up. The default warm-up is cut to about
            half of the budget. If steps differ in cost, as those of `nuts` and `o_pmc` do, the run stops when the
            dearest step so far would not fit, so a dearer last step can pass the budget. Under `jit`, `vmap` or
            `study`, such a run keeps no samples, since their number is not known in advance.
        num_chains: for a kernel whose target is a model, how many chains to start near the model's own start. It is 4
            by default, and cannot be combined with `start`.
        num_warmup: for a Markov kernel, the number of extra steps that come first and are discarded. In them the
            chains find the mass, and tune any setting that the kernel was not given. By default there are 1000, or none
            for a kernel with a result's `step_size` and `inverse_mass`. Pass 0 if the start is draws of the target.
        thin: for a Markov kernel, store only every `thin`-th of the `num_steps` steps.
        keep_samples: if false, only running sums are kept, and memory does not grow with `num_steps`. The exception is
            a denominator that spans the whole run, as in AMIS, which needs its past draws while it runs.
        mesh: devices among which to share each step's draws, chains or particles. The random numbers are those of a run
            on one device.
        progress: whether to show a progress bar on standard error.
        checkpoint: a file in which to keep the run's state. If it exists, the run resumes from it.

    Raises:
        SamplingError: if no draw has a finite weight, a chain starts outside the support, the target returned NaN or
            +inf, or mass lies outside bounded proposals. The error's `result` holds what was computed. Under `jit` or
            `vmap`, no error or warning can be raised. There the result's `warned` is true, and its `check` tells why.
    """
    if isinstance(sampler, Widenable) and sampler.needs_float64(start, staging.is_alone((key, sampler, start))):
        options: Any = {"num_steps": num_steps, "budget": budget, "num_chains": num_chains, "num_warmup": num_warmup}
        options |= {"thin": thin, "keep_samples": keep_samples, "mesh": mesh, "progress": progress}
        return all_in_float64(run, key, sampler, start, checkpoint=checkpoint, **options)
    if isinstance(sampler, Markov):
        sampler, num_warmup = _as_begun(sampler, num_warmup, checkpoint)
    steps, loop = planned(key, sampler, start, num_steps, budget, num_chains, num_warmup, thin, keep_samples)
    mesh = devices.checked(mesh)
    path = checked_path(checkpoint, loop, mesh)
    result = driven(loop, mesh, progress, None if path is None else _checkpoint(path, steps, loop))
    return concluded(result, sampler, steps, loop)


def planned(
    key: Array,
    sampler: Any,
    start: Any,
    num_steps: int | None,
    budget: int | None,
    num_chains: int | None,
    num_warmup: int | None,
    thin: int,
    keep_samples: bool,
) -> tuple[Steps, "Steps | budgets.Metered"]:
    """From the arguments of `run`: the sampler's steps, and the loop that takes them, which may stop early."""
    if isinstance(sampler, type) or not all(hasattr(sampler, name) for name in ("init", "step", "result")):
        raise TypeError(f"sampler must be a sampler such as jaxais.apis(log_density), not {sampler!r}.")
    if isinstance(sampler, Fed):
        raise TypeError(f"sampler takes data at each step, which run cannot give it. Use {sampler.runner}.")
    if (num_steps is None) == (budget is None):
        raise TypeError("Give either num_steps or budget, and not both.")
    key, thin = checks.random_key(key), checks.size("thin", thin)
    length = checks.size("num_steps", num_steps) if budget is None else checks.size("budget", budget)
    if start is not None and num_chains is not None:
        raise ValueError(
            "num_chains is for a model's own start, so it cannot be given with start. The leading axis of start sets "
            "the number of chains."
        )
    if isinstance(sampler, InOwnUnits):
        sampler, start = sampler.prepared(start, num_chains)
    elif start is None and isinstance(sampler, Markov):
        raise TypeError("start is needed, unless the kernel's target is a model.")
    else:
        start = checks.data(start) if isinstance(sampler, Markov) else converted(start)
    if odd := [leaf for leaf in jax.tree.leaves(start) if not hasattr(leaf, "dtype") and not isinstance(leaf, Number)]:
        wanted = "positions" if isinstance(sampler, Markov) else "proposals, or an object with sample and log_prob"
        raise TypeError(f"start must be {wanted}, not {odd[0]!r}.")
    sampler = sampler.vetted(start) if isinstance(sampler, Vettable) else sampler
    sampler, start, keep_samples = snapshot((up_to_date(sampler), start, bool(keep_samples)))
    steps: Steps
    if isinstance(sampler, Markov):
        warmup = checks.size("num_warmup", sampler.default_warmup if num_warmup is None else num_warmup, minimum=0)
        if budget is None and length % thin:
            raise ValueError(f"num_steps must be a multiple of thin, but they are {length} and {thin}.")
        steps = ChainSteps(key, sampler, start, length, keep_samples, warmup, thin)
    elif num_warmup or thin > 1:
        raise ValueError("num_warmup and thin are for Markov kernels: an importance sampler uses all of its draws.")
    else:
        steps = Steps(key, sampler, start, length, keep_samples)
    loop = steps if budget is None else budgets.within(steps, length, may_cut_warmup=num_warmup is None)
    steps = loop if isinstance(loop, Steps) else loop.steps
    if data_indices.holders(sampler) and checks.is_concrete(sampler):
        jax.eval_shape(_first_step, steps)  # which traces the user's functions
        data_indices.check(sampler)
    return steps, loop


def driven(loop: pausing.Loop, mesh: Mesh | None, progress: bool, file: Checkpoint | None) -> Any:
    """What the loop finishes with. By itself it runs in blocks, and in a caller's program at once."""
    is_alone = staging.is_alone(loop)
    # Pausing on a mesh gathers the state each time, and processes could not agree on when to pause.
    if is_alone and (mesh is None or (not mesh.is_multi_process and (progress or file))):
        with ProgressBar(loop.length, "steps", enabled=progress) as bar:
            return pausing.in_blocks(loop, pausing.Pause(bar, file), mesh)
    if is_alone:
        pausing.require_room(loop)
    return devices.call_on(mesh, pausing.at_once, (loop,))


def concluded(outcome: Any, sampler: Any, steps: Steps, loop: "Steps | budgets.Metered") -> Any:
    """The checked result, from what the loop finished with. `sampler` is the one that the user gave."""
    result = outcome if isinstance(loop, Steps) else loop.result(outcome)
    if isinstance(sampler, InOwnUnits):
        result = sampler.with_model(result)
    if isinstance(result, Result):
        # Runs with one key and start share most of their noise.
        given = steps.key, steps.start
        result = result.set_fields(origin=(identity.of_arrays if staging.is_alone(steps) else repeats.digest)(given))
    return result.check()


@jax.jit
def _first_step(loop: Steps) -> Any:
    return loop.step(jnp.int32(0), loop.begin())


_value = jax.jit(Target.__call__)  # so that a target is traced for its digest only once


def _as_begun(sampler: Any, num_warmup: int | None, checkpoint: PathLike | None) -> tuple[Any, int | None]:
    """A run that is to be resumed keeps the defaults that it began with: its kernels', and its `num_warmup`."""
    if checkpoint is None or not (path := container.checked_path("checkpoint", checkpoint)).exists():
        return sampler, num_warmup
    header, arrays = container.read(path, "checkpoint")

    def has_defaults(node: Any) -> bool:
        return hasattr(type(node), "as_stored")

    sampler = jax.tree.map(lambda x: x.as_stored(arrays) if has_defaults(x) else x, sampler, is_leaf=has_defaults)
    return sampler, header["arguments"].get("num_warmup") if num_warmup is None else num_warmup


def _checkpoint(path: Path, loop: Steps, whole: pausing.Loop) -> Checkpoint:
    program = identity.Trace(lambda: pausing.at_once(whole))
    arguments = loop.options | ({"thin": loop.thin} if isinstance(loop, ChainSteps) else {})
    arguments |= {"budget": whole.budget} if isinstance(whole, budgets.Metered) else {}
    arguments |= {"key": identity.of_arrays(loop.key), "start": identity.of_arrays(loop.start)}
    try:
        point = program.shapes.tally.infinite_at
        layout = getattr(program.shapes, "sample_layout", program.shapes.layout)
        if not Marked.of(layout).is_own:
            arguments["log_density"] = identity.Trace(
                Partial(_value, Target(loop.sampler.log_density, layout)), point
            ).digest
    except (AttributeError, TypeError, ValueError):  # its target is not a plain log density, or it is metered
        pass
    rest = "the sampler or its settings" if "log_density" in arguments else "the sampler or its target"
    return Checkpoint(path, "run", arguments, program, rest)
