"""`sample` beside nautilus and dynesty on the planets, each with its default settings and the same prior.

The peers are told which parameters are periodic, and are stopped after `--seconds` of processor time. The data are kept
beside the checkout.
"""

import argparse
import math
import time
from typing import Any

import dynesty
import jax
import jax.numpy as jnp
import nautilus
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxais
from bench import hard, timing
from bench.hard_problems import Hard

_TAIL = -math.expm1(-12.5)  # the mass below 1 of the Rayleigh prior on an eccentricity


class Cube:
    """A problem's likelihood over the unit cube of its prior."""

    def __init__(self, problem: Hard) -> None:
        (low, unravel), (high, _) = map(ravel_pytree, problem.options["bounds"])
        is_periodic = jax.tree.map(np.full_like, problem.init, problem.options["periodic"])
        self.dim, self.periodic = len(low), np.flatnonzero(ravel_pytree(is_periodic)[0])

        def log_likelihood(u: jax.Array) -> jax.Array:
            p = unravel(low + (high - low) * u)
            e = jnp.sqrt(-0.08 * jnp.log1p(-_TAIL * p["e"]))
            log_prior = jnp.sum(jnp.log(e / 0.04 / _TAIL) - e**2 / 0.08) - jnp.sum(jnp.log(high - low))
            return problem.log_density(p | {"e": e}) - log_prior

        self.one, self.many = jax.jit(log_likelihood), jax.jit(jax.vmap(log_likelihood))


def ours(problem: Hard, deadline: float) -> tuple[Any, int, bool]:
    result = jaxais.sample(jax.random.key(0), problem.log_density, problem.init, **problem.options)
    return result.log_evidence, result.num_evals, not result.warned


def by_nautilus(problem: Hard, deadline: float) -> tuple[Any, int, bool]:
    cube, has_ended = Cube(problem), False
    options = {"vectorized": True, "seed": 0, "periodic": cube.periodic}
    sampler = nautilus.Sampler(lambda u: u, lambda u: np.asarray(cube.many(u)), cube.dim, **options)
    while not has_ended and time.process_time() < deadline:
        has_ended = sampler.run(timeout=5)
    return sampler.log_z, sampler.n_like, has_ended


def by_dynesty(problem: Hard, deadline: float) -> tuple[Any, int, bool]:
    cube = Cube(problem)
    options = {"periodic": cube.periodic.tolist(), "rstate": np.random.default_rng(0)}
    sampler = dynesty.NestedSampler(lambda u: float(cube.one(u)), lambda u: u, cube.dim, **options)
    has_ended = all(time.process_time() < deadline for _ in sampler.sample(dlogz=0.5))
    sampler.add_final_live(print_progress=False)
    return sampler.results.logz[-1], sampler.ncall, has_ended


SAMPLERS = {"jaxais": ours, "nautilus": by_nautilus, "dynesty": by_dynesty}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["planets_2_one", "planets_1_narrow"])
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS), choices=list(SAMPLERS))
    parser.add_argument("--seconds", type=float, default=3600)
    arguments = parser.parse_args()
    timing.header("Problem", "Sampler", "Error of log Z", "Evaluations", "Processor seconds", "Ended")
    for label in arguments.names:
        for name in arguments.samplers:
            problem, began = hard.ROWS[label][0](), time.process_time()
            log_z, evals, has_ended = SAMPLERS[name](problem, began + arguments.seconds)
            cells = f"{log_z - problem.log_evidence:+.3f}", f"{evals:,}", f"{time.process_time() - began:.0f}"
            timing.row([label, name, *cells, "yes" if has_ended else "no"])


if __name__ == "__main__":
    main()
