"""Other people's models with published or exact evidences. Their data are kept beside the checkout."""

import itertools
import json
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, multivariate_normal, norm
from scipy import linalg, special, stats

from bench.hard_problems import Hard

FOLDER = Path(__file__).parents[2] / "shared" / "published"


def columns(name: str) -> list[np.ndarray]:
    return list(map(np.array, json.loads((FOLDER / f"{name}.json").read_bytes()).values()))


def _posed(log_density: Any, real: dict[str, Any], positive: dict[str, Any], log_z: float, rounding: float = 0) -> Hard:
    """From the shapes of the parameters, which start at 0, or at 1 if they are positive."""
    init = {name: np.full(shape, float(name in positive)) for name, shape in (real | positive).items()}
    low = {name: 0 if name in positive else -np.inf for name in init}
    return Hard(log_density, init, log_z, {"bounds": (low, np.inf)}, rounding)


def _half(family: Any, x: Any, scale: float = 1) -> jax.Array:
    return jnp.sum(math.log(2) + family.logpdf(x, 0, scale))


def penicillin() -> Hard:
    """lme4's crossed effects, written non-centred."""
    y, plate, sample = columns("penicillin")
    plate, sample = (np.unique(labels, return_inverse=True)[1] for labels in (plate, sample))

    def log_density(p: Any) -> jax.Array:
        prior = _half(norm, p["scales"], 2) + norm.logpdf(p["mu"], 23, 5)
        prior += norm.logpdf(p["plate"]).sum() + norm.logpdf(p["sample"]).sum()
        mean = p["mu"] + p["scales"][0] * p["plate"][plate] + p["scales"][1] * p["sample"][sample]
        return prior + norm.logpdf(y, mean, p["scales"][2]).sum()

    return _posed(log_density, {"mu": (), "plate": 24, "sample": 6}, {"scales": 3}, -174.4495, 1e-4)


def sonar() -> Hard:
    y, x = columns("sonar")
    signed = np.column_stack([np.ones(len(y)), stats.zscore(x)]) * np.where(y > 0, 1, -1)[:, None]

    def log_density(p: Any) -> jax.Array:
        return norm.logpdf(p["w"]).sum() + jax.nn.log_sigmoid(jnp.asarray(signed) @ p["w"]).sum()

    return _posed(log_density, {"w": 61}, {}, -108.37, 0.02)


def brownian() -> Hard:
    times, y = columns("brownian")

    def log_density(p: Any) -> jax.Array:
        prior = jnp.sum(norm.logpdf(jnp.log(p["scales"]), 0, 2) - jnp.log(p["scales"]))
        prior += norm.logpdf(jnp.diff(p["walk"], prepend=0), 0, p["scales"][0]).sum()
        return prior + norm.logpdf(y, p["walk"][times - 1], p["scales"][1]).sum()

    return _posed(log_density, {"walk": 30}, {"scales": 2}, 1.1877, 1e-4)


def factors(count: int = 2) -> Hard:
    (y,), below = columns("exchange_rates"), np.tril_indices(6, -1, count)

    def log_density(p: Any) -> jax.Array:
        loadings = (jnp.eye(6, count) * p["diagonal"]).at[below].set(p["below"])
        prior = _half(norm, p["diagonal"]) + norm.logpdf(p["below"]).sum()
        prior += jnp.sum(1.1 * math.log(0.05) - math.lgamma(1.1) - 2.1 * jnp.log(p["noise"]) - 0.05 / p["noise"])
        value = prior + multivariate_normal.logpdf(y, np.zeros(6), loadings @ loadings.T + jnp.diag(p["noise"])).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    reference = {2: (-903.452, 0.005), 3: (-905.27, 0.15)}[count]
    problem = _posed(log_density, {"below": len(below[0])}, {"diagonal": count, "noise": 6}, *reference)
    if count == 3:
        return problem
    # The published value leaves out a second mode, with 22% of the mass, in which the second factor has the other sign.
    problem.options["bounds"][0]["below"] = np.where(np.arange(len(below[0])) == 2, 0, -np.inf)
    problem.init["below"][2] = 0.5
    return problem


def horseshoe(means: int = 50) -> Hard:
    y = np.random.default_rng(means).normal(size=means) + 6 * (np.arange(means) < 5)
    logs, step = np.linspace(-16, 16, 641, retstep=True)
    weights = stats.halfcauchy.logpdf(np.exp(logs)) + logs + math.log(step)
    spreads = np.hypot(1, np.exp(logs[:, None] + logs))
    marginal = sum(special.logsumexp(stats.norm.logpdf(value, 0, spreads) + weights, axis=1) for value in y)

    def log_density(p: Any) -> jax.Array:
        prior = _half(cauchy, p["tau"]) + _half(cauchy, p["lambda"]) + norm.logpdf(p["z"]).sum()
        return prior + norm.logpdf(y, p["tau"] * p["lambda"] * p["z"]).sum()

    return _posed(log_density, {"z": means}, {"tau": (), "lambda": means}, special.logsumexp(marginal + weights))


def many_crossed_effects(rows: int = 200, columns: int = 100, size: int = 1500) -> Hard:
    random = np.random.default_rng(rows)
    row, column = random.integers(rows, size=size), random.integers(columns, size=size)
    y = 2 + random.normal(0, 0.8, rows)[row] + random.normal(0, 0.4, columns)[column] + random.normal(size=size)
    design = np.column_stack([np.ones(size), np.eye(rows)[row], np.eye(columns)[column]])
    gram, moments = design.T @ design, design.T @ y
    axes = [math.log(centre) + width * np.linspace(-1, 1, 17) for centre, width in ((0.8, 0.45), (0.4, 0.8), (1, 0.14))]

    def marginal(logs: np.ndarray) -> float:
        spreads, noise = np.repeat([10, *np.exp(logs[:2])], [1, rows, columns]), math.exp(2 * logs[2])
        factor = np.linalg.cholesky(np.diag(spreads**-2) + gram / noise)
        explained = np.sum(linalg.solve_triangular(factor, moments / noise, lower=True) ** 2)
        volume = np.log(np.diag(factor) * spreads).sum() + size / 2 * math.log(2 * math.pi * noise)
        return np.sum(stats.halfnorm.logpdf(np.exp(logs)) + logs) - volume - (y @ y / noise - explained) / 2

    def log_density(p: Any) -> jax.Array:
        prior = _half(norm, p["scales"]) + norm.logpdf(p["mu"], 0, 10)
        prior += norm.logpdf(p["a"], 0, p["scales"][0]).sum() + norm.logpdf(p["b"], 0, p["scales"][1]).sum()
        return prior + norm.logpdf(y, p["mu"] + p["a"][row] + p["b"][column], p["scales"][2]).sum()

    log_z = special.logsumexp([marginal(np.array(logs)) for logs in itertools.product(*axes)])
    log_z += sum(math.log(axis[1] - axis[0]) for axis in axes)
    return _posed(log_density, {"mu": (), "a": rows, "b": columns}, {"scales": 3}, log_z)
