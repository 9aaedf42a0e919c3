"""Importance sampling: draws from another density, weighted back."""
