"""The synthetic targets of the papers."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxais.core import checks, memory
from jaxais.numerics import elementary
from jaxais.problems.problem import Problem, checked_point

_FIVE_MEANS = [(-10, -10), (0, 16), (13, 8), (-9, 7), (14, -14)]
_FIVE_COVS = [(2, 0.6, 1), (2, -0.4, 2), (2, 0.8, 2), (3, 0, 0.5), (2, -0.1, 2)]  # (var₁, cov, var₂)
_THREE_MEANS = np.array([[6] * 10, [-5] * 10, [1, 2, 3, 4, 5, 5, 4, 3, 2, 1]], float)
_LINE_MEANS = {2: [-10, 10], 3: [-10, 0, 10], 6: [-15, -10, -5, 5, 10, 15]}


def _log_mean_exp(terms: list[Array]) -> Array:
    """Over a few scalars, written out so that a batch of points vectorises."""
    largest = functools.reduce(jnp.maximum, terms)
    total = sum(elementary.exp2((term - largest) * elementary.LOG2_E) for term in terms)
    return largest + elementary.log(jnp.maximum(total, 0.5) / len(terms))


def _five_modes(x: Array) -> Array:
    x, terms = checked_point(x, 2), []
    for (mean1, mean2), (var1, cov, var2) in zip(_FIVE_MEANS, _FIVE_COVS, strict=True):
        u, v, det = x[0] - mean1, x[1] - mean2, var1 * var2 - cov**2
        distance = u**2 * (1 / var1) + (v - cov / var1 * u) ** 2 * (var1 / det)
        terms.append(-distance / 2 - math.log(2 * math.pi * math.sqrt(det)))
    return _log_mean_exp(terms)


def five_modes() -> Problem:
    """A mixture of five separate Gaussians in the plane (Martino, Elvira, Luengo and Corander, 2017).

    None of the modes lies inside its `start_box`.
    """
    box = np.full(2, -4.0), np.full(2, 4.0)
    return Problem(log_density=_five_modes, mean=np.mean(_FIVE_MEANS, axis=0), log_evidence=0.0, start_box=box)


def _round_modes(means: Array, variance: Array, x: Array) -> Array:
    x = checked_point(x, means.shape[1])
    variance = jnp.asarray(variance, x.dtype)
    terms = [-jnp.sum(jnp.square(x - mean)) / (2 * variance) for mean in means.astype(x.dtype)]
    return _log_mean_exp(terms) - len(x) / 2 * jnp.log(2 * math.pi * variance)


def _mixture(means: np.ndarray, variance: float, reach: float) -> Problem:
    """Equal round Gaussians, and a start box of ± `reach`."""
    box = np.full(means.shape[1], -reach), np.full(means.shape[1], reach)
    log_density = Partial(_round_modes, means, np.array(variance))
    return Problem(log_density=log_density, mean=means.mean(axis=0), log_evidence=0.0, start_box=box)


def three_modes() -> Problem:
    """A mixture of three Gaussians of variance 3 in ten dimensions (Bugallo, Martino and Corander, 2015)."""
    return _mixture(_THREE_MEANS, 3.0, 10.0)


def overlapping_modes(*, dim: int = 10) -> Problem:
    """A mixture of three wide Gaussians in `dim` dimensions (Martino, Elvira, Luengo and Corander, 2017).

    Each has variance 64. Their means are −5, 6 and 3 in every coordinate.
    """
    return _mixture(np.outer([-5.0, 6, 3], np.ones(_checked_dim(dim, 1))), 64.0, 6.0)


def modes_on_a_line(*, num_modes: int = 3) -> Problem:
    """Two, three or six Gaussians of variance 4 in one dimension (Luengo and others, 2020, section 6.1)."""
    if checks.size("num_modes", num_modes) not in _LINE_MEANS:
        raise ValueError(f"num_modes must be 2, 3 or 6, not {num_modes}.")
    return _mixture(np.array(_LINE_MEANS[num_modes], float)[:, None], 4.0, 20.0)


def _log_banana(x1: Array | np.ndarray, x2: Array | np.ndarray) -> Array | np.ndarray:
    return -(((4 - 10 * x1 - x2**2) / 4) ** 2 + (x1 / 3.5) ** 2 + (x2 / 3.5) ** 2) / 2


def banana(*, dim: int = 2) -> Problem:
    """The banana-shaped density of El-Laham, Martino, Elvira and Bugallo (2019).

    Any coordinates beyond the first two are standard normals. In the paper's notation, B = 10 and η = (4, 3.5, 3.5).
    Two earlier papers that use this target print η = (4, 5, 5), but the true values that they give are those for η =
    (4, 3.5, 3.5).
    """
    dim = _checked_dim(dim, 2)
    # The trapezoid rule is exact to rounding for a smooth density that has vanished at the edges.
    step = 0.1
    x1, x2 = np.meshgrid(np.arange(-30, 10, step), np.arange(-20, 20, step), sparse=True)
    density = np.exp(_log_banana(x1, x2))
    mean = np.zeros(dim)
    mean[0] = np.sum(x1 * density) / density.sum()
    box = (np.array([-6.0, -4.0]), np.array([-3.0, 4.0])) if dim == 2 else (np.full(dim, -5.0), np.full(dim, -2.0))
    log_evidence = math.log(density.sum() * step**2)
    return Problem(log_density=_banana_in(dim), mean=mean, log_evidence=log_evidence, start_box=box)


@functools.cache  # one function for each dimension, so that samplers compile once
def _banana_in(dim: int) -> "functools.partial[Array]":
    return functools.partial(_banana, dim)


def _banana(dim: int, x: Array) -> Array:
    x = checked_point(x, dim)
    return -jnp.sum(jnp.square(x[2:]) + math.log(2 * math.pi)) / 2 + _log_banana(x[0], x[1])


def _checked_dim(dim: int, minimum: int) -> int:
    dim = checks.size("dim", dim, minimum=minimum)
    memory.require_room("This problem", 64 * dim, "Lower dim.")  # its truth, its start box and its modes
    return dim
