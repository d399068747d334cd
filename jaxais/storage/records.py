"""The names under which each part of a result is stored.

Files are promised to open in every later release, so a stored name never changes its meaning. When a class or a field
is renamed, only its side of the table changes; a new field needs a value for the files that lack it.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxais.auto.bridge.importance import Cloud
from jaxais.auto.results.direct import Direct
from jaxais.auto.results.event import Probability
from jaxais.auto.results.fit import Annealed
from jaxais.auto.results.reported import Reported
from jaxais.auto.stored import old_files
from jaxais.auto.stored.resuming import State
from jaxais.core.layout import Layout
from jaxais.core.marks import Marked
from jaxais.core.module import Module, PyTree
from jaxais.core.tally import Counter, Tally
from jaxais.estimates.batches import BatchSums
from jaxais.estimates.chain_result import ChainResult
from jaxais.estimates.compact import Compact
from jaxais.estimates.reduced import Fused, Reduced
from jaxais.estimates.result import Result
from jaxais.estimates.sums import Moments, RunningSums, Sum
from jaxais.hybrid.group import GroupResult
from jaxais.mcmc.positions import layout_of
from jaxais.models.kinds import Kinds
from jaxais.proposals import Gaussian, Mixture, Proposals, StudentT, Uniform
from jaxais.proposals.triangular.conditionals import Conditionals
from jaxais.proposals.triangular.mapped import Mapped
from jaxais.proposals.triangular.marginals import Marginals
from jaxais.proposals.triangular.sparse import Axes, Edges, SparseMap
from jaxais.proposals.triangular.transport import TriangularMap
from jaxais.runners.study import Study
from jaxais.sequential.families import Families
from jaxais.sequential.genealogy import TemperedResult
from jaxais.sequential.online import OnlineResult
from jaxais.sequential.result import FilterResult
from jaxais.sequential.state import FilterState, FilterStep
from jaxais.storage import trees
from jaxais.transforms.shear import Shear
from jaxais.transforms.space import Bounds, Space


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


_WEIGHTED = _same("log_weights", "proposals") | {
    "samples": "points",
    "sums": "sums",
    "calls": "tally",
    "alarms": "alarm_counts",
    "rounds": "rounds",
    "position": "layout",
}
_REDUCED = _WEIGHTED | {"log_evidence_se": "_evidence_se", "num_draws": "_num_draws", "independent": "is_sample"}
_PROPOSALS = {"means": "centres", "position": "layout"}
_ELLIPTICAL = _PROPOSALS | {"factor": "factor", "inverse_factor": "whitener", "log_det": "log_det"}
_CHAINS = _same("acceptance_rate", "diverged", "step_size", "inverse_mass", "restarted", "swap_rate", "stats") | {
    "samples": "points",
    "sums": "sums",
    "last": "_last",
    "last_log_density": "_log_target",
    "split_r_hat": "_split_r_hat",
    "steps": "_steps",
    "calls": "tally",
    "events": "_troubles",
    "refusals": "_refusals",
    "limits": "_limits",
    "coupled": "_coupled",
    "position": "layout",
    "typed_position": "sample_layout",
}

_FILTER_STATE = _same("step", "particles", "failed_at") | {
    "log_weights": "_log_weights",
    "total_weight": "_total",
    "ess": "_ess",
    "logs": "_logs",
    "faults": "_faults",
    "first_particles": "_first",
    "families": "_families",
}
_FILTER_STEPS = {"table": "_numbers", "particles": "_particles", "ancestors": "_ancestors", "position": "layout"}
_ONLINE = _same("log_increments", "moved") | {"running_mean": "_means", "families": "_families"}
_INTEGRATOR = {name: f"_{name}" for name in ("arrays", "stage", "phase", "plan", "origin")} | {"arguments": "_owner"}
# For each stored type, its class, and the attribute behind each stored name.
_RECORDS: dict[str, tuple[type, dict[str, str]]] = {
    "weighted": (Result, _WEIGHTED),
    "fitted": (Direct, _WEIGHTED | {"space": "_space", "final_draws": "cloud", "annealed": "_annealed"}),
    "annealed": (Annealed, _same("error", "efficiency", "rungs", "reason")),
    "reported": (Reported, _WEIGHTED | {"fit": "fit", "kinds": "_kinds"}),
    "compact": (
        Compact,
        _WEIGHTED | {name: f"_{name}" for name in ("pareto_k", "is_heavy", "error", "extras", "axes")},
    ),
    "probability": (Probability, _WEIGHTED | {"fit": "fit", "kinds": "_kinds"}),
    "reduced": (Reduced, _REDUCED),
    "fused": (Fused, _REDUCED | {"runs": "_parts"}),
    "tempered": (TemperedResult, _REDUCED | _same("num_stages", "inverse_temperature") | {"families": "_families"}),
    "online": (OnlineResult, _REDUCED | _ONLINE),
    "chains": (ChainResult, _CHAINS),
    "grouped": (GroupResult, _CHAINS | _same("log_weights") | {"groups": "_groups"}),
    "filtered": (
        FilterResult,
        _same("state") | {"steps": "_steps", "num_particles": "_sizes", "rounded": "_is_rounded"},
    ),
    "filter_state": (FilterState, _FILTER_STATE),
    "filter_steps": (FilterStep, _FILTER_STEPS | {"log_weights": "_log_weights"}),
    "families": (Families, _same("labels", "offset", "floor")),
    "integrator_state": (State, _INTEGRATOR),
    "study": (Study, _same("estimates")),
    "gaussian": (Gaussian, _ELLIPTICAL | _same("sobol")),
    "student_t": (StudentT, _ELLIPTICAL | _same("df")),
    "uniform": (Uniform, _PROPOSALS | _same("low", "high")),
    "mixture": (Mixture, _same("proposals", "log_weights")),
    "mapped": (Mapped, _same("proposals", "log_weights", "map", "share")),
    "triangular_map": (
        TriangularMap,
        _same("marginals", "shift", "factor", "conditionals") | {"inverse_factor": "whitener"},
    ),
    "sparse_map": (
        SparseMap,
        _same("skews", "axes", "shift", "globals", "knots", "coefficients", "pulls", "edges", "centre", "width"),
    ),
    "axes": (Axes, _same("directions", "stretches", "used")),
    "edges": (Edges, _same("children", "parents", "weights", "used")),
    "marginals": (Marginals, _same("weights", "centres", "widths")),
    "conditionals": (Conditionals, _same("centre", "width", "order", "parents", "coefficients")),
    "space": (Space, _same("bounds", "centres", "widths", "shear")),
    "shear": (Shear, _same("partners", "factors")),
    "bounds": (Bounds, _same("low", "high")),
    "final_draws": (Cloud, _same("points", "log_denominators", "is_typical") | {"chunks": "used"}),
    "moments": (Moments, _same("total", "mean", "spread")),
    "batch_sums": (BatchSums, _same("moments", "origin", "batches", "length", "steps")),
}
# The names that the first release did not write. Where a file lacks one, its value is `None`.
_LATER = {"chains": {"stats"}, "grouped": {"stats"}} | {
    "fitted": {"annealed"},
    "space": {"shear"},
    "filtered": {"num_particles", "rounded"},
    "filter_state": {"families"},
    "filter_steps": {"log_weights"},
}
_TYPES = {cls: name for name, (cls, _) in _RECORDS.items()}
_CALLS = "evals", "gradients", "nans", "infinities"

_MARKS = "integers", "derived", "tied", "improper", "units"  # older files lack the last two

RESULTS = (
    Result,
    Direct,
    Reported,
    Compact,
    Probability,
    Reduced,
    Fused,
    TemperedResult,
    OnlineResult,
    ChainResult,
    GroupResult,
    FilterResult,
    Study,
    State,
)


def holds_a_state(header: dict[str, Any]) -> bool:
    """Whether a file holds the state of an `Integrator`."""
    return isinstance(node := header.get("result"), dict) and node.get("type") in (_TYPES[State], "integrator")


def _rows(dim: int) -> dict[str, slice]:
    """The parts of a `RunningSums` table."""
    ends = np.cumsum([0, dim, dim, 1, 1, 1])
    names = "mean", "mean_error", "evidence_error", "draws", "squared_weights"
    return {name: slice(start, end) for name, start, end in zip(names, ends, ends[1:], strict=False)}


class Writer:
    """Turns values into JSON, and gathers the `arrays` that it refers to."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def value(self, name: str, value: Any) -> Any:
        return trees.describe(value, name, _is_record, self._leaf)

    def _leaf(self, name: str, value: Any) -> Any:
        match value:
            case bool() | int() | float() | str():
                return value
            case Layout():
                kinds = jax.eval_shape(value.unflatten, jax.ShapeDtypeStruct((value.dim,), jnp.float32))
                stored = {"type": "position", "tree": trees.describe(kinds, name, _is_record, _describe_leaf)}
                if isinstance(value, Marked):
                    marks = {mark: getattr(value, mark) for mark in _MARKS}
                    stored["marks"] = marks | {"periodic": value.circles, "own_units": value.is_own}
                    stored["marks"] |= {"withheld": value.withheld} if value.withheld else {}
                return stored
            case Kinds():  # JSON has no infinity
                ends = {end: [x if np.isfinite(x) else None for x in getattr(value, end)] for end in ("low", "high")}
                return (
                    {"type": "kinds"}
                    | {name: getattr(value, name) for name in ("periodic", "integer", "exchangeable")}
                    | ends
                )
            case Counter():
                return self._record(name, "count", {"value": np.asarray(value.value, np.int64)})
            case Sum():
                return self._record(name, "sum", {"value": value.value, "rounding": value.lost})
            case Tally():
                counts = {call: getattr(value, call) for call in _CALLS}
                return self._record(name, "calls", counts | {"infinite_at": value.infinite_at})
            case RunningSums():
                parts = {part: value.rows[rows] for part, rows in _rows(value.dim).items()}
                return self._record(name, "sums", parts | {"log_scale": value.top, "covariance": value.covariance})
            case Module() if type(value) in _TYPES:
                fields = _RECORDS[_TYPES[type(value)]][1]
                return self._record(name, _TYPES[type(value)], {k: getattr(value, v) for k, v in fields.items()})
            case Proposals():  # another library's, which only its code could rebuild
                return None
            case Module():
                raise TypeError(f"A {type(value).__name__} cannot be saved. Save its arrays with numpy.savez.")
        array = np.asarray(value)
        self.arrays[name] = array.astype(np.float32) if array.dtype.kind == "V" else array  # NumPy has no bfloat16
        return {"type": "array", "member": name}

    def _record(self, name: str, kind: str, fields: dict[str, Any]) -> Any:
        stored = {field: self.value(f"{name}/{field}", value) for field, value in fields.items()}
        return None if kind == "mixture" and stored["proposals"] is None else {"type": kind} | stored


def _is_record(node: Any) -> bool:
    return isinstance(node, Module)


def _describe_leaf(_name: str, kind: Any) -> dict[str, Any]:
    return {"type": "real" if kind.dtype.kind == "f" else kind.dtype.name, "shape": list(kind.shape)}


@dataclasses.dataclass(frozen=True)
class Reader:
    """The inverse of `Writer`."""

    arrays: dict[str, np.ndarray]
    like: PyTree
    # A result's own positions must be `like`. Others may not be: `sample` fits flat proposals, for one.
    is_strict: bool = True

    def value(self, node: Any) -> Any:
        return trees.rebuild(node, self._leaf)

    def _leaf(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "array":
                return jax.device_put(self.arrays[node["member"]])
            case "position":
                layout = self.layout(node["tree"])
                if (marks := node.get("marks")) is None:
                    return layout
                circles = tuple(map(tuple, marks["periodic"]))
                lists = {mark: tuple(marks.get(mark, ())) for mark in _MARKS}
                layout = Marked.of(layout).replace(**lists, circles=circles, is_own=marks["own_units"])
                return layout.replace(withheld=marks.get("withheld", ""))
            case "kinds":
                low, high = (
                    [far if x is None else x for x in node[end]] for end, far in (("low", -np.inf), ("high", np.inf))
                )
                table = tuple(map(tuple, node.get("exchangeable", ())))
                return dataclasses.replace(Kinds.of(low, high, node["periodic"], node["integer"]), exchangeable=table)
            case "integrator":  # as version 2 stored it
                state = old_files.of_version_2(node["stage"], self.value(node["state"]), self.value(node["batch"]))
                return state.replace(_owner=node["arguments"])
            case "count":
                return Counter.of(self.arrays[node["value"]["member"]])
            case "sum":
                return Sum(self.value(node["value"]), self.value(node["rounding"]))
            case "calls":
                counts = jax.tree.map(lambda *words: jnp.stack(words, -1), *(self.value(node[call]) for call in _CALLS))
                return Tally(counts, self.value(node["infinite_at"]))
            case "sums":
                rows = jax.tree.map(lambda *x: jnp.concatenate(x, -1), *(self.value(node[part]) for part in _rows(0)))
                return RunningSums(self.value(node["log_scale"]), rows, self.value(node["covariance"]))
        cls, fields = _RECORDS[node["type"]]
        reader = dataclasses.replace(self, is_strict=cls in RESULTS)
        node = dict.fromkeys(_LATER.get(node["type"], ())) | node
        inner = dataclasses.replace(self, like=None)  # the fit inside a result is over a plain vector
        values = {
            attribute: (inner if name == "fit" else reader).value(node[name]) for name, attribute in fields.items()
        }
        if cls is FilterState:
            values["_statistic"] = None  # it is code
        if cls in (FilterState, FilterStep) and self.like is not None:
            for name in values.keys() & {"particles", "_particles", "_first"}:
                values[name] = None if values[name] is None else trees.stacked_like(values[name], self.like)
        return object.__new__(cls).set_fields(**values)

    def layout(self, tree: Any) -> Layout:
        def kind(leaf: dict[str, Any]) -> jax.ShapeDtypeStruct:
            dtype = jax.dtypes.canonicalize_dtype(np.float32 if leaf["type"] == "real" else leaf["type"])
            return jax.ShapeDtypeStruct(tuple(leaf["shape"]), dtype)

        position = trees.rebuild(tree, kind)
        layout = layout_of(position)
        if self.like is not None:
            with contextlib.nullcontext() if self.is_strict else contextlib.suppress(ValueError):
                return dataclasses.replace(layout, structure=trees.as_like(position, self.like))
        return layout
