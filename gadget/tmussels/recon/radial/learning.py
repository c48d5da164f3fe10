"""How each method learns a radial scan's errors and coil maps from nothing."""

from dataclasses import replace
from functools import partial

import numpy as np

from tmussels.recon.core.canvas import Canvas, fast_length
from tmussels.recon.core.encoding import Readouts
from tmussels.recon.core.espirit import CoilMaps, estimate_maps
from tmussels.recon.core.fourier import phasor
from tmussels.recon.core.lowrank import LowRank, held_out_error, segment_phases
from tmussels.recon.core.phases import Phases
from tmussels.recon.core.stopwatch import Stopwatch
from tmussels.recon.core.threads import parallel
from tmussels.recon.frames import Array
from tmussels.recon.radial.align import MOST_CHANNELS, Alignment, align
from tmussels.recon.radial.centre import N_RIGID, field_shapes
from tmussels.recon.radial.correction import Correction, SegmentPhases
from tmussels.recon.radial.rays import Rays
from tmussels.recon.radial.segments import Segments
from tmussels.recon.radial.survey import Survey
from tmussels.recon.radial.tracr import tracr
from tmussels.settings import Settings

PAPER_PASSES = 8  # the last two on the whole coarse canvas
REFINING_PASSES = 3
ROUNDS = 10  # of reweighting in one low-rank solve
TRIAL_COILS = 5
WORTH_TRYING = 0.01  # of the signal, left unexplained by the alignment
LEAST_GAIN = 0.3  # of the held-out error, which the low-rank stage must remove to be kept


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
        maps = estimate_maps(readouts, coarse, correction.phases(rays.angles), settings.method == "lowrank")
    if settings.method == "lowrank" and samples.any():
        with stopwatch("lowrank"):
            return _paper(readouts, rays.angles, correction, maps, settings)
    wanted = alignment.unexplained > WORTH_TRYING and alignment.misfit > 2 * alignment.noise
    # Those who ask to compare are also shown what the low-rank stage saw; the image is the same.
    if settings.method == "auto" and len(samples) > 1 and samples.any() and (wanted or settings.uncorrected):
        with stopwatch("lowrank"):
            return _what_alignment_left(readouts, rays.angles, correction, maps, settings, wanted)
    return correction, maps


def _paper(
    readouts: Readouts, angles: Array, correction: Correction, maps: CoilMaps, settings: Settings
) -> tuple[Correction, CoilMaps]:
    """The low-rank correction alone. The errors spoil the first coil maps, so maps and phases take turns."""
    coarse, segments = correction.coarse, Segments.of(angles, settings.segments)
    small = coarse.coarsened(2 / 3)
    found = LowRank(
        Phases.of_segments(segments.index(angles), np.ones((len(segments), *small.shape), np.complex64), small),
        np.ones(1),
    )
    for done in range(1, PAPER_PASSES + 1):
        canvas = coarse if done > PAPER_PASSES - 2 else small
        few, few_maps = readouts.strongest(MOST_CHANNELS), maps.strongest(MOST_CHANNELS).on(canvas)
        found = segment_phases(few, few_maps, found.on(canvas).phases, settings.filter, settings.penalty, ROUNDS)
        maps = estimate_maps(readouts, coarse, found.phases, rough=done < PAPER_PASSES)
    return replace(correction, segment_phases=SegmentPhases(segments, found)), maps


def _what_alignment_left(
    readouts: Readouts, angles: Array, correction: Correction, maps: CoilMaps, settings: Settings, wanted: bool
) -> tuple[Correction, CoilMaps]:
    """A quick low-rank solve on three quarters of the aligned spokes, kept if it predicts the others better."""
    errors = correction.alignment.errors
    steps = errors[:, :N_RIGID] if correction.alignment.model.per_spoke else None
    segments = Segments.of(angles, settings.segments, steps)
    if len(segments) < 2 or len(angles) < 4 * len(segments):
        return correction, maps
    held_out = np.zeros(len(angles), bool)
    held_out[np.argsort(angles % (2 * np.pi))[2::4]] = True
    small, index = correction.coarse.coarsened(2 / 3), segments.index(angles)
    few, few_maps = readouts.strongest(TRIAL_COILS), maps.strongest(TRIAL_COILS).on(small)
    start = Phases.of_segments(index[~held_out], _field_phases(errors, index, len(segments), small), small)
    found = segment_phases(few.subset(~held_out), few_maps, start, settings.filter, settings.penalty, 6, 4)
    found = found.on(correction.coarse)
    candidates = [SegmentPhases(segments, found, blended) for blended in (False, True)]
    if wanted:
        importance = maps.brightness(correction.coarse)
        rivals = [each.seen_by(angles).condensed(importance, 0.01) for each in candidates]
        before, *after = parallel(
            partial(held_out_error, few, held_out, few_maps, small), [correction.phases(angles), *rivals]
        )
        if min(after) < (1 - LEAST_GAIN) * before:
            return _refined(
                readouts, angles, replace(correction, segment_phases=candidates[np.argmin(after)]), maps, settings
            )
    return replace(correction, rejected=candidates[0]), maps


def _field_phases(errors: Array, index: Array, count: int, canvas: Canvas) -> Array:
    """The alignment's mean eddy field in each segment, as phases [segment, y, x]."""
    members = np.eye(count)[index].T
    fields = members @ errors[:, N_RIGID:] / np.maximum(members.sum(1, keepdims=True), 1)
    shapes = field_shapes(*np.meshgrid(canvas.axis(1), canvas.axis(0)))[: fields.shape[1]]
    return phasor(np.tensordot(fields, shapes, 1))


def _refined(
    readouts: Readouts, angles: Array, correction: Correction, maps: CoilMaps, settings: Settings
) -> tuple[Correction, CoilMaps]:
    """The low-rank stage pays, so it gets all spokes, more rounds, and maps that know of its phases."""
    coarse = correction.coarse
    for remaining in range(REFINING_PASSES, -1, -1):
        maps = estimate_maps(readouts, coarse, correction.phases(angles, maps.brightness(coarse)), rough=remaining > 0)
        if remaining and (best := correction.segment_phases):
            start = Phases.of_segments(best.segments.index(angles), best.found.phases.maps, coarse)
            few, few_maps = readouts.strongest(MOST_CHANNELS), maps.strongest(MOST_CHANNELS).on(coarse)
            found = segment_phases(few, few_maps, start, settings.filter, settings.penalty, ROUNDS)
            correction = replace(correction, segment_phases=replace(best, found=found))
    return correction, maps
