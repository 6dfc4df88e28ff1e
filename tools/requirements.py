"""Print the requirements of one of the project's extras: python tools/requirements.py test

With `lowest` in place of an extra, print every declared lower bound as an exact version.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
if sys.argv[1] == "lowest":
    declared = [*project["dependencies"], *extras["plots"], *extras["sklearn"]]
    print("\n".join(re.sub(">=([^,]+).*", r"==\1", line) for line in declared))
else:
    print("\n".join(extras[sys.argv[1]]))
