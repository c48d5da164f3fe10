"""The estimator that gives a frame its poses, or warns of rigid movement that it cannot correct."""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.espirit import estimate_maps
from tmussels.engine.algorithms.survey import coarse_grid
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.base import CalibrationWindow, Estimator
from tmussels.engine.estimators.rigid_motion import jumps, runs, score_test, search
from tmussels.engine.estimators.rigid_motion.delay import FirstOrder
from tmussels.engine.estimators.rigid_motion.search import Movement
from tmussels.engine.estimators.rigid_motion.spokes import N_COILS, Spokes, are_straight, travel_directions
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.grid import near_centre
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.results import Delay, Diagnostics, Motion, SpokeErrors
from tmussels.engine.state import SeriesState

MIN_SPOKES = {2: 48, 3: 300}  # in a frame, by the number of axes; with fewer, an image fits any pose
LEAST_OVERLAP = 3.0  # cycles that spokes must reach on both sides of the centre, to show their delay
# The share of the changes with time that poses must explain.
SHARE_TO_FIT = 0.2
SHARE_TO_WARN = 0.4
PIXELS_TO_WARN = 0.25  # the poses' root mean square

HAS_MOVED = "the image may be blurred, as the subject moved during the frame"
SWITCHED_OFF = "try motion=auto"
NOT_POSSIBLE = "only whole spokes in an ungated slice or volume get poses; repeat the scan"
IN_LINEAR_ORDER = "poses need many spokes that keep changing direction, as golden angles do; repeat the scan"
NOT_EXPLAINED = "no poses explain all of it; try shorter frames, or repeat the scan"


class RigidMotion(Estimator):
    """Poses are new in every frame. They come with a delay of their own, as movement misleads earlier estimators."""

    def __init__(self, state: SeriesState) -> None:
        super().__init__(state)
        self._movement: Movement | None = None  # of the latest frame
        self._warnings: tuple[str, ...] = ()
        self._fitted_errors: FirstOrder | None = None  # only if the body moved in the frame that was calibrated on

    def fit(self, window: CalibrationWindow) -> None:
        self._search(window)
        self._fitted_errors = None
        if self._movement:
            self._fitted_errors = self._movement.errors
            with window.stopwatch("maps"):
                self._estimate_maps(window.kdata)

    def track(self, window: CalibrationWindow) -> bool:
        if self._fitted_errors and self.state.settings.learn == "auto":
            return False  # the other estimators have not yet seen a still frame
        self._search(window)
        if self._fitted_errors and not self._movement:
            self._movement = Movement(self._fitted_errors, None, [])
        return True

    def apply_gradients(self, kdata: KData, calibration: Calibration) -> Calibration:
        if not self._movement:
            return calibration
        k, factors = self._movement.errors.corrected(kdata.k, travel_directions(kdata.k))
        return Calibration(k, _density(k), factors)

    def apply(self, kdata: KData, calibration: Calibration) -> Calibration:
        movement = self._movement
        if not movement:
            return calibration
        k, factors = movement.errors.corrected(kdata.k, travel_directions(kdata.k))
        if movement.poses:
            k, ramps = movement.poses.to_body(k)
            factors = factors * ramps
        is_kept = runs.outside(movement.left_out, len(k))
        weights = np.zeros(k.shape[:2], np.float32)
        weights[is_kept] = _density(k[is_kept])
        return Calibration(k, weights, factors, poses=None if self._moves_readouts else movement.poses)

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        movement = self._movement
        if not movement:
            return replace(diagnostics, warnings=(*diagnostics.warnings, *self._warnings))
        delay = movement.errors.delay
        padded = np.pad(delay, (0, 3 - len(delay)))
        xx, xy, xz, yy, yz, zz = padded[np.triu_indices(3)].tolist()
        motion = self._motion(movement)
        left_out = (_left_out_warning(movement.left_out, kdata.n_readouts),) if movement.left_out else ()
        return Diagnostics(
            applied=("align", "motion") if motion else ("align",),
            delay=Delay(xx=xx, yy=yy, xy=xy, zz=zz, xz=xz, yz=yz),
            dwell=kdata.dwell,
            spokes=_spoke_errors(kdata.k, movement) if len(delay) == 2 else None,
            motion=motion,
            warnings=(*self._warnings, *left_out),
        )

    @property
    def supersedes(self) -> bool:
        return bool(self._fitted_errors)

    @property
    def _moves_readouts(self) -> bool:
        return self.state.settings.motion == "rigid"

    @property
    def _pixel(self) -> float:
        """The side of the image's finest pixels, in fields of view."""
        return float(self.state.fov.pixel.min())

    def _search(self, window: CalibrationWindow) -> None:
        """Test the frame, fit it if that is worth the time, and keep the result or a warning."""
        state = self.state
        kdata = window.kdata
        n_axes = kdata.k.shape[-1]
        self._movement = None
        self._warnings = ()
        if window.borrows:
            return
        centre = self._interleaved_centre(kdata)
        if not centre:
            if jumps.largest_shift(kdata, state.coils) / self._pixel > 2 * PIXELS_TO_WARN:
                self._warnings = (f"{HAS_MOVED}: {IN_LINEAR_ORDER}",)
            return
        noise = float(state.survey.noise[:N_COILS].sum())
        signs = score_test.signs_of_movement(centre, state.survey.radius, noise)
        obstacle = self._obstacle(window, centre)
        pixels = signs.displacement / self._pixel
        share = signs.net_share if obstacle else signs.rigid_share
        is_worth_a_fit = share > SHARE_TO_FIT
        is_spoilt = signs.has_spoilt_runs and not window.has_shots  # a shot is a run that its phase explains
        if not obstacle and (is_worth_a_fit or is_spoilt):
            with window.stopwatch("motion"):
                spokes = Spokes.of(kdata, state.coils, search.FINAL_STAGES[n_axes][-1], search.MOST_SPOKES)
                movement, share = search.find_movement(spokes, kdata.n_readouts, state.survey, noise)
            if movement and (movement.poses or not window.has_shots):
                self._movement = movement
        has_poses = self._movement and self._movement.poses
        if share > SHARE_TO_WARN and pixels > PIXELS_TO_WARN and not has_poses:
            self._warnings = (f"{HAS_MOVED}: {obstacle or NOT_EXPLAINED}",)

    def _interleaved_centre(self, kdata: KData) -> Spokes | None:
        """What the score test looks at, if the readouts are enough for that test and keep changing direction."""
        n_axes = kdata.k.shape[-1]
        # In a plane, curved readouts are turned copies of each other too. In a volume they also twist.
        if kdata.n_readouts < MIN_SPOKES[n_axes] or not (n_axes == 2 or are_straight(kdata.k)):
            return None
        centre = Spokes.of(kdata, self.state.coils, score_test.KMAX, score_test.MOST_SPOKES[n_axes])
        return centre if centre.samples.any() and centre.are_interleaved() else None

    def _obstacle(self, window: CalibrationWindow, centre: Spokes) -> str | None:
        """Why this frame cannot get poses, as advice to the user."""
        # A stack's slices move differently whenever the head nods, and its guide shows only one of them.
        # In a gated run, poses would take out the very movement that the bins are to show.
        if self.state.is_guide or window.run or not (are_straight(window.kdata.k) and centre.are_whole(LEAST_OVERLAP)):
            return NOT_POSSIBLE
        return SWITCHED_OFF if self.state.settings.motion == "off" else None

    def _estimate_maps(self, kdata: KData) -> None:
        """The coil maps in the body's axes."""
        state = self.state
        coarse = coarse_grid(state.fov, state.survey.support)
        near = near_centre(kdata.k, coarse.kmax + 4)
        calibration = self.apply(kdata, Calibration.nominal(kdata)).cut(near)
        state.maps = estimate_maps(calibration.corrected(state.coils(kdata.samples[..., near])), coarse)

    def _motion(self, movement: Movement) -> Motion | None:
        left_out = tuple(movement.left_out)
        if not movement.poses:
            return Motion(left_out=left_out) if left_out else None
        pixels = movement.poses.translations / self._pixel
        return Motion(pixels, np.degrees(movement.poses.rotations), left_out, self._moves_readouts)


def _density(k: Array) -> Array:
    """The density weights [readout, sample] of spokes k [readout, sample, axis]."""
    return RadialTrajectory.of(k).areas(k) if k.shape[-1] == 2 else density_weights(k)


def _spoke_errors(k: Array, movement: Movement) -> SpokeErrors:
    directions = travel_directions(k)
    angles = RadialTrajectory.of(k).angles
    return SpokeErrors(angles, directions @ movement.errors.delay, directions @ movement.errors.phase)


def _left_out_warning(left_out: list[range], n_readouts: int) -> str:
    spans = ", ".join(f"{run.start} to {run.stop - 1}" for run in left_out)
    return (
        f"no pose explains readouts {spans} of the frame's {n_readouts}, so the image leaves them out: "
        "the subject may have moved through the slice, or swallowed; if the image is streaked, repeat the scan"
    )
