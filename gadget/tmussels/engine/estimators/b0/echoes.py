"""The field map from the phase between a scan's own echoes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.algorithms.sense import conjugate_gradients
from tmussels.engine.data import Array
from tmussels.engine.estimators.b0.autofocus import Focus
from tmussels.engine.estimators.b0.blind import FARTHEST
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, lengths
from tmussels.engine.operators.readout_phase import ReadoutPhase

REACH = {2: 32.0, 3: 16.0}  # cycles, by the number of axes
FAINT = 0.01  # of the strongest product of two echoes; below it the map is continued from its neighbours


@dataclass(frozen=True)
class Echo:
    time: float  # seconds from the excitation to the centre of k-space
    readouts: WeightedData  # near that centre
    seconds: Array  # [sample], since that centre


def echo_map(echoes: Sequence[Echo], focus: Focus) -> Array:
    """Hertz [*shape] on the focus's canvas, from echoes at distinct, rising times."""
    support, steps = focus.grid.extent, np.diff([echo.time for echo in echoes])
    kmax = min(REACH[len(support)] / max(support), focus.grid.kmax)
    grid = Grid.for_kmax(kmax, support, fewest_pixels=8)
    closest = steps < 1.02 * steps.min()
    period = 1 / float(steps[closest].mean())
    hertz = np.zeros(focus.grid.shape, np.float32)
    for _ in range(2):  # the first map is blurred, but takes the blur off the images of the second
        images = np.array([_coil_images(echo, hertz, focus.grid, grid, kmax) for echo in echoes])
        images /= np.abs(images).max() + np.float32(1e-20)
        product = (images[:-1] * images[1:].conj())[closest].sum((0, 1))
        hertz = grid.resample(_unwrapped(product), focus.grid) * np.float32(period / (2 * np.pi))
        # The echoes leave a whole number of wraps open, which the blur settles.
        middle, most = round(float(np.median(hertz[focus.body])) / period), int(np.ceil(FARTHEST / period))
        candidates = (focus.bounded(hertz + (wraps - middle) * period) for wraps in range(-most, most + 1))
        hertz = min(candidates, key=lambda each: focus.cost(each).sum())
    return hertz


def _coil_images(echo: Echo, hertz: Array, of_hertz: Grid, grid: Grid, kmax: float) -> Array:
    """[coil, *shape] on `grid`, by conjugate phase."""
    readouts, fields = echo.readouts, ReadoutPhase(hertz[None], echo.seconds[None, None], of_hertz)
    window = cosine_window(lengths(readouts.k), kmax)
    return Encoding(readouts.k, readouts.weights * window, grid, None, fields).adjoint(readouts.samples)


def _unwrapped(product: Array) -> Array:
    """Its phase [*shape], by weighted least squares on the slopes (Ghiglia and Romero, J Opt Soc Am A 1994)."""
    product = product / (np.abs(product).max() + 1e-20)
    pairs = [np.delete(product, 0, axis) * np.delete(product, -1, axis).conj() for axis in range(product.ndim)]
    trusts = [np.abs(pair) / (np.abs(pair) + (3 * FAINT) ** 2) for pair in pairs]

    def summed(slopes: list[Array]) -> Array:
        return -sum(np.diff(slope, axis=axis, prepend=0, append=0) for axis, slope in enumerate(slopes))  # type: ignore[return-value]

    def normal(phase: Array) -> Array:
        return summed([(trust**2 + 0.01) * np.diff(phase, axis=axis) for axis, trust in enumerate(trusts)])

    target = summed([trust**2 * np.angle(pair) for trust, pair in zip(trusts, pairs, strict=True)])
    phase = conjugate_gradients(normal, target.astype(float), 4 * max(product.shape), tolerance=1e-5)[0]
    phase += np.angle(np.vdot(np.exp(1j * phase), product))
    for width in (4.0, 2.0, 0.8):  # pixels. The slopes' errors add up, so the phase itself has the last word
        left = along_each_axis([blur_matrix(side, width) for side in product.shape], product * np.exp(-1j * phase))
        phase += np.angle(left + FAINT)
    return phase.astype(np.float32)
