"""Corrected logistic regression."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight

from skreplica._arrays import Array
from skreplica.bases._classes import Classifier
from skreplica.bases._objective import unfreeze
from skreplica.correction._correct import Result
from skreplica.correction._predictor import Predictor
from skreplica.correction._sample import Sample
from skreplica.estimators._corrected import ReplicaCorrected
from skreplica.families._binary import Logistic
from skreplica.inputs._features import check_new_features
from skreplica.inputs._study import Study
from skreplica.inputs._targets import check_labels, encode_classes


class ReplicaCorrectedLogisticRegression(Classifier, ReplicaCorrected):
    """Binary logistic regression, corrected for overfitting.

    Parameters
    ----------
    estimator : LogisticRegression or LogisticRegressionCV, default=None
        With any solver, penalty and class weights. None means ``LogisticRegression()``.
    correction : {"mse", "debias"}, default="mse"
        Which coefficients predict: those with the least expected error, or the unbiased ones.
    covariance : "auto", covariance estimator or array-like, default="auto"
        The covariance of the columns, if it is known or you want a given estimator of it.
    prior : {"auto", "gaussian"}, default="auto"
        Whether `mse_coef_` learns how the effects are distributed, or is the paper's filter.
    weight_type : {"auto", "counts", "sampling"}, default="auto"
        How to read `sample_weight`; see the manual's page on study designs.
    robust : bool, default=False
        Whether to use the sandwich covariance.

    Attributes
    ----------
    coef_, raw_coef_, debiased_coef_, mse_coef_ : ndarray of shape (1, n_features)
        Log odds ratios for ``classes_[1]``.
    classes_ : ndarray of shape (2,)
    std_errors_, pvalues_, inflation_, signal_sd_, order_parameters_
        These and the rest are the same for every wrapper; see the manual's API page.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skreplica import ReplicaCorrectedLogisticRegression
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((1000, 200))
    >>> y = X[:, :20].sum(axis=1) / 2 + rng.logistic(size=1000) > 0
    >>> model = ReplicaCorrectedLogisticRegression(LogisticRegression(C=100)).fit(X, y)
    >>> print(f"{model.raw_coef_[0, :20].mean():.1f} {model.debiased_coef_[0, :20].mean():.1f}")
    0.7 0.5
    """

    _supported = ("LogisticRegression", "LogisticRegressionCV")
    _ratio_name = "odds_ratio"

    def _default_estimator(self) -> Any:
        return LogisticRegression()

    def _check_target(self, y: Any, n_rows: int) -> Array:
        advice = (
            "For proportions, give each row twice, with y = 1 and y = 0, and pass its numbers of "
            "successes and of failures as sample_weight."
        )
        labels = check_labels(y, n_rows, advice)
        if len(np.unique(labels)) > 2:
            raise ValueError(
                "Only binary classification is supported. The type of the target is multiclass. "
                "Wrap this estimator in sklearn.multiclass.OneVsRestClassifier or, if the classes "
                "are ordered, use ReplicaCorrectedOrdinalRegression."
            )
        return labels

    def _encode(self, base: Any, X: Array, y: Array, study: Study) -> Sample:
        classes, codes = encode_classes(y)
        sample = Sample(X, codes.astype(float), study, Logistic(base.fit_intercept))
        if base.class_weight is None:
            return sample
        by_class = compute_class_weight(
            base.class_weight, classes=classes, y=y, sample_weight=study.population
        )
        if not (by_class > 0).all():
            raise ValueError(f"class_weight must be positive for both classes; got {by_class}.")
        shift = float(np.log(by_class[1] / by_class[0]))
        return sample._replace(
            study=replace(study, weights=study.sampling * by_class[codes]), class_shift=shift
        )

    def _keep_outcome(self, result: Result, y: Array, chosen: Predictor, at_centre: float) -> None:
        super()._keep_outcome(result, y, chosen, at_centre)
        self.classes_ = np.unique(y)
        if not np.array_equal(seen := unfreeze(self.estimator_).classes_, self.classes_):
            raise ValueError(
                f"The frozen estimator has the classes {seen}, but y has {self.classes_}."
            )

    def _as_target(self, coded: Array) -> Array:
        return self.classes_[coded.astype(np.intp)]

    def _from_predictor(self, limits: Array) -> Array:
        return expit(limits[:, 0])

    def decision_function(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Predict the linear score ``X @ coef_.T + intercept_``, positive for ``classes_[1]``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._linear_predictor(check_new_features(self, X), offset)

    def predict(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Predict the more probable class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        is_second = self.decision_function(X, offset=offset) > 0
        return self.classes_[is_second.astype(np.intp)]

    def predict_log_proba(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Predict the logarithm of `predict_proba`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        features = check_new_features(self, X)
        eta = self._linear_predictor(features, offset)
        return Logistic().log_probabilities(eta, np.zeros(1), self._row_error_sd(features))

    def predict_proba(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Predict the probability of each class.

        With ``correction="mse"`` they are averaged over the error that the score still has, and
        so are closer to 1/2 than the logistic function of `decision_function`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        return np.exp(self.predict_log_proba(X, offset=offset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
