"""Support vector machines, trained by scikit-learn and evaluated in torch."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sklearn import svm
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from surrogate_rare.errors import InputError, require_number
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.classifier import FOLDS, ScoringSurrogate, folds_of
from surrogate_rare.surrogates.kriging.covariance import correlation, squared_distances
from surrogate_rare.tensors import to_numpy, to_tensor

LENGTHS = (2.0, 4.0, 1.0, 0.5)  # times the root of the dimension; the first wins a tie
GROSS_ERROR = 3.0  # margins on the wrong side
CLEAR_LEAD = 1.0  # in standard deviations of the inputs
MOST_ITERATIONS = 100_000  # runs that hug the boundary make the last digits very slow


@dataclass(frozen=True, repr=False)
class Machine:
    """A sum of Gaussian kernels on the support vectors, which are the `rows` of `points`.

    Away from the boundary that sum may sag towards 0, however many runs agree there. So wherever
    one class is clearly the nearer, the score also moves its way, by `slope` for each unit of lead.
    """

    points: Tensor
    rows: list[int]
    coefficients: Tensor
    intercept: float
    length: float
    unit: float
    searched_at: int
    held_out: Tensor
    failed: list[int] = field(default_factory=list)
    slope: float = 0.0

    def __repr__(self) -> str:
        kind = "SVR" if self.unit else "SVM"
        return f"{kind}({len(self.points)} points, {len(self.rows)} support vectors)"

    def __call__(self, points: Tensor) -> Tensor:
        squared = squared_distances(points / self.length, self.points[self.rows] / self.length)
        score = correlation("gaussian", squared) @ self.coefficients + self.intercept
        if self.slope:
            to_failed, to_safe = (_distances(points, runs) for runs in self._classes)
            score += self.slope * torch.nn.functional.softshrink(to_failed - to_safe, CLEAR_LEAD)
        return score[None]

    @cached_property
    def _classes(self) -> tuple[Tensor, Tensor]:
        failed = torch.zeros_like(self.points[:, 0], dtype=torch.bool)
        failed[self.failed] = True
        return self.points[failed], self.points[~failed]

    def typical_slope(self) -> float:
        """The median gradient at one class's support vectors: the other's may lie on the sag."""
        vectors = self.points[self.rows] / self.length
        terms = correlation("gaussian", squared_distances(vectors, vectors)) * self.coefficients
        slopes = (terms @ vectors - terms.sum(1, keepdim=True) * vectors).norm(dim=1) / self.length
        safe = self.coefficients > 0
        return float(max(slopes[safe].median(), slopes[~safe].median()))

    def state(self) -> dict[str, Any]:
        names = ("rows", "intercept", "length", "unit", "searched_at", "failed", "slope")
        return {"coefficients": self.coefficients.tolist()} | {n: getattr(self, n) for n in names}


def _errs(model: svm.SVC, points: Tensor, classes: np.ndarray) -> bool:
    return (classes * model.decision_function(to_numpy(points))).min() < -GROSS_ERROR


def _distances(points: Tensor, runs: Tensor) -> Tensor:
    """To the nearest run."""
    nearest = torch.addmm(runs.square().sum(1), points, runs.T, alpha=-2).amin(1)
    return (nearest + points.square().sum(1)).clamp_min(0).sqrt()


@dataclass(frozen=True, kw_only=True)
class SVM(ScoringSurrogate):
    """Support vector classification with a Gaussian kernel. It uses only each run's class.

    Args:
        length: The kernel's, in standard deviations of the inputs. By default cross-validation
            chooses it, each time the runs have grown by a quarter.
        penalty: The cost of a run inside the margin, scikit-learn's C.
    """

    length: float | None = None
    penalty: float = 1e5

    def __post_init__(self) -> None:
        for name, value in (("length", self.length), ("penalty", self.penalty)):
            optional = name == "length" and value is None
            if not optional and require_number(name, value) <= 0:
                raise InputError(f"{name} must be above 0, not {value!r}.")

    def train(self, points: Tensor, margins: Tensor, previous: Any, random: Random) -> Machine:
        searched_at = len(points)
        lengths = [self.length] if self.length else [n * points.shape[1] ** 0.5 for n in LENGTHS]
        recent = isinstance(previous, Machine) and len(points) < 1.25 * previous.searched_at
        if recent and not self.length:
            lengths, searched_at = [previous.length], previous.searched_at
        tried = ((self._held_out(points, margins, length), length) for length in lengths)
        held_out, length = min(tried, key=lambda each: self._loss(each[0], margins))
        machine = self._fit(points, margins, length, self._unit(margins))
        if not machine.unit:
            failed = (margins < 0).nonzero()[:, 0].tolist()
            machine = replace(machine, failed=failed, slope=machine.typical_slope())
        return replace(machine, searched_at=searched_at, held_out=held_out)

    def machine(self, points: Tensor, margins: Tensor) -> Machine:
        """The textbook one: no cross-validation, and no help far from the boundary."""
        length = self.length or points.shape[1] ** 0.5
        return self._fit(points, margins, length, self._unit(margins))

    def rebuild(self, points: Tensor, state: dict[str, Any]) -> Machine:
        fields: dict[str, Any] = state | {"coefficients": points.new_tensor(state["coefficients"])}
        return Machine(points, **fields)

    def _held_out(self, points: Tensor, margins: Tensor, length: float) -> Tensor:
        folds, scores = folds_of(margins, FOLDS), torch.full_like(margins, math.nan)
        for fold in range(FOLDS):
            out = folds == fold
            if out.any() and len((margins[~out] < 0).unique()) == 2:
                machine = self._fit(points[~out], margins[~out], length, self._unit(margins))
                scores[out] = machine(points[out])[0]
        return scores

    def _fit(self, points: Tensor, margins: Tensor, length: float, unit: float) -> Machine:
        options = {"C": self.penalty, "gamma": 0.5 / length**2, "max_iter": MOST_ITERATIONS}
        model = svm.SVR(epsilon=1e-3, **options) if unit else svm.SVC(random_state=0, **options)
        targets = to_numpy(margins) / unit if unit else np.where(to_numpy(margins) < 0, -1, 1)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(to_numpy(points), targets)
            # A fit that was cut off can be wrong everywhere. A softer margin settles sooner.
            while not unit and model.fit_status_ and _errs(model, points, targets) and model.C > 1:
                model.set_params(C=model.C / 10).fit(to_numpy(points), targets)
        coefficients = to_tensor(model.dual_coef_[0], points.device)
        rows, intercept = model.support_.tolist(), float(model.intercept_[0])
        return Machine(points, rows, coefficients, intercept, length, unit, 0, margins[:0])

    def _unit(self, margins: Tensor) -> float:
        return 0.0

    def _loss(self, held_out: Tensor, margins: Tensor) -> float:
        return float(((held_out < 0) != (margins < 0))[~held_out.isnan()].sum())


@dataclass(frozen=True, kw_only=True)
class SVR(SVM):
    """Support vector regression on the output's values, with the options of `SVM`."""

    penalty: float = 1e3

    def _unit(self, margins: Tensor) -> float:
        return float(margins.abs().max())

    def _loss(self, held_out: Tensor, margins: Tensor) -> float:
        return float((held_out - margins / self._unit(margins)).abs().sqrt().nansum())
