"""The study that `surrogate-rare init` writes."""

from pathlib import Path

from surrogate_rare.errors import InputError

STUDY = """\
# How likely is a cantilever's tip to deflect by more than 20 mm?
# Paths start from this file's folder.
format_version = 1

# Laws: normal, lognormal, uniform, gumbel, weibull, gamma, beta, exponential, kernel-density.
# Give mean with std, or with cov (std / mean). A plain number is a constant.
[inputs]
load = { distribution = "gumbel", mean = 1500, std = 350 }
span = { distribution = "normal", mean = 400, std = 4 }
modulus = { distribution = "lognormal", mean = 210e3, cov = 0.05 }
inertia = 26000

# [correlation]
# load.span = 0.4

[model]
# The program starts in a fresh folder for each run. The result is the last number it prints.
command = ["{python}", "{study_dir}/solver.py", "{load}", "{span}", "{modulus}", "{inertia}"]
# templates = ["beam.inp"]    # input decks, with {load} or {load:12.5e} where the values go
# files = ["mesh.inp"]        # copied unchanged
# output = { file = "beam.dat", regex = 'tip = (\\S+)' }    # or json = "tip", or column = "tip"
# timeout = 3600              # seconds
# retries = 1
# In place of command: function = "solver.py:deflection". With neither, use ask and tell.

[failure]
above = 20    # or below. For a quantile instead: probability = 1e-6 with side = "above"
# crash_means = "failure"     # or "safe". Left out, the interval covers both.
# noise = "numerical"         # or "physical". Left out, it is detected. A command may take {seed}.

# Several outputs, in place of output above. Then write: above = { tip = 20, stress = 355 }
# [outputs]
# tip = { regex = 'tip = (\\S+)' }
# stress = { file = "beam.csv", column = "stress", all = true }

[run]
budget = 200    # the most runs to make
seed = 0
workers = 1     # runs at a time on this machine
# rtol = 0.05                 # stop once the interval is within 5 % of the estimate
# target = 1e-4               # or as soon as it is known whether the probability is below this
# method = "auto"
# scheduler = "tcp://127.0.0.1:8786"    # a Dask cluster, in place of workers
# journal = "runs.sqlite"     # by default, this file's name with .sqlite

[units]    # for the report, and to check CSV files; nothing is converted
load = "N"
span = "mm"
modulus = "MPa"
inertia = "mm^4"
output = "mm"
"""

SOLVER = '''\
"""A stand-in for your solver: the tip deflection of a cantilever, in mm."""

import sys


def deflection(load, span, modulus, inertia):
    return load * span**3 / (3 * modulus * inertia)


if __name__ == "__main__":
    print("tip deflection:", deflection(*map(float, sys.argv[1:])))
'''


def write_starter(path: Path) -> list[Path]:
    """Never writes over a file."""
    solver = path.with_name("solver.py")
    try:
        files = {path: STUDY, solver: SOLVER}
        if solver.is_file() and solver.read_bytes() == SOLVER.encode():
            del files[solver]
        for each in filter(Path.exists, files):
            raise InputError(f"{each} exists already. Name a new folder: surrogate-rare init beam")
        path.parent.mkdir(parents=True, exist_ok=True)
        for each, text in files.items():
            each.write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return list(files)
