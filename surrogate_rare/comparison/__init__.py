"""Methods and criteria side by side, over problems and seeds."""

from surrogate_rare.comparison.records import Row, Run
from surrogate_rare.comparison.running import compare
from surrogate_rare.comparison.table import Comparison

__all__ = ["Comparison", "Row", "Run", "compare"]
