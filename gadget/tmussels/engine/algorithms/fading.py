"""A signal that fades from readout to readout, as a hyperpolarised gas does. It hardly changes the image."""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import lengths

FEWEST_READOUTS = 12  # three for each term of the trend
AT_CENTRE = 0.25  # cycles
LEAST, DEEPEST = 0.15, 0.1  # the change that is taken off, of the mean; and the weakest readout, of the strongest


def unfading(samples: Array, k: Array) -> Array:
    """Factors [readout, 1] that take a slow trend off samples [readout, sample] which start at the centre, or ones."""
    centre, ones = int(lengths(k[0]).argmin()), np.ones((len(k), 1), np.float32)
    if len(k) < FEWEST_READOUTS or centre > 2 or lengths(k[:, centre]).max() > AT_CENTRE:
        return ones
    order = np.linspace(-1, 1, len(k))
    gains = np.polyval(np.polyfit(order, np.abs(samples[:, centre]), 3), order)
    fades = np.ptp(gains) > LEAST * gains.mean() and gains.min() > DEEPEST * gains.max()
    return (gains.mean() / gains).astype(np.float32)[:, None] if fades else ones
