"""Stacks of any 2D trajectory. The errors are learnt in one plane, and hold for all."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tmussels.engine import quality as verdict
from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.algorithms.noise import readout_noise
from tmussels.engine.algorithms.survey import coarse_grid
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData, StackData, every_nth
from tmussels.engine.history import History
from tmussels.engine.imaging.partial_slab import is_partial, restored
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.succession import Succession
from tmussels.engine.kinds.base import Centred, Kind, Shared, new_kind
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import Grid, near_centre
from tmussels.engine.operators.partitions import each_slice, mix, slice_weights
from tmussels.engine.results import Diagnostics, ReadoutCorrection, Result
from tmussels.engine.slices import Slice
from tmussels.engine.stopwatch import Stopwatch
from tmussels.engine.whole_slab import solve_slab
from tmussels.settings import Settings

if TYPE_CHECKING:
    from tmussels.engine.estimators.b0.tracker import Tracker

Calibrator = Callable[[int, KData], tuple[VirtualCoils, CoilMaps]]  # from a slice's index and readouts


class Stack(Kind[StackData]):
    one_image = False

    def __init__(self, fov: Grid, settings: Settings, shared: Shared) -> None:
        super().__init__(fov, settings, shared)
        self._plane: Centred
        self._guide: Array | None = None  # what the errors are learnt from, as weights [1, partition]
        self._history, self._slices = History(), dict[int, tuple[VirtualCoils, CoilMaps]]()
        self._pasts: dict[int, Succession] = {}  # by slice
        self._trackers: dict[int | None, Tracker | None] = {}  # by slice, or None for the whole slab

    def guide(self, frame: StackData) -> KData:
        """The slice with the most signal, which sums every partition that has any; or else the one at kz = 0."""
        if self._guide is None:
            alone = replace(self.shared, slice=Slice())  # that plane gives no image
            self._plane = cast(Centred, new_kind(frame.plane, self.fov, self.settings, alone))
            self.series_girf, self._plane.is_guide = self._plane.series_girf, True
        if not frame.separates:
            self._guide = np.eye(len(frame.kz), dtype=np.complex64)[[np.abs(frame.kz).argmin()]]
            return self._plane.guide(_partition(frame, int(np.abs(frame.kz).argmin())))
        if self._guide is None or self._guide.shape[1] != len(frame.kz):
            some, to_slices = every_nth(len(frame.k), 32), slice_weights(frame)
            centres = mix(to_slices, frame.samples[:, :, some, near_centre(frame.k, 4)])
            self._guide = to_slices[[np.argmax(power(centres.astype(complex)).sum((1, 2, 3)))]]
        return self._plane.guide(replace(_partition(frame, 0), samples=mix(self._guide, frame.samples)[0]))

    def pool_size(self, guide: KData) -> int:
        return self._plane.pool_size(guide)

    def forget_readouts(self) -> None:
        self._history = History()

    def study(self, pool: KData, own: int, stopwatch: Stopwatch) -> None:
        self._plane.study(pool, own, stopwatch)

    def learn(self, pool: KData, own: int, stopwatch: Stopwatch) -> Calibration | None:
        if found := self._plane.learn(pool, own, stopwatch):
            self.imager = self._plane.imager
        return found

    def follow(self, pool: KData, own: int) -> Calibration | None:
        return self._plane.follow(pool, own)

    def images(self, frame: StackData, correction: Calibration, stopwatch: Stopwatch) -> Iterator[Result]:
        if frame.field_map is not None:  # one plane of it for each slice
            given = Grid(frame.field_map.shape, (1.0,) * 3)
            planes = given.resample(frame.field_map, replace(given, shape=(frame.slices, *given.shape[1:])))
            frame = replace(frame, field_map=planes)
        if is_partial(frame):
            return restored(self._zero_filled(replace(frame, slices=frame.encoded), correction, stopwatch), frame)
        return self._zero_filled(frame, correction, stopwatch)

    def written(self, frame: StackData, correction: Calibration) -> ReadoutCorrection:
        each = self._of_each_partition(frame, correction) if frame.k.ndim == 4 else [correction]
        return _written(each, self.fov, self.imager.maps)

    def doubt(self, frame: StackData, diagnostics: Diagnostics) -> str | None:
        """A slab may well have slices of noise alone."""
        plane = _partition(frame, 0)
        return super().doubt(frame, diagnostics) or verdict.aliased(plane.k, len(plane.samples), diagnostics)

    def _cause(self, frame: StackData) -> str:
        return verdict.UNKNOWN

    def _zero_filled(self, frame: StackData, correction: Calibration, stopwatch: Stopwatch) -> Iterator[Result]:
        # The partition at kz = 0 sees all slices.
        slab = self._plane.guide(_partition(frame, int(np.abs(frame.kz).argmin())))
        with stopwatch("coils"):
            self.shared.slice.see_slab(frame, coils := self._plane.coils(slab))
            support = tuple(map(max, self._plane.surveyed(slab, coils).support, self._plane.survey.support))
        if frame.separates:
            return self._slice_by_slice(frame, slab, support, correction, stopwatch)
        each = self._of_each_partition(frame, correction)
        tracker = partial(self._tracker, None)
        results = solve_slab(
            frame, each, correction.diagnostics, self.fov, support, self.shared.slice, tracker, stopwatch
        )
        corrected = partial(_written, each if frame.k.ndim == 4 else each[:1], self.fov, self.imager.maps)
        return (replace(result, corrected=corrected) for result in results)

    def _of_each_partition(self, frame: StackData, correction: Calibration) -> list[Calibration]:
        if frame.k.ndim < 4:
            return [correction] * len(frame.kz)
        return [self._plane.lasting(self._plane.guide(_partition(frame, index))) for index in range(len(frame.kz))]

    def _slice_by_slice(
        self,
        volume: StackData,
        slab: KData,
        support: tuple[float, ...],
        correction: Calibration,
        stopwatch: Stopwatch,
    ) -> Iterator[Result]:
        with stopwatch("sense"):
            encoding, some = correction.encoding(self.fov.widened(support)), every_nth(len(slab.k), 32)
            encoding.prepare()
        calibrate = self._calibrator(volume, slab, correction, support)
        if not (temporal := self._plane.draws_on_past(correction.k)):
            self._pasts.clear()

        def solve(index: int, channels: Array) -> Result:
            own = Stopwatch() if index else stopwatch  # what the slices share is counted with the first
            frame, found = _slice(volume, replace(slab, samples=channels), index), correction
            with own("maps"):
                coils, maps = calibrate(index, frame)
            if tracker := self._trackers.get(index):
                found = tracker.corrected(frame, correction, not correction.diagnostics.learnt)
            with own("sense"):
                seen = found.encoding(encoding.grid) if found.fields else encoding
                noise = readout_noise(coils(channels[:, some]), slab.k[some])
                imager = SenseModel(self.fov, encoding.grid, coils, maps, noise)
                imager = self.shared.slice.referenced(volume, imager, index)
                if temporal:
                    past = self._pasts.setdefault(index, Succession())
                    image, fit = past.solve(imager, seen, channels, found.factors, self.effort)
                else:
                    image, fit = imager.solve(seen, channels, found.factors)
                fit = verdict.reviewed(fit, imager, seen, channels, found.factors, self.effort)
            # All slices share their readouts, so no slice's fields can be taken off those.
            diagnostics = replace(
                found.diagnostics, has_fields=found.diagnostics.applied != correction.diagnostics.applied
            )
            return self._result(image, fit, replace(correction, diagnostics=diagnostics), own)

        return each_slice(solve, volume)

    def _calibrator(
        self, volume: StackData, slab: KData, correction: Calibration, support: tuple[float, ...]
    ) -> Calibrator:
        """How a slice gets its coils: from its own readouts or, in a short volume, from those that were borrowed."""
        near, size = near_centre(slab.k, 36), self.pool_size(slab)
        whole, coarse = correction, coarse_grid(self.fov, support)
        if size:
            slab = self._history.add(replace(slab, samples=mix(slice_weights(volume), volume.samples[..., near])), size)
            if correction.diagnostics.learnt:
                self._slices.clear()
                correction = self._plane.lasting(slab)
        correction = correction.cut(near)
        centre = replace(slab, k=slab.k[-len(correction.k) :, near])

        def calibrate(index: int, frame: KData) -> tuple[VirtualCoils, CoilMaps]:
            if not size or index not in self._slices:
                samples = slab.samples[index, :, -len(centre.k) :] if size else frame.samples[..., near]
                coils = self.shared.slice.coils(volume, self._plane.coils(replace(centre, samples=samples)), index)
                readouts = correction.readouts(coils(samples))
                if tracker := self._tracker(index, frame, self.fov):
                    if whole.diagnostics.learnt:
                        tracker.study(frame, whole, coils, support)
                        tracker.settle(frame, whole, coils, support, has_moved=False)
                    readouts = replace(readouts, samples=tracker.removed(readouts, replace(frame, k=centre.k), support))
                self._slices[index] = coils, estimate_maps(readouts, coarse, correction.phases)
            return self._slices[index]

        return calibrate

    def _tracker(self, index: int | None, frame: KData, fov: Grid) -> "Tracker | None":
        if index not in self._trackers:
            self._trackers[index] = self._plane.tracker(frame, self.shared.slice.fields(index), fov)
        return self._trackers[index]


def _slice(volume: StackData, frame: KData, index: int) -> KData:
    """A slice's readouts, with its place and its plane of a given field map."""
    z, bore, given = index - volume.slices // 2, volume.bore, volume.field_map
    return replace(
        frame,
        bore=bore and replace(bore, position=bore.position + z * bore.thickness * bore.directions[2]),
        field_map=None if given is None else given[np.clip(z + len(given) // 2, 0, len(given) - 1)],
        echo_time=0.0,
    )


def _partition(volume: StackData, index: int) -> KData:
    k = volume.k[index] if volume.k.ndim == 4 else volume.k
    plane: dict[str, Any] = {field.name: getattr(volume, field.name) for field in fields(KData)}
    return replace(
        KData(**plane),
        samples=volume.samples[index],
        k=k,
        kind=volume.plane,
        shots=None,
        field_map=None,
        bore=None,
        echo_time=0.0,
    )


def _written(each: list[Calibration], fov: Grid, maps: CoilMaps) -> ReadoutCorrection:
    """Of one plane that holds for all partitions, or of each partition."""
    planes = [one.written(fov, maps) for one in each]
    if len(planes) == 1:
        return planes[0]
    return ReadoutCorrection(np.array([plane.k for plane in planes]), np.array([plane.factors for plane in planes]))
