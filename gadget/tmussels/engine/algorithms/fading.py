"""Compensation for a signal that decays from readout to readout, as that of a hyperpolarised gas does.

Such a decay hardly changes the image.
"""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import lengths

FEWEST_READOUTS = 12  # three for each term of the trend
CENTRE_RADIUS = 0.25  # cycles per field of view; a sample within this radius counts as the centre
LEAST_CHANGE = 0.15  # as a share of the mean signal; a smaller change is left in
WEAKEST_SIGNAL = 0.1  # as a share of the strongest readout; a deeper decay is left in


def unfading(samples: Array, k: Array) -> Array:
    """Return factors [readout, 1] that take a slow trend in magnitude off samples [readout, sample].

    The trend is a cubic through the signal at the centre of k-space. The factors are ones if the readouts at
    k [readout, sample, axis] do not start at the centre, or if the trend is too slight or too deep.

    Only the change from the first readout to the last counts. If a delay moves the first sample off the centre, its
    magnitude follows the readout's direction, and so rises and falls again when the readouts go round in order.
    """
    ones = np.ones((len(k), 1), np.float32)
    centre = int(lengths(k[0]).argmin())
    if len(k) < FEWEST_READOUTS or centre > 2 or lengths(k[:, centre]).max() > CENTRE_RADIUS:
        return ones
    time = np.linspace(-1, 1, len(k))
    cubic = np.polyfit(time, np.abs(samples[:, centre]), 3)
    trend = np.polyval(cubic, time)
    if abs(trend[0] - trend[-1]) > LEAST_CHANGE * trend.mean() and trend.min() > WEAKEST_SIGNAL * trend.max():
        return (trend.mean() / trend).astype(np.float32)[:, None]
    return ones
