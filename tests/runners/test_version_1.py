"""Checkpoints of studies whose repetitions no longer come out as the first release made them."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxais
from tests.runners import old_studies

pytestmark = pytest.mark.usefixtures("float32")


def copy_of(name, folder):
    path = Path(shutil.copy(Path(__file__).parents[1] / "storage" / f"version_1_study_of_{name}.npz", folder))
    with np.load(path) as stored:
        return path, [stored[f"1/{n}"] for n in range(sum(name.startswith("1/") for name in stored))]


def test_corrected_errors_are_kept_as_they_were_and_so_is_the_file(tmp_path):
    path, (stored,) = copy_of("errors", tmp_path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="What differs: the shapes of what estimate returns"):
        old_studies.study(lambda key: jax.random.normal(key, (2,)), path)
    with pytest.warns(RuntimeWarning, match="2 finished repetitions are kept.* now comes out differently"):
        found = old_studies.study(old_studies.errors, path)
    np.testing.assert_array_equal(found, [*stored, old_studies.study(old_studies.errors, None)[2]])
    assert Path(f"{path}.version_1").read_bytes() == before
    np.testing.assert_array_equal(old_studies.study(old_studies.errors, path), found)


def test_whole_results_are_kept_without_the_arrays_that_they_have_gained(tmp_path):
    path, stored = copy_of("results", tmp_path)
    with pytest.warns(RuntimeWarning, match="2 finished repetitions are kept"):
        found = old_studies.study(old_studies.results, path)
    gained = "early", "frozen", "_families", "_is_rounded"
    leaves = [x for at, x in jax.tree.leaves_with_path(found) if not any(n in jax.tree_util.keystr(at) for n in gained)]
    for old, new in zip(stored, leaves, strict=True):
        np.testing.assert_array_equal(new[:2], old)
    np.testing.assert_array_equal(np.isnan(found["filter"].log_evidence_se), [True, True, False])
    with pytest.warns(jaxais.SamplingWarning) as caught:
        found["eamis"].check()
    assert any(str(warning.message).startswith("Run 0: In the last step 1 proposal") for warning in caught)
