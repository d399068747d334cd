"""The fits of `sample` as functions of a user's draws, which return proposals in the structure of those draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxais._jax import derivatives
from jaxais._jax.staging import entry_point
from jaxais.core import checks
from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.fit import densities, mixtures
from jaxais.fit.triangular import layers
from jaxais.fit.triangular.record import Record
from jaxais.numerics import categorical
from jaxais.proposals import Mixture
from jaxais.proposals.triangular.mapped import Mapped

_MOST_DRAWS, _DRAWS_PER_DIM = 4096, 16  # a fit is to the larger of these numbers, at most
_BATCHES = 32  # of consecutive draws, whose scatter shows how many draws are effective


def gaussian_mixture(
    key: Array, draws: PyTree, *, log_weights: Array | None = None, max_components: int = 16
) -> Mixture:
    """A mixture of Gaussians with full covariances, fitted to draws by the EM that `sample` uses.

    It grows from one Gaussian. Each step of EM is shrunk by the share of its change that noise explains, and a
    component that does not pay for its parameters ends with a weight of zero. Its tails are light, so pass it through
    `static.defensive` if the target's may be heavy. It works under `jit` and `vmap`, and has no derivative.

    Args:
        key: a JAX random key.
        draws: positions, as an array or a pytree. They have the leading axes of `log_weights`, or else one.
        log_weights: the unnormalised log weight of each draw. By default they are equal. For draws with several leading
            axes and no weights, such as those of Markov chains, pass zeros of that shape.
        max_components: the number of Gaussians, counting those of weight zero.
    """
    key, slots = checks.random_key(key), checks.size("max_components", max_components)
    given = _Given(draws, log_weights=log_weights)
    return given.returned(_mixture(key, given.draws, given.worth, slots))


def triangular_map(
    draws: PyTree, log_densities: Array, *, gradients: PyTree = None, log_weights: Array | None = None
) -> Mixture:
    """The triangular map that `sample` learns for funnels, ridges and hierarchies, fitted to draws.

    Each coordinate's place and scale depend on a few others, which the fit chooses. Below that are a linear layer, and
    a small mixture with a heavy tail for each coordinate. The map holds d × d matrices, so it suits up to some hundreds
    of coordinates. It works under `jit` and `vmap`, and has no derivative.

    The result is one proposal, with `log_prob` and `sample`. A sampler that adapts its proposals cannot adapt a map,
    and starts from one Gaussian with the draws' means and variances.

    Args:
        draws: positions, as an array or a pytree, with the leading axes of `log_densities`. Those of a Markov chain
            should follow each other along the last of these axes, so that the fit can allow for their correlation.
        log_densities: the target's unnormalised log density at each draw. Of the maps that are tried, the result is the
            one that follows these best.
        gradients: those of the log density, in the shape of `draws`. They make the fit much closer, above all in the
            tails.
        log_weights: the unnormalised log weight of each draw. By default they are equal.
    """
    if log_densities is None:
        raise TypeError("log_densities must hold the target's log density at each draw, not None.")
    given = _Given(draws, log_densities=log_densities, log_weights=log_weights)
    points, values = given.draws, given.picked("log_densities", given.numbers["log_densities"])
    if gradients is not None:
        gradients = given.layout.flatten("gradients", checks.floats("gradients", gradients, points.dtype))
        if gradients.shape != given.points.shape:
            raise ValueError(f"gradients has leading axes {gradients.shape[:-1]}, but draws has {given.shape}.")
        gradients = given.picked("gradients", gradients)
    proposal, misfit = _map(points, values, gradients)
    if checks.is_concrete(misfit) and not np.isfinite(misfit):
        raise ValueError("No map could be fitted, since the arithmetic overflowed. Rescale the draws to be nearer 1.")
    return given.returned(proposal)


class _Given:
    """A user's draws, checked. Evenly spaced levels of their cumulative weight pick those that a fit takes."""

    def __init__(self, draws: PyTree, **numbers: Array | None) -> None:
        draws = checks.floats("draws", draws)
        if not (leaves := jax.tree.leaves(draws)):
            raise ValueError("draws holds no numbers.")
        dtype = leaves[0].dtype
        self.numbers = {name: checks.floats(name, x, dtype) for name, x in numbers.items() if x is not None}
        self.shape = getattr(next(iter(self.numbers.values())), "shape", ()) if self.numbers else leaves[0].shape[:1]
        axes, every = len(self.shape), {"draws": draws, **self.numbers}
        is_aligned = all(getattr(x, "shape", None) == self.shape for x in self.numbers.values())
        if not (axes and is_aligned and all(leaf.shape[:axes] == self.shape for leaf in leaves)):
            raise ValueError(
                "Every leaf of draws needs the same leading axes, and log densities and log weights are one number for "
                f"each draw. The shapes are {jax.tree.map(jnp.shape, every)}."
            )
        self.layout = Layout.of_point(
            "draws", jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axes:], dtype), draws)
        )
        self.points = self.layout.flatten("draws", draws)
        self._inputs = [self.points, *self.numbers.values()]

        count, least = int(np.prod(self.shape)), max(2 * self.layout.dim + 2, 2 * _BATCHES)
        if count < least:
            raise ValueError(
                f"draws must hold at least {least} positions of shape {self.layout}, not {count}. If it has more "
                f"leading axes than {self.shape}, give log_weights of their shape."
            )
        log_weights = self.numbers.get("log_weights", jnp.zeros(self.shape, dtype))
        checks.require("log_weights", log_weights, lambda x: x < np.inf, "finite or -inf")
        size = min(count, max(_MOST_DRAWS, _DRAWS_PER_DIM * self.layout.dim)) // _BATCHES * _BATCHES
        self._picks, ess = _picks(log_weights, size)
        self.worth = jnp.minimum(ess / size, 1)
        if checks.is_concrete(ess) and not ess >= self.layout.dim + 1:
            raise ValueError(
                f"log_weights leave {np.nan_to_num(ess):.3g} effective draws, which are too few for {self.layout.dim} "
                "coordinates. Use draws that are closer to the target, such as those of tempered_smc or of chains."
            )
        self.draws = self.picked("draws", self.points)
        if checks.is_concrete(self.draws):
            for i in np.flatnonzero(np.ptp(np.asarray(self.draws), axis=0) == 0)[:1]:
                raise ValueError(f"draws must vary, but {self.layout.names()[i]} is {self.draws[0, i]} in all of them.")

    def picked(self, name: str, array: Array) -> Array:
        """Along one leading axis. A draw of weight zero is never picked, and so may hold anything."""
        self._inputs.append(array)
        return lax.stop_gradient(checks.finite(name, array.reshape(-1, *array.shape[len(self.shape) :])[self._picks]))

    def returned(self, fitted: Mixture) -> Mixture:
        fitted = fitted.replace(proposals=fitted.proposals.replace(layout=self.layout))
        return derivatives.refused(
            fitted, self._inputs, "a fit to draws. Apply jax.lax.stop_gradient to its arguments."
        )


@functools.partial(entry_point, static_argnums=1)
def _picks(log_weights: Array, size: int) -> tuple[Array, Array]:
    """Also the effective sample size."""
    weights = jax.nn.softmax(lax.stop_gradient(log_weights).ravel())
    return categorical.invert(weights, (jnp.arange(size, dtype=weights.dtype) + 0.5) / size), 1 / jnp.sum(weights**2)


@functools.partial(entry_point, static_argnums=3)
def _mixture(key: Array, points: Array, worth: Array, slots: int) -> Mixture:
    weights = jnp.full(len(points), 1 / len(points), points.dtype)
    return mixtures.tidied(mixtures.prune(mixtures.fitted_to(key, points, slots, worth), points, weights))


@entry_point
def _map(points: Array, values: Array, gradients: Array | None) -> tuple[Mixture, Array]:
    """Also its misfit. Each batch of consecutive draws stands for one chain."""
    count, dim = points.shape
    turns = np.arange(count, dtype=np.int32).reshape(_BATCHES, -1).T

    def record(rows: np.ndarray) -> Record:
        slopes = None if gradients is None else gradients[rows].T
        return Record(points[rows].T, slopes, values[rows], jnp.ones_like(values[rows]), _BATCHES)

    centre, width = jnp.mean(points, axis=0), jnp.std(points, axis=0)
    taught, plain = record(turns[:: layers.stride(dim, count)].ravel()), layers.first_map(centre, width).conditionals
    fitted = layers.best_map(record(turns.ravel()), taught, plain)
    stand_in = densities.upright(centre[None], width[None], np.zeros(1))
    return Mapped.of(stand_in, fitted.map, jnp.ones_like(values[0])), fitted.misfit
