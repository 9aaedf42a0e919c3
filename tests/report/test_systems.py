"""Reports of many outputs, against systems whose curves are known."""

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare import report

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}
SHAPE = np.exp(-(((np.arange(80) - 30) / 25) ** 2))


def model(x):
    return {"<sag>": 10 + x[:, 0], "stress": 1e6 * np.outer(20 + x[:, 1], SHAPE)}


def exact(percent):
    factor = 1 + percent / 100
    return 1 - stats.norm.cdf(13.5 * factor - 10) * stats.norm.cdf(23.3 * factor - 20)


FRAME = sr.Problem(model, INPUTS, fails_above={"<sag>": 13.5, "stress": 23.3e6})


@pytest.fixture(scope="module")
def frame():
    return sr.estimate(FRAME, budget=16)


def test_the_curve_relaxes_every_limit_and_goes_through_the_answer(frame, ax):
    percents, probabilities = report.plot_exceedance(frame, ax=ax).lines[0].get_xydata().T
    known = np.isfinite(percents)
    assert known.sum() > 70 and "% of its value" in ax.get_xlabel()
    assert probabilities[known] == pytest.approx(exact(percents[known]), rel=0.3)
    at_zero = np.interp(0, percents[known], np.log(probabilities[known]))
    assert np.exp(at_zero) == pytest.approx(frame.probability, rel=0.01)


def test_parts_and_places_are_drawn_where_they_are(frame, ax):
    dots = [line.get_xdata()[0] for line in report.plot_parts(frame, ax=ax).lines[:2]]
    assert dots == pytest.approx(stats.norm.sf([3.3, 3.5]), rel=0.1)
    ax.clear()
    shares = report.plot_locations(frame, ax=ax).lines[0].get_ydata()
    assert shares.argmax() == 30 and shares[30] == pytest.approx(stats.norm.sf(3.3) / exact(0), 0.1)
    with pytest.raises(sr.InputError, match="no failures along <sag>"):
        report.plot_locations(frame, "<sag>")


def test_the_page_names_each_output_with_its_unit(frame, tmp_path):
    page = frame.report(tmp_path / "r.html", units={"<sag>": "mm", "stress": "Pa"}).read_text()
    for words in ("&lt;sag&gt; [mm]", "most at [30]", "Which outputs fail", "Where stress fails"):
        assert words in page
    assert "<sag>" not in page and "above 13.5" in frame._repr_html_()


def pair(x):
    return x + np.array([0.0, 0.2])


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"fails_above": 2}, "any component of the output above 2"),
        ({"fails_above": 1, "system": "all"}, "every component of the output above 1"),
        ({"fails_above": 2.2, "fails_below": -2.2}, "probability of failure"),
        ({"fails_above": [2, np.inf], "fails_below": [-np.inf, 0], "system": [[0, 1]]}, "0 and 1"),
        ({"fails_above": 3, "response": lambda y: np.hypot(*y.T)}, "an output above 3"),
    ],
)
def test_a_samples_curve_agrees_with_its_answer_for_any_event(event, words, ax):
    result = sr.estimate(sr.Problem(pair, INPUTS, **event), "monte-carlo", budget=5000)
    curve, threshold = report.plot_exceedance(result, ax=ax).lines[:2]
    values, probabilities = curve.get_xydata()[::-1].T
    found = np.interp(threshold.get_xdata()[0], values, probabilities)
    assert found == pytest.approx(result.probability, rel=0.05)
    assert words in result._repr_html_()
    ax.clear()
    failed = next(
        e for e in report.plot_limit_state(result, ax=ax).lines if "fail" in e.get_label()
    )
    assert len(failed.get_xdata()) == round(5000 * result.probability)
    assert len(report.plot_mean_excess(result, ax=ax).lines) > 2
