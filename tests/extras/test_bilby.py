import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import bilby
import numpy as np
import pytest
from bilby.core import prior
from scipy import special, stats

# A time far from zero, which float32 could not resolve; a phase on the seam of its circle; and a constant.
TIME, PERIOD = 1126259642.4, 2 * np.pi
TRUTH = stats.norm(0, np.hypot(1, 0.1)).logpdf(1) + np.log(special.i0e(100) / 0.2) + 2


class Likelihood(bilby.Likelihood):
    def __init__(self, most_calls=np.inf):
        super().__init__()
        self.calls, self.most_calls = 0, most_calls

    def log_likelihood(self, parameters):
        self.calls += 1
        if self.calls > self.most_calls:
            signal.raise_signal(signal.SIGTERM)
        return log_likelihood(parameters)

    def noise_log_likelihood(self):
        return -7.0


def log_likelihood(p):
    squares = ((p["a"] - 1) / 0.1) ** 2 + ((p["time"] - TIME) / 0.005) ** 2
    return p["c"] - squares / 2 - np.log(PERIOD * 0.1 * 0.005) + 100 * (np.cos(p["phase"]) - 1)


def priors():
    moment, phase = prior.Uniform(TIME - 0.1, TIME + 0.1), prior.Uniform(0, PERIOD, boundary="periodic")
    return {"a": prior.Gaussian(0, 1), "time": moment, "phase": phase, "c": 2.0}


def run(folder, sampler="jaxais", likelihood=None, given=None, **options):
    return bilby.run_sampler(
        likelihood or Likelihood(), given or priors(), outdir=str(folder), sampler=sampler, **options
    )


def test_it_gives_the_exact_evidence_and_agrees_with_dynesty(tmp_path):
    ours = run(tmp_path, budget=20_000, seed=1, npool=2, nlive=300)
    assert abs(ours.log_evidence - TRUTH) < 4 * ours.log_evidence_err < 0.01
    assert ours.log_bayes_factor == pytest.approx(ours.log_evidence + 7)
    posterior = bilby.read_in_result(outdir=str(tmp_path), label="label").posterior
    np.testing.assert_allclose(posterior["log_likelihood"], log_likelihood(posterior) + 7, atol=1e-3)
    assert abs(np.mean(posterior["phase"] < np.pi) - 0.5) < 4 * np.sqrt(0.5 / len(posterior))

    theirs = run(
        tmp_path,
        "dynesty",
        label="dynesty",
        nlive=200,
        sample="acceptance-walk",
        naccept=10,
        seed=1,
        check_point_plot=False,
    )
    assert abs(ours.log_evidence - theirs.log_evidence) < 4 * theirs.log_evidence_err
    assert abs(ours.information_gain - theirs.information_gain) < 4 * theirs.log_evidence_err
    for name in "a", "time", "phase":
        assert stats.ks_2samp(posterior[name], theirs.posterior[name]).pvalue > 1e-4, name


def test_a_constraint_renormalises_the_prior_and_a_pool_of_ones_own_stays_open(tmp_path):
    given = prior.PriorDict(
        priors() | {"twice": prior.Constraint(0, np.inf)}, conversion_function=lambda p: p | {"twice": 2 * p["a"]}
    )
    with ThreadPoolExecutor(2) as pool:
        result = run(tmp_path, given=given, budget=20_000, seed=2, pool=pool, save=False)
        assert pool.submit(abs, -1).result() == 1
    assert abs(result.log_evidence - TRUTH - np.log(2)) < 0.02  # bilby estimates that factor to two or three digits


def test_a_run_that_a_signal_stopped_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxais.archive.checkpoint._SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr("jaxais.archive.checkpoint._WORK_PER_WRITE", 0)
    with pytest.raises(SystemExit, match="130"):
        run(tmp_path, likelihood=Likelihood(15_000), budget=20_000)
    result = run(tmp_path, likelihood=(rest := Likelihood()), budget=20_000)
    assert rest.calls < 7000
    assert abs(result.log_evidence - TRUTH) < 5 * result.log_evidence_err
    assert not list(tmp_path.glob("jaxais_label/*"))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("handle", [None, threading.Lock()], ids=["copied", "in turn"])
def test_threads_do_not_share_the_parameters_that_a_likelihood_keeps(tmp_path, handle):
    class Keeping(bilby.Likelihood):
        def log_likelihood(self):
            time.sleep(1e-6)  # another thread takes over here
            return log_likelihood(self.parameters)

    likelihood = Keeping()
    likelihood.handle = handle  # a lock cannot be copied
    with ThreadPoolExecutor(4) as pool:
        result = run(tmp_path, likelihood=likelihood, budget=20_000, seed=2, pool=pool, save=False)
    assert abs(result.log_evidence - TRUTH) < 4 * result.log_evidence_err < 0.01
