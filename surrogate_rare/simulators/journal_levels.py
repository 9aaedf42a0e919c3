"""Which of a journal's levels holds the runs of each coarse model.

A level belongs to one model for good. So coarse models can be added, dropped, reordered or
changed, and the runs of one are never taken for those of another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from surrogate_rare.errors import InputError
from surrogate_rare.simulators.identity import Fingerprint

FACT, VERSION = "coarse", 1

Record = dict[str, Any]  # a model's `place` in its study's list, its `cost` and its `fingerprint`


@dataclass(frozen=True)
class Matched:
    """The stored `levels` of the given models, and the `records` of all levels from 1 on.

    `replaced` says, by place, what has changed in a model that gets a new level.
    """

    levels: list[int]
    records: list[Record]
    replaced: dict[int, list[str]]


def records_in(fact: Any) -> list[Record]:
    if fact and fact["version"] > VERSION:
        raise InputError("The journal was written by a later surrogate-rare. Upgrade this one.")
    return fact["levels"] if fact else []


def matched(
    records: list[Record], models: Sequence[tuple[Fingerprint, float]], *, accept_changes: bool
) -> Matched:
    """By fingerprint. A model that is run by hand has none, and goes by its cost or its place."""

    def is_open(model: Fingerprint, record: Record) -> bool:
        return accept_changes or not (model and record["fingerprint"]["parts"])

    def is_same(model: Fingerprint, record: Record) -> bool:
        known = record["fingerprint"]
        return bool(model and known["parts"]) and not model.changes_since(known)

    rules: list[Callable[[Fingerprint, float, int, Record], bool]] = [
        lambda model, cost, place, old: is_same(model, old) and old["place"] == place,
        lambda model, cost, place, old: is_same(model, old),
        lambda model, cost, place, old: (
            is_open(model, old) and (old["cost"], old["place"]) == (cost, place)
        ),
        lambda model, cost, place, old: is_open(model, old) and old["cost"] == cost,
        lambda model, cost, place, old: is_open(model, old) and old["place"] == place,
    ]
    levels: dict[int, int] = {}
    for rule in rules:
        for place, (model, cost) in enumerate(models, 1):
            for level, record in reversed(list(enumerate(records, 1))):
                is_free = place not in levels and level not in levels.values()
                if is_free and rule(model, cost, place, record):
                    levels[place] = level
    left = {old["place"]: old for at, old in enumerate(records, 1) if at not in levels.values()}
    updated, replaced = [record | {"place": None} for record in records], {}
    for place, (model, cost) in enumerate(models, 1):
        if place not in levels:
            updated.append({"fingerprint": model.record()})
            levels[place] = len(updated)
            if place in left:
                replaced[place] = model.changes_since(left[place]["fingerprint"])
        record = updated[levels[place] - 1]
        known = record["fingerprint"]
        record.update(place=place, cost=cost, fingerprint=model.record(known) if model else known)
    return Matched([levels[place] for place in sorted(levels)], updated, replaced)
