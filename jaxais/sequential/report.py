"""A finished filter in words: why it failed, why to doubt it, and its table."""

from typing import Any

import jax
import numpy as np

from jaxais.core.layout import Layout
from jaxais.core.marks import Marked
from jaxais.estimates import circular
from jaxais.estimates.alarms import Alarm, Level
from jaxais.estimates.digits import with_error, written
from jaxais.estimates.table import Transform, applied
from jaxais.estimates.text import aligned

# The weights have collapsed if fewer particles than this, and a smaller share than this, are effective.
_MIN_ESS, _MIN_SHARE = 5, 0.02
_ONE_PARTICLE = 1.5  # the ESS is never below 1, so among few particles that share could not be reached
_LEVELS = 0.05, 0.5, 0.95  # of a summary's quantiles
_MIN_DISTINCT_SHARE = 0.1  # of the paths, that must start from different particles
_MOST_NOISE = 1.0  # in the log likelihood; beyond it the estimate is skewed, and its standard error unreliable
# Particles lag if their families add this many times the variance that single steps do, and the error is not small.
_PERSISTENT, _SMALL_NOISE = 6, 0.5


def least_ess(size: Any, xp: Any = np) -> Any:
    """The ESS below which the weights of `size` particles have collapsed."""
    return xp.clip(_MIN_SHARE * size, _ONE_PARTICLE, _MIN_ESS)


def _ess_and_sizes(xp: Any, run: Any) -> tuple[Any, Any]:
    """Of one run's recorded steps, or else of its last."""
    steps, state = run._steps, run.state
    ess = xp.asarray(state._ess)[None] if steps is None else steps.replace(_numbers=xp.asarray(steps._numbers)).ess
    return ess, xp.full(ess.shape, len(state._log_weights)) if run._sizes is None else xp.asarray(run._sizes)


def _has_collapsed(xp: Any, run: Any) -> Any:
    ess, sizes = _ess_and_sizes(xp, run)
    return (xp.asarray(run.failed_at) < 0) & xp.any(ess < least_ess(sizes, xp))


def _collapse(run: Any) -> str:
    ess, sizes = _ess_and_sizes(np, run)
    worst = np.argmin(ess / least_ess(sizes))
    return (
        f"The effective sample size fell to {ess[worst]:.1f} of {sizes[worst]} particles at step "
        f"{int(run.state.step) - len(ess) + worst}, so the estimates are unreliable. Nearly all the weight was on a "
        "few particles. Use a filter that resamples, more particles, or a proposal that takes the observation into "
        "account."
    )


def _lags(xp: Any, run: Any) -> Any:
    if (families := run.state._families) is None:
        return False
    return lags(xp.asarray(run.log_evidence_se), xp.asarray(families.floor)) & ~_has_collapsed(xp, run)


def _is_noisy(xp: Any, run: Any) -> Any:
    return is_noisy(xp.asarray(run.log_evidence_se)) & ~(_has_collapsed(xp, run) | _lags(xp, run))


DEFINITIONS = (
    Alarm(
        "infinity",
        lambda _, run: run.state._faults[1].value > 0,
        lambda run: (
            f"{run.state._faults[1].value} weights were +inf. The model's log densities must be finite or "
            "-inf, and log_proposal must be finite at its own draws."
        ),
        Level.FAILURE,
    ),
    Alarm(
        "nan",
        lambda _, run: run.num_nan > 0,
        lambda run: (
            f"{run.num_nan} weights were NaN, so the estimates leave those particles out. If the model rules "
            "their states out, return -inf there. If an observation is partly missing, log_observation must skip its "
            "NaN entries. This error's result holds the estimates that take NaN for zero."
        ),
        Level.OBJECTION,
    ),
    Alarm(
        "unresolved",
        lambda xp, run: run._is_rounded is not None and xp.asarray(run._is_rounded),
        lambda _: (
            "The observations or the states are so far from zero that float32 rounds away part of their changes, so "
            "the estimates are wrong. Subtract a typical value from them, or call run_filter outside jit and vmap with "
            'NumPy data, or use jax.config.update("jax_enable_x64", True).'
        ),
        Level.OBJECTION,
    ),
    Alarm(
        "no weight",
        lambda xp, run: xp.asarray(run.failed_at) >= 0,
        lambda run: (
            f"Every particle had zero weight at step {run.failed_at}, so the likelihood is zero and the later "
            "means and standard deviations are NaN. The observation of that step is probably impossible under every "
            "particle. Check that observation, or use more particles or a proposal that takes it into account."
        ),
    ),
    Alarm("low ess", _has_collapsed, _collapse),
    Alarm(
        "lag",
        _lags,
        lambda run: (
            "The observations keep favouring a few lines of particles, so the filter probably lags behind the "
            f"state, and the log likelihood may be too low by far more than its error of {run.log_evidence_se:.2g}. "
            "The model may let the state move too slowly for these data. Check it, or use many more particles."
        ),
    ),
    Alarm("noisy", _is_noisy, lambda run: noisy_likelihood(run.log_evidence_se)),
)


def is_noisy(error: Any) -> Any:
    """Whether a log likelihood with this standard error is in doubt."""
    return error > _MOST_NOISE


def noisy_likelihood(error: Any) -> str:
    return (
        f"The log likelihood has a standard error of about {error:.2g}, so it is probably too low, and its real error "
        "may be larger still. Use more particles."
    )


def lags(error: Any, floor: Any) -> Any:
    """Whether the same families win step after step. The mass then lies beyond the particles, where no error sees."""
    return (error > _SMALL_NOISE) & (error**2 > _PERSISTENT * floor) & (floor > 0)


def merged_paths(distinct: int, count: int) -> str | None:
    """The doubt about `count` ancestral paths that start from `distinct` particles, if there is one."""
    if distinct >= _MIN_DISTINCT_SHARE * count:
        return None
    return (
        f"These paths hold only {distinct} distinct first states among {count}, because resampling makes paths share "
        "their ancestors. So they describe the early states poorly. Use jaxais.sequential.smooth, which draws more "
        "varied paths."
    )


def series(result: Any, levels: tuple[float, ...]) -> tuple[Layout, np.ndarray, np.ndarray, np.ndarray | None]:
    """One run's means and standard deviations `(T, d)`, and its quantiles `(levels, T, d)` if it has them."""
    steps = result._steps
    mean, std = np.split(np.asarray(steps._numbers)[:, 3:], 2, axis=1)
    if steps._log_weights is None or result.state._statistic is not None:
        return steps.layout, mean, std, None
    quantiles, first = result.quantile(levels), jax.tree.map(lambda leaf: leaf[0], result.state.particles)
    # A loaded result no longer knows whether its moments are those of a statistic, so these are all taken afresh.
    layout = Layout.of_point("The state", first)
    if Marked.of(steps.layout).circles and steps.layout.shapes == layout.shapes:
        return steps.layout, mean, std, np.asarray(layout.flatten("quantiles", quantiles))
    points = np.asarray(layout.flatten("states", steps._particles), float)
    weights = np.exp(np.asarray(steps._log_weights, float))[..., None]
    with np.errstate(invalid="ignore"):
        points, weights = np.where(weights > 0, points, 0), weights / weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * points, axis=1)
    std = np.sqrt(np.sum(weights * (points - mean[:, None]) ** 2, axis=1))
    return layout, mean, std, np.asarray(layout.flatten("quantiles", quantiles))


def _transformed(state: Any, transform: Transform) -> tuple[Layout, np.ndarray, np.ndarray, np.ndarray]:
    """As `series`, for the values of `transform` at the last step alone."""
    weights = np.exp(np.asarray(state.log_weights, float))
    layout, values = applied(transform, state.particles, state.log_weights.dtype)
    points, weights = np.asarray(values, float)[weights > 0], weights[weights > 0] / weights.sum()
    quantiles = np.quantile(points, _LEVELS, axis=0, weights=weights, method="inverted_cdf")
    mean = weights @ points
    return layout, mean[None], np.sqrt(weights @ (points - mean) ** 2)[None], quantiles[:, None]


def summary(result: Any, transform: Transform | None) -> str:
    """The last state, one coordinate a line, and then the facts of the run."""
    if failure := result.failure():
        return f"Failed: {failure}"
    layout, mean, std, quantiles = (
        series(result, _LEVELS) if transform is None else _transformed(result.state, transform)
    )
    columns = {"mean": mean, "sd": std} | (
        {} if quantiles is None else dict(zip(("5%", "50%", "95%"), quantiles, strict=True))
    )
    table = [["last step", *layout.names()], *([name, *map(written, v[-1], std[-1])] for name, v in columns.items())]
    ess, counts = _ess_and_sizes(np, result)
    least, most = counts.min(), counts.max()
    sizes = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    lines = [
        "",
        *circular.notes(layout),
        f"log likelihood {likelihood(result)}",
        f"{len(ess):,} steps of {sizes} particles, of which {np.count_nonzero(result.resampled):,} resampled",
        f"median ESS {np.median(ess):,.0f}, and the least {ess.min():,.0f} at step {ess.argmin()}",
    ]
    return "\n".join(aligned(zip(*table, strict=True)) + lines + result.verdicts())


def likelihood(result: Any) -> str:
    """The log likelihood, with its error if it has one."""
    return with_error(result.log_evidence, result.log_evidence_se).removesuffix(" ± nan")
