"""A loop over a series of observations. By itself it goes in blocks, between which Ctrl-C is heard."""

from typing import Any

from jaxais._jax.program import snapshot
from jaxais._jax.staging import is_alone
from jaxais.archive import identity
from jaxais.archive.checkpoint import Checkpoint, checked_path
from jaxais.archive.container import PathLike
from jaxais.core.module import PyTree
from jaxais.runners import pausing
from jaxais.runners.progress import ProgressBar


def run_loop(
    loop: pausing.Loop, caller: str, named: dict[str, PyTree], progress: bool, checkpoint: PathLike | None
) -> Any:
    """The loop's result. `named` are the arrays among the caller's arguments, so that an error can say which differ."""
    loop = snapshot(loop)
    path = checked_path(checkpoint, loop)
    if not is_alone(loop):
        return pausing.at_once(loop)
    file = None
    if path is not None:
        digests = {name: identity.of_arrays(value) for name, value in named.items()}
        program = identity.Trace(lambda: pausing.at_once(loop))
        file = Checkpoint(path, caller, digests, program, "the model or the options")
    with ProgressBar(loop.length, "observations", enabled=progress) as bar:
        return pausing.in_blocks(loop, pausing.Pause(bar, file), serial=True)
