"""Splitting: reaching a rare event through likelier ones."""
