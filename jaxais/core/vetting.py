"""A user's log density as a run should call it: in float64 if float32 spoils it, and with its traced indices checked.

This is done where a run begins, since the user's data still have all their digits there.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxais._jax import derivatives, indices, program, staging
from jaxais._jax.widening import Widened
from jaxais.core import checks, control, functions, roundoff
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree, static
from jaxais.core.target import LogDensity, Target, as_pytree

_is_done = contextvars.ContextVar("is_done", default=False)


def vetted(
    log_density: LogDensity, layout: Layout, starts: Array, *, may_widen: bool = True, is_watched: bool = True
) -> LogDensity:
    """`starts` are flat points `(..., d)` near the mass. A model passes `may_widen=False`, having chosen for itself.

    Known indices are left to the run if the function `is_watched`, as one from `as_pytree` is.
    """
    if control.in_shard_map():
        return log_density
    at = _flat(log_density, layout)
    is_spoilt = may_widen and _spoils(at, starts, roundoff.HARMLESS)
    zero = _checked_indices(at, starts) if is_spoilt or not (is_watched and staging.is_outermost()) else None
    found = as_pytree(_InFloat64(Widened.of(at, layout.dim), layout)) if is_spoilt else log_density
    return found if zero is None else as_pytree(Partial(_plus, zero, functions.bare(found)))


@contextlib.contextmanager
def done() -> Iterator[None]:
    """For a call of `init` by a runner, whose sampler has been vetted."""
    token = _is_done.set(True)
    try:
        yield
    finally:
        _is_done.reset(token)


def is_due() -> bool:
    """Whether `init` has been called from a user's own loop."""
    return not _is_done.get() and not control.in_shard_map()


def first_state(state: PyTree, log_density: LogDensity, layout: Layout, starts: Array) -> PyTree:
    """What `init` returns. A user's own loop goes on with the sampler as it is, so rounding can only be refused."""
    if not is_due():
        return state
    if _spoils(at := _flat(log_density, layout), starts, roundoff.HARMFUL):
        raise roundoff.refusal("log_density")
    return derivatives.plus(state, _checked_indices(at, starts))


def _flat(log_density: LogDensity, layout: Layout) -> roundoff.OfPoint:
    target = Target(functions.bare(log_density), layout)
    return lambda x: jax.tree.map(jnp.asarray, target)(x)


def _spoils(at: roundoff.OfPoint, starts: Array, harmless: float) -> bool:
    dim = starts.shape[-1]
    start = np.asarray(starts).reshape(-1, dim)[0] if checks.is_concrete(starts) else np.zeros(dim)
    return starts.dtype == np.float32 and roundoff.spoils(at, start, harmless)


def _checked_indices(at: roundoff.OfPoint, starts: Array) -> Array | None:
    with np.errstate(over="ignore"):
        traced = roundoff.unless_faulty(program.trace, at, jax.ShapeDtypeStruct(starts.shape[-1:], starts.dtype))
    return None if traced is None else indices.zero_or_error("log_density", *traced[:2])


def _plus(zero: Array, log_density: LogDensity, position: PyTree) -> Array:
    return log_density(position) + zero


class _InFloat64(Module):
    function: Widened
    layout: Layout = static()

    def __call__(self, position: PyTree) -> Array:
        return self.function(self.layout.flatten("position", position).astype(np.float32))
