"""All that changes during a scan, by the scope in which it is constant: the scan, a slice, a series.

The scan has one GIRF. A slice or volume has the virtual coils, the reference for phase and the field map. A series,
which is one echo and set of a slice, has the coil maps and any errors that contradict the scan's. Drift, errors of
single readouts, shot phases and poses belong to one frame.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.calibration import Calibration
from tmussels.engine.checkpoint import Checkpoint
from tmussels.engine.data import Array, EpiData, KData
from tmussels.engine.estimators.base import Estimator
from tmussels.engine.estimators.girf.scan_girf import Origin, ScanGirf
from tmussels.engine.imaging.frame import PreviousFrame
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.grid import Grid
from tmussels.engine.results import Diagnostics
from tmussels.engine.sampling.base import Sampling
from tmussels.engine.slice_state import SliceState
from tmussels.parallel import lazy
from tmussels.settings import Settings

SomeEstimator = TypeVar("SomeEstimator", bound=Estimator)


@dataclass
class ScanState:
    """What all series of a scan share: one GIRF, and the state of each slice.

    In a stream each slice has a `ScanState` of its own, and only `girf` passes from slice to slice (girf_versions.py).
    """

    girf: ScanGirf = field(default_factory=ScanGirf)
    _slices: dict[Hashable, SliceState] = field(default_factory=dict)

    @lazy
    def uncorrected(self) -> "ScanState":
        """The state of the uncorrected images, which must not bear on the corrected ones."""
        return ScanState()

    def slice(self, key: Hashable) -> SliceState:
        return self._slices.setdefault(key, SliceState())


class ReadoutHistory:
    """Recent readouts, which a frame borrows if it is too short to calibrate on."""

    def __init__(self) -> None:
        self._kept: KData | None = None

    def add(self, kdata: KData, size: int) -> KData:
        """The frame behind as many earlier readouts as make `size` in all. With a size of 0 nothing is kept."""
        earlier = self._kept
        self._kept = None
        if not size:
            return kdata
        if not earlier or earlier.samples[..., :1, :].shape != kdata.samples[..., :1, :].shape:
            earlier = replace(kdata, samples=kdata.samples[..., :0, :], k=kdata.k[:0])
        end = max(len(earlier.k) - kdata.repeated, 0)
        start = max(end + len(kdata.k) - size, 0)
        samples = np.concatenate([earlier.samples[..., start:end, :], kdata.samples], -2)
        k = np.concatenate([earlier.k[start:end], kdata.k])
        self._kept = replace(kdata, samples=samples, k=k)
        return self._kept


@dataclass(frozen=True)
class FirstImage:
    """The image of the frame that was calibrated on, which later ones are held against."""

    thumbnail: Array  # its magnitude in about 12 pixels along each side
    residual: float


class SeriesState:
    """One slice or volume and one echo, from frame to frame."""

    # Each calibration sets these, in this order.
    coils: VirtualCoils
    survey: Survey
    coarse: Grid  # on which coil maps and phase maps are found
    maps: CoilMaps  # the best so far; estimators improve them
    model: SenseModel  # what imaging needs of all the above

    def __init__(
        self,
        sampling: Sampling,
        estimators: Sequence[type[Estimator]],
        fov: Grid,
        settings: Settings,
        scan: ScanState,
        origin: Origin,
        is_guide: bool = False,
    ) -> None:
        """A guide is one plane of a stack. It gives no image, and only finds the errors that all slices share."""
        self.sampling = sampling
        self.fov = fov
        self.settings = settings
        self.scan = scan
        self.origin = origin
        self.is_guide = is_guide
        self.slice = SliceState() if is_guide else scan.slice(origin.slice)
        self.n_frames = 0
        self.calibrated_channels = 0
        self.calibrated_readouts = 0
        self.first_image: FirstImage | None = None
        self.reference_lines: EpiData | None = None  # EPI's calibration lines, which come once for many frames
        self.previous: dict[int | None, PreviousFrame | None] = {}  # by a stack's slice, or None for the one image
        self.forget_readouts()
        self.estimators = [estimator(self) for estimator in estimators]

    def forget_readouts(self) -> None:
        """Something has moved, so readouts that were kept from earlier frames would mislead."""
        self.history = ReadoutHistory()
        self.slice_histories = ReadoutHistory()  # the centre of k-space in each slice of a stack

    def checkpoint(self) -> Checkpoint:
        """All that tracking may change. The rest is shared with other series, or is set from finished images."""
        return Checkpoint(self, left_out=("scan", "slice", "first_image", "previous"))

    @property
    def grid(self) -> Grid:
        """The pixels of the field of view, widened to hold the whole object."""
        return self.fov.widened(self.survey.support)

    def find(self, wanted: type[SomeEstimator]) -> SomeEstimator | None:
        """The series' estimator of that class, if its recipe has one."""
        return next((each for each in self.estimators if isinstance(each, wanted)), None)

    def get(self, wanted: type[SomeEstimator]) -> SomeEstimator:
        """The series' estimator of a class that its recipe must have."""
        found = self.find(wanted)
        assert found, f"the recipe lacks {wanted.__name__}"
        return found

    def calibration(self, kdata: KData, before: Estimator | None = None) -> Calibration:
        """The terms of all estimators, or of those `before` one, for the latest readouts."""
        calibration = Calibration.nominal(kdata)
        for estimator in self.estimators:
            if estimator is before:
                break
            calibration = estimator.apply(kdata, calibration)
        return calibration

    def gradient_calibration(self, kdata: KData) -> Calibration:
        """The errors of the gradients alone, for any readouts of this series' trajectory."""
        calibration = Calibration.nominal(kdata)
        for estimator in self.estimators:
            calibration = estimator.apply_gradients(kdata, calibration)
        return calibration

    def diagnostics(self, kdata: KData) -> Diagnostics:
        """What all estimators report of the latest readouts."""
        diagnostics = Diagnostics(dwell=kdata.dwell)
        for estimator in self.estimators:
            diagnostics = estimator.describe(kdata, diagnostics)
        return diagnostics
