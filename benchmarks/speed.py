"""Time against the alternatives, and time and memory at scale."""

import pickle
import time
import tracemalloc

import numpy as np
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sksurv.linear_model import CoxPHSurvivalAnalysis

import skreplica
from benchmarks.data import outcome

WRAPPERS = {
    "logistic": skreplica.ReplicaCorrectedLogisticRegression,
    "cox": skreplica.ReplicaCorrectedCoxPH,
    "linear": skreplica.ReplicaCorrectedLinearRegression,
    "poisson": skreplica.ReplicaCorrectedPoissonRegressor,
    "ordinal": skreplica.ReplicaCorrectedOrdinalRegression,
}
SHAPES = [(2000, 400), (20_000, 400), (2000, 4000), (200, 30_000), (500, 100_000), (1_000_000, 50)]


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def data(family, n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    signal_sd = 2 if family == "logistic" else 1
    return X, outcome(family, X @ rng.standard_normal(p) * signal_sd / np.sqrt(p), rng)


def race(task, rival, ours, theirs, target, rounds):
    ours(), theirs()
    times = np.array([(seconds(ours), seconds(theirs)) for _ in range(rounds)])
    mine, other = np.median(times, axis=0) * 1000
    ratio = np.median(times[:, 0] / times[:, 1])
    return {
        "Task": task,
        "ms": f"{mine:.1f}",
        "Against": rival,
        "its ms": f"{other:.1f}",
        "Ratio": f"{ratio:.2f}",
        "Target": target,
    }


def fitting(model, X, y):
    return lambda: model.fit(X, y)


def races():
    X, y = data("logistic", 2000, 400)
    ours = fitting(WRAPPERS["logistic"](), X, y)
    newton = fitting(LogisticRegression(solver="newton-cholesky", tol=1e-8), X, y)
    task = "Logistic, 2000 x 400"
    yield race(task, "uncorrected Newton fit", ours, newton, 1.5, 9)
    yield race(
        task,
        "LogisticRegressionCV",
        ours,
        fitting(LogisticRegressionCV(scoring="neg_log_loss"), X, y),
        0.5,
        9,
    )
    yield race(task, "its base (L-BFGS)", ours, fitting(LogisticRegression(), X, y), "none", 9)
    yield race(
        "One logistic RS solve",
        "that Newton fit",
        lambda: skreplica.theory.solve("logistic", zeta=0.2, signal_sd=2),
        newton,
        0.25,
        9,
    )
    X, y = data("cox", 1000, 250)
    yield race(
        "Cox, 1000 x 250",
        "scikit-survival",
        fitting(WRAPPERS["cox"](), X, y),
        fitting(CoxPHSurvivalAnalysis(), X, y),
        0.1,
        5,
    )
    for family, wrapper in WRAPPERS.items():
        X, y = data(family, 200, 20)
        base = wrapper().fit(X, y).estimator_
        yield race(
            f"{family.title()}, 200 x 20",
            "its base",
            fitting(wrapper(), X, y),
            fitting(base, X, y),
            4,
            200,
        )


def scale():
    for family in ("logistic", "cox"):
        for n, p in SHAPES:
            X, y = data(family, n, p)
            model = WRAPPERS[family]()
            elapsed, stored = seconds(fitting(model, X, y)), len(pickle.dumps(model))
            tracemalloc.start()
            WRAPPERS[family]().fit(X, y)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield {
                "Family": family.title(),
                "n x p": f"{n:,} x {p:,}",
                "Seconds": f"{elapsed:.2f}",
                "X, MB": f"{X.nbytes / 1e6:.0f}",
                "Peak with X, over X": f"{1 + peak / X.nbytes:.1f}",
                "Pickle, MB": f"{stored / 1e6:.2f}",
            }
