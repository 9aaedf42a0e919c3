import base64
import math
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surrogate_rare as sr
from surrogate_rare.cli import main
from surrogate_rare.report import wording
from surrogate_rare.result import Status

NORMAL = sr.Normal(mean=0, std=1)
PLANE = {"a": NORMAL, "b": NORMAL}
SKEWED = {"a": sr.LogNormal(mean=1, cov=3), "b": sr.Uniform(low=70, high=80)}


class Page(HTMLParser):
    """As a browser reads it: its text, its tags, and the text within its plots."""

    def __init__(self, source):
        super().__init__()
        self.text, self.tags, self.addresses = "", set(), []
        self.feed(source if isinstance(source, str) else source.read_text("utf-8"))
        self.text = " ".join(self.text.split())
        self.plots = [
            ElementTree.fromstring(base64.b64decode(each.partition(",")[2]))
            for each in self.addresses
        ]
        self.plot_texts = {text for plot in self.plots for text in plot.itertext()}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def page_of(tmp_path):
    return lambda result, **options: Page(result.report(tmp_path / "new" / "r.html", **options))


def test_the_page_leads_with_the_answer_and_needs_no_other_file(solved, page_of):
    page = page_of(replace(solved, probability=3.2e-5), units={"output": "mm", "load": "kN"})
    parts = [
        "The probability of an output above 17.9443 mm is 3.20 \u00d7 10⁻⁵, or about 1 in 31,000.",
        "The 95 % interval is 3.",
        "Converged.",
        "Plots",
        "load [kN]Normal(mean=100, std=20)",
        "Crashed runs None.",
        "Failed runs",
        "To reproduce it",
        f"numpy{np.__version__}",
    ]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places) and "Seed0" in page.text
    assert len(page.plots) == 5 and "load [kN]" in page.plot_texts
    assert all(address.startswith("data:") for address in page.addresses)
    assert not page.tags & {"script", "link"} and "url(" not in page.text


def test_users_words_stay_text(page_of):
    names = ["<script>", "$a_{", "</td>$\\x$\x07荷重"]
    attack = "<script>alert(1)</script>"

    def model(**x):
        if x["$a_{"] < -2:
            raise RuntimeError(attack)
        return x["<script>"] + x["$a_{"] + x[names[2]] / 2

    problem = sr.Problem(sr.pointwise(model), dict.fromkeys(names, NORMAL), fails_above=3)
    result = sr.estimate(problem, "subset", budget=1500)
    page = page_of(result, title=attack, units={"output": "$<b>$"})
    assert not (page.tags | Page(result._repr_html_()).tags) & {"script", "b"}
    assert all(text in page.text for text in [*names, attack, "a crash or an output above 3 $<b>$"])
    assert {*names[:2], "</td>$\\x$ 荷重", "threshold of the output [$<b>$]"} <= page.plot_texts


@pytest.mark.parametrize("status", Status)
def test_only_a_clean_convergence_looks_good(solved, status):
    result = replace(solved, status=status, warnings=())
    assert (wording.verdict(result).tone == "good") == (status is Status.CONVERGED)
    warned = replace(result, warnings=("Mind the gap.",))
    assert wording.verdict(warned).tone != "good"
    assert "Mind the gap." in Page(warned._repr_html_()).text


@given(st.floats(1e-300, 1))
def test_a_probability_reads_back_to_three_digits(probability):
    text = wording.chance(probability).replace("\u00a0\u00d7\u00a010", "e")
    shown = float(text.translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")))
    assert shown == pytest.approx(probability, rel=0.0051, abs=0)
    assert (shown == 1) == (probability == 1)


def crashes_when_low(x):
    return np.where(x[:, 0] < -2, np.nan, x[:, 0])


def total(x):
    return x.sum(1)


@pytest.mark.parametrize(
    ("model", "inputs", "above", "method", "budget", "says"),
    [
        (total, {"a": NORMAL}, 3, "auto", 12, "above 3 is 1.3"),
        (total, PLANE, 9, "monte-carlo", 100, "No failure was found"),
        (total, PLANE, -99, "monte-carlo", 1000, "above -99 is 1."),
        (total, PLANE, 4, "form", 100, "gives no interval"),
        (total, PLANE, 4, "auto", 2, "no estimate yet"),
        (lambda x: -(x**2).sum(1), PLANE, 1, "auto", 12, "No failure was found"),
        (lambda x: 0 * x[:, 0], PLANE, 1, "auto", 12, "gave the same output"),
        (lambda x: 1.0 * (x[:, 0] > 1), PLANE, 0.5, "svm", 20, "on the wrong side"),
        (crashes_when_low, {"a": NORMAL}, 3, "auto", 12, "crashed run"),
        (total, SKEWED, 200, "auto", 12, "fails"),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("error")
def test_awkward_results(model, inputs, above, method, budget, says, page_of):
    page = page_of(sr.estimate(sr.Problem(model, inputs, fails_above=above), method, budget=budget))
    assert says in " ".join([page.text, *page.plot_texts])
    assert not re.search(r"\b(nan|inf)\b", page.text.replace("output was nan", ""))


def test_a_quantile(page_of):
    result = sr.quantile(sr.Problem(total, PLANE, fails_below=0), 1e-3, budget=12)
    page = page_of(result)
    shown = re.search(r"probability of 1.00 . 10⁻³, the output is below (\S+)\. ", page.text)
    assert float(shown[1]) == pytest.approx(-3.0902 * math.sqrt(2), rel=0.03)
    assert len(page.plots) == 5


def test_bounds(page_of):
    problem = sr.Problem(total, {"a": NORMAL, "gap": 0.0}, fails_above=3)
    page = page_of(sr.epistemic.bounds(problem, {"gap": (0, 0.5)}, budget=12))
    assert "At the worst parameters" in page.text
    assert "".join(("gap", "0 to 0.5", "0.5", "0")) in page.text  # the interval, worst and best


def test_a_report_never_replaces_another_kind_of_file(solved, tmp_path):
    (journal := tmp_path / "runs.sqlite").write_text("runs")
    for path in (journal, tmp_path, None):
        with pytest.raises(sr.InputError, match=r"\.html"):
            solved.report(path)
    with pytest.raises(sr.InputError, match="Did you mean 'load'"):
        solved.report(tmp_path / "r.html", units={"lod": "N"})
    assert [*tmp_path.iterdir()] == [journal] and journal.read_text() == "runs"


STUDY = """
[inputs]
load = { distribution = "normal", mean = 0, std = 1 }  # <i>
[failure]
above = 3
[units]
load = "kN"
output = "mm"
"""


def test_a_study_in_progress(tmp_path, capsys):
    (study := tmp_path / "beam.toml").write_text(STUDY)
    assert main(["report", str(study)]) == 2
    assert "no runs yet" in capsys.readouterr().err
    problem = sr.Problem(None, {"load": NORMAL}, fails_above=3)
    with sr.Study(problem, journal=tmp_path / "beam.sqlite") as running:  # it holds the lock
        x = running.ask(10)
        assert main(["report", str(study)]) == 0
        assert "no estimate yet" in Page(tmp_path / "beam.html").text
        running.tell(x, x[:, 0])
        assert main(["report", str(study)]) == 0
    assert capsys.readouterr().out.split("\n")[1] == str(tmp_path.resolve() / "beam.html")
    text = Page(tmp_path / "beam.html").text
    assert "So far, the probability" in text and "do not sign this off" in text and "# <i>" in text
    assert "an output above 3 mm is" in text and "load [kN]" in text
    assert main(["report", str(study), "-o", str(study)]) == 2 and study.read_text() == STUDY
