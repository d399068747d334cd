"""Kernels that estimate the ratio of the target at two points, and never its value at one."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxais.core import checks
from jaxais.core.functions import user_function
from jaxais.core.module import PyTree
from jaxais.core.target import LogDensity
from jaxais.hybrid.estimated import FromPrior, hastings
from jaxais.mcmc.kernel import Kernel
from jaxais.mcmc.point import Counts, Density, Point

Simulate = Callable[[Array, PyTree], PyTree]
LogRatio = Callable[[Array, PyTree, PyTree], Any]


def noisy_mh(log_prior: LogDensity, log_ratio: LogRatio, *, kernel: Kernel) -> Kernel:
    """Noisy Metropolis-Hastings (Alquier and others, 2016; Luengo and others, 2020, algorithm 32).

    Each step makes one estimate of the likelihood ratio between the candidate and the present position.

    It is not exact in general: its bias shrinks with the error of the ratio.

    Args:
        log_prior: the log density of the prior, which is −inf outside the support.
        log_ratio: `log_ratio(key, position, candidate)` estimates the log likelihood at `candidate` minus that at
            `position`, for instance from a subsample of the data.
        kernel: as for `pseudo_marginal`. The kernel accounts for the ratio of the proposal's densities, so leave that
            out of `log_ratio`.
    """
    prior = user_function("log_prior", log_prior)
    return _Noisy(prior, hastings(kernel), user_function("log_ratio", log_ratio))


def exchange(
    log_prior: LogDensity,
    log_likelihood: Callable[[PyTree, PyTree], Any],
    simulate: Simulate,
    observations: PyTree,
    *,
    kernel: Kernel,
) -> Kernel:
    """The exchange algorithm (Murray, Ghahramani and MacKay, 2006), for a likelihood with an unknown normaliser.

    It is exact if the simulations are. Each step simulates data at the candidate, and evaluates their likelihood at
    both the candidate and the present position. That cancels the unknown normaliser. Algorithm 30 of Luengo and others
    (2020) reuses the data of the step before, which is not exact.

    Args:
        log_prior: the log density of the prior, which is −inf outside the support.
        log_likelihood: `log_likelihood(position, data)` returns the log likelihood without its normaliser, which is a
            term that may depend on the position but not on the data.
        simulate: `simulate(key, position)` draws data from that likelihood.
        observations: the data.
        kernel: as for `pseudo_marginal`.
    """
    prior, likelihood = user_function("log_prior", log_prior), user_function("log_likelihood", log_likelihood)
    simulate, observations = user_function("simulate", simulate), checks.arrays("observations", observations)
    return _Exchange(prior, hastings(kernel), likelihood, simulate, observations)


class _OfRatio(FromPrior):
    def _present(self, key: Array, prior: Density, point: Point) -> tuple[Point, Counts]:
        return point.replace(log_target=prior(point.position)), Counts.of(point.position)


class _Noisy(_OfRatio):
    log_ratio: LogRatio

    def _estimate(self, key: Array, here: PyTree, there: PyTree, dtype: Any) -> tuple[Array, None]:
        return checks.returned_number("log_ratio", self.log_ratio(key, here, there), dtype), None


class _Exchange(_OfRatio):
    log_likelihood: Callable[[PyTree, PyTree], Any]
    simulate: Simulate
    observations: PyTree

    def _estimate(self, key: Array, here: PyTree, there: PyTree, dtype: Any) -> tuple[Array, None]:
        def gain(data: PyTree) -> Array:
            new, old = (
                checks.returned_number("log_likelihood", self.log_likelihood(x, data), dtype) for x in (there, here)
            )
            return new - old

        return gain(self.observations) - gain(self.simulate(key, there)), None
