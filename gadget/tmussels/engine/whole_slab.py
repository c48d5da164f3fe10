"""A stack whose partitions are turned or skipped, solved as one volume so that they fill in for each other."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils, most_coils
from tmussels.engine.algorithms.espirit import CoilMaps, coil_images, espirit
from tmussels.engine.algorithms.noise import readout_noise
from tmussels.engine.algorithms.rovir import rovir_coils
from tmussels.engine.algorithms.survey import coarse_grid
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData, StackData
from tmussels.engine.estimators.b0.tracker import FieldTracker
from tmussels.engine.imaging.frame import ImagingTask, image_frame
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.grid import Grid, near_centre
from tmussels.engine.results import Result
from tmussels.engine.series import CalibratedFrame
from tmussels.engine.slice_state import SliceState
from tmussels.exceptions import InputError
from tmussels.parallel import parallel

UNFOLDING_EFFORT = 3  # times the usual steps of SENSE, where partitions are skipped
FEWEST_CENTRAL = 3  # neighbouring partitions around kz = 0, from which coil maps can be had
COILS_KMAX = 12  # cycles; the virtual coils come from the samples within this
MAPS_KMAX = 30  # cycles; the same for the coil maps
EXTRA_COILS = 4  # beyond those of a volume, since they must also unfold along z
PHASE_MAPS_LEFT = (
    "phases that vary across the image were found, but are not corrected in a turned or skipped stack; "
    "acquire all partitions, at the same angles"
)


class WholeSlab:
    def __init__(
        self,
        stack: StackData,
        calibrations: list[Calibration],
        plane: Grid,
        support: tuple[float, ...],
        shared: SliceState,
    ) -> None:
        """There is one calibration for each partition. `support` holds the object within the `plane`."""
        self._stack = stack
        self._calibrations = calibrations
        self._plane = plane
        self._support = support
        self._shared = shared
        self._central = _central_partitions(stack.kz)
        # Any depth will do. Thick slices keep kz from counting as fine detail.
        self._depth = float(stack.encoded * plane.pixel.max() * 2)
        widened = plane.widened(support)
        self._grid = Grid((stack.encoded, *widened.shape), (self._depth, *widened.extent))
        self._fov = Grid((stack.slices, *plane.shape), (self._depth * stack.slices / stack.encoded, *plane.extent))

    def images(
        self, frame: CalibratedFrame, new_tracker: Callable[[KData, Grid], FieldTracker | None], allows_prior: bool
    ) -> Iterator[Result]:
        """The slices, in order of position."""
        diagnostics = frame.diagnostics
        field_fov = self._field_fov()
        with frame.stopwatch("maps"):
            model = self._sense_model()
        with frame.stopwatch("sense"):
            volume, calibration = self._as_volume(model.coils)
            tracker = new_tracker(volume, field_fov)
            if tracker:
                calibration = self._with_fields(tracker, volume, calibration, model.coils, frame.is_fresh)
                diagnostics = tracker.describe_in_stack(diagnostics)
            effort = 1 if len(self._central) == len(self._stack.kz) else UNFOLDING_EFFORT
            model = self._shared.with_shared_phase(self._stack, model)
            encoding = calibration.encoding(self._grid)
            task = ImagingTask(volume.samples, calibration, encoding, model, effort, is_corrected=True)
            imaged = image_frame(replace(task, allows_prior=allows_prior, bins=volume.bins))
        if self._calibrations[0].phase_maps:
            diagnostics = replace(diagnostics, warnings=(*diagnostics.warnings, PHASE_MAPS_LEFT))
        n_slices = self._stack.slices
        for z in range(n_slices):
            place = (z - n_slices // 2) / n_slices * self._fov.extent[0] / field_fov.extent[0]
            field_map = diagnostics.field_map.plane(place) if diagnostics.field_map else None
            timings = {} if z else frame.stopwatch.seconds
            of_slice = replace(diagnostics, field_map=field_map, fit=imaged.fit, timings=timings)
            linear = None if imaged.linear_image is None else imaged.linear_image[z]
            yield Result(imaged.image[..., z, :, :], of_slice, linear_image=linear)

    def _sense_model(self) -> SenseModel:
        stack = self._stack
        calibrations = self._calibrations
        middle = stack.samples[self._central, :, :, near_centre(calibrations[0].k, COILS_KMAX)].swapaxes(0, 1)
        slab = KData(stack.samples[stack.central_partition], calibrations[stack.central_partition].k, stack.noise)
        own_coils = rovir_coils(slab, middle, self._plane, most_coils(self._grid.shape) + EXTRA_COILS)
        coils = self._shared.shared_coils(stack, own_coils)
        outermost = int(np.abs(stack.kz).argmax())
        noise = readout_noise(coils(stack.samples[outermost, :, :64]), calibrations[outermost].k[:64])
        return SenseModel(self._fov, self._grid, coils, self._coil_maps(coils), noise)

    def _coil_maps(self, coils: VirtualCoils) -> CoilMaps:
        """Each slice's own maps, from the central partitions. If those are few, the maps are blurred along z."""
        stack = self._stack
        coarse = coarse_grid(self._plane, self._support)
        near = near_centre(self._calibrations[0].k, MAPS_KMAX)

        def partition_images(index: int) -> Array:
            corrected = self._calibrations[index].cut(near).corrected(coils(stack.samples[index, ..., near]))
            return coil_images(corrected, coarse)

        spectra = np.array(parallel(partition_images, self._central))  # [partition, coil, y, x]
        kz = stack.kz[self._central]
        window = 1 if len(kz) > 0.6 * stack.encoded else np.cos(np.pi / 2 * kz / (np.abs(kz).max() + 1.5))
        z = np.arange(stack.encoded) - stack.encoded // 2
        slices = np.tensordot(window * np.exp(2j * np.pi * np.outer(z, kz) / stack.encoded), spectra, 1)
        peaks = np.abs(slices).max((1, 2, 3))
        brightness = (peaks / (peaks.max() + 1e-30)).astype(np.float32)
        maps = parallel(lambda images: espirit(images.astype(np.complex64), coarse).blurred, slices)
        grid = Grid((stack.encoded, *coarse.shape), (self._depth, *coarse.extent))
        return CoilMaps(np.stack(maps, 1) * brightness[:, None, None], grid)

    def _as_volume(self, coils: VirtualCoils) -> tuple[KData, Calibration]:
        """All partitions as corrected readouts of the virtual coils in 3D, with what is left to calibrate."""
        stack = self._stack
        calibrations = self._calibrations
        levels = (stack.kz / self._depth).tolist()
        k = np.concatenate([np.insert(each.k, 2, kz, -1) for each, kz in zip(calibrations, levels, strict=True)])
        samples = np.empty((len(coils.matrix), len(calibrations), *calibrations[0].weights.shape), np.complex64)
        for index, calibration in enumerate(calibrations):
            samples[:, index] = coils(stack.samples[index]) * calibration.factors
        bore = stack.bore
        if bore:  # the grid has a depth of its own
            stretch = bore.thickness / (bore.metres * self._grid.pixel[0])
            bore = replace(bore, directions=bore.directions * [[1], [1], [stretch]])
        samples = samples.reshape(len(samples), *k.shape[:2])
        volume = KData(samples, k, dwell=stack.dwell, field_map=stack.field_map, bore=bore, bins=stack.bins)
        weights = np.concatenate([each.weights for each in calibrations]) / np.float32(self._depth)
        return volume, replace(Calibration.nominal(volume), weights=weights)

    def _field_fov(self) -> Grid:
        """The field of view that a field map spans."""
        field_map = self._stack.field_map
        n_slices = self._stack.slices if field_map is None else len(field_map)
        return Grid((n_slices, *self._plane.shape), (n_slices * float(self._grid.pixel[0]), *self._plane.extent))

    def _with_fields(
        self, tracker: FieldTracker, volume: KData, calibration: Calibration, coils: VirtualCoils, is_fresh: bool
    ) -> Calibration:
        """The calibration with the slab's fields. Their uniform part is taken off the volume's samples in place."""
        if is_fresh:
            identity = replace(coils, matrix=np.eye(len(volume.samples), dtype=np.complex64))  # already compressed
            support = (self._depth, *self._support)
            tracker.fit(volume, calibration, identity, support)
            tracker.refit(volume, calibration, identity, support, has_moved=False)
        tracker.track(volume, calibration, follows_drift=not is_fresh)
        calibration = tracker.apply(calibration)
        np.multiply(volume.samples, calibration.factors, out=volume.samples)
        return calibration


def _central_partitions(kz: Array) -> Array:
    """The indices of the unbroken run of partitions around kz = 0."""
    order = np.argsort(kz)
    runs = np.cumsum(np.diff(kz[order], prepend=0) > 1)
    central = order[runs == runs[np.abs(kz[order]).argmin()]]
    if len(central) < min(FEWEST_CENTRAL, len(kz)):
        raise InputError(
            "the stack skips partitions at the centre of kz too, so there is nothing to unfold it with; "
            f"acquire the {FEWEST_CENTRAL} partitions around kz = 0"
        )
    return central
