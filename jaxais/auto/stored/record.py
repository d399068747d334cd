"""The stable record of a run of `sample`, from which any later release can go on.

A saved run holds its stage's arrays by name. Those that say what it has learned have names of their own, under
`record/`, which never change their meaning. So a stage can change freely: if its arrays no longer fit, the run goes on
from the record, by the *phase* that it had reached.

- "exploring": nothing can be relied on yet, so it starts again, and counts what it had spent.
- "fitting": it goes on refining the mixture.
- "searching": it fits a mixture to the peaks that the independent searches have counted.
- "mapping": it goes on fitting the map.
- "final": the proposal is fixed, and the final draws so far are kept.
- "annealing": it begins with short rounds again, from the map and the chains of the round under way.
"""

import dataclasses
import math
from collections.abc import Mapping as Lookup
from typing import Any

import jax
import numpy as np

from jaxais.auto.bridge.annealing.rounds import Outset
from jaxais.auto.bridge.annealing.stage import Annealing
from jaxais.auto.bridge.annealing.witnesses import Witnesses
from jaxais.auto.bridge.importance import Cloud, Integrating, IntegratingTheMap
from jaxais.auto.check.probing import Probing
from jaxais.auto.driver.machine import Stages
from jaxais.auto.driver.stage import Findings
from jaxais.auto.explore.peaks import Modes
from jaxais.auto.explore.searches import census
from jaxais.auto.explore.searches.stages import Orders, Polishing, Populating
from jaxais.auto.learn.patching import Patching
from jaxais.auto.learn.transport import Mapping
from jaxais.auto.method import Start
from jaxais.auto.plan import TURNS_PER_ROUND, Plan, probes
from jaxais.core.module import Module, static
from jaxais.core.tally import Counter, Tally
from jaxais.fit import densities
from jaxais.proposals.triangular.conditionals import Conditionals
from jaxais.proposals.triangular.mapped import Mapped
from jaxais.proposals.triangular.marginals import Marginals
from jaxais.proposals.triangular.sparse import Axes, Edges, SparseMap
from jaxais.proposals.triangular.transport import TriangularMap
from jaxais.transforms.shear import Shear
from jaxais.transforms.space import Bounds, Space

_ROUNDS = 4  # of refining, that a run is given so that it can judge its mixture again


def _under(stable: str, own: str, *names: str) -> dict[str, str]:
    return {own + name: f"record/{stable}/{name.rpartition('/')[2]}" for name in names}


_MARGINALS = "marginals/weights", "marginals/centres", "marginals/widths"
_CONDITIONALS = tuple(f"conditionals/{name}" for name in ("centre", "width", "order", "parents", "coefficients"))
_OF_A_MAP = *_MARGINALS, "shift", "factor", "whitener", *_CONDITIONALS
_GAUSSIANS = tuple(f"proposals/{name}" for name in ("centres", "factor", "whitener", "log_det"))

# From today's names of a stage's arrays to the stable ones. Each group keeps this order.
SEED = {"stage/found/seed": "record/seed"}
SPACE = _under("space", "stage/found/space/", "bounds/low", "bounds/high", "centres", "widths")
SHEAR = _under("space", "stage/found/space/shear/", "partners", "factors")
CALLS = _under("calls", "stage/found/tally/", "counts/high", "counts/low", "infinite_at")
MIXTURE = _under("mixture", "stage/found/mixture/", *_GAUSSIANS, "log_weights")
MAP = _under("map", "stage/found/mixture/map/", *_OF_A_MAP) | _under("map", "stage/found/mixture/", "share")
_EDGES, _AXES = ("children", "parents", "weights", "used"), ("directions", "stretches", "used")
_OF_A_SPARSE_MAP = "skews", *(f"axes/{name}" for name in _AXES), "shift", "globals", "knots", "coefficients", "pulls"
_OF_A_SPARSE_MAP += *(f"edges/{name}" for name in _EDGES), "centre", "width"
SPARSE_MAP = {f"stage/outset/map/{name}": f"record/sparse_map/{name}" for name in _OF_A_SPARSE_MAP}
SPARSE_MAP["stage/outset/map/shift"] = MAP["stage/found/mixture/map/shift"]  # which both maps have
ALARMS = _under("alarms", "stage/found/alarms/", "improper", "modes", "unexplored", "outlier", "searches", "agreed")
SIGNS = _under("signs", "stage/found/", "late_log_evidence", "has_neck", "suspect")
PEAKS = _under("peaks", "stage/found/modes/", *(name.replace("proposals", "gaussians") for name in _GAUSSIANS))
PEAKS |= _under("peaks", "stage/found/", "modes/values", "modes/visits", "unseen")
SUSPECT = SIGNS["stage/found/suspect"]
ORDERED, EARLIER = "record/search/orders/", "record/search/earlier"
ORDERS = {f"stage/found/orders/{name}": ORDERED + name for name in ("starts", "moves", "turns", "height")}
DRAWS = _under("draws", "stage/", "cloud/points", "cloud/log_denominators", "cloud/is_typical", "cloud/used")
DRAWS |= _under("draws", "stage/", "log_weights", "typical_nans")
OUTSET = _under("annealing", "stage/outset/", "places", "reason")
OUTSET |= _under("witnesses", "stage/outset/witnesses/", "places", "values", "log_mass")
LIMIT = _under("annealing", "stage/outset/", "limit/high", "limit/low", "is_open")
# The points that are asked for; and in the final phase, what is needed to weigh them.
BATCH = _under("batch", "batch/", "points", "places", "log_jacobians")
BATCH |= {"batch/notes/0": "record/batch/log_denominators", "batch/notes/1": "record/batch/is_typical"}
POINTS = BATCH["batch/points"]
_STABLE = SEED | SPACE | SHEAR | CALLS | MIXTURE | MAP | ALARMS | SIGNS | _under("map", "stage/map/", *_OF_A_MAP)
_STABLE |= SPARSE_MAP | PEAKS | OUTSET | LIMIT | _under("map", "stage/outset/map/", *_OF_A_MAP)


def stable_name(name: str, phase: str) -> str:
    """The name under which an array of a stage in this phase is stored."""
    if phase == "searching":  # the rest of the record is that of the pass before
        return (SEED | SPACE | SHEAR | CALLS | {"batch/points": POINTS}).get(name, name)
    return (_STABLE | (DRAWS | BATCH if phase == "final" else {"batch/points": POINTS})).get(name, name)


def kept(arrays: Lookup[str, Any], phase: str | None) -> dict[str, Any]:
    """The part of the record that a pass from that phase hands on without reading it."""
    prefix = "record/" if phase == "searching" else census.PREFIX
    return {name: x for name, x in arrays.items() if name.startswith(prefix) and name not in BATCH.values()}


def calls_in(arrays: Lookup[str, Any]) -> Tally:
    high, low, infinite_at = (arrays[name] for name in CALLS.values())
    return Tally(Counter(high, low), infinite_at)


def limit_in(arrays: Lookup[str, Any]) -> int:
    """Of the evaluations of a run that anneals, or else 0."""
    high, low, _ = (arrays.get(name, 0) for name in LIMIT.values())
    return Counter(high, low).value


def replanned(plan: Plan, phase: str, spent: int, dim: int) -> Plan:
    """With room to go on in that phase after so many evaluations, which the final draws pay for."""
    if phase == "annealing":
        return plan
    if phase == "mapping":
        return dataclasses.replace(plan, mapping=max(plan.mapping, spent + plan.chains * (TURNS_PER_ROUND + 1)))
    needed = {"exploring": plan.learning + spent, "fitting": spent + _ROUNDS * plan.round_draws, "final": 0}[phase]
    step = plan.budget // 10  # so that few plans need compiling
    learning = plan.learning + step * math.ceil(max(needed - plan.learning, 0) / step)
    final, most = min(plan.final, plan.budget - learning - probes(plan.budget, dim)), plan.budget * 17 // 20
    mapping, patching = (x and min(x + learning - plan.learning, most) for x in (plan.mapping, plan.patching))
    return dataclasses.replace(plan, learning=learning, final=final, mapping=mapping, patching=patching)


def _triangular_map(parts: list[Any]) -> TriangularMap:
    return TriangularMap(Marginals(*parts[:3]), *parts[3:6], Conditionals(*parts[6:11]))  # type: ignore[call-arg]


def _sparse_map(parts: list[Any]) -> SparseMap:
    return SparseMap(parts[0], Axes(*parts[1:4]), *parts[4:9], Edges(*parts[9:13]), *parts[13:])  # type: ignore[call-arg]


class Record(Module):
    """What a run goes on from. As `Start` does, it stands in the place of a stage before the first."""

    start: Start
    found: Findings
    phase: str = static()

    ends_briefly = True

    @classmethod
    def of(cls, start: Start, phase: str, arrays: Lookup[str, Any]) -> "Record":
        """From the arrays of that phase, or of any later one."""

        def each(group: dict[str, str]) -> list[Any]:
            return [arrays[name] for name in group.values() if name in arrays]

        (low, high, *guesses), (*gaussians, log_weights), dtype = each(SPACE), each(MIXTURE), start.init.dtype
        mixture, outset = densities.mixture_of(densities.gaussians(*gaussians), log_weights), None
        if phase == "annealing":
            (high_word, low_word, is_open), (places, reason, *seen) = each(LIMIT), each(OUTSET)
            fitted = _triangular_map(each(MAP)) if seen else _sparse_map(each(SPARSE_MAP))
            witnesses = Witnesses(*seen) if seen else None
            outset = Outset(fitted, places, reason, witnesses, Counter(high_word, low_word), is_open)
        elif phase not in ("fitting", "searching") and (parts := each(MAP)):
            mixture = Mapped.of(mixture, _triangular_map(parts), [*parts, jax.device_put(np.ones((), dtype))][11])
        alarms: dict[str, Any] = {name.rpartition("/")[2]: np.asarray(arrays.get(name, 0)) for name in ALARMS.values()}
        alarms = {name: x.astype(np.int32 if name in ("searches", "agreed") else bool) for name, x in alarms.items()}
        blanks = np.full((), np.nan, dtype), np.False_, np.zeros(start.init.shape, dtype)
        late, has_neck, suspect = map(arrays.get, SIGNS.values(), blanks)
        shear = Shear(*parts) if (parts := each(SHEAR)) else None
        space, seed = Space(Bounds(low, high), *guesses).replace(shear=shear), each(SEED)[0]
        if phase == "searching":
            is_periodic = getattr(start.bounds, "is_periodic", np.zeros(start.init.shape, bool))
            blank = jax.tree.map(
                lambda leaf: np.asarray(leaf)[:1], mixture.without_map
            )  # so that its size is no matter
            found = Findings(seed, space, None, calls_in(arrays), blank, {}, start.plan)
            return cls(start, found.replace(orders=Orders(*each(ORDERS), is_periodic, start.components)), phase)  # type: ignore[call-arg]
        found = Findings(seed, space, start.tolerance, calls_in(arrays), mixture, alarms, start.plan)
        found = found.replace(late_log_evidence=late, has_neck=has_neck, suspect=suspect, outset=outset)
        found = found.replace(earlier=None if phase == "annealing" else arrays.get(EARLIER))
        if phase in ("fitting", "mapping") and len(peaks := each(PEAKS)) == len(PEAKS):
            found = found.replace(modes=Modes(densities.gaussians(*peaks[:4]), *peaks[4:6]), unseen=peaks[6])
        if phase == "final" and (draws := each(DRAWS)):
            found = found.replace(final_draws=(Cloud(*draws[:4]), *draws[4:]))
        return cls(start, found, phase)

    @property
    def stages(self) -> Stages:
        plan = self.start.plan
        if self.phase == "annealing":
            return (Annealing,)
        if self.phase == "searching":
            return Populating, Polishing
        if self.phase == "fitting":
            return self.start.fitting
        last = IntegratingTheMap if isinstance(self.found.mixture, Mapped) else Integrating
        after_the_map = (Patching,) * bool(plan.patching) if plan.fits_a_mixture else (Probing,)
        return (Mapping, *after_the_map, last) if self.phase == "mapping" else (last,)

    @property
    def detour(self) -> Stages:
        return self.start.detour if self.phase == "fitting" else ()

    def finish(self) -> Findings:
        return self.found
