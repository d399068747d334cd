"""The calls that follow a fit, and other small ones, beside a peer or plain NumPy: the first call and a later one.

Exits with 1 if a call on the full input misses its goal, or has lost ground where that was never reached.
The times are processor times.
"""

import argparse
import dataclasses
import functools
import io
import itertools
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxais
from bench import timing
from jaxais import sequential

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
_LEVELS = 0.05, 0.5, 0.95


@dataclasses.dataclass(frozen=True)
class Pair:
    ours: Callable[[], Any]
    peer: str
    theirs: Callable[[], Any]
    goal: float  # for the ratio
    held: float | None = None  # the most that it may be, if the goal has not been reached
    is_first: bool = False  # whether that is for the first call, and not for a later one


def _normal(x: jax.Array) -> jax.Array:
    return -x @ x / 2


def _weighted(draws: int, dim: int) -> tuple[Any, np.ndarray, np.ndarray]:
    sampler = jaxais.importance_sampling(_normal, samples_per_proposal=draws)
    result = jaxais.run(KEY, sampler, jaxais.Gaussian(np.zeros(dim), scale=1.02), num_steps=1)
    return result, np.array(result.samples), np.array(jax.nn.softmax(result.log_weights))


def chain_summary(scale: float) -> Pair:
    import arviz

    start = RANDOM.normal(size=(4, round(60 * scale**0.5)))
    result = jaxais.run(KEY, jaxais.mala(_normal), start, num_steps=round(10_000 * scale**0.5))
    data = result.to_arviz()
    return Pair(result.summary, "ArviZ", lambda: arviz.summary(data), 1)


def weighted_summary(scale: float) -> Pair:
    result, x, w = _weighted(round(80_000 * scale**0.5), round(100 * scale**0.5))

    def plain() -> Any:
        quantiles = [np.quantile(column, _LEVELS, weights=w, method="inverted_cdf") for column in x.T]
        return (mean := w @ x), w @ (x - mean) ** 2, quantiles

    return Pair(result.summary, "NumPy", plain, 1.5)


def psis(scale: float) -> Pair:
    import arviz

    log_weights = RANDOM.normal(size=round(1e6 * scale)).astype(np.float32)
    return Pair(lambda: jaxais.psis(log_weights), "ArviZ", lambda: arviz.psislw(log_weights), 1)


def expectation(scale: float) -> Pair:
    result, x, w = _weighted(round(50_000 * scale**0.5), 3)
    design = RANDOM.normal(size=(3, round(1000 * scale**0.5))).astype(np.float32)
    return Pair(lambda: result.expectation(lambda x: x @ design), "NumPy", lambda: w @ (x @ design), 3)


class _Level(sequential.StateSpaceModel):
    def initial(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key)

    def transition(self, key: jax.Array, previous: jax.Array, t: jax.Array) -> jax.Array:
        return previous + jax.random.normal(key)

    def log_observation(self, state: jax.Array, observation: jax.Array, t: jax.Array) -> jax.Array:
        return norm.logpdf(observation, state)


def filter_steps(scale: float) -> Pair:
    count, series, keys = round(1000 * scale), RANDOM.normal(size=200).tolist(), [*jax.random.split(KEY, 200)]
    online = sequential.bootstrap_filter(_Level(), num_particles=count)

    def ours() -> Any:
        state = online.init(KEY)
        for key, y in zip(keys, series, strict=True):
            state, _ = online.step(key, state, y)
        return state

    def plain() -> Any:
        x, facts = RANDOM.normal(size=count), []
        for y in series:
            x = x + RANDOM.normal(size=count)
            w = np.exp((logs := -((y - x) ** 2) / 2) - logs.max())
            w /= (total := w.sum())
            facts.append((np.log(total), mean := w @ x, w @ (x - mean) ** 2, 1 / (w @ w)))
            x = x[np.minimum(np.searchsorted(np.cumsum(w), (np.arange(count) + RANDOM.random()) / count), count - 1)]
        return x

    return Pair(ours, "NumPy", plain, 2, 4.2)


def tempering(scale: float) -> Pair:
    from scipy import optimize

    logs = 3 * RANDOM.normal(size=round(100_000 * scale)).astype(np.float32)

    def gap(power: float) -> float:
        return (w := np.exp(power * (logs - logs.max()))).sum() ** 2 / (w @ w) - len(logs) / 2

    def plain() -> Any:
        return optimize.bisect(gap, 0, 1, xtol=1e-6) * logs

    return Pair(lambda: jaxais.weights.temper(jnp.asarray(logs), min_ess=len(logs) // 2), "SciPy", plain, 2)


def _regression(x: np.ndarray, y: np.ndarray) -> None:
    import numpyro
    from numpyro import distributions

    a, b = (numpyro.sample(name, distributions.Normal(0, 3)) for name in "ab")
    numpyro.sample("y", distributions.Normal(a + b * x, numpyro.sample("s", distributions.HalfNormal(2))), obs=y)


def _data_set(rows: int) -> tuple[np.ndarray, np.ndarray]:
    return (x := RANDOM.normal(size=rows)), 1 + 2 * x + RANDOM.normal(size=rows)


def after_a_fit(scale: float) -> Pair:
    """Its first call is what counts, beside a fit of another model of that size."""
    from jaxais.estimates.export import inference_data

    inference_data({"posterior": {"x": np.zeros((1, 9))}}, {})  # so that what ArviZ imports is not timed
    (x, y), keys = _data_set(round(100 * scale)), jax.random.split(KEY)

    def model(power: float) -> Any:
        def log_density(p: dict[str, jax.Array]) -> jax.Array:
            residuals = (y - p["a"] - p["b"] * x) * jnp.exp(-p["log_s"])
            return -jnp.sum(residuals**2) / 2 - len(y) * p["log_s"] - jnp.abs(p["a"]) ** power

        return log_density

    init, powers = dict.fromkeys(("a", "b", "log_s"), 0.5), itertools.count(2.01, 0.01)
    fit, other = (jaxais.sample(key, model(2.0), init) for key in keys)

    def ours() -> Any:
        return fit.summary(), fit.resample(KEY, 1000), fit.to_pandas(), fit.to_arviz(), jaxais.fuse([fit, other])

    return Pair(ours, "another fit", lambda: jaxais.sample(KEY, model(next(powers)), init), 1.5, 2.2, is_first=True)


def new_data(scale: float) -> Pair:
    def fit(model: Any) -> Any:
        return jaxais.run(KEY, jaxais.nuts(model), num_steps=1000)

    rows = round(1000 * scale)
    first = jaxais.interop.from_numpyro(_regression, *_data_set(rows))
    return Pair(
        lambda: fit(jaxais.interop.from_numpyro(_regression, *_data_set(rows))),
        "the same data",
        lambda: fit(first),
        1.5,
    )


def _decay(t: jax.Array, y: jax.Array, rate: jax.Array) -> jax.Array:
    return -rate * y


def solver_of_a_lambda(scale: float) -> Pair:
    """Diffrax's own cache of traces cannot know a vector field that is made anew in each call."""
    return dataclasses.replace(solver(scale, lambda: lambda *arguments: _decay(*arguments)), held=400)


def solver(scale: float, field: Callable[[], Any] = lambda: _decay) -> Pair:
    import diffrax

    times = jnp.linspace(0, 2, 10)

    def log_density(x: jax.Array) -> jax.Array:
        term, saved = diffrax.ODETerm(field()), diffrax.SaveAt(ts=times)
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 2.0, 0.1, x[0], jnp.exp(x[1]), saveat=saved).ys
        return -jnp.sum((path - jnp.exp(-times)) ** 2) * 50 - x @ x / 2

    sampler = jaxais.importance_sampling(log_density, samples_per_proposal=round(100 * scale))
    start = jaxais.Gaussian(np.array([1.0, 0.0]), scale=0.2)

    def ours(key: jax.Array = KEY) -> Any:
        return jaxais.run(key, sampler, start, num_steps=10)

    return Pair(ours, "the run under jit", functools.partial(jax.jit(ours), KEY), 10)


def corner(scale: float) -> Pair:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    result, x, w = _weighted(round(50_000 * scale), dim := 8)

    def drawn(figure: Any) -> None:
        figure.savefig(io.BytesIO(), format="png")
        pyplot.close(figure)

    def by_hand() -> None:
        figure, axes = pyplot.subplots(dim, dim, figsize=(15, 15))
        for (row, column), panel in np.ndenumerate(axes):
            if row < column:
                panel.remove()
            elif row == column:
                panel.hist(x[:, row], 50, weights=w, histtype="stepfilled")
            else:
                mass, across, up, _ = panel.hist2d(x[:, column], x[:, row], 50, weights=w)
                panel.contour(across[1:], up[1:], mass.T, 2)
        drawn(figure)

    return Pair(lambda: drawn(jaxais.plot.corner(result)), "Matplotlib", by_hand, 1.5)


def checkpoint(scale: float) -> Pair:
    problem, folder, names = jaxais.problems.five_modes(), tempfile.TemporaryDirectory(), itertools.count()
    sampler, start = (
        jaxais.pi_mais(problem.log_density, samples_per_proposal=19, step_size=10.0),
        problem.start(KEY, num_proposals=100, scale=5.0),
    )
    run = functools.partial(jaxais.run, KEY, sampler, start, num_steps=round(1000 * scale))
    return Pair(lambda: run(checkpoint=f"{folder.name}/{next(names)}"), "a plain run", run, 1.1, 1.5)


_AFTER = after_a_fit, chain_summary, weighted_summary, psis, expectation, tempering, corner
CALLS = {call.__name__: call for call in (*_AFTER, filter_steps, new_data, solver, solver_of_a_lambda, checkpoint)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CALLS))
    parser.add_argument("--scales", type=float, nargs="+", default=[0.1, 1], help="of each input's size")
    arguments, holds = parser.parse_args(), True
    warnings.simplefilter("ignore")
    timing.header("Call", "Size", "Peer", "Peer's seconds", "First call over that", "Later call over that", "Goal")
    for name in arguments.names:
        for scale in arguments.scales:
            pair = CALLS[name](scale)
            first = timing.seconds(pair.ours, repeats=1, warm_up=False, clock=time.process_time)
            ours, theirs = timing.in_turn(pair.ours, pair.theirs, turns=3, clock=time.process_time)
            timing.row(
                [name, scale, pair.peer, f"{theirs:.2g}", f"{first / theirs:.1f}", f"{ours / theirs:.2f}", pair.goal]
            )
            holds &= scale < 1 or (first if pair.is_first else ours) <= (pair.held or pair.goal) * theirs
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
