"""A study's repetitions, a batch at a time: how large a batch is, and where it runs."""

import dataclasses
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais._jax import cache, compiling, guards
from jaxais._jax.fingerprints import is_key
from jaxais._jax.process import default_device, is_on_cpu
from jaxais._jax.program import Program
from jaxais._jax.staging import serial_options
from jaxais.archive import naming
from jaxais.archive.checkpoint import Contents
from jaxais.core import devices, memory
from jaxais.runners.pausing import Pause

# A CPU is fastest on a batch that stays in its cache, with one such batch on each core. An accelerator wants as many as
# fit, and a small batch shows how many that is.
_SMALL_BATCH = 4
# Where no array is larger than this, the time goes to launching kernels, which a larger batch shares.
_LIGHT, _LIGHT_BATCH = 4096, 16
_MOST_ON_A_CPU = 2 << 30  # bytes


@dataclasses.dataclass(frozen=True)
class _Call:
    executable: Any
    program: Program
    mesh: Mesh | None

    def __call__(self, rows: np.ndarray) -> list[Array]:
        return self.executable(self.program, devices.copied_to(self.mesh, rows))


@dataclasses.dataclass(frozen=True)
class Batches:
    """One executable, which serves every batch."""

    call: Any  # from the data of `size` keys to the outputs
    kinds: list[Any]  # their shapes and types
    structure: Any  # of the estimate
    key_data: np.ndarray
    size: int  # on all devices together
    workers: int  # batches under way at once

    @classmethod
    def of(
        cls,
        program: Program,
        keys: Array,
        size: int | None,
        budget: int,
        mesh: Mesh | None,
        *,
        on_disk: bool = False,
        effort: str = "full",
    ) -> "Batches":
        """`size` is for one device. Without it, that follows from the `budget` of bytes.

        With `on_disk`, the executable is kept for the next process if it can be. `effort` is as for a `Compiler`.
        """
        data, count = np.asarray(jax.random.key_data(keys)), 1 if mesh is None else mesh.size
        program, most = devices.copied_to(mesh, program), math.ceil(len(data) / count)
        on_disk &= mesh is None and compiling.is_unplaced(program)
        on_disk &= not program.operations.uses_a_mesh and not any(map(is_key, jax.tree.leaves(program)))
        is_light = is_on_cpu(mesh) and program.operations.needed().largest_array <= _LIGHT

        @functools.cache
        def compiled_for(size: int) -> tuple[Any, int]:
            batch = jax.ShapeDtypeStruct((size * count, *data.shape[1:]), data.dtype, sharding=devices.whole_on(mesh))
            with devices.using(mesh):
                lowered = _for_each_key.lower(jax.random.key_impl(keys), program, batch)
            options = compiling.options_for(effort) | (serial_options() if is_light else {})
            executable = cache.compiled(lowered, options, default_device()) if on_disk else lowered.compile(options)
            return executable, max(memory.bytes_needed(executable), 1)

        if size is None:
            size = _LIGHT_BATCH if is_light and most >= _LIGHT_BATCH**2 else min(_SMALL_BATCH, most)
            fitting = max(size * budget // compiled_for(size)[1], 1)
            size = min(fitting, size) if is_on_cpu(mesh) else _even(most, fitting)
        size = min(size, most)
        executable, need = compiled_for(size)
        memory.require_room_to_run(executable)
        # Every device must launch its collectives in the same order, so several take one batch at a time.
        is_shared = any(sharding.num_devices > 1 for sharding in executable.output_shardings)
        in_turn = is_shared or not is_on_cpu(mesh)
        workers = 1 if in_turn else max(min(compiling.cores(), budget // need), 1)
        call = _Call(executable, program, mesh)
        return cls(call, executable.out_info, program.outputs, data, size * count, workers)

    def for_another(self, program: Program, keys: Array) -> "Batches":
        """With the same executable, for a program that differs only in its data, and as many keys."""
        call = dataclasses.replace(self.call, program=devices.copied_to(self.call.mesh, program))
        return dataclasses.replace(self, call=call, key_data=np.asarray(jax.random.key_data(keys)))

    def batch_from(self, first: int) -> list[np.ndarray]:
        """The outputs of one batch. The last is filled up with the last key."""
        total = len(self.key_data)
        rows = np.minimum(np.arange(first, first + self.size), total - 1)
        return [leaf[: total - first] for leaf in devices.own_copy(self.call(self.key_data[rows]))]

    def _contents(self, outputs: list[np.ndarray], done: int) -> Contents:
        return naming.named(carry(self.structure, outputs, done)), {}

    def compute(self, pause: Pause) -> list[np.ndarray]:
        """The outputs for all keys."""
        total, x64, device = len(self.key_data), jax.enable_x64.value, jax.default_device.value

        def batch_from(first: int) -> list[np.ndarray]:
            with jax.enable_x64(x64), jax.default_device(device):  # a thread does not inherit the caller's context
                return self.batch_from(first)

        outputs, done = [np.empty((total, *kind.shape[1:]), kind.dtype) for kind in self.kinds], 0
        if (checkpoint := pause.checkpoint) is not None and checkpoint.saved:
            if checkpoint.is_in_doubt:
                checkpoint.confirm_by_the_first([leaf[0] for leaf in batch_from(0)])
            done = int(checkpoint.saved["repetitions"])
            stored = checkpoint.restored(carry(self.structure, outputs, done))["estimates"]
            for whole, part in zip(outputs, jax.tree.leaves(stored), strict=True):
                whole[:done] = part
            pause.bar.move_to(done)
        pool = ThreadPoolExecutor(self.workers)
        try:
            for batch in pool.map(batch_from, range(done, total, self.size)):
                for whole, part in zip(outputs, batch, strict=True):
                    whole[done : done + self.size] = part
                if checkpoint is not None and not done:
                    checkpoint.note_the_first([leaf[0] for leaf in batch])
                done = min(done + self.size, total)
                pause(done, functools.partial(self._contents, outputs, done), is_last=done == total)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C does not wait for the batches under way
        return outputs


def carry(structure: Any, outputs: list[np.ndarray], done: int) -> dict[str, Any]:
    """What a checkpoint holds after so many repetitions."""
    return {"repetitions": np.int64(done), "estimates": structure.unflatten(whole[:done] for whole in outputs)}


def default_budget(mesh: Mesh | None) -> int:
    """The bytes for a batch, from the device's memory. A CPU shares its memory with everything else."""
    room = memory.capacity(None if mesh is None else mesh.local_devices[0]) / 2
    return int(min(room, _MOST_ON_A_CPU) if is_on_cpu(mesh) else room)


def traced(program: Program, keys: Array, size: int | None, budget: int, mesh: Mesh | None) -> list[Array]:
    """The outputs for all keys, as part of the caller's program. A batch is sized from the arrays in the trace."""
    if size is None:
        most, fitting = math.ceil(len(keys) / getattr(mesh, "size", 1)), budget // max(program.operations.peak_bytes, 1)
        size = max(min(fitting, _SMALL_BATCH), 1) if is_on_cpu(mesh) else _even(most, fitting)
    return devices.call_on(mesh, _in_a_loop, (program, keys), size)


def _even(count: int, most: int) -> int:
    """The size of the fewest equal batches of at most `most` that hold `count`."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def _in_a_loop(program: Program, keys: Array, size: int) -> list[Array]:
    return jax.tree.leaves(devices.split(functools.partial(jax.lax.map, lambda k: program(k), batch_size=size), keys))


@functools.partial(jax.jit, static_argnums=0)
@guards.guarded
def _for_each_key(kind: Any, program: Program, key_data: Array) -> list[Array]:
    def each(key_data: Array) -> list[Array]:
        return jax.tree.leaves(jax.vmap(lambda key: program(key))(jax.random.wrap_key_data(key_data, impl=kind)))

    return devices.gather(devices.split(each, key_data))
