"""A look far out along each coordinate, for a target that is improper; and one far in, for a spike."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import stored
from jaxais.auto.check.settings import SETTINGS
from jaxais.auto.driver.stage import Batch, Findings, Stage
from jaxais.auto.driver.streams import Stream
from jaxais.auto.plan import probed, probes
from jaxais.core import control
from jaxais.fit import densities
from jaxais.numerics import categorical, random


class Probing(Stage):
    """One batch: the heaviest component's centre, and a point far to each side of it along each coordinate.

    The target looks improper if its density falls no faster than 1 / distance there, or if it has mass at the edge of
    what the arithmetic can reach.

    In few dimensions it also draws from the fit shrunk towards its centres. No draw of the fit itself comes near those,
    so a narrow peak could stand on a wide one unseen.
    """

    is_told: Array

    NAME = "probing"

    @classmethod
    def begin(cls, found: Findings) -> "Probing":
        alarms = found.alarms | dict.fromkeys(("improper", "outlier"), jnp.array(False))
        return cls(found.replace(alarms=alarms, suspect=found.space.centres[0]), jnp.array(False))

    @property
    def phase(self) -> str:
        plan = self.found.plan
        return "fitting" if plan.fits_a_mixture else "mapping" if plan.chains else "exploring"

    @property
    def is_done(self) -> Array:
        return self.is_told

    @property
    def turns_aside(self) -> Array | bool:
        return False if self.found.needs_map is None else self.found.needs_map

    @property
    def is_brief(self) -> bool:
        return True

    def ask(self) -> Batch:
        space, mixture = self.found.space, self.found.mixture
        centres, weights, dim = mixture.proposals.centres, mixture.weights[:, None], mixture.layout.dim
        squares = jnp.sum(jnp.square(jnp.atleast_3d(mixture.proposals.factor)), axis=2)
        squares += jnp.square(centres - jnp.sum(weights * centres, axis=0))
        centre, widths = centres[jnp.argmax(mixture.log_weights)], jnp.sqrt(jnp.sum(weights * squares, axis=0))
        is_in_reach = jnp.all(jnp.abs(centre - space.centres[0]) + 3 * widths < 0.9 * space.reach)
        chosen = np.arange(dim) if probed(dim) == dim else jax.lax.top_k(widths / space.widths[0], probed(dim))[1]
        ways = (chosen[:, None] == np.arange(dim)).astype(centres.dtype)
        ways = jnp.concatenate([0 * ways[:1], ways, -ways])
        far = centre + ways * jnp.minimum(SETTINGS.probe_widths * widths, space.reach / 2)
        if not (count := probes(self.found.plan.budget, dim) - len(far)) or not self.found.plan.fits_a_mixture:
            return Batch.at(far, space, is_in_reach)
        shares = (np.arange(count, dtype=far.dtype) + 0.5) / count
        noise = (
            random.normal(self.found.key(Stream.INNER_PROBES, 0), (count, dim), far.dtype)
            * (0.1 + 0.5 * (shares * 97 % 1))[:, None]
        )
        near = mixture.proposals.place_from(categorical.invert(mixture.weights, shares), noise)
        return Batch.at(jnp.concatenate([far, near]), space, is_in_reach)

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> "Probing":
        values, found = batch.received(values, self.found)
        values, inner = jnp.split(values, [2 * probed(batch.places.shape[1]) + 1])
        if len(inner):
            found = _with_spike(found, batch.places[len(values) :], inner)
        is_flat = (values[0] > -jnp.inf) & (jnp.max(values[1:]) > values[0] - math.log(SETTINGS.probe_widths))
        is_improper = is_flat | ~batch.notes
        needs_map, has_neck = jax.tree.map(lambda flag: flag & ~is_improper, (found.needs_map, found.has_neck))
        found = found.replace(alarms=found.alarms | {"improper": is_improper}, needs_map=needs_map, has_neck=has_neck)
        return Probing(found, jnp.array(True))


def _with_spike(found: Findings, places: Array, values: Array) -> Findings:
    """A spike shows in a few of the probes. A fit that is merely poor, and so needs the map, shows in many."""
    ratios = values - densities.log_mixture(found.mixture, stored(places.T))
    is_alone = jnp.mean(ratios > jnp.max(ratios) - math.log(SETTINGS.spike), dtype=values.dtype) < SETTINGS.spike_share
    is_outlier = is_alone & jnp.any(values > -jnp.inf) & (True if found.needs_map is None else ~found.needs_map)
    is_outlier &= jnp.max(ratios) > jnp.asarray(found.late_log_evidence) + math.log(SETTINGS.spike)
    return found.replace(suspect=control.row(places, jnp.argmax(ratios)), alarms=found.alarms | {"outlier": is_outlier})
