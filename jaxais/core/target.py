"""The user's log density, as samplers see it: batched, checked and counted."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, errors

from jaxais._jax.guards import at_full_precision
from jaxais._jax.staging import stored
from jaxais.core import checks, devices
from jaxais.core.functions import user_function
from jaxais.core.layout import Layout
from jaxais.core.module import Module, static
from jaxais.core.tally import Tally

LogDensity = Callable[[Any], Any]

NUMPYRO_ADVICE = "For a NumPyro model function, pass jaxais.interop.from_numpyro(function, *args, **kwargs)."


def as_pytree(log_density: LogDensity) -> LogDensity:
    """`user_function` for the argument `log_density`."""
    return user_function("log_density", log_density)


class Target(Module):
    """A log density over flat vectors."""

    log_density: LogDensity
    layout: Layout = static()

    def __call__(self, point: Array) -> Array:
        """The raw value at one point `(d,)`, in the point's dtype."""
        try:
            with at_full_precision():
                value = self.log_density(self.layout.unflatten(point))
        except Exception as error:
            self._refuse_a_model_function(error)
            if not isinstance(error, TypeError | ValueError | IndexError) or not needs_values(error):
                raise
            raise TypeError(
                "JAX cannot trace log_density. If it uses NumPy, SciPy or Python's if on the position, pass "
                "jaxais.from_numpy(log_density), or write it with jax.numpy and jnp.where."
            ) from error
        checks.refuse_boolean("log_density", value)
        if not isinstance(value, Array | np.ndarray | np.number | int | float) or jnp.iscomplexobj(value):
            self._refuse_a_model_function(None)
            raise TypeError(f"log_density must return one real scalar, not {_describe(value)}.")
        if jnp.size(value) != 1:
            raise ValueError(
                f"log_density must return a scalar, but returned shape {jnp.shape(value)} for one position of shape "
                f"{self.layout}. Is a sum missing?"
            )
        return jnp.asarray(value).reshape(()).astype(point.dtype)

    def _refuse_a_model_function(self, error: Exception | None) -> None:
        if is_numpyro_function(self.log_density):
            raise TypeError(f"log_density calls numpyro.sample, so it is no log density. {NUMPYRO_ADVICE}") from error

    def evaluate(self, points: Array, tally: Tally) -> tuple[Array, Tally]:
        """The values at `points`, `(..., d)`, and `tally` with them counted. NaN and +inf come back as −inf."""
        values, _, tally = self.evaluate_with_nans(points, tally)
        return values, tally

    def evaluate_with_nans(self, points: Array, tally: Tally) -> tuple[Array, Array, Tally]:
        """As `evaluate`, and also where the value was NaN."""
        flat = points.reshape(-1, self.layout.dim)
        values = devices.split(lambda share: stored(jax.vmap(self)(share)), flat)
        shaped = values.reshape(points.shape[:-1])
        return jnp.where(shaped < jnp.inf, shaped, -jnp.inf), jnp.isnan(shaped), tally.record(flat, values)


def is_numpyro_function(function: Any) -> bool:
    """Whether its own code calls `numpyro.sample`, under whatever name that was imported."""
    while (
        inner := getattr(function, "func", None) or getattr(function, "function", None) or getattr(function, "fn", None)
    ):
        function = inner
    if not inspect.isfunction(function := inspect.unwrap(function)) or (numpyro := sys.modules.get("numpyro")) is None:
        return False
    names = function.__code__.co_names
    read = [function.__globals__.get(name) for name in names] + list(
        inspect.getclosurevars(function).nonlocals.values()
    )
    return any(value is numpyro.sample or (value is numpyro and "sample" in names) for value in read)


def needs_values(error: BaseException | None) -> bool:
    """Whether it comes of treating a traced array as a NumPy one. NumPy and SciPy may wrap JAX's error in their own."""
    if error is None:
        return False
    kinds = errors.ConcretizationTypeError, errors.TracerArrayConversionError, errors.TracerIntegerConversionError
    is_own = isinstance(error, (*kinds, errors.NonConcreteBooleanIndexError)) or "arrays are immutable" in str(error)
    return is_own or needs_values(error.__cause__ or error.__context__)


def _describe(value: Any) -> str:
    return f"an array of {value.dtype}" if hasattr(value, "dtype") else f"a {type(value).__name__}"
