"""Plain real coordinates for fixed, periodic and integer parameters.

A fixed parameter has no coordinate. A periodic one has a coordinate that is taken modulo its period, so that any one
period can serve as its bounds. An integer is a real coordinate, rounded: the integral of that staircase is the sum over
the integers. Exchangeable components are put in order: each after the first has its gap from the one before for a
coordinate, or below a bound, its share of the room that is left.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxais.core.libraries import special_for

_FEW_VALUES = 32  # which the particles visit anyway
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
    ordered: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)  # one ordering stands for all of them

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.low < self.high)

    @property
    def has_many_values(self) -> np.ndarray:
        """For each coordinate, whether it is an integer whose best value a search must climb to."""
        return self.is_integer & (self.high - self.low >= _FEW_VALUES)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the free coordinates. Each integer has a cell of width one."""
        low, high, later = self.low - self.is_integer / 2, self.high + self.is_integer / 2, list(self.ordered[1:])
        low[later], high[later] = 0, np.where(high[later] < np.inf, 1, np.inf)
        return low[self.free], high[self.free]

    def outward(self, free: Any) -> tuple[Any, Any]:
        """The positions, and the log Jacobian of each of their coordinates: −inf for an integer that would overflow."""
        xp, dtype = _library(free), free.dtype
        low, high, is_free = self.low.astype(dtype), self.high.astype(dtype), self.low < self.high
        x = free if is_free.all() else xp.where(is_free, free[..., np.maximum(np.cumsum(is_free) - 1, 0)], low)
        log_jacobians = xp.zeros_like(x)
        for n, (i, j) in enumerate(itertools.pairwise(self.ordered), 2):
            rooms, is_own = _rooms(x[..., i, None], float(self.high[i])), np.arange(len(low)) == j
            x = xp.where(is_own, x[..., i, None] + rooms * x, x)
            log_jacobians = xp.where(is_own, xp.log(xp.maximum(rooms * n, np.finfo(dtype).tiny)), log_jacobians)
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
            probit, logs = special_for(xp).ndtri(share), (xp.log(share), xp.log1p(-share))
            slopes = xp.where(self.is_probit, probit * probit / 2 + _NORMAL_CONSTANT, -logs[0] - logs[1])
            log_jacobians = xp.where(self.is_linked, slopes, log_jacobians)
            x = xp.where(self.is_linked, xp.where(self.is_probit, probit, logs[0] - logs[1]), x)
        return x, log_jacobians

    def inward(self, x: Any) -> Any:
        """The free coordinates of positions."""
        if self.is_linked.any():
            xp = _library(x)
            x = xp.where(self.is_linked, xp.where(self.is_probit, special_for(xp).ndtr(x), special_for(xp).expit(x)), x)
        if self.ordered:
            x, ordered = np.array(x), list(self.ordered)
            x[..., ordered[1:]] = gaps_of(x[..., ordered], self.high[ordered[0]].astype(x.dtype))[0]
        return x[..., self.free]

    def pulled_back(self, x: np.ndarray, log_jacobians: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """From a log density's `gradients` at positions `x`, those over the free coordinates, Jacobian included."""
        linked = (gradients + np.where(self.is_probit, x, np.tanh(x / 2))) * np.exp(log_jacobians)
        found = np.where(self.is_linked, linked, np.where(self.is_integer, 0, gradients))
        for i, j in reversed([*itertools.pairwise(self.ordered)]):
            rooms, is_bounded = _rooms(x[..., i], float(self.high[i])), self.high[i] < np.inf
            found[..., i] += found[..., j] - is_bounded * (found[..., j] * (x[..., j] - x[..., i]) + 1) / rooms
            found[..., j] *= rooms
        return found[..., self.free]


def gaps_of(ordered: Any, high: Any) -> tuple[Any, Any]:
    """The coordinates of all but the first of the `ordered` values `(..., k)`, and their units."""
    rooms = _rooms(ordered[..., :-1], high)
    return (ordered[..., 1:] - ordered[..., :-1]) / rooms, rooms


def _rooms(before: Any, high: Any) -> Any:
    """The unit of the coordinate that follows one of the ordered."""
    return _library(before).where(high < math.inf, high - before, 1)


def largest_integer() -> float:
    """That a parameter may take: JAX's integers and its floats must both hold it."""
    return 2.0**53 if jax.enable_x64.value else 2.0**31 - 128


def _library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp
