"""Posteriors on simulated data from wireless sensors, which measure the log of their distance from a source."""

import math

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.stats import norm
from jax.tree_util import Partial

from jaxais.problems.problem import checked_point
from jaxais.problems.simulated import Simulated, generator, integrate

_THREE = np.array([[-10.0, 2], [8, 8], [-20, -18]])
_SIX = np.array([[3.0, -8], [8, 10], [-4, -6], [-8, 1], [10, 0], [0, 10]])
_PRIOR_SCALE = 5  # of all four parameters of the three sensors
_REACH, _LOUDEST = 30, 20  # the bounds on the six sensors' source, and on their noise


def _log_distances(sensors: np.ndarray, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    return np.log(np.hypot(x1[..., None] - sensors[:, 0], x2[..., None] - sensors[:, 1]))


def _log_likelihood(sensors: np.ndarray, readings: Array, source: Array, gain: Array, unit: float, sd: Array) -> Array:
    """Of `readings`, `(count, sensors)`, through their means and variances. `sd` has one entry for each sensor."""
    readings, total = readings.astype(source.dtype), jnp.zeros((), source.dtype)
    for j, (h1, h2) in enumerate(sensors.tolist()):
        expected = gain * jnp.log(((source[0] - h1) ** 2 + (source[1] - h2) ** 2) / unit**2) / 2
        misfit = jnp.var(readings[:, j]) + (jnp.mean(readings[:, j]) - expected) ** 2
        total -= misfit / sd[j] ** 2 + jnp.log(2 * math.pi * sd[j] ** 2)
    return len(readings) * total / 2


def _three_sensors(readings: Array, x: Array) -> Array:
    x = checked_point(x, 4)
    sd = jnp.full(3, jnp.where(x[3] > 0, x[3], 1))
    prior = jnp.sum(norm.logpdf(x, 0, _PRIOR_SCALE)) + math.log(2)
    return jnp.where(x[3] > 0, prior + _log_likelihood(_THREE, readings, x[:2], x[2], 0.3, sd), -jnp.inf)


def three_sensors(*, seed: int = 0) -> Simulated:
    """The posterior for locating a source from three wireless sensors (Martino, Elvira, Luengo and Corander, 2017).

    The four parameters are the two coordinates of the source, the gain a and the noise's standard deviation ω. Each
    sensor gives ten simulated readings. The paper draws its first means from N(0, 30²), and a uniform draw from
    `start_box` has the same variance.
    """
    generating = np.array([3.0, 3, -20, 5])
    expected = -20 * (_log_distances(_THREE, generating[0], generating[1]) - math.log(0.3))
    readings = expected + 5 * generator(seed).normal(size=(10, 3))
    # Given the rest, a is Gaussian. The grid is shifted so that no node falls on a sensor.
    step, log_step = 0.2, 0.05
    line = np.arange(-15, 20, step) + step / 3
    x1, x2, sd = np.meshgrid(line, line, np.exp(np.arange(0, 4, log_step)), sparse=True)
    logs = _log_distances(_THREE, x1, x2) - math.log(0.3)
    precision = len(readings) * np.sum(logs**2, axis=-1) / sd**2 + 1 / _PRIOR_SCALE**2
    gain = logs @ readings.sum(axis=0) / sd**2 / precision
    misfit = np.sum(readings**2) / sd**2 - precision * gain**2 + readings.size * np.log(2 * np.pi * sd**2)
    log_prior = sum(scipy.stats.norm.logpdf(value, 0, _PRIOR_SCALE) for value in (x1, x2, sd))
    log_mass = log_prior - (misfit + np.log(precision * _PRIOR_SCALE**2)) / 2 + np.log(2 * sd * log_step * step**2)
    mean, log_evidence = integrate(log_mass, x1, x2, gain, sd)
    return Simulated(
        log_density=Partial(_three_sensors, readings),
        mean=mean,
        log_evidence=log_evidence,
        start_box=(np.full(4, -30 * math.sqrt(3)), np.full(4, 30 * math.sqrt(3))),
        observations=readings,
        generating=generating,
    )


def _six_sensors(readings: Array, x: Array) -> Array:
    x = checked_point(x, 8)
    is_inside = jnp.all(jnp.abs(x[:2]) <= _REACH) & jnp.all((x[2:] > 0) & (x[2:] <= _LOUDEST))
    log_likelihood = _log_likelihood(_SIX, readings, x[:2], jnp.asarray(20, x.dtype), 1, jnp.where(is_inside, x[2:], 1))
    return jnp.where(is_inside, log_likelihood - math.log((2 * _REACH) ** 2 * _LOUDEST**6), -jnp.inf)


def six_sensors(*, seed: int = 0) -> Simulated:
    """The posterior for locating a source from six wireless sensors (Luengo and others, 2020, section 6.4).

    The eight parameters are the two coordinates of the source, and the standard deviation of each sensor's noise. Their
    priors are uniform on [−30, 30] and on (0, 20] respectively. Each sensor gives 20 noisy readings of 20 times the
    natural log of its distance from the source. That factor is the one in the paper's equation 161, whereas its
    equation 162 prints −10.
    """
    generating = np.array([2.5, 2.5, 1, 2, 1, 0.5, 3, 0.2])
    expected = 20 * _log_distances(_SIX, generating[0], generating[1])
    readings = expected + generating[2:] * generator(seed).normal(size=(20, 6))
    count, step = len(readings), 0.005
    x1, x2 = np.meshgrid(*[np.arange(1.5, 3.5, step)] * 2, sparse=True)
    half_squares = count * (readings.var(axis=0) + (readings.mean(axis=0) - 20 * _log_distances(_SIX, x1, x2)) ** 2) / 2

    def log_moment(power: int) -> np.ndarray:
        """Of each sensor's noise, given the source: an incomplete gamma function."""
        shape = (count - power - 1) / 2
        inside = scipy.special.gammaincc(shape, half_squares / _LOUDEST**2)
        return scipy.special.gammaln(shape) - shape * np.log(half_squares) + np.log(inside / 2)

    log_likelihoods = log_moment(0) - count / 2 * math.log(2 * math.pi) - math.log(_LOUDEST)
    log_mass = log_likelihoods.sum(axis=-1) + 2 * math.log(step / (2 * _REACH))
    mean, log_evidence = integrate(log_mass, x1, x2, *np.moveaxis(np.exp(log_moment(1) - log_moment(0)), -1, 0))
    return Simulated(
        log_density=Partial(_six_sensors, readings),
        mean=mean,
        log_evidence=log_evidence,
        start_box=(np.full(8, 1.0), np.full(8, 5.0)),
        observations=readings,
        generating=generating,
    )
