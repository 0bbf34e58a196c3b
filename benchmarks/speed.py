"""Time against the alternatives, and time and memory at scale."""

import pickle
import time
import tracemalloc

import numpy as np
from lifelines.utils import concordance_index
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegressionCV
from sksurv.linear_model import CoxPHSurvivalAnalysis

import skreplica
from benchmarks.data import outcome
from tests.simulate import AMOUNTS, classes, draw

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


def race(task, rival, ours, theirs, rounds):
    times = np.array([(seconds(ours), seconds(theirs)) for _ in range(rounds)])
    mine, other = np.median(times, axis=0) * 1000
    ratio = np.median(times[:, 0] / times[:, 1])
    return {
        "Task": task,
        "ms": f"{mine:.1f}",
        "Against": rival,
        "its ms": f"{other:.1f}",
        "Ratio": f"{ratio:.2f}",
    }


def fitting(model, X, y):
    return lambda: model.fit(X, y)


def races():
    tuned, ours = LogisticRegressionCV(scoring="neg_log_loss"), WRAPPERS["logistic"]
    for n, p, rounds in [(200, 50, 9), (2000, 400, 9), (2000, 2000, 3)]:
        X, y = data("logistic", n, p)
        for prior in ("auto", "gaussian"):
            task, job = f'Logistic, {n} x {p}, prior="{prior}"', fitting(ours(prior=prior), X, y)
            yield race(task, "LogisticRegressionCV", job, fitting(tuned, X, y), rounds)
    X, y, _ = classes(2000, 200, 4, 1.4)
    jobs = fitting(ours(), X, y), fitting(tuned, X, y)
    yield race("4 classes, 2000 x 200", "LogisticRegressionCV", *jobs, 3)
    X, y = data("cox", 1000, 250)
    jobs = fitting(cox := WRAPPERS["cox"](), X, y), fitting(CoxPHSurvivalAnalysis(), X, y)
    yield race("Cox, 1000 x 250", "scikit-survival", *jobs, 5)
    X, y = data("cox", 100_000, 10)
    risk = cox.fit(X, y).predict(X)
    jobs = lambda: cox.score(X, y), lambda: concordance_index(y["time"], -risk, y["event"])
    yield race("Concordance of 100,000 rows", "lifelines", *jobs, 3)
    for family, wrapper in (WRAPPERS | AMOUNTS).items():
        X, y, *_ = draw(family, 200, 20)
        jobs = fitting(wrapper(), X, y), fitting(wrapper().fit(X, y).estimator_, X, y)
        yield race(f"{family.title()}, 200 x 20", "its base", *jobs, 50)


def text(n, p):
    """Documents of 100 words by Zipf's law, a tenth of which lean towards one class."""
    rng, y = np.random.default_rng(0), np.arange(n) % 2
    lean = np.exp(0.25 * rng.standard_normal(p) * (rng.random(p) < 0.1))
    laws = np.array([1 / lean, lean]) / (np.arange(p) + 3)
    words = np.hstack([rng.choice(p, (n // 2, 100), p=law / law.sum()) for law in laws]).ravel()
    counts = sparse.csr_matrix((np.ones(100 * n), (np.arange(100 * n) // 100, words)), (n, p))
    return TfidfTransformer().fit_transform(counts), y


def large_cases():
    for family in ("logistic", "cox"):
        for shape in SHAPES:
            yield family.title(), WRAPPERS[family](), *data(family, *shape)
    yield "20 classes", WRAPPERS["logistic"](), *classes(5000, 500, 20, 1.4)[:2]
    yield "Logistic, sparse tf-idf", WRAPPERS["logistic"](), *text(5000, 50_000)


def scale():
    for name, model, X, y in large_cases():
        size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
        tracemalloc.start()
        elapsed, peak = seconds(fitting(model, X, y)), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield {
            "Model": name,
            "n x p": "{:,} x {:,}".format(*X.shape),
            "Seconds": f"{elapsed:.1f}",
            "X, MB": f"{size / 1e6:.0f}",
            "Peak with X, MB": f"{(size + peak) / 1e6:.0f}",
            "Pickle, MB": f"{len(pickle.dumps(model)) / 1e6:.1f}",
        }
