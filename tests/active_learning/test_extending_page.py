import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "extending.md"


def test_the_page_adds_a_criterion_in_under_twenty_lines_and_compares_it():
    (code,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    assert len(code.splitlines()) < 20
    names = {}
    exec(code, names)
    mine, published = names["comparison"].runs
    assert (mine.method, mine.error, published.error) == ("mine", None, None)
    assert mine.interval[0] < mine.reference < mine.interval[1]
    assert mine.history != published.history
