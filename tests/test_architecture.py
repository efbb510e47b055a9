"""Imports point only upward, and the command starts without the heavy libraries."""

import ast
import subprocess
import sys
import tomllib

import pytest

from tests.support.paths import ROOT

LAYERS = ["grid", "study", "dispatch", "planning", "controller", "sim", "report", "cli"]


def imported_layers(path):
    package = ["feederflex", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            stem = package[: len(package) + 1 - node.level] if node.level else []
            names = [
                [*stem, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names
            ]
        else:
            continue
        yield from (name[1] for name in names if name[0] == "feederflex" and len(name) > 1)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_upward(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - ({"planning"} if layer == "controller" else set())
    found = {(str(path), other) for path in (ROOT / layer).rglob("*.py") for other in imported_layers(path)}
    assert found and not {(path, other) for path, other in found if other not in allowed}


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    assert set(listed) == {".".join(["feederflex", *folder.parts]) for folder in folders}


def test_the_command_table_loads_no_heavy_library():
    script = "import sys, feederflex.cli; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "typer" in loaded and not {"numpy", "pandas", "scipy", "casadi", "pydantic"} & set(loaded)
