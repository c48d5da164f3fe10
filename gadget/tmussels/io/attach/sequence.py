"""Attaches a Pulseq sequence: its trajectory, labels, slice positions and receiver phases."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.attach.counters import LINE, PARTITION, ReadoutLabels, is_image_data, label_readouts
from tmussels.io.attach.epi_lines import EpiLineSplitter
from tmussels.io.attach.geometry import check_gradient_scales, field_of_view, flip_to_sequence_axes, with_sequence_size
from tmussels.io.attach.lookahead import Lookahead
from tmussels.io.attach.matching import IMAGE_COUNTERS, Match, Matcher, with_trajectory
from tmussels.io.attach.timing import echo_times, repetition_time
from tmussels.io.configuration import with_parameter
from tmussels.io.raw.extent import KSpaceExtent
from tmussels.io.raw.pulseq.tables import unique_rows
from tmussels.io.raw.trajectories import FactoredTrajectory, SequenceTrajectory
from tmussels.mrd.header import Header, Limit
from tmussels.mrd.header_writer import N_COUNTER_VALUES, with_limits, with_times
from tmussels.mrd.messages import Array, Flag, Readout
from tmussels.stream.binning.held import END_FLAGS, START_FLAGS

log = logging.getLogger(__name__)

# This user parameter keeps a copy of the data from being flipped and shifted a second time.
_APPLIED = "tmussels_sequence_applied"
_NO_TRAJECTORY = Flag.NOISE | Flag.NAVIGATOR | Flag.DUMMY
_MIN_SPECTRUM_SAMPLES = 16  # PETRA's single points have fewer samples.
_GAMMA = 42.577e6  # hertz per tesla, of protons
_USUAL_TESLA = 3.0  # for a header that gives neither a frequency nor a field


class SequenceAttacher:
    """Gives each readout what the sequence knows and the scanner's protocol does not.

    Readouts are matched to ADCs. An EPI train under one ADC is then split, so labels are kept by output readout.
    """

    def __init__(self, header: Header, sequence: SequenceTrajectory, items: Lookahead) -> None:
        check_gradient_scales(header)
        if not sequence.holds_noise:
            sequence = sequence.take(sequence.adcs["flags"] != Flag.NOISE)
        fov = field_of_view(header, sequence)
        k = sequence.k.scaled(fov / 1000)  # cycles per field of view
        self._splitter = EpiLineSplitter(k)
        self._adcs = _flag_noise_and_spectra(sequence.adcs, k)
        self._adcs["hertz"] += _ppm_in_hertz(self._adcs, header)

        adc_index = self._splitter.adc_index
        adcs = self._adcs[adc_index]
        given_labels = {name: values[adc_index] for name, values in sequence.counters.items()}
        self._extent = KSpaceExtent.of(self._splitter, is_image_data(adcs["flags"]))
        self._labels = label_readouts(adcs, given_labels, self._extent)
        self._has_several_images = any(name in self._labels.counters for name in IMAGE_COUNTERS)
        self._image_ends = _last_of_each_image(self._labels)

        has_half_pulses = (self._labels.partners >= 0).any()
        may_share = not (self._has_several_images or self._splitter.has_trains or has_half_pulses)
        self.matcher = Matcher(header, items, k.lengths, self._adcs["once"], may_share)

        advice = f"that is in cycles over {fov[0]:g} mm, so check the sequence's FOV"
        matrix = self._extent.take(self._labels.imaging).matrix(advice)
        xml = with_sequence_size(header, matrix, fov, sequence.thickness)
        times = echo_times(adcs, self._labels, self._extent, self._splitter)
        xml = with_times(xml, repetition_time(adcs, self._labels), times)
        limits = _encoding_limits(self._labels, self._extent.stack_kz)
        if may_share and header.encoding.limit("kspace_encoding_step_1").count > 1:
            del limits["kspace_encoding_step_1"]  # The data's own counters may separate images, as the header says.
        self.xml = with_parameter(with_limits(xml, limits), _APPLIED, "1")
        self._repetitions_per_pass = limits.get("repetition", Limit()).count

        is_original = _APPLIED not in header.parameters
        self._flips_axes = is_original and header.is_siemens
        if self._flips_axes:
            log.info("the sequence's x, y and z are taken to run against Siemens' read, phase and slice directions")
        # A protocol that knows the slices has already put each slice in its place.
        protocol_has_one_slice = header.encoding.limit("slice").count == 1
        self._shifts_slices = is_original and protocol_has_one_slice and self._labels.slice_offsets.any()
        self._phase_factors = _phase_factors(sequence, header.is_siemens) if is_original else {}

        self._first_halves: dict[int, Array] = {}  # A half pulse's data, by the readout that completes them.
        self._passes_by_counters: Counter[tuple] = Counter()  # Passes so far, by the data's counters at their start.
        self._current_pass = -1
        self._n_repeated_passes = 0  # The earlier passes that started with the same counters as the current one.

    def attach(self, match: Match) -> Iterator[Readout]:
        adc = self._adcs[match.index]
        readout = match.readout
        readout.head["sample_time_us"] = adc["dwell"]
        if self._flips_axes:
            flip_to_sequence_axes(readout.head)
        factors = self._phase_factors.get(int(adc["phase_shape"]))
        if factors is not None:
            readout.data = _demodulated(readout, factors)
        for output in self._splitter.split(readout, match.index):
            index = output.index
            partner = self._labels.partners[index]
            if partner >= 0:
                self._first_halves[partner] = output.data
                continue
            data = output.data
            first_half = self._first_halves.pop(index, None)
            if first_half is not None and first_half.shape == data.shape:
                data = data + first_half
            if match.n_earlier_passes > self._current_pass and self._labels.imaging[index]:
                self._begin_pass(match.n_earlier_passes, output.head)
            self._write_labels(output.head, index)
            k = None if self._labels.flags[index] & _NO_TRAJECTORY else self._extent.tidy_kz(output.k, index)
            yield with_trajectory(output.head, data, k)

    def _begin_pass(self, number: int, head: np.void) -> None:
        """A further pass through the sequence is a repetition, unless the data count it as something else."""
        names = [name for name in IMAGE_COUNTERS if name not in self._labels.counters and name != "repetition"]
        data_counters = tuple(int(head["idx"][name]) for name in names)
        self._current_pass = number
        self._n_repeated_passes = self._passes_by_counters[data_counters]
        self._passes_by_counters[data_counters] += 1

    def _write_labels(self, head: np.void, index: int) -> None:
        """Write an output readout's counters, flags and slice position into its header."""
        labels = self._labels
        counters = head["idx"]
        repetition = self._n_repeated_passes * self._repetitions_per_pass
        if "repetition" in labels.counters:
            repetition += labels.counters["repetition"][index]
        repetition = max(int(counters["repetition"]), repetition % N_COUNTER_VALUES)
        for name, values in labels.counters.items():
            counters[name] = values[index]
        counters["repetition"] = repetition

        flags = int(head["flags"])
        if self._has_several_images:  # The scanner's flags follow its protocol, which does not know these images.
            flags &= ~(START_FLAGS | END_FLAGS)
            if index in self._image_ends:
                flags |= Flag.LAST_IN_SLICE
        head["flags"] = flags | int(labels.flags[index])
        if self._shifts_slices:
            head["position"] += labels.slice_offsets[index] * head["slice_dir"]


def _ppm_in_hertz(adcs: Array, header: Header) -> Array:
    """Return the part [adc] of each excitation's frequency that the sequence gives in ppm."""
    larmor = header.larmor or _GAMMA * header.tesla
    if not larmor and (adcs["ppm"] * adcs["gradient"][:, 2]).any():
        log.warning("the data give no field, so slices with a frequency in ppm are placed as at %g T", _USUAL_TESLA)
    return adcs["ppm"] * 1e-6 * (larmor or _GAMMA * _USUAL_TESLA)


def _phase_factors(sequence: SequenceTrajectory, is_siemens: bool) -> dict[int, Array]:
    """Return the factors [sample] that take each of the ADCs' phase shapes out of the data, by the shape's ID."""
    if sequence.phase_shapes and not is_siemens:
        log.warning("the ADC's phase shape is taken out as for sign=minus; if the data are Siemens', conjugate them")
    sign = -1 if is_siemens else 1
    return {number: np.exp(sign * 1j * shape).astype(np.complex64) for number, shape in sequence.phase_shapes.items()}


def _demodulated(readout: Readout, factors: Array) -> Array:
    """Return the data [channel, sample] times `factors` [sample], which may cover only the kept samples."""
    start = int(readout.head["discard_pre"]) if len(factors) < readout.data.shape[1] else 0
    data = readout.data.copy()
    data[:, start : start + len(factors)] *= factors
    return data


def _flag_noise_and_spectra(adcs: Array, k: FactoredTrajectory) -> Array:
    """Return a copy of `adcs` in which noise and spectra are flagged even where they have no label."""
    adcs = adcs.copy()
    adcs["flags"][adcs["shot"] < 0] = Flag.NOISE
    imaging = is_image_data(adcs["flags"])
    has_gradient = k.weights.any((1, 2))
    if not (imaging & has_gradient).any():
        raise InputError("the sequence encodes no image: none of its imaging ADCs lies under a gradient")
    lengths = k.lengths
    has_imaging_length = np.isin(lengths, lengths[has_gradient])
    spectra = imaging & ~has_gradient & (lengths >= _MIN_SPECTRUM_SAMPLES) & ~has_imaging_length
    adcs["flags"][spectra] = Flag.DUMMY
    if spectra.any():
        log.warning("%d readouts under no gradient, such as spectra, were left out", spectra.sum())
    return adcs


def _last_of_each_image(labels: ReadoutLabels) -> set[int]:
    """Return each image's last readout, over all its averages and partitions."""
    backwards = np.flatnonzero(labels.imaging)[::-1]
    images = labels.image_numbers("average", PARTITION)
    first_rows, _ = unique_rows(images[backwards])
    return set(backwards[first_rows].tolist())


def _encoding_limits(labels: ReadoutLabels, stack_kz: Array) -> dict[str, Limit]:
    """Return the header's limits. The header writes kspace_encoding_step where a readout has kspace_encode_step."""
    imaging = labels.imaging
    kz = stack_kz[imaging]
    limits = {}
    for name, all_values in labels.counters.items():
        if name == LINE:
            continue
        values = all_values[imaging]
        centre = int(values[abs(kz).argmin()]) if name == PARTITION else 0
        limits[name.replace("encode", "encoding")] = Limit(int(values.min()), int(values.max()), centre)
    _, planes = unique_rows(labels.image_numbers()[imaging], kz)
    n_lines = int(np.bincount(planes).max())
    limits["kspace_encoding_step_1"] = Limit(0, min(n_lines, N_COUNTER_VALUES) - 1)
    return limits
