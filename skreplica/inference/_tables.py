"""Estimates with their intervals, and the table of coefficients."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from skreplica._arrays import Array, blocks
from skreplica.correction._uncertainty import (
    level_roots,
    noise_root,
    predictor_errors,
    root_width,
    standard_errors,
    unidentified,
    with_scale,
)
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


def coefficients(state: State, mixing: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the debiased coefficients, their standard errors and their p-values.

    With several classes they have a line for each, or for each line of `mixing`.
    """
    uncertainty, tested, scale = state["uncertainty"], state["independent"], state["scale"]
    mixing = state["contrasts"] if mixing is None else mixing
    values = uncertainty["coef"] if mixing is None else mixing @ uncertainty["coef"]
    coef = np.zeros((*values.shape[:-1], len(scale)))
    errors = np.full(coef.shape, np.nan)
    coef[..., tested], errors[..., tested] = values, standard_errors(uncertainty, mixing)
    errors[..., tested[unidentified(uncertainty)]] = np.nan
    pvalues = two_sided(coef * state["caution"], errors, state["column_df"])[1]
    return coef / scale, errors / scale, pvalues


def mixed_predictors(state: State, X: Any, mixing: Array) -> tuple[Array, Array]:
    """Return each row's own `mixing` of several debiased predictors, and its standard errors."""
    uncertainty, found = state["uncertainty"], []
    has_levels, own, levels = (
        len(uncertainty["levels"]),
        uncertainty["level_root"],
        level_roots(uncertainty),
    )
    for part in blocks(X.shape[0], root_width(uncertainty) + X.shape[1], at_least=16):
        rows, mix = standardised(state, X[part], state["independent"]), mixing[part]
        roots = noise_root(uncertainty, rows).swapaxes(0, 1) + (levels if has_levels else 0)
        covariance = roots @ roots.swapaxes(1, 2) + (own @ own.T if has_levels else 0)
        eta = np.einsum("mca,ma->mc", mix, rows @ uncertainty["coef"].T)
        errors = with_scale(uncertainty, np.einsum("mca,mca->mc", mix @ covariance, mix), eta)
        found.append([eta + (mix @ uncertainty["levels"] if has_levels else 0), errors])
    eta, errors = np.concatenate(found, axis=1)
    return eta, errors


def limits(estimate: Array, errors: Array, confidence_level: float, df: Any) -> Array:
    """Return lower and upper limits, along a new last axis."""
    margin = critical_value(confidence_level, df) * errors
    return np.stack([estimate - margin, estimate + margin], axis=-1)


def predictors(state: State, X: Array) -> tuple[Array, Array]:
    """Return the debiased predictor of new rows and its standard error, a column for each level."""
    rows = (standardised(state, X[part], state["independent"]) for part in blocks(*X.shape))
    eta, errors = zip(*(predictor_errors(state["uncertainty"], part) for part in rows), strict=True)
    return np.concatenate(eta), np.concatenate(errors)


def notes_on(state: State, positions: Any) -> str:
    """Return the notes of these columns, then those of the whole fit, then its design."""
    own = dict.fromkeys(state["column_notes"].get(position) for position in positions)
    design = "design: " + ", ".join(state["design"]) if state["design"] else None
    return "; ".join(filter(None, [*own, *state["fit_notes"], design]))


def intervals(
    coef: Array, errors: Array, z: Array, pvalues: Array, bounds: Array, ratio: str | None
) -> dict[str, Array]:
    """Return the columns that every table of estimates has."""
    table = {"coef": coef, "se": errors, "z": z, "p_value": pvalues}
    table |= {"ci_lower": bounds[..., 0], "ci_upper": bounds[..., 1]}
    for suffix, source in {"": "coef", "_lower": "ci_lower", "_upper": "ci_upper"}.items():
        with np.errstate(over="ignore"):
            table |= {ratio + suffix: np.exp(table[source])} if ratio else {}
    return table


def summary(
    state: State,
    names: list[Any],
    raw: Array,
    confidence_level: float,
    adjust: str | None,
    ratio: str | None,
    classes: dict[Any, Array] | None = None,
) -> pd.DataFrame:
    """Return the table; `raw` starts with the intercept if that gets a row.

    `classes` has, for each block of the table, its label and its mix of the predictors.
    """
    mixing = None if classes is None else np.array(list(classes.values()))
    (coef, errors, _), extra = coefficients(state, mixing), raw.shape[-1] - len(names)
    notes = [notes_on(state, [])] * extra + [
        notes_on(state, [index]) for index in range(len(names))
    ]
    if extra:
        origin = np.zeros((1, len(names)))
        value, error = (
            predictors(state, origin)
            if mixing is None
            else mixed_predictors(state, origin, mixing[None])
        )
        coef, errors = (
            np.concatenate([first.reshape(*coef.shape[:-1], 1), rest], axis=-1)
            for first, rest in [(value, coef), (error, errors)]
        )
        names = ["(intercept)" if "intercept" in names else "intercept", *names]
    df = np.append([state["residual_df"]] * extra, state["column_df"])
    z, pvalues = two_sided(coef * np.append([1] * extra, state["caution"]), errors, df)
    table = {
        "raw_coef": raw,
        **intervals(coef, errors, z, pvalues, limits(coef, errors, confidence_level, df), ratio),
    }
    index = pd.Index(names, name="feature")
    if classes is not None:
        index = pd.MultiIndex.from_product([pd.Index(list(classes), name="class"), index])
    frame = Summary({name: values.ravel() for name, values in table.items()}, index=index)
    if adjust is not None:
        tested = np.where(np.arange(len(names)) < extra, np.nan, pvalues)
        frame.insert(5, "p_adjusted", adjusted(tested.ravel(), adjust))
    frame["note"] = notes * len(classes or [0])
    frame.attrs["design"] = ", ".join(state["design"]) or "independent rows, weights as counts"
    frame.attrs["prior"] = state["prior_words"]
    return frame
