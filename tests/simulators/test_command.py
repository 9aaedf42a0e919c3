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


def test_a_program_and_data_beside_the_study_are_part_of_the_model(tmp_path):
    def fingerprint():
        words = ["./solver", "--set={study_dir}/my settings", "{study_dir}/run.log"]
        return sr.Command(
            words, templates=["deck"], files=["parts"], study_dir=tmp_path
        ).fingerprint()

    (tmp_path / "parts").mkdir()
    (tmp_path / "deck").write_text("*INCLUDE, INPUT={study_dir}/mesh.inp\n")
    counts = {"solver": True, "my settings": True, "mesh.inp": True, "parts/a": True}
    counts |= {"run.log": False, "parts/.DS_Store": False}
    for name in counts:
        (tmp_path / name).write_text("1")
    for name, matters in counts.items():
        before = fingerprint()
        (tmp_path / name).write_text("2")
        assert (fingerprint() != before) == matters, name


def test_a_program_beside_the_study_travels_to_a_worker(tmp_path):
    (tmp_path / "solver").write_text("#!/bin/sh\necho 4")
    (tmp_path / "solver").chmod(0o755)
    command = sr.Command(["./solver"], study_dir=tmp_path, runs_dir="runs")
    shutil.rmtree(tmp_path)
    assert command.run({}) == 4
    assert not tmp_path.exists()


def test_a_script_edited_in_mid_study_stops_it(tmp_path, command_of):
    command = command_of("print(1)")
    (tmp_path / "solver.py").write_text("print(2)")
    with pytest.raises(sr.InputError, match=r"solver\.py on .* is not as it was"):
        command.run({})


def test_the_folder_for_runs_is_made_with_its_parents(tmp_path):
    sr.Command(["echo", "1"], study_dir=tmp_path, runs_dir="scratch/runs", keep="all").run({})
    assert len(list(tmp_path.glob("scratch/runs/*/stdout.log"))) == 1
