"""Stacks of any 2D trajectory. The errors are found in one plane, the guide, and hold for all slices.

A Fourier sum along kz gives each slice's readouts, and each slice has its own virtual coils and coil maps. Where
partitions are turned or skipped, no such sum exists, and whole_slab.py solves all slices at once.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.algorithms.noise import readout_noise
from tmussels.engine.algorithms.survey import coarse_grid
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, ImageSize, KData, StackData, every_nth
from tmussels.engine.estimators.b0.estimator import B0Map
from tmussels.engine.estimators.b0.tracker import FieldTracker
from tmussels.engine.estimators.girf.scan_girf import Origin
from tmussels.engine.imaging.frame import UseOfPast
from tmussels.engine.imaging.partial_slab import is_partial, restored
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import Grid, near_centre
from tmussels.engine.operators.partitions import each_slice, mix, slice_weights
from tmussels.engine.recipes import STACK_CHECKS
from tmussels.engine.results import ReadoutCorrection, Result
from tmussels.engine.series import BegunFrame, CalibratedFrame, Series
from tmussels.engine.state import ScanState
from tmussels.engine.stopwatch import Stopwatch
from tmussels.engine.turn import current_turn
from tmussels.engine.whole_slab import WholeSlab
from tmussels.offload import offloaded
from tmussels.settings import Settings

MAPS_KMAX = 36  # cycles; a slice's coils and maps come from the samples within this


class StackSeries(Series):
    """A series of `StackData`. `kind` is that of one partition."""

    is_stack = True

    def __init__(
        self,
        kind: str,
        size: ImageSize,
        settings: Settings,
        scan: ScanState | None = None,
        origin: Origin | None = None,
    ) -> None:
        super().__init__(kind, size, settings, scan, origin)
        self._checks = STACK_CHECKS
        self._guide_weights: Array | None = None  # [1, partition], the sum along kz that gives the guide
        self._slice_coils: dict[int, tuple[VirtualCoils, CoilMaps]] = {}
        self._trackers: dict[int | None, FieldTracker | None] = {}  # by slice, or None for the whole slab

    def _guide(self, kdata: KData) -> KData:
        """The slice with the most signal or, if the slices do not separate, the partition at kz = 0."""
        assert isinstance(kdata, StackData)
        current_turn().wait_for_earlier()  # a stack fills the cores with its own slices
        if not kdata.separates:
            self._guide_weights = np.eye(len(kdata.kz), dtype=np.complex64)[[kdata.central_partition]]
            return self._partition(kdata, kdata.central_partition)
        if self._guide_weights is None or self._guide_weights.shape[1] != len(kdata.kz):
            self._guide_weights = _strongest_slice(kdata)
        return replace(self._partition(kdata, 0), samples=mix(self._guide_weights, kdata.samples)[0])

    def _partition(self, stack: StackData, index: int) -> KData:
        """With k in the unit of the grids."""
        return super()._guide(stack.partition(index))

    def _imaged(self, begun: BegunFrame) -> Iterator[Result]:
        frame = self._finish(begun)
        stack = frame.kdata
        assert isinstance(stack, StackData)
        if stack.field_map is not None:
            stack = replace(stack, field_map=_one_plane_for_each_slice(stack.field_map, stack.slices))
        if is_partial(stack):
            return restored(self._zero_filled(replace(stack, slices=stack.encoded), frame), stack)
        return self._zero_filled(stack, frame)

    def _for_readouts(self, frame: CalibratedFrame) -> ReadoutCorrection:
        assert isinstance(frame.kdata, StackData)
        calibrations = self._of_each_partition(frame.kdata, frame.calibration)
        return _for_partitions(
            calibrations if frame.kdata.is_turned else calibrations[:1], self.state.fov, self.state.maps
        )

    def _of_each_partition(self, stack: StackData, calibration: Calibration) -> list[Calibration]:
        if not stack.is_turned:
            return [calibration] * len(stack.kz)
        return [self.state.gradient_calibration(self._partition(stack, index)) for index in range(len(stack.kz))]

    def _zero_filled(self, stack: StackData, frame: CalibratedFrame) -> Iterator[Result]:
        """The slices, with nothing in the partitions that partial Fourier left out."""
        state = self.state
        slab = self._partition(stack, stack.central_partition)
        with frame.stopwatch("coils"):
            coils = state.sampling.virtual_coils(slab, state.fov)
            self._slice.set_slab_coil(stack, coils)
            slab_support = state.sampling.survey(slab, coils, state.fov).support
            support = tuple(map(max, slab_support, state.survey.support))
        if stack.separates:
            return self._slice_by_slice(stack, slab, support, frame)
        calibrations = self._of_each_partition(stack, frame.calibration)
        whole_slab = WholeSlab(stack, calibrations, state.fov, support, self._slice)
        acceleration = (np.ptp(stack.kz) + 1) / len(stack.kz)
        results = whole_slab.images(frame, partial(self._tracker, None), self._allows_prior(frame, acceleration))
        corrected = partial(
            _for_partitions, calibrations if stack.is_turned else calibrations[:1], state.fov, state.maps
        )
        return (replace(result, corrected=corrected) for result in results)

    def _slice_by_slice(
        self, stack: StackData, slab: KData, support: tuple[float, ...], frame: CalibratedFrame
    ) -> Iterator[Result]:
        state = self.state
        with frame.stopwatch("sense"):
            encoding = frame.calibration.encoding(state.fov.widened(support))
            encoding.prepare()
        centres = self._centres(stack, slab, frame)
        use_of_past = self._use_of_past(frame.calibration)
        if use_of_past is not UseOfPast.PRIOR:
            use_of_past = UseOfPast.NONE  # each slice gets a new model in every frame, which the lag cannot follow
        corrected = partial(frame.calibration.for_readouts, state.fov, state.maps)

        def solve(z: int, samples: Array) -> Result:
            stopwatch = Stopwatch() if z else frame.stopwatch  # what the slices share is counted with the first
            kdata = _placed_along_z(stack, replace(slab, samples=samples), z)
            with stopwatch("maps"):
                if not centres.are_borrowed or z not in self._slice_coils:
                    self._slice_coils[z] = self._calibrate_slice(stack, z, kdata, centres, support, frame)
            with stopwatch("sense"):
                result = self._image_slice(stack, z, kdata, encoding, use_of_past, frame)
            return replace(
                result, diagnostics=replace(result.diagnostics, timings=stopwatch.seconds), corrected=corrected
            )

        return each_slice(solve, stack)

    def _centres(self, stack: StackData, slab: KData, frame: CalibratedFrame) -> "_SliceCentres":
        """What the slices' coil maps come from: their own readouts or, in a short frame, borrowed ones too."""
        near = near_centre(slab.k, MAPS_KMAX)
        size = self.state.sampling.window_size(slab, self.state.fov)
        calibration = frame.calibration
        if size:
            centres = mix(slice_weights(stack), stack.samples[..., near])
            slab = self.state.slice_histories.add(replace(slab, samples=centres), size)
            if frame.is_fresh:
                self._slice_coils.clear()
                calibration = self.state.gradient_calibration(slab)
        kdata = replace(slab, k=slab.k[-len(calibration.k) :, near])
        return _SliceCentres(kdata, calibration.cut(near), near, are_borrowed=bool(size))

    def _calibrate_slice(
        self,
        stack: StackData,
        z: int,
        kdata: KData,
        centres: "_SliceCentres",
        support: tuple[float, ...],
        frame: CalibratedFrame,
    ) -> tuple[VirtualCoils, CoilMaps]:
        """One slice's virtual coils, fields and coil maps."""
        fov = self.state.fov
        centre = centres.of_slice(z, kdata)
        coils = self._slice.shared_coils(stack, self.state.sampling.virtual_coils(centre, fov), z)
        corrected = centres.calibration.corrected(coils(centre.samples))
        tracker = self._tracker(z, kdata, fov)
        if tracker:
            if frame.is_fresh:
                tracker.fit(kdata, frame.calibration, coils, support)
                tracker.refit(kdata, frame.calibration, coils, support, has_moved=False)
            corrected = tracker.without_fields(corrected, replace(kdata, k=centre.k), support)
        return coils, offloaded(estimate_maps, corrected, coarse_grid(fov, support), centres.calibration.phase_maps)

    def _image_slice(
        self, stack: StackData, z: int, kdata: KData, encoding: Encoding, use_of_past: UseOfPast, frame: CalibratedFrame
    ) -> Result:
        state = self.state
        calibration = frame.calibration
        diagnostics = frame.diagnostics
        tracker = self._trackers.get(z)
        if tracker:
            tracker.track(kdata, calibration, follows_drift=not frame.is_fresh)
            calibration = tracker.apply(calibration)
            diagnostics = tracker.describe_in_stack(diagnostics)
        if calibration.fields:
            encoding = calibration.encoding(encoding.grid)
        coils, maps = self._slice_coils[z]
        some = every_nth(kdata.n_readouts, 32)
        noise = readout_noise(coils(kdata.samples[:, some]), kdata.k[some])
        model = self._slice.with_shared_phase(stack, SenseModel(state.fov, encoding.grid, coils, maps, noise), z)
        of_slice = replace(frame, kdata=kdata, calibration=calibration, diagnostics=diagnostics)
        result, state.previous[z] = self._solve(of_slice, model, encoding, use_of_past, state.previous.get(z))
        return result

    def _tracker(self, z: int | None, kdata: KData, fov: Grid) -> FieldTracker | None:
        """What corrects the fields of one slice, or of the whole slab, if they can matter."""
        if z not in self._trackers:
            b0 = self.state.find(B0Map)
            self._trackers[z] = b0.new_tracker(kdata, self._slice.fields(z), fov) if b0 else None
        return self._trackers[z]


class _SliceCentres:
    """The middle of k-space in every slice, and its calibration."""

    def __init__(self, kdata: KData, calibration: Calibration, near: slice, are_borrowed: bool) -> None:
        """If the readouts `are_borrowed`, the samples of `kdata` are [slice, coil, readout, sample]."""
        self.calibration = calibration
        self.are_borrowed = are_borrowed
        self._kdata = kdata
        self._near = near

    def of_slice(self, z: int, own: KData) -> KData:
        if self.are_borrowed:
            return replace(self._kdata, samples=self._kdata.samples[z, :, -len(self._kdata.k) :])
        return replace(self._kdata, samples=own.samples[..., self._near])


def new_series(
    kdata: KData, size: ImageSize, settings: Settings, scan: ScanState | None = None, origin: Origin | None = None
) -> Series:
    """A series for frames like this one."""
    if isinstance(kdata, StackData):
        return StackSeries(kdata.plane, size, settings, scan, origin)
    return Series(kdata.kind, size, settings, scan, origin)


def _strongest_slice(stack: StackData) -> Array:
    """The weights [1, partition] of the sum along kz that gives the slice with the most signal."""
    to_slices = slice_weights(stack)
    some = every_nth(stack.n_readouts, 32)
    centres = mix(to_slices, stack.samples[:, :, some, near_centre(stack.k, 4)])
    energies = power(centres.astype(complex)).sum((1, 2, 3))
    return to_slices[[np.argmax(energies)]]


def _one_plane_for_each_slice(field_map: Array, n_slices: int) -> Array:
    given = Grid(field_map.shape, (1.0,) * 3)
    return given.resample(field_map, replace(given, shape=(n_slices, *given.shape[1:])))


def _placed_along_z(stack: StackData, kdata: KData, z: int) -> KData:
    """A slice's readouts, with its place in the magnet and its plane of a given field map."""
    offset = z - stack.slices // 2
    if stack.bore:
        position = stack.bore.position + offset * stack.bore.thickness * stack.bore.directions[2]
        kdata = replace(kdata, bore=replace(stack.bore, position=position))
    if stack.field_map is not None:
        n_planes = len(stack.field_map)
        kdata = replace(kdata, field_map=stack.field_map[np.clip(offset + n_planes // 2, 0, n_planes - 1)])
    return kdata


def _for_partitions(calibrations: list[Calibration], fov: Grid, maps: CoilMaps) -> ReadoutCorrection:
    """From one calibration that holds for all partitions, or from one for each."""
    planes = [calibration.for_readouts(fov, maps) for calibration in calibrations]
    if len(planes) == 1:
        return planes[0]
    return ReadoutCorrection(np.array([plane.k for plane in planes]), np.array([plane.factors for plane in planes]))
