"""How a site weights its structures, from their mean log-likelihoods on its validation rows."""

import numpy as np

from spn.encoding import Floats
from spn.limits import PROBABILITY_FLOOR
from spn.options.train import Weighting

__all__ = ["Weighting", "structure_weights"]


def structure_weights(log_likelihoods: Floats, weighting: Weighting) -> Floats:
    """Return a weight for each structure, adding up to 1.

    Under "rank", the worst of K structures counts 1 and the best counts K.
    """
    if weighting == "rank":
        raw = np.argsort(np.argsort(log_likelihoods, kind="stable")) + 1.0
    else:
        power = {"uniform": 0, "inverse": 1, "inverse-square": 2}[weighting]
        raw = np.maximum(np.abs(log_likelihoods), 1e-6) ** -power
    floored = np.maximum(raw / raw.sum(), PROBABILITY_FLOOR)
    weights: Floats = floored / floored.sum()
    return weights
