import collections
import functools
import json
import os
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxais
from jaxais import mcmc, sequential
from jaxais.archive import container
from jaxais.storage import trees
from tests import results
from tests.helpers import assert_same

KEPT = Path(__file__).with_name("version_1.npz")


def filled(function):
    """What `function` would return, with arbitrary numbers in it: every field is there, and nothing is compiled."""
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda kind: rng.uniform(0, 100, kind.shape).astype(kind.dtype), jax.eval_shape(function))


def run(sampler, start, **options):
    return jaxais.run(jax.random.key(0), sampler, start, num_steps=4, **options)


def flat(x):
    return -sum((leaf**2).sum() for leaf in jax.tree.leaves(x))


Point = collections.namedtuple("Point", ["z", "a"])


class Still(sequential.StateSpaceModel):
    first: object

    def initial(self, key):
        return self.first

    def transition(self, key, previous, t):
        return previous

    def log_observation(self, state, observation, t):
        return flat(state)


def filtered(first, **options):
    filter = sequential.bootstrap_filter(Still(first), num_particles=3)
    return sequential.run_filter(jax.random.key(0), filter, np.ones(2), **options)


KINDS = {
    "filtered": lambda: filtered({"x": np.ones(2), "n": np.int32(1)}),
    "student": lambda: run(jaxais.m_pmc(flat, num_samples=9), jaxais.StudentT(np.ones((2, 2)), df=3, scale=1.0)),
    "uniform": lambda: run(jaxais.pmc(flat), jaxais.Uniform(0, (np.ones(2), {1: np.ones(2)})), keep_samples=False),
    "reduced": lambda: jaxais.static.compress(jax.random.key(0), run(results.SAMPLER, results.start()), num_samples=4),
    "sums of chains": lambda: run(jaxais.mala(flat), np.ones((2, 3)), keep_samples=False),
    "integers": lambda: run(
        mcmc.metropolis_hastings(flat, propose=lambda k, x: x, log_proposal=None), {"n": np.ones(2, int)}
    ),
    "tempered": lambda: run(jaxais.sequential.tempered_smc(flat, num_particles=8), jaxais.Gaussian([0, 0], scale=1)),
    "grouped": lambda: run(
        jaxais.hybrid.group_metropolis(flat, proposal=jaxais.Gaussian(0, scale=1), num_tries=3), np.ones(2)
    ),
    "study": lambda: jaxais.study(jax.random.key(0), lambda k: [run(results.SAMPLER, results.start()), 1], repeats=2),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_comes_back_whole(kind, tmp_path):
    result = filled(KINDS[kind])
    jaxais.save(tmp_path / "r", result)
    assert_same(jaxais.load(str(tmp_path / "r")), result)
    assert [path.name for path in tmp_path.iterdir()] == ["r"]


@pytest.mark.parametrize("result", [results.weighted, results.chains])
def test_a_loaded_result_has_the_same_estimates_and_numpy_alone_reads_it(result, tmp_path):
    for _ in range(2):
        jaxais.save(tmp_path / "r.npz", result())
    loaded = jaxais.load(tmp_path / "r.npz")
    assert_same(loaded, result())
    assert repr(loaded) == repr(result())
    with np.load(tmp_path / "r.npz", allow_pickle=False) as file:
        np.testing.assert_array_equal(file["result/samples"][..., 2], result().samples["mu"])


def test_the_file_from_the_first_release_still_opens(float32):
    """It must never be written again. The values are those that the first release printed."""
    kept = jaxais.load(KEPT).estimates
    printed = {
        "fit": "Result(log_evidence=0.226164 ± 0.0028, ess=722, num_evals=1997)",
        "sums": "Result(log_evidence=1.86324 ± 0.035, ess=584, num_evals=2000)",
        "boxes": "Result(log_evidence=1.86592 ± 0.093, ess=74, num_evals=200)",
        "reduced": "Result(log_evidence=1.86592 ± 0.093, ess=4, num_evals=200)",
        "chains": "ChainResult(chains=2, steps=100, num_evals=2002)",
        "chain sums": "ChainResult(chains=2, steps=1000, num_evals=2002)",
    }
    assert {name: repr(result) for name, result in kept.items()} == printed
    fit, same = kept["fit"], functools.partial(np.testing.assert_allclose, rtol=1e-5)
    same([fit.mean()["rate"], fit.mean_se()["rate"]], [0.49880567, 0.00271859])
    same(np.average(fit.samples["mu"], weights=np.exp(fit.log_weights)), 1.0032691)
    same(kept["chains"].samples.mean(axis=(0, 1)), [1.0098755, 1.0036082])
    same(kept["chain sums"].mean_se(), [0.06389875, 0.05952428])
    same(kept["sums"].proposals.log_prob(np.zeros(2)), -np.log(8 * np.pi))
    same(fit.reweight(lambda p: 1 - (p["mu"] - 1) ** 2 / 2 - 2 * p["rate"]).log_evidence, 1.226164)


def test_a_filter_from_the_first_release_opens_and_says_what_it_lacks(float32):
    """This file must never be written again either."""
    kept = jaxais.load(KEPT.with_name("version_1_filter.npz"))
    assert repr(kept) == "FilterResult(log_evidence=-31.1064, steps=5)"
    np.testing.assert_allclose([kept.mean()[-1], kept.paths.mean()], [1115.7686, 1098.4545], rtol=1e-6)
    assert "log likelihood -31.1064\n" in kept.summary()
    with pytest.raises(ValueError, match="quantile needs every step's weights"):
        kept.quantile(0.5)


def test_the_file_states_the_order_of_the_leaves():
    node = {"type": "dict", "keys": ["b", "a"], "items": [1, {"type": "tuple", "items": [2, None]}]}
    assert jax.tree.leaves(trees.rebuild(node, lambda leaf: leaf)) == [1, 2]


def test_a_class_of_the_users_comes_back_as_a_dict_or_with_like(tmp_path):
    result = filled(lambda: run(jaxais.pmc(flat), jaxais.Gaussian(Point(np.ones((1, 2)), np.ones(1)), scale=1.0)))
    jaxais.save(tmp_path / "r", result)
    np.testing.assert_array_equal(jaxais.load(tmp_path / "r").samples["a"], result.samples.a)
    assert_same(jaxais.load(tmp_path / "r", like=Point(np.zeros(2), 0.0)), result)
    with pytest.raises(ValueError, match="like must have the saved positions' leaves"):
        jaxais.load(tmp_path / "r", like={"z": np.zeros(2), "a": 0.0})


def test_like_restores_a_filters_states_but_not_its_statistic(tmp_path):
    like = Point(np.ones(2), np.ones(()))
    result = filled(lambda: filtered(like, keep_paths=True, statistic=flat))
    jaxais.save(tmp_path / "r", result)
    assert_same(jaxais.load(tmp_path / "r", like=like), result.replace(state=result.state.replace(_statistic=None)))
    with pytest.raises(ValueError, match="like must have the saved states' leaves"):
        jaxais.load(tmp_path / "r", like=np.ones(3))


def test_like_passes_over_the_flat_proposals_of_a_fit(tmp_path, float32):
    jaxais.save(tmp_path / "r", fit := jaxais.load(KEPT).estimates["fit"])
    loaded = jaxais.load(tmp_path / "r", like=collections.namedtuple("Own", ["mu", "rate"])(0.0, 0.0))
    np.testing.assert_array_equal(loaded.samples.rate, fit.samples["rate"])


def test_float64_is_not_rounded_without_64_bit_types(tmp_path):
    jaxais.save(tmp_path / "r", jaxais.Study(np.ones(3)))
    with jax.enable_x64(False):
        assert jaxais.load(tmp_path / "r").estimates.dtype == np.float64


def rewritten(path, change):
    with zipfile.ZipFile(path, "w") as new, zipfile.ZipFile(KEPT) as old:
        new.writestr("jaxais.json", json.dumps(json.loads(old.read("jaxais.json")) | change))
        with new.open("pickled.npy", "w") as member:
            np.save(member, np.array([print]))


def flipped(path):
    jaxais.save(path, jaxais.Study(np.zeros(1000)))
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(KEPT.read_bytes()[:-30]), "truncated or damaged"),
        (lambda path: path.write_bytes(KEPT.read_bytes()[:500]), "truncated or damaged"),
        (flipped, "truncated or damaged"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_text("my notes"), "is not a jaxais file"),
        (lambda path: np.savez(path, x=[1]), "is not a jaxais file"),
        (lambda path: rewritten(path, {}), "truncated or damaged"),
        (lambda path: rewritten(path, {"version": 99}), "format version 99.*Upgrade"),
        (lambda path: rewritten(path, {"holds": "checkpoint"}), "holds a checkpoint, not a result"),
    ],
)
def test_any_other_file_is_refused_and_never_overwritten(spoil, message, tmp_path):
    spoil(path := tmp_path / "r.npz")
    before = path.read_bytes()
    for call in jaxais.load, lambda path: jaxais.save(path, jaxais.Study(np.ones(3))):
        with pytest.raises(ValueError, match=message):
            call(path)
    assert path.read_bytes() == before


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def fill(file, *_, **__):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    jaxais.save(tmp_path / "r", jaxais.Study(np.ones(3)))
    monkeypatch.setattr(np.lib.format, "write_array", fill)
    with pytest.raises(OSError, match="No space"):
        jaxais.save(tmp_path / "r", jaxais.Study(np.zeros(3)))
    np.testing.assert_array_equal(jaxais.load(tmp_path / "r").estimates, 1)
    assert len(list(tmp_path.iterdir())) == 1


def test_bad_arguments_are_refused(tmp_path):
    study = jaxais.Study(np.ones(3))
    for arguments, message in [
        ((study, tmp_path / "r"), "path must be the path of a file, not a Study"),
        ((tmp_path / "r", np.ones(3)), "result must be what run, run_filter, sample or study returned"),
        ((tmp_path, study), "is a directory"),
        ((tmp_path / "no" / "r", study), "there is no directory"),
    ]:
        with pytest.raises((TypeError, ValueError, OSError), match=message):
            jaxais.save(*arguments)


def test_any_flipped_bit_or_cut_is_called_damage_or_changes_nothing(tmp_path, rng):
    """The second is for what a ZIP holds beside the data, such as dates."""
    path, arrays = tmp_path / "r", {"a": np.arange(3.0), "b": np.ones((2, 2), bool), "c": np.int32(7)}
    container.write(path, "checkpoint", {}, arrays)
    whole = path.read_bytes()
    directory = whole.index(b"PK\1\2")
    bits = [*rng.choice(8 * directory, 1000, replace=False), *range(8 * directory, 8 * len(whole))]
    flips = [whole[: bit // 8] + bytes([whole[bit // 8] ^ 1 << bit % 8]) + whole[bit // 8 + 1 :] for bit in bits]
    for data in flips + [whole[:end] for end in range(64, len(whole), 7)]:
        path.write_bytes(data)
        try:
            np.testing.assert_equal(
                container.read(path, "checkpoint"), ({"version": container.VERSION, "holds": "checkpoint"}, arrays)
            )
        except ValueError as error:
            assert "truncated or damaged" in str(error)


@pytest.mark.parametrize("text", [b"(100000000000000,), }", b"(1000,, }", b"(999,), }"])
def test_a_wrong_shape_is_damage_even_under_a_right_checksum(text, tmp_path):
    jaxais.save(tmp_path / "old", jaxais.Study(np.zeros(1000)))
    with zipfile.ZipFile(tmp_path / "new", "w") as new, zipfile.ZipFile(tmp_path / "old") as old:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"(1000,), }".ljust(30), text.ljust(30)))
    with pytest.raises(ValueError, match="truncated or damaged"):
        jaxais.load(tmp_path / "new")


def test_saving_again_keeps_the_permissions_and_keys_keep_their_types(tmp_path):
    path, keys = tmp_path / "r", [[0.5, 2, 10.0], [np.float32(0.1)], [(1, "a"), (2, "b")], [False, True]]
    study = jaxais.Study([dict.fromkeys(each, np.ones(3)) for each in keys])
    jaxais.save(path, study)
    path.chmod(0o640)
    jaxais.save(path, study)
    assert path.stat().st_mode & 0o777 == 0o640
    assert_same(jaxais.load(path), study)


def test_a_read_only_file_and_an_integrators_state_are_not_replaced(tmp_path):
    state = shutil.copy(KEPT.with_name("version_2_integrator.npz"), tmp_path)
    with pytest.raises(ValueError, match="holds the state of an Integrator"):
        jaxais.save(state, jaxais.Study(np.ones(3)))
    jaxais.save(path := tmp_path / "r", jaxais.Study(np.ones(3)))
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="is read-only"):
        jaxais.save(path, jaxais.Study(np.zeros(3)))
    np.testing.assert_array_equal(jaxais.load(path).estimates, 1)


def test_a_writer_succeeds_though_another_finishes_while_it_is_paused(tmp_path, monkeypatch):
    def let_another_write(descriptor):
        monkeypatch.undo()
        os.utime(descriptor, (0, 0))
        jaxais.save(tmp_path / "r", jaxais.Study(np.zeros(3)))

    monkeypatch.setattr(os, "fsync", let_another_write)
    jaxais.save(tmp_path / "r", jaxais.Study(np.ones(3)))
    np.testing.assert_array_equal(jaxais.load(tmp_path / "r").estimates, 1)
    assert len(list(tmp_path.iterdir())) == 1


def test_two_writers_may_share_a_path(tmp_path):
    def write(n):
        container.write(tmp_path / "shared", "result", {"writer": n}, {"x": np.full(1000, n)})

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(200)))
    header, arrays = container.read(tmp_path / "shared", "result")
    assert set(arrays["x"]) == {header["writer"]}
    assert [path.name for path in tmp_path.iterdir()] == ["shared"]


def test_large_arrays_come_back_in_any_order(tmp_path):
    numbers = np.arange(3 << 19, dtype=np.float32).reshape(3, -1)
    arrays = {"rows": numbers, "columns": numbers.T, "flags": numbers % 3 > 0}
    container.write(tmp_path / "r", "result", {}, arrays)
    np.testing.assert_equal(dict(container.read(tmp_path / "r", "result")[1]), arrays)
