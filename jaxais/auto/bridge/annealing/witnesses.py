"""Draws of the first pass, kept so that the chains cannot quietly lose a mode that it had found."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.core.module import Module
from jaxais.proposals.triangular.transport import TriangularMap


class Witnesses(Module):
    places: Array  # (d, n), unconstrained
    values: Array  # (n,), of the target's log density there
    log_mass: Array  # that they stand for together, which errs on the low side

    @classmethod
    def none(cls, places: Array) -> "Witnesses":
        blank = jnp.zeros_like(places, shape=(len(places), SETTINGS.witnesses))
        return cls(blank, blank[0] - jnp.inf, blank[0, 0] - jnp.inf)

    def unseen(self, fitted: TriangularMap, log_ratios: Array) -> Array:
        """Which lie where the map is far lower than at any of the chains' draws, which have these ratios to it."""
        return self.values - fitted.log_prob(self.places) > jnp.max(log_ratios) + SETTINGS.unseen_gap


def evenly_picked(log_weights: np.ndarray, count: int, clipped: int) -> tuple[np.ndarray, float]:
    """Systematic picks, once so many of the greatest weights have been cut down to the least of them; and the log of
    the mean weight after that.
    """
    ranked = np.argsort(-log_weights, kind="stable")[: np.sum(log_weights > -np.inf)]
    top = log_weights[ranked[:clipped][-1]]
    sums = np.cumsum(np.exp(np.minimum(log_weights[ranked] - top, 0)))
    picks = ranked[np.searchsorted(sums / sums[-1], (np.arange(count) + 0.5) / count)]
    return picks, top + np.log(sums[-1] / len(log_weights))
