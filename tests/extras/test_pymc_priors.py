"""A model with no data has the evidence one, whichever distribution of PyMC is its prior."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import jaxais
from jaxais.interop import from_pymc
from tests.models.quadrature import log_evidence

TWO, SHARES, COV = np.array([0.3, -0.2]), np.array([0.2, 0.3, 0.5]), np.array([[1.0, 0.4], [0.4, 0.8]])
PATH, HALVES, NORMAL = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]), np.ones(2) / 2, pm.Normal.dist()

# After a space, a name may go on to tell cases of one distribution apart.
PRIORS = {
    "AR": {"rho": [0.5], "sigma": 0.7, "init_dist": NORMAL, "steps": 1},
    "AsymmetricLaplace": {"kappa": 2.0, "mu": 0.0, "b": 1.5},
    "Bernoulli": {"p": 0.3},
    "Beta": {"alpha": 0.001, "beta": 0.002},
    "BetaBinomial": {"alpha": 2.0, "beta": 3.0, "n": 5},
    "Binomial": {"n": [2, 5], "p": 0.3},
    "CAR": {"mu": np.zeros(3), "W": PATH, "alpha": 0.5, "tau": 2.0},
    "Categorical": {"p": SHARES},
    "Cauchy": {"alpha": 0.0, "beta": 2.0},
    "ChiSquared": {"nu": 0.002},
    "Dirichlet": {"a": SHARES},
    "Dirichlet sparse": {"a": HALVES / 500},
    "DirichletMultinomial": {"n": 4, "a": SHARES},
    "DiscreteUniform": {"lower": 2, "upper": 6},
    "DiscreteWeibull": {"q": 0.5, "beta": 1.5},
    "EulerMaruyama": {"dt": 0.5, "sde_fn": lambda x, s: (-x, s), "sde_pars": (1.0,), "init_dist": NORMAL, "steps": 1},
    "Exponential": {"lam": 2.0},
    "Gamma": {"alpha": 0.001, "beta": 0.001},
    "GaussianRandomWalk": {"sigma": 0.7, "init_dist": NORMAL, "steps": 1},
    "Geometric": {"p": 0.3},
    "Gumbel": {"mu": 0.0, "beta": 2.0},
    "HalfCauchy": {"beta": 2.0},
    "HalfNormal": {"sigma": 2.0},
    "HalfStudentT": {"nu": 3.0, "sigma": 2.0},
    "HurdleNegativeBinomial": {"psi": 0.3, "mu": 2.0, "alpha": 3.0},
    "HurdlePoisson": {"psi": 0.3, "mu": 2.0},
    "HyperGeometric": {"N": 12, "k": 5, "n": 4},
    "ICAR": {"W": PATH, "sigma": 0.7, "zero_sum_stdev": 0.3},
    "InverseGamma": {"alpha": 0.001, "beta": 0.001},
    "KroneckerNormal": {"mu": TWO, "covs": [COV, np.array([[2.0]])]},
    "Kumaraswamy": {"a": 0.002, "b": 0.5},
    "LKJCholeskyCov": {"n": 2, "eta": 2.0, "sd_dist": pm.LogNormal.dist(0, 0.3), "compute_corr": False},
    "LKJCholeskyCov at the edge": {"n": 2, "eta": 0.05, "sd_dist": pm.LogNormal.dist(0, 0.3), "compute_corr": False},
    "LKJCorr at the edge": {"n": 2, "eta": 0.25},
    "LKJCorr": {"n": 3, "eta": 3.0},
    "LKJCorr flat": {"n": 2, "eta": 1.0},
    "Laplace": {"mu": 0.0, "b": 2.0},
    "LogNormal": {"sigma": 900.0},
    "Logistic": {"s": 2.0},
    "LogitNormal": {"mu": 0.0, "sigma": 0.5},
    "MatrixNormal": {"mu": TWO[None], "rowcov": np.array([[2.0]]), "colcov": COV},
    "Mixture": {"w": HALVES, "comp_dists": [pm.Gamma.dist(0.001, 1), pm.HalfNormal.dist()]},
    "Moyal": {"sigma": 2.0},
    "Multinomial": {"n": 4, "p": SHARES},
    "MvGaussianRandomWalk": {"mu": TWO, "cov": COV, "init_dist": pm.MvNormal.dist(TWO, COV), "steps": 1},
    "MvNormal": {"mu": TWO, "cov": COV},
    "MvStudentT": {"nu": 3.0, "mu": TWO, "scale": COV},
    "NegativeBinomial": {"mu": 2.0, "alpha": 3.0},
    "Normal": {"sigma": 2.0},
    "NormalMixture": {"w": HALVES, "mu": TWO, "sigma": 1.0},
    "OrderedLogistic": {"eta": 0.3, "cutpoints": TWO[::-1]},
    "OrderedProbit": {"eta": 0.3, "cutpoints": TWO[::-1]},
    "Pareto": {"alpha": 0.001, "m": 2.0},
    "Poisson": {"mu": 2.0},
    "Rice": {"nu": 1.0, "sigma": 2.0},
    "SkewNormal": {"alpha": 2.0},
    "SkewStudentT": {"a": 2.0, "b": 3.0},
    "StickBreakingWeights": {"alpha": 2.0, "K": 2},
    "StudentT": {"nu": 3.0},
    "Triangular": {"lower": -1.0, "c": 0.0, "upper": 3.0},
    "Truncated counts": {"dist": pm.Poisson.dist(3.0), "lower": 2, "upper": 9},
    "Truncated from below": {"dist": pm.Poisson.dist(3.0), "lower": 1},
    "Truncated reals": {"dist": pm.Gamma.dist(2.0, 1.0), "lower": 0.5, "upper": 3.0},
    "TruncatedNormal": {"lower": 0.5},
    "Uniform": {"lower": -1.0, "upper": 3.0},
    "VonMises": {"mu": 3.0, "kappa": 2.0},
    "Wald": {"mu": 1.0, "lam": 2.0},
    "Weibull": {"alpha": 0.002, "beta": 2.0},
    "ZeroInflatedBinomial": {"psi": 0.3, "n": 5, "p": 0.4},
    "ZeroInflatedNegativeBinomial": {"psi": 0.3, "mu": 2.0, "alpha": 3.0},
    "ZeroInflatedPoisson": {"psi": 0.3, "mu": 2.0},
    "ZeroSumNormal": {"sigma": 2.0, "shape": 3},
}
REFUSED = {
    "Censored": {"dist": NORMAL, "lower": 0, "upper": None},
    "DiracDelta": {"c": 0.3},
    "HurdleGamma": {"psi": 0.3, "alpha": 2.0, "beta": 1.0},
    "ICAR apart": {"W": np.kron(np.eye(2, dtype=int), PATH)},
    "Wishart": {"nu": 4, "V": COV},
}


def alone(name, options):
    with pm.Model():
        getattr(pm, name.split()[0])("x", **options)
        return from_pymc()


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_integrates_to_one(name):
    model = alone(name, PRIORS[name])
    is_many = model.layout.dim > 2
    assert (
        abs(log_evidence(model, reach=(300 if "edge" in name else 40) if is_many else 1e6, most=9 if is_many else 300))
        < 1e-3
    )


@pytest.mark.parametrize("name", REFUSED)
def test_a_prior_without_a_density_is_refused_by_name(name):
    if name == "Wishart" and not pm.__version__.startswith("5."):
        pytest.skip("Later releases have a transform for it.")
    with pytest.raises(ValueError, match=r"prior of x (has no density|is improper)"):
        alone(name, REFUSED[name])


@pytest.mark.skipif(not pm.__version__.startswith("5."), reason="Later releases have other coordinates for it.")
def test_correlations_whose_mass_rounds_away_are_refused():
    with pytest.raises(ValueError, match="LKJCorr prior of x has mass within rounding"):
        alone("LKJCorr", {"n": 2, "eta": 0.05})


def test_an_icar_leaves_the_prior_of_its_scale_alone():
    with pm.Model():
        pm.ICAR("x", W=1 - np.eye(2, dtype=int), sigma=pm.LogNormal("sigma", 1, 0.3), zero_sum_stdev=1.0)
        assert abs(log_evidence(from_pymc(), reach=40)) < 1e-3


def test_vague_rates_keep_the_mass_that_underflows():
    with pm.Model():
        pm.Poisson("y", 5 * pm.Gamma("rate", 0.001, 0.001, shape=2), observed=[0, 4])
        assert abs(log_evidence(from_pymc()) - stats.nbinom(0.001, 0.001 / 5.001).logpmf([0, 4]).sum()) < 1e-4


def test_a_flat_prior_has_no_bayes_factor(key):
    with pm.Model():
        pm.Normal("y", pm.Flat("slope"), observed=1.0)
        result = jaxais.sample(key, from_pymc(), budget=5000)
    with pytest.raises(ValueError, match="slope has an improper prior"):
        jaxais.compare([result, result])
