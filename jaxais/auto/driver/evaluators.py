"""How `sample` answers a stage: by the user's target, compiled apart from the stages or called in Python."""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais._jax import indices
from jaxais._jax.compiling import Compiler, brought_home
from jaxais._jax.program import Program, snapshot
from jaxais._jax.staging import entry_point, is_outermost, stored
from jaxais.core import control, devices, functions, host, roundoff
from jaxais.core.layout import Layout
from jaxais.core.module import Module, static
from jaxais.core.target import LogDensity, Target, as_pytree

_MANY_POINTS = 5000  # in a batch; a run with such batches spends most of its evaluations on them
_MOST_ELEMENTS = 1 << 22  # in one array of the target's, over all the points that it takes at once
_MOST_ON_AN_ACCELERATOR = 1 << 27  # where only memory limits it, and each tile costs launches
_LANES = 16  # a CPU vectorises over the points of a tile, and takes those beyond a multiple of this one at a time


class Evaluator(Protocol):
    @property
    def has_gradient(self) -> bool: ...

    def for_batches(self, size: int, with_gradients: bool) -> Callable[[Array], list[Any]]:
        """A function from flat points `(size, d)` to a list of their values and, if asked for, their gradients."""

    def in_forward_mode(self, size: int) -> Callable[[Array], list[Any]] | None:
        """The same with gradients by forward-mode differentiation, if the target allows that."""


def evaluator_of(log_density: LogDensity, layout: Layout, dtype: Any, mesh: Mesh | None = None) -> Evaluator:
    """For the target as it is now. On a mesh, each device calls Python code for its own share of the points."""
    if isinstance(log_density, host.PythonTarget) and mesh is None:
        return _InPython(log_density, layout, dtype)
    return Compiled(traced_target(log_density, layout, dtype, mesh), jax.ShapeDtypeStruct((layout.dim,), dtype))


class _Traced(Module):
    """A log density over flat points, as it was when it was traced. All of its data are leaves."""

    program: Program
    data: list[Any]
    mesh: Mesh | None = static()  # whose devices share every batch

    def __call__(self, point: Array) -> Array:
        return self.program(self.data, point)


def traced_target(
    log_density: LogDensity, layout: Layout, dtype: Any, mesh: Mesh | None = None
) -> Callable[[Array], Array]:
    """The target as a pytree whose structure changes only if its operations do."""
    if control.in_shard_map():  # there a program is tied to which of its inputs vary between the devices
        return Target(as_pytree(log_density), layout)
    target = snapshot(Target(functions.unwatched("log_density", log_density), layout))
    point, data = jax.ShapeDtypeStruct((layout.dim,), dtype), jax.tree.leaves(target)
    program = Program.of(lambda target, point: target(point), target, point, free_numbers=is_outermost())
    numbers = [None] * (0 if program.numbers is None else len(program.numbers))
    indices.check("log_density", program.operations.jaxpr, [*program.captured, *numbers, *data])
    if mesh is not None and program.operations.uses_a_mesh:
        raise ValueError("mesh cannot go with a log_density that shares its own work among devices. Leave mesh out.")
    return _Traced(program, data, mesh)


def evaluate(target: Callable[[Array], Array], points: Array, with_gradients: bool) -> tuple[Array, Array | None]:
    """The values at flat points, and the gradients if they are asked for. It needs a trace or a mesh."""
    if isinstance(target, _Traced) and target.mesh is not None:
        return devices.call_on(target.mesh, _in_shares, (target, points), with_gradients)
    return _in_tiles(target, with_gradients, points)


def _in_shares(target: _Traced, points: Array, with_gradients: bool) -> tuple[Array, Array | None]:
    return devices.split(functools.partial(_in_tiles, target, with_gradients), points)


def _in_tiles(target: Callable[[Array], Array], with_gradients: bool, points: Array) -> tuple[Array, Array | None]:
    """A few points at a time, so that memory does not grow with the batch times the target's data."""

    def at(points: Array) -> Any:
        if with_gradients:
            return jax.tree.map(stored, jax.vmap(jax.value_and_grad(target))(points))
        return stored(jax.vmap(target)(points)), None

    def within(most: int) -> Any:
        if (tiles := min(math.ceil(elements / most), count)) <= 1:
            return at(points)
        size = math.ceil(count / tiles)
        size = size // _LANES * _LANES or min(1 << size.bit_length(), _LANES)
        tiled = jnp.pad(points, ((0, -count % size), (0, 0)), mode="edge").reshape(-1, size, points.shape[1])
        answers = jax.lax.map(jax.checkpoint(at), tiled)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], answers)

    # Python code would see the points that fill up the last tile.
    can_tile, count = isinstance(target, _Traced) and not target.program.operations.calls_python, len(points)
    elements = count * target.program.operations.largest_array if can_tile else 0  # type: ignore[attr-defined]
    if elements <= _MOST_ELEMENTS:
        return at(points)
    return jax.lax.platform_dependent(
        cpu=lambda: within(_MOST_ELEMENTS), default=lambda: within(_MOST_ON_AN_ACCELERATOR)
    )


def is_differentiable(target: Callable[[Array], Array], point: Any) -> bool:
    """Whether JAX can trace its gradient, which it cannot through a `while_loop` or a callback."""
    try:
        jax.eval_shape(_gradient, target, point)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


@jax.jit
def _gradient(target: Callable[[Array], Array], point: Array) -> Array:
    return jax.grad(target)(point)


class Compiled:
    """A JAX target. It is traced anew, and compiled again only if its operations have changed."""

    def __init__(self, target: Any, point: jax.ShapeDtypeStruct) -> None:
        self._target, self._point = target if target.mesh is not None else jax.device_put(target), point
        self._copies: Any = None if target.mesh is None else devices.copied_to(target.mesh, target)

    @property
    def has_gradient(self) -> bool:
        return is_differentiable(self._target, self._point)

    @property
    def has_wide_numbers(self) -> bool:
        """Whether its own arithmetic may lose digits. Python code would see the points of a check."""
        program = self._target.program
        return not program.operations.calls_python and roundoff.differ_widely(
            roundoff.sizes_of(program, self._target.data)
        )

    def for_batches(self, size: int, with_gradients: bool) -> Callable[[Array], list[Any]]:
        if self._copies is not None:
            return lambda points: brought_home(jax.tree.leaves(evaluate(self._copies, points, with_gradients)))
        if self._has_own_devices:
            return lambda points: jax.device_get(
                jax.tree.leaves(evaluate_jitted(self._target, jax.device_get(points), with_gradients))
            )
        points = jax.ShapeDtypeStruct((size, *self._point.shape), self._point.dtype)
        is_light = size < _MANY_POINTS and size * self._target.program.operations.largest_array < _MOST_ELEMENTS
        effort = "quick" if is_light else "full"
        executable = Compiler(_with_gradients if with_gradients else _values, effort, is_own=False).ahead(
            self._target, points
        )
        data = jax.tree.leaves(self._target)
        return lambda points: executable(data, [points])[0]

    def in_forward_mode(self, size: int) -> Callable[[Array], list[Any]] | None:
        try:
            jax.eval_shape(_forward, self._target, self._point.update(shape=(size, *self._point.shape)))
        except (TypeError, NotImplementedError):  # a `custom_vjp` has no forward mode
            return None
        return lambda points: jax.device_get(list(_forward(self._target, jax.device_get(points))))

    @property
    def _has_own_devices(self) -> bool:
        """Whether the user has placed its data or its work, which `jit` then follows."""
        is_placed = any(leaf.committed for leaf in jax.tree.leaves(self._target))
        return is_placed or self._target.program.operations.uses_a_mesh or not jax.sharding.get_abstract_mesh().empty


evaluate_jitted = entry_point(evaluate, static_argnums=2)


@entry_point
def _forward(target: Any, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda point: (target(point), jax.jacfwd(target)(point)), points)


def _values(target: Any, points: Array) -> tuple[Any]:
    return (evaluate(target, points, False),)


def _with_gradients(target: Any, points: Array) -> tuple[Any]:
    return (evaluate(target, points, True),)


class _InPython:
    """A target from `from_numpy`, which is simply called."""

    def __init__(self, target: host.PythonTarget, layout: Layout, dtype: Any) -> None:
        self._target, self.layout, self.dtype = target, layout, dtype
        self.has_gradient = target.has_gradient

    def for_batches(self, size: int, with_gradients: bool) -> Callable[[Array], list[Any]]:
        def answer(points: Array) -> list[Any]:
            positions = self.layout.unflatten(np.array(points, np.float64))
            values, gradients = self._target.at(positions, with_gradients)
            return host.as_answers(values, gradients, self.dtype)

        return answer

    def in_forward_mode(self, size: int) -> None:
        return None
