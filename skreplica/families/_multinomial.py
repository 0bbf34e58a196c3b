"""Several classes, on K - 1 orthonormal contrasts of their K predictors.

eta and the score have a line for each contrast, and each row's curvature is a matrix.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.linalg import helmert
from scipy.special import log_softmax

from skreplica._arrays import Array, blocks, times
from skreplica._linalg import add_gram, cholesky, inverse_root, mirror, weighted_gram
from skreplica.families._base import Family, Rows, Spread, Terms
from skreplica.inputs._study import Study

# A normal error of variance t in each predictor flattens the probabilities about as dividing the
# predictors by sqrt(1 + 0.7 t) does: the factor is pi / 4 for two classes and 6 / pi^2 for many.
_FLATTENING = 0.7


class Multinomial(Family):
    """Classes coded from 0, with rows ``(y, level)``. The nuisance is the intercepts' contrasts."""

    flattens = True

    def __init__(self, n_classes: int, fit_intercept: bool = True) -> None:
        self.fit_intercept, self.shape = fit_intercept, (n_classes - 1,)
        self.contrasts = helmert(n_classes).T

    def with_offset(self, offset: Array | None) -> Self:
        if offset is not None and offset.shape[1:] != (len(self.contrasts),):
            raise ValueError(
                f"With {len(self.contrasts)} classes, offset needs a column for each. One number "
                "for all classes would change nothing."
            )
        other = super().with_offset(None)
        other.offset = 0.0 if offset is None else (offset @ self.contrasts).T
        return other

    def prepare(self, y: Array, study: Study) -> Array:
        return y.astype(np.intp)

    def start(self, y: Array, weights: Array) -> Array:
        level = np.log(np.bincount(y, weights)) @ self.contrasts
        return self.fit_intercept * (level - np.mean(np.atleast_2d(self.offset), axis=1))

    def rows(self, y: Array, nuisance: Array) -> Rows:
        return y, np.broadcast_to(nuisance[:, None] + self.offset, (*self.shape, len(y)))

    def terms(self, rows: Rows, eta: Array) -> Terms:
        (y, level), C = rows, self.contrasts
        logs = C @ (eta + level)
        logs -= logs.max(axis=0)
        shares = np.exp(logs)
        total = shares.sum(axis=0)
        shares /= total
        mean, products = C.T @ shares, (C[:, :, None] * C[:, None]).reshape(len(C), -1)
        curvature = (products.T @ shares).reshape(*self.shape, *mean.shape)
        curvature -= mean * mean[:, None]
        loss = np.log(total) - logs[y, np.arange(len(y))]
        return Terms(loss, C.T[:, y] - mean, curvature, (shares,))

    def closed_marginal(self, rows: Rows, mean: Array, sd: Spread, power: Spread) -> Terms:
        factor = (1 + _FLATTENING * sd**2) ** -0.5
        loss, score, curvature, extra = self.terms((rows[0], factor * rows[1]), factor * mean)
        return Terms(power * loss, power * factor * score, power * factor**2 * curvature, extra)

    def log_probabilities(self, scores: Array, sd: Array) -> Array:
        """Return those of rows of K scores, averaged over an error of this size in each."""
        return log_softmax(scores * (1 + _FLATTENING * sd[:, None] ** 2) ** -0.5, axis=1)

    def proximal(self, rows: Rows, centre: Array, tau: Spread) -> Array:
        """Here `tau` is a matrix for each row."""
        xi, pull = centre, np.moveaxis(np.asarray(tau), 2, 0)
        for _ in range(100):
            terms = self.terms(rows, xi)
            gap = centre + times(np.asarray(tau), terms.score) - xi
            matrix = np.eye(len(xi)) + pull @ np.moveaxis(terms.curvature, 2, 0)
            step = np.linalg.solve(matrix, gap.T[..., None])[..., 0].T
            xi = xi + step / np.maximum(np.linalg.norm(step, axis=0), 1)
            if np.abs(step).max() < 1e-8:
                break
        return xi

    def nuisance_step(
        self, y: Array, weights: Array, terms: Terms, nuisance: Array, tau: float = 0.0
    ) -> Array:
        root = inverse_root(terms.curvature @ weights, 1e-200)
        return self.fit_intercept * (terms.score @ weights) @ root.T @ root

    def gram(self, weights: Array, terms: Terms, X: Array, dtype: type) -> Array:
        """The curvature is ``C' (diag(P) - P P') C``: a Gram matrix for each class, less one."""
        (k,), p, shares = self.shape, X.shape[1], terms.extra[0]
        gram: Array = np.empty((k, p, k, p), dtype)
        by_class = np.array([weighted_gram(X, weights * share, dtype) for share in shares])
        for line, contrast in zip(gram, self.contrasts.T, strict=True):
            line[:] = np.tensordot(self.contrasts.T * contrast, by_class, 1).swapaxes(0, 1)
        gram = gram.reshape(k * p, k * p)
        means = shares.T @ self.contrasts * np.sqrt(weights)[:, None]
        for part in blocks(len(X), k * p, at_least=512):
            block = np.multiply(means[part, :, None], X[part, None], dtype=dtype)
            add_gram(gram, block.reshape(len(block), k * p), -1.0)
        return mirror(gram)

    def anchors(
        self, y: Array, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> tuple[Array, Array]:
        size = self.shape[0] * self.fit_intercept
        root = inverse_root(terms.curvature @ weights, 1e-200)
        mixed = ((terms.curvature * weights) @ X).reshape(len(root), len(root) * X.shape[1])
        return (root.T @ root @ mixed)[:size], (root.T @ root)[:size, :size]

    def coupling(
        self, y: Array, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> Iterator[Array]:
        if self.fit_intercept:
            anchors = self.anchors(y, weights, terms, nuisance, X)[0]
            yield cholesky(terms.curvature @ weights, 1e-200).T @ anchors

    def curvature_along(
        self, y: Array, weights: Array, terms: Terms, nuisance: Array, move: Array
    ) -> Array:
        change = terms._replace(score=times(terms.curvature, move))
        followed = self.nuisance_step(y, weights, change, nuisance)
        return times(terms.curvature, move - followed[:, None])

    def levels(self, nuisance: Array) -> Array:
        return nuisance[: len(nuisance) * self.fit_intercept]

    def sample(
        self, y: Array, eta: Array, nuisance: Array, chance: Array, rng: np.random.Generator
    ) -> Array:
        shares = self.terms(self.rows(y, nuisance), eta).extra[0]
        return (chance > shares.cumsum(axis=0)[:-1]).sum(axis=0)

    def deviance(self, y: Array, weights: Array, eta: Array, nuisance: Array, sd: Spread) -> Array:
        return 2 * self.closed_marginal(self.rows(y, nuisance), eta, sd, 1.0).loss

    def as_population(self, y: Any, counts: Array, nuisance: Array, noise: float) -> dict[str, Any]:
        return {"family": "logistic", "stands_in": "two classes"}
