"""Imports point one way, and the array layers know nothing of models."""

import ast
import re
import sys
from importlib import metadata
from pathlib import Path

import pytest

import pymc_evidence as pe

ROOT = Path(pe.__file__).parent
MODEL_LAYERS = ["evaluation", "reading", "priors"]
ARRAY_LAYERS = ["checks", "proposals", "bridging", "sampling", "estimators"]
ORDER = [*MODEL_LAYERS, *ARRAY_LAYERS, "hypotheses", "gibbs", "models", "report", "workflows"]
MODULES = sorted(path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")


def imports(path):
    """Return the dotted name of all that a module imports, inside functions too."""
    found = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            found += [(prefix + alias.name).split(".") for alias in node.names]
    return found


def test_every_package_has_its_place():
    assert {path.parent.name for path in MODULES} == {ROOT.name, *ORDER}


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(ROOT)))
def test_module_keeps_to_its_layer(path):
    layer, names = path.parent.name, imports(path)
    used = {name[1] for name in names if name[0] == "pymc_evidence"} & set(ORDER)
    assert used <= set(ORDER[: ORDER.index(layer) + 1] if layer in ORDER else [])
    if layer in ARRAY_LAYERS:
        assert not used & set(MODEL_LAYERS)
        assert not {name[0] for name in names} & {"pymc", "pytensor"}
    if path.name != "_compat.py":
        foreign = [name for name in names if name[0] in ("pymc", "pytensor", "bambi")]
        assert not [name for name in foreign if any(part.startswith("_") for part in name)]


def test_every_imported_package_is_declared():
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in metadata.requires("pymc-evidence")}
    imported = {name[0] for path in MODULES for name in imports(path)} - {
        "pymc_evidence",
        *sys.stdlib_module_names,
    }
    assert {name.lower() for name in imported} <= declared
