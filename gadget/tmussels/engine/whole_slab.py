"""A stack whose partitions are turned or skipped, solved as one volume so that they fill in for each other."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tmussels.engine.algorithms.coil_compression import most_coils
from tmussels.engine.algorithms.espirit import CoilMaps, coil_images, espirit
from tmussels.engine.algorithms.noise import readout_noise
from tmussels.engine.algorithms.rovir import rovir_coils
from tmussels.engine.algorithms.survey import coarse_grid
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData, StackData
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid, near_centre
from tmussels.engine.results import Diagnostics, Result
from tmussels.engine.slices import Slice
from tmussels.engine.stopwatch import Stopwatch
from tmussels.exceptions import InputError
from tmussels.parallel import parallel

if TYPE_CHECKING:
    from tmussels.engine.estimators.b0.tracker import Tracker

UNFOLDING_EFFORT = 3
FEWEST_CENTRAL = 3  # neighbouring partitions around kz = 0, from which coil maps can be had


def solve_slab(
    volume: StackData,
    each: list[Calibration],
    diagnostics: Diagnostics,
    plane: Grid,
    support: tuple[float, ...],
    shared: Slice,
    tracker_for: Callable[[KData, Grid], "Tracker | None"],
    stopwatch: Stopwatch,
) -> Iterator[Result]:
    """`each` corrects one partition, and `support` hold the object in the `plane`. The slices come in order."""
    depth = float(
        volume.encoded * plane.pixel.max() * 2
    )  # any will do; thick slices keep kz from counting as fine detail
    flat = plane.widened(support)
    grid = Grid((volume.encoded, *flat.shape), (depth, *flat.extent))
    fov = Grid((volume.slices, *plane.shape), (depth * volume.slices / volume.encoded, *plane.extent))
    central, near = _central(volume.kz), near_centre(each[0].k, 30)
    with stopwatch("maps"):
        middle = volume.samples[central, :, :, near_centre(each[0].k, 12)].swapaxes(0, 1)
        zero = int(np.abs(volume.kz).argmin())
        coils = rovir_coils(
            KData(volume.samples[zero], each[zero].k, volume.noise), middle, plane, most_coils(grid.shape) + 4
        )
        coils, coarse = shared.coils(volume, coils), coarse_grid(plane, support)
        maps = _slice_maps(
            [each[n].cut(near).readouts(coils(volume.samples[n, ..., near])) for n in central],
            volume.kz[central],
            volume.encoded,
            coarse,
            depth,
        )
        edge = int(np.abs(volume.kz).argmax())
        noise = readout_noise(coils(volume.samples[edge, :, :64]), each[edge].k[:64])
    with stopwatch("sense"):
        k = np.concatenate(
            [np.insert(one.k, 2, kz / depth, -1) for one, kz in zip(each, volume.kz.tolist(), strict=True)]
        )
        samples = np.empty((len(coils.matrix), len(each), *each[0].weights.shape), np.complex64)
        for index, one in enumerate(each):
            samples[:, index] = coils(volume.samples[index]) * one.factors
        weights = np.concatenate([one.weights for one in each]) / np.float32(depth)
        found = Calibration(k, weights, np.ones((len(k), 1), np.complex64), None, diagnostics)
        frame, seen = _as_volume(volume, samples.reshape(len(samples), *k.shape[:2]), k, grid, plane)
        if tracker := tracker_for(frame, seen):
            if diagnostics.learnt:
                alike = replace(
                    coils, matrix=np.eye(len(samples), dtype=np.complex64)
                )  # the samples are theirs already
                tracker.study(frame, found, alike, (depth, *support))
                tracker.settle(frame, found, alike, (depth, *support), has_moved=False)
            found = tracker.corrected(frame, found, not diagnostics.learnt)
            diagnostics = replace(found.diagnostics, has_fields=found.diagnostics.applied != diagnostics.applied)
            np.multiply(frame.samples, found.factors, out=frame.samples)
        effort = 1 if len(central) == len(each) else UNFOLDING_EFFORT
        imager = shared.referenced(volume, SenseModel(fov, grid, coils, maps, noise))
        image, fit = imager.solve_virtual(found.encoding(grid), frame.samples, effort)
    if each[0].phases:
        left = "phases that vary across the image were found, but are not corrected in a turned or skipped stack"
        diagnostics = replace(diagnostics, warnings=(*diagnostics.warnings, left))
    for z, pixels in enumerate(image):
        own = diagnostics.field_map and diagnostics.field_map.plane(
            (z - len(image) // 2) / fov.shape[0] * fov.extent[0] / seen.extent[0]
        )
        yield Result(pixels, replace(diagnostics, field_map=own, fit=fit, timings={} if z else stopwatch.seconds))


def _as_volume(volume: StackData, samples: Array, k: Array, grid: Grid, plane: Grid) -> tuple[KData, Grid]:
    """A frame in 3D for the search of fields, and the view that its field map spans."""
    bore, count = volume.bore, volume.slices if volume.field_map is None else len(volume.field_map)
    if bore:  # the canvas has a depth of its own
        stretch = bore.thickness / (bore.metres * grid.pixel[0])
        bore = replace(bore, directions=bore.directions * [[1], [1], [stretch]])
    frame = KData(samples, k, dwell=volume.dwell, field_map=volume.field_map, bore=bore)
    return frame, Grid((count, *plane.shape), (count * float(grid.pixel[0]), *plane.extent))


def _central(kz: Array) -> Array:
    """The indices of the unbroken run of partitions around kz = 0."""
    order = np.argsort(kz)
    runs = np.cumsum(np.diff(kz[order], prepend=0) > 1)
    central = order[runs == runs[np.abs(kz[order]).argmin()]]
    if len(central) < min(FEWEST_CENTRAL, len(kz)):
        raise InputError("the stack skips partitions at the centre of kz too, so there is nothing to unfold it with")
    return central


def _slice_maps(partitions: list[WeightedData], kz: Array, encoded: int, coarse: Grid, depth: float) -> CoilMaps:
    """Each slice's own maps, from the partitions [partition] at kz, which are blurred along z if they are few."""
    spectra = np.array(parallel(lambda readouts: coil_images(readouts, coarse), partitions))
    window = 1 if len(kz) > 0.6 * encoded else np.cos(np.pi / 2 * kz / (np.abs(kz).max() + 1.5))
    slices = np.tensordot(
        window * np.exp(2j * np.pi * np.outer(np.arange(encoded) - encoded // 2, kz) / encoded), spectra, 1
    )
    sizes = np.abs(slices).max((1, 2, 3))
    found = parallel(lambda images: espirit(images.astype(np.complex64), coarse).blurred, slices)
    blurred = np.stack(found, 1) * (sizes / (sizes.max() + 1e-30)).astype(np.float32)[:, None, None]
    return CoilMaps(blurred, Grid((encoded, *coarse.shape), (depth, *coarse.extent)))
