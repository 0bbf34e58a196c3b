"""The covariance of the debiased coefficients, in a form that never needs p x p for wide data.

It has two parts. The first is noise, ``R'R`` for a root R. The second is the error of the
inflation, which scales all coefficients at once and so matters for the strong ones only.
"""

from typing import TypedDict

import numpy as np
from scipy import sparse

from skreplica._arrays import Array, blocks
from skreplica.correction._precision import mixing_matrix


class Uncertainty(TypedDict):
    """Plain arrays for standardised, independent columns. Fitted estimators store this."""

    coef: Array
    #: The root is ``gain * rows[skip:] @ mixing'``, and `weights` is empty if there is no mixing.
    rows: Array
    skip: int
    gain: float
    neighbours: Array
    weights: Array
    scale_variance: float  #: The variance of log inflation that the noise does not include.
    #: For each intercept-like parameter: its value, the row where it is independent of the
    #: coefficients, its variance there, and its derivative in log inflation.
    levels: Array
    anchors: Array
    level_variances: Array
    level_drifts: Array


def noise_root(uncertainty: Uncertainty, contrasts: Array | sparse.csr_array) -> Array:
    """Return a row for each contrast of the coefficients; their products are covariances."""
    rows = uncertainty["rows"][uncertainty["skip"] :]
    if uncertainty["weights"].size:
        mixing = mixing_matrix(uncertainty["neighbours"], uncertainty["weights"], rows.shape[1])
        contrasts = contrasts @ mixing
    if isinstance(contrasts, np.ndarray):
        return uncertainty["gain"] * (contrasts @ rows.T)
    used = np.unique(contrasts.indices)
    return uncertainty["gain"] * (contrasts[:, used] @ rows.T[used])


def column_roots(uncertainty: Uncertainty, columns: Array) -> Array:
    """Return `noise_root` for single coefficients."""
    if not uncertainty["weights"].size:
        return uncertainty["gain"] * uncertainty["rows"].T[columns]
    layout = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
    return noise_root(
        uncertainty, sparse.csr_array(layout, (len(columns), len(uncertainty["coef"])))
    )


def standard_errors(uncertainty: Uncertainty) -> Array:
    """Return the standard error of each coefficient."""
    coef = uncertainty["coef"]
    variance, columns = uncertainty["scale_variance"] * coef**2, np.arange(len(coef))
    for part in blocks(len(coef), len(uncertainty["rows"]) // 8):
        variance[part] += (column_roots(uncertainty, columns[part]) ** 2).sum(axis=1)
    return np.sqrt(variance)


def predictor_errors(uncertainty: Uncertainty, X: Array) -> tuple[Array, Array]:
    """Return the predictor of standardised rows and its standard error, a column for each level.

    With no intercept-like parameter there is one column, for ``X @ coef`` alone.
    """
    eta, root = (X @ uncertainty["coef"])[:, None], noise_root(uncertainty, X)
    if not len(uncertainty["levels"]):
        noise = (root**2).sum(axis=1, keepdims=True)
        return eta, np.sqrt(noise + uncertainty["scale_variance"] * eta**2)
    anchors = noise_root(uncertainty, uncertainty["anchors"])
    noise = np.column_stack([((root - anchor) ** 2).sum(axis=1) for anchor in anchors])
    scale = uncertainty["scale_variance"] * (eta - uncertainty["level_drifts"]) ** 2
    return eta + uncertainty["levels"], np.sqrt(noise + uncertainty["level_variances"] + scale)
