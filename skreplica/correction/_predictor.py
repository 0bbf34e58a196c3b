"""Corrected coefficients, with what predicting from them and judging them needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array, blocks
from skreplica.correction._analysis import Analysis
from skreplica.correction._cavity import Cavity
from skreplica.correction._design import Design


class Predictor(NamedTuple):
    """A linear predictor on the standardised columns."""

    coef: Array
    held_out: Callable[[], Array]  #: Returns each row's predictor had that row been left out.
    nuisance: Array = np.zeros(0)
    error_sd: float = 0.0  #: Predictions are averaged over an error of this size in the predictor.

    def deflated(self, analysis: Analysis) -> "Predictor":
        """Go from the scale of the fit to that of the truth."""
        alpha, nuisance = analysis.truth.inflation, analysis.truth.nuisance
        return Predictor(
            self.coef / alpha, lambda: self.held_out() / alpha, nuisance, self.error_sd / alpha
        )

    def levelled(self, analysis: Analysis) -> "Predictor":
        """Add the class shift, and give the level to the columns if there is no intercept."""
        design, shift = analysis.columns.design, analysis.working.sample.class_shift
        if design.centred:
            return self._replace(nuisance=self.nuisance + shift)
        if analysis.constant is None:
            return self
        shift += self.nuisance[0] - analysis.fit.study.mean(design.X @ self.coef)
        coef = self.coef + shift * analysis.columns.widen(analysis.constant)
        return Predictor(coef, lambda: self.held_out() + shift, np.zeros(1), self.error_sd)


def from_ridge(design: Design, response: Array, coef: Array, penalty: float) -> Predictor:
    """Wrap a ridge regression of the pseudo-response, or least squares if `penalty` is 0."""

    def held_out() -> Array:
        shares, residual = design.residual_shares(penalty), response - design.X @ coef
        # A row that alone determines a coefficient leaves nothing to predict it from.
        return response - np.divide(residual, shares, out=response.copy(), where=shares > 0)

    return Predictor(coef, held_out)


def from_scores(
    design: Design, cavity: Cavity, coef: Array, response: Callable[[Array], Array]
) -> Predictor:
    """Wrap coefficients to which each row x contributed ``response(x) * score / g``."""

    def held_out() -> Array:
        parts = (design.X[part] for part in blocks(*design.X.shape))
        own = np.concatenate([np.einsum("ij,ij->i", rows, response(rows)) for rows in parts])
        return design.X @ coef - own * cavity.score / cavity.g

    return Predictor(coef, held_out)
