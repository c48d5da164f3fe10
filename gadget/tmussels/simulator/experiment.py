"""The base classes of all simulated scans, which hold a protocol, a subject, gradient errors and noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from tmussels.engine.data import Array
from tmussels.simulator.gradients import Errors
from tmussels.simulator.head import HeadCourse
from tmussels.simulator.image_body import ImageBody
from tmussels.simulator.phantoms import N_STATIONS, Phantom, default_phantom, random_phase
from tmussels.simulator.subject import Subject

# Each use of random numbers has a stream of its own, so that frames can be made in any order.
JITTER = 0
THERMAL = 1
NOISE_SCAN = 2
SHOT = 3
HEAD = 7


@dataclass(frozen=True, kw_only=True)
class Scan:
    """A protocol and its subject. Nothing is computed until it is asked for."""

    matrix: int = 64
    coils: int = 4
    frames: int = 1
    slices: int = 1
    oversampling: float = 2  # samples per cycle per field of view, along a readout
    errors: Errors = field(default_factory=Errors)
    snr: float = 60.0  # of the mean tissue in a fully sampled Cartesian image; inf for no noise
    coupling: float = 0.0  # correlation of the noise in neighbouring coils
    phantom: Phantom | ImageBody = field(default_factory=default_phantom)
    moving: bool = False  # the marker moves with each frame, as it always does with each slice
    seed: int = 0
    shots: int = 1  # runs of readouts in each frame; in EPI, interleaved echo trains
    shot_phase: float = 0.0  # root mean square of a smooth phase that is drawn anew for each shot, radians

    name: ClassVar[str] = "a scan"
    fills_corners: ClassVar[bool] = False  # whether the scan samples a square of k-space, rather than a disc

    @cached_property
    def subject(self) -> Subject:
        return Subject(self.phantom, self.matrix, self.coils)

    @property
    def title(self) -> str:
        return self.name

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one image, ([z,] y, x)."""
        return self.matrix, self.matrix

    def describe(self) -> str:
        """Describe the protocol in a few words."""
        parts = [" x ".join(map(str, self.shape))]
        parts.append(f"{self.coils} coils" if self.coils > 1 else f"{self.coils} coil")
        for name, count in (("slices", self.slices), ("shots", self.shots), ("frames", self.frames)):
            if count > 1:
                parts.append(f"{count} {name}")
        return f"{self.title} ({', '.join(parts)})"

    def truth(self, frame: int = 0, slice: int = 0, wide: bool = False) -> Array:
        """The true image [y, x], complex64, on the scale of the signal equation.

        With `wide`, the pixels keep their size, and the grid grows to hold the whole body.
        """
        return self.subject.resolved(self.magnetisation(frame, slice), not self.fills_corners, wide)

    def maps(self, wide: bool = False) -> Array:
        """The true coil maps [coil, y, x], on the grid of `truth`."""
        return self.subject.maps(wide)

    def magnetisation(self, frame: int, slice: int) -> Array:
        """The object [y, x] on the subject's fine grid."""
        if isinstance(self.phantom, ImageBody):
            return self.phantom.draw(self.subject.positions, slice, self.slices)
        return self.subject.body + self.subject.marker(self.station(frame, slice))

    def shot_of(self, n_readouts: int) -> Array:
        """The shot [readout] that each of a frame's readouts belongs to."""
        return np.arange(n_readouts) * self.shots // n_readouts

    def in_shot(self, image: Array, frame: int, slice: int, shot: int | None) -> Array:
        """Apply a shot's random phase to an image [y, x] on the fine grid. None stands for a shot with no phase."""
        if shot is None or not self.shot_phase:
            return image
        phase = random_phase(self.random(SHOT, frame, slice, shot), self.subject.positions, self.shot_phase)
        return image * np.exp(1j * phase).astype(np.complex64)

    def station(self, frame: int, slice: int) -> int:
        """Return which of its N_STATIONS positions the phantom's marker takes."""
        steps = slice + frame if self.moving else slice
        return steps % N_STATIONS

    def progress(self, frame: int) -> float:
        """How much of the drift has happened, from 0 to 1."""
        return frame / max(self.frames - 1, 1)

    @property
    def noise_level(self) -> float:
        """Standard deviation of one complex sample's noise."""
        return self.subject.tissue * self.matrix / self.snr

    @property
    def noise_covariance(self) -> Array:
        """E[n n^H], [coil, coil]."""
        return self.noise_level**2 * self._correlation()

    def noise(self, shape: tuple[int, ...], *key: int) -> Array:
        """Draw noise [coil, *shape], complex64. The same key gives the same noise."""
        real_and_imaginary = self.random(*key).standard_normal((self.coils, *shape, 2), np.float32)
        noise = real_and_imaginary.view(np.complex64)[..., 0]
        if self.coupling:
            mixing = np.linalg.cholesky(self._correlation()).astype(np.complex64)
            noise = np.tensordot(mixing, noise, 1)
        return noise * np.float32(self.noise_level / np.sqrt(2))

    def random(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _correlation(self) -> Array:
        """Return the noise correlation [coil, coil], which falls off with the difference of the coils' numbers."""
        apart = np.subtract.outer(np.arange(self.coils), np.arange(self.coils))
        return self.coupling ** abs(apart) * np.exp(0.7j * apart)


@dataclass(frozen=True, kw_only=True)
class PlaneScan(Scan, ABC):
    """A scan whose readouts all pass the centre of k-space, or start or end there, so that it can be stacked."""

    dwell: float = 0.0  # microseconds from sample to sample, where the errors depend on it
    head_movement: float = 0.0  # pixels by which a rigid body leaves its place during each frame, along each axis

    @property
    def kind(self) -> str:
        """The engine's name for the trajectory type of one plane or volume."""
        return "radial"

    @property
    @abstractmethod
    def n_readouts(self) -> int:
        """The number of readouts in each frame."""

    @property
    @abstractmethod
    def centre_sample(self) -> int:
        """The index of the sample that lies nearest to the centre of k-space."""

    @abstractmethod
    def k(self, frame: int = 0, twist: float = 0.0) -> Array:
        """The nominal trajectory [readout, sample, axis], in cycles per field of view, turned by `twist` about z."""

    @abstractmethod
    def record(self, image: Array, frame: int, slice: int, perfect: bool, twist: float = 0.0) -> Array:
        """Noise-free samples [coil, readout, sample] of an image [y, x] on the fine grid."""

    def head_course(self, frame: int = 0) -> HeadCourse:
        """The body's poses during a frame. They lie around the pose of `truth`."""
        size = self.head_movement / self.matrix
        return HeadCourse.random(self.random(HEAD, frame), self.n_readouts, len(self.shape), size)

    def runs(self) -> list[tuple[int, Array]]:
        """Return each shot's number, and the indices of the shot's readouts."""
        shots = self.shot_of(self.n_readouts)
        return [(shot, np.flatnonzero(shots == shot)) for shot in np.unique(shots).tolist()]
