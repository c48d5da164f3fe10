"""Which image each of a sequence's readouts belongs to: by its labels, and where it has none, by what it plays."""

import logging
from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.attach.order import LOOPS
from tmussels.io.raw.array_files import MOST_COUNTS
from tmussels.io.raw.outline import Outline
from tmussels.io.raw.pulseq.tables import distinct
from tmussels.mrd.messages import Array, Flag

log = logging.getLogger(__name__)

LINE = "kspace_encode_step_1"
_LINE_SLOPE = 0.1  # of ky over kx; a line that is sampled on its ramps takes in a part of each blip
_SAME_LINE = 0.1  # cycles per field of view; phase oversampling leaves lines much farther apart
_SAME_SLICE = 0.05  # mm; more than the file's rounding, and less than any slice
_SAME_HERTZ = 1.0
_SAME_POINT = 0.01  # cycles per field of view
_SAME_DIRECTION = 0.9999  # a cosine: under a degree
_NEAR_CENTRE = 0.25  # of a readout's reach; the later segments of an arm stay farther out
_TWO_SIDED = 1.1  # of a readout's reach, from its first to its last sample


@dataclass(frozen=True, eq=False)
class Loops:
    """Each array is [readout]."""

    flags: Array  # MRD's
    counters: dict[str, Array]  # those that vary
    offsets: Array  # of the slice along the sequence's z, mm
    partners: Array  # for a half pulse's readout, the later one that completes it; else -1
    imaging: Array  # bool: it goes into an image as a readout of its own

    def groups(self, *left_out: str) -> Array:
        """A number that readouts share if they differ in no loop but those `left_out`."""
        return _groups(self.counters, len(self.flags), *left_out)


def find_loops(adcs: Array, labels: dict[str, Array], outline: Outline) -> Loops:
    """`adcs` [readout] are of given_paths.ADC, with the flags of all that are no image data."""
    flags, imaging = adcs["flags"].copy(), is_image_data(adcs["flags"])
    counters = {name: _counted(name, values, imaging) for name, values in labels.items() if np.ptp(values[imaging])}

    def infer(name: str, values: Array, reason: str) -> None:
        """Only where no label parts what the values do."""
        groups = _groups(counters, len(adcs))[imaging]
        if name not in counters and len(distinct(groups, values[imaging])[0]) > len(np.unique(groups)):
            counters[name] = _counted(name, values, imaging)
            log.info(reason, len(np.unique(values[imaging])))

    offsets = _slice_offsets(adcs, imaging, outline)
    infer("slice", _ranks(offsets, _SAME_SLICE, imaging), "the RF frequencies tell %d slices apart")
    if not adcs["gradient"][imaging].any():
        bands = _if_even(_ranks(adcs["hertz"], _SAME_HERTZ, imaging), imaging)
        infer("set", bands, "each of the %d RF frequencies gives a set of images")
    if _are_lines(outline)[imaging].all() and not outline.is_volume:
        lines = _ranks(outline.middle[:, 1], _SAME_LINE, imaging | (flags == Flag.CALIBRATION))
        if not np.ptp(lines[imaging]):
            raise InputError("the sequence has no phase encoding: all its lines lie at one ky, as in a reference scan")
        navigators = (flags == Flag.NAVIGATOR) | _ghost_navigators(adcs["shot"], lines, imaging)
        flags[navigators & _are_lines(outline)] = Flag.PHASE_CORRECTION
        imaging &= ~navigators
        counters.setdefault(LINE, lines)
        echoes = _if_even(_occurrences(imaging, adcs["shot"], lines, outline.levels), imaging)
        infer("contrast", echoes, "each line is read %d times after its excitation, so these are echoes")
        rounds = _if_even(_occurrences(imaging, _groups(counters, len(adcs)), lines, outline.levels), imaging)
        infer("repetition", rounds, "the sequence plays all its lines %d times, so these are repetitions")
    else:
        echoes, is_retraced = _echoes(adcs["shot"], imaging, outline)
        if is_retraced:
            infer("contrast", echoes, "each path is read %d times after its excitation, so these are echoes")
        elif _occurrences(echoes >= 0, adcs["shot"], _groups(counters, len(adcs)), outline.levels).any():
            log.warning("the echoes after each excitation go into one image; label them with ECO to part them")
    partners = _partners(adcs, imaging, _groups(counters, len(adcs), "average"), outline)
    return Loops(flags, counters, offsets, partners, imaging & (partners < 0))


def is_image_data(flags: Array) -> Array:
    return np.isin(flags, (0, Flag.CALIBRATION_AND_IMAGING))


def _are_lines(outline: Outline) -> Array:
    spans = outline.high - outline.low
    return spans[:, 1] < _LINE_SLOPE * spans[:, 0]


def _counted(name: str, values: Array, imaging: Array) -> Array:
    """A label may start below zero, and take any value where no image is read."""
    values = values - min(values[imaging].min(), 0)
    if name == LINE:  # it may wrap, as a scanner's does
        return (values % MOST_COUNTS).astype(int)
    if (most := values[imaging].max()) >= MOST_COUNTS:
        raise InputError(f"the sequence counts its {name} to {most:.0f}, over MRD's limit of {MOST_COUNTS - 1}")
    return np.clip(values, 0, MOST_COUNTS - 1).astype(int)


def _groups(counters: dict[str, Array], count: int, *left_out: str) -> Array:
    names = [name for name in LOOPS if name in counters and name not in left_out]
    return distinct(np.zeros(count), *(counters[name] for name in names))[1]


def _ranks(values: Array, tolerance: float, among: Array | slice) -> Array:
    """[readout]: the rank of the nearest of the values that the readouts `among` take."""
    taken = np.unique(values[among])
    gaps = np.flatnonzero(np.diff(taken) > tolerance)
    return np.searchsorted((taken[gaps] + taken[gaps + 1]) / 2, values)


def _occurrences(among: Array, *columns: Array) -> Array:
    """[readout]: how many earlier readouts `among` are alike in all columns; 0 for the others."""
    counts, own = np.zeros(len(among), int), np.flatnonzero(among)
    kinds = distinct(*(column[own] for column in columns))[1]
    order = np.argsort(kinds, kind="stable")
    counts[own[order]] = np.arange(len(own)) - np.searchsorted(kinds[order], kinds[order])
    return counts


def _if_even(counts: Array, imaging: Array) -> Array:
    """A few lines that are read again make no image of their own."""
    return counts * (not np.ptp(np.bincount(counts[imaging])))


def _slice_offsets(adcs: Array, imaging: Array, outline: Outline) -> Array:
    """Under a readout's gradient, as in ZTE, a frequency shifts the field of view and selects nothing."""
    along_z = adcs["gradient"][:, 2]
    if outline.is_volume or adcs["gradient"][imaging, :2].any():
        return np.zeros(len(adcs))
    return 1000 * adcs["hertz"] / np.where(along_z, along_z, np.inf)


def _ghost_navigators(shots: Array, lines: Array, imaging: Array) -> Array:
    """[readout], bool: the lines at one ky with which an EPI train starts, or which make up a reference shot."""
    navigators, own = np.zeros(len(shots), bool), np.flatnonzero(imaging)
    trains = np.split(own, np.flatnonzero(np.diff(shots[own])) + 1)
    blips = [abs(np.diff(lines[train])) for train in trains]
    if not any(steps.any() for steps in blips):  # no EPI, but a Cartesian scan's echoes
        return navigators
    for train, steps in zip(trains, blips, strict=True):
        if not steps.any():
            navigators[train] = len(train) > 1
        elif (first := int((steps > 0).argmax())) and steps[first + 1 : first + 3].all():
            # The last of them is the image's first line if an ordinary blip follows it.
            navigators[train[: first + (steps[first] > np.median(steps[first:]))]] = True
    return navigators


def _echoes(shots: Array, imaging: Array, outline: Outline) -> tuple[Array, bool]:
    """Each readout's place among those of its excitation that pass the centre, or -1, and whether they all retrace
    the first one's path."""
    reach = np.linalg.norm(outline.farthest, axis=1)
    passes = imaging & (np.linalg.norm(outline.nearest, axis=1) < _NEAR_CENTRE * reach)
    echoes, own = _occurrences(passes, shots, outline.levels), np.flatnonzero(passes)
    firsts, kinds = distinct(shots[own], outline.levels[own])
    cosines = (
        (outline.farthest[own] * outline.farthest[own[firsts[kinds]]]).sum(1) / reach[own] / reach[own[firsts[kinds]]]
    )
    two_sided = np.linalg.norm(outline.last - outline.first, axis=1)[own] > _TWO_SIDED * reach[own]
    is_retraced = (np.where(two_sided, abs(cosines), cosines) > _SAME_DIRECTION).all()
    if not (is_retraced and len(own) and _if_even(echoes, passes).any()):
        return np.where(passes, echoes, -1), False
    # An arm's later segments belong to the echo that its first one starts.
    return echoes[np.maximum.accumulate(np.where(passes, np.arange(len(passes)), 0))], True


def _partners(adcs: Array, imaging: Array, groups: Array, outline: Outline) -> Array:
    partners, halves = np.full(len(adcs), -1), imaging & adcs["is_half"]
    if not halves.any():
        return partners
    ends = np.column_stack([outline.first, outline.last])
    alike = [groups, *(_ranks(column, _SAME_POINT, halves) for column in ends.T)]
    upwards = adcs["gradient"][:, 2] > 0
    own = np.flatnonzero(halves)
    firsts, pairs = distinct(*(column[own] for column in (*alike, _occurrences(halves, upwards, *alike))))
    is_second = np.arange(len(own)) != firsts[pairs]
    partners[own[firsts[pairs[is_second]]]] = own[is_second]
    if lone := len(own) - 2 * is_second.sum():
        log.warning("%d readouts of half pulses have none under the opposite gradient, so their slice is thick", lone)
    else:
        log.info("the readouts of half pulses are added in pairs")
    return partners
