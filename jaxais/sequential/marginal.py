"""The auxiliary particle filter as multiple importance sampling."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxais.core import checks, control, memory
from jaxais.core.module import PyTree, static
from jaxais.numerics import categorical, random
from jaxais.numerics.least_squares import non_negative_least_squares
from jaxais.sequential import model as models
from jaxais.sequential.filter import Filter, Seen
from jaxais.sequential.model import StateSpaceModel
from jaxais.sequential.sir import never_zero
from jaxais.sequential.state import FilterState, Moved
from jaxais.weights.resampling import SCHEMES


def improved_auxiliary_filter(model: StateSpaceModel, *, num_particles: int, resampling: str = "systematic") -> Filter:
    """The improved auxiliary particle filter (Elvira, Martino, Bugallo and Djurić, 2019, algorithm 4).

    Every step draws from a mixture of the particles' transitions, and weighs each draw against the whole mixture. So
    with M = `num_particles`, a step takes 2M² calls of `log_transition`, though it never holds them all in memory. The
    model also needs `predict`. Its proposal, if it has one, is not used.

    The paper draws the components independently, as `resampling="multinomial"` does, and has no paths. Here each new
    particle is given an ancestor, drawn in proportion to that ancestor's share of the predictive density at the new
    particle. That gives the paths their correct weights.
    """
    models.checked(model, "improved_auxiliary_filter", "log_transition", "predict")
    method = checks.one_of("resampling", resampling, SCHEMES)
    return _Marginal(model, checks.size("num_particles", num_particles), False, method)


def optimised_auxiliary_filter(
    model: StateSpaceModel,
    *,
    num_particles: int,
    num_kernels: int | None = None,
    defensive_share: Any = 0.1,
    resampling: str = "systematic",
) -> Filter:
    """The optimised auxiliary particle filter (Branchini and Elvira, 2021): the mixture is fitted to the posterior.

    It works like `improved_auxiliary_filter`, and needs the same methods of the model. But the weights of its mixture
    solve a non-negative least-squares problem. They are chosen so that, at the particles' predictions, the mixture
    matches the unnormalised density of the state given the observations so far.

    It departs from the paper in two ways. The problem is solved approximately, by 200 accelerated gradient steps. And
    some of the draws follow the particles' own weights. The likelihood is unbiased whatever the solution is.

    Args:
        model, num_particles, resampling: as for `improved_auxiliary_filter`.
        num_kernels: the number K of particles whose predictions and transitions take part in the fit. Those whose
            predictions have the highest density are chosen, and by default all are. Each step holds a matrix of K²
            numbers, and multiplies by it 400 times. A smaller K is faster, but covers the tails less well.
        defensive_share: the share of the draws that follow the particles' weights. Most of the fitted weights are zero,
            so without those draws the mixture can leave the tails uncovered. With 0 it is the authors' mixture.
    """
    models.checked(model, "optimised_auxiliary_filter", "log_transition", "predict")
    size, method = checks.size("num_particles", num_particles), checks.one_of("resampling", resampling, SCHEMES)
    if (count := size if num_kernels is None else checks.size("num_kernels", num_kernels)) > size:
        raise ValueError(f"num_kernels must be at most num_particles, {size}, not {count}.")
    memory.require_room("The fit's matrices", 3 * 4 * count**2, "Lower num_kernels.")
    share = checks.number("defensive_share", defensive_share, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    return _Optimised(model, size, False, method, count, share)


class _Marginal(Filter):
    """A filter that draws from a mixture of the particles' transitions, and weighs against all of it."""

    method: str = static()

    def _move(self, key: Array, state: FilterState, seen: Seen) -> Moved:
        pick_key, move_key, parent_key = random.split(key, 3)
        model, old, log_old, size = self.model, state.particles, state._log_weights, self.num_particles

        def weigh(terms: Array, level: Array) -> tuple[Array, Array]:
            log_ratio = jax.nn.logsumexp(terms + log_old) - lax.stop_gradient(jax.nn.logsumexp(terms + log_shares))
            return log_ratio, categorical.invert(categorical.relative_weights(terms + log_old), level)

        centres = jax.vmap(lambda x: models.like("What predict returns", model.call_method("predict", x, seen.t), x))(
            old
        )
        log_shares = self._log_shares(state, seen, centres)
        # A particle that was ruled out may be NaN, so it has no children.
        log_shares = jax.nn.log_softmax(jnp.where((log_old > -jnp.inf) | (state._total == 0), log_shares, -jnp.inf))
        parents = models.take(old, SCHEMES[self.method](pick_key, jnp.exp(log_shares), size))
        # Gradients hold the draws and their mixture fixed (Poyiadjis, Doucet and Singh, 2011).
        particles = lax.stop_gradient(models.next_states(move_key, model, "transition", parents, seen.t))
        log_likelihoods = seen.log_likelihoods(model, particles)
        log_likelihoods = seen.with_fixed_edges(log_likelihoods, model, lax.stop_gradient(parents), particles)
        levels = random.uniform(parent_key, (size,), log_old.dtype)
        corrections, ancestors = self._over_kernels(state, seen, weigh, particles, levels)
        log_weights = jnp.where(state._total > 0, log_likelihoods + corrections - math.log(size), -jnp.inf)
        families = state._resampled_families(log_old, ancestors, None)
        return Moved(particles, log_weights, ancestors, jnp.array(True), families)

    def _log_shares(self, state: FilterState, seen: Seen, centres: PyTree) -> Array:
        """The mixture's unnormalised weights, given each particle's prediction."""

        def crowding(terms: Array) -> Array:
            return jax.nn.logsumexp(terms + state._log_weights) - jax.nn.logsumexp(terms)

        log_likelihoods = seen.log_term(self.model, "log_observation", centres)
        return never_zero(log_likelihoods + self._over_kernels(state, seen, crowding, centres))

    def _over_kernels(
        self, state: FilterState, seen: Seen, reduce: Callable[..., Any], points: PyTree, *more: Array
    ) -> Any:
        """`reduce` of every old particle's log transition density, at each of `points`."""

        def at(given: tuple[PyTree, ...]) -> Any:
            terms = jax.vmap(lambda x: models.log_term(self.model, "log_transition", x, given[0], seen.t))(
                state.particles
            )
            return reduce(jnp.where(jnp.isnan(terms) & (state._log_weights == -jnp.inf), -jnp.inf, terms), *given[1:])

        return control.in_batches(at, (points, *more), self.num_particles)


class _Optimised(_Marginal):
    num_kernels: int = static()
    defensive_share: Array

    def _resized(self, size: int) -> Filter:
        return self.replace(num_particles=size, num_kernels=min(self.num_kernels, size))

    def _log_shares(self, state: FilterState, seen: Seen, centres: PyTree) -> Array:
        log_old, share = state.log_weights, self.defensive_share.astype(state._total.dtype)
        log_goal = seen.log_term(self.model, "log_observation", centres)
        log_goal += self._over_kernels(state, seen, lambda terms: jax.nn.logsumexp(terms + log_old), centres)
        log_goal = jnp.where(jnp.isfinite(log_goal) & (log_old > -jnp.inf), log_goal, -jnp.inf)
        log_goal, chosen = lax.top_k(log_goal, self.num_kernels)
        log_matrix = self._over_kernels(state, seen, lambda terms: terms[chosen], models.take(centres, chosen))
        is_used = jnp.isfinite(log_matrix) & (log_goal > -jnp.inf) & (log_goal > -jnp.inf)[:, None]
        matrix = categorical.relative_weights(jnp.where(is_used, log_matrix, -jnp.inf).ravel()).reshape(is_used.shape)
        fit = non_negative_least_squares(*lax.stop_gradient((matrix, categorical.relative_weights(log_goal))))
        # If no prediction suits the observation, the fit is zero, and the particles' own weights are all there is.
        fit = jnp.zeros_like(log_old).at[chosen].set(fit / jnp.maximum(jnp.sum(fit), jnp.finfo(fit.dtype).tiny))
        mixed = jnp.logaddexp(jnp.log((1 - share) * fit), jnp.log(share) + log_old)
        return jnp.where(jnp.any(fit > 0), mixed, jnp.where(state._total > 0, log_old, 0))
