"""Tests that a group of coefficients are all zero."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skreplica._arrays import Array
from skreplica._inputs._features import listing
from skreplica.correction._cavity import find_cavity
from skreplica.correction._uncertainty import column_roots, scale_widening
from skreplica.estimators._pvalues import HypothesisTest, chi_square_test
from skreplica.estimators._wrapper import Wrapper
from skreplica.models._newton import minimise


class Hypotheses(Wrapper):
    """Adds the Wald and likelihood ratio tests."""

    def wald_test(self, columns: Any) -> HypothesisTest:
        """Test that the true coefficients of `columns` are all zero, under any penalty.

        Parameters
        ----------
        columns : str, int, or sequence of them, or boolean mask
            By name or position. Constant and collinear columns in the group do not count, so
            all levels of a one-hot code can be named.

        Returns
        -------
        HypothesisTest
            With `statistic`, `df` and `pvalue`.
        """
        check_is_fitted(self)
        uncertainty = self._state["uncertainty"]
        tested = np.searchsorted(self._state["independent"], self._testable(columns))
        coef, root = uncertainty["coef"][tested], column_roots(uncertainty, tested)
        if len(tested) > 1 and (other := self._state["group_test"]) is not None:
            coef, root = other[0][tested], other[1].T[tested]
        lengths = np.linalg.norm(root, axis=1)
        if not lengths.all():
            raise ValueError("The outcome is fitted exactly, so there is no noise to test against.")
        solution, _, rank, _ = np.linalg.lstsq(root / lengths[:, None], coef / lengths, rcond=None)
        if rank < len(tested) or (
            uncertainty["weights"].size and len(tested) > self._state["n"] / 4
        ):
            raise ValueError(
                f"{len(tested)} columns are too many to test together when p is above 0.8 n; the "
                f"limit is n / 4 = {self._state['n'] / 4:g} independent columns."
            )
        statistic = solution @ solution
        if uncertainty["weights"].size:  # Hotelling's factor, as the covariance is a sample's.
            statistic *= (self._state["n"] - len(tested)) / (self._state["n"] - 1)
        # The error of the inflation scales the whole group, so it enters once, not once for each
        # column. For one column this is the square of the table's z.
        statistic /= scale_widening(uncertainty, statistic / len(tested))
        if len(tested) == 1:
            statistic *= self._state["caution"][self._state["independent"][tested[0]]] ** 2
        return chi_square_test(statistic, len(tested), self._state["residual_df"])

    def lr_test(
        self, X: ArrayLike, y: Any, columns: Any, *, sample_weight: ArrayLike | None = None
    ) -> HypothesisTest:
        """Test the same hypothesis by the rescaled likelihood ratio, for an unpenalised base.

        The classical statistic is too large by the factor F / g, and is divided by it.

        Parameters
        ----------
        X, y : array-like
            The training data, which the estimator does not keep.
        columns : str, int, or sequence of them, or boolean mask
            As for `wald_test`.
        sample_weight : array-like of shape (n_samples,), default=None
            The training weights.

        Returns
        -------
        HypothesisTest
            With `statistic`, `df` and `pvalue`.
        """
        check_is_fitted(self)
        tested = self._testable(columns)
        analysis = self._reanalyse(X, y, sample_weight)
        polished = analysis.polished
        if analysis.is_penalised or polished.own is None:
            cause = (
                "has a penalty" if analysis.is_penalised else "has no finite optimum on these data"
            )
            raise ValueError(
                f"lr_test needs an unpenalised fit, and the base {cause}. Use wald_test."
            )
        cavity = find_cavity(polished.own.fit, analysis.sample.counts)
        if cavity.score_energy == 0:
            raise ValueError("The outcome is fitted exactly, so there is no noise to test against.")
        rest, full = ~np.isin(analysis.columns, tested), polished.own.problem
        reduced = replace(full, X=full.X[:, rest], l2=full.l2[rest], l1=full.l1[rest])
        best = polished.own.optimum.point
        loss = minimise(reduced, best.coef[rest]).point.objective
        statistic = 2 * max(loss - best.objective, 0) * cavity.stiffness / cavity.score_energy
        return chi_square_test(statistic, len(tested), self._state["residual_df"])

    def _testable(self, columns: Any) -> Array:
        """Return the sorted positions of those `columns` that have a standard error."""
        names = self._names()
        chosen: list[Any] = [columns] if isinstance(columns, str | Integral) else list(columns)
        if len(chosen) == len(names) and all(isinstance(item, bool | np.bool_) for item in chosen):
            chosen = list(np.flatnonzero(chosen))
        lookup: dict[Any, int] = {str(name): index for index, name in enumerate(names)}
        if not hasattr(self, "feature_names_in_"):
            lookup |= {f"x{index}": index for index in range(len(names))}
        positions = []
        for item in chosen:
            is_position = isinstance(item, Integral) and not isinstance(item, bool)
            if is_position and -len(names) <= int(item) < len(names):
                positions.append(int(item) % len(names))
            elif isinstance(item, str) and item in lookup:
                positions.append(lookup[item])
            else:
                raise ValueError(
                    f"{item!r} is not a column. Use positions from 0 to {len(names) - 1}, or the "
                    f"names {listing(names)}."
                )
        if not positions:
            raise ValueError("columns is empty; name at least one.")
        unique = np.unique(positions)
        testable = unique[np.isfinite(self.std_errors_[unique])]
        if not len(testable):
            raise ValueError(
                f"Column {listing(names[unique])} is constant or collinear, and cannot be tested."
            )
        return testable
