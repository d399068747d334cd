"""A prior as a map from positions to parameters, in up to two steps.

The *warp* runs in float64, outside the run's own program: SciPy's quantiles, or a transform of the unit cube. Under a
trace, splines take the place of smooth quantiles. The *finish* is JAX code: NumPyro's bijections and densities. Each
gives a flat vector and a term of the log prior.
"""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais.core import checks
from jaxais.core.layout import Layout, leaf_names
from jaxais.core.marks import Marked
from jaxais.core.module import PyTree
from jaxais.interop import quantiles, supports
from jaxais.interop.scores import Scores
from jaxais.models.model import Coordinates
from jaxais.transforms.warps import OnRows, Warp, called_back

Finish = Callable[[Array], tuple[Array, Array]]

_DRAWS = 255  # of a NumPyro prior, for its median and width
LOG_ROOT_TAU = math.log(2 * math.pi) / 2


@dataclasses.dataclass(frozen=True)
class Prior:
    own: Marked
    init: Any  # (d,)
    coordinates: Coordinates
    warp: Warp | None  # its last output is its term of the log prior
    finish: Finish | None
    periodic: Any = False
    constants: dict[int, Any] = dataclasses.field(default_factory=dict)  # the fixed leaves, as they were given
    inverse: Callable[[Array], Array] | None = None  # from one flat value to its position
    has_steps: bool = False  # whether a warped parameter takes separate values, so that its gradient says nothing
    warp_in_jax: Callable[[Array], Array | None] = lambda _: None  # in the precision of its argument, if it can be

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The flat parameters and the log prior density of one position."""
        log_prior: Any = 0
        if self.warp is not None:
            warped = self.warp(point) if (quick := self.warp_in_jax(point)) is None else quick
            point, log_prior = warped[:-1], warped[-1]
        values, more = self.finished(point)
        return values, log_prior + more

    def finished(self, middle: Array) -> tuple[Array, Any]:
        return (middle, 0) if self.finish is None else self.finish(middle)

    def parameters(self, flat: Array) -> PyTree:
        """For a JAX likelihood. A fixed number stays a Python one, so that it can be a size."""
        leaves = jax.tree.leaves(self.own.draws(flat))
        return self.own.structure.unflatten(self.constants.get(n, leaf) for n, leaf in enumerate(leaves))


@dataclasses.dataclass(frozen=True)
class _Part:
    """One distribution or fixed value. Its two steps and their inverses are the identity where they are None."""

    shape: tuple[int, ...]
    init: Any  # flat
    scale: Any = 1.0
    warp: quantiles.Quantiles | None = None
    finish: Finish | None = None
    unfinish: Callable[[Array], Array] | None = None
    is_integer: bool = False
    is_periodic: bool = False
    is_improper: bool = False
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    is_rounded: bool = False  # whether its positions are the integers themselves

    @property
    def has_steps(self) -> bool:
        return self.warp is not None and self.warp.is_discrete

    @property
    def middle_size(self) -> int:
        return len(self.init) if self.warp is None else math.prod(self.shape)


def of_distributions(priors: PyTree, *, in_scores: bool = False) -> Prior:
    """From a pytree of distributions and numbers. With `in_scores`, NumPyro's too get standard normal positions."""
    structure: Any
    leaves, structure = jax.tree.flatten(priors, is_leaf=lambda node: node is None or hasattr(node, "log_prob"))
    names = leaf_names(structure.unflatten(range(len(leaves))))
    found = [_part(name, leaf) for name, leaf in zip(names, leaves, strict=True)]
    if in_scores:
        found = [
            _in_scores(part, leaf) if part and part.finish else part for part, leaf in zip(found, leaves, strict=True)
        ]
    if not any(found):
        raise ValueError(f"prior must hold at least one distribution, but fixes every parameter: {', '.join(names)}.")
    is_warped = any(part and part.warp for part in found)
    parts = [part or _fixed(leaf, is_warped) for part, leaf in zip(found, leaves, strict=True)]

    def by_value(of_part: Callable[[_Part], Any]) -> np.ndarray:
        return np.concatenate([np.full(math.prod(part.shape), of_part(part)) for part in parts])

    def by_coordinate(of_part: Callable[[_Part], Any]) -> Any:
        columns = [of_part(part) for part in parts]
        xp: Any = np if checks.is_concrete(columns) else jnp
        return xp.concatenate([xp.broadcast_to(x, len(part.init)) for x, part in zip(columns, parts, strict=True)])

    # Each leaf holds the number of its part, which is all that is left of the parts once a list has become a vector.
    owners = stacked(np, structure.unflatten(np.full(part.shape, n) for n, part in enumerate(parts)))
    own = Marked.of(
        Layout.of_point("prior", owners),
        integers=by_value(lambda part: part.is_integer),
        derived=by_value(lambda part: not len(part.init)),
        tied=by_value(
            lambda part: 0 < len(part.init) < math.prod(part.shape) or (part.has_steps and not part.is_integer)
        ),
        improper=by_value(lambda part: part.is_improper),
    )
    coordinates = Coordinates(
        scale=by_coordinate(lambda part: part.scale),
        is_integer=by_coordinate(lambda part: part.is_rounded),
        low=by_coordinate(lambda part: np.asarray(part.bounds[0], float)),
        high=by_coordinate(lambda part: np.asarray(part.bounds[1], float)),
        is_probit=by_coordinate(lambda part: part.warp is not None),
        reach=by_coordinate(lambda part: np.inf if part.warp is None else part.warp.reach),
    )
    scalars = {n: int(leaf) for n, leaf in enumerate(jax.tree.leaves(owners)) if not leaf.shape}
    constants = {n: leaves[owner] for n, owner in scalars.items() if found[owner] is None}
    return Prior(
        own,
        by_coordinate(lambda part: part.init),
        coordinates,
        Warp(_warp_of(parts), sum(part.middle_size for part in parts) + 1) if is_warped else None,
        _finish_of(parts) if any(part.finish for part in parts) else None,
        by_value(lambda part: part.is_periodic),
        constants,
        _inverse_of(parts),
        has_steps=any(part.has_steps for part in parts),
        warp_in_jax=functools.partial(_warped_in_jax, parts),
    )


def _ends(sizes: Any) -> np.ndarray:
    return np.cumsum(list(sizes))[:-1]


def _part(name: str, prior: Any) -> _Part | None:
    """None for a fixed value."""
    if (distributions := sys.modules.get("numpyro.distributions")) and isinstance(prior, distributions.Distribution):
        return _of_numpyro(name, prior, distributions)
    if (found := quantiles.of_scipy(name, prior)) is not None:
        return _Part(
            found.shape, np.zeros(found.size), warp=found, is_integer=found.is_integer, is_periodic=found.is_periodic
        )
    if not isinstance(prior, int | float | np.number | np.ndarray | Array):
        raise TypeError(
            f"The prior of {name} must be a number, or a distribution of NumPyro, or one of SciPy that has quantiles "
            f"or is a multivariate normal or a Dirichlet, not a {type(prior).__name__}."
        )
    checks.finite(f"The fixed value of {name}", prior)
    return None


def _fixed(value: Any, is_warped: bool) -> _Part:
    """It joins the warp if there is one, so that a NumPy likelihood gets all of its digits."""
    shape, is_integer = jnp.shape(value), np.issubdtype(jnp.result_type(value), np.integer)
    if is_warped and checks.is_concrete(value):
        row = np.asarray(value, float).ravel()
        warp = quantiles.in_closed_form(shape, 0, lambda z: np.tile(row, (len(z), 1)), lambda x: x[:, :0])
        return _Part(shape, np.zeros(0), warp=warp, is_integer=is_integer)

    def finish(nothing: Array) -> tuple[Array, Any]:
        return jnp.ravel(jnp.asarray(value, nothing.dtype)), 0

    return _Part(shape, np.zeros(0), finish=finish, unfinish=lambda x: x[:0], is_integer=is_integer)


def _of_numpyro(name: str, prior: Any, distributions: Any) -> _Part:
    shape, support = prior.shape(), prior.support
    try:
        prior.validate_args(strict=False)
    except ValueError as error:
        raise ValueError(f"The prior of {name} is not valid: {error}") from None
    bijection = supports.bijection_of(name, prior, distributions)
    inner = tuple(bijection.inverse_shape(shape))
    try:
        with jax.ensure_compile_time_eval():
            centre, width = supports.typical(prior, bijection, jax.random.key(0), _DRAWS)
    except (NotImplementedError, ImportError):  # an improper prior has no draws, and some need TensorFlow's
        centre, width = np.zeros(inner), np.full(inner, 3.0)

    def finish(flat: Array) -> tuple[Array, Array]:
        if support.is_discrete:
            whole = jnp.round(flat).reshape(shape).astype(int)
            return jnp.round(flat), jnp.where(jnp.all(support(whole)), jnp.sum(prior.log_prob(whole)), -jnp.inf)
        with supports.validating(sys.modules["numpyro"]):
            value, log_prob, log_jacobian = supports.constrained(prior, bijection, flat.reshape(inner))
        log_prior = jnp.sum(log_prob) + jnp.sum(log_jacobian)
        return value.ravel(), jnp.where(log_prior == jnp.inf, jnp.nan, log_prior)  # an overflow far out in a tail

    def unfinish(flat: Array) -> Array:
        value = flat.reshape(shape)
        return jnp.where(jnp.all(support(value)) | bool(prior.event_dim), bijection.inv(value), jnp.nan).ravel()

    kinds = support.is_discrete, supports.is_circular(support), supports.is_improper(prior)
    part = _Part(shape, centre.ravel(), width.ravel(), None, finish, unfinish, *kinds)
    if not support.is_discrete:
        return part
    low, high = (np.broadcast_to(end, shape).ravel() for end in supports.integer_bounds(name, support))
    return dataclasses.replace(part, bounds=(low, high), is_rounded=True)


def _in_scores(part: _Part, prior: Any) -> _Part:
    finish: Any = part.finish
    unfinish: Any = part.unfinish
    is_correlated = np.shape(getattr(prior, "scale_tril", ())) == (len(part.init),) * 2
    with jax.ensure_compile_time_eval():
        scores = Scores.of(lambda x: finish(x)[1], part.init, prior.scale_tril if is_correlated else part.scale)

    def finish_from_scores(flat: Array) -> tuple[Array, Array]:
        place, log_jacobian = scores.outward(flat)
        value, log_prior = finish(place)
        return value, log_prior + log_jacobian

    changes = {"finish": finish_from_scores, "unfinish": lambda x: scores.inward(unfinish(x)), "is_rounded": False}
    return dataclasses.replace(part, init=np.zeros(len(part.init)), scale=1.0, bounds=(-np.inf, np.inf), **changes)  # type: ignore[arg-type]


def _warp_of(parts: list[_Part]) -> OnRows:
    def warp(rows: np.ndarray) -> np.ndarray:
        columns, log_prior = [], np.zeros(len(rows))
        with np.errstate(all="ignore"):
            for part, z in zip(parts, np.split(rows, _ends(len(part.init) for part in parts), axis=1), strict=True):
                columns.append(z if part.warp is None else part.warp.values(z))
                if part.warp is not None:
                    log_prior -= np.sum(z * z / 2 + LOG_ROOT_TAU, axis=1)
                    log_prior += 0 if part.warp.log_correction is None else part.warp.log_correction(columns[-1])
        return with_log_prior(np, np.hstack(columns), log_prior)

    return warp


def _warped_in_jax(parts: list[_Part], point: Array) -> Array | None:
    maps = [jnp.asarray if part.warp is None else part.warp.in_jax() for part in parts]
    if not all(maps):
        return None
    scores = jnp.split(point, _ends(len(part.init) for part in parts))
    log_prior = -sum(jnp.sum(z * z / 2 + LOG_ROOT_TAU) for part, z in zip(parts, scores, strict=True) if part.warp)
    return with_log_prior(jnp, jnp.concatenate([f(z) for f, z in zip(maps, scores, strict=True) if f]), log_prior)


def with_log_prior(xp: Any, values: Any, log_prior: Any) -> Any:
    """The output of a warp. A quantile that overflows lies outside the support."""
    is_inside = xp.isfinite(values).all(axis=-1) & ~xp.isnan(log_prior)
    return xp.concatenate([values, xp.where(is_inside, log_prior, -np.inf)[..., None]], axis=-1)


def _finish_of(parts: list[_Part]) -> Finish:
    def finish(middle: Array) -> tuple[Array, Array]:
        pieces = zip(parts, jnp.split(middle, _ends(part.middle_size for part in parts)), strict=True)
        values, terms = zip(*((x, 0) if part.finish is None else part.finish(x) for part, x in pieces), strict=True)
        return jnp.concatenate(values).astype(middle.dtype), jnp.asarray(sum(terms), middle.dtype)

    return finish


def _inverse_of(parts: list[_Part]) -> Callable[[Array], Array]:
    def unwarp(rows: np.ndarray) -> np.ndarray:
        pieces = zip(parts, np.split(rows, _ends(part.middle_size for part in parts), axis=1), strict=True)
        with np.errstate(all="ignore"):
            return np.hstack([x if part.warp is None else part.warp.scores(x) for part, x in pieces])

    def inverse(flat: Array) -> Array:
        pieces = zip(parts, jnp.split(flat, _ends(math.prod(part.shape) for part in parts)), strict=True)
        middle = jnp.concatenate([x if part.unfinish is None else part.unfinish(x) for part, x in pieces])
        is_warped = any(part.warp for part in parts)
        return called_back(unwarp, middle, (sum(len(part.init) for part in parts),)) if is_warped else middle

    return inverse


def stacked(xp: Any, tree: PyTree) -> PyTree:
    """`tree` with arrays for leaves, in which a list or a tuple of scalars is one vector."""

    def is_vector(node: Any) -> bool:
        return (
            type(node) in (list, tuple)
            and bool(node)
            and all(np.isscalar(x) or getattr(x, "shape", None) == () for x in node)
        )

    return jax.tree.map(xp.asarray, tree, is_leaf=is_vector)
