import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from surrogate_rare.errors import InputError
from surrogate_rare.simulators.models import CrashError
from surrogate_rare.simulators.outputs import Output


def read(folder, text, encoding="utf-8", **how):
    (folder / "out").write_bytes(text.encode(encoding))
    return Output.of({"file": "out", **how}).read(folder)


@pytest.mark.parametrize(
    ("text", "how", "expected"),
    [
        ("step 1\ntip = -2.5e-3 mm\n", {}, -2.5e-3),
        ("  1.0D-03\n", {}, 1e-3),
        (" 0.1234-103", {}, 0.1234e-103),
        ("1.0E+00-2.0E+00", {}, -2.0),
        ("it is 4.5. Solver v2.20.1 for x86, see info", {}, 4.5),
        ("7 N/mm^2\n**** Job done ****\n" + "*" * 60, {}, 7.0),
        ("1.5,2.5", {}, 2.5),
        ("tip = \x1b[1;32m2.5\x1b[0m", {}, 2.5),
        ("t,u\ns,mm\n0,****\n1,2.5\n", {"column": "u"}, 2.5),
        ("u = 1\nu = 2.5d0\ntime 9", {"regex": r"^u = (\S+)"}, 2.5),
        ("u = 2,5 mm", {"regex": r"u = (\S+)"}, 2.5),
        ('[info] go\n{"tip": {"u": [1, 2.5]}}\ndone 3', {"json": "tip.u.1"}, 2.5),
        ('{"u": 1}\n{\n "u": 2.5,\n "v":\n [1]\n}', {"json": "u"}, 2.5),
        ("Results\nt;U;v\n0;1,5;9\n1;2,5;9\n", {"column": "u"}, 2.5),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_reading(tmp_path, text, how, expected, encoding):
    assert read(tmp_path, text, encoding, **how) == expected


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["", ".17e", ".17E"]))
def test_any_printed_number_comes_back(tmp_path_factory, value, spec):
    assert read(tmp_path_factory.getbasetemp(), f"run 12: y={value:{spec}}\n") == value


@pytest.mark.parametrize("last", ["NaN", "-nan", "Infinity", "-inf"])
def test_an_earlier_number_never_stands_in_for_a_diverged_result(tmp_path, last):
    assert not math.isfinite(read(tmp_path, f"step 12\ntip {last}"))


@pytest.mark.parametrize(
    ("text", "how", "message"),
    [
        ("done", {}, "no number"),
        ("step 3\n ********", {}, "not a number"),
        ("step 3 tip = -1.#IND", {}, "not a number"),
        ("tip 2,5", {}, "one number or two"),
        ("v = 1", {"regex": r"u = (\S+)"}, "nothing in out matches"),
        ('{"tips": 1}', {"json": "tip"}, "Did you mean 'tips'"),
        ('{"u": 1}\n{"u": 2', {"json": "u"}, "no whole JSON"),
        ("t,uu\n1,2", {"column": "u"}, "Did you mean 'uu'"),
    ],
)
def test_no_result_is_a_crash_with_its_cause(tmp_path, text, how, message):
    with pytest.raises(CrashError, match=message):
        read(tmp_path, text, **how)


@pytest.mark.parametrize(
    "how", [{"regx": "a"}, {"regex": "("}, {"regex": "(a)(b)"}, {"json": "a", "column": "b"}, 3]
)
def test_a_bad_description_is_refused(how):
    with pytest.raises(InputError, match="output"):
        Output.of(how)


@pytest.mark.parametrize("file", ["/results/out", "../out", "{study_dir}/out"])
def test_a_result_file_that_all_runs_would_share_is_refused(file):
    with pytest.raises(InputError, match="outside the run's folder"):
        Output.of(file)
    assert Output.of("{run_dir}/out") == Output.of("out")
