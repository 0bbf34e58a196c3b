"""Print pip requirements for the oldest versions that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["progress"] + extras["dask"]:
    print(requirement.replace(">=", "=="), end=" ")
