"""Print one group of requirements from pyproject.toml, so that make can install it before a build.

The group is `build`, an extra, or a dependency group. NumPy and SciPy come with each.
"""

import sys
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
groups = {
    "build": [*settings["build-system"]["requires"], "ninja"],
    **settings["project"]["optional-dependencies"],
    **settings["dependency-groups"],
}
print(*settings["project"]["dependencies"], *groups[sys.argv[1]], sep="\n")
