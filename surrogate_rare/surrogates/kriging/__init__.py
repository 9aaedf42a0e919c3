"""Kriging: a Gaussian process with a Bayesian trend, whose form the evidence chooses."""
