"""A log density that float32 spoils, such as one of times near 2459000.5.

If the numbers in it differ widely in size, the highest points of each stage's first batch are evaluated in float64 too.
Once the two differ, the run goes on with the density in float64. A model has made that choice already.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxais._jax import widening
from jaxais.auto.driver import evaluators
from jaxais.auto.driver.evaluators import Evaluator
from jaxais.core import functions, roundoff
from jaxais.core.layout import Layout
from jaxais.core.target import Target

_PROBES = 16


def evaluator_of(log_density: Any, layout: Layout, dtype: Any, mesh: Mesh | None = None) -> Evaluator:
    """As `evaluators.evaluator_of`, with that watch on the rounding."""
    narrow = evaluators.evaluator_of(log_density, layout, dtype, mesh)
    is_plain = isinstance(narrow, evaluators.Compiled) and getattr(log_density, "session", None) is None
    if not is_plain or dtype != np.float32 or jax.enable_x64.value or not narrow.has_wide_numbers:  # type: ignore[attr-defined]
        return narrow
    target = Target(functions.unwatched("log_density", log_density), layout)
    flat = Layout(jax.tree.structure(0), ((layout.dim,),))
    try:
        return Watched(narrow, evaluators.evaluator_of(lambda x: widening.in_float64(target, x), flat, dtype, mesh))
    except (TypeError, ValueError):  # its code insists on float32
        return narrow


class Watched:
    """An evaluator that changes from the first of two to the second."""

    def __init__(self, narrow: Evaluator, wide: Evaluator) -> None:
        self.both, self.has_gradient = (narrow, wide), narrow.has_gradient
        self._probe, self._is_spoilt = wide.for_batches(_PROBES, False), False

    def for_batches(self, size: int, with_gradients: bool) -> Callable[[Array], list[Any]]:
        narrow, wide, is_checked = self.both[0].for_batches(size, with_gradients), None, False

        def answer(points: Array) -> list[Any]:
            nonlocal wide, is_checked
            if not self._is_spoilt:
                answers = narrow(points)
                self._is_spoilt, is_checked = not is_checked and self._differ(points, answers[0]), True
                if not self._is_spoilt:
                    return answers
            wide = wide or self.both[1].for_batches(size, with_gradients)
            return wide(points)

        return answer

    def in_forward_mode(self, size: int) -> Callable[[Array], list[Any]] | None:
        return self.both[self._is_spoilt].in_forward_mode(size)

    def _differ(self, points: Array, values: Array) -> bool:
        """At most of the highest points."""
        chosen = np.resize(np.argsort(-np.asarray(values))[:_PROBES], _PROBES)
        exact = np.asarray(self._probe(jax.device_put(np.asarray(points)[chosen]))[0])
        return roundoff.mostly_differ(np.asarray(values)[chosen], exact)
