"""The one active-learning loop, and the parts that plug into it."""

from surrogate_rare.active_learning import criteria
from surrogate_rare.active_learning.interval.population import Population
from surrogate_rare.active_learning.proposers.first_design import WideDesign
from surrogate_rare.active_learning.selection.batches import Conditioning, Exploring, KMeans
from surrogate_rare.active_learning.selection.candidates import MarkovChains, PlausibleRegion
from surrogate_rare.active_learning.selection.optimised import Optimised
from surrogate_rare.active_learning.selection.swarm import Swarm
from surrogate_rare.active_learning.stopping import (
    AllOf,
    AnyOf,
    BandWidth,
    CriterionThreshold,
    IntervalWidth,
    Situation,
    Stability,
    WholeBudget,
)

__all__ = [
    "AllOf",
    "AnyOf",
    "BandWidth",
    "Conditioning",
    "CriterionThreshold",
    "Exploring",
    "IntervalWidth",
    "KMeans",
    "MarkovChains",
    "Optimised",
    "PlausibleRegion",
    "Population",
    "Situation",
    "Stability",
    "Swarm",
    "WholeBudget",
    "WideDesign",
    "criteria",
]
