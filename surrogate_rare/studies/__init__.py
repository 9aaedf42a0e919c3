"""A study as a file: reading it, running it, and exchanging its runs through CSV."""
