"""From the runs to a belief about where the system fails."""
