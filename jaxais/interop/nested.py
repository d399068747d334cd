"""Models whose prior and likelihood are given apart, as nested samplers take them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import is_alone, outside_any_trace
from jaxais._jax.widening import at_full_width
from jaxais.auto.driver import evaluators
from jaxais.core import checks, functions, host, roundoff
from jaxais.core.layout import Layout
from jaxais.core.marks import Marked, together
from jaxais.core.module import PyTree
from jaxais.core.target import needs_values
from jaxais.interop import cube, likelihoods, priors
from jaxais.interop.functions import NumpyTarget, from_numpy
from jaxais.models.matching import NoInverse
from jaxais.models.model import Model, Session, at_each, side_by_side
from jaxais.transforms.warps import called_back

_MOST_PROBES = 200  # draws of the prior, among which a likelihood must be finite once to show what it derives


def from_prior(prior: PyTree, log_likelihood: Callable[[Any], Any]) -> Model:
    """A model from independent priors and a likelihood. `sample` explores it from the prior, and needs no `init`.

    Args:
        prior: a dict, or any pytree, of SciPy or NumPyro distributions, which may be discrete. A number or an array in
            place of a distribution fixes that parameter. A list of scalar priors makes one vector parameter.
        log_likelihood: a function that takes the parameters, in the structure of `prior`, and returns a number. It may
            also return a second value, such as a dict of derived quantities, which the result keeps beside the
            parameters. If JAX cannot trace it, it is called with NumPy float64. Wrap it in `from_numpy` to vectorise it
            or to share it among workers.
    """
    return Apart(priors.of_distributions(prior), log_likelihood, False).made_by(from_prior, prior, log_likelihood)


def from_prior_transform(
    transform: Callable[[Any], PyTree], log_likelihood: Callable[[Any], Any], dim: int, *, vectorised: bool = False
) -> Model:
    """A model from a transform of the unit cube and a likelihood, as dynesty and nautilus take them.

    Args:
        transform: a function from `dim` uniform numbers to the parameters, as an array or a dict, in JAX or NumPy. It
            is always computed in float64, so that it reaches 7.5 standard deviations into a prior's tail.
        log_likelihood: as for `from_prior`.
        dim: the number of dimensions of the cube.
        vectorised: whether both functions take n points along a leading axis, and return n results.
    """
    if not callable(transform):
        raise TypeError(f"transform must be a function of a point in the unit cube, not a {type(transform).__name__}.")
    prior = cube.of_transform(transform, checks.size("dim", dim), bool(vectorised))
    again = functools.partial(from_prior_transform, vectorised=vectorised)
    return Apart(prior, log_likelihood, bool(vectorised)).made_by(again, transform, log_likelihood, dim)


class Apart(Model):
    """Its position is a vector."""

    def __init__(self, prior: priors.Prior, likelihood: Any, vectorised: bool) -> None:
        if not callable(likelihood):
            raise TypeError(f"log_likelihood must be a function of the parameters, not a {type(likelihood).__name__}.")
        super().__init__(checks.floats("prior", prior.init, float), prior.own, prior.coordinates, prior.periodic)
        self._prior, self._likelihood, self._is_settled = prior, likelihood, False
        if not isinstance(likelihood, NumpyTarget) and (vectorised or not self._can_be_traced()):
            self._likelihood = from_numpy(likelihood, vectorised=vectorised)
        self.is_python = isinstance(self._likelihood, NumpyTarget)
        if self.is_python:
            self._value_alone = likelihoods.without_derived(self._likelihood)
        self._is_settled = True  # it is known how to call the likelihood, and so its precision can be tried

    def as_precise_as(self, other: "Apart") -> "Apart":
        """For a likelihood whose own values do not show what float32 does to it."""
        self.needs_float64 = other.needs_float64
        return self

    def _can_be_traced(self) -> bool:
        try:
            _, derived = jax.eval_shape(self._traced, jax.ShapeDtypeStruct((self.own_layout.dim,), self.dtype))
        except Exception as error:
            if not needs_values(error):  # it may be a mistake, which NumPy would meet too
                try:
                    values = self._on_host(np.asarray(self.init, float)[None])[0]
                    plain: Any = from_numpy(self._likelihood)
                    likelihoods.answers_of(plain, self.own_layout.draws(values))
                except Exception:
                    error.add_note(f"log_likelihood was called with the parameters {self.own_layout}.")
                    raise error from None
            return False
        if derived is not None:
            together(self.own_layout.structure.unflatten(self.own_layout.shapes), derived)
        return True

    def _traced(self, flat: Array) -> tuple[Array, PyTree]:
        """A JAX likelihood's value and derived quantities."""
        value, derived = likelihoods.split(
            functions.unwatched("log_likelihood", self._likelihood)(self._prior.parameters(flat))
        )
        return checks.returned_number("log_likelihood", value, flat.dtype), priors.stacked(jnp, derived)

    def _on_host(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat parameters and the log prior at positions `(n, d)`, in float64."""
        middle, log_prior = self._warped(points)
        if self._prior.finish is None:
            return middle, log_prior
        with self.in_its_precision() if self._is_settled else contextlib.nullcontext(self.dtype) as dtype:
            values, more = at_each(self._prior.finish, np.asarray(middle, dtype))
        return np.asarray(values, float), log_prior + np.asarray(more)

    def _warped(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._prior.warp is None:
            return points, np.where(np.isnan(points).any(axis=1), -np.inf, 0)
        both = self._prior.warp.on_rows(points)
        return both[:, :-1], both[:, -1]

    def _log_density(self, position: Array) -> Array:
        flat, log_prior = self._prior(position)
        if self.is_python:  # it is not called outside the support
            flat = jnp.where(log_prior > -jnp.inf, flat, self._prior(self.init.astype(flat.dtype))[0])
        value = self._value_alone(self.own_layout.draws(flat)) if self.is_python else self._traced(flat)[0]
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + value)

    def _parameters(self, position: Array) -> PyTree:
        return self.own_layout.draws(self._prior(position)[0])

    def _derived(self, position: Array) -> PyTree:
        flat = self._prior(position)[0]
        if not self.is_python:
            return self._traced(flat)[1]
        layout = self._derived_layout
        return None if layout is None else layout.unflatten(called_back(self._derive, flat, (layout.dim,)))

    def _derive(self, values: np.ndarray) -> np.ndarray:
        """A Python likelihood's derived quantities, flat, at flat parameters."""
        is_asked, rows = np.isfinite(values).all(axis=1), list[Any]([None] * len(values))
        if is_asked.any():
            answers = likelihoods.answers_of(self._likelihood, self.own_layout.draws(values[is_asked]))
            for n, row in zip(np.flatnonzero(is_asked), answers.derived, strict=True):
                rows[n] = row
        return _matrix(rows, self._derived_layout)

    @functools.cached_property
    def _derived_layout(self) -> Layout | None:
        """A trace needs to know it beforehand."""
        random = np.random.default_rng(0)
        with outside_any_trace():
            for n in range(_MOST_PROBES):
                step = np.asarray(self.coordinates.scale) * random.normal(size=(1, self.layout.dim)) * (n > 0)
                values, log_prior = self._on_host(np.asarray(self.init, float) + step)
                if log_prior[0] > -np.inf:
                    answers = likelihoods.answers_of(self._likelihood, self.own_layout.draws(values))
                    if answers.layout is not None or np.isfinite(answers.values[0]):
                        return answers.layout
        return None

    def _constrain(self, position: Array) -> PyTree:
        parameters, derived = self._parameters(position), self._derived(position)
        return parameters if derived is None else together(parameters, derived)

    def _unconstrain(self, values: PyTree) -> Array:
        if self._prior.inverse is None:
            raise NoInverse(
                "A transform of the unit cube has no inverse, so values of the parameters cannot be turned into "
                "positions: give the priors to from_prior instead."
            )
        return self._prior.inverse(self.own_layout.flatten("values", values))

    def _sizes(self) -> list[float]:
        """The code of a warp is left out. Its values a standard deviation to either side stand for it."""
        if (warp := self._prior.warp) is None:
            return super()._sizes()
        sizes = [] if self.is_python else list(roundoff.sizes_in(self._of_middle, warp.size - 1))
        with outside_any_trace(), contextlib.suppress(jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
            sizes += [*np.abs(self._warped(np.outer([-1, 1], np.ones(self.layout.dim)))[0]).ravel()]  # unless traced
        return sizes

    def _of_middle(self, middle: Array) -> Array:
        """A JAX likelihood with the prior's finish, at what the warp gave."""
        flat, log_prior = self._prior.finished(middle)
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + self._traced(flat)[0])

    def session(self) -> Session:
        return _OnHost(self) if self.is_python or self._prior.warp is not None else Session(self)


def _matrix(rows: list[np.ndarray | None], layout: Any) -> np.ndarray:
    missing = np.full(layout.dim, np.nan)
    return np.stack([missing if row is None else row for row in rows])


class _OnHost(Session, host.PythonTarget):
    """Outside a trace, Python takes each batch through the prior, and then calls the likelihood or its compiled form.

    It remembers what a Python likelihood derived at each point, so that no point is evaluated twice for that.
    """

    model: Apart

    def __init__(self, model: Apart) -> None:
        self.model, self.target = model, self
        self._warp: Any = model._prior.warp
        self._remembered: dict[bytes, np.ndarray | None] = {}
        self._derived_layout: Layout | None = None
        self._has_been_finite = False  # after which it is known whether the likelihood derives anything
        self._answerer: Any = functools.cache(
            lambda size, with_gradients: self._evaluator.for_batches(size, with_gradients)
        )

    def __call__(self, position: Array) -> Array:
        return self.model.log_density(position)

    @functools.cached_property
    def _evaluator(self) -> evaluators.Evaluator:
        layout = Layout(jax.tree.structure(0), ((self._warp.size - 1,),))
        with self.model.in_its_precision() as dtype:
            function = self.model._of_middle
            return evaluators.evaluator_of(
                at_full_width(function) if self.model.needs_float64 else function, layout, dtype
            )

    @property
    def has_gradient(self) -> bool:
        model, prior = self.model, self.model._prior
        if prior.has_steps:
            return False
        if model.is_python:
            return model._likelihood.has_gradient and prior.finish is None
        with model.in_its_precision():
            return self._evaluator.has_gradient

    def at(self, positions: np.ndarray, with_gradients: bool) -> tuple[np.ndarray, Any]:
        """A position that is NaN has no density, and a Python likelihood is not called there."""
        model = self.model
        middle, log_prior = model._on_host(positions) if model.is_python else model._warped(positions)
        is_inside = (log_prior > -np.inf) & np.isfinite(middle).all(axis=1) & ~np.isnan(positions).any(axis=1)
        values, slopes = np.zeros(len(positions)), np.zeros_like(middle)
        if not model.is_python:
            with model.in_its_precision() as dtype, np.errstate(over="ignore"):
                answers = self._answerer(len(middle), with_gradients)(middle.astype(dtype))
            values, slopes = np.asarray(answers[0], float), np.asarray(answers[-1], float)
        elif is_inside.any() and with_gradients:
            values[is_inside], tree = model._value_alone.at(model.own_layout.draws(middle[is_inside]), True)
            slopes[is_inside] = host.as_answers(values[is_inside], tree, float)[1]
        elif is_inside.any():
            values[is_inside] = self._asked(positions[is_inside], middle[is_inside])
        with np.errstate(invalid="ignore"):
            values = np.where(is_inside, values + log_prior, -np.inf)
            if not with_gradients:
                return values, None
            return values, np.einsum("ndm,nm->nd", self._warp.slopes(positions), np.c_[slopes, np.ones(len(slopes))])

    def _asked(self, points: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        answers = likelihoods.answers_of(self.model._likelihood, self.model.own_layout.draws(parameters))
        if self._derived_layout is None and answers.layout is not None:
            self.model.own_layout.joined(answers.layout)  # a clash of names should not wait for the end of the run
        self._derived_layout = likelihoods.one_layout([self._derived_layout, answers.layout])
        self._has_been_finite |= bool(np.isfinite(answers.values).any())
        if self._derived_layout is not None:
            self._remembered.update(zip(map(np.ndarray.tobytes, points), answers.derived, strict=True))
        return answers.values

    def parameters(self, points: Any) -> Any:
        if isinstance(points, np.ndarray) and self.model._prior.finish is None:
            return self.model._on_host(points.astype(float))[0]
        return self.model._on_host(np.asarray(points, float))[0] if is_alone(points) else super().parameters(points)

    def values(self, points: Any, is_needed: Any) -> tuple[Marked, Any]:
        if not is_alone(points):
            return super().values(points, is_needed)
        model, points = self.model, np.asarray(points, float)
        parameters = self.parameters(points)
        if not model.is_python:
            with model.in_its_precision() as dtype, np.errstate(over="ignore"):
                derived = at_each(lambda flat: model._traced(flat)[1], parameters.astype(dtype))
                return side_by_side(model.own_layout, parameters, derived)
        if self._derived_layout is None and (self._has_been_finite or model._derived_layout is None):
            return model.own_layout, parameters
        keys = list(map(np.ndarray.tobytes, points))
        is_lost = is_needed & np.array([key not in self._remembered for key in keys])  # as after a checkpoint
        if is_lost.any():
            self._asked(points[is_lost], parameters[is_lost])
        if (layout := self._derived_layout) is None:
            return model.own_layout, parameters
        return side_by_side(
            model.own_layout, parameters, layout.unflatten(_matrix(list(map(self._remembered.get, keys)), layout))
        )
