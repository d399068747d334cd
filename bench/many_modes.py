"""Problems with narrow or many modes. The planets, the galaxies and theophylline need data kept beside the checkout."""

import json
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from scipy import special, stats

from bench.hard_problems import Hard
from bench.published import FOLDER

_TURN = 2 * math.pi
# The log10 evidences of the best entry in the EPRV3 Evidence Challenge: one planet and two, under each prior.
_PLANETS = {
    1: {"narrow": (-191.785, -169.714), "broad": (-193.679, -173.550)},
    2: {"narrow": (-165.385, -166.166), "broad": (-167.673, -166.017)},
    3: {"narrow": (-161.849, -156.160), "broad": (-163.357, -159.368)},
}


def _in_a_box(log_density: Any, low: Any, high: Any, log_z: float, rounding: float = 0, **options: Any) -> Hard:
    middle = jax.tree.map(lambda a, b: (np.asarray(a) + b) / 2, low, high)
    return Hard(log_density, middle, log_z, {"bounds": (low, high), **options}, rounding)


def _read(name: str) -> Any:
    return json.loads((FOLDER / f"{name}.json").read_bytes())


def _keplerian(t: Any, period: Any, amplitude: Any, e: Any, omega: Any, phase: Any) -> jax.Array:
    mean = _TURN * (t / period % 1) + phase
    eccentric = mean + 0.85 * e * jnp.sign(jnp.sin(mean))
    for _ in range(3):  # Halley's method
        sin, cos = e * jnp.sin(eccentric), e * jnp.cos(eccentric)
        gap = eccentric - sin - mean
        eccentric -= gap / (1 - cos - gap * sin / (2 - 2 * cos))
    sin, cos = jnp.sqrt(1 - e * e) * jnp.sin(eccentric), jnp.cos(eccentric)
    return amplitude * (((cos - e) * jnp.cos(omega) - sin * jnp.sin(omega)) / (1 - e * cos) + e * jnp.cos(omega))


def planets(number: int, count: int, prior: str = "broad") -> Hard:
    """The periods, the amplitudes and the jitter are in the logs in which their priors are uniform."""
    data = _read("planets")[str(number)]
    t, v, sigma = (np.array(data[name]) for name in ("t", "v", "sigma"))
    gaps = t[:, None] - t
    sizes, axes = np.linalg.eigh(
        3 * np.exp(-(np.sin(np.pi * gaps / 20) ** 2 / 0.25 + gaps**2 / 2500) / 2) + np.diag(sigma**2)
    )
    periods = np.log(data["narrow_periods"][:count] if prior == "narrow" else [[1.25, 1e4]] * count)
    low = {"offset": -1000.0, "jitter": 0.0, "period": periods[:, 0]} | dict.fromkeys(
        ("K", "e", "omega", "M"), np.zeros(count)
    )
    high = {"offset": 1000.0, "jitter": math.log(100), "period": periods[:, 1]}
    high |= {
        name: np.full(count, end) for name, end in (("K", math.log(1000)), ("e", 1), ("omega", _TURN), ("M", _TURN))
    }
    volume = sum(np.sum(np.log(high[name] - low[name])) for name in low)

    def log_density(p: Any) -> jax.Array:
        orbits = jnp.exp(p["period"]), jnp.expm1(p["K"]), p["e"], p["omega"], p["M"]
        rest = v - p["offset"] - sum(_keplerian(t, *(x[n] for x in orbits)) for n in range(count))
        value = norm.logpdf(rest @ axes, 0, jnp.sqrt(sizes + jnp.expm1(p["jitter"]) ** 2)).sum()
        value += jnp.sum(jnp.log(p["e"] / 0.04) - p["e"] ** 2 / 0.08) - count * math.log(-math.expm1(-12.5)) - volume
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    options: dict[str, Any] = {"periodic": {name: name in ("omega", "M") for name in low}}
    if count > 1 and prior == "broad":
        options["exchangeable"] = "period", "K", "e", "omega", "M"
    return _in_a_box(log_density, low, high, _planets_evidence(number, count, prior), 0.02, **options)


def _planets_evidence(number: int, count: int, prior: str) -> float:
    """The broad prior holds the narrow one in each order of the planets, which bounds its evidence from below.

    For two planets in sets 1 and 3, the published value is under that bound, by 0.81 and 0.24.
    """
    narrow, own = (_PLANETS[number][name][count - 1] * math.log(10) for name in ("narrow", prior))
    widths = np.diff(np.log(_read("planets")[str(number)]["narrow_periods"][:count])) / math.log(1e4 / 1.25)
    return max(own, narrow + math.log(2 * widths.prod())) if (count, prior) == (2, "broad") else own


def galaxies(count: int, ordered: bool = True) -> Hard:
    """The weights are exponential variables over their sum, which makes them Dirichlet."""
    y = np.array(_read("galaxies")["y"])

    def log_density(p: Any) -> jax.Array:
        prior = norm.logpdf(p["mean"], 20, 10) + 3 * math.log(20) - math.log(2) - 4 * jnp.log(p["variance"])
        prior -= 20 / p["variance"] + p["weight"]
        terms = norm.logpdf(y, p["mean"][:, None], jnp.sqrt(p["variance"])[:, None]) + jnp.log(p["weight"])[:, None]
        return prior.sum() + logsumexp(terms, axis=0).sum() - len(y) * jnp.log(p["weight"].sum())

    init = {"mean": np.full(count, 20.0), "variance": np.full(count, 7.0), "weight": np.ones(count)}
    options = {"bounds": ({"mean": -np.inf, "variance": 0, "weight": 0}, np.inf), "exchangeable": ordered and [*init]}
    return Hard(log_density, init, {3: -226.791, 5: -226.85}[count], options, {3: 1e-3, 5: 0.05}[count])


def theophylline(subject: int) -> Hard:
    """Its second mode swaps the two rates. The reference is a grid over the first, reflected for the second."""
    dose, t, c = (np.array(column[subject]) for column in _read("theophylline").values())

    def curve(xp: Any, ka: Any, ke: Any) -> Any:
        """For a volume of one."""
        slow, gap = xp.minimum(ka, ke), xp.maximum(xp.abs(ka - ke), 1e-12)
        return dose * ka * xp.exp(-slow * t) * -xp.expm1(-gap * t) / gap

    def log_density(p: Any) -> jax.Array:
        ka, ke, volume = jnp.exp(p["logs"])
        prior = norm.logpdf(p["logs"], np.array([0, -2, -1]), 1.5).sum() + math.log(2) + norm.logpdf(p["sigma"])
        value = prior + norm.logpdf(c, curve(jnp, ka, ke) / volume, p["sigma"]).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    axes = np.linspace(-2, 6, 161), np.linspace(-6, -0.5, 161), np.linspace(-2.5, 0.5, 161)
    a, e, v = np.meshgrid(*axes, indexing="ij", sparse=True)
    shape, sigmas = curve(np, np.exp(a)[..., None], np.exp(e)[..., None]), np.linspace(0.01, 6, 600)
    squares = c @ c - 2 * (shape @ c) * np.exp(-v) + np.sum(shape**2, axis=-1) * np.exp(-2 * v)
    table = np.geomspace(squares.min(), squares.max(), 2000)
    terms = stats.halfnorm.logpdf(sigmas) - len(c) * np.log(sigmas * _TURN**0.5) - table[:, None] / (2 * sigmas**2)
    fit = np.interp(np.log(squares), np.log(table), special.logsumexp(terms, axis=1) + math.log(0.01))
    priors = [
        sum(stats.norm.logpdf(x, centre, 1.5) for x, centre in zip(logs, (0, -2, -1), strict=True))
        for logs in ((a, e, v), (e, a, v + e - a))
    ]
    log_z = special.logsumexp(np.where(a > e, fit + np.logaddexp(*priors), -np.inf))
    log_z += sum(math.log(axis[1] - axis[0]) for axis in axes)
    init = {"logs": np.array([0.0, -2, -1]), "sigma": 1.0}
    return Hard(log_density, init, log_z, {"bounds": ({"logs": -np.inf, "sigma": 0}, np.inf)}, 1e-3)


def sinusoid(seed: int = 0) -> Hard:
    """Its frequency, from 25 nightly points in 1,000 days. The two amplitudes are linear, so the reference is exact."""
    random = np.random.default_rng(seed)
    t = random.choice(1000, 25, replace=False) + random.normal(0, 0.05, 25)
    y = 1.5 * np.sin(_TURN * 0.31 * t + 1) + random.normal(0, 0.5, 25)
    grid = (np.arange(300_000) + 0.5) * 1.5 / 300_000
    design = np.stack([f(_TURN * grid[:, None] * t) for f in (np.sin, np.cos)], axis=1) * 2 / 0.5
    gram, moments = np.eye(2) + design @ design.mT, design @ y / 0.5
    explained = np.sum(moments * np.linalg.solve(gram, moments[..., None])[..., 0], axis=1)
    log_z = special.logsumexp((explained - np.linalg.slogdet(gram)[1]) / 2, b=1 / len(grid))

    def log_density(x: jax.Array) -> jax.Array:
        curve = x[1] * jnp.sin(_TURN * x[0] * t) + x[2] * jnp.cos(_TURN * x[0] * t)
        return norm.logpdf(y, curve, 0.5).sum() + norm.logpdf(x[1:], 0, 2).sum() - math.log(1.5)

    bounds = np.array([0, -np.inf, -np.inf]), np.array([1.5, np.inf, np.inf])
    return Hard(
        log_density, np.array([0.75, 0, 0]), log_z + stats.norm.logpdf(y, 0, 0.5).sum(), {"bounds": bounds}, 1e-3
    )


def spike_on_a_slab(dim: int = 10) -> Hard:
    """A narrow normal with nine tenths of the mass lies off the centre of a wide one."""

    def log_density(x: jax.Array) -> jax.Array:
        return jnp.logaddexp(norm.logpdf(x, 0, 0.1).sum(), math.log(9) + norm.logpdf(x, 0.03, 0.01).sum())

    return _in_a_box(log_density, -np.ones(dim), np.ones(dim), math.log(10))


def cut_phases(dim: int = 4) -> Hard:
    """The bounds cut one mode into 2^dim."""
    log_z = dim * math.log(_TURN * special.i0e(1e4))
    return _in_a_box(
        lambda x: -2e4 * jnp.sum(jnp.sin(x / 2) ** 2), np.zeros(dim), np.full(dim, _TURN), log_z, budget=40_000
    )


def needle(dim: int = 4) -> Hard:
    """Half of the mass is a narrow normal on a plateau."""
    return _in_a_box(
        lambda x: jax.nn.softplus(norm.logpdf(x, 0.7, 0.014).sum()), np.zeros(dim), np.ones(dim), math.log(2)
    )


def forty_gaussians(dim: int = 50) -> Hard:
    centres = np.random.default_rng(dim).uniform(-40, 40, (40, dim))
    return Hard(lambda x: logsumexp(norm.logpdf(x, centres).sum(axis=1)), np.zeros(dim), math.log(40), {"scale": 25})
