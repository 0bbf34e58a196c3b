"""What the families whose only nuisance parameter is an intercept have in common."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skreplica._arrays import Array
from skreplica.families._base import Family, Rows, Terms


class InterceptFamily(Family):
    """A family with rows ``(y, intercept)``. Without `fit_intercept` the intercept stays put."""

    def __init__(self, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def link(self, mean: float) -> float:
        """Return the predictor at which the outcome has this mean."""
        return mean

    def start(self, y: Array, weights: Array) -> Array:
        if not self.fit_intercept:
            return np.zeros(1)
        share = weights / weights.sum()
        return np.array([self.link(weights @ y / weights.sum()) - np.sum(share * self.offset)])

    def rows(self, y: Array, nuisance: Array) -> Rows:
        return y, np.full(len(y), nuisance[0] + self.offset)

    def nuisance_step(
        self, y: Array, weights: Array, terms: Terms, nuisance: Array, tau: float = 0.0
    ) -> Array:
        if not self.fit_intercept:
            return np.zeros(1)
        curvature = terms.curvature / (1 + tau * terms.curvature) if tau else terms.curvature
        return np.array([weights @ terms.score / max(weights @ curvature, 1e-200)])

    def coupling(
        self, y: Array, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> Iterator[Array]:
        anchor, variance = self.anchors(y, weights, terms, nuisance, X)
        yield anchor / np.sqrt(variance.diagonal())[:, None]

    def anchors(
        self, y: Array, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> tuple[Array, Array]:
        if not self.fit_intercept:
            return super().anchors(y, weights, terms, nuisance, X)
        curvature = weights * terms.curvature
        total = max(curvature.sum(), 1e-200)
        return (curvature @ X)[None] / total, np.array([[1 / total]])

    def row_influence(
        self, y: Array, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> tuple[Array, Array]:
        centred = X - self.anchors(y, weights, terms, nuisance, X)[0].sum(axis=0)
        return terms.score[:, None] * centred, terms.curvature[:, None] * centred

    def level_influence(self, y: Array, weights: Array, terms: Terms) -> Array:
        total = max(weights @ terms.curvature, 1e-200)
        return (terms.score / total)[:, None][:, : int(self.fit_intercept)]

    def levels(self, nuisance: Array) -> Array:
        return nuisance if self.fit_intercept else np.zeros(0)

    def describe(self, nuisance: Array) -> dict[str, Any]:
        return {"intercept": float(nuisance[0])}
