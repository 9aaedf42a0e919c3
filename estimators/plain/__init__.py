"""Sampling from the inputs' own law, and ways to lower its variance."""
