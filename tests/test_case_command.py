import json
import re

import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.cases import CASES, INTERVAL_CASES, PRIOR_CASES, PROCESS_CASES
from surrogate_rare.cli import main

EVERY_CASE = CASES | INTERVAL_CASES | PRIOR_CASES | PROCESS_CASES
ROUGH = ("case", "four-branch", "--method", "monte-carlo", "--budget", "3000")


def test_without_a_name_it_lists_every_case(capsys):
    assert main(["case"]) == 0
    rows = [line.split()[:2] for line in capsys.readouterr().out.splitlines()]
    assert main(["case", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["cases"]
    references = {name: case.reference for name, case in EVERY_CASE.items()}
    assert {each["name"]: each["reference"] for each in listed} == references
    assert {name: float(text) for name, text in rows} == pytest.approx(references, rel=1e-3, abs=0)


def test_json_is_alone_on_standard_output_and_a_log_gets_plain_lines(capsys, tmp_path, monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE"):  # either would make any stream a terminal
        monkeypatch.delenv(name, raising=False)
    page = tmp_path / "page.html"
    assert main(["case", "identity", "--budget", "30", "--json", "--report", str(page)]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out)
    exact = stats.norm.sf(CASES["identity"].problem.threshold)
    assert found["probability"] == pytest.approx(exact, rel=0.05)
    assert (found["status"], found["budget"], found["rtol"]) == ("converged", 30, 0.05)
    *steps, last = err.splitlines()
    line = r"calls \d+/30  probability [\d.e+-]+  interval [\d.e+-]+ to [\d.e+-]+"
    assert steps and all(re.fullmatch(line, step) for step in steps)
    assert last.split(maxsplit=1) == ["Report", str(page.resolve())]
    assert "surrogate-rare case identity --budget 30 --seed 0" in page.read_text("utf-8")


def test_a_rough_answer_exits_with_3_and_stands_beside_the_reference(capsys):
    assert main(ROUGH) == 3
    out = capsys.readouterr().out
    assert "budget spent" in out and re.search(r"Reference +2\.223e-03", out)
    assert main([*ROUGH, "--rtol", "0.9", "--budget", "100000"]) == 0


def test_the_options_are_those_of_estimate(capsys):
    main([*ROUGH, "--seed", "7", "--json"])
    same = sr.estimate(CASES["four-branch"].problem, "monte-carlo", budget=3000, seed=7)
    assert json.loads(capsys.readouterr().out) == same.to_dict()


@pytest.mark.parametrize(
    "arguments",
    [
        "brownian-bridge --budget 1000",
        "aircraft-conflict --budget 2000",
        "wake-vortex",
        "uncertain-mean --budget 3000000",
    ],
)
def test_each_kind_runs(arguments, capsys):
    name, *options = arguments.split()
    assert main(["case", name.replace("-", "_"), *options, "--json"]) in (0, 3)
    found = json.loads(capsys.readouterr().out)["probability"]
    assert found == pytest.approx(EVERY_CASE[name].reference, rel=0.7)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("four-brunch", "Did you mean 'four-branch'"),
        ("shaft --method subsets", "Did you mean 'subset'"),
        ("shaft --budget 0", "budget must be"),
        ("shaft --report .", "ends in .html"),
        ("--report page.html", "needs a case"),
        ("uncertain-mean --method subset", "Drop --method"),
        ("brownian-bridge --device cuda", "Drop --device"),
        ("launcher-thrust --method form", "no surrogate"),
    ],
)
def test_bad_input_exits_with_2_before_any_run(arguments, says, capsys):
    assert main(["case", *arguments.split(), "--json"]) == 2
    out, err = capsys.readouterr()
    assert not out and err.startswith("error: ") and says in err


def test_a_cases_units_label_its_report(tmp_path):
    main(["case", "wake-vortex", "--budget", "1000", "--report", str(tmp_path / "page.html")])
    assert "mass [kg]" in (tmp_path / "page.html").read_text("utf-8")
    for case in (CASES | INTERVAL_CASES).values():
        assert case.units.keys() <= {*case.problem.inputs, "output"}, case.name


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"surrogate-rare {sr.__version__}\n"
