import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from surrogate_rare.cli import main
from surrogate_rare.estimators.advice import Situation, advise
from surrogate_rare.methods import METHODS


def suitable(**facts):
    return [each.method for each in advise(Situation(**facts)) if not each.objections]


def test_the_book_s_questions():
    assert suitable(n_inputs=4, budget=150) == ["auto"]
    assert suitable(n_inputs=4, budget=10**4)[0] == "nais"
    assert suitable(n_inputs=20, budget=10**4)[:2] == ["cross-entropy", "subset"]
    assert suitable(n_inputs=200, budget=10**5) == ["subset", "moving-particles"]
    assert suitable(n_inputs=200, budget=10**5, one_mode=True)[0] == "line"
    assert "form" not in suitable(n_inputs=4, budget=100, one_mode=True)
    assert "form" in suitable(n_inputs=4, budget=100, one_mode=True, needs_interval=False)
    assert "directional" not in suitable(n_inputs=4, budget=10**4, nonlinear=True)
    assert suitable(n_inputs=4, budget=10**4, probability=0.05)[0] == "monte-carlo"
    assert suitable(fixed_sample=True) == ["peaks-over-threshold", "block-maxima"]
    assert suitable(fixed_sample=True, budget=1000, probability=1e-7) == []
    assert suitable(time_variant=True, random_horizon=True) == ["gaisa"]


@given(st.integers(1, 500), st.integers(1, 10**7), st.booleans())
def test_advice_names_real_methods_and_more_budget_rules_none_out(inputs, budget, quantile):
    names = suitable(n_inputs=inputs, budget=budget, quantile=quantile)
    assert set(names) <= set(suitable(n_inputs=inputs, budget=2 * budget, quantile=quantile))
    for name in set(names) - {"auto"}:
        assert hasattr(METHODS[name], "quantile" if quantile else "estimate")


def test_the_command_reads_a_case_or_a_study(tmp_path, capsys):
    assert main(["advise", "polynomial-product-200"]) == 0
    assert "1. subset" in capsys.readouterr().out
    study = tmp_path / "study.toml"
    study.write_text(
        '[inputs]\nx = { distribution = "normal", mean = 0, std = 1 }\n'
        "[failure]\nabove = 4\n[run]\nbudget = 100\n"
    )
    assert main(["advise", str(study), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["advice"][0]["method"] == "auto"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--inputs"),
        (["four-brunch"], "four-branch"),
        (["--inputs=2", "--budget=0"], "--budget"),
    ],
)
def test_the_command_names_what_is_wrong(arguments, message, capsys):
    assert main(["advise", *arguments]) == 2
    assert message in capsys.readouterr().err
