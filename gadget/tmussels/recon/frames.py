"""What goes into a reconstruction.

k is (kx, ky) in cycles per reconstructed field of view, each axis by its own side. A sample is
sum m(r) exp(-2 pi i k.r), and pixel [ny // 2, nx // 2] is r = 0. Samples are finite and in the order in
which they were acquired, so k also gives the direction of travel. `noise` is the channels' covariance
E[n n^H], [coil, coil], on any scale.
"""

from dataclasses import dataclass

import numpy as np

Array = np.ndarray


@dataclass(frozen=True)
class Grid:
    """The image that is asked for."""

    shape: tuple[int, int]  # pixels (y, x)
    aspect: float = 1.0  # field of view along y over that along x


@dataclass(frozen=True)
class Spokes:
    """One 2D radial frame."""

    samples: Array  # [coil, spoke, sample], complex64
    k: Array  # [spoke, sample, 2], nominal
    noise: Array | None = None
    repeated: int = 0  # leading spokes that the previous frame also held (sliding window)


@dataclass(frozen=True)
class Stack:
    """One stack-of-stars volume."""

    samples: Array  # [partition, coil, spoke, sample], complex64; only the acquired partitions
    k: Array  # [spoke, sample, 2], nominal, shared by all partitions
    kz: Array  # [partition], whole cycles per encoded slab; 0 is the centre of k-space
    encoded: int  # slices across the encoded slab, oversampling included
    slices: int  # central slices to keep; slice `slices // 2` lies at z = 0
    noise: Array | None = None
    repeated: int = 0


@dataclass(frozen=True)
class Lines:
    """Cartesian lines, which may run either way along kx and may be sampled on the ramps."""

    samples: Array  # [coil, line, sample], complex64
    kx: Array  # [line, sample]
    ky: Array  # [line]


@dataclass(frozen=True)
class EchoTrain:
    """One EPI slice."""

    lines: Lines
    calibration: Lines | None = None
    navigators: Lines | None = None
    noise: Array | None = None
