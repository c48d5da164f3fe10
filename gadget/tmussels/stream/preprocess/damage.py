"""Finds the readouts and channels of a frame that cannot be used. Samples are [partition, coil, spoke, sample]."""

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array
from tmussels.parallel import parallel

MOSTLY_WHOLE = 0.75  # share of a stack's spokes that must have all partitions for the other spokes to be left out
MAX_PEAK_RATIO = 1000  # a readout whose peak is this many times the reference readout's peak is damaged
_REFERENCE_RANK = 4  # the reference is the fourth brightest readout, since the brighter ones may be damaged too
_MAX_KMAX_RATIO = 4  # a trajectory that goes this many times as far as the usual kmax is damaged
_KMAX_QUANTILE = 0.75  # gives the usual kmax; half of the spokes may be short ones that only fill the centre


class EmptyFrame(InputError):
    """A frame with nothing to reconstruct. The scan goes on without it."""


def left_out(count: int | np.integer, reason: str) -> str:
    return f"{count} readouts were left out, {reason}"


def _peaks(values: Array) -> Array:
    """Return the largest magnitude of real values along the last axis, without a copy. NaN and infinity are kept."""
    with np.errstate(all="ignore"):
        return np.maximum(values.max(-1), -values.min(-1))


def find_good_trajectories(traj: Array, warnings: list[str]) -> Array:
    """Return which spokes [spoke] of traj [spoke, sample, axis] are finite and do not go far beyond the others."""
    kmax = _peaks(traj.reshape(len(traj), -1)).astype(float)
    finite = np.isfinite(kmax)
    if not finite.all():
        warnings.append(left_out(np.sum(~finite), "whose trajectory is not finite"))
    if not finite.any():
        return finite
    usual_kmax = np.sort(kmax[finite])[int(_KMAX_QUANTILE * (finite.sum() - 1))]
    too_far = finite & (kmax >= _MAX_KMAX_RATIO * usual_kmax)
    if too_far.any():
        reason = f"whose trajectory reaches over {_MAX_KMAX_RATIO} times as far as the others"
        warnings.append(left_out(too_far.sum(), reason))
    return finite & ~too_far


def find_good_data(samples: Array, present: Array, live: Array | None, warnings: list[str]) -> tuple[Array, Array]:
    """Return masks of the working channels [channel] and of the good readouts [partition, spoke].

    `present` [partition, spoke] marks the readouts that arrived. If `live` [channel] is given, those channels are
    kept, and the readouts are only checked for finite values.
    """
    with np.errstate(all="ignore"):
        peaks = np.stack(parallel(_peaks, samples.view(np.float32)))  # [partition, channel, spoke]
        middle = samples[..., samples.shape[-1] // 2]
        constant = (samples[..., 0] == middle) & (samples[..., -1] == middle) & ((middle != 0) | (peaks == 0))
    finite = np.isfinite(peaks)
    if live is not None:
        return live, present & finite[:, live].all(1)
    live = _find_live_channels(finite, constant, present, warnings)

    good = finite[:, live].all(1)
    if not good.all():
        warnings.append(f"{np.sum(~good)} readouts with NaN or infinity were left out")

    finite_peaks = np.where(finite, peaks, 0)
    readout_peaks = np.where(good, finite_peaks[:, live].max(1), 0).astype(float)
    reference = np.sort(readout_peaks, axis=None)[-min(_REFERENCE_RANK, readout_peaks.size)]
    too_large = readout_peaks > MAX_PEAK_RATIO * (reference or np.inf)
    if too_large.any():
        warnings.append(f"{too_large.sum()} readouts with absurdly large samples were left out")

    blank = constant[:, live].all(1) & present
    blank &= ~blank.all(1, keepdims=True)  # A partition that is blank throughout was zero-filled on purpose.
    n_missing = np.sum(blank | ~present)
    if n_missing:
        warnings.append(f"{n_missing} readouts are blank or missing")
    return live, good & present & ~blank & ~too_large


def _find_live_channels(finite: Array, constant: Array, present: Array, warnings: list[str]) -> Array:
    """Return which channels [channel] have a signal in over half as many readouts as the best channel has."""
    n_working = (finite & ~constant & present[:, None]).sum((0, 2))
    live = 2 * n_working > n_working.max()
    if not live.any():
        live = finite.any((0, 2))
        if not live.any():
            raise EmptyFrame("all its readouts hold NaN or infinity")
        warnings.append("the readouts of this frame hold no signal at all")
    elif not live.all():
        names = ", ".join(map(str, np.flatnonzero(~live)))
        warnings.append(f"dead channels were left out: {names} (counted from 0)")
    return live


def choose_usable(samples: Array, good: Array, warnings: list[str]) -> tuple[Array, Array]:
    """Return masks of the partitions [partition] and spokes [spoke] to keep. Holes that remain are set to zero."""
    n_good = good.sum(1)
    partitions = 2 * n_good > n_good.max()
    if not partitions.any():
        raise EmptyFrame(f"none of its readouts can be used: {'; '.join(warnings)}")
    complete_spokes = good[partitions].all(0)
    if complete_spokes.mean() >= MOSTLY_WHOLE or partitions.sum() == 1:
        return partitions, complete_spokes
    for partition, spoke in np.argwhere(~good):
        samples[partition, :, spoke] = 0
    warnings.append("too many spokes lack a partition to leave them out, so the gaps were filled with zeros")
    return partitions, good[partitions].any(0)


def compact(samples: Array, partitions: Array, channels: Array, spokes: Array) -> Array:
    """Return the part of `samples` that the three masks select, moved to the front of the same memory."""
    if partitions.all() and channels.all() and spokes.all():
        return samples
    shape = (partitions.sum(), channels.sum(), spokes.sum(), samples.shape[-1])
    front = samples.reshape(-1)[: np.prod(shape)].reshape(shape)
    for row, partition in enumerate(np.flatnonzero(partitions)):
        for coil, channel in enumerate(np.flatnonzero(channels)):
            front[row, coil] = samples[partition, channel, spokes]
    return front
