"""The one active-learning loop, and the parts that plug into it."""
