"""Other packages' estimators of the evidence, on a target in a box, which is their uniform prior and our bounds."""

import dataclasses
import functools
import math
from collections.abc import Callable

import blackjax
import dynesty
import jax
import jax.numpy as jnp
import nautilus
import numpy as np
from blackjax.smc import extend_params, resampling

import jaxais

Runner = Callable[[int], tuple[float, int]]  # from a seed to the log evidence and the evaluations spent


@dataclasses.dataclass(frozen=True)
class Task:
    log_density: Callable[[jax.Array], jax.Array]
    init: np.ndarray
    low: float
    high: float
    budget: int
    live: int = 1000  # points of a nested sampler
    seconds: float = math.inf  # after which nautilus is stopped

    def log_likelihood(self, x: jax.Array) -> jax.Array:
        return self.log_density(x) + len(self.init) * math.log(self.high - self.low)

    def log_prior(self, x: jax.Array) -> jax.Array:
        return jnp.where(jnp.all((x > self.low) & (x < self.high)), 0.0, -jnp.inf)

    def from_cube(self, u: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * u

    def draws(self, key: jax.Array, count: int) -> jax.Array:
        return self.from_cube(jax.random.uniform(key, (count, len(self.init))))


def ours(task: Task) -> Runner:
    def run(seed: int) -> tuple[float, int]:
        options = {"bounds": (task.low, task.high), "budget": task.budget}
        result = jaxais.sample(jax.random.key(seed), task.log_density, task.init, **options)
        return float(result.log_evidence), result.num_evals

    return run


def by_nautilus(task: Task) -> Runner:
    likelihood = jax.jit(jax.vmap(task.log_likelihood))

    def run(seed: int) -> tuple[float, int]:
        options = {"n_live": task.live, "vectorized": True, "seed": seed}
        sampler = nautilus.Sampler(task.from_cube, lambda x: np.asarray(likelihood(x)), len(task.init), **options)
        sampler.run(n_like_max=task.budget, n_eff=np.inf, timeout=task.seconds)
        return sampler.log_z, sampler.n_like

    return run


def by_dynesty(task: Task) -> Runner:
    likelihood = jax.jit(task.log_likelihood)

    def run(seed: int) -> tuple[float, int]:
        options = {"nlive": task.live, "rstate": np.random.default_rng(seed)}
        sampler = dynesty.NestedSampler(lambda x: float(likelihood(x)), task.from_cube, len(task.init), **options)
        sampler.run_nested(maxcall=task.budget, dlogz=0.01, print_progress=False)
        return sampler.results.logz[-1], sampler.ncall

    return run


def by_blackjax_nested(task: Task) -> Runner:
    """Its slice steps cost so much that it gets a quarter of the live points, to end near the budget."""
    live = task.live // 4
    sampler = blackjax.nss(task.log_prior, task.log_likelihood, max(5, 2 * len(task.init)), num_delete=live // 10)
    step = jax.jit(sampler.step)

    def run(seed: int) -> tuple[float, int]:
        key, evals = jax.random.key(seed), live
        state = sampler.init(task.draws(key, live))
        while evals < task.budget and not state.integrator.logZ_live < state.integrator.logZ - 4:
            state, info = step(jax.random.fold_in(key, evals), state)
            evals += int(jnp.sum(2 + info.update_info.num_expansions + info.update_info.num_shrink))
        return float(jnp.logaddexp(state.integrator.logZ, state.integrator.logZ_live)), evals

    return run


def by_blackjax_smc(task: Task) -> Runner:
    """Random-walk moves, scaled by the particles' spread. The sizes expect about two temperatures a dimension."""
    dim = len(task.init)
    moves = 3 * dim
    particles = task.budget // (moves * 2 * dim)

    def walk(key: jax.Array, state: object, log_density: object, scale: jax.Array) -> object:
        kernel = blackjax.additive_step_random_walk.build_kernel()
        return kernel(key, state, log_density, blackjax.mcmc.random_walk.normal(scale))

    tempered = functools.partial(
        blackjax.adaptive_tempered_smc,
        task.log_prior,
        task.log_likelihood,
        walk,
        blackjax.additive_step_random_walk.init,
    )

    @jax.jit
    def step(key: jax.Array, state: object) -> object:
        scale = jnp.linalg.cholesky(jnp.cov(state.particles.T)) / math.sqrt(dim)
        smc = tempered(extend_params({"scale": scale}), resampling.systematic, target_ess=0.5, num_mcmc_steps=moves)
        return smc.step(key, state)

    def run(seed: int) -> tuple[float, int]:
        key, log_z, stages = jax.random.key(seed), 0.0, 0
        state = blackjax.smc.tempered.init(task.draws(key, particles))
        while state.tempering_param < 1:
            stages += 1
            state, info = step(jax.random.fold_in(key, stages), state)
            log_z += float(info.log_likelihood_increment)
        return log_z, particles * (1 + moves * stages)  # the distinct points; it evaluates some of them again

    return run


SAMPLERS = {
    "jaxais": ours,
    "nautilus": by_nautilus,
    "dynesty": by_dynesty,
    "BlackJAX nested": by_blackjax_nested,
    "BlackJAX SMC": by_blackjax_smc,
}
