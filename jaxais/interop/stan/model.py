"""A Stan program with its data as a model."""

import functools
import json
import os
import time
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxais._jax import compiling
from jaxais._jax.staging import is_alone
from jaxais.archive.container import PathLike
from jaxais.core import checks, host, memory, optional
from jaxais.core.marks import Marked
from jaxais.interop.functions import Functions, NumpyTarget
from jaxais.interop.generative import Values, kept_among
from jaxais.interop.stan import evidence, methods, source
from jaxais.interop.stan.priors import NoEvidence, Outline
from jaxais.interop.stan.variables import Variables
from jaxais.models.model import Coordinates, Model, Session
from jaxais.transforms.warps import called_back

_PROBES, _RADIUS = 100, 2  # as Stan looks for a start
_WORTH_A_THREAD = 5e-5  # seconds for a gradient; below it the threads only wait for Python's lock
_LOG_LIKELIHOOD, _REPLICATES = "log_lik", ("_rep", "rep", "_pred", "_sim")
_VOUCH = " If you know that the program's priors and likelihood are normalised, pass normalised=True to from_stan."


def from_stan(program: Any, data: Mapping[str, Any] | PathLike | None = None, *, normalised: bool = False) -> Model:
    """Make a `Model` of the posterior of a Stan program. Source is run by the package stanli, which needs no compiler.

    Results hold the parameters, the transformed parameters and the generated quantities, under Stan's names. A position
    that Stan rejects has zero density.

    The evidence includes the constants that `~` drops, and allows for bounds that cut off a prior. Where the source
    does not show that every prior is proper, the evidence is withheld: it is NaN, and `summary` says why.

    Args:
        program: Stan source, the path of a file that holds it, or a `bridgestan.StanModel`.
        data: a dict, or the path of a JSON file. A `StanModel` has its own.
        normalised: whether you vouch that the priors and the likelihood are normalised as they are written. The
            evidence then has the constants that `~` drops, and nothing else is added or checked. A compiled
            `StanModel` has an evidence only with this.
    """
    if hasattr(program, "param_unc_num"):
        if data is not None:
            raise ValueError("data cannot go with a StanModel, which has its own.")
        return _Stan(program, None, {}, bool(normalised))
    if not isinstance(program, str | os.PathLike):
        raise TypeError(f"program must be Stan source, a path or a StanModel, not a {type(program).__name__}.")
    if isinstance(program, str) and "{" in program:
        text = source.with_includes(program.removeprefix("\ufeff"), Path.cwd())
    else:
        text = source.read(Path(program).expanduser())
    return _of_source(text, _data(data), bool(normalised))


def _data(data: Any) -> dict[str, Any]:
    if isinstance(data, str | os.PathLike):
        try:
            data = json.loads(Path(data).expanduser().read_bytes())
        except ValueError as error:
            raise ValueError(f"{data} is not a JSON file: {error}.") from None
    if not isinstance(data, Mapping | None):
        raise TypeError(f"data must be a dict, or the path of a JSON file that holds one, not a {type(data).__name__}.")
    return {name: np.asarray(host.unmasked(value)).tolist() for name, value in (data or {}).items()}


def _as_json(data: dict[str, Any]) -> str:
    """Stan writes the numbers that JSON lacks as strings."""
    return json.dumps(json.loads(json.dumps(data), parse_constant=lambda word: word.removesuffix("inity")))


def _built(data: dict[str, Any], text: str) -> Any:
    optional.require("bridgestan", extra="stan", user="from_stan")
    return optional.require("stanli", extra="stan", user="from_stan").bridgestan_model(
        stan_code=text, data=_as_json(data)
    )


def _of_source(text: str, data: dict[str, Any], is_normalised: bool) -> "_Stan":
    try:
        compiled = _built(data, text)
        compiled = _built(data, mended) if (mended := Outline(text).mended()) else compiled
    except RuntimeError as error:
        lines = str(error).strip().splitlines()
        cause = " ".join(line.strip() for line in lines if line == lines[0] or not line.startswith(" "))
        raise ValueError(f"Stan refuses this program or its data: {cause}") from error
    return _Stan(compiled, text, data, is_normalised)


def _of_library(path: str, data: str, seed: int, is_normalised: bool) -> "_Stan":
    bridgestan = optional.require("bridgestan", extra="stan", user="from_stan")
    return _Stan(bridgestan.StanModel(path, data, seed=seed, warn=False), None, {}, is_normalised)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(compiling.cores(), "stan")


class _Stan(Model):
    """Its position is the vector of Stan's unconstrained parameters."""

    def __init__(self, compiled: Any, text: str | None, data: dict[str, Any], is_normalised: bool) -> None:
        self._compiled, self._text, self._data, self._is_normalised = compiled, text, data, is_normalised
        if not (dim := compiled.param_unc_num()):
            raise ValueError("This Stan program has no parameter.")
        outline = None if text is None else Outline(text)
        # stanli computes the generated quantities even when they are not asked for, and fails if they do.
        self._plain = compiled if outline is None else _built(data, outline.with_model(""))
        self._propto = "stanli" in compiled.model_info()  # it has no other way
        self._constant, self.needs_float64 = 0.0, False  # Stan computes in float64 anyway
        points = np.random.default_rng(0).uniform(-_RADIUS, _RADIUS, (_PROBES, dim))
        points[: _PROBES // 2] *= np.linspace(0, 1, _PROBES // 2)[:, None]
        start, seconds = self._start(points)
        withheld = self._settle_the_constant(outline, points)
        is_shared = seconds > _WORTH_A_THREAD and "STAN_THREADS=true" in compiled.model_info()
        functions = Functions(self._values_at, functools.partial(self._values_at, with_gradients=True), True)
        self._target = NumpyTarget(functions, _threads() if is_shared else None)
        self._all = Variables.of(
            compiled.param_names(include_tp=True, include_gq=True), getattr(outline, "integers", ())
        )
        self._free = Variables.of(compiled.param_names(), ())
        self._generated = (
            self._all.places.keys() - Variables.of(compiled.param_names(include_tp=True), ()).places.keys()
        )
        others = self._all.places.keys() - self._free.places.keys() - {_LOG_LIKELIHOOD}
        self._kept = self._all.only(kept_among({name: self._all.places[name].size for name in sorted(others)}))
        sizes = Variables.of(compiled.param_unc_names(), ()).places
        tied = [np.full(x.size, x.size != np.size(sizes.get(name, ()))) for name, x in self._free.places.items()]
        own = Marked.of(self._free.layout, tied=np.concatenate(tied)).replace(withheld=withheld)
        super().__init__(checks.floats("The start of model", start, float), own, Coordinates())
        if text is None:
            self.made_by(_of_library, str(compiled.lib_path), compiled.data, compiled.seed, is_normalised)
        else:
            self.made_by(_of_source, text, data, is_normalised)

    def _start(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        """The first that has a density and a gradient, and how long those take."""
        cause = "its log density or its gradient was not finite"
        for point in points:
            try:
                began, (value, gradient) = time.perf_counter(), self._one(point, True)
                if np.isfinite(value) and np.isfinite(gradient).all():
                    middle, _ = time.perf_counter(), self._one(point, True)
                    return point, min(middle - began, time.perf_counter() - middle)
            except RuntimeError as error:
                cause = str(error).strip()
        raise ValueError(
            f"This Stan program has no density at any of {len(points)} trial points: {cause}. Check its data, and "
            "declare bounds that match its priors."
        )

    def _settle_the_constant(self, outline: Outline | None, points: np.ndarray) -> str:
        """It returns the reason to withhold the evidence, if there is one."""
        if outline is None and self._propto:
            reason = "A model from stanli drops the constants of `~` statements. Give from_stan its source instead."
            if self._is_normalised:
                raise ValueError(f"normalised=True cannot give this model an evidence. {reason}")
            return reason
        if outline is None:
            return "" if self._is_normalised else "The priors of a compiled Stan model cannot be checked." + _VOUCH
        built = functools.partial(_built, self._data)
        try:
            self._constant = evidence.constant_of(
                outline, built, self._compiled, self._plain, points, is_normalised=self._is_normalised
            )
        except NoEvidence as reason:
            return str(reason).rstrip(".") + "." + _VOUCH * (not self._is_normalised)
        return ""

    def _one(self, point: np.ndarray, with_gradients: bool) -> tuple[float, Any]:
        if with_gradients:
            return self._compiled.log_density_gradient(point, propto=self._propto)
        return self._compiled.log_density(point, propto=self._propto), 0

    def _values_at(self, points: np.ndarray, with_gradients: bool = False) -> Any:
        """Where Stan's arithmetic fails, its own samplers take the density to be zero too."""
        values, gradients, listen = np.full(len(points), -np.inf), np.zeros(points.shape), host.listener()
        for n, point in enumerate(np.ascontiguousarray(points, float)):
            listen()
            try:
                values[n], gradients[n] = self._one(point, with_gradients)
            except RuntimeError as error:
                if methods.is_mistake(error):
                    raise ValueError(f"The Stan program has a mistake: {error}") from error
        values = np.where(values < np.inf, values + self._constant, -np.inf)
        return (values, gradients) if with_gradients else values

    def _output(self, variables: Variables, points: np.ndarray, seeds: Any = 0) -> np.ndarray:
        """Their flat values at positions, with NaN where Stan fails. A draw's random numbers follow from its row."""
        columns, is_generated = variables.columns, not self._generated.isdisjoint(variables.places)
        compiled = self._compiled if is_generated else self._plain
        options = {"include_tp": bool(columns.max() >= self._free.columns.size), "include_gq": is_generated}

        def of_row(row: np.ndarray) -> np.ndarray:
            rng = compiled.new_rng(zlib.crc32(row.tobytes())) if is_generated else None
            return compiled.param_constrain(row[:-1], rng=rng, **options)[columns]

        rows = np.column_stack([points, np.broadcast_to(seeds, len(points))])
        return np.concatenate(self._target.shared(lambda share: _each(of_row, share, len(columns)), rows))

    def _positions(self, values: np.ndarray) -> np.ndarray:
        """Of flat parameters. Stan checks a simplex more strictly than float32 can hold one."""
        values = np.array(values, float)[:, np.argsort(self._free.columns)]
        positions = _each(self._compiled.param_unconstrain, values, self.layout.dim)
        is_lost = np.isnan(positions).any(axis=1) & np.isfinite(values).all(axis=1)
        if is_lost.any() and self.own_layout.tied:
            positions[is_lost] = _each(self._compiled.param_unconstrain, self._tidied(values[is_lost]), self.layout.dim)
        return positions

    def _tidied(self, values: np.ndarray) -> np.ndarray:
        """In Stan's order, with each sum, length or mean along a last axis that is nearly 1 or 0 made exactly so."""
        for places in self._free.places.values():
            if (x := values[:, places]).ndim > 1:
                for size in x.sum(axis=-1, keepdims=True), np.linalg.norm(x, axis=-1, keepdims=True):
                    values[:, places] = x / size if np.allclose(size, 1, atol=1e-5) else values[:, places]
                if np.allclose(mean := x.mean(axis=-1, keepdims=True), 0, atol=1e-6 * np.abs(x).max()):
                    values[:, places] = x - mean
        return values

    def _traced(self, variables: Variables, position: Array) -> Values:
        layout = variables.layout
        return layout.draws(called_back(functools.partial(self._output, variables), position, (layout.dim,)))

    def _log_density(self, position: Array) -> Array:
        return self._target(position)

    def _parameters(self, position: Array) -> Values:
        return self._traced(self._free, position)

    def _derived(self, position: Array) -> Values | None:
        return self._traced(self._kept, position) if self._kept.places else None

    def _constrain(self, position: Array) -> Values:
        return self._traced(self._all, position)

    def _unconstrain(self, values: Values) -> Array:
        return called_back(self._positions, self.own_layout.flatten("values", values), (self.layout.dim,))

    def _generate(self, key: Array, values: Any, variables: Variables) -> dict[str, np.ndarray]:
        """At flat parameters `(n, p)`. Equal draws get different random numbers."""
        memory.require_room("These draws of Stan's output", 24 * len(values) * variables.columns.size, "Take fewer.")
        if np.isnan(points := self._positions(np.asarray(values))).any():
            raise ValueError("Some of the draws lie outside the constraints of the Stan program's parameters.")
        seeds = np.asarray(jax.random.bits(key, (len(points),), np.uint32))
        return variables.layout.draws(self._output(variables, points, seeds))

    def _predict(self, key: Array, values: Array) -> Any:
        if not self._generated:
            raise TypeError("This Stan program has no generated quantities, so it predicts nothing.")
        return self._generate(key, values, self._all.only(self._generated))

    def _predict_for(self, key: Array, values: Array, args: tuple[Any, ...], inputs: dict[str, Any]) -> Any:
        if args:
            raise TypeError("Give each new input under its name in the data block, as in predict(key, values, N=3).")
        if self._text is None:
            raise TypeError("A StanModel has its own data. Build another with the new inputs, and call its predict.")
        checks.known("input", inputs, source.declarations(source.blocks_of(self._text).get("data", ())))
        other = _of_source(self._text, self._data | _data(inputs), self._is_normalised)
        if other.own_layout.shapes != self.own_layout.shapes:
            raise ValueError(
                f"With these inputs the parameters are {other.own_layout}, but the draws are of {self.own_layout}."
            )
        return other._predict(key, values)

    def for_arviz(self, key: Array, draws: Values) -> tuple[dict[str, Any], dict[str, Any]]:
        flat = np.asarray(
            self.own_layout.flatten("The result", self.checked_values("The result", draws, self.own_layout))
        )
        found = self._generate(key, flat.reshape(-1, self.own_layout.dim), self._all)
        found = {name: x.reshape(*flat.shape[:2], *x.shape[1:]) for name, x in found.items()}
        terms = {_LOG_LIKELIHOOD: found.pop(_LOG_LIKELIHOOD)} if _LOG_LIKELIHOOD in found else {}
        pairs = [(name, name + end) for name in self._data for end in _REPLICATES if name + end in self._generated]
        new = {
            name: found[own]
            for name, own in pairs
            if own in found and found[own].shape[2:] == np.shape(self._data[name])
        }
        observed = {name: np.asarray(self._data[name]) for name in new}
        return {"posterior": found, "log_likelihood": terms, "posterior_predictive": new, "observed_data": observed}, {}

    def session(self) -> Session:
        return _OnHost(self)


def _each(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, size: int) -> np.ndarray:
    """NaN for a row that is NaN, or that Stan rejects."""
    found, rows = np.full((len(rows), size), np.nan), np.ascontiguousarray(rows, float)
    for n in np.flatnonzero(~np.isnan(rows).any(axis=1)):
        try:
            found[n] = function(rows[n])
        except RuntimeError as error:
            if methods.is_mistake(error):
                raise ValueError(f"The Stan program has a mistake: {error}") from error
    return found


class _OnHost(Session):
    """Outside a trace, Stan is called with no program of JAX's around it."""

    model: _Stan

    def __init__(self, model: _Stan) -> None:
        self.model, self.target = model, model._target

    def parameters(self, points: Any) -> Any:
        if checks.is_concrete(points):
            return self.model._output(self.model._free, np.asarray(points))
        return super().parameters(points)

    def positions(self, values: Any) -> Any:
        return self.model._positions(np.asarray(values)) if checks.is_concrete(values) else super().positions(values)

    def values(self, points: Any, is_needed: Any) -> tuple[Marked, Any]:
        if not is_alone(points):
            return super().values(points, is_needed)
        model, parameters = self.model, self.parameters(points)
        if not model._kept.places:
            return model.own_layout, parameters
        derived = model._output(model._kept, np.where(np.reshape(is_needed, (-1, 1)), points, np.nan))
        layout, order = model.own_layout.joined(model._kept.layout)
        return layout, np.hstack([parameters, derived])[:, order]
