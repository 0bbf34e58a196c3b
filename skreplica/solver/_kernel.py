"""The dual form of a wide ridge problem."""

import numpy as np

from skreplica._arrays import Array, blocks


class KernelBasis:
    """A few columns that stand for many under a ridge penalty.

    The optimum lies in the span of ``X' / l2``, so a factor of the n x n kernel
    ``X diag(1 / l2) X'`` gives the same fit. One kernel would round away the columns whose
    penalty is far above the others', so penalties are grouped by their order of magnitude.
    """

    def __init__(self, X: Array, l2: Array) -> None:
        self._X = X
        n_rows, positive = len(X), l2 > 0
        band = np.full(len(l2), -1)
        if positive.any():
            band[positive] = np.log10(l2[positive] / l2[positive].min()) // 6
        self._groups: list[tuple[Array, Array | None, Array]] = []
        matrices, penalties = [], []
        for columns in (np.flatnonzero(band == value) for value in np.unique(band)):
            own = l2[columns]
            if len(columns) <= n_rows:
                self._groups.append((columns, None, own))
                matrices.append(X[:, columns])
                penalties.append(own)
                continue
            relative = own.min() / own if own.any() else np.ones(len(own))
            kernel = np.zeros((n_rows, n_rows))
            for part in blocks(len(columns), n_rows):
                scaled = X.take(columns[part], axis=1) * np.sqrt(relative[part])
                kernel += scaled @ scaled.T
            spectrum, vectors = np.linalg.eigh(kernel)
            kept = spectrum > 1e-14 * spectrum.sum()
            self._groups.append((columns, vectors[:, kept] / np.sqrt(spectrum[kept]), relative))
            matrices.append(vectors[:, kept] * np.sqrt(spectrum[kept]))
            penalties.append(np.full(kept.sum(), own.min()))
        self._splits = np.cumsum([len(penalty) for penalty in penalties])[:-1]
        self.matrix, self.l2 = np.hstack(matrices), np.concatenate(penalties)

    def expand(self, coef: Array) -> Array:
        """Return the coefficients of X that match `coef` in this basis."""
        full = np.zeros(self._X.shape[1])
        parts = np.split(coef, self._splits)
        for (columns, to_dual, relative), part in zip(self._groups, parts, strict=True):
            full[columns] = (
                part if to_dual is None else ((to_dual @ part) @ self._X)[columns] * relative
            )
        return full
