"""Rubin's (1981) eight schools: the effects of coaching on test scores, under a hierarchical model."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxais.problems.problem import Problem, checked_point

_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
_PRIOR_SCALE = 5  # of both mu and tau


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class EightSchools(Problem):
    """The `Problem` that `eight_schools` returns.

    `parameters` turns a position into the model's own parameters, and `parameter_means` holds their true posterior
    means.
    """

    parameter_means: dict[str, np.ndarray]

    @staticmethod
    def parameters(x: Array) -> dict[str, Array]:
        """Return a dict of `mu`, `tau` and the eight effects `theta` at one position."""
        return {"mu": x[0], "tau": jnp.exp(x[1]), "theta": x[0] + jnp.exp(x[1]) * x[2:]}


def _log_density(x: Array) -> Array:
    x = checked_point(x, 10)
    theta = EightSchools.parameters(x)["theta"]
    # The half-Cauchy density of tau, times the Jacobian tau.
    relative = x[1] - math.log(_PRIOR_SCALE)
    prior = norm.logpdf(x[0], 0, _PRIOR_SCALE) + math.log(2 / math.pi) - jnp.logaddexp(relative, -relative)
    return prior + jnp.sum(norm.logpdf(x[2:]) + norm.logpdf(_EFFECTS.astype(x.dtype), theta, _ERRORS.astype(x.dtype)))


def eight_schools() -> EightSchools:
    """The eight schools (Rubin, 1981), over x = (mu, log tau, η₁ … η₈). All densities are normalised.

    The priors are mu ~ N(0, 5²), tau ~ half-Cauchy(5) and η ~ N(0, 1). The effects are theta = mu + tau·η, and each
    school's observed estimate is normal about its theta. Given tau, everything else is Gaussian, so the true answers
    come from a one-dimensional quadrature.
    """
    step = 0.02
    log_tau = np.arange(-40, 15, step)
    tau = np.exp(log_tau)[:, None]
    variance = _ERRORS**2 + tau**2
    precision = np.sum(1 / variance, axis=1) + 1 / _PRIOR_SCALE**2
    mu = np.sum(_EFFECTS / variance, axis=1) / precision
    misfit = np.sum(_EFFECTS**2 / variance + np.log(2 * np.pi * variance), axis=1) - precision * mu**2
    likelihood = np.exp(-misfit / 2) / np.sqrt(precision * _PRIOR_SCALE**2)
    mass = step * likelihood / (np.pi * np.cosh(log_tau - math.log(_PRIOR_SCALE)))
    share = mass / mass.sum()
    eta = tau * (_EFFECTS - mu[:, None]) / variance
    return EightSchools(
        log_density=_log_density,
        mean=share @ np.column_stack([mu, log_tau, eta]),
        log_evidence=math.log(mass.sum()),
        start_box=(np.full(10, -1.0), np.full(10, 1.0)),
        parameter_means={"mu": share @ mu, "tau": share @ tau[:, 0], "theta": share @ (mu[:, None] + tau * eta)},
    )
