import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare import active_learning as rules
from surrogate_rare.active_learning.criteria import Context
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.result import Step


class Plane:
    is_joint = True

    def predict(self, points):
        return 3 - points[:, 0], torch.full_like(points[:, 0], 0.01)


def situation(probabilities=(1e-3,), widths=(1.0,), scores=(0.0,)):
    grid = torch.linspace(2, 7, 50_001, dtype=torch.float64)
    region = Region(grid[:, None], torch.tensor(stats.norm.pdf(grid)) * 1e-4)
    context = Context(Plane(), region, grid[:0, None], 2.0, None)
    history = [Step(n, p, None) for n, p in enumerate(probabilities)]
    return rules.Situation(history, widths, 0.05, context, lambda: torch.tensor(scores))


def test_bounds_are_those_of_the_shifted_surrogate():
    gap = (stats.norm.sf(2.98) - stats.norm.sf(3.02)) / stats.norm.sf(3)
    for of, exact in (("probability", gap), ("beta", 0.04 / 3)):
        assert rules.BandWidth(1.02 * exact, of).is_met(situation())
        assert not rules.BandWidth(0.98 * exact, of).is_met(situation())


def test_stability_needs_enough_steps_that_agree_and_are_not_zero():
    assert rules.Stability(0.05).is_met(situation([9e-3, 1.02e-3, 0.98e-3, 1e-3]))
    assert not rules.Stability(0.05).is_met(situation([1e-3, 1e-3]))
    assert not rules.Stability(0.05).is_met(situation([1.1e-3, 1e-3, 1e-3]))
    assert rules.Stability(0.05, "beta").is_met(situation([1.1e-3, 1e-3, 1e-3]))
    assert not rules.Stability(0.05).is_met(situation([0.0, 0.0, 0.0]))


def test_threshold_width_and_combinations():
    state = situation(widths=[0.2, 0.04, 0.03], scores=[-3.0, -2.1])
    met, unmet = rules.CriterionThreshold(-2), rules.CriterionThreshold(-2.5)
    assert met.is_met(state) and not unmet.is_met(state)
    assert rules.IntervalWidth(2).is_met(state) and not rules.IntervalWidth(3).is_met(state)
    assert rules.AnyOf(met, unmet).is_met(state) and not rules.AllOf(met, unmet).is_met(state)
    assert not rules.WholeBudget().is_met(state)


def test_bad_rules_are_refused():
    for build in (rules.AllOf, lambda: rules.BandWidth(of="p"), lambda: rules.Stability(steps=1)):
        with pytest.raises(sr.InputError):
            build()
