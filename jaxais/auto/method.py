"""The method of `sample`: what it starts from, and its stages in order."""

import jax.numpy as jnp
from jax import Array

from jaxais.auto.bridge.annealing.rounds import Outset
from jaxais.auto.bridge.annealing.stage import Annealing
from jaxais.auto.bridge.importance import Integrating, IntegratingTheMap
from jaxais.auto.check.probing import Probing
from jaxais.auto.driver.machine import Stages
from jaxais.auto.driver.stage import Findings
from jaxais.auto.explore import tempering
from jaxais.auto.explore.mean_field import MeanField
from jaxais.auto.explore.multistart import Multistart
from jaxais.auto.explore.rare import RefiningRegions, Seeking, Settling
from jaxais.auto.explore.restarts import Restarts
from jaxais.auto.explore.tempering import Tempering
from jaxais.auto.learn import given
from jaxais.auto.learn.mixture_pmc import MixturePMC
from jaxais.auto.learn.patching import Patching
from jaxais.auto.learn.transport import Mapping
from jaxais.auto.plan import Plan
from jaxais.core.module import Module, static
from jaxais.core.tally import Tally
from jaxais.fit import densities, mixtures
from jaxais.numerics import random
from jaxais.transforms.space import Bounds, Space


class Start(Module):
    """The user's checked arguments, over flat coordinates. They stand in the place of a stage before the first."""

    key: Array
    init: Array
    bounds: Bounds
    scale: Array | None
    tolerance: Array | None
    draws: Array | None
    plan: Plan = static()
    outset: Outset | None = None  # of a sparse plan's annealing, as far as it is known
    components: tuple[tuple[int, ...], ...] = static(default=())  # the coordinates of each, if they are exchangeable

    @property
    def stages(self) -> Stages:
        if self.plan.is_rare:
            return Seeking, Settling, *self.fitting
        if not self.plan.fits_a_mixture:
            rest = (Probing, Annealing) if self.plan.is_sparse else (Mapping, Probing, IntegratingTheMap)
            return *((MeanField,) if self.draws is None else ()), *rest
        explorers = (Tempering, Multistart, Restarts) if self.plan.starts else (Tempering,)
        return *(explorers if self.draws is None else ()), *self.fitting

    @property
    def fitting(self) -> Stages:
        """Those from the first mixture on."""
        if self.plan.is_rare:
            return *((RefiningRegions,) if self.plan.round_draws else ()), Integrating
        return MixturePMC, Probing, Integrating

    @property
    def detour(self) -> Stages:
        """The stages that take the place of the last one, if the mixture cannot follow the target."""
        if not (self.plan.chains and self.plan.fits_a_mixture):
            return ()
        if self.plan.patching:
            return Mapping, Patching, IntegratingTheMap
        may_approach = self.draws is None and self.plan.starts and self.plan.has_gradient
        return *((MeanField,) if may_approach else ()), Mapping, IntegratingTheMap

    @property
    def ends_briefly(self) -> bool:
        return self.draws is None and self.plan.fits_a_mixture

    def finish(self) -> Findings:
        seed, tally = random.words(self.key, (2,)), Tally.zero(len(self.init), self.init.dtype)
        if self.draws is None:
            space = Space.around(self.init, self.bounds, self.scale)
        else:
            space = given.space_of(places := self.bounds.unconstrain(self.draws), self.bounds)
        outset = self.outset if self.plan.is_sparse else None
        if outset is not None:
            mixture = densities.diagonal(space.centres[0], space.widths[0])
            outset = outset if self.draws is None else outset.starting_among(places)
        elif self.draws is None:
            mixture = tempering.first_mixture(space, max(self.plan.slots // 2, 1))
        else:
            mixture = mixtures.fitted_to(random.fold_in(self.key, jnp.uint32(2)), places, self.plan.room)
        return Findings(seed, space, self.tolerance, tally, mixture, {}, self.plan, outset=outset)
