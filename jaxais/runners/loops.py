"""The steps of a sampler as a `Loop`: for an importance sampler, and for a Markov kernel."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core import memory, vetting
from jaxais.core.module import static
from jaxais.numerics import random
from jaxais.runners import pausing

_MOST_STEPS = 2**31 - 1


class Steps(pausing.Loop):
    """The steps of an importance sampler, whose outputs are their draws."""

    key: Array
    sampler: Any
    start: Any
    num_steps: int = static()
    keep_samples: bool = static()

    @property
    def length(self) -> int:
        return self.num_steps

    @property
    def options(self) -> dict[str, Any]:
        return {"num_steps": self.num_steps, "keep_samples": self.keep_samples}

    @property
    def first_kept(self) -> int:
        """How many steps come before the first that enters the estimates."""
        return 0

    def own_state(self, state: Any) -> Any:
        """The sampler's own state, from the loop's."""
        return state

    def cut_short(self, steps: int, state: Any, outputs: Any) -> tuple[Any, Any]:
        """The arguments of `finish`, if the run ended after so many steps."""
        return state, jax.tree.map(lambda leaf: leaf[:steps], outputs)

    def begin(self) -> Any:
        with vetting.done():
            return self.sampler.init(random.fold_in(self.key, jnp.uint32(0)), self.start, **self.options)

    def step(self, number: Array, state: Any) -> tuple[Any, Any]:
        state, draws = self.sampler.step(random.fold_in(self.key, number + 1), state)
        return state, draws if self.keep_samples else None

    def finish(self, state: Any, outputs: Any) -> Any:
        return self.sampler.result(state, outputs)

    def require_room(self, state: Any, output: Any) -> None:
        self._require_room(memory.bytes_of(state), self.num_steps * memory.bytes_of(output))

    def _require_room(self, state: int, samples: int) -> None:
        advice = "A denominator over all steps keeps every draw: take fewer steps, or use weights.partial(window=...)."
        memory.require_room("The sampler's state", state, advice)
        if samples:  # the result is a rearranged copy of them
            advice = "Pass keep_samples=False, which keeps the evidence, mean and covariance, or take fewer steps."
            memory.require_room("Keeping the samples", 2 * samples + state, advice)
        if self.length > _MOST_STEPS:
            raise ValueError(f"num_steps must be at most {_MOST_STEPS}, not {self.length}. Draw more in each step.")


class ChainSteps(Steps):
    """The steps of a Markov kernel.

    Every step writes its draws into the state, and a kept one overwrites those before it. So one loop serves the
    warm-up and the thinning too, and the kernel is compiled only once.
    """

    num_warmup: int = static()
    thin: int = static()

    @property
    def length(self) -> int:
        return self.num_warmup + self.num_steps

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"num_warmup": self.num_warmup}

    @property
    def first_kept(self) -> int:
        return self.num_warmup

    def own_state(self, state: Any) -> Any:
        return state[0]

    def cut_short(self, steps: int, state: Any, outputs: Any) -> tuple[Any, Any]:
        return (state[0], jax.tree.map(lambda leaf: leaf[: (steps - self.num_warmup) // self.thin], state[1])), None

    def begin(self) -> Any:
        state, slots = super().begin(), self.num_steps // self.thin
        shapes = jax.eval_shape(super().step, jnp.int32(0), state)[1]
        return state, jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)

    def step(self, number: Array, state: Any) -> tuple[Any, Any]:
        chains, draws = super().step(number, state[0])
        slot = jnp.maximum(number - self.num_warmup, 0) // self.thin
        kept = jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, slot, 0), state[1], draws)
        return (chains, kept), None

    def finish(self, state: Any, outputs: Any) -> Any:
        return self.sampler.result(*state)

    def require_room(self, state: Any, output: Any) -> None:
        self._require_room(*map(memory.bytes_of, state))
