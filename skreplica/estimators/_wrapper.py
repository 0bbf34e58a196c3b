"""The `fit` that all wrappers share."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skreplica._arrays import Array
from skreplica._inputs._features import check_features, check_new_features
from skreplica._inputs._parameters import check_choice
from skreplica._inputs._weights import check_weights, drop_unweighted
from skreplica.correction._shrink import Predictor
from skreplica.correction._uncertainty import standard_errors
from skreplica.estimators import _state
from skreplica.estimators._analysis import Analysis, Sample, analyse, check_covariance
from skreplica.estimators._base_fit import fit_base, raw_coefficients
from skreplica.estimators._objective import check_supported, read_objective, unfreeze
from skreplica.estimators._pvalues import two_sided
from skreplica.estimators._symptoms import Finding, examine, examine_frozen, unidentified_columns


class Wrapper(MetaEstimatorMixin, BaseEstimator):
    """Fits a base and corrects it. A family supplies the hooks that follow `__init__`."""

    #: The class names of the bases whose loss is this family's.
    _supported: ClassVar[tuple[str, ...]]

    def __init__(
        self, estimator: Any = None, *, correction: str = "mse", covariance: Any = "auto"
    ) -> None:
        self.estimator = estimator
        self.correction = correction
        self.covariance = covariance

    @abstractmethod
    def _default_estimator(self) -> Any:
        """Return the base that ``estimator=None`` stands for."""

    @abstractmethod
    def _check_target(self, y: Any, n_rows: int) -> Any:
        """Return the validated outcome, in a form that the base accepts."""

    @abstractmethod
    def _encode(self, base: Any, X: Array, y: Any, counts: Array) -> Sample:
        """Return the sample for the rows that count, with its family."""

    @abstractmethod
    def _population(self, analysis: Analysis) -> dict[str, Any]:
        """Return the arguments of `skreplica.theory.solve` that describe the true model."""

    def _store_outcome(
        self, analysis: Analysis, y: Any, chosen: Predictor, at_centre: float
    ) -> None:
        """Set the family's own attributes; `at_centre` is the mean row's ``x.coef_``."""
        raw = unfreeze(self.estimator_).intercept_
        self.raw_intercept_ = copy.copy(raw)
        value = float(chosen.nuisance[0] - at_centre)
        self.intercept_: Any = np.full(np.shape(raw), value) if np.ndim(raw) else value

    def _as_target(self, coded: Array) -> Any:
        """Turn outcomes in the family's coding back into what `fit` takes."""
        return coded

    def _examine(self, analysis: Analysis) -> Iterator[Finding]:
        """Yield the findings that belong to the family."""
        yield from ()

    def _base(self) -> Any:
        return self._default_estimator() if self.estimator is None else self.estimator

    def fit(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a clone of the base, then correct it.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            It need not be scaled. Sparse input is made dense.
        y : array-like of shape (n_samples,)
            The outcome, as the class describes it.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts. The base gets the same weights.

        Returns
        -------
        self
        """
        before = dict(vars(self))
        try:
            findings = self._fit(X, y, sample_weight)
        except BaseException:
            # Half of a new fit beside half of an old one would give wrong numbers silently.
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        for finding in findings:
            if finding.message:
                warnings.warn(finding.message, finding.category, stacklevel=2)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> list[Finding]:
        check_choice("correction", self.correction, ("mse", "debias"))
        base = self._base()
        check_supported(unfreeze(base), self._supported, type(self).__name__)
        X = check_features(self, X)
        covariance = check_covariance(self.covariance, X.shape[1])
        y, weights = self._check_target(y, len(X)), check_weights(sample_weight, len(X))
        sample = self._sample(unfreeze(base), X, y, weights)
        names = getattr(self, "feature_names_in_", None)
        self.estimator_ = fit_base(
            base if self.estimator is None else clone(base),
            X,
            y,
            None if sample_weight is None else weights,
            names,
        )
        self.raw_coef_ = raw_coefficients(self.estimator_)
        analysis, given = self._analyse(sample, covariance)
        findings = [*examine(analysis, self._names(), self.correction), *self._examine(analysis)]
        if isinstance(base, FrozenEstimator):
            findings.extend(examine_frozen(analysis, self.raw_coef_.ravel()))
        known = (
            covariance
            if isinstance(covariance, np.ndarray)
            else _state.user_covariance(analysis, given)
        )
        self._state = _state.collect(
            analysis, self.correction, known, self._population(analysis), findings
        )
        self._store(analysis, y[weights > 0])
        return findings

    def _sample(self, base: Any, X: Array, y: Any, weights: Array) -> Sample:
        counts, X, y = drop_unweighted(weights, X, y)
        sample = self._encode(base, X, y, counts)
        if counts.sum() < 2:
            raise ValueError(
                f"sample_weight counts rows, and adds up to {counts.sum():g}: fewer than 2 "
                "samples. Rescale the weights so that their mean is 1."
            )
        return sample

    def _analyse(self, sample: Sample, covariance: Any) -> tuple[Analysis, Array | None]:
        objective = read_objective(unfreeze(self.estimator_), sample.X, sample.counts)
        return analyse(sample, objective, self.raw_coef_.ravel(), covariance)

    def _reanalyse(self, X: Any, y: Any, sample_weight: Any) -> Analysis:
        """Rebuild the analysis from the training data, which the estimator does not keep."""
        X = check_new_features(self, X)
        y, weights = self._check_target(y, len(X)), check_weights(sample_weight, len(X))
        sample = self._sample(unfreeze(self.estimator_), X, y, weights)
        if not _state.is_same_data(self._state, sample):
            raise ValueError(
                "X, y and sample_weight must be the data that this estimator was fitted on. In a "
                "pipeline, pass pipeline[:-1].transform(X)."
            )
        return self._analyse(sample, self._state["covariance"])[0]

    def _store(self, analysis: Analysis, y: Any) -> None:
        correction, shape = analysis.correction, self.raw_coef_.shape
        debiased = analysis.in_user_units(correction.debiased.estimate.coef)
        self.debiased_coef_ = debiased.reshape(shape)
        self.mse_coef_ = analysis.in_user_units(correction.optimal.estimate.coef).reshape(shape)
        is_mse = self.correction == "mse"
        self.coef_ = (self.mse_coef_ if is_mse else self.debiased_coef_).copy()
        chosen = correction.optimal if is_mse else correction.debiased
        self._store_outcome(analysis, y, chosen, float(analysis.centre @ self.coef_.ravel()))

        errors = np.full(len(debiased), np.nan)
        errors[analysis.independent] = standard_errors(correction.uncertainty)
        errors[unidentified_columns(analysis)] = np.nan
        self.std_errors_ = errors / analysis.scale
        self.pvalues_ = two_sided(debiased, self.std_errors_, self._state["residual_df"])[1]
        self.inflation_, self.signal_sd_ = correction.truth.inflation, correction.signal_sd
        variances = analysis.scale[analysis.varying] ** 2
        self.signal_strength_ = (
            float(self.signal_sd_ / np.sqrt(variances.mean())) if len(variances) else 0.0
        )
        self.order_parameters_ = correction.order_parameters()

    def _names(self) -> Array:
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_
        return np.array([f"x{index}" for index in range(self.n_features_in_)], dtype=object)

    def _linear_predictor(self, X: Array) -> Array:
        return X @ self.coef_.ravel() + np.ravel(self.intercept_)[0]

    def _row_error_sd(self, X: Array) -> Array:
        return _state.row_error_sd(self._state, self.order_parameters_.ridge, X)

    @property
    def covariance_(self) -> Array:
        """The estimate of the columns' covariance A, in their own units. Built on each access."""
        check_is_fitted(self, "coef_")
        return _state.covariance_matrix(self._state)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``estimator__C`` and the like work with the default base too."""
        nested = any(key.startswith("estimator__") for key in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = self._default_estimator()
        return super().set_params(**params)

    def get_metadata_routing(self) -> Any:
        """Return the metadata requests. A request for weights set on the base counts too."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("sample_weight") is None and self.estimator is not None:
            routing = self.estimator.get_metadata_routing()
            for method in ("fit", "score"):
                for name in routing.consumes(method, ["sample_weight"]):
                    if getattr(request, method).requests.get(name, False) is None:
                        getattr(request, method).add_request(param=name, alias=True)
        return request

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_state", {}).get("format", _state.FORMAT) > _state.FORMAT:
            raise ValueError("This estimator was saved by a newer skreplica. Upgrade to load it.")
        super().__setstate__(state)
