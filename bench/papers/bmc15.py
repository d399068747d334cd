"""Bugallo, Martino and Corander (2015), section 5. Its mixture sampler is `m_pmc`."""

import dataclasses
from collections.abc import Callable
from typing import Any

from bench.papers.tables import Row, Table, extremes, mse_from_generating
from bench.papers.trials import Automatic, Chains, On, Stepwise, Trial, Uniformly, Variances, on, spending

BANANA, BANANA_SCALES = on("banana"), [0.5, 1, 2, 3, 5, 10, 70, Uniformly(1, 20)]


def on_banana(method: str, *sizes: tuple[int, int], **rest: Any) -> Callable[[Any], list[Trial]]:
    """`sizes` are numbers of proposals and of draws."""
    return lambda scale: [spending(2e5, BANANA, method, *size, scale, **rest) for size in sizes]


TABLE_8 = Table(
    "bmc15-8",
    "σ",
    BANANA_SCALES,
    [
        *extremes(
            "PMC",
            on_banana("pmc", (50, 1), (5000, 1)),
            "0.0210 0.0164 0.0069 0.0016 0.0015 0.0011 0.0262 0.0026",
            "0.0670 0.0461 0.0209 0.0093 0.0055 0.0072 9.4749 0.1065",
        ),
        Row("PMC, M = 50, stepwise", lambda scale: Stepwise(BANANA, "pmc", count=50, steps=4000, scale=scale)),
        *extremes(
            "Mixture PMC",
            on_banana("m_pmc", (10, 100), (10, 5000)),
            "0.0092 0.0020 0.0018 0.0035 0.0034 0.0055 0.0138 0.0025",
            "3.5772 0.0113 0.0044 0.0066 0.0174 0.0267 0.0913 0.0103",
        ),
        *extremes(
            "AMIS",
            on_banana("amis", (1, 5000), (1, 10_000)),
            "0.0023 0.0028 0.0023 0.0009 0.0003 0.0004 0.0023 0.0007",
            "0.0040 0.0039 0.0040 0.0016 0.0011 0.0012 0.0035 0.0013",
        ),
        *extremes(
            "APIS",
            on_banana("apis", (50, 2), (100, 10), (100, 50)),
            "0.0051 0.0001 0.0002 0.0001 0.0002 0.0006 0.0361 0.0004",
            "0.0443 0.0437 0.0013 0.0007 0.0150 0.2486 13.7161 0.0762",
        ),
    ],
)


def _summary(name: str, on: On, budget: float, scale: Any, grids: dict, published: list[str], repeats: int) -> Table:
    """The paper's layout for a grid of sizes: one column for each method."""

    def grid(method: str) -> list[Trial]:
        return [spending(budget, on, method, *size, scale, repeats=repeats) for size in grids[method]]

    picks = zip(["best", "worst", "average"], published, strict=True)
    return Table(name, "Over the grid", list(grids), [Row(pick, grid, values, pick) for pick, values in picks])


def _beside(table: Table, label: str, trial: Trial, published: str = "-") -> Table:
    """With one more column, filled in the first row."""
    first, *rest = table.rows
    rows = [Row(first.label, lambda c: trial if c == label else first.trials(c), f"{first.published} {published}")]
    rows += [Row(r.label, lambda c, r=r: None if c == label else r.trials(c), f"{r.published} -", r.pick) for r in rest]
    return dataclasses.replace(table, columns=[*table.columns, label], rows=rows)


THREE_MODES, FOUR, THIRTY = on("three_modes"), on("autoregression"), on("autoregression", dim=30)

TABLE_9 = _summary(
    "bmc15-9",
    THREE_MODES,
    4e5,
    Variances(1, 10),
    {
        "pmc": [(100, 1), (5000, 1), (100_000, 1)],
        "m_pmc": [(10, 1000), (10, 20_000)],
        "amis": [(1, 20_000), (1, 100_000)],
        "apis": [(10, 10), (100, 2), (100, 50)],
    },
    ["0.0858 7.68 13.70 0.3857", "16.05 16.97 21.07 32.51", "7.52 10.92 16.92 2.82"],
    48,
)


TABLE_10 = _summary(
    "bmc15-10",
    FOUR,
    2e6,
    Uniformly(1, 6),
    {
        "pmc": [(200, 1), (100_000, 1)],
        "m_pmc": [(10, 2000), (10, 100_000)],
        "amis": [(1, 40_000), (1, 100_000)],
        "apis": [(10, 20), (200, 100)],
    },
    ["0.0235 0.1266 0.3492 0.0539", "10.57 20.23 0.7141 0.0702", "2.054 5.207 0.4301 0.0683"],
    12,
)
TABLE_10 = _beside(TABLE_10, "random_walk", Chains(FOUR, steps=40_000, scale=Uniformly(1, 6)), "0.3021")
TABLE_10 = _beside(TABLE_10, "`sample`", Automatic(FOUR, 2_000_000, repeats=3))

TABLE_11 = _summary(
    "bmc15-11",
    THIRTY,
    2e5,
    Uniformly(0, 1),
    {
        "pmc": [(1000, 1), (50_000, 1)],
        "m_pmc": [(10, 1000)],
        "amis": [(1, 10_000), (1, 50_000)],
        "apis": [(200, 2), (200, 100)],
    },
    ["1.394 3.805 1.418 0.934", "22.7401 15.034 13.670 6.371", "6.214 7.221 4.256 2.221"],
    20,
)
TABLE_11 = _beside(TABLE_11, "`sample`", Automatic(THIRTY, 200_000, repeats=3))

TABLES = [TABLE_8, TABLE_9, *(dataclasses.replace(t, score=mse_from_generating) for t in (TABLE_10, TABLE_11))]
