"""Compiling ahead of need, on other threads, so that XLA works on one program while Python traces the next."""

import contextlib
import dataclasses
import functools
import gc
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxais._jax import cache, guards, process, staging
from jaxais._jax.fingerprints import as_numbers, is_key
from jaxais.core.module import PyTree

_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# How hard XLA's CPU compiler tries. "quick" takes about a third of the time of "full", and "none" a third of that.
_EFFORTS: dict[str, dict[str, Any]] = {
    "full": {},
    "quick": _QUICK,  # the library's own programs run no slower
    "shared": _QUICK | {"xla_cpu_parallel_codegen_split_count": 4},  # as quick, for one large program on several cores
    "none": _QUICK | {"xla_backend_optimization_level": 0},  # loops run several times as long
}
_FEW_NUMBERS = 2_000_000
_ROUGH_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}  # one kernel for each sum, in place of three


@dataclasses.dataclass(frozen=True)
class Executable:
    """A function of pytrees that returns a tuple of pytrees, compiled for arguments of certain shapes.

    It is called with the leaves of each argument, and returns the leaves of each output, since that is quicker than
    passing the trees. A call waits until the compiler has finished.
    """

    compiled: Future[Any]
    shapes: tuple[PyTree, ...]  # of its outputs, as trees
    # Random keys cross as their numbers. A key's type that comes back from the disk is equal to JAX's own, but is
    # another object. It would get into JAX's caches, and `jax.random.poisson` would then refuse the user's keys.
    takes_keys: bool = False

    def __call__(self, *leaves: Sequence[Any]) -> tuple[list[Array], ...]:
        with _on_one_device():
            leaves = jax.tree.map(as_numbers, leaves) if self.takes_keys else leaves
            return self.compiled.result()(*leaves)


@dataclasses.dataclass(frozen=True)
class Compiler:
    """How to compile one function.

    Attributes:
        effort: "full", "quick" or "none". The less work it does, the less is worth spending on its speed.
        is_rough: whether a long sum may lose a few digits, which saves a fifth of the compiling.
        donates: whether a call uses up its first argument.
        is_own: whether it holds none of the user's code, so that it can be kept on disk.
    """

    function: Callable[..., tuple[PyTree, ...]]
    effort: str = "quick"
    is_rough: bool = False
    donates: bool = False
    is_own: bool = True

    def ahead(self, *arguments: PyTree) -> Executable:
        """Begin to compile for arguments shaped like these, unless that has been done."""
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        with _on_one_device():
            return _executable(self, structure, kinds, context())


def brief(function: staging.Function, **options: Any) -> staging.Function:
    """`jax.jit(function, **options)`, for a pass over a result. A small one would not repay the compiler's effort."""
    plain = jax.jit(function, **options)
    rough = functools.cache(lambda _: jax.jit(function, compiler_options=options_for("none"), **options))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        is_small = staging.is_alone(arguments) and sum(map(np.size, jax.tree.leaves(arguments))) < _FEW_NUMBERS
        with tracing_quickly():
            return (rough(process.is_on_cpu()) if is_small else plain)(*arguments)

    return cast(staging.Function, call)


@contextlib.contextmanager
def _on_one_device() -> Iterator[None]:
    """These programs are the same whatever mesh the caller has set, and also if the caller has turned `jit` off."""
    if is_unplaced(None):
        yield
        return
    with jax.set_mesh(None), jax.disable_jit(False):
        yield


def is_unplaced(arguments: PyTree) -> bool:
    """Whether `jit` would compile a function of these for the default device."""
    is_placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arguments))
    return not is_placed and jax.sharding.get_abstract_mesh().empty and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


def brought_home(leaves: list[Any]) -> list[Any]:
    """Arrays as an `Executable` takes them: through the host, if they were put on a device or a mesh."""

    def bring(leaf: Any) -> Any:
        if not is_key(leaf):
            return np.array(leaf)
        with _on_one_device():
            return jax.random.wrap_key_data(jax.device_get(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))

    return [bring(leaf) if getattr(leaf, "committed", False) else leaf for leaf in leaves]


@contextlib.contextmanager
def tracing_quickly() -> Iterator[None]:
    """For the library's own code. It saves a third of the time, and all is as it was afterwards.

    No operation records the Python stack that made it, where JAX offers that for one thread.
    """
    stack_depth = getattr(sys.modules.get("jax._src.config"), "traceback_in_locations_limit", contextlib.nullcontext)
    with collecting_no_garbage(), stack_depth(0):
        yield


@contextlib.contextmanager
def collecting_no_garbage() -> Iterator[None]:
    """Tracing makes millions of objects and little garbage, so none is looked for."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def context() -> tuple[Any, ...]:
    """What decides a program, besides its function and its arguments."""
    return jax.enable_x64.value, jax.default_matmul_precision.value, jax.default_device.value


@functools.lru_cache(maxsize=256)
def _executable(compiler: Compiler, structure: Any, kinds: tuple[Any, ...], context: Any) -> Executable:
    takes_keys = any(map(is_key, kinds))
    file = cache.place((compiler, structure, kinds, context), process.default_device()) if compiler.is_own else None
    if file is not None and (kept := cache.read(file, process.default_device())) is not None:
        loaded = Future[Any]()
        loaded.set_result(kept[0])
        return Executable(loaded, kept[1], takes_keys)
    shapes: list[PyTree] = []

    def flat(*groups: list[Array]) -> tuple[list[Array], ...]:
        given = zip(jax.tree.leaves(groups), kinds, strict=True)
        leaves = [jax.random.wrap_key_data(x, dtype=kind.dtype) if is_key(kind) else x for x, kind in given]
        outputs = compiler.function(*structure.unflatten(leaves))
        shapes[:] = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), outputs)
        return tuple(map(jax.tree.leaves, outputs))

    flat.__name__ = compiler.function.__name__
    jitted = jax.jit(guards.guarded(flat), donate_argnums=(0,) * compiler.donates)
    numbers = [jax.eval_shape(as_numbers, kind) if is_key(kind) else kind for kind in kinds]
    lowered = jitted.lower(*map(jax.tree.leaves, structure.unflatten(numbers)))
    compiled = in_background(lowered, options_for(compiler.effort, compiler.is_rough))

    def keep(done: Future[Any]) -> None:
        if file is not None and done.exception() is None:
            cache.write(file, done.result(), tuple(shapes))

    compiled.add_done_callback(keep)
    return Executable(compiled, tuple(shapes), takes_keys)


def in_background(lowered: Any, options: dict[str, Any]) -> Future[Any]:
    """Compile on another thread."""
    return _threads().submit(lowered.compile, options)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxais-compiler")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def options_for(effort: str, is_rough: bool = False) -> dict[str, Any]:
    """The options of XLA for the default device. Only a CPU's compiler is asked to try less."""
    return staging.compiler_options() | (_of_effort(effort, is_rough) if process.is_on_cpu() else {})


@functools.cache
def _of_effort(effort: str, is_rough: bool) -> dict[str, Any]:
    return staging.if_known(**_EFFORTS[effort], **(_ROUGH_SUMS if is_rough else {}))
