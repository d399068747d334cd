"""What a particle filter returns."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks, control
from jaxais.core.layout import Layout
from jaxais.core.module import Module, PyTree
from jaxais.estimates import export, table
from jaxais.estimates.base import Runs, checked_levels, run_prefix
from jaxais.estimates.result import _quantile as weighted_quantile
from jaxais.numerics import random
from jaxais.sequential import model as models
from jaxais.sequential import report
from jaxais.sequential.state import FilterState, FilterStep
from jaxais.weights.resampling import resample

_MOST_EXPORTED = 1000


class FilterResult(Runs, Module):
    """A filter's estimates after T observations.

    It is a pytree, so `jit` and `vmap` can return it; after `vmap`, every estimate has the batch axes in front.

    It gives the likelihood as `log_evidence`, `log_mean_weight` and `log_increments`, with the error `log_evidence_se`.
    Its estimates of the states are `mean`, `std` and `quantile`. Its diagnostics are `ess`, `resampled`,
    `num_particles`, `failed_at`, `num_nan` and `warned`. The last particles have `log_weights`, `paths` and
    `draw_paths`. It also has `summary`, `to_arviz` and `check`.

    Attributes:
        state: the filter after the last observation, from which its next step can go on.
    """

    state: FilterState
    _steps: FilterStep | None
    _sizes: Array | None = None  # (T,), if the number of particles varied

    @property
    def log_evidence(self) -> Array:
        """The log likelihood, as the sum of `log_increments` (Luengo and others, 2020, equation 102).

        Its exponential is unbiased. It is −inf if every particle lost its weight.
        """
        return self.state.log_evidence

    @property
    def log_evidence_se(self) -> Array:
        """The standard error of `log_evidence`, from how the weight is shared among the particles' families.

        Above 1 it is only a rough guide, and `log_evidence` tends to be low by half its square. It is NaN for a run
        that failed, and for `conditional_filter`.
        """
        return self._evidence_se()

    @property
    def log_mean_weight(self) -> Array:
        """The log likelihood, as the mean of the unnormalised weights (equation 100).

        Resampled particles are properly weighted, so the two estimators differ by rounding alone.
        """
        state = self.state
        size = state._log_weights.shape[-1]
        return state._unless_failed(state._logs.value[..., 0] + jnp.log(state._total) - math.log(size))

    @property
    def log_increments(self) -> Array:
        """`(T,)`: the log density of each observation, given those before it."""
        return self._recorded("log_increments").log_increment

    @property
    def ess(self) -> Array:
        """`(T,)`: the effective sample size after each observation."""
        return self._recorded("ess").ess

    @property
    def resampled(self) -> Array:
        """`(T,)`: whether each step began by resampling."""
        return self._recorded("resampled").resampled

    @property
    def num_particles(self) -> Array:
        """`(T,)`: the particles of each step. Only `run_adaptive_filter` varies them."""
        shape = self._recorded("num_particles")._numbers.shape[:-1]
        return jnp.full(shape, self.state._log_weights.shape[-1], jnp.int32) if self._sizes is None else self._sizes

    @property
    def failed_at(self) -> Array:
        """The first step at which every particle had zero weight, or −1."""
        return self.state.failed_at

    @property
    def num_nan(self) -> Any:
        """The number of weights that were NaN. Each was taken as zero."""
        return self.state._faults[0].value

    @property
    def warned(self) -> Array:
        """Whether `check` would warn or raise. Return it from a function under `study`, `jit` or `vmap` to know."""
        state, size = self.state, self.state._log_weights.shape[-1]
        ess = state._ess[..., None] if self._steps is None else self._steps.ess
        has_collapsed = jnp.any(
            ess < report.least_ess(size if self._sizes is None else np.asarray(self._sizes)), axis=-1
        )
        return has_collapsed | (self.failed_at >= 0) | jnp.any(state._faults.is_positive, axis=-1)

    @property
    def log_weights(self) -> Array:
        """`(N,)`, normalised: the weights of the last particles, and of `paths`."""
        return self.state.log_weights

    @property
    def paths(self) -> PyTree:
        """Each last particle's line of ancestors, with leading axes `(N, T + 1)`. The first state comes first.

        Resampling merges these lines, and it warns if few are left at the start. `smooth` gives diverse paths.
        """
        self._need_paths("paths")
        return self._paths_of(lambda run: jnp.arange(len(run.log_weights), dtype=jnp.int32))

    def mean(self) -> PyTree:
        """The mean of the state, or of the run's `statistic`, given the observations up to each step: `(T, ...)`."""
        return self._recorded("mean").mean

    def std(self) -> PyTree:
        """The standard deviations that go with `mean()`."""
        return self._recorded("std").std

    def draw_paths(self, key: Array, n: int) -> PyTree:
        """`n` independent picks among `paths`, by their weights: leading axes `(n, T + 1)`."""
        self._need_paths("draw_paths")
        return self._paths_of(lambda run: resample(key, run.log_weights, n, "multinomial"))

    def quantile(self, q: Any) -> PyTree:
        """The state's quantiles at `q`, given the observations up to each step. It needs `keep_paths=True`.

        `q` is a number or an array in [0, 1], whose axes come before that of the T steps.
        """
        self._need_weights("quantile")
        return self._quantile(checked_levels(q, self.state._total.dtype))

    def summary(self, *, transform: table.Transform | None = None) -> str:
        """The likelihood, the diagnostics and a table of the last state, with any warnings, to print.

        Args:
            transform: a JAX function from one state to an array or a pytree, whose estimates the table then holds.
        """
        checks.one_run("summary", self, len(self._batch_shape))
        self._recorded("summary")
        return report.summary(self, transform)

    def to_arviz(self, *, key: Array | None = None, num_samples: int | None = None) -> Any:
        """Equally weighted draws of each step's state, given the observations up to it, in ArviZ's container.

        There is one chain, and each variable has an axis of T steps. Each step is resampled separately, so a draw is
        not a path through time. Use `smooth` for paths. It needs `keep_paths=True`.

        Args:
            key: for the resampling; a fixed one by default.
            num_samples: by default the median ESS of the steps, up to 1,000.
        """
        checks.one_run("to_arviz", self, len(self._batch_shape))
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

    def check(self) -> Self:
        """Raise `SamplingError` if a weight was +inf, and issue a `SamplingWarning` for each doubt about the run.

        `run_filter` does this itself, except under `jit` or `vmap`: call it on what those return.
        """
        if checks.is_concrete(self):
            for index, facts in report.facts(self):
                if failure := facts.failure():
                    raise checks.SamplingError(run_prefix(index) + failure)
                for doubt in facts.doubts():
                    checks.warn(run_prefix(index) + doubt)
        return self

    def __repr__(self) -> str:
        def facts() -> str:
            failure = f", failed_at={self.failed_at}" if self.failed_at >= 0 else ""
            error = "" if np.isnan(se := self.log_evidence_se) else f" ± {se:.2g}"
            return f"log_evidence={self.log_evidence:.6g}{error}, steps={self.state.step}{failure}"

        return self._described("FilterResult", facts)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.failed_at.shape

    def _recorded(self, caller: str) -> FilterStep:
        if self._steps is None:
            raise ValueError(f"{caller} needs the records of the steps: pass them to result, stacked as lax.scan does.")
        return self._steps

    def _need_paths(self, caller: str) -> None:
        if self._recorded(caller)._ancestors is None:
            raise ValueError(f"{caller} needs every step's particles, but this run had keep_paths=False.")

    def _need_weights(self, caller: str) -> FilterStep:
        self._need_paths(caller)
        if (steps := self._recorded(caller))._log_weights is None:
            raise ValueError(f"{caller} needs every step's weights, which the release that saved this result left out.")
        return steps

    def _check_comparable(self, name: str) -> None:
        """What `compare` must know beyond `check`."""
        if self.state._families is None:
            raise TypeError(
                f"{name} has no standard error: it is from a conditional_filter, whose likelihood is biased, or was "
                "saved by a release that did not keep one."
            )
        if checks.is_concrete(self) and (doubt := report.noisy_likelihood(np.max(self.log_evidence_se))):
            checks.warn(f"{name}: {doubt}")

    @jax.jit
    def _evidence_se(self) -> Array:
        def error(run: "FilterResult") -> Array:
            families, log_weights = run.state._families, run.state._log_weights
            variance = jnp.nan if families is None else families.variance(log_weights)
            return jnp.sqrt(jnp.where(jnp.isfinite(run.log_evidence), variance, run.log_evidence * jnp.nan))

        return self._each_run(error)

    @jax.jit
    def _quantile(self, q: Array) -> PyTree:
        def of_run(run: Any) -> PyTree:
            steps, dtype = run._steps, q.dtype
            layout = Layout.of_point("The state", models.take(run.state.particles, 0))
            points = layout.flatten("states", jax.tree.map(lambda leaf: leaf.astype(dtype), steps._particles))
            found = jax.vmap(weighted_quantile, (0, 0, None), -2)(points, steps._log_weights, q)
            return layout.unflatten(jnp.where(jnp.isfinite(steps.log_increment)[:, None], found, jnp.nan))

        return self._each_run(of_run)

    def _paths_of(self, choose: Callable[[Any], Array]) -> PyTree:
        """The paths of the last particles that `choose` picks in each run, with a warning if they have merged."""
        paths, founders = self._each_run(lambda run: run._lineages(choose(run)))
        if checks.is_concrete(founders):
            distinct = np.min(1 + np.count_nonzero(np.diff(np.sort(np.asarray(founders))), axis=-1))
            if doubt := report.merged_paths(int(distinct), min(founders.shape[-1], self.log_weights.shape[-1])):
                checks.warn(doubt)
        return paths

    @jax.jit
    def _lineages(self, last: Array) -> tuple[PyTree, Array]:
        """The paths that end in the particles `last`, `(n,)`, and the first particles that they start from."""

        def back(index: Array, step: tuple[PyTree, Array]) -> tuple[Array, PyTree]:
            states, parents = models.take(step, index)
            return parents, states

        steps = self._recorded("paths")
        founders, later = control.scan(back, last.astype(jnp.int32), (steps._particles, steps._ancestors), reverse=True)
        first = models.take(self.state._first, founders)
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]).swapaxes(0, 1), first, later), founders
