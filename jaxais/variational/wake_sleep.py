"""Reweighted wake-sleep (Bornschein and Bengio, 2015). It never differentiates a draw, so the draws may be discrete."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais._jax import derivatives, jumps
from jaxais.core import checks
from jaxais.core.module import PyTree
from jaxais.proposals import calling
from jaxais.proposals.mixture import as_mixture
from jaxais.variational.encoders import Several, encoder, probes, vetted


def wake_phase(key: Array, log_joint: Callable[[PyTree], Any], proposal: Any, *, num_samples: int) -> Array:
    """The wake phase of reweighted wake-sleep (Bornschein and Bengio, 2015) for one data point, to maximise.

    Its value is the importance-weighted bound. In the parameters of `log_joint`, its gradient is that bound's, with the
    draws held fixed. In those of `proposal`, it is the weighted mean of the proposal's score, which lowers the
    Kullback-Leibler divergence from the posterior to the proposal. Both are biased by an amount of order
    1 / `num_samples`. The draws may be discrete.

    Args:
        key, log_joint, proposal: as for `importance_weighted_bound`.
        num_samples: the number of draws from each proposal. One draw alone would teach a proposal nothing.
    """
    source = encoder(proposal)
    count = checks.size("num_samples", num_samples, minimum=2)
    draws = lax.stop_gradient(source.draw(key := checks.random_key(key), count))
    log_proposal = source.log_density(draws)
    log_joint = vetted(log_joint, probes(key, source, draws, count), log_proposal.dtype)
    log_model = jax.vmap(log_joint)(positions := source.positions(draws))
    terms = lax.stop_gradient(log_model - log_proposal + source.log_shares(count))
    weights = jax.nn.softmax(terms)
    scores = jnp.sum(weights * jnp.where(weights > 0, log_model + log_proposal, 0))
    value = jax.nn.logsumexp(terms) + (scores - lax.stop_gradient(scores))
    value = jumps.guarded(value, log_joint, positions, "log_joint")
    return derivatives.only_once(value, "wake_phase twice, since its gradient is not that of any one function.")


def sleep_phase(
    key: Array, simulate: Callable[[Array], tuple[PyTree, PyTree]], encode: Callable[[PyTree], Any]
) -> Array:
    """The sleep phase of wake-sleep for one simulated data point, to maximise over the proposal's parameters.

    It is the log density of a latent position under the proposal for the data that the model made from it. The model's
    parameters get no gradient. Add it to `wake_phase` to use both of the paper's updates.

    Args:
        key: a JAX random key.
        simulate: a function from a key to one `(latent, data)` from the model.
        encode: a function from one data point to its proposal.
    """
    if not isinstance(pair := simulate(checks.random_key(key)), tuple | list) or len(pair) != 2:
        raise TypeError("simulate must return a pair, (latent, data).")
    latent, data = lax.stop_gradient(pair)
    source = encoder(encode(data))
    if isinstance(source, Several):
        return checks.scalar("The log density of one latent position", as_mixture(source.source).log_prob(latent))
    return calling.log_prob(source.source, latent)
