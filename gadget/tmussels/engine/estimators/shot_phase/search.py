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
from tmussels.engine.estimators.shot_phase.joint_fit import JointFit, JointResult, ShotModel
from tmussels.engine.estimators.shot_phase.starts import constant_phase, fit_basis, muse_coefficients
from tmussels.engine.estimators.significance import Candidate, accept, enough_folds, held_out_errors
from tmussels.engine.operators.basis import N_GAUSSIAN_SHAPES, gaussian_process_basis
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid, lengths, near_centre
from tmussels.engine.results import Delay, Diagnostics, SpokeErrors
from tmussels.settings import Settings

FITTED_COILS = 5  # the strongest virtual coils
FIT_PIXELS = 24  # along a side of the joint fit's grid
EPI_FIT_PIXELS = 30  # interleaved lines need more of k-space
FIRST_MISFIT = 0.02  # the share of the energy that a rough start is expected to leave
GOOD_MISFIT = 1e-3  # below which no other start is tried
LEAST_GAIN = 0.1  # of the held-out error
N_FOLDS = 7  # one readout in so many is held out at a time
LEAST_GHOST_GAIN = 0.2  # of the misfit, for a two-dimensional ghost beside the shots
LEAST_SPLIT_GAIN = 2 / 3  # of the misfit, for a phase of its own in each readout
BODY_THRESHOLD = 0.1  # of the brightest pixel
SPLIT_MISFIT = 1e-4  # of `Shots.excess_misfit`, above which each readout is also tried as a shot of its own
GHOST_SHARE = 0.2  # the size of the phase that changes sign with a line's direction, beside a shot's


@dataclass(frozen=True)
class Shots:
    """One frame's correction, and the coil maps that go with it."""

    calibration: Calibration
    maps: CoilMaps
    coefficients: Array  # [shot, basis], of each shot's phase
    misfit: float  # these three as in `JointResult`
    errors: Array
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

    def excess_misfit(self, noise: Array) -> float:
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
        grid = self.maps.grid
        weights = self.maps.brightness(grid) ** 2
        return phasor(np.tensordot(self.coefficients, gaussian_process_basis(grid), 1)) * (weights / weights.sum())

    def phase_part(self, samples: Array, grid: Grid) -> Array:
        """What the shots' phases have added to samples [coil, readout, sample], within the grid's kmax."""
        calibration = self.calibration
        maps = self.maps.on(grid)
        with_phases = calibration.encoding(grid)
        without_phases = replace(calibration, phase_maps=None).encoding(grid)
        images = maps * sense(with_phases, samples * calibration.factors, maps, ridge=1e-3, steps=20)
        difference = with_phases.forward(images) - without_phases.forward(images)
        return difference * grid.holds(calibration.k) / calibration.factors


class ShotSearch:
    """Fit the phases of `shots` [readout] in a frame of virtual coils. `base` holds the gradients' known errors.

    `known_maps` are coil maps from other data. `directions` [readout] are +-1 for the lines of echo trains.
    """

    def __init__(
        self,
        kdata: KData,
        base: Calibration,
        shots: Array,
        coarse: Grid,
        settings: Settings,
        known_maps: CoilMaps | None = None,
        directions: Array | None = None,
    ) -> None:
        self.shots = shots
        self._kdata = kdata
        self._base = base
        self._settings = settings
        self._known_maps = known_maps
        self._directions = directions
        self._is_epi = directions is not None
        self._coarse = coarse
        self._medium_grid = coarse.coarsened(2 / 3)
        self._fit_grid = Grid((FIT_PIXELS, FIT_PIXELS), coarse.extent)

        self._k_steps = np.gradient(kdata.k, axis=1).astype(np.float32)
        self._near = slice(None) if self._is_epi else near_centre(kdata.k, coarse.kmax + 2)
        self._model = self._shot_model(self._k_steps[:, self._near])
        self._zero_coefficients = np.zeros((shots.max() + 1, N_GAUSSIAN_SHAPES))
        self._zero_terms = np.zeros(len(self._model.k_errors))

        self._data = base.cut(self._near).corrected(kdata.samples[..., self._near])
        self._strongest = self._data.strongest(FITTED_COILS)
        self._folds = enough_folds(kdata.k[:, self._near], self._medium_grid, N_FOLDS)
        # A shot of few readouts cannot spare one, so its held-out readouts are left out of the image alone.
        can_spare = (np.bincount(shots)[shots] >= 16) & (not self._is_epi)
        is_training = ~(self._folds[0] & can_spare)
        self._training = replace(self._strongest, weights=self._strongest.weights * is_training[:, None])

    def with_base(self, base: Calibration) -> "ShotSearch":
        return self._copy(base, self.shots)

    def with_shots(self, shots: Array) -> "ShotSearch":
        return self._copy(self._base, shots)

    def passes_score_test(self, maps: CoilMaps) -> bool:
        """A quick test of whether a fit is worth its time, for shots that nothing else shows to differ."""
        joint = self._joint_fit(self._strongest, self._model, self._fit_grid, maps, may_free_maps=False)
        return joint.passes_score_test(self._zero_coefficients, self._zero_terms)

    def fit(self, offsets: Array | None = None) -> Shots:
        """Find the phases roughly by the low-rank solve, then by the joint fit. `offsets` [shot] are their means."""
        model = self._model
        medium = self._medium_grid
        uniform = self._uniform_phases(offsets)
        maps = self._known_maps or estimate_maps(
            self._strongest, self._coarse, model.phase_maps(uniform, self._coarse), rough=True
        )
        start = model.phase_maps(uniform, medium)
        medium_maps = maps.strongest(FITTED_COILS).on(medium)
        solve = segment_phases(self._training, medium_maps, start, self._settings.filter, self._settings.penalty, 5, 4)

        joint = self._joint_fit(self._training, model, self._fit_grid, maps)
        from_low_rank = fit_basis(solve.phases.maps, medium, maps.brightness(medium))
        best = joint.run(from_low_rank, self._zero_terms, FIRST_MISFIT, 10)
        if best.misfit > GOOD_MISFIT and self._known_maps:
            from_muse = muse_coefficients(self._data, self.shots, maps, medium)
            other = joint.run(from_muse, self._zero_terms, FIRST_MISFIT, 10)
            best = min(best, other, key=lambda result: result.misfit)
        if self._is_epi:
            model, best = self._refine_epi(best)
        return self._as_shots(model, best, solve.singular_values)

    def refit(self, earlier: Shots) -> Shots:
        """Fit the phases without the gradients' terms, from phases that were found under another `base`."""
        model = replace(self._model, k_errors=self._model.k_errors[:0], b0_phases=self._model.b0_phases[:0])
        joint = self._joint_fit(self._training, model, self._fit_grid, earlier.maps)
        result = joint.run(earlier.coefficients, np.zeros(0), 2 * earlier.misfit, 3)
        return self._as_shots(self._model, replace(result, terms=self._zero_terms), earlier.low_rank.singular_values)

    def beats(self, found: Shots, rival: Calibration, rival_maps: CoilMaps) -> bool:
        """Whether the shots predict held-out readouts better than the rival does."""
        before = self._held_out_errors(rival, rival_maps)
        after = self._held_out_errors(found.calibration, found.maps)
        return accept(Candidate.of_errors(before, after, LEAST_GAIN))

    def _copy(self, base: Calibration, shots: Array) -> "ShotSearch":
        return ShotSearch(self._kdata, base, shots, self._coarse, self._settings, self._known_maps, self._directions)

    def _held_out_errors(self, calibration: Calibration, maps: CoilMaps) -> Array:
        grid = self._medium_grid
        data = calibration.cut(self._near).corrected(self._kdata.samples[:FITTED_COILS, :, self._near])
        sensitivities = maps.strongest(FITTED_COILS).on(grid)
        errors = [held_out_errors(data, fold, sensitivities, grid, calibration.phase_maps) for fold in self._folds]
        return np.concatenate(errors)

    def _uniform_phases(self, offsets: Array | None) -> Array:
        """The coefficients [shot, basis] of a constant phase for each shot."""
        if offsets is None:
            return self._zero_coefficients
        grid = self._medium_grid
        phase_maps = np.broadcast_to(phasor(offsets)[:, None, None], (len(self._zero_coefficients), *grid.shape))
        return fit_basis(phase_maps, grid, np.ones(grid.shape))

    def _joint_fit(
        self, data: WeightedData, model: ShotModel, grid: Grid, maps: CoilMaps, may_free_maps: bool = True
    ) -> JointFit:
        """Maps from the shots themselves hold the shots' artefacts, so the fit starts from the maps' smooth part."""
        start_maps = maps.strongest(FITTED_COILS).on(grid)
        brightness = maps.brightness(grid)
        free_maps = may_free_maps and not self._known_maps
        if free_maps:
            start_maps = _smooth_part(start_maps, brightness, grid)
        return JointFit(data, model, grid, start_maps, brightness, free_maps)

    def _refine_epi(self, rough: JointResult) -> tuple[ShotModel, JointResult]:
        """Fit again on more lines, and add a two-dimensional ghost if that lowers the misfit enough."""
        assert self._directions is not None
        grid = Grid((EPI_FIT_PIXELS, EPI_FIT_PIXELS), self._coarse.extent)
        maps = self._coil_maps(self._strongest, self._model, rough)
        plain = self._joint_fit(self._strongest, self._model, grid, maps).run(
            rough.coefficients, rough.terms, 5 * rough.misfit, 3
        )

        # Each shot has two groups, forward and backward. One further phase changes sign between them.
        n_shots = len(rough.coefficients)
        shot_columns = np.repeat(np.eye(n_shots), 2, 0)
        ghost_column = np.tile([GHOST_SHARE, -GHOST_SHARE], n_shots)
        groups = 2 * self.shots + (self._directions < 0)
        ghost_model = replace(self._model, groups=groups, design=np.column_stack([shot_columns, ghost_column]))
        start = np.pad(plain.coefficients, [(0, 1), (0, 0)])
        joint = self._joint_fit(self._strongest, ghost_model, grid, maps)
        with_ghost = joint.run(start, plain.terms, 5 * plain.misfit, 3)
        if accept(Candidate.of_errors(plain.errors, with_ghost.errors, LEAST_GHOST_GAIN)):
            return ghost_model, with_ghost
        return self._model, plain

    def _coil_maps(self, data: WeightedData, model: ShotModel, result: JointResult) -> CoilMaps:
        """Under some phases one coil alone cannot unfold the shots, so its image is kept to where the body is."""
        if self._known_maps:
            return self._known_maps
        coarse = self._coarse
        inner = model.corrected(data, result.terms).inner(coarse, 0.8)
        encoding = Encoding(inner.k, inner.weights, coarse, model.phase_maps(result.coefficients, coarse))
        brightness = result.coil_images.brightness(coarse)
        over_threshold = brightness / (BODY_THRESHOLD * brightness.max() + 1e-30)
        ridge = (1e-3 + 0.3 / (1 + over_threshold**4)).astype(np.float32)
        return espirit(solve_coil_images(encoding, inner.samples, 16, ridge), coarse)

    def _shot_model(self, k_steps: Array) -> ShotModel:
        """One phase for each shot. The terms are the delays xx, yy and xy, and the eddy phases along x and y."""
        no_shift = np.zeros_like(k_steps)
        k_errors = np.array([k_steps * (1, 0), k_steps * (0, 1), k_steps[..., ::-1], no_shift, no_shift], np.float32)
        if self._is_epi:
            k_errors[2] = 0  # the two-dimensional ghost holds the cross term
        direction = k_steps / (lengths(k_steps)[..., None] + 1e-9)
        no_phase = np.zeros((3, *k_steps.shape[:2]), np.float32)
        b0_phases = np.concatenate([no_phase, np.moveaxis(direction, -1, 0)])
        return ShotModel(self.shots, np.eye(self.shots.max() + 1), k_errors, b0_phases)

    def _without_shared_phase(self, result: JointResult) -> JointResult:
        """The phase that all readouts share is the body's own, and must stay in the image."""
        grid = self._medium_grid
        shares = np.bincount(self.shots) / len(self.shots)
        coefficients = result.coefficients.copy()
        of_shots = coefficients[: len(shares)]  # a view, without the ghost's row
        of_shots -= shares @ of_shots
        # A shot's phase is known only up to whole turns, which would move that mean by a constant.
        factors = phasor(np.tensordot(of_shots, gaussian_process_basis(grid), 1))
        weights = result.coil_images.brightness(grid) ** 2
        of_shots -= np.angle(shares @ (factors * weights).sum((1, 2))) * constant_phase(grid)
        return replace(result, coefficients=coefficients)

    def _as_shots(self, model: ShotModel, result: JointResult, singular_values: Array) -> Shots:
        """Extend a fit on the middle of k-space to the whole readouts, and find the coil maps of all coils."""
        base = self._base
        coarse = self._coarse
        result = self._without_shared_phase(result)
        maps = self._coil_maps(self._data, model, result)
        phase_maps = model.phase_maps(result.coefficients, coarse).condensed(maps.brightness(coarse), 0.004)
        shot_coefficients = result.coefficients[: len(self._zero_coefficients)]

        whole_readouts = self._shot_model(self._k_steps)
        terms = result.terms.astype(np.float32)
        k_errors = np.tensordot(terms, whole_readouts.k_errors, 1)
        b0_phases = np.tensordot(terms, whole_readouts.b0_phases, 1)
        middle = k_errors.shape[1] // 2
        return Shots(
            calibration=Calibration(base.k + k_errors, base.weights, base.factors * phasor(-b0_phases), phase_maps),
            maps=maps,
            coefficients=shot_coefficients,
            misfit=result.misfit,
            errors=result.errors,
            noise_gain=result.noise_gain,
            low_rank=LowRank(self._model.phase_maps(shot_coefficients, coarse), singular_values),
            numbers=self.shots,
            delay_change=Delay(*result.terms[:3].tolist()),
            shift_change=k_errors[:, middle] / (lengths(self._k_steps[:, middle, None]) + 1e-30),
            phase_change=b0_phases[:, middle],
        )


def _smooth_part(maps: Array, brightness: Array, grid: Grid) -> Array:
    """The fit of the smooth basis to coil maps [coil, y, x], weighted by the body's brightness [y, x]."""
    basis = gaussian_process_basis(grid).reshape(N_GAUSSIAN_SHAPES, -1)
    weighted = basis * brightness.ravel() ** 2
    normal = weighted @ basis.T + 0.01 * np.eye(N_GAUSSIAN_SHAPES)
    coefficients = np.linalg.solve(normal, weighted @ maps.reshape(len(maps), -1).T)
    return (coefficients.T @ basis).reshape(maps.shape)


def fit_shots(search: ShotSearch, offsets: Array, noise: Array) -> tuple[ShotSearch, Shots]:
    """The phases of shots that all reach the centre of k-space, and the search that gave them.

    `offsets` [shot] are their phases at the centre, and `noise` [coil] is a sample's variance.
    """
    found = search.fit(offsets)
    n_readouts = len(search.shots)
    n_shots = search.shots.max() + 1
    if n_shots < n_readouts <= MOST_SHOTS and found.excess_misfit(noise) > SPLIT_MISFIT:
        # Shots that happen to agree at the centre may have passed for one.
        finer_search = search.with_shots(np.arange(n_readouts))
        finer = finer_search.fit(offsets[search.shots])
        if accept(Candidate.of_errors(found.errors, finer.errors, LEAST_SPLIT_GAIN)):
            return finer_search, finer
    return search, found
