"""From a criterion to the next runs: candidates, and batches of them."""
