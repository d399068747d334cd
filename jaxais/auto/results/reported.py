"""The result of `sample` for a model or for special kinds of parameter: the stages' own result, in the user's units."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import is_alone
from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.auto.results.direct import Direct, Working
from jaxais.auto.results.fit import Annealed, Fit, OtherBounds
from jaxais.core import checks, host, memory
from jaxais.core.layout import Layout
from jaxais.core.marks import Marked
from jaxais.core.module import static
from jaxais.estimates.sums import RunningSums, summed
from jaxais.models import carrying, exchanging
from jaxais.models.kinds import Kinds
from jaxais.models.model import Model
from jaxais.models.units import alarms_of_positions
from jaxais.models.view import View

_adjusted = jax.jit(Annealed.adjusted, static_argnums=2)


class Reported(Fit):
    """Its draws and estimates are in the user's units, and its `proposals` over the coordinates of the stages."""

    fit: Direct
    _kinds: Kinds = static()

    @property
    def ADVICE_ON_SUPPORT(self) -> str:  # type: ignore[override]
        if Marked.of(self.layout).is_own:
            return "Look for NaN or impossible values in the data, or give an init at which the likelihood is finite."
        return Direct.ADVICE_ON_SUPPORT

    @classmethod
    def of(cls, fit: Direct, view: View) -> Self:
        """Checked, unless it is traced."""
        xp: Any = np if is_alone(fit) else jnp  # NumPy compiles nothing
        free, log_weights, tally = xp.asarray(fit.points), xp.asarray(fit.log_weights), fit.tally
        # The point at which the target was +inf or NaN, if it was, goes along as one more draw.
        worst = xp.where(xp.asarray(tally.met_fault), xp.asarray(tally.infinite_at), free[0])
        layout, values = view.values(xp.concatenate([free, worst[None]]), xp.append(log_weights > -np.inf, False))
        if xp is np:
            memory.require_room(
                "These draws with their derived quantities",
                5 * values.nbytes,
                "Derive fewer quantities, or lower the budget.",
            )
            layout, values = _in_range(layout, values, log_weights)
        points, worst = jax.device_put((values[:-1], values[-1]))
        reach = np.inf if view.session is None else view.session.model.coordinates.reach
        is_astray = (abs(view.positions(free)) > reach).any(axis=1)
        sums, alarms = _summed(fit.sums, fit.log_weights, points, is_astray, fit.rounds)
        sums = sums if fit._annealed is None else _adjusted(fit._annealed, sums, 2 * SETTINGS.pairs)
        if view.session is None:  # the values are the coordinates, whose own check names the parameter
            alarms = {}
        fields = (
            fit.log_weights,
            fit.proposals,
            points,
            sums,
            tally.replace(infinite_at=worst),
            fit.alarm_counts | alarms,
        )
        vector = Layout(fit.layout.structure, fit.layout.shapes)
        result = cls(*fields, fit.rounds, layout, fit.replace(layout=vector), view.kinds)
        return result.set_fields(model=view.session.model if view.session is not None and xp is np else None).check()

    @host.with_own_errors
    def draw(self, key: Array, log_density: Any, *, budget: int, tolerance: float | None = None) -> "Reported":
        view, fit = self._viewed(log_density)
        return Reported.of(fit.draw(key, view.target, budget=budget, tolerance=tolerance), view)

    @host.with_own_errors
    def reweight(self, log_density: Any) -> "Reported":
        view, fit = self._viewed(log_density)
        return Reported.of(fit.reweight(view.target), view)

    @property
    def _annealing(self) -> Annealed | None:
        return self.fit._annealed

    def _for_modes(self) -> tuple[Any, ...]:
        return self.fit._for_modes()

    def _viewed(self, target: Any) -> tuple[View, Direct]:
        """The view of another target, which must have the coordinates of this run."""
        layout = Marked.of(self.layout)
        if isinstance(target, Model) != layout.is_own:
            wanted = "a model, as this run's target was" if layout.is_own else "a function, as this run's target was"
            raise TypeError(f"log_density must be {wanted}, not a {type(target).__name__}.")
        if layout.is_own and (
            target.own_layout.dim != len(self._kinds.low) or target.layout.dim != self.fit.layout.dim
        ):
            raise ValueError(
                f"log_density must have the parameters of this run, {layout}, but has {target.own_layout}."
            )
        view, bounds = View.of(target, layout, self._kinds), self.fit._space.bounds
        if layout.is_own and bounds is not None and checks.is_concrete(bounds):
            is_same = np.isclose(view.chart.bounds, np.array([bounds.low, bounds.high]), atol=1e-6).all(axis=0)
            for i in np.flatnonzero(~is_same & ~view.chart.is_periodic)[:1]:
                raise OtherBounds(
                    f"This model bounds {view.names[i]} differently from the model that was fitted, so that fit cannot "
                    "be reused. Call update or sample on the new model."
                )
        if view.session is not None and checks.is_concrete(self):
            chart = carrying.carried(view.chart, view.session, self.fit.points, self._drawn(), self.log_weights)
            view = dataclasses.replace(view, chart=chart)
        inner = self.fit.layout
        return view, self.fit.replace(layout=Working(inner.structure, inner.shapes, view.names))

    def _arguments(self, target: Any) -> dict[str, Any]:
        layout, kinds = Marked.of(self.layout), self._kinds
        ordering = {"exchangeable": exchanging.Known(kinds.exchangeable)}
        if layout.is_own:
            low, high, periodic = (
                target.own_layout.unflatten(np.array(x)) for x in (kinds.low, kinds.high, kinds.periodic)
            )
            return {"bounds": (low, high), "periodic": periodic} | ordering
        chart, start = View.of(None, layout, kinds).chart, self.fit._start()
        found = {"init": chart.outward(start["init"])[0], "periodic": kinds.periodic, "integer": kinds.integer}
        if "scale" in start:
            found["scale"] = np.ones_like(found["init"])
            found["scale"][chart.free] = start["scale"]
        ends = tuple(layout.unflatten(np.array(end, start["init"].dtype)) for end in (kinds.low, kinds.high))
        return {name: layout.unflatten(np.array(x)) for name, x in found.items()} | {"bounds": ends} | ordering

    def _drawn(self) -> np.ndarray:
        """The values of the parameters that are neither fixed nor derived."""
        layout = Marked.of(self.layout)
        return layout.in_units(np.asarray(self.points))[:, ~layout.mask("derived")]

    def _spacing(self, point: np.ndarray) -> np.ndarray:
        spacing, layout, bounds = super()._spacing(point), Marked.of(self.layout), self.fit._space.bounds
        if not layout.is_own and bounds is not None:
            free = np.less(self._kinds.low, self._kinds.high)
            spacing[free] = np.maximum(spacing[free], bounds.spacing(np.asarray(self.fit.sums.mean)))
        return spacing

    def _bounds(self) -> np.ndarray | None:
        return None if Marked.of(self.layout).is_own else np.array([self._kinds.low, self._kinds.high])


def _in_range(layout: Marked, values: np.ndarray, log_weights: np.ndarray) -> tuple[Marked, np.ndarray]:
    """The values in the type of the weights. A model's are in units whose squares neither overflow nor vanish."""
    with np.errstate(all="ignore"):
        weights, dtype = np.exp(log_weights - log_weights.max()), log_weights.dtype
        layout = layout.with_units_for(values[:-1][weights > 0], weights[weights > 0], dtype)
        return layout, layout.in_range(values, dtype).astype(dtype, copy=False)


@functools.partial(jax.jit, static_argnames="rounds")
def _summed(
    inner: RunningSums, log_weights: Array, points: Array, is_astray: Array, rounds: tuple[int, int]
) -> tuple[RunningSums, dict[str, Array]]:
    """The sums of the draws in the user's units, and the alarms that the stages' coordinates give."""
    sums = summed(points, log_weights, rounds).with_bias(inner.bias)
    return sums, alarms_of_positions(inner, jnp.sum(jnp.where(is_astray, jax.nn.softmax(log_weights), 0)))
