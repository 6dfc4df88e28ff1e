"""Run the docs' examples: write their output below them, and save the plots that comments name."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"(```python\n(.*?)```)(?:\s*```text\n.*?```)?", re.DOTALL)


def refreshed(page: str) -> str:
    scope = {"IMAGES": ROOT / "docs" / "images"}

    def with_output(example: re.Match[str]) -> str:
        code = re.sub(r"# (\S+\.png)", r"\nax.figure.savefig(IMAGES / '\1', dpi=80)", example[2])
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, scope)
        return example[1] + (f"\n\n```text\n{printed.getvalue()}```" if printed.getvalue() else "")

    return EXAMPLE.sub(with_output, page)


matplotlib.use("Agg")
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        path.write_text(refreshed(path.read_text("utf-8")), "utf-8")
