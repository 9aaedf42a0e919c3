"""Extreme value theory: a law fitted to the tail of a plain sample."""
