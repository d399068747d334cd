"""`save` and `load`."""

from typing import Any

import jax
import numpy as np

from jaxais.archive import container
from jaxais.archive.container import PathLike
from jaxais.auto.results.fit import Fit
from jaxais.auto.stored.resuming import State
from jaxais.core import checks, memory, precision
from jaxais.core.module import PyTree
from jaxais.estimates.compact import Compact
from jaxais.estimates.result import Result
from jaxais.storage import records

_KEPT = 2000  # draws of a compact result


def save(
    path: PathLike, result: Any, *, compact: bool = False, num_samples: int | None = None, model: Any = None
) -> None:
    """Write a result to a file, in a format that every later release can read.

    `result` may also be a batch of results, a `Study` or the state of an `Integrator`. If `path` already holds a saved
    result, that file is replaced atomically and keeps its permissions. If it is read-only or holds anything else, this
    raises an error and leaves the file as it is. So only a later state can replace the state of an `Integrator`.

    Args:
        path: the file to write.
        result: what to save.
        compact: whether to save one importance sampler's result in a small form, for a reader without its model. That
            has the run's evidence, moments and warnings, some equally weighted draws, and all that `to_arviz` gets
            from the model: the log likelihood, the data and predictive draws. It cannot `draw`, `reweight` or `update`.
        num_samples: how many draws a compact result keeps. By default it is 2,000.
        model: for a compact result, as for `to_arviz`.
    """
    file = container.checked_path("path", path)
    if type(result) not in records.RESULTS:
        raise TypeError(
            "result must be what run, run_filter, sample or study returned, or an Integrator's state, not a "
            f"{type(result).__name__}."
        )
    if not checks.is_concrete(result):
        raise ValueError("save needs a finished result: call it outside jit and vmap.")
    require_replaceable(path, is_state=isinstance(result, State))
    if compact:
        result = _compact(result, _KEPT if num_samples is None else checks.size("num_samples", num_samples), model)
    elif num_samples is not None or model is not None:
        raise ValueError("num_samples and model are for a compact result. Pass compact=True too.")
    writer = records.Writer()
    header = {"result": writer.value("result", result), "origin": getattr(result, "origin", None)}
    container.write(file, "result", header, writer.arrays)


@precision.at_own_precision
def _compact(result: Any, count: int, model: Any) -> Compact:
    if type(result) is not Result and not isinstance(result, Fit | Compact):
        raise TypeError(
            f"compact=True takes a result of sample or an importance sampler, not a {type(result).__name__}."
        )
    result.need_sound_samples("compact=True")
    memory.require_draws("num_samples", count, result.layout.dim, result.sums.top.dtype)
    pick_key, model_key = jax.random.split(jax.random.key(0))
    small = result if isinstance(result, Compact) else Compact.of(pick_key, result, count)
    model = result.model if model is None else model
    return small if model is None or model is False else small.with_a_model(model_key, model)


def require_replaceable(path: PathLike, *, is_state: bool = False) -> None:
    """Refuse a path that `save` would."""
    file = container.checked_path("path", path)
    container.require_writable(file)
    container.require_unprotected(file)
    if file.exists() and records.holds_a_state(container.read(file, "result")[0]) and not is_state:
        raise ValueError(
            f"{file} holds the state of an Integrator, from which a run can go on. It was left as it is: give another "
            "path."
        )


def load(path: PathLike, *, like: PyTree = None) -> Any:
    """Read a file that `save` wrote, and return what was saved. No code in the file is ever run.

    A file in float64 keeps every digit. Without `jax_enable_x64`, its arrays and its estimates are then NumPy's.

    Args:
        path: the file to read.
        like: an example of one position, or of one state of a filter. Give it if those were of your own class, such as
            an Equinox module or a named tuple. Without it, they come back as dicts of their fields.
    """
    file = container.checked_path("path", path)
    header, arrays = container.read(file, "result")
    is_wide = not jax.enable_x64.value and any(array.dtype == np.float64 for array in arrays.values())
    try:
        with jax.enable_x64(is_wide or jax.enable_x64.value):
            result = records.Reader(arrays, like).value(header["result"])
        result = precision.on_host(result) if is_wide else result
        return result.set_fields(origin=header["origin"]) if header.get("origin") else result
    except (LookupError, AttributeError) as error:
        raise ValueError(f"{file} is damaged, or needs a newer jaxais: it has no usable entry {error}.") from None
