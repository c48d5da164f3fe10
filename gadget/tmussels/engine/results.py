"""What comes out of a reconstruction."""

from dataclasses import dataclass, field

import numpy as np

from tmussels.engine.acquired import Array


@dataclass(frozen=True)
class Delay:
    """A readout that travels along n lies at nominal + D n, in readout samples; D is the symmetric matrix of these."""

    xx: float = 0.0
    yy: float = 0.0
    xy: float = 0.0
    zz: float = 0.0
    xz: float = 0.0
    yz: float = 0.0


@dataclass(frozen=True)
class Course:
    """The error along one readout."""

    times: Array  # [sample], since the first sample; in microseconds or, if the dwell time is not known, in samples
    along: Array  # [sample], true minus nominal k in the direction of travel, cycles per field of view
    across: Array  # [sample], the length of the rest of that shift
    phase: Array  # [sample], radians


@dataclass(frozen=True)
class Findings:
    """What was found in one image's data, and what was done about it."""

    applied: tuple[str, ...] = ()  # stages that shaped the image: "girf", "align", "response", "lowrank", "tracr"
    delay: Delay = field(default_factory=Delay)
    learnt: bool = False  # learnt on this frame, not carried forward from an earlier one
    residual: float = 0.0  # what the image leaves unexplained, as a share of the weighted data's norm
    noise: float = 0.0  # the noise's share of that norm
    temporal: bool = False  # the image drew on the frames before it
    angles: Array | None = None  # [spoke], direction of travel in radians
    shifts: Array | None = None  # [spoke, (x, y)], readout samples, true minus nominal
    phases: Array | None = None  # [spoke], radians
    gains: Array | None = None  # [spoke], the factor by which its samples were too large
    moves: Array | None = None  # shaped like k and in its unit: what varies along the readouts, beyond `shifts`
    turns: Array | None = None  # [..., readout, sample], radians: the same beyond `phases`
    each: tuple["Findings", ...] = ()  # of each partition, in a stack that turns them
    has_phase_maps: bool = False  # the image also needed phases that vary across it, which no trajectory can hold
    segments: Array | None = None  # [spoke], the segment that each belongs to
    phase_maps: Array | None = None  # [segment, y, x], radians, coarse, across the field of view
    singular_values: Array | None = None  # of the block-Hankel matrix, falling, over the largest
    dwell: float = 0.0  # microseconds in one sample of `delay`; 0 if not known
    course: Course | None = None  # where the gradients' response was fitted or given
    undetermined: tuple[str, ...] = ()  # what the data could not show, and so stayed at zero, in words
    timings: dict[str, float] = field(default_factory=dict)  # seconds per stage
    warnings: tuple[str, ...] = ()

    @property
    def excess(self) -> float:
        """The part of the residual that noise does not account for."""
        return float(np.sqrt(max(self.residual**2 - self.noise**2, 0)))

    @property
    def eddy_phase(self) -> tuple[float, float] | None:
        """The (x, y), in radians, of the part x cos(angle) + y sin(angle) of the readouts' phases."""
        if self.angles is None or self.phases is None:
            return None
        terms = np.stack([np.cos(self.angles), np.sin(self.angles), np.ones(len(self.angles))], 1)
        x, y, _ = np.linalg.lstsq(terms, self.phases, rcond=1e-6)[0]
        return float(x), float(y)


@dataclass(frozen=True)
class Result:
    """One image. Pixels are linear in the data: the m(r) of the signal equation, combined over coils."""

    image: Array  # [[z,] y, x], complex64
    findings: Findings
    uncorrected: Array | None = None  # on the same scale; only with the setting `uncorrected`
