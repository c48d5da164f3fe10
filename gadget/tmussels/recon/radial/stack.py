"""Stacks of stars: each slice has its own coil maps, and all share one correction."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tmussels.recon.core.canvas import Canvas
from tmussels.recon.core.coils import VirtualCoils
from tmussels.recon.core.encoding import Encoding
from tmussels.recon.core.espirit import CoilMaps, estimate_maps
from tmussels.recon.core.fourier import power
from tmussels.recon.core.imaging import Imager
from tmussels.recon.core.noise import noise_variance
from tmussels.recon.core.stopwatch import Stopwatch
from tmussels.recon.core.threads import limit_blas
from tmussels.recon.frames import Array, Grid, Spokes, Stack
from tmussels.recon.radial.history import SHORT_FRAME, History
from tmussels.recon.radial.learning import coarse_canvas
from tmussels.recon.radial.rays import Rays
from tmussels.recon.radial.slices import each_slice, mix, slice_weights
from tmussels.recon.radial.survey import Survey, survey
from tmussels.recon.radial.tracker import Knowledge, Tracker, spoke_coils
from tmussels.recon.results import Result
from tmussels.settings import Settings, without_correction


@dataclass(frozen=True)
class _SliceCoils:
    coils: VirtualCoils
    maps: CoilMaps


Calibrator = Callable[[int, Array], _SliceCoils]  # from a slice's index and spokes


class StackSeries:
    def __init__(self, grid: Grid, settings: Settings) -> None:
        limit_blas()
        self._view = Canvas.of(grid)
        self._tracker, self._history = Tracker(self._view, settings), History()
        self._guide: Array | None = None  # the slice that the errors are learnt from, as weights [1, partition]
        self._slices: dict[int, _SliceCoils] = {}
        self._baseline = StackSeries(grid, without_correction(settings)) if settings.uncorrected else None

    def reconstruct(self, volume: Stack) -> Iterator[Result]:
        """The slices in order of position."""
        if not self._baseline:
            return self._reconstruct(volume)
        pairs = zip(self._reconstruct(volume), self._baseline.reconstruct(volume), strict=True)
        return (replace(result, uncorrected=plain.image) for result, plain in pairs)

    def _reconstruct(self, volume: Stack) -> Iterator[Result]:
        stopwatch = Stopwatch()
        to_slices = slice_weights(volume, np.arange(volume.slices) - volume.slices // 2)
        known = self._follow(volume, to_slices, stopwatch)
        with stopwatch("sense"):
            extent = _extent(volume, known)
            encoding = known.encoding(self._view.widened(extent.sides))
            encoding.prepare()
        solve = partial(self._solve, known, encoding, self._calibrator(volume, known, to_slices, extent))
        findings = known.findings(self._view)
        for image, residual, seconds in each_slice(solve, volume):
            timings = seconds | {stage: spent + seconds.get(stage, 0) for stage, spent in stopwatch.seconds.items()}
            yield Result(image, replace(findings, residual=residual, timings=timings))
            stopwatch = Stopwatch()  # what the slices share is counted with the first

    def _follow(self, volume: Stack, to_slices: Array, stopwatch: Stopwatch) -> Knowledge:
        """Learn or track on the slice with the most signal, which sums every partition that has any."""
        if self._guide is None or self._guide.shape[1] != len(volume.kz):
            rays = Rays.of(volume.k)
            centres = mix(to_slices, volume.samples[..., rays.near_centre(4)][:, :, rays.spread(32)])
            self._guide = to_slices[[np.argmax(power(centres.astype(complex)).sum((1, 2, 3)))]]
        guide = Spokes(mix(self._guide, volume.samples)[0], volume.k, volume.noise, volume.repeated)
        return self._tracker.follow(guide, stopwatch)

    def _calibrator(self, volume: Stack, known: Knowledge, to_slices: Array, extent: Survey) -> Calibrator:
        """How a slice gets its coils: from its own spokes or, in a short volume, from those the lesson borrowed."""
        coarse, short = coarse_canvas(self._view, extent), len(volume.k) < SHORT_FRAME
        near = known.rays.near_centre(36)
        rays, correction = known.rays, known.correction
        if short:
            centres = mix(to_slices, volume.samples[..., near])
            pooled, _ = self._history.add(centres, volume.k[:, near], volume.repeated)
            if known.learnt:
                self._slices.clear()
                if len(known.lesson.rays.angles) <= pooled.shape[2]:
                    rays, correction = known.lesson.rays, known.lesson.correction
        rays, phases = rays.cut(near), correction.phases(rays.angles)

        def calibrate(index: int, channels: Array) -> _SliceCoils:
            if not short or index not in self._slices:
                centre = pooled[index, :, -len(rays.angles) :] if short else channels[..., near]
                coils = spoke_coils(centre, rays, volume.noise)
                self._slices[index] = _SliceCoils(
                    coils, estimate_maps(correction.readouts(coils(centre), rays), coarse, phases)
                )
            return self._slices[index]

        return calibrate

    def _solve(
        self, known: Knowledge, encoding: Encoding, calibrate: Calibrator, index: int, channels: Array
    ) -> tuple[Array, float, dict[str, float]]:
        stopwatch = Stopwatch()
        with stopwatch("maps"):
            own = calibrate(index, channels)
        with stopwatch("sense"):
            some = known.rays.spread(32)
            noise = noise_variance(own.coils(channels[:, some]), known.rays.subset(some).ends_far_out)
            reference = known.lesson.coils.matrix[0] @ np.linalg.pinv(own.coils.matrix)  # one phase through the slab
            imager = Imager(self._view, encoding.canvas, own.coils, own.maps, noise, reference)
            return *imager.solve(encoding, channels, known.correction.factors), stopwatch.seconds


def _extent(volume: Stack, known: Knowledge) -> Survey:
    """Large enough for every slice: the partition at kz = 0 sees them all."""
    guide, chosen = known.lesson.survey, known.rays.spread(64)
    slab = volume.samples[np.argmin(np.abs(volume.kz))][:, chosen]
    rays = known.rays.subset(chosen)
    sides = np.maximum(survey(spoke_coils(slab, rays, volume.noise)(slab), rays).sides, guide.sides)
    return replace(guide, sides=(float(sides[0]), float(sides[1])))
