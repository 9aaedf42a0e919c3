"""Imports run in one direction, as docs/architecture.md lays out."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGE = "surrogate_rare"

LAYERS = {
    "core": "decision design errors event files inputs job logic settling problem process progress "
    "randomness result simulators surrogates tensors",
    "estimators": "estimators",
    "active learning": "active_learning",
    "cases": "cases",
    "front": "__init__ api comparison copulas epistemic methods report sensitivity studies",
    "commands": "cli",
}
MAY_IMPORT = {layer: list(LAYERS)[: rank + 1] for rank, layer in enumerate(LAYERS)}
MAY_IMPORT["cases"] = ["core", "cases"]
LAYER_OF = {part: layer for layer, parts in LAYERS.items() for part in parts.split()}

# `Result.report`, which imports the page only when it is called.
LATE_IMPORT = (f"{PACKAGE}.result", f"{PACKAGE}.report.page")

SOURCES = {
    ".".join([package, *file.relative_to(ROOT / folder).with_suffix("").parts]): file
    for package, folder in PROJECT["tool"]["setuptools"]["package-dir"].items()
    for file in (ROOT / folder).rglob("*.py")
}


def imports(module, source):
    """Wherever they stand: at the top, in a function, or for the type checker."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def layer_of(name):
    return LAYER_OF.get(f"{name}.".split(".")[1], "front")  # `sr.estimate` and its like


def against_the_layers(module, source):
    own = (name for name in imports(module, source) if name.split(".")[0] == PACKAGE)
    return [(module, name) for name in own if layer_of(name) not in MAY_IMPORT[layer_of(module)]]


def test_imports_run_one_way():
    assert {module.split(".")[1] for module in SOURCES} == LAYER_OF.keys()
    found = [
        fault
        for module, file in SOURCES.items()
        for fault in against_the_layers(module, file.read_text("utf-8"))
    ]
    assert found == [LATE_IMPORT]


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("inputs.space", "def f():\n    from surrogate_rare.estimators.base import Z95"),
        ("estimators.form", "from ..active_learning import loop"),
        ("cases.case", "from surrogate_rare import estimators"),
        ("active_learning.loop", "import surrogate_rare as sr"),
        ("api", "import surrogate_rare.cli.run"),
    ],
)
def test_the_check_sees_a_wrong_import(module, source):
    assert against_the_layers(f"{PACKAGE}.{module}", source)


def test_the_loop_is_short_and_its_parts_stand_alone():
    assert len(SOURCES[f"{PACKAGE}.active_learning.loop"].read_text("utf-8").splitlines()) < 200
    importers = {
        module.rpartition(".")[2]
        for module, file in SOURCES.items()
        if module.startswith(f"{PACKAGE}.active_learning.")
        and any(
            ".active_learning.method" in name for name in imports(module, file.read_text("utf-8"))
        )
    }
    assert importers == {"recipes"}


def test_every_folder_goes_into_the_wheel():
    folders = {module.rpartition(".")[0] for module in SOURCES}
    settings = PROJECT["tool"]["setuptools"]
    assert folders | set(settings["package-data"]) == set(settings["packages"])


def test_what_is_imported_outright_is_a_dependency():
    """Extras go through `require_extra`, which says how to install them."""
    declared = {re.match(r"[\w-]+", each)[0] for each in PROJECT["project"]["dependencies"]}
    declared.add("linear-operator")  # the part of GPyTorch that is released on its own
    owners = packages_distributions()
    for module, file in SOURCES.items():
        tops = {name.split(".")[0] for name in imports(module, file.read_text("utf-8"))}
        for top in tops - sys.stdlib_module_names - {PACKAGE}:
            assert {each.lower().replace("_", "-") for each in owners[top]} & declared, (
                module,
                top,
            )


def test_help_does_not_wait_for_the_heavy_libraries():
    command = [sys.executable, "-X", "importtime", "-m", f"{PACKAGE}.cli", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "argparse" in loaded and not loaded & {"torch", "matplotlib", "scipy"}
