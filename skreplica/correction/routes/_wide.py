"""Wide data: the paper's formula, with a structured estimate of A^-1."""

import numpy as np

from skreplica._arrays import Array
from skreplica.correction._analysis import Analysis
from skreplica.correction._uncertainty import mixing_matrix
from skreplica.correction.routes._base import Debiased, by_formula
from skreplica.correction.routes._precision import estimate_precision


def debias(analysis: Analysis) -> Debiased:
    """Return the debiased coefficients, with the covariance that they have given these rows."""
    design = analysis.columns.independent
    n_factors, neighbours, weights, is_cut_short = estimate_precision(design)
    top, mixing = design.factor[:n_factors], mixing_matrix(neighbours, weights, design.p)

    def rest(rows: Array) -> Array:
        return rows - (rows @ top.T / design.spectrum[:n_factors]) @ top

    found = by_formula(analysis, lambda rows: (mixing @ rest(rows).T).T, design.factor)
    weights = weights / np.reshape(found.column_gain, (-1, 1))
    found = found._replace(neighbours=neighbours, weights=weights, is_cut_short=is_cut_short)
    if design.study.is_robust:
        return found._replace(rows=rest(design.study.unit_sums(analysis.cavity.score) @ design.X))
    return found._replace(gain=found.gain / design.n**0.5, skip=n_factors)
