"""A map from normal scores to a prior's quantiles, as piecewise polynomials that JAX can compile and differentiate.

With them a Markov chain need not call SciPy at every step. They are fitted on a scale on which any usual family is
smooth: the log of the distance from one bound, the logit of the place between two, or else an inverse hyperbolic sine.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.transforms.warps import OnRows

_WIDTH, _DEGREE = 0.25, 7  # of a piece, in standard deviations
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2  # Chebyshev's, from 0 to 1
_CHECKS = np.array([0.12, 0.5, 0.88])
_TOLERANCE = 1e-7  # in standard deviations
_CORE = 5  # beyond this score, a piece that SciPy's own rounding spoils becomes a straight line


def fitted(values: OnRows, low: np.ndarray, high: np.ndarray, reach: float) -> Callable[[Array], Array] | None:
    """`values` for one traced vector of scores, or None if it is not smooth enough. `low` and `high` are its ends."""
    count, size = math.ceil(reach / _WIDTH), len(low)
    # Each piece starts at the end that is nearer to zero, where float32 has the most digits to lose.
    signs = np.repeat([-1, 1], count)[:, None]
    starts = np.abs(np.arange(-count, count) + (signs[:, 0] < 0))[:, None]

    def at(shares: np.ndarray) -> np.ndarray:
        """`(pieces, shares, size)`."""
        scores = signs * (starts + shares) * _WIDTH
        return values(np.repeat(scores.reshape(-1, 1), size, axis=1)).reshape(*scores.shape, size)

    with np.errstate(all="ignore"):
        first, median, third = values(np.outer([-1.0, 0, 1], np.ones(size)))
        if (scale := _Scale.of(low, high, median, (third - first) / 2)) is None:
            return None
        heights, wanted = scale.inward(nodes := at(_NODES)), at(_CHECKS)
        curves = np.linalg.inv(np.vander(_NODES, increasing=True)) @ (heights - heights[:, :1])
        curves[:, 0] = heights[:, 0]
        errors = np.abs(scale.outward(np, np.vander(_CHECKS, _DEGREE + 1, increasing=True) @ curves) - wanted)
        slack = _TOLERANCE * np.abs(nodes[:, -1:] - nodes[:, :1]) / _WIDTH + 64 * np.spacing(np.abs(wanted))
        is_good = (errors <= slack).all(axis=1, keepdims=True)
        if not is_good[starts[:, 0] * _WIDTH < _CORE].all():
            return None
        lines = np.zeros_like(curves)
        lines[:, 0], lines[:, 1] = heights[:, 0], heights[:, -1] - heights[:, 0]
    table = np.where(is_good, curves, lines).transpose(2, 0, 1).reshape(-1, _DEGREE + 1)

    def quantiles(z: Array) -> Array:
        place = jnp.clip(jnp.where(z < 0, -z, z) / _WIDTH, max=count)
        start = jnp.minimum(jnp.floor(place), count - 1)
        piece = jnp.where(z < 0, count - 1 - start, count + start).astype(np.int32)
        rows = jnp.asarray(table, z.dtype).at[piece + 2 * count * np.arange(size, dtype=np.int32)].get(mode="clip")
        return scale.outward(jnp, jnp.polyval(rows.T[::-1], place - start))

    return quantiles


@dataclasses.dataclass(frozen=True)
class _Scale:
    low: np.ndarray | None
    high: np.ndarray | None
    median: np.ndarray
    width: np.ndarray

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, median: np.ndarray, width: np.ndarray) -> "_Scale | None":
        """None if only some of the entries have a bound on one side."""
        if any(np.isfinite(end).any() != np.isfinite(end).all() for end in (low, high)):
            return None
        return cls(low if np.isfinite(low).all() else None, high if np.isfinite(high).all() else None, median, width)

    def inward(self, x: np.ndarray) -> Any:
        if self.low is None and self.high is None:
            return np.arcsinh((x - self.median) / self.width)
        return (0 if self.low is None else np.log(x - self.low)) - (0 if self.high is None else np.log(self.high - x))

    def outward(self, xp: Any, y: Any) -> Any:
        """Strictly inside the bounds."""
        low, high, info = self.low, self.high, np.finfo(y.dtype)

        def cast(x: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return x.astype(y.dtype)

        def beside(end: np.ndarray, sign: int, log_distance: Any) -> Any:
            return cast(end) + sign * xp.maximum(xp.exp(log_distance), cast(np.abs(end) * info.eps + info.tiny))

        if low is not None and high is not None:
            # Measured from the nearest of the two ends and the middle, so that no digits cancel.
            log_distance = cast(np.log(high - low)) - xp.logaddexp(0, xp.abs(y))
            near_end = xp.where(y < 0, beside(low, 1, log_distance), beside(high, -1, log_distance))
            return xp.where(
                xp.abs(y) > 1, near_end, cast(low / 2 + high / 2) + cast(high / 2 - low / 2) * xp.tanh(y / 2)
            )
        if low is not None:
            return beside(low, 1, y)
        return cast(self.median) + cast(self.width) * xp.sinh(y) if high is None else beside(high, -1, -y)
