import ast
from pathlib import Path

import aftsmooth

LAYERS = (
    "_types _fork _core _errors _limits _machine _linalg _splines _user_code _study _scores "
    "_solvers _estimators _fits _variance _equations _input _formula _prediction _penalized "
    "_checks _facts _stored _results _cautions _fitting _path_fitting _inference _loading "
    "datasets plots sklearn __init__"
)


def test_imports_run_one_way():
    root, rank = Path(aftsmooth.__file__).parent, LAYERS.split().index
    upward, paths = [], list(root.rglob("*.py"))
    for path in paths:
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                layer = (node.module or node.names[0].name).partition(".")[0]
                upward += [(path.name, layer)] if rank(layer) > rank(parts[0]) else []
    assert len(paths) > 50
    assert upward == []
