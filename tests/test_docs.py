"""The code in the README and the manual runs, and prints what the pages say."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import skreplica

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def pages_with(language):
    return [
        pytest.param(page, id=page.name) for page in PAGES if f"```{language}" in page.read_text()
    ]


@pytest.mark.parametrize("page", pages_with("python"))
def test_code_runs(page):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, namespace)
    plt.close("all")
    assert {"model", "solution"} & set(namespace)


@pytest.mark.filterwarnings("ignore::skreplica.ReplicaWarning")
@pytest.mark.parametrize("page", pages_with("pycon"))
def test_printed_output(page):
    result = doctest.testfile(
        str(page), module_relative=False, optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert result.attempted > 0
    assert result.failed == 0


def test_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    names = set(skreplica.__all__) - set(skreplica.exceptions.__all__)
    assert [name for name in names if f"::: skreplica.{name}\n" not in page] == []
