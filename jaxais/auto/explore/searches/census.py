"""The peaks that the searches have reached so far, and whether they agree. It is NumPy, so it may hold any number."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxais.auto.explore.searches.settings import SETTINGS

PREFIX = "record/search/"


@dataclasses.dataclass(frozen=True)
class Census:
    """Each field is an array of the run's record."""

    centres: np.ndarray  # (m, d): the distinct peaks at which a climber has settled
    factors: np.ndarray  # (m, d, d): of the Gaussian of the curvature at each
    values: np.ndarray  # (m,): the log density there
    visits: np.ndarray  # (m,): the independent searches that reached it
    found_in: np.ndarray  # (m,): the round
    reached: np.ndarray  # for each search in turn, the log mass of its heaviest peak
    rounds: Any = 0
    fits: Any = 0  # passes that have been fitted to it
    is_deep: Any = False  # whether the first pass was in doubt, so that populations must agree
    is_current: Any = True  # whether the latest final draws have been climbed from
    log_evidence: Any = math.nan  # of those
    have_failed: Any = False  # whether those failed the check
    needs_fit: Any = False  # whether it holds mass that the latest fit may lack

    @classmethod
    def empty(cls, dim: int) -> "Census":
        return cls(np.zeros((0, dim)), np.zeros((0, dim, dim)), *np.zeros((4, 0)))

    @classmethod
    def among(cls, arrays: Mapping[str, Any]) -> "Census | None":
        names = [PREFIX + field.name for field in dataclasses.fields(cls)]
        return cls(*(np.asarray(arrays[name]) for name in names)) if names[0] in arrays else None

    @property
    def arrays(self) -> dict[str, Any]:
        """In JAX's types, which a stored state keeps."""
        return {
            PREFIX + name: np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x)))
            for name, x in vars(self).items()
        }

    def replace(self, **changes: Any) -> "Census":
        return dataclasses.replace(self, **changes)

    def with_peaks(self, centres: Any, factors: Any, values: Any, searches: np.ndarray) -> "Census":
        """After a round. A climber that did not settle has the value −inf.

        `searches` numbers the one to which each belongs. It is negative for a start that came from what was known.
        """
        masses, census, visits = log_masses(values, factors), self, set()
        for n in np.argsort(-values)[: np.sum(values > -np.inf)]:
            offsets = np.linalg.solve(census.factors, (centres[n] - census.centres)[..., None])
            peak = np.argmax(np.append(np.sum(offsets**2, axis=(1, 2)) < 1, True))
            if peak == len(census.values):
                columns = zip(vars(census).items(), (centres[n], factors[n], values[n], 0, self.rounds), strict=False)
                census = census.replace(**{name: np.append(old, [new], axis=0) for (name, old), new in columns})
            visits |= {(peak, searches[n])} if searches[n] >= 0 else set()
        counts = np.bincount([peak for peak, _ in visits], minlength=len(census.values))
        reached = np.append(self.reached, [masses[searches == n].max() for n in np.unique(searches[searches >= 0])])
        return census.replace(visits=census.visits + counts, reached=reached, rounds=self.rounds + 1)

    @property
    def shares(self) -> np.ndarray:
        """Of the mass, by Laplace's approximation. A negligible peak has none."""
        masses = log_masses(self.values, self.factors)
        gaps = masses - masses.max(initial=-np.inf)
        weights = np.where(gaps > -SETTINGS.negligible, np.exp(gaps), 0)
        return weights / max(weights.sum(), 1)

    @property
    def have_agreed(self) -> np.ndarray:
        """Whether each search reached the mass."""
        return self.reached > self._least_heavy

    @property
    def has_quorum(self) -> bool:
        is_heavy = log_masses(self.values, self.factors) > self._least_heavy
        is_met = np.any(self.visits[is_heavy] >= SETTINGS.quorum) or self.have_agreed.sum() >= SETTINGS.loose_quorum
        return bool(is_met or not self.is_deep)

    @property
    def _least_heavy(self) -> float:
        return log_masses(self.values, self.factors).max(initial=-np.inf) - SETTINGS.same_mass

    @property
    def is_complete(self) -> bool:
        """Whether little mass seems to be missing.

        The share of the peaks that were reached only once estimates that of those which were never reached (Good,
        1953). Where the climbers are too few for that, the later half of the rounds must have found nothing new.
        """
        is_doubtful = self.visits <= 1, self.found_in >= self.rounds // 2
        return min(self.shares[doubt].sum() for doubt in is_doubtful) < SETTINGS.most_missing

    @property
    def dwarfs_the_last_fit(self) -> bool:
        """Whether all that the last fit held is negligible, so that what it took for the mass was no guide."""
        return bool(
            log_masses(self.values, self.factors).max(initial=-np.inf) > self.log_evidence + SETTINGS.negligible
        )

    @property
    def is_crowded(self) -> bool:
        """Whether there are more modes than a mixture should hold."""
        return bool(np.sum(np.cumsum(np.sort(self.shares)) > SETTINGS.most_missing) > SETTINGS.most_modes)


def log_masses(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        volumes = np.log(np.diagonal(factors, axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(axis=1)
        return np.where(values > -np.inf, values + volumes, -np.inf)
