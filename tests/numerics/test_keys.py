import chex
import jax
import numpy as np
import pytest

from jaxais.numerics.keys import map_with_keys


def plain(key, shift):
    first, second = jax.random.split(jax.random.fold_in(key, 7))
    return shift + jax.random.normal(first, (3,)), jax.random.bits(second, (2, 2), np.uint8)


@pytest.mark.parametrize("draw", [plain, jax.random.poisson])
def test_the_numbers_are_jaxs_own(key, dtype, draw):
    shifts = np.arange(1, 6, dtype=dtype)
    found, wanted = jax.jit(
        lambda key: (map_with_keys(draw, key, 5, shifts), jax.vmap(draw)(jax.random.split(key, 5), shifts))
    )(key)
    chex.assert_trees_all_close(found, wanted, rtol=1e-6)
