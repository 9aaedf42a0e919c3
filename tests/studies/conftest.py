from types import SimpleNamespace

import pytest

from surrogate_rare.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs a command in this process, in a folder that holds the starter study."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(line):
        status = main(line.split())
        out, err = capfd.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    assert run("init").status == 0
    return run


@pytest.fixture
def edit(tmp_path):
    def replace(old, new, name="study.toml"):
        text = (tmp_path / name).read_text()
        assert old in text
        (tmp_path / name).write_text(text.replace(old, new, 1))

    return replace
