"""Finding the pieces: one more at a time, for as long as that predicts the runs better."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.process import coordinates_of
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.kriging.warps import START, Warp, WarpFamily
from surrogate_rare.surrogates.pieces.cliffs import divide, pieces_of, sides_of_a_step
from surrogate_rare.surrogates.pieces.propagation import Division, Piece, kernel_parts, propagate
from surrogate_rare.surrogates.pieces.splits import new_pieces
from surrogate_rare.tensors import to_numpy

MOST_PIECES = 16
SCREENING_ROUNDS = 5
ROUNDS = 12
FINALISTS = 2
GAIN = 4.0  # in nats, that one more piece must bring; and one an input, lest it be a mere facet


@dataclass(frozen=True)
class Frame:
    """How the pieces see the runs. `side` is 1 if the output is their least, and else -1.

    The `warp` is centred where failure begins, which is all that pieces in other units share.
    If it `is_cliff`, there are two pieces and then their edge.
    """

    side: float
    physical: bool
    warp: Warp
    is_cliff: bool = False

    def covers(self, values: np.ndarray) -> bool:
        warp = self.warp
        return warp.power == 1 or bool((warp.side * (values - warp.pole) > 0).all())


class Found(NamedTuple):
    frame: Frame
    division: Division
    y: np.ndarray
    score: float  # of the values in their own units

    @property
    def pieces(self) -> list[Piece]:
        return self.division.pieces


class PieceSearch:
    """On one set of runs."""

    def __init__(self, data: TrainingData) -> None:
        self.data, self.values = data, to_numpy(data.values)
        self._gain = GAIN + data.points.shape[1]
        self._seen = cache(self._as_seen)

    def afresh(self, single: Selection) -> Found:
        """Starts from one piece, in whichever frame a second one helps most."""
        starts = []
        for warp in self._warps(single):
            frame, everything = (
                Frame(1.0, single.fit.form.physical, warp),
                np.arange(len(self.values)),
            )
            one = self.fitted(frame, [Piece.through(self._y(frame), everything)], ROUNDS // 2)
            (piece,) = one.pieces
            turned = [replace(piece, targets=-piece.targets)]
            starts += [one, self.fitted(replace(frame, side=-1.0), turned, 1)]
        best = self._raced([each for start in starts for each in self._split(start)])
        return best or starts[0]

    def grown(self, found: Found, most: int) -> Found:
        """With up to `most` more pieces."""
        for _ in range(min(most, MOST_PIECES - len(found.pieces))):
            best = self._raced(self._split(found))
            if best is None or not self.beats(best, found):
                break
            found = best
        return found

    def with_newcomers(self, frame: Frame, pieces: list[Piece], alarm: float) -> Found:
        """After new runs. One that lies `alarm` deviations below all pieces may start its own."""
        before, y = self.fitted(frame, pieces, 1), self._y(frame)
        found, errors = self.fitted(frame, pieces, ROUNDS // 2), before.division.errors(y)
        odd = [run for run in errors.argsort()[:3] if errors[run] < -alarm]
        for count in range(1, min(len(odd), MOST_PIECES - len(pieces)) + 1):
            born = [Piece.through(y, run[None]) for run in odd[:count]]
            other = self.fitted(frame, [*pieces, *born], ROUNDS // 2)
            found = other if self.beats(other, found) else found
        return found

    def pruned(self, found: Found) -> Found:
        """The piece with the fewest runs is dropped, or joins another, if that does as well."""
        while len(pieces := found.pieces) > 1:
            owners = found.division.owners
            least, *others = found.division.shares.sum(1).argsort()
            tried = [[pieces[k] for k in others]]
            for other in others[: 2 * bool((owners == least).any())]:
                joined = Piece.through(found.y, np.flatnonzero(np.isin(owners, [least, other])))
                tried.append([joined, *(pieces[k] for k in others if k != other)])
            best = max((self.fitted(found.frame, each, ROUNDS) for each in tried), key=_score)
            if best.score < found.score - self._gain / 2:
                break
            found = best
        return found

    def reframed(self, found: Found, single: Selection) -> Found:
        """The same pieces, in other coordinates or under another warp if that is better."""
        own, owners = found.frame, found.division.owners
        frames = [replace(own, warp=warp) for warp in self._warps(single)]
        frames = [each for each in frames if each.warp.power != own.warp.power]
        frames += [replace(own, physical=not own.physical)] * (self.data.physical is not None)
        others = []
        for frame in frames:
            y = self._y(frame)
            pieces = [Piece.through(y, np.flatnonzero(owners == k)) for k in np.unique(owners)]
            others.append(self.fitted(frame, pieces, ROUNDS))
        return max([found, *others], key=_score)

    def fitted(self, frame: Frame, pieces: list[Piece], rounds: int) -> Found:
        y = self._y(frame)
        division = (divide if frame.is_cliff else propagate)(self.parts(frame), y, pieces, rounds)
        return Found(frame, division, y, division.score + frame.warp.log_slopes(self.values))

    def parts(self, frame: Frame) -> np.ndarray:
        return self._seen(frame.physical)[1]

    def cliff(self, single: Selection) -> Found | None:
        """In whichever frame a step shows best, if it shows in any."""
        found, fewest = [], self.data.points.shape[1] + 2
        for physical, warp in product({False, self.data.physical is not None}, self._warps(single)):
            y = self._y(frame := Frame(1.0, physical, warp, is_cliff=True))
            with suppress(FloatingPointError, np.linalg.LinAlgError):
                upper = sides_of_a_step(self.parts(frame), y)
                if upper is not None and fewest <= upper.sum() <= len(y) - fewest:
                    found.append(self.fitted(frame, pieces_of(y, upper), SCREENING_ROUNDS))
        for start in sorted(found, key=_score, reverse=True):
            with suppress(FloatingPointError, np.linalg.LinAlgError):
                return self.fitted(start.frame, start.pieces, ROUNDS)
        return None

    def beats(self, found: Found, other: Found) -> bool:
        return found.score > other.score + self._gain

    def _split(self, found: Found) -> Iterator[Found]:
        """The pieces that lose runs start afresh, since their variances have allowed for those."""
        frame, division, y, _ = found
        owners = division.owners
        for rows in new_pieces(self._seen(frame.physical)[0], y, division):
            pieces = [Piece.through(y, rows)]
            for k, piece in enumerate(division.pieces):
                if not (owners[rows] == k).any():
                    pieces.append(piece)
                elif len(left := np.setdiff1d(np.flatnonzero(owners == k), rows)):
                    pieces.append(Piece.through(y, left))
            yield self.fitted(frame, pieces, SCREENING_ROUNDS)

    def _raced(self, tried: Iterable[Found]) -> Found | None:
        finalists = sorted(tried, key=_score)[-FINALISTS:]
        done = (self.fitted(each.frame, each.pieces, ROUNDS) for each in finalists)
        return max(done, key=_score, default=None)

    def _warps(self, single: Selection) -> list[Warp]:
        """None, a logarithm, and whatever power of the distance from a pole suits one Kriging."""
        level = self.data.level
        families = (WarpFamily(name, self.values, level) for name in ("none", "log"))
        warps = [family.build(START) for family in families if family.applies]
        if single.fit.form.warp.endswith("pole") and single.fit.warp.power < 0.5:
            warps.append(single.fit.warp)
        origin = np.array([np.quantile(self.values, 0.1) if level is None else level])
        centred = [replace(warp, centre=0.0, spread=1.0) for warp in warps]
        return [replace(warp, centre=float(warp.forward(origin)[0])) for warp in centred]

    def _y(self, frame: Frame) -> np.ndarray:
        return frame.side * frame.warp.forward(self.values)

    def _as_seen(self, physical: bool) -> tuple[np.ndarray, np.ndarray]:
        with torch.no_grad():
            x = to_numpy(coordinates_of(self.data, physical)(self.data.points))
        return x, kernel_parts(x)


def _score(found: Found) -> float:
    return found.score
