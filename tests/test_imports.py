"""`fem` and `solvers` import neither each other nor the application."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def packages_imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (node.module or "").partition(".")[0]


@pytest.mark.parametrize("package", ["fem", "solvers"])
def test_the_import_rule(package):
    found = {name for path in (ROOT / package).rglob("*.py") for name in packages_imported(path)}
    assert found & {"fem", "solvers", "topopt"} == {package}
