"""A stochastic model's seeds, and its repeated points."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.studies.exchange import import_runs, journalled
from surrogate_rare.studies.study_file import StudyFile

SAME = np.zeros((3, 1))


def problem_of(model, **options):
    return sr.Problem(model, {"a": stats.norm()}, fails_above=3, **options)


def outputs(model, x=SAME, *, noise=None, **options):
    with Evaluator(problem_of(model, noise=noise), budget=None, **options) as evaluator:
        return np.concatenate([evaluator.evaluate(point[None]) for point in x])


@pytest.mark.parametrize(
    "model",
    [
        lambda x, seed: np.full(len(x), seed),
        sr.pointwise(lambda a, *, seed: seed),
        sr.Command(["echo", "{a}", "{seed}"]),
        sr.Command(["echo", "{a}", "{seed:12d}"]),
    ],
)
def test_each_run_has_its_own_seed_which_the_journal_keeps(model, tmp_path):
    seeds = outputs(model, journal=tmp_path / "runs")
    assert len(set(seeds)) == 3 and (seeds >= 1).all() and (seeds < 2**31).all()
    assert (journalled(tmp_path / "runs")[1].seeds == seeds).all()
    with ThreadPoolExecutor(2) as executor:
        assert (outputs(model, executor=executor) == seeds).all()
    assert not set(outputs(model, seed=1)) & set(seeds)


def test_a_replay_takes_each_run_once_and_goes_on_with_new_seeds(tmp_path):
    model, journal = sr.pointwise(lambda a, seed: seed), tmp_path / "runs"
    outputs(model, journal=journal)
    five = np.zeros((5, 1))
    assert (outputs(model, five, journal=journal) == outputs(model, five)).all()
    assert len(journalled(journal)[1]) == 5


def test_what_was_called_seed_before_is_left_alone():
    assert (outputs(lambda x, seed=7: x[:, 0] + seed) == 7).all()
    assert (outputs(lambda seed: seed[:, 0] + 7) == 7).all()
    assert (outputs(lambda x, seed=7: x[:, 0] + seed, noise="physical") != 7).all()
    assert (outputs(sr.Command(["sh", "-c", "seed=7; echo {a} ${seed}"])) == 7).all()
    named = sr.Problem(sr.pointwise(lambda seed: seed), {"seed": stats.norm()}, fails_above=3)
    with Evaluator(named, budget=None) as evaluator:
        assert evaluator.evaluate(np.array([[0.25]])) == 0.25


def test_a_recheck_repeats_the_seed(tmp_path, capsys):
    def model(x, seed):
        return np.random.default_rng(seed).normal(size=len(x))

    with Evaluator(problem_of(model), budget=None, journal=tmp_path / "runs") as evaluator:
        evaluator.evaluate(np.arange(4.0)[:, None])
    journal = sr.Journal(tmp_path / "runs", recheck=True)
    Evaluator(problem_of(model), budget=None, journal=journal).close()
    assert "comes out as in the journal" in capsys.readouterr().err


def test_a_table_may_repeat_a_point_only_if_there_is_noise(tmp_path):
    (table := tmp_path / "runs.csv").write_text("a,output\n1,2.0\n1,2.5\n0,1\n")
    with pytest.raises(sr.InputError, match="set noise"):
        import_runs(problem_of(None), table, journal=tmp_path / "runs")
    noisy = problem_of(None, noise="physical")
    assert import_runs(noisy, table, journal=tmp_path / "runs").n_new == 3
    assert import_runs(noisy, table, journal=tmp_path / "runs").n_new == 0


@pytest.mark.parametrize("arguments", ["x, seed", "a, seed"])
def test_a_study_file_declares_noise_and_its_function_gets_a_seed(tmp_path, arguments):
    (tmp_path / "solver.py").write_text(
        f"def run({arguments}):\n    return 0 * {arguments[0]} + seed"
    )
    (tmp_path / "study.toml").write_text(
        '[inputs]\na = { distribution = "normal", mean = 0, std = 1 }\n'
        '[model]\nfunction = "solver.py:run"\n[failure]\nabove = 0\nnoise = "physical"\n'
        '[run]\nmethod = "monte-carlo"\nbudget = 20\n'
    )
    study = StudyFile(tmp_path / "study.toml")
    assert study.problem.noise == "physical" and (study.run().outputs >= 1).all()
