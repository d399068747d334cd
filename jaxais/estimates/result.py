"""What an importance sampler returns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.compiling import brief
from jaxais._jax.staging import stored
from jaxais.core import checks, memory
from jaxais.core.layout import Layout
from jaxais.core.marks import Marked
from jaxais.core.module import Module, PyTree, static
from jaxais.core.tally import Tally
from jaxais.estimates import circular, export, overview, report, table
from jaxais.estimates.alarms import Alarm
from jaxais.estimates.base import Estimates, checked_levels, real_values
from jaxais.estimates.digits import with_error
from jaxais.estimates.sums import MOST_COVARIED, RunningSums, by_round, summed, unit
from jaxais.numerics import categorical, linalg
from jaxais.weights import pareto, resampling

_MOST_EXPORTED = 10_000
_fold_in = brief(jax.random.fold_in)
_TILE = 1 << 18  # numbers, which stay in a CPU's cache
_BLOCK = 64  # draws in one product, which adds them in turn and so loses digits


class Result(Estimates, Module):
    """Weighted samples of a target, and the estimates they give.

    It is a pytree, so `jit` and `vmap` can return it. After `vmap`, every estimate has the batch axes in front, and
    `results[i]` is one of the runs. Draws and estimates have the same structure as the positions that the run
    started from.

    It holds the draws in `samples`. Its estimates are `log_evidence`, `mean`, `std`, `cov`, `quantile` and
    `expectation`. Their standard errors are `log_evidence_se`, `mean_se` and `expectation_se`. Its diagnostics are
    `ess`, `pareto_k`, `num_evals`, `num_grad_evals`, `num_nan`, `alarms` and `warned`. It also has `resample`,
    `summary`, `to_arviz`, `to_pandas`, `to_getdist` and `check`.

    Attributes:
        log_weights: the logs of the unnormalised weights, with shape `(S,)`. The mean of the weights estimates the
            evidence. It is `None` with `keep_samples=False`.
        proposals: the proposals at the end of the run. Another run can start from them.
    """

    log_weights: Array | None
    proposals: Any
    points: Array | None  # (S, d)
    sums: RunningSums
    tally: Tally
    alarm_counts: dict[str, Array]  # counts of the troubles that `report` describes
    rounds: tuple[int, int] = static()  # the arguments of `by_round`
    layout: Layout = static()

    # A digest by which `fuse` knows runs that share draws even if they kept none. It is no field, so `jit` drops it.
    origin = None

    ADVICE_ON_WEIGHTS = (
        "Use wider or heavier-tailed proposals (StudentT), start them nearer the mass, or draw more. If that does not "
        "help, the target may be improper."
    )
    ADVICE_ON_SUPPORT = "Start the proposals inside the support, or make them wider."
    ADVICE_ON_STEPS = "Subtract a typical value from that parameter"

    @property
    def samples(self) -> PyTree:
        """The draws, with a leading axis of length S. It is `None` if the run had `keep_samples=False`.

        They follow the target only when they are weighted by `log_weights`. `resample` gives equally weighted draws.
        """
        return None if self.points is None else self.layout.draws(self.points)

    @property
    def log_evidence(self) -> Array:
        """The estimated log of the evidence, which is the integral of the target.

        It is NaN, with a warning that gives the reason, for a Stan model whose constants are not known.
        """
        if not self.withheld:
            return self.log_integral
        checks.warn(f"The evidence is withheld. {self.withheld}", RuntimeWarning)
        return self.log_integral * jnp.nan

    @property
    def log_evidence_se(self) -> Array:
        """The standard error of `log_evidence`, which includes any small bias that the run could measure."""
        return self._estimate("log_evidence_se")

    @property
    def ess(self) -> Array:
        """The effective sample size, (Σw)² / Σw². It is roughly how many equally weighted draws these are worth."""
        return _ess(self.sums)

    @property
    def pareto_k(self) -> Array:
        """How heavy the tail of the weights is, as `psis` measures it.

        Above 0.7, the estimates are unreliable. It is NaN if the run had `keep_samples=False`.
        """
        if self.log_weights is None:
            return jnp.full_like(self.sums.top, jnp.nan)
        return self.each_run(lambda run: pareto.pareto_k(run.log_weights))

    def std(self) -> PyTree:
        """The estimated standard deviation of each coordinate, in the structure of one position."""
        return self.layout.unflatten(self._estimate("std"))

    def quantile(self, q: Any) -> PyTree:
        """The weighted quantiles of each coordinate at the levels `q`, which is a number or an array in [0, 1].

        They have the structure of one position, with the axes of `q` in front.
        """
        self.need_samples("quantile")
        q = checked_levels(q, self.sums.top.dtype)

        def of_run(run: Any) -> Array:
            points = circular.unwrapped(run.points, run.layout, run._statistic)
            is_known = checks.is_concrete((points, run.log_weights, q))
            return run.if_valid((_known_quantile if is_known else _quantile)(points, run.log_weights, q))

        return self.layout.unflatten(self.without_derivative(self.each_run(of_run), "quantile"))

    def expectation(self, f: Callable[[Any], PyTree]) -> PyTree:
        """The estimated mean of `f` under the target. `f` takes one position, and returns an array or a pytree."""
        return self._average("expectation", f, "mean")

    def expectation_se(self, f: Callable[[Any], PyTree]) -> PyTree:
        """The standard error of `expectation(f)`."""
        return self._average("expectation_se", f, "mean_se")

    def resample(self, key: Array, n: int) -> PyTree:
        """Return `n` equally weighted draws in random order, with a leading axis of length `n`.

        They are picked from `samples` by systematic resampling, so some may repeat.
        """
        self.need_samples("resample")
        memory.require_draws("n", checks.size("n", n), self.layout.dim, self.sums.top.dtype)
        return self.layout.draws(self.without_derivative(self._picked(checks.random_key(key), int(n)), "resample"))

    @functools.partial(brief, static_argnums=2)
    def _picked(self, key: Array, n: int) -> Array:
        return self.each_run(lambda run: run.if_valid(run.points[picks(key, run.log_weights, n)]))

    def summary(self, *, transform: table.Transform | None = None) -> str:
        """Return a table of the estimates and diagnostics, with any warnings, as a string to print.

        For a batch, the table says how the estimates vary from run to run, and names the runs that warned.

        Args:
            transform: a JAX function from one draw to an array or a pytree. The table then describes its values in
                place of the parameters.
        """
        if overview.is_wanted(self, transform=transform):
            return overview.summary(self)
        checks.one_run("summary", self, 0)
        if transform is None:
            return report.summary(self, self)
        self.need_samples("transform")
        layout, points = table.transformed(self, transform)
        sums = jax.jit(summed, static_argnums=2)(points, self.log_weights, self.rounds)
        return report.summary(self, self.replace(points=points, sums=sums, layout=layout))

    def to_arviz(
        self,
        *,
        key: Array | None = None,
        num_samples: int | None = None,
        transform: Callable[[Any], PyTree] | None = None,
        model: Any = None,
    ) -> Any:
        """Return equally weighted draws as ArviZ's `InferenceData`, or as a `DataTree` with ArviZ 1 or later.

        The draws are resampled, and stored as one chain.

        Args:
            key: the random key for the resampling. By default a fixed key is used.
            num_samples: how many draws to store. By default it is the effective sample size, up to 10,000, so that
                ArviZ does not overestimate their precision.
            transform: a function from one position to what should be stored for it, such as a NumPyro model's
                `constrain`.
            model: a NumPyro or PyMC model, which adds the groups "log_likelihood", "observed_data" and
                "posterior_predictive". By default it is the model that was sampled. A result forgets that model when it
                is saved, fused or returned from `jit`, so pass it again then. `False` leaves those groups out.
        """
        key = jax.random.key(0) if key is None else checks.random_key(key)
        draws = jax.tree.map(lambda leaf: leaf[None], self._exported("to_arviz", key, num_samples))
        names = ["log_evidence", "log_evidence_se"] * (not self.withheld) + ["ess", "pareto_k", "num_evals"]
        facts = {name: getattr(self, name) for name in names}
        key = key if model is None and self.model is None else _fold_in(key, 1)  # only a model draws anything
        return export.to_arviz(draws, transform, {}, facts, (self, model, key))

    def to_pandas(
        self,
        *,
        weighted: bool = False,
        key: Array | None = None,
        num_samples: int | None = None,
        transform: table.Transform | None = None,
    ) -> Any:
        """Return equally weighted draws as a `DataFrame`, with a column for each coordinate, named as in `summary`.

        A batch gives one row for each run instead, with its estimates and diagnostics.

        Args:
            weighted: if true, nothing is resampled. The table then holds every draw whose weight is not zero, and has a
                column "weight" that sums to one.
            key, num_samples, transform: as for `to_arviz`.
        """
        if overview.is_wanted(self, weighted=weighted or None, key=key, num_samples=num_samples, transform=transform):
            return overview.to_pandas(self)
        if weighted:
            if key is not None or num_samples is not None:
                raise ValueError("key and num_samples are for resampling, but weighted=True does not resample.")
            whole = table.Table.of("to_pandas", self, transform)
            return export.to_pandas(whole.layout, whole.points, weight=whole.weights)
        draws = self._exported("to_pandas", jax.random.key(0) if key is None else key, num_samples)
        layout, points = self.layout, self.layout.flatten("draws", draws).astype(self.sums.top.dtype)
        if transform is not None:
            layout, points = table.transformed(self, transform, points)
        return export.to_pandas(Marked.of(layout), Marked.of(layout).in_units(np.asarray(points)))

    def _exported(self, caller: str, key: Array, num_samples: int | None) -> PyTree:
        """Equally weighted draws."""
        self.need_sound_samples(caller)
        count = (
            round(np.fmin(np.fmax(float(self.ess), 1), _MOST_EXPORTED))
            if num_samples is None
            else checks.size("num_samples", num_samples)
        )
        memory.require_draws("num_samples", count, self.layout.dim, self.sums.top.dtype)
        return self.resample(key, count)

    def __repr__(self) -> str:
        def facts() -> str:
            evidence = "withheld" if self.withheld else with_error(self.log_evidence, self.log_evidence_se)
            return f"log_evidence={evidence}, ess={self.ess:.0f}, num_evals={self.num_evals}"

        return self._described("Result", facts)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.sums.top.shape

    @property
    def log_integral(self) -> Array:
        """Of the target as it was evaluated."""
        return _log_evidence(self.tally, self.sums)

    @property
    def withheld(self) -> str:
        """Why that is not the evidence, if it is not."""
        return Marked.of(self.layout).withheld

    @property
    def definitions(self) -> tuple[Alarm, ...]:
        return report.definitions(tuple(self.alarm_counts))

    @property
    def is_correlated(self) -> bool:
        """Whether its draws are those of Markov chains, so that only its own methods know their errors."""
        return False

    def _spacing(self, point: np.ndarray) -> np.ndarray:
        """The gaps between the values that draws can take near a flat point."""
        return np.spacing(np.abs(point))

    @brief
    def if_valid(self, value: Array) -> Array:
        """NaN in place of the estimates of a run that has none."""
        return jnp.where(jnp.isfinite(self.log_integral), value, jnp.nan)

    @functools.partial(brief, static_argnums=1)
    def _estimate(self, name: str) -> Array:
        def of_run(run: Any) -> Array:
            if name == "std":
                return jnp.sqrt(run._estimate("variances"))
            if Marked.of(run.layout).circles and name != "log_evidence_se":
                return run.if_valid(circular.estimate(name, run.points, run.layout, run._statistic))
            if name == "cov" and not run.sums.is_full:
                run.need_samples(f"cov of more than {MOST_COVARIED} coordinates")
                return run.if_valid(run._statistic(name, run.points))
            return run.if_valid(getattr(run.sums, name))

        return self.each_run(of_run)

    def _statistic(self: Any, name: str, values: Array) -> Array:
        """An estimate such as "mean" or "cov" from `values`, `(S, k)`, at one run's draws."""
        if name == "cov":
            memory.require_covariances("cov", values.shape[1], values.dtype)
        return getattr(summed(values, self.log_weights, self.rounds, full=name == "cov"), name)

    def _average(self, caller: str, f: Callable[[Any], PyTree], name: str) -> PyTree:
        self.need_samples(caller)
        f = table.checked_function("f", f, self.layout)

        def average(run: Any) -> PyTree:
            def of_leaf(values: Array) -> Array:
                is_known = checks.is_concrete((values, run.log_weights))
                return run.if_valid(_average(real_values(values), run.log_weights, run.rounds, name, is_known))

            return jax.tree.map(of_leaf, jax.vmap(f)(run.samples))

        return self.each_run(average)


def picks(key: Array, log_weights: Array, n: int) -> Array:
    """The indices of systematic resampling, in random order."""
    pick_key, order_key = jax.random.split(key)
    return jax.random.permutation(order_key, resampling.resample(pick_key, log_weights, n))


@brief
def _ess(sums: RunningSums) -> Array:
    return sums.ess


@brief
def _log_evidence(tally: Tally, sums: RunningSums) -> Array:
    return jnp.where(tally.met_infinity, jnp.inf, sums.log_evidence)


@functools.partial(jax.jit, static_argnames=("rounds", "name", "is_known"))
def _average(values: Array, log_weights: Array, rounds: tuple[int, int], name: str, is_known: bool) -> Array:
    flat = values.reshape(len(values), -1).astype(log_weights.dtype)
    weights = categorical.relative_weights(log_weights)
    if name == "mean":  # around the heaviest draw's values, so that nothing cancels far from the origin
        origin = jax.lax.stop_gradient(jnp.nan_to_num(flat[jnp.argmax(log_weights)], posinf=0, neginf=0))
        total = (_in_tiles if is_known else _weighted_offsets)(weights / jnp.sum(weights), flat, origin)
        return (origin + total).reshape(values.shape[1:])
    scale = unit(flat, weights[:, None] > 0)
    sums = RunningSums.of(by_round(flat / scale, *rounds), by_round(log_weights, *rounds))
    return (scale * getattr(sums, name)).reshape(values.shape[1:])


def _weighted_offsets(shares: Array, flat: Array, origin: Array) -> Array:
    """The sum of `flat`, `(S, k)`, less `origin`, under these `shares`."""
    shares, offsets = (
        stored(jnp.pad(x, ((0, -len(x) % _BLOCK), (0, 0))).reshape(-1, _BLOCK, x.shape[1]))
        for x in (shares[:, None], jnp.where(shares[:, None] > 0, flat - origin, 0))
    )
    return jnp.sum(stored(linalg.matmul(shares.mT, offsets)), axis=(0, 1))


def _in_tiles(shares: Array, flat: Array, origin: Array) -> Array:
    """The same with no second copy of `flat`, but with a costly derivative."""
    if (size := _BLOCK * max(_TILE // (_BLOCK * max(flat.shape[1], 1)), 1)) >= len(flat):
        return _weighted_offsets(shares, flat, origin)

    def of_tile(first: Array) -> Array:
        start = jnp.minimum(first, len(flat) - size)  # the last tile overlaps the one before
        own, rows = (jax.lax.dynamic_slice_in_dim(x, start, size) for x in (shares, flat))
        return _weighted_offsets(jnp.where(start + jnp.arange(size) < first, 0, own), rows, origin)

    return jnp.sum(jax.lax.map(of_tile, jnp.arange(0, len(flat), size)), axis=0)


def _known_quantile(points: Array, log_weights: Array, q: Array) -> Any:
    """NumPy sorts ten times as fast as XLA. It breaks a tie downwards, so the signs are turned."""
    with np.errstate(invalid="ignore"):
        weights = np.exp(np.asarray(log_weights, float) - np.max(np.asarray(log_weights)))
    if not (is_used := weights > 0).any():
        return np.full((*q.shape, points.shape[1]), np.nan, points.dtype)
    levels, weights = 1 - np.asarray(q, float), weights[is_used]
    found = [np.quantile(x, levels, weights=weights, method="inverted_cdf") for x in -np.asarray(points)[is_used].T]
    return -np.stack(found, axis=-1)


@jax.jit
def _quantile(points: Array, log_weights: Array, q: Array) -> Array:
    def of_coordinate(values: Array) -> Array:
        values, weights = jax.lax.sort_key_val(values, categorical.relative_weights(log_weights))
        return values[categorical.invert(weights, q)]

    return jax.vmap(of_coordinate, in_axes=1, out_axes=-1)(points)
