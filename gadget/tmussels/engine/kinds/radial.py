"""Spokes in a plane: they are aligned at the centre, and the low-rank correction takes what is left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine import quality as verdict
from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.espirit import CoilMaps, coil_images, estimate_maps
from tmussels.engine.algorithms.rovir import rovir_coils
from tmussels.engine.algorithms.survey import Survey, coarse_grid, survey
from tmussels.engine.algorithms.walsh import sharpened
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import KData
from tmussels.engine.estimators.girf.at_centre import CentreGirf
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fitters import JUDGED_COILS, AlignedSpokes
from tmussels.engine.estimators.girf.half_circle import IMAGED_COILS, OneWaySpokes, are_one_way
from tmussels.engine.estimators.mussels.estimator import PhaseSearch
from tmussels.engine.estimators.radial_delay.align import MOST_CHANNELS, Alignment, align, track
from tmussels.engine.estimators.radial_delay.centre import N_RIGID
from tmussels.engine.estimators.radial_delay.error_model import FIRST_ORDER, PER_SPOKE
from tmussels.engine.estimators.radial_delay.estimator import RadialErrors
from tmussels.engine.estimators.radial_delay.tracr import tracr
from tmussels.engine.estimators.shot_phase.grouping import shots_by_centres
from tmussels.engine.estimators.shot_phase.search import Shots, ShotSearch, find_shots
from tmussels.engine.imaging.lagged import LaggedSuccession
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.kinds.base import FULL_ENOUGH, Centred, Shared
from tmussels.engine.motion_check import has_jolt
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.engine.results import Diagnostics, Result
from tmussels.engine.stopwatch import Stopwatch
from tmussels.settings import Settings

SHORT_FRAME = 34  # spokes; a frame with fewer borrows
POOL = 104  # spokes, a short frame's own included
TRACKED_SPOKES = 26  # the fewest that follow a drift well; more would lag behind it
POOLED_JITTER = 0.05  # samples or radians; less is what movement makes of borrowed spokes
GIRF_SPOKES = 100  # the fewest that show errors along them
FEW_COILS, DENSE_SPOKES = 4, 50  # the most whose maps are sharpened, and the fewest that show them sharply
MISLEADING = 0.15  # borrowed spokes that leave this share of the signal unexplained saw another object
WORTH_TRYING = 0.01  # of the signal, left unexplained by the alignment


class Radial(Centred):
    _shots: Shots | None = None
    _needs_maps = True  # of phase, by the last frame that learnt from its own spokes alone
    _untracked = 0  # spokes since the errors were last fitted

    def __init__(self, fov: Grid, settings: Settings, shared: Shared) -> None:
        super().__init__(fov, settings, shared)
        self._succession, self._full_frames = LaggedSuccession(in_time=True), LaggedSuccession(in_time=False)

    def pool_size(self, guide: KData) -> int:
        return POOL if len(guide.k) < SHORT_FRAME else 0

    def coils(self, frame: KData) -> VirtualCoils:
        """The samples are weighted so that the coils do not hang on the object's phase."""
        rays = RadialTrajectory.of(frame.k)
        chosen, near = rays.spread(96), rays.near_centre(16)
        density = np.sqrt(np.abs(rays.along[chosen, near]) + np.float32(0.25))
        return rovir_coils(frame, frame.samples[:, chosen, near] * density, self.fov)

    def surveyed(self, frame: KData, coils: VirtualCoils) -> Survey:
        chosen = (rays := RadialTrajectory.of(frame.k)).spread(64)
        return survey(coils(frame.samples[:, chosen]), rays.subset(chosen))

    def study(self, pool: KData, own: int, stopwatch: Stopwatch) -> None:
        with stopwatch("coils"):
            self._coils = coils = self.shared.slice.coils(pool, self.coils(pool))
            self.survey, rays = self.surveyed(pool, coils), RadialTrajectory.of(pool.k)
            coarse = coarse_grid(self.fov, self.survey.support)
            self._near = near = rays.near_centre(coarse.kmax + 4)
        self._bank = FilterBank(pool.k.shape[1], pool.dwell, pool.axes, int(lengths(pool.k[0]).argmin()))
        self._centre = CentreGirf(self.shared.scan, self.shared.origin, self._bank, rays)
        centre, self._untracked = KData(coils(pool.samples[..., near]), pool.k[:, near]), TRACKED_SPOKES
        self.errors, self._maps = self._search(centre, coarse, own, stopwatch)
        self._latest, self._shots = self.errors.alignment, None
        if self._is_misled(pool, own):
            return
        self._shots = self._with_shots(pool, stopwatch) if len(pool.k) == own else None
        if not self._shots:
            energy = pool.energy
            self._centre.contribute(self._latest, energy)
            if self._takes_girf and len(pool.k) >= GIRF_SPOKES and self.series_girf.wants(self._bank, energy):
                with stopwatch("response"):
                    self._contribute(pool, energy)

    def learn(self, pool: KData, own: int, stopwatch: Stopwatch) -> Calibration | None:
        if self._is_misled(pool, own):
            return None
        coils, near, shots, coarse, alignment = self._coils, self._near, self._shots, self._maps.grid, self._latest
        maps = shots.maps if shots else self._maps
        self._importance = maps.brightness(coarse)
        if not shots and self._is_moved_by_scan:
            with stopwatch("maps"):
                found = self._correction(pool, len(pool.k)).cut(near)
                maps = estimate_maps(found.readouts(coils(pool.samples[..., near])), coarse, found.phases)
        self._importance = maps.brightness(coarse)
        if 1 < len(coils.matrix) <= FEW_COILS and own >= DENSE_SPOKES and not shots and not self.errors.has_phase_maps:
            with stopwatch("maps"):
                known = self._correction(pool, own).cut(near)
                maps = sharpened(maps, coil_images(known.readouts(coils(pool.samples[..., near])), coarse))
        imager = SenseModel(self.fov, self.fov.widened(self.survey.support), coils, maps, self.survey.noise)
        self.imager = self.shared.slice.referenced(pool, imager)
        if shots:
            return shots.correction
        if len(pool.k) > max(own, TRACKED_SPOKES) and not alignment.model.per_spoke:
            with stopwatch("track"):
                self._track(pool, own)
        return self._correction(pool, own)

    def follow(self, pool: KData, own: int) -> Calibration | None:
        if self._shots:  # their phases are new in every frame, and what was aligned under them is not to be kept
            return None
        self._track(pool, own)
        lost = self.settings.learn == "auto" and self._latest.worse_than(self.errors.alignment)
        return None if lost else self._correction(pool, own)

    def images(self, frame: KData, correction: Calibration, stopwatch: Stopwatch) -> Iterator[Result]:
        if not correction.phases or self.settings.temporal != "auto" or self.draws_on_past(correction.k):
            return super().images(frame, correction, stopwatch)
        with stopwatch("sense"):
            encoding = correction.encoding(self.imager.grid)
            image, fit = self._full_frames.solve(self.imager, encoding, frame.samples, correction.factors, self.effort)
        return iter([self._result(image, fit, correction, stopwatch)])

    def doubt(self, frame: KData, diagnostics: Diagnostics) -> str | None:
        return super().doubt(frame, diagnostics) or (verdict.JOLTED if has_jolt(frame, diagnostics) else None)

    def lasting(self, frame: KData) -> Calibration:
        model = self._latest.model.without(PER_SPOKE)
        return self._corrected(
            frame, replace(self._latest, model=model, errors=model.errors(RadialTrajectory.of(frame.k).angles))
        )

    def _correction(self, pool: KData, own: int) -> Calibration:
        return self._corrected(replace(pool, k=pool.k[-own:]), self._latest)

    def _corrected(self, frame: KData, alignment: Alignment) -> Calibration:
        alignment, departs = self._centre.settled(alignment, frame.k)
        found = replace(self.errors, alignment=alignment).correction(frame, self._importance)
        found = replace(found, diagnostics=replace(found.diagnostics, departs=departs))
        return self.series_girf.added_to(found, self._bank, frame.k) if self._takes_girf else found

    def _is_misled(self, pool: KData, own: int) -> bool:
        return len(pool.k) > own and self.errors.alignment.unexplained > MISLEADING

    @property
    def _takes_girf(self) -> bool:
        """Errors along the spokes. Phase maps and shots have taken in a part of them."""
        return self.settings.method == "auto" and not self.errors.has_phase_maps and not self._shots

    @property
    def _is_moved_by_scan(self) -> bool:
        """Whether the spokes are corrected by more than the first maps were made with."""
        found_nothing = not self.errors.alignment.model.values
        return (self._takes_girf and bool(self.series_girf.posterior)) or (found_nothing and self._centre.has_others)

    def _with_shots(self, frame: KData, stopwatch: Stopwatch) -> Shots | None:
        """Segments in time, against all that was found by angle."""
        coils, maps = self._coils, self._maps
        alignment, model = self.errors.alignment, self.errors.alignment.model
        troubled = self.errors.has_phase_maps or alignment.unexplained > WORTH_TRYING
        if self.settings.method != "auto" or len(coils.matrix) < 2 or len(frame.k) < SHORT_FRAME or not troubled:
            return None
        rays, model = RadialTrajectory.of(frame.k), model.without(tuple(set(model.values) - set(FIRST_ORDER)))
        base = RadialErrors(self.fov, maps.grid, Alignment(model, model.errors(rays.angles))).correction(frame)
        centre = base.cut(near := rays.near_centre(6)).readouts(coils(frame.samples[..., near], MOST_CHANNELS))
        if not (grouped := shots_by_centres(centre.samples, centre.k, frame.shots)):
            return None
        virtual, coarse = replace(frame, samples=coils(frame.samples)), maps.grid

        def realigned(shots: Shots) -> Calibration:
            """With the shots' phases out of the way, the alignment sees the finer errors."""
            found = align(virtual.samples - shots.phase_part(virtual.samples, coarse), rays, self.survey)
            return RadialErrors(self.fov, coarse, replace(found, errors=found.errors[:, :N_RIGID])).correction(frame)

        with stopwatch("lowrank"):
            search = ShotSearch(virtual, base, grouped[0], self.fov, coarse, self.settings)
            rival = self.errors.correction(frame, maps.brightness(coarse))
            found = find_shots(search, grouped[1], self.survey.noise, (rival, maps), realigned)
        return found[1] if found else None

    def _contribute(self, pool: KData, energy: float) -> None:
        """Of errors that vary along the spokes, beyond the alignment."""
        aligned, bank, one_way = self.errors.correction(pool), self._bank, are_one_way(RadialTrajectory.of(pool.k))
        samples = self._coils(pool.samples, IMAGED_COILS if one_way else JUDGED_COILS) * aligned.factors
        frame = replace(pool, samples=samples)
        if one_way:
            self.series_girf.contribute(
                OneWaySpokes(frame, bank, self.survey, aligned, self._maps), bank, pool.k, energy
            )
        else:
            self.series_girf.contribute(AlignedSpokes(frame, bank, self.survey, aligned.k), bank, pool.k, energy)

    def _track(self, pool: KData, own: int) -> None:
        recent, earlier = slice(-max(own, TRACKED_SPOKES), None), self._latest
        rays = RadialTrajectory.of(pool.k[recent])
        self._untracked += own
        due = self.settings.learn == "auto" and self._untracked >= TRACKED_SPOKES
        if self.settings.method in ("auto", "align") and (due or earlier.model.per_spoke):
            self._untracked = 0
            near = rays.near_centre(self.errors.coarse.kmax)
            samples = self.imager.coils(pool.samples[:, recent, near], MOST_CHANNELS)
            self._latest = track(samples, rays.cut(near), self.survey, earlier, self._centre.has_others)
        else:
            self._latest = replace(earlier, errors=earlier.model.errors(rays.angles))

    def _search(self, centre: KData, coarse: Grid, own: int, stopwatch: Stopwatch) -> tuple[RadialErrors, CoilMaps]:
        """Errors and coil maps by the method that is set, from the middle of k-space."""
        samples, rays, borrows = centre.samples, RadialTrajectory.of(centre.k), len(centre.k) > own
        method, found = self.settings.method if samples.any() else "none", Alignment.none(len(centre.k))
        if method in ("auto", "align"):
            with stopwatch("align"):
                found = align(samples, rays, self.survey, POOLED_JITTER * borrows, self._centre.expected())
        elif method == "tracr":
            with stopwatch("tracr"):
                model = tracr(samples[:MOST_CHANNELS], rays, coarse)
                found = replace(found, model=model, errors=model.errors(rays.angles))
        errors = RadialErrors(self.fov, coarse, found, "tracr" if method == "tracr" else "align")
        with stopwatch("maps"):
            aligned = errors.correction(centre)
            maps = estimate_maps(aligned.readouts(samples), coarse, aligned.phases, rough=method == "lowrank")
        wanted = found.unexplained > WORTH_TRYING and found.misfit > 2 * found.noise
        if not borrows:
            self._needs_maps = wanted
        elif len(centre.k) < FULL_ENOUGH * POOL:  # what only borrowed spokes leave is mostly movement, and can wait
            wanted &= self._needs_maps
        # Those who ask to compare are also shown what the low-rank stage saw; the image is the same.
        if method == "lowrank" or (method == "auto" and len(samples) > 1 and (wanted or self.settings.uncorrected)):
            with stopwatch("lowrank"):
                search = PhaseSearch(centre, errors, self.settings)
                return search.alone(maps) if method == "lowrank" else search.after_alignment(maps, wanted)
        return errors, maps
