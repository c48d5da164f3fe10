"""What goes into a reconstruction.

k is (kx, ky[, kz]) in cycles per reconstructed field of view, each axis by its own side. A sample is
sum m(r) exp(-2 pi i k.r), and pixel shape // 2 is r = 0. Samples are finite and in the order in which they were
acquired, so k also gives the direction of travel.
"""

from dataclasses import dataclass

import numpy as np

Array = np.ndarray


@dataclass(frozen=True)
class ImageSize:
    """The image that is asked for."""

    shape: tuple[int, ...]  # pixels ([z,] y, x)
    aspect: float = 1.0  # field of view along y over that along x
    depth: float = 1.0  # the same along z


@dataclass(frozen=True, eq=False)
class GirfLikelihood:
    """What a GIRF from `tmussels learn` knows of itself. The first three are those of its `Evidence`."""

    design: Array
    readings: Array
    strains: Array
    uncertainty: Array  # [(x, y, z), frequency], the GIRF's standard error
    prior_uncertainty: Array  # the same before any scan
    base: Array | None = None  # the measured GIRF that it lies on top of
    scanner: tuple[str, ...] = ()  # digests of the header's fields that name it


@dataclass(frozen=True, eq=False)
class Girf:
    """A scanner's measured GIRF. A delay of t seconds is exp(-2 pi i hertz t)."""

    hertz: Array  # [frequency], rising from 0
    response: Array  # [(x, y, z) of the magnet, frequency], complex
    learnt: GirfLikelihood | None = None


@dataclass(frozen=True, eq=False)
class MagnetGeometry:
    """Where a view lies in the magnet, which sets its concomitant fields. The last axis runs along the main field."""

    larmor: float  # hertz
    position: Array  # [3], metres from the isocentre to r = 0
    directions: Array  # [(x, y, z) of the view, 3], unit vectors
    metres: float  # across the longest side of the view
    thickness: float = 0.0  # of a stack's slices, metres


@dataclass(frozen=True)
class KData:
    """The readouts of one image."""

    samples: Array  # [coil, readout, sample], complex64
    k: Array  # [readout, sample, axis], nominal
    noise: Array | None = None  # the channels' covariance E[n n^H], [coil, coil], on any scale
    repeated: int = 0  # leading readouts that the previous frame also held (sliding window)
    kind: str = "radial"  # the module in `kinds` that corrects it
    dwell: float = 0.0  # microseconds from sample to sample; 0 if not known
    girf: Girf | None = None
    directions: Array | None = None  # [k's axis, the magnet's axis], unit vectors; by default they are the same
    shots: Array | None = None  # [readout], the counter that may tell them apart
    channels: Array | None = None  # [coil], their rising numbers among the receiver's, if some were left out
    echo_time: float = 0.0  # milliseconds; 0 if not known
    field_map: Array | None = None  # [[z,] y, x], hertz of either sign, across the view at any size
    bore: MagnetGeometry | None = None

    @property
    def channel_numbers(self) -> Array:
        return np.arange(self.samples.shape[-3]) if self.channels is None else self.channels

    @property
    def axes(self) -> Array:
        """k's axes in the magnet's, [axis, 3]."""
        return (np.eye(3) if self.directions is None else self.directions)[: self.k.shape[-1]]

    @property
    def energy(self) -> float:
        """Of the samples, from a few readouts."""
        count = self.samples.shape[-2]
        some = self.samples[..., every_nth(count, 32), :]
        return sum(float(np.square(np.abs(part), dtype=float).sum()) for part in some) * count / some.shape[-2]


@dataclass(frozen=True, kw_only=True)
class StackData(KData):
    """Partitions along kz of a 2D trajectory. Samples are [partition, coil, readout, sample].

    If the partitions are turned against each other, k is [partition, readout, sample, 2].
    """

    kz: Array  # [partition], whole cycles per encoded slab; 0 is the centre of k-space
    encoded: int  # slices across the encoded slab, oversampling included
    slices: int  # central slices to keep; slice `slices // 2` lies at z = 0
    kind: str = "stack"
    plane: str = "radial"  # the kind of one partition

    @property
    def separates(self) -> bool:
        """Whether a Fourier sum along kz gives each slice's own readouts: none are turned, and few skipped."""
        return self.k.ndim == 3 and len(self.kz) >= 0.9 * (np.ptp(self.kz) + 1)


@dataclass(frozen=True, kw_only=True)
class EpiData(KData):
    """Cartesian lines, which may run either way along kx and may be sampled on the ramps."""

    calibration: "EpiData | None" = None
    navigators: "EpiData | None" = None
    kind: str = "epi"

    @classmethod
    def of(cls, samples: Array, kx: Array, ky: Array) -> "EpiData":
        """From kx [line, sample] and ky [line]."""
        return cls(samples, np.stack(np.broadcast_arrays(kx, ky[:, None]), -1))

    @property
    def kx(self) -> Array:
        return self.k[..., 0]

    @property
    def ky(self) -> Array:
        return self.k[:, 0, 1]


def every_nth(count: int, about: int) -> slice:
    """Some `about` of `count` readouts. The step is odd, so that readouts that alternate are both seen."""
    return slice(None, None, count // about | 1)
