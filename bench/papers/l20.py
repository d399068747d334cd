"""Luengo, Martino, Bugallo, Elvira and Särkkä (2020), section 6."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bench.papers.l20_trials import Grouped, OnALine, Spectral, WithinGibbs
from bench.papers.lais import FIVE_MODES, WIDE, amis_on_five_modes
from bench.papers.tables import Row, Runs, Table, extremes, mse_from_generating, mse_of, mse_of_evidence
from bench.papers.trials import Automatic, Chains, Normally, Trial, on, powers, spending
from jaxais.problems import Problem


def _on_a_line(method: str) -> Callable[[int], Trial]:
    options = {"steps": 5000, "scale": 10**0.5, "means": Normally(1), "repeats": 400}
    return lambda modes: OnALine(on("modes_on_a_line", num_modes=modes), method, **options)


def _sample_on_a_line(modes: int) -> Trial:
    return Automatic(on("modes_on_a_line", num_modes=modes), 5000)


TABLE_6 = Table(
    "l20-6",
    "Modes",
    [2, 3, 6],
    [
        Row("AM", _on_a_line("adaptive_metropolis"), "2e-2 2e-2 6e-3"),
        Row("AGM-MH", _on_a_line("agm_mh"), "1.6e-4 1.1e-4 2e-5"),
        Row("`sample`", _sample_on_a_line),
        Row("`sample`, MSE of Z", _sample_on_a_line, score=mse_of_evidence),
    ],
)
TABLE_7 = Table(
    "l20-7",
    "Modes",
    [2, 3, 6],
    [
        Row("Random walk", _on_a_line("random_walk"), "0.81 0.72 0.46"),
        Row("AM", _on_a_line("adaptive_metropolis"), "0.33 0.26 0.20"),
        Row("AGM-MH", _on_a_line("agm_mh"), "0.13 0.14 0.16"),
    ],
    lambda runs, _: runs["lag_one"],
)

# The method, N, K, and the published row.
_TABLE_8 = [
    ("pmc", 5, 1, "92.80 38.71 12.65 0.38 0.047 37.44"),
    ("pmc", 100, 1, "75.17 59.42 14.24 0.25 0.028 0.18"),
    ("pmc", 50_000, 1, "68.29 37.44 7.01 0.25 0.033 0.17"),
    ("dm_pmc", 100, 1, "72.48 36.21 5.34 0.036 0.029 0.21"),
    ("gr_pmc", 100, 2, "69.41 26.23 3.09 0.022 0.028 0.17"),
    ("lr_pmc", 100, 2, "2.68 0.007 0.010 0.018 0.102 32.88"),
    ("gr_pmc", 100, 5, "67.04 17.44 0.11 0.013 0.023 0.15"),
    ("lr_pmc", 100, 5, "8.04 0.012 0.008 0.016 0.027 2.00"),
    ("gr_pmc", 100, 20, "61.58 15.13 0.42 0.012 0.024 0.14"),
    ("lr_pmc", 100, 20, "9.51 1.16 0.011 0.013 0.023 0.22"),
    ("gr_pmc", 100, 100, "64.94 12.50 0.08 0.015 0.026 0.18"),
    ("lr_pmc", 100, 100, "9.60 1.21 0.022 0.015 0.026 0.20"),
    ("gr_pmc", 100, 500, "58.49 9.63 0.08 0.014 0.024 0.16"),
    ("lr_pmc", 100, 500, "14.79 6.72 0.10 0.010 0.024 0.20"),
    ("m_pmc", 100, 100, "71.39 81.33 18.14 0.058 0.031 0.14"),
    ("m_pmc", 100, 10_000, ""),
    ("standard_smc", 10, 1, "84.14 81.68 6.49 0.76 0.024 4.60"),
    ("standard_smc", 100, 1, "77.00 76.5 15.98 0.79 0.068 0.86"),
    ("standard_smc", 50_000, 1, "69.08 51.29 20.48 0.22 0.038 0.68"),
    ("dm_smc", 100, 1, "70.95 42.40 1.91 0.039 0.027 0.19"),
    ("gr_smc", 100, 5, "66.64 41.54 0.16 0.015 0.024 0.19"),
    ("lr_smc", 100, 5, "8.16 2.32 0.007 0.015 0.027 2.19"),
    ("gr_smc", 100, 20, "65.48 37.91 0.10 0.013 0.025 0.19"),
    ("lr_smc", 100, 20, "8.88 4.15 0.010 0.014 0.026 0.20"),
    ("apis", 100, 100, "0.0318 0.0011 0.0054 0.0129 0.0211 0.1794"),
    ("apis", 100, 50, "0.0144 0.0007 0.0051 0.0131 0.0221 0.1772"),
    ("apis", 100, 20, "0.0401 0.0006 0.0047 0.0136 0.0245 0.1732"),
    ("apis", 100, 5, "0.0008 0.0005 0.0064 0.0149 0.0270 0.2076"),
    ("apis", 100, 2, "0.0017 0.0116 0.0103 0.0182 0.0387 0.1844"),
]


def _five_modes(method: str, count: int, draws: int, published: str, means: Any = None) -> Row:
    label = f"{method}, N = {count}, K = {draws}" + ", wide start" * (means is not None)
    return Row(label, functools.partial(spending, 2e5, FIVE_MODES, method, count, draws, means=means), published)


TABLE_8 = Table(
    "l20-8",
    "σ",
    [1, 2, 5, 10, 20, 70],
    [
        *(_five_modes(*row) for row in _TABLE_8),
        *(_five_modes(*row, WIDE) for row in _TABLE_8 if row[0] == "apis"),
        *extremes(
            "amis",
            amis_on_five_modes,
            "112.70 107.85 44.93 0.7404 0.0121 0.0141",
            "115.62 111.83 70.62 9.43 0.0871 18.62",
        ),
    ],
)


def _chaotic(label: str, trial: Callable[..., Trial], rate: str = "", capacity: str = "") -> list[Row]:
    def trials(noise: float) -> Trial:
        return trial(on("logistic_map", noise=noise))

    return [Row(f"{label}: R", trials, rate, score=mse_of(0)), Row(f"{label}: Ω", trials, capacity, score=mse_of(1))]


TABLE_9 = Table(
    "l20-9",
    "λ",
    [0.001, 0.005, 0.01, 0.05, 0.08, 0.1],
    [
        *_chaotic(
            "FUSS",
            lambda on: WithinGibbs(on, "fuss", steps=50, repeats=20),
            "0.0071 0.0089 0.0093 0.0138 0.0150 0.0778",
            "5.01e-5 6.15e-5 6.15e-5 5.26e-5 7.33e-5 1.78e-4",
        ),
        *_chaotic(
            "Walk of 1",
            lambda on: WithinGibbs(on, "walk", steps=50, scale=1),
            "0.6830 0.7264 0.7067 1.1631 1.3298 1.3293",
            "0.0373 0.0402 0.0423 0.0399 0.0471 0.0440",
        ),
        *_chaotic(
            "Walk of 2",
            lambda on: WithinGibbs(on, "walk", steps=50, scale=2),
            "1.3566 1.4906 1.4247 2.0015 2.3042 2.2401",
            "0.0897 0.1117 0.1041 0.0989 0.1089 0.1125",
        ),
        *_chaotic("`sample`", lambda on: Automatic(on, 10_000, (0, 1e4))),
    ],
)

SENSORS = on("six_sensors")
_SENSOR_BOUNDS = (-30, -30, *[0] * 6), (30, 30, *[20] * 6)


def _grouped(tries: int) -> Trial:
    return Grouped(SENSORS, tries, steps=10_000 // tries)


def _of_the_chain(runs: Runs, problem: Problem) -> np.ndarray:
    return mse_from_generating({"mean": runs["chain_mean"]}, problem)


TABLES_10_AND_11 = Table(
    "l20-10-11",
    "Draws a step",
    [10, 20, 50, 100, 200, 500, 1000, 2000],
    [
        Row("Group Metropolis", _grouped, "1.30 1.24 1.22 1.21 1.22 1.19 1.31 1.44"),
        Row("Its chain, I-MTM2", _grouped, score=_of_the_chain),
        Row("AMIS", lambda n: spending(1e4, SENSORS, "amis", 1, n, 2), "1.58 1.57 1.53 1.48 1.42 1.29 1.48 1.71"),
        Row("`sample`", lambda n: Automatic(SENSORS, 10_000, _SENSOR_BOUNDS) if n == 500 else None),
    ],
    mse_from_generating,
)
TABLE_12 = Table(
    "l20-12",
    "Chains",
    [1, 5, 10, 50, 100, 500, 1000, 2000],
    [Row("Walks", lambda n: Chains(SENSORS, count=n, steps=10_000 // n), "1.42 1.31 1.44 2.32 2.73 3.21 3.18 3.15")],
    mse_from_generating,
)

SINUSOIDS = on("sinusoids")


@functools.cache
def _moments(problem: Problem) -> np.ndarray:
    grid = np.stack(np.meshgrid(*[np.arange(0.0005, 0.5, 0.001)] * 2), axis=-1).reshape(-1, 2)
    return np.average(powers(grid), axis=0, weights=np.exp(np.asarray(jax.vmap(problem.log_density)(grid), float)))


def _relative_error(runs: Runs, problem: Problem) -> np.ndarray:
    return np.mean(np.abs(runs["moments"] / _moments(problem) - 1), axis=(1, 2))


def _spectral(orthogonal: bool, count: int, budget: int) -> Row:
    label = f"{'Orthogonal' if orthogonal else 'Independent'}, N = {count}, {budget:,} evaluations"
    steps = budget // (count + orthogonal)
    return Row(label, lambda scale: Spectral(SINUSOIDS, orthogonal, count=count, steps=steps, scale=scale, repeats=500))


FIGURE_9 = Table(
    "l20-figure-9",
    "σ",
    [0.05, 0.1, 0.2, 0.5],
    [
        *(
            _spectral(orthogonal, count, budget)
            for count, budget in [(2, 2730), (5, 2730), (10, 2730), (5, 5450), (5, 10_900)]
            for orthogonal in (True, False)
        ),
        *(
            Row(f"`sample`, {n:,} evaluations", lambda s, n=n: Automatic(SINUSOIDS, n, (0, 0.5)) if s == 0.2 else None)
            for n in (2730, 10_900)
        ),
    ],
    _relative_error,
)

TABLES = [TABLE_6, TABLE_7, TABLE_8, TABLE_9, TABLES_10_AND_11, TABLE_12, FIGURE_9]
