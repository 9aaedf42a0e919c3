import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from scipy import stats

from surrogate_rare.errors import SimulatorError
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.processes import is_alive
from surrogate_rare.studies.study_file import StudyFile

distributed = pytest.importorskip("distributed")

# The first run to start hangs, and says who it is.
SOLVER = """
import os, sys, time
try:
    os.symlink(f"{os.getpid()} {os.getppid()}", sys.argv[1])
    time.sleep(300)
except FileExistsError:
    print(open("deck").read())
"""
STUDY = """
[inputs]
a = {{ distribution = "normal", mean = 0, std = 1 }}
[model]
command = ["{{python}}", "-S", "{{study_dir}}/solver.py", "{{study_dir}}/hanging"]
templates = ["deck"]
[failure]
above = 3
[run]
budget = 30
scheduler = "{address}"
"""
LOCAL = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(n_workers=2, **LOCAL) as cluster:
        yield cluster


@pytest.fixture
def study(tmp_path, cluster):
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "deck").write_text("{a}")
    (tmp_path / "study.toml").write_text(STUDY.format(address=cluster.scheduler_address))
    return StudyFile(tmp_path / "study.toml")


@pytest.fixture
def hanging(tmp_path, wait_until):
    def solver_and_worker():
        wait_until((tmp_path / "hanging").is_symlink)
        return [psutil.Process(int(pid)) for pid in str((tmp_path / "hanging").readlink()).split()]

    return solver_and_worker


def test_a_client_runs_closures_and_stopping_ends_remote_runs(
    cluster, study, problem_of, hanging, wait_until
):
    with distributed.Client(cluster, set_as_default=False) as client:
        with Evaluator(study.problem, budget=1, executor=client) as evaluator:
            assert evaluator.n_workers == 2
            evaluator.submit(np.zeros((1, 1)))
            solver, _ = hanging()
        wait_until(lambda: not is_alive(solver))
        with Evaluator(problem_of(lambda x: x.sum(1)), budget=3, executor=client) as evaluator:
            assert evaluator.evaluate(np.arange(6.0).reshape(3, 2)).tolist() == [1, 5, 9]


def test_a_worker_killed_in_mid_run_loses_nothing(study, hanging, wait_until):
    with ThreadPoolExecutor(1) as background:
        running = background.submit(study.run, False)
        solver, worker = hanging()
        worker.kill()
        result = running.result()
    assert result.converged
    assert result.n_crashes == 0
    assert result.probability == pytest.approx(stats.norm.sf(3), rel=0.05)
    assert result.outputs.tolist() == result.points["a"].tolist()
    wait_until(lambda: not is_alive(solver))


def test_a_scheduler_that_does_not_answer_gives_a_message(tmp_path, monkeypatch):
    monkeypatch.setattr("surrogate_rare.studies.study_file.SECONDS_TO_CONNECT", 0.5)
    (tmp_path / "solver.py").touch()
    (tmp_path / "deck").touch()
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        (tmp_path / "study.toml").write_text(STUDY.format(address=address))
        with pytest.raises(SimulatorError, match=f"No Dask scheduler answers at {address}"):
            StudyFile(tmp_path / "study.toml").run()


def test_a_study_with_no_worker_says_so_and_goes_on_when_one_joins(
    problem_of, wait_until, monkeypatch, recwarn
):
    monkeypatch.setattr("surrogate_rare.simulators.cluster.SECONDS_BETWEEN_LOOKS", 0.02)
    with (
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL) as empty,
        distributed.Client(empty, set_as_default=False) as client,
        ThreadPoolExecutor(1) as background,
        Evaluator(problem_of(lambda x: x.sum(1)), budget=1, executor=client) as evaluator,
    ):
        running = background.submit(evaluator.evaluate, np.array([[1.0, 2.0]]))
        wait_until(lambda: any("has no worker" in str(each.message) for each in recwarn))
        empty.scale(1)
        assert running.result().tolist() == [3]
    assert sum("has no worker" in str(each.message) for each in recwarn) == 1
