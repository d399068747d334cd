"""A target together with its truth."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks, memory
from jaxais.core.target import LogDensity
from jaxais.proposals import Gaussian


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A test target over vectors of length `dim`, with its true answers. `start` draws first proposals for it.

    Attributes:
        log_density: the unnormalised log density. It computes in the dtype of its argument.
        mean: the true mean, with shape `(dim,)`, or `None` if it is unknown.
        log_evidence: the true log evidence, or `None` if it is unknown.
        start_box: the corners `(low, high)` of the box from which the papers draw the means of their first proposals.
    """

    log_density: LogDensity
    mean: np.ndarray | None
    log_evidence: float | None
    start_box: tuple[np.ndarray, np.ndarray]

    @property
    def dim(self) -> int:
        """The length of a position."""
        return len(self.start_box[0])

    def start(self, key: Array, *, num_proposals: int, scale: Any, dtype: Any = float) -> Gaussian:
        """Gaussian proposals of standard deviation `scale`, with means drawn uniformly from `start_box`."""
        shape = checks.size("num_proposals", num_proposals), self.dim
        memory.require_draws("num_proposals", *shape, jax.dtypes.canonicalize_dtype(dtype))
        return Gaussian(jax.random.uniform(checks.random_key(key), shape, dtype, *self.start_box), scale=scale)


def checked_point(x: Array, dim: int) -> Array:
    """The argument of a problem's log density. JAX would silently clamp an index into one that is too short."""
    x = checks.floats("x", x)
    if jnp.shape(x) != (dim,):
        raise ValueError(f"This problem takes one point of shape ({dim},), not {jnp.shape(x)}.")
    return x
