"""Tables as people keep them: with totals, units, blanks and remarks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surrogate_rare.errors import InputError
from surrogate_rare.files.tables import parse_table, read_table
from surrogate_rare.files.units import contradict, split_unit

STRESS = np.random.default_rng(0).gumbel(1000, 100, 40).round(2)
RUNS = "run,stress\n" + "".join(f"{i},{value}\n" for i, value in enumerate(STRESS))
COLUMN = "stress\n" + "".join(f"{value}\n" for value in STRESS)
TOTAL, MEAN = f"{STRESS.sum():.2f}", f"{STRESS.mean():.2f}"


@pytest.fixture
def read(tmp_path):
    def table(text, *wanted):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "a.csv", wanted)

    return table


@pytest.mark.parametrize("wanted", [(), ("stress",)])
@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (f"{RUNS}Total,{TOTAL}", [42]),
        (f"{RUNS}TOTAL:,7", [42]),  # out of date
        (f"{RUNS}Average of all,{MEAN}\nMax,{STRESS.max()}\nStd. dev.,1", [42, 43, 44]),
        (f"{RUNS}Mittelwert,{MEAN}", [42]),
        (f"{RUNS}Toplam,{TOTAL}", [42]),  # a word that is not listed
        (f"{RUNS},{STRESS.mean():.0f}", [42]),
        (f"{RUNS}\nSum,{TOTAL}\n\nMeasured on 3.5.2024", [43, 45]),
        (RUNS.replace("\n", f"\nMax,{STRESS.max()}\n", 1), [2]),
        (RUNS.replace("\n3,", f"\nGroup A total,{STRESS[:3].sum():.2f}\n3,"), [5]),
        (f"{COLUMN}{TOTAL}", [42]),
        (f"{COLUMN}{MEAN}\n{STRESS.min()}", [42, 43]),
        (f"{COLUMN}Total\n{TOTAL}", [42, 43]),
        (f"{COLUMN}Total: {TOTAL}", [42]),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_summaries_are_left_out_and_named(read, text, lines, wanted):
    table = read(text, *wanted)
    assert table.numbers("stress").tolist() == STRESS.tolist()
    assert len(table.notes) == len(lines)
    assert all(f"line {line} " in "".join(table.notes) for line in lines)


@pytest.mark.parametrize(
    "text",
    [
        "case,a,y\nnominal,2,5\nother,2.5,6\nmin,1,3\nmax,3,9",
        "kind,y\ntotal,1\nshear,5\ntotal,2\nshear,7\ntotal,4",
        "y,remark\n1.5,\n2.7,average\n9.1,total collapse\n4.4,",
        "y,remark\n1.5,\n2.7,\n9.1,total collapse",
        "y\n1\n2\n3",
        "a,b,y\n1.25,10.5,11.75\n1.25,20.5,21.75\n3.25,10.5,13.75\n3.25,20.5,23.75\n2.25,15.5,17.75",
    ],
)
def test_runs_that_only_look_like_summaries_stay(read, text):
    table = read(text, "y")
    assert (len(table), table.notes) == (text.count("\n"), ())


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(6, 60), st.sampled_from([np.sum, np.mean]))
def test_a_sample_is_whole_with_or_without_a_bare_summary(tmp_path_factory, seed, n, summary):
    path = tmp_path_factory.getbasetemp() / "sample.csv"
    values = np.random.default_rng(seed).lognormal(size=n)
    for rows in (values, [*values, summary(values)]):
        np.savetxt(path, rows, header="y", comments="")
        assert read_table(path).numbers("y").tolist() == values.tolist()


@pytest.mark.parametrize("wanted", [(), ("load", "span")])
@pytest.mark.parametrize(
    "heading",
    [
        "load [N],span [mm]",
        "Load (N),Span(mm)",
        "load / N,span in mm",
        "load,span\nN,mm",
        "load,span\n[N],(mm)",
        "load,span\nat the tip,of the beam\nN,mm",
        "Load (test 3)\nload [N],span [mm]",
    ],
)
def test_units_in_the_heading(read, heading, wanted):
    table = read(f"{heading}\n1500,400\n1700,410\n", *wanted)
    assert (table.numbers("load").tolist(), table.numbers("span")[1]) == ([1500, 1700], 410)
    table.require_unit("load", "N")
    with pytest.raises(InputError, match=r"gives span in .?mm.?, but the study's unit is m\."):
        table.require_unit("span", "m")


@pytest.mark.parametrize(
    "text", ["y\nMPa\n1\n2", "y [MPa] z [m]\n1 3\n2 4", "y,z\nMPa,1\n1,3\n2,4"]
)
def test_units_in_narrow_tables(read, text):
    assert read(text, "y").numbers("y").tolist() == [1, 2]
    with pytest.raises(InputError, match="in MPa"):
        read(text, "y").require_unit("y", "Pa")


def test_brackets_that_belong_to_the_name(read):
    table = read("v(out),v(in),s[0],s[1] [Pa]\n1,2,3,4\n", "v(out)")
    table.require_unit("v(out)", "V")
    assert (table.numbers("v(in)"), table.numbers("s[1]"), "s" in table) == (2, 4, False)
    assert split_unit("flux (W/(m K))") == ("flux", "W/(m K)")


@pytest.mark.parametrize(
    ("unit", "other", "differ"),
    [
        ("MPa", "N/mm²", False),
        ("mm^4", "mm4", False),
        ("kN", "KN", False),
        ("mm", "millimetres", False),
        ("µm", "um", False),
        ("N", "-", False),
        ("MW", "mW", True),
        ("kN", "N", True),
        ("Hz", "rad/s", True),
    ],
)
def test_spellings_of_units(unit, other, differ):
    assert contradict(unit, other) == contradict(other, unit) == differ


def test_blank_cells_are_left_out_and_spoilt_ones_refused(read):
    table = read("a,b\n1,\n2,5\n,6\n4,9\n", "b").without_blanks(["b"])
    assert table.numbers("b").tolist() == [5, 6, 9]
    assert "line 2 " in table.notes[0]
    for last in ("failed", "diverged", "15 mm"):
        with pytest.raises(InputError, match="line 4"):
            read(f"y\n1\n2\n{last}").without_blanks(["y"]).numbers("y")


def test_a_table_of_many_columns():
    names = [f"stress[{index}]" for index in range(15_000)]
    text = ",".join(names) + "\n" + ",".join(f"{index}.25" for index in range(15_000))
    assert parse_table(text.encode(), "f", names[:1]).numbers(names[-1]) == 14_999.25
