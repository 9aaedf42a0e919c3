"""How far the probability rests on the family that was fitted to an input's measurements."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.inputs.fitted import Fitted
from surrogate_rare.inputs.marginal import Marginal
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.inputs.truncated import Truncated
from surrogate_rare.result import Result
from surrogate_rare.sensitivity.failure import weighted_failures
from surrogate_rare.sensitivity.indices import Indices
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

FEWEST_EFFECTIVE = 50  # points, once they are weighed for another family


@dataclass(frozen=True)
class Alternative:
    family: str
    weight: float
    law: Marginal


def fitted_inputs(space: InputSpace) -> dict[str, Fitted]:
    laws = {name: getattr(law, "parent", law) for name, law in space.laws.items()}
    return {name: law for name, law in laws.items() if isinstance(law, Fitted)}


def alternatives(space: InputSpace, name: str) -> Iterator[Alternative]:
    """For a fitted input, cut where its own law is."""
    own = space.laws[name]
    for family, (weight, law) in fitted_inputs(space)[name].alternatives().items():
        if not isinstance(own, Truncated):
            yield Alternative(family, weight, law)
        elif own.high > law.support()[0]:
            ends = {"low": own.low, "high": own.high}
            cuts = {key: end for key, end in ends.items() if math.isfinite(end)}
            yield Alternative(family, weight, Truncated(law, **cuts))


def probability_by_family(result: Result) -> Indices:
    """The probability if one `sr.Fitted` input had each plausible family: `found["normal"]["e"]`.

    It weighs the study's failures anew, and makes no run. `details["weights"]` says by input how
    well each family explains the data, and `details["rough"]` which figures rest on few points.
    """
    space, points, weights, warnings = weighted_failures(result)
    if not (names := list(fitted_inputs(space))):
        raise InputError("probability_by_family needs an input that is sr.Fitted.")
    z = to_tensor(space.scores_of(space.as_points(points)), CPU)
    measures: dict[str, dict[str, float]] = {}
    odds: dict[str, dict[str, float]] = {name: {} for name in names}
    rough: dict[str, list[str]] = {name: [] for name in names}
    for name in names:
        own, x, moved = space.laws[name], points[name], z.clone()
        assert isinstance(own, Marginal)
        for each in alternatives(space, name):
            scores = np.nan_to_num(each.law.to_standard(x))
            moved[:, list(space.laws).index(name)] = to_tensor(scores, CPU)
            tied = space.dependence.log_density(moved) - space.dependence.log_density(z)
            shares = weights * np.exp(each.law.logpdf(x) - own.logpdf(x) + to_numpy(tied))
            found = min(result.probability * float(shares.sum()), 1.0)
            measures.setdefault(each.family, dict.fromkeys(names, math.nan))[name] = found
            odds[name][each.family] = each.weight
            if not shares.sum() ** 2 > FEWEST_EFFECTIVE * (shares @ shares):
                rough[name].append(each.family)
        if rough[name]:
            warnings += (
                f"As {' or '.join(rough[name])}, {name} would fail where this study has few "
                "points, so that figure may be far too low. Run the study with that family.",
            )
    details = {"weights": odds, "rough": rough}
    return Indices(method="families", measures=measures, details=details, warnings=warnings)
