"""A user's target as a sampler sees it: a plain log density over a vector. Its draws go back to the user's units."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import is_alone
from jaxais.core import checks, functions, host
from jaxais.core.layout import Layout
from jaxais.core.marks import Marked
from jaxais.core.module import PyTree
from jaxais.core.target import Target
from jaxais.models import matching
from jaxais.models.exchanging import Table
from jaxais.models.kinds import Kinds
from jaxais.models.model import Model, Session, flat_parameters
from jaxais.transforms.chart import Chart
from jaxais.transforms.staircases import slopes, with_slopes


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """It is called as the log density over the chart's free coordinates."""

    kinds: Kinds
    chart: Chart
    layout: Marked  # of the positions that the target takes
    log_density: Any  # over those
    session: Session | None = None  # if the target is a model
    circles: tuple[tuple[int, float, float], ...] = ()  # among that model's parameters

    @classmethod
    def of(cls, target: Any, layout: Layout, kinds: Kinds) -> "View":
        """`layout` is that of the parameters in the user's units."""
        if isinstance(target, Model):
            session = target.session()
            chart, circles = matching.chart_of(session, kinds)
            chart = _in_order(chart, kinds, matching.sources(session) if kinds.exchangeable else None, layout)
            return cls(kinds, chart, Marked.of(target.layout), session.target, session, circles)
        low, high, is_periodic, is_integer = map(np.array, dataclasses.astuple(kinds)[:4])
        circles = tuple((i, kinds.low[i], kinds.high[i]) for i in np.flatnonzero(is_periodic).tolist())
        marked = Marked.of(layout, integers=is_integer, derived=low == high).replace(circles=circles)
        never = np.zeros_like(is_periodic)
        chart = _in_order(Chart(low, high, is_periodic, is_integer, never, never), kinds, np.arange(len(low)), layout)
        return cls(kinds, chart, marked, target)

    @property
    def target(self) -> Any:
        """What to give a sampler."""
        return _InPython(self) if isinstance(self.log_density, host.PythonTarget) else self

    @property
    def names(self) -> tuple[str, ...]:
        """Of the free coordinates, as nearly as they have names."""
        names = self.layout.names()
        if self.session is not None and len(names) == (own := self.session.model.own_layout).dim:
            names = own.names()
        return tuple(names[i] for i in self.chart.free)

    @property
    def components(self) -> Table:
        """The free coordinates of each exchangeable component, as far as they permute with it."""
        if not self.kinds.exchangeable:
            return ()
        table, free = np.array(self.kinds.exchangeable), self.chart.free
        table = table if self.session is None else matching.sources(self.session)[table]
        return tuple(map(tuple, np.searchsorted(free, table[:, np.isin(table, free).all(axis=0)]).tolist()))

    @property
    def is_cut(self) -> bool:
        """Whether the user has put bounds on a model's parameters."""
        return self.session is not None and bool(np.isfinite([self.kinds.low, self.kinds.high]).any())

    @property
    def wide(self) -> np.ndarray:
        """The free coordinates that are integers with many values."""
        return np.flatnonzero(self.chart.has_many_values[self.chart.free])

    def __call__(self, free: Array) -> Array:
        wide = self.wide
        return with_slopes(self._value, free, wide, *self.chart.bounds) if wide.size else self._value(free)

    def _value(self, free: Array) -> Array:
        x, log_jacobians = self.chart.outward(free)
        function = functions.unwatched("log_density", self.log_density)
        value = Target(function, _Drawn(self.layout.structure, self.layout.shapes, self.layout))(x)
        is_inside = jnp.all(log_jacobians > -jnp.inf)
        if self.is_cut:
            is_inside &= self.is_within_bounds(flat_parameters(self.session.model, x))  # type: ignore[union-attr]
        return jnp.where(is_inside, value + jnp.sum(log_jacobians), -jnp.inf)

    def is_within_bounds(self, parameters: Any) -> Any:
        low, high = (np.asarray(end, parameters.dtype) for end in (self.kinds.low, self.kinds.high))
        return ~((parameters < low) | (parameters > high)).any(axis=-1)

    def positions(self, free: Any) -> Any:
        """Flat ones. Outside a trace they are computed in NumPy, in the precision in which the target gets them."""
        if is_alone(free):
            free = np.asarray(free, float if isinstance(self.log_density, host.PythonTarget) else free.dtype)
        return self.chart.outward(free)[0]

    def values(self, free: Any, is_needed: Any = True) -> tuple[Marked, Any]:
        """What a result keeps of draws `(n, f)`, and its layout. Known values keep the precision that they have."""
        if self.session is None:
            layout, values = self.layout, self.positions(free)
        else:
            layout, values = self.session.values(self.positions(free), is_needed)
            layout = self._with_circles(layout)
        return layout, values.astype(free.dtype) if not checks.is_concrete(values) else np.asarray(values)

    def _with_circles(self, layout: Marked) -> Marked:
        """The parameters keep their order among the derived quantities."""
        own = self.session.model.own_layout  # type: ignore[union-attr]
        places: dict[Any, Any] = dict(
            zip(np.flatnonzero(~own.mask("derived")), np.flatnonzero(~layout.mask("derived")), strict=True)
        )
        return layout.replace(circles=tuple((int(places[index]), low, high) for index, low, high in self.circles))


def _in_order(chart: Chart, kinds: Kinds, sources: Any, layout: Layout) -> Chart:
    """`sources` holds the coordinate that each parameter follows, or −1."""
    if not kinds.exchangeable:
        return chart
    ordered = sources[firsts := [row[0] for row in kinds.exchangeable]]
    is_plain = (ordered >= 0) & (~chart.is_periodic & ~chart.is_integer & (chart.low < chart.high))[ordered]
    if not is_plain.all() or any(len(set(ends[ordered])) > 1 for ends in (chart.low, chart.high)):
        raise ValueError(
            f"The exchangeable components are ordered by {layout.names()[firsts[0]]} and its like, which must be plain "
            "real numbers with the same bounds. Name a parameter such as their means first."
        )
    return dataclasses.replace(chart, ordered=tuple(ordered.tolist()))


@dataclasses.dataclass(frozen=True)
class _Drawn(Layout):
    """It gives the target integers where it has them."""

    marked: Marked

    def unflatten(self, flat: Array) -> PyTree:
        return self.marked.draws(flat)


@dataclasses.dataclass(frozen=True, eq=False)
class _InPython(host.PythonTarget):
    """A view of a target that is evaluated in Python."""

    view: View

    @property
    def has_gradient(self) -> bool:
        return self.view.log_density.has_gradient

    def __call__(self, free: Array) -> Array:
        return self.view(free)

    def at(self, positions: np.ndarray, with_gradients: bool) -> tuple[np.ndarray, Any]:
        view = self.view
        x, log_jacobians = view.chart.outward(positions)
        given = np.array(x)  # NumPy code may write to its argument
        if view.is_cut:  # a model's likelihood is not called at NaN
            given[~view.is_within_bounds(view.session.parameters(x))] = np.nan  # type: ignore[union-attr]
        values, gradients = view.log_density.at(view.layout.draws(given), with_gradients)
        totals = log_jacobians.sum(axis=1)
        with np.errstate(all="ignore"):
            values = np.where(totals > -np.inf, values + totals, -np.inf)
            if not with_gradients:
                return values, None
            flat = np.concatenate([np.reshape(leaf, (len(x), -1)) for leaf in jax.tree.leaves(gradients)], axis=1)
            flat = view.chart.pulled_back(x, log_jacobians, flat)
            if view.wide.size:
                flat[:, view.wide] = slopes(np, self._values, positions, values, view.wide, *view.chart.bounds)
            return values, flat

    def _values(self, points: np.ndarray) -> np.ndarray:
        return self.at(points.reshape(-1, points.shape[-1]), False)[0].reshape(points.shape[:-1])
