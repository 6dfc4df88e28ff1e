"""Run docs/guide.md and save the plots that its comments name."""

import re
from pathlib import Path

import matplotlib

DOCS = Path(__file__).parents[1] / "docs"

matplotlib.use("Agg")
code = "".join(
    re.findall(r"```python\n(.*?)```", (DOCS / "guide.md").read_text("utf-8"), re.DOTALL)
)
saving = re.sub(r"# (\S+\.png)", r"\nax.figure.savefig(IMAGES / '\1', dpi=80)", code)
exec(saving, {"IMAGES": DOCS / "images"})
