"""Study files and tables of runs with several outputs."""

import json
from pathlib import Path

import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.studies.study_file import StudyFile

INPUTS = """title = "Two specifications"
[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }
"""
BY_HAND = f"""{INPUTS}
[outputs]
stress = {{ length = 2 }}
[units]
stress = "MPa"
[failure]
above = {{ gain = 3, stress = 4 }}
"""
COMMAND = rf"""{INPUTS}
[model]
command = ["printf", 'gain %s\ns %s\ns %s\n', "{{a}}", "{{a}}", "{{b}}"]
[outputs]
gain = {{ regex = 'gain (\S+)' }}
stress = {{ regex = '^s (\S+)', all = true }}
[units]
stress = "MPa"
[failure]
above = {{ gain = 1, stress = [2, 1] }}
[run]
method = "monte-carlo"
budget = 30
"""
HEADER = "a,b,stress[0],stress[1],gain"


def tell(cli, text, options=""):
    Path("runs.csv").write_text(text)
    return cli(f"tell runs.csv {options}")


def exported(cli):
    return [line.split(",")[:5] for line in cli("export").out.splitlines()]


@pytest.fixture
def by_hand(cli):
    Path("study.toml").write_text(BY_HAND)


@pytest.fixture
def command(cli):
    Path("study.toml").write_text(COMMAND)


def test_ask_and_tell(cli, by_hand):
    assert cli("ask -n 2 -o next.csv").status == 0
    header, first, second = Path("next.csv").read_text().splitlines()
    assert header == HEADER
    Path("next.csv").write_text(f"{header}\n{first.rstrip(',')},1,2,3\n{second}\n")
    assert "Tell it first" in cli("ask -o next.csv").err
    assert "Added 1 runs to study.sqlite; 1 left out" in cli("tell next.csv").out
    assert cli("ask --pending -o next.csv").status == 0
    assert Path("next.csv").read_text().splitlines() == [header, second]
    assert json.loads(cli("status --json").out)["outputs"] == {"stress": [[1, 2]], "gain": [3]}


def test_outputs_can_be_told_as_they_come(cli, by_hand):
    first = tell(cli, "b,a,Gain\n2,1,5\n4,3,6\n")
    assert "no column for stress" in first.err
    assert "2 of them crashed" in first.out
    tell(cli, "a,b,stress[1] (MPa),stress[0] (MPa),gain\n1,2,8,7,\n3,4,9,failed,6\n")
    whole = [["1.0", "2.0", "7.0", "8.0", "5.0"], ["3.0", "4.0", "nan", "9.0", "6.0"]]
    assert exported(cli)[1:] == whole
    assert "Added 0 runs" in tell(cli, "a,b,gain\n1,2,5\n").out
    assert "stress[1] is 8.5, but the journal has 8.0" in tell(cli, f"{HEADER}\n1,2,7,8.5,5").err
    assert exported(cli)[1:] == whole


def test_an_output_that_is_added_later_completes_the_runs(cli, by_hand, edit):
    tell(cli, f"{HEADER}\n1,2,3,4,5\n")
    edit("[units]", "noise = {}\n[units]")
    tell(cli, "a,b,noise\n1,2,6\n")
    assert cli("export").out.splitlines()[1:] == ["1.0,2.0,3.0,4.0,5.0,6.0,"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,stress[1],stress[2],gain\n0,1,1,1,1", "no column stress[0]"),
        ("a,b,stress[0],stress[1],gian\n0,1,1,1,1", "Is 'gian' meant?"),
        ("a,b,output\n0,1,1", "The outputs are stress, gain"),
        (f"{HEADER}\n,,Pa,Pa,\n0,1,1,1,1", "in Pa, but the study's unit is MPa"),
        (f"{HEADER},stress[2]\n0,1,1,1,1,1", "length of stress changed from 2 to 3"),
    ],
)
def test_a_table_that_does_not_fit_adds_nothing(cli, by_hand, text, message):
    tell(cli, f"{HEADER}\n1,2,3,4,5\n")
    refusal = tell(cli, text)
    assert (refusal.status, len(exported(cli))) == (2, 2)
    assert message in refusal.err


@pytest.mark.parametrize(
    ("model", "failure", "header"),
    [
        (lambda x: x**2, 1, "a,b,output[0],output[1],crash"),
        (lambda x: {"a": x[:, 0], "crash": x}, {"a": 1}, "a,b,a_,crash[0],crash[1],crash_"),
    ],
)
def test_what_is_exported_imports_whole(cli, model, failure, header):
    problem = sr.Problem(model, {"a": stats.norm(), "b": stats.norm()}, fails_above=failure)
    sr.estimate(problem, "monte-carlo", budget=20, journal="first.sqlite")
    for _ in range(2):  # the second time, it writes over its own file
        assert cli("export first.sqlite -o runs.csv").status == 0
    assert sr.import_runs(problem, "runs.csv", journal="second.sqlite").n_new == 20
    assert cli("export second.sqlite").out == Path("runs.csv").read_text()
    assert Path("runs.csv").read_text().startswith(header + "\n")


def test_check_shows_each_output(cli, command, edit):
    checked = cli("check")
    assert "gain = 0\n" in checked.out
    assert "stress = 2 values from 0 to 0 MPa" in checked.out
    assert "failure already" not in checked.err
    edit("[2, 1]", "[2, -1]")
    assert "failure already" in cli("check").err
    edit("[2, -1]", "[2, 1, 0]")
    assert cli("check").status == 2
    edit("'gain (", "'gian (")
    assert "gain: nothing in standard output" in cli("check").err


def test_a_new_question_reuses_every_run(cli, command, edit):
    def share_failing():
        result = json.loads(cli("run --json").out)
        assert len(exported(cli)) == 31
        return result["probability"]

    share = share_failing()
    rows = [[float(cell) for cell in row[:2]] for row in exported(cli)[1:]]
    assert share == pytest.approx(sum(a > 1 or b > 1 for a, b in rows) / 30)
    edit("above = { gain = 1, stress = [2, 1] }", 'below = { stress = 0 }\nsystem = "all"')
    assert share_failing() == pytest.approx(sum(a < 0 and b < 0 for a, b in rows) / 30)
    Path("post.py").write_text("def total(y):\n    return y['stress'].sum(axis=1)\n")
    edit('below = { stress = 0 }\nsystem = "all"', 'above = 1\nresponse = "post.py:total"')
    assert share_failing() == pytest.approx(sum(a + b > 1 for a, b in rows) / 30)


def test_a_quantile_of_one_output(command, edit):
    question = 'probability = 1e-3\nside = "below"\noutput = "gain"'
    edit("above = { gain = 1, stress = [2, 1] }", question)
    assert list(StudyFile("study.toml").problem.fails_below) == ["gain"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{ gain = 1", "{ gian = 1", "Did you mean 'gain'"),
        ("{ gain = 1", '{ gain = "1"', "[failure] above: give a finite number"),
        ('stress = "MPa"', 'stres = "MPa"', "name in [units]"),
        ("[outputs]", 'output = "a.txt"\n[outputs]', "either output"),
        ("[outputs]", "[model.outputs]", "a table of its own"),
        ("command =", "# command =", "gain: there is no command"),
        ("[run]", 'system = [["stress[0]", "gian"]]\n[run]', "Did you mean 'gain'"),
        ("[run]", 'system = "most"\n[run]', "system"),
        ("[run]", 'response = "post"\n[run]', "[failure] response must look like"),
    ],
)
def test_a_bad_study_is_refused(command, edit, old, new, message):
    edit(old, new)
    with pytest.raises(sr.InputError) as refusal:
        StudyFile("study.toml")
    assert message in str(refusal.value)
