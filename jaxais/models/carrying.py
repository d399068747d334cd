"""A run's coordinates, carried over to a model with other priors, so that each draw keeps its value.

The same position stands for another value under another prior. A result may no longer have its old model, but its
draws pair each position with a value, and the map to the new positions is interpolated from those pairs. It is a change
of variables with its exact Jacobian, so the estimates are right however rough it is.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxais._jax.staging import outside_any_trace
from jaxais.models.matching import NoInverse
from jaxais.models.model import Session
from jaxais.transforms.chart import Chart

_MOST_PAIRS, _KNOTS = 20_000, 100
_NEWTON_STEPS = 4
_SAME = 1e-3  # of the posterior's width: a draw that moves less has kept its value
_NEAR = 0.1  # of that width, to the outermost draw


@dataclasses.dataclass(frozen=True, eq=False)
class Carried(Chart):
    """After the chart, a rising cubic spline for each of some coordinates, and then a linear map of them all."""

    splines: dict[int, tuple[np.ndarray, np.ndarray]]  # the knots, and the coefficients before, between and after them
    matrix: np.ndarray | None  # (d + 1, d), whose last row is the shift

    def outward(self, free: Any) -> tuple[Any, Any]:
        x, log_jacobians = super().outward(free)
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        columns, logs = list(xp.moveaxis(x, -1, 0)), list(xp.moveaxis(log_jacobians, -1, 0))
        for i, spline in self.splines.items():
            columns[i], slopes = _on_the_spline(xp, *spline, columns[i])
            logs[i] = xp.log(slopes)
        x = xp.stack(columns, -1)
        if self.matrix is not None:
            x = xp.sum(x[..., None] * self.matrix[:-1].astype(x.dtype), axis=-2) + self.matrix[-1].astype(x.dtype)
            logs[0] = logs[0] + float(np.linalg.slogdet(self.matrix[:-1])[1])
        return x, xp.stack(logs, -1)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """Only in NumPy."""
        x = np.array(x) if self.matrix is None else np.linalg.solve(self.matrix[:-1].T, (x - self.matrix[-1]).T).T
        for i, (knots, coefficients) in self.splines.items():
            guess = np.interp(wanted := x[:, i], coefficients[-1, 1:], knots)
            for _ in range(_NEWTON_STEPS):
                value, slope = _on_the_spline(np, knots, coefficients, guess)
                guess -= (value - wanted) / slope
            x[:, i] = guess
        return super().inward(x)


def _on_the_spline(xp: Any, knots: np.ndarray, coefficients: np.ndarray, x: Any) -> tuple[Any, Any]:
    """Its values and its slopes."""
    ends = xp.asarray(knots, x.dtype)
    piece = xp.searchsorted(ends, x)
    t, (a, b, c, d) = x - ends[xp.maximum(piece - 1, 0)], xp.asarray(coefficients, x.dtype)[:, piece]
    return ((a * t + b) * t + c) * t + d, (3 * a * t + 2 * b) * t + c


def carried(chart: Chart, session: Session, free: Any, values: np.ndarray, log_weights: Any) -> Chart:
    """`chart` is that of the session's model. `values` are what the old model drew at the coordinates `free`."""
    some = np.random.default_rng(0).permutation(len(values))[:_MOST_PAIRS]
    free, weights = np.asarray(free, float)[some], np.asarray(log_weights, float)[some]
    new = _new_positions(session, old := chart.outward(free)[0], values[some])
    if new is None or not np.isfinite(weights.max()):
        return chart
    weights = np.exp(weights - weights.max())
    is_plain = np.isinf(chart.low) & np.isinf(chart.high) & ~chart.is_integer
    splines, mixed = {}, []
    for i in np.flatnonzero(is_plain).tolist():
        is_inside = np.isfinite(new[:, i])
        x, y, w = old[is_inside, i], new[is_inside, i], weights[is_inside]
        width = float(np.cov(y, aweights=w, ddof=0)) ** 0.5 if np.count_nonzero(w) >= _KNOTS else 0
        if not width or np.average((y - x) ** 2, weights=w) < (_SAME * width) ** 2:
            continue
        if _stops_short(y, w, width) or (spline := _rising(x, y, width)) is None:
            mixed.append(i)
        else:
            splines[i] = spline
    found = Carried(**vars(chart), splines=splines, matrix=None)
    if mixed:
        found = dataclasses.replace(found, matrix=_regression(found.outward(free)[0], new, weights, mixed, is_plain))
    return found if splines or mixed else chart


def _new_positions(session: Session, old: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """None if the old ones serve, or must: a transform of the cube has no inverse, and priors may be traced."""
    is_drawn = ~session.model.own_layout.mask("derived")
    with (
        outside_any_trace(),
        contextlib.suppress(NoInverse, jax.errors.UnexpectedTracerError, jax.errors.JAXTypeError),
    ):
        whole = np.array(session.parameters(old), float)
        if is_drawn.sum() == values.shape[1] and not np.allclose(whole[:, is_drawn], values, rtol=1e-5, atol=0):
            whole[:, is_drawn] = values
            return np.asarray(session.positions(whole), float)
    return None


def _stops_short(y: np.ndarray, weights: np.ndarray, width: float) -> bool:
    """Whether the draws crowd at an old bound that the new prior lacks. Their values would miss the mass beyond it."""
    return any(weights[np.abs(y - end) < _NEAR * width].sum() > 2 * weights.max() for end in (y.min(), y.max()))


def _rising(x: np.ndarray, y: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray] | None:
    """A spline through some of the pairs, with straight ends. None if `y` is no rising function of `x`."""
    from scipy import interpolate, special  # slow to import

    x, y = x[order := np.argsort(x)], y[order]
    if np.any(np.maximum.accumulate(y) - y > 10 * _SAME * width + 1e-3 * np.abs(y)):
        return None
    ranks = np.unique(np.round(special.ndtr(np.linspace(-4, 4, _KNOTS)) * (len(x) - 1)).astype(int))
    x, y = x[ranks], np.maximum.accumulate(y[ranks])
    is_step = (np.diff(x, prepend=-np.inf) > 0) & (np.diff(y, prepend=-np.inf) > 0)
    x, y = x[is_step], y[is_step]
    if len(x) < 2:
        return None
    secants = np.diff(y) / np.diff(x)
    # Fritsch and Carlson's bound on the slopes keeps each piece rising.
    limits = np.minimum(np.append(secants, np.inf), np.append(np.inf, secants))
    slopes = np.clip(interpolate.CubicSpline(x, y)(x, 1), limits / 3, 2 * limits)
    inner = interpolate.CubicHermiteSpline(x, y, slopes).c
    return x, np.column_stack([[0, 0, slopes[0], y[0]], inner, [0, 0, slopes[-1], y[-1]]])


def _regression(old: np.ndarray, new: np.ndarray, weights: np.ndarray, mixed: list[int], is_plain: np.ndarray) -> Any:
    """The linear map that changes only the `mixed` coordinates, and best predicts their new values. It may be None."""
    rows, dim = np.isfinite(new[:, mixed]).all(axis=1) & (weights > 0), old.shape[1]
    roots, matrix, inputs = np.sqrt(weights[rows, None]), np.eye(dim + 1, dim), [*np.flatnonzero(is_plain), dim]
    design = np.c_[old, np.ones(len(old))][np.ix_(rows, inputs)]
    matrix[np.ix_(inputs, mixed)] = np.linalg.lstsq(roots * design, roots * new[np.ix_(rows, mixed)])[0]
    return matrix if np.linalg.slogdet(matrix[:-1])[0] else None
