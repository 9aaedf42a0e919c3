import pickle
import re
import shutil
from pathlib import Path

import psutil
import pytest

import surrogate_rare as sr
from surrogate_rare.simulators.models import CrashError
from surrogate_rare.simulators.processes import is_alive


@pytest.fixture
def command_of(tmp_path):
    def build(script, *arguments, **options):
        (tmp_path / "solver.py").write_text(f"import os, subprocess, sys, time\n{script}")
        words = ["{python}", "-S", "{study_dir}/solver.py", *arguments]
        return sr.Command(words, study_dir=tmp_path, runs_dir="runs", **options)

    return build


def test_a_deck_is_filled_and_files_are_copied_into_a_fresh_folder(tmp_path, command_of):
    (tmp_path / "deck.inp.template").write_bytes(b"caf\xe9 { } {a:8.3f}\r\n")
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/scale").write_text("10")
    script = (
        "assert not os.path.exists('out')\n"
        "deck = open('deck.inp', 'rb').read()\n"
        "assert deck.startswith(b'caf\\xe9 { } ') and deck.endswith(b'\\r\\n')\n"
        "open('out', 'w').write(str(float(deck[9:17]) * int(open('mesh/scale').read())))"
    )
    command = command_of(script, templates=["deck.inp.template"], files=["mesh"], output="out")
    assert [command.run({"a": a}) for a in (1.23456, -2.0)] == pytest.approx([12.35, -20])
    assert not list((tmp_path / "runs").iterdir())


def test_arguments_reach_the_program_as_text_with_no_shell(command_of):
    assert command_of("print(len(sys.argv[1]))", "$(echo a); *").run({}) == 12


def test_a_crash_keeps_its_folder_and_names_it_with_the_solvers_words(command_of):
    with pytest.raises(CrashError, match="exit code 1: singular matrix; see ") as crash:
        command_of("print(5); sys.exit('singular matrix')").run({})
    folder = Path(re.search("see (.*) on ", str(crash.value))[1])
    assert (folder / "stdout.log").read_text() == "5\n"


def test_retries(tmp_path, command_of):
    script = "n = len(os.listdir('..'))\nprint(n if n % 3 == 0 else 'nan')"
    assert command_of(script, retries=2).run({}) == 3
    shutil.rmtree(tmp_path / "runs")
    with pytest.raises(CrashError, match="the output was nan"):
        command_of(script, retries=1).run({})


def test_a_time_out_ends_the_whole_tree(tmp_path, command_of, wait_until):
    script = (
        "stubborn = subprocess.Popen(['sh', '-c', 'trap \"\" TERM; exec sleep 300'])\n"
        "apart = subprocess.Popen(['sleep', '300'], start_new_session=True)\n"
        "subprocess.run(['sh', '-c', 'sleep 300 & echo $!'])\n"
        "print(os.getpid(), stubborn.pid, apart.pid, flush=True)\n"
        "time.sleep(300)"
    )
    with pytest.raises(CrashError, match="timed out after 3 s"):
        command_of(script, timeout=3).run({})
    started = set(map(int, next(tmp_path.glob("runs/*/stdout.log")).read_text().split()))
    assert len(started) == 4
    wait_until(lambda: not any(p.pid in started and is_alive(p) for p in psutil.process_iter()))


def test_it_runs_where_the_studys_folder_does_not_exist(tmp_path, command_of):
    (tmp_path / "deck").write_text("{a}")
    (tmp_path / "factor").write_text("3")
    script = "print(float(open('deck').read()) * float(open('factor').read()))"
    sent = pickle.dumps(command_of(script, templates=["deck"], files=["factor"]))
    shutil.rmtree(tmp_path)
    assert pickle.loads(sent).run({"a": 2.0}) == 6


def test_a_missing_program_stops_the_study_and_is_no_crash(problem_of):
    with pytest.raises(sr.InputError, match=r"'sleeep' is not on the PATH.*Did you mean 'sleep'"):
        sr.estimate(problem_of(sr.Command(["sleeep", "{a}"])), "monte-carlo", budget=100)


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        (["run", "{study_dir}/solvr.py"], {}, "Did you mean 'solver.py'"),
        (["run", "solver.py"], {}, "Write {study_dir}/solver.py"),
        (["run", "{aa}"], {}, "Did you mean 'a'"),
        (["run", "{ a }"], {}, "is not a placeholder"),
        ("run < deck", {}, "without a shell"),
        ([], {}, "list of words"),
        (["run"], {"templates": {"../deck": "solver.py"}}, "inside a run's folder"),
        (["run"], {"files": ["solver.py"], "output": "solver.py"}, "the output"),
        (["run"], {"timeout": 0}, "timeout"),
    ],
)
def test_faults_show_before_any_run(tmp_path, problem_of, words, options, message):
    (tmp_path / "solver.py").touch()
    with pytest.raises(sr.InputError, match=message):
        problem_of(sr.Command(words, study_dir=tmp_path, **options))


def test_the_fingerprint_follows_the_model_and_not_how_it_is_run(tmp_path, command_of):
    first = command_of("print(1)").fingerprint()
    assert command_of("print(1)", timeout=5, retries=2, keep="all").fingerprint() == first
    assert command_of("print(2)").fingerprint() != first
    assert command_of("print(1)", "--fine").fingerprint() != first
