"""Uncertain inputs, and the map between them and standard normal space."""
