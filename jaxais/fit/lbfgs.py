"""L-BFGS ascent that asks for exactly one evaluation a step.

Optax supplies the directions. Its line search loops until it is satisfied, which under `vmap` evaluates every start as
often as the unluckiest, and no budget could be kept. Here each trial of the line search is a step of its own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.core.module import Module

_LBFGS = optax.scale_by_lbfgs(memory_size=8)
_NO_GAIN = 1e-3  # in log density
_SUFFICIENT_GAIN, _FLATTENING = 1e-4, 0.9  # Wolfe's two conditions


class Ascent(Module):
    """Each start's best point so far, and the line along which it is searching. The starts are on a leading axis."""

    point: Array  # (d,)
    value: Array
    direction: Array  # (d,)
    rate: Array  # the slope along `direction` where the line began
    step: Array
    memory: Any

    @classmethod
    def begin(cls, origins: Array) -> "Ascent":
        """Its first trials are `origins` themselves."""
        zeros = jnp.zeros_like(origins[:, 0])
        blank = jax.eval_shape(jax.vmap(lambda x: _typed(_LBFGS.init(x), x)), origins)  # an empty memory is all zeros
        return cls(origins, zeros - jnp.inf, jnp.zeros_like(origins), zeros, zeros, jax.tree.map(jnp.zeros_like, blank))

    @property
    def trial(self) -> Array:
        return self.point + self.step[..., None] * self.direction

    @property
    def is_at_rest(self) -> Array:
        """Whether no start expects a gain from its next step. One that is still lengthening its steps does."""
        return jnp.all((self.step <= 1) & ~(self.step * self.rate > _NO_GAIN))

    def tell(self, values: Array, slopes: Array) -> "Ascent":
        """Take in the values and the gradients at `trial`."""
        return jax.vmap(Ascent._tell_one)(self, values, slopes)

    def _tell_one(self, value: Array, slope: Array) -> "Ascent":
        is_better = (value > -jnp.inf) & (value >= self.value + _SUFFICIENT_GAIN * self.step * self.rate)
        has_flattened = jnp.sum(slope * self.direction) <= _FLATTENING * self.rate
        moved = self.replace(point=self.trial, value=value)

        descent, memory = _typed(_LBFGS.update(-slope, self.memory, moved.point), slope)
        turned = moved.replace(
            direction=-descent, rate=-jnp.sum(slope * descent), step=jnp.ones_like(value), memory=memory
        )
        # The top of the parabola through what is known, kept from being a useless or a wild step.
        expected = self.step * self.rate
        shrink = jnp.nan_to_num(expected / (2 * (self.value + expected - value)), nan=0.25)
        shorter = self.replace(step=self.step * jnp.where(value > -jnp.inf, jnp.clip(shrink, 0.03, 0.5), 0.2))
        longer = moved.replace(step=4 * self.step)
        return control.select(stored(is_better), control.select(stored(has_flattened), turned, longer), shorter)


def _typed(tree: Any, like: Array) -> Any:
    """Optax keeps part of its memory in the default precision, whatever it is given."""
    return jax.tree.map(lambda x: x.astype(like.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)
