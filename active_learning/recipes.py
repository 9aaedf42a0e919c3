"""The named active-learning methods, as configurations of the one loop."""

from collections.abc import Callable

from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.job import Method

RECIPES: dict[str, Callable[..., Method]] = {"auto": ActiveLearning}
