"""Whether an image can be trusted: it must explain its data, as far as their noise allows."""

import numpy as np

from tmussels.engine.acquired import Frame, Stack
from tmussels.engine.jolts import has_jolt
from tmussels.engine.operators.canvas import lengths
from tmussels.engine.operators.density import gaps
from tmussels.engine.operators.fourier import power
from tmussels.engine.results import Findings
from tmussels.settings import Settings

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


def verdict(findings: Findings, frame: Frame, settings: Settings) -> tuple[str, ...]:
    """A warning, or none."""
    residual, noise, excess = findings.residual, findings.noise, findings.excess
    if any(excess > share and residual > times * noise for share, times in TOO_POOR):
        off = "the correction is off; try method=auto"
        cause = off if settings.method == "none" else _cause(frame)
        return (
            f"the image may be wrong, as it leaves about {round(10 * excess)}0% of the signal unexplained: {cause}",
        )
    if noise > ALL_NOISE and residual > 0.7 and not isinstance(frame, Stack):  # a slab may well have empty slices
        return (
            "the image may show only noise, as the readouts hold no signal above it; check the coils and the slice",
        )
    if has_jolt(frame, findings):
        return (f"the image may be wrong, as one spoke sees another body than the spoke before: {MOVED}",)
    return (ALIASED,) if not findings.temporal and _too_sparse(frame, findings.learnt) else ()


def _too_sparse(frame: Frame, learnt: bool) -> bool:
    """So few readouts fit any image. Gaps far out give faint streaks, but gaps near the centre fold the body itself."""
    if frame.kind == "epi":
        return False
    k, n_coils = frame.k[0] if frame.k.ndim == 4 else frame.k, frame.samples.shape[-3]
    lacking = gaps(k, np.array([4.0]))[0] ** (k.shape[-1] - 1)
    # Coil maps that were learnt from the same gaps are folded too, and unfold nothing.
    return bool(lacking > 0.7 + (1 if learnt else min(n_coils, MOST_UNFOLDED)))


def _cause(frame: Frame) -> str:
    """Every readout should peak at the centre of k-space and see the same there, wherever else it goes."""
    if frame.kind == "epi":
        return LINES
    if isinstance(frame, Stack):
        return UNKNOWN
    samples, k = (frame.samples[:, :: len(frame.k) // 512 + 1], frame.k[:: len(frame.k) // 512 + 1])
    rows, peaks, radius = np.arange(len(k)), power(samples).sum(0).argmax(1), lengths(k)
    if np.mean(radius[rows, peaks] - radius.min(1)) > FAR_OFF:
        return DELAYED
    centres = np.abs(samples[:, rows, peaks])
    spread = power(centres - centres.mean(1, keepdims=True)).mean()
    if spread <= STEADY**2 * power(centres).mean():
        return MISPLACED
    # Unrelated neighbours would differ by twice the spread.
    return MOVED if power(np.diff(centres)).mean() < 0.5 * spread else UNKNOWN
