"""Faults of the receiver, which every readout of a frame shares."""

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import FEWEST_SAMPLES
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.probe import SETTLING, Probe, power, spread, typical

# A transient. Ratios are of powers.
_CENTRAL = 0.04  # of the reach; within it the echo itself is bright
_ONSET = 3  # first samples, in which a transient peaks
_TOWERING = 6  # times the next samples, which no body's k-space is further out
_RAMP = 4 * SETTLING  # samples in which a gradient that starts from rest at least doubles
_ABRUPT, _SETTLED = 10, 3  # times the quietest change from sample to sample: at its start, and once it is over
_RINGING = 0.25**2  # of the echo; a sound receiver's filter rings by 15% in amplitude

# A constant. Ratios are of its power.
_SLIGHT = 0.1  # of the variance far out in k-space; less leaves no mark in the image
_CERTAIN, _LIKELY = 50, 5  # times the variance of its estimate: in one coil, and then in each of the others
_FALLING = 0.1  # its change from ring to ring, above which it is a small body
_MEASURED = 512  # readouts, from which it is taken
_SMALLEST_VARIANCE = 1e-20  # of the peak power

# A noisy channel. Ratios are of powers.
_LOUD, _DEAFENING = 4, 30  # times the usual channel's noise; the second needs only as much less of an echo
_WHITE = 1.5  # the inner ring over the outer; signal falls off by more
_ECHO_SAMPLES = 32
_CLEAR_ECHO, _NO_ECHO = 10, 3  # times a channel's own noise


def padding(raw: RawFrame, probe: Probe) -> tuple[Array, int] | None:
    """If every readout has zeros at an end: how many to cut from each one's start [spoke], and from each in all."""
    if (probe.power[:, [0, -1]] > 0).all(1).any():
        return None
    filled = np.zeros_like(raw.samples[0, 0], bool)
    for coil in raw.samples[raw.central_partition]:
        filled |= coil != 0
    leading, trailing = filled.argmax(1), filled[:, ::-1].argmax(1)
    count = int((leading + trailing).min())
    return (np.minimum(leading, count), count) if 0 < count <= filled.shape[1] - FEWEST_SAMPLES else None


def transient(probe: Probe) -> int:
    """The number of first samples that are far brighter than the next, although those lie nearer to the centre."""
    near = probe.radius <= probe.radius.min() + _CENTRAL * probe.radius.max()
    if (reach := min(int(near.argmax()) // 2, SETTLING)) < _ONSET:
        return _transient_at_centre(probe)
    start, level = probe.envelope[:reach], probe.envelope[reach : 2 * reach].max()
    if probe.radius[0] < probe.radius[reach] or not start[:_ONSET].max() > _TOWERING * level > 0:
        return 0
    return int(np.flatnonzero(start > 2 * level)[-1]) + 2  # and its tail, in the noise


def _transient_at_centre(probe: Probe) -> int:
    """The echo is bright here, but while the gradient is still rising it cannot change quickly."""
    steps = np.abs(np.diff(probe.radius[:_RAMP]))
    if 2 * steps[:2].max() >= steps.max():
        return 0
    changes = typical(power(np.diff(probe.samples[..., : SETTLING + 1])))
    level = changes[SETTLING // 2 :].min()
    if not changes[0] > max(_ABRUPT * level, _RINGING * probe.envelope[SETTLING // 2]):
        return 0
    return int(np.argmax(changes <= _SETTLED * level))


class Outskirts:
    """Each coil's samples far out in k-space, where a body leaves little but noise."""

    def __init__(self, probe: Probe, samples: Array) -> None:
        """From samples [coil, readout, sample]."""
        self.unit = float(np.sqrt(probe.power.max()))  # so that no square overflows
        rings = [(samples[..., ring] * np.float32(1 / self.unit)).reshape(len(samples), -1) for ring in probe.rings]
        rings = [np.ascontiguousarray(ring) for ring in rings]
        self.count = rings[0].shape[1]
        self.means = np.array([ring.mean(1) for ring in rings])  # [ring, coil]
        squares = np.array([np.einsum("cs,cs->c", part, part) for part in (ring.view(np.float32) for ring in rings)])
        self.variances = np.maximum(squares / self.count - np.abs(self.means) ** 2, _SMALLEST_VARIANCE)  # the same


def receiver_offset(raw: RawFrame, probe: Probe, far: Outskirts) -> Array | None:
    """[coil]: a constant in the samples. A small body at the centre gives one too, but that falls off outwards."""
    size, change = np.abs(far.means.mean(0)) ** 2, np.abs(far.means[0] - far.means[1]) ** 2
    variances = far.variances.mean(0)
    clear = size > max(_SLIGHT, _CERTAIN / far.count) * variances
    if not clear.any() or change[clear].sum() > _FALLING * size[clear].sum():
        return None
    if 2 * size.sum() > probe.envelope.max() / far.unit**2 and not raw.holds_lines and _is_point(far):
        return None
    dimmest = raw.partition_energies.argsort()[np.count_nonzero(raw.partition_energies == 0)]
    better = Outskirts(probe, raw.samples[dimmest, :, spread(len(raw.spokes), _MEASURED)])
    offsets = np.average(better.means, 0, 1 / better.variances)
    wanted = np.abs(offsets) ** 2 > _LIKELY * better.variances.mean(0) / better.count
    return offsets * wanted * better.unit if wanted.any() else None


def _is_point(far: Outskirts) -> bool:
    """Nothing but the constant is there, as from a point phantom."""
    return bool(far.variances.sum() < np.sum(np.abs(far.means) ** 2))


def noisy_coils(raw: RawFrame, probe: Probe, far: Outskirts) -> Array:
    """[coil], bool: far louder than the others and than its noise readouts, with no echo to match."""
    inner, outer = far.variances
    levels = outer if raw.noise is None else outer / raw.noise.diagonal().real
    loudness = levels / np.sort(levels)[(len(levels) - 1) // 2]
    suspect = (loudness > _LOUD) & (inner < _WHITE * outer)
    if not suspect.any():
        return suspect
    others = np.abs(probe.samples[~suspect] / np.float32(far.unit)) ** 2
    brightest = np.argsort(others.sum(0), axis=None)[-_ECHO_SAMPLES:]
    echoes = np.mean(np.abs(probe.samples.reshape(len(outer), -1)[:, brightest] / far.unit) ** 2, 1) / outer
    usual = typical(echoes[~suspect])
    is_drowned = (loudness > _DEAFENING) & (echoes < usual / _DEAFENING)
    return suspect & (usual > _CLEAR_ECHO) & ((echoes < _NO_ECHO) | is_drowned)
