"""Stacks of stars: each slice has its own coil maps, and all share one correction."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine import acquired
from tmussels.engine.acquired import Array, Frame
from tmussels.engine.errors.correction import Correction
from tmussels.engine.history import History
from tmussels.engine.imaging.espirit import CoilMaps, estimate_maps
from tmussels.engine.imaging.imager import Imager
from tmussels.engine.imaging.noise import noise_variance
from tmussels.engine.imaging.survey import coarse_canvas, survey
from tmussels.engine.kinds.radial import Radial, spoke_coils
from tmussels.engine.operators.canvas import Canvas
from tmussels.engine.operators.coils import VirtualCoils
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.rays import Rays
from tmussels.engine.operators.slice_sums import each_slice, mix, slice_weights
from tmussels.engine.results import Result
from tmussels.engine.stopwatch import Stopwatch
from tmussels.settings import Settings

Calibrator = Callable[[int, Array], tuple[VirtualCoils, CoilMaps]]  # from a slice's index and spokes


class Stack(Radial):
    one_image = False

    def __init__(self, view: Canvas, settings: Settings) -> None:
        super().__init__(view, settings)
        self._brightest: Array | None = None  # the slice that the errors are learnt from, as weights [1, partition]
        self._history, self._slices = History(), dict[int, tuple[VirtualCoils, CoilMaps]]()

    def guide(self, volume: acquired.Stack) -> Frame:  # type: ignore[override]
        """The slice with the most signal, which sums every partition that has any."""
        if self._brightest is None or self._brightest.shape[1] != len(volume.kz):
            rays, to_slices = Rays.of(volume.k), slice_weights(volume)
            centres = mix(to_slices, volume.samples[..., rays.near_centre(4)][:, :, rays.spread(32)])
            self._brightest = to_slices[[np.argmax(power(centres.astype(complex)).sum((1, 2, 3)))]]
        return super().guide(Frame(mix(self._brightest, volume.samples)[0], volume.k, volume.noise, volume.repeated))

    def images(self, volume: acquired.Stack, correction: Correction, stopwatch: Stopwatch) -> Iterator[Result]:  # type: ignore[override]
        with stopwatch("sense"):
            rays = Rays.of(self.view.own_units(volume.k))
            sides, some = self._sides(volume, rays), rays.spread(32)
            encoding = correction.encoding(self.view.widened(sides))
            encoding.prepare()
        calibrate = self._calibrator(volume, rays, correction.findings.learnt, coarse_canvas(self.view, sides))

        def solve(index: int, channels: Array) -> Result:
            own = Stopwatch() if index else stopwatch  # what the slices share is counted with the first
            with own("maps"):
                coils, maps = calibrate(index, channels)
            with own("sense"):
                noise = noise_variance(coils(channels[:, some]), rays.ends_far_out[some])
                reference = self.imager.coils.matrix[0] @ np.linalg.pinv(coils.matrix)  # one phase through the slab
                imager = Imager(self.view, encoding.canvas, coils, maps, noise, reference)
                image, residual = imager.solve(encoding, channels, correction.factors)
            return Result(image, replace(correction.findings, residual=residual, timings=own.seconds))

        return each_slice(solve, volume)

    def _calibrator(self, volume: acquired.Stack, rays: Rays, learnt: bool, coarse: Canvas) -> Calibrator:
        """How a slice gets its coils: from its own spokes or, in a short volume, from those that were borrowed."""
        near, size = rays.near_centre(36), self.pool_size(volume)
        centre, errors = Frame(volume.samples[..., near], rays.k[:, near], repeated=volume.repeated), self.current
        if size:
            pool = self._history.add(replace(centre, samples=mix(slice_weights(volume), centre.samples)), size)
            if learnt:
                self._slices.clear()
                taught = min(len(self.errors.alignment.errors), len(pool.k))
                centre, errors = Frame(pool.samples[:, :, -taught:], pool.k[-taught:]), self.errors
        correction, rays = errors.correction(centre), Rays.of(centre.k)

        def calibrate(index: int, channels: Array) -> tuple[VirtualCoils, CoilMaps]:
            if not size or index not in self._slices:
                samples = pool.samples[index, :, -len(centre.k) :] if size else channels[..., near]
                coils = spoke_coils(samples, rays, volume.noise)
                self._slices[index] = (
                    coils,
                    estimate_maps(correction.readouts(coils(samples)), coarse, correction.phases),
                )
            return self._slices[index]

        return calibrate

    def _sides(self, volume: acquired.Stack, rays: Rays) -> tuple[float, ...]:
        """Large enough for every slice: the partition at kz = 0 sees them all."""
        chosen = rays.spread(64)
        slab, rays = volume.samples[np.argmin(np.abs(volume.kz))][:, chosen], rays.subset(chosen)
        return tuple(map(max, survey(spoke_coils(slab, rays, volume.noise)(slab), rays).sides, self.survey.sides))
