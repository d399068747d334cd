"""The studies whose checkpoints the first release wrote, in float32, each stopped after two repetitions of three."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxais


def normal(x):
    return -jnp.sum(x**2) / 2


class Walk(jaxais.sequential.StateSpaceModel):
    def initial(self, key):
        return jax.random.normal(key)

    def transition(self, key, previous, t):
        return previous / 2 + jax.random.normal(key)

    def log_observation(self, state, observation, t):
        return normal(state - observation)


def errors(key):
    """The standard error has since been corrected."""
    return jaxais.run(
        key, jaxais.amis(normal, num_samples=40), jaxais.Gaussian([0.0], scale=2.0), num_steps=4
    ).log_evidence_se


def results(key):
    """Each has since gained arrays. Three draws cannot fit a covariance in three dimensions, which raises an alarm."""
    sampler = jaxais.eamis(normal, num_samples=3)
    return {
        "eamis": jaxais.run(key, sampler, jaxais.Gaussian(np.full(3, 6, np.float32), scale=1.0), num_steps=2),
        "filter": jaxais.sequential.run_filter(
            key, jaxais.sequential.bootstrap_filter(Walk(), num_particles=9), jnp.ones(3)
        ),
    }


def study(estimate, path):
    return jaxais.study(jax.random.key(1), estimate, repeats=3, batch_size=1, checkpoint=path).estimates
