"""What a sampler needs to know of a NumPyro distribution: where to start, and what its support is like."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks

_FAR = 15  # in a log or a logit


def typical(distribution: Any, bijection: Any, key: Array, count: int, shape: tuple[int, ...] = ()) -> tuple[Any, Any]:
    """The median and about the standard deviation of unconstrained draws.

    A prior as vague as Gamma(0.001, 0.001) has its median where the numbers underflow, so zero stands in for that.
    """
    draws = distribution(sample_shape=(count, *shape), rng_key=key)
    places = bijection.inv(draws)
    xp: Any = np if checks.is_concrete(places) else jnp
    with np.errstate(all="ignore"):
        ranked = xp.sort(xp.asarray(places), axis=0)
        centre, width = ranked[count // 2], (ranked[-1 - count // 4] - ranked[count // 4]) / 1.35
    is_real = places.shape == draws.shape and xp.all(xp.asarray(places) == xp.asarray(draws), axis=0)
    is_sound = xp.isfinite(width) & (width > 0) & (is_real | (width < _FAR))
    is_usable = xp.isfinite(centre) & (is_sound | is_real | (abs(centre) < _FAR))
    return xp.where(is_usable, centre, 0), xp.where(is_sound, width, 3)


def plain(support: Any) -> Any:
    """The constraint on one number of a draw."""
    return plain(support.base_constraint) if hasattr(support, "base_constraint") else support


def is_circular(support: Any) -> bool:
    return type(plain(support)).__name__ == "_Circular"


def integer_bounds(name: str, support: Any) -> tuple[Any, Any]:
    """The ends of a discrete support."""
    kind = type(support := plain(support)).__name__
    if kind == "_Boolean":
        return 0, 1
    if not kind.startswith("_Integer"):
        raise ValueError(
            f"{name} is discrete with the support {support}, which is no range of integers, so it cannot be sampled. "
            "Sum it out of the model."
        )
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
