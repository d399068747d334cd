"""What must be known of some of PyMC's distributions, whose densities were not written with the evidence in mind."""

import math
import re
from typing import Any

import numpy as np

_LEAST_ETA = 0.25  # float64 loses about 1e-16 to this power of an LKJCorr's mass
_WITH_ATOMS = re.compile("Censored|DiracDelta|Hurdle")


def _kind(variable: Any) -> str:
    """Such as "CAR" or "Flat"."""
    return type(variable.owner.op).__name__.removeprefix("_").removesuffix("RV")


def is_improper(variable: Any) -> bool:
    return _kind(variable) in ("Flat", "HalfFlat")


def check(model: Any) -> None:
    """Refuse a free variable that has no density."""
    from pytensor.graph.traversal import ancestors

    for variable in model.free_RVs:
        if _kind(variable) == "Wishart" and model.rvs_to_transforms[variable] is None:
            raise ValueError(
                f"The Wishart prior of {variable.name} has no density over all the entries of a matrix, and this PyMC "
                "has no transform for it. Use LKJCholeskyCov or WishartBartlett."
            )
        if _kind(variable) == "LKJCorr" and _is_pymc_5() and _lkj_parameters(variable)[1] < _LEAST_ETA:
            raise ValueError(
                f"The LKJCorr prior of {variable.name} has mass within rounding of a singular matrix, which PyMC 5's "
                f"coordinates cannot reach. Use LKJCholeskyCov, or an eta of at least {_LEAST_ETA}."
            )
        others = [x for x in model.basic_RVs if x is not variable]
        parts = [x for x in ancestors([variable], others) if x.owner and x not in others]
        for kind in filter(_WITH_ATOMS.match, map(_kind, parts)) if np.dtype(variable.dtype).kind == "f" else ():
            raise ValueError(
                f"The prior of {variable.name} has no density, since {kind} puts mass on single points. Choose between "
                "the point and the rest with a Bernoulli variable, or make it deterministic."
            )


def missing_terms(model: Any) -> Any:
    """What PyMC's log density lacks to integrate to one, as a function of the value variables."""
    import pytensor.tensor as pt

    terms = [_MISSING[_kind(x)](pt, x) for x in model.basic_RVs if _kind(x) in _MISSING]
    return sum(model.replace_rvs_by_values(list(map(pt.as_tensor, terms)))) if terms else 0.0


def _is_pymc_5() -> bool:
    import pymc

    return pymc.__version__.startswith("5.")


def _lkj_parameters(variable: Any) -> list[Any]:
    """Its n and its eta."""
    return [x.eval(mode="FAST_COMPILE").item() for x in variable.owner.op.dist_params(variable.owner)[:2]]


def _of_lkj(pt: Any, variable: Any) -> Any:
    """PyMC 5 multiplies by the volume of Lewandowski, Kurowicka and Joe (2009), where it should divide."""
    import pymc
    from scipy.special import betaln

    if not _is_pymc_5():
        return 0.0
    n, eta = _lkj_parameters(variable)
    k = np.arange(1, n)
    shapes = eta + (k - 1) / 2
    log_volume = np.sum(k * ((2 * shapes - 1) * math.log(2) + betaln(shapes, shapes)))
    return -log_volume - pymc.distributions.multivariate._lkj_normalizing_constant(float(eta), n)


def _of_car(pt: Any, variable: Any) -> Any:
    """The determinant of the numbers of neighbours, and the Gaussian's own constant."""
    neighbours = _adjacency(variable, 1).sum(axis=0)
    return math.prod(variable.type.shape[:-1]) * np.sum(np.log(neighbours / (2 * np.pi))) / 2


def _of_icar(pt: Any, variable: Any) -> Any:
    """The constant of the Gaussian over the differences, which depends on sigma. PyMC has only that of the sum."""
    from scipy.sparse import csgraph

    adjacency, sigma = _adjacency(variable, 0), variable.owner.op.dist_params(variable.owner)[1]
    if csgraph.connected_components(adjacency)[0] > 1:
        raise ValueError(
            f"The ICAR prior of {variable.name} is improper, since its graph is not connected. Give each connected "
            "part an ICAR of its own."
        )
    count, spectrum = len(adjacency), np.linalg.eigvalsh(csgraph.laplacian(adjacency))[1:]
    return (math.log(count) + np.log(spectrum / (2 * np.pi)).sum()) / 2 - (count - 1) * pt.log(sigma).sum()


def _adjacency(variable: Any, place: int) -> np.ndarray:
    matrix = np.asarray(variable.owner.op.dist_params(variable.owner)[place].eval(mode="FAST_COMPILE"), float)
    return matrix.reshape(matrix.shape[-2:])


_MISSING = {"LKJCholeskyCov": _of_lkj, "LKJCorr": _of_lkj, "CAR": _of_car, "ICAR": _of_icar}


def ends(variable: Any) -> tuple[float, float]:
    """Of a discrete variable, where they are plain. Elsewhere its density alone keeps it inside its support."""
    from pytensor.graph.basic import Constant

    kind = str(getattr(variable.owner.op, "name", ""))
    parameters = variable.owner.op.dist_params(variable.owner) if kind in ("discrete_uniform", "categorical") else []
    if kind == "discrete_uniform" and all(isinstance(end, Constant) for end in parameters):
        return parameters[0].data.min(), parameters[1].data.max()
    if kind == "categorical" and parameters[0].type.shape[-1]:
        return 0, parameters[0].type.shape[-1] - 1
    return (0, 1) if kind == "bernoulli" else (0 if kind in ("poisson", "negative_binomial") else -np.inf, np.inf)
