"""Simulated radial scans, as arrays: 2D slices and stacks of stars."""

import re
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from tmussels.engine.data import Array, KData
from tmussels.exceptions import InputError
from tmussels.simulator.experiment import JITTER, THERMAL, PlaneScan
from tmussels.simulator.gradients import Errors, record
from tmussels.simulator.slabs import SlabScan

GOLDEN_RATIO = (1 + np.sqrt(5)) / 2
UNIFORM_SPANS = {"uniform180": np.pi, "uniform360": 2 * np.pi}  # radians that one frame's spokes cover


def check_ordering(ordering: str) -> None:
    if not re.fullmatch(r"uniform180|uniform360|golden|tiny[1-9]\d?", ordering):
        raise InputError(f"unknown ordering {ordering!r}: use uniform180, uniform360, golden or tiny1, tiny2...")


def ordered_angles(ordering: str, count: int, frame: int) -> Array:
    """Return the angles [spoke] of one frame, in radians. Golden angles run on from frame to frame.

    The golden angle of order N is pi / (golden ratio + N - 1): Wundrak et al., IEEE Trans Med Imaging 2015.
    """
    if ordering in UNIFORM_SPANS:
        return np.arange(count) * UNIFORM_SPANS[ordering] / count
    order = 1 if ordering == "golden" else int(ordering.removeprefix("tiny"))
    spoke_numbers = frame * count + np.arange(count)
    return spoke_numbers * np.pi / (GOLDEN_RATIO + order - 1) % (2 * np.pi)


@dataclass(frozen=True, kw_only=True)
class SpokeScan(PlaneScan):
    """The trajectory that 2D radial scans and stacks of stars share."""

    spokes: int = 101  # in each frame
    ordering: str = "golden"  # uniform180, uniform360, golden, or tiny1, tiny2...
    echo: float = 1.0  # share of the spoke's first half that is acquired; 0 is centre-out

    def __post_init__(self) -> None:
        check_ordering(self.ordering)

    @property
    def n_readouts(self) -> int:
        return self.spokes

    def angles(self, frame: int = 0) -> Array:
        """Each spoke's direction of travel [spoke], in radians."""
        return ordered_angles(self.ordering, self.spokes, frame)

    @property
    def centre_sample(self) -> int:
        return round(self.echo * self._samples_per_half)

    @property
    def _samples_per_half(self) -> int:
        return round(self.matrix * self.oversampling / 2)

    def k(self, frame: int = 0, twist: float = 0.0) -> Array:
        radii = np.arange(-self.centre_sample, self._samples_per_half) / self.oversampling
        angles = self.angles(frame) + twist
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        return radii[:, None] * directions[:, None]

    def shifts(self, frame: int = 0, twist: float = 0.0) -> Array:
        """True minus nominal position [spoke, (x, y)], in samples."""
        return self.errors.shifts(self.angles(frame) + twist, self.progress(frame), self.random(JITTER, frame))

    def true_k(self, frame: int = 0, twist: float = 0.0) -> Array:
        """Where the samples really lie, [spoke, sample, (x, y)]."""
        return self.k(frame, twist) + self.shifts(frame, twist)[:, None] / self.oversampling

    def record(self, image: Array, frame: int, slice: int, perfect: bool, twist: float = 0.0) -> Array:
        k = self.k(frame, twist) if perfect else self.true_k(frame, twist)
        errors = Errors() if perfect else self.errors
        angles = self.angles(frame) + twist
        shots = []
        for shot, rows in self.runs():
            shot_image = self.in_shot(image, frame, slice, None if perfect else shot)
            signal = partial(record, self.subject, shot_image, angles=angles[rows], errors=errors)
            is_moving = self.head_movement and not perfect
            shots.append(self.head_course(frame).signal(signal, k[rows], rows) if is_moving else signal(k[rows]))
        return np.concatenate(shots, axis=1)


@dataclass(frozen=True, kw_only=True)
class RadialScan(SpokeScan):
    """A 2D radial scan of one or more slices and frames."""

    name: ClassVar[str] = "a radial scan"

    def acquire(self, frame: int = 0, slice: int = 0, perfect: bool = False) -> KData:
        """One frame of one slice. With `perfect`, the gradients have no error and the noise is the same."""
        samples = self.record(self.magnetisation(frame, slice), frame, slice, perfect)
        samples += self.noise(samples.shape[1:], THERMAL, frame, slice)
        return KData(samples, self.k(frame), self.noise_covariance if self.coupling else None, dwell=self.dwell)


@dataclass(frozen=True, kw_only=True)
class StackScan(SlabScan, SpokeScan):
    """A stack of stars."""

    name: ClassVar[str] = "a stack of stars"
