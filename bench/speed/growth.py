"""How time and memory grow when one size is ten times the usual, beside what the cost of the algorithm predicts."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxais
from bench import timing

SLACK = 1.5  # for noise in the timings, and for sizes that outgrow a cache
USUAL = {"N": 100, "T": 100, "d": 10}


def _normal(x: jax.Array) -> jax.Array:
    return -jnp.sum(jnp.square(x)) / 2


# Each sampler, the sizes at which it differs from USUAL, and the factors on its time and memory for each size.
SAMPLERS: dict[str, tuple[Any, dict[str, int], dict[str, tuple[int, int]]]] = {
    "PMC": (jaxais.pmc(_normal), {"N": 1000}, {"N": (13, 10), "T": (10, 1), "d": (10, 10)}),  # resampling is N log N
    "PI-MAIS": (
        jaxais.pi_mais(_normal, samples_per_proposal=19, step_size=1.0),
        {},
        {"N": (100, 10), "T": (10, 1), "d": (10, 10)},
    ),
    "AMIS": (jaxais.amis(_normal, num_samples=2000), {"N": 1, "T": 30}, {"T": (100, 10), "d": (100, 10)}),
    "EAMIS, K = 10": (jaxais.eamis(_normal, num_samples=2000, freeze_after=10), {"N": 1, "T": 30}, {"T": (10, 10)}),
}


def _estimate(sampler: Any, sizes: dict[str, int]) -> Callable[[jax.Array], Any]:
    start = jaxais.Gaussian(np.random.default_rng(0).normal(0, 0.3, (sizes["N"], sizes["d"])), scale=1.1)
    return lambda key: jaxais.run(key, sampler, start, num_steps=sizes["T"], keep_samples=False).mean()


def _compiled(sampler: Any, sizes: dict[str, int]) -> Any:
    return jax.jit(_estimate(sampler, sizes)).lower(jax.random.key(0)).compile()


def _growth(*programs: Any) -> np.ndarray:
    """From the first program to the second: of the seconds of a run, and of the bytes that XLA reserves for it."""
    times = timing.in_turn(*(functools.partial(program, jax.random.key(0)) for program in programs), turns=3)
    costs = np.array([times, [program.memory_analysis().temp_size_in_bytes for program in programs]])
    return costs[:, 1] / costs[:, 0]


def measure() -> bool:
    warnings.simplefilter("ignore", jaxais.SamplingWarning)
    timing.header("Sampler", "Ten times", "Time (predicted)", "Memory (predicted)")
    holds = True
    for name, (sampler, own, predictions) in SAMPLERS.items():
        usual = _compiled(sampler, sizes := USUAL | own)
        for size, predicted in predictions.items():
            growth = _growth(usual, _compiled(sampler, sizes | {size: 10 * sizes[size]}))
            timing.row([name, f"{size} = {sizes[size]}", *map("{:.1f}× ({}×)".format, growth, predicted)])
            holds &= all(growth < SLACK * np.array(predicted))
    study = functools.partial(jaxais.study, jax.random.key(0), _estimate(SAMPLERS["PI-MAIS"][0], USUAL))
    few, many = (timing.seconds(lambda n=n: study(repeats=n).estimates, repeats=1) for n in (16, 160))
    timing.row(["PI-MAIS", "repeats = 16", f"{many / few:.1f}× (10×)", "the same batches"])
    return holds and many / few < SLACK * 10
