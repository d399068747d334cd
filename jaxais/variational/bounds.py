"""The importance-weighted bound, for one proposal or a deterministic mixture of several."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais._jax import derivatives, jumps
from jaxais._jax.program import Program
from jaxais.core import checks
from jaxais.core.module import PyTree
from jaxais.proposals import Uniform
from jaxais.proposals.families import is_real
from jaxais.sequential.model import float_type
from jaxais.variational.encoders import Several, encoder, probes, vetted

_GRADIENTS = "reparameterised", "doubly_reparameterised"
_JUMPS = "this bound: the proposal's draws jump as its parameters change, as discrete ones do. Use wake_phase."


def importance_weighted_bound(
    key: Array,
    log_joint: Callable[[PyTree], Any],
    proposal: Any,
    *,
    num_samples: int,
    gradient: str = "reparameterised",
) -> Array:
    """The importance-weighted bound (Burda, Grosse and Salakhutdinov, 2016) for one data point, to maximise.

    It is the log of the mean weight, whose expectation is below the log likelihood, and rises to it with more draws.
    With one draw it is the evidence lower bound. Map it over data with `vmap`, with a key for each point, and
    differentiate it in whatever `log_joint` and `proposal` are made of.

    With N proposals, each gives `num_samples` draws, and all are weighed against their deterministic mixture. That is
    the stratified bound of Morningstar and others (2021), and the weights of a `Mixture` can be learnt too. It is
    tighter than the multiple importance sampling bound of Kviman and others (2022), which has the same weights but
    takes one logarithm for each proposal.

    Args:
        key: a JAX random key.
        log_joint: a function from one latent position to the log of its joint density with the data point.
        proposal: a `Gaussian`, `StudentT` or `Mixture`, or anything that `as_proposals` takes.
        num_samples: the number of draws from each proposal.
        gradient: "reparameterised" is the plain derivative. "doubly_reparameterised" (Tucker and others, 2019) has the
            same mean, and with many draws it is far less noisy for the proposal. It needs a support that does not move
            with the parameters, and gives only first derivatives.
    """
    key, source, count = checks.random_key(key), encoder(proposal), checks.size("num_samples", num_samples)
    is_plain = checks.one_of("gradient", gradient, _GRADIENTS) == _GRADIENTS[0]
    dtype = float_type(draws := source.draw(key, count))
    draws, refusal = derivatives.of_draws(draws, jnp.zeros((), dtype), source.draw_one, (key,), _JUMPS)
    log_joint = vetted(log_joint, tried := probes(key, source, draws, count), dtype)
    if isinstance(source, Several) and source.parts.is_bounded and len(source.parts) > 1:
        refusal = jumps.guarded(refusal, source.log_sum, tried, "the proposals' mixture")
    log_shares = source.log_shares(count) + jumps.guarded(refusal, log_joint, tried, "log_joint")

    def log_terms(log_density: Callable[[PyTree], Array], draws: PyTree) -> Array:
        return jax.vmap(log_joint)(source.positions(draws)) - log_density(draws) + log_shares

    if is_plain:
        return jax.nn.logsumexp(log_terms(source.log_density, draws))
    if isinstance(source, Several) and isinstance(source.parts, Uniform):
        raise ValueError('gradient cannot be "doubly_reparameterised" for a Uniform, whose support moves.')
    held = lax.stop_gradient(Program.of(source.log_density, draws))
    # The compiler shares the two passes forwards. A `custom_vjp` over the model would need only one, but under `vmap`
    # it stores a gradient of the parameters for each data point.
    weights = lax.stop_gradient(jax.nn.softmax(log_terms(held, draws)))
    bound = jax.nn.logsumexp(log_terms(held, jax.tree.map(lambda x: _slowed(x, weights) if is_real(x) else x, draws)))
    if isinstance(source, Several) and len(source.parts) > 1:
        # The second reparameterisation stands for the score of the proposal that made a draw. The weight holds that of
        # the whole mixture, so the difference of the two is left.
        fixed = lax.stop_gradient(draws)
        rest = jnp.sum(weights * (source.log_own(fixed) - source.log_density(fixed)))
        bound += rest - lax.stop_gradient(rest)
    return derivatives.only_once(bound, "a doubly reparameterised bound twice. Use the plain gradient.")


@jax.custom_jvp
def _slowed(draws: Array, weights: Array) -> Array:
    """The draws, each of which moves at its weight times its true rate."""
    return derivatives.tied(draws, weights)


@_slowed.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    draws, weights = primals
    return _slowed(*primals), jax.vmap(jnp.multiply)(weights.astype(draws.dtype), tangents[0])
