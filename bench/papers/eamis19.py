"""El-Laham, Martino, Elvira and Bugallo (2019), section 5."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxais
from bench.papers.tables import Row, Runs, Table, mse_of
from bench.papers.trials import Estimates, On, Trial, Uniformly, on, one_at_a_time
from jaxais.problems import Problem

DRAWS, TOLERANCE = 2000, 0.005


@dataclasses.dataclass(frozen=True)
class Metered(Trial):
    """AMIS and its kin, stopped after `limit` steps or before `pairs` evaluations of a proposal."""

    method: str
    option: Any  # EAMIS's K, or D-AMIS's rule
    limit: int
    pairs: float

    def study(self, key: Array, repeats: int) -> dict[str, np.ndarray]:
        options = {"eamis": {"freeze_after": self.option}, "d_amis": {"discard": self.option}}.get(self.method, {})
        sampler = getattr(jaxais, self.method)(self.on.problem.log_density, num_samples=DRAWS, **options)
        chooses = self.method == "eamis" and self.option is None
        freeze = self.option if isinstance(self.option, int) else self.steps

        def estimate(key: Array) -> Estimates:
            start_key, run_key = jax.random.split(key)
            return _run(run_key, sampler, self.start(start_key), self.limit, self.pairs, freeze, chooses, self.steps)

        return one_at_a_time(estimate, key, repeats)  # the runs differ in length


@functools.partial(jax.jit, static_argnames="reserved")
def _run(
    key: Array, sampler: Any, start: Any, limit: int, pairs: float, freeze: int, chooses: bool, reserved: int
) -> Estimates:
    """t steps evaluate M·t·min(t, K) pairs."""

    def goes_on(carry: tuple[Any, Array, Array]) -> Array:
        _, step, freeze = carry
        return (step < limit) & (DRAWS * (step + 1) * jnp.minimum(step + 1, freeze) <= pairs)

    def advance(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        old, step, freeze = carry
        new, _ = sampler.step(jax.random.fold_in(key, step + 1), old)
        settles = chooses & (jnp.linalg.norm(new.proposals.means - old.proposals.means) < TOLERANCE)
        return new, step + 1, jnp.where(settles, jnp.minimum(freeze, step + 1), freeze)

    state = sampler.init(jax.random.fold_in(key, 0), start, num_steps=reserved)
    state, steps, frozen = jax.lax.while_loop(goes_on, advance, (state, jnp.int32(0), jnp.int32(freeze)))
    result = sampler.result(state)
    return {"mean": result.mean(), "log_evidence": result.log_evidence, "k": jnp.minimum(frozen, steps)}


def _metered(on: On, method: str, option: Any, cost: str) -> Trial | None:
    amount, unit = cost.split()
    if method == "d_amis" and unit == "pairs":
        return None  # it costs one pair a draw
    reserved = 100 if method != "eamis" else 500
    limits = (int(amount), math.inf) if unit == "steps" else (reserved, float(amount))
    return Metered(on, method, option, *limits, steps=reserved, scale=5**0.5, means=Uniformly(-5, -2))


def _chosen(runs: Runs, problem: Problem) -> np.ndarray:
    return runs["k"]


def _absolute_error_of_evidence(runs: Runs, problem: Problem) -> np.ndarray:
    return np.abs(np.exp(runs["log_evidence"]) - np.exp(problem.log_evidence))


PLANE, TEN = on("banana"), on("banana", dim=10)
_METHODS = [
    ("AMIS", "amis", None),
    *((f"EAMIS, K = {k}", "eamis", k) for k in (15, 20, 25, 30)),
    ("EAMIS, K chosen", "eamis", None),
    ("D-AMIS, half", "d_amis", "half"),
    ("D-AMIS, best ESS", "d_amis", "ess"),
]
FIGURE_1 = Table(
    "eamis19-figure-1",
    "Stopped at",
    ["20 steps", "50 steps", "2e6 pairs", "1e7 pairs"],
    [
        *(
            Row(label, lambda cost, m=method, o=option: _metered(PLANE, m, o, cost))
            for label, method, option in _METHODS
        ),
        Row("The mean K chosen", lambda c: _metered(PLANE, "eamis", None, c) if "1e7" in c else None, score=_chosen),
    ],
)


def _in_ten_dimensions(column: str) -> Trial:
    return _metered(TEN, column, None, "1e7 pairs")


TABLE_3 = Table(
    "eamis19-3",
    "Error",
    ["amis", "eamis"],
    [
        Row("MSE of the mean", _in_ten_dimensions, "0.0174 0.0061"),
        Row("MSE of x₁ alone", _in_ten_dimensions, score=mse_of(0)),
        Row("Mean absolute error of Z", _in_ten_dimensions, "0.7853 0.2538", score=_absolute_error_of_evidence),
    ],
)

TABLES = [FIGURE_1, TABLE_3]
