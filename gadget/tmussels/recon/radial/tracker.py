"""What a radial series knows about its coils and errors, and when it learns that anew."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.recon.core.canvas import Canvas
from tmussels.recon.core.coils import VirtualCoils, virtual_coils
from tmussels.recon.core.encoding import Encoding
from tmussels.recon.core.espirit import CoilMaps
from tmussels.recon.core.phases import Phases
from tmussels.recon.core.schedule import Schedule
from tmussels.recon.core.stopwatch import Stopwatch
from tmussels.recon.frames import Array, Spokes
from tmussels.recon.radial.align import MOST_CHANNELS, track
from tmussels.recon.radial.correction import Correction
from tmussels.recon.radial.history import POOL, History
from tmussels.recon.radial.learning import coarse_canvas, learn
from tmussels.recon.radial.rays import Rays
from tmussels.recon.radial.survey import Survey, survey
from tmussels.recon.results import Findings
from tmussels.settings import Settings

MISLEADING = 0.15  # borrowed spokes that leave this share of the signal unexplained saw another object
TRACKED_SPOKES = 26  # the fewest that follow a drift well; more would lag behind it


@dataclass(frozen=True, eq=False)
class Lesson:
    """What was learnt from one frame and the spokes that it borrowed."""

    rays: Rays
    coils: VirtualCoils
    survey: Survey
    correction: Correction
    maps: CoilMaps


@dataclass(frozen=True)
class Knowledge:
    """A lesson, brought up to date for one frame's own spokes."""

    lesson: Lesson
    rays: Rays
    correction: Correction
    learnt: bool  # on this frame

    @property
    def _importance(self) -> Array:
        return self.lesson.maps.brightness(self.correction.coarse)

    def phases(self) -> Phases | None:
        return self.correction.phases(self.rays.angles, self._importance)

    def encoding(self, canvas: Canvas) -> Encoding:
        k = self.correction.positions(self.rays)
        return Encoding(k, self.rays.areas(k), canvas, self.phases())

    def findings(self, view: Canvas) -> Findings:
        findings = self.correction.findings(self.rays, view, self._importance)
        return replace(findings, learnt=self.learnt, warnings=self.lesson.coils.warnings)


class Tracker:
    def __init__(self, view: Canvas, settings: Settings) -> None:
        self._view, self._settings = view, settings
        self._history, self._schedule = History(), Schedule(settings.learn)
        self._latest: Knowledge | None = None

    def follow(self, frame: Spokes, stopwatch: Stopwatch) -> Knowledge:
        """Carry the last frame's knowledge forward or, where the setting or the data call for it, learn anew."""
        samples, rays = self._pool(frame)
        earlier, due = self._latest, self._schedule.next_frame()
        if not earlier or due or self._outgrown(earlier.lesson, samples, len(frame.k)):
            return self._learn(frame, samples, rays, stopwatch)
        with stopwatch("track"):
            followed = self._carry(earlier, samples, rays, len(frame.k))
        if self._schedule.adaptive and followed.correction.alignment.worse_than(earlier.lesson.correction.alignment):
            return self.start_over(frame, stopwatch)
        self._latest = followed
        return followed

    def stale(self, image: Array, residual: float) -> bool:
        """Whether the image of the frame just followed shows that it should `start_over`."""
        return self._schedule.stale(image, residual)

    def start_over(self, frame: Spokes, stopwatch: Stopwatch) -> Knowledge:
        """Something has moved, so earlier spokes would mislead."""
        self._history.forget()
        return self._learn(frame, *self._pool(frame), stopwatch)

    def _pool(self, frame: Spokes) -> tuple[Array, Rays]:
        samples, k = self._history.add(frame.samples, frame.k, frame.repeated)
        return samples, Rays.of(self._view.own_units(k))

    def _outgrown(self, lesson: Lesson, samples: Array, own: int) -> bool:
        """Whether the channels have changed, or there are twice the spokes that a short first frame had."""
        taught = len(lesson.rays.angles)
        more = taught < POOL / 1.5 and samples.shape[1] >= min(2 * taught, POOL)
        return len(samples) != lesson.coils.matrix.shape[1] or (
            more and (self._schedule.adaptive or own < samples.shape[1])
        )

    def _learn(self, frame: Spokes, channels: Array, rays: Rays, stopwatch: Stopwatch) -> Knowledge:
        with stopwatch("coils"):
            coils = spoke_coils(channels, rays, frame.noise)
            chosen = rays.spread(64)
            seen = survey(coils(channels[:, chosen]), rays.subset(chosen))
            coarse = coarse_canvas(self._view, seen)
            near = rays.near_centre(coarse.reach + 4)
            samples = coils(channels[..., near])
        correction, maps = learn(samples, rays.cut(near), seen, coarse, self._settings, stopwatch)
        if len(rays.angles) > len(frame.k) and correction.alignment.unexplained > MISLEADING:
            return self.start_over(frame, stopwatch)
        own = slice(-len(frame.k), None)
        known = Knowledge(Lesson(rays, coils, seen, correction, maps), rays.subset(own), correction.subset(own), True)
        if len(rays.angles) > max(len(frame.k), TRACKED_SPOKES) and not correction.alignment.model.per_spoke:
            with stopwatch("track"):
                known = replace(self._carry(known, channels, rays, len(frame.k)), learnt=True)
        self._schedule.learnt()
        self._latest = known
        return known

    def _carry(self, earlier: Knowledge, channels: Array, rays: Rays, n_spokes: int) -> Knowledge:
        lesson, alignment = earlier.lesson, earlier.correction.alignment
        recent = slice(-max(n_spokes, TRACKED_SPOKES), None)
        rays = rays.subset(recent)
        if self._settings.method in ("auto", "align") and (self._schedule.adaptive or alignment.model.per_spoke):
            near = rays.near_centre(lesson.correction.coarse.reach)
            samples = lesson.coils(channels[:, recent, near], MOST_CHANNELS)
            alignment = track(samples, rays.cut(near), lesson.survey, alignment)
        else:
            alignment = replace(alignment, errors=alignment.model.errors(rays.angles))
        own = slice(-n_spokes, None)
        return Knowledge(lesson, rays.subset(own), replace(lesson.correction, alignment=alignment).subset(own), False)


def spoke_coils(channels: Array, rays: Rays, noise: Array | None) -> VirtualCoils:
    """Virtual coils for spokes [channel, spoke, sample], weighted so that they do not hang on the object's phase."""
    chosen, near = rays.spread(96), rays.near_centre(16)
    density = np.sqrt(np.abs(rays.along[chosen, near]) + np.float32(0.25))
    return virtual_coils(channels[:, chosen, near] * density, noise)
