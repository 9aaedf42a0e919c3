"""Whether pieces serve better than one Kriging, by how well each predicts the runs left out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy import stats

from surrogate_rare.surrogates.base import TrainingData, misses
from surrogate_rare.surrogates.contest import lead
from surrogate_rare.surrogates.kriging.search import Choices
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.pieces.cliff_predictor import EDGE, Cliff
from surrogate_rare.surrogates.pieces.cliffs import has_a_gap
from surrogate_rare.surrogates.pieces.predictor import Piecewise, are_in_mixed_units
from surrogate_rare.surrogates.pieces.search import MOST_PIECES, ROUNDS, Found, PieceSearch
from surrogate_rare.tensors import to_numpy, to_tensor

GROWTH = 1.25  # of the runs, between two searches
MOST_RUNS = 500  # beyond which a search from nothing takes too long
SHORT_STUDY = 120  # runs, up to which a cliff is sought with each search of forms
NEARLY_EXACT = 0.01  # of the values' spread: Kriging with no larger error has met no kink
ALARM = 4.0  # standard deviations
# In nats a run. A piece with few runs leaves much in doubt, so pieces pay only if far more precise.
LEAD_TO_ADOPT, LEAD_TO_KEEP = 2.2, 1.2
LEAD_IN_MIXED_UNITS = -1.5  # a warp lets Kriging follow the smallest piece, but not the others
LEAD_WITH_A_GAP = -1.0  # the runs that then look for the edge will soon tell
LOOKS = 5  # runs beside a lone one
HOPELESS = -0.3  # two pieces that are this far behind are not helped by more


def one_or_pieces(
    data: TrainingData, choices: Choices, previous: Selection | Piecewise | None
) -> Selection | Piecewise:
    search, kept = PieceSearch(data), None
    if isinstance(previous, Piecewise):
        state = previous.single
        with _if_it_can_be_computed():
            kept = _carried_over(search, previous)
            if (
                kept
                and _is_sound(kept, previous, data)
                and len(kept.y) < GROWTH * state["searched_at"]
            ):
                return _predictor(kept, data, state)
        single = Selection.of(data, choices, Selection.from_state(state, data, choices))
    else:
        single = Selection.of(data, choices, previous)
        size, dimension = single.x.shape
        if not 1.5 * dimension + 8 <= size <= MOST_RUNS or single.searched_at < size:
            return single
    with _if_it_can_be_computed():
        is_due = isinstance(previous, Piecewise) or _is_worth_a_search(single, previous)
        # Kriging may pass smoothly, and wrongly, from one side of a cliff to the other.
        cliff = search.cliff(single) if is_due or len(data.values) <= SHORT_STUDY else None
        is_due = is_due or (cliff is not None and has_a_gap(cliff.division, cliff.y))
        if is_due and (found := _winner(search, single, kept, cliff)):
            return _predictor(found, data, single.state() | {"searched_at": len(data.values)})
    return single


def pieces_from_state(state: dict[str, Any], data: TrainingData) -> Piecewise:
    return (Cliff if state["frame"].get("is_cliff") else Piecewise).from_state(state, data)


def _predictor(found: Found, data: TrainingData, single: dict[str, Any]) -> Piecewise:
    return (Cliff if found.frame.is_cliff else Piecewise)(found.frame, found.pieces, data, single)


def _carried_over(search: PieceSearch, previous: Piecewise) -> Found | None:
    frame, pieces = previous.frame, previous.carried_over(search.data)
    if not (frame.covers(search.values) and pieces):
        return None
    if not frame.is_cliff:
        return search.with_newcomers(frame, pieces, ALARM)
    return search.fitted(frame, pieces, ROUNDS // 2) if len(pieces) > EDGE else None


def _is_sound(kept: Found, previous: Piecewise, data: TrainingData) -> bool:
    """A cliff has no room for a run that fits neither side."""
    if not kept.frame.is_cliff:
        return _stands(kept, data)
    new = data.new_since(previous.data)
    errors = previous.errors(data.points[new], to_tensor(kept.y, data.points.device)[new])
    return bool((errors.abs() < 2 * ALARM).all())


def _winner(
    search: PieceSearch, single: Selection, kept: Found | None, cliff: Found | None
) -> Found | None:
    """Pieces or a cliff, if either serves better than the `single` Kriging."""
    least = LEAD_TO_KEEP if kept else LEAD_TO_ADOPT
    if kept and kept.frame.is_cliff:
        cliff = max(filter(None, (kept, cliff)), key=lambda each: each.score)
        kept = None  # so the search for kinks starts afresh
    found = _searched(search, single, kept)
    if cliff and search.beats(cliff, found):
        is_clear = has_a_gap(cliff.division, cliff.y)
        if _lead(cliff, single) > least or (
            is_clear and _lead(cliff, single, NEARLY_EXACT) > LEAD_WITH_A_GAP
        ):
            return cliff
    least = LEAD_IN_MIXED_UNITS if _has_mixed_units(found) else least
    return found if _stands(found, search.data) and _lead(found, single) > least else None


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
    size = len(single.x)
    if float((single.targets - single.leave_one_out()[0]).abs().max()) < NEARLY_EXACT:
        return False
    if previous is None:
        return True
    if len({math.floor(math.log(each, GROWTH)) for each in (size, previous.searched_at)}) > 1:
        return True
    new = single.data.new_since(previous.data)
    gaps, std = misses(previous, single.data.points[new], single.data.values[new])
    return bool((gaps > 2 * ALARM * std).any())


def _lead(found: Found, single: Selection, finest: float = 1e-300) -> float:
    """Neither gains from an error below the `finest`, as a share of the values' spread."""
    values = to_numpy(single.data.values)
    mean, std = map(to_numpy, single.leave_one_out())
    own = stats.norm.logpdf(to_numpy(single.targets), mean, std)
    units = [  # the log of the one's latent unit in the other's
        found.frame.warp.log_slopes(each) - single.fit.warp.log_slopes(each)
        for each in values[:, None]
    ]
    most = stats.norm.logpdf(0, scale=finest)
    return lead((found.division.log_densities + units).clip(max=most), own.clip(max=most))
