"""Spokes in a plane: they are aligned at the centre, and the low-rank correction takes what is left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.acquired import Frame
from tmussels.engine.errors.alignment.align import MOST_CHANNELS, Alignment, align, track
from tmussels.engine.errors.alignment.centre import N_RIGID
from tmussels.engine.errors.alignment.families import FIRST_ORDER, PER_SPOKE
from tmussels.engine.errors.alignment.spoke_errors import SpokeErrors
from tmussels.engine.errors.alignment.tracr import tracr
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.response.attempt import FITTED_COILS, fit_to_aligned_spokes
from tmussels.engine.errors.response.filters import FilterBank
from tmussels.engine.errors.response.fitted import Response
from tmussels.engine.errors.response.one_way import IMAGED_COILS, are_one_way, fit_to_one_way_spokes
from tmussels.engine.errors.segmented.grouping import shots_by_centres
from tmussels.engine.errors.segmented.lagged import LaggedSuccession
from tmussels.engine.errors.segmented.phase_maps import PhaseSearch
from tmussels.engine.errors.segmented.shots import Shots, ShotSearch
from tmussels.engine.imaging.espirit import CoilMaps, coil_images, estimate_maps
from tmussels.engine.imaging.imager import Imager
from tmussels.engine.imaging.outside import shaded_coils
from tmussels.engine.imaging.sharp_maps import sharpened
from tmussels.engine.imaging.survey import Survey, coarse_canvas, survey
from tmussels.engine.kinds.base import Centred
from tmussels.engine.operators.canvas import Canvas, lengths
from tmussels.engine.operators.coils import VirtualCoils
from tmussels.engine.operators.rays import Rays
from tmussels.engine.results import Result
from tmussels.engine.stopwatch import Stopwatch
from tmussels.settings import Settings

SHORT_FRAME = 34  # spokes; a frame with fewer borrows
POOL = 104  # spokes, a short frame's own included
TRACKED_SPOKES = 26  # the fewest that follow a drift well; more would lag behind it
POOLED_JITTER = 0.05  # samples or radians; less is what movement makes of borrowed spokes
RESPONSE_SPOKES = 100  # the fewest that show errors along them
FEW_COILS, DENSE_SPOKES = 4, 50  # the most whose maps are sharpened, and the fewest that show them sharply
MISLEADING = 0.15  # borrowed spokes that leave this share of the signal unexplained saw another object
WORTH_TRYING = 0.01  # of the signal, left unexplained by the alignment


class Radial(Centred):
    _response: Response | None = None
    _had_shots = False
    _untracked = 0  # spokes since the errors were last fitted

    def __init__(self, view: Canvas, settings: Settings) -> None:
        super().__init__(view, settings)
        self._succession, self._full_frames = LaggedSuccession(in_time=True), LaggedSuccession(in_time=False)

    def pool_size(self, guide: Frame) -> int:
        return POOL if len(guide.k) < SHORT_FRAME else 0

    def coils(self, frame: Frame) -> VirtualCoils:
        """The samples are weighted so that the coils do not hang on the object's phase."""
        rays = Rays.of(frame.k)
        chosen, near = rays.spread(96), rays.near_centre(16)
        density = np.sqrt(np.abs(rays.along[chosen, near]) + np.float32(0.25))
        return shaded_coils(frame, frame.samples[:, chosen, near] * density, self.view)

    def surveyed(self, frame: Frame, coils: VirtualCoils) -> Survey:
        chosen = (rays := Rays.of(frame.k)).spread(64)
        return survey(coils(frame.samples[:, chosen]), rays.subset(chosen))

    def learn(self, pool: Frame, own: int, stopwatch: Stopwatch) -> Correction | None:
        with stopwatch("coils"):
            coils = self.coils(pool)
            self.survey = self.surveyed(pool, coils)
            coarse = coarse_canvas(self.view, self.survey.sides)
            near = Rays.of(pool.k).near_centre(coarse.reach + 4)
        centre, self._untracked = Frame(coils(pool.samples[..., near]), pool.k[:, near]), TRACKED_SPOKES
        self.errors, maps = self._search(centre, coarse, POOLED_JITTER * (len(pool.k) > own), stopwatch)
        self._latest = alignment = self.errors.alignment
        if len(pool.k) > own and alignment.unexplained > MISLEADING:
            return None
        shots = self._with_shots(pool, coils, maps, stopwatch) if len(pool.k) == own else None
        self._had_shots = bool(shots)
        if shots:
            self._response, maps = None, shots.maps
        elif self.settings.method == "auto" and len(pool.k) >= RESPONSE_SPOKES and not self.errors.has_phase_maps:
            with stopwatch("response"):
                maps = self._fit_response(pool, coils, near, maps)
        else:
            self._response = None
        self._importance = maps.brightness(coarse)
        if 1 < len(coils.matrix) <= FEW_COILS and own >= DENSE_SPOKES and not shots and not self.errors.has_phase_maps:
            with stopwatch("maps"):
                known = self._correction(pool, own).cut(near)
                maps = sharpened(maps, coil_images(known.readouts(centre.samples), coarse))
        self.imager = Imager(self.view, self.view.widened(self.survey.sides), coils, maps, self.survey.noise)
        if shots:
            return shots.correction
        if len(pool.k) > max(own, TRACKED_SPOKES) and not alignment.model.per_spoke:
            with stopwatch("track"):
                self._track(pool, own)
        return self._correction(pool, own)

    def follow(self, pool: Frame, own: int) -> Correction | None:
        if self._had_shots:  # their phases are new in every frame, and what was aligned under them is not to be kept
            return None
        self._track(pool, own)
        lost = self.settings.learn == "auto" and self._latest.worse_than(self.errors.alignment)
        return None if lost else self._correction(pool, own)

    def images(self, frame: Frame, correction: Correction, stopwatch: Stopwatch) -> Iterator[Result]:
        if not correction.phases or self.settings.temporal != "auto" or self.draws_on_past(correction.k):
            return super().images(frame, correction, stopwatch)
        with stopwatch("sense"):
            encoding = correction.encoding(self.imager.canvas)
            image, fit = self._full_frames.solve(self.imager, encoding, frame.samples, correction.factors, self.effort)
        return iter([Result(image, fit.added_to(correction.findings, stopwatch.seconds))])

    def lasting(self, frame: Frame) -> Correction:
        model = self._latest.model.without(PER_SPOKE)
        alignment = replace(self._latest, model=model, errors=model.errors(Rays.of(frame.k).angles))
        return self._corrected(frame, alignment)

    def _correction(self, pool: Frame, own: int) -> Correction:
        return self._corrected(replace(pool, k=pool.k[-own:]), self._latest)

    def _corrected(self, frame: Frame, alignment: Alignment) -> Correction:
        found = replace(self.errors, alignment=alignment).correction(frame, self._importance)
        return self._response.added_to(found, frame.k, self.view) if self._response else found

    def _with_shots(self, frame: Frame, coils: VirtualCoils, maps: CoilMaps, stopwatch: Stopwatch) -> Shots | None:
        """Segments in time, against all that was found by angle."""
        alignment, model = self.errors.alignment, self.errors.alignment.model
        troubled = self.errors.has_phase_maps or alignment.unexplained > WORTH_TRYING
        if self.settings.method != "auto" or len(coils.matrix) < 2 or len(frame.k) < SHORT_FRAME or not troubled:
            return None
        rays, model = Rays.of(frame.k), model.without(tuple(set(model.values) - set(FIRST_ORDER)))
        base = SpokeErrors(self.view, maps.canvas, Alignment(model, model.errors(rays.angles))).correction(frame)
        centre = base.cut(near := rays.near_centre(6)).readouts(coils(frame.samples[..., near], MOST_CHANNELS))
        if not (grouped := shots_by_centres(centre.samples, centre.k, frame.shots)):
            return None
        with stopwatch("lowrank"):
            frame, coarse = replace(frame, samples=coils(frame.samples)), maps.canvas
            rival = self.errors.correction(frame, maps.brightness(coarse))
            first = ShotSearch(frame, base, grouped[0], self.view, coarse, self.settings).fit(grouped[1])
            # With the shots' phases out of the way, the alignment sees the finer errors.
            realigned = align(frame.samples - first.phase_part(frame.samples, coarse), rays, self.survey)
            rigid = replace(realigned, errors=realigned.errors[:, :N_RIGID])
            base = SpokeErrors(self.view, coarse, rigid).correction(frame)
            search = ShotSearch(frame, base, grouped[0], self.view, coarse, self.settings)
            return found if search.beats(found := search.refit(first), rival, maps) else None

    def _fit_response(self, pool: Frame, coils: VirtualCoils, near: slice, maps: CoilMaps) -> CoilMaps:
        """Errors that vary along the spokes, beyond the alignment. If there are any, the maps are made again."""
        aligned = self.errors.correction(pool)
        bank = FilterBank(pool.k.shape[1], pool.dwell, int(lengths(pool.k[0]).argmin()))
        one_way = are_one_way(Rays.of(pool.k))
        frame = replace(pool, samples=coils(pool.samples, IMAGED_COILS if one_way else FITTED_COILS) * aligned.factors)
        if one_way:
            self._response = fit_to_one_way_spokes(frame, bank, self.survey, aligned, maps)
        else:
            self._response = fit_to_aligned_spokes(frame, bank, self.survey, aligned.k, self._response)
        if not self._response:
            return maps
        found = self._response.added_to(aligned, pool.k, self.view).cut(near)
        return estimate_maps(found.readouts(coils(pool.samples[..., near])), maps.canvas, found.phases)

    def _track(self, pool: Frame, own: int) -> None:
        recent, earlier = slice(-max(own, TRACKED_SPOKES), None), self._latest
        rays = Rays.of(pool.k[recent])
        self._untracked += own
        due = self.settings.learn == "auto" and self._untracked >= TRACKED_SPOKES
        if self.settings.method in ("auto", "align") and (due or earlier.model.per_spoke):
            self._untracked = 0
            near = rays.near_centre(self.errors.coarse.reach)
            samples = self.imager.coils(pool.samples[:, recent, near], MOST_CHANNELS)
            self._latest = track(samples, rays.cut(near), self.survey, earlier)
        else:
            self._latest = replace(earlier, errors=earlier.model.errors(rays.angles))

    def _search(
        self, centre: Frame, coarse: Canvas, least_jitter: float, stopwatch: Stopwatch
    ) -> tuple[SpokeErrors, CoilMaps]:
        """Errors and coil maps by the method that is set, from the middle of k-space."""
        samples, rays = centre.samples, Rays.of(centre.k)
        method, found = self.settings.method if samples.any() else "none", Alignment.none(len(centre.k))
        if method in ("auto", "align"):
            with stopwatch("align"):
                found = align(samples, rays, self.survey, least_jitter)
        elif method == "tracr":
            with stopwatch("tracr"):
                model = tracr(samples[:MOST_CHANNELS], rays, coarse)
                found = replace(found, model=model, errors=model.errors(rays.angles))
        errors = SpokeErrors(self.view, coarse, found, "tracr" if method == "tracr" else "align")
        with stopwatch("maps"):
            aligned = errors.correction(centre)
            maps = estimate_maps(aligned.readouts(samples), coarse, aligned.phases, rough=method == "lowrank")
        wanted = found.unexplained > WORTH_TRYING and found.misfit > 2 * found.noise
        # Those who ask to compare are also shown what the low-rank stage saw; the image is the same.
        if method == "lowrank" or (method == "auto" and len(samples) > 1 and (wanted or self.settings.uncorrected)):
            with stopwatch("lowrank"):
                search = PhaseSearch(centre, errors, self.settings)
                return search.alone(maps) if method == "lowrank" else search.after_alignment(maps, wanted)
        return errors, maps
