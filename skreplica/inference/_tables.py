"""Estimates with their intervals, and the table of coefficients."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from skreplica._arrays import Array, blocks
from skreplica.correction._uncertainty import predictor_errors, standard_errors, unidentified
from skreplica.inference._pvalues import adjusted, critical_value, two_sided
from skreplica.inference._state import State, standardised


class Summary(pd.DataFrame):
    """A DataFrame that prints its `attrs` below it. What is derived from it is a plain one."""

    def _lines(self) -> list[str]:
        return [f"{name}: {words}" for name, words in self.attrs.items()]

    def to_string(self, buf: Any = None, **options: Any) -> Any:
        text = super().to_string(buf, **options)
        return None if text is None else "\n".join([text, *self._lines()])

    def _repr_html_(self) -> str | None:
        text = super()._repr_html_()
        return text and text + "".join(f"<p>{escape(line)}</p>" for line in self._lines())

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain = pd.DataFrame(self)
        plain.attrs = self.attrs
        return pd.DataFrame, (), plain.__getstate__()


def coefficients(state: State) -> tuple[Array, Array, Array]:
    """Return the debiased coefficients, their standard errors and their p-values."""
    uncertainty, tested, scale = state["uncertainty"], state["independent"], state["scale"]
    coef, errors = np.zeros(len(scale)), np.full(len(scale), np.nan)
    coef[tested], errors[tested] = uncertainty["coef"], standard_errors(uncertainty)
    errors[tested[unidentified(uncertainty)]] = np.nan
    pvalues = two_sided(coef * state["caution"], errors, state["column_df"])[1]
    return coef / scale, errors / scale, pvalues


def limits(estimate: Array, errors: Array, confidence_level: float, df: Any) -> Array:
    """Return lower and upper limits, along a new last axis."""
    margin = critical_value(confidence_level, df) * errors
    return np.stack([estimate - margin, estimate + margin], axis=-1)


def predictors(state: State, X: Array) -> tuple[Array, Array]:
    """Return the debiased predictor of new rows and its standard error, a column for each level."""
    rows = (standardised(state, X[part], state["independent"]) for part in blocks(*X.shape))
    eta, errors = zip(*(predictor_errors(state["uncertainty"], part) for part in rows), strict=True)
    return np.concatenate(eta), np.concatenate(errors)


def summary(
    state: State,
    names: list[Any],
    raw: Array,
    confidence_level: float,
    adjust: str | None,
    ratio: str | None,
) -> pd.DataFrame:
    """Return the table; `raw` starts with the intercept if that gets a row."""
    (coef, errors, _), extra = coefficients(state), len(raw) - len(names)
    notes = [None] * extra + [state["column_notes"].get(index) for index in range(len(names))]
    if extra:
        value, error = predictors(state, np.zeros((1, len(names))))
        coef, errors = np.append(value, coef), np.append(error, errors)
        names = ["(intercept)" if "intercept" in names else "intercept", *names]
    caution = np.append([1] * extra, state["caution"])
    df = np.append([state["residual_df"]] * extra, state["column_df"])
    z, pvalues = two_sided(coef * caution, errors, df)
    table = {"raw_coef": raw, "coef": coef, "se": errors, "z": z, "p_value": pvalues}
    if adjust is not None:
        table["p_adjusted"] = np.append([np.nan] * extra, adjusted(pvalues[extra:], adjust))
    table["ci_lower"], table["ci_upper"] = limits(coef, errors, confidence_level, df).T
    if ratio:
        with np.errstate(over="ignore"):
            for suffix, source in {"": "coef", "_lower": "ci_lower", "_upper": "ci_upper"}.items():
                table[ratio + suffix] = np.exp(table[source])
    shared = state["fit_notes"] + ["design: " + ", ".join(state["design"])] * bool(state["design"])
    frame = Summary(table, index=pd.Index(names, name="feature"))
    frame["note"] = ["; ".join(filter(None, [note, *shared])) for note in notes]
    frame.attrs["design"] = ", ".join(state["design"]) or "independent rows, weights as counts"
    frame.attrs["prior"] = state["prior_words"]
    return frame
