"""Prints the dependencies, or those of the extra that is named, each pinned to the lowest version allowed."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["optional-dependencies"][sys.argv[1]] if sys.argv[1:] else project["dependencies"]:
    print(requirement.replace(">=", "=="))
