import numpy as np
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning import IntervalWidth, Situation
from surrogate_rare.active_learning.criteria import Context
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.recipes import RECIPES
from surrogate_rare.randomness import Random
from surrogate_rare.result import Step
from surrogate_rare.surrogates import TrainingData
from surrogate_rare.tensors import CPU, to_tensor


class PlaneAndIsland:
    is_joint = False

    def mean(self, points):
        return torch.minimum(3 - points[:, 0], (points + 5).norm(dim=1) - 0.5)

    def predict(self, points):
        return self.mean(points), torch.full_like(points[:, 0], 0.05)


def may_stop(failed, estimates=(1e-3,) * 3):
    random, points = Random(0, CPU), to_tensor(failed, CPU)
    likely = random.normal(100, 2).index_fill_(1, torch.tensor([0]), 3.2)
    region = Region(likely, torch.full_like(likely[:, 0], 1e-5))
    runs = TrainingData(points, -torch.ones_like(points[:, 0]), 0.0)
    context = Context(PlaneAndIsland(), region, points, 1.0, random, runs)
    history = [Step(n, p, (0.97 * p, 1.03 * p)) for n, p in enumerate(estimates)]
    return IntervalWidth().is_met(Situation(history, [0.03] * 3, 0.05, context, None))


def test_a_classifier_does_not_stop_with_a_stray_failure_or_a_jump():
    known = [[3.1, 0], [7, -6], [2.97, 1]]  # the last is misjudged, but only just
    assert may_stop(known)
    assert not may_stop([*known, [-5, -5]])
    assert may_stop(known + [[-5, -5 + step / 100] for step in range(10)])
    assert not may_stop(known, estimates=(1e-3, 1e-3, 2e-3))


def test_one_far_failure_leads_to_the_mode_that_it_belongs_to():
    inputs = {f"x{i}": sr.Normal(mean=0, std=1) for i in range(6)}
    problem = sr.Problem(lambda x: 1.0 * (abs(x[:, 0]) > 4), inputs, fails_above=0.5)
    random = Random(0, CPU)
    one_side = random.normal(60, 6).numpy()
    one_side[:, 0] = 4 + 0.3 * one_side[:, 0]
    x = [*one_side, *random.normal(20, 6).numpy(), [-4.5, 4, -4, 4, -4, 4]]
    method = RECIPES["svm"](final_samples=50_000, probes=0)
    with sr.Study(problem, method) as study:
        for _ in range(8):
            study.tell(x, problem.model(np.array(x)))
            x = study.ask(30)
        assert 0.7 < study.result().probability / (2 * stats.norm.sf(4)) < 1.4
