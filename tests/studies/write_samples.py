"""Write the samples of the stored formats: python tests/studies/write_samples.py FOLDER

FOLDER holds a study file and its deck. Once a format is released, its samples must stay as they
are: a new version gets a new folder.
"""

import shutil
import sqlite3
import sys
from contextlib import chdir, closing, redirect_stdout
from pathlib import Path

from surrogate_rare.cli import main
from surrogate_rare.studies.study_file import StudyFile


def write_samples() -> None:
    """A study cut short, with a crash, a crash that was mended, and two points handed out."""
    for name in ("study.sqlite", "asked.csv", "exported.csv"):
        Path(name).unlink(missing_ok=True)
    for rows in ("-14,-18,failed\n1,3,failed", "1,3,11"):
        Path("told.csv").write_text(f"a,b,output\n{rows}\n")
        assert main(["tell", "told.csv", "--retry-crashes"]) == 0
    file = StudyFile("study.toml")
    with file.by_hand() as study:
        for _ in range(11):
            point = study.ask()
            study.tell(
                point, file.problem.model.run(dict(zip("abc", *point.tolist(), strict=True)))
            )
    assert main(["ask", "-n", "2", "-o", "asked.csv"]) == 0
    assert main(["export", "-o", "exported.csv"]) == 0
    with open("result.json", "w") as result, redirect_stdout(result):
        assert main(["status", "--json"]) == 0
    with closing(sqlite3.connect("study.sqlite", isolation_level=None)) as journal:
        journal.execute("UPDATE facts SET value = '\"process 1 on host\"' WHERE key = 'writer'")
        journal.execute("VACUUM")
    shutil.rmtree("runs")
    for name in ("told.csv", "study.sqlite.lock"):
        Path(name).unlink()


if __name__ == "__main__":
    with chdir(sys.argv[1]):
        write_samples()
