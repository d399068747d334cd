"""Moves of N points that leave N independent copies of the target invariant: the upper layer of LAIS.

Martino, Elvira, Luengo and Corander (2017), section 5.3. A point where the target is zero accepts the first candidate
inside the support; a block needs all N of its candidates there at once.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core import control
from jaxais.core.module import Module, PyTree
from jaxais.core.tally import Tally
from jaxais.core.target import Target
from jaxais.mcmc.metropolis import accept
from jaxais.numerics import categorical, random
from jaxais.proposals import Gaussian


class Chains(Module):
    """N points with the target's value at each, so that no point is evaluated twice."""

    points: Array  # (N, d)
    log_target: Array  # (N,)

    @classmethod
    def at(cls, target: Target, points: Array, tally: Tally) -> tuple["Chains", Tally]:
        log_target, tally = target.evaluate(points, tally)
        return cls(points, log_target), tally


class Move(Module):
    """A transition of the whole population, with Gaussian candidates."""

    step_size: Array  # (N or 1, d): their standard deviations

    @classmethod
    def start(cls, target: Target, points: Array, step_size: Array, tally: Tally) -> tuple["Move", Chains, Tally]:
        """The move and its first state."""
        return cls(step_size), *Chains.at(target, points, tally)

    def __call__(self, key: Array, target: Target, chains: Chains, tally: Tally) -> tuple[Chains, Tally]:
        raise NotImplementedError


class Parallel(Move):
    """N independent random walks. N evaluations a step."""

    def __call__(self, key: Array, target: Target, chains: Chains, tally: Tally) -> tuple[Chains, Tally]:
        walk_key, accept_key = random.split(key)
        noise = random.normal(walk_key, chains.points.shape, chains.points.dtype)
        proposed, tally = Chains.at(target, chains.points + self.step_size * noise, tally)
        return accept(accept_key, self._log_ratio(proposed, chains), proposed, chains), tally

    def _log_ratio(self, proposed: Chains, current: Chains) -> Array:
        return proposed.log_target - current.log_target


class Block(Parallel):
    """One random walk in the space of all N points, which move together or not at all. N evaluations a step."""

    def _log_ratio(self, proposed: Chains, current: Chains) -> Array:
        return jnp.sum(proposed.log_target - current.log_target)


class Gibbs(Move):
    """MH within Gibbs: the population is the next N states of one random walk. N evaluations a step, in sequence."""

    @classmethod
    def start(cls, target: Target, points: Array, step_size: Array, tally: Tally) -> tuple[Move, Chains, Tally]:
        last, tally = Chains.at(target, points[-1:], tally)  # the only point that the walk ever reads
        return cls(step_size), Chains(points, jnp.broadcast_to(last.log_target, len(points))), tally

    def __call__(self, key: Array, target: Target, chains: Chains, tally: Tally) -> tuple[Chains, Tally]:
        def advance(carry: tuple[Chains, Tally], inputs: tuple[Array, Array]) -> tuple[tuple[Chains, Tally], Chains]:
            step_key, step_size = inputs
            chain, tally = Parallel(step_size)(step_key, target, *carry)
            return (chain, tally), jax.tree.map(lambda leaf: leaf[0], chain)

        last = jax.tree.map(lambda leaf: leaf[-1:], chains)
        inputs = random.split(key, len(chains.points)), jnp.broadcast_to(self.step_size, chains.points.shape)
        (_, tally), visited = control.scan(advance, (last, tally), inputs)
        return visited, tally


class Sample(Move):
    """Sample Metropolis-Hastings: one independent candidate may replace one point. Each step evaluates the target once.

    Candidates are centred on the mean of the first population.
    """

    centre: Array  # (1, d)

    @classmethod
    def start(cls, target: Target, points: Array, step_size: Array, tally: Tally) -> tuple[Move, Chains, Tally]:
        if len(step_size) > 1:
            raise ValueError('With move="sample" there is one candidate, so step_size cannot differ between proposals.')
        return cls(step_size, jnp.mean(points, axis=0, keepdims=True)), *Chains.at(target, points, tally)

    def __call__(self, key: Array, target: Target, chains: Chains, tally: Tally) -> tuple[Chains, Tally]:
        draw_key, choice_key = random.split(key)
        source = Gaussian(self.centre, scale=self.step_size)
        candidate, tally = Chains.at(target, source.draw(draw_key, 1)[0][0], tally)
        everyone = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), candidate, chains)
        log_badness = source.log_group(everyone.points[:, None], 1)[:, 0] - everyone.log_target
        return replace_one(choice_key, everyone, log_badness), tally


def replace_one(key: Array, everyone: PyTree, log_badness: Array) -> PyTree:
    """Sample Metropolis-Hastings's choice of N points, from a candidate and the N that follow it in `everyone`.

    A point's badness is its inverse importance weight.
    """
    pick_key, accept_key = random.split(key)
    # A finite stand-in serves where the target is zero.
    badness = categorical.relative_weights(jnp.minimum(log_badness, jnp.finfo(log_badness.dtype).max))
    worst = categorical.invert(badness[1:], random.uniform(pick_key, (), badness.dtype))
    ratio = jnp.sum(badness[1:]) / (jnp.sum(badness) - jnp.min(badness))
    log_ratio = jnp.where(log_badness[0] < jnp.inf, jnp.log(ratio), -jnp.inf)
    proposed = jax.tree.map(lambda leaf: leaf[1:].at[worst].set(leaf[0]), everyone)
    return accept(accept_key, log_ratio, proposed, jax.tree.map(lambda leaf: leaf[1:], everyone))


MOVES: dict[str, type[Move]] = {"parallel": Parallel, "block": Block, "sample": Sample, "gibbs": Gibbs}
