"""`probability`: the evidence of the inputs' density within an event."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais._jax import derivatives
from jaxais._jax.staging import is_alone
from jaxais.archive.container import PathLike
from jaxais.auto import flattening
from jaxais.auto.results.event import Probability
from jaxais.auto.sample import fitted
from jaxais.core import checks, devices, functions, host
from jaxais.core.module import PyTree
from jaxais.estimates import repeats
from jaxais.interop import likelihoods, priors
from jaxais.interop.functions import NumpyTarget, from_numpy
from jaxais.interop.nested import Apart
from jaxais.models.view import View
from jaxais.transforms.warps import Warp

_EDGE = (
    "probability with respect to limit_state, or to the ends of an input's support, since those move the edge of the "
    "event. It can for the other parameters of NumPyro's distributions."
)


@host.with_own_errors
@repeats.known_by_key
def probability(
    key: Array,
    inputs: PyTree,
    limit_state: Callable[[Any], Any],
    *,
    budget: int | None = None,
    tolerance: float | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Probability:
    """The probability that `limit_state(x) ≤ 0`, however small it is, with weighted draws of `x` given that event.

    Two searches look for the regions of the event. One follows the values of `limit_state` down, and the other starts
    from widely spread inputs and trusts only their sign. The run then goes on as `sample` does. `jax.grad` can
    differentiate the result with respect to the parameters of NumPyro inputs.

    Args:
        inputs: the distributions of the independent inputs, as `from_prior` takes them.
        limit_state: a function from the inputs, in the structure of `inputs`, to a number that is positive where all is
            well. It needs no gradient, and may be infinite or take only a few values. It is called as the likelihood of
            `from_prior` is, so it may be NumPy code, be wrapped in `from_numpy`, or return derived quantities.
        budget: the most calls of `limit_state`, which must be 2,000 or more. The default is that of `sample`.
        tolerance: stop once the standard error of the probability is below this share of it.
        key, mesh, progress, checkpoint: as for `sample`.

    Raises:
        SamplingError: if no failure was found, or `limit_state` is NaN at inputs that are about as likely as failure.
    """
    key = checks.random_key(key)
    if not callable(limit_state):
        raise TypeError(f"limit_state must be a function of the inputs, not a {type(limit_state).__name__}.")
    prior = dataclasses.replace(priors.of_distributions(inputs, in_scores=True), periodic=False)
    if prior.own.improper:
        raise ValueError(f"inputs must be distributions, but {prior.own.names()[prior.own.improper[0]]} is improper.")
    prior = _held_fixed(prior)
    levels = Apart(_without_density(prior), _through(_checked, limit_state), False)
    limit_state = (
        from_numpy(limit_state) if levels.is_python and not isinstance(limit_state, NumpyTarget) else limit_state
    )
    event = Apart(prior, _through(_indicator, limit_state), False).as_precise_as(levels)
    options = dict.fromkeys(("bounds", "periodic", "integer", "scale", "draws"))
    view, given = flattening.flattened(event, None, budget=budget, tolerance=tolerance, **options)
    assert view is not None
    given = dataclasses.replace(given, may_use_gradient=False, is_rare=True)
    of_levels = View.of(levels, view.layout, view.kinds).target
    fit = fitted(key, view.target, given, devices.checked(mesh), progress, checkpoint, of_levels)
    result = Probability.of(fit, view)
    if is_alone(fit):
        return result
    parts = jax.tree.leaves(inputs, is_leaf=lambda node: hasattr(node, "log_prob"))
    level = None if levels.is_python else _checked(None, limit_state, prior.parameters(prior(levels.init)[0]))
    return derivatives.refused(result, (level, [getattr(part, "support", part) for part in parts]), _EDGE)


def _through(change: Callable[..., Any], limit_state: Any) -> Any:
    """`change` gets the array library, the limit state and the inputs. It pickles if `limit_state` does."""
    if not isinstance(limit_state, NumpyTarget):
        return functools.partial(change, None, functions.unwatched("limit_state", limit_state))
    own = limit_state.functions
    function = functools.partial(_first, own.log_density) if own.gradient is True else own.log_density
    changed = dataclasses.replace(own, log_density=functools.partial(change, np, function), gradient=None)
    return dataclasses.replace(limit_state, functions=changed)


def _first(function: Callable[[Any], Any], x: PyTree) -> Any:
    return function(x)[0]


def _checked(xp: Any, limit_state: Callable[[Any], Any], x: PyTree) -> Any:
    """Its value alone. Only a vectorised function, which has `xp`, may give several."""
    value = likelihoods.split(limit_state(x))[0]
    if isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_:
        raise TypeError("limit_state must return a number that is at most zero for a failure, not True or False.")
    if xp is None and np.size(value) != 1:
        raise ValueError(
            f"limit_state must return one number, not shape {np.shape(value)}. Take the minimum if any of them makes a "
            "failure, or the maximum if it takes all of them."
        )
    return value


def _indicator(xp: Any, limit_state: Callable[[Any], Any], x: PyTree) -> Any:
    value, derived = likelihoods.split(limit_state(x))
    xp, value = (jnp, value) if xp is None else (np, host.unmasked(value))
    log_indicator = xp.where(value <= 0, 0, xp.where(value > 0, -np.inf, np.nan))
    return log_indicator if derived is None else (log_indicator, derived)


def _without_density(prior: priors.Prior) -> priors.Prior:
    """The same map to the inputs, with a log density of zero."""
    warp, finish = prior.warp, prior.finish

    def in_jax(point: Array) -> Array | None:
        return None if (warped := prior.warp_in_jax(point)) is None else warped.at[-1].set(0)

    def on_rows(rows: np.ndarray) -> np.ndarray:
        warped = warp.on_rows(rows)  # type: ignore[union-attr]
        return np.c_[warped[:, :-1], np.where(warped[:, -1] > -np.inf, 0, -np.inf)]

    def finished(middle: Array) -> tuple[Array, Array]:
        return prior.finished(middle)[0], jnp.zeros((), middle.dtype)

    return dataclasses.replace(
        prior, warp=warp and Warp(on_rows, warp.size), finish=finish and finished, warp_in_jax=in_jax
    )


def _held_fixed(prior: priors.Prior) -> priors.Prior:
    """Only the density has a derivative, so that none is asked of the limit state."""

    def finished(middle: Array) -> tuple[Array, Array]:
        values, log_density = prior.finished(middle)
        return jax.lax.stop_gradient(values), log_density

    return dataclasses.replace(prior, finish=prior.finish and finished)
