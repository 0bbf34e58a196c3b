"""The standardised design: its principal components, and regressions on it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skreplica._arrays import Array, blocks, weighted_gram
from skreplica._linalg import apply_to_grams
from skreplica.inputs._study import Study

#: Up to this p/n, least squares on the design is accurate enough to replace an estimate of A.
TALL_RATIO = 0.8
_RANK_TOLERANCE = 1e-13
ALONE = 1 - 1e-8  #: A leverage that is 1 but for rounding.


def inverse_share(leverage: Array) -> Array:
    """Return ``1 / (1 - leverage)``, or 0 where nothing is left."""
    return (leverage < ALONE) / (1 - np.minimum(leverage, ALONE))


@dataclass(frozen=True)
class Design:
    """Standardised columns with row counts, and a factor of their Gram matrix.

    ``factor' factor = X' diag(counts) X``. Its rows are orthogonal, with the squared lengths
    `spectrum` in falling order. It is never larger than X, so wide data need no p x p matrix.
    """

    X: Array
    study: Study
    centred: bool
    spectrum: Array
    factor: Array

    @classmethod
    def of(cls, X: Array, study: Study, centred: bool) -> "Design":
        """Decompose X through the smaller of its two Gram matrices."""
        counts = study.counts
        root, wide = np.sqrt(counts), X.shape[1] > X.shape[0]
        gram = (X @ X.T) * np.outer(root, root) if wide else weighted_gram(X, counts)
        spectrum, vectors = np.linalg.eigh(gram)
        kept = np.flatnonzero(spectrum > _RANK_TOLERANCE * spectrum.sum())[::-1]
        spectrum, rows = spectrum[kept], vectors.T[kept]
        factor = (rows * root) @ X if wide else rows * np.sqrt(spectrum)[:, None]
        return cls(X, study, centred, spectrum, factor)

    def select(self, columns: Array) -> "Design":
        """Return the design of some of the columns."""
        if len(columns) == self.p:
            return self
        return Design.of(self.X.take(columns, axis=1), self.study, self.centred)

    @property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        return self.study.counts

    @property
    def n(self) -> float:
        """The number of observations."""
        return self.study.n

    @property
    def p(self) -> int:
        """The number of columns."""
        return self.X.shape[1]

    @property
    def dimension(self) -> float:
        """The number of observations, less one for the intercept."""
        return self.n - self.centred

    @property
    def is_tall(self) -> bool:
        """Whether least squares on these columns is unique and has residuals to spare."""
        return len(self.spectrum) == self.p and self.p <= min(
            TALL_RATIO * self.n, self.dimension - 1
        )

    @property
    def means(self) -> Array:
        """The columns' means, which are 0 unless there is no intercept."""
        return np.zeros(self.p) if self.centred else self.counts @ self.X / self.n

    def components(self, response: Array) -> Array:
        """Return the coordinates of `response` along the unit principal components."""
        return self.factor @ ((self.counts * response) @ self.X) / self.spectrum

    def ridge(self, components: Array, penalty: float) -> Array:
        """Return the ridge coefficients of the response that has these `components`."""
        return (components / (self.spectrum + penalty)) @ self.factor

    def least_squares(self, response: Array) -> Array:
        """Return the shortest coefficients that fit `response` best."""
        return self.ridge(self.components(response), 0.0)

    def own_parts(self, coef: Array) -> Array:
        """Return the sum of `coef` times the part of each column that the others do not explain."""
        if len(self.spectrum) > TALL_RATIO * self.n or not coef.any():
            return self.X @ coef
        root = self.factor / self.spectrum[:, None]
        return self.X @ (root.T @ (root @ (coef / np.einsum("ij,ij->j", root, root))))

    def residual_shares(self, penalty: float) -> Array:
        """Return one minus each row's leverage in that ridge regression."""
        shares, level = np.empty(len(self.X)), np.full(len(self.X), self.study.level_leverage)
        level *= self.centred
        for part in blocks(*self.X.shape):
            squares = (self.X[part] @ self.factor.T / self.spectrum) ** 2
            # Summed in two parts, so that a fit that all but interpolates keeps its digits.
            outside = 1 - level[part] - squares.sum(axis=1)
            inside = squares @ (1 / (1 + self.spectrum / penalty)) if penalty else 0
            shares[part] = np.where(outside > 1e-8, outside, 0) + inside
        return shares

    def within_clusters(self, f: Callable[[Array], Array], values: Array, penalty: float) -> Array:
        """Apply f of each cluster's block of that regression's hat matrix to its `values`."""
        axes = self.factor / np.sqrt(self.spectrum * (self.spectrum + penalty))[:, None]
        result, root = np.empty(len(values)), np.sqrt(self.counts)
        for rows in self.study.cluster_blocks(self.p):
            level = np.full(rows.size, self.centred / np.sqrt(self.counts.sum()))
            basis = np.c_[self.X[rows.ravel()] @ axes.T, level].reshape(*rows.shape, -1)
            found = apply_to_grams(f, basis * root[rows][..., None], (root * values)[rows])[0]
            result[rows] = found / root[rows]
        return result

    def held_out(self, response: Array, coef: Array, penalty: float) -> Array:
        """Return that regression's prediction of each row, fitted without it or its cluster.

        What a row or a cluster determines alone has nothing to be predicted from, and gets 0.
        """
        residual = response - self.X @ coef
        if self.study.clusters is None:
            shares = self.residual_shares(penalty)
            return response - np.divide(residual, shares, out=response.copy(), where=shares > 0)
        response = self.within_clusters(lambda h: 1.0 * (h < ALONE), response, penalty)
        return response - self.within_clusters(inverse_share, residual, penalty)

    def constant_coefficients(self) -> Array | None:
        """Return coefficients that make the uncentred columns add up to 1, if any do."""
        constant = np.flatnonzero(np.ptp(self.X, axis=0) == 0)
        if len(constant):
            return (np.arange(self.p) == constant[0]) / self.X[0, constant[0]]
        if len(self.spectrum) > TALL_RATIO * self.n:
            return None  # So many columns would fit any vector.
        coef = self.least_squares(np.ones(len(self.X)))
        return np.where(abs(coef) > 1e-9, coef, 0) if np.allclose(self.X @ coef, 1) else None

    def shrinkage(self) -> float:
        """Return Ledoit and Wolf's weight on the identity, for counted rows."""
        frobenius = self.spectrum @ self.spectrum / self.n**2
        spread = frobenius - (self.spectrum.sum() / self.n) ** 2 / max(self.p, 1)
        fourth = self.counts @ np.einsum("ij,ij->i", self.X, self.X) ** 2 / self.n
        return (
            float(np.clip((fourth - frobenius) / self.n / spread, 0, 1)) if spread > 1e-12 else 0.0
        )
