"""The fits that `sample_each` has finished so far."""

from typing import Any

import jax
import numpy as np

from jaxais.archive.checkpoint import Contents
from jaxais.core.marks import Marked
from jaxais.estimates.compact import Compact
from jaxais.storage import records

WAITING, WANTS_MORE, DONE = range(3)


class Ledger:
    """One batch of results in NumPy, which is filled in as they come."""

    def __init__(self, count: int) -> None:
        self.status = np.full(count, WAITING, np.int8)
        self.errors: dict[int, str] = {}
        self._batch: Any = None

    def enter(self, indices: Any, fits: Compact) -> None:
        """A batch of `fits` for the data sets with these `indices`. Runs differ in the alarms that they store."""
        bare, count = fits.replace(alarm_counts={}), len(self.status)
        if self._batch is None:
            self._batch = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape[1:]), leaf.dtype), bare)
        if _described(fits.layout) != _described(self._batch.layout):
            raise ValueError(
                f"Its parameters are {fits.layout}, but those of other data sets are {self._batch.layout}. They "
                "must have the same names and shapes in all, and all or none must have an evidence."
            )
        for whole, part in zip(
            jax.tree.leaves(self._batch.replace(alarm_counts={})), jax.tree.leaves(bare), strict=True
        ):
            whole[indices] = part
        for name in self._batch.alarm_counts.keys() | fits.alarm_counts.keys():
            self._batch.alarm_counts.setdefault(name, np.zeros(count, np.int32))[indices] = fits.alarm_counts.get(
                name, 0
            )

    def results(self) -> Compact | None:
        """None if every fit failed."""
        for index, error in self.errors.items() if self._batch is not None else ():
            self.enter([index], jax.tree.map(lambda leaf: leaf[None], self._batch[index].failed(error)))
        return jax.device_put(self._batch)

    def contents(self) -> Contents:
        """Of a checkpoint."""
        writer = records.Writer()
        notes = {"fits": writer.value("fits", self._batch), "errors": list(self.errors.items())}
        return writer.arrays | {"status": self.status}, notes

    def restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray], like: Any) -> None:
        """`like` is one draw, which gives the results their containers."""
        self.status, self.errors = np.array(arrays["status"]), dict(header["errors"])
        self._batch = jax.tree.map(np.array, records.Reader(arrays, like).value(header["fits"]))


def _described(layout: Any) -> tuple[Any, ...]:
    """Without its containers, which a checkpoint does not keep."""
    return layout.names(), Marked.of(layout).units, Marked.of(layout).withheld
