"""Checks of the echoes in the data, for what the readouts' headers may state wrongly or not at all."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import every_nth
from tmussels.mrd.messages import Array, Flag
from tmussels.stream.binning.held import Key
from tmussels.stream.binning.raw_frame import RawFrame

_MIN_CARTESIAN_LINES = 8  # needed to recognise a Cartesian scan
_MIN_PEAK_TO_MEDIAN = 15  # the energy of the brightest Cartesian line over that of the median line
_TRANSIENT_SHARE = 0.1  # of the lines; a peak this early is the approach to a steady state
_BRIGHT_SHARE = 0.25  # of the peak energy, above which a line counts as bright
_MAX_BRIGHT_SPAN = 0.4  # share of the lines that the bright Cartesian lines span

_N_COMPARED_SPOKES = 8  # compared one by one
_N_MEDIAN_SPOKES = 32  # give the median position of the echo
_N_SIGN_LINES = 12  # searched for negated lines
_MIN_LINES_PER_SIGN = 4  # odd lines, and even ones, that the search needs
_NEGATED_CORRELATION = -0.6  # of the odd and the even lines' echoes, below which one kind is negated
_CLEAR_RATIO = 0.5  # the better match must have less than this share of the other's squared distance

_SPECTRA_RANK_ONE_SHARE = 0.9  # of the energy after the start, which one time course explains in spectra
_SPECTRA_START = 1 / 8  # share of a readout in which a free induction decay peaks

_MAX_PEAK_SCATTER = 1 / 8  # share of a readout; peaks that are further apart are noise
_MAX_DELAY_SAMPLES = 7  # No delay moves the echo further from center_sample than both this
_MAX_DELAY_SHARE = 1 / 32  # and this share of the readout.
_SNAP_SAMPLES = 5  # an echo this near to a readout's middle or end was meant to lie there
_PEAK_HALF_WIDTH = 3  # samples
_TINY = np.finfo(float).tiny  # a divisor in place of zero


def looks_cartesian(raw: RawFrame) -> bool:
    """Every spoke passes through the bright centre of k-space, but only a few Cartesian lines do.

    Spokes may also be far brighter before a steady state, but that happens at the very start, or repeatedly.
    """
    order = np.argsort([readout.line for readout in raw.spokes], kind="stable")
    energies = raw.energies(raw.central_partition)[order]
    if len(energies) < _MIN_CARTESIAN_LINES:
        return False
    despiked = np.minimum(energies[1:], energies[:-1])  # A spike affects one readout alone.
    if despiked.max() <= _MIN_PEAK_TO_MEDIAN * np.median(energies):
        return False
    bright_lines = np.flatnonzero(despiked > _BRIGHT_SHARE * despiked.max())
    peaks_late = despiked.argmax() > _TRANSIENT_SHARE * len(despiked)
    is_narrow = np.ptp(bright_lines) < _MAX_BRIGHT_SPAN * len(despiked)
    return bool(peaks_late and is_narrow)


def are_spectra(raw: RawFrame) -> bool:
    """Spectroscopy readouts peak at their start, as half spokes do, but then all follow one time course."""
    chosen = every_nth(len(raw.spokes), _N_COMPARED_SPOKES)
    samples = raw.samples[raw.central_partition, :, chosen].astype(complex)
    start = int(_SPECTRA_START * samples.shape[-1])
    if _power(samples).sum(0).argmax() >= start:
        return False
    tails = samples[..., start:].swapaxes(0, 1).reshape(samples.shape[1], -1)  # [spoke, coil and sample]
    energies = np.linalg.eigvalsh(tails @ tails.conj().T)
    return bool(energies[-1] > _SPECTRA_RANK_ONE_SHARE * energies.sum())


def undo_negated_lines(raw: RawFrame) -> Array:
    """Philips' converter negates odd lines. Undo that in place, and return the signs [spoke] that were applied."""
    is_odd = np.array([readout.line % 2 == 1 for readout in raw.spokes])
    signs = np.ones(len(is_odd), np.float32)
    samples = _first_spokes(raw, _N_SIGN_LINES)
    odd = is_odd[: samples.shape[1]]
    if min(odd.sum(), (~odd).sum()) < _MIN_LINES_PER_SIGN:
        return signs
    peaks = _power(samples).argmax(1)
    echoes = samples[:, np.arange(len(odd)), peaks]  # [coil, spoke]
    echoes = echoes / np.maximum(np.linalg.norm(echoes, axis=0), _TINY)
    correlation = np.vdot(echoes[:, odd].mean(1), echoes[:, ~odd].mean(1)).real
    if correlation < _NEGATED_CORRELATION:
        signs[is_odd] = -1
        raw.samples *= signs[:, None]
    return signs


@dataclass(frozen=True)
class _EchoProjections:
    """The first few spokes of one echo of a multi-echo scan."""

    contrast: int
    ordinals: list[int]  # identify the spokes
    projections: Array  # [coil, spoke, position], magnitudes of unit norm


class BipolarEchoes:
    """Finds the echoes that run backwards with neither a flag nor a trajectory to say so.

    The projections of such an echo are the mirror images of the first echo's.
    """

    def __init__(self) -> None:
        self._earliest: dict[Key, _EchoProjections] = {}  # the echo with the lowest number so far
        self._is_reversed: dict[tuple[int, int], bool] = {}  # by encoding and contrast, once the data are clear

    def mark(self, raw: RawFrame) -> None:
        """Set the reverse flag on the frame's spokes if its echo runs backwards."""
        if raw.traj is not None or any(readout.reversed for readout in raw.spokes):
            return
        echo = (raw.key.encoding, raw.key.contrast)
        if echo not in self._is_reversed:
            self._compare_with_earliest(raw)
        if self._is_reversed.get(echo):
            for readout in raw.spokes:
                readout.flags |= Flag.REVERSE
            raw.warnings.append(f"echo {raw.key.contrast} runs backwards but has no reverse flag; it was turned round")

    def _compare_with_earliest(self, raw: RawFrame) -> None:
        contrast = raw.key.contrast
        key = raw.key.all_phases._replace(contrast=0)
        earliest = self._earliest.get(key)
        if earliest and earliest.contrast == contrast:
            return
        ordinals = [readout.ordinal for readout in raw.spokes[:_N_COMPARED_SPOKES]]
        projections = np.abs(np.fft.fft(_first_spokes(raw, _N_COMPARED_SPOKES)))
        projections /= np.linalg.norm(projections) or 1
        if not earliest or contrast < earliest.contrast:
            self._earliest[key] = _EchoProjections(contrast, ordinals, projections)
        if not earliest or earliest.ordinals != ordinals or earliest.projections.shape != projections.shape:
            return
        direct, mirrored = direct_and_mirrored_distance(earliest.projections, projections)
        if contrast > earliest.contrast and min(direct, mirrored) < _CLEAR_RATIO * max(direct, mirrored):
            self._is_reversed[key.encoding, contrast] = bool(mirrored < direct)
        elif mirrored < _CLEAR_RATIO * direct:
            self._is_reversed[key.encoding, earliest.contrast] = True
            raw.warnings.append(
                f"echo {earliest.contrast} runs backwards but has no reverse flag, so its first image is turned; "
                "set that flag in the sequence or the converter"
            )


def direct_and_mirrored_distance(one: Array, other: Array) -> tuple[float, float]:
    """Return the squared distances of projections [..., position] in FFT order from others, and from their mirror."""
    mirror_image = np.roll(other[..., ::-1], 1, -1)
    return np.sum((one - other) ** 2), np.sum((one - mirror_image) ** 2)


class EchoFinder:
    """Finds the sample at k = 0 in spokes that have no trajectory."""

    def __init__(self, siemens: bool) -> None:
        self._is_siemens = siemens
        self._corrections: dict[tuple[int, bool], int] = {}  # samples to add to center_sample, by length and reversal

    def offsets(self, raw: RawFrame) -> Array:
        """Return each sample's distance from k = 0 [spoke, sample], in samples. It falls along reversed readouts."""
        length = raw.samples.shape[-1]
        is_reversed = raw.backwards
        if any((length, bool(reverse)) not in self._corrections for reverse in np.unique(is_reversed)):
            self._measure_corrections(raw)
        forward_correction = self._corrections.get((length, False), 0)
        reverse_correction = self._corrections.get((length, True), 0)
        corrections = np.where(is_reversed, reverse_correction, forward_correction)
        if np.abs(corrections).max() > 1:
            raw.warnings.append("center_sample is far from the echo, so the echo's own position is used")
        centres = raw.centres + corrections
        directions = np.where(is_reversed, -1, 1)
        return (np.arange(length) - centres[:, None]) * directions[:, None]

    def _measure_corrections(self, raw: RawFrame) -> None:
        """Compare center_sample with the echo's peak, for each readout direction."""
        power = _power(_first_spokes(raw, _N_MEDIAN_SPOKES))
        n_spokes, length = power.shape
        peaks = _peak_positions(power)
        centres = raw.centres[:n_spokes]
        is_reversed = raw.backwards[:n_spokes]
        if not has_echo(peaks, length) and not is_reversed.any():
            return  # The slice lies outside the body.
        delays = {}  # in samples, by reversal
        for reverse in map(bool, np.unique(is_reversed)):
            peak = float(np.median(peaks[is_reversed == reverse]))
            stated = int(np.median(centres[is_reversed == reverse]))
            centre = believed_centre(stated, peak, length)
            self._corrections[length, reverse] = centre - stated
            delays[reverse] = peak - centre
        if True not in delays:
            return
        # Siemens' converter gives a reversed readout the centre that it would have running forwards.
        if False in delays:
            is_off_by_one = round(delays[False] - delays[True]) == 1
        else:
            is_off_by_one = self._is_siemens and 2 * centres[0] == length
        if is_off_by_one:
            self._corrections[length, True] -= 1


def has_echo(peaks: Array, length: int) -> bool:
    """Whether readouts of `length` samples, which are brightest at peaks [readout], hold more than noise."""
    scatter = np.median(np.abs(peaks - np.median(peaks)))
    return bool(scatter <= _MAX_PEAK_SCATTER * length)


def believed_centre(stated: int, peak: float, length: int) -> int:
    """Return the sample at k = 0. That is the stated center_sample, unless the echo peaks far from it."""
    if abs(peak - stated) <= max(_MAX_DELAY_SAMPLES, _MAX_DELAY_SHARE * length):
        return stated
    for usual in (length // 2, 0, length - 1):
        if abs(peak - usual) < _SNAP_SAMPLES:
            return usual
    return round(peak)


def _first_spokes(raw: RawFrame, n_spokes: int) -> Array:
    """Return samples [coil, spoke, sample] of the central partition, in double precision."""
    return raw.samples[raw.central_partition, :, :n_spokes].astype(complex)


def _power(samples: Array) -> Array:
    """Sum the squared magnitudes over the coils, which are the first axis."""
    return (samples.real**2 + samples.imag**2).sum(0)


def _peak_positions(power: Array) -> Array:
    """Return where power [spoke, sample] peaks in each spoke, to a fraction of a sample, as a local centroid."""
    samples = np.arange(power.shape[1])
    weights = (power / np.maximum(power.max(1, keepdims=True), _TINY)) ** 2
    weights *= np.abs(samples - power.argmax(1)[:, None]) <= _PEAK_HALF_WIDTH
    return weights @ samples / np.maximum(weights.sum(1), _TINY)
