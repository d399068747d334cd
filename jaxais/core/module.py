"""The frozen pytree dataclass behind every sampler, proposal, state and result.

Subclass `Module` and annotate the fields. A field is a leaf, which JAX traces, unless it is declared `static()`, which
makes it part of the compiled program.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxais._jax.process import promoting

PyTree = Any

_MOST_SHOWN = 4  # numbers of one array in a repr


def static(**options: Any) -> Any:
    """Declare a field that is not traced: a size, a flag or a name. It must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Module:
    """Makes each subclass a frozen dataclass and registers it as a pytree.

    JAX rebuilds an instance without calling `__init__`, so a hand-written one may check and convert its arguments. It
    stores them with `set_fields`.
    """

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and (name in ("__init__", "__repr__") or not name.startswith("_")):
                setattr(cls, name, promoting(member))
            elif type(member) is property and member.fget and not name.startswith("_"):
                setattr(cls, name, member.getter(promoting(member.fget)))
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        jax.tree_util.register_pytree_with_keys(cls, *cls._flattening(fields))

    @classmethod
    def _flattening(cls, fields: tuple[dataclasses.Field[Any], ...]) -> tuple[Callable[..., Any], ...]:
        """How JAX takes an instance apart and puts one together: the arguments of its registration."""
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        names = fixed + traced

        def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
            return children, tuple(getattr(self, name) for name in fixed)

        def flatten_quickly(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, name) for name in traced], tuple([getattr(self, name) for name in fixed])

        def unflatten(statics: tuple[Any, ...], children: Any) -> Module:
            self = object.__new__(cls)
            self.__dict__.update(zip(names, (*statics, *children), strict=True))
            return self

        return flatten, unflatten, flatten_quickly

    def __repr__(self) -> str:
        """The public fields, with only the type and shape of a large array."""
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]  # type: ignore[arg-type]
        fields = ", ".join(f"{name}={_brief(getattr(self, name))}" for name in names if getattr(self, name) is not None)
        return f"{type(self).__name__.lstrip('_')}({fields})"

    def set_fields(self, **fields: Any) -> Self:
        """Set fields in place, which is only for an instance that nothing else holds yet."""
        self.__dict__.update(fields)
        return self

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        if unknown := changes.keys() - fields.keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}; it has {', '.join(fields)}.")
        return object.__new__(type(self)).set_fields(**(fields | changes))


def _brief(value: Any) -> str:
    if isinstance(value, jax.tree_util.Partial):
        value = value.func
    if inspect.isroutine(value):
        return value.__name__
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if type(value) in (list, tuple):
        return f"[{', '.join(map(_brief, value))}]"
    if not isinstance(value, jax.Array | np.ndarray):
        return str(value) if dataclasses.is_dataclass(value) else repr(value)
    if isinstance(value, jax.core.Tracer) or value.size > _MOST_SHOWN or not jnp.issubdtype(value.dtype, np.number):
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), precision=4, separator=", ").replace("\n", "")
