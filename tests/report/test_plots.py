import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from scipy import stats

import surrogate_rare as sr
from surrogate_rare import report
from surrogate_rare.cases import PRIOR_CASES
from surrogate_rare.estimators import paths
from surrogate_rare.simulators.stand_in import varied

OUTPUT = stats.norm(9, np.sqrt(5))


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    return found.get_xydata().T


def boundary(ax):
    (found,) = (c for c in ax.collections if isinstance(c, ContourSet) and not c.filled)
    return found.get_paths()[0].vertices.T


def test_history_ends_on_the_answer(solved):
    ax = report.plot_history(solved)
    calls, estimates = line(ax, "estimate")
    assert (calls[-1], estimates[-1]) == (solved.n_calls, solved.probability)
    assert ax.get_ylim()[0] < solved.interval[0] < solved.interval[1] < ax.get_ylim()[1]
    pyplot.close(ax.figure)


def test_the_slice_shows_the_true_boundary_in_physical_units(solved, beam, ax):
    assert report.plot_limit_state(solved, ax=ax, units={"load": "kN"}) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load [kN]", "strength")
    load, strength = boundary(ax)
    assert load / 10 - strength == pytest.approx(beam.threshold, abs=0.1)
    failed = solved.outputs > beam.threshold
    assert line(ax, "failed run")[0].tolist() == solved.points["load"][failed].tolist()
    assert line(ax, "safe run")[0].tolist() == solved.points["load"][~failed].tolist()


def test_a_chosen_slice_goes_through_the_likeliest_failure(solved, ax):
    report.plot_limit_state(solved, ["load", "idle"], ax=ax)
    assert boundary(ax)[0] == pytest.approx(100 + 20 * 4 * 2 / np.sqrt(5), rel=0.02)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (["lod", "idle"], "Did you mean 'load'"),
        ("load", "2 different"),
        (["load", "fixed"], "fixed"),
    ],
)
def test_bad_axes(solved, ax, inputs, message):
    with pytest.raises(sr.InputError, match=message):
        report.plot_limit_state(solved, inputs, ax=ax)


def test_an_input_whose_range_depends_on_another(ax):
    inputs = {
        "a": sr.LogNormal(mean=1, std=0.2),
        "b": sr.Conditional(lambda a: stats.uniform(0, a)),
    }
    result = sr.estimate(sr.Problem(lambda x: x.sum(1), inputs, fails_above=3), budget=14)
    a, b = boundary(report.plot_limit_state(result, ax=ax))
    assert (b <= a).all() and np.median(a + b) == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("side", ["above", "below"])
@pytest.mark.parametrize("method", ["auto", "monte-carlo", "importance"])
def test_exceedance_follows_the_true_tail(solved, beam, ax, method, side):
    if side == "below":
        beam = sr.Problem(beam.model, beam.inputs, fails_below=18 - beam.threshold)
    budget = {"auto": 14, "monte-carlo": 100_000, "importance": 5000}[method]
    result = (
        solved if (method, side) == ("auto", "above") else sr.estimate(beam, method, budget=budget)
    )
    report.plot_exceedance(result, ax=ax)
    thresholds, probabilities = ax.lines[0].get_xydata().T
    truth = OUTPUT.sf(thresholds) if side == "above" else OUTPUT.cdf(thresholds)
    sound = truth > (1e-3 if method == "monte-carlo" else 5e-6)  # a hundred values, or more
    assert sound.sum() > 30
    assert np.abs(np.log(probabilities / truth)[sound]).max() < 0.5  # four standard errors


def test_drivers_are_the_squared_direction_cosines(solved, ax):
    report.plot_drivers(solved, ax=ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["load", "strength", "idle"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.8, 0.2, 0], abs=0.03)
    assert [text.get_text().partition(", ")[2] for text in ax.texts] == [
        "when high",
        "when low",
        "",
    ]


def test_many_drivers_are_summed_up(ax):
    inputs = {f"x{i}": sr.Normal(mean=0, std=1) for i in range(30)}
    report.plot_drivers(
        sr.estimate(sr.Problem(lambda x: x.sum(1), inputs, fails_above=15), "form"), ax=ax
    )
    assert ax.get_yticklabels()[-1].get_text() == "19 others"
    assert ax.patches[-1].get_width() == pytest.approx(19 / 30, abs=1e-3)


def test_leave_one_out_is_in_the_outputs_units(solved, ax):
    observed, predicted = line(report.plot_leave_one_out(solved, ax=ax), "runs")
    assert len(observed) >= 10 and set(observed) <= set(solved.outputs)
    assert predicted == pytest.approx(observed, abs=0.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_exponential_tail_has_a_flat_mean_excess(sign, ax):
    side = {"fails_above" if sign > 0 else "fails_below": sign * 20}
    problem = sr.Problem(lambda x: sign * x[:, 0], {"x": sr.Exponential(mean=2)}, **side)
    result = sr.estimate(problem, "peaks-over-threshold", budget=20_000)
    for each in (result, sr.estimators.tail_probability(result.outputs, **side)):
        ax.clear()
        thresholds, means = line(report.plot_mean_excess(each, ax=ax), "sample")
        counts = 20_000 * np.exp(-sign * thresholds / 2)
        assert (counts < 20_000).all() and (abs(means - 2) < 4.5 * 2 / np.sqrt(counts)).all()
        assert line(ax, "fitted tail")[1][0] == pytest.approx(2, rel=0.2)


def test_posterior(ax, tmp_path):
    case = PRIOR_CASES["uncertain-mean"]
    result = sr.epistemic.island_mcmc(case.problem, case.parameters, n_islands=60, n_particles=60)
    prior, given = (patch.get_xy().T for patch in report.plot_posterior(result, ax=ax).patches)
    assert np.average(prior[0], weights=prior[1]) == pytest.approx(0, abs=0.2)
    assert np.average(given[0], weights=given[1]) == pytest.approx(3.15, abs=0.6)
    with pytest.raises(sr.InputError, match="Did you mean"):
        report.plot_posterior(result, "x.men", ax=ax)
    page = result.report(tmp_path / "r.html").read_text("utf-8")
    assert "x.mean, given failure" in page and "<td>x.mean</td><td>Normal(mean=0, std=1)" in page
    assert "as was asked for" not in page and "rtol" not in page  # it takes no tolerance


def test_paths(ax, tmp_path):
    process = paths.Process.euler(
        lambda x, t: 0.0, lambda x, t: 1.0, start=0.0, duration=2, n_steps=20, fails_below=-4
    )
    result = paths.estimate(process, budget=2000)
    *drawn, threshold = report.plot_paths(result, ax=ax, units={"time": "s"}).lines
    assert drawn and all(each.get_ydata().min() < -4 for each in drawn)
    assert threshold.get_ydata()[0] == pytest.approx(-4) and ax.get_xlabel() == "time [s]"
    assert "Sample paths" in result.report(tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("name", report.__all__)
def test_a_plot_says_what_it_lacks(name, ax):
    bare = sr.Result(
        probability=0.1, interval=None, status="approximate", n_calls=0, method="mine", seed=0
    )
    with pytest.raises(sr.InputError, match="This result of 'mine' has no"):
        getattr(report, name)(bare, ax=ax)
    with pytest.raises(sr.InputError, match="result must come from"):
        getattr(report, name)("study.toml")


@pytest.mark.parametrize("plot", [report.plot_limit_state, report.plot_drivers])
def test_names_are_never_read_as_formulas(plot, beam, ax):
    names = ["$a_{", r"$\oops{$", "fixed", "_$x$"]
    problem = varied(beam, inputs=dict(zip(names, beam.inputs.values(), strict=True)))
    plot(sr.estimate(problem, "importance", budget=2000), ax=ax).figure.savefig(io.BytesIO())
    texts = [ax.xaxis.label, ax.yaxis.label, *ax.get_yticklabels()]
    assert {names[1], names[3]} <= {each.get_text() for each in texts if not each.get_parse_math()}


def test_a_quantile_plots_its_threshold(solved, ax):
    steps = [replace(step, value=float(step.n_calls)) for step in solved.history]
    report.plot_history(replace(solved, value=1.0, interval=(0, np.inf), history=steps), ax=ax)
    calls, values = line(ax, "estimate")
    assert calls.tolist() == values.tolist() and ax.get_yscale() == "linear"
