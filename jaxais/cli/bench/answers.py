"""The checks: each compares the library on the default device with something that it did not compute."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import special, stats

from jaxais import problems
from jaxais._jax.fingerprints import on_host
from jaxais.auto.check import going_on
from jaxais.auto.sample import sample
from jaxais.cli.bench import rows
from jaxais.cli.bench.rows import Row
from jaxais.importance.lais import pi_mais
from jaxais.interop.functions import from_numpy
from jaxais.mcmc import nuts
from jaxais.numerics.kernel import density_kernel
from jaxais.proposals import Gaussian, Mixture
from jaxais.runners.pausing import Pause
from jaxais.runners.run import run
from jaxais.sequential import StateSpaceModel, bootstrap_filter, run_filter, tempered_smc

# The error allowed in a log density: absolute, or relative to its size, whichever is larger.
_TOLERANCES = {"float32": (1e-3, 1e-5), "float64": (1e-9, 1e-11)}
_FAR = 1000  # standard deviations

# Unit normal errors around the levels of six groups, which have unit normal priors.
_GROUPS = np.arange(60) % 6
_VALUES = np.random.default_rng(0).normal(_GROUPS / 3)
_SERIES = np.random.default_rng(0).normal(np.random.default_rng(1).normal(size=100).cumsum())


def mixture_and_points(count: int, points: int, dim: int, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means, one covariance if `kind` is "shared" or else one each, and points drawn from their Gaussian mixture."""
    rng = np.random.default_rng(0)
    means, root = rng.uniform(-4, 4, (count, dim)), rng.normal(size=(1 if kind == "shared" else count, dim, dim))
    covs = root @ root.mT / dim + np.eye(dim)
    factors, sources = np.broadcast_to(np.linalg.cholesky(covs), (count, dim, dim)), rng.integers(count, size=points)
    return means, covs, means[sources] + np.einsum("sij,sj->si", factors[sources], rng.normal(size=(points, dim)))


def by_scipy(means: np.ndarray, covs: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's log density at `x`, and the error that is allowed in the precision of `x`."""
    every = zip(means, np.broadcast_to(covs, (len(means), *covs.shape[1:])), strict=True)
    terms = [stats.multivariate_normal(mean, cov).logpdf(x.astype(float)) for mean, cov in every]
    wanted, (absolute, relative) = special.logsumexp(terms, axis=0) - np.log(len(means)), _TOLERANCES[x.dtype.name]
    return wanted, np.maximum(absolute, relative * np.abs(wanted))


def of_a_kernel(kernel: str, dtype: str, _: Path) -> Iterator[Row]:
    """At the mixture's own draws, at points far from every proposal, and with the proposals far apart."""
    for kind, dim in ("shared", 2), ("shared", 30), ("full", 2), ("full", 10):
        means, covs, x = mixture_and_points(70, 700, dim, kind)
        apart = (_FAR * means).astype(dtype)
        cases = {"near": (means, x), "distant": (means, _FAR * x), "apart": (apart, apart.repeat(10, 0) + x / 4)}
        for case, (centres, points) in cases.items():
            with jax.enable_x64(dtype == "float64"), density_kernel(kernel):
                found = Mixture(Gaussian(centres, cov=covs).astype(dtype)).log_prob(points.astype(dtype))
            wanted, limits = by_scipy(centres, covs, points.astype(dtype))
            yield rows.checked(f"{kind}, d = {dim}, {case}, {dtype}", np.asarray(found) - wanted, limits, kernel)


def grouped(levels: Array) -> Array:
    """Its gradient adds many numbers into each of a few places, which a GPU does in any order if it is left to."""
    return jnp.sum(norm.logpdf(levels)) + jnp.sum(norm.logpdf(_VALUES.astype(levels.dtype), levels[_GROUPS]))


def _grouped_in_numpy(levels: np.ndarray) -> np.ndarray:
    return stats.norm.logpdf(levels).sum(-1) + stats.norm.logpdf(_VALUES, levels[:, _GROUPS]).sum(-1)


def _grouped_evidence() -> float:
    return stats.multivariate_normal(cov=np.eye(len(_GROUPS)) + np.equal.outer(_GROUPS, _GROUPS)).logpdf(_VALUES)


class Level(StateSpaceModel):
    """A random walk that is seen with noise. Every variance is 1."""

    def initial(self, key: Array) -> Array:
        return jax.random.normal(key)

    def transition(self, key: Array, previous: Array, t: Array) -> Array:
        return previous + jax.random.normal(key)

    def log_observation(self, state: Array, observation: Array, t: Array) -> Array:
        return norm.logpdf(observation, state)


def _series_evidence() -> float:
    times = np.arange(len(_SERIES))
    return stats.multivariate_normal(cov=2 + np.minimum.outer(times, times) + np.eye(len(times))).logpdf(_SERIES)


def _sample(**options: Any) -> Any:
    return sample(jax.random.key(0), grouped, np.zeros(6), **options)


def _sample_with_a_map(**options: Any) -> Any:
    return sample(jax.random.key(0), _centred_schools, np.zeros(10), **options)


def _centred_schools(x: Array) -> Array:
    """A funnel, with the evidence of `eight_schools`."""
    return problems.eight_schools().log_density(x.at[2:].set((x[2:] - x[0]) * jnp.exp(-x[1]))) - 8 * x[1]


def _pi_mais(log_density: Any = grouped, **options: Any) -> Any:
    sampler, start = pi_mais(log_density, samples_per_proposal=19, step_size=0.3), np.tile(_means(), (100, 1))
    return run(jax.random.key(0), sampler, Gaussian(start, scale=0.4), num_steps=100, **options)


def _nuts(**options: Any) -> Any:
    return run(jax.random.key(0), nuts(grouped), np.zeros((4, 6)), num_steps=1000, **options)


def _filter(**options: Any) -> Any:
    return run_filter(jax.random.key(0), bootstrap_filter(Level(), num_particles=20_000), _SERIES, **options)


def _tempered(**options: Any) -> Any:
    sampler = tempered_smc(grouped, num_particles=4000)
    return run(jax.random.key(0), sampler, Gaussian(np.zeros(6), scale=1.0), num_steps=20, **options)


def _means() -> np.ndarray:
    return np.bincount(_GROUPS, _VALUES) / (1 + np.bincount(_GROUPS))


# Each call, and its true log evidence.
RUNS: dict[str, tuple[Callable[..., Any], Callable[[], Any] | None]] = {
    "sample": (_sample, _grouped_evidence),
    "sample on a funnel": (_sample_with_a_map, lambda: problems.eight_schools().log_evidence),
    "PI-MAIS": (_pi_mais, _grouped_evidence),
    "NUTS": (_nuts, None),
    "bootstrap filter": (_filter, _series_evidence),
    "tempered SMC": (_tempered, _grouped_evidence),
}


def _known(name: str, result: Any, truth: Callable[[], Any] | None) -> Row:
    if truth is None:
        return rows.estimated(f"{name}: means", result.mean(), result.mean_se(), _means())
    return rows.estimated(f"{name}: log evidence", result.log_evidence, result.log_evidence_se, truth())


def of_a_sampler(name: str, dtype: str, folder: Path) -> Iterator[Row]:
    """In float32 it also leaves its result and a half-finished checkpoint, for `in_another_process`."""
    call, truth = RUNS[name]
    with jax.enable_x64(dtype == "float64"):
        result = call()
        yield _known(f"{name}, {dtype}", result, truth)
        if dtype == "float32":
            np.save(folder / f"{name}.npy", _bytes(result))
            with _stopped_part_way():
                call(checkpoint=folder / f"{name}.npz")


def in_another_process(name: str, folder: Path) -> Iterator[Row]:
    """The error is the number of bytes that differ from those of the first process's result."""
    call, first = RUNS[name][0], np.load(folder / f"{name}.npy")
    yield rows.checked(f"{name}: the same key", np.sum(_bytes(call()) != first), 0)
    resumed = call(checkpoint=(folder / f"{name}.npz").resolve(strict=True))
    yield rows.checked(f"{name}: resumed", np.sum(_bytes(resumed) != first), 0)


def _bytes(result: Any) -> np.ndarray:
    return np.frombuffer(b"".join(on_host(leaf).tobytes() for leaf in jax.tree.leaves(result)), np.uint8)


@contextlib.contextmanager
def _stopped_part_way() -> Iterator[None]:
    """Ends a run at its first pause after a fifth of its evaluations, or after its first step, with a checkpoint."""

    class StoppedError(Exception):
        pass

    def stop(pause: Pause, done: int, contents: Any, *, is_last: bool) -> None:
        is_due = done == 1 or done > 20_000
        original(pause, done, contents, is_last=is_due)
        if is_due:
            raise StoppedError

    original = Pause.__call__
    with mock.patch.object(Pause, "__call__", stop), contextlib.suppress(StoppedError):
        yield


def of_annealing(_: Path) -> Iterator[Row]:
    """The target is easy, so its first pass is made to fail the check."""
    with mock.patch.object(going_on, "reasons_among", return_value=[0]):
        yield _known("sample, annealed", _sample(tolerance=0.02), _grouped_evidence)


def of_a_numpy_target(_: Path) -> Iterator[Row]:
    target = from_numpy(_grouped_in_numpy, vectorised=True)
    for name, call in ("sample", functools.partial(sample, jax.random.key(0), init=np.zeros(6))), ("PI-MAIS", _pi_mais):
        yield _known(f"{name}, a NumPy target", call(target), _grouped_evidence)
