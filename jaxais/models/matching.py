"""What a user says of a model's parameters in their own units, carried over to its positions.

Most parameters are a monotone function of one coordinate of the position. Which one is found by moving each coordinate
in turn, so no kind of model has to say.
"""

from typing import Any

import jax
import numpy as np

from jaxais.core import checks
from jaxais.core.module import PyTree
from jaxais.models import kinds as arguments
from jaxais.models.kinds import Kinds
from jaxais.models.model import Model, Session
from jaxais.transforms.chart import Chart

_FAR = 18.0, 36.0  # logits or probits at which an interval's parameter has reached its end


def chart_of(session: Session, kinds: Kinds) -> tuple[Chart, tuple[tuple[int, float, float], ...]]:
    """The chart of a model's positions, and each periodic parameter with its two ends."""
    model = session.model
    known, dim = model.coordinates, model.layout.dim
    low, high, is_integer, is_probit = (
        np.array(np.broadcast_to(column, dim)) for column in (known.low, known.high, known.is_integer, known.is_probit)
    )
    is_bounded, is_linked = np.isfinite(kinds.low) | np.isfinite(kinds.high), np.zeros(dim, bool)
    is_periodic, circles = (
        (np.array(kinds.periodic) | (model._periodic & ~is_bounded)) & ~model.own_layout.mask("derived"),
        [],
    )
    if is_bounded.any() or is_periodic.any():
        with jax.ensure_compile_time_eval():
            probe = _Probe(session)
            for i in np.flatnonzero(is_periodic).tolist():
                circles.append((i, *probe.ends(i, (kinds.low[i], kinds.high[i]))))
                low[probe.sources[i]], high[probe.sources[i]], is_linked[probe.sources[i]] = 0, 1, True
            for j, *ends in probe.limits(kinds, is_bounded & ~is_periodic):
                low[j], high[j] = max(low[j], ends[0]), min(high[j], ends[1])
    return Chart(low, high, is_linked, is_integer, is_linked, is_probit), tuple(circles)


def sources(session: Session) -> np.ndarray:
    """For each parameter, the one coordinate that it follows, or −1."""
    with jax.ensure_compile_time_eval():
        return _Probe(session).sources


class _Probe:
    """A model's parameters near its start.

    Attributes:
        sources: for each parameter, the one coordinate that it follows, or −1.
    """

    def __init__(self, session: Session) -> None:
        model, self.session = session.model, session
        self._names, start = model.own_layout.names(), model.layout.flatten("init", model.init)
        self._start = _concrete(start) if checks.is_concrete(start) else np.zeros(len(start))
        moved = self._at(self._start + np.eye(len(self._start) + 1, len(self._start), -1) * (1 + abs(self._start) / 8))
        self._values, changes = moved[0], moved[1:] - moved[0]
        follows = (changes != 0) & ~model.own_layout.mask("integers", "tied")
        self.sources = np.where(follows.sum(axis=0) == 1, follows.argmax(axis=0), -1)
        self._rises = changes[self.sources, np.arange(len(self.sources))] > 0

    def _at(self, points: np.ndarray) -> np.ndarray:
        return _concrete(self.session.parameters(points))

    def ends(self, i: int, bounds: tuple[float, float]) -> tuple[float, float]:
        """Of the support of the periodic parameter `i`."""
        if self.sources[i] < 0:
            raise ValueError(
                f"{self._names[i]} is periodic, so it needs a continuous prior of its own, on an interval."
            )
        points = np.tile(self._start, (4, 1))
        points[:, self.sources[i]] = -_FAR[1], -_FAR[0], _FAR[0], _FAR[1]
        low, almost_low, almost_high, high = np.sort(self._at(points)[:, i])
        if not max(almost_low - low, high - almost_high) < (slack := 1e-4 * (high - low)) < np.inf:
            raise ValueError(f"{self._names[i]} is periodic, so its prior must lie on an interval of one period.")
        if bounds[0] > low + slack or bounds[1] < high - slack:
            raise ValueError(f"{self._names[i]} is periodic on ({low:.6g}, {high:.6g}), which bounds must not cut.")
        return float(0 if abs(low) < 1e-6 * slack else low), float(high)

    def limits(self, kinds: Kinds, wanted: np.ndarray) -> list[tuple[int, float, float]]:
        """Coordinates, with bounds that stand for those of the `wanted` parameters.

        The rest are bounded by the density alone, which is as right but less accurate.
        """
        wanted, ends = wanted & (self.sources >= 0), np.array([kinds.low, kinds.high])
        try:
            moved = _concrete(self.session.positions(np.where(wanted & np.isfinite(ends), ends, self._values)))
        except NoInverse:
            return []
        found: list[Any] = []
        for i in np.flatnonzero(wanted):
            # A bound at the end of the support, or beyond it, has no position, or one at the end of the numbers.
            is_inside = np.isfinite(ends[:, i]) & np.isfinite(places := moved[:, self.sources[i]])
            is_inside &= (np.abs(places) < _FAR[1]) | np.isclose(places, ends[:, i])
            places = np.where(is_inside, places, np.array([-np.inf, np.inf]) * (1 if self._rises[i] else -1))
            found.append((int(self.sources[i]), *sorted(places)))
        return found


class NoInverse(TypeError):
    """The model cannot find the position of a value."""


def _concrete(array: Any) -> np.ndarray:
    if not checks.is_concrete(array):
        raise TypeError("bounds and periodic parameters need priors that are not traced: build those outside jit.")
    return np.array(array, float)


def start_of(session: Session, init: PyTree, scale: PyTree) -> tuple[Any, Any]:
    """The flat position and its scale, from a user's `init` and `scale` for all, some or none of the parameters."""
    model = session.model
    with jax.ensure_compile_time_eval():
        point, widths = model.layout.flatten("init", model.init), model.coordinates.scale
        if (init is None or init is model.init) and scale is None:
            return point, widths
        values = _concrete(session.parameters(point[None]))[0]
        if init is not None and init is not model.init:
            given = _some("init", checks.finite("init", init), model)
            values = np.where(np.isnan(given), values, given)
            point = positions_of("init", session, values[None])[0]
        if scale is not None:
            steps = np.nan_to_num(_some("scale", checks.positive("scale", scale), model))
            moves = np.abs(
                _concrete(session.positions(values + np.outer([1, -1], steps)))
                - _concrete(session.positions(values[None]))
            )
            # A step that leaves the support on both sides says that all of the support is in question.
            reach = np.nan_to_num(np.fmax(*np.where(np.isfinite(moves), moves, np.nan)), nan=2.0)
            widths = np.where(reach > 0, reach, 1 if widths is None else widths)
    return point, widths


def _some(name: str, given: PyTree, model: Model) -> np.ndarray:
    """Flat, with NaN for each parameter that is left out."""
    return _concrete(arguments.spread(name, arguments.filled(name, given, np.nan, model.own_layout), model.own_layout))


def positions_of(name: str, session: Session, values: Any) -> Any:
    """The positions of a user's flat parameters `(n, p)`, which must lie inside the support."""
    try:
        points = session.positions(values)
    except NoInverse as error:
        raise TypeError(f"{name} cannot be given for this model. {error}") from None
    if checks.is_concrete(points) and not np.isfinite(points := np.asarray(points)).all():
        row = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        back, given = (
            _concrete(session.parameters(np.nan_to_num(points[row : row + 1], posinf=0, neginf=0)))[0],
            np.asarray(values)[row],
        )
        i = np.argmax(~np.isclose(back, given, rtol=1e-3, atol=0))
        raise ValueError(
            f"{name} must lie inside the model's support, in its own units, but "
            f"{session.model.own_layout.names()[i]} is {given[i]:.6g}."
        )
    return points
