"""A smooth phase for each shot, on any path in a plane. It is kept if it predicts held-out readouts better."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.judge import held_out_error, pays
from tmussels.engine.errors.segmented.joint import N_SHAPES, JointFit, Layout, smooth_shapes
from tmussels.engine.errors.segmented.lowrank import LowRank, segment_phases
from tmussels.engine.imaging.espirit import CoilMaps, estimate_maps
from tmussels.engine.operators.canvas import Canvas, lengths, near_centre
from tmussels.engine.operators.encoding import Readouts
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.phases import Phases
from tmussels.engine.results import Delay
from tmussels.settings import Settings

FITTED_COILS = 5
PIXELS, LINE_PIXELS = 24, 30  # of the fit's canvas; interleaved lines need more of k-space
FIRST_MISFIT = 0.02
CONVINCING = 1e-3  # a misfit below which no other start is tried
LEAST_GAIN = 0.3  # of the held-out error
GHOST_SHARE = 0.2  # the size of the field that changes sign with a line's direction, beside a shot's


@dataclass(frozen=True)
class Shots:
    """One frame's correction, and the coil maps that go with it."""

    correction: Correction
    maps: CoilMaps


class ShotSearch:
    """For a frame of virtual coils. `base` holds the gradients' errors as far as they are known.

    `held` are coil maps from other data. `directions` [readout] are +-1 for the lines of echo trains.
    """

    def __init__(
        self,
        frame: Frame,
        base: Correction,
        shots: Array,
        view: Canvas,
        coarse: Canvas,
        settings: Settings,
        held: CoilMaps | None = None,
        directions: Array | None = None,
    ) -> None:
        self._base, self._shots, self._coarse, self._settings = base, shots, coarse, settings
        self._held, self._directions, self._frame, self._view = held, directions, frame, view
        self._steps = np.gradient(frame.k, axis=1).astype(np.float32)
        self._near = slice(None) if directions is not None else near_centre(frame.k, coarse.reach + 2)
        self._readouts = base.cut(self._near).readouts(frame.samples[..., self._near])
        self._layout = self._laid_out(self._steps[:, self._near])

    def run(self, rival: Correction, rival_maps: CoilMaps, offsets: Array | None = None) -> Shots | None:
        """None unless the shots do better than `rival`. `offsets` [shot] are their rough phases."""
        few, layout, coarse = self._readouts.strongest(FITTED_COILS), self._layout, self._coarse
        small, middling = Canvas((PIXELS, PIXELS), coarse.extent), coarse.coarsened(2 / 3)
        count = len(layout.design)
        fields, terms = np.zeros((count, N_SHAPES)), np.zeros(len(layout.moves))
        if offsets is None and not self._fit(few, layout, small, rival_maps, free=False).promises(fields, terms):
            return None
        held_out = np.arange(len(few.k)) % 7 == 3
        # A shot of few readouts cannot spare one, so there only the image is made without them.
        spared = held_out & (np.bincount(self._shots)[self._shots] >= 16) & (self._directions is None)
        training = replace(few, weights=few.weights * ~spared[:, None])
        if offsets is not None:
            flat = np.broadcast_to(phasor(offsets)[:, None, None], (count, *middling.shape))
            fields = _nearest_fields(flat, middling, np.ones(middling.shape))
        maps = self._held or estimate_maps(few, coarse, layout.phases(fields, coarse), rough=True)
        start, on_middling = layout.phases(fields, middling), maps.strongest(FITTED_COILS).on(middling)
        found = segment_phases(training, on_middling, start, self._settings.filter, self._settings.penalty, 5, 4)
        fit = self._fit(training, layout, small, maps)
        best = fit.run(_nearest_fields(found.phases.maps, middling, maps.brightness(middling)), terms, FIRST_MISFIT, 10)
        if best[2] > CONVINCING:
            best = min(best, fit.run(fields, terms, FIRST_MISFIT, 12), key=lambda each: each[2])
        fields, terms, misfit = best
        if self._directions is not None:
            layout, fields, terms = self._finer(fields, terms, misfit, maps)

        moved, phases = layout.moved(self._readouts, terms), layout.phases(fields, coarse)
        maps = self._held or estimate_maps(moved, coarse, phases)
        other = rival.cut(self._near).readouts(self._frame.samples[..., self._near])
        before, after = (
            held_out_error(
                each.strongest(FITTED_COILS), held_out, own.strongest(FITTED_COILS).on(middling), middling, seen
            )
            for each, own, seen in ((other, rival_maps, rival.phases), (moved, maps, phases))
        )
        if not pays(before, after, LEAST_GAIN):
            return None
        described = LowRank(self._layout.phases(fields[:count], coarse), found.singular_values)
        return Shots(self._corrected(terms, phases, described, maps.brightness(coarse)), maps)

    def _fit(self, readouts: Readouts, layout: Layout, canvas: Canvas, maps: CoilMaps, free: bool = True) -> JointFit:
        """Maps from the shots themselves hold their artefacts, so the fit starts from their smooth part."""
        own, brightness = maps.strongest(FITTED_COILS).on(canvas), maps.brightness(canvas)
        if free := free and not self._held:
            shapes = smooth_shapes(canvas).reshape(N_SHAPES, -1)
            weighted = shapes * brightness.ravel() ** 2
            weights = np.linalg.solve(
                weighted @ shapes.T + 0.01 * np.eye(N_SHAPES), weighted @ own.reshape(len(own), -1).T
            )
            own = (weights.T @ shapes).reshape(own.shape)
        return JointFit(readouts, layout, canvas, own, brightness, free)

    def _finer(self, fields: Array, terms: Array, misfit: float, maps: CoilMaps) -> tuple[Layout, Array, Array]:
        """More lines and, if the data ask for it, a two-dimensional ghost."""
        assert self._directions is not None
        canvas, plain = Canvas((LINE_PIXELS, LINE_PIXELS), self._coarse.extent), self._layout
        few, count = self._readouts.strongest(FITTED_COILS), len(fields)
        maps = self._held or estimate_maps(plain.moved(few, terms), self._coarse, plain.phases(fields, self._coarse))
        fields, terms, misfit = self._fit(few, plain, canvas, maps).run(fields, terms, 5 * misfit, 3)
        design = np.column_stack([np.repeat(np.eye(count), 2, 0), np.tile([GHOST_SHARE, -GHOST_SHARE], count)])
        ghosted = replace(plain, groups=2 * self._shots + (self._directions < 0), design=design)
        more = self._fit(few, ghosted, canvas, maps).run(np.pad(fields, [(0, 1), (0, 0)]), terms, 5 * misfit, 3)
        return (ghosted, *more[:2]) if pays(misfit, more[2], 0.2) else (plain, fields, terms)

    def _laid_out(self, steps: Array) -> Layout:
        """The terms are the delays xx, yy and xy, and the eddy phases along x and y."""
        travel, still = steps / (lengths(steps)[..., None] + 1e-9), np.zeros_like(steps)
        moves = np.array([steps * (1, 0), steps * (0, 1), steps[..., ::-1], still, still], np.float32)
        if self._directions is not None:
            moves[2] = 0  # the two-dimensional ghost holds it
        turns = np.concatenate([np.zeros((3, *steps.shape[:2]), np.float32), np.moveaxis(travel, -1, 0)])
        return Layout(self._shots, np.eye(self._shots.max() + 1), moves, turns)

    def _corrected(self, terms: Array, phases: Phases, found: LowRank, importance: Array) -> Correction:
        base, view, whole = self._base, self._view, self._laid_out(self._steps)
        moves, turns = (np.tensordot(terms.astype(np.float32), each, 1) for each in (whole.moves, whole.turns))
        findings, delay = base.findings, np.add(astuple(base.findings.delay)[:3], terms[:3])
        if findings.shifts is None or findings.phases is None:
            findings = replace(
                findings,
                moves=moves * np.array(view.extent[::-1], np.float32)
                + (0 if findings.moves is None else findings.moves),
                turns=turns + (0 if findings.turns is None else findings.turns),
            )
        else:
            middle = moves.shape[1] // 2
            shifts = findings.shifts + moves[:, middle] / lengths(self._steps[:, middle, None])
            findings = replace(findings, shifts=shifts, phases=findings.phases + turns[:, middle])
        findings = replace(
            findings, applied=(*findings.applied, "lowrank"), delay=Delay(*delay.tolist()), has_phase_maps=True
        )
        findings = found.described(findings, self._shots, view)
        return Correction(
            base.k + moves, base.weights, base.factors * phasor(-turns), phases.condensed(importance, 0.004), findings
        )


def _nearest_fields(maps: Array, canvas: Canvas, importance: Array) -> Array:
    """The smooth fields [shot, shape] behind unit maps [shot, y, x]. Their slopes need no unwrapping."""
    shapes, relative = smooth_shapes(canvas), maps * maps[0].conj()

    def slopes(along_y: Array, along_x: Array) -> Array:
        return np.hstack(
            [each.reshape(len(each), -1) for each in (along_y * importance[1:], along_x * importance[:, 1:])]
        )

    causes = slopes(np.diff(shapes, axis=1), np.diff(shapes, axis=2))
    seen = slopes(
        np.angle(relative[:, 1:] * relative[:, :-1].conj()), np.angle(relative[..., 1:] * relative[..., :-1].conj())
    )
    fields = np.linalg.solve(causes @ causes.T + 0.01 * np.eye(N_SHAPES), causes @ seen.T).T
    offsets = np.angle((relative * phasor(-np.tensordot(fields, shapes, 1)) * importance**2).sum((1, 2)))
    flat = shapes.reshape(N_SHAPES, -1)
    fields += np.outer(offsets, np.linalg.solve(flat @ flat.T + 0.1 * np.eye(N_SHAPES), flat.sum(1)))
    return np.asarray(fields - fields.mean(0))
