"""The checkpoint of `sample`.

Its first part is the stage's name, the evaluations so far, and whether the run fits a mixture. The other two are the
stage and its batch.
"""

from pathlib import Path

import jax
import numpy as np

from jaxais.auto import version_1
from jaxais.auto.arguments import Arguments
from jaxais.auto.evaluators import Evaluator
from jaxais.auto.machine import Machine, State
from jaxais.auto.method import Start
from jaxais.core import functions
from jaxais.core.target import LogDensity, Target
from jaxais.runners import identity
from jaxais.runners.checkpoint import Checkpoint


def opened(path: Path, given: Arguments, start: Start, log_density: LogDensity) -> Checkpoint:
    """The checkpoint at `path`, which is refused if it belongs to another call."""
    target = identity.Trace(Target(functions.unwatched("log_density", log_density), given.layout), given.init)
    digests = given.digests()
    budget = digests.pop("budget")
    arguments = {"key": identity.of_arrays(start.key), **digests, "log_density": target.digest, "budget": budget}
    target.digest += f" {start.plan.has_gradient} {identity.software()}"  # the stages are known by their source
    return Checkpoint(path, "sample", arguments, target, "whether log_density has a gradient")


def has_a_mixture(checkpoint: Checkpoint) -> bool:
    """Whether the saved run fits one, as those of format version 1 do in any number of dimensions."""
    return bool(checkpoint.saved) and (checkpoint.version == 1 or bool(checkpoint.saved[0][2]))


def state_in(checkpoint: Checkpoint, driver: Machine, start: Start, evaluator: Evaluator) -> State:
    """The saved state, or the first if nothing was saved."""
    first = driver.start(start)
    if not checkpoint.saved:
        return first
    resumed = version_1.migrated(checkpoint, driver, start, evaluator) if checkpoint.version == 1 else None
    if checkpoint.needs_probe and (resumed is None or resumed._batch):
        checkpoint.confirm(driver.answerers(evaluator)(first._name)(first._batch[0]))
    if resumed is not None:
        return resumed
    name, evals = checkpoint.saved[0][0].tobytes().decode(), int(checkpoint.saved[0][1])
    compiled = driver.compiled(name)
    stage = checkpoint.restored(1, jax.tree.leaves(compiled.stage))
    batch = checkpoint.restored(2, jax.tree.leaves(compiled.ask.shapes) if checkpoint.saved[2] else [])
    stage, batch = jax.device_put(jax.tree.map(np.array, (stage, batch)))
    return State(stage, batch, name, evals)
