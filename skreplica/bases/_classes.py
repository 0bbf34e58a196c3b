"""Predictions of classes."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from skreplica._arrays import Array
from skreplica.bases._routing import new_offset
from skreplica.inputs._features import check_new_features


class Classifier(ClassifierMixin):
    """Mixin for a classifier whose predictions take an offset."""

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the share of rows whose class is predicted rightly.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        float
        """
        return float(accuracy_score(y, self.predict(X, offset=offset), sample_weight=sample_weight))


class OrdinalPredictions(Classifier):
    """Mixin for an estimator with `coef_` and `classes_` that can give log probabilities."""

    coef_: Array
    classes_: Array

    @abstractmethod
    def _log_probabilities(self, X: Array, eta: Array) -> Array:
        """Return the log probabilities of validated rows that have this predictor."""

    def predict_latent(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Predict ``X @ coef_``, on the scale of `thresholds_`: higher means a higher class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        features = check_new_features(self, X)
        return features @ self.coef_ + new_offset(self, features.shape[0], offset)

    def predict_log_proba(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Predict the log probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of `classes_`.
        """
        features = check_new_features(self, X)
        eta = features @ self.coef_ + new_offset(self, features.shape[0], offset)
        return self._log_probabilities(features, eta)

    def predict_proba(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of `classes_`.
        """
        return np.exp(self.predict_log_proba(X, offset=offset))

    def decision_function(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Return scores in scikit-learn's convention; `predict_latent` gives the linear one.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples, n_classes) or (n_samples,)
            The log probabilities or, for two classes, the log odds of the higher.
        """
        logs = self.predict_log_proba(X, offset=offset)
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs

    def predict(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Array:
        """Predict the most probable class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        best = self.predict_log_proba(X, offset=offset).argmax(axis=1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # One direction cannot separate unordered classes.
        return tags
