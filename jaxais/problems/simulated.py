"""What the posteriors on simulated data share."""

import dataclasses

import numpy as np
import scipy

from jaxais.core import checks
from jaxais.problems.problem import Problem


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Simulated(Problem):
    """A `Problem` that is a posterior on simulated data. A seed gives the same data in every release.

    Attributes:
        observations: the data.
        generating: the parameters from which the data were simulated, with shape `(dim,)`. Some papers measure their
            errors against these, and not against `mean`.
    """

    observations: np.ndarray
    generating: np.ndarray


def generator(seed: int) -> np.random.RandomState:
    """NumPy's legacy generator, the only one whose stream is promised never to change."""
    return np.random.RandomState(checks.size("seed", seed, minimum=0))


def integrate(log_mass: np.ndarray, *values: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of each of `values`, and the log of the total, from the log masses of the nodes of a quadrature rule."""
    log_total = float(scipy.special.logsumexp(log_mass))
    share = np.exp(log_mass - log_total)
    return np.array([np.sum(share * value) for value in values]), log_total
