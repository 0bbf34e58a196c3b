"""Poisson regression: ``loss = exp(eta) - y eta``, measured from the saturated model."""

import copy
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import gammaln, ndtri

from skreplica._arrays import Array
from skreplica.families._base import Rows, Spread, Terms
from skreplica.families._intercept import InterceptFamily
from skreplica.families._log_linear import LogLinear, capped_exp

_N_NODES = 27


def poisson_quantile(chance: Array, mean: Array) -> Array:
    """Return Poisson quantiles; scipy's fail for huge means, where the normal law is as good."""
    exact = stats.poisson.ppf(chance, np.minimum(mean, 1e6))
    return np.where(mean < 1e6, exact, np.round(mean + np.sqrt(mean) * ndtri(chance)))


class Poisson(LogLinear, InterceptFamily):
    """A count with mean ``exp(eta)``, or any other amount in any unit."""

    has_dispersion = True
    #: The outcome's variance over its mean, for drawing outcomes that are not counts.
    _noise: float | None = None

    def in_units_of(self, y: Array, weights: Array) -> Self:
        """Return the family for this outcome, such that its unit changes only the intercept."""
        other, total = copy.copy(self), weights @ y
        # A typical row with events then has a curvature near 1, as in the other families.
        other.loss_unit = float(total / (weights @ (y > 0)))
        gap = np.diff(np.unique(np.append(y, 0)).round(12 - int(np.log10(y.max()))))
        gap = gap[gap > 0].min()
        if gap > 1e-6 * y.max() and np.abs(y / gap - np.round(y / gap)).max() < 1e-4:
            other.jump = float(gap)
        else:  # Events of some typical size leave this share of zeros.
            zeros = np.average(y == 0, weights=weights)
            other.jump = float(total / weights.sum() / -np.log(zeros)) if zeros else 0.0
            other._noise = 0.0
        return other

    def start(self, y: Array, weights: Array) -> Array:
        return self.true_nuisance(y, weights, np.zeros(len(y)), 0.0)

    def rows(self, y: Array, nuisance: Array) -> Rows:
        y = y / self.loss_unit
        return *super().rows(y, nuisance - np.log(self.loss_unit)), np.log(np.where(y > 0, y, 1))

    def terms(self, rows: Rows, eta: Array) -> Terms:
        count, intercept, log_count = rows
        # In terms of log(mean / count), so that large counts lose no digits.
        excess = np.minimum(eta + intercept, 300) - log_count
        mean = capped_exp(eta + intercept)
        loss = np.where(count > 0, count * (np.expm1(excess) - excess), mean)
        return Terms(loss, count - mean, mean)

    def score_overlap(self, rows: Rows, cavity: Array, tau: Spread) -> Array:
        """Use ``d E f(y) / d eta = E y (f(y) - f(y - 1))``, which overdispersion leaves true."""
        y, *others = rows
        jump = np.minimum(y, max(self.jump / self.loss_unit, 1e-4))
        full, less = (
            self.terms(here, self.proximal(here, cavity, tau)).score
            for here in (rows, (y - jump, *others))
        )
        return y * (full - less) / np.where(y > 0, jump, 1)

    def true_nuisance(self, y: Array, weights: Array, mean: Array, sd: float) -> Array:
        top = (log_mean := mean + self.offset).max()
        level = np.log(weights @ y / (weights @ np.exp(log_mean - top))) - top - sd**2 / 2
        return np.array([level * self.fit_intercept])

    def with_noise(self, variance: float) -> Self:
        other = copy.copy(self)
        other._noise = None if self._noise is None else variance
        return other

    def sample(
        self, y: Array, eta: Array, nuisance: Array, chance: Array, rng: np.random.Generator
    ) -> Array:
        mean = np.exp(eta + self.offset + nuisance[0])
        jump = self.jump if self._noise is None else max(self._noise, 1e-12) * mean.mean()
        return jump * poisson_quantile(chance, mean / jump)

    def deviance(self, y: Array, weights: Array, eta: Array, nuisance: Array, sd: Spread) -> Array:
        return 2 * self.loss_unit * self.terms(self.rows(y, nuisance), eta + sd**2 / 2).loss

    def as_population(self, y: Any, counts: Array, nuisance: Array, noise: float) -> dict[str, Any]:
        level = nuisance + np.mean(self.offset) - np.log(self.jump or self.loss_unit)
        return {"family": "poisson", **self.describe(level)}

    def outcomes(self, eta: Array, nuisance: Array) -> tuple[Array, Array]:
        log_mean = eta + nuisance[0]
        mean, index = capped_exp(log_mean), np.arange(2 * _N_NODES)[:, None]
        # Small means get every count. Larger ones get the trapezoid rule on the smooth
        # extension of the probabilities, and the largest its normal limit.
        deviate = 0.75 * (index - _N_NODES // 2 + 1)
        spaced = np.maximum(mean + np.sqrt(mean) * deviate, 0)
        y = np.where(mean < 18, index, spaced)
        log_mass = np.where(mean < 1e8, y * log_mean - gammaln(y + 1), -0.5 * deviate**2)
        mass = np.exp(log_mass - log_mass.max(axis=0)) * ((mean < 18) | (y > 0))
        return y, mass / mass.sum(axis=0)

    def flat_range(self, y: Array) -> tuple[Array, Array]:
        return np.where(y > 0, 0, -1), np.zeros(y.shape, int)
