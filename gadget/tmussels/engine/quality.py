"""Whether an image can be trusted: it must explain its data, as far as their noise allows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.fading import unfading
from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.dcf import gaps
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths
from tmussels.engine.results import DataFit, Diagnostics

# Pairs of the share of the data left unexplained beyond their noise, and the residual over the noise; either warns.
# A beating heart leaves 0.16 at 1.7 times the noise.
TOO_POOR = ((0.2, 1.3), (0.13, 2.5))
ALL_NOISE = 0.9  # of the data's norm; tissue at a signal-to-noise ratio of 3 gives 0.5
MOST_UNFOLDED = 4  # times fewer readouts than the middle of k-space needs
FAR_OFF = 2.0  # cycles
STEADY = 0.15  # the centre of k-space varies by less than this share from readout to readout

LINES = "the lines differ in phase, as after movement, or their counters or flags are wrong; check those and the shots"
MISPLACED = "the readouts do not lie where the trajectory says; check it, its order and the setting angles"
MOVED = "the subject moved or the signal changed during the frame; try shorter frames, or repeat the scan"
DELAYED = "the echoes lie too far from the centre of k-space to be corrected; check the trajectory and the timing"
ALIASED = "the image may be aliased, as the frame has too few readouts near the centre of k-space; use more in each"
UNKNOWN = "the subject moved, or the trajectory does not match the data; check it, or repeat the scan"
OFF = "the correction is off; try method=auto"
JOLTED = f"the image may be wrong, as one spoke sees another body than the spoke before: {MOVED}"
ONLY_NOISE = "the image may show only noise, as the readouts hold no signal above it; check the coils and the slice"


def reviewed(
    fit: DataFit, imager: SenseModel, encoding: Encoding, channels: Array, factors: Array, effort: int
) -> DataFit:
    """A poor fit gets a second look, as the solver's residual also holds its penalties and any fading of the signal."""
    if fit.temporal or not _is_poor(fit):
        return fit
    samples = imager.corrected(encoding, channels, factors)
    samples *= unfading(samples[0], encoding.k)
    image = imager.solve_after(None, encoding, samples, effort)[0].image
    missed = sum(
        encoding.misfit(maps[None] * image, own[None]) for maps, own in zip(imager.full_maps, samples, strict=True)
    )
    energy = sum(float((power(own) * encoding.weights).sum()) for own in samples)
    return replace(fit, residual=min(fit.residual, (missed / energy) ** 0.5))


def _is_poor(fit: DataFit) -> bool:
    return any(fit.excess > share and fit.residual > times * fit.noise for share, times in TOO_POOR)


def unexplained(fit: DataFit, cause: Callable[[], str]) -> str | None:
    """Each of these gives a warning, or None."""
    if not _is_poor(fit):
        return None
    return f"the image may be wrong, as it leaves about {round(10 * fit.excess)}0% of the signal unexplained: {cause()}"


def only_noise(fit: DataFit) -> str | None:
    return ONLY_NOISE if fit.noise > ALL_NOISE and fit.residual > 0.7 else None


def aliased(k: Array, n_coils: int, diagnostics: Diagnostics) -> str | None:
    """So few readouts fit any image. Gaps far out give faint streaks, but gaps near the centre fold the body itself."""
    if diagnostics.fit.temporal:
        return None
    lacking = gaps(k, np.array([4.0]))[0] ** (k.shape[-1] - 1)
    # Coil maps that were learnt from the same gaps are folded too, and unfold nothing.
    return ALIASED if lacking > 0.7 + (1 if diagnostics.learnt else min(n_coils, MOST_UNFOLDED)) else None


def cause_at_centre(frame: KData) -> str:
    """Every readout should peak at the centre of k-space and see the same there, wherever else it goes."""
    some = every_nth(len(frame.k), 512)
    samples, k = frame.samples[:, some], frame.k[some]
    rows, peaks, radius = np.arange(len(k)), power(samples).sum(0).argmax(1), lengths(k)
    if np.mean(radius[rows, peaks] - radius.min(1)) > FAR_OFF:
        return DELAYED
    centres = np.abs(samples[:, rows, peaks])
    spread = power(centres - centres.mean(1, keepdims=True)).mean()
    if spread <= STEADY**2 * power(centres).mean():
        return MISPLACED
    # Unrelated neighbours would differ by twice the spread.
    return MOVED if power(np.diff(centres)).mean() < 0.5 * spread else UNKNOWN
