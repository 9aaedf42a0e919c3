import os
import runpy
import shutil
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from surrogate_rare.studies.study_file import StudyFile


@pytest.mark.skipif(
    not shutil.which("ccx") and not os.environ.get("REQUIRE_CALCULIX"),
    reason="CalculiX is not installed (on Debian: apt install calculix-ccx)",
)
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
