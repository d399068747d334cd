"""Samplers that adapt one proposal's mean and covariance, and weigh against the mixture of its past versions."""

from typing import Any

from jaxais import adapt, weights
from jaxais.adapt import incremental
from jaxais.core import checks
from jaxais.core.target import LogDensity, as_pytree
from jaxais.importance.discarding import Discarding
from jaxais.importance.engine import Gamis, gamis
from jaxais.weights.freezing import Freeze


def amis(log_density: LogDensity, *, num_samples: int) -> Gamis:
    """Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012): moments of all draws so far.

    Start it from one Gaussian or Student-t; a Student-t takes the estimated covariance as its scale matrix. T steps of
    `num_samples` draws, M, call the target M·T times, and hold all draws in memory. Every step reweights all past
    draws, so time grows as M·T². You choose the start, whereas the paper uses a logistic one.

    A step with fewer than d + 1 effective draws moves the mean and keeps the covariance. A draw's denominator includes
    later proposals, which were fitted to that draw. That makes the weights a little too small, so the log evidence is
    too low by about d(d + 3) / (2·M·T). The standard error includes this bias. If the bias is large, the result warns
    instead.
    """
    return gamis(
        log_density,
        samples_per_proposal=checks.size("num_samples", num_samples),
        weighting=weights.temporal(),
        adaptation=adapt.all_moments(),
    )


def modified_amis(log_density: LogDensity, *, num_samples: int) -> Gamis:
    """Modified AMIS (Marin, Pudlo and Sedki, 2019): learn from the last step alone, estimate from all of them.

    The start, the cost and the bias are as for `amis`. Time grows as M·T². It departs from the paper in one way: the
    paper's proof of consistency lets the steps grow; here each has `num_samples`.
    """
    return gamis(
        log_density,
        samples_per_proposal=checks.size("num_samples", num_samples),
        weighting=weights.temporal(),
        adaptation=adapt.last_moments(),
    )


def eamis(
    log_density: LogDensity,
    *,
    num_samples: int,
    freeze_after: int | None = None,
    freeze_rule: str = "mean",
    freeze_tolerance: float | None = None,
) -> Gamis:
    """Efficient AMIS (El-Laham, Martino, Elvira and Bugallo, 2019): the temporal mixture stops growing after K steps.

    The start, `num_samples` and the bias are as for `amis`. Time grows as M·K·T. The final weights are the paper's eq.
    7. It departs from the paper in one way: after step K, the weights of old draws still change, but the moments that
    adapt the proposal are corrected for that only each time the run has grown by a third to a half. The paper does so
    every step, which evaluates no proposal but still takes time quadratic in T.

    Args:
        freeze_after: the step at which the mixture stops growing, which the paper calls K. `None` takes the first step
            whose adaptation is below `freeze_tolerance`.
        freeze_rule: how that is measured: "mean", the distance that the mean moved, in the target's units; or "kl", the
            Kullback-Leibler divergence of the new Gaussian from the old, which has no units.
        freeze_tolerance: the paper's ε. The default for "mean" is the paper's 0.005. The paper gives no value for "kl",
            and our default is 1e-4.
    """
    return gamis(
        log_density,
        samples_per_proposal=checks.size("num_samples", num_samples),
        weighting=weights.temporal().replace(freeze=Freeze.choose(freeze_after, freeze_rule, freeze_tolerance)),
        adaptation=adapt.all_moments(),
    )


def d_amis(log_density: LogDensity, *, num_samples: int, discard: str = "half") -> Gamis:
    """Discarding AMIS (Thijssen and Kappen, 2018): drop the early steps, and weigh the rest against their own proposal.

    The start and `num_samples` are as for `amis`, but this sampler does not have its bias. The moments and the
    estimates use the same steps. With `discard="half"`, it drops the first half of the steps so far. With "ess", it
    drops the number of steps that leaves the largest effective sample size, which biases the evidence slightly. A
    discarded draw has weight zero in the result. It evaluates one proposal for each draw, and holds T sets of running
    sums. A loop of your own can discard at most 99 steps, unless `init` is given `num_steps`.
    """
    count, discard = checks.size("num_samples", num_samples), checks.one_of("discard", discard, ("half", "ess"))
    return Discarding(as_pytree(log_density), weights.standard(), adapt.all_moments(), count, discard)


def imis(log_density: LogDensity, *, num_samples: int, initial_steps: int = 1) -> Gamis:
    """Incremental mixture importance sampling (Raftery and Bao, 2010): a new component on the heaviest draw.

    The component's covariance comes from the `num_samples` draws that are nearest to the heaviest, with distances
    measured by the start's covariance. Each of them counts by the average of its importance weight and a uniform
    weight. The start stands for the paper's prior, and gives the first `initial_steps` steps; the paper takes 10. Time
    grows as M·T². It departs from the paper in these ways: components are of the start's family, and the run ends after
    its steps, not by the paper's stopping rule. The result's `proposals` is the last component alone.

    Start it from one Gaussian or Student-t. The bias of `amis` can be T times as large here, since the components
    overlap less.
    """
    return gamis(
        log_density,
        samples_per_proposal=checks.size("num_samples", num_samples),
        weighting=weights.temporal(),
        adaptation=incremental.neighbours(initial_steps),
    )


def limis(
    log_density: LogDensity,
    *,
    num_samples: int,
    diffusion_time: Any = 1.0,
    num_substeps: int = 10,
    initial_steps: int = 1,
) -> Gamis:
    """Langevin IMIS (Fasiolo, de Melo and Maskell, 2018): `imis`, with each component shaped by the target's curvature.

    The component has the moments of a linearised Langevin diffusion from the heaviest draw, after `diffusion_time`. On
    a flat target that is its variance; on a mode, it tends to the Laplace approximation. The authors use a `StudentT`
    with 3 degrees of freedom. It departs from the paper in one way: the moments take `num_substeps` equal steps, each
    exact for a Gaussian target, in place of tuned Runge-Kutta and Euler steps; that is `num_substeps` + 1 Hessians for
    each component. The mean skips a step that would lower the target, and halves those that follow. The authors'
    truncated weights and merging of close components are left out.

    `num_samples` and `initial_steps` are as for `imis`.
    """
    return gamis(
        log_density,
        samples_per_proposal=checks.size("num_samples", num_samples),
        weighting=weights.temporal(),
        adaptation=incremental.langevin(initial_steps, diffusion_time, num_substeps),
    )
