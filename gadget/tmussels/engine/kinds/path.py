"""Any path that the readouts carry, in a plane or a volume: the gradients' response is fitted to it."""

import math
from dataclasses import replace

import numpy as np

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.response.attempt import FARTHEST, FITTED_COILS, Outcome, fit_to_path
from tmussels.engine.errors.response.filters import FilterBank
from tmussels.engine.errors.segmented.grouping import MOST_SHOTS, shots_by_centres
from tmussels.engine.errors.segmented.shots import Shots, ShotSearch
from tmussels.engine.imaging.espirit import CoilMaps, estimate_maps
from tmussels.engine.imaging.imager import Imager
from tmussels.engine.imaging.outside import shaded_coils
from tmussels.engine.imaging.survey import SURVEY_REACH, Survey, coarse_canvas, survey_path
from tmussels.engine.kinds.base import Centred
from tmussels.engine.operators.canvas import Canvas, near_centre
from tmussels.engine.operators.coils import VirtualCoils, most_coils
from tmussels.engine.operators.density import gaps, path_weights
from tmussels.engine.results import Findings
from tmussels.engine.stopwatch import Stopwatch

POOLED_REACH = {2: 20.0, 3: 10.0}  # cycles out to which the readouts that are learnt from should be fully sampled
MOST_FRAMES = 16  # in a pool
MERGED = 1e-4  # of `Shots.excess`, above which each readout is also tried as a shot of its own


class Path(Centred):
    _outcome = Outcome()
    _had_shots = False
    _taught = 0  # readouts that the response was fitted to
    _last: tuple[Array, Correction] | None = None

    def pool_size(self, guide: Frame) -> int:
        n_axes = guide.k.shape[-1]
        reach = min(POOLED_REACH[n_axes], 0.7 * self.view.reach)
        frames = float(gaps(guide.k, np.array([reach]))[0]) ** (n_axes - 1)
        return len(guide.k) * min(math.ceil(frames), MOST_FRAMES) if frames > 1.6 else 0

    def coils(self, frame: Frame) -> VirtualCoils:
        some, near = slice(None, None, max(len(frame.k) // 256, 1) | 1), near_centre(frame.k, 16)
        centre = frame.samples[:, some, near] * np.sqrt(path_weights(frame.k[some, near]))
        return shaded_coils(frame, centre, self.view, most_coils(self.view.shape))

    def surveyed(self, frame: Frame, coils: VirtualCoils) -> Survey:
        return survey_path(frame, coils, self.view)

    def learn(self, pool: Frame, own: int, stopwatch: Stopwatch) -> Correction:
        with stopwatch("coils"):
            coils = self.coils(pool)
            self.survey = self.surveyed(pool, coils)
        shots = self._with_shots(pool, coils, stopwatch) if len(pool.k) == own else None
        self._had_shots = bool(shots)
        if not shots:
            self._respond(pool, coils, stopwatch)
        with stopwatch("maps"):
            maps = shots.maps if shots else self._maps(pool, coils, coarse_canvas(self.view, self.survey.sides))
        self.imager = Imager(self.view, self.view.widened(self.survey.sides), coils, maps, self.survey.noise)
        return shots.correction if shots else self.lasting(replace(pool, k=pool.k[-own:]))

    def follow(self, pool: Frame, own: int) -> Correction | None:
        return None if self._had_shots else self.lasting(replace(pool, k=pool.k[-own:]))

    def _respond(self, pool: Frame, coils: VirtualCoils, stopwatch: Stopwatch) -> None:
        if self.settings.method not in ("none", "lowrank") and pool.samples[:, :8].any():
            with stopwatch("response"):
                self._fit(pool, coils)
        self._last = None
        if self._outcome.response and self.survey.sides != self.view.extent:
            # The errors spread a haze, which may have passed for a wide body.
            found = self.lasting(pool).cut(near := near_centre(pool.k, SURVEY_REACH + 4))
            centre = replace(pool, samples=pool.samples[..., near] * found.factors, k=found.k)
            self.survey = replace(self.surveyed(centre, coils), noise=self.survey.noise)

    def _maps(self, pool: Frame, coils: VirtualCoils, coarse: Canvas) -> CoilMaps:
        near = near_centre(pool.k, coarse.reach + 2)
        return estimate_maps(self.lasting(pool).cut(near).readouts(coils(pool.samples[..., near])), coarse)

    def _with_shots(self, frame: Frame, coils: VirtualCoils, stopwatch: Stopwatch) -> Shots | None:
        """Their aliasing would mislead the survey and the response, so both are given the samples without it."""
        if self.settings.method not in ("auto", "lowrank") or frame.k.shape[-1] > 2 or len(coils.matrix) < 2:
            return None
        near = near_centre(frame.k, 1)
        if not (grouped := shots_by_centres(coils(frame.samples[..., near]), frame.k[:, near], frame.shots)):
            return None
        with stopwatch("lowrank"):
            virtual, coarse = replace(frame, samples=coils(frame.samples)), coarse_canvas(self.view, self.view.extent)

            def search(shots: Array) -> ShotSearch:
                return ShotSearch(virtual, self.lasting(frame), shots, self.view, coarse, self.settings)

            shots, offsets = grouped
            first = (chosen := search(shots)).fit(offsets)
            if shots.max() + 1 < len(shots) <= MOST_SHOTS and first.excess(self.survey.noise) > MERGED:
                # Shots that happen to agree at the centre have passed for one.
                alone = (finer := search(each := np.arange(len(shots)))).fit(offsets[shots])
                if alone.misfit < first.misfit / 3:
                    shots, chosen, first = each, finer, alone
            if not chosen.beats(first, self.lasting(frame), self._maps(frame, coils, coarse)):
                return None
            added = np.tensordot(np.linalg.pinv(coils.matrix), first.phase_part(virtual.samples, self.view), 1)
            still = replace(frame, samples=frame.samples - added)
        self.survey = self.surveyed(still, coils)
        self._respond(still, coils, stopwatch)
        with stopwatch("lowrank"):
            return search(shots).refit(first)

    def lasting(self, frame: Frame) -> Correction:
        k = frame.k
        if self._last and np.array_equal(self._last[0], k):  # most series repeat their path
            return self._last[1]
        findings = Findings(dwell=frame.dwell, undetermined=self._outcome.undetermined, warnings=self._outcome.warnings)
        found = Correction(k, np.empty(0), np.ones((len(k), 1), np.complex64), None, findings)
        if self._outcome.response:
            found = self._outcome.response.added_to(found, k, self.view)
        self._last = k, replace(found, weights=path_weights(found.k))
        return self._last[1]

    def _fit(self, pool: Frame, coils: VirtualCoils) -> None:
        """The response belongs to the scanner, so a later fit to as many readouts starts from the earlier one."""
        used = slice(near_centre(pool.k, FARTHEST[pool.k.shape[-1]] + 2).stop)
        frame = replace(pool, samples=coils(pool.samples[..., used], FITTED_COILS), k=pool.k[:, used])
        earlier = self._outcome.response if len(pool.k) <= self._taught and self.settings.learn != "each" else None
        bank = FilterBank(pool.k.shape[1], pool.dwell)
        self._outcome, self._taught = fit_to_path(frame, bank, self.survey, earlier), len(pool.k)
