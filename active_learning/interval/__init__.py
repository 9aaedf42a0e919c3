"""From a belief to a probability, its interval and its status."""
