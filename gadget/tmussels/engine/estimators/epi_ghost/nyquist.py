"""The one-dimensional part of the Nyquist ghost: a delay and a phase that change sign with the line's direction."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, EpiData, KData
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.results import Delay, Diagnostics, SpokeErrors


def directions(lines: EpiData) -> Array:
    """+1 for a line that runs along +x, and -1 for one that runs back, [line]."""
    return np.where(lines.kx[:, -1] >= lines.kx[:, 0], 1, -1)


def spacing(lines: EpiData) -> float:
    """The distance between samples on the gradient's flat top, in cycles per field of view."""
    return float(np.quantile(np.abs(np.diff(lines.kx[0])), 0.75))


def line_pitch(lines: EpiData) -> float:
    """The usual distance between neighbouring lines, in cycles per field of view."""
    gaps = np.diff(np.unique(np.round(lines.ky, 3)))
    return float(np.median(gaps)) if len(gaps) else 1.0


@dataclass(frozen=True)
class Ghost:
    """A line of direction s = +-1 sees the image times exp(i s (phase - 2 pi spacing delay x))."""

    delay: float = 0.0  # samples along the direction of travel
    phase: float = 0.0  # radians, added to forward lines and taken from backward ones

    def __add__(self, other: "Ghost") -> "Ghost":
        return Ghost(self.delay + other.delay, self.phase + other.phase)

    def change_from(self, earlier: "Ghost") -> "Ghost":
        """The smallest change, since an estimate does not tell a ghost from its `twin`."""
        return Ghost(self.delay - earlier.delay, self.phase - earlier.phase).with_smallest_phase()

    def with_smallest_phase(self) -> "Ghost":
        """This ghost or a twin, whichever has its phase within +-pi/4."""
        return Ghost(self.delay, (self.phase + np.pi / 4) % (np.pi / 2) - np.pi / 4)

    @property
    def twin(self) -> "Ghost":
        """The ghost under which the data fit as well, with the image moved by half a field of view."""
        return Ghost(self.delay, self.phase - math.copysign(np.pi / 2, self.phase))

    def calibration(self, kdata: KData) -> Calibration:
        """The lines' true positions, density weights and phase factors under this ghost."""
        lines = EpiData(kdata.samples, kdata.k)
        steps = np.gradient(lines.kx, axis=1)
        k = (lines.k + steps[..., None] * (self.delay, 0)).astype(np.float32)
        rows, row_of_line, repeats = np.unique(np.round(lines.ky, 3), return_inverse=True, return_counts=True)
        gaps = np.gradient(rows) if len(rows) > 1 else np.ones(1)
        heights = np.minimum(gaps, line_pitch(lines)) / repeats
        areas = np.abs(steps) * heights[row_of_line, None]
        factors = phasor(-self.phase * directions(lines))[:, None]
        return Calibration(k, areas.astype(np.float32), factors)

    def describe(self, kdata: KData, diagnostics: Diagnostics) -> Diagnostics:
        """The report shows lines as spokes at the angles 0 and pi."""
        signs = directions(EpiData(kdata.samples, kdata.k))
        spokes = SpokeErrors(np.pi * (signs < 0), np.outer(signs, [self.delay, 0]), self.phase * signs)
        applied = () if self == Ghost() else ("align",)
        return replace(diagnostics, applied=applied, delay=Delay(xx=self.delay), spokes=spokes)


def from_navigators(navigators: EpiData, width: float) -> Ghost | None:
    """The ghost of lines through ky = 0, across `width` fields of view. None unless the lines run both ways."""
    is_forward = directions(navigators) > 0
    x, profiles = projections(navigators, width)
    if is_forward.all() or not is_forward.any():
        return None
    product = profiles[:, is_forward].mean(1) * profiles[:, ~is_forward].mean(1).conj()
    slope, offset = _linear_phase(product.sum(0), x)
    return Ghost(-slope / (4 * np.pi * spacing(navigators)), offset / 2)


def from_neighbours(lines: EpiData, width: float) -> Ghost:
    """A rough ghost from the scan itself. Of a ghost and its `twin`, this gives the one of smaller phase.

    Lines that lie close together correlate, with a phase that depends on the object. The ghost's phase is added to
    that phase from a backward line to a forward one, and is subtracted the other way round.
    """
    order = np.argsort(lines.ky, kind="stable")
    order = order[np.abs(lines.ky[order]) < 32 * line_pitch(lines)]
    x, profiles = projections(lines, width)
    profiles = profiles[:6, order].transpose(2, 0, 1).astype(complex)  # [x, coil, line]
    signs = directions(lines)[order]
    # Left alone, the few lines in the middle would decide, and they cannot tell the object from its ghost.
    levels = np.pad(np.log(power(profiles).sum((0, 1)) + 1e-30), 4, "edge")
    profiles *= np.exp(-0.5 * np.convolve(levels, np.hanning(9) / 4, "valid"))
    ghost_signal = np.zeros(len(x), complex)
    for lag in range(1, min(6, len(order))):
        turns = signs[lag:] - signs[:-lag]
        later = profiles[..., lag:]
        earlier = profiles[..., :-lag].conj()
        to_forward = later[..., turns > 0] @ earlier[..., turns > 0].transpose(0, 2, 1)
        to_backward = later[..., turns < 0] @ earlier[..., turns < 0].transpose(0, 2, 1)
        ghost_signal += (to_forward * to_backward.conj()).sum((1, 2))
    slope, offset = _linear_phase(ghost_signal, x)
    return Ghost(-slope / (8 * np.pi * spacing(lines)), offset / 4)


def from_phases(phases: PhaseMaps, brightness: Array, step: float) -> Ghost:
    """The part of two segments' phases, forward and backward, that is a ghost of lines sampled every `step`."""
    between = (phases.maps[0] * phases.maps[1].conj() * brightness**2).sum(0)
    slope, offset = _linear_phase(between, phases.grid.axis(1))
    return Ghost(-slope / (4 * np.pi * step), offset / 2)


def as_phases(ghost: Ghost, grid: Grid, step: float) -> Array:
    """The phase factors [2, 1, x] that the ghost gives forward and backward lines, sampled every `step`."""
    forward_phase = ghost.phase - 2 * np.pi * step * ghost.delay * grid.axis(1)
    return phasor(np.multiply.outer([[1], [-1]], forward_phase))


def projections(lines: EpiData, width: float) -> tuple[Array, Array]:
    """Positions [x] across `width` fields of view, and the lines' blurred profiles [coil, line, x] there."""
    count = round(96 * width)
    x = (np.arange(count) - count // 2) * width / count
    profiles = np.zeros((*lines.samples.shape[:2], count), np.complex64)
    distinct_kx, kx_of_line = np.unique(np.round(lines.kx, 3), axis=0, return_inverse=True)
    for index, kx in enumerate(distinct_kx):
        window = cosine_window(np.abs(kx), min(40, np.abs(kx).max())) * np.abs(np.gradient(kx))
        dft = phasor(2 * np.pi * np.outer(kx, x)) * window[:, None].astype(np.float32)
        alike = kx_of_line.ravel() == index
        profiles[:, alike] = lines.samples[:, alike] @ dft
    return x, profiles


def _linear_phase(values: Array, x: Array) -> tuple[float, float]:
    """Slope and offset of the phase of values [x], by the peak of their spectrum."""
    if not values.any():
        return 0.0, 0.0
    values = values / np.sqrt(np.abs(values) / np.abs(values).max() + 1e-3)  # so that no bright spot decides alone
    slopes = 2 * np.pi * np.fft.fftfreq(256 * len(x), x[1] - x[0])
    spectrum = np.abs(np.fft.fft(values, len(slopes)))
    slope = float(slopes[np.argmax(spectrum)])
    offset = float(np.angle(values @ np.exp(-1j * slope * x)))
    return slope, offset
