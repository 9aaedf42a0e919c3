"""Kriging that learns from the gradient of each run, as well as from its value."""
