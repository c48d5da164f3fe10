"""Streams with any trajectory, of a body whose k-space is known everywhere. k is in cycles per field of view."""

from itertools import pairwise

import numpy as np

from support.streams import SMALL, copy_of, stream
from tmussels.mrd.messages import Readout

_POSITIONS = np.random.default_rng(0).uniform(-0.22, 0.22, (3, 30))
_POSITIONS = np.concatenate([_POSITIONS, -_POSITIONS], 1)  # so that the body lies in the middle
_WEIGHTS = np.random.default_rng(1).uniform(0.5, 1, (60, 3)) * np.exp(1j * np.arange(3)) / 60


def turned(arm, count):
    """Return k [readout, sample, (kx, ky)] for evenly rotated copies of a complex arm [sample]."""
    k = np.outer(np.exp(2j * np.pi * np.arange(count) / count), arm)
    return np.stack([k.real, k.imag], -1)


# A spiral's radius [sample], from 0 to 1, at about constant speed.
ROUND = np.sqrt(np.arange(500) / 499 + 0.01) - 0.1
ROUND /= ROUND[-1]
ARMS = turned(16 * ROUND * np.exp(2j * np.pi * 4 * ROUND), 4)
SPOKES = turned(np.arange(-16, 16, 0.5), 21)


def signal(k):
    """Return the body's samples [coil, ...] at k [..., axis]."""
    waves = np.exp(-2j * np.pi * k @ _POSITIONS[: k.shape[-1]]) * np.exp(-np.sum(k**2, -1, keepdims=True) / 400)
    return np.moveaxis(waves @ _WEIGHTS, -1, 0).astype(np.complex64)


def made(k, lines=None, slices=1):
    """Make a stream with the trajectory k [readout][sample, axis], a line counter, and 32 pixels over 256 mm."""
    scan = stream(SMALL).space("encoded", matrix=(32, 32, slices), fov=(256, 256, 5 * slices))
    scan.space("recon", matrix=(32, 32, slices), fov=(256, 256, 5 * slices))
    first = scan.set(flags=0).readouts[0]
    scan.readouts = [Readout(copy_of(first).head, signal(path), np.float32(path)) for path in k]
    return scan.set(line=lambda n: n).limit("kspace_encoding_step_1", (lines or len(k)) - 1)


def led_to(k, to, samples):
    """Append a smooth lobe of so many samples, which takes each readout from its last k to `to` times that k."""
    lobe = (1 - np.cos(np.linspace(0, np.pi, samples + 1)[1:, None])) / 2
    return np.concatenate([k, k[:, -1:] * (1 + (to - 1) * lobe)], 1)


def part_of(readout, samples):
    part = copy_of(readout)
    part.data, part.traj = part.data[:, samples], part.traj[samples]
    part.head["number_of_samples"] = len(part.traj)
    return part


def in_parts(scan, cuts, counter):
    """Cut each readout at these samples. `counter` counts the parts, and only the last keeps the flags."""
    count = len(cuts) + 1
    scan.readouts = [part_of(one, slice(*ends)) for one in scan.readouts for ends in pairwise([0, *cuts, None])]
    for place in range(count - 1):
        scan.set(slice(place, None, count), flags=0)
    if counter == "segment":
        scan.limit("segment", count - 1)
    return scan.set(**{counter: lambda n: n if counter == "line" else n % count}) if counter else scan
