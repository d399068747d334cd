"""A target whose values are finite but whose gradient is NaN.

`jnp.where` and `jnp.nansum` hide a NaN from the value, but reverse-mode differentiation multiplies it by zero, which is
NaN again. Forward mode only selects, so it gives the right gradient, at the cost of one pass for each coordinate.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxais.auto.driver.evaluators import Evaluator
from jaxais.core import checks

_CAUSE = (
    "The gradient of log_density is NaN where its value is finite. That usually comes from a NaN which jnp.where or "
    "jnp.nansum hides, such as missing data: replace it by any number before it enters the arithmetic. "
)


class ForwardFallback:
    """An evaluator that looks at the first gradients of another, and if they are broken, takes them in forward mode."""

    def __init__(self, evaluator: Evaluator, levels: Any = None, *, is_allowed: bool = True) -> None:
        self._evaluator, self.levels = evaluator, levels  # the second gives the limit state of a rare event
        self._goes_forward: bool | None = None if is_allowed else False  # None until the first gradients

    def for_batches(self, size: int, with_gradients: bool) -> Callable[[Array], list[Any]]:
        usual = self._evaluator.for_batches(size, with_gradients)
        if not with_gradients:
            return usual
        forward = functools.cache(lambda: self._evaluator.in_forward_mode(size))

        def answer(points: Array) -> list[Any]:
            if self._goes_forward is not None:
                return (forward() if self._goes_forward else usual)(points)  # type: ignore[misc]
            self._goes_forward = False
            if not _is_broken(answers := usual(points)):
                return answers
            if (other := forward()) is None or _is_broken(answering := other(points)):
                checks.warn(_CAUSE + "The run goes on without those gradients, so it explores less well.")
                return answers
            checks.warn(_CAUSE + "The run takes the gradient in forward mode instead, which is right but slower.")
            self._goes_forward = True
            return answering

        return answer


def _is_broken(answers: list[Any]) -> bool:
    """At most of the points that have a value."""
    has_nan = np.isnan(np.asarray(answers[1])).any(axis=1)
    if not has_nan.any():  # so that a sound target costs one transfer from the device
        return False
    has_value = np.isfinite(np.asarray(answers[0]))
    return bool(2 * np.sum(has_nan & has_value) > np.sum(has_value))
