import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr


def assert_right(result, exact):
    assert result.converged and result.probability == pytest.approx(exact, rel=0.1)
    assert len(set(zip(*result.points.values(), strict=True))) == result.n_calls


def test_a_rare_state_that_the_first_runs_never_saw():
    inputs = {"a": stats.norm(), "b": stats.norm(), "size": sr.Choice({1: 0.6, 2: 1e-3, 3: 0.399})}
    problem = sr.Problem(
        lambda x: x[:, 0] + 0.1 * x[:, 2] + 2.5 * (x[:, 2] == 2), inputs, fails_above=5
    )
    x = np.column_stack([np.random.default_rng(0).uniform(-5, 6, (12, 2)), [1, 3] * 6])
    study = sr.Study(problem, budget=80)
    study.tell(x, problem.model(x))
    while not study.finished:
        x = study.ask(3)
        study.tell(x, problem.model(x))
    assert_right(study.result(), stats.norm.sf([4.9, 2.3, 4.7]) @ [0.6, 1e-3, 0.399])


def test_an_output_that_fails_in_one_corner_only():
    def model(x):
        return {"gain": x[:, 1], "delay": x[:, 2] + 2.0 * (x[:, 0] == "ss")}

    corner = sr.Choice({"ss": 0.002, "tt": 0.948, "ff": 0.05})
    inputs = {"corner": corner, "a": stats.norm(), "b": stats.norm()}
    result = sr.estimate(sr.Problem(model, inputs, fails_above={"gain": 4.2, "delay": 4.2}))
    assert_right(result, stats.norm.sf([4.2, 2.2]) @ [1.998, 0.002])


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
def test_with_only_discrete_inputs_no_point_runs_twice(method):
    inputs = {"pump": stats.bernoulli(0.1), "spare": stats.bernoulli(0.2)}
    result = sr.estimate(sr.Problem(lambda x: x.sum(1), inputs, fails_above=1), method)
    assert_right(result, 0.02)
    assert result.n_calls == 4
