"""Density weights for any trajectory through k-space that covers all directions about evenly."""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import lengths

WIDEST_GAP = 1.5  # cycles between readouts; more weight beyond that would only amplify streaks
SOME_READOUTS = 2048  # enough to count the passes through each shell


def density_weights(k: Array) -> Array:
    """The area or volume [readout, sample] that each sample of k [readout, sample, axis] stands for.

    Each shell around the centre is shared among the samples that cross it, by how far they travel outwards.
    """
    n_axes, radius, shares, most = k.shape[-1], *np.empty((3, *k.shape[:2]), np.float32)
    for rows in np.array_split(np.arange(len(k)), -(-len(k) // SOME_READOUTS)):
        part = k[rows]
        radius[rows], steps = lengths(part), lengths(np.gradient(part, axis=1))
        outwards = np.abs(np.gradient(radius[rows], axis=1)) + 0.05 * steps + 1e-6
        shares[rows] = outwards * (radius[rows] + 0.2 * steps + 0.02) ** (n_axes - 1)
        most[rows] = WIDEST_GAP ** (n_axes - 1) * np.clip(steps, 0.05, WIDEST_GAP)
    some = slice(None, None, -(-len(k) // SOME_READOUTS))
    width = max(1.0, 1.5 * float(np.abs(np.diff(radius[some])).max()))
    fine = np.linspace(max(radius[some].min() - width / 3, 0), radius[some].max(), 4096)
    volumes = _by_shell(fine / width, _surface(fine, n_axes) * (fine[1] - fine[0]))
    crossing = _by_shell(radius[some].ravel() / width, shares[some].ravel()) * (len(k) / len(k[some]))
    nodes = np.flatnonzero(crossing[: len(volumes)] > 0)
    table = np.interp(fine, nodes * width, volumes[nodes] / crossing[nodes]).astype(np.float32)
    shares *= table.take(((radius - np.float32(fine[0])) / np.float32(fine[1] - fine[0])).astype(np.int32), mode="clip")
    return np.minimum(shares, most, out=shares)


def _by_shell(places: Array, values: Array) -> Array:
    """Sums [shell] of values, each shared between the two whole numbers around its place."""
    below, count = places.astype(int), int(places.max()) + 2
    upper = values * (places - below)
    return np.bincount(below, values - upper, count) + np.bincount(below + 1, upper, count)


def gaps(k: Array, radii: Array) -> Array:
    """The mean distance [radius] between neighbouring passes of the readouts, at each of radii [radius]."""
    some, n_axes = k[:: -(-len(k) // 64)], k.shape[-1]
    radius, width = lengths(some).ravel(), 4.0
    travelled = _by_shell(radius / width, lengths(np.gradient(some, axis=1)).ravel()) * (len(k) / len(some))
    fine = np.linspace(0, radius.max(), 1024)
    volumes = _by_shell(fine / width, _surface(fine, n_axes) * fine[1])
    apart = (volumes / np.maximum(travelled, 1e-9)) ** (1 / (n_axes - 1))
    return np.interp(radii, np.arange(len(apart)) * width, apart)


def _surface(radius: Array, n_axes: int) -> Array:
    return 2 * np.pi * radius * (2 * radius) ** (n_axes - 2)
