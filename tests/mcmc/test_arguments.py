"""Bad arguments are refused by name, before anything is compiled."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxais
from jaxais import mcmc
from tests.helpers import standard_normal as f

START = np.ones((3, 2))


def walk():
    return mcmc.random_walk(step_size=1.0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mcmc.random_walk(f, step_size=0), "step_size must be positive"),
        (lambda: mcmc.random_walk(f, step_size=[1, 2, 3, 4]), "step_size has shape"),
        (lambda: mcmc.random_walk(f, step_size=1, rule="glauber"), "rule must be one of"),
        (lambda: mcmc.random_walk(jnp.sin, step_size=1), "log_density must return a scalar"),
        (walk, "This kernel has no log_density"),
        (lambda: mcmc.nuts(3.0), "log_density must be a function"),
        (lambda: mcmc.nuts(f, target_acceptance=1), "target_acceptance must be between 0 and 1"),
        (lambda: mcmc.nuts(f, max_depth=40), "max_depth must be at most 20"),
        (lambda: mcmc.nuts(f, step_size=1, mass="dense"), "with a step_size it tunes nothing"),
        (lambda: mcmc.hmc(f, inverse_mass=[[1, 2], [2, 1]]), "inverse_mass.*positive.definite"),
        (lambda: mcmc.hmc(f, inverse_mass=[1, 1, 1]), "inverse_mass has shape"),
        (lambda: mcmc.hmc(f, num_leapfrog_steps=0), "num_leapfrog_steps must be at least 1"),
        (lambda: mcmc.manifold_mala(f, metric=lambda x: jnp.eye(3), step_size=1), "metric must return"),
        (lambda: mcmc.manifold_mala(f, metric=lambda x: -x, step_size=1), "Chain 0 starts where metric is not"),
        (lambda: mcmc.independent_mh(f, proposal=np.zeros(2)), "proposal must be a Gaussian"),
        (lambda: mcmc.independent_mh(f, proposal=jaxais.Gaussian(np.zeros(3), scale=1)), "proposal draws positions"),
        (lambda: mcmc.independent_mh(f, proposal=jaxais.Uniform([2, 2], [3, 3])), "Chain 0 starts where proposal"),
        (lambda: mcmc.metropolis_hastings(f, propose=lambda k, x: x[0], log_proposal=None), "What propose returned"),
        (
            lambda: mcmc.metropolis_hastings(f, propose=lambda k, x: x, log_proposal=lambda x, y: x),
            "log_proposal must return a scalar",
        ),
        (lambda: mcmc.gibbs(f, blocks=[mcmc.block(0, walk())]), r"none holds x\[1\]"),
        (lambda: mcmc.gibbs(f, blocks=[mcmc.block("beta", walk())]), "select='beta' does not fit"),
        (lambda: mcmc.gibbs(f, blocks=[mcmc.block([0, 0], walk())]), "each once"),
        (lambda: mcmc.gibbs(f, blocks=[walk()]), "blocks must be a list of what mcmc.block returns"),
        (lambda: mcmc.gibbs(f, blocks=mcmc.nuts(f)), "build it without log_density"),
        (lambda: mcmc.gibbs(f, blocks=mcmc.adaptive_direction()), "holds a population"),
        (lambda: mcmc.gibbs(f, blocks=walk(), collapsed=[mcmc.block(0, walk())]), "collapsed blocks need exact"),
        (lambda: mcmc.discrete(f, values=[1, 1]), "values must be distinct"),
        (lambda: mcmc.arms(f, points=[0, 1, 2]), "arms moves one coordinate"),
        (lambda: mcmc.ia2rms(f, points=[0, 1, 2], capacity=2), "capacity must be at least 3"),
        (lambda: mcmc.fuss(f, grid=[0, 2, 1]), "grid must be strictly increasing"),
        (lambda: mcmc.adaptive_direction(f), r"needs 2d \+ 2 = 6 chains"),
        (lambda: mcmc.parallel_tempering(f, kernel=walk(), inverse_temperatures=[1, 4]), "falling from 1"),
        (lambda: mcmc.orthogonal_mcmc(f, kernel=walk()), "either proposal or scale"),
    ],
)
def test_a_bad_kernel(key, make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxais.run(key, make(), START, num_steps=2)


@pytest.mark.parametrize(
    ("start", "options", "words"),
    [
        (1.0, {}, "positions needs the same non-empty leading axis"),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, "positions needs the same non-empty leading axis"),
        (START, {"thin": 3}, "num_steps must be a multiple of thin"),
        (START, {"num_warmup": -1}, "num_warmup must be at least 0"),
    ],
)
def test_a_bad_run(key, start, options, words):
    with pytest.raises(ValueError, match=words):
        jaxais.run(key, mcmc.nuts(f), start, num_steps=10, **options)


def test_mismatched_samplers_and_starts(key):
    proposals = jaxais.Gaussian(START, scale=1.0)
    with pytest.raises(TypeError, match=r"positions must be .* not proposals"):
        jaxais.run(key, mcmc.nuts(f), proposals, num_steps=2)
    with pytest.raises(ValueError, match="num_warmup and thin are for Markov kernels"):
        jaxais.run(key, jaxais.pmc(f), proposals, num_steps=2, num_warmup=5)
    with pytest.raises(TypeError, match="holds integers, which its kernel cannot move"):
        jaxais.run(key, mcmc.gibbs(f, blocks=walk()), np.ones((3, 2), int), num_steps=2)


def test_chains_start_from_a_series_of_pandas(key):
    start, kernel = (
        pytest.importorskip("pandas").Series([0.0, 1.0]),
        jaxais.random_walk(lambda x: -x * x, step_size=1.0),
    )
    assert jaxais.run(key, kernel, start, num_steps=2000).samples.shape == (2, 2000)
