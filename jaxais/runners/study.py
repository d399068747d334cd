"""Many independent repetitions of one estimate, and their mean squared error."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais._jax.fingerprints import is_key
from jaxais._jax.program import Program
from jaxais._jax.staging import is_alone
from jaxais.archive import identity
from jaxais.archive.checkpoint import Checkpoint, checked_path
from jaxais.archive.container import PathLike
from jaxais.core import checks, devices, host, memory
from jaxais.core.module import Module, PyTree
from jaxais.core.precision import Precise
from jaxais.runners import batches, old_studies
from jaxais.runners.pausing import Pause
from jaxais.runners.progress import ProgressBar

# Before any estimate exists: a key, with its copies, and a batch's place in the queue.
_BYTES_A_KEY, _BYTES_A_BATCH, _USUAL_BATCH = 32, 1600, 4


class Study(Precise, Module):
    """What `study` returns: the estimate from each repetition. `mse` and `mse_se` measure their error.

    Attributes:
        estimates: what the function returned. Each leaf has a leading axis over the repetitions.
    """

    estimates: PyTree

    def mse(self, truth: PyTree) -> PyTree:
        """The mean squared error of the estimates against `truth`, for each element. It is shaped like one estimate."""
        return jax.tree.map(lambda errors: jnp.mean(errors, axis=0), self.squared_errors(truth))

    def mse_se(self, truth: PyTree) -> PyTree:
        """The standard error of `mse`. If a few bad runs dominate the MSE, this standard error is itself rough."""
        return jax.tree.map(lambda e: jnp.std(e, axis=0, ddof=1) / math.sqrt(len(e)), self.squared_errors(truth))

    def squared_errors(self, truth: PyTree) -> PyTree:
        truth = checks.floats("truth", truth)
        try:
            return jax.tree.map(
                lambda found, true: jnp.square(found - jnp.broadcast_to(true, found.shape[1:])),
                self.estimates,
                checks.broadcast_tree(truth, self.estimates),
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"truth has shape {jax.tree.map(jnp.shape, truth)}, which does not match one estimate's, "
                f"{jax.tree.map(lambda leaf: leaf.shape[1:], self.estimates)}."
            ) from None


@host.with_own_errors
def study(
    key: Array,
    estimate: Callable[[Array], PyTree],
    *,
    repeats: int,
    batch_size: int | None = None,
    memory_budget: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Study:
    """Repeat an estimate with many independent keys, to measure its error.

    It calls `estimate` on each key of `jax.random.split(key, repeats)`, compiled and vectorised. Anything that
    `estimate` does not return is never computed. For example, a study of `run(...).mean()` stores no samples.

    Args:
        key: a JAX random key.
        estimate: a function from a key to an array or a pytree. It is traced, so runs inside it raise no warnings. To
            learn which runs would have warned, return each result's `warned`. Or return the result itself, and call its
            `check` afterwards to see why.
        repeats: the number of repetitions.
        batch_size: how many repetitions run at once on each device, under `vmap`. By default it is chosen to suit the
            device and `memory_budget`.
        memory_budget: the number of bytes that the running repetitions may use on each device. By default it is half
            of the device's memory, and at most 2 GiB on a CPU.
        mesh: devices among which to share the repetitions. With several processes, each makes the same call, and each
            gets all the estimates.
        progress: whether to show a progress bar on standard error.
        checkpoint: a file in which to keep the finished repetitions. If it exists, the study resumes from it.
    """
    job = Repetitions.of(key, estimate, repeats, batch_size, memory_budget, mesh)
    path = checked_path(checkpoint, (job.keys, job.program), job.mesh)
    structure, keys = job.program.outputs, job.keys
    if not is_alone((keys, job.program)):
        return Study(structure.unflatten(batches.traced(job.program, keys, job.size, job.budget, job.mesh)))
    job.require_room()
    file = None if path is None else job.checkpoint(path)
    with ProgressBar(len(keys), "repetitions", enabled=progress) as bar:
        work, gaps = job.compiled(), 0
        if file is not None and file.is_old:
            gaps = old_studies.convert(file, structure, lambda n: [leaf[0] for leaf in work.batch_from(n % len(keys))])
        leaves = work.compute(Pause(bar, file))
    _warn_of_nan(leaves, len(keys), gaps)
    return Study(structure.unflatten(jax.device_put(leaves)))


@dataclasses.dataclass(frozen=True)
class Repetitions:
    """The checked arguments of a study, with its estimate traced."""

    key: Array
    keys: Array
    program: Program
    size: int | None  # of a batch
    budget: int  # of bytes
    mesh: Mesh | None

    @classmethod
    def of(
        cls,
        key: Array,
        estimate: Callable[[Array], PyTree],
        repeats: int,
        batch_size: int | None = None,
        memory_budget: int | None = None,
        mesh: Mesh | None = None,
        *,
        free_numbers: bool = False,
    ) -> "Repetitions":
        """From the arguments of `study`. `free_numbers` is as for `Program.of`."""
        if not callable(estimate):
            raise TypeError(f"estimate must be a function of a random key, not a {type(estimate).__name__}.")
        key, repeats = checks.random_key(key), checks.size("repeats", repeats)
        size = None if batch_size is None else checks.size("batch_size", batch_size)
        need = repeats * _BYTES_A_KEY + repeats // (size or _USUAL_BATCH) * _BYTES_A_BATCH
        memory.require_room(f"Keeping track of {repeats:,} repetitions", need, "Lower repeats.")
        keys, mesh = jax.random.split(key, repeats), devices.checked(mesh)
        budget = batches.default_budget(mesh) if memory_budget is None else checks.size("memory_budget", memory_budget)
        program = Program.of(estimate, keys[0], free_numbers=free_numbers)
        if any(is_key(variable.aval) for variable in program.operations.jaxpr.outvars):
            raise TypeError(
                "estimate must return numbers, not a random key. jax.random.key_data gives a key's numbers."
            )
        if mesh is not None and any(step.primitive.name == "shard_map" for step in program.operations.steps()):
            raise ValueError(
                "mesh cannot go with an estimate that shares its own work among devices. Give the mesh to study, which "
                "shares the repetitions, or to the run inside it, but not to both."
            )
        return cls(key, keys, program, size, budget, mesh)

    def require_room(self) -> None:
        kinds = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.program.operations.jaxpr.outvars]
        advice = "Lower repeats, return less from estimate, or give its runs keep_samples=False."
        memory.require_room("The estimates", len(self.keys) * memory.bytes_of(kinds), advice)

    def checkpoint(self, path: Path) -> Checkpoint:
        arguments = {"key": identity.of_arrays(self.key), "repeats": len(self.keys)}
        trace = identity.Trace(self.program, self.keys[0])
        return Checkpoint(path, "study", arguments, trace, "estimate, in its sampler, its target or its data")

    def compiled(self, **options: Any) -> batches.Batches:
        return batches.Batches.of(self.program, self.keys, self.size, self.budget, self.mesh, **options)


def _warn_of_nan(leaves: list[np.ndarray], repeats: int, migrated: int) -> None:
    """The first `migrated` repetitions have NaN for whatever their version did not record."""
    has_nan = np.any([np.isnan(leaf).reshape(repeats, -1).any(axis=1) for leaf in leaves], 0)
    if bad := np.flatnonzero(has_nan & (np.arange(repeats) >= migrated)).tolist():
        checks.warn(
            f"{len(bad)} of {repeats} repetitions returned NaN. To see why, call the function outside study, on "
            f"jax.random.split(key, {repeats})[{bad[0]}].",
        )
