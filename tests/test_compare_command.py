import json

import numpy as np
import pytest

from surrogate_rare.cli import main
from surrogate_rare.comparison import Comparison, Run
from surrogate_rare.files.tables import read_table
from surrogate_rare.report.error_curves import error_curves
from surrogate_rare.result import Step

LABELS = ["u", "own.py:Widest"]
OWN = """
class Widest:
    def score(self, points, context):
        return context.model.predict(points)[1]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)


def test_workers_compare_a_criterion_from_a_file(tmp_path, capsys):
    arguments = "--cases identity --criteria u own.py:Widest --seeds 1 --budget 12 --rtol 0.5"
    assert main(["compare", *arguments.split(), "--equal-calls", "--workers", "2", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    table, curves = (read_table(f"comparison/{name}.csv") for name in ("table", "curves"))
    assert table.texts("method") == [row["method"] for row in rows] == [*LABELS, "random"]
    assert table.numbers("median_error").max() < 0.3
    assert curves.numbers("median_error")[-1] == pytest.approx(rows[-1]["median_error"])
    assert curves.numbers("median_error").max() < 0.008  # the surrogate of a plane is exact
    assert sorted(read_table("comparison/ranking.csv").numbers("calls_rank")) == [2, 2, 2]
    assert "own.py:Widest & 1 & 12 &" in (tmp_path / "comparison/table.tex").read_text()
    assert (tmp_path / "comparison/curves.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_that_has_ended_keeps_its_last_error():
    histories = [[(10, 0.5), (12, 0.3)], [(10, 0.1), (11, 0.2), (14, 0.2)]]
    runs = (
        Run(problem="p", method="m", seed=0, reference=0.2, history=[Step(*s, None) for s in steps])
        for steps in histories
    )
    curve = error_curves(Comparison(tuple(runs)))["p", "m"]
    np.testing.assert_allclose(curve[:, [0, 2]], [[10, 1], [11, 0.75], [12, 0.25], [14, 0.25]])


def test_bad_input_is_refused_before_any_run(tmp_path, capsys):
    for arguments, reason in {
        "": "sur-j1",
        "--criteria tinse": "Did you mean",
        "--criteria own.py:Missing": "Missing",
        "--criteria gone.py:Widest": "no file",
        "--methods auto --cases nowhere": "Unknown case",
        "--methods auto -o own.py": "folder",
    }.items():
        assert main(["compare", *arguments.split()]) == 2 and reason in capsys.readouterr().err
    assert not (tmp_path / "comparison").exists()
