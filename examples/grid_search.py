"""Tune the base's penalty and the correction together."""

import pandas as pd
from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skreplica import ReplicaCorrectedLogisticRegression

X, y = make_classification(400, 100, n_informative=30, n_redundant=0, random_state=0)
pipeline = Pipeline(
    [
        ("scale", StandardScaler()),
        ("model", ReplicaCorrectedLogisticRegression(LogisticRegression())),
    ]
)
grid = {"model__estimator__C": [0.01, 0.1, 1.0], "model__correction": ["mse", "debias"]}
search = GridSearchCV(pipeline, grid, scoring="neg_log_loss").fit(X, y)

results = pd.DataFrame(search.cv_results_["params"]).assign(
    log_loss=-search.cv_results_["mean_test_score"]
)
print(results.pivot(index="model__estimator__C", columns="model__correction").round(3))
print("Best:", search.best_params_)
print(search.best_estimator_[-1].summary().nsmallest(3, "p_value").iloc[:, :7].round(3))
