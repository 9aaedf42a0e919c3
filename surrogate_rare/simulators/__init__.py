"""Calling the user's model, and keeping what it returns."""
