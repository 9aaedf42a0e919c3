"""The sources of runs. The loop asks each in turn, and any of them can hold up the stop."""
