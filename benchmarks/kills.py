"""Kill a study with SIGKILL at 20 random moments, and audit it against the solver's own log.

python benchmarks/kills.py --seeds 3
"""

import argparse
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from wrong_answers import confidently_wrong

from surrogate_rare.cases import CASES
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.studies.study_file import StudyFile

KILLS = 20
STUDY = """
[inputs]
x1 = {{ distribution = "normal", mean = 0, std = 1 }}
x2 = {{ distribution = "normal", mean = 0, std = 1 }}
[model]
command = ["{{python}}", "-S", "{{study_dir}}/solver.py", "{{x1}}", "{{x2}}", "{{study_dir}}/log"]
[failure]
below = 0
[run]
seed = {seed}
workers = {workers}
"""
SOLVER = """
import sys, time
def log(event):
    with open(sys.argv[3], "a") as file:
        file.write(f"{event} {sys.argv[1]} {sys.argv[2]} {time.time()}\\n")
log("start")
a, b = map(float, sys.argv[1:3])
time.sleep(0.2 + abs(a) % 0.4)
print(min(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b)))
log("end")
"""


def new_study(folder: Path, seed: int, workers: int) -> Path:
    folder.mkdir()
    (folder / "solver.py").write_text(SOLVER)
    (folder / "log").touch()
    (folder / "study.toml").write_text(STUDY.format(seed=seed, workers=workers))
    return folder / "study.toml"


def run(study: Path):
    return StudyFile(study).run(progress=False)


def logged(study: Path, event: str) -> list[tuple[tuple[float, float], float]]:
    lines = map(str.split, study.with_name("log").read_text().splitlines())
    return [((float(a), float(b)), float(at)) for kind, a, b, at in lines if kind == event]


def journalled(study: Path) -> list[tuple[float, ...]]:
    path = study.with_suffix(".sqlite")
    if not path.exists():
        return []
    with closing(JournalFile(Journal(path, read_only=True))) as journal:
        return list(map(tuple, journal.runs().x.tolist()))


def trial(study: Path, workers: int, chance: random.Random) -> dict[str, float]:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["surrogate_rare.studies.study_file"])
    snapshots, n_kills, oldest_unsaved = [], 0, 0.0
    for _ in range(KILLS):
        began, before = time.time(), len(logged(study, "start"))
        process = context.Process(target=run, args=(study,))
        process.start()
        # Mostly once runs are under way; sometimes while the journal is still being opened.
        while_opening = chance.random() < 0.15
        while not while_opening and process.is_alive() and len(logged(study, "start")) == before:
            time.sleep(0.01)
        process.join(chance.uniform(0, 0.1 if while_opening else 2.0 / workers**0.75))
        n_kills += process.is_alive()
        process.kill()
        killed = time.time()
        process.join()
        time.sleep(0.3)  # for the solvers to be ended
        kept = journalled(study)
        snapshots.append((kept, len(logged(study, "start"))))
        unsaved = [at for point, at in logged(study, "end") if at > began and point not in kept]
        oldest_unsaved = max([oldest_unsaved, *(killed - at for at in unsaved)])
    result, final = run(study), journalled(study)
    starts = [point for point, _ in logged(study, "start")]
    return {
        "kills": n_kills,
        "lost": sum(len(set(kept) - set(final)) for kept, _ in snapshots),
        "repeated": sum(len(set(kept) & set(starts[at:])) for kept, at in snapshots)
        + sum(count - 1 for count in Counter(final).values()),
        "in flight": len(starts) - len(final),
        "oldest unsaved, ms": round(1000 * oldest_unsaved),
        **summary(result),
    }


def summary(result) -> dict[str, float]:
    error = result.probability / CASES["four-branch"].reference - 1
    return {
        "calls": result.n_calls,
        "error, %": round(100 * error, 1),
        "converged": result.converged,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    passed = True
    for seed in range(parser.parse_args().seeds):
        for workers in (1, 4):
            with tempfile.TemporaryDirectory() as folder:
                whole = summary(run(new_study(Path(folder, "whole"), seed, workers)))
                study = new_study(Path(folder, "killed"), seed, workers)
                row = trial(study, workers, random.Random(seed))
            print(f"seed {seed}, {workers} workers: {row}; uninterrupted: {whole}", flush=True)
            passed &= row["lost"] == row["repeated"] == 0
            passed &= row["in flight"] <= KILLS * workers
            passed &= not confidently_wrong(row["error, %"] / 100, row["converged"])
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
