"""What the engine carries from step to step, and what it shows an adaptation rule."""

from typing import Any

from jax import Array

from jaxais.core.module import Module, static
from jaxais.core.tally import Tally
from jaxais.estimates.milestones import Milestones
from jaxais.estimates.sums import RunningSums
from jaxais.weights.denominators import log_ratio
from jaxais.weights.history import History


class State(Module):
    """An importance sampler between two steps. `replace` gives a copy with some fields changed.

    Attributes:
        proposals: what the next step draws from. `proposals.centres` is `(N, d)`, and `moved_to` replaces it.
        memory: any pytree that the adaptation rule keeps.
        step: the number of steps whose draws have been weighed.
        sums: the running estimates from all draws so far, on flat coordinates: `.mean`, `.cov`, `.ess`.
        tally: the count of the target's calls; `target.evaluate` takes it and returns the next.
        num_starved: how many proposals had too few effective draws for the last update. The result warns of them.
    """

    proposals: Any
    memory: Any
    step: Array
    sums: RunningSums
    tally: Tally
    num_starved: Array
    _history: History | None
    _closed: RunningSums | None  # the sums of the finished windows, if the denominator has a history
    _milestones: Milestones | None  # of the final weights, unless one denominator spans the whole run
    _round_size: int = static()


class Batch(Module):
    """One step's draws: M from each of N proposals. A `Mixture` counts as one proposal.

    `own_log_weights` weighs each draw against its own proposal alone.

    Attributes:
        points: `(M, N, d)`, flat.
        log_target: `(M, N)`, the target there; −inf where it was NaN.
        log_weights: `(M, N)`, against the sampler's denominator.
        log_own: `(M, N)`, the density of the draw's own proposal.
        sources: `(M, N)`, the index of the proposal or mixture component that made each draw.
    """

    points: Array
    log_target: Array
    log_weights: Array
    log_own: Array
    sources: Array

    @property
    def own_log_weights(self) -> Array:
        """`(M, N)`, against the draw's own proposal alone."""
        return log_ratio(self.log_target, self.log_own)
