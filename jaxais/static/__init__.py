"""Methods that take one call, and need no sampler for `run`.

They cover rejection sampling, multiple importance sampling, other estimators from the same draws, rare events,
quadrature and the compression of samples. Most return a `Result`, and check it as `run` does. All work inside `jit`,
`vmap` and `shard_map`.
"""

from jaxais.static.adaptive_quadrature import adaptive_gauss_hermite, population_gauss_hermite, quadrature_ess
from jaxais.static.combination import combine
from jaxais.static.compression import compress, group_clipped, group_summaries
from jaxais.static.dictionary import Dictionary
from jaxais.static.estimators import Estimate, reweighted, true_ess, unnormalised
from jaxais.static.exact import monte_carlo, rejection
from jaxais.static.hull import adaptive_rejection
from jaxais.static.integrals import control_variates, optimal_mixture, signed_split
from jaxais.static.merging import consensus, linear_fusion
from jaxais.static.mixtures import balance_heuristic, defensive
from jaxais.static.multiple import heretical_mixture, multiple_importance, partial_mixture
from jaxais.static.quadrature import gauss_hermite
from jaxais.static.rare import aloe, cross_entropy
from jaxais.static.stopper import gibbs_stopper

__all__ = [
    "Dictionary",
    "Estimate",
    "adaptive_gauss_hermite",
    "adaptive_rejection",
    "aloe",
    "balance_heuristic",
    "combine",
    "compress",
    "consensus",
    "control_variates",
    "cross_entropy",
    "defensive",
    "gauss_hermite",
    "gibbs_stopper",
    "group_clipped",
    "group_summaries",
    "heretical_mixture",
    "linear_fusion",
    "monte_carlo",
    "multiple_importance",
    "optimal_mixture",
    "partial_mixture",
    "population_gauss_hermite",
    "quadrature_ess",
    "rejection",
    "reweighted",
    "signed_split",
    "true_ess",
    "unnormalised",
]
