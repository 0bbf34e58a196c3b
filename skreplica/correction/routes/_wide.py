"""Wide data: the paper's formula, with a structured estimate of A^-1."""

import numpy as np

from skreplica._matrix import Matrix, dense, is_sparse, less, stored
from skreplica.correction._analysis import Analysis
from skreplica.correction._uncertainty import mixing_matrix
from skreplica.correction.routes._base import Debiased, by_formula, unit_pulls
from skreplica.correction.routes._precision import estimate_precision


def debias(analysis: Analysis) -> Debiased:
    """Return the debiased coefficients, with the covariance that they have given these rows."""
    design = analysis.columns.independent
    if "precision" not in (memo := analysis.columns.memo):
        memo["precision"] = estimate_precision(design)
    n_factors, neighbours, weights, is_cut_short = memo["precision"]
    top, mixing = design.axes(n_factors), mixing_matrix(neighbours, weights, design.p)

    def rest(rows: Matrix) -> Matrix:
        return less(rows, rows @ top.T / design.spectrum[:n_factors], top)

    found = by_formula(analysis, lambda rows: (mixing @ dense(rest(rows)).T).T, top)
    weights = weights / np.reshape(found.column_gain, (-1, 1))
    found = found._replace(neighbours=neighbours, weights=weights, is_cut_short=is_cut_short)
    if design.study.is_robust:
        return found._replace(rows=unit_pulls(analysis, rest))
    found = found._replace(gain=found.gain / design.n**0.5)
    if is_sparse(design.X):
        return found._replace(rows=stored(design.root(n_factors)))
    return found._replace(rows=design.stored_axes, skip=n_factors)
