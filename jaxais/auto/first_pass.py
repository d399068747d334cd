"""The part of `sample` that most targets need, for vectorising over many of them.

It searches and fits just as `sample` does, since a shorter search would lose modes without a sign. But it makes fewer
final draws, and where `sample` would learn a map it only raises an alarm.
"""

import dataclasses
from typing import Any

from jax import Array

from jaxais.auto import flattening
from jaxais.auto.bridge.importance import Integrating
from jaxais.auto.driver import derivatives, evaluators, machine
from jaxais.auto.driver.stage import Findings
from jaxais.auto.method import Start
from jaxais.auto.results.direct import conclude
from jaxais.auto.results.fit import Fit
from jaxais.auto.results.reported import Reported
from jaxais.core.module import Module

_FINAL_DRAWS = 16_384


def first_pass(key: Array, log_density: Any, **options: Any) -> Fit:
    """Under a trace. The `options` are those of `flattening.flattened`."""
    view, given = flattening.flattened(log_density, **options)
    target = evaluators.traced_target(log_density if view is None else view.target, given.layout, given.init.dtype)
    start = given.start(key, has_gradient=evaluators.is_differentiable(target, given.init), is_dense=True)
    is_spent = not given.is_open and given.tolerance is None  # a budget that the user means to spend
    plan = start.plan if is_spent else dataclasses.replace(start.plan, final=min(start.plan.final, _FINAL_DRAWS))
    start = start.replace(plan=plan, bounds=derivatives.fixed(start.bounds))
    stages = *start.stages[:-1], _WithoutTheMap
    fit = machine.sample_in_a_trace(_WithoutADetour(start), stages, conclude, target)._cut(given.layout)
    return fit if view is None else Reported.of(fit, view)


class _WithoutADetour(Module):
    start: Start

    detour = ()

    def finish(self) -> Findings:
        return self.start.finish()


class _WithoutTheMap(Integrating):
    @classmethod
    def begin(cls, found: Findings) -> Any:
        alarms = {} if found.needs_map is None else {"misfit": found.needs_map}
        return super().begin(found.replace(alarms=found.alarms | alarms))
