import json

import pytest
from scipy import stats

from surrogate_rare.cli import main

STUDY = """
[inputs]
load = { distribution = "normal", mean = 0, std = 1 }
gap = 0.0

[intervals]
load.mean = [-0.2, 0.2]
gap = [0, 0.5]

[model]
function = "solver.py:output"

[failure]
above = 4
"""


def write(folder, text):
    (folder / "solver.py").write_text("def output(load, gap):\n    return load + gap\n")
    (folder / "study.toml").write_text(text)
    return str(folder / "study.toml")


def test_both_kinds_of_interval_from_a_study_file(tmp_path, capsys):
    study = write(tmp_path, STUDY)
    assert main(["run", study, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["details"]
    assert found["upper"]["parameters"] == {"load.mean": 0.2, "gap": 0.5}
    assert found["upper"]["probability"] == pytest.approx(stats.norm.sf(3.3), rel=0.05)
    assert found["lower"]["probability"] == pytest.approx(stats.norm.sf(4.2), rel=0.05)
    assert main(["status", study]) == 0
    assert "Lowest probability" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("load.mean", "load.men", "Did you mean 'load.mean'"),
        ("[0, 0.5]", "[0.5]", "(low, high)"),
        ("above = 4", 'probability = 1e-4\nside = "above"', "need a threshold"),
    ],
)
def test_bad_intervals(old, new, message, tmp_path, capsys):
    assert main(["check", write(tmp_path, STUDY.replace(old, new))]) == 2
    assert message in capsys.readouterr().err
