"""Predictions of ordered classes."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skreplica._arrays import Array
from skreplica.inputs._features import check_new_features


class OrdinalPredictions(ClassifierMixin):
    """Mixin for an estimator with `coef_` and `classes_` that can give log probabilities."""

    coef_: Array
    classes_: Array

    @abstractmethod
    def _log_probabilities(self, X: Array) -> Array:
        """Return the log probabilities of validated rows."""

    def predict_latent(self, X: ArrayLike) -> Array:
        """Predict ``X @ coef_``, on the scale of `thresholds_`: higher means a higher class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return check_new_features(self, X) @ self.coef_

    def predict_log_proba(self, X: ArrayLike) -> Array:
        """Predict the log probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of `classes_`.
        """
        return self._log_probabilities(check_new_features(self, X))

    def predict_proba(self, X: ArrayLike) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of `classes_`.
        """
        return np.exp(self.predict_log_proba(X))

    def decision_function(self, X: ArrayLike) -> Array:
        """Return scores in scikit-learn's convention; `predict_latent` gives the linear one.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes) or (n_samples,)
            The log probabilities or, for two classes, the log odds of the higher.
        """
        logs = self.predict_log_proba(X)
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs

    def predict(self, X: ArrayLike) -> Array:
        """Predict the most probable class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # One direction cannot separate unordered classes.
        return tags
