"""However a solver detaches itself, it ends with its run and with its study."""

import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

import surrogate_rare as sr
from surrogate_rare.simulators.models import CrashError
from surrogate_rare.simulators.processes import is_alive

SOLVERS = """
solver='echo $$ >> "$0"; exec sleep 60'
timeout 60 sh -c "$solver" "$1" &        # in a process group of its own
setsid sh -c "$solver" "$1" &            # in a session of its own
(setsid sh -c "$solver" "$1" &)          # and an orphan too
(env -i /bin/sh -c "$solver" "$1" &)     # an orphan with another environment
sh -c "trap '' TERM; $solver" "$1" &     # deaf
until [ "$(wc -l < "$1")" -eq 5 ]; do sleep 0.05; done
"""
STUDY = """
import subprocess, sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from surrogate_rare.simulators import pools, processes
def program(words): return processes.run_program(words, Path(), None)
pool = {pool}
try:
    pool.start(["sh", "run.sh", "pids"]).result()
finally:
    pool.close(interrupt=True)
"""
POOLS = {
    "threads": "pools.Threads(1, program)",
    "a Python model's own program": "pools.Processes(1, subprocess.run)",
    "the user's executor": "pools.pool_on(ProcessPoolExecutor(1), program)",
}


@pytest.fixture
def pids(tmp_path):
    (tmp_path / "pids").touch()
    return lambda: list(map(int, (tmp_path / "pids").read_text().split()))


@pytest.mark.parametrize("pool", POOLS)
def test_no_solver_outlives_a_killed_study(tmp_path, wait_until, pids, pool):
    (tmp_path / "run.sh").write_text(SOLVERS + "wait")
    words = [sys.executable, "-c", STUDY.format(pool=POOLS[pool])]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.DEVNULL) as study:
        wait_until(lambda: len(pids()) == 5)
        solvers = [psutil.Process(pid) for pid in pids()]
        started = psutil.Process(study.pid).children(recursive=True)
        study.kill()
    try:
        wait_until(lambda: not any(map(is_alive, solvers)), seconds=30)
    finally:
        for process in started:
            with suppress(psutil.Error):
                process.kill()


def test_nor_a_crash_of_the_script_that_started_it(tmp_path, pids, wait_until):
    (tmp_path / "run.sh").write_text(SOLVERS + "exit 1")
    words = ["sh", "{study_dir}/run.sh", "{study_dir}/pids"]
    with pytest.raises(CrashError, match="exit code 1"):
        sr.Command(words, study_dir=tmp_path, runs_dir="runs").run({})
    started = pids()
    assert len(started) == 5
    wait_until(
        lambda: not any(p.pid in started and is_alive(p) for p in psutil.process_iter()), seconds=30
    )
