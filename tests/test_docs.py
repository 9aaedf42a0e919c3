"""The README and the manual say only what works."""

import pkgutil
import re
import runpy
import shlex
import tomllib
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import pytest

import surrogate_rare as sr
from surrogate_rare import cli
from surrogate_rare.result import Status

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
RUN_ELSEWHERE = ROOT / "docs" / "extending.md"  # by tests/active_learning/test_extending_page.py


def blocks(page, *languages):
    """Each with the number of lines before it."""
    text = page.read_text("utf-8")
    found = (each for each in FENCE.finditer(text) if each[1] in languages)
    return [(text.count("\n", 0, each.start(2)), each[2]) for each in found]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def links(page):
    """To files of the project, each with its anchor."""
    targets = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in targets]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def pages(*languages, but=None):
    chosen = [page for page in PAGES if page != but and (not languages or blocks(page, *languages))]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: str(page.relative_to(ROOT)))


@pages("python", but=RUN_ELSEWHERE)
def test_python_examples_run(page, tmp_path, monkeypatch):
    script = ""
    for line, code in blocks(page, "python"):  # a traceback gives the page's own line numbers
        script += "\n" * (line - script.count("\n")) + code
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text(script, "utf-8")
    runpy.run_path(str(tmp_path / "page.py"), run_name="__main__")


@pages("toml")
def test_toml_examples_parse(page):
    assert all(tomllib.loads(text) for _, text in blocks(page, "toml"))


@pages("sh", "console")
def test_commands_take_the_options_shown(page, monkeypatch):
    for found in pkgutil.iter_modules(cli.__path__):
        if not found.name.startswith("_"):
            module = import_module(f"{cli.__name__}.{found.name}")
            monkeypatch.setattr(module, "run", lambda options: 0, raising=False)
    for _, text in blocks(page, "sh", "console"):
        for line in text.replace("\\\n", " ").splitlines():
            if command := re.match(r"(?:\$ )?surrogate-rare ([^>|]*)", line):
                assert cli.main(shlex.split(command[1], comments=True)) == 0


@pages()
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists() and (not anchor or anchor in anchors(target)), (target, anchor)


def test_every_page_is_in_an_index():
    indexes = (README, ROOT / "docs" / "benchmarks" / "README.md")
    assert set(PAGES) - {target for index in indexes for target, _ in links(index)} == {README}


def test_the_readmes_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["init", "beam"]) == 0
    Path("beam/study.toml").write_text(blocks(README, "toml")[0][1])
    assert cli.main(["run", "beam"]) == 0 and cli.main(["report", "beam"]) == 0
    assert "Converged." in Path("beam/study.html").read_text("utf-8")


def test_the_reference_lists_exactly_the_public_names():
    text = prose(ROOT / "docs" / "python-reference.md")
    shown = set(re.findall(r'`"?(\w+)', text))
    assert {*sr.__all__, *(each.name for each in fields(sr.Result)), *Status} <= shown
    rows = dict(re.findall(r"^\| \[`sr\.([\w.]+)`\].*? \| (.*)", text, re.MULTILINE))
    assert set(dir(sr)) - set(sr.__all__) <= rows.keys()
    for path, row in rows.items():
        module = sr
        for part in path.split("."):
            module = getattr(module, part)
        exported = {name for name in module.__all__ if f"{path}.{name}" not in rows}
        assert exported <= set(re.findall(r"`(\w+)`", row)) <= exported | set(sr.__all__), path
