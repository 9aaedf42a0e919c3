import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_equal

import surrogate_rare as sr
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.models import CrashError
from surrogate_rare.simulators.output_rules import OutputRules

RULES = {"gain": {"regex": r"gain (\S+)"}, "stress": {"regex": r"^s (\S+)", "all": True}}
SCRIPT = "[ $1 = 1.0 ] || echo gain $1; echo s 2; [ $1 = 2.0 ] && echo s '****' || echo s 3"


def read(folder, text, **how):
    (folder / "out").write_text(text)
    return OutputRules(None, {"y": {"file": "out", **how}}).read(folder)["y"]


@pytest.mark.parametrize(
    ("text", "how", "expected"),
    [
        ("u = 1\nv = 7\nu = 2.5D0\n", {"regex": r"u = (\S+)", "all": True}, [1, 2.5]),
        ("1.0E+00-2.0E+00\n3 N/mm^2", {"all": True}, [1, -2, 3]),
        ('log\n{"a": {"u": [1, 2.5]}}', {"json": "a.u"}, [1, 2.5]),
        ('{"u": [[1, 2], [3, true]]}', {"json": "u", "length": 4}, [1, 2, 3, 1]),
        ("t;u [mm]\n0;1,5\n1;2,5\n2;\nTotal;4\nJob done", {"column": "u", "all": True}, [1.5, 2.5]),
        ("u\n1.01\n2.02\n4.04\n7.07", {"column": "u", "all": True}, [1.01, 2.02, 4.04, 7.07]),
        ("bar,u\n1,1\n2,3\nTotal,4", {"column": "u"}, 4),
    ],
)
def test_reading_arrays(tmp_path, text, how, expected):
    assert_equal(read(tmp_path, text, **how), expected)


@pytest.mark.parametrize(
    ("text", "how", "kept", "message"),
    [
        ('{"u": [1, null]}', {"json": "u"}, [1, nan], r"y was nan at 1 of 2 places, first \[1\]"),
        ("t,u\n0,****\n1,2", {"column": "u", "all": True}, [nan, 2], r"first \[0\]"),
        ('{"u": []}', {"json": "u"}, nan, "y: there is no number"),
        ("1 2", {"all": True, "length": 3}, nan, "y: there are 2 values, not 3"),
    ],
)
def test_a_bad_value_keeps_its_place(tmp_path, text, how, kept, message):
    with pytest.raises(CrashError, match=message) as crash:
        read(tmp_path, text, **how)
    assert_equal(crash.value.outputs["y"], kept)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "a", "outputs": RULES}, "either output"),
        ({"outputs": ["gain"]}, "a rule for each name"),
        ({"outputs": {"a": {}, "b": {}}}, "a and b would read the same"),
        ({"outputs": {"a": {"regx": "a"}}}, "key of output a: 'regx'"),
        ({"outputs": {"a": {"all": "yes"}}}, "output a: all must be"),
        ({"outputs": {"a": {"length": 3}}}, "Add all = true"),
        ({"outputs": {"a": {"all": True, "length": 100_001}}}, "The limit is 100,000"),
    ],
)
def test_bad_rules_are_refused(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.Command(["true"], **options)


def test_one_missing_output_does_not_discard_the_others(problem_of, tmp_path):
    def run(rules):
        model = sr.Command(["sh", "-c", SCRIPT, "sh", "{a}"], outputs=rules, runs_dir=tmp_path)
        with Evaluator(problem_of(model), budget=3, journal=tmp_path / "j.sqlite") as evaluator:
            evaluator.evaluate(np.array([[0.0, 0], [1, 0], [2, 0]]))
        return evaluator.runs

    runs = run(RULES)
    assert_equal(runs.y, {"gain": [0, nan, 2], "stress": [[2, 3], [2, 3], [2, nan]]})
    assert runs.crashes[1].startswith("gain: nothing in standard output matches")
    assert len(list(tmp_path.glob("run-*"))) == 2
    assert run(dict(reversed(RULES.items()))).crashes == runs.crashes  # the same folders
    with pytest.raises(sr.InputError, match="the output gain changed"):
        run(RULES | {"gain": {"regex": r"s (\S+)"}})
