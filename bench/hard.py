"""`sample` on the hard problems, with no tuning.

Exits with 1 if a row misses its goal for the error of log Z, if a run warns, or if a row's error bars cover too seldom.
"""

import argparse
import functools
import resource
import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
from scipy import stats

import jaxais
from bench import hard_problems as problems
from bench import many_modes, published, timing

_COVERAGE = 0.936  # of two standard errors from 16 scramblings
_UNLIKELY = 0.05  # so 8 runs of 10 pass, and 7 do not

# Each problem, and the most that the root mean square error may be.
ROWS: dict[str, tuple[Callable[[], problems.Hard], float]] = {
    "eight_schools": (problems.eight_schools, 0.005),
    "surgical": (problems.surgical, 0.002),
    "rare_counts": (problems.rare_counts, 0.005),
    "bounded_schools": (problems.bounded_schools, 0.005),
    "failure_rates": (problems.failure_rates, 0.005),
    "proportions": (problems.proportions, 0.005),
    "crossed_effects": (problems.crossed_effects, 0.01),
    "latent_series": (problems.latent_series, 0.01),
    "funnel_10": (functools.partial(problems.funnel, 10), 0.005),
    "funnel_100": (functools.partial(problems.funnel, 100), 0.01),
    "eggbox": (problems.eggbox, 0.005),
    "shells_10": (functools.partial(problems.shells, 10), 0.004),
    "shells_30": (functools.partial(problems.shells, 30), 0.011),
    "log_gamma": (problems.log_gamma, 0.005),
    "rosenbrock": (problems.rosenbrock, 0.01),
    "many_well": (problems.many_well, 0.02),
    "ridge": (problems.ridge, 0.02),
    "horseshoe": (published.horseshoe, 0.05),
    "many_crossed_effects": (published.many_crossed_effects, 0.01),
    "sinusoid": (many_modes.sinusoid, 0.05),
    "spike_on_a_slab": (many_modes.spike_on_a_slab, 0.05),
    "cut_phases": (many_modes.cut_phases, 0.05),
    "needle": (many_modes.needle, 0.005),
    "forty_gaussians": (many_modes.forty_gaussians, 0.01),
}
# These need data that are kept beside the checkout.
WITH_DATA = {
    "radon": (problems.radon, 0.002),
    "penicillin": (published.penicillin, 0.02),
    "sonar": (published.sonar, 0.01),
    "brownian": (published.brownian, 0.005),
    "factors": (published.factors, 0.01),
    "three_factors": (functools.partial(published.factors, 3), 0.15),
    **{f"galaxies_{n}": (functools.partial(many_modes.galaxies, n), goal) for n, goal in ((3, 0.02), (5, 0.1))},
    **{f"theophylline_{n}": (functools.partial(many_modes.theophylline, n), 0.002) for n in range(12)},
    **{
        f"planets_{number}_{name}": (functools.partial(many_modes.planets, number, count, prior), goal)
        for name, count, prior, goal in (
            ("one", 1, "broad", 0.05),
            ("narrow", 2, "narrow", 0.1),
            ("two", 2, "broad", 0.5),
        )
        for number in (1, 2, 3)
    },
}
ROWS |= WITH_DATA if published.FOLDER.exists() else {}


def run(problem: problems.Hard, seed: int) -> tuple[float, float, float, int, float, bool]:
    """The error, the standard error, the draws' effective share, the evaluations, the seconds, and any warning."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jaxais.sample(jax.random.key(seed), problem.log_density, problem.init, **problem.options)
    error, share = float(result.log_evidence) - problem.log_evidence, float(result.ess) / len(result.log_weights)
    facts = f"{share:.0%} effective, {result.num_evals:,} evaluations, ending in {list(result.steps)[-1]}"
    print(f"key {seed}: {error:+.4f} ± {result.log_evidence_se:.4f}, {facts}", file=sys.stderr)
    return error, float(result.log_evidence_se), share, result.num_evals, time.perf_counter() - began, bool(caught)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ROWS))
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--float64", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.float64)
    timing.header(
        "Problem", "Evaluations", "Keys", "RMS error of log Z", "Goal", "Within 2 se", "Warned", "Effective", "Seconds"
    )
    holds = True
    for name in arguments.names:
        problem, goal = ROWS[name][0](), ROWS[name][1]
        runs = np.array([run(problem, seed) for seed in range(arguments.repeats)])
        errors, bars, shares, evaluations, seconds, warned = runs.T
        rms, covered = (
            np.sqrt(np.mean(errors**2)),
            np.sum((np.abs(errors) < 2 * bars + problem.rounding) & (warned == 0)),
        )
        cells = [name, f"{np.median(evaluations):,.0f}", len(errors), f"{rms:.2g}", goal, covered, int(warned.sum())]
        timing.row([*cells, f"{np.median(shares):.0%}", f"{np.median(seconds):.2g}"])
        holds &= rms <= goal and not warned.any() and stats.binom.cdf(covered, len(errors), _COVERAGE) > _UNLIKELY
    print(f"\nMost memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
