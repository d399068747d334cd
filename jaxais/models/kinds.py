"""The arguments `bounds`, `periodic` and `integer`, checked and flattened."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxais.core import checks
from jaxais.core.layout import Layout, leaf_names
from jaxais.core.module import PyTree
from jaxais.models.exchanging import Table
from jaxais.transforms.bounds import checked_ends

Circles = tuple[tuple[int, float, float], ...]  # as in `Marked`


@dataclasses.dataclass(frozen=True)
class Kinds:
    """For each flat coordinate of `init`, or of a model's parameters. A result keeps them, to draw again."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    periodic: tuple[bool, ...]
    integer: tuple[bool, ...]
    exchangeable: Table = dataclasses.field(default=(), repr=False)  # a stored state knows the others by their `repr`

    @classmethod
    def of(cls, *columns: Any) -> "Kinds":
        return cls(*(tuple(np.asarray(column).tolist()) for column in columns))

    @classmethod
    def of_position(
        cls, layout: Layout, init: Array, bounds: Any, periodic: PyTree, integer: PyTree, is_needed: bool
    ) -> "Kinds | None":
        """None if every coordinate is a plain real number, with or without bounds, unless it `is_needed`."""
        is_periodic, is_integer = mask("periodic", periodic, layout), mask("integer", integer, layout)
        has_mask, names = is_periodic.any() or is_integer.any() or is_needed, layout.names
        if bounds is None and not has_mask:
            return None
        ends = checked_ends((-np.inf, np.inf) if bounds is None else bounds, layout, init, may_fix=True)
        if not checks.is_concrete(ends):
            if has_mask:
                raise TypeError("With periodic, integer or exchangeable, bounds cannot be traced: give them in NumPy.")
            return None
        low, high = (np.array(end, float) for end in ends)
        _require_periods(is_periodic, low, high, layout)
        for i in np.flatnonzero(is_periodic & is_integer)[:1]:
            raise ValueError(f"{names()[i]} cannot be both periodic and integer. Make it an integer with bounds.")
        for i in np.flatnonzero(is_integer & (np.ceil(low) > np.floor(high)))[:1]:
            raise ValueError(
                f"{names()[i]} is an integer, but its bounds ({low[i]}, {high[i]}) hold none. Widen them to include a "
                "whole number."
            )
        low, high = np.where(is_integer, np.ceil(low), low), np.where(is_integer, np.floor(high), high)
        if np.all(low == high):
            raise ValueError(f"bounds fix every parameter ({', '.join(names()[:20])}), so there is nothing to sample.")
        return cls.of(low, high, is_periodic & (low < high), is_integer) if has_mask or np.any(low == high) else None

    @classmethod
    def of_model(cls, own: Layout, bounds: Any, periodic: PyTree, integer: PyTree) -> "Kinds":
        """Here a dict may leave parameters out."""
        names, is_periodic = own.names(), mask("periodic", periodic, own, may_omit=True)
        for i in np.flatnonzero(mask("integer", integer, own, may_omit=True) & ~own.mask("integers"))[:1]:  # type: ignore[attr-defined]
            raise ValueError(
                f"integer marks {names[i]}, but a model's integers come from its priors. Give it a discrete prior "
                "instead."
            )
        if not checks.is_concrete(bounds):
            raise TypeError("The bounds of a model cannot be traced: give them as numbers or in NumPy.")
        if isinstance(bounds, tuple | list) and len(bounds) == 2:
            kind: Any = type(bounds)
            bounds = kind(filled("bounds", *pair, own) for pair in zip(bounds, (-np.inf, np.inf), strict=True))
        nowhere = np.full(own.dim, np.nan, jax.dtypes.canonicalize_dtype(float))
        ends = checked_ends((-np.inf, np.inf) if bounds is None else bounds, own, nowhere, may_fix=True)  # type: ignore[arg-type]
        low, high = (np.array(end, float) for end in ends)
        for i in np.flatnonzero(low == high)[:1]:
            raise ValueError(
                f"bounds fix {names[i]}, but it has a prior. Fix it in the model: give from_prior a number for it, or "
                "use numpyro.handlers.substitute or pymc.do."
            )
        return cls.of(low, high, is_periodic, np.zeros(own.dim, bool))


def circles(periodic: PyTree, bounds: Any, layout: Layout) -> Circles:
    """The coordinates that a user's mask marks, each with its two ends. Those are ±π unless `bounds` give them."""
    is_periodic = mask("periodic", periodic, layout, may_omit=True)
    if not isinstance(bounds := (-np.pi, np.pi) if bounds is None else bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), not {bounds!r}.")
    if not checks.is_concrete(bounds):
        raise TypeError("With periodic, bounds cannot be traced: give them in NumPy.")
    low, high = (
        np.asarray(spread("bounds", filled("bounds", end, default, layout), layout), float)
        for end, default in zip(bounds, (-np.pi, np.pi), strict=True)
    )
    _require_periods(is_periodic, low, high, layout)
    return tuple((i, float(low[i]), float(high[i])) for i in np.flatnonzero(is_periodic).tolist())


def _require_periods(is_periodic: np.ndarray, low: np.ndarray, high: np.ndarray, layout: Layout) -> None:
    for i in np.flatnonzero(is_periodic & ~(np.isfinite(high - low) & (low <= high)))[:1]:
        raise ValueError(
            f"{layout.names()[i]} is periodic, so it needs finite bounds, one period apart, not ({low[i]}, {high[i]})."
        )


def mask(name: str, given: PyTree, layout: Layout, *, may_omit: bool = False) -> np.ndarray:
    """A user's mask as `(d,)` booleans."""
    if given is None:
        return np.zeros(layout.dim, bool)
    if not checks.is_concrete(given):
        raise TypeError(f"{name} cannot be traced: write it with Python's or NumPy's booleans.")
    for leaf, where in zip(jax.tree.leaves(given), leaf_names(given), strict=True):
        if np.asarray(leaf).dtype != bool:  # [0, 1] could be a mask or a list of indices
            place = f" for {where}" if isinstance(given, dict) else ""
            raise TypeError(
                f"{name} must be a mask of True and False over the parameters {', '.join(layout.names()[:20])}, not "
                f"indices or names, but holds {leaf!r}{place}."
            )
    return np.asarray(spread(name, filled(name, given, False, layout) if may_omit else given, layout)) != 0


def spread(name: str, given: PyTree, layout: Layout, dtype: Any = None) -> Array:
    """Numbers that broadcast against one position, as `(d,)`."""
    with jax.ensure_compile_time_eval():
        return layout.spread(name, checks.floats(name, jax.tree.map(_as_number, given), dtype))


def _as_number(leaf: Any) -> Any:
    return float(leaf) if isinstance(leaf, bool | np.bool_) else leaf


def filled(name: str, given: PyTree, default: Any, layout: Layout) -> PyTree:
    """`given`, with `default` for each parameter that a dict leaves out."""

    def fill(given: PyTree, wanted: PyTree) -> PyTree:
        if not (isinstance(given, dict) and isinstance(wanted, dict)):
            return given
        if unknown := given.keys() - wanted.keys():
            raise ValueError(f"{name} names {min(unknown)!r}, but the parameters are {list(wanted)}.")
        return {key: fill(given[key], part) if key in given else default for key, part in wanted.items()}

    return fill(given, layout.structure.unflatten(range(len(layout.shapes))))
