"""Many outputs: each is learned as it is, and the worst is taken afterwards."""
