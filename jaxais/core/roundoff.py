"""Whether float32 spoils a log density.

Times near 2459000.5 lose their last digits as they are traced, and the factorials of a binomial with millions of trials
cancel to noise. So a density whose numbers differ widely in size is evaluated in both precisions around its mode, once.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.fingerprints import of_operations, on_host
from jaxais._jax.guards import at_full_precision
from jaxais._jax.program import Operations, Program, trace
from jaxais._jax.staging import entry_point, outside_any_trace
from jaxais._jax.widening import at_full_width, with_64_bits
from jaxais.core import checks
from jaxais.core.layout import Layout

OfPoint = Callable[[Array], Array]

_WIDE = 1000  # a ratio of sizes; below it, float32 has four digits to spare
_MOST_DIGITS = 18  # before or after the point, of a number whose square float32 can hold
_LARGE = 1e5  # beside such a number, float32 keeps only two decimals
_LAST_PLACES = 16
HARMLESS = 1e-3  # in a log density, beyond the few last places that the rounding of any long sum costs
HARMFUL = 5e-2  # so much is an error where a run cannot go to float64
_STARTS, _MOST_STEPS = 32, 200  # of the search for the mode
_SPREADS = np.geomspace(1e-4, 3, 48)  # of the points around it


def is_rounded(log_density: OfPoint, start: Array, sizes: Callable[[], list[float]]) -> bool:
    """Whether float32 may change a model's density where its mass is. `sizes` gives those of the numbers in it."""
    try:
        if not differ_widely(found := sizes()):
            return False
        wide = _program(log_density, len(start), np.float64)
    except (TypeError, ValueError):  # its code insists on float32
        return False
    if most_digits(found) > _MOST_DIGITS or wide.operations.calls_python or not checks.is_concrete((wide, start)):
        return True
    try:
        values, exact = _in_both(log_density, wide, start)
    except (TypeError, ValueError, OverflowError, NotImplementedError):  # no 32-bit form at all
        return True
    with np.errstate(all="ignore"):
        return not np.all(np.abs(values - exact) < HARMLESS + 4 * np.finfo(np.float32).eps * np.abs(exact))


def spoils(log_density: OfPoint, start: Any, harmless: float = HARMLESS) -> bool:
    """The same for a plain function, which must be shown to differ. With traced data, a large number decides."""
    if jax.enable_x64.value:
        return False
    try:
        with _tracing_in(np.float64):  # every run comes here, so this trace is the cheapest that shows all the numbers
            jaxpr, captured, _ = trace(log_density, jax.ShapeDtypeStruct((len(start),), np.float64))
    except Exception as error:  # of the user's code
        narrow = unless_faulty(_program, log_density, len(start), np.float32)
        if narrow is not None and _telling(sizes_of(narrow)).max() >= _LARGE:
            checks.warn(
                "The log density holds numbers so large that float32 may spoil it, and it cannot be checked in float64 "
                f"({str(error).splitlines()[0]}). Take the types of its arrays from its argument."
            )
        return False
    plain = Program(captured, None, Operations(jaxpr), None)
    if plain.operations.calls_python or not differ_widely(sizes := list(sizes_of(plain))):
        return False
    if not checks.is_concrete(plain):
        return harmless <= HARMLESS and _telling(sizes).max() >= _LARGE
    data = hashlib.sha256(b"".join(on_host(leaf).tobytes() for leaf in jax.tree.leaves(plain))).digest()
    if (known := (of_operations(jaxpr, with_rules=False), data, harmless)) not in _verdicts:
        wide = _program(log_density, len(start), np.float64)
        if len(_verdicts) >= _MOST_VERDICTS:
            del _verdicts[next(iter(_verdicts))]
        try:
            _verdicts[known] = mostly_differ(*_in_both(log_density, wide, start), harmless)
        except OverflowError:  # it holds an integer that has no 32-bit form
            _verdicts[known] = True
    return _verdicts[known]


def is_unresolved(values: Any, changes: Any, gaps: float) -> Any:
    """For each entry, whether it is a large float32 number whose change spans at most so many gaps between those."""
    xp = np if isinstance(values, np.ndarray) else jnp
    if values.dtype != np.float32:
        return xp.zeros(values.shape, bool)
    size = xp.abs(values)
    return (size > _LARGE) & (xp.abs(changes) <= gaps * np.finfo(np.float32).eps * size)


def one_if_resolved(layout: Layout, draws: Array) -> Array:
    """1, unless float32 cannot tell a proposal's draws `(n, d)` apart. That is an error, or under a trace NaN."""
    is_real = ~np.asarray(getattr(layout, "is_integer", False))
    is_lost = is_unresolved(draws[0], jnp.ptp(draws, axis=0), 1) & is_real
    for i in np.flatnonzero(is_lost)[:1] if checks.is_concrete(is_lost) else ():
        raise ValueError(
            f"The proposal's {layout.names()[i]} is near {draws[0, i]:.7g}, where float32 cannot describe its spread. "
            'Subtract a typical value from it, or use jax.config.update("jax_enable_x64", True).'
        )
    return jnp.where(jnp.any(is_lost), jnp.nan, 1).astype(draws.dtype)


def refusal(what: str) -> ValueError:
    return ValueError(
        f"float32 rounds {what} by more than 5%. Inside jit or vmap, in a study and in a loop of your own, the run "
        'cannot go to float64 by itself. Call run or run_filter outside, or use jax.config.update("jax_enable_x64", '
        "True)."
    )


def unless_faulty(tracing: Callable[..., Any], *arguments: Any) -> Any:
    """A trace of a user's code, or None if that code fails. The run traces it too, and says better what is wrong."""
    try:
        return tracing(*arguments)
    except Exception:
        return None


_MOST_VERDICTS = 64
_verdicts: dict[Any, bool] = {}  # so that a repeated run does not search again


def mostly_differ(values: np.ndarray, exact: np.ndarray, harmless: float = HARMLESS) -> bool:
    """Whether more than half of these log densities in float32 are off."""
    with np.errstate(invalid="ignore"):
        allowed = harmless + _LAST_PLACES * np.finfo(np.float32).eps * np.abs(exact)
        is_off = np.isfinite(exact) & ~(np.abs(values - exact) < allowed)
    return bool(2 * np.sum(is_off) > np.sum(np.isfinite(exact)))


def typical_points(log_density: OfPoint, start: Array) -> np.ndarray:
    """Some around the mode, as float64 finds it. There are none if its data are traced."""
    if not checks.is_concrete((wide := _program(log_density, len(start), np.float64), start)):
        return np.zeros((0, len(start)), np.float32)
    with outside_any_trace(), np.errstate(all="ignore"):
        return _near_the_mode(wide, np.asarray(start, float))[0]


def _in_both(log_density: OfPoint, wide: Program, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """Its values at typical points, in float32 and in float64."""
    with outside_any_trace(), np.errstate(all="ignore"):
        points, exact = _near_the_mode(wide, np.asarray(start, float))
        narrow = _program(log_density, len(start), np.float32)
        return np.array([_value(narrow, point) for point in points]), exact


def differ_widely(sizes: Iterable[float], ratio: float = _WIDE) -> bool:
    return (found := _telling(sizes)).max() >= ratio * found.min()


def most_digits(sizes: Iterable[float]) -> float:
    """Before or after the point."""
    return np.abs(np.log10(_telling(sizes))).max()


def _telling(sizes: Iterable[float]) -> np.ndarray:
    """With 1, and without those that stand for zero and infinity."""
    found = np.array([1, *sizes], float)
    return found[(found > 1e-290) & (found < 1e290)]


def _program(log_density: OfPoint, dim: int, dtype: Any) -> Program:
    with _tracing_in(dtype):
        function = at_full_width(log_density) if dtype == np.float64 else log_density
        return Program.of(function, jax.ShapeDtypeStruct((dim,), dtype), free_numbers=True)


@contextlib.contextmanager
def _tracing_in(dtype: Any) -> Iterator[None]:
    with (
        with_64_bits() if dtype == np.float64 else jax.enable_x64(False),
        at_full_precision(),
        np.errstate(over="ignore"),
    ):
        yield


def sizes_in(function: OfPoint, dim: int) -> Iterator[float]:
    """Of the numbers in it, before any are rounded."""
    return sizes_of(_program(function, dim, np.float64))


def sizes_of(program: Program, data: Iterable[Any] = ()) -> Iterator[float]:
    """Of each number and array that it reads. A factorisation may lose any number of digits, so it counts as wide."""
    numbers: Any = [] if program.numbers is None else np.ravel(program.numbers)
    literals = [x for x in program.operations.literals() if np.asarray(x).dtype.kind != "u"]  # those make random bits
    for x in filter(checks.is_concrete, [*program.captured, *literals, *numbers, *data]):
        with contextlib.suppress(TypeError, ValueError):  # a random key, or an empty array
            yield np.fmax.reduce(np.abs(np.asarray(x, float)), axis=None)
    yield from (_WIDE for step in program.operations.steps() if step.primitive.name in ("cholesky", "lu", "eigh"))


@entry_point
def _value(program: Program, point: Array) -> Array:
    return program(point)


@entry_point
def _value_and_gradient(program: Program, point: Array) -> tuple[Array, Array]:
    for gradient in jax.grad, jax.jacfwd:
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # as through a `while_loop`
            return program(point), gradient(program)(point)
    return program(point), 0 * point


def _near_the_mode(program: Program, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Float32 points that may be typical of a float64 log density, and its values there."""
    from scipy import optimize  # slow to import

    def cost(point: Any) -> tuple[Any, np.ndarray]:
        value, gradient = map(np.asarray, _value_and_gradient(program, point))
        return (-value, -np.nan_to_num(gradient)) if np.isfinite(value) else (np.inf, 0 * point)

    with jax.enable_x64(True):
        random = np.random.default_rng(0)
        start = min([start, *start + random.normal(size=(_STARTS, len(start)))], key=lambda point: cost(point)[0])
        mode = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxfun": _MOST_STEPS}).x
        steps = random.normal(size=(len(_SPREADS), len(start))) * _SPREADS[:, None]
        points = (mode + steps).astype(np.float32)
        values = -np.array([cost(point.astype(float))[0] for point in points])
    is_typical = values > values.max() - len(start) - 5
    return points[is_typical], values[is_typical]
