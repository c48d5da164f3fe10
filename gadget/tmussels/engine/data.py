"""What goes into a reconstruction.

k is (kx, ky[, kz]) in cycles per reconstructed field of view, each axis by its own side. A sample is
sum m(r) exp(-2 pi i k.r), and pixel shape // 2 is r = 0. Samples are finite and in the order in which they were
acquired, so k also gives the direction of travel.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from tmussels.engine.gating.bins import Bins

Array = np.ndarray
AnyKData = TypeVar("AnyKData", bound="KData")


@dataclass(frozen=True)
class ImageSize:
    """The image that is asked for."""

    shape: tuple[int, ...]  # pixels ([z,] y, x)
    aspect: float = 1.0  # field of view along y over that along x
    depth: float = 1.0  # field of view along z over that along x


@dataclass(frozen=True, eq=False)
class GirfLikelihood:
    """What a GIRF from `tmussels learn` knows of its own precision. The first three fields are a GaussianLikelihood."""

    design: Array
    readings: Array
    strains: Array
    uncertainty: Array  # [(x, y, z), frequency], the GIRF's standard error
    prior_uncertainty: Array  # the standard error before any scan
    base: Array | None = None  # the measured GIRF that the learnt one refines
    scanner: tuple[str, ...] = ()  # digests of the header's fields that name the scanner


@dataclass(frozen=True, eq=False)
class Girf:
    """A scanner's gradient impulse response function. A delay of t seconds is exp(-2 pi i hertz t)."""

    hertz: Array  # [frequency], rising from 0
    response: Array  # [(x, y, z) of the magnet, frequency], complex
    learnt: GirfLikelihood | None = None
    is_binding: bool = False  # applied whatever the data say, as the base that `tmussels learn` builds on


@dataclass(frozen=True, eq=False)
class MagnetGeometry:
    """Where an image lies in the magnet, which sets its concomitant fields. The last axis runs along the main field."""

    larmor: float  # hertz
    position: Array  # [3], metres from the isocentre to r = 0
    directions: Array  # [(x, y, z) of the image, 3], unit vectors
    metres: float  # across the longest side of the field of view
    thickness: float = 0.0  # of a stack's slices, metres


@dataclass(frozen=True)
class KData:
    """The readouts of one frame, with their nominal trajectory."""

    samples: Array  # [coil, readout, sample], complex64
    k: Array  # [readout, sample, axis], nominal
    noise: Array | None = None  # the channels' covariance E[n n^H], [coil, coil], on any scale
    repeated: int = 0  # leading readouts that the previous frame also held (sliding window)
    kind: str = "radial"  # the type of trajectory: a key of `RECIPES`, or "stack"
    dwell: float = 0.0  # microseconds from sample to sample; 0 if not known
    girf: Girf | None = None
    directions: Array | None = None  # [k's axis, the magnet's axis], unit vectors; by default the axes are the same
    shots: Array | None = None  # [readout], the counter that may tell shots apart
    channels: Array | None = None  # [coil], rising numbers among the receiver's channels, if some were left out
    echo_time: float = 0.0  # milliseconds; 0 if not known
    field_map: Array | None = None  # [[z,] y, x], hertz of either sign, across the field of view at any size
    bore: MagnetGeometry | None = None
    bins: Bins | None = None  # of a gated run, which gives one image for each
    off_centre: Array | None = None  # [axis], from the isocentre to r = 0, in the longest side of the field of view

    @property
    def n_readouts(self) -> int:
        return self.samples.shape[-2]

    @property
    def channel_numbers(self) -> Array:
        return np.arange(self.samples.shape[-3]) if self.channels is None else self.channels

    @property
    def axes(self) -> Array:
        """k's axes in the magnet's, [axis, 3]."""
        directions = np.eye(3) if self.directions is None else self.directions
        return directions[: self.k.shape[-1]]

    @property
    def energy(self) -> float:
        """The summed power of the samples, estimated from a few readouts."""
        some = self.samples[..., every_nth(self.n_readouts, 32), :]
        total = sum(float(np.square(np.abs(part), dtype=float).sum()) for part in some)
        return total * self.n_readouts / some.shape[-2]

    def last(self: AnyKData, n_readouts: int) -> AnyKData:
        """Only the latest readouts."""
        return replace(self, samples=self.samples[:, -n_readouts:], k=self.k[-n_readouts:])

    def at_rest(self: AnyKData) -> AnyKData:
        """The readouts to calibrate on: all of a plain frame, and the stillest of a gated run."""
        if not self.bins:
            return self
        rows = self.bins.stillest()
        return replace(self, samples=self.samples[:, rows], k=self.k[rows], shots=None, bins=None)

    def cut(self: AnyKData, samples: slice) -> AnyKData:
        """Only this run of samples of each readout."""
        return replace(self, samples=self.samples[..., samples], k=self.k[:, samples])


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
    def is_turned(self) -> bool:
        return self.k.ndim == 4

    @property
    def separates(self) -> bool:
        """Whether a Fourier sum along kz gives each slice's own readouts: no partition is turned, and few skipped."""
        return not self.is_turned and len(self.kz) >= 0.9 * (np.ptp(self.kz) + 1)

    @property
    def central_partition(self) -> int:
        """The index of the partition nearest to kz = 0, which sees all slices."""
        return int(np.abs(self.kz).argmin())

    def partition(self, index: int) -> KData:
        """One partition as a 2D frame. It has no place along z, and so no fields."""
        return KData(
            self.samples[index],
            self.k[index] if self.is_turned else self.k,
            noise=self.noise,
            repeated=self.repeated,
            kind=self.plane,
            dwell=self.dwell,
            girf=self.girf,
            directions=self.directions,
            channels=self.channels,
            bins=self.bins,
            off_centre=self.off_centre,
        )


@dataclass(frozen=True, kw_only=True)
class EpiData(KData):
    """Cartesian lines, which may run either way along kx and may be sampled on the ramps."""

    calibration: "EpiData | None" = None  # fully sampled lines for the coil maps
    navigators: "EpiData | None" = None  # lines through ky = 0, in both directions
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


def evenly_spaced(count: int, most: int) -> Array:
    """Rising indices of at most `most` of `count` readouts, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))
