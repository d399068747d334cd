import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxais
from jaxais.auto.driver.machine import Machine
from tests.helpers import LOG_Z, MEAN, assert_same, gaussian, log_gaussian

INIT = {"a": 0.0, "b": np.zeros(1)}


def flat(p):
    return np.column_stack([p["a"], p["b"]])


def values(positions):
    return log_gaussian(flat(positions))


def slopes(positions):
    both = jax.vmap(jax.grad(gaussian))(flat(positions))
    return {"a": both[:, 0], "b": both[:, 1:]}


def make(**options):
    return jaxais.Integrator(INIT, **{"budget": 8000} | options)


def finish(integrator, state, between=lambda state: state):
    while not integrator.done(state):
        positions = integrator.ask(state)
        gradients = slopes(positions) if integrator.wants_gradients(state) else None
        state = integrator.tell(between(state), values(positions), gradients=gradients)
    return integrator.result(between(state))


@pytest.mark.parametrize("gradients", [False, True])
def test_it_finds_the_evidence_and_is_the_machine_of_sample(key, gradients, dtype):
    integrator = make(gradients=gradients, bounds=(-30, np.inf))
    result = finish(integrator, integrator.init(key))
    assert abs(result.log_evidence - LOG_Z) < 5 * result.log_evidence_se < 0.01
    assert abs(result.mean()["b"] - MEAN[1]) < 5 * result.mean_se()["b"]
    assert result.log_evidence.dtype == dtype
    assert (result.num_grad_evals > 0) == gradients
    target = jaxais.from_numpy(values, gradient=slopes if gradients else None, vectorised=True)
    assert_same(result, jaxais.sample(key, target, INIT, budget=8000, bounds=(-30, np.inf)))


def test_sample_does_not_wait_for_the_device_after_every_batch(key, monkeypatch):
    def counted(calls, function):
        return lambda *arguments: calls.append(1) or function(*arguments)

    def compute(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(array, "_value", property(counted(transfers, array._value.fget)))
            patch.setattr(Machine, "_turn", counted(batches, Machine._turn))
            return original(*arguments)

    array, original, transfers, batches = type(jax.numpy.zeros(1)), Machine.compute, [], []
    monkeypatch.setattr(Machine, "compute", compute)
    jaxais.sample(key, gaussian, np.zeros(2), budget=50_000)
    assert 0 < len(transfers) < len(batches) / 2.5


def test_a_state_can_be_saved_between_every_ask_and_tell(key, tmp_path, dtype):
    def through_a_file(state):
        jaxais.save(tmp_path / "state", pickle.loads(pickle.dumps(state)))
        loaded = jaxais.load(tmp_path / "state")
        assert make().done(loaded) or np.array_equal(flat(make().ask(loaded)), flat(make().ask(state)))
        return loaded

    first = make().init(key)
    assert_same(finish(make(), first, through_a_file), finish(make(), first))


def test_a_state_saved_by_format_version_2_goes_on(key):
    state = jaxais.load(Path(__file__).parents[1] / "storage" / "version_2_integrator.npz")
    result = finish(make(), state)
    assert abs(result.log_evidence - LOG_Z) < 5 * result.log_evidence_se < 0.01


def test_a_wrong_tell_is_refused_and_loses_nothing(key):
    integrator = make(gradients=True)
    state = integrator.init(key)
    while not integrator.wants_gradients(state):
        state = integrator.tell(state, values(integrator.ask(state)))
    positions, wanted = integrator.ask(state), finish(integrator, state)
    right, gradients = values(positions), slopes(positions)
    mistakes = {
        f"one number for each of the {len(right)} positions.*unchanged": (right[:-1], gradients),
        "must be an array of real numbers": ([None] * len(right), gradients),
        "gradients were promised": (right, None),
        "gradients must have the shape of the positions": (right, flat(gradients)),
    }
    for message, (log_densities, given) in mistakes.items():
        with pytest.raises((TypeError, ValueError), match=message):
            integrator.tell(state, log_densities, gradients=given)
    positions["a"][:] = 0
    assert_same(finish(integrator, state), wanted)


def test_failed_jobs_are_counted_and_an_error(key):
    state = make().init(key)
    while not make().done(state):
        positions = make().ask(state)
        state = make().tell(state, np.ma.array(values(positions), mask=positions["a"] > 3))
    with pytest.raises(jaxais.SamplingError, match="NaN at") as caught:
        make().result(state)
    assert caught.value.result.num_nan > 0
    with pytest.raises(ValueError, match="nothing to ask"):
        make().ask(state)


def test_misuse_is_refused_by_name(key):
    state = make().init(key)
    mistakes = {
        "not done: it has had 0 of at most 8000": lambda: make().result(state),
        "belongs to an Integrator with other arguments": lambda: make(scale=2.0).ask(state),
        "state must be what init or tell returned": lambda: make().done(key),
        "gradients were not promised": lambda: make().tell(state, values(make().ask(state)), gradients=0),
        "gradients must be True or False": lambda: make(gradients=slopes),
        "cannot be used under jit": lambda: jax.jit(make().init)(key),
        "budget of 100 is too small": lambda: make(budget=100),
    }
    for message, call in mistakes.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
