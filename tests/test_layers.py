"""The layers of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BY_NAME = ("import_module", "resolve_name", "__import__")
MAY_IMPORT = {
    "pathloom": set(),
    "sr": {"pathloom"},
    "rl": {"pathloom", "sr"},
    "topologies": {"pathloom", "sr"},
    "controller": {"pathloom", "sr", "rl"},
}


def imported(path):
    """The top-level packages that a file imports: anywhere in it, and by a literal name too."""
    names = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names.append(node.module)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(BY_NAME):
            names += [first.value for first in node.args[:1] if isinstance(first, ast.Constant)]
    return {name.partition(".")[0] for name in names}


IMPORTS = {
    path.relative_to(ROOT): imported(path)
    for package in MAY_IMPORT
    for path in (ROOT / package).rglob("*.py")
}


def importers(*packages):
    return {path for path, names in IMPORTS.items() if names & set(packages)}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    assert any(path.parts[0] == package for path in IMPORTS)
    barred = MAY_IMPORT.keys() - MAY_IMPORT[package] - {package}
    assert not {path for path in importers(*barred) if path.parts[0] == package}


def test_one_module_imports_ryu_or_os_ken():
    # It picks the framework as it runs, so it imports by names that it computes from this one.
    naming = {path for path in IMPORTS if '"os_ken"' in (ROOT / path).read_text("utf-8")}
    in_controller = {path for path in naming if path.parts[0] == "controller"}
    assert importers("ryu", "os_ken") | in_controller == {Path("controller/framework.py")}


@pytest.mark.parametrize(("library", "package"), [("mininet", "topologies"), ("torch", "rl")])
def test_heavy_libraries_stay_in_their_package(library, package):
    assert {path.parts[0] for path in importers(library)} == {package}
