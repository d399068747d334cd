import gc
import importlib.util
import itertools
import os
import shutil
import warnings
from pathlib import Path
from unittest import mock

import chex
import jax
import numpy as np
import pytest

from jaxais.archive import checkpoint, container
from jaxais.runners import pausing

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each worker would claim most of a GPU's memory
jax.config.update("jax_enable_x64", True)
# Tracing is a good third of the suite's time, and these two take a quarter off it.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)

_LONGEST = (
    "tests/auto/",
    "tests/importance/test_protocol.py",
    "tests/importance/test_published.py",
    "tests/numerics/test_kernel.py",
    "tests/test_examples.py",
    "tests/test_lowering.py",
    "tests/weights/test_denominators.py",
)

# What `make test` runs. It touches every package.
_CORE = (
    *(
        "tests/core/",
        "tests/estimates/",
        "tests/fit/",
        "tests/plot/",
        "tests/problems/",
        "tests/proposals/",
        "tests/storage/",
    ),
    *(f"tests/_jax/test_{name}.py" for name in ("assumptions", "process", "scatters")),
    *(f"tests/auto/test_{name}.py" for name in ("arguments", "parts", "plan")),
    *(f"tests/cli/test_{name}.py" for name in ("cli", "sample_command")),
    *(f"tests/hybrid/test_{name}.py" for name in ("runs", "subsets")),
    *(f"tests/importance/test_{name}.py" for name in ("own_rules", "rules")),
    "tests/interop/test_numpy.py",
    *(f"tests/mcmc/test_{name}.py" for name in ("arguments", "diagnostics", "gradient")),
    "tests/models/test_priors.py",
    *(f"tests/numerics/test_{name}.py" for name in ("elementary", "random", "sobol", "special")),
    *(f"tests/runners/test_{name}.py" for name in ("run", "study")),
    *(f"tests/sequential/test_{name}.py" for name in ("filters", "smc")),
    *(f"tests/static/test_{name}.py" for name in ("estimators", "multiple", "quadrature")),
    "tests/test_public_api.py",
    "tests/variational/test_anneal.py",
    *(f"tests/weights/test_{name}.py" for name in ("pareto", "resampling", "transforms")),
)

# A test that needs one of these skips where it is absent. Any other missing module is a failure.
_OPTIONAL = {"arviz", "blackjax", "diffrax", "distributed", "equinox", "flax", "funsor", "hypothesis", "matplotlib"}
_OPTIONAL |= {"bridgestan", "numpyro", "pandas", "platformdirs", "stanli", "sklearn", "statsmodels", "tinygp", "xarray"}

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: _compilations.append(event) if event.endswith("backend_compile_duration") else None
)


def pytest_addoption(parser):
    text = "How many CPU devices to fake. runners/test_devices.py needs eight, and the other tests need two."
    parser.addoption("--devices", type=int, default=8, help=text)
    parser.addoption("--complete", action="store_true", help="Fail a test whose package or device is absent.")


def pytest_configure(config):
    with mock.patch.dict(os.environ):  # the tests' child processes keep the one device that a user has
        chex.set_n_cpu_devices(config.getoption("devices"))
        jax.devices()
    # Workers, child processes and later runs share one cache of compiled programs, which is not the user's.
    os.environ["JAXAIS_CACHE"] = str(config.rootpath / ".programs_cache")


def _skip_if_absent(report, error, config):
    """Turn the failure of a test or a file that lacks an optional package into a skip."""
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    if error is not None and error.name in _OPTIONAL and not config.getoption("complete"):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"Skipped: {error.name} is not installed")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return _skip_if_absent(report, getattr(report.call.excinfo, "value", None), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _skip_if_absent((yield), getattr(call.excinfo, "value", None), item.config)


def pytest_runtest_setup(item):
    for mark in item.iter_markers("devices"):
        if jax.device_count() < mark.args[0]:
            (pytest.fail if item.config.getoption("complete") else pytest.skip)(f"it needs {mark.args[0]} devices")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The longest files start first, so that one worker is not left with one of them when the other has finished."""
    for item in items:
        if item.nodeid.startswith(_CORE):
            item.add_marker(pytest.mark.core)
    items.sort(key=lambda item: not item.nodeid.startswith(_LONGEST))


def pytest_xdist_setupnodes():
    """ArviZ writes a file on its first import of the day, and two workers that do so at once collide."""
    if importlib.util.find_spec("arviz"):
        importlib.import_module("arviz")


@pytest.fixture
def key():
    return jax.random.key(2024)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def float32():
    """JAX as it is by default, without 64-bit types."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def compilations():
    """A function that tells how many programs XLA has compiled so far."""
    return lambda: len(_compilations)


@pytest.fixture
def crashes(monkeypatch):
    """Runs pause after every trip and write a checkpoint. `crashes(call, n)` has `call` die after the n-th write."""
    monkeypatch.setattr(pausing, "_SECONDS_A_BLOCK", 0)
    monkeypatch.setattr(pausing, "_STRIDE", 1)
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_WRITE", 0)

    def crash(call, writes):
        write, count = container.write, itertools.count(1)

        def write_and_die(*arguments):
            write(*arguments)
            if next(count) == writes:
                raise SystemExit

        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(container, "write", write_and_die)
            call()

    return crash


@pytest.fixture
def assert_resumes(tmp_path):
    """`call` ends as an unbroken run does, from a half-finished checkpoint that a release wrote.

    Those files must never be written again: a change to a run's state or to its random numbers needs a migration.
    """

    def check(call, name, version=1):
        path = shutil.copy(Path(__file__).parent / "storage" / f"version_{version}_{name}.npz", tmp_path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The checkpoint .* was written by")
            resumed = call(checkpoint=path)
        chex.assert_trees_all_close(resumed, call(), rtol=1e-6, atol=1e-9)

    return check


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """Executables hold memory and memory maps, so they are dropped now and then. Until then, later tests reuse them."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 3000:
        jax.clear_caches()
