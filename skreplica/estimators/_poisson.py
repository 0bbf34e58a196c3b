"""Corrected Poisson regression."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from skreplica._arrays import Array
from skreplica.correction._sample import Sample
from skreplica.estimators._corrected import ReplicaCorrected
from skreplica.families._log_linear import capped_exp
from skreplica.families._poisson import Poisson
from skreplica.inputs._features import check_new_features
from skreplica.inputs._rows import are_whole, check_offset
from skreplica.inputs._study import Study
from skreplica.inputs._targets import check_numeric


class ReplicaCorrectedPoissonRegressor(RegressorMixin, ReplicaCorrected):
    """Poisson regression, corrected for overfitting.

    The standard errors use the spread of the residuals, so they allow for overdispersion. The
    outcome may be any amount, such as spending: its unit changes only the intercept.

    Parameters
    ----------
    estimator : PoissonRegressor, default=None
        None means ``PoissonRegressor(alpha=0)``.
    correction : {"mse", "debias"}, default="mse"
        Which coefficients predict: those with the least expected error, or the unbiased ones.
    covariance : "auto", covariance estimator or array-like, default="auto"
        The covariance of the columns, if it is known or you want a given estimator of it.
    prior : {"auto", "gaussian"}, default="auto"
        Whether `mse_coef_` learns how the effects are distributed, or is the paper's filter.
    weight_type : {"auto", "counts", "sampling", "exposure"}, default="auto"
        How to read `sample_weight`; see the manual's page on study designs.
    robust : bool, default=False
        Whether to use the sandwich covariance.

    Attributes
    ----------
    coef_, raw_coef_, debiased_coef_, mse_coef_ : ndarray of shape (n_features,)
        Log rate ratios.
    std_errors_, pvalues_, inflation_, signal_sd_, order_parameters_
        These and the rest are the same for every wrapper; see the manual's API page.

    Examples
    --------
    >>> import numpy as np
    >>> from skreplica import ReplicaCorrectedPoissonRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((600, 150))
    >>> model = ReplicaCorrectedPoissonRegressor().fit(X, rng.poisson(np.exp(0.7 * X[:, 0])))
    >>> low, high = model.conf_int()[0]
    >>> bool(low < 0.7 < high)
    True
    """

    _supported = ("PoissonRegressor",)
    _row_arguments = ("exposure",)
    _has_rates = True
    _ratio_name = "rate_ratio"

    def _default_estimator(self) -> Any:
        return PoissonRegressor(alpha=0)

    def _check_target(self, y: Any, n_rows: int) -> Array:
        counts = check_numeric(y, n_rows)
        if counts.min() < 0:
            raise ValueError(
                f"y must not be negative for Poisson regression; its least is {counts.min():g}."
            )
        return counts

    def _encode(self, base: Any, X: Array, y: Array, study: Study) -> Sample:
        if not y.any():
            raise ValueError("y is zero in every row that counts, so no rate can be estimated.")
        if study.weight_type == "exposure":
            y = y * study.given
            y = y.round() if are_whole(y, 1e-6 * y + 1e-12) else y
        return Sample(X, y, study, Poisson(base.fit_intercept).in_units_of(y, study.population))

    def _from_predictor(self, limits: Array) -> Array:
        return np.exp(limits[:, 0])

    def fit(
        self,
        X: ArrayLike,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        clusters: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Fit a clone of the base, then correct it.

        Parameters
        ----------
        X, y, sample_weight, clusters, offset, **params
            As for every wrapper.
        exposure : array-like of shape (n_samples,), default=None
            The time or size that each row's amount was gathered over. Its log is an offset.

        Returns
        -------
        self
        """
        return super().fit(
            X, y, sample_weight, clusters=clusters, offset=offset, exposure=exposure, **params
        )

    def predict_interval(
        self,
        X: ArrayLike,
        confidence_level: float = 0.95,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Array:
        """Return confidence limits for each row's true mean.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        confidence_level : float, default=0.95
        offset, exposure : array-like of shape (n_samples,), default=None
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        features = check_new_features(self, X)
        return self._interval(
            features, confidence_level, check_offset(features.shape[0], offset, exposure)
        )

    def predict(
        self, X: ArrayLike, *, offset: ArrayLike | None = None, exposure: ArrayLike | None = None
    ) -> Array:
        """Predict the mean count.

        With ``correction="mse"`` it is averaged over the error that the predictor still has,
        and so is a constant factor above ``exp(X @ coef_ + intercept_)``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.
        exposure : array-like of shape (n_samples,), default=None
            The time or size that each row's amount was gathered over. Its log is an offset.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        eta = self._linear_predictor(check_new_features(self, X), offset, exposure)
        return capped_exp(eta + self._state["error_sd"] ** 2 / 2)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """Return D^2, the share of the Poisson deviance explained, as `PoissonRegressor` does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
        offset, exposure : array-like of shape (n_samples,), default=None
            As for `predict`.

        Returns
        -------
        float
        """
        mean = np.maximum(self.predict(X, offset=offset, exposure=exposure), np.finfo(float).tiny)
        return float(d2_tweedie_score(y, mean, sample_weight=sample_weight, power=1))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
