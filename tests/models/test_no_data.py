"""A model with no data has the evidence one, whichever distribution of NumPyro or SciPy is its prior."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import jaxais
from jaxais.interop import from_numpyro, supports
from jaxais.models.model import Model
from tests.models.quadrature import log_evidence

TWO, SHARES, COV = np.array([0.3, -0.2]), np.array([0.2, 0.3, 0.5]), np.array([[1.0, 0.4], [0.4, 0.8]])
PATH = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])
HALVES = np.ones(2) / 2

# For each distribution, its arguments. A function stands for arguments that are distributions themselves.
NUMPYRO = {
    "AsymmetricLaplace": (0.0, 1.5, 2.0),
    "AsymmetricLaplaceQuantile": (0.0, 1.5, 0.3),
    "BernoulliLogits": (0.3,),
    "BernoulliProbs": (0.3,),
    "Beta": (0.01, 0.02),
    "BetaBinomial": (2.0, 3.0, 5),
    "BetaNegativeBinomial": (9.0, 3.0, 2.0),
    "BetaProportion": (0.3, 0.05),
    "BinomialLogits": (0.3, 5),
    "BinomialProbs": (0.3, np.array([2, 5])),
    "CAR": (np.zeros(3), 0.5, 2.0, PATH),
    "CategoricalLogits": (SHARES,),
    "CategoricalProbs": (SHARES,),
    "Cauchy": (0.0, 2.0),
    "Chi2": (0.002,),
    "CirculantNormal": (np.zeros(3), np.array([1.0, 0.3, 0.3])),
    "Dagum": (0.01, 2.0, 1.5),
    "Dirichlet": (np.array([0.01, 0.05, 0.02]),),
    "DiscreteUniform": (2, 6),
    "DoublyTruncatedPowerLaw": (-2.0, 0.5, 9.0),
    "EulerMaruyama": lambda: (np.array([0.0, 0.5]), lambda x, t: (-x, 1.0), dist.Normal()),
    "Exponential": (2.0,),
    "FoldedDistribution": lambda: (dist.Normal(1.0),),
    "Gamma": (0.001, 0.001),
    "GammaPoisson": (2.0, 0.5),
    "GaussianCopula": lambda: (dist.Logistic(), np.array([[1, 0.4], [0.4, 1]])),
    "GaussianCopulaBeta": (2.0, 3.0, np.array([[1, 0.4], [0.4, 1]])),
    "GaussianRandomWalk": (0.7, 2),
    "GaussianStateSpace": (2, np.array([[0.5]]), np.array([[2.0]])),
    "GeometricLogits": (0.3,),
    "GeometricProbs": (0.3,),
    "Gompertz": (0.5, 2.0),
    "Gumbel": (0.0, 2.0),
    "HalfCauchy": (2.0,),
    "HalfNormal": (2.0,),
    "HurdleNegativeBinomial2": (0.3, 2.0, 3.0),
    "HurdlePoisson": (0.3, 2.0),
    "Independent": lambda: (dist.Bernoulli(SHARES), 1),
    "InverseGamma": (0.001, 0.001),
    "InverseWishart": (5.0, COV),
    "InverseWishartCholesky": (5.0, COV),
    "Kumaraswamy": (0.01, 0.03),
    "LKJ": (3, 2.0),
    "LKJCholesky": (3, 2.0),
    "Laplace": (0.0, 2.0),
    "LeftTruncatedDistribution": lambda: (dist.Normal(), 0.5),
    "LeftTruncatedGamma": lambda: (dist.Gamma(2.0), 0.5),
    "Levy": (1.0, 2.0),
    "LogNormal": (0.0, 300.0),
    "LogUniform": (0.1, 9.0),
    "Logistic": (0.0, 2.0),
    "LowRankMultivariateNormal": (TWO, TWO[:, None], HALVES),
    "LowerTruncatedPowerLaw": (-2.0, 0.5),
    "MatrixNormal": (TWO[None], np.array([[1.5]]), np.linalg.cholesky(COV)),
    "MixtureGeneral": lambda: (dist.Categorical(HALVES), [dist.Gamma(0.001), dist.HalfNormal()]),
    "MixtureSameFamily": lambda: (dist.Categorical(HALVES), dist.Beta(np.array([0.01, 3.0]), 0.02)),
    "MultivariateNormal": (TWO, COV),
    "MultivariateStudentT": (3.0, TWO, np.linalg.cholesky(COV)),
    "NegativeBinomial2": (2.0, 3.0),
    "NegativeBinomialLogits": (2.0, 0.3),
    "NegativeBinomialProbs": (2.0, 0.3),
    "Normal": (0.0, 2.0),
    "OrderedLogistic": (0.3, TWO[::-1]),
    "Pareto": (2.0, 0.001),
    "Poisson": (2.0,),
    "RelaxedBernoulliLogits": (0.02, 0.3),
    "RightTruncatedDistribution": lambda: (dist.Normal(), 0.5),
    "RightTruncatedGamma": lambda: (dist.Gamma(0.01), 0.5),
    "SineBivariateVonMises": (0.3, -0.2, 2.0, 3.0, 0.5),
    "SineSkewed": lambda: (dist.VonMises(np.array([0.3]), 2.0).to_event(1), np.array([0.4])),
    "SoftLaplace": (0.0, 2.0),
    "StudentT": (3.0,),
    "TransformedDistribution": lambda: (dist.Gamma(0.001), dist.transforms.PowerTransform(-0.5)),
    "TruncatedPolyaGamma": (),
    "TwoSidedTruncatedDistribution": lambda: (dist.Cauchy(), -1.0, 3.0),
    "TwoSidedTruncatedGamma": lambda: (dist.Gamma(2.0), 0.5, 3.0),
    "Uniform": (-1.0, 3.0),
    "VonMises": (3.0, 2.0),
    "Weibull": (2.0, 0.005),
    "Wishart": (4.0, COV),
    "WishartCholesky": (4.0, COV),
    "ZeroInflatedLogits": lambda: (dist.Poisson(2.0), 0.3),
    "ZeroInflatedPoisson": (0.3, 2.0),
    "ZeroInflatedProbs": lambda: (dist.Poisson(2.0), 0.3),
    "ZeroSumNormal": (2.0, (3,)),
}
REFUSED = {
    "MixtureSameFamily": lambda: (dist.Categorical(HALVES), dist.Delta(TWO)),
    "Delta": (0.3,),
    "DirichletMultinomial": (SHARES, 4),
    "MultinomialProbs": (SHARES, 4),
    "HurdleGamma": (0.3, 2.0),
    "HurdleLogNormal": (0.3,),
    "ProjectedNormal": (TWO,),
    "LeftCensoredDistribution": lambda: (dist.Normal(), True),
}


def alone(name, arguments):
    if not hasattr(dist, name):
        pytest.skip(f"This NumPyro has no {name}.")
    prior = getattr(dist, name)(*(arguments() if callable(arguments) else arguments))
    return from_numpyro(lambda: numpyro.sample("x", prior))


@pytest.mark.parametrize("name", NUMPYRO)
def test_a_numpyro_prior_integrates_to_one(name, float32, monkeypatch):
    def typical(prior, bijection, *_):  # the start does not matter here, and its draws are slow to compile
        return np.zeros(bijection.inverse_shape(prior.shape()), int if prior.support.is_discrete else float), 1

    monkeypatch.setattr(supports, "typical", typical)
    monkeypatch.setattr(Model, "needs_float64", False)
    model = alone(name, NUMPYRO[name])
    is_many = model.layout.dim > 2
    assert abs(log_evidence(model, reach=12 if is_many else 1e6, most=9 if is_many else 300)) < 1e-3


@pytest.mark.parametrize("name", REFUSED)
def test_a_numpyro_prior_without_a_density_is_refused_by_name(name):
    with pytest.raises(ValueError, match=r"^(The prior of )?x (has|is)"):
        alone(name, REFUSED[name])


SLOW = "levy_stable", "studentized_range", "kstwo"  # SciPy takes minutes over their densities or quantiles
SCIPY = {name: (name, arguments) for name, arguments in distcont + distdiscrete if isinstance(name, str)}
SCIPY = {name: getattr(stats, name)(*arguments) for name, arguments in SCIPY.values() if name not in SLOW} | {
    "heavy zipf": stats.zipf(2),
    "shifted poisson": stats.poisson(1, loc=0.5),
    "halves": stats.rv_discrete(values=([0.5, 1.5, 2.5], SHARES)),
    "uneven": stats.rv_discrete(values=([0, 1, 1.25], SHARES[::-1])),
}


@pytest.mark.parametrize("name", SCIPY)
def test_a_scipy_prior_integrates_to_one_and_has_its_own_tail(name):
    """As `sample` evaluates it, on the host."""
    prior, seen = SCIPY[name], []
    model = jaxais.from_prior(prior, jaxais.from_numpy(lambda x: seen.append(x) or np.zeros(len(x)), vectorised=True))
    t, step = np.linspace(-6, 6, 601, retstep=True)
    values = model.session().at(np.sinh(t)[:, None], False)[0]
    weights, point = (step * np.cosh(t) * np.exp(values))[values > -np.inf], prior.ppf(0.8)
    assert abs(weights.sum() - 1) < 1e-3
    assert abs(weights @ (seen[0] > point) - prior.sf(point)) < weights.max() + 1e-4
