"""Averages whose phases differ, as motion makes them. Added as samples they would cancel, so each gets an image."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.results import Result
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.binning.raw_frame import repeats
from tmussels.subsets import scattered

_MOST_LOSS = 0.04  # 1 - cos of the phase between two averages; this much costs 1% of the signal
_COMPARED = 256  # readouts


def split_averages(held: HeldFrame) -> list[HeldFrame]:
    """The frame itself if its averages can be added as they are; otherwise a frame for each."""
    counts = Counter(readout.average for readout in held.readouts)
    if len(counts) == 1 or not _disagree(repeats(held.readouts)):
        return [held]
    if min(counts.values()) < 0.8 * max(counts.values()):
        warning = "the averages differ in phase and some are incomplete, so signal may be lost"
        return [replace(held, warnings=(*held.warnings, warning))]
    warnings = (*held.warnings, "the averages differ in phase, so their images were averaged in magnitude")
    return [
        replace(held, readouts=[readout for readout in held.readouts if readout.average == average], warnings=warnings)
        for average in sorted(counts)
    ]


def _disagree(pairs: list[tuple[HeldReadout, HeldReadout]]) -> bool:
    """Whether any average differs from the first by more than a gain and noise."""
    for average in {later.average for _, later in pairs}:
        own = [pair for pair in pairs if pair[1].average == average]
        sums = np.array([_products(*own[n]) for n in scattered(len(own), _COMPARED)])
        sums = sums[np.isfinite(sums).all(1)]
        one, other, both, noise = sums[sums[:, 0] >= 0.1 * np.sort(sums[:, 0])[-2:].min(initial=np.inf)].sum(0)
        if min(one, other) > 4 * noise and both < (1 - _MOST_LOSS) * np.sqrt((one - noise) * (other - noise)):
            return True
    return False


def _products(first: HeldReadout, later: HeldReadout) -> Array:
    """Around the echo: the energy of each, the real part of their product, and the energy of noise."""
    one, other = (part.data[:, part.first : part.first + part.kept].astype(complex) for part in (first, later))
    with np.errstate(all="ignore"):
        powers = np.sum(np.abs(one) ** 2 + np.abs(other) ** 2, 0) / 2
        peak = int(np.minimum(powers[1:], powers[:-1]).argmax())  # a spike is one sample alone
        one, other = (part[:, max(peak - 4, 0) : peak + 6] for part in (one, other))
        products = [np.vdot(a, b).real for a, b in ((one, one), (other, other), (one, other))]
        return np.array([*products, one.shape[1] * np.sort(powers)[len(powers) // 4]])


def merge_averages(averages: Iterable[Iterator[tuple[Result, str]]]) -> Iterator[tuple[Result, str]]:
    """Each slice's mean magnitude, with the first average's phase and findings, and any average's failure."""
    merged: list[tuple[Result, str]] = []
    for count, outcomes in enumerate(averages):
        if not count:
            merged = list(outcomes)
            continue
        for z, ((mean, earlier), (result, failure)) in enumerate(zip(merged, outcomes, strict=False)):
            diagnostics = replace(mean.diagnostics, warnings=(*mean.diagnostics.warnings, *result.diagnostics.warnings))
            before = mean.uncorrected
            if before is not None and result.uncorrected is not None:
                before = _with(before, result.uncorrected, count)
            image = _with(mean.image, result.image, count)
            merged[z] = replace(mean, image=image, uncorrected=before, diagnostics=diagnostics), earlier or failure
    yield from merged


def _with(mean: Array, image: Array, count: int) -> Array:
    magnitude = np.abs(mean) + (np.abs(image) - np.abs(mean)) / (count + 1)
    return (magnitude * np.exp(1j * np.angle(mean))).astype(np.complex64)
