"""`sample_each`: one model, fitted to many data sets."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais._jax.program import Program
from jaxais._jax.staging import is_alone
from jaxais.archive import identity
from jaxais.archive.checkpoint import Checkpoint, checked_path
from jaxais.archive.container import PathLike
from jaxais.auto import flattening
from jaxais.auto.arguments import Arguments
from jaxais.auto.driver import evaluators, rounding
from jaxais.auto.first_pass import first_pass
from jaxais.auto.sample import sample
from jaxais.core import checks, devices, functions, host, memory, roundoff
from jaxais.core.module import PyTree
from jaxais.core.target import Target
from jaxais.estimates import overview
from jaxais.estimates.compact import Compact
from jaxais.estimates.result import Result
from jaxais.models.model import Model
from jaxais.runners import batches
from jaxais.runners.pausing import NO_PAUSE, Pause
from jaxais.runners.progress import ProgressBar, is_watched
from jaxais.workflow.data_sets import DataSets, Group
from jaxais.workflow.ledger import DONE, WAITING, WANTS_MORE, Ledger

_LEAST_GROUP = 100  # data sets of one shape, for which compiling their own program pays
_MOST_DIM = 32  # beyond it few first fits would pass
_BATCHES_A_PIECE = 8  # of each worker
_MOST_TRIED = 20  # data sets that may all fail to give a model, before that is taken for a mistake in `build`


@host.with_own_errors
def sample_each(
    key: Array,
    build: Callable[[Any], Any],
    data: Any,
    *,
    init: PyTree = None,
    budget: int | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    periodic: PyTree = None,
    integer: PyTree = None,
    exchangeable: Any = None,
    scale: PyTree = None,
    tolerance: float | None = None,
    num_samples: int = 1000,
    batch_size: int | None = None,
    memory_budget: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Result:
    """Fit one model to each of many data sets, and return a batch of results: `results[i]` is the fit to set i.

    Data sets of one shape first get `sample`'s search and a few final draws, compiled and vectorised. Any that needs
    more gets `sample` by itself, and so does any that JAX cannot trace. A fit that fails has NaN for its estimates, and
    does not stop the others. One warning names the fits that failed, and another those that still warn.

    Each result has the evidence and the moments of all its draws, but keeps only `num_samples` of them.

    Args:
        key: a JAX random key.
        build: a function from one data set to a model, or to a log density.
        data: a pytree of arrays whose leading axis runs over the data sets, or a list of data sets of any shapes.
        init, budget, bounds, periodic, integer, exchangeable, scale, tolerance: as for `sample`, for each fit.
        num_samples: how many equally weighted draws each result keeps.
        batch_size, memory_budget: as for `study`. Without `batch_size`, only shapes that 100 or more data sets share
            are vectorised.
        mesh: devices among which to share the fits.
        progress: whether to show a progress bar. By default there is one in a terminal or a notebook.
        checkpoint: a file in which to keep the finished fits. If it exists, the call resumes from it.

    Raises:
        SamplingError: if every fit failed.
    """
    if not callable(build) or isinstance(build, Model):
        raise TypeError(f"build must be a function from one data set to a model, not a {type(build).__name__}.")
    if not is_alone(key := checks.random_key(key)):
        raise ValueError("sample_each cannot be traced. Under jit or vmap, use jax.vmap of sample.")
    sets, kinds = (
        DataSets(data),
        {"bounds": bounds, "periodic": periodic, "integer": integer, "exchangeable": exchangeable},
    )
    options = {"init": init, "budget": budget, "scale": scale, "tolerance": tolerance} | kinds
    job = _Job(
        jax.random.split(key, len(sets)), build, sets, options, checks.size("num_samples", num_samples, minimum=2)
    )
    size, mesh = None if batch_size is None else checks.size("batch_size", batch_size), devices.checked(mesh)
    room = batches.default_budget(mesh) if memory_budget is None else checks.size("memory_budget", memory_budget)
    ledger, path, point = Ledger(len(sets)), checked_path(checkpoint, key, mesh), job.first[2].init
    need = 2 * len(sets) * (job.num_samples + len(point)) * (len(point) + 1) * point.dtype.itemsize
    memory.require_room(f"The results of {len(sets):,} data sets", need, "Lower num_samples.")
    file = None if path is None else job.opened(path, ledger)
    is_shown = is_watched() if progress is None else progress
    with ProgressBar(len(sets), "fits", enabled=is_shown, done=int(np.sum(ledger.status == DONE))) as bar:

        def pause(is_last: bool = False) -> None:
            Pause(bar, file)(int(np.sum(ledger.status == DONE)), ledger.contents, is_last=is_last)

        for group in sets.groups():
            if np.sum(ledger.status[group.indices] == WAITING) and (size or len(group.indices) >= _LEAST_GROUP):
                for indices, fits in job.together(group, ledger.status, size, room, mesh):
                    job.enter(ledger, indices, fits)
                    pause()
        for index in np.flatnonzero(ledger.status != DONE).tolist():
            try:
                ledger.enter([index], job.alone(index, mesh))
            except Exception as error:  # whatever the model's own code raises for one data set
                ledger.errors[index] = f"{type(error).__name__}: {error}"
            ledger.status[index] = DONE
            pause()
        pause(is_last=True)
    return _checked(ledger)


@dataclasses.dataclass(frozen=True)
class _Job:
    keys: Array
    build: Callable[[Any], Any]
    sets: DataSets
    options: dict[str, Any]  # of `sample`
    num_samples: int

    def _posed(self, index: int) -> tuple[Any, Any, Arguments]:
        """What `build` gave, the target that the stages would get, and their arguments. All are checked."""
        view, given = flattening.flattened(built := self.build(self.sets[index]), draws=None, **self.options)
        return built, built if view is None else view.target, given

    @functools.cached_property
    def first(self) -> tuple[Any, Any, Arguments]:
        """Of the first data set that gives a model."""
        errors = []
        for index in np.linspace(0, len(self.sets) - 1, min(len(self.sets), _MOST_TRIED)).astype(int).tolist():
            try:
                return self._posed(index)
            except Exception as error:
                errors.append(error)
        errors[0].add_note(f"This was for data set 0, and the {len(errors) - 1} others that were tried failed too.")
        raise errors[0]

    def _can_be_traced(self, index: int) -> bool:
        """Whether its values pass the checks that a trace leaves out, and keep their digits as arguments of one."""
        try:
            built, target, given = self._posed(index)
            evaluator = rounding.evaluator_of(target, given.layout, given.init.dtype)
            if isinstance(built, Model):
                return not built.needs_float64
            flat = Target(functions.unwatched("log_density", target), given.layout)
            sizes = functools.partial(roundoff.sizes_in, flat, given.layout.dim)
            return not (
                isinstance(evaluator, rounding.Watched) and roundoff.is_rounded(flat, given.init, lambda: [*sizes()])
            )
        except Exception:
            return False

    def together(
        self, group: Group, status: np.ndarray, size: int | None, room: int, mesh: Mesh | None
    ) -> Iterator[tuple[np.ndarray, Compact]]:
        """First fits of the group's data sets that are waiting, a piece at a time. There are none if JAX cannot."""
        if self.first[2].layout.dim > _MOST_DIM or not len(
            rows := group.without_doubts(functools.cache(self._can_be_traced))
        ):
            return
        key_data, kind = np.asarray(jax.random.key_data(self.keys))[group.indices], jax.random.key_impl(self.keys)
        # A batch is made of keys, so the number of each row stands in the place of one.
        labels = jax.random.wrap_key_data(np.c_[rows, rows].astype(np.uint32), impl="threefry2x32")

        def fit(label: Array) -> Compact:
            own, data = jax.tree.map(lambda x: jnp.asarray(x)[jax.random.key_data(label)[0]], (key_data, group.stacked))
            built = self.build(data)
            # A traced model cannot tell that float32 will do, but that has been checked.
            built = built.with_attributes(needs_float64=False) if isinstance(built, Model) else built
            return self._compact(jax.random.wrap_key_data(own, impl=kind), first_pass, built)

        try:
            program = Program.of(fit, labels[0])
        except Exception:  # `build` needs the values of the data
            return
        if program.operations.calls_python:
            return
        work = batches.Batches.of(program, labels, size, room, mesh, on_disk=True)
        step = work.size * work.workers * _BATCHES_A_PIECE
        for first in range(0, len(rows), step):
            indices = group.indices[rows[first : first + step]]
            if np.any(status[indices] == WAITING):
                piece = dataclasses.replace(work, key_data=work.key_data[first : first + step])
                yield indices, work.structure.unflatten(piece.compute(NO_PAUSE))

    def enter(self, ledger: Ledger, indices: np.ndarray, fits: Compact) -> None:
        """First fits."""
        try:
            ledger.enter(indices, fits)
        except ValueError:
            ledger.status[indices] = WANTS_MORE  # each then fails by itself, with the reason
            return
        ledger.status[indices] = np.where(fits.warned, WANTS_MORE, DONE)

    def _compact(self, key: Array, run: Callable[..., Result], built: Any) -> Compact:
        run_key, pick_key = jax.random.split(key)
        return Compact.of(pick_key, run(run_key, built, draws=None, **self.options), self.num_samples)

    def alone(self, index: int, mesh: Mesh | None) -> Compact:
        """As a batch of one."""
        with warnings.catch_warnings(action="ignore", category=checks.SamplingWarning):  # its alarms are kept
            run = functools.partial(sample, mesh=mesh, progress=False)
            fit = self._compact(self.keys[index], run, self.build(self.sets[index]))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], fit)

    def opened(self, path: Any, ledger: Ledger) -> Checkpoint:
        """The checkpoint, whose fits go into the ledger. The model is known by the density of one data set."""
        _, target, given = self.first
        arguments: dict[str, Any] = {name: identity.of_arrays(value) for name, value in self.options.items()}
        arguments |= {"key": identity.of_arrays(self.keys), "data": self.sets.digest(), "num_samples": self.num_samples}
        trace = identity.Trace(Target(functions.unwatched("log_density", target), given.layout), given.init)
        file = Checkpoint(path, "sample_each", arguments, trace, "build")
        points = given.init + np.linspace(0, 0.1, 4, dtype=given.init.dtype)[:, None]
        values = evaluators.evaluator_of(target, given.layout, points.dtype).for_batches(len(points), False)(points)
        if file.is_in_doubt:
            file.confirm_by_the_first(values)
        file.note_the_first(values)
        if file.saved:
            ledger.restore(
                file.header, file.saved, self.options["init"] if not isinstance(self.first[0], Model) else None
            )
        return file


def _checked(ledger: Ledger) -> Compact:
    failed, results = sorted(ledger.errors), ledger.results()
    if results is None or len(failed) == len(results):
        raise checks.SamplingError(f"Every fit failed. That of data set 0 raised {ledger.errors[0]}", results)
    if failed:
        checks.warn(
            f"{len(failed):,} of {len(results):,} fits failed, and have NaN for their estimates: data sets "
            f"{overview.listed(failed)}. The summary of each says why. The first raised {ledger.errors[failed[0]]}"
        )
    if doubtful := sorted(set(np.flatnonzero(results.warned).tolist()).difference(failed)):
        first = results[doubtful[0]]
        checks.warn(
            f"{len(doubtful):,} of {len(results):,} fits warned: data sets {overview.listed(doubtful)}. The summary of "
            f"each says why. The first says: {first.failure() or first.verdicts()[0]}"
        )
    return results
