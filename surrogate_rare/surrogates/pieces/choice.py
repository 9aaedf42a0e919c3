"""Whether pieces serve better than one Kriging, by how well each predicts the runs left out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.search import Choices
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.pieces.predictor import Piecewise, are_in_mixed_units
from surrogate_rare.surrogates.pieces.search import MOST_PIECES, Found, PieceSearch
from surrogate_rare.tensors import to_numpy

GROWTH = 1.25  # of the runs, between two searches
MOST_RUNS = 500  # beyond which a search from nothing takes too long
NEARLY_EXACT = 0.01  # of the values' spread: Kriging with no larger error has met no kink
ALARM = 4.0  # standard deviations
# In nats a run. A piece with few runs leaves much in doubt, so pieces pay only if far more precise.
MOST_GAIN = 4.0  # that one run may count for or against them
LEAD_TO_ADOPT, LEAD_TO_KEEP = 2.2, 1.2
LEAD_IN_MIXED_UNITS = -1.5  # a warp lets Kriging follow the smallest piece, but not the others
LOOKS = 5  # runs beside a lone one
HOPELESS = -0.3  # two pieces that are this far behind are not helped by more


def one_or_pieces(
    data: TrainingData, choices: Choices, previous: Selection | Piecewise | None
) -> Selection | Piecewise:
    search, found = PieceSearch(data), None
    if isinstance(previous, Piecewise):
        state = previous.single
        with _if_it_can_be_computed():
            if previous.frame.covers(search.values) and (pieces := previous.carried_over(data)):
                found = search.with_newcomers(previous.frame, pieces, ALARM)
                if _stands(found, data) and len(data.values) < GROWTH * state["searched_at"]:
                    return Piecewise(found.frame, found.pieces, data, state)
        single = Selection.of(data, choices, Selection.from_state(state, data, choices))
    else:
        single = Selection.of(data, choices, previous)
        if not _is_worth_a_search(single, previous):
            return single
    with _if_it_can_be_computed():
        least = LEAD_TO_KEEP if found else LEAD_TO_ADOPT
        found = _searched(search, single, found)
        least = LEAD_IN_MIXED_UNITS if _has_mixed_units(found) else least
        if _stands(found, data) and _lead(found, single) > least:
            state = single.state() | {"searched_at": len(data.values)}
            return Piecewise(found.frame, found.pieces, data, state)
    return single


@contextmanager
def _if_it_can_be_computed() -> Iterator[None]:
    """Values may span too many decades for any piece. One Kriging, with its warps, then serves."""
    with (
        suppress(np.linalg.LinAlgError, FloatingPointError),
        np.errstate(all="raise", under="ignore"),
    ):
        yield


def _searched(search: PieceSearch, single: Selection, found: Found | None) -> Found:
    if found:
        found = search.grown(search.pruned(found), 2)
    else:
        found = search.afresh(single)
        if _lead(found, single) < HOPELESS and not _has_mixed_units(found):
            return found
        found = search.grown(found, MOST_PIECES)
    return search.reframed(found, single)


def _stands(found: Found, data: TrainingData) -> bool:
    """A piece with one run may be a glitch. It is, if the runs that went to look have missed it."""
    owners = found.division.owners
    counts = np.bincount(owners)
    for k in np.flatnonzero(counts == 1):
        run = int(np.argmax(owners == k))
        nearest = (data.points - data.points[run]).norm(dim=1).argsort()[1 : LOOKS + 1]
        if (nearest > max(run, data.points.shape[1] + 8)).all():
            return False
    return int((counts > 1).sum()) > 1 or _has_mixed_units(found)


def _has_mixed_units(found: Found) -> bool:
    return are_in_mixed_units(found.frame, found.y, found.division.owners)


def _is_worth_a_search(single: Selection, previous: Selection | None) -> bool:
    """Each time that the runs have grown by a quarter, or one of them was far from its forecast."""
    size, dimension = single.x.shape
    if not 1.5 * dimension + 8 <= size <= MOST_RUNS or single.searched_at < size:
        return False
    if float((single.targets - single.leave_one_out()[0]).abs().max()) < NEARLY_EXACT:
        return False
    if previous is None:
        return True
    if len({math.floor(math.log(each, GROWTH)) for each in (size, previous.searched_at)}) > 1:
        return True
    new = slice(len(previous.x), None)
    mean, std = map(to_numpy, previous.predict(single.data.points[new]))
    latents = previous.to_latent(to_numpy(single.data.values[new]))
    return bool((np.abs(latents - mean) > 2 * ALARM * std).any())


def _lead(found: Found, single: Selection) -> float:
    """Over the later half of the runs, which lie where the answer is decided."""
    values = to_numpy(single.data.values)
    mean, std = map(to_numpy, single.leave_one_out())
    own = -(((to_numpy(single.targets) - mean) / std) ** 2 + math.log(2 * math.pi)) / 2 - np.log(
        std
    )
    units = [  # the log of the one's latent unit in the other's
        found.frame.warp.log_slopes(each) - single.fit.warp.log_slopes(each)
        for each in values[:, None]
    ]
    gains = np.nan_to_num(found.division.log_densities - own + units)
    return float(gains.clip(-MOST_GAIN, MOST_GAIN)[len(values) // 2 :].mean())
