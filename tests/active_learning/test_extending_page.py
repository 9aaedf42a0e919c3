import re
from pathlib import Path

import numpy as np

import surrogate_rare as sr

PAGE = Path(__file__).parents[2] / "docs" / "extending.md"
CRITERION, CHECK = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


def test_the_page_adds_a_criterion_in_under_twenty_lines_and_compares_it():
    assert len(CRITERION.splitlines()) < 20
    names = {}
    exec(CRITERION, names)
    mine, published = names["comparison"].runs
    assert (mine.method, mine.error, published.error) == ("mine", None, None)
    assert mine.interval[0] < mine.reference < mine.interval[1]
    assert mine.history != published.history


def test_the_page_adds_a_check_in_under_twenty_lines_that_holds_up_the_stop():
    assert len(CHECK.splitlines()) < 20
    names = {}
    exec(CHECK, names)
    checked, plain = names["result"], sr.estimate(names["problem"])

    def gap_to_the_mirror_image(result):
        return np.hypot(result.points["wind"] + 2.5, result.points["wave"] + 2.5).min()

    assert checked.converged and plain.converged
    assert gap_to_the_mirror_image(checked) < 0.8 < gap_to_the_mirror_image(plain)
