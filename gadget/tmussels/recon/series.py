"""Radial frames of one slice and echo, one after another."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tmussels.recon.align import track
from tmussels.recon.canvas import Canvas
from tmussels.recon.centre import N_RIGID
from tmussels.recon.coils import VirtualCoils, virtual_coils
from tmussels.recon.correction import Correction, coarse_canvas, learn
from tmussels.recon.encoding import Encoding, Readouts
from tmussels.recon.espirit import CoilMaps, estimate_maps
from tmussels.recon.frames import Array, Grid, Spokes
from tmussels.recon.imaging import solve_image
from tmussels.recon.rays import Rays
from tmussels.recon.results import Findings, Result
from tmussels.recon.stopwatch import Stopwatch
from tmussels.recon.survey import Survey, survey
from tmussels.recon.threads import limit_blas
from tmussels.settings import Settings


class RadialSeries:
    def __init__(self, grid: Grid, settings: Settings) -> None:
        limit_blas()
        self.view, self.settings = Canvas.of(grid), settings

    def reconstruct(self, frame: Spokes) -> Result:
        stopwatch = Stopwatch()
        with stopwatch("coils"):
            rays = Rays.of(frame.k / np.array(self.view.extent[::-1], np.float32))
            coils = virtual_coils(frame.samples[..., rays.near_centre(16)], frame.noise)
            samples = coils(frame.samples)
            seen = survey(samples, rays)
        coarse = coarse_canvas(self.view, seen)
        correction, maps = learn(samples, rays, seen, coarse, self.settings, stopwatch)
        with stopwatch("sense"):
            canvas = self.view.widened(seen.sides)
            readouts = correction.readouts(samples, rays)
            encoding = Encoding(readouts.k, readouts.weights, canvas, correction.phases(rays.angles, maps.brightness(coarse)))
            image, residual = solve_image(encoding, readouts.samples, maps.on(canvas), seen.noise)
        image = canvas.crop(image, self.view.shape) * coils.scale
        a = correction.alignment
        applied = ("align",) * bool(a.model.values) + ("lowrank",) * bool(correction.segment_phases)
        return Result(image, Findings(applied, a.model.delay, True, residual, rays.angles, a.errors[:, 1:3], a.errors[:, 0], timings=stopwatch.seconds))
