"""Many studies, one after another, while other threads compile those to come.

Studies that differ only in their numbers share one executable, and the executables are kept on disk.
"""

import collections
import dataclasses
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxais._jax import compiling, process
from jaxais.archive.checkpoint import Checkpoint, Contents
from jaxais.core.module import PyTree
from jaxais.runners.batches import Batches
from jaxais.runners.pausing import Pause
from jaxais.runners.progress import ProgressBar
from jaxais.runners.study import Repetitions

_AHEAD = 32  # studies that are traced before their turn; it bounds the executables in memory
_BRIEF = 1.0  # seconds, up to which a round of batches is worth repeating to time it undisturbed


@dataclasses.dataclass
class Finished:
    """One study's estimates in NumPy, and the seconds that a repetition took."""

    estimates: PyTree
    seconds: float
    disturbed: Batches | None  # its work, if it was timed while the compiler ran

    def time_again(self) -> None:
        """Once the compiler is quiet, by one batch for each worker."""
        if (work := self.disturbed) is not None:
            work = dataclasses.replace(work, key_data=work.key_data[: work.size * work.workers])
            began = time.perf_counter()
            work.compute(Pause(ProgressBar(1, "", enabled=False), None))
            self.seconds, self.disturbed = (time.perf_counter() - began) / len(work.key_data), None


@dataclasses.dataclass(frozen=True)
class _Timed(Pause):
    """Moves a bar that counts the `earlier` studies too, and keeps the pace in the checkpoint."""

    earlier: int
    resumed: int  # repetitions that the checkpoint held
    began: float = dataclasses.field(default_factory=time.perf_counter)

    def pace(self, done: int) -> float:
        if self.checkpoint is not None and done == self.resumed:
            return self.checkpoint.header.get("seconds", float("nan"))
        return (time.perf_counter() - self.began) / (done - self.resumed)

    def __call__(self, done: int, contents: Callable[[], Contents], *, is_last: bool) -> None:
        super().__call__(self.earlier + done, lambda: (contents()[0], {"seconds": self.pace(done)}), is_last=is_last)


def in_turn(
    jobs: Iterable[tuple[Repetitions, Checkpoint | None]], bar: ProgressBar, effort: str = "full"
) -> Iterator[Finished]:
    """Each study as it finishes. `jobs` may trace them as they are asked for. `effort` is the compiler's."""
    pool, compile_ = ThreadPoolExecutor(compiling.cores(), "jaxais-compiler"), _in_this_context(_compiled)
    waiting: collections.deque[tuple[Repetitions, Checkpoint | None, Future[Batches]]] = collections.deque()
    shared: dict[Hashable, Future[Batches]] = {}
    earlier = 0

    def finish_the_first() -> Finished:
        nonlocal earlier, shared
        job, file, compiled = waiting.popleft()
        work = compiled.result().for_another(job.program, job.keys)
        shared = {kind: future for kind, future in shared.items() if any(future is w[2] for w in waiting)}
        is_disturbed, count = not all(future.done() for future in shared.values()), len(job.keys)
        pause = _Timed(bar, file, earlier, int(file.saved["repetitions"]) if file is not None and file.saved else 0)
        estimates, seconds = job.program.outputs.unflatten(work.compute(pause)), pause.pace(count)
        bar.move_to(earlier := earlier + count)
        is_cheap = seconds * work.size * work.workers < _BRIEF and not job.program.operations.calls_python
        return Finished(estimates, seconds, work if is_disturbed and is_cheap and pause.resumed < count else None)

    try:
        for job, file in jobs:
            job.require_room()
            if (kind := _kind(job)) not in shared:
                # Processes must compile and run programs that span them in one order.
                is_spread = job.mesh is not None and job.mesh.is_multi_process
                shared[kind] = pool.submit(compile_, job, effort)
                if is_spread:
                    shared[kind].result()
            waiting.append((job, file, shared[kind]))
            if len(waiting) > _AHEAD:
                yield finish_the_first()
        while waiting:
            yield finish_the_first()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _kind(job: Repetitions) -> Hashable:
    """What decides its executable."""
    leaves, structure = jax.tree.flatten(job.program)
    return structure, tuple(map(jax.typeof, leaves)), jax.typeof(job.keys), job.size, job.budget, job.mesh


def _compiled(job: Repetitions, effort: str) -> Batches:
    return job.compiled(on_disk=True, effort=effort)


def _in_this_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread, which does not inherit the caller's settings."""
    x64, precision, device = compiling.context()

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_matmul_precision(precision), jax.default_device(device):
            return process.promoting(function)(*arguments)

    return call
