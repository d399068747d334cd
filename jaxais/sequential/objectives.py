"""A filter's log likelihood with two other gradients, for learning a model or a proposal.

The gradient of `run_filter` follows each particle's ancestors. It is consistent, but those lines merge, so on a long
series its variance grows as the square of the length.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais._jax import derivatives, jumps
from jaxais.core import checks
from jaxais.core.module import PyTree
from jaxais.numerics import random
from jaxais.sequential import model as models
from jaxais.sequential import smoothing
from jaxais.sequential.filter import Filter, run_filter, unconditional
from jaxais.sequential.model import StateSpaceModel
from jaxais.sequential.rounding import at_needed_precision
from jaxais.sequential.sir import Sir


def filtering_bound(key: Array, filter: Filter, observations: PyTree) -> Array:
    """The filtering bound of variational SMC, to maximise over a model and its proposal.

    Its value is the filter's `log_evidence`, whose mean is a lower bound on the log likelihood (Naesseth and others,
    2018; Maddison and others, 2017; Le and others, 2018). Its gradient is the one that those papers use. The states
    move with the parameters, and the choice of ancestors counts as fixed. That is biased, but far less noisy than the
    whole gradient, and it trains the proposal. For the model's parameters alone, `smoothed_log_likelihood` is
    consistent.

    Args:
        key, observations: as for `run_filter`.
        filter: a `guided_filter`, `bootstrap_filter`, `sis` or `rao_blackwellised_filter`. Its model holds the
            parameters, as fields.
    """
    if not isinstance(filter := unconditional("filter", filter), Sir) or filter.looks_ahead:
        raise TypeError("filter must be a guided_filter, bootstrap_filter, sis or rao_blackwellised_filter here.")
    return run_filter(key, filter.replace(follows_ancestors=False), observations).log_evidence


@at_needed_precision
def smoothed_log_likelihood(
    key: Array, filter: Filter, observations: PyTree, *, num_paths: int | None = None, num_moves: int = 4
) -> Array:
    """A filter's log likelihood, whose gradient is the smoother's score. Use it to fit a model to a long series.

    By Fisher's identity, the score is the mean gradient of the joint log density over the paths of `smooth`. Its
    variance grows in proportion to the length of the series, and its bias is of order length / `num_particles`. The
    model needs `log_initial` and `log_transition`. The states may be discrete. A proposal's parameters get a gradient
    of zero. Second derivatives are not those of the likelihood, and are refused, as is a first one that would move an
    edge of a support.

    Args:
        key, filter, observations, num_moves: as for `smooth`.
        num_paths: the number of paths. By default it is the number of particles.
    """
    filter_key, back_key = random.split(checks.random_key(key))
    filter, observations = unconditional("filter", filter), models.series(observations)
    model = models.checked(filter.model, "smoothed_log_likelihood", "log_initial", "log_transition")
    count = filter.num_particles if num_paths is None else checks.size("num_paths", num_paths)
    # The model may also read parameters that are not its fields, so the run's outputs are held fixed too.
    held, seen = lax.stop_gradient((filter, observations))
    run = lax.stop_gradient(run_filter(filter_key, held, seen, keep_paths=True))
    paths, _, num_nan = smoothing.backwards(back_key, held.model, run, count, checks.size("num_moves", num_moves))
    value = jnp.where(num_nan > 0, jnp.nan, run.log_evidence)
    given = model.replace(_record=None), lax.stop_gradient(paths), observations
    value = derivatives.as_that_of(lax.stop_gradient(value), _mean_log_joint, *given)
    value = jumps.guarded(value, lambda path: models.log_joint(given[0], path, observations), given[1], "the model")
    return derivatives.only_once(value, "smoothed_log_likelihood twice. Take differences of its gradient.")


def _mean_log_joint(model: StateSpaceModel, paths: PyTree, observations: PyTree) -> Array:
    return jnp.mean(jax.vmap(lambda path: models.log_joint(model, path, observations))(paths))
