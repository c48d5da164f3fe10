"""Detects receiver faults, which all readouts of a frame share: padding, a transient, a DC offset, noisy channels."""

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import FEWEST_SAMPLES
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.subset import MAX_TRANSIENT, ReadoutSubset, fast_median, odd_stride, power

# A transient. Ratios are of powers.
_ECHO_RADIUS = 0.04  # of kmax; within this radius the echo itself is bright
_N_ONSET = 3  # first samples, in which a transient peaks
_MIN_TRANSIENT_RATIO = 6  # times the next samples; no object's k-space rises so much outwards
_N_RAMP = 4 * MAX_TRANSIENT  # samples in which a gradient that starts from rest at least doubles
_ABRUPT_CHANGE = 10  # times the smallest change from sample to sample, at a transient's start
_SETTLED_CHANGE = 3  # times that smallest change, once the transient is over
_MAX_RINGING = 0.25**2  # of the echo; a good receiver's filter rings by 15% in amplitude

# A DC offset. Ratios are of the offset's power.
_MIN_OFFSET = 0.1  # of the variance far out in k-space; a smaller offset leaves no mark in the image
_DETECTION_RATIO = 50  # times the variance of the estimate, which one coil must reach
_INCLUSION_RATIO = 5  # times the variance of the estimate, which each corrected coil must then reach
_MAX_RING_CHANGE = 0.1  # a larger change from ring to ring comes from a small object
_N_OFFSET_READOUTS = 512  # readouts from which the offset is measured
_MIN_VARIANCE = 1e-20  # of the peak power

# A noisy channel. Ratios are of powers.
_NOISY = 4  # times the median channel's noise
_VERY_NOISY = 30  # the same; such a channel is dropped if its echo is only this many times weaker than usual
_MAX_RING_RATIO = 1.5  # the inner ring over the outer ring; signal falls off by more
_N_ECHO_SAMPLES = 32  # the brightest samples, which stand for the echo
_CLEAR_ECHO = 10  # times a channel's own noise
_NO_ECHO = 3  # times a channel's own noise


def find_zero_padding(raw: RawFrame, subset: ReadoutSubset) -> tuple[Array, int] | None:
    """If all readouts have zeros at an end, return how many to cut from each start [spoke], and how many in all."""
    if (subset.power[:, [0, -1]] > 0).all(1).any():
        return None
    nonzero = np.zeros_like(raw.samples[0, 0], bool)
    for coil in raw.samples[raw.central_partition]:
        nonzero |= coil != 0
    leading = nonzero.argmax(1)
    trailing = nonzero[:, ::-1].argmax(1)
    count = int((leading + trailing).min())
    if 0 < count <= nonzero.shape[1] - FEWEST_SAMPLES:
        return np.minimum(leading, count), count
    return None


def count_transient(subset: ReadoutSubset) -> int:
    """Count the first samples that are far brighter than the next samples, which lie nearer to the centre."""
    in_echo = subset.radius <= subset.radius.min() + _ECHO_RADIUS * subset.radius.max()
    n_tested = min(int(in_echo.argmax()) // 2, MAX_TRANSIENT)
    if n_tested < _N_ONSET:
        return _count_transient_at_centre(subset)
    start = subset.envelope[:n_tested]
    level = subset.envelope[n_tested : 2 * n_tested].max()
    runs_outwards = subset.radius[0] < subset.radius[n_tested]
    if runs_outwards or not start[:_N_ONSET].max() > _MIN_TRANSIENT_RATIO * level > 0:
        return 0
    n_bright = int(np.flatnonzero(start > 2 * level)[-1]) + 1
    return n_bright + 1  # One more sample holds the transient's tail, hidden in the noise.


def _count_transient_at_centre(subset: ReadoutSubset) -> int:
    """Count a transient inside the echo. The echo is bright, but cannot change quickly while the gradient ramps up."""
    steps = np.abs(np.diff(subset.radius[:_N_RAMP]))
    if 2 * steps[:2].max() >= steps.max():
        return 0
    changes = fast_median(power(np.diff(subset.samples[..., : MAX_TRANSIENT + 1])))
    level = changes[MAX_TRANSIENT // 2 :].min()
    if not changes[0] > max(_ABRUPT_CHANGE * level, _MAX_RINGING * subset.envelope[MAX_TRANSIENT // 2]):
        return 0
    return int(np.argmax(changes <= _SETTLED_CHANGE * level))


class OuterStatistics:
    """The mean and variance of samples [coil, readout, sample] in two outer rings, which hold little but noise."""

    def __init__(self, subset: ReadoutSubset, samples: Array) -> None:
        self.unit = float(np.sqrt(subset.power.max()))  # Samples are divided by this, so that no square overflows.
        means = []
        energies = []
        for indices in subset.rings:
            scaled = samples[..., indices] * np.float32(1 / self.unit)
            ring = np.ascontiguousarray(scaled.reshape(len(samples), -1))
            parts = ring.view(np.float32)
            means.append(ring.mean(1))
            energies.append(np.einsum("cs,cs->c", parts, parts))
        self.count = samples.shape[1] * len(indices)  # samples of one coil in one ring
        self.means = np.array(means)  # [ring, coil]
        variances = np.array(energies) / self.count - np.abs(self.means) ** 2
        self.variances = np.maximum(variances, _MIN_VARIANCE)  # [ring, coil]


def find_dc_offset(raw: RawFrame, subset: ReadoutSubset, outer: OuterStatistics) -> Array | None:
    """Return the constant [coil] that the receiver adds to the samples, or None.

    A small object at the centre gives a constant too, but that constant falls off outwards.
    """
    offset_power = np.abs(outer.means.mean(0)) ** 2
    ring_change = np.abs(outer.means[0] - outer.means[1]) ** 2
    detected = offset_power > max(_MIN_OFFSET, _DETECTION_RATIO / outer.count) * outer.variances.mean(0)
    if not detected.any() or ring_change[detected].sum() > _MAX_RING_CHANGE * offset_power[detected].sum():
        return None
    rivals_echo = 2 * offset_power.sum() > subset.envelope.max() / outer.unit**2
    if rivals_echo and not raw.holds_lines and _is_point_object(outer):
        return None

    # The offset is measured again, from more readouts of the dimmest partition that is not blank.
    n_blank = np.count_nonzero(raw.partition_energies == 0)
    dimmest = raw.partition_energies.argsort()[n_blank]
    spokes = odd_stride(len(raw.spokes), _N_OFFSET_READOUTS)
    measured = OuterStatistics(subset, raw.samples[dimmest, :, spokes])
    offsets = np.average(measured.means, axis=0, weights=1 / measured.variances)
    significant = np.abs(offsets) ** 2 > _INCLUSION_RATIO * measured.variances.mean(0) / measured.count
    return offsets * significant * measured.unit if significant.any() else None


def _is_point_object(outer: OuterStatistics) -> bool:
    """Return whether outer k-space holds little but the constant, as with a point phantom."""
    return bool(outer.variances.sum() < np.sum(np.abs(outer.means) ** 2))


def find_noisy_coils(raw: RawFrame, subset: ReadoutSubset, outer: OuterStatistics) -> Array:
    """Return which coils [coil] are far noisier than the others and than their noise scan, with no echo to match."""
    inner_variance, variance = outer.variances
    levels = variance if raw.noise is None else variance / raw.noise.diagonal().real
    relative_noise = levels / np.sort(levels)[(len(levels) - 1) // 2]
    suspect = (relative_noise > _NOISY) & (inner_variance < _MAX_RING_RATIO * variance)
    if not suspect.any():
        return suspect
    trusted_power = np.abs(subset.samples[~suspect] / np.float32(outer.unit)) ** 2
    brightest = np.argsort(trusted_power.sum(0), axis=None)[-_N_ECHO_SAMPLES:]
    echo_samples = subset.samples.reshape(len(variance), -1)[:, brightest]
    echo_snr = np.mean(np.abs(echo_samples / outer.unit) ** 2, 1) / variance
    usual_snr = fast_median(echo_snr[~suspect])
    is_drowned = (relative_noise > _VERY_NOISY) & (echo_snr < usual_snr / _VERY_NOISY)
    return suspect & (usual_snr > _CLEAR_ECHO) & ((echo_snr < _NO_ECHO) | is_drowned)
