"""Centre and scale the columns, so that no later step depends on their units."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skreplica._arrays import Array, blocks
from skreplica.inputs._study import Study


class Standardised(NamedTuple):
    """The varying columns of X as ``(X[:, columns] - centre[columns]) / scale[columns]``."""

    matrix: Array
    columns: Array
    centre: Array
    scale: Array


def stratum_means(study: Study) -> sparse.csr_array:
    """Return the matrix that takes the mean of each stratum's rows."""
    rows = np.arange(len(study.counts))
    return sparse.csr_array((study.counts * study.level_leverage, (study.strata, rows)))


def standardise(X: Array, study: Study, *, centred: bool = True) -> Standardised:
    """Standardise a copy of X, leaving out the columns that carry no information.

    Without centring there is no intercept, so a constant column other than 0 is kept. Strata
    have a level each, so the columns are also centred within them.
    """
    share = study.counts / study.counts.sum()
    mean = share @ X
    matrix = np.subtract(X, mean, order="C")
    # The second pass removes the rounding error of the first, which matters for a constant.
    drift = share @ matrix
    matrix -= drift
    mean += drift
    variance, size = np.zeros(X.shape[1]), np.abs(mean)
    if study.strata is not None:
        means, size = (
            stratum_means(study) @ matrix,
            size + np.abs(matrix[:: len(X) // 99 + 1]).max(0),
        )
        for part in blocks(*X.shape):
            matrix[part] -= means[study.strata[part]]
        share, size = study.counts / study.n, 100 * size
    for part in blocks(*X.shape):
        variance += np.einsum("i,ij,ij->j", share[part], matrix[part], matrix[part])
    scale = np.sqrt(variance)
    constant = scale <= 1e-14 * size
    if not centred:
        matrix[:] = X
        scale[constant] = np.abs(mean[constant])
        constant, mean = scale == 0, np.zeros_like(mean)
    scale[constant] = 1.0
    matrix /= scale
    columns = np.flatnonzero(~constant)
    return Standardised(
        matrix.take(columns, axis=1) if constant.any() else matrix, columns, mean, scale
    )
