"""Which readouts and channels of a frame can be used. Samples are [partition, coil, spoke, sample]."""

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array
from tmussels.parallel import parallel

MOSTLY_WHOLE = 0.75  # of a stack's spokes have all partitions, if the others are to be left out
WILD, _SANE_RANK = 1000, 4  # times the brightest readout but for a few, which may be wild too
_STRAYING = 4  # times the usual reach
_USUAL_REACH = 0.75  # quantile; half of the spokes may be short ones that only fill the centre


class EmptyFrame(InputError):
    """A frame with nothing to reconstruct. The scan goes on without it."""


def left_out(count: int | np.integer, reason: str) -> str:
    return f"{count} readouts were left out, {reason}"


def _peaks(values: Array) -> Array:
    """The largest magnitude along the last axis, without a copy. NaN and infinity survive it."""
    with np.errstate(all="ignore"):
        return np.maximum(values.max(-1), -values.min(-1))


def sound_trajectories(traj: Array, warnings: list[str]) -> Array:
    """[spoke], bool, of traj [spoke, sample, axis]."""
    reach = _peaks(traj.reshape(len(traj), -1)).astype(float)
    sound = np.isfinite(reach)
    if not sound.all():
        warnings.append(left_out(np.sum(~sound), "whose trajectory is not finite"))
    usual = np.sort(reach[sound])[int(_USUAL_REACH * (sound.sum() - 1))] if sound.any() else np.inf
    if (strays := sound & (reach >= _STRAYING * usual)).any():
        warnings.append(left_out(strays.sum(), f"whose trajectory reaches over {_STRAYING} times as far as the others"))
        sound &= ~strays
    return sound


def inspect(samples: Array, present: Array, live: Array | None, warnings: list[str]) -> tuple[Array, Array]:
    """The live channels [channel], and the good readouts [partition, spoke]."""
    with np.errstate(all="ignore"):
        peaks = np.stack(parallel(_peaks, samples.view(np.float32)))
        middle = samples[..., samples.shape[-1] // 2]
        flat = (samples[..., 0] == middle) & (samples[..., -1] == middle) & ((middle != 0) | (peaks == 0))
    finite = np.isfinite(peaks)
    working = (finite & ~flat & present[:, None]).sum((0, 2))
    if live is not None:
        return live, present & finite[:, live].all(1)
    live = 2 * working > working.max()
    if not live.any():
        live = finite.any((0, 2))
        if not live.any():
            raise EmptyFrame("all its readouts hold NaN or infinity")
        warnings.append("the readouts of this frame hold no signal at all")
    elif not live.all():
        warnings.append(f"dead channels were left out: {', '.join(map(str, np.flatnonzero(~live)))} (counted from 0)")
    good = finite[:, live].all(1)
    if not good.all():
        warnings.append(f"{np.sum(~good)} readouts with NaN or infinity were left out")
    brightest = np.where(good, np.where(finite, peaks, 0)[:, live].max(1), 0).astype(float)
    wild = brightest > WILD * (np.sort(brightest, axis=None)[-min(_SANE_RANK, brightest.size)] or np.inf)
    if wild.any():
        warnings.append(f"{wild.sum()} readouts with absurdly large samples were left out")
    blank = flat[:, live].all(1) & present
    blank &= ~blank.all(1, keepdims=True)  # a partition that is blank throughout was zero-filled on purpose
    if missing := np.sum(blank | ~present):
        warnings.append(f"{missing} readouts are blank or missing")
    return live, good & present & ~blank & ~wild


def choose(samples: Array, good: Array, warnings: list[str]) -> tuple[Array, Array]:
    """The partitions [partition] and spokes [spoke] to keep. Holes that remain are set to zero."""
    partitions = 2 * good.sum(1) > good.sum(1).max()
    if not partitions.any():
        raise EmptyFrame(f"none of its readouts can be used: {'; '.join(warnings)}")
    whole = good[partitions].all(0)
    if whole.mean() >= MOSTLY_WHOLE or partitions.sum() == 1:
        return partitions, whole
    for partition, spoke in np.argwhere(~good):
        samples[partition, :, spoke] = 0
    warnings.append("too many spokes lack a partition to leave them out, so the gaps were filled with zeros")
    return partitions, good[partitions].any(0)


def compact(samples: Array, partitions: Array, channels: Array, spokes: Array) -> Array:
    """The chosen part of `samples`, moved to the front of the same memory."""
    if partitions.all() and channels.all() and spokes.all():
        return samples
    shape = (partitions.sum(), channels.sum(), spokes.sum(), samples.shape[-1])
    front = samples.reshape(-1)[: np.prod(shape)].reshape(shape)
    for place, partition in enumerate(np.flatnonzero(partitions)):
        for coil, channel in enumerate(np.flatnonzero(channels)):
            front[place, coil] = samples[partition, channel, spokes]
    return front
