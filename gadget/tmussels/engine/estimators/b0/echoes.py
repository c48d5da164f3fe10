"""Measure the field map from the phase between a scan's own echoes: f = angle(m_1 conj(m_2)) / (2 pi (TE_2 - TE_1))."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.algorithms.sense import conjugate_gradients
from tmussels.engine.data import Array
from tmussels.engine.estimators.b0.autofocus import Autofocus
from tmussels.engine.estimators.b0.blind import MAX_OFFSET
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, lengths
from tmussels.engine.operators.readout_phase import ReadoutPhase

ECHO_KMAX = {2: 32.0, 3: 16.0}  # cycles, by the number of axes
SIGNAL_THRESHOLD = 0.01  # of the strongest product of two echoes; below it the map is continued from its neighbours


@dataclass(frozen=True)
class Echo:
    time: float  # seconds from the excitation to the centre of k-space
    data: WeightedData  # near that centre
    seconds: Array  # [sample], since that centre


def echo_map(echoes: Sequence[Echo], focus: Autofocus) -> Array:
    """The field map [*shape] in hertz on the grid of `focus`, from echoes at distinct, rising times."""
    support = focus.grid.extent
    kmax = min(ECHO_KMAX[len(support)] / max(support), focus.grid.kmax)
    grid = Grid.for_kmax(kmax, support, fewest_pixels=8)
    spacings = np.diff([echo.time for echo in echoes])
    closest_pairs = spacings < 1.02 * spacings.min()
    hertz_per_wrap = 1 / float(spacings[closest_pairs].mean())

    hertz = np.zeros(focus.grid.shape, np.float32)
    for _ in range(2):  # the first map is blurred, but takes the blur off the images of the second
        images = np.array([_coil_images(echo, hertz, focus.grid, grid, kmax) for echo in echoes])
        images /= np.abs(images).max() + np.float32(1e-20)
        product = (images[:-1] * images[1:].conj())[closest_pairs].sum((0, 1))
        hertz = grid.resample(_unwrapped_phase(product), focus.grid) * np.float32(hertz_per_wrap / (2 * np.pi))
        hertz = _with_sharpest_wrap(hertz, hertz_per_wrap, focus)
    return hertz


def _with_sharpest_wrap(hertz: Array, hertz_per_wrap: float, focus: Autofocus) -> Array:
    """The echoes leave a whole number of wraps open, which the blur settles."""
    present_wraps = round(float(np.median(hertz[focus.body])) / hertz_per_wrap)
    max_wraps = int(np.ceil(MAX_OFFSET / hertz_per_wrap))
    offsets = [(wraps - present_wraps) * hertz_per_wrap for wraps in range(-max_wraps, max_wraps + 1)]
    return focus.sharpest(focus.clipped(hertz + offset) for offset in offsets)


def _coil_images(echo: Echo, hertz: Array, map_grid: Grid, grid: Grid, kmax: float) -> Array:
    """Conjugate-phase images [coil, *shape] on `grid`, under a field map on `map_grid`."""
    data = echo.data
    fields = ReadoutPhase(hertz[None], echo.seconds[None, None], map_grid)
    window = cosine_window(lengths(data.k), kmax)
    return Encoding(data.k, data.weights * window, grid, None, fields).adjoint(data.samples)


def _unwrapped_phase(image: Array) -> Array:
    """Radians [*shape], by weighted least squares on the phase's slopes (Ghiglia and Romero, J Opt Soc Am A 1994)."""
    image = image / (np.abs(image).max() + 1e-20)
    axes = range(image.ndim)
    neighbour_products = [np.delete(image, 0, axis) * np.delete(image, -1, axis).conj() for axis in axes]
    weights = [np.abs(pair) / (np.abs(pair) + (3 * SIGNAL_THRESHOLD) ** 2) for pair in neighbour_products]

    def normal(phase: Array) -> Array:
        return _difference_adjoint([(weights[axis] ** 2 + 0.01) * np.diff(phase, axis=axis) for axis in axes])

    target = _difference_adjoint([weights[axis] ** 2 * np.angle(neighbour_products[axis]) for axis in axes])
    phase = conjugate_gradients(normal, target.astype(float), 4 * max(image.shape), tolerance=1e-5)[0]
    phase += np.angle(np.vdot(np.exp(1j * phase), image))

    # The slopes' errors add up, so the result is corrected against the phase itself, from coarse to fine.
    for blur_pixels in (4.0, 2.0, 0.8):
        blur = [blur_matrix(side, blur_pixels) for side in image.shape]
        residual = along_each_axis(blur, image * np.exp(-1j * phase))
        phase += np.angle(residual + SIGNAL_THRESHOLD)
    return phase.astype(np.float32)


def _difference_adjoint(slopes: list[Array]) -> Array:
    """The adjoint of `np.diff` along every axis, from one array of slopes for each axis."""
    divergence = sum(np.diff(slope, axis=axis, prepend=0, append=0) for axis, slope in enumerate(slopes))
    return -np.asarray(divergence)
