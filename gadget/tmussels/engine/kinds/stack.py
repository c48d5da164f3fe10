"""Stacks of any 2D trajectory. The errors are learnt in one plane, and hold for all."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tmussels.engine import acquired, verdict
from tmussels.engine.acquired import Array, Frame, thinned
from tmussels.engine.errors.correction import Correction
from tmussels.engine.history import History
from tmussels.engine.imaging.espirit import CoilMaps, estimate_maps
from tmussels.engine.imaging.imager import Imager
from tmussels.engine.imaging.noise import readout_noise
from tmussels.engine.imaging.succession import Succession
from tmussels.engine.imaging.survey import coarse_canvas
from tmussels.engine.kinds.base import Centred, Kind, Shared, new_kind
from tmussels.engine.kinds.partial_slab import is_partial, restored
from tmussels.engine.kinds.whole_slab import solve_slab
from tmussels.engine.operators.canvas import Canvas, near_centre
from tmussels.engine.operators.coils import VirtualCoils
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.slice_sums import each_slice, mix, slice_weights
from tmussels.engine.results import Corrected, Findings, Result
from tmussels.engine.slices import Slice
from tmussels.engine.stopwatch import Stopwatch
from tmussels.settings import Settings

if TYPE_CHECKING:
    from tmussels.engine.errors.fields.tracker import Tracker

Calibrator = Callable[[int, Frame], tuple[VirtualCoils, CoilMaps]]  # from a slice's index and readouts


class Stack(Kind[acquired.Stack]):
    one_image = False

    def __init__(self, view: Canvas, settings: Settings, shared: Shared) -> None:
        super().__init__(view, settings, shared)
        self._plane: Centred
        self._guide: Array | None = None  # what the errors are learnt from, as weights [1, partition]
        self._history, self._slices = History(), dict[int, tuple[VirtualCoils, CoilMaps]]()
        self._pasts: dict[int, Succession] = {}  # by slice
        self._trackers: dict[int | None, Tracker | None] = {}  # by slice, or None for the whole slab

    def guide(self, frame: acquired.Stack) -> Frame:
        """The slice with the most signal, which sums every partition that has any; or else the one at kz = 0."""
        if self._guide is None:
            alone = replace(self.shared, slice=Slice())  # that plane gives no image
            self._plane = cast(Centred, new_kind(frame.plane, self.view, self.settings, alone))
            self.series_girf, self._plane.is_guide = self._plane.series_girf, True
        if not frame.separates:
            self._guide = np.eye(len(frame.kz), dtype=np.complex64)[[np.abs(frame.kz).argmin()]]
            return self._plane.guide(_partition(frame, int(np.abs(frame.kz).argmin())))
        if self._guide is None or self._guide.shape[1] != len(frame.kz):
            some, to_slices = thinned(len(frame.k), 32), slice_weights(frame)
            centres = mix(to_slices, frame.samples[:, :, some, near_centre(frame.k, 4)])
            self._guide = to_slices[[np.argmax(power(centres.astype(complex)).sum((1, 2, 3)))]]
        return self._plane.guide(replace(_partition(frame, 0), samples=mix(self._guide, frame.samples)[0]))

    def pool_size(self, guide: Frame) -> int:
        return self._plane.pool_size(guide)

    def forget_readouts(self) -> None:
        self._history = History()

    def study(self, pool: Frame, own: int, stopwatch: Stopwatch) -> None:
        self._plane.study(pool, own, stopwatch)

    def learn(self, pool: Frame, own: int, stopwatch: Stopwatch) -> Correction | None:
        if found := self._plane.learn(pool, own, stopwatch):
            self.imager = self._plane.imager
        return found

    def follow(self, pool: Frame, own: int) -> Correction | None:
        return self._plane.follow(pool, own)

    def images(self, frame: acquired.Stack, correction: Correction, stopwatch: Stopwatch) -> Iterator[Result]:
        if frame.field_map is not None:  # one plane of it for each slice
            given = Canvas(frame.field_map.shape, (1.0,) * 3)
            planes = given.resample(frame.field_map, replace(given, shape=(frame.slices, *given.shape[1:])))
            frame = replace(frame, field_map=planes)
        if is_partial(frame):
            return restored(self._zero_filled(replace(frame, slices=frame.encoded), correction, stopwatch), frame)
        return self._zero_filled(frame, correction, stopwatch)

    def written(self, frame: acquired.Stack, correction: Correction) -> Corrected:
        each = self._of_each_partition(frame, correction) if frame.k.ndim == 4 else [correction]
        return _written(each, self.view, self.imager.maps)

    def doubt(self, frame: acquired.Stack, findings: Findings) -> str | None:
        """A slab may well have slices of noise alone."""
        plane = _partition(frame, 0)
        return super().doubt(frame, findings) or verdict.aliased(plane.k, len(plane.samples), findings)

    def _cause(self, frame: acquired.Stack) -> str:
        return verdict.UNKNOWN

    def _zero_filled(self, frame: acquired.Stack, correction: Correction, stopwatch: Stopwatch) -> Iterator[Result]:
        # The partition at kz = 0 sees all slices.
        slab = self._plane.guide(_partition(frame, int(np.abs(frame.kz).argmin())))
        with stopwatch("coils"):
            self.shared.slice.see_slab(frame, coils := self._plane.coils(slab))
            sides = tuple(map(max, self._plane.surveyed(slab, coils).sides, self._plane.survey.sides))
        if frame.separates:
            return self._slice_by_slice(frame, slab, sides, correction, stopwatch)
        each = self._of_each_partition(frame, correction)
        tracker = partial(self._tracker, None)
        results = solve_slab(frame, each, correction.findings, self.view, sides, self.shared.slice, tracker, stopwatch)
        corrected = partial(_written, each if frame.k.ndim == 4 else each[:1], self.view, self.imager.maps)
        return (replace(result, corrected=corrected) for result in results)

    def _of_each_partition(self, frame: acquired.Stack, correction: Correction) -> list[Correction]:
        if frame.k.ndim < 4:
            return [correction] * len(frame.kz)
        return [self._plane.lasting(self._plane.guide(_partition(frame, index))) for index in range(len(frame.kz))]

    def _slice_by_slice(
        self,
        volume: acquired.Stack,
        slab: Frame,
        sides: tuple[float, ...],
        correction: Correction,
        stopwatch: Stopwatch,
    ) -> Iterator[Result]:
        with stopwatch("sense"):
            encoding, some = correction.encoding(self.view.widened(sides)), thinned(len(slab.k), 32)
            encoding.prepare()
        calibrate = self._calibrator(volume, slab, correction, sides)
        if not (temporal := self._plane.draws_on_past(correction.k)):
            self._pasts.clear()

        def solve(index: int, channels: Array) -> Result:
            own = Stopwatch() if index else stopwatch  # what the slices share is counted with the first
            frame, found = _slice(volume, replace(slab, samples=channels), index), correction
            with own("maps"):
                coils, maps = calibrate(index, frame)
            if tracker := self._trackers.get(index):
                found = tracker.corrected(frame, correction, not correction.findings.learnt)
            with own("sense"):
                seen = found.encoding(encoding.canvas) if found.fields else encoding
                noise = readout_noise(coils(channels[:, some]), slab.k[some])
                imager = Imager(self.view, encoding.canvas, coils, maps, noise)
                imager = self.shared.slice.referenced(volume, imager, index)
                if temporal:
                    past = self._pasts.setdefault(index, Succession())
                    image, fit = past.solve(imager, seen, channels, found.factors, self.effort)
                else:
                    image, fit = imager.solve(seen, channels, found.factors)
                fit = verdict.reviewed(fit, imager, seen, channels, found.factors, self.effort)
            # All slices share their readouts, so no slice's fields can be taken off those.
            findings = replace(found.findings, has_fields=found.findings.applied != correction.findings.applied)
            return self._result(image, fit, replace(correction, findings=findings), own)

        return each_slice(solve, volume)

    def _calibrator(
        self, volume: acquired.Stack, slab: Frame, correction: Correction, sides: tuple[float, ...]
    ) -> Calibrator:
        """How a slice gets its coils: from its own readouts or, in a short volume, from those that were borrowed."""
        near, size = near_centre(slab.k, 36), self.pool_size(slab)
        whole, coarse = correction, coarse_canvas(self.view, sides)
        if size:
            slab = self._history.add(replace(slab, samples=mix(slice_weights(volume), volume.samples[..., near])), size)
            if correction.findings.learnt:
                self._slices.clear()
                correction = self._plane.lasting(slab)
        correction = correction.cut(near)
        centre = replace(slab, k=slab.k[-len(correction.k) :, near])

        def calibrate(index: int, frame: Frame) -> tuple[VirtualCoils, CoilMaps]:
            if not size or index not in self._slices:
                samples = slab.samples[index, :, -len(centre.k) :] if size else frame.samples[..., near]
                coils = self.shared.slice.coils(volume, self._plane.coils(replace(centre, samples=samples)), index)
                readouts = correction.readouts(coils(samples))
                if tracker := self._tracker(index, frame, self.view):
                    if whole.findings.learnt:
                        tracker.study(frame, whole, coils, sides)
                        tracker.settle(frame, whole, coils, sides, has_moved=False)
                    readouts = replace(readouts, samples=tracker.removed(readouts, replace(frame, k=centre.k), sides))
                self._slices[index] = coils, estimate_maps(readouts, coarse, correction.phases)
            return self._slices[index]

        return calibrate

    def _tracker(self, index: int | None, frame: Frame, view: Canvas) -> "Tracker | None":
        if index not in self._trackers:
            self._trackers[index] = self._plane.tracker(frame, self.shared.slice.fields(index), view)
        return self._trackers[index]


def _slice(volume: acquired.Stack, frame: Frame, index: int) -> Frame:
    """A slice's readouts, with its place and its plane of a given field map."""
    z, bore, given = index - volume.slices // 2, volume.bore, volume.field_map
    return replace(
        frame,
        bore=bore and replace(bore, position=bore.position + z * bore.thickness * bore.directions[2]),
        field_map=None if given is None else given[np.clip(z + len(given) // 2, 0, len(given) - 1)],
        echo_time=0.0,
    )


def _partition(volume: acquired.Stack, index: int) -> Frame:
    k = volume.k[index] if volume.k.ndim == 4 else volume.k
    plane: dict[str, Any] = {field.name: getattr(volume, field.name) for field in fields(Frame)}
    return replace(
        Frame(**plane),
        samples=volume.samples[index],
        k=k,
        kind=volume.plane,
        shots=None,
        field_map=None,
        bore=None,
        echo_time=0.0,
    )


def _written(each: list[Correction], view: Canvas, maps: CoilMaps) -> Corrected:
    """Of one plane that holds for all partitions, or of each partition."""
    planes = [one.written(view, maps) for one in each]
    if len(planes) == 1:
        return planes[0]
    return Corrected(np.array([plane.k for plane in planes]), np.array([plane.factors for plane in planes]))
