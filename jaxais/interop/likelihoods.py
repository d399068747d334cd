"""A likelihood in JAX or in plain Python, which may return derived quantities beside its value."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxais.core.layout import Layout
from jaxais.core.module import PyTree
from jaxais.interop.functions import Functions, NumpyTarget
from jaxais.interop.priors import stacked


def split(answer: Any) -> tuple[Any, PyTree]:
    """The value, and the derived quantities or None. Several after the value are taken as a list."""
    if not isinstance(answer, tuple):
        return answer, None
    return answer[0], answer[1] if len(answer) == 2 else list(answer[1:]) or None


@dataclasses.dataclass(frozen=True)
class Answers:
    """Of a Python likelihood, at n points."""

    values: np.ndarray
    layout: Layout | None  # of the derived quantities, if any point had them
    derived: list[np.ndarray | None]  # flat, for each point


def without_derived(target: NumpyTarget) -> NumpyTarget:
    if target.functions.gradient is True:  # then the second thing that it returns is its gradient
        return target
    value_alone = functools.partial(_value_alone, target.functions.log_density)
    return dataclasses.replace(target, functions=dataclasses.replace(target.functions, log_density=value_alone))


def _value_alone(function: Callable[[Any], Any], parameters: PyTree) -> Any:
    return split(function(parameters))[0]


def answers_of(target: NumpyTarget, parameters: PyTree) -> Answers:
    """At parameters with a leading axis."""
    parts = target.shared(functools.partial(_answers, target.functions), parameters)
    layout = one_layout([part.layout for part in parts])
    return Answers(
        np.concatenate([part.values for part in parts]), layout, [row for part in parts for row in part.derived]
    )


def one_layout(layouts: list[Layout | None]) -> Layout | None:
    """A likelihood may leave its derived quantities out, as where it returns −inf, but must not change them."""
    if len(found := {layout for layout in layouts if layout is not None}) > 1:
        raise ValueError(f"log_likelihood must always derive the same quantities, not {' and '.join(map(str, found))}.")
    return next(iter(found), None)


def _answers(functions: Functions, parameters: PyTree) -> Answers:
    """This is what a worker does."""
    layouts, rows = list[Layout | None](), list[Any]()

    def recording(given: PyTree) -> Any:
        value, derived = split(functions.log_density(given))
        if derived is None:
            rows.extend([None] * (np.size(value) if functions.vectorised else 1))
            return value
        leaves, structure = jax.tree.flatten(stacked(np, derived))
        if any(leaf.dtype.kind not in "biuf" for leaf in leaves):
            raise TypeError(f"The derived quantities of log_likelihood must be real numbers, not {derived!r}.")
        leaves = leaves if functions.vectorised else [leaf[None] for leaf in leaves]
        if any(leaf.shape[:1] != (np.size(value),) for leaf in leaves) and functions.vectorised:
            raise ValueError(
                "With vectorised=True, each derived quantity needs a leading axis, with one entry for each point."
            )
        layouts.append(Layout(structure, tuple(leaf.shape[1:] for leaf in leaves)) if leaves else None)
        rows.extend(
            np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves], dtype=float)
            if leaves
            else [None] * np.size(value)
        )
        return value

    if functions.gradient is True:
        values = functions.at(False, parameters)[0]
        return Answers(values, None, [None] * len(values))
    values = dataclasses.replace(functions, log_density=recording).at(False, parameters)[0]
    return Answers(values, one_layout(layouts), rows)
