"""Corrected Cox regression."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skreplica._arrays import Array
from skreplica._inputs._parameters import check_choice
from skreplica._inputs._targets import check_survival, require_event
from skreplica._inputs._weights import repeated_rows
from skreplica.correction._shrink import Predictor
from skreplica.estimators._analysis import Analysis, Sample
from skreplica.estimators._corrected import ReplicaCorrected
from skreplica.estimators._symptoms import SLIGHT_RATIO, Finding
from skreplica.families._cox import TIES, Cox, RiskSets
from skreplica.models._cox import CoxPH
from skreplica.models._survival import SurvivalPredictions, concordance


class ReplicaCorrectedCoxPH(SurvivalPredictions, ReplicaCorrected):
    """Cox regression for right-censored times, corrected for overfitting.

    `y` is a structured array of events and times with any field names, or two columns of which
    one is boolean or holds only 0 and 1. True means that the event happened.

    Parameters
    ----------
    estimator : estimator, default=None
        `skreplica.CoxPH`, or scikit-survival's `CoxPHSurvivalAnalysis` or
        `CoxnetSurvivalAnalysis` with one alpha. None means ``CoxPH()``, with no penalty.
    correction : {"mse", "debias"}, default="mse"
        Which coefficients predict: those with the least expected error, or the unbiased ones.
    covariance : "auto", covariance estimator or array-like, default="auto"
        The covariance of the columns, if it is known or you want a given estimator of it.

    Attributes
    ----------
    coef_, raw_coef_, debiased_coef_, mse_coef_ : ndarray of shape (n_features,)
        Log hazard ratios; of shape (n_features, 1) for Coxnet, as in that base.
    cum_baseline_hazard_, baseline_survival_ : sksurv.functions.StepFunction
        The corrected curves of a row of zeros.
    unique_times_ : ndarray of shape (n_unique_times,)
        The distinct training times.
    std_errors_, pvalues_, inflation_, signal_sd_, order_parameters_
        These and the rest are the same for every wrapper; see the manual's API page.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skreplica import ReplicaCorrectedCoxPH
    >>> X, y = load_whas500()
    >>> model = ReplicaCorrectedCoxPH().fit(X[["age", "hr", "bmi"]], y)
    >>> print(f"{model.summary().loc['age', 'hazard_ratio']:.2f}")
    1.06
    """

    _supported = ("CoxPH", "CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis")

    def _default_estimator(self) -> Any:
        return CoxPH()

    def _check_target(self, y: Any, n_rows: int) -> Array:
        return check_survival(y, n_rows)

    def _encode(self, base: Any, X: Array, y: Array, counts: Array) -> Sample:
        ties = check_choice("ties", getattr(base, "ties", "breslow"), TIES)
        return Sample(X, require_event(y), counts, Cox(ties))

    def _population(self, analysis: Analysis) -> dict[str, Any]:
        censored = np.average(~analysis.sample.y["event"], weights=analysis.sample.counts)
        return {"family": "cox", "censoring": float(censored)}

    def _store_outcome(
        self, analysis: Analysis, y: Array, chosen: Predictor, at_centre: float
    ) -> None:
        self.intercept_ = self.raw_intercept_ = 0.0
        self.unique_times_ = np.unique(y["time"])
        self._log_hazard = analysis.correction.fit.y.log_cumulative_hazard(
            chosen.nuisance, self.unique_times_
        )
        self._reference_risk, self._risk_sd = at_centre, chosen.error_sd

    def _examine(self, analysis: Analysis) -> Iterator[Finding]:
        correction = analysis.correction
        design, truth = correction.design, correction.truth
        if design.p < SLIGHT_RATIO * design.n or correction.signal.slope == 0:
            return
        trend = _hazard_ratio_trend(
            correction.fit.y, correction.cavity.predictor, truth.marginal.extra[0]
        )
        if abs(trend) > 3.5:
            yield Finding(
                "hazards not proportional: effects are averages over time",
                f"The hazards are not proportional: the risk score's effect "
                f"{'grows' if trend > 0 else 'fades'} over time (z = {trend:.1f}). The "
                "coefficients are averages over the follow-up, and may keep some bias.",
            )

    def _ratio_name(self) -> str:
        return "hazard_ratio"

    def _from_predictor(self, limits: Array) -> Array:
        return np.exp(limits[:, 0])

    def _discrimination(self, sample: Sample, eta: Array) -> dict[str, float]:
        rows = repeated_rows(sample.counts, "The concordance index", "")
        return {"concordance": concordance(sample.y[rows], eta[rows])}


def _hazard_ratio_trend(y: RiskSets, risk: Array, relative_hazard: Array) -> float:
    """Return z for a trend of the Schoenfeld residuals of `risk` in the rank of time.

    `relative_hazard` is each row's posterior mean. The part of the true predictor that `risk`
    misses acts as a frailty, which would otherwise look like a fading effect.
    """
    hazard = y.weights * relative_hazard
    total = y.at_risk(hazard)
    expected = y.by_time(y.jump_events * y.at_risk(hazard * risk) / total) / y.by_time(
        y.jump_events
    )
    index, weights = y.reach[y.event] - 1, y.weights[y.event]
    residual = risk[y.event] - expected[index]
    rank = np.cumsum(y.by_time(y.jump_events))[index]
    products = (rank - np.average(rank, weights=weights)) * (
        residual - np.average(residual, weights=weights)
    )
    return float(weights @ products / np.sqrt(weights @ products**2 + 1e-300))
