import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surrogate_rare.errors import InputError
from surrogate_rare.files import tables
from surrogate_rare.files.tables import parse_table, read_table, write_table

CLEAN = "load,größe\n1500.5,0.25\n-2e-3,4\n"
EUROPEAN = "load;größe\r\n1.500,5;0,25\r\n-2,0E-03;4\r\n"

SAVED_FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows code page": EUROPEAN.encode("cp1252"),
    "excel's hint": f"sep=;\n{EUROPEAN}".encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "old mac newlines": CLEAN.replace("\n", "\r").encode(),
    "title": f"Runs of 3 May,\n\n{CLEAN}".encode(),
    "blank rows": CLEAN.replace("\n", "\n,\n\n").encode(),
    "order and case": " GRÖSSE , Load\n0.25,1500.5\n4,-2e-3".encode(),
    "quotes and fortran": '"load","größe"\n"1,500.5",2.5D-01\n\u22120.002,4.\n'.encode(),
    "numpy header": f"# {CLEAN}".encode(),
    "two files joined": "load,größe\n1500.5,0.25\n\ufeffload,größe\n-2e-3,4\n".encode(),
}


@pytest.mark.parametrize("wanted", [(), ("load", "größe")])
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_read_as_the_clean_file(form, wanted):
    table = parse_table(SAVED_FORMS[form], "runs.csv", wanted)
    assert table.numbers("load").tolist() == [1500.5, -0.002]
    assert table.numbers("größe").tolist() == [0.25, 4]


def test_the_wanted_names_settle_the_code_page():
    table = parse_table("сила;y\n1,5;2\n".encode("cp1251"), "runs.csv", ["сила"])
    assert table.numbers("сила").tolist() == [1.5]


@pytest.mark.parametrize(
    ("text", "name"), [("1.5\n2\n", "1"), ("y\n1,5\n2,0\n", "y"), ("My runs\ny;\n1.5;\n2;\n", "y")]
)
def test_a_single_column(text, name):
    table = parse_table(text.encode(), "runs.csv")
    assert table.names == (name,)
    assert table.numbers(name).tolist() == [1.5, 2]


@pytest.mark.parametrize("spoilt", ["n/a", "#DIV/0!", "about 1.5", "15 mm"])
def test_a_spoilt_first_value_is_not_taken_for_the_header(spoilt):
    with pytest.raises(InputError, match="line 2: y is"):
        parse_table(f"y\n{spoilt}\n2\n".encode(), "runs.csv").numbers("y")


@pytest.mark.parametrize(("other", "expected"), [("0,5", 1234), ("0.5", 1.234)])
def test_other_cells_settle_the_decimal_mark(other, expected):
    assert parse_table(f"a;b\n1.234;{other}\n".encode(), "f").numbers("a") == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a;b\n\n1,234;7\n", r"line 3: a is '1,234', which could be 1.234 or 1234"),
        (b"a,b\n1,5,2,5\n", "line 2: 4 cells under 2 column names"),
        (b"a,b\n1,2\nkN,m\n1,2\n", "line 3: a is 'kN'"),
        (b"a,b\n1,2\n,3\n", "line 3: a is empty"),
        (b"a,b\n1_0,2\n", "line 2: a is '1_0'"),
        (b"A,b, A\n1,2,3\n", "2 columns named 'a'"),
        (b"aa,b\n1,2\n", "Did you mean 'aa'"),
        (b"1,5\n2,5\n", "line 1: this could be one number or 2"),
        (b"", "is empty"),
        (b"PK\x03\x04", "workbook"),
        (b"a," * 110_001 + b"\n1\n", "The limit is 110000"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_what_is_unclear_is_refused_with_line_and_cause(content, message):
    with pytest.raises(InputError, match=message):
        parse_table(content, "runs.csv", ["a"]).numbers("a")


def test_a_file_over_the_limit_is_refused(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_table(tmp_path / "big.csv")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_numbers_come_back_to_the_last_bit(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    write_table(path, {"=a": np.array(values), "b": values})
    assert read_table(path, ["=a"]).numbers("=a").tolist() == values


@given(st.text('ab1,;.\t\n" -e#', max_size=40))
def test_any_text_gives_numbers_or_a_message(text):
    try:
        table = parse_table(text.encode(), "f")
        assert all(np.isfinite(table.numbers(name)).all() for name in table.names)
    except InputError as error:
        message = str(error)
        assert "f" in message


@pytest.mark.parametrize("delimiter", ",;\t")
def test_text_never_opens_as_a_formula(tmp_path, delimiter):
    texts = ["=1+1", "+1", "-a", "@SUM(A1)", " =1", "\t=1", "a;=1", "a\r=1", "a,=1", 'a;"=1']
    write_table(tmp_path / "out.csv", {"=name": texts, "note": texts})
    with open(tmp_path / "out.csv", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert len(cells) > len(texts)
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


def test_standard_output_gets_utf_8_whatever_its_code_page(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr("sys.stdout", stream)
    write_table(None, {"Δp": [1.5]})
    assert stream.buffer.getvalue().decode().split() == ["Δp", "1.5"]
