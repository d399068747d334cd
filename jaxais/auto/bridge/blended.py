"""The final proposal of a run that has fitted a map: the map, and the defended mixture for what the map may lack."""

import jax.numpy as jnp
from jax import Array

from jaxais.auto.bridge.defensive import Defended
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.numerics import random, sobol
from jaxais.proposals.triangular.mapped import blend
from jaxais.proposals.triangular.transport import TriangularMap


class Blended(Module):
    """It draws as `Defended` does. In each scrambling, the map takes the draws that the components' counts leave."""

    defended: Defended | None  # None if the run fitted no mixture
    map: TriangularMap
    share: Array  # the map's

    def allocate(self, draws: int, power: float) -> Array:
        """The components' counts."""
        if self.defended is None:
            return jnp.zeros(0, jnp.int32)
        rest = jnp.round(draws * (1 - self.share)).astype(jnp.int32)
        return self.defended.allocate(jnp.maximum(rest, jnp.sum(self.defended.weights > 0, dtype=jnp.int32)), power)

    def draw(
        self, key: Array, counts: Array, shape: tuple[int, int], chunk: Array | int, chunks: int
    ) -> tuple[Array, Array, Array]:
        """As `Defended.draw`. A draw of the map is typical if none of its coordinates came from a defensive tail."""
        (scramblings, draws), first, dtype = shape, jnp.sum(counts, dtype=jnp.int32), self.share.dtype

        def of_map() -> tuple[Array, Array]:
            index = chunk * (draws - first) + jnp.maximum(jnp.arange(draws, dtype=jnp.int32) - first, 0)
            seeds = random.words(random.fold_in(key, jnp.uint32(0)), (len(self.map.shift), scramblings, 1))
            fractions = sobol.points(seeds, index, chunks * draws).reshape(len(seeds), -1)
            latent, is_defensive = self.map.marginals.place(sobol.as_uniform(fractions, dtype))
            return self.map.forward(latent)[0].T, ~jnp.any(is_defensive, axis=0)

        if self.defended is None:
            points, is_typical = of_map()
            return points, self.map.log_prob(points.T), is_typical

        is_used, is_mapped = self.share > 0, jnp.tile(jnp.arange(draws) >= first, scramblings)
        points, corrections, is_typical = self.defended.place(key, counts, shape, chunk, chunks)
        plain = points, is_typical
        points, is_typical = control.update_if(is_used, lambda: control.select(is_mapped, of_map(), plain), plain)
        own = jnp.log((draws - first).astype(dtype) / (draws * self.share))
        corrections = jnp.where(is_mapped, own, corrections - jnp.log1p(-self.share))
        rest = self.defended.log_prob(points)
        whole = control.update_if(is_used, lambda: blend(self.share, self.map.log_prob(points.T), rest), rest)
        return points, whole + corrections, is_typical
