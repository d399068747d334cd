"""One program from each family of methods, as a function of a key, for the compilers of accelerators."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxais
from jaxais import hybrid, mcmc, sequential, static
from jaxais._jax.guards import guarded
from jaxais.auto.arguments import Arguments
from jaxais.auto.bridge.annealing import stage as annealing
from jaxais.auto.bridge.annealing.rounds import Outset
from jaxais.auto.bridge.annealing.settings import SETTINGS
from jaxais.auto.bridge.annealing.witnesses import Witnesses
from jaxais.auto.driver import evaluators
from jaxais.cli import catalogue
from jaxais.cli.bench.answers import Level, grouped, mixture_and_points
from jaxais.core.tally import Counter

DIM = 6  # that of `grouped`
TRIPS = 23  # no other loop has so many
SERIES = np.linspace(0, 3, 20)


def _importance(name: str, key: Array) -> Any:
    sampler = catalogue.SAMPLERS[name](grouped, **catalogue.options_of(name))
    start = jaxais.Gaussian(np.zeros((1 if name in catalogue.SINGLE_PROPOSAL else 20, DIM)), scale=1.0)
    return jaxais.run(key, sampler, start, num_steps=20)


def _chains(build: Callable[[], Any], key: Array) -> Any:
    return jaxais.run(key, build(), np.ones((4, DIM)), num_steps=20)


def _filter(drift: Any = None, build: Callable[..., Any] = sequential.bootstrap_filter) -> Any:
    return build(_Smoothable(), num_particles=1000)


class _Smoothable(Level):
    def predict(self, previous: Array, t: Array) -> Array:
        return previous

    def log_transition(self, previous: Array, state: Array, t: Array) -> Array:
        return self.log_observation(previous, state, t)


def _kernel(name: str, kind: str, dim: int, key: Array) -> Any:
    means, covs, _ = mixture_and_points(1024, 1, dim, kind)
    mixture = jaxais.Mixture(jaxais.Gaussian(means, cov=covs))
    with jaxais.density_kernel(name):
        return mixture.log_prob(mixture.sample(key, 1 << 20))


def _walk() -> Any:
    return mcmc.random_walk(step_size=1.0)


def _rungs(key: Array) -> Any:
    """Turns of the annealing, which `sample` itself leaves out under a trace."""
    found = Arguments.of(np.zeros(DIM), None, None, None, None, None).start(key, has_gradient=True).finish()
    places, fitted = annealing.first_guess(found.space, jax.random.normal(key, (2 * SETTINGS.pairs, DIM)))
    limit = Counter.of(np.array(10**7))
    outset = Outset(fitted, places, np.int32(0), Witnesses.none(places), limit, np.True_)

    def turn(stage: Any, _: None) -> tuple[Any, None]:
        return stage.tell(batch := stage.ask(), *evaluators.evaluate(grouped, batch.points, True)), None

    return jax.lax.scan(turn, annealing.Annealing.begin(found.replace(outset=outset)), length=TRIPS)[0]


def _study(name: str, key: Array) -> Any:
    """Of 1,000 runs on the five modes, with the papers' usual sizes."""
    problem = jaxais.problems.five_modes()
    sampler = catalogue.SAMPLERS[name](problem.log_density, **catalogue.options_of(name))
    start = problem.start(key, num_proposals=1 if name in catalogue.SINGLE_PROPOSAL else 100, scale=5.0)

    def estimate(key: Array) -> Array:
        return jaxais.run(key, sampler, start, num_steps=TRIPS, keep_samples=False).mean()

    return jaxais.study(key, estimate, repeats=1000, batch_size=1000)


# Loops of `TRIPS` trips, whose cost for each is reported.
LOOPS: dict[str, Callable[[Array], Any]] = {
    **{f"study-{name}": functools.partial(_study, name) for name in ("pmc", "apis", "pi_mais", "amis")},
    "annealing": guarded(_rungs),
}

_KERNELS: dict[str, Callable[[], Any]] = {
    "nuts": lambda: mcmc.nuts(grouped),
    "adaptive_metropolis": lambda: mcmc.adaptive_metropolis(grouped),
    "slice_sampler": lambda: mcmc.slice_sampler(grouped),
    "gibbs": lambda: mcmc.gibbs(grouped, blocks=mcmc.arms(points=[-3, 0, 3])),
    "parallel_tempering": lambda: mcmc.parallel_tempering(grouped, kernel=_walk(), inverse_temperatures=[1, 0.5]),
    "mtm": lambda: hybrid.mtm(grouped, num_tries=10, step_size=1.0),
    "pmmh": lambda: hybrid.pmmh(grouped, _filter, SERIES, kernel=_walk()),
}
_SAMPLERS = "pmc", "apis", "m_pmc", "dm_smc", "amis", "imis", "gapis", "oais", "pi_mais", "hais"

PROGRAMS: dict[str, Callable[[Array], Any]] = {
    "sample": lambda key: jaxais.sample(key, grouped, np.zeros(DIM)),
    **LOOPS,
    "study": lambda key: jaxais.study(key, lambda key: _importance("pi_mais", key).mean(), repeats=2000),
    **{name: functools.partial(_importance, name) for name in _SAMPLERS},
    **{name: functools.partial(_chains, build) for name, build in _KERNELS.items()},
    "tempered_smc": lambda key: jaxais.run(
        key, sequential.tempered_smc(grouped), jaxais.Gaussian(np.zeros(DIM), scale=1.0), num_steps=20
    ),
    **{
        build.__name__: lambda key, build=build: sequential.run_filter(key, _filter(build=build), SERIES)
        for build in (sequential.bootstrap_filter, sequential.auxiliary_filter, sequential.improved_auxiliary_filter)
    },
    "smooth": lambda key: sequential.smooth(key, _filter(), SERIES),
    "multiple_importance": lambda key: static.multiple_importance(
        key, grouped, jaxais.StudentT(np.zeros((20, DIM)), scale=1.0, df=4), num_rounds=100
    ),
    **{
        f"{name}-{kind}-{dim}": functools.partial(_kernel, name, kind, dim)
        for name in ("xla", "pallas")
        for kind, dim in (("shared", 2), ("full", 10))
    },
}


def traced(name: str, key: Any) -> Any:
    """The program in the precision that JAX is set to, from a key or from its shape and type."""
    return jax.jit(lambda key: PROGRAMS[name](key)).trace(key)


def unordered_sums(lowered: str) -> list[str]:
    """The scatter-adds of real numbers in a lowered program that a GPU would do in any order."""
    scatters = re.findall(r'(?s)"stablehlo\.scatter".*?stablehlo\.return', lowered)
    return [text for text in scatters if "unique_indices = false" in text and re.search(r"\.add .*<f\d\d>", text)]
