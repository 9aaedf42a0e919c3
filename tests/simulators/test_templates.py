import pytest
from hypothesis import given
from hypothesis import strategies as st

from surrogate_rare.errors import InputError
from surrogate_rare.simulators.templates import Template


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{load:12.4e}|{load:8.1f}|{load:<7g}|", "  1.5000e+03|  1500.0|1500   |"),
        ("{load:.2D} {load:d} {load:1.3f}", "1.50D+03 1500 1500.000"),
        ('{"a": {"b":{load}}}', '{"a": {"b":1500.0}}'),
        ("solvers { p { tol 1e-6; } } {} {1} {{ }} ${HOME} {color:red}",) * 2,
        ("{{load}} {{other}} {load}\r\n", "{load} {other} 1500.0\r\n"),
        ("{wall thickness}", "2.0"),
    ],
)
def test_filling(text, expected):
    values, template = {"load": 1500.0, "wall thickness": 2.0}, Template(text, "deck")
    template.check(values)
    assert template.fill(values) == expected


@given(st.floats(allow_nan=False))
def test_full_precision_by_default(value):
    assert float(Template("{x}", "deck").fill({"x": value})) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n{lod}", r"deck, line 2: Unknown placeholder 'lod'. Did you mean 'load'"),
        ("{load:F10.3}", "no valid number format"),
        ("{load:7.3f}", "1500.500 does not fit the 7 columns"),
        ("{load:d}", "needs a whole number"),
    ],
)
def test_faults(text, message):
    template = Template(text, "deck")
    with pytest.raises(InputError, match=message):
        template.check(["load"]) and template.fill({"load": 1500.5})
