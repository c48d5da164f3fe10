"""The fit of a smooth phase for each shot, on any trajectory in a plane."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps, espirit, estimate_maps
from tmussels.engine.algorithms.lowres import solve_coil_images
from tmussels.engine.algorithms.sense import sense
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.mussels.lowrank import LowRank, segment_phases
from tmussels.engine.estimators.shot_phase.grouping import MOST_SHOTS
from tmussels.engine.estimators.shot_phase.joint_fit import Fitted, JointFit, Layout
from tmussels.engine.estimators.shot_phase.starts import fields_one_by_one, nearest_fields
from tmussels.engine.estimators.significance import held_out_error, lowers_error
from tmussels.engine.operators.basis import N_GAUSSIAN_SHAPES, gaussian_process_basis
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid, lengths, near_centre
from tmussels.engine.results import Delay, Diagnostics, SpokeErrors
from tmussels.settings import Settings

FITTED_COILS = 5
PIXELS, LINE_PIXELS = 24, 30  # of the fit's canvas; interleaved lines need more of k-space
FIRST_MISFIT = 0.02
CONVINCING = 1e-3  # a misfit below which no other start is tried
LEAST_GAIN = 0.1  # of the held-out error
GATHERED = 0.93  # of the object's area, once its ghosts have gone
FAINT = 0.1  # of the brightest pixel
MERGED = 1e-4  # of `Shots.excess`, above which each readout is also tried as a shot of its own
GHOST_SHARE = 0.2  # the size of the field that changes sign with a line's direction, beside a shot's


@dataclass(frozen=True)
class Shots:
    """One frame's correction, and the coil maps that go with it."""

    calibration: Calibration
    maps: CoilMaps
    fields: Array  # [shot, shape]
    misfit: float  # these two as in `Fitted`
    noise_gain: float
    low_rank: LowRank  # each shot's phase map, and the singular values of the solve that the fit started from
    numbers: Array  # [readout], the shot of each
    # What the fit has added to the gradients' errors in its base.
    delay_change: Delay
    shift_change: Array  # [readout, (x, y)], samples, in the middle of each readout
    phase_change: Array  # [readout], radians, likewise

    def describe(self, base: Diagnostics, fov: Grid) -> Diagnostics:
        """The diagnostics of the fit's base, with the shots."""
        diagnostics = replace(base, applied=(*base.applied, "lowrank"), has_phase_maps=True)
        if base.spokes:
            delay = Delay(*np.add(astuple(base.delay), astuple(self.delay_change)).tolist())
            shifts = base.spokes.shifts + self.shift_change
            phases = base.spokes.phases + self.phase_change
            diagnostics = replace(diagnostics, delay=delay, spokes=SpokeErrors(base.spokes.angles, shifts, phases))
        return self.low_rank.described(diagnostics, self.numbers, fov)

    def excess(self, noise: Array) -> float:
        """The misfit beyond that of noise with variances [coil]."""
        return self.misfit - self.noise_gain * float(noise[:FITTED_COILS].mean())

    @property
    def agreement(self) -> float:
        """The share of the body's signal that the mean over the shots keeps: 1 if their phases are alike."""
        return float(np.abs(self._weighted_factors().mean(0)).sum())

    @property
    def mean_factors(self) -> Array:
        """Each shot's exp(i phase) [shot], averaged over the body."""
        return self._weighted_factors().sum((1, 2))

    def _weighted_factors(self) -> Array:
        weights = self.maps.brightness(grid := self.maps.grid) ** 2
        return phasor(np.tensordot(self.fields, gaussian_process_basis(grid), 1)) * (weights / weights.sum())

    def phase_part(self, samples: Array, grid: Grid) -> Array:
        """What the shots' phases have added to samples [coil, readout, sample], as far out as the canvas reaches."""
        known, maps = self.calibration, self.maps.on(grid)
        shaken, still = known.encoding(grid), replace(known, phase_maps=None).encoding(grid)
        images = maps * sense(shaken, samples * known.factors, maps, ridge=1e-3, steps=20)
        return (shaken.forward(images) - still.forward(images)) * grid.holds(known.k) / known.factors


class ShotSearch:
    """For a frame of virtual coils. `base` holds the gradients' errors as far as they are known.

    `held` are coil maps from other data. `directions` [readout] are +-1 for the lines of echo trains.
    """

    def __init__(
        self,
        frame: KData,
        base: Calibration,
        shots: Array,
        coarse: Grid,
        settings: Settings,
        held: CoilMaps | None = None,
        directions: Array | None = None,
    ) -> None:
        self._base, self.shots, self._coarse, self._settings = base, shots, coarse, settings
        self._held, self._directions, self._frame = held, directions, frame
        self._steps = np.gradient(frame.k, axis=1).astype(np.float32)
        self._near = slice(None) if directions is not None else near_centre(frame.k, coarse.kmax + 2)
        self._readouts = base.cut(self._near).corrected(frame.samples[..., self._near])
        self._layout = self._laid_out(self._steps[:, self._near])
        self._small, self._middling = Grid((PIXELS, PIXELS), coarse.extent), coarse.coarsened(2 / 3)
        self._few, self._held_out = self._readouts.strongest(FITTED_COILS), np.arange(len(shots)) % 7 == 3
        # A shot of few readouts cannot spare one, so there only the image is made without them.
        spared = self._held_out & (np.bincount(shots)[shots] >= 16) & (directions is None)
        self._training = replace(self._few, weights=self._few.weights * ~spared[:, None])
        self._no_fields, self._no_terms = (
            np.zeros((shots.max() + 1, N_GAUSSIAN_SHAPES)),
            np.zeros(len(self._layout.k_errors)),
        )

    def but(self, base: Calibration | None = None, shots: Array | None = None) -> "ShotSearch":
        """The same search under another base, or with other shots."""
        base, shots = base or self._base, self.shots if shots is None else shots
        return ShotSearch(self._frame, base, shots, self._coarse, self._settings, self._held, self._directions)

    def promises(self, maps: CoilMaps) -> bool:
        """A quick look, for shots that nothing else shows to differ."""
        fit = self._fit(self._few, self._layout, self._small, maps, free=False)
        return fit.promises(self._no_fields, self._no_terms)

    def fit(self, offsets: Array | None = None) -> Shots:
        """The low-rank solve finds the phases roughly, from their means `offsets` [shot] if those are known."""
        layout, coarse, middling, fields = self._layout, self._coarse, self._middling, self._no_fields
        if offsets is not None:
            flat = np.broadcast_to(phasor(offsets)[:, None, None], (len(fields), *middling.shape))
            fields = nearest_fields(flat, middling, np.ones(middling.shape))
        maps = self._held or estimate_maps(self._few, coarse, layout.phases(fields, coarse), rough=True)
        start, on_middling = layout.phases(fields, middling), maps.strongest(FITTED_COILS).on(middling)
        found = segment_phases(self._training, on_middling, start, self._settings.filter, self._settings.penalty, 5, 4)
        fit = self._fit(self._training, layout, self._small, maps)
        rough = nearest_fields(found.phases.maps, middling, maps.brightness(middling))
        best = fit.run(rough, self._no_terms, FIRST_MISFIT, 10)
        if best.misfit > CONVINCING and self._held:
            alone = fields_one_by_one(self._readouts, self.shots, maps, middling)
            best = min(best, fit.run(alone, self._no_terms, FIRST_MISFIT, 10), key=lambda each: each.misfit)
        if best.misfit > (CONVINCING if offsets is None else FIRST_MISFIT):
            best = min(best, fit.run(fields, self._no_terms, FIRST_MISFIT, 12), key=lambda each: each.misfit)
        if self._directions is not None:
            layout, best = self._finer(best)
        return self._concluded(layout, best, found.singular_values)

    def refit(self, earlier: Shots) -> Shots:
        """The phases alone, from those that were found under another `base`."""
        layout = replace(self._layout, k_errors=self._layout.k_errors[:0], b0_phases=self._layout.b0_phases[:0])
        fit = self._fit(self._training, layout, self._small, earlier.maps)
        found = fit.run(earlier.fields, np.zeros(0), 2 * earlier.misfit, 3)
        return self._concluded(self._layout, replace(found, terms=self._no_terms), earlier.low_rank.singular_values)

    def beats(self, found: Shots, rival: Calibration, rival_maps: CoilMaps) -> bool:
        # Coil maps take a ghost that lies in the air for a second body, and then predict better than the true ones.
        gathered = _area(found.maps) < GATHERED * _area(rival_maps)
        if self._directions is not None and gathered and found.misfit < FIRST_MISFIT / 4:
            return True
        samples, grid = self._frame.samples[:FITTED_COILS, :, self._near], self._middling
        before, after = (
            held_out_error(
                known.cut(self._near).corrected(samples),
                self._held_out,
                maps.strongest(FITTED_COILS).on(grid),
                grid,
                known.phase_maps,
            )
            for known, maps in ((rival, rival_maps), (found.calibration, found.maps))
        )
        return lowers_error(before, after, LEAST_GAIN)

    def _fit(self, readouts: WeightedData, layout: Layout, grid: Grid, maps: CoilMaps, free: bool = True) -> JointFit:
        """Maps from the shots themselves hold their artefacts, so the fit starts from their smooth part."""
        own, brightness = maps.strongest(FITTED_COILS).on(grid), maps.brightness(grid)
        if free := free and not self._held:
            shapes = gaussian_process_basis(grid).reshape(N_GAUSSIAN_SHAPES, -1)
            weighted = shapes * brightness.ravel() ** 2
            weights = np.linalg.solve(
                weighted @ shapes.T + 0.01 * np.eye(N_GAUSSIAN_SHAPES), weighted @ own.reshape(len(own), -1).T
            )
            own = (weights.T @ shapes).reshape(own.shape)
        return JointFit(readouts, layout, grid, own, brightness, free)

    def _finer(self, rough: Fitted) -> tuple[Layout, Fitted]:
        """More lines and, if the data ask for it, a two-dimensional ghost."""
        assert self._directions is not None
        grid, plain = Grid((LINE_PIXELS, LINE_PIXELS), self._coarse.extent), self._layout
        maps, count = self._maps(self._few, plain, rough), len(rough.fields)
        found = self._fit(self._few, plain, grid, maps).run(rough.fields, rough.terms, 5 * rough.misfit, 3)
        design = np.column_stack([np.repeat(np.eye(count), 2, 0), np.tile([GHOST_SHARE, -GHOST_SHARE], count)])
        ghosted = replace(plain, groups=2 * self.shots + (self._directions < 0), design=design)
        fit = self._fit(self._few, ghosted, grid, maps)
        more = fit.run(np.pad(found.fields, [(0, 1), (0, 0)]), found.terms, 5 * found.misfit, 3)
        return (ghosted, more) if lowers_error(found.misfit, more.misfit, 0.2) else (plain, found)

    def _maps(self, readouts: WeightedData, layout: Layout, fitted: Fitted) -> CoilMaps:
        """Under some phases one coil alone cannot unfold the shots, so its image is kept to where the body is."""
        if self._held:
            return self._held
        coarse, inner = self._coarse, layout.moved(readouts, fitted.terms).inner(self._coarse, 0.8)
        encoding = Encoding(inner.k, inner.weights, coarse, layout.phases(fitted.fields, coarse))
        brightness = fitted.picture.brightness(coarse)
        ridge = (1e-3 + 0.3 / (1 + (brightness / (FAINT * brightness.max() + 1e-30)) ** 4)).astype(np.float32)
        return espirit(solve_coil_images(encoding, inner.samples, 16, ridge), coarse)

    def _laid_out(self, steps: Array) -> Layout:
        """The terms are the delays xx, yy and xy, and the eddy phases along x and y."""
        travel, still = steps / (lengths(steps)[..., None] + 1e-9), np.zeros_like(steps)
        k_errors = np.array([steps * (1, 0), steps * (0, 1), steps[..., ::-1], still, still], np.float32)
        if self._directions is not None:
            k_errors[2] = 0  # the two-dimensional ghost holds it
        b0_phases = np.concatenate([np.zeros((3, *steps.shape[:2]), np.float32), np.moveaxis(travel, -1, 0)])
        return Layout(self.shots, np.eye(self.shots.max() + 1), k_errors, b0_phases)

    def _concluded(self, layout: Layout, fitted: Fitted, singular_values: Array) -> Shots:
        base, coarse, whole = self._base, self._coarse, self._laid_out(self._steps)
        phases, own = layout.phases(fitted.fields, coarse), fitted.fields[: len(self._no_fields)]
        maps, terms = self._maps(self._readouts, layout, fitted), fitted.terms
        k_errors, b0_phases = (
            np.tensordot(terms.astype(np.float32), each, 1) for each in (whole.k_errors, whole.b0_phases)
        )
        middle = k_errors.shape[1] // 2
        phases = phases.condensed(maps.brightness(coarse), 0.004)
        return Shots(
            Calibration(base.k + k_errors, base.weights, base.factors * phasor(-b0_phases), phases),
            maps,
            own,
            fitted.misfit,
            fitted.noise_gain,
            LowRank(self._layout.phases(own, coarse), singular_values),
            self.shots,
            delay_change=Delay(*terms[:3].tolist()),
            shift_change=k_errors[:, middle] / (lengths(self._steps[:, middle, None]) + 1e-30),
            phase_change=b0_phases[:, middle],
        )


def _area(maps: CoilMaps) -> float:
    """How many pixels the object is spread over."""
    brightness = maps.brightness(maps.grid)
    return float(brightness.sum() ** 2 / (brightness**2).sum())


def fit_shots(search: ShotSearch, offsets: Array, noise: Array) -> tuple[ShotSearch, Shots]:
    """The phases of shots that all reach the centre of k-space, and the search that gave them.

    `offsets` [shot] are their phases at the centre, and `noise` [coil] is a sample's variance.
    """
    found = search.fit(offsets)
    n_readouts = len(search.shots)
    n_shots = search.shots.max() + 1
    if n_shots < n_readouts <= MOST_SHOTS and found.excess(noise) > MERGED:
        # Shots that happen to agree at the centre may have passed for one.
        finer_search = search.but(shots=np.arange(n_readouts))
        finer = finer_search.fit(offsets[search.shots])
        if finer.misfit < found.misfit / 3:
            return finer_search, finer
    return search, found
