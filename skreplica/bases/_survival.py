"""Predictions from a proportional hazards model, in scikit-survival's types."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from skreplica._arrays import Array
from skreplica.families._log_linear import capped_exp
from skreplica.families._quadrature import normal_rule
from skreplica.inputs._doubts import check_alignment
from skreplica.inputs._features import check_new_features
from skreplica.inputs._targets import check_survival

if TYPE_CHECKING:
    from sksurv.functions import StepFunction


def concordance(y: Array, risk: Array) -> float:
    """Return Harrell's concordance index."""
    from sksurv.metrics import concordance_index_censored

    return float(concordance_index_censored(y["event"], y["time"], risk)[0])


def _lend_to_pipelines(name: str) -> None:
    """Give Pipeline the method that importing scikit-survival adds, and import it on first use."""

    def method(pipeline: Pipeline) -> Any:
        getattr(pipeline[-1], name)  # Other pipelines must not seem to have it.
        import sksurv

        return getattr(sksurv, name).__get__(pipeline, Pipeline)

    if not hasattr(Pipeline, name):
        setattr(Pipeline, name, property(method))


_lend_to_pipelines("predict_survival_function")
_lend_to_pipelines("predict_cumulative_hazard_function")


class SurvivalPredictions:
    """Mixin for an estimator with `coef_`, `unique_times_` and a baseline hazard.

    The hazard is stored in logs and for the mean training row, so that a column such as the
    calendar year cannot make it overflow.
    """

    coef_: Array
    unique_times_: Array
    _log_hazard: Array  #: The log cumulative hazard at `unique_times_`.
    _reference_risk: float  #: The risk score of the row that it belongs to.
    _risk_sd: float  #: Curves are averaged over an error of this size in the risk score.

    def predict(self, X: ArrayLike) -> Array:
        """Predict risk scores, ``X @ coef_``: a higher score means an earlier event.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return check_new_features(self, X) @ self.coef_.ravel()

    def score(self, X: ArrayLike, y: Any) -> float:
        """Return Harrell's concordance index of the risk scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : structured array of shape (n_samples,)
            The event indicators and times.

        Returns
        -------
        float
        """
        check_alignment(X=X, y=y)
        risk = self.predict(X)
        return concordance(check_survival(y, len(risk)), risk)

    def predict_cumulative_hazard_function(self, X: ArrayLike, return_array: bool = False) -> Array:
        """Predict each row's cumulative hazard, which is minus the log of its survival curve.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        return_array : bool, default=False
            Whether to return the values at `unique_times_` instead of functions.

        Returns
        -------
        ndarray
            Of `sksurv.functions.StepFunction` and shape (n_samples,), or of floats and shape
            (n_samples, n_unique_times).
        """
        return self._curves(
            self._cumulative_hazard(self.predict(X), self._risk_sd), 0, return_array
        )

    def predict_survival_function(self, X: ArrayLike, return_array: bool = False) -> Array:
        """Predict each row's probability of surviving past each time.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        return_array : bool, default=False
            Whether to return the values at `unique_times_` instead of functions.

        Returns
        -------
        ndarray
            Of `sksurv.functions.StepFunction` and shape (n_samples,), or of floats and shape
            (n_samples, n_unique_times).
        """
        hazard = self.predict_cumulative_hazard_function(X, return_array=True)
        return self._curves(np.exp(-hazard), 1, return_array)

    @property
    def cum_baseline_hazard_(self) -> "StepFunction":
        """The cumulative hazard of a row of zeros."""
        return self._curves(self._cumulative_hazard(np.zeros(1), 0.0), 0, False)[0]

    @property
    def baseline_survival_(self) -> "StepFunction":
        """The survival curve of a row of zeros."""
        return self._curves(np.exp(-self._cumulative_hazard(np.zeros(1), 0.0)), 1, False)[0]

    def _cumulative_hazard(self, risk: Array, sd: float) -> Array:
        distinct, index = np.unique(self._log_hazard, return_inverse=True)
        hazard = capped_exp((risk - self._reference_risk)[:, None] + distinct)
        if sd > 0:
            nodes, weights = normal_rule(sd, 0.45)
            factors = capped_exp(sd * nodes)
            # Relative to the first node, the lowest hazard, the sum cannot underflow.
            rest = sum(
                w * np.expm1(hazard * (factors[0] - f))
                for w, f in zip(weights, factors, strict=True)
            )
            hazard = hazard * factors[0] - np.log1p(np.maximum(rest, weights[0] - 1))
        return hazard[:, index]

    def _curves(self, values: Array, start: float, return_array: Any) -> Array:
        is_coxnet = self.coef_.ndim == 2
        is_number = isinstance(return_array, Real) and not isinstance(return_array, bool)
        if is_number and (is_coxnet or return_array not in (0, 1)):
            raise ValueError(
                f"return_array must be True or False; got {return_array!r}. In "
                "CoxnetSurvivalAnalysis the second argument is alpha, but a fit here has only one."
            )
        if return_array:
            return values
        from skreplica.bases._curve import Curve

        curves = np.empty(len(values), dtype=object)
        for index, row in enumerate(values):
            curves[index] = Curve(self.unique_times_, row, start)
        return curves
