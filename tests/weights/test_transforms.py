import math

import chex
import numpy as np
import pytest
from scipy import special, stats

from jaxais import weights

WEIGHTS = np.array([1.0, 60.0, 0.0, 2.0, 20.0, 4.0, 10.0, 1.0, 1.0])
with np.errstate(divide="ignore"):
    LOGS = np.log(WEIGHTS) + 1000


BY_HAND = [
    (weights.truncate, [1, 33, 0, 2, 20, 4, 10, 1, 1]),  # √9 times the mean, 11
    (lambda w: weights.truncate(w, log_threshold=1000 + math.log(3)), [1, 3, 0, 2, 3, 3, 3, 1, 1]),
    (lambda w: weights.clip(w, num_clipped=3), [1, 10, 0, 2, 10, 4, 10, 1, 1]),
    (lambda w: weights.clip(w, num_clipped=3, level="mean"), [1, 30, 0, 2, 30, 4, 30, 1, 1]),
    (lambda w: weights.clip(w, num_clipped=9, level="mean"), 99 / 8 * (WEIGHTS > 0)),
    (lambda w: weights.temper(w, exponent=0.5), 99 * WEIGHTS**0.5 / np.sum(WEIGHTS**0.5)),
    (lambda w: weights.temper(w, min_ess=2), WEIGHTS),
    (lambda w: weights.temper(w, min_ess=9), 99 / 8 * (WEIGHTS > 0)),
]


class TestTransforms(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_by_hand(self):
        found = [np.exp(self.variant(transform)(LOGS) - 1000) for transform, _ in BY_HAND]
        chex.assert_trees_all_close(found, [np.array(wanted, float) for _, wanted in BY_HAND], rtol=1e-7)


def test_tempering_reaches_the_ess_and_no_more(rng, dtype):
    tempered = weights.temper(rng.normal(size=1000).astype(dtype) * 1e4, min_ess=100)
    assert tempered.dtype == dtype
    assert 99.5 < 1 / np.sum(special.softmax(np.asarray(tempered, float)) ** 2) < 101


def test_the_huggins_roy_family():
    shares = WEIGHTS / WEIGHTS.sum()
    wanted = {0: 8, 1: np.exp(stats.entropy(shares)), 2: 1 / np.sum(shares**2), math.inf: 1 / shares.max()}
    wanted |= {order: np.sum(shares**order) ** (1 / (1 - order)) for order in (0.5, 0.95, 4)}
    wanted[1 + 1e-13] = wanted[1]
    np.testing.assert_allclose([weights.ess(LOGS, order=order) for order in wanted], list(wanted.values()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weights.clip(LOGS, num_clipped=10), "num_clipped must be at most"),
        (lambda: weights.clip(LOGS, num_clipped=2, level="max"), "level must be one of"),
        (lambda: weights.temper(LOGS), "either exponent or min_ess"),
        (lambda: weights.temper(LOGS, exponent=2), "exponent must be above 0"),
        (lambda: weights.temper(LOGS, min_ess=10), "min_ess must be between"),
        (lambda: weights.truncate([0.0, np.nan]), "log_weights must be finite or -inf"),
        (lambda: weights.ess(LOGS, order=-1), "order must be"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
