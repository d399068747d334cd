"""Annealing between the fit and the target, in both directions and in rounds that grow.

Three groups of walkers move in the map's coordinates. The *forward* runs start at draws of the map and are annealed to
the target (Neal, 2001). The *reverse* runs start where half of the chains stand, and are annealed back. The other
chains move at the target, and give the draws. After such a *sweep* the halves change roles.

A chain may jump to the end of the forward run that was paired with its reverse one. That is a Metropolis-Hastings move
between whole paths (Karagiannis and Andrieu, 2013), so it keeps the target, and it crosses between modes.

A round ends with a verdict. If that is nearly good enough, the round goes on for as long again. If it is far from that,
the map and the ladder are fitted again for a longer round. Only the last round enters the estimates. A sparse map is
fitted in Python, while the stage pauses.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.staging import entry_point, stored
from jaxais.auto.bridge.annealing import bennett, dynamics, rounds
from jaxais.auto.bridge.annealing.dynamics import Motion, Point
from jaxais.auto.bridge.annealing.ladder import Ladder
from jaxais.auto.bridge.annealing.rounds import Outset, Round, Verdict
from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.auto.driver.stage import Batch, Findings
from jaxais.auto.driver.streams import Stream
from jaxais.auto.learn.chains import ChainStage, finite, where
from jaxais.core import control
from jaxais.core.tally import Tally
from jaxais.estimates import mixing
from jaxais.fit.sparse import sparse_map
from jaxais.fit.triangular import layers
from jaxais.fit.triangular.record import Record, deviations
from jaxais.numerics import categorical, random
from jaxais.proposals.triangular.sparse import SparseMap
from jaxais.proposals.triangular.transport import TriangularMap
from jaxais.transforms.space import Space

_PAIRS = SETTINGS.pairs
_FORWARD, _REVERSE, _AT_TARGET = (slice(n * _PAIRS, (n + 1) * _PAIRS) for n in range(3))
_IS_FORWARD = np.arange(SETTINGS.walkers) < _PAIRS
_SPREAD, _MAY_MOVE = (np.arange(2 * _PAIRS) + 0.5) / (2 * _PAIRS), np.arange(2 * _PAIRS) % 8 == 4  # to the witnesses


class Annealing(ChainStage):
    """Each batch is a turn. In a round's first, the chains only learn the values where they stand."""

    outset: Outset  # of this round
    ladder: Ladder
    round: Round
    turn: Array  # within it
    walkers: Point
    motion: Motion
    waiting: Point  # the chains whose reverse runs are under way
    works: Array  # (2, pairs): the log weights of this sweep so far, forward and reverse
    log_weights: Array  # (sweeps, 2, pairs): those of the round's sweeps
    draws: tuple[Array, Array, Array]  # places and gradients (draws, 2, d, pairs), and values (draws, 2, pairs)
    nans: Array  # among the moves at the target in this round
    verdict: Verdict  # on the last whole round
    filled: Array  # rows of `draws`, by that round

    NAME = PHASE = "annealing"

    @classmethod
    def begin(cls, found: Findings) -> "Annealing":
        outset, found = found.outset, found.replace(outset=None)
        if outset.map is None:
            gaussian = found.mixture.proposals
            noise = random.normal(found.key(Stream.CHAIN_STARTS, 0), (2 * _PAIRS, gaussian.layout.dim), gaussian.dtype)
            places = gaussian.place(noise[:, None])[:, 0].T if outset.places is None else outset.places
            fitted = jax.tree.map(jnp.asarray, SparseMap.independent(gaussian.centres[0], gaussian.factor[0]))
            outset = outset.replace(map=fitted, places=places)
        walkers, zero, is_sparse = _standing(outset), jnp.int32(0), isinstance(outset.map, SparseMap)
        room = SETTINGS.sparse_draws if is_sparse else SETTINGS.kept_draws
        blank = jnp.zeros_like(walkers.value, shape=(room, 2, len(walkers.latent), _PAIRS))
        return cls(
            found,
            outset,
            Ladder.first(blank).replace(width=jnp.asarray(SETTINGS.sparse_width if is_sparse else 1, blank.dtype)),
            Round.first(rounds.affordable(outset.limit, found.tally)),
            zero,
            walkers,
            Motion(walkers.place, walkers.place[0], walkers.place[0]),
            _group(walkers, _REVERSE),
            blank[0, :, 0],
            jnp.zeros_like(blank, shape=(SETTINGS.most_sweeps, 2, _PAIRS)),
            (blank, blank, blank[:, :, 0]),
            zero,
            Verdict.none(blank),
            zero,
        )

    @property
    def ends_briefly(self) -> bool:
        return False

    @property
    def is_done(self) -> Array:
        return self.least_turns <= 0

    @property
    def least_turns(self) -> Array:
        return self.round.turns - self.turn

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self.outset.map, SparseMap)

    @property
    def pauses(self) -> Array | bool:
        return self._is_sparse and self.wants_gradients and (self.turn == 0) & (self.round.number > 0)

    def in_python(self) -> "Annealing":
        fitted = sparse_map.refitted(self.outset.map, *(np.asarray(x)[: int(self.filled)] for x in self.draws))
        outset = self.outset.replace(map=fitted, places=np.array(self.walkers.place)[:, _PAIRS:])
        return self.replace(outset=outset, walkers=_standing_alone(outset))

    def _rungs(self, later: int) -> tuple[Array, Array]:
        """The power and the stretch of each group, so many turns later."""
        rung, rungs = self.turn % self.round.rungs + later, self.round.rungs
        return self.ladder.at(jnp.clip(jnp.stack([rung, rungs - rung, rungs]), 0, rungs), rungs)

    def _key(self, stream: Stream) -> Array:
        return self.found.key(stream, self.found.tally.evals.low)

    def ask(self) -> Batch:
        fitted, (betas, stretches) = self.outset.map, self._rungs(0)
        beta, step = (stored(jnp.repeat(x, _PAIRS)) for x in (betas, jnp.exp(self.ladder.log_steps[stretches])))
        begins = self.turn % self.round.rungs == 0
        # The stirring between two rungs must be the same in both directions.
        frictions = jnp.repeat(
            (self.ladder.friction(betas, stretches) + self.ladder.friction(*self._rungs(-1))) / 2, _PAIRS
        )
        motion = self.motion.stirred(self._key(Stream.STIRRING), stored(frictions), begins)
        latent = jnp.where(self.turn == 0, self.walkers.latent, dynamics.leap(self.walkers, motion, beta, step))

        def with_new_draws() -> Array:
            uniforms = random.uniform(self._key(Stream.FORWARD_STARTS), (len(latent), _PAIRS), latent.dtype)
            return latent.at[:, _FORWARD].set(fitted.marginals.place(uniforms)[0])

        latent = stored(control.update_if(begins, with_new_draws, latent))
        places, log_jacobians, trail = fitted.pushed(latent)
        return Batch.at(places.T, self.found.space, (latent, log_jacobians, trail, motion, beta, step))

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Annealing":
        sweep, rung = jnp.divmod(self.turn, self.round.rungs)
        tried, (betas, stretches) = self._measured(batch, values, gradients), self._rungs(0)
        is_taken, motion, chances = dynamics.land(self.walkers, tried, *batch.notes[3:])
        is_placed = (self.turn == 0) | (_IS_FORWARD & (rung == 0))
        walkers = where(stored(is_taken | is_placed), tried, self.walkers)
        motion = where(is_placed, batch.notes[3], motion)
        log_ratios = stored(walkers.log_ratio).reshape(3, _PAIRS)
        rises = jnp.abs(self._rungs(1)[0] - betas)[:2, None]
        slot = self.round.slot(sweep // 2 * self.round.rungs + rung, len(self.draws[0]))
        drawn, is_nan = _group(walkers, _AT_TARGET), jnp.isnan(values[_AT_TARGET])
        told = self.replace(
            found=self.found.replace(tally=self._counted(batch, values, is_nan)),
            ladder=control.select(self.turn == 0, self.ladder, self._tuned(stretches, chances, log_ratios[1])),
            turn=self.turn + 1,
            walkers=walkers,
            motion=motion,
            waiting=control.select(rung == 0, _group(walkers, _REVERSE), self.waiting),
            works=jnp.where(rung == 0, 0, self.works) + jnp.where(rises > 0, rises * log_ratios[:2], 0),
            draws=tuple(
                lax.dynamic_update_slice(past, new[None, None], (slot, sweep % 2, *[0 * slot] * new.ndim))
                for past, new in zip(self.draws, (drawn.place, drawn.gradient, drawn.value), strict=True)
            ),
            nans=jnp.where(self.turn == 0, 0, self.nans) + jnp.sum(is_nan, dtype=jnp.int32),
        )
        told = told.replace(
            log_weights=control.with_row(self.log_weights, sweep, told.works),
            walkers=control.update_if(rung + 1 == self.round.rungs, told._after_sweep, walkers),
        )
        names = "ladder", "round", "turn", "verdict", "filled", *(() if self._is_sparse else ("outset", "walkers"))
        changes = {name: getattr(told, name) for name in names}
        return told.replace(**control.update_if(told.is_done, lambda: told._after_round(changes), changes))

    def _counted(self, batch: Batch, values: Array, is_nan: Array) -> Tally:
        """A NaN beside a chain is one where the mass is, so that is the point to name."""
        tally = self.found.tally.tried(values, with_gradients=self.wants_gradients)
        point = control.row(batch.points[_AT_TARGET], jnp.argmax(is_nan))
        return tally.replace(infinite_at=jnp.where(jnp.any(is_nan), point, tally.infinite_at))

    def _measured(self, batch: Batch, values: Array, gradients: Array | None) -> Point:
        fitted, (latent, log_jacobians, trail, *_), places = self.outset.map, batch.notes, stored(batch.places.T)
        log_reference, pull = fitted.marginals.log_prob_and_slope(latent)
        values += batch.log_jacobians
        values = stored(jnp.where(jnp.isfinite(values + log_jacobians + log_reference), values, -jnp.inf))
        log_densities = jnp.stack([log_reference, jnp.where(values > -jnp.inf, values + log_jacobians, -jnp.inf)])
        if gradients is None:
            return Point(latent, places, values, 0 * places, log_densities, jnp.stack([pull, pull]))
        gradients = finite(self.found.space.unconstrain_gradients(batch.places, gradients).T)
        slopes = jnp.stack([pull, finite(fitted.pull_back(trail, gradients))])
        return Point(latent, places, values, gradients, log_densities, slopes)

    def _tuned(self, stretches: Array, chances: Array, log_ratios: Array) -> Ladder:
        """Forward runs can start at hopeless places, so the reverse ones speak for both."""
        goal = SETTINGS.acceptance if self.wants_gradients else SETTINGS.acceptance_without_gradient
        excesses = jnp.mean(chances.reshape(3, _PAIRS), axis=1) - goal
        spread = dynamics.spread(log_ratios)
        return self.ladder.after(stretches[1], excesses[1], spread).after(stretches[2], excesses[2], spread)

    def _after_sweep(self) -> Point:
        """The chains that waited jump or stay, and then change places with the others."""
        levels = jnp.log(random.uniform(self._key(Stream.JUMPS), (_PAIRS,), self.works.dtype))
        ends = _group(self.walkers, _FORWARD)
        chains = where(levels < self.works[0] - self.works[1], ends, self.waiting)
        return jax.tree.map(lambda *x: jnp.concatenate(x, -1), ends, _group(self.walkers, _AT_TARGET), chains)

    def by_chain(self, count: int | None = None, rows: Array | slice = slice(None)) -> tuple[Array, ...]:
        """Evenly spaced draws: these `rows` of the places and gradients, `(d, count, chains)`, and the values."""
        *tables, values = self.draws
        count = count or len(values)
        slots = jnp.arange(1, count + 1, dtype=jnp.int32) * self.round.filled(len(values)) // count - 1
        slots = self.round.row(jnp.maximum(slots, 0), len(values))
        chosen = (leaf[slots] for leaf in (*(table[:, :, rows] for table in tables), values))
        return tuple(stored(jnp.moveaxis(x, (0, 1), (-3, -2)).reshape(*x.shape[2:-1], count, -1)) for x in chosen)

    def _slowest(self) -> Array:
        """The coordinates that move least in a quarter of the round, for their spread."""
        coarse = self.by_chain(4)[0]
        moves = jnp.mean(jnp.square(jnp.diff(coarse, axis=1)), axis=(1, 2)) / jnp.var(coarse, axis=(1, 2))
        return jnp.concatenate([lax.top_k(-jnp.nan_to_num(moves), SETTINGS.judged)[1], self.outset.map.globals])

    def _after_round(self, unchanged: dict[str, object]) -> dict[str, object]:
        places, _, values = self.by_chain(rows=self._slowest() if self._is_sparse else slice(None))
        forward, reverse = (self.log_weights[:, way].reshape(-1, 2 * _PAIRS) for way in range(2))
        sizes = mixing.ess(jnp.concatenate([places, values[None]]).T)
        # A log density that is flat has nothing to mix.
        ess, of_values = jnp.min(jnp.nan_to_num(sizes[:-1])), jnp.nan_to_num(sizes[-1], nan=jnp.inf)
        bridge, witnesses = bennett.bridge(forward, reverse, self.round.sweeps // 2), self.outset.witnesses
        verdict = Verdict(bridge, jnp.minimum(ess, 3 * of_values), 0 * ess, 0 * ess)
        if self._is_sparse:
            before = self.verdict.bridge
            verdict = verdict.replace(
                rise=(bridge.log_evidence - before.log_evidence) / jnp.hypot(bridge.error, before.error)
            )
        else:
            log_ratios = values.ravel() - self.outset.map.log_prob(places.reshape(len(places), -1))
            is_unseen = witnesses.unseen(self.outset.map, log_ratios)
            unseen = jnp.mean(is_unseen.astype(ess.dtype)) * jnp.exp(witnesses.log_mass - bridge.log_evidence)
            verdict = verdict.replace(unseen=jnp.nan_to_num(unseen))
        following = self.round.following(verdict, self.found, self.outset, self.ladder.time, len(self.draws[0]))
        is_hopeless = self.found.alarms.get("improper", False) | jnp.all(values == -jnp.inf)
        unchanged = unchanged | {"verdict": verdict, "filled": self.round.filled(len(self.draws[0]))}

        def renewed() -> dict[str, object]:
            changes = unchanged | {"round": following, "turn": 0 * self.turn}
            if self._is_sparse:
                return changes | {"ladder": self.ladder.evened(None)}
            picks = categorical.invert(is_unseen.astype(ess.dtype), jnp.asarray(_SPREAD, ess.dtype))
            chains = jnp.where(
                _MAY_MOVE & ~verdict.is_whole, witnesses.places[:, picks], self.walkers.place[:, _PAIRS:]
            )
            outset = self.outset.replace(map=self._new_map(layers.misfit(log_ratios)[0]), places=chains)
            ladder = self.ladder.evened(outset.map.inverse(places[:, ::8].reshape(len(places), -1))[0])
            return changes | {"outset": outset, "ladder": ladder, "walkers": _standing(outset)}

        goes_on, is_doubled = (following.turns > 0) & jnp.logical_not(is_hopeless), following.doublings > 0
        unchanged["round"] = control.select(goes_on & is_doubled, following, self.round)
        return control.update_if(goes_on & ~is_doubled, renewed, unchanged)

    def _new_map(self, misfit: Array) -> TriangularMap:
        """Or the old one, which has this `misfit`, if that is better."""
        old, dim = self.outset.map, len(self.walkers.latent)

        def record(count: int) -> Record:
            places, gradients, values = (x.reshape(*x.shape[:-2], -1) for x in self.by_chain(count))
            return Record(places, gradients if self.wants_gradients else None, values, 1 + 0 * places[0], 2 * _PAIRS)

        draws = record(SETTINGS.fitted_draws)
        taught = record(SETTINGS.fitted_draws // layers.stride(dim, draws.values.size))
        fitted = layers.best_map(draws, taught, old.conditionals)
        return control.select(fitted.misfit < misfit, fitted.map, old)


@entry_point
def unconstrained(space: Space, points: Any, values: Any) -> tuple[Array, Array]:
    """The places `(d, n)` of the user's `points`, and the log density there from its `values` at those."""
    places = space.unconstrain(points)
    return places.T, values + space.constrain(places)[1]


@entry_point
def first_guess(space: Space, points: Any) -> tuple[Array, TriangularMap]:
    """The places of chains that start at the user's `points`, and a map for a run that has none."""
    places = unconstrained(space, points, 0)[0]
    widths = deviations(places)
    return places, layers.first_map(jnp.mean(places, axis=1), jnp.where(jnp.ptp(places, axis=1) > 0, widths, 1))


def _group(walkers: Point, group: slice) -> Point:
    return jax.tree.map(lambda leaf: leaf[..., group], walkers)


def _standing(outset: Outset) -> Point:
    latent = outset.map.inverse(outset.places)[0]
    return Point.unknown(jnp.hstack([latent[:, :_PAIRS], latent]))


_standing_alone = entry_point(_standing)
