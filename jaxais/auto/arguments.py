"""The arguments that `sample` and `Integrator` share, checked."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxais._jax.staging import is_outermost
from jaxais.archive import identity
from jaxais.auto.bridge.annealing.rounds import Outset
from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.auto.explore.circles import Circles, PeriodicStart
from jaxais.auto.learn import given
from jaxais.auto.method import Start
from jaxais.auto.plan import CAP, FIRST_BUDGET, MOST_DENSE_DIM, SPARSE_DIM, Plan, minimum_budget
from jaxais.auto.results.direct import checked_tolerance, require_room
from jaxais.core import checks
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.transforms.bounds import Bounds


@dataclasses.dataclass(frozen=True)
class Arguments:
    """Over the flat coordinates of `layout`."""

    layout: Layout
    budget: int  # that the first pass is planned for
    limit: int  # of the whole run
    is_open: bool  # whether no budget was given, so that the run ends when it is right
    init: Array
    bounds: Bounds | None
    scale: Array | None
    tolerance: Array | None
    draws: Array | None
    watch: Any = dataclasses.field(default=None, kw_only=True)  # is called with the run after each of its turns
    may_use_gradient: bool = True
    components: tuple[tuple[int, ...], ...] = ()  # the coordinates of each, if they are exchangeable
    is_rare: bool = False  # whether the target is the density of standard inputs within an event

    @classmethod
    def of(
        cls,
        init: PyTree,
        budget: Any,
        bounds: Any,
        scale: PyTree,
        tolerance: Any,
        draws: PyTree,
        layout: Layout | None = None,
    ) -> "Arguments":
        init = checks.finite("init", init)
        layout = layout or Layout.of_point("init", init)
        with jax.ensure_compile_time_eval():
            point = layout.flatten("init", init)
        is_open = budget is None
        budget = FIRST_BUDGET if is_open else checks.size("budget", budget)
        if not is_open:
            _require_budget(budget, layout.dim, minimum_budget(min(layout.dim, SPARSE_DIM)))
        if layout.dim > SPARSE_DIM and is_outermost():
            kept, advice = SETTINGS.sparse_draws * SETTINGS.walkers, "Use mcmc.nuts, with keep_samples=False."
            require_room(kept, layout.dim, point.dtype, "With this init, even the chains' draws", advice)
        if draws is not None and scale is not None:
            raise ValueError("scale guides the exploring, which draws replaces: give only one of them.")
        limits = None if bounds is None else Bounds.of(bounds, layout, point)
        return cls(
            layout,
            budget,
            CAP if is_open else budget,
            is_open,
            point,
            limits,
            None if scale is None else layout.spread("scale", checks.positive("scale", scale, point.dtype)),
            checked_tolerance(tolerance, point.dtype),
            None if draws is None else given.checked_draws(draws, layout, limits, point.dtype),
        )

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("init", "bounds", "scale", "tolerance", "draws")}

    def digests(self) -> dict[str, Any]:
        """By which a checkpoint or a saved state knows them."""
        return {name: identity.of_arrays(value) for name, value in self.arrays.items()} | {"budget": self.budget}

    def start(self, key: Array, *, has_gradient: bool, is_dense: bool = False) -> Start:
        """A run that `is_dense` takes no sparse map, which only Python can fit."""
        has_gradient &= self.may_use_gradient
        dim, dtype = self.layout.dim, self.init.dtype
        parts = key, self.init, self.bounds or Bounds.none(self.init), self.scale, self.tolerance, self.draws
        if dim > SPARSE_DIM and has_gradient and not (is_dense or self.is_rare or isinstance(self.bounds, Circles)):
            return Start(*parts, Plan.sparse(self.budget), Outset.of_a_large_target(self.limit, self.is_open))
        if dim > MOST_DENSE_DIM and self.is_rare:
            raise ValueError(f"inputs has {dim} dimensions, but probability takes at most {MOST_DENSE_DIM}.")
        if dim > MOST_DENSE_DIM:
            raise ValueError(
                f"init has {dim} dimensions, but sample takes more than {MOST_DENSE_DIM} only outside jit and vmap, "
                "for a target with a gradient and no periodic parameter. Otherwise its matrices grow as their square."
            )
        if not self.is_open:
            _require_budget(self.budget, dim, minimum_budget(dim))
        if is_outermost():
            require_room(max(self.budget, minimum_budget(dim)), dim, dtype)
        kind = PeriodicStart if isinstance(self.bounds, Circles) else Start
        return kind(*parts, self.dense_plan(has_gradient=has_gradient), components=self.components)

    def dense_plan(self, *, has_gradient: bool, needs_mixture: bool = False) -> Plan:
        dim, may_stop = self.layout.dim, self.tolerance is not None
        budget, needs_mixture = max(self.budget, minimum_budget(dim)), needs_mixture or isinstance(self.bounds, Circles)
        if self.is_rare:
            return Plan.of_an_event(budget, dim, may_stop=may_stop)
        hints = {"needs_mixture": needs_mixture, "has_scale": self.scale is not None}
        return Plan.of(budget, dim, has_gradient=has_gradient, may_stop=may_stop, **hints)


def _require_budget(budget: int, dim: int, least: int) -> None:
    if budget < least:
        raise ValueError(
            f"A budget of {budget} is too small for {dim} dimension(s): sample needs at least {least} evaluations. To "
            "stop as early as possible, raise it and pass tolerance."
        )
