import os
import runpy
import shutil
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from surrogate_rare.studies.study_file import StudyFile

needs_calculix = pytest.mark.skipif(
    not shutil.which("ccx") and not os.environ.get("REQUIRE_CALCULIX"),
    reason="CalculiX is not installed (on Debian: apt install calculix-ccx)",
)


@needs_calculix
def test_the_truss_study_agrees_with_statics(tmp_path):
    shutil.copytree(files("surrogate_rare.cases") / "calculix", tmp_path, dirs_exist_ok=True)
    result = StudyFile(tmp_path / "truss.toml").run(progress=False)
    statics = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "calculix_reference.py")
    points = np.column_stack(list(result.points.values()))
    np.testing.assert_allclose(result.outputs, statics["sag"](points), rtol=1e-5)
    truth, error = statics["reference"](1_000_000)
    assert result.converged
    assert result.probability == pytest.approx(truth, rel=0.05, abs=0)
    assert result.interval[0] - 3 * error <= truth <= result.interval[1] + 3 * error


@needs_calculix
def test_both_meshes_of_the_plate_agree_with_plate_theory(tmp_path):
    shutil.copytree(files("surrogate_rare.cases") / "calculix", tmp_path, dirs_exist_ok=True)
    problem = StudyFile(tmp_path / "plate.toml").problem
    even = dict.fromkeys(problem.inputs, 0.012) | {"modulus": 210e9}
    stiffness = 210e9 * 0.012**3 / (12 * (1 - 0.3**2))
    for model in (problem.model, problem.coarse[0].model):  # shear takes off 1 to 2 %
        assert model.run(even) == pytest.approx(4 * np.pi**2 * stiffness / 1e5, rel=0.03)
