"""The cases with many outputs, on their real solvers."""

import os
import runpy
import shutil
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

import surrogate_rare as sr
from surrogate_rare.studies.study_file import StudyFile

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def needs(program, package, variable):
    return pytest.mark.skipif(
        not shutil.which(program) and not os.environ.get(variable),
        reason=f"{program} is not installed (on Debian: apt install {package})",
    )


def copy_of(case, folder):
    shutil.copytree(files("surrogate_rare.cases") / case, folder, dirs_exist_ok=True)
    return folder


@needs("ngspice", "ngspice", "REQUIRE_NGSPICE")
def test_the_amplifier_agrees_with_importance_sampling(tmp_path):
    result = StudyFile(copy_of("ngspice", tmp_path) / "amplifier.toml").run(progress=False)
    points = np.column_stack(list(result.points.values()))
    simulate = runpy.run_path(BENCHMARKS / "amplifier_reference.py")["simulate"]
    outputs = np.column_stack([result.outputs["gain"], result.outputs["bandwidth"]])
    np.testing.assert_allclose(outputs, simulate(points), rtol=1e-5)
    truth, error = 6.39e-6, 2.1e-8  # that script takes minutes to find them
    assert result.interval[0] - 3 * error <= truth <= result.interval[1] + 3 * error
    assert result.converged
    assert result.n_calls <= 75


@needs("ccx", "calculix-ccx", "REQUIRE_CALCULIX")
def test_the_stress_of_every_bar_agrees_with_statics(tmp_path):
    problem = StudyFile(copy_of("calculix", tmp_path) / "bars.toml").problem
    result = sr.estimate(problem, "monte-carlo", budget=10)
    points = np.column_stack(list(result.points.values()))
    statics = runpy.run_path(BENCHMARKS / "calculix_reference.py")
    stresses = problem.response(result.outputs)["stress"]
    np.testing.assert_allclose(stresses, statics["stresses"](points), rtol=1e-5, atol=1e3)
    assert problem.fails_above["stress"] == -problem.fails_below["stress"] == statics["STRENGTH"]
