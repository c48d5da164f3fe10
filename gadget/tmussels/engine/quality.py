"""Whether an image can be trusted: it must explain its data, as far as their noise allows.

A check takes a frame and the diagnostics of its image, and returns a warning or None.

The residual is the share of the weighted data that the linear image leaves unexplained. It gives a warning if it is far
above the noise, by `TOO_POOR`. The cause that is named comes from where each readout peaks, and from how the peaks
change with time.

An image that fits its data can still be wrong. The fewer the readouts and coils, the more an image can explain, so gaps
near the centre of k-space have a check of their own.
"""

from collections.abc import Callable, Iterable

import numpy as np

from tmussels.engine.data import KData, StackData, every_nth
from tmussels.engine.operators.dcf import gaps
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths
from tmussels.engine.results import DataFit, Diagnostics

Check = Callable[[KData, Diagnostics], str | None]

# Pairs of the share of the data left unexplained beyond their noise, and the residual over the noise; either warns.
# A beating heart leaves 0.16 at 1.7 times the noise.
TOO_POOR = ((0.2, 1.3), (0.13, 2.5))
ALL_NOISE = 0.9  # of the data's norm; tissue at a signal-to-noise ratio of 3 gives 0.5
MOST_UNFOLDED = 4  # times fewer readouts than the middle of k-space needs
FARTHEST_ECHO = 2.0  # cycles from the centre of k-space
STEADY_CENTRE = 0.15  # the centre of k-space varies by less than this share from readout to readout
MOSTLY = 0.7  # of the unexplained amplitude, and so half of its energy

# A text states only what a test has shown. What may lie behind that follows as advice.
LINES = "no cause was found; check the lines' counters, flags and shots, and look for movement"
MISPLACED = "the centre of k-space is steady; check the trajectory, its order and angles, and look for movement"
MOVED = "the subject moved or the signal changed during the frame; try shorter frames, or repeat the scan"
DELAYED = "the echoes lie too far from the centre of k-space to be corrected; check the trajectory and the timing"
ALIASED = "the image may be aliased, as the frame has too few readouts near the centre of k-space; use more in each"
UNKNOWN = "no cause was found; check that the trajectory matches the data, and look for movement"
OFF = "the correction is off; try method=auto"
JOLTED = f"the image may be wrong, as one spoke sees another body than the spoke before: {MOVED}"
CHANGED = (
    "the image may be wrong, as the signal changed during the frame and the image shows its mean; try shorter frames"
)
ONLY_NOISE = "the image may show only noise, as the readouts hold no signal above it; check the coils and the slice"


def doubts(checks: Iterable[Check], kdata: KData, diagnostics: Diagnostics, is_corrected: bool) -> tuple[str, ...]:
    """The warning of the first check that fails, if any does."""
    if not is_corrected and is_poor(diagnostics.fit):
        return (_unexplained(diagnostics.fit, OFF),)
    for check in checks:
        warning = check(kdata, diagnostics)
        if warning:
            return (warning,)
    return ()


def is_poor(fit: DataFit) -> bool:
    return any(fit.excess > share and fit.residual > times * fit.noise for share, times in TOO_POOR)


def unexplained_spokes(kdata: KData, diagnostics: Diagnostics) -> str | None:
    """For readouts of any shape that reach the centre of k-space."""
    fit = diagnostics.fit
    if not is_poor(fit):
        return None
    if diagnostics.signal_change > MOSTLY * fit.excess and _changes_in_strength(kdata):
        return CHANGED
    return _unexplained(fit, _cause_at_centre(kdata))


def unexplained_lines(kdata: KData, diagnostics: Diagnostics) -> str | None:
    return _unexplained(diagnostics.fit, LINES) if is_poor(diagnostics.fit) else None


def unexplained_stack(kdata: KData, diagnostics: Diagnostics) -> str | None:
    assert isinstance(kdata, StackData)
    return unexplained_spokes(kdata.partition(kdata.central_partition), diagnostics)


def only_noise(kdata: KData, diagnostics: Diagnostics) -> str | None:
    fit = diagnostics.fit
    return ONLY_NOISE if fit.noise > ALL_NOISE and fit.residual > 0.7 else None


def aliased(kdata: KData, diagnostics: Diagnostics) -> str | None:
    """So few readouts fit any image. Gaps far out give faint streaks, but gaps near the centre fold the body itself."""
    if diagnostics.fit.temporal:
        return None
    undersampling = gaps(kdata.k, np.array([4.0]))[0] ** (kdata.k.shape[-1] - 1)
    # Coil maps that were found from the same gaps are folded too, and unfold nothing.
    unfolded = 1 if diagnostics.learnt else min(len(kdata.samples), MOST_UNFOLDED)
    return ALIASED if undersampling > 0.7 + unfolded else None


def aliased_stack(kdata: KData, diagnostics: Diagnostics) -> str | None:
    assert isinstance(kdata, StackData)
    return aliased(kdata.partition(0), diagnostics)


def _unexplained(fit: DataFit, cause: str) -> str:
    return f"the image may be wrong, as it leaves about {round(10 * fit.excess)}0% of the signal unexplained: {cause}"


def _changes_in_strength(kdata: KData) -> bool:
    """Whether the echoes' height over all coils varies. A movement mostly takes signal from one coil to another."""
    samples = kdata.samples[:, every_nth(kdata.n_readouts, 512)]
    heights = np.sqrt(power(samples).sum(0).max(1))
    return bool(heights.std() > STEADY_CENTRE * heights.mean())


def _cause_at_centre(kdata: KData) -> str:
    """Every readout should peak at the centre of k-space and see the same there, wherever else it goes."""
    some = every_nth(kdata.n_readouts, 512)
    samples = kdata.samples[:, some]
    radius = lengths(kdata.k[some])
    rows = np.arange(len(radius))
    peaks = power(samples).sum(0).argmax(1)
    if np.mean(radius[rows, peaks] - radius.min(1)) > FARTHEST_ECHO:
        return DELAYED
    centres = np.abs(samples[:, rows, peaks])
    variance = power(centres - centres.mean(1, keepdims=True)).mean()
    if variance <= STEADY_CENTRE**2 * power(centres).mean():
        return MISPLACED
    # Unrelated neighbours would differ by twice the variance.
    return MOVED if power(np.diff(centres)).mean() < 0.5 * variance else UNKNOWN
