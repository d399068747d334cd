"""Plain real coordinates for fixed, periodic and integer parameters.

A fixed parameter has no coordinate. A periodic one has a coordinate that is taken modulo its period, so that any one
period can serve as its bounds. An integer is a real coordinate, rounded: the integral of that staircase is the sum over
the integers.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_NORMAL_CONSTANT = math.log(2 * math.pi) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Chart:
    """From the free coordinates `(..., f)` to flat positions `(..., d)`, in NumPy or JAX. Each field is `(d,)`.

    A *linked* coordinate is a share of an interval, whose logit or probit is the position. A model's periodic
    parameters are so, since its positions have already spread their interval over the whole line.
    """

    low: np.ndarray
    high: np.ndarray
    is_periodic: np.ndarray
    is_integer: np.ndarray
    is_linked: np.ndarray
    is_probit: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.low < self.high)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the free coordinates. Each integer has a cell of width one."""
        return (self.low - self.is_integer / 2)[self.free], (self.high + self.is_integer / 2)[self.free]

    def outward(self, free: Any) -> tuple[Any, Any]:
        """The positions, and the log Jacobian of each of their coordinates: −inf for an integer that would overflow."""
        xp, dtype = _library(free), free.dtype
        low, high, is_free = self.low.astype(dtype), self.high.astype(dtype), self.low < self.high
        x = free if is_free.all() else xp.where(is_free, free[..., np.maximum(np.cumsum(is_free) - 1, 0)], low)
        log_jacobians = xp.zeros_like(x)
        if self.is_periodic.any():
            start, end = (np.where(self.is_periodic, e, other).astype(dtype) for e, other in ((low, 0), (high, 1)))
            wrapped = x - (end - start) * xp.floor((x - start) / (end - start))
            x = xp.where(self.is_periodic, xp.clip(wrapped, start, np.nextafter(end, start)), x)
        if self.is_integer.any():
            most = largest_integer()
            log_jacobians = xp.where(self.is_integer & (xp.abs(x) > most), -np.inf, log_jacobians)
            x = xp.where(self.is_integer, xp.clip(xp.round(x), np.maximum(low, -most), np.minimum(high, most)), x)
        if self.is_linked.any():
            share = xp.maximum(xp.where(self.is_linked, x, 0.5), np.finfo(dtype).eps / 2)
            probit, logs = _special(xp).ndtri(share), (xp.log(share), xp.log1p(-share))
            slopes = xp.where(self.is_probit, probit * probit / 2 + _NORMAL_CONSTANT, -logs[0] - logs[1])
            log_jacobians = xp.where(self.is_linked, slopes, log_jacobians)
            x = xp.where(self.is_linked, xp.where(self.is_probit, probit, logs[0] - logs[1]), x)
        return x, log_jacobians

    def inward(self, x: Any) -> Any:
        """The free coordinates of positions."""
        if self.is_linked.any():
            xp = _library(x)
            x = xp.where(self.is_linked, xp.where(self.is_probit, _special(xp).ndtr(x), _special(xp).expit(x)), x)
        return x[..., self.free]

    def pulled_back(self, x: np.ndarray, log_jacobians: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """From a log density's `gradients` at positions `x`, those over the free coordinates, Jacobian included."""
        linked = (gradients + np.where(self.is_probit, x, np.tanh(x / 2))) * np.exp(log_jacobians)
        return np.where(self.is_linked, linked, np.where(self.is_integer, 0, gradients))[..., self.free]


def largest_integer() -> float:
    """That a parameter may take: JAX's integers and its floats must both hold it."""
    return 2.0**53 if jax.enable_x64.value else 2.0**31 - 128


def _library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _special(xp: Any) -> Any:
    from scipy import special  # slow to import

    return special if xp is np else jax.scipy.special
