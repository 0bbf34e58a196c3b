"""Print pip requirements for the oldest versions that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
optional = extras["plot"] + extras["progress"] + extras["dask"]
# The tests need pyarrow, whose newest release cannot be imported beside the oldest numpy.
arrow = [requirement for requirement in extras["test"] if requirement.startswith("pyarrow")]
for requirement in project["dependencies"] + optional + arrow:
    print(requirement.replace(">=", "=="), end=" ")
