"""The stage that learns a triangular map: rounds of Markov chains among its latent points, and a refit after each."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax.staging import stored
from jaxais.auto.driver.stage import Batch, Findings
from jaxais.auto.driver.streams import Stream
from jaxais.auto.explore.peaks import Modes
from jaxais.auto.explore.settings import SETTINGS as EXPLORING
from jaxais.auto.learn import patching
from jaxais.auto.learn.chains import Chains, ChainStage, Point, Turn, finite
from jaxais.auto.learn.settings import SETTINGS
from jaxais.auto.plan import TURNS_PER_ROUND
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.fit import densities
from jaxais.fit.triangular import layers
from jaxais.fit.triangular.record import Record, deviations
from jaxais.numerics import categorical, random
from jaxais.proposals.triangular.mapped import Mapped, blend
from jaxais.proposals.triangular.transport import TriangularMap

# All but the tail probes. JAX would keep a 32-bit copy of wider integers, and use that once 64-bit types are enabled.
_OWN_TURNS = np.flatnonzero(np.arange(TURNS_PER_ROUND) % SETTINGS.cycle < SETTINGS.cycle - 1).astype(np.int32)
_SHARES = np.array([0, 1 / 2, 15 / 16])  # of the final draws, that the map may get


class _Progress(Module):
    """How good the maps have been."""

    misfit: Array  # the newest one's
    mark: Array  # the misfit when it last fell clearly
    idle: Array  # rounds since then
    log_densities: Array  # the newest one's, at the draws that it was fitted to
    level: Array  # about the log evidence

    def after(self, fitted: layers.Fitted) -> "_Progress":
        is_climbing = fitted.level > self.level + 1 + fitted.misfit
        has_gained = (fitted.misfit < SETTINGS.gain * self.mark) | is_climbing
        mark, idle = control.select(has_gained, (fitted.misfit, 0 * self.idle), (self.mark, self.idle + 1))
        return _Progress(fitted.misfit, mark, idle, fitted.log_densities, fitted.level)

    @property
    def has_settled(self) -> Array:
        """It does not stop at a map that is unluckily poor."""
        return (self.misfit < SETTINGS.good_misfit) | (
            (self.idle >= SETTINGS.patience) & (SETTINGS.gain * self.misfit < self.mark)
        )


class Mapping(ChainStage):
    """Each batch is one point for every chain. A round's first is where the chains stand, under the newest map."""

    map: TriangularMap
    chains: Chains
    draws: tuple[Array, Array, Array]  # of this round: points and gradients (d, turns, n), and values (turns, n)
    rounds: Array  # finished so far
    turn: Array  # within this round
    progress: _Progress
    members: Array  # (n,): the chains to whose draws the map was fitted

    NAME = PHASE = "mapping"

    @classmethod
    def begin(cls, found: Findings) -> "Mapping":
        """A quarter of the chains start from the user's guess, in case the mixture has lost some of the modes."""
        mixture, count, space = found.mixture, found.plan.chains, found.space
        dim, dtype = mixture.layout.dim, mixture.dtype
        noise = random.normal(found.key(Stream.MAP_STARTS, 0), (count, dim), dtype)
        sources = categorical.invert(mixture.weights, (jnp.arange(count, dtype=dtype) + 0.5) / count)
        fitted, guessed = mixture.proposals.place_from(sources, noise), space.centres[0] + space.widths[0] * noise
        first = layers.first_map(jnp.mean(fitted, axis=0), deviations(fitted.T))
        starts = control.select((np.arange(count) % 4 == 3) & found.plan.fits_a_mixture, guessed, fitted).T
        latent = (starts - first.conditionals.centre[:, None]) / first.conditionals.width[:, None]
        if isinstance(mixture, Mapped):  # a stored run goes on with its map
            found, first, latent = found.replace(mixture=mixture.without_map), mixture.map, noise.T
        blank, zero = jnp.zeros((dim, TURNS_PER_ROUND, count), dtype), jnp.int32(0)
        nought, recorded = blank[0, 0, 0], jnp.zeros(len(_OWN_TURNS) * count, dtype)
        progress = _Progress(nought + jnp.inf, nought + jnp.inf, zero, recorded, nought)
        return cls(
            found,
            first,
            Chains.at(latent),
            (blank, blank, blank[0]),
            zero,
            zero,
            progress,
            jnp.arange(count, dtype=jnp.int32),
        )

    @property
    def is_done(self) -> Array:
        plan = self.found.plan
        is_spent = self.found.spent + plan.chains * (TURNS_PER_ROUND + 1) > plan.mapping
        has_settled = (self.rounds >= SETTINGS.least_map_rounds) & self.progress.has_settled
        if not plan.fits_a_mixture:  # the later rounds are for necks, which a good map with no parents does not have
            has_no_parents = jnp.all(self.map.conditionals.parents == len(self.map.shift))
            has_settled |= (self.rounds >= 2) & has_no_parents & (self.progress.misfit < SETTINGS.good_misfit)
        return (self.turn == 0) & (
            is_spent | has_settled | (self.found.needs_map is not None and ~self.found.needs_map)
        )

    @property
    def least_turns(self) -> Array:
        return TURNS_PER_ROUND + 1 - self.turn

    @property
    def _move(self) -> Turn:
        return self.chains.turn(self.turn - 1, has_gradient=self.wants_gradients)

    def ask(self) -> Batch:
        key = self.found.key(Stream.MAP_MOVES, self.rounds * (TURNS_PER_ROUND + 1) + self.turn)
        move = self.chains.propose(key, self.map, self._move)
        move = move.replace(latent=stored(jnp.where(self.turn == 0, self.chains.current.latent, move.latent)))
        places, log_jacobians = self.map.forward(move.latent)
        return Batch.at(places.T, self.found.space, (move, log_jacobians))

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Mapping":
        # A trajectory that diverges meets overflows that no draw would reach, so +inf is no error here.
        found = self.found.replace(tally=self.found.tally.tried(values, with_gradients=self.wants_gradients))
        move = batch.notes[0]
        tried = self._measured(batch, values, gradients)
        chains, drawn = self.chains.receive(move, tried, self._move)
        chains = control.select(self.turn == 0, self.chains.replace(current=tried), chains)
        draws = tuple(
            lax.dynamic_update_index_in_dim(past, new, jnp.maximum(self.turn - 1, 0), new.ndim - 1)
            for past, new in zip(self.draws, (drawn.place, drawn.gradient, drawn.value), strict=True)
        )
        told = self.replace(found=found, chains=chains, draws=draws, turn=self.turn + 1)
        changes = {name: getattr(told, name) for name in ("map", "chains", "members", "rounds", "turn", "progress")}
        return told.replace(**control.update_if(self.turn == TURNS_PER_ROUND, told._after_round, changes))

    def _measured(self, batch: Batch, values: Array, gradients: Array | None) -> Point:
        (move, log_jacobians), places = batch.notes, stored(batch.places.T)
        values = stored(jnp.nan_to_num(values + batch.log_jacobians, nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf))
        heights = jnp.where(values > -jnp.inf, values + log_jacobians, -jnp.inf)
        if gradients is None:
            return Point(move.latent, places, values, jnp.zeros_like(places), heights, jnp.zeros_like(places))
        gradients = finite(self.found.space.unconstrain_gradients(batch.places, gradients).T)
        return Point(move.latent, places, values, gradients, heights, finite(self.map.pull_back(places, gradients)))

    @property
    def _stand_ins(self) -> Array:
        """For each chain, itself; or another, if it has been outside the support in this round.

        After the first round, in which each finds its way in, one that is far below the rest is replaced too.
        """
        levels, count = jnp.mean(self.draws[2][_OWN_TURNS], axis=0), self.found.plan.chains
        ranked, order = lax.top_k(levels, count)
        alive = jnp.sum(levels > -jnp.inf, dtype=jnp.int32)
        high, middle = ranked[alive // 4], ranked[alive // 2]
        is_sound = levels > jnp.where(self.rounds == 0, -jnp.inf, middle - 8 * (high - middle) - 10)
        return jnp.where(
            is_sound, jnp.arange(count, dtype=jnp.int32), order[jnp.arange(count) % jnp.maximum(alive // 2, 1)]
        )

    def _record(self, members: Array, turns: np.ndarray) -> Record:
        """Of these chains, in these turns."""
        columns = stored((turns[:, None] * len(members) + members).ravel())
        points, gradients, values = (stored(leaf.reshape(*leaf.shape[:-2], -1)[..., columns]) for leaf in self.draws)
        worths = np.where(np.isin(turns, _OWN_TURNS), 1, SETTINGS.worth_of_a_probe).astype(values.dtype)
        weights = jnp.asarray(np.repeat(worths, len(members)))
        return Record(points, gradients if self.wants_gradients else None, values, weights, len(members))

    def _mode_draws(self, record: Record) -> Array:
        """A few draws from the modes that were too many for the mixture; or if there were none, from the record."""
        modes, (dim, size) = self.found.modes, record.points.shape
        if modes is None:
            return record.points[:, :0]
        count = max(int(size * min(SETTINGS.mode_draws / dim, SETTINGS.most_mode_draws)), SETTINGS.least_mode_draws)
        matters, dtype = modes.may_matter & modes.overflow(self.found.plan.room), record.values.dtype
        sources = categorical.invert(matters.astype(dtype), (jnp.arange(count, dtype=dtype) + 0.5) / count)
        noise = random.normal(self.found.key(Stream.MODE_DRAWS, self.rounds), (count, dim), dtype)
        draws = modes.gaussians.place_from(sources, noise)
        return jnp.where(jnp.any(matters), draws.T, record.points[:, np.arange(count) * size // count])

    def _after_round(self) -> dict[str, object]:
        """The changes: a new map, and the chains' places among its latent points."""
        members, dim = self._stand_ins, len(self.map.shift)
        taught = self._record(members, np.arange(TURNS_PER_ROUND)[::-1][:: layers.stride(dim, self.draws[2].size)])
        record = self._record(members, _OWN_TURNS)
        fitted = layers.best_map(record, taught, self.map.conditionals, self._mode_draws(record))
        return {
            "map": fitted.map,
            "chains": self.chains.replace(current=self.chains.current.replace(latent=fitted.latent)),
            "members": members,
            "rounds": self.rounds + 1,
            "turn": jnp.zeros_like(self.turn),
            "progress": self.progress.after(fitted),
        }

    def finish(self) -> Findings:
        """The map joins the mixture, with the share under which the chains' draws have the most even weights."""
        found, record = self.found, self._record(self.members, _OWN_TURNS)
        points, values = record.points, record.values
        if not found.plan.fits_a_mixture:  # a Gaussian stands in for it
            moments = jnp.mean(points, axis=1)[None], deviations(points)[None]
            mapped = Mapped.of(densities.upright(*moments, np.zeros(1)), self.map, jnp.ones_like(values[0]))
            return found.replace(mixture=mapped, late_log_evidence=values[0] * jnp.nan)

        shares = jnp.asarray(_SHARES, values.dtype)
        blends = blend(shares[:, None], self.progress.log_densities, densities.log_mixture(found.mixture, points))
        # The mean weight of the target's own draws is the mean square of the proposal's.
        best = shares[jnp.argmin(jax.nn.logsumexp(values - blends, axis=1))]
        share = jnp.where((self.rounds > 0) & (self.progress.misfit < jnp.inf), best, 0)
        level, alarms = self.progress.level, dict(found.alarms)
        if found.modes is not None:
            alarms["modes"] &= ~self._covers(found.modes, level)
        # What is in doubt about the mixture does not matter once the map has most of the draws.
        alarms["unexplored"] = alarms.get("unexplored", False) & (share < 0.5)
        late = jnp.where(share < 0.5, jnp.asarray(found.late_log_evidence), jnp.nan)
        found = found.replace(mixture=Mapped.of(found.mixture, self.map, share), alarms=alarms, late_log_evidence=late)
        if not found.plan.patching:
            return found
        lacks, count = patching.lacking(values - self.progress.log_densities, level), found.plan.round_draws
        start_points = points.T[categorical.invert(lacks + 1e-9, (jnp.arange(count, dtype=level.dtype) + 0.5) / count)]
        misfit = self.progress.misfit
        needs_patches = (share >= 0.5) & (misfit > SETTINGS.worth_patching) & (misfit < SETTINGS.close_misfit)
        return found.replace(start_points=start_points, patch_level=jnp.where(needs_patches, level, jnp.nan))

    def _covers(self, modes: Modes, log_evidence: Array) -> Array:
        """Whether a good map holds the modes that the mixture lacks, and no others are to be expected."""
        room, log_densities = self.found.plan.room, self.map.log_prob(modes.gaussians.centres.T)
        is_complete = jnp.where(modes.overflow(room), modes.are_recombinations, self.found.unseen <= EXPLORING.doubt)
        return (
            (self.progress.misfit < SETTINGS.close_misfit)
            & is_complete
            & ~modes.are_missing(log_densities, log_evidence, room)
        )
