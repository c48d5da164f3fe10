"""Fills in the frequencies at which a measured GIRF is not known.

A GIRF is the ratio of two spectra, so it is 0/0 wherever the test pulses have no power, as at 0 Hz if they have no net
area. Files then hold NaN, a zero in its place, or a spike.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tmussels.engine.data import Array

LEAST_MAGNITUDE = 1e-6  # a smaller response is a zero
MAX_SPIKE = 0.1  # off the median of the neighbours. A mechanical resonance stands out by a few hundredths
N_NEIGHBOURS = 3  # on each side


def known_values(response: Array) -> Array:
    """Where a response [axis, frequency] holds a measurement, as a mask of the same shape."""
    is_known = np.isfinite(response) & (np.abs(response) > LEAST_MAGNITUDE)
    for row, is_known_in_row in zip(response, is_known, strict=True):
        indices = np.flatnonzero(is_known_in_row)
        if len(indices) > 2 * N_NEIGHBOURS:
            is_known_in_row[indices] = ~_is_spike(row[indices])
    return is_known


def filled(hertz: Array, response: Array, is_known: Array) -> Array:
    """The response [axis, frequency] with its unknown values filled in. An axis with none gets the others' mean."""
    response = response.astype(complex)
    has_values = is_known[:, hertz > 0].any(1)
    for axis in np.flatnonzero(has_values):
        known = is_known[axis]
        response[axis, ~known] = _interpolated(hertz[~known], hertz[known], response[axis, known])
    response[~has_values] = response[has_values].mean(0)
    return response


def _is_spike(values: Array) -> Array:
    """Which values [frequency] stand out from their neighbours.

    A value at either end has neighbours on one side only, so their own trend is allowed for.
    """
    windows = sliding_window_view(values, 2 * N_NEIGHBOURS + 1)
    medians = np.median(windows.real, 1) + 1j * np.median(windows.imag, 1)
    typical_steps = np.median(np.abs(np.diff(windows)), 1)
    limits = MAX_SPIKE + N_NEIGHBOURS * typical_steps
    return np.abs(values - np.pad(medians, N_NEIGHBOURS, "edge")) > np.pad(limits, N_NEIGHBOURS, "edge")


def _interpolated(wanted: Array, hertz: Array, response: Array) -> Array:
    """One axis' response at the frequencies `wanted`. Beyond the known `hertz`, it goes on as a plain delay."""
    magnitude = np.interp(wanted, hertz, np.abs(response))
    is_positive = hertz > 0
    phase_per_hertz = np.unwrap(np.angle(response))[is_positive] / hertz[is_positive]
    phase = wanted * np.interp(wanted, hertz[is_positive], phase_per_hertz)
    return magnitude * np.exp(1j * phase)
