"""Markov chains among a map's latent points, which ask for one evaluation each in a turn.

They have two moves. A Hamiltonian trajectory makes headway even where the map is poor. A refresh draws some of the
latent coordinates anew, which crosses between modes, and with a good map gives nearly independent draws.

A tail probe is a refresh that also throws one coordinate far into its tail. No chain goes there, but if the target is
not much lower there than the map expects, the point is kept to teach the map what lies beyond the chains' reach.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxais._jax.staging import stored
from jaxais.auto.driver.stage import Stage
from jaxais.auto.learn.settings import SETTINGS
from jaxais.core import control
from jaxais.core.module import Module, PyTree
from jaxais.fit.triangular.layers import MODERATE_DIM
from jaxais.numerics import categorical, random, sobol
from jaxais.proposals.triangular.transport import TriangularMap


class ChainStage(Stage):
    """A stage whose Markov chains move among a map's latent points."""

    @property
    def wants_gradients(self) -> bool:
        return self.found.plan.has_gradient


class Turn(Module):
    """Which move it is."""

    leaps: Array
    begins: Array  # a trajectory
    ends: Array
    is_probe: Array


class Point(Module):
    """One for each chain, along the last axis."""

    latent: Array  # (d, n)
    place: Array  # (d, n), unconstrained
    value: Array  # (n,), of the log density at `place`
    gradient: Array  # (d, n), likewise; zero if there is none
    height: Array  # (n,), the log density of `latent`
    slope: Array  # (d, n), its gradient


class Move(Module):
    """What the chains try in one turn."""

    latent: Array
    momentum: Array  # half way through a leap
    energy: Array  # (n,), at the start of the trajectory
    steps: Array  # (n,)
    log_hastings: Array  # (n,), of a refresh; NaN if it changes nothing
    log_levels: Array  # (n,), that the log of the acceptance ratio must exceed


class Chains(Module):
    current: Point
    tip: Point  # of the trajectory under way
    move: Move  # the last one, with its momentum at the tip
    step: Array  # the longest that a leap takes
    share: Array  # of the coordinates that a refresh draws
    has_long_steps: Array  # as this cycle began

    @classmethod
    def at(cls, latent: Array) -> "Chains":
        """They have yet to learn the values there."""
        dim, rows, blank = len(latent), jnp.zeros_like(latent), jnp.zeros_like(latent[0])
        point, move = (
            Point(latent, rows, blank - jnp.inf, rows, blank - jnp.inf, rows),
            Move(latent, rows, *[blank] * 4),
        )
        return cls(point, point, move, blank[0] + 0.3 / dim**0.25, blank[0] + dim**-0.5, jnp.array(False))

    def turn(self, number: Array, *, has_gradient: bool) -> Turn:
        """A cycle is leaps, if there is a gradient; then refreshes; and last, a tail probe."""
        leaps = (SETTINGS.leaps if len(self.current.latent) <= MODERATE_DIM else SETTINGS.leaps_in_many) * has_gradient
        phase = number % SETTINGS.cycle
        length = jnp.where(self.has_long_steps, SETTINGS.few_leaps, max(leaps, 1))
        return Turn(
            phase < leaps,
            phase % length == 0,
            (phase < leaps) & ((phase + 1) % length == 0),
            phase == SETTINGS.cycle - 1,
        )

    def propose(self, key: Array, fitted: TriangularMap, turn: Turn) -> Move:
        (dim, count), dtype, current = self.current.latent.shape, self.step.dtype, self.current
        words, marginals = random.words(key, (2 * dim + 3, count)), fitted.marginals
        uniforms = stored(sobol.as_uniform(words, dtype))

        def leap() -> Move:
            fresh = sobol.as_normal(words[:dim], dtype)
            # Now and then a far shorter step frees a chain from a place of high curvature.
            first = current, fresh, _kinetic(fresh) - current.height, self.step * jnp.exp(-3 * uniforms[-1] ** 3)
            later = self.tip, self.move.momentum, self.move.energy, self.move.steps
            start, momentum, energy, steps = control.select(turn.begins, first, later)
            momentum = stored(momentum + steps / 2 * start.slope)
            return Move(start.latent + steps * momentum, momentum, energy, steps, 0 * steps, jnp.log(uniforms[-2]))

        def refresh() -> Move:
            is_drawn = uniforms[dim:-3] < self.share
            latent = jnp.where(is_drawn, marginals.place(uniforms[:dim])[0], current.latent)
            thrown = stored(categorical.invert(fitted.conditionals.influence_on_scales + 1e-6, uniforms[-3]))
            is_thrown = turn.is_probe & (jnp.arange(dim)[:, None] == thrown)
            latent = stored(jnp.where(is_thrown, SETTINGS.farthest_probe * (2 * uniforms[-1] - 1), latent))
            back, forth = jnp.sum(marginals.log_each(jnp.hstack([current.latent, latent])), axis=0).reshape(2, -1)
            log_hastings = jnp.where(jnp.any(is_drawn, axis=0), back - forth, jnp.nan)
            return self.move.replace(latent=latent, log_hastings=log_hastings, log_levels=jnp.log(uniforms[-2]))

        return control.update_if(~turn.leaps, refresh, leap())

    def receive(self, move: Move, tried: Point, turn: Turn) -> tuple["Chains", Point]:
        """The chains after a move, and a draw from each. Within a trajectory, that is its end if cut short."""
        momentum = stored(move.momentum + move.steps / 2 * tried.slope)
        of_leap = move.energy + tried.height - _kinetic(momentum)
        log_ratio = stored(jnp.where(turn.leaps, of_leap, tried.height - self.current.height + move.log_hastings))
        drawn = where(
            log_ratio > jnp.where(turn.is_probe, -SETTINGS.probe_shortfall, move.log_levels), tried, self.current
        )

        rate = jnp.mean(jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))), where=~jnp.isnan(move.log_hastings))
        longer = self.step * _change(rate, [0, 0.1, 0.75, 0.95, 1], [-1.6, -0.6, 0, 0.4, 1.2])
        wider = jnp.clip(self.share * _change(rate, [0, 0.35, 1], [-0.7, 0, 0.7]), 1 / len(momentum), 1)
        step = jnp.where(turn.ends, jnp.minimum(longer, SETTINGS.longest_step), self.step)
        refreshes = ~turn.leaps & ~turn.is_probe
        current = control.select(turn.ends | refreshes, drawn, self.current)
        share, has_long_steps = (
            jnp.where(refreshes, wider, self.share),
            jnp.where(turn.leaps, self.has_long_steps, step > SETTINGS.long_step),
        )
        return Chains(current, tried, move.replace(momentum=momentum), step, share, has_long_steps), drawn


def where(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """For each chain."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def finite(gradients: Array) -> Array:
    """With zero for any that overflowed or is NaN."""
    return stored(jnp.where(jnp.isfinite(gradients), gradients, 0))


def _kinetic(momentum: Array) -> Array:
    return jnp.sum(jnp.square(momentum), axis=0) / 2


def _change(rate: Array, rates: list[float], log_changes: list[float]) -> Array:
    """The factor by which an acceptance rate changes the size of a move."""
    return jnp.exp(jnp.interp(jnp.nan_to_num(rate), *jnp.array([rates, log_changes], rate.dtype)))
