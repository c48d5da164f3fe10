"""How each method learns a radial scan's errors and coil maps from nothing."""

from dataclasses import replace

import numpy as np

from tmussels.recon.align import MOST_CHANNELS, Alignment, align
from tmussels.recon.canvas import Canvas, fast_length
from tmussels.recon.centre import N_RIGID, field_shapes
from tmussels.recon.correction import Correction, SegmentPhases
from tmussels.recon.encoding import Readouts
from tmussels.recon.espirit import CoilMaps, estimate_maps
from tmussels.recon.fourier import phasor
from tmussels.recon.frames import Array
from tmussels.recon.lowrank import held_out_error, segment_phases
from tmussels.recon.phases import Phases
from tmussels.recon.rays import Rays
from tmussels.recon.segments import Segments
from tmussels.recon.stopwatch import Stopwatch
from tmussels.recon.survey import Survey
from tmussels.recon.tracr import tracr
from tmussels.settings import Settings

import os
DEBUG = int(os.environ.get("DEBUG", 0))
PAPER_PASSES = int(os.environ.get("PASSES", 6))
ROUNDS = int(os.environ.get("ROUNDS", 16))
LEAST_GAIN = 0.15  # of the held-out error, which the low-rank stage must remove to be kept


def coarse_canvas(view: Canvas, extent: Survey) -> Canvas:
    """Where coil maps and phases are found. A margin keeps the object's opposite edges from meeting."""
    height, width = (max(side, 1.06 * held) for side, held in zip(view.extent, extent.sides, strict=True))
    ny, nx = (fast_length(max(24, min(round(48 * max(side, 0.75) ** 0.5), 64))) for side in (height, width))
    return Canvas((ny, nx), (height, width))


def learn(
    samples: Array, rays: Rays, survey: Survey, coarse: Canvas, settings: Settings, stopwatch: Stopwatch,
) -> tuple[Correction, CoilMaps]:  # fmt: skip
    """Learn from samples [coil, spoke, sample] that reach a little beyond the coarse canvas's k-space."""
    alignment = Alignment.none(len(rays.angles))
    if settings.method in ("auto", "align"):
        with stopwatch("align"):
            alignment = align(samples, rays, survey)
    if settings.method == "tracr" and samples.any():
        with stopwatch("tracr"):
            model = tracr(samples[:MOST_CHANNELS], rays, coarse)
            alignment = replace(alignment, model=model, errors=model.errors(rays.angles))
    correction = Correction(coarse, alignment, "tracr" if settings.method == "tracr" else "align")
    readouts = correction.readouts(samples, rays)
    with stopwatch("maps"):
        maps = estimate_maps(readouts, coarse, correction.phases(rays.angles))
    if DEBUG: print("   misfit/noise", alignment.misfit / alignment.noise, alignment.misfit, list(alignment.model.values), survey.radius, survey.sides, len(samples))
    if settings.method == "lowrank" and samples.any():
        with stopwatch("lowrank"):
            return _paper(readouts, rays.angles, correction, maps, settings)
    if settings.method == "auto" and len(samples) > 1 and alignment.misfit > 1.5 * alignment.noise + 2e-5:
        with stopwatch("lowrank"):
            return _what_alignment_left(readouts, rays.angles, correction, maps, settings)
    return correction, maps


def _paper(
    readouts: Readouts, angles: Array, correction: Correction, maps: CoilMaps, settings: Settings
) -> tuple[Correction, CoilMaps]:
    """The low-rank correction alone. The errors spoil the first coil maps, so maps and phases take turns."""
    coarse, segments = correction.coarse, Segments.of(angles, settings.segments)
    flat = np.ones((len(segments), *coarse.shape), np.complex64)
    phases = Phases.of_segments(segments.index(angles), flat, coarse)
    for _ in range(PAPER_PASSES):
        found = segment_phases(readouts, maps.on(coarse), phases, settings.filter, settings.penalty, ROUNDS)
        phases = found.phases
        maps = estimate_maps(readouts, coarse, phases)
    return replace(correction, segment_phases=SegmentPhases(segments, found)), maps


def _what_alignment_left(
    readouts: Readouts, angles: Array, correction: Correction, maps: CoilMaps, settings: Settings
) -> tuple[Correction, CoilMaps]:
    """The low-rank correction on three quarters of the aligned spokes, kept if it predicts the others better."""
    errors = correction.alignment.errors
    segments = Segments.of(angles, settings.segments, errors[:, :N_RIGID] if correction.alignment.model.per_spoke else None)
    if len(segments) < 2 or len(angles) < 4 * len(segments):
        return correction, maps
    held_out = np.zeros(len(angles), bool)
    held_out[np.argsort(angles % (2 * np.pi))[2::4]] = True
    coarse, index = correction.coarse, segments.index(angles)
    small = Canvas((fast_length(coarse.shape[0] * 2 // 3), fast_length(coarse.shape[1] * 2 // 3)), coarse.extent)
    few = replace(readouts, samples=readouts.samples[:MOST_CHANNELS])

    def few_maps(of: CoilMaps) -> Array:
        return CoilMaps(of.blurred[:MOST_CHANNELS], coarse).on(small)

    fields = np.array([errors[index == segment, N_RIGID:].sum(0) / max(1, np.sum(index == segment)) for segment in range(len(segments))])
    shapes = field_shapes(*np.meshgrid(small.axis(1), small.axis(0)))[: fields.shape[1]]
    start = Phases.of_segments(index[~held_out], phasor(np.tensordot(fields, shapes, 1)), small)
    found = segment_phases(few.subset(~held_out), few_maps(maps), start, settings.filter, settings.penalty, 8, 4)
    candidates = [SegmentPhases(segments, found, blended) for blended in (False, True)]
    before = held_out_error(few, held_out, few_maps(maps), small, correction.phases(angles))
    after = [held_out_error(few, held_out, few_maps(maps), small, each.seen_by(angles)) for each in candidates]
    if DEBUG: print("   lowrank", np.array(after) / before)
    if min(after) > (1 - LEAST_GAIN) * before:
        return replace(correction, rejected=candidates[0]), maps

    best = candidates[int(np.argmin(after))]
    for _ in range(3):  # it pays, so it gets all spokes, more rounds and better maps
        maps = estimate_maps(readouts, coarse, best.seen_by(angles).condensed(maps.brightness(best.found.phases.canvas)))
        start = Phases.of_segments(index, phasor(np.angle(best.found.phases.on(coarse))), coarse)
        best = replace(best, found=segment_phases(readouts, maps.on(coarse), start, settings.filter, settings.penalty, ROUNDS))
    correction = replace(correction, segment_phases=best)
    return correction, estimate_maps(readouts, coarse, correction.phases(angles, maps.brightness(coarse)))
