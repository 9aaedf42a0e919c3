"""Whole studies with coarse models, against answers by quadrature."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats

import surrogate_rare as sr

INPUTS = {"a": stats.norm(), "b": stats.norm()}


def full(x):
    return x[:, 0] + 0.4 * np.sin(2.5 * x[:, 1])


def coarse(x):
    return 0.9 * full(x) + 0.05 * x[:, 1] - 0.2


def with_second_mode(model):
    return lambda x: np.maximum(model(x), -0.1 - x[:, 0])


def truth(threshold=3.0):
    return stats.norm.expect(lambda b: stats.norm.sf(threshold - 0.4 * np.sin(2.5 * b)))


def problem(*models, model=full, **event):
    event = event or {"fails_above": 3}
    return sr.Problem(model, INPUTS, **event, coarse=[(each, 0.05) for each in models])


def holds(result, value):
    return result.interval[0] <= value <= result.interval[1]


def counted(model, log):
    def run(x):
        log.extend(map(tuple, x))
        return model(x)

    return run


@pytest.fixture(scope="module")
def alone():
    return sr.estimate(problem(), budget=60, rtol=0.1)


@pytest.fixture(scope="module")
def helped():
    return sr.estimate(problem(coarse), budget=60, rtol=0.1)


def test_a_biased_coarse_model_saves_runs_and_the_answer_is_the_full_models(alone, helped):
    assert helped.converged and holds(helped, truth())
    assert helped.cost < 0.85 * alone.cost and alone.cost == alone.n_calls
    (level,) = helped.coarse
    assert level.in_use and helped.cost == pytest.approx(helped.n_calls + 0.05 * level.n_calls)
    np.testing.assert_array_equal(helped.outputs, full(np.column_stack([*helped.points.values()])))


def test_the_result_shows_the_cost_and_its_surrogate_can_be_saved(helped, tmp_path):
    assert f"{helped.coarse[0].n_calls} calls at 0.05" in repr(helped)
    assert helped.to_dict()["cost"] == helped.cost
    assert "Where the cost went" in helped.report(tmp_path / "page.html").read_text("utf-8")
    helped.surrogate.save(tmp_path / "saved.json")
    loaded = sr.surrogates.load(tmp_path / "saved.json", helped.problem)
    x = np.array([[2.7, 0.5], [3.2, -0.4]])
    np.testing.assert_allclose(loaded.predict(x), helped.surrogate.predict(x), rtol=1e-6)
    np.testing.assert_allclose(loaded.predict(x)[0], full(x), atol=0.03)


def test_useless_and_crashing_models_change_no_full_run_and_cost_little(alone):
    useless = (lambda x: np.cos(x[:, 0] * x[:, 1]), lambda x: 1 / 0, lambda x: 0 * x[:, 0])
    result = sr.estimate(problem(*useless), budget=60, rtol=0.1)
    np.testing.assert_array_equal(result.outputs, alone.outputs)
    assert result.interval == alone.interval and not any(each.in_use for each in result.coarse)
    assert [each.n_crashes for each in result.coarse] == [0, 10, 0]
    assert all(each.cost <= 1.25 for each in result.coarse)


def test_a_mode_that_the_coarse_model_lacks_counts():
    result = sr.estimate(problem(coarse, model=with_second_mode(full)), budget=40, rtol=0.2)
    assert holds(result, truth() + stats.norm.sf(3.1)) and not holds(result, truth())


def test_a_mode_that_only_the_coarse_model_has_does_not():
    result = sr.estimate(problem(with_second_mode(full)), budget=40, rtol=0.2)
    assert holds(result, truth()) and not holds(result, truth() + stats.norm.sf(3.1))


def test_a_study_in_parallel_keeps_to_its_budget_and_resumes_without_paying_twice(tmp_path):
    logs = [], []
    own = problem(counted(coarse, logs[1]), model=counted(full, logs[0]))
    options = {"journal": sr.Journal(tmp_path / "runs.sqlite", accept_changes=True), "rtol": 0.1}
    cut = sr.estimate(own, budget=12, **options)
    assert 11 < cut.cost <= 12 and cut.status == "budget_spent"
    assert cut.cost == pytest.approx(len(logs[0]) + 0.05 * len(logs[1]))
    with ThreadPoolExecutor(3) as executor:
        done = sr.estimate(own, budget=40, executor=executor, **options)
    assert done.converged and done.probability == pytest.approx(truth(), rel=0.1)
    assert done.coarse[0].n_calls > cut.coarse[0].n_calls
    np.testing.assert_array_equal(done.outputs[: cut.n_calls], cut.outputs)
    made = list(map(len, logs))
    again = sr.estimate(own, budget=40, **options)
    assert list(map(len, logs)) == made and all(len(set(log)) == len(log) for log in logs)
    assert (again.cost, again.interval) == (done.cost, done.interval)


def test_a_quantile_by_hand():
    by_hand = problem(None, model=None, fails_above=0)
    with sr.Study(by_hand, probability=1e-3, budget=40, rtol=0.2) as study:
        while not study.finished:
            x, levels = study.ask_with_levels(12)
            np.testing.assert_array_equal(study.pending, x[levels == 0])
            y = np.where(levels, coarse(x), full(x))
            if levels.any():
                with pytest.raises(sr.InputError, match="which model"):
                    study.tell(x, y)
            study.tell(x, y, level=levels)
        result = study.result()
        study.tell(x, y, level=levels)
        assert study.result().cost == result.cost
    assert result.converged and result.coarse[0].in_use
    assert holds(result, optimize.brentq(lambda at: truth(at) - 1e-3, 2, 5))


@pytest.mark.parametrize(
    "start",
    [
        lambda own: sr.estimate(own, "monte-carlo"),
        lambda own: sr.estimate(own, sr.build_method("ak-mcs", as_published=True)),
        lambda own: sr.Study(own, "svm"),
        lambda own: sr.compare([own], ["auto"]),
        lambda own: sr.epistemic.bounds(own, {"a.loc": (0, 1)}),
    ],
)
def test_what_cannot_use_them_is_refused_before_any_run(start):
    log = []
    with pytest.raises(sr.InputError, match="coarse"):
        start(problem(counted(coarse, log), model=counted(full, log)))
    assert not log


def test_arrays_that_show_only_in_a_run():
    log = []
    with pytest.raises(sr.InputError, match="coarse model 1 gave output"):
        sr.estimate(problem(lambda x: x, model=counted(lambda x: x, log)))
    assert not log
    result = sr.estimate(problem(coarse, model=lambda x: x), budget=30, rtol=0.2)
    assert holds(result, 1 - stats.norm.cdf(3) ** 2) and "many outputs" in result.warnings[-1]
