"""Models and kinds of parameter, flattened to the stages as a plain problem over a vector with bounds."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxais._jax.staging import is_alone
from jaxais.auto.arguments import Arguments
from jaxais.auto.driver import evaluators
from jaxais.auto.explore import circles
from jaxais.auto.results.direct import Working
from jaxais.core import checks
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.core.target import NUMPYRO_ADVICE
from jaxais.models import exchanging, kinds, matching
from jaxais.models.kinds import Kinds
from jaxais.models.model import Model
from jaxais.models.view import View
from jaxais.transforms.chart import largest_integer
from jaxais.transforms.space import Space

_WITNESSES = 8  # of the claim that components are exchangeable


def flattened(
    target: Any,
    init: PyTree,
    *,
    budget: Any,
    bounds: Any,
    periodic: PyTree,
    integer: PyTree,
    scale: PyTree,
    tolerance: Any,
    draws: PyTree,
    exchangeable: Any = None,
) -> tuple[View | None, Arguments]:
    """The view of the target, or None if the stages can take it as it is; and the arguments for the stages."""
    if isinstance(target, Model):
        table = exchanging.table_of(exchangeable, target.own_layout)
        found: Any = Kinds.of_model(target.own_layout, bounds, periodic, integer)
        view = View.of(target, target.own_layout, dataclasses.replace(found, exchangeable=table))
        assert view.session is not None
        point, widths = matching.start_of(view.session, init, scale)
        if draws is not None:
            values = _rows(target.checked_values("draws", draws, target.own_layout), target.own_layout, point.dtype)
            draws, widths = matching.positions_of("draws", view.session, values), None if scale is None else widths
        return view, _over_the_chart(view, point, widths, draws, budget, tolerance)
    if init is None:
        raise TypeError(
            "init is needed, unless the target is a model, such as from_prior or interop.from_pymc returns. "
            + NUMPYRO_ADVICE
        )
    if bounds is not None or periodic is not None or integer is not None or exchangeable is not None:
        position = checks.finite("init", init)
        layout = Layout.of_point("init", position)
        with jax.ensure_compile_time_eval():
            point = layout.flatten("init", position)
        table = exchanging.table_of(exchangeable, layout)
        if (found := Kinds.of_position(layout, point, bounds, periodic, integer, bool(table))) is not None:
            view = View.of(target, layout, dataclasses.replace(found, exchangeable=table))
            widths = None if scale is None else kinds.spread("scale", scale, layout, point.dtype)
            draws = None if draws is None else _rows(draws, layout, point.dtype)
            return view, _over_the_chart(view, point, widths, draws, budget, tolerance)
    return None, Arguments.of(init, budget, bounds, scale, tolerance, draws)


def _rows(draws: PyTree, layout: Layout, dtype: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return layout.flatten("draws", checks.finite("draws", draws, dtype)).reshape(-1, layout.dim)


def _over_the_chart(view: View, point: Any, widths: Any, draws: Any, budget: Any, tolerance: Any) -> Arguments:
    """From the flat position, its scale and the draws."""
    chart, dtype = (
        view.chart,
        jax.dtypes.canonicalize_dtype(point.dtype) if view.session is None else view.session.model.dtype,
    )
    point, widths, draws = (
        x if x is None or not checks.is_concrete(x) else np.asarray(x, dtype) for x in (point, widths, draws)
    )
    if chart.ordered:
        point, widths, draws = _in_order(view, point, widths, draws)
    xp: Any = np if checks.is_concrete(point) else jnp
    low: Any
    high: Any
    is_periodic, is_integer, (low, high) = chart.is_periodic[chart.free], chart.is_integer[chart.free], chart.bounds
    point = _inside(xp, chart.inward(point), low, high, view.session is not None).astype(dtype)
    for i in np.flatnonzero(is_integer & (np.abs(point) > largest_integer()))[:1] if xp is np else []:
        raise ValueError(
            f"{view.names[i]} is an integer, but starts at {point[i]:.3g}, which JAX's integers cannot hold."
        )
    if is_periodic.any():
        period = np.where(is_periodic, high - low, 0)
        first = point - circles.FIRST_CUT * period
        low, high = xp.where(is_periodic, first, low), xp.where(is_periodic, first + period, high)
    if widths is not None:
        widths = (widths * np.ones(len(chart.low), dtype))[chart.free]
    if draws is not None:
        # Spread over their cells, so that even an integer that never changed has a width.
        cells = (np.arange(len(draws))[:, None] * np.sqrt(2 + np.arange(len(low)) + circles.FIRST_CUT)) % 1 - 0.5
        draws = chart.inward(draws) + (0.98 * cells * is_integer).astype(dtype)
        if is_periodic.any():
            with jax.ensure_compile_time_eval():
                whole = circles.Circles.among(jnp.asarray(low, dtype), jnp.asarray(high, dtype), is_periodic, ())
                some = jnp.asarray(draws[:: 1 + len(draws) // 1000])
                cut = whole.cut_away_from(some, jnp.full(len(some), 1 / len(some), dtype))
                low, high, draws, point = cut.low, cut.high, *(whole.wrapped_into(cut, x) for x in (draws, point))
    layout = Working(jax.tree.structure(0), (point.shape,), view.names)
    given = Arguments.of(point, budget, (low, high), widths, tolerance, draws, layout)
    if is_periodic.any() and draws is None:
        assert given.bounds is not None
        whole = circles.Circles.among(given.bounds.low, given.bounds.high, is_periodic, view.components)
        given = dataclasses.replace(given, bounds=whole)
    if chart.ordered and is_alone(view.log_density):
        _check_exchangeable(view, given)
    return dataclasses.replace(given, components=view.components)


def _in_order(view: View, point: Any, widths: Any, draws: Any) -> tuple[Any, Any, Any]:
    """The same with the components in order. Those of the start are moved apart if they tie."""
    if not checks.is_concrete((point, widths, draws)):
        raise TypeError("With exchangeable, init, scale and draws cannot be traced: give them in NumPy.")

    def ordered(points: np.ndarray) -> np.ndarray:
        if (session := view.session) is None:
            return exchanging.in_order(points, view.kinds.exchangeable)
        with jax.ensure_compile_time_eval():
            values = exchanging.in_order(session.parameters(points), view.kinds.exchangeable)
            return np.array(matching.positions_of("exchangeable", session, values))

    point, places = ordered(point[None])[0], list(view.chart.ordered)
    low, high, own = view.chart.low[places[0]], view.chart.high[places[0]], np.sort(point[places])
    if np.any(np.diff(own) == 0) or own[-1] >= high:
        width = 1 if widths is None else np.broadcast_to(widths, point.shape)[places[0]]
        own = np.linspace(max(own[0] - width, low), min(own[-1] + width, high), len(own) + 2)[1:-1]
    point[places] = own
    if widths is not None and high < np.inf:
        widths = np.where(np.isin(np.arange(len(point)), places[1:]), widths / (high - own[0]), widths)
    return point, widths, None if draws is None else ordered(draws)


def _check_exchangeable(view: View, given: Arguments) -> None:
    """At a few points near the start."""
    space = Space.around(given.init, given.bounds, given.scale)  # type: ignore[arg-type]
    noise = np.random.default_rng(0).normal(size=(_WITNESSES, given.layout.dim)).astype(given.init.dtype)
    points = view.positions(space.constrain(space.centres[0] + space.widths[0] * noise / 2)[0])
    plain = dataclasses.replace(view, chart=dataclasses.replace(view.chart, ordered=()))
    evaluator = evaluators.evaluator_of(plain.target, given.layout, given.init.dtype)

    def log_density(points: np.ndarray) -> np.ndarray:
        free = plain.chart.inward(points).astype(given.init.dtype)
        is_inside = np.all((free >= plain.chart.bounds[0]) & (free <= plain.chart.bounds[1]), axis=1)
        values = evaluator.for_batches(len(free), False)(jax.device_put(np.where(is_inside[:, None], free, free[0])))[0]
        return np.where(is_inside, values - plain.chart.outward(free)[1].sum(axis=1), -np.inf)

    exchanging.check(log_density, points, view.kinds.exchangeable, view.session)


def _inside(xp: Any, point: Any, low: np.ndarray, high: np.ndarray, is_needed: bool) -> Any:
    """A model's own start knows nothing of the user's bounds, so it is moved within them."""
    if not is_needed:
        return point
    margin = np.minimum(high - low, 1) / 2
    return xp.where(point <= low, low + margin, xp.where(point >= high, high - margin, point))
