"""Whether to trust a run: its weights, its running evidence and its traces; and a study's errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxais.auto.results.fit import Fit
from jaxais.core import checks
from jaxais.core.module import PyTree
from jaxais.estimates.chain_result import ChainResult
from jaxais.estimates.reduced import Reduced
from jaxais.estimates.result import Result
from jaxais.plot import common
from jaxais.runners.study import Study

_DECADES = 8  # of weights below their mean that the histogram shows
_CURVE_POINTS = 400
_TRACE_POINTS = 2000


def weights(result: Result) -> common.Figure:
    """Plot a histogram of the weights, and a curve of the share of their sum that the heaviest draws carry.

    In a healthy run, the histogram ends sharply on the right, and the curve stays near the one for equal weights.
    """
    ratios = common.relative(common.checked("weights", result, Result).log_weights)
    ratios /= ratios.mean()
    figure, ((left, right),) = common.grid(1, 2, 4, 3)
    shown = np.log10(ratios[ratios > 10.0**-_DECADES])
    left.hist(shown, np.linspace(min(shown.min(), -0.5), max(shown.max(), 0.5), 60), log=True, alpha=0.7)
    left.set(xlabel="log₁₀ of weight / mean weight", ylabel="draws")
    if hidden := len(ratios) - len(shown):
        left.set_title(f"{hidden:,} lighter draws are not shown", fontsize="small")
    counts = _spaced(len(ratios))
    right.loglog(counts, np.cumsum(np.sort(ratios)[::-1])[counts - 1] / len(ratios), label="these weights")
    right.loglog(counts, counts / len(ratios), "--", color="0.5", label="equal weights")
    right.set(xlabel="heaviest draws", ylabel="their share of the weight")
    right.legend()
    figure.suptitle(f"ESS {result.ess:,.0f} of {len(ratios):,} draws, Pareto k {result.pareto_k:.2f}")
    return figure


def evidence(results: Result | Mapping[Any, Result], *, truth: float | None = None) -> common.Figure:
    """Plot the running estimate of the log evidence against the number of evaluations.

    `results` is one result, or a dict of them for one curve each. `truth` is a log evidence to mark. The bar at the end
    of a curve is ±2 standard errors. A curve that still climbs in jumps has not converged.

    The curve uses each draw's final weight. Evaluations that were spent on adapting are spread evenly along the axis,
    except that those of `sample` all come first. A run that ended in annealing has only its bar.
    """
    named = results if isinstance(results, Mapping) else {None: results}
    for result in named.values():
        if isinstance(common.checked("evidence", result, Result), Reduced):
            raise TypeError(
                "plot.evidence needs the draws that the evidence came from, which this result has not kept."
            )
    if not named:
        raise ValueError("results must hold at least one result.")
    figure, ((panel,),) = common.grid(1, 1, 6, 3.5)
    late = [] if truth is None else [float(checks.number("truth", truth))]
    for label, result in named.items():
        log_weights, spent = np.asarray(result.log_weights, float), result.num_evals
        size = result.rounds[1]  # the draws of a round are stratified, so part of one is no estimate
        counts = size * np.unique(np.ceil(np.linspace(0, len(log_weights) // size, _CURVE_POINTS + 1)[1:]).astype(int))
        curve = np.logaddexp.accumulate(log_weights)[counts - 1] - np.log(counts)
        evals = spent - len(log_weights) + counts if isinstance(result, Fit) else spent * counts / len(log_weights)
        evals, curve = (evals[-1:], curve[-1:]) if result.is_correlated else (evals, curve)
        (line,) = panel.plot(evals, curve, label=None if label is None else str(label))
        error = np.nan_to_num(2 * float(result.log_evidence_se), posinf=0)
        panel.errorbar(spent, curve[-1], error, color=line.get_color(), marker="o", capsize=3)
        late += [*curve[len(curve) // 10 :], curve[-1] - error, curve[-1] + error]
    if truth is not None:
        panel.axhline(truth, color="0.3", linestyle="--", label="truth")
    low, high = np.quantile([x for x in late if np.isfinite(x)], [0, 1])
    if low < high:  # the first few draws would set the scale
        panel.set_ylim(low - (high - low) / 4, high + (high - low) / 4)
    panel.set(xlabel="evaluations", ylabel="log evidence", xlim=(0, None))
    panel.ticklabel_format(axis="y", useOffset=False)
    if panel.get_legend_handles_labels()[0]:
        panel.legend()
    return figure


def traces(result: ChainResult, *, parameters: Sequence[str] | None = None) -> common.Figure:
    """Plot the path and the histogram of each chain, with one row for each coordinate.

    Divergences are marked with crosses. `parameters` chooses the coordinates, as it does for `corner`.
    """
    layout = common.checked("traces", result, ChainResult).layout
    index, points = common.chosen(layout, parameters), np.asarray(result.unwrapped(), float)
    steps = np.arange(0, points.shape[1], -(-points.shape[1] // _TRACE_POINTS))
    figure, axes = common.grid(len(index), 2, 4, 1.6, sharex="col", sharey="row", width_ratios=(4, 1))
    for i, (path, histogram) in zip(index, axes, strict=True):
        path.plot(steps, points[:, steps, i].T, linewidth=0.5, alpha=0.8)
        if result.diverged is not None and result.diverged.shape == points.shape[:2]:
            chains, at = np.nonzero(np.asarray(result.diverged))
            path.plot(at, points[chains, at, i], "x", color="black", markersize=4)
        path.set_ylabel(common.as_text(layout.names()[i]))
        edges = np.histogram_bin_edges(points[..., i], 30)
        for chain in points[..., i]:
            counts = np.histogram(chain, edges)[0]
            histogram.stairs(counts / counts.sum(), edges, orientation="horizontal")
        histogram.set_xticks([])
    axes[-1, 0].set_xlabel("step")
    return figure


def mse(
    values: Any, studies: Sequence[Study] | Mapping[Any, Sequence[Study]], *, truth: PyTree, label: str = "parameter"
) -> common.Figure:
    """Plot the mean squared error of some studies against the value of a parameter that they vary.

    The error is averaged over the components of an estimate. The bars are ±2 standard errors.

    Args:
        values: the values of the parameter.
        studies: a list with one `Study` for each value. Give a dict of such lists to draw several curves.
        truth: the true value of the estimate, as for `Study.mse`.
        label: the name of the parameter, for the axis.
    """
    x = np.asarray(checks.finite("values", values), float)
    named = studies if isinstance(studies, Mapping) else {None: studies}
    for curve in named.values():
        if not (isinstance(curve, Sequence) and all(isinstance(s, Study) for s in curve) and (len(curve),) == x.shape):
            raise ValueError(f"studies must be a list of one Study for each of the {x.size} values, or a dict of such.")
    figure, ((panel,),) = common.grid(1, 1, 5, 3.5)
    for name, curve in named.items():
        errors = [_mean_squares(study, truth) for study in curve]
        means, bars = np.array([[e.mean(), 2 * e.std(ddof=1) / np.sqrt(len(e))] for e in errors]).T
        # A bar that reaches zero has no end on a log axis.
        ends = np.minimum(bars, 0.9 * means), bars
        panel.errorbar(x, means, ends, marker="o", capsize=3, label=None if name is None else str(name))
    is_wide = x.min() > 0 and x.max() >= 20 * x.min()
    panel.set(xlabel=label, ylabel="mean squared error", yscale="log", xscale="log" if is_wide else "linear")
    if isinstance(studies, Mapping):
        panel.legend()
    return figure


def _mean_squares(study: Study, truth: PyTree) -> np.ndarray:
    """One for each repetition."""
    leaves = jax.tree.leaves(study.squared_errors(truth))
    return np.hstack([np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in leaves]).mean(axis=1)


def _spaced(count: int) -> np.ndarray:
    return np.unique(np.geomspace(1, count, _CURVE_POINTS).round().astype(int))
