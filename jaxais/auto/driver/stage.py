"""A stage of `sample`: a small pure machine that asks for the target's values at some points, and is told them.

It never sees the target, so it is compiled once for all models of one size. Its state is a pytree of fixed shapes.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import stored_by_coordinate
from jaxais.auto.driver.streams import Stream
from jaxais.auto.explore.necks import Ceiling
from jaxais.auto.explore.peaks import Modes
from jaxais.auto.plan import Plan
from jaxais.core.module import Module, PyTree, static
from jaxais.core.tally import Tally
from jaxais.numerics import random
from jaxais.proposals import Mixture
from jaxais.transforms.space import Space


class Findings(Module):
    """What a run was given, and what its stages have learned so far. Each stage hands them to the next."""

    seed: Array  # two random words
    space: Space
    tolerance: Array | None
    tally: Tally
    mixture: Mixture  # the best proposal so far, over the unconstrained coordinates
    alarms: dict[str, Array]  # the doubts that `estimates.report` describes
    plan: Plan = static()
    start_points: Array | None = None  # (n, d): points from which to start climbing
    ceiling: Ceiling | None = None
    has_neck: Array | None = None  # whether the climbers seem to have run down one
    modes: Modes | None = None  # that the climbing has reached
    unseen: Any = None  # about how many more there are
    trust: Array | None = None  # in each of the mixture's components; None if it is the same in all
    late_log_evidence: Array | None = None  # as one of the last rounds of fitting estimated it
    newest_log_evidence: Any = None  # as the very last did
    needs_map: Array | None = None  # whether the mixture seems unable to follow the target
    patch_level: Array | None = None  # the log evidence as the map sees it, or NaN if the map lacks too little to patch
    final_draws: Any = None  # those that a stored run had made: their cloud, their log weights and the count of NaNs
    outset: Any = None  # of the annealing
    spheres: Any = None  # that cover a rare event
    suspect: Array | None = None  # (d,): a point at which the target is far higher than the fit
    orders: Any = None  # for a round of independent searches
    earlier: Any = None  # the calls before this pass, if its plan does not count them

    @property
    def spent(self) -> Array:
        """The evaluations that count against the plan."""
        evals = self.tally.evals.value
        return evals if self.earlier is None else evals - self.earlier

    def key(self, stream: Stream, number: Array | int) -> Array:
        """The random key for one use of a stream. Threefry's keys need only differ, so this costs no hashing."""
        offset = jnp.stack([np.uint32(stream), jnp.asarray(number).astype(jnp.uint32)])
        return jax.random.wrap_key_data(self.seed + offset, impl=random.THREEFRY)


class Batch(Module):
    """The points at which a stage wants the target's values."""

    points: Array  # (n, d), flat, in the user's coordinates
    places: Array  # (n, d): the same, unconstrained
    log_jacobians: Array  # (n,)
    notes: PyTree  # whatever else the stage needs when it is told the values

    @classmethod
    def at(cls, places: Array, space: Any, notes: PyTree = None) -> "Batch":
        """`space` has the `constrain` of a `Space`."""
        points, log_jacobians = space.constrain(places := stored_by_coordinate(places))
        return cls(stored_by_coordinate(points), places, log_jacobians, notes)

    def received(self, values: Array, found: Findings, is_typical: Array | bool = False) -> tuple[Array, Findings]:
        """The log density over unconstrained coordinates, −inf for NaN and +inf; and the findings with it counted."""
        log_target = jnp.where(values < jnp.inf, values, -jnp.inf) + self.log_jacobians
        counted = found.space.without_overflows(self.points, values, is_typical)
        return log_target, found.replace(tally=found.tally.record(self.points, counted))


class Stage(Module):
    """A run calls `begin`, then `ask` and `tell` in turn until `is_done`, and then `finish`."""

    found: Findings

    NAME: ClassVar[str]  # under which its state is stored
    PHASE: ClassVar[str] = "exploring"  # from which a later release would go on; `auto.stored.record` lists them
    WANTS_LEVELS: ClassVar[bool] = False  # whether it is told a limit state in place of the target
    IS_RARE: ClassVar[bool] = False  # if most runs give it no turn, so that those are compiled only when one does

    @classmethod
    def begin(cls, found: Findings) -> Self:
        raise NotImplementedError

    @property
    def phase(self) -> str:
        return self.PHASE

    @property
    def is_done(self) -> Array:
        raise NotImplementedError

    @property
    def least_turns(self) -> Array | int:
        """Unless it is done, how many more turns it is sure to take. Python takes those without waiting to be told."""
        return 1

    @property
    def turns_aside(self) -> Array | bool:
        """Once it is done, whether the run takes its detour in place of the last stage."""
        return False

    @property
    def pauses(self) -> Array | bool:
        """Whether it has work for `in_python` before its next turn. Under a trace it goes on without that."""
        return False

    def in_python(self) -> Self:
        raise NotImplementedError

    @property
    def wants_gradients(self) -> bool:
        return False

    @property
    def is_brief(self) -> bool:
        """Whether its turns do too little work to be worth the compiler's time to optimise them."""
        return False

    @property
    def ends_briefly(self) -> bool:
        """The same for its `finish` and the next stage's `begin`."""
        return self.found.plan.fits_a_mixture

    def ask(self) -> Batch:
        raise NotImplementedError

    def tell(self, batch: Batch, values: Array, gradients: Array | None) -> Self:
        """Take in the target's `values`, `(n,)`, at the batch's points, and if it wants them the `gradients`."""
        raise NotImplementedError

    def finish(self) -> Findings:
        """The findings for the next stage."""
        return self.found
