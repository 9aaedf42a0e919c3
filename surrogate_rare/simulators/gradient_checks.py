"""Whether a model's gradient agrees with its values, judged on pairs of runs a short step apart.

Over a short step, the rise is the mean of what the slopes at its two ends predict. Even across a
kink it lies between the two. A pair that is in any doubt is followed by two more, which outvote a
jump, and together show what is wrong.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.simulators.runs import Runs

STEP = 0.04  # in standard deviations, along the input that moves most
PATTERNS = 24
DOUBTFUL = 0.005  # of a typical rise: so little, that a wrong gradient seldom passes by chance
WRONG = 0.05  # an adjoint may be off by less than this, and still be worth having
TRIAL = 3  # pairs, of which most must be wrong


def steps(dimension: int) -> np.ndarray:
    """(PATTERNS, dimension). Each moves every input, and no two inputs alike."""
    phases = np.outer(np.sqrt(2.5 + np.arange(PATTERNS)), (3.0 + np.arange(dimension)) ** 2)
    found = np.copysign(0.4 + 0.6 * (phases * 0.618 % 1), np.sin(phases))
    return STEP * found / np.abs(found).max(axis=1, keepdims=True)


def telling_step(slopes: np.ndarray, number: int) -> np.ndarray:
    """The step of the check with this `number`, along which the `slopes` (k, d) cancel least."""
    choices = steps(slopes.shape[1])[number % TRIAL :: TRIAL]
    sizes = np.linalg.norm(slopes, axis=1).clip(1e-300)
    return choices[(np.abs(choices @ slopes.T) / sizes).min(axis=1).argmax()]


@dataclass(frozen=True)
class Pairs:
    """The `moves` (k, d), the `rises` (k,) over them, and the `slopes` (k, 2, d) at their ends.

    A rise may be off by `rounding`.
    """

    moves: np.ndarray
    rises: np.ndarray
    slopes: np.ndarray
    rounding: float = 0.0

    @cached_property
    def _terms(self) -> np.ndarray:
        return self.slopes.mean(axis=1) * self.moves

    @cached_property
    def _scales(self) -> np.ndarray:
        return np.maximum(np.linalg.norm(self._terms, axis=1), np.abs(self.rises)).clip(1e-300)

    @cached_property
    def _misfits(self) -> np.ndarray:
        return (np.abs(self._terms.sum(axis=1) - self.rises) - self.rounding) / self._scales

    @cached_property
    def _trials(self) -> list[slice]:
        found: list[slice] = []
        for pair in np.flatnonzero(self._misfits > DOUBTFUL).tolist():
            if not found or pair >= found[-1].stop:
                found.append(slice(pair, pair + TRIAL))
        return found

    @property
    def n_wanted(self) -> int:
        """How many more pairs it takes to settle a doubt."""
        is_open = self._trials and self._lost is None
        return max(self._trials[-1].stop - len(self.rises), 0) if is_open else 0

    @cached_property
    def _lost(self) -> slice | None:
        leeway = np.abs((np.diff(self.slopes, axis=1)[:, 0] * self.moves).sum(axis=1)) / 2
        wrong = self._misfits - leeway / self._scales > WRONG
        whole = (each for each in self._trials if each.stop <= len(self.rises))
        return next((each for each in whole if wrong[each].sum() > TRIAL / 2), None)

    def fault(self, names: Sequence[str] = ()) -> str | None:
        """What is wrong, if anything. With `names` for the inputs, it may blame some of them."""
        if (trial := self._lost) is None:
            return None
        predicted, causes = zip(*self._explanations(trial, names), strict=True)
        misfits = np.abs(np.array(predicted) - self.rises[trial]).max(axis=1) - self.rounding
        misfits /= np.abs(self.rises[trial]).max().clip(1e-300)
        # Among many explanations one will fit by chance, so a simpler one may fit a little worse.
        if (fits := misfits < min(max(2 * misfits.min(), DOUBTFUL / 5), 2 * DOUBTFUL)).any():
            return causes[fits.argmax()]
        return "check its sign, its units and the order of its inputs, or the output may be noisy"

    def _explanations(self, trial: slice, names: Sequence[str]) -> Iterator[tuple[np.ndarray, str]]:
        """The rises under each likely slip, the simplest first."""
        terms, moves, rises = self._terms[trial], self.moves[trial], self.rises[trial]
        slopes, total = self.slopes[trial].mean(axis=1), terms.sum(axis=1)
        yield -total, "its sign is wrong"
        factor = _factor(total, rises)
        yield factor * total, f"it {_scaled(factor)}"
        if len(names) > 2:
            yield (slopes[:, ::-1] * moves).sum(axis=1), "its inputs are in reverse order"
        for one in range(len(names)):
            swaps = (slopes[:, one, None] - slopes) * (moves - moves[:, one, None])
            other = int(np.abs(swaps - (rises - total)[:, None]).max(axis=0).argmin())
            if other > one:
                cause = f"the slopes for {names[one]} and {names[other]} are in the wrong order"
                yield total + swaps[:, other], cause
        for own, name in zip(terms.T, names, strict=False):
            factor = _factor(own, rises - total + own)
            yield total + (factor - 1) * own, f"the slope for {name} {_scaled(factor)}"


def _factor(predicted: np.ndarray, true: np.ndarray) -> float:
    return float(predicted @ true / max(predicted @ predicted, 1e-300))


def _scaled(factor: float) -> str:
    if abs(factor + 1) < WRONG:
        return "has the wrong sign"
    return f"would have to be multiplied by {factor:.3g}, so check its units"


def refusal(fault: str, output: str = "") -> str:
    return (
        f"The gradient{output and f' of {output}'} contradicts the runs' values: {fault}. It is "
        "not used, and the answer rests on the values alone."
    )


def missing_gradients(runs: Runs, space: InputSpace) -> tuple[str, ...]:
    """A warning, if any run that has its values lacks a slope for a continuous random input."""
    if runs.gradients is None:
        return ()
    needed = [at for axis, at in enumerate(space.random_columns) if axis not in space.states.laws]
    width = sum(space.names.inputs.values())
    sloped = np.isfinite(runs.gradients[..., needed]).all(axis=2)
    # An output that never has one was not meant to, unless none has.
    meant = sloped.any(axis=0) | ~sloped.any()
    if not (count := int((~sloped & ~np.isnan(runs.flat))[:, meant].any(axis=1).sum())):
        return ()
    return (
        f"{count} of {len(runs)} runs gave no gradient that could be used: it was missing, held "
        f"NaN, or had the wrong shape. It needs {width} slopes for each point and output, in the "
        "order of the inputs. The values of those runs are kept.",
    )
