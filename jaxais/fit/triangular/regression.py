"""Fitting one coordinate's conditional, by damped Gauss-Newton steps.

The loss is the negative log likelihood of the draws, plus half of log(e / (1 + e)), where e is the mean squared error
in the gradient. Where the form can be exact, as for the groups of a hierarchical model, the second term decides, and
leaves no sampling noise. Where the gradient also holds the pull of other coordinates, e is large, and it fades.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxais._jax.staging import stored
from jaxais.core import control
from jaxais.core.module import Module
from jaxais.numerics import linalg
from jaxais.proposals.triangular.conditionals import PARENTS, TERMS, factors_at, product_of, terms_of

_STEPS, _PATIENT_STEPS = 40, 150  # at most, for each form
_UNDAMPED = 1e-5
_NO_GAIN, _LITTLE_GAIN, _PROMISING = 5e-4, 5e-3, 0.05
_PENALTY = 1e-3  # on the squares of the coefficients
_LEAST_ERROR = 1e-4  # in the squared gradient
_EXACT, _TELLING, _HOPEFUL = 1e-5, 0.1, 0.3  # likewise
_STEEP = 0.5  # a slope of a log precision
# What each form must gain in loss: where the gradient is telling, and elsewhere.
_PRICES = np.array([[0, 0, 0.1, 0.4], [0, 0.03, 0.06, 0.06]])
# A form starts from the first one's coefficients, times these; but the third goes on from the second. Each Gaussian has
# one factor for the slopes of its log precision, and one for all its other coefficients.
_IS_SLOPE = np.isin(np.arange(2 * TERMS), np.arange(1, TERMS))
_FACTORS = np.array([[[1, 1], [1, 1]], [[1.3, 1], [0, 0]], [[1, 1], [1, 1]], [[1.5, 1], [0.5, 1]]])
_WAYS = np.where(_IS_SLOPE, _FACTORS[..., :1], _FACTORS[..., 1:])


def _free_in(form: Array, previous: Array) -> Array:
    """Which coefficients a form may use, given those of the form before it."""
    is_linear = np.arange(TERMS) <= PARENTS
    is_held = (form == 2) & (jnp.abs(previous[:, :TERMS]) > _STEEP) & _IS_SLOPE[:TERMS]
    of_means = (is_linear & ~is_held) | (form == 3)
    return jnp.hstack([jnp.broadcast_to(is_linear | (form >= 2), of_means.shape), of_means])


def _pairs(rows: Array) -> Array:
    """The product of each row with itself and with each later one."""
    left, right = np.triu_indices(len(rows))
    return rows[left.astype(np.int32)] * rows[right.astype(np.int32)]


def _places(size: int) -> np.ndarray:
    """At [i, j], where the product of those rows is among the `_pairs`."""
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


class _Trial(Module):
    """Some coefficients, and what they give at each draw."""

    coefficients: Array
    log_precision: Array
    mean: Array
    shares: Array  # (2, n)
    means: Array  # (2, n)


class Regression(Module):
    """One coordinate's standardised draws and gradients, `(n,)`, and the terms that its parents give."""

    values: Array
    gradients: Array | None
    terms: Array  # (terms, n)
    products: Array  # (n, pairs of terms)
    weights: Array  # of the draws, in the likelihood

    @classmethod
    def of(cls, values: Array, gradients: Array | None, parents: Array, weights: Array) -> "Regression":
        terms = stored(jnp.stack(terms_of(parents)))
        return cls(values, gradients, terms, stored(_pairs(terms).T), weights)

    def fit(self, start: Array, effective_size: Array, *, is_thorough: bool) -> Array:
        """The best of four forms, each of which must pay for what it adds. It stops at one that is exact.

        The first is one Gaussian: two that are kept equal. The second is a prior that depends on the parents,
        times data that at first do not. The third lets the squares act on the scales, as they do if the prior's spread
        has two bounds. There a parent that narrows the prior may not also move it, since far down the neck the least
        error in the mean is fatal. Only in the fourth do the squares act on the means, which extrapolates badly.
        Unless it `is_thorough`, it also stops if the first gains next to nothing from the parents, or if a later one
        gains nothing on a form that nearly fits the gradient.
        """
        prices = jnp.asarray(_PRICES, start.dtype)
        ways = jnp.asarray(_WAYS, start.dtype)

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            number, first, previous, _, *best = carry  # the best coefficients, with their loss and error
            is_free = stored(_free_in(number, previous))
            begun = jnp.where(number == 2, previous, first) * ways[number] * is_free
            fitted, loss, error = self._descend(begun, is_free, number == 0, is_thorough)
            loss += number * 3 * PARENTS / effective_size + prices[jnp.int32(error >= _TELLING), number]
            has_gained = loss < best[1] - jnp.where(number == 0, _PROMISING, 0)
            best = control.select((loss < best[1]) | (number == 0), [fitted, loss, error], best)
            return number + 1, jnp.where(number == 0, fitted, first), fitted, has_gained, *best

        def goes_on(carry: tuple[Array, ...]) -> Array:
            number, has_gained, error = carry[0], carry[3], carry[6]
            is_promising = is_thorough | has_gained | ((number > 1) & (error > _TELLING))
            return (number < len(ways)) & (error > _EXACT) & is_promising

        endless = jnp.full((), jnp.inf, start.dtype)
        without_parents = endless if is_thorough else self._loss(self._at(start), jnp.ones_like(self.values))[0]
        carry = jnp.int32(0), start, start, jnp.array(True), start, without_parents, endless
        return control.while_loop(goes_on, attempt, carry)[4]

    def _descend(
        self, coefficients: Array, is_free: Array, is_single: Array, is_thorough: bool
    ) -> tuple[Array, Array, Array]:
        """The best coefficients, their loss, and the mean squared error of their gradient.

        Draws far down a neck make the way to an exact fit a narrow valley, along which a damped step gains little. So
        where the gradient may be fitted exactly, a thorough descent takes more steps, and ends only at an undamped one.
        """

        def step(carry: tuple[_Trial, Array, Array, Array]) -> tuple[_Trial, Array, Array, Array]:
            old, damping, _, count = carry
            scale = stored(jnp.exp(-old.log_precision / 2))
            change = self._newton(old, scale, damping, is_free.ravel())
            new = self._at(old.coefficients + jnp.where(is_single, jnp.mean(change, axis=0), change))
            loss, error = self._loss(old, scale)
            gain = loss - self._loss(new, scale)[0]
            is_patient = is_thorough & ~is_single & (error < _HOPEFUL) & (error > _EXACT)
            is_flat = jnp.abs(gain) < (_NO_GAIN if is_thorough else _LITTLE_GAIN)
            is_over = (is_flat & (damping < jnp.where(is_patient, _UNDAMPED, 1))) | (damping > 1 / _UNDAMPED)
            is_over |= count >= jnp.where(is_patient, _PATIENT_STEPS, _STEPS)
            damping = jnp.maximum(damping * jnp.where(gain > 0, 0.2, 8), _UNDAMPED / 1000)
            return control.select(gain > 0, new, old), damping, is_over, count + 1

        first = self._at(coefficients), jnp.asarray(1e-2, coefficients.dtype), jnp.array(False), jnp.int32(1)
        best = control.while_loop(lambda carry: ~carry[2], step, first)[0]
        return best.coefficients, *self._loss(best, jnp.exp(-best.log_precision / 2))

    def _at(self, coefficients: Array) -> _Trial:
        log_precisions, means = factors_at(coefficients, list(self.terms))
        return _Trial(coefficients, *product_of(log_precisions, means), means)

    def _errors(self, trial: _Trial, scale: Array) -> Array:
        """Of the gradient, in units of `scale`. That is fixed within a step, or noisy gradients would bias it."""
        assert self.gradients is not None
        return stored(scale * (self.gradients + (self.values - trial.mean) * jnp.exp(trial.log_precision)))

    def _loss(self, trial: _Trial, scale: Array) -> tuple[Array, Array]:
        terms = stored(jnp.square(self.values - trial.mean) * jnp.exp(trial.log_precision) - trial.log_precision)
        error = jnp.ones_like(terms[0]) if self.gradients is None else jnp.mean(jnp.square(self._errors(trial, scale)))
        penalty = _PENALTY * jnp.sum(jnp.square(trial.coefficients))
        return (jnp.mean(self.weights * terms) + penalty + jnp.log((error + _LEAST_ERROR) / (1 + error))) / 2, error

    def _newton(self, trial: _Trial, scale: Array, damping: Array, is_free: Array) -> Array:
        """Each draw gives two equations, one mostly about the mean and one about the log precision."""
        z = stored((self.values - trial.mean) / scale)
        errors = jnp.zeros_like(z) if self.gradients is None else self._errors(trial, scale)
        error = jnp.mean(jnp.square(errors))
        trust = 0 if self.gradients is None else 1 / ((error + _LEAST_ERROR) * (1 + error))
        # The Cholesky factor of one draw's curvature in those two, and its slopes divided by that.
        w, first = self.weights, stored(jnp.sqrt(self.weights + trust))
        cross = -trust * z / first
        second = stored(jnp.sqrt(w * (jnp.maximum(z * z, 1) / 2 + trust * z * z / (w + trust))))
        pull = (w * z + trust * errors) / first
        goal = (w * (1 - z * z) / 2 - trust * errors * z - cross * pull) / second

        # A coefficient's derivative is a term times that of one of four outputs: a Gaussian's log precision or mean.
        of_mean = trial.shares * first / scale
        pairs = (
            (of_mean * (trial.means - trial.mean) + trial.shares * cross, of_mean),
            (trial.shares * second, 0 * of_mean),
        )
        ones, others = (stored(jnp.stack(pair, axis=1)).reshape(4, -1) for pair in pairs)
        table = linalg.matmul(stored(_pairs(ones) + _pairs(others)), self.products)
        curvature = table[_places(4)[:, None, :, None], _places(TERMS)[:, None]].reshape(len(is_free), -1)
        slope = linalg.matmul(stored(ones * stored(pull) + others * stored(goal)), self.terms.T).ravel()

        identity = jnp.eye(len(is_free), dtype=z.dtype)
        curvature = curvature * (is_free & is_free[:, None]) / len(z) + _PENALTY * identity
        slope = slope / len(z) - _PENALTY * trial.coefficients.ravel()
        factor, _ = linalg.safe_cholesky(curvature * (1 + damping * identity))
        return jax.scipy.linalg.cho_solve((factor, True), slope * is_free).reshape(trial.coefficients.shape)
