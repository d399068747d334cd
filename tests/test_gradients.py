"""Every derivative that the library returns is right, by a closed form, or is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import stats

import jaxais
from jaxais import hybrid, mcmc, sequential, static, variational
from tests.helpers import assert_unbiased

pytestmark = pytest.mark.usefixtures("float32")

KEY = jax.random.key(0)
WIDE = jaxais.Gaussian(np.float32(0), scale=2.0)


def over_keys(function, count=24):
    return jax.jit(lambda keys: jax.lax.map(function, keys))(jax.random.split(KEY, count))


class Linear(sequential.StateSpaceModel):
    a: float

    def initial(self, key):
        return jax.random.normal(key)

    def transition(self, key, previous, t):
        return self.a * previous + jax.random.normal(key)

    def log_observation(self, state, observation, t):
        return norm.logpdf(observation, state)

    def log_transition(self, previous, state, t):
        return norm.logpdf(state, self.a * previous)

    def predict(self, previous, t):
        return self.a * previous


class Guided(Linear):
    def propose(self, key, previous, observation, t):
        return (self.a * previous + observation) / 2 + jax.random.normal(key)

    def log_proposal(self, previous, state, observation, t):
        return norm.logpdf(state, (self.a * previous + observation) / 2)


def kalman(a, series):
    mean, variance, total = 0.0, 1.0, 0.0
    for y in series:
        mean, variance = a * mean, a * a * variance + 1
        total += norm.logpdf(y, mean, jnp.sqrt(variance + 1))
        mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
    return jnp.stack([total, mean, jnp.sqrt(variance)])


@pytest.mark.parametrize(
    "make",
    [
        lambda a: sequential.bootstrap_filter(Linear(a), num_particles=3000),
        lambda a: sequential.auxiliary_filter(Guided(a), num_particles=3000, num_resampled=2000),
        lambda a: sequential.improved_auxiliary_filter(Linear(a), num_particles=200),
    ],
)
def test_a_filter_has_the_derivatives_of_kalmans(make):
    series = np.full(10, 3.0)

    def estimates(a, key):
        result = sequential.run_filter(key, make(a), series)
        return jnp.stack([result.log_evidence, result.mean()[-1], result.std()[-1]])

    found = over_keys(lambda key: jax.jacfwd(estimates)(0.5, key))
    assert_unbiased(found, jax.jacfwd(kalman)(0.5, series))
    assert np.std(found[:, 0]) < 2


class Switching(sequential.StateSpaceModel):
    """Its state is 0 or 1, held as a real number, so only the threshold in its draws shows that it is discrete."""

    stay: float

    def initial(self, key):
        return jax.random.bernoulli(key, self.stay).astype(float)

    def transition(self, key, previous, t):
        return jnp.where(jax.random.uniform(key) < self.stay, previous, 1 - previous)

    def log_observation(self, state, observation, t):
        return norm.logpdf(observation, 2 * state)


class Scored(Switching):
    def log_initial(self, state):
        return jnp.log(jnp.where(state == 1, self.stay, 1 - self.stay))

    def log_transition(self, previous, state, t):
        return jnp.log(jnp.where(state == previous, self.stay, 1 - self.stay))


def test_discrete_states_get_a_score_term_or_are_refused_without_their_density():
    series = np.array([2.1, 1.7, 2.5, -0.3, 0.2, 0.4])

    def forward(stay):
        mass = jnp.stack([1 - stay, stay])
        for y in series:
            mass = (stay * mass + (1 - stay) * mass[::-1]) * stats.norm.pdf(y, [0, 2])
        return jnp.log(mass.sum())

    def log_evidence(stay, key, model=Scored):
        return sequential.run_filter(
            key, sequential.bootstrap_filter(model(stay), num_particles=2000), series
        ).log_evidence

    slopes = jax.jit(jax.grad(lambda stays: jax.vmap(log_evidence)(stays, jax.random.split(KEY, 24)).sum()))
    assert_unbiased(slopes(np.full(24, 0.6)), jax.grad(forward)(0.6))
    with pytest.raises(TypeError, match="Add log_transition to the class Switching"):
        jax.eval_shape(jax.grad(lambda stay: log_evidence(stay, KEY, Switching)), 0.6)


def joint(theta, z):
    """z ~ N(θ₀, 1), and an observation 2 ~ N(z, θ₁)."""
    return norm.logpdf(z, theta[0]) + norm.logpdf(2.0, z, theta[1])


def exact(theta):
    """The mean, the standard deviation and the log evidence."""
    variance = 1 / (1 + theta[1] ** -2)
    mean = variance * (theta[0] + 2 / theta[1] ** 2)
    return jnp.stack([mean, jnp.sqrt(variance), norm.logpdf(2.0, theta[0], jnp.hypot(1, theta[1]))])


def chains(kernel, key=KEY, **options):
    return jaxais.run(key, kernel, jnp.ones(8), num_steps=300, num_warmup=30, **options)


def online(key, theta):
    start = theta[0] + jax.random.normal(jax.random.fold_in(key, 1), (1000,))
    log_prior = lambda z: theta[0] * z - z**2 / 2  # noqa: E731  # its constant depends on θ, and is left out
    likelihood = lambda z, y, t: norm.logpdf(y, z, theta[1] * 2**0.5) + jnp.log(8 * jnp.pi * theta[1] ** 2) / 4  # noqa: E731
    return sequential.ibis(key, log_prior, likelihood, np.full(2, 2.0), start=start, num_moves=2, ess_share=1)


def stopped(key, theta):
    """The chains draw from a wide density that moves with θ, which must not count."""
    block = mcmc.block(lambda z: z, lambda key, _: theta[0] + 1.5 * jax.random.normal(key))
    run = jaxais.run(key, mcmc.gibbs(blocks=[block]), jnp.zeros(50), num_steps=40, num_warmup=0)
    return static.gibbs_stopper(run, Partial(joint, theta), log_sweep=lambda _, z: norm.logpdf(z, theta[0], 1.5))


RUNS = {
    "gibbs_stopper": stopped,
    "fuse": lambda key, theta: jaxais.fuse(jax.vmap(RUNS["rejection"], (0, None))(jax.random.split(key), theta)),
    "tempered_smc": lambda key, theta: jaxais.run(
        key, sequential.tempered_smc(Partial(joint, theta), num_moves=3), WIDE, num_steps=4
    ),
    "ibis": online,
    "rejection": lambda key, theta: static.rejection(key, Partial(joint, theta), WIDE, log_bound=0, num_samples=1000),
    "random_walk": lambda key, theta: chains(jaxais.random_walk(lambda z: joint(theta, z), step_size=1.5), key),
    "bounded nuts": lambda key, theta: chains(jaxais.nuts(Partial(joint, theta), step_size=0.1, bounds=(-9, 9)), key),
}


@pytest.mark.parametrize("name", RUNS)
def test_moments_and_evidences_follow_fishers_identity(name):
    def estimates(theta, key):
        result = RUNS[name](key, theta)
        evidence = [result.log_evidence] if hasattr(result, "log_evidence") else []
        return jnp.stack([result.expectation(lambda z: z) / 2 + result.mean() / 2, result.std(), *evidence])

    theta = jnp.array([0.3, 0.8])
    found = over_keys(lambda key: jax.jacrev(estimates)(theta, key))
    assert_unbiased(found, jax.jacrev(exact)(theta)[: found.shape[1]])
    assert np.std(found, axis=0).max() < 0.15


def test_quadrature_has_the_derivative_of_its_rule():
    theta = jnp.array([0.3, 0.8])
    found = jax.jit(jax.grad(lambda theta: static.gauss_hermite(Partial(joint, theta), WIDE, order=60).log_evidence))
    np.testing.assert_allclose(found(theta), jax.jacrev(exact)(theta)[2], rtol=1e-3)


def test_second_derivatives_are_right_too():
    theta = jnp.array([0.3, 0.8])
    found = over_keys(lambda key: jax.hessian(lambda theta: RUNS["rejection"](key, theta).log_evidence)(theta))
    assert_unbiased(found, jax.hessian(exact)(theta)[2])


def test_fixed_proposals_have_the_gradient_of_the_importance_weighted_bound():
    """With one draw that is the ELBO, whose slope in the mean m of a unit proposal is −m for a standard normal."""

    def bound(mean, key):
        sampler = jaxais.importance_sampling(norm.logpdf, samples_per_proposal=1)
        return jaxais.run(key, sampler, jaxais.Gaussian(mean, scale=1.0), num_steps=1).log_evidence

    assert_unbiased(over_keys(lambda key: jax.grad(bound)(1.5, key), 400), -1.5)


def test_a_rare_events_probability_has_the_derivative_in_its_distribution():
    def log_probability(mean, key):
        nominal = jaxais.Gaussian(mean, scale=1.0)
        return static.cross_entropy(key, lambda x: x, nominal, threshold=3.0, num_samples=1000).log_evidence

    assert_unbiased(over_keys(lambda key: jax.grad(log_probability)(0.0, key)), stats.norm.pdf(3) / stats.norm.sf(3))


def shifted(x):
    return lambda z: norm.logpdf(z, x)


def weighted(x):
    return static.multiple_importance(KEY, shifted(x), WIDE, num_rounds=20)


def walk(x, **options):
    return chains(jaxais.random_walk(shifted(x), step_size=1.0), **options)


def filter_of(x):
    return sequential.bootstrap_filter(Linear(x), num_particles=9)


def mixture(x):
    return jaxais.Mixture(jaxais.Gaussian([[0.0], [1.0]], scale=1.0), jnp.stack([x, 1 - x]))


REFUSED = [
    ("quantile", lambda x: weighted(x).quantile(0.5)),
    ("resample", lambda x: weighted(x).resample(KEY, 3)),
    ("compress", lambda x: static.compress(KEY, weighted(x), num_samples=3, method="resample").mean()),
    (
        "a Dictionary",
        lambda x: static.Dictionary(0.0, capacity=2, bandwidth=1.0).add(np.ones(2), x + np.ones(2)).weights,
    ),
    ("samples", lambda x: walk(x).samples),
    ("quantile", lambda x: walk(x).quantile(0.5)),
    ("this part of a run of Markov chains", lambda x: walk(x).positions),
    ("this part of a run of Markov chains", lambda x: walk(x, keep_samples=False).mean()),
    (
        "this part of a run of Markov chains",
        lambda x: chains(
            hybrid.pseudo_marginal(lambda _, z: -((z - x) ** 2), kernel=mcmc.random_walk(step_size=1))
        ).mean(),
    ),
    (
        "this kernel with respect to bounds",
        lambda x: chains(mcmc.random_walk(jnp.cos, step_size=1, bounds=(x, 2))).mean(),
    ),
    ("smooth", lambda x: sequential.smooth(KEY, filter_of(x), np.ones(3))),
    ("paths", lambda x: sequential.run_filter(KEY, filter_of(x), np.ones(3), keep_paths=True).paths),
    (
        "smc_squared",
        lambda x: (
            sequential.smc_squared(KEY, jnp.cos, lambda z: filter_of(x + z), [1.0], start=np.arange(4.0)).log_evidence
        ),
    ),
    ("aloe", lambda x: static.aloe(KEY, np.eye(2), x, num_samples=9).log_evidence),
    ("cross_entropy", lambda x: static.cross_entropy(KEY, jnp.sum, WIDE, threshold=x, num_samples=9).log_evidence),
    (
        "monte_carlo",
        lambda x: static.monte_carlo(KEY, lambda key: 1.0 * jax.random.bernoulli(key, x), num_samples=9).mean(),
    ),
    (
        "rejection_abc",
        lambda x: hybrid.rejection_abc(
            KEY, jax.random.normal, lambda _, z: z + x, 0.0, tolerance=1, num_samples=9
        ).mean(),
    ),
    (
        "estimates with respect to the weights",
        lambda x: jaxais.run(KEY, jaxais.importance_sampling(jnp.sum), mixture(x), num_steps=1).log_evidence,
    ),
]


@pytest.mark.parametrize(("name", "function"), REFUSED, ids=[name for name, _ in REFUSED])
def test_what_has_no_derivative_is_refused_by_name(name, function):
    with pytest.raises(TypeError, match=f"cannot differentiate {name}"):
        jax.eval_shape(jax.grad(lambda x: function(x).sum()), 0.5)


def below(edge):
    """Its log evidence has the slope 0.29 at 1, all of which comes from the edge."""
    return lambda z: jnp.where(z < edge, norm.logpdf(z), -jnp.inf)


class Clipped(Linear):
    def log_observation(self, state, observation, t):
        return jax.scipy.stats.uniform.logpdf(observation, state - 2, 4)


class Stepping(Guided):
    def log_initial(self, state):
        return norm.logpdf(state)

    def transition(self, key, previous, t):
        return previous + self.a * jax.random.uniform(key, minval=-1)

    def log_transition(self, previous, state, t):
        return jax.scipy.stats.uniform.logpdf(state, previous - self.a, 2 * self.a)


def stepping(make, x, run=lambda *given: sequential.run_filter(*given).log_evidence):
    return run(KEY, make(Stepping(x), num_particles=64), np.ones(2))


def boxes(edge):
    return jaxais.as_proposals([jaxais.Uniform(-6.0, edge), jaxais.Uniform(-1.0, 6.0)])


def drawn(log_density, proposals=WIDE):
    return static.multiple_importance(KEY, log_density, proposals, num_rounds=4000)


JUMPING = {
    "an edge": lambda x: drawn(below(x)).mean(),
    "a finite step": lambda x: drawn(lambda z: norm.logpdf(z) + (z > x)).log_evidence,
    "moving draws": lambda x: drawn(below(1.0), jaxais.Gaussian(x, scale=2.0)).log_evidence,
    "chains": lambda x: chains(jaxais.random_walk(below(x + 0.1), step_size=1.0, bounds=(-9, 9))).mean(),
    "boxes": lambda x: drawn(norm.logpdf, boxes(x)).log_evidence,
    "boxes that encode": lambda x: variational.importance_weighted_bound(KEY, norm.logpdf, boxes(x), num_samples=99),
    "a bound": lambda x: variational.importance_weighted_bound(KEY, below(x), WIDE, num_samples=99),
    "an encoder": lambda x: variational.importance_weighted_bound(
        KEY, below(1.0), jaxais.Gaussian(x, scale=2.0), num_samples=99
    ),
    "wake-sleep": lambda x: variational.wake_phase(KEY, below(x), WIDE, num_samples=99),
    "a guided filter": lambda x: stepping(sequential.guided_filter, x),
    "a marginal filter": lambda x: stepping(sequential.improved_auxiliary_filter, x),
    "a smoother": lambda x: stepping(sequential.bootstrap_filter, x, sequential.smoothed_log_likelihood),
    "a filter": lambda x: (
        sequential.run_filter(KEY, sequential.bootstrap_filter(Clipped(x), num_particles=99), np.ones(3)).log_evidence
    ),
}


@pytest.mark.parametrize("name", JUMPING)
def test_a_jump_that_moves_against_the_draws_is_refused(name):
    with pytest.raises(jax.errors.JaxRuntimeError, match="cannot differentiate this estimate, since an edge"):
        jax.jit(jax.grad(JUMPING[name]))(1.0).block_until_ready()


def test_jumps_that_stay_and_kinks_that_move_are_differentiated():
    def log_density(x, u):
        """Even on (0, x) after rescaling, with a step of size x, a kink at x / 2, and a far edge that moves."""
        value = jax.scipy.stats.uniform.logpdf(x * u, 0, x) + x * (u > 0.3) + jnp.where(u > x / 2, x / 2 - u, 0)
        return jnp.where(u < 5 * x, value, -jnp.inf)

    grid = (np.arange(20_000) + 0.5) / 20_000
    wanted = jax.grad(lambda x: jax.nn.logsumexp(log_density(x, grid)))(1.3)
    sampler = lambda x: jaxais.importance_sampling(Partial(log_density, x), samples_per_proposal=2000)  # noqa: E731
    run = lambda x, key: jaxais.run(key, sampler(x), WIDE, num_steps=1, keep_samples=False).log_evidence  # noqa: E731
    assert_unbiased(jax.jit(jax.vmap(jax.grad(run)))(np.full(24, 1.3), jax.random.split(KEY, 24)), wanted)


def test_a_network_is_not_searched_for_jumps():
    def bound(x):
        return variational.importance_weighted_bound(
            KEY, lambda z: norm.logpdf(jax.nn.elu(jax.nn.leaky_relu(x * z))), WIDE, num_samples=1
        )

    assert "callback" not in str(jax.make_jaxpr(jax.grad(bound))(1.0))


def test_a_refused_value_may_still_be_returned_beside_a_gradient():
    jax.eval_shape(jax.grad(lambda x: ((result := walk(x)).mean(), (result, result.quantile(0.5))), has_aux=True), 0.5)
    assert np.isnan(jax.jit(jax.jacfwd(lambda x: weighted(x).quantile(0.5)))(0.5))
