"""Finds the image that each of a sequence's readouts belongs to.

The sequence's labels decide. Where labels are missing, the counters are inferred from what the sequence plays.
"""

import logging
from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.attach.matching import IMAGE_COUNTERS
from tmussels.io.raw.extent import KSpaceExtent
from tmussels.io.raw.pulseq.tables import unique_rows
from tmussels.mrd.header_writer import N_COUNTER_VALUES
from tmussels.mrd.messages import Array, Flag

log = logging.getLogger(__name__)

LINE = "kspace_encode_step_1"
PARTITION = "kspace_encode_step_2"

_MAX_LINE_SLOPE = 0.1  # ky over kx. A line that is sampled on its ramps takes in a part of each blip.
_LINE_TOLERANCE = 0.1  # cycles per field of view. Phase oversampling leaves lines much farther apart.
_SLICE_TOLERANCE = 0.05  # mm, which is more than the file's rounding and less than any slice
_FREQUENCY_TOLERANCE = 1.0  # Hz
_POINT_TOLERANCE = 0.01  # cycles per field of view
_PARALLEL_COSINE = 0.9999  # Directions within this cosine differ by under a degree.
_CENTRE_FRACTION = 0.25  # of a readout's kmax. The later segments of a spiral arm stay farther from the centre.
_FULL_SPOKE_LENGTH = 1.1  # of a readout's kmax. A readout whose ends lie farther apart crosses the centre.


@dataclass(frozen=True, eq=False)
class ReadoutLabels:
    """What is known of each readout's role in the scan. Each array is [readout]."""

    flags: Array  # MRD's flags
    counters: dict[str, Array]  # The counters that vary, by MRD's names.
    slice_offsets: Array  # mm along the sequence's z
    partners: Array  # For a half pulse's readout, the later readout that completes it; else -1.
    imaging: Array  # bool: the readout goes into an image as a readout of its own

    def image_numbers(self, *ignored: str) -> Array:
        """Return numbers [readout] that are equal where readouts differ in no image counter but the `ignored`."""
        return _image_numbers(self.counters, len(self.flags), *ignored)


def label_readouts(adcs: Array, labels: dict[str, Array], extent: KSpaceExtent) -> ReadoutLabels:
    """Complete the sequence's `labels` [readout]. `adcs` [readout] is ADC_INFO, with all that is no image flagged."""
    finder = _CounterFinder(adcs, labels, extent)
    slice_offsets = _slice_offsets(adcs, finder.imaging, extent)
    finder.infer_slices(slice_offsets)
    if _are_cartesian_lines(extent)[finder.imaging].all() and not extent.is_volume:
        finder.infer_cartesian_counters()
    else:
        finder.infer_non_cartesian_echoes()
    partners = _half_pulse_partners(adcs, finder.imaging, finder.image_numbers("average"), extent)
    return ReadoutLabels(finder.flags, finder.counters, slice_offsets, partners, finder.imaging & (partners < 0))


def is_image_data(flags: Array) -> Array:
    return np.isin(flags, (0, Flag.CALIBRATION_AND_IMAGING))


class _CounterFinder:
    """Starts from the labels that vary, and adds inferred counters and flags step by step."""

    def __init__(self, adcs: Array, labels: dict[str, Array], extent: KSpaceExtent) -> None:
        self._adcs = adcs
        self._extent = extent
        self.flags = adcs["flags"].copy()
        self.imaging = is_image_data(self.flags)
        self.counters: dict[str, Array] = {}
        for name, values in labels.items():
            if np.ptp(values[self.imaging]):
                self.counters[name] = _as_counter(name, values, self.imaging)

    def image_numbers(self, *ignored: str) -> Array:
        return _image_numbers(self.counters, len(self._adcs), *ignored)

    def infer_slices(self, slice_offsets: Array) -> None:
        """RF frequencies select slices under a gradient, and spectral bands under none."""
        slices = _ranks(slice_offsets, _SLICE_TOLERANCE, self.imaging)
        self._add("slice", slices, "the RF frequencies tell %d slices apart")
        if not self._adcs["gradient"][self.imaging].any():
            bands = _ranks(self._adcs["hertz"], _FREQUENCY_TOLERANCE, self.imaging)
            self._add_if_balanced("set", bands, "each of the %d RF frequencies gives a set of images")

    def infer_cartesian_counters(self) -> None:
        """Number the lines by ky, flag EPI's navigators, and count the echoes and the repetitions."""
        shots = self._adcs["shot"]
        kz = self._extent.stack_kz
        ky = self._extent.middle[:, 1]
        lines = _ranks(ky, _LINE_TOLERANCE, self.imaging | (self.flags == Flag.CALIBRATION))
        if not np.ptp(lines[self.imaging]):
            raise InputError(
                "the sequence has no phase encoding: all its lines lie at one ky, as in a reference scan; "
                "give the imaging scan and its sequence"
            )
        navigators = (self.flags == Flag.NAVIGATOR) | _ghost_navigators(shots, lines, self.imaging)
        self.flags[navigators & _are_cartesian_lines(self._extent)] = Flag.PHASE_CORRECTION
        self.imaging &= ~navigators
        self.counters.setdefault(LINE, lines)
        echoes = _occurrences(self.imaging, shots, lines, kz)
        self._add_if_balanced(
            "contrast", echoes, "each line is read %d times after its excitation, so these are echoes"
        )
        repetitions = _occurrences(self.imaging, self.image_numbers(), lines, kz)
        self._add_if_balanced(
            "repetition", repetitions, "the sequence plays all its lines %d times, so these are repetitions"
        )

    def infer_non_cartesian_echoes(self) -> None:
        """Echoes become contrasts only if they retrace the first echo's trajectory."""
        shots = self._adcs["shot"]
        echoes, is_retraced = _echo_numbers(shots, self.imaging, self._extent)
        if is_retraced:
            self._add("contrast", echoes, "each path is read %d times after its excitation, so these are echoes")
        elif _occurrences(echoes >= 0, shots, self.image_numbers(), self._extent.stack_kz).any():
            log.warning("the echoes after each excitation go into one image; label them with ECO to part them")

    def _add(self, name: str, values: Array, message: str) -> None:
        """Add a counter, but only if it separates readouts that the other counters do not."""
        if name in self.counters:
            return
        images = self.image_numbers()[self.imaging]
        finer_images, _ = unique_rows(images, values[self.imaging])
        if len(finer_images) > len(np.unique(images)):
            self.counters[name] = _as_counter(name, values, self.imaging)
            log.info(message, len(np.unique(values[self.imaging])))

    def _add_if_balanced(self, name: str, values: Array, message: str) -> None:
        if _is_balanced(values[self.imaging]):
            self._add(name, values, message)


def _are_cartesian_lines(extent: KSpaceExtent) -> Array:
    """Mark the readouts [readout] that run along kx."""
    spans = extent.high - extent.low
    return spans[:, 1] < _MAX_LINE_SLOPE * spans[:, 0]


def _as_counter(name: str, values: Array, imaging: Array) -> Array:
    """Fit a label into an MRD counter. A label may start below zero, and take any value where no image is read."""
    values = values - min(values[imaging].min(), 0)
    if name == LINE:  # The line counter may wrap, as a scanner's does.
        return (values % N_COUNTER_VALUES).astype(int)
    largest = values[imaging].max()
    limit = N_COUNTER_VALUES - 1
    if largest >= N_COUNTER_VALUES:
        raise InputError(f"the sequence counts its {name} to {largest:.0f}, over MRD's limit of {limit}")
    return np.clip(values, 0, limit).astype(int)


def _image_numbers(counters: dict[str, Array], n_readouts: int, *ignored: str) -> Array:
    columns = [counters[name] for name in IMAGE_COUNTERS if name in counters and name not in ignored]
    _, numbers = unique_rows(np.zeros(n_readouts), *columns)
    return numbers


def _ranks(values: Array, tolerance: float, selected: Array) -> Array:
    """Cluster the `selected` readouts' values, and return the rank [readout] of the cluster nearest to each value."""
    levels = np.unique(values[selected])
    gaps = np.flatnonzero(np.diff(levels) > tolerance)
    boundaries = (levels[gaps] + levels[gaps + 1]) / 2
    return np.searchsorted(boundaries, values)


def _occurrences(selected: Array, *columns: Array) -> Array:
    """Count, for each `selected` readout, the earlier selected ones that agree in all `columns`. Others get 0."""
    readouts = np.flatnonzero(selected)
    _, groups = unique_rows(*(column[readouts] for column in columns))
    order = np.argsort(groups, kind="stable")
    group_starts = np.searchsorted(groups[order], groups[order])
    counts = np.zeros(len(selected), int)
    counts[readouts[order]] = np.arange(len(readouts)) - group_starts
    return counts


def _is_balanced(counter: Array) -> bool:
    """Tell whether all values are equally frequent. A few lines that are read again make no image of their own."""
    return not np.ptp(np.bincount(counter))


def _slice_offsets(adcs: Array, imaging: Array, extent: KSpaceExtent) -> Array:
    """Return each slice's offset [readout] in mm, which is the RF frequency over the slice gradient."""
    # Under a readout's gradient, as in ZTE, a frequency shifts the field of view and selects nothing.
    if extent.is_volume or adcs["gradient"][imaging, :2].any():
        return np.zeros(len(adcs))
    slice_gradient = adcs["gradient"][:, 2]
    return 1000 * adcs["hertz"] / np.where(slice_gradient, slice_gradient, np.inf)


def _ghost_navigators(shots: Array, lines: Array, imaging: Array) -> Array:
    """Mark the lines [readout] at one ky with which an EPI train starts, or which make up a reference shot."""
    navigators = np.zeros(len(shots), bool)
    readouts = np.flatnonzero(imaging)
    trains = np.split(readouts, np.flatnonzero(np.diff(shots[readouts])) + 1)
    train_blips = [abs(np.diff(lines[train])) for train in trains]
    if not any(blips.any() for blips in train_blips):  # These are a Cartesian scan's echoes, and not EPI.
        return navigators
    for train, blips in zip(trains, train_blips, strict=True):
        if not blips.any():
            navigators[train] = len(train) > 1
            continue
        first_blip = int((blips > 0).argmax())
        if first_blip and blips[first_blip + 1 : first_blip + 3].all():
            # The last line before the first blip is the image's first line, unless that blip is a larger jump.
            is_jump = blips[first_blip] > np.median(blips[first_blip:])
            n_navigators = first_blip + 1 if is_jump else first_blip
            navigators[train[:n_navigators]] = True
    return navigators


def _echo_numbers(shots: Array, imaging: Array, extent: KSpaceExtent) -> tuple[Array, bool]:
    """Number the readouts [readout] that pass the centre of k-space after each excitation.

    Also returns whether there are several echoes that all retrace the first. If not, other readouts get -1.
    """
    kmax = np.linalg.norm(extent.farthest, axis=1)
    is_echo = imaging & (np.linalg.norm(extent.nearest, axis=1) < _CENTRE_FRACTION * kmax)
    numbers = _occurrences(is_echo, shots, extent.stack_kz)
    echoes = np.flatnonzero(is_echo)
    first_rows, groups = unique_rows(shots[echoes], extent.stack_kz[echoes])
    first_echoes = echoes[first_rows[groups]]
    products = (extent.farthest[echoes] * extent.farthest[first_echoes]).sum(1)
    cosines = products / kmax[echoes] / kmax[first_echoes]
    lengths = np.linalg.norm(extent.last - extent.first, axis=1)[echoes]
    is_full_spoke = lengths > _FULL_SPOKE_LENGTH * kmax[echoes]  # A full spoke may be retraced in either direction.
    are_parallel = (np.where(is_full_spoke, abs(cosines), cosines) > _PARALLEL_COSINE).all()
    if not (are_parallel and numbers.any() and _is_balanced(numbers[echoes])):
        return np.where(is_echo, numbers, -1), False
    # An arm's later segments belong to the echo that the arm's first segment starts.
    latest_echo = np.maximum.accumulate(np.where(is_echo, np.arange(len(is_echo)), 0))
    return numbers[latest_echo], True


def _half_pulse_partners(adcs: Array, imaging: Array, images: Array, extent: KSpaceExtent) -> Array:
    """Pair the readouts of half pulses that share an image and a trajectory, under opposite slice gradients.

    Returns [readout]: for the first of a pair the index of the second, and else -1.
    """
    partners = np.full(len(adcs), -1)
    is_half = imaging & adcs["is_half"]
    if not is_half.any():
        return partners
    ends = np.column_stack([extent.first, extent.last])
    keys = [images, *(_ranks(coordinate, _POINT_TOLERANCE, is_half) for coordinate in ends.T)]
    is_positive = adcs["gradient"][:, 2] > 0
    repeats = _occurrences(is_half, is_positive, *keys)
    halves = np.flatnonzero(is_half)
    first_rows, pairs = unique_rows(*(column[halves] for column in (*keys, repeats)))
    first_of_pair = halves[first_rows[pairs]]
    is_second = halves != first_of_pair
    partners[first_of_pair[is_second]] = halves[is_second]
    n_unpaired = len(halves) - 2 * is_second.sum()
    if n_unpaired:
        log.warning(
            "%d readouts of half pulses have none under the opposite gradient, so their slice is thick", n_unpaired
        )
    else:
        log.info("the readouts of half pulses are added in pairs")
    return partners
