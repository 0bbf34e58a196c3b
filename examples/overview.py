"""The library at a glance: raw and debiased coefficients against a known truth."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LogisticRegression

from skreplica import ReplicaCorrectedLogisticRegression
from skreplica.plot import CoefficientDisplay, InflationDisplay

rng = np.random.default_rng(0)
n, p = 2000, 400
true = np.repeat([0.22, -0.22, 0.0], [50, 50, 300])
X = rng.standard_normal((n, p))
y = X @ true + rng.logistic(size=n) > 0
model = ReplicaCorrectedLogisticRegression(LogisticRegression(C=np.inf)).fit(X, y)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
panels = [
    ("Plain logistic regression", model.raw_coef_[0], "#D55E00"),
    ("With skreplica", model.debiased_coef_[0], "#0072B2"),
]
for ax, (title, coef, colour) in zip(axes, panels, strict=True):
    ax.plot(coef, ".", color=colour, alpha=0.6, label="estimates")
    ax.step(range(p), true, color="black", where="mid", label="truth")
    ax.set(
        title=f"{title}: {coef @ true / (true @ true):.2f} times the truth",
        xlabel=f"Covariate (n = {n}, p = {p})",
    )
    ax.legend(loc="upper right")
axes[0].set_ylabel("Coefficient")
figure.savefig("overview.png", dpi=100)

figure, axes = plt.subplots(1, 3, figsize=(13, 6), layout="constrained")
CoefficientDisplay.from_estimator(model, ax=axes[0])
CoefficientDisplay.from_estimator(model, max_features=None, ax=axes[1])
InflationDisplay.from_estimator(model, ax=axes[2])
figure.savefig("displays.png", dpi=80)
