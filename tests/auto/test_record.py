"""Stored runs of `sample` and `Integrator`: those of version 2, and today's once a stage or the target has changed.

The second release wrote the files in `version_2/`. They must never be written again.
"""

import contextlib
import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxais
from jaxais.archive import container, identity
from jaxais.auto.plan import Plan
from jaxais.auto.stored import old_files, record
from tests.auto import test_integrator
from tests.auto.stopped import CALLS, KEY, plain
from tests.helpers import LOG_Z, assert_same

OLD = Path(__file__).parent / "version_2"
# These compile the map's stages.
OF_THE_MAP = "funnel_mapping", "funnel_patching", "funnel_integrating_the_map"
OTHERS = [path.stem for path in sorted(OLD.iterdir()) if path.stem.startswith(("plain", "draws", "periodic", "model"))]


def assert_right(result, log_evidence, budget=8000):
    assert abs(result.log_evidence - log_evidence) < 5 * result.log_evidence_se < 0.02
    assert result.num_evals <= budget


def stored_state(name):
    header, arrays = container.read(OLD / f"{name}.npz", "checkpoint")
    parts = [[arrays[f"{i}/{j}"] for j in range(count)] for i, count in enumerate(header["parts"])]
    return old_files.of_a_checkpoint(parts, header, None)[0], int(parts[0][1])


@pytest.mark.parametrize("name", [*OTHERS, *OF_THE_MAP])
def test_a_checkpoint_of_version_2_goes_on_and_keeps_its_final_draws(name, tmp_path, crashes):
    (call, truth), path = CALLS[name.partition("_")[0]], shutil.copy(OLD / f"{name}.npz", tmp_path)
    state, spent = stored_state(name)
    unreached = pytest.warns(jaxais.SamplingWarning, match="tolerance")
    with pytest.warns(RuntimeWarning, match="had finished" if state.is_done else f"learned in {spent} evaluations"):
        call(checkpoint=path) if state.is_done else crashes(lambda: call(checkpoint=path), 1)
    with unreached if "draws" in name else pytest.warns(RuntimeWarning) if state.is_done else contextlib.nullcontext():
        result = call(checkpoint=path)
    assert_right(result, truth, 40_000 if "funnel" in name else 8000)
    assert result.num_evals > spent or state.is_done
    if (used := state._arrays.get("record/draws/used")) is not None:
        kept = state._arrays["record/draws/log_weights"][:used].ravel()
        assert kept.size
        np.testing.assert_allclose(np.diff(result.log_weights[: kept.size][:9]), np.diff(kept[:9]), atol=1e-12)
    if state.is_done:
        np.testing.assert_allclose(result.log_evidence, 2.9999600118097973, rtol=1e-13)


@pytest.mark.parametrize(
    ("name", "phase"),
    [("wells_searching", "exploring"), ("wide_approaching", "exploring"), ("funnel_probing", "fitting")],
)
def test_the_rarer_stages_have_a_record_too(name, phase):
    state, spent = stored_state(name)
    assert (state._phase, state.num_evals) == (phase, spent)
    assert np.exp(state._arrays["record/mixture/log_weights"]).sum() == pytest.approx(1)


def test_an_old_run_still_knows_the_modes_that_its_climbers_reached(tmp_path):
    header, arrays = container.read(OLD / "plain_refining.npz", "checkpoint")
    centres, *rest, visits = (arrays[f"1/{n}"] for n in range(19, 25))
    centres[1], visits[:2] = 50.0, 2  # a second peak like the first, which the mixture lacks
    for array in rest:
        array[1] = array[0]
    container.write(tmp_path / "two", "checkpoint", header, arrays)
    with pytest.warns(RuntimeWarning), pytest.warns(jaxais.SamplingWarning, match="modes"):
        assert plain(checkpoint=tmp_path / "two").alarms["modes"]


@pytest.mark.parametrize("name", ["plain_refining", "plain_integrating"])
def test_it_refuses_another_target(name, tmp_path):
    path = shutil.copy(OLD / f"{name}.npz", tmp_path)
    with pytest.raises(ValueError, match="What differs: log_density, which now returns other values"):
        plain(lambda x: CALLS["plain"][1] - x @ x, checkpoint=path)


@pytest.mark.parametrize("stage", ["tempering", "climbing", "refining", "probing", "integrating"])
def test_so_does_an_integrator_with_the_batch_that_was_under_way(stage):
    integrator, state = test_integrator.make(), jaxais.load(OLD / f"integrator_{stage}.npz")
    with np.load(OLD / f"integrator_{stage}.npz") as stored:
        asked = stored["result/batch/0"]
    np.testing.assert_array_equal(test_integrator.flat(integrator.ask(state)), asked)
    told = integrator.tell(state, test_integrator.values(integrator.ask(state)))
    assert told.num_evals == state.num_evals + len(asked)
    assert_right(test_integrator.finish(integrator, told), LOG_Z)


def test_the_stable_names_have_not_changed(crashes, tmp_path):
    crashes(lambda: plain(checkpoint=tmp_path / "state"), 30)
    while container.read(tmp_path / "state", "checkpoint")[0]["phase"] != "final":
        crashes(lambda: plain(checkpoint=tmp_path / "state"), 1)
    groups = {}
    for name in container.read(tmp_path / "state", "checkpoint")[1]:
        if name.startswith("record/"):
            groups.setdefault(name.split("/")[1], set()).update(name.split("/")[2:])
    groups["map"] = {name.rpartition("/")[2] for name in record.MAP.values()}
    assert {group: " ".join(sorted(names)) for group, names in groups.items()} == {
        "seed": "",
        "space": "centres high low widths",
        "calls": "high infinite_at low",
        "mixture": "centres factor log_det log_weights whitener",
        "map": "centre centres coefficients factor order parents share shift weights whitener width widths",
        "alarms": "agreed improper modes outlier searches unexplored",
        "signs": "late_log_evidence suspect",
        "draws": "is_typical log_denominators log_weights points typical_nans used",
        "batch": "is_typical log_denominators log_jacobians places points",
    }


def test_a_later_release_keeps_the_stored_plan_and_goes_on_from_the_record_if_a_stage_changed(
    crashes, tmp_path, monkeypatch
):
    path, wanted, of = tmp_path / "state", plain(), Plan.of
    crashes(lambda: plain(checkpoint=path), 30)
    header, arrays = container.read(path, "checkpoint")
    arrays["stage/trips"] = arrays.pop("stage/number")
    container.write(tmp_path / "renamed", "checkpoint", header, arrays)
    monkeypatch.setattr(identity, "software", lambda: "a later release")
    with pytest.warns(RuntimeWarning, match="goes on from what it had learned"):
        assert_right(plain(checkpoint=tmp_path / "renamed"), LOG_Z)
    monkeypatch.setattr(Plan, "of", lambda *a, **k: dataclasses.replace(of(*a, **k), round_draws=99))
    with pytest.warns(RuntimeWarning, match="The run resumes"):
        assert_same(plain(checkpoint=path), wanted)


@pytest.mark.parametrize("change", ["row", "prior"])
def test_a_change_where_the_mass_is_is_seen_however_wide_the_prior(change, rng, tmp_path, float32):
    def fit(data, high=10):
        def log_likelihood(p):
            return stats.norm.logpdf(data, p["a"][:, None], p["rate"][:, None]).sum(axis=1)

        prior = {"a": stats.norm(0, 100), "rate": stats.uniform(0, high)}
        model = jaxais.from_prior(prior, jaxais.from_numpy(log_likelihood, vectorised=True))
        return jaxais.sample(KEY, model, budget=8000, checkpoint=tmp_path / "state")

    data = rng.normal(3, 5, 1000)
    assert fit(data).log_evidence == fit(data.copy()).log_evidence
    with pytest.raises(ValueError, match=r"What differs: .*log_density"):
        fit(data + (np.arange(1000) == 7)) if change == "row" else fit(data, 100)
