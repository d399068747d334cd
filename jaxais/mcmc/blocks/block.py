"""One block of a Gibbs sampler: which coordinates it holds, and how they are updated given the rest."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import control
from jaxais.core.functions import user_function
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.mcmc import metropolis, positions
from jaxais.mcmc.blocks import selection
from jaxais.mcmc.kernel import Kernel, part
from jaxais.mcmc.point import Counts, Density, NoTarget, Point, with_parts
from jaxais.mcmc.transition import Outcome, Step, Traits, Warmup
from jaxais.numerics import random

_OUTSIDE = (
    "A conditional drew a point where log_density is -inf, and the chain stayed where it was. Check that the "
    "conditional and log_density describe the same model."
)
EXACT = Traits(integers=True, bound=True, needs_target=False, limits=(_OUTSIDE,))


def block(select: Any, update: Kernel | Callable[..., PyTree], *, each: bool = False) -> "Block":
    """A block for `gibbs`: a part of the position, and how to update it given the rest.

    Args:
        select: the part of the position that the block holds. It may be a dict key, an index, a slice, or a list of
            keys or of indices. It may also be a function that picks the part out, such as `lambda p: p["beta"][:3]`.
        update: either a function `update(key, position)` that draws the block from its exact conditional distribution,
            or a Markov kernel built without a `log_density`. Such a kernel sees the block as its position, and the
            conditional as its target.
        each: whether each selected coordinate is a block of its own. Those blocks share one compiled loop. An `update`
            function then takes a third argument, which is the coordinate's flat index within the selection, and it
            returns one number.
    """
    select = selection.checked(select)
    if not isinstance(update, Kernel):
        return _Exact(select, bool(each), user_function("update", update))
    if part("update", update).traits.coupled or update.traits.replicas:
        raise ValueError(
            "update cannot be a kernel that holds a population, since each chain has a conditional of its own, which "
            "changes at every step. Put gibbs inside parallel_tempering or orthogonal_mcmc instead."
        )
    return _Markov(select, bool(each), update)


class _Conditional(Module):
    """The target as a function of the coordinates at `index`, with the rest as in `rest`."""

    target: Density
    rest: Array
    index: Array
    layout: Layout = static()

    def whole(self, y: Array) -> Array:
        if len(y) == 1:  # fuses with the target, which a scatter would not
            return jnp.where(jnp.arange(len(self.rest)) == self.index[0], y[0], self.rest)
        return self.rest.at[self.index].set(y, unique_indices=True)

    def __call__(self, y: Array) -> Array:
        return self.target(self.whole(y))

    def with_parts(self, y: Array) -> tuple[Array, PyTree]:
        return with_parts(self.target, self.whole(y))


class Block(Module):
    """What `block` returns: a part of the position with its update, for `gibbs`."""

    select: Any = static()
    each: bool = static()  # it has G sites: one, or one for each coordinate. Its memory has an entry for each.

    @property
    def traits(self) -> Traits:
        return EXACT

    def sites(self, layout: Layout) -> tuple[Layout, np.ndarray]:
        """The layout of one site, and the coordinates of all: `(G, size)`."""
        return selection.resolve(self.select, layout, each=self.each)

    def prepare(self, layout: Layout, points: Array, warmup: Warmup | None) -> PyTree:
        return None

    def widen(self, memory: Any, factor: Array) -> Any:
        return memory

    def refusals(self, layout: Layout, points: Array) -> dict[str, Array]:
        return {}

    def visit(
        self, key: Array, target: Density, point: Point, memory: Any, warmup: Warmup | None, site: Array, num_moves: int
    ) -> Step:
        """`num_moves` updates of one site of one chain. The outcome holds the position after each."""
        layout, sites = self.sites(target.layout)
        index = jnp.asarray(sites[0]) if len(sites) == 1 else jnp.asarray(sites)[site]
        conditional = _Conditional(target, point.position, index, layout)
        own: Any = NoTarget(layout) if isinstance(target, NoTarget) else conditional
        inner = point.replace(position=point.position[index]), jax.tree.map(lambda leaf: leaf[site], memory)
        inner, counts = self._enter(own, *inner)

        def repeat(carry: tuple[Point, Any], key: Array) -> tuple[tuple[Point, Any], Outcome]:
            context = conditional.whole(carry[0].position), site, target.layout
            new, kept, outcome = self._update(key, own, *carry, warmup, *context)
            return (new, kept), Outcome(outcome.acceptance, outcome.counts, visited=conditional.whole(new.position))

        (new, kept), outcomes = control.scan(repeat, inner, random.split(key, num_moves))
        counts += outcomes.counts.total()
        counts = counts.replace(infinite_at=conditional.whole(counts.infinite_at))
        memory = jax.tree.map(lambda leaf, entry: leaf.at[site].set(entry), memory, kept)
        point = new.replace(position=conditional.whole(new.position), gradient=None)
        return point, memory, Outcome(jnp.mean(outcomes.acceptance), counts, visited=outcomes.visited)

    def _enter(self, target: Density, point: Point, memory: Any) -> tuple[tuple[Point, Any], Counts]:
        """The site's point and memory for a new conditional."""
        return (point, memory), Counts.of(point.position)

    def _update(self, key: Array, target: Density, point: Point, memory: Any, warmup: Any, *context: Any) -> Step:
        """`context` is the whole position, the site, and the whole layout."""
        raise NotImplementedError


class _Exact(Block):
    draw: Callable[..., PyTree]

    def _update(self, key: Array, target: Density, point: Point, memory: Any, warmup: Any, *context: Any) -> Step:
        x, site, layout = context
        drawn = self.draw(key, layout.unflatten(x), *[site] * self.each)
        point, outcome = move_to(target, point, positions.flatten_drawn("update", target.layout, drawn, x.dtype))
        return point, memory, outcome


def move_to(target: Density, point: Point, x: Array) -> tuple[Point, Outcome]:
    """One chain's move to the draw of a user's conditional."""
    candidate, counts = point.drawn(target, x)
    is_outside = (candidate.log_target == -jnp.inf) & (counts["nans"] == 0)
    return metropolis.take(point, candidate, counts.plus(limits=is_outside))


class _Markov(Block):
    kernel: Kernel

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.kernel.traits, gradient=False)

    def prepare(self, layout: Layout, points: Array, warmup: Warmup | None) -> PyTree:
        own, sites = self.sites(layout)
        if isinstance(own, positions.MixedLayout) and not self.traits.integers:
            raise TypeError(
                f"The block with {layout.names()[sites[0, 0]]} holds integers, which its kernel cannot move. Start it "
                "as a floating-point array, or use discrete, metropolis_hastings or an exact conditional."
            )
        return jax.vmap(lambda x: self.kernel.prepare(own, x, warmup), 1, 1)(points[:, sites])

    def widen(self, memory: Any, factor: Array) -> Any:
        return jax.vmap(self.kernel.widen, (0, None))(memory, factor) if jax.tree.leaves(memory) else memory

    def refusals(self, layout: Layout, points: Array) -> dict[str, Array]:
        own, sites = self.sites(layout)
        found = jax.vmap(lambda x: self.kernel.refusals(own, x), 1)(points[:, sites])
        return {reason: jnp.any(holds, axis=0) for reason, holds in found.items()}

    def _enter(self, target: Density, point: Point, memory: Any) -> tuple[tuple[Point, Any], Counts]:
        counts = Counts.of(point.position)
        if self.kernel.traits.gradient:
            fresh, counts = Point.at(target, point.position, gradient=True)
            point = point.replace(gradient=fresh.gradient)
        memory, more = self.kernel.renew(target, point, memory)
        return (point, memory), counts + more

    def _update(self, key: Array, target: Density, point: Point, memory: Any, warmup: Any, *context: Any) -> Step:
        return self.kernel.transition(key, target, point, memory, warmup)
