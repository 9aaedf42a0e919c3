"""What an answer says of the noise: its size, its two readings, and its tail."""

from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from surrogate_rare.active_learning.belief.models import outputs_of
from surrogate_rare.active_learning.belief.noise import unseen_inputs
from surrogate_rare.active_learning.belief.output import OutputFit
from surrogate_rare.active_learning.belief.system.array import Shared
from surrogate_rare.active_learning.interval.final import final_readings
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import Estimate, WeightedPoints
from surrogate_rare.result import Status
from surrogate_rare.surrogates.base import in_output_units
from surrogate_rare.surrogates.noise.process import NoisyProcess
from surrogate_rare.tensors import to_numpy

NOT_NORMAL = 3.0  # standard errors of its skew and tails; normal noise seldom gives more than 2
UNSEEN_SHARE = 0.2  # of the failures, that may need more extreme noise than the runs have shown
TIED_SHARE = 0.2  # of the runs, that may have one and the same output


def with_noise_described(estimate: Estimate, step: Step) -> Estimate:
    """Its failures also lose the column that stood for the noise."""
    runs, found = step.runs, estimate.failures
    if not (runs.noise and step.is_fitted):
        return estimate
    dimension, points = runs.space.dimension, runs.landmarks[:10]
    if found is not None:
        estimate = replace(estimate, failures=replace(found, points=found.points[:, :dimension]))
        if float(found.weights.sum()) > 0:
            points = found.points[runs.random("noise").resample(found.weights, 200), :dimension]
    sizes = {label: _size(each, points) for label, each in outputs_of(step.fit).items()}
    known = {label: size for label, size in sizes.items() if size is not None}
    if not known:
        return estimate
    notes = [_both_readings(step, known, estimate)] if runs.noise == "both" else []
    if unseen_inputs(step.fit):
        notes += _on_the_law(step, found)
        if _has_ties(step):
            notes.append(
                "Many runs gave one and the same output, which noise about a smooth mean does "
                "not. Return a quantity that varies by degrees, or use a sampling method."
            )
            if estimate.status is not Status.IN_PROGRESS:
                estimate = replace(estimate, status=Status.UNRELIABLE)
    details = {**estimate.details, "noise": known.get("", known)}
    return replace(estimate, warnings=(*notes, *estimate.warnings), details=details)


def _size(output: OutputFit | Shared, points: Tensor) -> float | None:
    """The standard deviation in the output's units, at the median of these points."""
    if isinstance(output, Shared):
        best = output.kriging.best
        means, reach = best.predict(points)[0], best.process.noise**0.5 * best.scales
        sizes = (best.warp.inverse(means + reach) - best.warp.inverse(means - reach)) / 2
        return float(sizes[:, output.focus].median())
    if not isinstance(model := output.predictor, NoisyProcess):
        return None
    mean = model.mean(points)
    std = model.size.std(points, mean)
    return float(np.median(in_output_units(model, to_numpy(mean), to_numpy(std))[1]))


def _both_readings(step: Step, sizes: dict[str, float], estimate: Estimate) -> str:
    shown = [f"{size:.2g}" + f" for {label}" * bool(label) for label, size in sizes.items()]
    text = (
        f"The output is noisy, with a standard deviation of about {', '.join(shown[:4])} where "
        "failure is likely. The interval covers both readings. Say which holds: noise='numerical' "
        "if it is the solver's error, or noise='physical' if the randomness is real and counts."
    )
    (first, *_, last) = final_readings(step).assessments
    is_plain = estimate.level is None and not (step.runs.mirrored or step.runs.crashed.any())
    if is_plain and unseen_inputs(step.fit) and first.probability:
        without = estimate.probability * last.probability / first.probability
        text += f" The estimate counts it, and would be {without:.2g} without."
    return text


def _on_the_law(step: Step, failures: WeightedPoints | None) -> list[str]:
    (output,) = outputs_of(step.fit).values()
    assert isinstance(output, OutputFit) and isinstance(output.predictor, NoisyProcess)
    notes, size = [], len(output.runs.training.values)
    if output.predictor.law.oddness > NOT_NORMAL:
        notes.append("The noise is not normal, so its law was estimated from the runs.")
    if failures is not None and float(failures.weights.sum()) > 0:
        unseen = failures.points[:, -1].abs() > -special.ndtri(1 / (size + 1))
        if (share := float(failures.weights[unseen].sum() / failures.weights.sum())) > UNSEEN_SHARE:
            notes.append(
                f"{share:.0%} of the failures take more extreme noise than {size} runs can show, "
                "so the answer rests on extending its tail. If you can, make the simulator's main "
                "random draws inputs of the problem."
            )
    return notes


def _has_ties(step: Step) -> bool:
    values = step.runs.training.values
    most = int(torch.unique(values, return_counts=True)[1].max())
    return most > max(TIED_SHARE * len(values), 2)
