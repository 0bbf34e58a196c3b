"""The standardised design: its principal components, and regressions on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from skreplica._arrays import LARGE, Array, blocks
from skreplica._linalg import apply_to_grams, rough_product, weighted_gram
from skreplica._matrix import (
    Matrix,
    column_ranges,
    column_squares,
    dense,
    is_sparse,
    kernel,
    less,
    mixed_rows,
    stored,
)
from skreplica.inputs._study import Study

#: Up to this p/n, least squares on the design is accurate enough to replace an estimate of A.
TALL_RATIO = 0.8
_RANK_TOLERANCE = 1e-13
_SINGLE_TOLERANCE = 1e-6  # Of the largest eigenvalue: ten times single precision's rounding.
ALONE = 1 - 1e-8  #: A leverage that is 1 but for rounding.


def inverse_share(leverage: Array) -> Array:
    """Return ``1 / (1 - leverage)``, or 0 where nothing is left."""
    return (leverage < ALONE) / (1 - np.minimum(leverage, ALONE))


def _row_gram(X: Matrix, counts: Array, dtype: type) -> Array:
    gram, root = kernel(X, np.ones(X.shape[1]), dtype), np.sqrt(counts)
    gram *= root
    gram *= root[:, None]
    return gram


def _principal(gram: Array, most: int) -> tuple[Array, Array]:
    """Return at most this many eigenvalues that rounding cannot explain, and their vectors."""
    if gram.dtype == np.float32:
        values, vectors = linalg.eigh(gram.T, overwrite_a=True, check_finite=False, driver="evd")
        least = _SINGLE_TOLERANCE * values[-1]
    else:
        values, vectors = np.linalg.eigh(gram)
        least = _RANK_TOLERANCE * values.sum()
    del gram
    kept = np.flatnonzero(values > least)[::-1][:most]
    return values[kept].astype(float), vectors.T[kept]


@dataclass(frozen=True)
class Design:
    """Standardised columns, with the eigenvalues and vectors of the smaller Gram matrix."""

    X: Matrix
    study: Study
    centred: bool
    spectrum: Array  #: In falling order, without the zeros.
    vectors: Array  #: A row for each: over the columns, or over the rows if those are fewer.

    @classmethod
    def of(cls, X: Matrix, study: Study, centred: bool) -> "Design":
        """Decompose X. Wide data need no p x p matrix."""
        most = len(X) - centred * study.n_strata
        if X.shape[1] < X.shape[0]:
            X = dense(X)
            return cls(X, study, centred, *_principal(weighted_gram(X, study.counts), most))
        if len(X) >= LARGE:
            # Data of so high a rank use their small eigenvalues only under a ridge.
            spectrum, vectors = _principal(_row_gram(X, study.counts, np.float32), most)
            if len(spectrum) > TALL_RATIO * study.n:
                return cls(X, study, centred, spectrum, vectors)
            del vectors
        return cls(X, study, centred, *_principal(_row_gram(X, study.counts, np.float64), most))

    @property
    def is_dual(self) -> bool:
        """Whether the `vectors` run over rows."""
        return self.p >= len(self.X)

    def axes(self, count: int | None = None, dtype: type = np.float64) -> Array:
        """Return the first principal axes as rows, with the squared lengths `spectrum`."""
        vectors = self.vectors[:count]
        if not self.is_dual:
            return (vectors * np.sqrt(self.spectrum[:count, None])).astype(dtype, copy=False)
        root = np.sqrt(self.counts)
        if is_sparse(self.X) or dtype is np.float64:
            return np.multiply(vectors, root, dtype=dtype) @ self.X
        vectors = vectors.astype(dtype, copy=False)
        axes: Array = np.empty((len(vectors), self.p), dtype)
        for part in blocks(self.p, len(self.X)):
            axes[:, part] = vectors @ np.multiply(self.X[:, part], root[:, None], dtype=dtype)
        return axes

    @cached_property
    def factor(self) -> Array:
        """All the axes: ``factor' factor = X' diag(counts) X``."""
        return self.axes()

    @cached_property
    def stored_axes(self) -> Any:
        """What a fitted estimator keeps of the Gram matrix: the axes, or a sparse X itself.

        Wide data's axes are most of a pickle. From 1 MB on, seven digits of them must do.
        """
        if is_sparse(self.X):
            return stored(self.root())
        is_large = not self.is_tall and len(self.spectrum) * self.p > 2**17
        return self.axes(dtype=np.float32) if is_large else self.factor

    def root(self, n_factors: int = 0) -> Matrix:
        """Return a root of the Gram matrix less its first components, without forming the axes."""
        if not self.is_dual:
            return self.factor[n_factors:]
        X = self.X
        if (self.counts != 1).any():
            X = mixed_rows(sparse.diags_array(np.sqrt(self.counts), format="csr"), X)
        return less(X, self.vectors[:n_factors].T, self.axes(n_factors))

    def scores(self, rows: Array | slice) -> Array:
        """Return these rows' coordinates along the principal components, of unit sum of squares."""
        if self.is_dual:
            return self.vectors.T[rows] / np.sqrt(self.counts[rows, None])
        return self.X[rows] @ self.vectors.T / np.sqrt(self.spectrum)

    def group_scores(self, groups: Array) -> Array:
        """Return the `scores` of each group's dummy, as a vector of unit length."""
        sums = self.study.group_sums(groups)
        if self.is_dual:
            return sums @ self.scores(slice(None))
        return sums @ self.X @ self.vectors.T / np.sqrt(self.spectrum)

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
        most = min(TALL_RATIO * self.n, self.dimension - 1)
        return len(self.spectrum) == self.p <= most

    @property
    def means(self) -> Array:
        """The columns' means, which are 0 unless there is no intercept."""
        return np.zeros(self.p) if self.centred else self.counts @ self.X / self.n

    def predict(self, coef: Array) -> Array:
        """Return the predictor, with a line for each line of `coef`."""
        return (self.X @ coef.T).T

    def components(self, response: Array) -> Array:
        """Return the coordinates of `response` along the unit principal components."""
        if self.is_dual:
            return rough_product(np.sqrt(self.counts) * response, self.vectors.T)
        return (self.counts * response) @ self.X @ self.vectors.T / np.sqrt(self.spectrum)

    def ridge(self, components: Array, penalty: float) -> Array:
        """Return the ridge coefficients of the response that has these `components`."""
        weights = components / (self.spectrum + penalty)
        if self.is_dual:
            by_row = weights.astype(self.vectors.dtype) @ self.vectors
            return (by_row * np.sqrt(self.counts)) @ self.X
        return (weights * np.sqrt(self.spectrum)) @ self.vectors

    def least_squares(self, response: Array) -> Array:
        """Return the shortest coefficients that fit `response` best."""
        return self.ridge(self.components(response), 0.0)

    def own_parts(self, coef: Array) -> Array:
        """Return the sum of `coef` times the part of each column that the others do not explain."""
        if len(self.spectrum) > TALL_RATIO * self.n or not coef.any():
            return self.predict(coef)
        root = self.factor / self.spectrum[:, None]
        return self.predict(coef / column_squares(root) @ root.T @ root)

    def residual_shares(self, penalty: float) -> Array:
        """Return one minus each row's leverage in that ridge regression."""
        shares, level = np.empty(len(self.X)), np.full(len(self.X), self.study.level_leverage)
        level *= self.centred
        for part in blocks(len(self.X), len(self.spectrum)):
            squares = self.scores(part) ** 2
            # Summed in two parts, so that a fit that all but interpolates keeps its digits.
            outside = 1 - level[part] - squares.sum(axis=1)
            inside = squares @ (1 / (1 + self.spectrum / penalty)) if penalty else 0
            shares[part] = np.where(outside > 1e-8, outside, 0) + inside
        return shares

    def within_clusters(
        self, f: Callable[[Array], Array], values: Array, penalty: float, has_levels: bool = True
    ) -> Array:
        """Apply f of each cluster's block of that regression's hat matrix to its `values`."""
        if values.ndim > 1:
            return np.array([self.within_clusters(f, line, penalty, has_levels) for line in values])
        kept = np.sqrt(self.spectrum / (self.spectrum + penalty))
        levels = self.study.level_columns(self.counts)
        result, root = np.empty(len(values)), np.sqrt(self.counts)
        for rows in self.study.cluster_blocks(len(kept)):
            basis = (self.scores(rows.ravel()) * kept).reshape(*rows.shape, -1)
            basis = np.dstack([basis, (self.centred and has_levels) * levels(rows)])
            found = apply_to_grams(f, basis * root[rows][..., None], (root * values)[rows])[0]
            result[rows] = found / root[rows]
        return result

    def held_out(self, response: Array, coef: Array, penalty: float) -> Array:
        """Return that regression's prediction of each row, fitted without it or its cluster.

        What a row or a cluster determines alone has nothing to be predicted from, and gets 0.
        Strata keep their levels, which belong to the baseline hazard.
        """
        study, residual = self.study, response - self.predict(coef)
        if study.clusters is None:
            shares = self.residual_shares(penalty) / study.free_share
            return response - np.divide(residual, shares, out=response.copy(), where=shares > 0)
        response = self.within_clusters(lambda h: 1.0 * (h < ALONE), response, penalty)
        return response - residual - self.own_pulls(residual, penalty, study.strata is None)

    def own_pulls(self, residual: Array, penalty: float, has_levels: bool) -> Array:
        """Return how far each cluster moves its own fitted values, with or without the levels."""
        held_out = self.within_clusters(inverse_share, residual, penalty)
        return self.within_clusters(lambda h: h, held_out, penalty, has_levels)

    def constant_coefficients(self) -> Array | None:
        """Return coefficients that make the uncentred columns add up to 1, if any do."""
        constant = np.flatnonzero(column_ranges(self.X) == 0)
        if len(constant):
            return (np.arange(self.p) == constant[0]) / self.X[:1][0, constant[0]]
        if len(self.spectrum) > TALL_RATIO * self.n:
            return None  # So many columns would fit any vector.
        coef = self.least_squares(np.ones(len(self.X)))
        return np.where(abs(coef) > 1e-9, coef, 0) if np.allclose(self.X @ coef, 1) else None

    @property
    def row_squares(self) -> Array:
        """The rows' squared lengths."""
        if self.is_dual:
            spectrum = self.spectrum.astype(self.vectors.dtype)
            return np.einsum("k,ki,ki->i", spectrum, self.vectors, self.vectors) / self.counts
        return np.einsum("ij,ij->i", self.X, self.X)

    @property
    def unevenness(self) -> float:
        """The coefficient of variation of those squared lengths."""
        squares = self.row_squares
        return float(np.sqrt(self.study.mean((squares / self.study.mean(squares) - 1) ** 2)))

    def shrinkage(self) -> float:
        """Return Ledoit and Wolf's weight on the identity, for counted rows."""
        frobenius = self.spectrum @ self.spectrum / self.n**2
        spread = frobenius - (self.spectrum.sum() / self.n) ** 2 / max(self.p, 1)
        fourth = self.counts @ self.row_squares**2 / self.n
        if spread <= 1e-12:
            return 0.0
        return float(np.clip((fourth - frobenius) / self.n / spread, 0, 1))
