"""The response of bars.toml."""

import numpy as np


def axial_stress(outputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """CalculiX prints stresses along the global axes. A bar's own is their trace."""
    return {"stress": outputs["sxx"] + outputs["szz"]}
