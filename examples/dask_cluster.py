"""Run a grid search and the simulation check on Dask. Needs the "dask" extra.

For several machines, give Client the address of their scheduler instead of a LocalCluster.
"""

import joblib
from distributed import Client, LocalCluster
from sklearn.datasets import make_classification
from sklearn.model_selection import GridSearchCV

from skreplica import ReplicaCorrectedLogisticRegression
from skreplica.diagnostics import simulation_check

if __name__ == "__main__":
    X, y = make_classification(400, 80, n_informative=20, n_redundant=0, random_state=0)
    grid = {"estimator__C": [0.01, 0.1, 1.0]}
    search = GridSearchCV(
        ReplicaCorrectedLogisticRegression(), grid, scoring="neg_log_loss", n_jobs=-1
    )
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        model = search.fit(X, y).best_estimator_
        check = simulation_check(model, X, y, n_simulations=100, n_jobs=-1, random_state=0)
    print(search.best_params_)
    print(check.summary.round(3))
