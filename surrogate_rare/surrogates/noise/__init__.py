"""Kriging of a noisy output: the size of the noise, its law, and the two ways to read it."""
