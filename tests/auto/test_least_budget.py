"""`sample` with no gradient and too small a budget for an optimiser, so that tempering is all it has."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxais
from jaxais.archive import container
from tests.helpers import assert_same

DIM = 3


def by_iteration(centre, width, x):
    """A normal density behind a loop that halves its argument until it is small, and so has no gradient."""
    square, factor = jax.lax.while_loop(
        lambda c: (c[0] > 1) & (c[0] < jnp.inf),
        lambda c: (c[0] / 2, c[1] * 2),
        (jnp.sum(((x - centre) / width) ** 2), jnp.ones_like(x[0])),
    )
    return -square * factor / 2 - DIM * jnp.log(width * np.sqrt(2 * np.pi))


def sample(key, centre, width, **options):
    return jaxais.sample(key, Partial(by_iteration, centre, width), np.zeros(DIM), budget=4000, **options)


def test_it_finds_mass_nearby(key):
    result = sample(key, 1.0, 0.5)
    assert result.num_grad_evals == 0
    assert abs(result.log_evidence) < 5 * result.log_evidence_se < 0.1
    assert np.all(np.abs(result.mean() - 1) < 5 * result.mean_se())


@pytest.mark.parametrize("words", ["Tempering did not finish", "evidence was still changing"])
def test_it_says_when_the_mass_was_out_of_reach(key, words):
    with pytest.warns(jaxais.SamplingWarning) as caught:
        sample(key, 1e4, 1e-4)
    assert any(words in str(warning.message) for warning in caught)


def test_stopped_in_every_stage_it_ends_as_an_unbroken_run_does(key, crashes, tmp_path, capsys):
    path, wanted, stages = tmp_path / "state", sample(key, 1.0, 0.5), []
    while "integrating" not in stages:
        crashes(lambda: sample(key, 1.0, 0.5, checkpoint=path), 1)
        stages.append(container.read(path, "checkpoint")[0]["stage"])
    assert set(stages) == {"tempering", "refining", "probing", "integrating"}
    assert_same(sample(key, 1.0, 0.5, checkpoint=path, progress=True), wanted)
    assert f"{wanted.num_evals}/4000 " in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"What differs: scale, log_density\."):
        sample(key, 1.1, 0.5, scale=2.0, checkpoint=path)


def test_a_finished_checkpoint_of_the_first_release_returns_its_result(key, tmp_path):
    """That release wrote it on JAX 0.12."""
    path = shutil.copy(Path(__file__).parents[1] / "storage" / "version_1_sample.npz", tmp_path)
    with pytest.warns(RuntimeWarning, match="had finished"):
        result = sample(key, 1.0, 0.5, checkpoint=path)
    with np.load(path) as stored:
        np.testing.assert_array_equal(result.samples, stored["3/0"].reshape(-1, DIM))
        np.testing.assert_allclose(result.log_evidence, np.log(np.mean(np.exp(stored["3/4"]))), atol=1e-12)
