"""Measure the default method's interval when a study is cut short, and when it ends.

python benchmarks/cut_offs.py [--first-seed 9000] [--seeds 300] [--share 0/2]

Every third problem is from `generated_rough.py`, and the others from `generated_problems.py`. Each
study is run to every budget in turn, on one journal. Rows are kept in build/ as they finish.
"""

import argparse
import json
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import generated_problems
import generated_rough
import numpy as np
from wrong_answers import confidently_wrong

import surrogate_rare as sr

BUDGETS = (30, 70, 150, 300)


def generate(number: int) -> generated_problems.Generated:
    if number % 3 == 0:
        return generated_rough.generate(number // 3)
    return generated_problems.generate(number - number // 3 - 1)


def measure(number: int, budgets: list[int]) -> dict:
    made, start, found = generate(number), time.process_time(), []
    with tempfile.TemporaryDirectory() as folder:
        options = {"seed": number, "progress": False, "journal": Path(folder) / "runs.sqlite"}
        for budget in budgets:
            if (
                not found
                or found[-1].status == "budget_spent"
                or found[-1].n_calls >= budgets[len(found) - 1]
            ):
                found.append(sr.estimate(made.problem, budget=budget, **options))
            else:
                found.append(found[-1])
    return {
        "number": number,
        "family": made.family if made.misleading else "smooth",
        "inputs": made.problem.space.dimension,
        "ends": [[end / made.probability for end in each.interval] for each in found],
        "errors": [each.probability / made.probability - 1 for each in found],
        "converged": [each.converged for each in found],
        "calls": found[-1].n_calls,
        "surrogate": found[-1].details.get("surrogate"),
        "seconds": time.process_time() - start,
    }


def is_wrong(row: dict) -> bool:
    return any(map(confidently_wrong, row["errors"], row["converged"]))


def summarise(rows: list[dict], budgets: list[int]) -> None:
    by_family = defaultdict(list)
    for row in rows:
        by_family[row["family"].replace("_", " ")].append(row)
    print(
        "| Family | Studies |",
        *(f"{each} runs |" for each in budgets),
        "Calls | Converged | Wrong |",
    )
    print("|---|" + "--:|" * (len(budgets) + 4))
    for family, own in [*sorted(by_family.items()), ("all", rows)]:
        low, high = np.array([row["ends"] for row in own]).T
        with np.errstate(divide="ignore", over="ignore"):
            ratios = np.quantile(high / low, 0.5, axis=1, method="lower")
        held = ((low <= 1) & (high >= 1)).sum(1)
        print(
            f"| {family} | {len(own)} |",
            *(f"{count} ({ratio:.3g}) |" for count, ratio in zip(held, ratios, strict=True)),
            f"{np.median([row['calls'] for row in own]):.0f} |",
            f"{sum(row['converged'][-1] for row in own)} | {sum(map(is_wrong, own))} |",
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=9000)
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--only", type=int, nargs="+", help="these problems")
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    parser.add_argument("--share", default="0/1")
    parser.add_argument("--rows", type=Path, default=Path("build/cut_offs.jsonl"))
    options = parser.parse_args()
    numbers = options.only or range(options.first_seed, options.first_seed + options.seeds)
    options.rows.parent.mkdir(exist_ok=True)
    options.rows.touch()

    def finished() -> list[dict]:
        rows = map(json.loads, options.rows.read_text().splitlines())
        return [row for row in rows if row["number"] in numbers]

    part, parts = map(int, options.share.split("/"))
    for number in numbers[part::parts]:
        if number not in [row["number"] for row in finished()]:
            row = measure(number, options.budgets)
            with options.rows.open("a") as file:
                print(json.dumps(row), file=file)
    summarise(rows := finished(), options.budgets)
    return int(sum(map(is_wrong, rows)) > 1)


if __name__ == "__main__":
    sys.exit(main())
