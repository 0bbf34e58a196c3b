"""Raw beside corrected fits: on a simulation with known truth, then on two real data sets."""

import warnings

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.datasets import load_whas500
from sksurv.metrics import integrated_brier_score

from skreplica import ReplicaCorrectedCoxPH, ReplicaCorrectedLogisticRegression, ReplicaWarning


def simulation():
    print("1. Simulation: logistic regression with no penalty, n = 1000, p = 200")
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


def classifier_scores(model, X, y):
    chance = model.predict_proba(X)[:, 1]
    return {"log-loss": log_loss(y, chance), "AUC": roc_auc_score(y, chance)}


def survival_scores(model, X, y):
    days = np.arange(30, 1000, 30)
    curves = [curve(days) for curve in model.predict_survival_function(X)]
    return {
        "Brier score": integrated_brier_score(y, y, curves, days),
        "concordance": model.score(X, y),
    }


def real_data(wrapper, X, y, n, scores):
    """Fit small samples of a real data set, and score each on the remaining rows."""
    pipeline, results = make_pipeline(StandardScaler(), wrapper), []
    for train, test in ShuffleSplit(20, train_size=n, random_state=0).split(X):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReplicaWarning)  # The table's notes repeat them.
            pipeline.fit(X.iloc[train], y[train])
        rest = pipeline[0].transform(X.iloc[test])
        models = {"raw": wrapper.estimator_, "corrected": wrapper}
        results.append(
            pd.DataFrame({name: scores(model, rest, y[test]) for name, model in models.items()})
        )
    table = wrapper.summary(feature_names=X.columns).loc[X.columns].nsmallest(5, "p_value")
    print(f"The clearest effects in one sample of {n} rows, with p = {X.shape[1]}:")
    print(table[["raw_coef", "coef", "ci_lower", "ci_upper", "p_value"]].round(3).to_string())
    for note in sorted(set(table["note"]) - {""}):
        print("Note:", note)
    mean = sum(results) / len(results)
    print(f"\nHeld-out scores, the mean over 20 samples:\n{mean.round(3)}")
    for (name, (raw, corrected)), sign in zip(mean.iterrows(), (-1, 1), strict=True):
        if sign * (corrected - raw) < 0.01 * raw:
            print(f"The correction gains nothing in {name} here.")


simulation()
print("\n2. Breast cancer diagnosis (Wisconsin): logistic regression")
cancer = load_breast_cancer(as_frame=True)
# Radius, perimeter and area measure one thing, so one of the three is enough.
cells = cancer.data.filter(regex="^(mean|worst) (?!perimeter|area)")
real_data(
    ReplicaCorrectedLogisticRegression(),
    cells,
    cancer.target.to_numpy(),
    150,
    classifier_scores,
)
print("\n3. Survival after a heart attack (Worcester): Cox regression")
patients, survival = load_whas500()
real_data(ReplicaCorrectedCoxPH(), patients.astype(float), survival, 70, survival_scores)
