"""The second explorer: many ascents, and a Gaussian at the top of each.

It finds mass that is narrow, badly scaled or far from the start. Each start alternates a few steps of L-BFGS with a
measurement of the curvature, which rescales its preconditioner: the axes in which it works, and in the end its
Gaussian. So it never sees the target's whole condition number at once, and float32 is enough.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais._jax.staging import stored
from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.explore import tempering
from jaxais.auto.explore.necks import Ceiling
from jaxais.auto.explore.peaks import Modes, Peaks
from jaxais.auto.explore.settings import SETTINGS
from jaxais.auto.plan import CLIMB_STEPS
from jaxais.core import control
from jaxais.fit.lbfgs import Ascent
from jaxais.numerics import linalg

_FEW_NUMBERS = 1 << 17


class Multistart(Stage):
    """Each batch is one point for every start. A climb is an ascent, and then d + 1 probes to each side of its top.

    One lies along each axis of the preconditioner. The last is a nudge, over which a smooth function hardly changes.
    """

    peaks: Peaks
    climbs: Array  # finished so far
    turn: Array  # within this climb
    ascent: Ascent  # of each start, in its preconditioner
    top_slope: Array  # (n, d): at the ascent's best point
    probe_values: Array  # (2d + 2, n)
    probe_slopes: Array  # (2d + 2, n, d)
    followers: Array  # (n,): the starts that joined each one, and gave their places to new ones

    NAME = "climbing"

    @classmethod
    def begin(cls, found: Findings) -> "Multistart":
        starts = found.start_points[: found.plan.starts]  # type: ignore[index]
        count, dim = starts.shape
        preconditioners = jnp.broadcast_to(jnp.diag(found.space.widths[0]), (count, dim, dim))
        peaks = Peaks(starts, jnp.full(count, -jnp.inf, starts.dtype), preconditioners, jnp.zeros(count, bool))
        origins, slopes = jnp.zeros_like(starts), jnp.zeros((2 * dim + 2, count, dim), starts.dtype)
        zero = jnp.int32(0)
        return cls(found, peaks, zero, zero, Ascent.begin(origins), origins, slopes[..., 0], slopes, origins[:, 0])

    @property
    def is_done(self) -> Array:
        is_at_rest = jnp.all(self.peaks.settled | ~(self.peaks.values > -jnp.inf))
        return (self.climbs >= self.found.plan.climbs) | ((self.climbs > 0) & is_at_rest)

    @property
    def least_turns(self) -> Array:
        return jnp.minimum(CLIMB_STEPS - self.turn, jnp.maximum(3 - self.turn, 1)) + len(self.probe_values)

    @property
    def wants_gradients(self) -> bool:
        return self.found.plan.has_gradient

    @property
    def is_brief(self) -> bool:
        return self.peaks.preconditioners.size <= _FEW_NUMBERS

    def ask(self) -> Batch:
        dim, probe = self.top_slope.shape[1], self.turn - CLIMB_STEPS
        way = probe % (dim + 1)
        offset = jnp.where(
            way == dim, SETTINGS.nudge, SETTINGS.curvature_step * (jnp.arange(dim) == way).astype(self.top_slope.dtype)
        )
        local = jnp.where(probe >= 0, self.ascent.point + jnp.where(probe > dim, -offset, offset), self.ascent.trial)
        places = self._places(local)
        if not self.wants_gradients:
            steps = SETTINGS.difference_step * self.peaks.preconditioners.mT
            places = places[:, None] + jnp.concatenate([jnp.zeros_like(steps[:, :1]), steps, -steps], axis=1)
        return Batch.at(places.reshape(-1, dim), self.found.space, local)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Multistart":
        # An optimiser walks into overflows that no draw would reach, so +inf is no error here.
        found = self.found.replace(tally=self.found.tally.tried(values, with_gradients=self.wants_gradients))
        value, slope = self._measured(batch, values + batch.log_jacobians, gradients)
        is_probe, probe = self.turn >= CLIMB_STEPS, jnp.maximum(self.turn - CLIMB_STEPS, 0)
        ascent = control.update_if(~is_probe, lambda: self.ascent.tell(value, slope), self.ascent)
        told = self.replace(
            found=found,
            turn=jnp.where(~is_probe & (self.turn > 1) & ascent.is_at_rest, CLIMB_STEPS, self.turn + 1),
            ascent=ascent,
            top_slope=control.select(~is_probe & jnp.all(ascent.point == batch.notes, axis=1), slope, self.top_slope),
            probe_values=lax.dynamic_update_index_in_dim(self.probe_values, value, probe, 0),
            probe_slopes=lax.dynamic_update_index_in_dim(self.probe_slopes, slope, probe, 0),
        )
        return control.update_if(told.turn == CLIMB_STEPS + len(self.probe_values), told._after_climb, told)

    def _measured(self, batch: Batch, values: Array, gradients: Array | None) -> tuple[Array, Array]:
        """Each start's value, −inf unless it is finite, and its slopes along its own axes, or else zero."""
        if gradients is None:
            values = values.reshape(len(self.top_slope), -1)
            values, (ahead, behind) = values[:, 0], jnp.split(values[:, 1:], 2, axis=1)
            slopes = (ahead - behind) / (2 * SETTINGS.difference_step)
        else:
            gradients = stored(self.found.space.unconstrain_gradients(batch.places, gradients))
            slopes = jnp.sum(
                self.peaks.preconditioners * jnp.where(jnp.isfinite(gradients), gradients, 0)[..., None], axis=1
            )
        return stored(jnp.where(jnp.isfinite(values), values, -jnp.inf)), stored(
            jnp.where(jnp.isfinite(slopes), slopes, 0)
        )

    @property
    def ceiling(self) -> Ceiling:
        return self.found.ceiling  # type: ignore[return-value]

    def _after_climb(self) -> "Multistart":
        """If many starts meet early, but not all, then one of each group goes on and the rest begin anew.

        A target that seems to have one mode then gets more starts. For one that shows several, `Restarts` has better.
        """
        (peaks, ceiling), found = self._tops(), self.found
        leaders, index = peaks.leaders, jnp.arange(found.plan.starts)
        is_early = self.climbs < min(found.plan.climbs - SETTINGS.climbs_to_settle, SETTINGS.early_climbs)
        groups = jnp.sum((leaders == index[:, None]) * (1 + self.followers), axis=1)
        is_early &= (jnp.max(groups) > SETTINGS.many_met * len(index)) & jnp.any(leaders != leaders[0])
        is_free = (leaders != index) & is_early
        starts = tempering.reference_draws(found.key(Stream.NEW_STARTS, self.climbs), found.space, len(index))
        fresh = Multistart.begin(found.replace(start_points=starts))
        peaks = control.select(peaks.settled[leaders], jax.tree.map(lambda leaf: leaf[leaders], peaks), peaks)
        return fresh.replace(
            found=found.replace(ceiling=ceiling),
            peaks=control.select(is_free, fresh.peaks, peaks),
            climbs=self.climbs + 1,
            followers=jnp.where(is_early, jnp.maximum(groups - 1, 0), self.followers),
        )

    def _tops(self) -> tuple[Peaks, Ceiling]:
        """Each start at its best point, preconditioned by the curvature there; and the noise that they met."""
        values, slopes = (leaf.reshape(2, -1, *leaf.shape[1:]) for leaf in (self.probe_values, self.probe_slopes))
        tops = self.ascent.value
        ceiling = self.ceiling.with_noise_at(tops, _is_noise(tops, values[:, -1], slopes[:, -1]))
        rescaling = jax.vmap(_rescaling, (2, 2, 0, 0))(values[:, :-1], slopes[:, :-1], tops, self.top_slope)
        is_still = jnp.max(jnp.abs(jnp.log(linalg.diagonal(rescaling))), axis=1) < 0.2
        settled = (tops - self.peaks.values < SETTINGS.settled_gain) & is_still
        preconditioners = linalg.matmul(self.peaks.preconditioners, rescaling)
        return Peaks(self._places(self.ascent.point), ceiling.believed(tops), preconditioners, settled), ceiling

    def _places(self, local: Array) -> Array:
        return self.peaks.points + linalg.einsum("nij,nj->ni", self.peaks.preconditioners, local)

    def finish(self) -> Findings:
        found = self.found
        modes = Modes.at(self.peaks)
        modes = modes.replace(visits=modes.visits * (1 + self.followers)).distinct(2 * found.plan.room)
        alarms = {"unexplored": found.alarms["unexplored"] & ~jnp.any(modes.is_kept & (modes.visits > 0))}
        start_points = found.start_points[found.plan.starts :]  # type: ignore[index]
        found = found.replace(has_neck=self.ceiling.show_a_neck(self.peaks))
        return found.replace(start_points=start_points, modes=modes, unseen=modes.unseen(found.mixture), alarms=alarms)


def _is_noise(tops: Array, values: Array, slopes: Array) -> Array:
    """Whether both nudges, `(2, n)`, changed the value by more than their slopes explain. A step changes only one."""
    explained = SETTINGS.nudge * jnp.abs(jnp.sum(slopes, axis=2)) + 32 * jnp.finfo(tops.dtype).eps * jnp.abs(tops)
    return jnp.all((values > -jnp.inf) & (jnp.abs(values - tops) > SETTINGS.noise + explained), axis=0)


def _rescaling(values: Array, probe_slopes: Array, top: Array, top_slope: Array) -> Array:
    """The Cholesky factor of the inverse curvature, from probes ahead and behind: `(2, d)` and `(2, d, d)`."""
    is_inside = values > -jnp.inf
    ahead, behind = control.select(is_inside, probe_slopes, jnp.broadcast_to(top_slope, probe_slopes.shape))
    span = SETTINGS.curvature_step * jnp.sum(is_inside, axis=0, dtype=values.dtype)
    curvature = (behind - ahead) / jnp.maximum(span, SETTINGS.curvature_step)[:, None]
    # An axis that left the support on both sides is too long. So is one whose probes fell off a narrow peak, since
    # their slopes are those of whatever it stands on.
    widths = jnp.where(span > 0, jax.lax.rsqrt(jnp.abs(linalg.diagonal(curvature))), 0.1)
    fall = jnp.where(jnp.all(is_inside, axis=0), top - jnp.max(values, axis=0), 0)
    by_fall = SETTINGS.curvature_step * jax.lax.rsqrt(2 * fall)
    widths = jnp.where((fall > 1) & (2 * by_fall < widths), by_fall, widths)
    widths = jnp.clip(jnp.nan_to_num(widths), 1 / SETTINGS.most_rescaling, SETTINGS.most_rescaling)
    scaled = jnp.nan_to_num(jnp.clip((curvature + curvature.T) / 2 * widths * widths[:, None], -1, 1))
    scaled = jnp.where(jnp.eye(len(widths), dtype=bool), 1, scaled)
    # Away from a peak some curvatures are negative; their sizes still say how far to step.
    sizes, axes = jnp.linalg.eigh(scaled)
    factor, _ = linalg.safe_cholesky(linalg.matmul(axes / jnp.maximum(jnp.abs(sizes), 1e-4), axes.T))
    return widths[:, None] * factor
