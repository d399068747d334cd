"""What a runner needs of a sampler."""

from typing import Any, Protocol, TypeVar, runtime_checkable

from jax import Array

from jaxais.core.module import Module, PyTree

ResultType = TypeVar("ResultType", covariant=True)


class Draws(Module):
    """The draws from one step of an importance sampler.

    Attributes:
        samples: the positions that were drawn, with a leading axis of length S.
        log_weights: the logs of their unnormalised weights, with shape `(S,)`.
    """

    samples: PyTree
    log_weights: Array


class Sampler(Protocol[ResultType]):
    """A frozen pytree whose methods are pure functions. To be run on a budget, its state needs `num_evals`.

    A checkpoint can name a changed target if the sampler has it as `log_density`.
    """

    def init(self, key: Array, start: Any, *, num_steps: int | None = None, keep_samples: bool = False) -> Any:
        """The state before the first step. The options describe the run to come, for samplers that reserve memory."""

    def step(self, key: Array, state: Any) -> tuple[Any, Any]:
        """The next state, of the same shapes and types, and the step's draws."""

    def result(self, state: Any, draws: Any = None) -> ResultType:
        """The estimates so far. With the `draws` of all steps, stacked as `lax.scan` does, it holds the samples too."""


@runtime_checkable
class Markov(Protocol):
    """A sampler whose first steps are a warm-up, and whose steps may be thinned. Its `init` also takes `num_warmup`."""

    @property
    def default_warmup(self) -> int:
        """The steps of warm-up in a run that does not say."""


@runtime_checkable
class InOwnUnits(Protocol):
    """A sampler that may work in other coordinates than its user's. `run` calls these outside its compiled program."""

    def prepared(self, start: Any, num_chains: int | None) -> tuple[Any, Any]:
        """The sampler to compile, and what to give its `init`, from the user's start or none. A wrong one is named."""

    def with_model(self, result: Any) -> Any:
        """The result with the code of its model, which cannot pass through a compiled program."""


@runtime_checkable
class Vettable(Protocol):
    """A sampler of a user's log density. `run` calls this outside its compiled program."""

    def vetted(self, start: Any) -> Any:
        """The sampler, whose log density has been through `core.vetting`."""


@runtime_checkable
class Widenable(Protocol):
    """A sampler that float32 may spoil throughout, as it does one that runs a filter far from zero."""

    def needs_float64(self, start: Any, can_widen: bool) -> bool:
        """Whether `run` should work with 64 bits. If it must and cannot, this raises an error."""


@runtime_checkable
class Fed(Protocol):
    """A sampler that takes data at each step, which `run` cannot give it."""

    @property
    def runner(self) -> str:
        """The call to use in place of `run`."""
