"""Imports point one way, and the array layers know nothing of models."""

import ast
import re
import sys
from collections import Counter
from importlib import metadata
from pathlib import Path

import pytest

import pymc_evidence as pe
from tests.conftest import is_quick

ROOT = Path(pe.__file__).parent
MODEL = [
    f"_model/{name}" for name in ("evaluation", "reading", "reparameterisation", "priors", "observations")
]
INFERENCE = [
    f"_inference/{name}"
    for name in [
        "diagnostics",
        "proposals",
        "bridge",
        "optimisation",
        "mcmc",
        "modes",
        "fallback",
        "batched",
        "estimators",
    ]
]
ANALYSES = [f"_analyses/{name}" for name in ("hypotheses", "families", "selection", "datasets", "robustness")]
ORDER = ["_core", *MODEL, *INFERENCE, "gibbs", "models", "report", "_pipeline", *ANALYSES, "workflows"]
TESTS = Path(__file__).parent
MODULES = sorted(path for path in ROOT.glob("*/**/*.py") if path.name != "__init__.py")


def package_of(parts):
    """Return the package of the table that a module's path, or its dotted name, lies in."""
    return next((name for name in ("/".join(parts[:2]), parts[0]) if name in ORDER), None)


def imports(path):
    """Return the dotted name of all that a module imports, inside functions too."""
    found = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            found += [(prefix + alias.name).split(".") for alias in node.names]
    return found


def test_every_package_has_its_place():
    assert {package_of(path.relative_to(ROOT).parts) for path in MODULES} == set(ORDER)


def test_tests_mirror_the_source():
    folders = {path.parent.relative_to(TESTS).as_posix() for path in TESTS.glob("*/**/test_*.py")}
    assert folders == {name.removeprefix("_") for name in ORDER} | {"studies"}


@pytest.mark.parametrize("package", ORDER)
def test_quick_tests_touch_the_package(package):
    assert any(map(is_quick, (TESTS / package.removeprefix("_")).glob("test_*.py")))


def test_architecture_lists_the_packages_in_order():
    text = (TESTS.parent / "docs" / "architecture.md").read_text()
    assert re.findall(r"^\| `([\w/]+)` \|", text, re.MULTILINE) == ORDER


@pytest.mark.parametrize("path", sorted(ROOT.glob("workflows/*.py")), ids=lambda path: path.name)
def test_workflows_offer_only_what_is_public(path):
    functions = {node.name for node in ast.parse(path.read_text()).body if isinstance(node, ast.FunctionDef)}
    assert {name for name in functions if not name.startswith("_")} <= set(pe.__all__)
    assert not [name for name in imports(path) if name[:2] == ["pymc_evidence", "workflows"]]


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(ROOT)))
def test_module_keeps_to_its_layer(path):
    package, names = package_of(path.relative_to(ROOT).parts), imports(path)
    used = {package_of(name[1:]) for name in names if name[0] == "pymc_evidence"} - {None}
    assert used <= set(ORDER[: ORDER.index(package) + 1])
    if package in INFERENCE:
        assert not used & set(MODEL)
        assert not {name[0] for name in names} & {"pymc", "pytensor"}
    if path.name != "compat.py":
        foreign = [name for name in names if name[0] in ("pymc", "pytensor", "bambi")]
        assert not [name for name in foreign if any(part.startswith("_") for part in name)]


def test_every_imported_package_is_declared():
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in metadata.requires("pymc-evidence")}
    imported = {name[0] for path in MODULES for name in imports(path)} - {
        "pymc_evidence",
        *sys.stdlib_module_names,
    }
    assert {name.lower() for name in imported} <= declared


def test_no_two_classes_share_a_name():
    classes = [
        node.name
        for path in MODULES
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    ]
    assert [name for name, count in Counter(classes).items() if count > 1 and name[0] != "_"] == []
