"""The inside of a Markov kernel: one chain's transition, and the moves of N chains made from it.

The target is an argument, so one kernel serves `run`, a Gibbs block, a rung of a temperature ladder, the upper layer of
LAIS and the moves of SMC. Another sampler drives it like this, on flat points `(N, d)`:

    walkers, tally = kernel.start(target, points, tally)
    walkers, tally, outcome = kernel.move(key, target, walkers, tally)
    walkers, tally = kernel.refresh(other_target, walkers, tally)
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core import control, devices
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.core.tally import Tally
from jaxais.mcmc.point import Counts, Density, Point
from jaxais.numerics import random


@dataclasses.dataclass(frozen=True)
class Traits:
    """What the samplers around a kernel must know of it."""

    gradient: bool = False  # its points carry the gradient
    integers: bool = False  # it can move integer leaves
    tunes: bool = False  # it was given no step size, and wants a warm-up
    adapts: bool = False  # it learns from its own past, so only a long chain keeps the target
    diverges: bool = False  # it counts divergences
    coupled: bool = False  # its chains see each other, so it has no transition for one alone
    replicas: bool = False  # its memory holds other states, which would not follow a change of target
    bound: bool = False  # it is built on the user's knowledge of one target, and suits no other
    needs_target: bool = True
    limits: tuple[str, ...] = ()  # for each bounded loop, what hitting the bound means and what to do


class Warmup(Module):
    """Where a run is in its warm-up."""

    step: Array  # the steps taken so far
    length: int = static()

    @property
    def is_on(self) -> Array:
        return self.step < self.length


class Outcome(Module):
    """What one transition did. From `move`, each leaf has a leading axis N."""

    acceptance: Array  # the probability of it
    counts: Counts
    candidate: Point | None = None  # what a kernel with one candidate evaluated, accepted or not
    visited: Array | None = None  # (K, d), if the kernel recycles the states within a step
    stats: dict[str, Array] | None = None  # numbers of the kernel's own, under the names that ArviZ knows

    def pooled(self, more: Counts | None = None) -> "Outcome":
        """Of one chain's transitions along a leading axis, as one, with any `more` counts."""
        counts = self.counts.total()
        return Outcome(jnp.mean(self.acceptance), counts if more is None else counts + more)


class Walkers(Module):
    """N chains between two moves. Each leaf has a leading axis N, so indexing them all resamples the chains."""

    point: Point
    memory: PyTree  # the kernel's step sizes, and whatever it adapts


Step = tuple[Point, Any, Outcome]


class Transition(Module):
    """A Markov transition that leaves any target invariant. A subclass writes `transition`, for one chain."""

    @property
    def traits(self) -> Traits:
        return Traits()

    def prepare(self, layout: Layout, points: Array, warmup: Warmup | None) -> PyTree:
        """The first memory of the chains at `points`, with a leading axis N on each leaf."""
        return None

    def renew(self, target: Density, point: Point, memory: Any) -> tuple[Any, Counts]:
        """One chain's memory for a new target, if it holds values of the old one."""
        return memory, Counts.of(point.position)

    def widen(self, memory: Any, factor: Array) -> Any:
        """One chain's memory for a target `factor` times as wide."""
        return memory

    def findings(self, memory: Any) -> dict[str, Array]:
        """The optional fields of `ChainResult` that the memory of N chains gives, such as tuned step sizes."""
        return {}

    def refusals(self, layout: Layout, points: Array) -> dict[str, Array]:
        """The kernel's own reasons to refuse a start, each with the chains that it holds of, `(N,)`."""
        return {}

    def transition(self, key: Array, target: Density, point: Point, memory: Any, warmup: Warmup | None) -> Step:
        """One chain's next point and memory. Under `vmap` it moves many."""
        raise NotImplementedError

    def advance(self, key: Array, target: Density, walkers: Walkers, warmup: Warmup | None) -> tuple[Walkers, Outcome]:
        """One transition of every chain. A kernel whose chains interact writes this in place of `transition`."""
        return each_chain(key, walkers, lambda k, point, memory: self.transition(k, target, point, memory, warmup))

    def evaluate(self, target: Density, points: Array, memory: PyTree) -> tuple[Walkers, Counts, Counts]:
        """Chains at `points`, with each one's counts for the point itself and for its memory."""

        def one(x: Array, memory: Any) -> tuple[Walkers, Counts, Counts]:
            point, counts = Point.at(target, x, gradient=self.traits.gradient)
            memory, more = self.renew(target, point, memory)
            return Walkers(point, memory), counts, more

        return devices.split(jax.vmap(one), points, memory)

    def start(self, target: Density, points: Array, tally: Tally) -> tuple[Walkers, Tally]:
        """Chains at `points`, `(N, d)`, with no warm-up to come."""
        memory = self.prepare(target.layout, points, None)
        return self.refresh(target, Walkers(Point(points, jnp.zeros_like(points[:, 0])), memory), tally)

    def refresh(self, target: Density, walkers: Walkers, tally: Tally) -> tuple[Walkers, Tally]:
        """The chains after their positions or their target have changed. N evaluations, for most kernels."""
        walkers, counts, more = self.evaluate(target, walkers.point.position, walkers.memory)
        return walkers, more.total().charged_to(counts.total().charged_to(tally))

    def move(self, key: Array, target: Density, walkers: Walkers, tally: Tally) -> tuple[Walkers, Tally, Outcome]:
        """One transition of every chain, counted in `tally`."""
        walkers, outcome = self.advance(key, target, walkers, None)
        return walkers, outcome.counts.total().charged_to(tally), outcome


def each_chain(key: Array, walkers: Walkers, move: Callable[[Array, Point, Any], Step]) -> tuple[Walkers, Outcome]:
    """`move(key, point, memory)` of every chain, each with a key of its own."""
    keys = random.split(key, len(walkers.point.position))
    point, memory, outcome = devices.split(jax.vmap(move), keys, walkers.point, walkers.memory)
    return Walkers(point, memory), outcome


def in_turn(key: Array, walkers: Walkers, move: Callable[[Array, Point, Any], Step]) -> tuple[Walkers, Outcome]:
    """`each_chain`, one chain after another, for a move that can stop early: in a batch all wait for the slowest."""
    keys = random.split(key, len(walkers.point.position))

    def in_order(*chains: PyTree) -> Step:
        return control.scan(lambda _, own: (None, move(*own)), None, chains)[1]

    point, memory, outcome = devices.split(in_order, keys, walkers.point, walkers.memory)
    return Walkers(point, memory), outcome


def per_chain(name: str, values: PyTree, layout: Layout, points: Array) -> Array:
    """A step size as `(N, d)`. It broadcasts against the positions as a proposal's `scale` does."""
    return jnp.broadcast_to(layout.broadcast(name, values, len(points)).astype(points.dtype), points.shape)


def repeated(tree: PyTree, count: int) -> PyTree:
    """`tree` with a new leading axis."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)
