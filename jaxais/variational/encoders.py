"""A proposal as the objectives see it: K draws from each of its N parts, and the density of their mixture."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxais.core import checks, functions, roundoff, vetting
from jaxais.core.module import PyTree
from jaxais.mcmc.positions import flatten_chains
from jaxais.proposals import Mixture, Proposals, calling
from jaxais.proposals.converting import converted

_LEAST_PROBES = 4  # the search for a jump goes from one draw towards another


@dataclasses.dataclass(frozen=True)
class Single:
    """One distribution, called as it is. Its draws have the leading axis K, and may be discrete."""

    source: Any

    def draw(self, key: Array, count: int) -> PyTree:
        return jax.vmap(self.draw_one)(jax.random.split(key, count))

    def draw_one(self, key: Array) -> PyTree:
        return calling.draw(self.source, key)

    def positions(self, draws: PyTree) -> PyTree:
        return draws

    def log_density(self, draws: PyTree) -> Array:
        return jax.vmap(lambda draw: calling.log_prob(self.source, draw))(draws)

    def log_shares(self, count: int) -> Any:
        return -math.log(count)


@dataclasses.dataclass(frozen=True)
class Several:
    """The library's proposals, or a mixture of them. The draws are flat, with the shape `(K * N, d)`."""

    source: Proposals | Mixture

    @property
    def parts(self) -> Proposals:
        return self.source.proposals if isinstance(self.source, Mixture) else self.source

    def draw(self, key: Array, count: int) -> Array:
        return self.parts.draw(key, count)[0].reshape(-1, self.parts.layout.dim)

    def log_sum(self, position: PyTree) -> Array:
        """Of its parts' densities, which jumps wherever their mixture does."""
        return jax.nn.logsumexp(self.parts.log_prob(position))

    def draw_one(self, key: Array) -> Array:
        return self.draw(key, 1)

    def positions(self, draws: Array) -> PyTree:
        return self.parts.layout.unflatten(draws)

    def log_density(self, draws: Array) -> Array:
        """The deterministic mixture's."""
        return self.source.log_group(draws.reshape(-1, len(self.source), draws.shape[1]), len(self.source)).ravel()

    def log_own(self, draws: Array) -> Array:
        """That of the part that made each draw."""
        return self.parts.log_group(draws.reshape(-1, len(self.parts), draws.shape[1]), 1).ravel()

    def log_shares(self, count: int) -> Any:
        """Of the draws in the mean weight."""
        if isinstance(self.source, Mixture):
            return jnp.tile(self.source.log_weights, count) - math.log(count)
        return -math.log(count * len(self.parts))


def encoder(proposal: Any) -> Single | Several:
    """From a user's `proposal`."""
    proposal = calling.checked("proposal", converted(proposal) if type(proposal) in (list, tuple) else proposal)
    if isinstance(proposal, Mixture) and type(proposal) is not Mixture:
        raise TypeError("proposal cannot be one that sample has fitted with a map. Pass its proposals.")
    return Several(proposal) if calling.is_own(proposal) else Single(proposal)


def probes(key: Array, source: Single | Several, draws: PyTree, count: int) -> PyTree:
    """Enough positions to judge a proposal by. They are its `draws`, if their `count` will do."""
    return source.positions(draws if count >= _LEAST_PROBES else source.draw(key, _LEAST_PROBES))


def vetted(log_joint: Callable[[PyTree], Any], positions: PyTree, dtype: Any) -> Callable[[PyTree], Array]:
    """The user's `log_joint` of one of these `positions`, at the precision of products that the caller has chosen.

    If float32 cannot tell them apart, that is an error, or under a trace NaN.
    """
    if not callable(log_joint):
        raise TypeError(f"log_joint must be a function of one latent position, not a {type(log_joint).__name__}.")
    layout, points = flatten_chains(lax.stop_gradient(positions), integers=True)
    function = functions.bare(vetting.vetted(Partial(lambda x: log_joint(x)), layout, points, is_watched=False))
    factor = roundoff.one_if_resolved(layout, points).astype(dtype)
    return lambda position: factor * checks.returned_number("log_joint", function(position), dtype)
