"""Adaptive importance sampling in JAX: from an unnormalised log density to samples, expectations and the evidence."""

import sys

from jaxais import adapt, fit, hybrid, interop, mcmc, plot, problems, sequential, static, variational, weights
from jaxais._jax import process
from jaxais.auto.integrator import Integrator
from jaxais.auto.results.event import Probability
from jaxais.auto.results.fit import Fit
from jaxais.auto.results.modes import Mode, Modes
from jaxais.auto.sample import sample
from jaxais.core.checks import SamplingError, SamplingWarning
from jaxais.core.protocol import Draws
from jaxais.estimates.comparison import Comparison, compare
from jaxais.estimates.fusion import fuse
from jaxais.estimates.result import Result
from jaxais.importance.amis import amis, d_amis, eamis, imis, limis, modified_amis
from jaxais.importance.engine import Gamis, gamis
from jaxais.importance.gradient import gapis, gris, o_pmc, oais, sl_pmc
from jaxais.importance.kernels import d_kernel_pmc, nonparametric_ais
from jaxais.importance.lais import (
    ante_lais,
    full_markov_gamis,
    hais,
    i2_mais,
    lais,
    markov_amis,
    markov_pmc,
    partial_markov_gamis,
    pi_mais,
    recycling_lais,
    rwis,
)
from jaxais.importance.markov_apis import markov_apis
from jaxais.importance.pmc import (
    apis,
    cais,
    daisee,
    dm_pmc,
    gr_pmc,
    importance_sampling,
    k_pmc,
    lr_pmc,
    m_pmc,
    n_pmc,
    pmc,
    rs_cais,
)
from jaxais.importance.smc import dm_smc, gr_smc, lr_smc, standard_smc
from jaxais.interop.functions import from_numpy
from jaxais.interop.nested import from_prior, from_prior_transform
from jaxais.interop.reliability import probability
from jaxais.mcmc import hmc, mala, nuts, random_walk
from jaxais.models.model import Model
from jaxais.numerics.kernel import density_kernel
from jaxais.proposals import Distributions, Gaussian, Mixture, StudentT, Uniform, as_proposals
from jaxais.runners.grid import study_grid
from jaxais.runners.grid_table import StudyGrid
from jaxais.runners.recording import Recording, record
from jaxais.runners.run import run
from jaxais.runners.study import Study, study
from jaxais.storage.files import load, save
from jaxais.version import __version__ as __version__
from jaxais.weights.pareto import psis
from jaxais.weights.resampling import resample
from jaxais.workflow.calibration import Calibration, calibrate
from jaxais.workflow.each import sample_each

__all__ = [
    "Calibration",
    "Comparison",
    "Distributions",
    "Draws",
    "Fit",
    "Gamis",
    "Gaussian",
    "Integrator",
    "Mixture",
    "Mode",
    "Model",
    "Modes",
    "Probability",
    "Recording",
    "Result",
    "SamplingError",
    "SamplingWarning",
    "StudentT",
    "Study",
    "StudyGrid",
    "Uniform",
    "adapt",
    "amis",
    "ante_lais",
    "apis",
    "as_proposals",
    "cais",
    "calibrate",
    "compare",
    "d_amis",
    "d_kernel_pmc",
    "daisee",
    "density_kernel",
    "dm_pmc",
    "dm_smc",
    "eamis",
    "fit",
    "from_numpy",
    "from_prior",
    "from_prior_transform",
    "full_markov_gamis",
    "fuse",
    "gamis",
    "gapis",
    "gr_pmc",
    "gr_smc",
    "gris",
    "hais",
    "hmc",
    "hybrid",
    "i2_mais",
    "imis",
    "importance_sampling",
    "interop",
    "k_pmc",
    "lais",
    "limis",
    "load",
    "lr_pmc",
    "lr_smc",
    "m_pmc",
    "mala",
    "markov_amis",
    "markov_apis",
    "markov_pmc",
    "mcmc",
    "modified_amis",
    "n_pmc",
    "nonparametric_ais",
    "nuts",
    "o_pmc",
    "oais",
    "partial_markov_gamis",
    "pi_mais",
    "plot",
    "pmc",
    "probability",
    "problems",
    "psis",
    "random_walk",
    "record",
    "recycling_lais",
    "resample",
    "rs_cais",
    "run",
    "rwis",
    "sample",
    "sample_each",
    "save",
    "sequential",
    "sl_pmc",
    "standard_smc",
    "static",
    "study",
    "study_grid",
    "variational",
    "weights",
]

process.promote_in(
    sys.modules[__name__], adapt, fit, hybrid, interop, mcmc, plot, problems, sequential, static, variational, weights
)
