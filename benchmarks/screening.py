"""The error rates of `discoveries` and `block_test`, for docs/limits.md."""

from functools import partial

import numpy as np

from benchmarks.calibration import repeat
from tests.screens import Screen, null_block_pvalue, screened

SCREENS = [
    Screen("linear", 300, 400, 10, 1.5, "normal", "clusters"),
    Screen("logistic", 400, 300, 8, 2.5, "normal", "clusters"),
    Screen("cox", 300, 400, 8, 1.5, "normal", "clusters"),
    Screen("linear", 300, 400, 0, 0, "normal", "clusters"),
    Screen("linear", 300, 400, 10, 1.5, "normal", "weights"),
    Screen("logistic", 400, 300, 8, 2.5, "normal", "weights"),
    Screen("linear", 300, 400, 10, 2, "groups", "unequal noise"),
    Screen("cox", 300, 400, 8, 1.5, "normal", "strata"),
    Screen("linear", 120, 200, 5, 2),
    Screen("classes", 300, 200, 8, 1.5),
    Screen("gamma", 300, 400, 8, 0.8),
    Screen("tweedie", 300, 400, 8, 1.2),
    Screen("logistic", 500, 400, 10, 2, "dummies"),
    Screen("logistic", 500, 400, 0, 0, "dummies", "rare outcome"),
    Screen("linear", 300, 400, 10, 1.2, "dummies", "heavy tails"),
    Screen("poisson", 300, 400, 10, 0.8, "dummies"),
    Screen("cox", 300, 400, 10, 1.2, "dummies"),
    Screen("logistic", 400, 1000, 20, 3, "words"),
    Screen("linear", 300, 400, 100, 3),
    Screen("logistic", 600, 200, 100, 3),
    Screen("linear", 300, 400, 40, 4, "groups", "packed"),
    Screen("logistic", 600, 200, 20, 3, "groups", "packed"),
]
#: Each with the number of columns that are kept. The others are tested.
NULL_BLOCKS = [
    (Screen("linear", 100, 205, 5, 1, "genes"), 5),
    (Screen("logistic", 200, 140, 40, 1.5, "genes"), 40),
    (Screen("cox", 150, 206, 6, 1, "genes"), 6),
    (Screen("ordinal", 150, 110, 10, 1, "genes"), 10),
    (Screen("classes", 150, 110, 10, 1, "genes"), 10),
    (Screen("poisson", 150, 110, 10, 0.5, "genes"), 10),
    (Screen("gamma", 150, 110, 10, 0.5, "genes"), 10),
    (Screen("tweedie", 150, 110, 10, 0.5, "genes"), 10),
    (Screen("linear", 200, 100, 10, 1, "groups", "clusters"), 10),
    (Screen("cox", 200, 100, 10, 1, "groups", "clusters"), 10),
    (Screen("logistic", 200, 100, 10, 1, "groups", "weights"), 10),
    (Screen("linear", 200, 100, 10, 1, "groups", "unequal noise"), 10),
    (Screen("cox", 200, 100, 10, 1, "groups", "pairs"), 10),
    (Screen("logistic", 300, 6, 5, 1, "dummies", "rare outcome"), 5),
    (Screen("linear", 100, 250, 10, 1.5, "genes"), 150),
]


def discovery_rows(count=40):
    for screen in SCREENS:
        power, rate = repeat(partial(screened, screen), count).T
        yield {
            "Data": screen,
            "False discovery rate": f"{rate.mean():.2f} ± {rate.std() / count**0.5:.2f}",
            "Power": f"{power.mean():.2f}" if screen.n_effects else "-",
        }


def block_rows(count=300):
    for screen, n_kept in NULL_BLOCKS:
        pvalues = repeat(partial(null_block_pvalue, screen, n_kept), count)
        yield {"Data": screen, "Columns kept": n_kept, "Rejects": f"{np.mean(pvalues <= 0.05):.3f}"}
