"""Gamma regression: ``loss = eta + y exp(-eta)``."""

from typing import Any

import numpy as np
from scipy.special import gammaincinv

from skreplica._arrays import Array
from skreplica.families._base import Rows, Spread
from skreplica.families._tweedie import Tweedie


class Gamma(Tweedie):
    """The loss depends only on ``log y - eta``, so as in least squares there is no inflation."""

    def __init__(self, fit_intercept: bool = True) -> None:
        super().__init__(fit_intercept, 2.0)

    def score_overlap(self, rows: Rows, cavity: Array, tau: Spread) -> Array:
        curvature = self.terms(rows, self.proximal(rows, cavity, tau)).curvature
        return curvature / (1 + tau * curvature)

    def sample(
        self, y: Array, eta: Array, nuisance: Array, chance: Array, rng: np.random.Generator
    ) -> Array:
        shape = self.precision / (self.dispersion or 1)
        mean = np.exp(eta + self.offset + nuisance[0])
        return mean * np.maximum(gammaincinv(shape, chance), 1e-100) / shape

    def as_population(self, y: Any, counts: Array, nuisance: Array, noise: float) -> dict[str, Any]:
        return {"family": "linear", "noise_sd": noise**0.5}
