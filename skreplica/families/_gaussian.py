"""Least squares: ``loss = (y - eta)^2 / 2``."""

from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from skreplica._arrays import Array
from skreplica.families._base import Population, Rows, Spread, Terms
from skreplica.families._intercept import InterceptFamily
from skreplica.families._quadrature import normal_grid


class Gaussian(InterceptFamily, Population):
    """A normal outcome. `noise_sd` shapes the outcomes drawn; the loss does not use it."""

    resolution = np.inf
    is_least_squares = True

    def __init__(self, fit_intercept: bool = True, noise_sd: float = 1.0) -> None:
        super().__init__(fit_intercept)
        self.noise_sd = self.unit = noise_sd

    def with_noise(self, level: float) -> Self:
        return type(self)(self.fit_intercept, level**0.5).with_offset(np.asarray(self.offset))

    def terms(self, rows: Rows, eta: Array) -> Terms:
        residual = rows[0] - rows[1] - eta
        return Terms(0.5 * residual**2, residual, np.ones_like(residual))

    def proximal(self, rows: Rows, centre: Array, tau: Spread) -> Array:
        return (centre + tau * (rows[0] - rows[1])) / (1 + tau)

    def closed_marginal(self, rows: Rows, mean: Array, sd: Spread, power: Spread) -> Terms:
        exact, weight = self.terms(rows, mean), 1 / (sd**2 + 1 / power)
        return Terms(weight * exact.loss, weight * exact.score, weight * exact.curvature)

    def sample(
        self, y: Array, eta: Array, nuisance: Array, chance: Array, rng: np.random.Generator
    ) -> Array:
        return eta + self.offset + nuisance[0] + self.noise_sd * ndtri(chance)

    def deviance(self, y: Array, weights: Array, eta: Array, nuisance: Array, sd: Spread) -> Array:
        return (y - nuisance[0] - self.offset - eta) ** 2

    def as_population(self, y: Any, counts: Array, nuisance: Array, noise: float) -> dict[str, Any]:
        return {"family": "linear", "noise_sd": noise**0.5}

    def outcomes(self, eta: Array, nuisance: Array) -> tuple[Array, Array]:
        nodes, weights = normal_grid(0.75, 8.0)
        y = eta + nuisance[0] + self.noise_sd * nodes[:, None]
        return y, np.broadcast_to(weights[:, None], y.shape)

    def flat_range(self, y: Array) -> tuple[Array, Array]:
        return np.zeros(y.shape, int), np.zeros(y.shape, int)
