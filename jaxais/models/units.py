"""A model as the target of a sampler that `run` drives, and weighted draws in a model's own units."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxais._jax import staging
from jaxais._jax.guards import at_full_precision
from jaxais._jax.program import Program
from jaxais._jax.widening import in_float64
from jaxais.core import checks, host, roundoff
from jaxais.core.functions import unwatched, user_function
from jaxais.core.layout import Layout
from jaxais.core.marks import Marked
from jaxais.core.module import Module, PyTree, static
from jaxais.core.target import LogDensity
from jaxais.estimates import report
from jaxais.estimates.base import Estimates
from jaxais.estimates.sums import RunningSums
from jaxais.models import matching
from jaxais.models.kinds import Kinds
from jaxais.models.model import Model, at_each
from jaxais.models.view import View
from jaxais.transforms.bounds import Bounds

DensityOrModel = LogDensity | Model

_MOST_ASTRAY = 1e-3  # of the mass, beyond the reach of a prior's quantiles


class Modelled(Module):
    """It is called as the log density over positions whose coordinates range over the whole line."""

    log_density: LogDensity
    values: Callable[[Array], Array]  # from flat positions `(n, d)` to flat values in the model's units
    surroundings: Callable[[], tuple[Array, Array, Array]]  # as in `_Positions`
    layout: Layout = static()  # of the positions
    source: "_Positions | None" = static()  # None once it is `traced`
    traced_layout: Marked | None = static(default=None)

    @classmethod
    def of(cls, model: Model) -> Self:
        """Over the model's own positions, where the integral of the density is the evidence."""
        return cls._of(_Positions, model, None)

    @classmethod
    def for_chains(cls, model: Model, bounds: Any) -> Self:
        """Its periodic coordinates wind on without end, and its bounded ones are mapped to the whole line."""
        return cls._of(_Wound, model, bounds)

    @classmethod
    def _of(cls, kind: "type[_Positions]", model: Model, bounds: Any) -> Self:
        kinds = Kinds.of_model(model.own_layout, bounds, None, None)
        known = vars(model).setdefault("_positions_by_kind", {})  # so that this model's next sampler compiles nothing
        if (kind, kinds) not in known:
            known[kind, kinds] = kind(model, kinds)
        source = known[kind, kinds]
        functions = unwatched("log_density", source.log_density), user_function("model", source.values)
        return cls(*functions, unwatched("model", source.surroundings), model.layout, source)

    def traced(self) -> Self:
        """Known by its operations, with its data as arrays, so that the same model of other data compiles nothing."""
        if (source := self.source) is None:
            return self
        if source.is_on_host:
            values = user_function("model", source.values_in_range)
            return self.replace(values=values, traced_layout=source.in_range) if source.in_range.units else self
        point, free = jax.ShapeDtypeStruct((self.layout.dim,), source.model.dtype), staging.is_outermost()
        with at_full_precision():
            density = Program.of(source.log_density, jax.eval_shape(self.layout.unflatten, point), free_numbers=free)
            values = Program.of(source.value_in_range, point, free_numbers=free)
        functions = density, jax.tree_util.Partial(at_each, values), Program.of(source.surroundings)
        return type(self)(*functions, self.layout, None, source.in_range)

    def __call__(self, position: PyTree) -> Array:
        return self.log_density(self.layout.unflatten(ravel_pytree(position)[0]))

    def inward(self, start: PyTree) -> PyTree:
        """The positions of chains, from their values."""
        assert self.source is not None
        model = self.source.model
        values = model.own_layout.flatten("start", model.checked_values("start", start, model.own_layout))
        if values.ndim != 2:
            raise ValueError(f"start must hold the parameters {model.own_layout}, each with a leading chain axis.")
        points = jnp.asarray(matching.positions_of("start", model.session(), values), model.dtype)
        return self.layout.unflatten(self.source.unconstrained(points))

    def outward(self, layout: Layout, points: Array) -> Array:
        """Flat values, from flat positions with any leading axes."""
        values = self.values(points.reshape(-1, self.layout.dim))
        return values.reshape(*points.shape[:-1], values.shape[-1])

    def own(self, layout: Layout) -> Marked:
        """The layout of the values."""
        return self.traced_layout or self.source.own  # type: ignore[union-attr]

    def require_draws(self, keep_samples: bool) -> None:
        """Refuse a run that keeps only sums, if they cannot give its estimates."""
        if (own := self.own(self.layout)).circles and not keep_samples:
            name = own.names()[own.circles[0][0]]
            raise ValueError(f"{name} is periodic, and circular estimates need the draws: pass keep_samples=True.")

    def with_model(self, result: Any) -> Any:
        """The result with the code of its model, which cannot pass through a compiled program."""
        is_kept = self.source is not None and isinstance(result, Estimates) and checks.is_concrete(result)
        return result.set_fields(model=self.source.model) if is_kept else result  # type: ignore[union-attr]


class _Positions:
    """A model's own."""

    def __init__(self, model: Model, kinds: Kinds) -> None:
        self.model, self._view = model, View.of(model, model.own_layout, kinds)
        chart = self._view.chart
        if len(chart.free) < len(chart.low):
            raise ValueError(
                f"{model.layout.names()[np.argmax(chart.low == chart.high)]} can take only one value, so this sampler "
                "cannot move it. Fix it at that value in the model."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._view.kinds)

    @property
    def is_on_host(self) -> bool:
        return isinstance(self._view.log_density, host.PythonTarget)

    def unconstrained(self, positions: Array) -> Array:
        """From the model's flat positions to these."""
        return positions

    def log_density(self, position: PyTree) -> Array:
        return self.model.log_density(position)

    def values(self, points: Array) -> Array:
        return self._view.values(self._free(points))[1]

    def value(self, point: Array) -> Array:
        return self.values(point[None])[0]

    @functools.cached_property
    def in_range(self) -> Marked:
        """`own`, with units if the values near the mode are too large or too small for float32."""
        model = self.model
        if not model.has_extreme_numbers:
            return self.own
        with staging.outside_any_trace():
            start = self.unconstrained(model.layout.flatten("init", model.init)[None])[0]
        points = roundoff.typical_points(lambda x: self.log_density(model.layout.unflatten(x)), start)
        with staging.outside_any_trace():
            values = np.asarray(self.values(jnp.asarray(points))) if len(points) else np.zeros((0, self.own.dim))
        return self.own.with_units_for(values, np.ones(len(values)), model.dtype)

    def values_in_range(self, points: Array) -> Array:
        return jax.vmap(self.value_in_range)(points)

    def value_in_range(self, point: Array) -> Array:
        if not self.in_range.units:
            return self.value(point)
        return in_float64(lambda wide: self.in_range.in_range(self.value(wide), point.dtype), point)

    def _free(self, points: Array) -> Array:
        """The view's coordinates."""
        return self._view.chart.inward(points)

    @functools.cached_property
    def own(self) -> Marked:
        layouts = []
        point = jax.ShapeDtypeStruct((1, self.model.layout.dim), self.model.dtype)
        jax.eval_shape(lambda points: layouts.append(self._view.values(points)[0]), point)
        return layouts[0]

    def surroundings(self) -> tuple[Array, Array, Array]:
        """For each coordinate: where a run starts by default, how widely, and how far the map to values is accurate."""
        model, known = self.model, self.model.coordinates
        centre = self.unconstrained(model.layout.flatten("init", model.init)[None])[0]
        widths, reach = jnp.minimum(1 if known.scale is None else known.scale, 1), known.reach
        return centre, jnp.full_like(centre, widths), jnp.full_like(centre, reach)


class _Wound(_Positions):
    def __init__(self, model: Model, kinds: Kinds) -> None:
        super().__init__(model, kinds)
        chart = self._view.chart
        ends = np.where(chart.is_periodic, [[-np.inf], [np.inf]], chart.bounds).astype(model.dtype)
        self._bounds = Bounds(*ends) if np.isfinite(ends).any() else None

    def unconstrained(self, positions: Array) -> Array:
        free = self._view.chart.inward(positions)
        return free if self._bounds is None else self._bounds.unconstrain(free)

    def log_density(self, position: PyTree) -> Array:
        free, log_jacobian = self._with_log_jacobian(self.model.layout.flatten("position", position))
        return self._view(free) + log_jacobian

    def _free(self, points: Array) -> Array:
        return self._with_log_jacobian(points)[0]

    def _with_log_jacobian(self, points: Array) -> tuple[Array, Any]:
        return (points, 0) if self._bounds is None else self._bounds.with_log_jacobian(points)

    def surroundings(self) -> tuple[Array, Array, Array]:
        centre, widths, reach = super().surroundings()
        if self._bounds is not None:  # the model's own start may lie beyond the user's bounds
            centre = jnp.where((self._bounds.is_ray | self._bounds.is_interval) & ~(abs(centre) < 4), 0, centre)
        return centre, jnp.where(self._view.chart.is_periodic, 0.1, widths).astype(centre.dtype), reach


def alarms_of_positions(sums: RunningSums, astray: Array) -> dict[str, Array]:
    """What a model's values cannot show. `sums` are of its positions, and `astray` is the mass beyond their reach."""
    sums, astray = jax.lax.stop_gradient((sums, astray))
    is_coarse = report.is_too_narrow(jnp.sqrt(sums.variances), report.spacing(jnp, sums.mean))
    alarms = {"coarse": jnp.any(is_coarse) & (sums.ess >= report.MIN_ESS), "tail": astray > _MOST_ASTRAY}
    return {name: sign.astype(jnp.int32) for name, sign in alarms.items()}
