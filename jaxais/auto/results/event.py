"""What `probability` returns."""

import math

import jax.numpy as jnp
from jax import Array

from jaxais.auto.results.reported import Reported
from jaxais.estimates.text import aligned
from jaxais.static.rare import normal_quantile


class Probability(Reported):
    """What `probability` returns: a `Fit` whose `log_evidence` is the log of the probability.

    Its draws follow the inputs given a failure, and its `modes` are the separate ways of failing. It also has
    `probability`, `probability_se`, `interval` and `reliability_index`.
    """

    ADVICE_ON_SUPPORT = (
        "So no failure was found, even with the inputs spread eight times as widely. Check that limit_state can be "
        "zero or less. If the event is tiny in a few of many inputs, let limit_state fall smoothly towards it."
    )
    ADVICE_ON_WEIGHTS = "The fitted proposal does not match the event. Raise the budget, or leave it out."

    _ADVICE_ON_COPIES = ""

    @property
    def probability(self) -> Array:
        """The estimated probability of failure. Below about 1e-38 it is zero in float32, so use `log_evidence`."""
        return jnp.exp(jnp.minimum(self.log_evidence, 0))

    @property
    def probability_se(self) -> Array:
        """The standard error of `probability`."""
        return self.probability * self.log_evidence_se

    @property
    def interval(self) -> tuple[Array, Array]:
        """The ends of an interval that holds the probability in about 95 runs of 100."""
        low, high = (jnp.exp(jnp.minimum(self.log_evidence + n * self.log_evidence_se, 0)) for n in (-2, 2))
        return low, high

    @property
    def reliability_index(self) -> Array:
        """β = −Φ⁻¹(probability): how far out a standard normal variable fails as seldom."""
        return -normal_quantile(jnp.minimum(self.log_evidence, 0))

    def verdicts(self) -> list[str]:
        low, middle, high = self._figures()
        rows = ["probability", middle], ["95% interval", f"{low} to {high}"], ["reliability index", self._index()]
        return aligned(rows) + super().verdicts()

    def __repr__(self) -> str:
        def facts() -> str:
            low, middle, high = self._figures()
            return f"{middle}, interval=({low}, {high}), reliability_index={self._index()}, num_evals={self.num_evals}"

        return self._described("Probability", facts)

    def _figures(self) -> list[str]:
        level, error = float(self.log_evidence), float(self.log_evidence_se)
        return [f"{math.exp(min(level + n * error, 0)):.4g}" for n in (-2, 0, 2)]

    def _index(self) -> str:
        return f"{float(self.reliability_index):.3f}"
