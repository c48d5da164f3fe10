"""Faults of the receiver, which every readout of a frame shares."""

import numpy as np

from tmussels.frames.assembly.held import FEWEST_SAMPLES
from tmussels.frames.assembly.raw_frame import RawFrame
from tmussels.frames.screening.probe import SETTLING, Probe, power, spread, typical
from tmussels.mrd.messages import Array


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
    near = probe.radius <= probe.radius.min() + 0.04 * probe.radius.max()
    if (reach := min(int(near.argmax()) // 2, SETTLING)) < 3:
        return _transient_at_centre(probe)
    start, level = probe.envelope[:reach], probe.envelope[reach : 2 * reach].max()
    if probe.radius[0] < probe.radius[reach] or not start[:3].max() > 6 * level > 0:
        return 0
    return int(np.flatnonzero(start > 2 * level)[-1]) + 2  # and its tail, in the noise


def _transient_at_centre(probe: Probe) -> int:
    """The echo is bright here, but while the gradient is still rising it cannot change quickly."""
    steps = np.abs(np.diff(probe.radius[: 4 * SETTLING]))
    if steps[:2].max() >= 0.5 * steps.max():
        return 0
    changes = typical(power(np.diff(probe.samples[..., : SETTLING + 1])))
    level = changes[SETTLING // 2 :].min()
    # A sound receiver's filter rings by 15% there.
    if not changes[0] > max(10 * level, 0.25**2 * probe.envelope[SETTLING // 2]):
        return 0
    return int(np.argmax(changes <= 3 * level))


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
        self.variances = np.maximum(squares / self.count - np.abs(self.means) ** 2, 1e-20)  # [ring, coil]


def receiver_offset(raw: RawFrame, probe: Probe, far: Outskirts) -> Array | None:
    """[coil]: a constant in the samples. A small body at the centre gives one too, but that falls off outwards."""
    size, change = np.abs(far.means.mean(0)) ** 2, np.abs(far.means[0] - far.means[1]) ** 2
    variances = far.variances.mean(0)
    clear = size > max(0.1, 50 / far.count) * variances
    if not clear.any() or change[clear].sum() > 0.1 * size[clear].sum():
        return None
    if size.sum() > 0.5 * probe.envelope.max() / far.unit**2 and not raw.holds_lines and _is_point(far):
        return None
    dimmest = raw.partition_energies.argsort()[np.count_nonzero(raw.partition_energies == 0)]
    better = Outskirts(probe, raw.samples[dimmest, :, spread(len(raw.spokes), 512)])
    offsets = np.average(better.means, 0, 1 / better.variances)
    wanted = np.abs(offsets) ** 2 > 5 * better.variances.mean(0) / better.count
    return offsets * wanted * better.unit if wanted.any() else None


def _is_point(far: Outskirts) -> bool:
    """Nothing but the constant is there, as from a point phantom."""
    return bool(far.variances.sum() < np.sum(np.abs(far.means) ** 2))


def noisy_coils(raw: RawFrame, probe: Probe, far: Outskirts) -> Array:
    """[coil], bool: far louder than the others and than its noise readouts, with no echo to match."""
    inner, outer = far.variances
    levels = outer if raw.noise is None else outer / raw.noise.diagonal().real
    loudness = levels / np.sort(levels)[(len(levels) - 1) // 2]
    suspect = (loudness > 4) & (inner < 1.5 * outer)
    if not suspect.any():
        return suspect
    others = np.abs(probe.samples[~suspect] / np.float32(far.unit)) ** 2
    brightest = np.argsort(others.sum(0), axis=None)[-32:]
    echoes = np.mean(np.abs(probe.samples.reshape(len(outer), -1)[:, brightest] / far.unit) ** 2, 1) / outer
    usual = typical(echoes[~suspect])
    return suspect & (usual > 10) & ((echoes < 3) | ((loudness > 30) & (echoes < usual / 30)))
