import json
import re
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

from surrogate_rare.errors import InputError
from surrogate_rare.studies.starter import STUDY
from surrogate_rare.studies.study_file import StudyFile

COMMAND = next(line for line in STUDY.splitlines() if line.startswith("command"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgt", "Did you mean 'budget'"),
        ("[failure]", "[failur]", "Did you mean 'failure'"),
        ('"gumbel"', '"gumble"', r"\[inputs\] load: .* Did you mean 'gumbel'"),
        ("std = 350", "stdd = 350", "Did you mean 'std'"),
        ('distribution = "gumbel"', 'distrib = "gumbel"', "Did you mean 'distribution'"),
        ('"{python}"', '"sleeep"', "Did you mean 'sleep'"),
        ('"{load}"', '"{lod}"', "Did you mean 'load'"),
        ("/solver.py", "/solve.py", "Did you mean 'solver.py'"),
        ('# method = "auto"', 'method = "subst"', "Did you mean 'subset'"),
        ('# method = "auto"', "options = { probs = 1 }", "Did you mean 'probes'"),
        ("# [correlation]\n# load.span", "[correlation]\nload.spam", "Did you mean 'span'"),
        (COMMAND, 'function = "solver.py:deflexion"', "Did you mean 'deflection'"),
        ('span = "mm"', 'spam = "mm"', r"\[units\]: 'spam'. Did you mean 'span'"),
        ('# journal = "runs', 'journal = "nowhere/runs', "no folder for the journal"),
        ("[run]", "", r"budget belongs under \[run\]"),
        ("std = 350", "std = -1", "std must be positive"),
        ("budget = 200", 'budget = "200"', r"\[run\] budget should be a valid integer"),
        ("above = 20", "above = 20,5", r"line 27: .*\nWrite numbers as"),
        ("above = 20", "above = 20\nside = 'above'", "give above, below or both"),
        ("format_version = 1", "format_version = 2", "Upgrade"),
        ("[inputs]", "[inputs]\n" + "".join(f"x{i} = 1\n" for i in range(2000)), "limit is 2000"),
    ],
    ids=lambda text: text[:20],
)
@pytest.mark.parametrize("command", ["check", "run"])
def test_a_mistake_gives_one_message_and_status_2(cli, edit, command, old, new, message):
    edit(old, new)
    done = cli(command)
    assert (done.status, done.out) == (2, "")
    assert re.fullmatch(rf"error: [^\n]*{message}[^\n]*\n", done.err)


VALUES = [
    "0", "-1", "1e400", "nan", "9" * 400, "true", '""', '"x"', '"\\u0000"', '"{"', "[]", "[1]",
    '["."]', '[["a"]]', "{}", "{ a = 1 }", '{ file = "" }', "2020-01-01", '"' + "x" * 300 + '"',
]  # fmt: skip
ALL_KEYS = re.sub(
    r"(?m)^# (?=\[corr|load\.|output|timeout|retries|crash|rtol|meth|jour)", "", STUDY
)
ALL_KEYS = ALL_KEYS.replace("timeout", 'templates = []\nfiles = []\nruns_dir = "r"\ntimeout')
ALL_KEYS = ALL_KEYS.replace("[units]", 'device = "cpu"\noptions = { probes = 2 }\n[units]')
PLACES = [m.span(1) for m in re.finditer(r'= (\[.*?\]|"[^"]*"|[\d.e]+|\{.*\})', ALL_KEYS)]
PLACES += [m.span(1) for m in re.finditer(r'= ("[^"]*"|[\d.e]+)[, ]', ALL_KEYS)]


def test_the_study_with_every_key_is_valid_until_a_value_is_swapped(cli):
    Path("study.toml").write_text(ALL_KEYS)
    assert cli("check --no-run").status == 0


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(PLACES), st.sampled_from(VALUES))
def test_any_value_anywhere_gives_a_study_or_a_message(cli, place, value):
    Path("study.toml").write_text(ALL_KEYS[: place[0]] + value + ALL_KEYS[place[1] :])
    done = cli("check --no-run")
    assert done.status == 0 or (done.status == 2 and done.err.startswith("error: "))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows_is_the_same_study(cli, encoding):
    clean = StudyFile("study.toml").schema
    Path("study.toml").write_bytes(f"# Träger\n{STUDY}".replace("\n", "\r\n").encode(encoding))
    assert StudyFile("study.toml").schema == clean


def test_a_name_in_an_unknown_code_page_is_not_guessed(cli):
    Path("study.toml").write_bytes(STUDY.replace("inertia =", '"Trägheit" =').encode("cp1252"))
    with pytest.raises(InputError, match=r"line 11: .* Save it as UTF-8"):
        StudyFile("study.toml")


def test_format_1_with_correlation_options_and_a_quantile(cli):
    shutil.copy(Path(__file__).with_name("study-1.toml"), "study.toml")
    Path("sum.py").write_text("def total(x):\n    print('noise')\n    return x[:, 0] + x[:, 1]")
    done = cli("run --json")
    result = json.loads(done.out)
    assert (done.status, result["method"], result["seed"]) == (0, "subset", 3)
    # The sum is normal with variance 7; without the correlation the quantile would be 0.95 higher.
    assert result["value"] == pytest.approx(stats.norm(3, 7**0.5).ppf(0.01), abs=0.4)
    assert StudyFile("study.toml").result_so_far().value == result["value"]


def test_a_kernel_density_reads_its_data_from_a_file(cli, edit):
    Path("loads.csv").write_text("day;Load\n1;1400,5\n2;1600,5\n")
    edit(
        '"gumbel", mean = 1500, std = 350', '"kernel-density", data = "loads.csv", column = "load"'
    )
    assert StudyFile("study.toml").problem.inputs["load"].data.tolist() == [1400.5, 1600.5]


def test_an_unfinished_sampling_study_claims_no_estimate(cli, edit):
    edit('# method = "auto"', 'method = "subset"')
    Path("runs.csv").write_text("load,span,modulus,output\n1500,400,2e5,6\n")
    cli("import runs.csv")
    result = StudyFile("study.toml").result_so_far()
    assert (result.status, result.n_calls, result.interval) == ("in_progress", 1, None)
