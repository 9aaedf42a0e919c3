import pytest
import torch
from scipy import stats

import surrogate_rare as sr

PLANE = sr.Problem(lambda x: x.sum(1), {"a": stats.norm(), "b": stats.norm()}, fails_above=4)


class Ladder:
    """Wants a run at each of `rungs` points, one after another, and remembers how far it got."""

    def __init__(self, rungs):
        self.rungs, self.state = rungs, {"reached": 0}

    def missing(self, step, known):
        while self.state["reached"] < self.rungs:
            point = known.new_tensor([[-1.0, self.state["reached"] / 4]])
            if torch.cdist(point, step.points).min() > 1e-6:
                return point
            self.state["reached"] += 1
        return known[:0]


def test_a_study_cannot_converge_before_its_check_is_satisfied_and_resumes_it(tmp_path):
    check, journal = Ladder(12), tmp_path / "runs.sqlite"
    method = sr.ActiveLearning(checks=[check])
    assert sr.estimate(PLANE, journal=journal).converged
    assert not sr.estimate(PLANE, method, budget=22, journal=journal).converged
    result = sr.estimate(PLANE, method, journal=journal)
    assert result.converged and (result.points["a"] == -1).sum() == 12
    assert check.state == {"reached": 0}


def test_a_faulty_check_is_named():
    class Flat:
        def missing(self, step, known):
            return known[0]

    with pytest.raises(sr.InputError, match="each of checks"):
        sr.ActiveLearning(checks=[Flat])
    with pytest.raises(sr.InputError, match="checks must be a list"):
        sr.ActiveLearning(checks=Flat())
    with pytest.raises(sr.InputError, match=r"check Flat .* \(m, 2\)"):
        sr.estimate(PLANE, sr.ActiveLearning(checks=[Flat()]))
