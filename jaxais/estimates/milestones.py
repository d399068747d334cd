"""How much weight a run had gathered at some of its steps, in memory that does not grow with the run."""

import jax.numpy as jnp
from jax import Array, lax

from jaxais.core import control
from jaxais.core.module import Module
from jaxais.estimates.sums import RunningSums

_BITS = 3  # so that eight steps are kept between one power of two and the next, and all of the first sixteen
_ROWS = (32 - _BITS) << _BITS


class Milestones(Module):
    """A row for each kept step: the log of the largest weight so far, the total relative to that, and the draws."""

    table: Array  # (rows, 3); zeros where no step has been kept

    @classmethod
    def empty(cls, dtype: jnp.dtype) -> "Milestones":
        return cls(jnp.zeros((_ROWS, 3), dtype))

    @classmethod
    def of(cls, sums: RunningSums) -> "Milestones":
        """From the sums at one step, or at several along a leading axis."""
        return cls(lax.stop_gradient(jnp.stack([sums.top, sums.position.total.value, sums.count.value], axis=-1)))

    def add(self, step: Array, sums: RunningSums) -> "Milestones":
        """With the `sums` up to `step`. They replace those of an earlier step with the same leading bits."""
        shift = jnp.maximum(31 - _BITS - lax.clz(step), 0)
        row, new = (shift << _BITS) + (step >> shift), self.of(sums).table
        return Milestones(control.with_row(self.table, row, new))

    def shares(self, whole: RunningSums) -> tuple[Array, Array]:
        """Each row's share of the weight of `whole`, and its share of the draws."""
        tops, totals, counts = self.table.T
        weights = jnp.where(totals > 0, totals * jnp.exp(tops - whole.top), 0)
        return weights / whole.position.total.value, counts / whole.count.value
