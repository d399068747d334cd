"""Timing and table printing for the benchmarks."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def seconds(call: Callable[[], Any], *, repeats: int = 5, warm_up: bool = True) -> float:
    """The median wall time of `call`, after one call that compiles it."""
    times = []
    for _ in range(repeats + warm_up):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return statistics.median(times[warm_up:])


def in_turn(*calls: Callable[[], Any], turns: int = 7) -> list[float]:
    """The least wall time of each call. They take turns, so that a slow spell of the machine falls on them all."""
    times = [[seconds(call, repeats=1, warm_up=not turn) for call in calls] for turn in range(turns)]
    return list(map(min, zip(*times, strict=True)))


def header(*titles: str) -> None:
    """Begin a Markdown table."""
    print()
    row(titles)
    row(["---"] * len(titles))


def row(cells: Sequence[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
