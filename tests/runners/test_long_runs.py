"""Checkpoints, progress and Ctrl-C, for `run` and `study`. Those of `sample` are beside its other tests."""

import contextlib
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxais
from jaxais.archive import container, identity
from jaxais.cli.bench.answers import Level
from jaxais.core.module import Module
from jaxais.runners import pausing
from tests.helpers import assert_same, gaussian, log_gaussian

KEY = jax.random.key(0)
START = jaxais.Gaussian(np.zeros((3, 2)), scale=2.0)


def layered(shift=0.0, step_size=1.0):
    return jaxais.pi_mais(Partial(gaussian, shift=shift), samples_per_proposal=20, step_size=step_size)


def run(key=KEY, sampler=None, start=START, num_steps=30, **options):
    return jaxais.run(key, sampler or layered(), start, num_steps=num_steps, **options)


def chains(**options):
    kernel = jaxais.mala(gaussian)
    return jaxais.run(KEY, kernel, np.zeros((2, 2)), num_steps=2, num_warmup=28, **options)


def filtered(steps=12, particles=100, **options):
    filter = jaxais.sequential.bootstrap_filter(Level(), num_particles=particles)
    return jaxais.sequential.run_filter(jax.random.key(2024), filter, np.linspace(0, 3, steps), **options)


def study(key=KEY, shift=0.0, repeats=59, **options):
    def estimate(key):
        return {"value": gaussian(jax.random.normal(key, (2,)), shift), "heads": jax.random.bernoulli(key)}

    return jaxais.study(key, estimate, repeats=repeats, batch_size=2, **options)


def test_an_accelerator_takes_its_steps_in_strides_and_can_stop_between_them(crashes, monkeypatch, tmp_path):
    wanted, stops, move_to = run(), [], pausing.ProgressBar.move_to
    monkeypatch.setattr(pausing, "is_on_cpu", lambda _: False)
    monkeypatch.setattr(pausing, "_STRIDE", 8)
    monkeypatch.setattr(pausing.ProgressBar, "move_to", lambda bar, done: stops.append(done) or move_to(bar, done))
    unbroken = run()
    chex.assert_trees_all_close(unbroken, wanted, atol=1e-9)
    assert stops == [1, 9, 17, 25, 30, 30]
    crashes(lambda: run(checkpoint=tmp_path / "state"), 2)
    assert_same(run(checkpoint=tmp_path / "state"), unbroken)
    assert stops[-4:] == [17, 25, 30, 30]


@pytest.mark.parametrize("call", [run, chains, study])
def test_stopped_again_and_again_it_ends_as_an_unbroken_run_does(call, crashes, tmp_path, capsys):
    """Each has 30 pieces of work, so if any were done twice, the last crash would come too late."""
    path, wanted = tmp_path / "state", call()
    for writes in 1, 12, 15:
        crashes(lambda: call(checkpoint=path), writes)
    with pytest.raises(pytest.fail.Exception, match="DID NOT RAISE"):
        crashes(lambda: assert_same(call(checkpoint=path), wanted), 4)
    assert capsys.readouterr().err == ""
    assert_same(call(checkpoint=str(path), progress=True), wanted)
    assert re.search(r"steps: 100%.* 30/30 |repetitions: 100%.* 59/59 ", capsys.readouterr().err)
    assert [file.name for file in tmp_path.iterdir()] == ["state"]


def test_a_run_in_pieces_leaves_its_arguments_alive():
    run(progress=True)
    np.testing.assert_array_equal(START.means, 0)


class Counting(Module):
    """A user's sampler, whose state holds a key and a Python number."""

    def init(self, key, start, **_):
        return key, 0.0

    def step(self, key, state):
        own, draw = jax.random.split(state[0])
        return (own, state[1] + jax.random.uniform(draw, dtype=jnp.float32)), state[1]

    def result(self, state, draws=None):
        return Total(state[1])


class Total(Module):
    value: jax.Array

    def check(self):
        return self


def test_any_state_of_a_users_sampler_resumes(crashes, tmp_path):
    crashes(lambda: run(sampler=Counting(), checkpoint=tmp_path / "state"), 5)
    assert_same(run(sampler=Counting(), checkpoint=tmp_path / "state"), jax.jit(run)(KEY, Counting()))


@pytest.mark.parametrize(
    ("call", "changes", "message"),
    [
        (run, {"key": jax.random.key(1)}, "key"),
        (run, {"sampler": layered(shift=0.5)}, "log_density"),
        (run, {"sampler": jaxais.pi_mais(lambda x: x[0], samples_per_proposal=20, step_size=1.0)}, "log_density"),
        (run, {"sampler": layered(step_size=2.0)}, "the sampler or its settings"),
        (run, {"sampler": jaxais.apis(layered().log_density)}, "the sampler or its settings"),
        (run, {"start": jaxais.Gaussian(np.ones((3, 2)), scale=2.0)}, "start"),
        (run, {"num_steps": 31, "key": jax.random.key(1)}, r"num_steps \(was 30, now 31\), key"),
        (study, {"key": jax.random.key(1)}, "key"),
        (study, {"shift": 0.5}, "estimate, in its sampler, its target or its data"),
        (study, {"repeats": 60}, r"repeats \(was 59, now 60\)"),
    ],
)
def test_another_run_is_refused_by_what_differs(call, changes, message, tmp_path):
    call(checkpoint=(path := tmp_path / "state"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"What differs: {message}\."):
        call(checkpoint=path, **changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize("call", [run, chains, study])
def test_a_checkpoint_of_the_first_release_still_resumes(call, assert_resumes):
    assert_resumes(call, call.__name__)


def test_so_do_those_of_the_second(key, assert_resumes):
    amis, start = jaxais.amis(gaussian, num_samples=200), jaxais.Gaussian([0.0, 0.0], scale=2.0)
    assert_resumes(lambda **options: jaxais.run(key, amis, start, num_steps=12, **options), "amis", 2)
    assert_resumes(filtered, "filter", 2)


def test_arrays_that_have_changed_places_are_found_by_name(crashes, tmp_path):
    crashes(lambda: run(checkpoint=tmp_path / "state"), 3)
    header, arrays = container.read(tmp_path / "state", "checkpoint")
    container.write(tmp_path / "state", "checkpoint", header, dict(reversed(arrays.items())))
    assert_same(run(checkpoint=tmp_path / "state"), run())


def test_so_does_one_that_also_kept_the_loop_which_drew_its_start(key, assert_resumes):
    sampler = jaxais.sequential.tempered_smc(gaussian, num_particles=200)
    start = jaxais.StudentT([0.0, 0.0], df=5, scale=5.0)
    assert_resumes(lambda **options: jaxais.run(key, sampler, start, num_steps=8, **options), "tempered")


def test_after_an_upgrade_a_run_is_known_by_its_first_piece_of_work(crashes, tmp_path, monkeypatch):
    crashes(lambda: run(checkpoint=tmp_path / "state"), 12)
    path, writer = tmp_path / "state", re.escape(identity.software())
    before = path.read_bytes()
    monkeypatch.setattr(identity, "software", lambda: "a later release")
    monkeypatch.setattr(identity.fingerprints, "digest", lambda *_: "another trace")
    for changes in (
        {"start": START.moved_to(np.ones((3, 2)))},
        {"sampler": layered(0.01)},
        {"sampler": layered(0.0, 1.01)},
    ):
        with pytest.raises(ValueError, match=f"What differs: the outcome of the first piece.*written by {writer}"):
            run(checkpoint=path, **changes)
    with pytest.raises(ValueError, match=r"What differs: num_steps \(was 30, now 31\), key; it was written by"):
        run(jax.random.key(1), checkpoint=path, num_steps=31)
    assert path.read_bytes() == before

    header, arrays = container.read(path, "checkpoint")
    container.write(
        tmp_path / "reshaped", "checkpoint", header, arrays | {"outputs/samples": arrays["outputs/samples"][1:]}
    )
    with pytest.warns(RuntimeWarning, match=f"written by {writer}, and this is a later release") as caught:
        with pytest.raises(ValueError, match="What differs: the shapes of the state"):
            run(checkpoint=tmp_path / "reshaped")
        for _ in range(2):  # by the second time, the file is the later release's own
            assert_same(run(checkpoint=path), run())
    assert len(caught) == 2


def test_a_change_inside_python_code_is_noticed(crashes, tmp_path):
    data = {"shift": 0.0}
    target = jaxais.from_numpy(lambda x: log_gaussian(x - data["shift"]), vectorised=True)
    sampler = jaxais.importance_sampling(target, samples_per_proposal=20)
    calls = {
        "run": lambda **options: run(sampler=sampler, **options),
        "study": lambda **options: jaxais.study(KEY, lambda k: target(jax.random.normal(k, 2)), repeats=20, **options),
    }
    for name, call in calls.items():
        crashes(lambda call=call, name=name: call(checkpoint=tmp_path / name), 3)
        data["shift"] += 0.01
        with pytest.raises(ValueError, match="What differs: log_density, whose Python code"):
            call(checkpoint=tmp_path / name)
        data["shift"] = 0.0
        assert_same(call(checkpoint=tmp_path / name), call())


def test_other_files_and_places_are_refused(tmp_path):
    study(checkpoint=tmp_path / "study")
    jaxais.save(tmp_path / "result", jaxais.Study(np.ones(2)))
    (tmp_path / "cut").write_bytes((tmp_path / "study").read_bytes()[:-9])
    (tmp_path / "notes").write_text("mine")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    messages = {
        "study": "was study and is now run",
        "result": "holds a result, not a checkpoint",
        "cut": "truncated",
        "notes": "not a jaxais file",
        "no/state": "there is no directory",
    }
    for name, message in messages.items():
        with pytest.raises((ValueError, OSError), match=message):
            run(checkpoint=tmp_path / name)
    with pytest.raises(ValueError, match="checkpoint cannot be used under jit"):
        jax.jit(lambda: run(checkpoint=tmp_path / "new"))()
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_on_a_full_disk_the_run_goes_on_and_the_last_checkpoint_stays(crashes, tmp_path, monkeypatch):
    def fill(file, *_, **__):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    crashes(lambda: run(checkpoint=tmp_path / "state"), 7)
    before = (tmp_path / "state").read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fill)
    with pytest.warns(RuntimeWarning, match="No space left.*goes on") as caught:
        assert_same(run(checkpoint=tmp_path / "state"), run())
    assert len(caught) == 1
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_progress_redraws_one_line(capsys):
    run(progress=True)
    shown = capsys.readouterr().err
    assert re.fullmatch(r"\rsteps: +0%.* 0/30 .*\rsteps: 100%.* 30/30 \[\d\d:\d\d.*\n", shown)


CHILD = """
import sys, jax
jax.config.update("jax_enable_x64", True)
from jaxais.archive import checkpoint
from jaxais.runners import pausing
from tests.runners.test_long_runs import filtered, run
"""


@contextlib.contextmanager
def child(code, *arguments):
    command = [sys.executable, "-c", CHILD + code, *arguments]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def test_sigkill_in_the_middle_of_a_write_loses_nothing(tmp_path):
    code = """
import itertools, os, time
pausing._SECONDS_A_BLOCK = checkpoint._SECONDS_BETWEEN_WRITES = checkpoint._WORK_PER_WRITE = 0
writes = itertools.count()
os.fsync = lambda _: next(writes) < 9 or print(flush=True) or time.sleep(600)
run(checkpoint=sys.argv[1])
"""
    with child(code, path := tmp_path / "state") as process:
        assert process.stdout.readline()
    assert process.returncode == -signal.SIGKILL
    assert container.read(path, "checkpoint")[1]["steps"] == 9
    assert len(list(tmp_path.iterdir())) == 2
    assert_same(run(checkpoint=path), run())
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("call", ["run(num_steps=10**9, keep_samples=False)", "filtered(10**6, 100_000)"])
def test_ctrl_c_ends_a_run_of_hours(call):
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
enter = jax.block_until_ready
jax.block_until_ready = lambda x: print(flush=True) or enter(x)
"""
    with child(code + call) as process:
        assert all(process.stdout.readline() for _ in range(4))
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT
