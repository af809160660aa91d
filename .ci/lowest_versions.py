"""Print the package's dependencies, each pinned to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
print(*(each.replace(">=", "==") for each in project["dependencies"]))
