"""Choosing between two kinds of model, by how well each predicts the runs left out."""

import numpy as np

MOST_GAIN = 4.0  # in nats, that one run may count for either side


def lead(challenger: np.ndarray, holder: np.ndarray) -> float:
    """In nats a run, from their log densities. The later runs lie where the answer is decided."""
    half = -min(len(challenger), len(holder)) // 2
    gains = np.nan_to_num(challenger[half:] - holder[half:])
    return float(gains.clip(-MOST_GAIN, MOST_GAIN).mean())
