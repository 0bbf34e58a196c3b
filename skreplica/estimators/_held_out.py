"""Held-out performance, estimated from the one fit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skreplica._arrays import Array
from skreplica.correction._debias import Estimate
from skreplica.correction._shrink import Predictor
from skreplica.estimators._analysis import Sample
from skreplica.estimators._wrapper import Wrapper


class HeldOut(Wrapper):
    """Adds `leave_one_out`."""

    def _discrimination(self, sample: Sample, eta: Array) -> dict[str, float]:
        """Return the family's measures of how well `eta` ranks the outcomes."""
        return {}

    def leave_one_out(
        self, X: ArrayLike, y: Any, *, sample_weight: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Estimate performance on new rows, without refitting the base.

        Each row is predicted as if it had been left out, and the predictions are scored
        together. Steps before this one in a pipeline are taken as fixed.

        Parameters
        ----------
        X, y : array-like
            The training data, which the estimator does not keep.
        sample_weight : array-like of shape (n_samples,), default=None
            The training weights.

        Returns
        -------
        pandas.DataFrame
            Indexed by model ("raw" or "corrected") and metric, with the columns `training`,
            `leave_one_out` and `optimism`. The metrics are `deviance` for each row, and `auc`
            (logistic) or `concordance` (Cox, ordinal). "raw" is the base at its exact optimum,
            or the penalised refit if it has none.
        """
        analysis = self._reanalyse(X, y, sample_weight)
        correction, sample = analysis.correction, analysis.sample
        fit, counts = (analysis.polished.own or analysis.polished.used).fit, sample.counts
        predictors = {
            "raw": Predictor(Estimate(fit.coef, fit.held_out), fit.nuisance, 0.0),
            "corrected": correction.optimal
            if self._state["correction"] == "mse"
            else correction.debiased,
        }
        rows: dict[tuple[str, str], list[float]] = {}
        for model, ((coef, held_out), nuisance, sd) in predictors.items():
            for eta in (correction.design.X @ coef, held_out()):
                deviance = (
                    counts @ fit.family.deviance(fit.y, counts, eta, nuisance, sd) / counts.sum()
                )
                for metric, value in {
                    "deviance": deviance,
                    **self._discrimination(sample, eta),
                }.items():
                    rows.setdefault((model, metric), []).append(value)
        index = pd.MultiIndex.from_tuples(list(rows), names=["model", "metric"])
        table = pd.DataFrame(
            list(rows.values()), index=index, columns=["training", "leave_one_out"]
        )
        better = np.where(index.get_level_values("metric") == "deviance", -1, 1)
        table["optimism"] = better * (table["training"] - table["leave_one_out"])
        return table
