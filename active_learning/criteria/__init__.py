"""Refinement criteria: each scores candidate points, and the loop runs the best."""

from surrogate_rare.active_learning.criteria.base import Context, Criterion

__all__ = ["Context", "Criterion"]
