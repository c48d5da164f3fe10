"""What every simulated scan has: a subject, errors and noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from tmussels.engine.data import Array
from tmussels.simulator.gradients import Errors
from tmussels.simulator.phantoms import N_STATIONS, Phantom, default_phantom, random_phase
from tmussels.simulator.subject import Subject

# Each use of random numbers has a stream of its own, so that frames can be made in any order.
JITTER, THERMAL, NOISE_SCAN, SHOT = range(4)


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
    phantom: Phantom = field(default_factory=default_phantom)
    moving: bool = False  # the marker moves with each frame, as it always does with each slice
    seed: int = 0
    shots: int = 1  # runs of readouts in each frame; in EPI, interleaved echo trains
    shot_phase: float = 0.0  # root mean square of a smooth phase that is drawn anew for each shot, radians

    name: ClassVar[str] = "a scan"
    fills_corners: ClassVar[bool] = False  # of k-space

    @cached_property
    def subject(self) -> Subject:
        return Subject(self.phantom, self.matrix, self.coils)

    @property
    def title(self) -> str:
        return self.name

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one image, ([z,] y, x)."""
        return self.matrix, self.matrix

    def describe(self) -> str:
        """The protocol in a few words."""
        counts = {"coil": self.coils, "slice": self.slices, "shot": self.shots, "frame": self.frames}
        sizes = (f"{count} {name}{'s' * (count > 1)}" for name, count in counts.items() if count > 1 or name == "coil")
        return f"{self.title} ({' x '.join(map(str, self.shape))}, {', '.join(sizes)})"

    def truth(self, frame: int = 0, slice: int = 0, wide: bool = False) -> Array:
        """The true image [y, x], complex64, on the scale of the signal equation.

        With `wide` it has the same pixels, but as many more as hold the whole body.
        """
        return self.subject.resolved(self.magnetisation(frame, slice), not self.fills_corners, wide)

    def maps(self, wide: bool = False) -> Array:
        """The true coil maps [coil, y, x], on the grid of `truth`."""
        return self.subject.maps(wide)

    def magnetisation(self, frame: int, slice: int) -> Array:
        """The object [y, x] on the subject's fine grid."""
        return self.subject.body + self.subject.marker(self.station(frame, slice))

    def shot_of(self, n_readouts: int) -> Array:
        """The shot [readout] that each of a frame's readouts belongs to."""
        return np.arange(n_readouts) * self.shots // n_readouts

    def in_shot(self, image: Array, frame: int, slice: int, shot: int | None) -> Array:
        """An image [y, x] on the fine grid under that shot's phase; None stands for a perfect shot."""
        if shot is None or not self.shot_phase:
            return image
        phase = random_phase(self.random(SHOT, frame, slice, shot), self.subject.positions, self.shot_phase)
        return image * np.exp(1j * phase).astype(np.complex64)

    def station(self, frame: int, slice: int) -> int:
        """Where the marker lies."""
        return (slice + frame * self.moving) % N_STATIONS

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
        """Noise [coil, *shape], complex64, the same for the same key."""
        white = self.random(*key).standard_normal((self.coils, *shape, 2), np.float32).view(np.complex64)[..., 0]
        if self.coupling:
            white = np.tensordot(np.linalg.cholesky(self._correlation()).astype(np.complex64), white, 1)
        return white * np.float32(self.noise_level / np.sqrt(2))

    def random(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _correlation(self) -> Array:
        apart = np.subtract.outer(np.arange(self.coils), np.arange(self.coils))
        return self.coupling ** abs(apart) * np.exp(0.7j * apart)


@dataclass(frozen=True, kw_only=True)
class PlaneScan(Scan, ABC):
    """A scan whose readouts all pass the centre of k-space, or start or end there, so that it can be stacked."""

    dwell: float = 0.0  # microseconds from sample to sample, where the errors depend on it

    @property
    def kind(self) -> str:
        """The engine's name for one plane or volume of it."""
        return "radial"

    @property
    @abstractmethod
    def n_readouts(self) -> int:
        """In each frame."""

    @property
    @abstractmethod
    def centre_sample(self) -> int:
        """The one that lies nearest to the centre of k-space."""

    @abstractmethod
    def k(self, frame: int = 0, twist: float = 0.0) -> Array:
        """The nominal trajectory [readout, sample, axis], in cycles per field of view, turned by `twist` about z."""

    @abstractmethod
    def record(self, image: Array, frame: int, slice: int, perfect: bool, twist: float = 0.0) -> Array:
        """Noise-free samples [coil, readout, sample] of an image [y, x] on the fine grid."""

    def runs(self) -> list[tuple[int, Array]]:
        """Each shot and its readouts."""
        shots = self.shot_of(self.n_readouts)
        return [(shot, np.flatnonzero(shots == shot)) for shot in np.unique(shots).tolist()]
