"""A real `surrogate-rare run`, ended from outside. benchmarks/kills.py is the long form."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

from surrogate_rare.simulators.processes import is_alive

# Each run is logged. Once the log is longer than the file `limit` says, runs hang.
LOGGING = """
    import os, pathlib, time
    home = pathlib.Path(__file__).parent
    with open(home / "log", "a") as log:
        print(point := ",".join(sys.argv[1:]), file=log)
    if (home / "log").read_text().split().index(point) >= int((home / "limit").read_text()):
        (home / f"hanging-{os.getpid()}").touch()
        time.sleep(300)
    print("""


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def interrupt(cli, number, limit):
    """Send a signal once both workers hang. Returns the exit status and the messages."""
    Path("limit").write_text(str(limit))
    with subprocess.Popen(
        [sys.executable, "-m", "surrogate_rare.cli", "run"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # CI may ignore it
    ) as study:
        try:
            wait_until(lambda: len(list(Path().glob("hanging-*"))) == 2)
            marks = list(Path().glob("hanging-*"))
            solvers = [psutil.Process(int(mark.name.removeprefix("hanging-"))) for mark in marks]
            status = json.loads(cli("status --json").out)
            assert f"process {study.pid} " in status["writer"]
            assert (status["n_calls"], status["n_crashes"]) == (limit, 0)
            assert len(cli("export").out.splitlines()) == 1 + limit
            assert "one writer at a time" in cli("run").err
            study.send_signal(number)
            messages = study.communicate(timeout=240)[1]
        finally:
            study.kill()
    wait_until(lambda: not any(map(is_alive, solvers)))
    for mark in marks:
        mark.unlink()
    finished = Path("log").read_text().splitlines(keepends=True)[:limit]
    Path("log").write_text("".join(finished))
    return study.returncode, messages


def test_kill_and_ctrl_c_end_the_solvers_and_lose_no_finished_run(cli, edit):
    edit("\n    print(", LOGGING, "solver.py")
    edit("workers = 1", "workers = 2")
    assert interrupt(cli, signal.SIGKILL, limit=4)[0] == -signal.SIGKILL
    status, messages = interrupt(cli, signal.SIGINT, limit=8)
    assert status == 1
    assert messages.endswith("To resume:\n  surrogate-rare run study.toml\n")

    Path("limit").write_text("1000")
    result = json.loads(cli("run --json").out)
    assert result["converged"]
    assert result["n_crashes"] == 0
    points = [",".join(map(repr, point)) for point in zip(*result["points"].values(), strict=True)]
    assert sorted(Path("log").read_text().split()) == sorted(set(points))
