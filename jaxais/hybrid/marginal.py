"""Sampling with an unbiased estimate of the target.

`log_estimate(key, position)` returns the log of a random number that is never negative, and whose mean is the
unnormalised target there. It is the density that must be unbiased, not its log.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais.core import checks, control
from jaxais.core.functions import user_function
from jaxais.core.module import Module, PyTree
from jaxais.core.target import LogDensity, as_pytree
from jaxais.hybrid.estimated import Estimated, flat_prior, hastings
from jaxais.mcmc.kernel import Kernel
from jaxais.mcmc.point import Counts, Density, Point
from jaxais.numerics import random

LogEstimate = Callable[[Array, PyTree], Any]


def pseudo_marginal(log_estimate: LogEstimate, *, kernel: Kernel) -> Kernel:
    """Pseudo-marginal Metropolis-Hastings, or GIMH (Beaumont, 2003; Andrieu and Roberts, 2009).

    It samples a target whose density can only be estimated. Each step makes one estimate.

    A state keeps the estimate with which it was accepted. That makes the chain exact however noisy the estimates are.
    But the chains stick once the standard deviation of the log estimate is well above one.

    Args:
        log_estimate: `log_estimate(key, position)` returns the log of an unbiased estimate of the unnormalised target.
            It is the density that must be unbiased, not its log.
        kernel: the kernel that proposes the candidates. It is `random_walk`, `adaptive_metropolis`, `independent_mh`,
            `small_world`, `agm_mh` or `metropolis_hastings`, built without a log density.
    """
    return _Recycling(as_pytree(flat_prior), hastings(kernel), user_function("log_estimate", log_estimate))


def mcwm(log_estimate: LogEstimate, *, kernel: Kernel) -> Kernel:
    """Monte Carlo within Metropolis (O'Neill and others, 2000). It is not exact, and each step makes two estimates.

    It estimates the target at the present state afresh in every step. So it does not stick, but the noise biases it.
    The arguments are those of `pseudo_marginal`.
    """
    return _Refreshing(as_pytree(flat_prior), hastings(kernel), user_function("log_estimate", log_estimate))


def noisy_density(key: Array, log_estimate: LogEstimate) -> LogDensity:
    """A target for any importance sampler, from an unbiased estimate of it such as a particle filter's.

    The evidence stays unbiased, and the standard errors include the noise (Tran, Scharth, Pitt and Kohn, 2013). Each
    position gets a key of its own, made from `key` and the position's bits. Equal positions therefore share their
    noise. If a parameter's standard deviation is tiny next to its value, subtract a typical value first, or many draws
    will round to the same number.

    Args:
        key: a JAX random key, other than the run's.
        log_estimate: as for `pseudo_marginal`.
    """
    words = random.words(checks.random_key(key), (2,))
    return _NoisyDensity(words, user_function("log_estimate", log_estimate))


class _Recycling(Estimated):
    log_estimate: LogEstimate

    def _estimate(self, key: Array, here: PyTree, there: PyTree, dtype: Any) -> tuple[Array, None]:
        return checks.returned_number("log_estimate", self.log_estimate(key, there), dtype), None


class _Refreshing(_Recycling):
    def _present(self, key: Array, prior: Density, point: Point) -> tuple[Point, Counts]:
        return self._estimated_at(key, prior, point.position)


class _NoisyDensity(Module):
    words: Array
    log_estimate: LogEstimate

    def __call__(self, position: PyTree) -> Any:
        leaves = jax.tree.leaves(lax.stop_gradient(checks.floats("position", position)))
        bits = jnp.concatenate([lax.bitcast_convert_type(leaf, jnp.uint32).ravel() for leaf in leaves])
        key = jax.random.wrap_key_data(self.words, impl="threefry2x32")
        key, _ = control.scan(lambda key, word: (random.fold_in(key, word), None), key, bits)
        return self.log_estimate(key, position)
