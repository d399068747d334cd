import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxais.numerics.doubles import VECTORISED

SMALL = np.geomspace(3e-308, 0.9, 3000)
NEAR_ONE = 1 - np.geomspace(2.0**-53, 1, 3000)
EDGES = [0, 1, -1, 2, -2, np.inf, -np.inf, np.nan, 1.7e308]
POINTS = np.concatenate([SMALL[5:], -SMALL[5:], 1 / SMALL[5:], NEAR_ONE, -NEAR_ONE, np.linspace(-1, 3, 4001), EDGES])


@pytest.mark.parametrize(
    ("ours", "theirs"), [(jnp.log, np.log), (jnp.log1p, np.log1p), (jax.lax.erf_inv, special.erfinv)]
)
def test_they_agree_with_scipy_everywhere_and_keep_their_derivatives(ours, theirs):
    replaced = jax.jit(VECTORISED.within(ours))
    assert "vectorised" in str(jax.make_jaxpr(replaced)(POINTS))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(replaced(POINTS), theirs(POINTS), rtol=2e-14)
    x = np.linspace(0.1, 0.9, 100)
    slopes = jax.grad(lambda x: replaced(x).sum())(x)
    np.testing.assert_allclose(slopes, (theirs(x + 1e-6) - theirs(x - 1e-6)) / 2e-6, rtol=1e-7)
