"""Held-out performance, estimated from the one fit."""

import numpy as np
import pandas as pd
from scipy.special import log_softmax
from sklearn.metrics import roc_auc_score

from skreplica._arrays import Array
from skreplica.correction._correct import Result
from skreplica.correction._predictor import Predictor
from skreplica.correction._sample import Sample
from skreplica.families._binary import Logistic
from skreplica.families._concordance import concordance
from skreplica.families._cox import Cox
from skreplica.families._multinomial import Multinomial
from skreplica.families._ordinal import Ordinal


def leave_one_out(result: Result, kind: str) -> pd.DataFrame:
    """Score the raw fit and the correction `kind`, on the training rows and held out."""
    working = result.analysis.working
    fit, sample, study = working.raw, working.sample, working.sample.study
    raw = Predictor(fit.point.coef, fit.held_out, fit.point.nuisance)
    rows: dict[tuple[str, str], list[float]] = {}
    for model, (coef, held_out, nuisance, sd) in {
        "raw": raw,
        "corrected": result.predictors[kind],
    }.items():
        for eta in (fit.problem.predictor(coef), held_out()):
            deviance = study.population_mean(
                sample.family.deviance(fit.problem.y, study.population, eta, nuisance, sd)
            )
            for metric, value in {
                "deviance": deviance,
                **_discrimination(sample, eta, nuisance),
            }.items():
                rows.setdefault((model, metric), []).append(value)
    index = pd.MultiIndex.from_tuples(list(rows), names=["model", "metric"])
    table = pd.DataFrame(list(rows.values()), index=index, columns=["training", "leave_one_out"])
    better = np.where(index.get_level_values("metric") == "deviance", -1, 1)
    table["optimism"] = better * (table["training"] - table["leave_one_out"])
    return table


def _discrimination(sample: Sample, eta: Array, nuisance: Array) -> dict[str, float]:
    """Return the family's measure of how well `eta` ranks the outcomes, if it has one."""
    y, counts, eta = sample.y, sample.study.population, eta + sample.family.offset
    if isinstance(sample.family, Logistic):
        return {"auc": roc_auc_score(y, eta, sample_weight=counts)}
    if isinstance(sample.family, Multinomial):  # The mean over classes, each against the rest.
        logs = log_softmax(sample.family.contrasts @ (eta + nuisance[:, None]), axis=0)
        return {
            "auc": np.mean(
                [
                    roc_auc_score(y == code, line, sample_weight=counts)
                    for code, line in enumerate(logs)
                ]
            )
        }
    if isinstance(sample.family, Cox):
        return {"concordance": concordance(y, eta, counts, sample.study.strata, sample.study.entry)}
    if not isinstance(sample.family, Ordinal):
        return {}
    # The share of pairs from different classes that are in the right order.
    rank = np.unique(eta, return_inverse=True)[1]
    lower, right, pairs = np.zeros(rank.max() + 1), 0.0, 0.0
    for code in range(y.max() + 1):
        here = np.bincount(rank, counts * (y == code))
        right += here @ (np.cumsum(lower) - lower / 2)
        pairs += here.sum() * lower.sum()
        lower += here
    return {"concordance": right / pairs}
