"""Any trajectory that the readouts carry, in a plane or a volume: the GIRF is fitted to it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils, most_coils
from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.algorithms.rovir import rovir_coils
from tmussels.engine.algorithms.survey import SURVEY_REACH, Survey, coarse_grid, survey_trajectory
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.b0.shared import SliceFields
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fitters import FARTHEST, FITTED_COILS, AnyTrajectory
from tmussels.engine.estimators.girf.prior import Posterior
from tmussels.engine.estimators.girf.series_girf import NOTHING_SHOWN
from tmussels.engine.estimators.shot_phase.grouping import shots_by_centres
from tmussels.engine.estimators.shot_phase.search import Shots, ShotSearch, find_shots
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.kinds.base import Centred
from tmussels.engine.operators.dcf import density_weights, gaps
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid, near_centre
from tmussels.engine.results import Diagnostics
from tmussels.engine.stopwatch import Stopwatch

if TYPE_CHECKING:
    from tmussels.engine.estimators.b0.tracker import Tracker

POOLED_REACH = {2: 20.0, 3: 10.0}  # cycles out to which the readouts that are learnt from should be fully sampled
MOST_FRAMES = 16  # in a pool
SHORT = 1500.0  # microseconds. In a readout no longer than this, a shim turns the phase by too little to be found
ENDLESS = 1e5  # microseconds. A longer readout has its dwell time in another unit


class Path(Centred):
    _shots: tuple[ShotSearch, Shots] | None = None
    _last: tuple[Array, Posterior | None, Calibration] | None = None
    _fields: "Tracker | None" = None

    def pool_size(self, guide: KData) -> int:
        n_axes = guide.k.shape[-1]
        kmax = min(POOLED_REACH[n_axes], 0.7 * self.fov.kmax)
        frames = float(gaps(guide.k, np.array([kmax]))[0]) ** (n_axes - 1)
        return len(guide.k) * min(math.ceil(frames), MOST_FRAMES) if frames > 1.6 else 0

    def coils(self, frame: KData) -> VirtualCoils:
        some, near = every_nth(len(frame.k), 256), near_centre(frame.k, 16)
        centre = frame.samples[:, some, near] * np.sqrt(density_weights(frame.k[some, near]))
        return rovir_coils(frame, centre, self.fov, most_coils(self.fov.shape))

    def surveyed(self, frame: KData, coils: VirtualCoils) -> Survey:
        return survey_trajectory(frame, coils, self.fov)

    def tracker(self, frame: KData, fields: SliceFields, fov: Grid) -> "Tracker | None":
        shortest = SHORT if frame.field_map is None else 0
        if (
            not self._is_fitted
            or self.settings.fields == "off"
            or not shortest < frame.dwell * frame.k.shape[1] < ENDLESS
        ):
            return None
        from tmussels.engine.estimators.b0.tracker import Tracker

        return Tracker(fields, fov)

    def study(self, pool: KData, own: int, stopwatch: Stopwatch) -> None:
        with stopwatch("coils"):
            self._coils = self.shared.slice.coils(pool, self.coils(pool))
            self.survey = self.surveyed(pool, self._coils)
        self._bank, self._last = FilterBank(pool.k.shape[1], pool.dwell, pool.axes), None
        self._shots, self._still = self._with_shots(pool, stopwatch) if len(pool.k) == own else (None, pool)
        self._fields = self._fields or self.tracker(pool, self.shared.slice.fields(), self.fov)
        self._had_girf = bool(self.series_girf.posterior)
        if self._fields:
            with stopwatch("fields"):
                self._fields.study(self._still, self.lasting(pool), self._coils, self.survey.support)
        if self._is_fitted and pool.samples[:, :8].any() and self.series_girf.wants(self._bank, energy := pool.energy):
            with stopwatch("response"):
                used = slice(near_centre(pool.k, FARTHEST[pool.k.shape[-1]] + 2).stop)
                samples = self._coils(self._still.samples[..., used], FITTED_COILS[pool.k.shape[-1]])
                frame = replace(pool, samples=samples, k=pool.k[:, used])
                if self._fields:  # or they would pass for errors of the gradients
                    readouts = WeightedData(samples, frame.k, density_weights(frame.k))
                    frame = replace(frame, samples=self._fields.removed(readouts, frame, self.survey.support))
                self.series_girf.contribute(AnyTrajectory(frame, self._bank, self.survey), self._bank, frame.k, energy)

    def learn(self, pool: KData, own: int, stopwatch: Stopwatch) -> Calibration:
        coils, still, self._last = self._coils, self._still, None
        del self._still
        if self.series_girf.posterior and self.survey.support != self.fov.extent:
            # The errors spread a haze, which may have passed for a wide body.
            found = self.lasting(pool).cut(near := near_centre(pool.k, SURVEY_REACH + 4))
            centre = replace(pool, samples=still.samples[..., near] * found.factors, k=found.k)
            self.survey = replace(self.surveyed(centre, coils), noise=self.survey.noise)
        if self._fields and not self.is_guide:
            with stopwatch("fields"):
                has_moved = bool(self.series_girf.posterior) and not self._had_girf
                self._fields.settle(still, self.lasting(pool), coils, self.survey.support, has_moved)
        with stopwatch("lowrank" if self._shots else "maps"):
            shots = self._shots[0].but(base=self.lasting(pool)).refit(self._shots[1]) if self._shots else None
            maps = shots.maps if shots else self._maps(pool, coarse_grid(self.fov, self.survey.support))
        imager = SenseModel(self.fov, self.fov.widened(self.survey.support), coils, maps, self.survey.noise)
        self.imager = self.shared.slice.referenced(pool, imager)
        return self._latest(pool, own, shots.correction if shots else None, is_later=False)

    def follow(self, pool: KData, own: int) -> Calibration | None:
        return None if self._shots else self._latest(pool, own, None, is_later=True)

    def lasting(self, frame: KData) -> Calibration:
        k, posterior = frame.k, self.series_girf.posterior
        if self._last and self._last[1] is posterior and np.array_equal(self._last[0], k):  # most series repeat it
            return self._last[2]
        undetermined = (NOTHING_SHOWN,) * self._is_fitted
        diagnostics = Diagnostics(dwell=frame.dwell, undetermined=undetermined, warnings=self.series_girf.warnings)
        found = Calibration(k, np.empty(0), np.ones((len(k), 1), np.complex64), None, diagnostics)
        found = self.series_girf.added_to(found, self._bank, k)
        self._last = k, posterior, replace(found, weights=density_weights(found.k))
        return self._last[2]

    @property
    def _is_fitted(self) -> bool:
        return self.settings.method not in ("none", "lowrank")

    def _latest(self, pool: KData, own: int, found: Calibration | None, is_later: bool) -> Calibration:
        """The correction of the frame's own readouts, with the fields."""
        frame = replace(pool, samples=pool.samples[:, -own:], k=pool.k[-own:])
        found = found or self.lasting(frame)
        return self._fields.corrected(frame, found, is_later) if self._fields and not self.is_guide else found

    def _maps(self, pool: KData, coarse: Grid) -> CoilMaps:
        near = near_centre(pool.k, coarse.kmax + 2)
        readouts = self.lasting(pool).cut(near).readouts(self._coils(pool.samples[..., near]))
        if self._fields and not self.is_guide:
            centre = replace(pool, k=pool.k[:, near])
            readouts = replace(readouts, samples=self._fields.removed(readouts, centre, self.survey.support))
        return estimate_maps(readouts, coarse)

    def _with_shots(self, frame: KData, stopwatch: Stopwatch) -> tuple[tuple[ShotSearch, Shots] | None, KData]:
        """Any shots, and the frame without their aliasing, which would mislead the survey and the GIRF."""
        coils, near = self._coils, near_centre(frame.k, 1)
        if self.settings.method not in ("auto", "lowrank") or frame.k.shape[-1] > 2 or len(coils.matrix) < 2:
            return None, frame
        if not (grouped := shots_by_centres(coils(frame.samples[..., near]), frame.k[:, near], frame.shots)):
            return None, frame
        with stopwatch("lowrank"):
            virtual, coarse = replace(frame, samples=coils(frame.samples)), coarse_grid(self.fov, self.fov.extent)
            search = ShotSearch(virtual, base := self.lasting(frame), grouped[0], self.fov, coarse, self.settings)
            if not (found := find_shots(search, grouped[1], self.survey.noise, (base, self._maps(frame, coarse)))):
                return None, frame
            added = np.tensordot(np.linalg.pinv(coils.matrix), found[1].phase_part(virtual.samples, self.fov), 1)
            still = replace(frame, samples=frame.samples - added)
        self.survey = self.surveyed(still, coils)
        return found, still
