"""What a reconstruction returns: the image, the errors that were found, and the correction for the readouts."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.parallel import lazy


@dataclass(frozen=True)
class Delay:
    """The gradient delays in readout samples, as the elements of a symmetric matrix D.

    A readout that travels along the unit vector n lies at its nominal position + D n.
    """

    xx: float = 0.0
    yy: float = 0.0
    xy: float = 0.0
    zz: float = 0.0
    xz: float = 0.0
    yz: float = 0.0


@dataclass(frozen=True)
class ReadoutErrors:
    """The error along one readout."""

    times: Array  # [sample], since the first sample; in microseconds or, if the dwell time is not known, in samples
    directions: Array  # [sample, axis], of travel
    shift: Array  # [sample, axis], true minus nominal k, cycles per field of view
    phase: Array  # [sample], radians

    @property
    def along(self) -> Array:
        """The shift [sample] in the direction of travel."""
        return (self.shift * self.directions).sum(1)

    @property
    def across(self) -> Array:
        """The length [sample] of the part of the shift that is perpendicular to the direction of travel."""
        return np.linalg.norm(self.shift - self.along[:, None] * self.directions, axis=1)


@dataclass(frozen=True)
class ScanGradients:
    """The GIRF of the whole scan, summed up as one delay for each of the magnet's axes (x, y, z)."""

    microseconds: tuple[float, ...]  # with the sign of `Delay`; NaN for an axis that the scan did not use
    errors: tuple[float, ...]  # the delays' standard errors
    evidence: GaussianLikelihood  # all that the scan has shown of the GIRF
    cross_microseconds: tuple[float, ...] = (0.0, 0.0, 0.0)  # the delay's terms xy, xz and yz


@dataclass(frozen=True)
class DataFit:
    """How well an image explains its data."""

    residual: float = 0.0  # what the image leaves unexplained, as a share of the weighted data's norm
    noise: float = 0.0  # the noise's share of that norm
    temporal: bool = False  # earlier frames served as a prior
    edges: bool = False  # the prior on edges then changed the image; the residual is still the linear image's
    bins: bool = False  # the nonlinear prior from bin to bin of a gated run shaped the image

    @property
    def prior(self) -> str:
        """The word for the report and the image's attributes."""
        if self.bins:
            return "bins"
        return "edges" if self.edges else "linear"

    @property
    def excess(self) -> float:
        """The part of the residual that noise does not account for."""
        return float(np.sqrt(max(self.residual**2 - self.noise**2, 0)))


@dataclass(frozen=True)
class SpokeErrors:
    """The errors of straight readouts: one shift and one phase for each spoke."""

    angles: Array  # [spoke], direction of travel in radians
    shifts: Array  # [spoke, (x, y)], readout samples, true minus nominal
    phases: Array  # [spoke], radians

    @lazy
    def eddy_phase(self) -> tuple[float, float]:
        """The (x, y) in radians of the least-squares fit phases = x cos(angle) + y sin(angle) + constant."""
        terms = np.stack([np.cos(self.angles), np.sin(self.angles), np.ones(len(self.angles))], 1)
        x, y, _ = np.linalg.lstsq(terms, self.phases, rcond=1e-6)[0]
        return float(x), float(y)


@dataclass(frozen=True)
class Segments:
    """The segments of readouts in the low-rank correction, and what was found in each."""

    index: Array  # [readout], the segment that each readout belongs to
    phase_maps: Array  # [segment, y, x], radians, coarse, across the field of view
    singular_values: Array  # of the block-Hankel matrix, falling, over the largest


@dataclass(frozen=True)
class FieldMap:
    """Off-resonance across the field of view. The signal of a pixel that is f hertz too high has exp(-2 pi i f t)."""

    hertz: Array  # [[z,] y, x], coarse
    body: Array  # of that shape, where there is signal
    mean: float  # hertz, in the body
    source: str  # "file", "echoes" or "blind"

    def plane(self, z: float) -> "FieldMap":
        """Return the nearest plane of a 3D map. `z` is the distance from the middle, as a share of the map's depth."""
        n_planes = len(self.hertz)
        index = int(np.clip(round(z * n_planes) + n_planes // 2, 0, n_planes - 1))
        return FieldMap(self.hertz[index], self.body[index], self.mean, self.source)


@dataclass(frozen=True)
class Motion:
    """How a rigid body moved during a frame, from its mean pose. A body at rest has no poses."""

    translations: Array | None = None  # [readout, (x, y[, z])], pixels
    rotations: Array | None = None  # [readout, 1 or 3], degrees, right-handed about z or about x, y and z
    left_out: tuple[range, ...] = ()  # runs of the frame's readouts that no pose explains
    is_in_readouts: bool = False  # corrected readouts hold the poses too


@dataclass(frozen=True)
class Diagnostics:
    """What is reported of one image. The correction itself is in `Result.corrected`."""

    applied: tuple[str, ...] = ()  # girf, align, response, lowrank, tracr, motion, fieldmap, concomitant or drift
    delay: Delay = field(default_factory=Delay)
    dwell: float = 0.0  # microseconds in one sample of `delay`; 0 if not known
    given_delay: Delay = field(default_factory=Delay)  # the part of `delay` that a given GIRF has brought
    given_microseconds: tuple[float, ...] = (0.0, 0.0, 0.0)  # a binding GIRF's delays, as in `ScanGradients`
    axes: tuple[tuple[float, ...], ...] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0))  # the image's axes in the magnet's
    gradients: ScanGradients | None = None  # of the whole scan, so far
    departs: bool = False  # the frame's data contradict the scan's GIRF, so the frame has errors of its own
    learnt: bool = False  # the series was calibrated on this frame, and not on an earlier one
    fit: DataFit = field(default_factory=DataFit)
    spokes: SpokeErrors | None = None
    segments: Segments | None = None
    course: ReadoutErrors | None = None  # the error along one readout, if a GIRF was fitted or given
    field_map: FieldMap | None = None
    motion: Motion | None = None
    drift: float = 0.0  # hertz that the centre frequency has gained since the frame that was calibrated on
    signal_change: float = 0.0  # the RMS share of the frame's samples that the alignment has found to change in time
    # No trajectory can hold the next two corrections.
    has_fields: bool = False  # the image needed phases that vary across the image and along the readout
    has_phase_maps: bool = False  # the image needed phases that vary across the image and from readout to readout
    undetermined: tuple[str, ...] = ()  # what the data could not show, and so stayed at zero, in words
    timings: dict[str, float] = field(default_factory=dict)  # seconds per stage
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class ReadoutCorrection:
    """A frame's correction, as far as a trajectory and its samples can hold it."""

    k: Array  # where the samples really lie, with the shape and the unit of the frame's k
    factors: Array  # [[partition,] readout, 1 or sample], complex64 of magnitude 1, which take phases off the samples


@dataclass(frozen=True)
class Result:
    """One image. Pixels are the m(r) of the signal equation, combined over coils."""

    image: Array  # [[z,] y, x], complex64
    diagnostics: Diagnostics
    uncorrected: Array | None = None  # on the same scale; only with the setting `uncorrected`
    corrected: Callable[[], ReadoutCorrection] | None = None  # works out the correction, only if that is wanted
    linear_image: Array | None = None  # the image before the prior on edges, if that was used

    @property
    def linear(self) -> Array:
        """The image that calibrating looks at, so that no correction depends on the setting `prior`."""
        return self.image if self.linear_image is None else self.linear_image
