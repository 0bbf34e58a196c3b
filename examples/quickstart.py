"""Raw beside corrected fits: on a real study with many genes, then where the truth is known."""

import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import ShuffleSplit
from sklearn.preprocessing import StandardScaler
from sksurv.datasets import load_breast_cancer
from sksurv.metrics import brier_score

from skreplica import (
    CoxPH,
    ReplicaCorrectedCoxPH,
    ReplicaCorrectedLogisticRegression,
    ReplicaWarning,
)

FIVE_YEARS = 1826


def held_out_scores(model, X, y, everyone):
    survival = [curve(FIVE_YEARS) for curve in model.predict_survival_function(X)]
    return {
        "calibration_slope": CoxPH().fit(model.predict(X)[:, None], y).coef_[0],
        "concordance": model.score(X, y),
        "brier": brier_score(everyone, y, survival, FIVE_YEARS)[1][0],
    }


def gene_study():
    print("1. Metastasis after breast cancer (Desmedt and colleagues, 2007): Cox regression")
    table, y = load_breast_cancer()
    X = StandardScaler().set_output(transform="pandas").fit_transform(table.filter(regex="^X"))
    print(f"{len(X)} patients, {y['e.tdm'].sum()} events and {X.shape[1]} genes.")
    model = ReplicaCorrectedCoxPH(CoxPH(alpha=1)).fit(X, y)

    clearest = model.summary(adjust="holm").nsmallest(5, "p_value")
    clearest["raw_ratio"] = np.exp(clearest["raw_coef"])
    shown = ["raw_ratio", "hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper", "p_adjusted"]
    print(f"\nThe five clearest genes, raw and corrected:\n{clearest[shown].round(2).to_string()}")

    measures = ["calibration_slope", "concordance", "brier"]
    print("\nHow well will it predict? A calibration slope far below 1 means far too bold.")
    print(model.validate(X, y, time=FIVE_YEARS)[measures].round(2))

    results = []
    for train, test in ShuffleSplit(20, test_size=0.25, random_state=0).split(X):
        with warnings.catch_warnings(action="ignore", category=ReplicaWarning):
            model.fit(X.iloc[train], y[train])
        for name, each in {"raw": model.estimator_, "corrected": model}.items():
            results.append({"model": name, **held_out_scores(each, X.iloc[test], y[test], y)})
    print("\nThat took no refit. The median of 20 real refits to three quarters of the patients:")
    print(pd.DataFrame(results).groupby("model", sort=False).median().round(2))


def simulation():
    print("\n2. Simulation: logistic regression with no penalty, n = 1000, p = 200")
    rng = np.random.default_rng(0)
    true = np.repeat([0.35, -0.35, 0.0], [20, 20, 160])
    results = []
    for _ in range(10):
        X = rng.standard_normal((1000, 200))
        y = X @ true + rng.logistic(size=1000) > 0
        model = ReplicaCorrectedLogisticRegression(LogisticRegression(C=np.inf)).fit(X, y)
        low, high = model.conf_int().T
        sizes = [coef[0] @ true / (true @ true) for coef in (model.raw_coef_, model.debiased_coef_)]
        results.append([*sizes, np.mean((low < true) & (true < high))])
    raw, debiased, covered = np.mean(results, axis=0)
    print(f"Over 10 data sets the raw coefficients are {raw:.2f} times the truth,")
    print(f"and the debiased ones {debiased:.2f} times. The 95% intervals cover {covered:.1%}.")


gene_study()
simulation()
