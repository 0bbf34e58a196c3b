"""The `fit` that all wrappers share."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skreplica._arrays import Array
from skreplica.bases._fitting import fit_base, raw_coefficients
from skreplica.bases._objective import (
    check_supported,
    is_lasso,
    log_odds_factor,
    read_objective,
    unfreeze,
)
from skreplica.bases._routing import build_router, route
from skreplica.correction._columns import prepare_columns
from skreplica.correction._correct import Result, correct
from skreplica.correction._predictor import Predictor
from skreplica.correction._sample import Sample
from skreplica.correction._working_fit import WorkingFit, base_fit, choose_working_fit
from skreplica.inference import _state, _tables
from skreplica.inference._symptoms import Finding, examine, examine_frozen
from skreplica.inputs._doubts import check_alignment, warn
from skreplica.inputs._features import check_features, check_new_features, feature_names
from skreplica.inputs._parameters import check_choice, check_covariance
from skreplica.inputs._study import Study, check_weights, drop_unweighted


def _from_base(name: str) -> property:
    return property(lambda self: getattr(self.estimator_, name), doc="The base's, if it has one.")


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
    def _encode(self, base: Any, X: Array, y: Any, study: Study) -> Sample:
        """Return the sample for the rows that count, with its family."""

    def _keep_outcome(self, result: Result, y: Any, chosen: Predictor, at_centre: float) -> None:
        """Set the family's own attributes; `at_centre` is the mean row's ``x.coef_``."""
        raw = unfreeze(self.estimator_).intercept_
        self.raw_intercept_ = raw * log_odds_factor(unfreeze(self.estimator_))
        value = float(chosen.nuisance[0] - at_centre)
        self.intercept_: Any = np.full(np.shape(raw), value) if np.ndim(raw) else value

    def _as_target(self, coded: Array) -> Any:
        """Turn outcomes in the family's coding back into what `fit` takes."""
        return coded

    def _base(self) -> Any:
        return self._default_estimator() if self.estimator is None else self.estimator

    def fit(
        self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Fit a clone of the base, then correct it.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            It need not be scaled. Sparse input is made dense.
        y : array-like of shape (n_samples,)
            The outcome, as the class describes it.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts. The base gets the same weights.
        **params : dict
            Passed to the base's `fit`, such as `groups` for the splitter of a CV base.

        Returns
        -------
        self
        """
        before = dict(vars(self))
        try:
            self._fit(X, y, sample_weight, params)
        except BaseException:
            # Half of a new fit beside half of an old one would give wrong numbers silently.
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, params: dict[str, Any]) -> Result:
        # Check the inputs.
        check_choice("correction", self.correction, ("mse", "debias"))
        base = self._base()
        check_supported(unfreeze(base), self._supported, type(self).__name__)
        requests = super().get_metadata_routing()
        sample_weight, routed = route(self, requests, unfreeze(base), sample_weight, params)
        check_alignment(X=X, y=y, sample_weight=sample_weight)
        X = check_features(self, X)
        covariance = check_covariance(self.covariance, X.shape[1])
        y, weights = self._check_target(y, len(X)), check_weights(sample_weight, len(X))
        sample = self._sample(unfreeze(base), X, y, weights)

        # Fit the base.
        if sample_weight is not None:
            params = {**params, "sample_weight": weights}
        names = getattr(self, "feature_names_in_", None)
        unfitted = base if self.estimator is None else clone(base)
        self.estimator_ = fit_base(unfitted, X, y, params, routed, names)
        self.raw_coef_ = raw_coefficients(self.estimator_)

        # Choose the working fit, and correct it.
        result = correct(self._working_fit(sample, covariance), covariance)

        # Keep the result, and warn.
        findings = list(
            examine(result, feature_names(self), self.correction, self.estimator is None)
        )
        if isinstance(base, FrozenEstimator):
            findings += examine_frozen(result.analysis, self.raw_coef_.ravel())
        self._keep(result, y[weights > 0], covariance, findings)
        for finding in findings:
            if finding.message:
                warn(finding.message, finding.category)
        return result

    def _sample(self, base: Any, X: Array, y: Any, weights: Array) -> Sample:
        counts, X, y = drop_unweighted(weights, X, y)
        sample = self._encode(base, X, y, Study(counts, np.ones(len(counts))))
        if counts.sum() < 2:
            raise ValueError(
                f"sample_weight counts rows, and adds up to {counts.sum():g}: fewer than 2 "
                "samples. Rescale the weights so that their mean is 1."
            )
        return sample

    def _working_fit(self, sample: Sample, covariance: Any) -> WorkingFit:
        objective = read_objective(unfreeze(self.estimator_), sample.X, sample.study.counts)
        columns = prepare_columns(sample, objective)
        base = base_fit(sample, columns, objective, self.raw_coef_.ravel())
        return choose_working_fit(sample, columns, base, keep_base=covariance is not None)

    def _refit(self, X: Any, y: Any, sample_weight: Any) -> WorkingFit:
        """Find the working fit again from the training data, which the estimator does not keep."""
        check_alignment(X=X, y=y, sample_weight=sample_weight)
        X = check_new_features(self, X)
        y, weights = self._check_target(y, len(X)), check_weights(sample_weight, len(X))
        sample = self._sample(unfreeze(self.estimator_), X, y, weights)
        if not _state.is_same_data(self._state, sample):
            raise ValueError(
                "X, y and sample_weight must be the data that this estimator was fitted on. In a "
                "pipeline, pass pipeline[:-1].transform(X)."
            )
        return self._working_fit(sample, self._state["covariance"])

    def _keep(self, result: Result, y: Any, covariance: Any, findings: list[Finding]) -> None:
        analysis, columns, shape = result.analysis, result.analysis.columns, self.raw_coef_.shape
        self._state = _state.collect(result, self.correction, covariance, findings)
        debiased, self.std_errors_, self.pvalues_ = _tables.coefficients(self._state)
        self.debiased_coef_ = debiased.reshape(shape)
        self.mse_coef_ = columns.in_user_units(result.predictors["mse"].coef).reshape(shape)
        self.coef_ = (self.mse_coef_ if self.correction == "mse" else self.debiased_coef_).copy()
        at_centre = float(columns.centre @ self.coef_.ravel())
        self._keep_outcome(result, y, result.predictors[self.correction], at_centre)
        self.inflation_, self.signal_sd_ = analysis.truth.inflation, analysis.signal_sd
        variance = np.mean(columns.scale[columns.varying] ** 2) if len(columns.varying) else 1
        self.signal_strength_ = float(self.signal_sd_ / np.sqrt(variance))
        self.order_parameters_ = _state.order_parameters(result)

    def _linear_predictor(self, X: Array) -> Array:
        return X @ self.coef_.ravel() + np.ravel(self.intercept_)[0]

    def _row_error_sd(self, X: Array) -> Array:
        return _state.row_error_sd(self._state, self.order_parameters_.ridge, X)

    @property
    def covariance_(self) -> Array:
        """The estimate of the columns' covariance A, in their own units. Built on each access."""
        check_is_fitted(self, "coef_")
        return _state.covariance_matrix(self._state)

    n_iter_, C_, alpha_, l1_ratio_ = map(_from_base, ("n_iter_", "C_", "alpha_", "l1_ratio_"))

    @property
    def penalty(self) -> str:
        """Exists, as "l1", if the fitted base is a lasso; `SelectFromModel` looks for it."""
        check_is_fitted(self)
        if not is_lasso(unfreeze(self.estimator_)):
            raise AttributeError("Only a wrapper whose base is a lasso has the attribute penalty.")
        return "l1"

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``estimator__C`` and the like work with the default base too."""
        nested = any(key.startswith("estimator__") for key in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = self._default_estimator()
        return super().set_params(**params)

    def get_metadata_routing(self) -> Any:
        """Return the metadata routing. A request for weights set on the base counts too."""
        return build_router(self, super().get_metadata_routing(), unfreeze(self._base()))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" in state:
            state = {**state, "_state": _state.migrated(state["_state"])}
        super().__setstate__(state)
