"""What goes wrong on our side, or on the machine's, is never the simulator's crash."""

import errno
import os
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import psutil
import pytest

import surrogate_rare as sr
from surrogate_rare.files import text
from surrogate_rare.simulators import copies
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.processes import is_alive

POINT = np.array([[1.0, 2.0]])


def test_reading_a_small_output_reserves_little_memory():
    command = sr.Command(["echo", "{a}"])
    tracemalloc.start()
    try:
        assert command.run({"a": 4.0}) == 4
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_a_file_with_no_size_is_read_whole_up_to_the_limit(tmp_path):
    def through_a_pipe(limit):
        with subprocess.Popen(
            ["head", "-c", "200000", "/dev/zero"], stdout=subprocess.PIPE
        ) as head:
            return text.read_bytes(f"/dev/fd/{head.stdout.fileno()}", limit)

    assert through_a_pipe(200_000) == bytes(200_000)
    with pytest.raises(sr.InputError, match="larger than the limit"):
        through_a_pipe(199_999)


@pytest.mark.parametrize("fault", [MemoryError(), OSError(errno.EMFILE, "Too many open files")])
def test_an_output_that_we_fail_to_read_stops_the_study_and_is_kept(
    problem_of, tmp_path, monkeypatch, fault
):
    def refuse(*_):
        raise fault

    model = sr.Command(["echo", "{a}"], runs_dir=tmp_path, retries=2)
    with Evaluator(problem_of(model), budget=1) as evaluator:
        monkeypatch.setattr(text, "open", refuse, raising=False)
        with pytest.raises(sr.InputError, match="not counted as a crash"):
            evaluator.evaluate(POINT)
    assert evaluator.n_crashes == 0
    assert [log.read_text() for log in tmp_path.glob("*/stdout.log")] == ["1.0\n"]


def test_a_full_disk_is_no_crash(tmp_path, monkeypatch):
    full = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(sr.InputError, match="The disk is full"):
        sr.Command(["false"], runs_dir=tmp_path).run({})


@pytest.mark.parametrize("is_executable", [True, False])
def test_a_copied_program_starts_although_a_child_held_it_open(
    tmp_path, monkeypatch, is_executable
):
    children = []

    def open_while_another_thread_starts_a_program(path, mode):
        file = open(path, mode)  # noqa: SIM115
        if mode == "wb":
            children.append(subprocess.Popen(["sleep", "0.3"], pass_fds=[file.fileno()]))
        return file

    monkeypatch.setattr(copies, "open", open_while_another_thread_starts_a_program, raising=False)
    copies.Copy(Path(shutil.which("echo")).read_bytes(), is_executable).write(tmp_path / "echo")
    (tmp_path / "echo").chmod(0o755)
    assert subprocess.check_output([tmp_path / "echo", "3"]) == b"3\n"
    assert children[0].wait() == 0


def test_a_worker_that_dies_as_it_loads_the_model_is_no_crash(problem_of):
    class Deadly:
        def __call__(self, x):
            return x[:, 0]

        def __reduce__(self):
            return os._exit, (1,)

    with (
        Evaluator(problem_of(Deadly()), budget=1, workers=2) as evaluator,
        pytest.raises(sr.SimulatorError, match="workers could not run"),
    ):
        evaluator.evaluate(POINT)


def test_a_worker_that_dies_while_idle_is_replaced(problem_of, wait_until):
    with Evaluator(problem_of(lambda x: [os.getpid()]), budget=2, workers=2) as evaluator:
        worker = psutil.Process(int(evaluator.evaluate(POINT)[0]))
        worker.kill()
        wait_until(lambda: not is_alive(worker))
        assert evaluator.evaluate(POINT)[0] > 0
