"""What a particle filter returns."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax import derivatives
from jaxais.core import checks, control
from jaxais.core.layout import Layout
from jaxais.core.marks import Marked
from jaxais.core.module import Module, PyTree
from jaxais.estimates import circular, export, repeats, table
from jaxais.estimates.alarms import Alarm
from jaxais.estimates.base import Runs, checked_levels
from jaxais.estimates.fusion import are_apart
from jaxais.estimates.report import OBJECTIONS
from jaxais.estimates.result import _quantile as weighted_quantile
from jaxais.numerics import random
from jaxais.sequential import model as models
from jaxais.sequential import pooling, report
from jaxais.sequential.state import FilterState, FilterStep
from jaxais.weights.resampling import resample

_MOST_EXPORTED = 1000


class FilterResult(Runs, Module):
    """A filter's estimates after T observations.

    It is a pytree, so `jit` and `vmap` can return it. After `vmap`, every estimate has the batch axes in front.

    It gives the likelihood as `log_evidence`, `log_mean_weight` and `log_increments`, with the error `log_evidence_se`.
    Its estimates of the states are `mean`, `std` and `quantile`. Its diagnostics are `ess`, `resampled`,
    `num_particles`, `failed_at`, `num_nan`, `alarms` and `warned`. The last particles have `log_weights`, `paths`
    and `draw_paths`. It also has `summary`, `to_arviz` and `check`.

    Attributes:
        state: the state of the filter after the last observation. Give it to the filter's step method to go on with
            more observations.
    """

    state: FilterState
    _steps: FilterStep | None
    _sizes: Array | None = None  # (T,), if the number of particles varied
    _is_rounded: Array | None = None  # by float32, if that could not be checked before the run

    @property
    def log_evidence(self) -> Array:
        """The log likelihood, as the sum of `log_increments` (Luengo and others, 2020, equation 102).

        Its exponential is unbiased. It is −inf if every particle lost its weight.
        """
        return self.state.log_evidence

    @property
    def log_evidence_se(self) -> Array:
        """The standard error of `log_evidence`, from how the weight is shared among the particles' families.

        A family is the particles that share an ancestor. Above 1 this error is only a rough guide, and `log_evidence`
        tends to be too low by half its square. It is NaN for a run that failed, and for `conditional_filter`.
        """
        return FilterResult(self.state.replace(_statistic=None), None)._evidence_se()  # so that less is compiled anew

    @property
    def log_mean_weight(self) -> Array:
        """The log likelihood, from the mean of the unnormalised weights (Luengo and others, 2020, equation 100).

        Resampling here keeps that mean, so this differs from `log_evidence` only by rounding.
        """
        state = self.state
        size = state._log_weights.shape[-1]
        return state._unless_failed(state._logs.value[..., 0] + jnp.log(state._total) - math.log(size))

    @property
    def log_increments(self) -> Array:
        """The log density of each observation given those before it, with shape `(T,)`."""
        return self.recorded("log_increments").log_increment

    @property
    def ess(self) -> Array:
        """The effective sample size of the particles after each observation, with shape `(T,)`."""
        return self.recorded("ess").ess

    @property
    def resampled(self) -> Array:
        """Whether each step began by resampling, with shape `(T,)`."""
        return self.recorded("resampled").resampled

    @property
    def num_particles(self) -> Array:
        """The number of particles at each step, with shape `(T,)`. It varies only with `run_adaptive_filter`."""
        shape = self.recorded("num_particles")._numbers.shape[:-1]
        return jnp.full(shape, self.state._log_weights.shape[-1], jnp.int32) if self._sizes is None else self._sizes

    @property
    def failed_at(self) -> Array:
        """The first step at which every particle had zero weight, or −1 if that never happened."""
        return self.state.failed_at

    @property
    def num_nan(self) -> Any:
        """The number of weights that were NaN, which is an error."""
        return self.state._faults[0].value

    @property
    def log_weights(self) -> Array:
        """The normalised log weights of the last particles, with shape `(N,)`. They are also the weights of `paths`."""
        return self.state.log_weights

    @property
    def paths(self) -> PyTree:
        """The line of ancestors of each last particle, in order of time, with leading axes `(N, T + 1)`.

        It needs `keep_paths=True`. Resampling makes these lines share their early states, and there is a warning if few
        distinct first states are left. `smooth` gives more varied paths.
        """
        self._need_paths("paths")
        return self._paths_of(lambda run: jnp.arange(len(run.log_weights), dtype=jnp.int32))

    def mean(self) -> PyTree:
        """The mean of the state at each step, given the observations up to that step, with a leading axis of length T.

        If the run was given a `statistic`, it is the mean of that instead.
        """
        return self.recorded("mean").mean

    def std(self) -> PyTree:
        """The standard deviation of the state, or of the `statistic`, at each step. It is shaped like `mean()`."""
        return self.recorded("std").std

    def draw_paths(self, key: Array, n: int) -> PyTree:
        """Return `n` independent picks among `paths`, made by their weights, with leading axes `(n, T + 1)`."""
        self._need_paths("draw_paths")
        return self._paths_of(lambda run: resample(key, run.log_weights, n, "multinomial"))

    def quantile(self, q: Any) -> PyTree:
        """The state's quantiles at `q`, given the observations up to each step. It needs `keep_paths=True`.

        `q` is a number or an array in [0, 1], whose axes come before that of the T steps.
        """
        self._need_weights("quantile")
        return self.without_derivative(self._quantile(checked_levels(q, self.state._total.dtype)), "quantile")

    def summary(self, *, transform: table.Transform | None = None) -> str:
        """Return the likelihood, the diagnostics, a table of the last state and any warnings, as a string to print.

        Args:
            transform: a JAX function from one state to an array or a pytree. The table then describes its values in
                place of the state.
        """
        checks.one_run("summary", self, len(self.batch_shape))
        self.recorded("summary")
        return report.summary(self, transform)

    def to_arviz(self, *, key: Array | None = None, num_samples: int | None = None) -> Any:
        """Equally weighted draws of each step's state, given the observations up to it, in ArviZ's container.

        There is one chain, and each variable has an axis of T steps. Each step is resampled separately, so a draw is
        not a path through time. Use `smooth` for paths. It needs `keep_paths=True`.

        Args:
            key: the random key for the resampling. By default a fixed key is used.
            num_samples: how many draws to store. By default it is the median effective sample size of the steps, up to
                1,000.
        """
        checks.one_run("to_arviz", self, len(self.batch_shape))
        steps = self._need_weights("to_arviz")
        if not np.isfinite(self.log_evidence):
            raise checks.SamplingError(f"This run has no draws to export: its log_evidence is {self.log_evidence}.")
        if num_samples is None:
            num_samples = min(round(float(np.median(self.ess))), _MOST_EXPORTED)
        count, key = (
            checks.size("num_samples", num_samples),
            jax.random.key(0) if key is None else checks.random_key(key),
        )

        def pick(key: Array, particles: PyTree, log_weights: Any) -> PyTree:
            return models.take(particles, resample(key, log_weights, count, "multinomial"))

        draws = jax.vmap(pick, out_axes=1)(random.split(key, len(self.ess)), steps._particles, steps._log_weights)
        facts = {"log_evidence": self.log_evidence, "log_evidence_se": self.log_evidence_se}
        return export.to_arviz(jax.tree.map(lambda leaf: leaf[None], draws), None, {}, facts)

    def __repr__(self) -> str:
        def facts() -> str:
            failure = f", failed_at={self.failed_at}" if self.failed_at >= 0 else ""
            return f"log_evidence={report.likelihood(self)}, steps={self.state.step}{failure}"

        return self._described("FilterResult", facts)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.failed_at.shape

    @property
    def definitions(self) -> tuple[Alarm, ...]:
        return report.DEFINITIONS

    def _for_checking(self) -> Self:
        """Without the paths, which are large."""
        steps = self._steps and self._steps.replace(_particles=None, _ancestors=None, _log_weights=None)
        return self.replace(_steps=steps)

    def without_derivative(self, value: PyTree, name: str) -> PyTree:
        """A `value` that comes of picking or ranking particles, and so has no derivative."""
        what = f"{name}, which changes by jumps. Differentiate a filter's log_evidence, log_increments, mean or std."
        return derivatives.refused(value, self, what)

    def recorded(self, caller: str) -> FilterStep:
        if self._steps is None:
            raise ValueError(f"{caller} needs the records of the steps: pass them to result, stacked as lax.scan does.")
        return self._steps

    def _need_paths(self, caller: str) -> None:
        if self.recorded(caller)._ancestors is None:
            raise ValueError(f"{caller} needs every step's particles, but this run had keep_paths=False.")

    def _need_weights(self, caller: str) -> FilterStep:
        self._need_paths(caller)
        if (steps := self.recorded(caller))._log_weights is None:
            raise ValueError(f"{caller} needs every step's weights, which the release that saved this result left out.")
        return steps

    def check_comparable(self, name: str) -> None:
        """What `compare` must know beyond `check`."""
        if self.state._families is None:
            raise TypeError(
                f"{name} has no standard error: it is from a conditional_filter, whose likelihood is biased, or was "
                "saved by a release that did not keep one."
            )
        if checks.is_concrete(self) and report.is_noisy(error := np.max(self.log_evidence_se)):
            checks.warn(f"{name}: {report.noisy_likelihood(error)}")

    @staticmethod
    def fused(results: list["FilterResult"]) -> "FilterResult":
        """What `fuse` returns for filters."""
        runs = pooling.one_by_one(results)
        kept = runs
        if checks.is_concrete(runs):
            origins = [getattr(batch, "origin", None) for batch in results for _ in range(math.prod(batch.batch_shape))]
            marks = [
                {np.asarray(run._steps._numbers).tobytes(), *([origin.encode()] if isinstance(origin, str) else [])}
                for run, origin in zip(runs, origins, strict=True)
            ]
            sizes = [len(run.log_weights) for run in runs]
            kept = [runs[n] for n in repeats.independent(marks, [None] * len(runs), sizes)]
        fused = pooling.pooled(kept, None if checks.is_concrete(runs) else repeats.traced_origins(results))
        if checks.is_concrete(fused):
            sound = np.array([(run.log_evidence, run.log_evidence_se, np.inf) for run in runs if not run.warned])
            if len(sound) > 1 and are_apart(*sound.T):
                raise checks.SamplingError(OBJECTIONS["apart"], fused)
        return fused.check()

    @jax.jit
    def _evidence_se(self) -> Array:
        def error(run: "FilterResult") -> Array:
            families, log_weights = run.state._families, run.state._log_weights
            variance = jnp.nan if families is None else families.variance(log_weights)
            return jnp.sqrt(jnp.where(jnp.isfinite(run.log_evidence), variance, run.log_evidence * jnp.nan))

        return self.each_run(error)

    @jax.jit
    def _quantile(self, q: Array) -> PyTree:
        def of_run(run: Any) -> PyTree:
            steps, dtype = run._steps, q.dtype
            layout = Layout.of_point("The state", models.take(run.state.particles, 0))
            points = layout.flatten("states", jax.tree.map(lambda leaf: leaf.astype(dtype), steps._particles))
            if (
                Marked.of(steps.layout).circles
                and run.state._statistic is None
                and steps.layout.shapes == layout.shapes
            ):
                points = jax.vmap(functools.partial(_unwrapped, steps.layout))(points, steps._log_weights)
            found = jax.vmap(weighted_quantile, (0, 0, None), -2)(points, steps._log_weights, q)
            return layout.unflatten(jnp.where(jnp.isfinite(steps.log_increment)[:, None], found, jnp.nan))

        return self.each_run(of_run)

    def _paths_of(self, choose: Callable[[Any], Array]) -> PyTree:
        """The paths of the last particles that `choose` picks in each run, with a warning if they have merged."""
        paths, founders = self.each_run(lambda run: run.lineages(choose(run)))
        if checks.is_concrete(founders):
            distinct = np.min(1 + np.count_nonzero(np.diff(np.sort(np.asarray(founders))), axis=-1))
            if doubt := report.merged_paths(int(distinct), min(founders.shape[-1], self.log_weights.shape[-1])):
                checks.warn(doubt)
        return self.without_derivative(paths, "paths")

    @jax.jit
    def lineages(self, last: Array) -> tuple[PyTree, Array]:
        """The paths that end in the particles `last`, `(n,)`, and the first particles that they start from."""

        def back(index: Array, step: tuple[PyTree, Array]) -> tuple[Array, PyTree]:
            states, parents = models.take(step, index)
            return parents, states

        steps = self.recorded("paths")
        founders, later = control.scan(back, last.astype(jnp.int32), (steps._particles, steps._ancestors), reverse=True)
        first = models.take(self.state._first, founders)
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]).swapaxes(0, 1), first, later), founders


def _unwrapped(layout: Layout, points: Array, log_weights: Array) -> Array:
    """One step's particles, each within half a period of their mean."""
    weights = jnp.exp(log_weights)[:, None]
    return circular.unwrapped(points, layout, lambda _, values: jnp.sum(weights * values, axis=0, where=weights > 0))
