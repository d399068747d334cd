"""The arrays of a pytree by name, as a checkpoint stores them."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import jax
import jax.numpy as jnp
import numpy as np

from jaxais._jax.fingerprints import is_key
from jaxais.core.module import PyTree

Arrays = dict[str, Any]


def named(tree: PyTree) -> Arrays:
    """Each leaf under its path, such as `state/sums/top`, in the order of the leaves."""

    def word(step: Any) -> str:
        text = jax.tree_util.keystr((step,), simple=True)
        return text.lstrip("_") if isinstance(step, jax.tree_util.GetAttrKey) else quote(text, safe=" ")

    return {"/".join(map(word, path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def stored_kind(leaf: Any) -> Any:
    """The shape and type in which it is stored. A random key is stored as its numbers."""
    return jax.eval_shape(jax.random.key_data, leaf) if is_key(leaf) else leaf


def fits(arrays: Mapping[str, Any], like: Arrays) -> bool:
    """Whether there is an array of the right shape for each name."""
    kinds = {name: stored_kind(leaf) for name, leaf in like.items()}
    return all(
        name in arrays and (arrays[name].shape, arrays[name].dtype.itemsize) == (kind.shape, kind.dtype.itemsize)
        for name, kind in kinds.items()
    )


def restored(arrays: Mapping[str, Any], like: Arrays) -> list[Any]:
    """The leaves for those of `like`, which the arrays must fit."""
    return [
        jax.random.wrap_key_data(jnp.asarray(arrays[name]), dtype=kind.dtype)
        if is_key(kind)
        else np.asarray(arrays[name]).view(kind.dtype)
        for name, kind in like.items()
    ]
