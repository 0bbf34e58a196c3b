"""What the scripts that redraw the paper's figures share.

Coolen, Sheikh, Mozeika, Aguirre-Lopez and Antenucci, "Replica analysis of overfitting in
generalized linear regression models" (2020), use n p = 400,000 and 400 data sets a point. These
scripts use fewer of both, and scikit-learn's units.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import matplotlib.pyplot as plt
import numpy as np

from skreplica import theory

SIZE, REPEATS = 60_000, 20
ESTIMATORS = {"raw": ("C3", "o"), "debias": ("C0", "s"), "mse": ("C2", "x")}


@dataclass
class Setting:
    """A population with covariates correlated in pairs, and a way to simulate one fit."""

    title: str
    family: str
    signal_sd: float
    #: Takes X, the true predictor, the ridge penalty lam and a generator; returns a fitted base.
    simulate: Callable
    penalty: Callable = lambda zeta: 0.0
    correlation: float = 0.0
    largest: float = 0.9
    nuisance: dict = field(default_factory=dict)

    def solve(self, zeta):
        spectrum = [1 - self.correlation, 1 + self.correlation]
        question = {
            "signal_sd": self.signal_sd,
            "penalty": self.penalty(zeta),
            "spectrum": spectrum,
        }
        return theory.solve(self.family, zeta=zeta, **question, **self.nuisance)

    def line(self):
        return [self.solve(zeta) for zeta in np.linspace(0.01, self.largest, 20)]

    def points(self):
        return np.linspace(0.15, 0.95, 5) * self.largest

    def fits(self, zeta, repeats=REPEATS):
        """Return the solution, the covariance, and pairs of true coefficients and fitted bases."""
        rng = np.random.default_rng(0)
        p = 2 * round(np.sqrt(SIZE * zeta) / 2)
        n = round(p / zeta)
        A = np.kron(np.eye(p // 2), [[1, self.correlation], [self.correlation, 1]])
        root, pairs = np.linalg.cholesky(A).T, []
        for _ in range(repeats):
            true = rng.standard_normal(p)
            true *= self.signal_sd / np.sqrt(true @ A @ true)
            X = rng.standard_normal((n, p)) @ root
            pairs.append((true, self.simulate(X, X @ true, n * self.penalty(zeta), rng)))
        return self.solve(zeta), A, pairs


def draw_points(ax, zeta, values, colour="black", marker="o"):
    ax.errorbar(zeta, np.mean(values), np.std(values), color=colour, marker=marker, markersize=4)


def draw_settings(settings, filename):
    """Draw w, v, and the slope and error of the three estimators, a column for each setting."""
    figure, grid = plt.subplots(
        4, len(settings), figsize=(11, 9), sharex="col", layout="constrained"
    )
    for setting, (w_ax, v_ax, slope_ax, error_ax) in zip(settings, grid.T, strict=True):
        line = setting.line()
        zetas = [s.zeta for s in line]
        w_ax.plot(zetas, [s.w for s in line], "black")
        v_ax.plot(zetas, [s.v for s in line], "black")
        for name, (colour, _) in ESTIMATORS.items():
            slope_ax.plot(zetas, [_slope(s, name) for s in line], colour, label=name)
            error_ax.plot(zetas, [s.coefficient_error(name) ** 0.5 for s in line], colour)
        for zeta in setting.points():
            solution, A, pairs = setting.fits(zeta)
            true, raw = np.array([(true, model.coef_.ravel()) for true, model in pairs]).swapaxes(
                0, 1
            )
            w = (raw @ A * true).sum(axis=1) / setting.signal_sd
            draw_points(w_ax, zeta, w)
            draw_points(v_ax, zeta, np.sqrt((raw @ A * raw).sum(axis=1) - w**2))
            matrices = theory.correction_matrices(solution, A)
            for name, coef in {
                "raw": raw,
                "debias": raw @ matrices.debias,
                "mse": raw @ matrices.mse,
            }.items():
                draw_points(
                    slope_ax,
                    zeta,
                    (coef * true).sum(axis=1) / (true**2).sum(axis=1),
                    *ESTIMATORS[name],
                )
                draw_points(error_ax, zeta, np.linalg.norm(coef - true, axis=1), *ESTIMATORS[name])
        w_ax.set_title(setting.title, fontsize="medium")
        error_ax.set_xlabel("p / n")
    for ax, label in zip(grid[:, 0], ["w", "v", "slope", "root of the squared error"], strict=True):
        ax.set_ylabel(label)
    grid[2, 0].legend()
    figure.suptitle("Lines: theory. Points: simulations, mean and standard deviation.")
    figure.savefig(filename, dpi=80)


def _slope(solution, name):
    small = theory.correction_matrices(solution, np.diag(solution.spectrum))
    correction = np.eye(2) if name == "raw" else getattr(small, name)
    return np.trace(correction @ small.gain) / 2


def draw_histogram(ax, setting, zeta):
    """Draw the raw coefficients, standardised by their predicted mean and variance."""
    solution, A, pairs = setting.fits(zeta, repeats=100)
    matrices = theory.correction_matrices(solution, A)
    errors = [model.coef_.ravel() - matrices.gain @ true for true, model in pairs]
    ax.hist((errors / np.sqrt(matrices.noise.diagonal())).ravel(), 60, density=True, color="0.7")
    grid = np.linspace(-4, 4, 200)
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), "black", label="standard normal")
    ax.set(
        xlabel="Standardised raw coefficient",
        ylabel="Density",
        title=f"{setting.title}, p/n = {zeta}",
    )
    ax.title.set_fontsize("medium")
    ax.legend(loc="upper left")
