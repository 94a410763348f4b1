"""Prints pip constraints that hold each dependency at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("cholmod", "dask", "plot")]
for requirements in (project["dependencies"], *extras):
    for requirement in requirements:
        print(re.sub(r"(\[.*\])?>=", "==", requirement))
