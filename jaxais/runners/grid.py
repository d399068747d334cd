"""A study of every sampler at every setting."""

import contextlib
import dataclasses
import hashlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais._jax import staging
from jaxais.archive.checkpoint import Checkpoint, checked_path
from jaxais.archive.container import PathLike
from jaxais.core import checks, devices, host
from jaxais.core.module import PyTree
from jaxais.core.protocol import Markov
from jaxais.proposals import Proposals
from jaxais.proposals.converting import converted
from jaxais.runners import harness
from jaxais.runners.grid_table import COLUMNS, Row, StudyGrid, label
from jaxais.runners.progress import ProgressBar
from jaxais.runners.recording import MEAN, record
from jaxais.runners.study import Repetitions, Study

_BRIEF = 2_000_000  # evaluations in a row, which take less time than the best code takes to compile
_OF_CHAINS = "num_warmup", "num_chains"
_OF_A_RUN = "budget", "num_steps", *_OF_CHAINS


@host.with_own_errors
def study_grid(
    key: Array,
    samplers: Mapping[str, Any],
    start: Any = None,
    *,
    truth: PyTree,
    repeats: int,
    budget: int | None = None,
    num_steps: int | None = None,
    settings: Mapping[str, Iterable[Any]] | None = None,
    estimate: Callable[[Any], PyTree] | None = None,
    num_points: int = 20,
    batch_size: int | None = None,
    memory_budget: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> StudyGrid:
    """Study several samplers at every combination of some settings, and return the table of their errors.

    All rows use common random numbers: repetition r takes `jax.random.split(key, repeats)[r]`, and splits it into the
    start's key and the run's. Settings that change no shape share one compiled program. Programs are compiled while
    earlier rows run, and are kept on disk for the next process.

    Args:
        key: a JAX random key.
        samplers: a dict from names to samplers. In place of a sampler, give a function that builds it from some of the
            settings, such as `functools.partial(jaxais.pi_mais, log_density)`.
        start: the start of every run, or a function from a key and some of the settings to a start, such as a problem's
            `start`. A Markov kernel that is given proposals starts its chains at their means.
        truth: the true value of the estimate.
        repeats: the number of runs in each row.
        budget, num_steps: the length of a run, as for `run`.
        settings: a dict from names to lists of values. A function gets the settings that its signature names. "budget",
            "num_steps", "num_warmup" and "num_chains" go to the run. A sampler has a row for each combination of the
            settings that reach it.
        estimate, num_points: as for `record`. By default the estimate is the mean.
        batch_size, memory_budget, mesh, progress: as for `study`.
        checkpoint: a folder in which to keep the finished repetitions, with a file for each row. The grid resumes from
            it, and may have more samplers or more values of a setting than it had before.
    """
    if not isinstance(samplers, Mapping) or not samplers or not all(isinstance(name, str) for name in samplers):
        raise TypeError(f'samplers must be a dict from names to samplers, as in {{"APIS": ...}}, not {samplers!r}.')
    if not staging.is_outermost():
        raise ValueError("study_grid cannot be used under jit, vmap or study. Use record inside study there.")
    repeats, truth = checks.size("repeats", repeats, minimum=2), checks.finite("truth", truth)
    length = {name: value for name, value in (("budget", budget), ("num_steps", num_steps)) if value is not None}
    cells = list(_cells(samplers, start, _checked(settings, length)))
    folder, start = _folder(checkpoint), converted(start)

    def traced() -> Iterator[tuple[Repetitions, Checkpoint | None]]:
        for cell in cells:
            with _naming(cell):
                function = cell.repetition(start, {"estimate": estimate or MEAN, "num_points": num_points} | length)
                job = Repetitions.of(key, function, repeats, batch_size, memory_budget, mesh, free_numbers=True)
                _require_a_match(job, truth)
                path = checked_path(folder and folder / cell.file_name, job.program, devices.checked(mesh))
                file = None if path is None else job.checkpoint(path)
            yield job, file

    # All rows are compiled alike, so that their times compare.
    is_brief = isinstance(budget, int | float) and repeats * budget <= _BRIEF
    with ProgressBar(len(cells) * repeats, "repetitions", enabled=progress) as bar:
        finished = list(harness.in_turn(traced(), bar, "quick" if is_brief else "full"))
    for done in finished:
        done.time_again()
    rows = [
        Row.of(c.name, c.settings, done.estimates, done.seconds, truth) for c, done in zip(cells, finished, strict=True)
    ]
    if failed := [row for row in rows if not np.isfinite(row.mse)]:
        checks.warn(f"Some runs had no finite estimate, so there is no MSE for {'; '.join(r.label for r in failed)}.")
    return StudyGrid(tuple(rows))


@dataclasses.dataclass(frozen=True)
class _Cell:
    """One row before it has run."""

    name: str
    settings: dict[str, Any]
    sampler: Any

    @property
    def file_name(self) -> str:
        """The same in every process."""
        text = repr((self.name, sorted((name, label(value)) for name, value in self.settings.items())))
        return hashlib.sha256(text.encode()).hexdigest()[:16] + ".npz"

    def repetition(self, start: Any, options: dict[str, Any]) -> Callable[[Array], PyTree]:
        options = options | {name: value for name, value in self.settings.items() if name in _OF_A_RUN}

        def estimate(key: Array) -> PyTree:
            start_key, run_key = jax.random.split(key)
            first = start(start_key, **_taken(start, self.settings)) if _builds(start) else start
            if isinstance(self.sampler, Markov) and isinstance(first, Proposals):
                first = first.means
            found = record(run_key, jax.tree.map(_as_data, self.sampler), first, **options)
            return {"curve": found.estimates, "num_evals": found.num_evals, "warned": found.result.warned}

        return estimate


def _as_data(leaf: Any) -> Any:
    """A single integer would otherwise stand in the program's code."""
    is_count = isinstance(leaf, Array) and leaf.shape == () and jnp.issubdtype(leaf.dtype, jnp.signedinteger)
    return jnp.squeeze(np.asarray(leaf)[None]) if is_count else leaf


def _builds(value: Any) -> bool:
    """Whether it is a function, and not a sampler or a start."""
    return callable(value) and not any(hasattr(value, name) for name in ("step", "log_prob"))


def _taken(function: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that its signature names, unless a `functools.partial` has fixed them."""
    if not _builds(function):
        return {}
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {
        name: value
        for name, value in settings.items()
        if (name in parameters or (takes_all and name not in _OF_A_RUN))
        and name not in getattr(function, "keywords", ())
    }


def _checked(settings: Any, length: dict[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(settings := {} if settings is None else settings, Mapping):
        raise TypeError(f'settings must be a dict of lists, as in {{"scale": [1, 2]}}, not {settings!r}.')
    lists = {}
    for name, values in settings.items():
        if name in length:
            raise ValueError(f"{name} is given both as an argument and as a setting.")
        if name in ("sampler", *COLUMNS):
            raise ValueError(f"A setting cannot be called {name!r}, which is a column of the table.")
        if isinstance(values, str) or not np.iterable(values) or not (values := list(values)):
            raise TypeError(f"settings[{name!r}] must be a list of at least one value, not {values!r}.")
        lists[name] = [value.item() if getattr(value, "shape", None) == () else value for value in values]
        if len(set(map(label, lists[name]))) < len(values):
            raise ValueError(
                f"settings[{name!r}] holds values that read the same, so their rows could not be told apart. Give "
                "names in their place, and look those up in the function that takes them."
            )
    return lists


def _cells(samplers: Mapping[str, Any], start: Any, settings: dict[str, list[Any]]) -> Iterator[_Cell]:
    reaching = {name: {*_taken(value, settings), *_taken(start, settings)} for name, value in samplers.items()}
    if unused := settings.keys() - set(_OF_A_RUN).union(*reaching.values()):
        raise ValueError(f"The setting {min(unused)!r} is an argument of neither start nor a function in samplers.")
    for name, value in samplers.items():
        names = [setting for setting in settings if setting in reaching[name] or setting in _OF_A_RUN]
        seen = set()
        for values in itertools.product(*(settings[setting] for setting in names)):
            cell = _Cell(name, dict(zip(names, values, strict=True)), value)
            with _naming(cell):
                sampler = value(**_taken(value, cell.settings)) if _builds(value) else value
            idle = () if isinstance(sampler, Markov) else _OF_CHAINS
            cell = _Cell(name, {setting: x for setting, x in cell.settings.items() if setting not in idle}, sampler)
            if cell.file_name not in seen:
                seen.add(cell.file_name)
                yield cell


@contextlib.contextmanager
def _naming(cell: _Cell) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This was in the row of {cell.name!r}" + f", with {cell.settings}" * bool(cell.settings) + ".")
        raise


def _require_a_match(job: Repetitions, truth: PyTree) -> None:
    """Before any work."""
    shapes = job.program.outputs.unflatten(variable.aval for variable in job.program.operations.jaxpr.outvars)
    curve = jax.tree.map(lambda kind: jax.ShapeDtypeStruct(kind.shape, kind.dtype), shapes["curve"])
    jax.eval_shape(lambda curve: Study(curve).mse(truth), curve)


def _folder(checkpoint: PathLike | None) -> Path | None:
    if checkpoint is None:
        return None
    if (folder := Path(checkpoint).expanduser()).exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder here, which gets a file for each row, but {folder} is a file.")
    folder.mkdir(exist_ok=True)
    return folder
