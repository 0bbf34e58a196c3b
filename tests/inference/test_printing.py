"""What a table shows in a terminal."""

import numpy as np
import pandas as pd
import pytest

from tests.simulate import WRAPPERS, classes, draw, fit


@pytest.mark.parametrize("adjust", [None, "holm"])
def test_the_result_fits_80_columns_and_notes_stand_once(family, adjust):
    X, y, *_ = draw(family, 300, 3)
    X = pd.DataFrame(X, columns=["age", "a very long name " * 5, "dose"]).assign(one=1, two=2)
    table = fit(family, X, y, clusters=np.arange(300) // 2).summary(adjust=adjust)
    lines = str(table).splitlines()
    assert max(map(len, lines)) <= 80
    ratio = next((name for name in table if name.endswith("_ratio")), None)
    names = ["coef", ratio or "se", f"{ratio or 'ci'}_lower", f"{ratio or 'ci'}_upper", "p_value"]
    printed = next(line for line in lines if line.startswith("age")).split()[1:6]
    assert list(map(float, printed)) == pytest.approx(table.loc["age", names].tolist(), rel=0.05)
    assert [line for line in lines if "constant" in line] == ["[1] constant"]
    assert str(table).count("150 clusters") == 1
    assert "raw_coef" in table.to_string()


def test_long_tables_several_classes_and_several_targets():
    X, y, _ = classes(600, 40)
    for model in (fit("logistic", X, y, 1), WRAPPERS["linear"]().fit(X[:, 2:], X[:, :2])):
        lines = repr(table := model.summary()).splitlines()
        assert max(map(len, lines)) <= 80
        assert f"... {len(table) - 10} more rows" in lines
        assert lines[1].startswith("0: intercept")
        with pd.option_context("display.max_rows", None):
            assert len(repr(table).splitlines()) > len(table)


def test_a_limit_near_1_shows_its_side_and_a_changed_table_still_prints():
    table = fit("logistic", *draw("logistic")[:2]).summary()
    table.loc["x0", "odds_ratio_lower"] = 1.00042
    assert "1.00042" in repr(table)
    table["note"] = np.nan
    del table["p_value"]
    assert "raw_coef" in repr(table)
