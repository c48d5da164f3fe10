"""Handles averages that differ in phase, as after motion.

Such averages would cancel if their samples were added. Each is reconstructed alone, and the magnitudes are averaged.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.results import Result
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.binning.raw_frame import repeated_pairs
from tmussels.subsets import scattered

_MAX_DECORRELATION = 0.04  # 1 - cos of the phase between two averages; this much costs 1% of the signal
_N_COMPARED = 256  # readouts of each average that are compared with the first average
_MIN_COMPLETENESS = 0.8  # readouts in the shortest average over readouts in the longest, for separate images


def split_averages(held: HeldFrame, is_gated: bool = False) -> list[HeldFrame]:
    """Return the frame itself if its averages can be added as samples, and otherwise one frame for each average."""
    counts = Counter(readout.average for readout in held.readouts)
    if is_gated and len(counts) > 1:  # The averages of a spoke belong to different bins.
        return _each_average(held, held.warnings)
    if len(counts) == 1 or not _phases_differ(repeated_pairs(held.readouts)):
        return [held]
    if min(counts.values()) < _MIN_COMPLETENESS * max(counts.values()):
        warning = "the averages differ in phase and some are incomplete, so signal may be lost; acquire whole averages"
        return [replace(held, warnings=(*held.warnings, warning))]
    warnings = (*held.warnings, "the averages differ in phase, so their images were averaged in magnitude")
    return _each_average(held, warnings)


def _each_average(held: HeldFrame, warnings: tuple[str, ...]) -> list[HeldFrame]:
    frames = []
    for average in sorted({readout.average for readout in held.readouts}):
        readouts = [readout for readout in held.readouts if readout.average == average]
        frames.append(replace(held, readouts=readouts, warnings=warnings))
    return frames


def _phases_differ(pairs: list[tuple[HeldReadout, HeldReadout]]) -> bool:
    """Return whether any average differs from the first by more than a gain and noise."""
    for average in {later.average for _, later in pairs}:
        own_pairs = [pair for pair in pairs if pair[1].average == average]
        compared = scattered(len(own_pairs), _N_COMPARED)
        products = np.array([_echo_products(*own_pairs[n]) for n in compared])
        products = products[np.isfinite(products).all(1)]
        second_largest = np.sort(products[:, 0])[-2:].min(initial=np.inf)
        is_bright = products[:, 0] >= 0.1 * second_largest
        first_energy, later_energy, cross_term, noise = products[is_bright].sum(0)
        if min(first_energy, later_energy) > 4 * noise:
            in_phase = np.sqrt((first_energy - noise) * (later_energy - noise))
            if cross_term < (1 - _MAX_DECORRELATION) * in_phase:
                return True
    return False


def _echo_products(first: HeldReadout, later: HeldReadout) -> Array:
    """Return |a|², |b|², Re(a* b) and the noise energy, each summed around the echo of two readouts a and b."""
    a = first.kept_data().astype(complex)
    b = later.kept_data().astype(complex)
    with np.errstate(all="ignore"):
        powers = np.sum(np.abs(a) ** 2 + np.abs(b) ** 2, 0) / 2
        peak = int(np.minimum(powers[1:], powers[:-1]).argmax())  # A spike is one sample alone, and is passed over.
        echo = slice(max(peak - 4, 0), peak + 6)
        a = a[:, echo]
        b = b[:, echo]
        noise = a.shape[1] * np.sort(powers)[len(powers) // 4]
        return np.array([np.vdot(a, a).real, np.vdot(b, b).real, np.vdot(a, b).real, noise])


def merge_averages(averages: Iterable[Iterator[tuple[Result, str]]]) -> Iterator[tuple[Result, str]]:
    """Combine the averages, each of which yields a result and a failure message ("" if none) for every slice.

    A merged slice has the mean magnitude, the first average's phase and diagnostics, and the first failure.
    """
    merged: list[tuple[Result, str]] = []
    for n_merged, outcomes in enumerate(averages):
        if not n_merged:
            merged = list(outcomes)
            continue
        for z, ((mean, earlier_failure), (result, failure)) in enumerate(zip(merged, outcomes, strict=False)):
            merged[z] = (_add_result(mean, result, n_merged), earlier_failure or failure)
    yield from merged


def _add_result(mean: Result, result: Result, n_merged: int) -> Result:
    warnings = (*mean.diagnostics.warnings, *result.diagnostics.warnings)
    uncorrected = mean.uncorrected
    if uncorrected is not None and result.uncorrected is not None:
        uncorrected = _add_magnitude(uncorrected, result.uncorrected, n_merged)
    image = _add_magnitude(mean.image, result.image, n_merged)
    return replace(mean, image=image, uncorrected=uncorrected, diagnostics=replace(mean.diagnostics, warnings=warnings))


def _add_magnitude(mean: Array, image: Array, n_merged: int) -> Array:
    """Update the running mean [y, x] of `n_merged` images in magnitude, and keep the mean's phase."""
    magnitude = np.abs(mean) + (np.abs(image) - np.abs(mean)) / (n_merged + 1)
    return (magnitude * np.exp(1j * np.angle(mean))).astype(np.complex64)
