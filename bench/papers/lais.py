"""Martino, Elvira, Luengo and Corander (2017), section 6."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.papers.bmc15 import BANANA_SCALES, on_banana
from bench.papers.tables import Row, Runs, Table, extremes, mse, mse_of, mse_of_evidence
from bench.papers.trials import Automatic, Chains, Normally, On, Stepwise, Trial, Uniformly, on, spending
from jaxais.problems import Problem

FIVE_MODES, SCALES, WIDE = on("five_modes"), [0.5, 1, 2, 5, 10, 70, Uniformly(1, 10)], Uniformly(-20, 20)

# One line for each row: PI-MAIS by λ and then M; the static samplers; AMIS; the PMC samplers; the chains.
_TABLE_9 = """
1.2760 0.5219 0.5930 0.0214 0.0139 0.1815 0.0107
0.2361 0.1205 0.0422 0.0087 0.0140 0.1868 0.0052
0.1719 0.0019 0.0155 0.0103 0.0273 0.3737 0.0070
1.0195 0.1546 0.2876 0.0178 0.0133 0.1789 0.0098
0.1750 0.0120 0.0528 0.0086 0.0136 0.1856 0.0050
0.1550 0.0021 0.0020 0.0095 0.0252 0.3648 0.0066
16.9913 5.5790 1.4925 0.0382 0.0128 0.1834 0.0252
2.6693 0.9182 0.1312 0.0147 0.0143 0.1844 0.0120
0.3014 0.1042 0.0136 0.0115 0.0267 0.3697 0.0093
1.0707 0.5364 0.3523 0.0199 0.0121 0.1919 0.0094
0.2481 0.0595 0.1376 0.0075 0.0144 0.1899 0.0049
0.1046 0.0037 0.0045 0.0099 0.0274 0.3563 0.0065
29.56 41.95 64.51 2.17 0.0147 0.1914 4.55
29.28 47.74 75.22 0.2424 0.0124 0.1789 0.0651
124.22 121.21 100.23 0.8640 0.0121 0.0136 0.7328
125.43 123.38 114.82 16.92 0.0128 18.66 13.49
112.99 114.11 47.97 2.34 0.0559 2.41 0.3017
111.92 107.58 26.86 0.6731 0.0744 2.42 0.0700
110.17 113.11 50.23 2.75 0.0521 2.57 0.6194
1.6910 1.7640 1.8832 1.4133 0.2969 0.5475 7.3446
"""
_TABLE_10 = """
0.6096 0.0657 0.0023 0.0056 0.0124 0.1768 0.0051
0.2878 0.0358 0.0010 0.0050 0.0127 0.1802 0.0038
0.1244 0.0011 0.0014 0.0091 0.0242 0.3510 0.0064
0.9236 0.0543 0.0021 0.0062 0.0137 0.1815 0.0054
0.2294 0.0077 0.0012 0.0054 0.0132 0.1890 0.0044
0.0786 0.0042 0.0014 0.0086 0.0256 0.3503 0.0066
5.9889 0.3662 0.0082 0.0089 0.0140 0.1841 0.0093
1.6670 0.0871 0.0045 0.0080 0.0139 0.1971 0.0074
0.2579 0.0134 0.0024 0.0097 0.0258 0.3543 0.0082
0.5623 0.0417 0.0025 0.0059 0.0124 0.1848 0.0056
0.2704 0.0204 0.0011 0.0048 0.0136 0.1726 0.0037
0.0750 0.0014 0.0013 0.0089 0.0247 0.3540 0.0066
12.00 9.40 10.26 7.67 0.5443 0.1764 4.37
10.14 0.9469 0.0139 0.0100 0.0146 0.1756 0.0106
113.97 112.70 107.85 44.93 0.7404 0.0141 31.02
116.66 115.62 111.83 70.62 9.43 18.62 58.63
111.54 110.78 90.21 2.29 0.0631 2.42 0.3082
23.16 7.43 7.56 0.6420 0.0720 2.37 0.0695
25.43 10.68 6.29 0.6142 0.0727 2.55 0.1681
1.3813 1.3657 1.2942 1.0178 0.3644 1.0405 5.3211
"""
_TABLE_11 = """
0.0388 0.0120 0.0070 0.0002 0.0001 0.0016 0.0001
0.0031 0.0013 0.0004 0.0001 0.0001 0.0017 0.0001
0.0016 0.0001 0.0001 0.0001 0.0002 0.0031 0.0001
0.0217 0.0046 0.0040 0.0001 0.0001 0.0016 0.0002
0.0019 0.0002 0.0005 0.0001 0.0001 0.0017 0.0001
0.0016 0.0001 0.0001 8e-5 0.0002 0.0031 0.0001
6.3732 0.2713 0.0226 0.0003 0.0001 0.0016 0.0002
0.1082 0.0114 0.0019 0.0001 0.0001 0.0017 0.0001
0.0038 0.0009 0.0001 0.0001 0.0002 0.0033 0.0001
0.0350 0.0101 0.0043 0.0001 0.0001 0.0015 0.0001
0.0029 0.0007 0.0010 8e-5 9e-5 0.0017 9e-5
0.0014 0.0001 9e-5 0.0001 0.0002 0.0036 0.0001
3.94e4 7.12e7 1.07e3 0.0113 0.0001 0.0016 0.2190
9.51e8 4.60e5 15.34 0.0016 0.0001 0.0016 0.0005
15.92 15.66 12.81 0.0069 8e-5 0.0001 0.0002
15.97 15.92 14.87 0.4559 0.0001 1.62 0.0084
33.53 17.10 14.42 0.4249 0.0015 0.0016 0.3542
15.85 14.31 1.81 0.0402 0.0002 0.0016 0.0004
14.51 12.09 3.56 0.0287 0.0002 0.0015 0.0010
"""
_TABLE_13 = """
0.3819 0.3508 0.3626
0.0728 0.0738 0.0710
0.0173 0.0164 0.0171
0.5701 0.5943 0.5605
0.1389 0.1429 0.1425
0.0401 0.0408 0.0393
0.3758 0.3795 0.4028
0.0741 0.0793 0.0771
0.0169 0.0167 0.0162
0.0642 0.4345 0.1533
0.0524 0.3163 0.0817
0.0577 0.2870 0.4083
"""

Named = tuple[str, Callable[[Any], Any]]


def _layered(trial: Callable[..., Trial], step_sizes: list[Any]) -> list[Named]:
    return [
        (f"PI-MAIS, λ = {step}, M = {draws}", functools.partial(trial, "pi_mais", 100, draws, step_size=step))
        for step, draws in itertools.product(step_sizes, [99, 19, 1])
    ]


def _populations(trial: Callable[..., Trial]) -> list[Named]:
    settings = ("PMC", "pmc", 1), ("DM-PMC", "dm_pmc", 1), ("Mixture PMC", "m_pmc", 100)
    return [(label, functools.partial(trial, method, 100, draws)) for label, method, draws in settings]


def amis_on_five_modes(scale: Any, means: Uniformly | None = None) -> list[Trial]:
    return [spending(2e5, FIVE_MODES, "amis", 1, draws, scale, means=means) for draws in (5000, 10_000)]


def _rows(named: list[Named], published: str) -> list[Row]:
    lines = zip(named, published.strip().splitlines(), strict=False)  # Table 11 has no chains
    return [Row(label, trials, line, "worst" if "worst" in label else "best") for (label, trials), line in lines]


def _five_modes(means: Uniformly | None) -> list[Named]:
    trial = functools.partial(spending, 2e5, FIVE_MODES, means=means)
    return [
        *_layered(trial, [5, 10, 70, Uniformly(1, 10)]),
        ("Static, standard weights", lambda s: trial("importance_sampling", 100, 100, s, weighting="standard")),
        ("Static, mixture weights", lambda s: trial("importance_sampling", 100, 100, s)),
        ("AMIS, best", lambda s: amis_on_five_modes(s, means)),
        ("AMIS, worst", lambda s: amis_on_five_modes(s, means)),
        *_populations(trial),
        ("Parallel chains", lambda s: Chains(FIVE_MODES, count=100, steps=2000, scale=s, means=means)),
    ]


def _of_reciprocal(runs: Runs, problem: Problem) -> np.ndarray:
    with np.errstate(over="ignore"):
        return (np.exp(-runs["log_evidence"]) - np.exp(-problem.log_evidence)) ** 2


SAMPLE = Row("`sample`", lambda scale: Automatic(FIVE_MODES, 200_000) if scale == 5 else None)

STEPWISE = [
    Row(f"{label}, stepwise", lambda scale, m=method: Stepwise(FIVE_MODES, m, count=100, steps=2000, scale=scale))
    for label, method in [("PMC", "pmc"), ("DM-PMC", "dm_pmc")]
]

TABLE_9 = Table("lais-9", "σ", SCALES, [*_rows(_five_modes(None), _TABLE_9), *STEPWISE], mse_of(0), ("both", mse))
TABLE_10 = Table("lais-10", "σ", SCALES, _rows(_five_modes(WIDE), _TABLE_10), mse_of(0), ("both", mse))
TABLE_11 = Table(
    "lais-11", "σ", SCALES, [*_rows(_five_modes(None), _TABLE_11), SAMPLE], _of_reciprocal, ("Z", mse_of_evidence)
)


def _on_banana(method: str) -> Callable[[Any], list[Trial]]:
    settings = (1, 3), (19, 3), (19, 20)
    return lambda scale: [on_banana(method, (100, draws), step_size=step)(scale)[0] for draws, step in settings]


TABLE_12 = Table(
    "lais-12",
    "σ",
    BANANA_SCALES,
    [
        *extremes(
            "PI-MAIS",
            _on_banana("pi_mais"),
            "0.0025 0.0001 0.0002 0.0001 0.0002 0.0003 0.0361 0.0004",
            "0.0083 0.0081 0.0012 0.0005 0.0050 0.0126 0.1126 0.0218",
        ),
        *extremes(
            "I²-MAIS",
            _on_banana("i2_mais"),
            "0.0082 0.0025 0.0013 0.0008 0.0001 0.0002 0.0265 0.0003",
            "0.0335 0.0227 0.0053 0.0044 0.0041 0.0096 0.2130 0.0181",
        ),
    ],
)


def _overlapping(dim: int) -> On:
    return on("overlapping_modes", dim=dim)


def _dimensions(count: int) -> list[Row]:
    def weighted(method: str, draws: int, **rest: Any) -> Callable[[int], Trial]:
        budget = 1e5 if method == "standard_smc" else 2e5  # its Metropolis steps take the other half
        return lambda dim: spending(budget, _overlapping(dim), method, count, draws, 10, repeats=48, **rest)

    def chains(dim: int) -> Trial:
        return Chains(_overlapping(dim), count=count, steps=200_000 // count, scale=10, repeats=48)

    trials = weighted("pi_mais", 19, step_size=10), weighted("pmc", 1), weighted("standard_smc", 1), chains
    labels = "PI-MAIS", "PMC", "SMC", "Parallel chains"
    return [Row(f"{label}, N = {count}", trial) for label, trial in zip(labels, trials, strict=True)]


FIGURE_8 = Table(
    "lais-figure-8",
    "Dimensions",
    [2, 10, 50],
    [
        *_dimensions(100),
        *_dimensions(500),
        Row("`sample`", lambda d: Automatic(_overlapping(d), 200_000, repeats=10 if d < 50 else 3)),
    ],
)

SENSORS = on("three_sensors")
_on_sensors = functools.partial(spending, 2e5, SENSORS, means=Normally(30))
TABLE_13 = Table(
    "lais-13",
    "σ",
    [Uniformly(1, 5), Uniformly(1, 10), Uniformly(1, 30)],
    [
        *_rows([*_layered(_on_sensors, [5, 10, Uniformly(1, 30)]), *_populations(_on_sensors)], _TABLE_13),
        Row("`sample`", lambda scale: Automatic(SENSORS, 200_000, repeats=20) if scale.high == 30 else None),
    ],
)

TABLES = [TABLE_9, TABLE_10, TABLE_11, TABLE_12, FIGURE_8, TABLE_13]
