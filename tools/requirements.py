"""Print the requirements of one of the project's extras: python tools/requirements.py test

With `build` in place of an extra, print what an editable build needs. With `lowest`, print every
declared lower bound as an exact version.
"""

import re
import sys
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
project = settings["project"]
extras = project["optional-dependencies"]
if sys.argv[1] == "build":
    print("\n".join([*settings["build-system"]["requires"], "ninja"]))
elif sys.argv[1] == "lowest":
    declared = [*project["dependencies"], *extras["plots"], *extras["sklearn"]]
    print("\n".join(re.sub(">=([^,]+).*", r"==\1", line) for line in declared))
else:
    print("\n".join(extras[sys.argv[1]]))
