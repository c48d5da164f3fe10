"""Measure how far an image is out of focus under a trial field map.

The centre of k-space is read in an instant, so a coarse image holds the body's smooth phase without blur. With that
phase taken off, a sharp image is nearly real. Errors of the gradients are odd in k, and keep the image real. The phase
of a field is even in k, and gives the edges an imaginary part (Noll et al., Magn Reson Med 1992).
"""

import copy
import math
from collections.abc import Iterable

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import Array, every_nth
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, lengths, tile_sums
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.parallel import parallel

KMAX = {2: 160.0, 3: 40.0}  # cycles across the body, by the number of axes
SEGMENT_SECONDS = 0.5e-3  # between time segments; short enough for 500 Hz
# Within a Gaussian window around the centre of k-space, the phase is taken to be the body's own.
COARSE_SIGMA_SHARE = 0.19  # the window's standard deviation, as a share of kmax
MIN_COARSE_SIGMA = 3.0  # cycles
MAX_COARSE_SIGMA = 7.0  # cycles
VARIANCE_PIXELS = 2.0  # over which the imaginary part is taken to have one variance
TISSUE_REGION = 0.15  # fields of view, over which the phase of tissue may follow its brightness in one way
BLUR_PATCH = 0.05  # fields of view, over which the image is taken to be equally blurred
N_TILES = {2: 14, 3: 6}  # along each side, by the number of axes
BODY_THRESHOLD = 0.1  # of the brightest part of the coarse image
RIM_DEPTH = 0.06  # fields of view, to which the body may be fat
RIM_WEIGHT = 0.1  # of the rim and the air in the cost, where the inside of the body has 1
WIDEST_OFFSET = 600.0  # hertz at which a blurred patch is sought: fat at 3 T, under a poor shim


class Autofocus:
    """Conjugate-phase images of one frame under any field map f, and measures of their blur.

    With one gridded, coil-combined image m_l for each time segment t_l, the image under f is

        m(r) = sum over l of  m_l(r) exp(2 pi i f(r) t_l)

    `data` are corrected readouts, `seconds` [sample] count from the centre of k-space, and `support` has the sides of
    a box that holds the body, in fields of view. All maps are [*shape] on `grid`.
    """

    def __init__(self, data: WeightedData, seconds: Array, support: tuple[float, ...]) -> None:
        radius = lengths(data.k)
        self.kmax = min(float(radius.max()), KMAX[len(support)] / max(support))
        self.grid = Grid.for_kmax(self.kmax, support, fewest_pixels=16)
        weighted = data.samples * (data.weights * self.taper(radius)).astype(np.float32)

        used_seconds = seconds[(radius <= self.kmax).any(0)]
        n_segments = max(math.ceil(np.ptp(used_seconds) / SEGMENT_SECONDS), 4) + 1
        self.segment_times = np.linspace(used_seconds.min(), used_seconds.max(), n_segments, dtype=np.float32)
        self.duration = float(np.abs(self.segment_times).max())  # seconds from the centre to the farther end
        self._seconds = seconds
        self._segment_step = float(np.ptp(used_seconds)) / (n_segments - 1)

        self._coarse_sigma = min(max(COARSE_SIGMA_SHARE * self.kmax, MIN_COARSE_SIGMA), MAX_COARSE_SIGMA)
        near = radius < radius.min() + 3 * self._coarse_sigma
        coarse = fourier.adjoint(weighted[:, near] * self.coarse_window(radius[near]), data.k[near], self.grid)
        peak = np.abs(coarse).max() + np.float32(1e-15)
        brightness = np.sqrt(fourier.power(coarse / peak).sum(0))
        self.body = brightness >= BODY_THRESHOLD * brightness.max()
        coil_weights = coarse.conj() / peak / (brightness + np.float32(1e-9)) / peak

        def segment_image(time: float) -> Array:
            shares = self._segment_shares(time)
            used = shares > 0
            coil_images = fourier.adjoint(weighted[..., used] * shares[used], data.k[:, used], self.grid)
            return (coil_images * coil_weights).sum(0)

        self._segment_images = np.array(parallel(segment_image, self.segment_times.tolist()))

        pixel = self.grid.pixel
        self._coarse_blur = self._blur_matrices(1 / (2 * np.pi * self._coarse_sigma * pixel))
        self._tissue_blur = self._blur_matrices(TISSUE_REGION / pixel)
        self._patch_blur = self._blur_matrices(BLUR_PATCH / pixel)
        self._variance_blur = [blur_matrix(side, VARIANCE_PIXELS) for side in self.grid.shape]
        depth = along_each_axis(self._blur_matrices(RIM_DEPTH / pixel), self.body.astype(np.float32))
        self._pixel_weights = np.interp(depth / depth.max(), (0.8, 0.98), (RIM_WEIGHT, 1)).astype(np.float32)

    def taper(self, radius: Array) -> Array:
        """The window of the whole image, at a radius in cycles per field of view."""
        return np.cos(0.4 * np.pi * radius / self.kmax) * (radius <= self.kmax)

    def coarse_window(self, radius: Array) -> Array:
        """The window of the frequencies whose phase is the body's own."""
        return np.exp(-0.5 * (radius / self._coarse_sigma) ** 2)

    def with_image(self, image: Array, hertz: Array | float, data: WeightedData) -> "Autofocus":
        """A copy whose segments come from `image`, which was solved for under the map `hertz`.

        The segments are those that the image would give if there were no gaps between the readouts.
        """
        subset = data.subset(every_nth(len(data.k), 64))
        rings = np.round(lengths(subset.k)).astype(int).ravel()
        ring_weights = np.bincount(rings, subset.weights.ravel())
        read_rings = np.flatnonzero(ring_weights)
        frequencies = self.grid.frequencies()
        taper = self.taper(frequencies) / (np.abs(image).max() + 1e-30)

        def segment_image(time: float) -> Array:
            in_segment = np.bincount(rings, (subset.weights * self._segment_shares(time)).ravel())
            shares = in_segment[read_rings] / ring_weights[read_rings]
            band = fourier.filter_in_place(image.copy(), np.interp(frequencies, read_rings, shares) * taper)
            return band * fourier.phasor(-2 * np.pi * time * np.asarray(hertz))

        other = copy.copy(self)
        other._segment_images = np.array(parallel(segment_image, self.segment_times.tolist()))
        return other

    def without_phase(self, phase: ReadoutPhase) -> "Autofocus":
        """A copy with a known phase taken off, as far as the readouts share that phase."""
        other = copy.copy(self)
        other._segment_images = self._segment_images * fourier.phasor(2 * np.pi * self.segment_cycles(phase))
        return other

    def segment_cycles(self, phase: ReadoutPhase) -> Array:
        """The phase [segment, *shape] in cycles, averaged over the readouts."""
        at_segments = [np.interp(self.segment_times, self._seconds, term) for term in phase.courses.mean(1)]
        temporal_basis = np.array(at_segments, np.float32)
        return np.tensordot(temporal_basis.T, phase.grid.resample(phase.maps, self.grid), 1)

    def detail(self, hertz: Array | float, duration: float = math.inf) -> Array:
        """The image under a field map and its derivative per hertz, [2, *shape], without their smooth part and phase.

        Only what was read within `duration` seconds of the centre of k-space counts.
        """
        window = cosine_window(np.abs(self.segment_times), duration).round(3)
        used = np.flatnonzero(window)
        step_phasor = fourier.phasor(2 * np.pi * self._segment_step * np.asarray(hertz))
        both = np.zeros((2, *self.grid.shape), np.complex64)
        for index in used[::-1]:  # Horner's rule, for the sum and for its derivative
            both *= step_phasor
            both[1] += both[0]
            both[0] += self._segment_images[index] * window[index]
        first_time = float(self.segment_times[used[0]])
        both *= fourier.phasor(2 * np.pi * first_time * np.asarray(hertz))
        both[1] = 2j * np.pi * (both[1] * self._segment_step + both[0] * first_time)

        real, imaginary = along_each_axis(self._coarse_blur, np.stack([both.real, both.imag]))
        smooth = real + 1j * imaginary
        return (both - smooth) * (smooth[0].conj() / (np.abs(smooth[0]) + np.float32(1e-20)))

    def tissue_part(self, detail: Array) -> Array:
        """The imaginary part that `detail` [n, *shape] would have if the phase of tissue followed its brightness.

        Such a phase is alike at all frequencies, whereas a field's phase grows along the readout.
        """
        edges = detail[0].real
        weighted_edges = edges / self.local_variance(detail[0].imag)
        sums = along_each_axis(self._tissue_blur, weighted_edges * np.concatenate([detail.imag, edges[None]]))
        return edges * sums[:-1] / (sums[-1] + np.float32(1e-20))

    def local_variance(self, part: Array) -> Array:
        """The variance around each pixel. Where that of the imaginary part is large, fat or flow may be the cause."""
        local = along_each_axis(self._variance_blur, part**2)
        floor = np.float32(np.median(local.ravel()[::7]) + 1e-12)
        return local + floor

    def cost(self, hertz: Array | float) -> Array:
        """The negative log likelihood [tile] of the imaginary part, whose variance is unknown and varies."""
        n_axes = len(self.grid.shape)
        detail = self.detail(hertz)[:1]
        residual = detail.imag - self.tissue_part(detail)
        pixel_costs = self._pixel_weights * np.log(self.local_variance(residual[0]))
        return tile_sums(pixel_costs, n_axes, N_TILES[n_axes]).astype(float)

    def sharpest(self, maps: Iterable[Array]) -> Array:
        """The field map with the lowest cost."""
        return min(maps, key=lambda hertz: self.cost(hertz).sum())

    def edge_phases(self, hertz: Array | float) -> Array:
        """The `edge_phase` [3] in the whole image, deep in the body, and at the body's rim."""
        detail = self.detail(hertz)[:1]
        regions = (1, self._pixel_weights - RIM_WEIGHT, 1 - self._pixel_weights)
        return np.array([edge_phase(detail * region) for region in regions])

    def blurred_share(self, hertz: Array | float) -> float:
        """The power of the imaginary part over that of the real part, beyond their noise: 1 if nothing is in focus.

        Patches count by their edges' amplitude. By power, a few bright sharp edges would hide a blurred half.
        """
        shares, amplitudes = self._patch_shares(hertz, self._noise_power(hertz))
        return float(np.average(shares, weights=amplitudes))

    def refocused_share(self) -> float:
        """`blurred_share` with each patch at the frequency that suits it best.

        Fat or a field comes into focus at some frequency. A body whose own phase is rough does so at none.
        """
        noise = self._noise_power(0.0)
        best, amplitudes = self._patch_shares(0.0, noise)
        step = 0.25 / self.duration  # a quarter of a cycle at the end of the readout
        n_steps = int(WIDEST_OFFSET / step)
        for hertz in (step * np.arange(-n_steps, n_steps + 1)).tolist():
            best = np.minimum(best, self._patch_shares(hertz, noise)[0])
        return float(np.average(best, weights=amplitudes))

    def _noise_power(self, hertz: Array | float) -> float:
        imaginary = self.detail(hertz)[0].imag
        return float(np.quantile(along_each_axis(self._variance_blur, imaginary**2), 0.1))

    def _patch_shares(self, hertz: Array | float, noise: float) -> tuple[Array, Array]:
        """The imaginary over the real power [*shape] in the patch around each pixel, and the amplitude of its edges."""
        detail = self.detail(hertz)[0]
        real, imaginary = along_each_axis(self._patch_blur, np.stack([detail.real, detail.imag]) ** 2) - noise
        shares = np.clip(imaginary / np.maximum(real, 1e-20), 0, 1.5)
        amplitudes = np.sqrt(np.maximum(real + imaginary - 2 * noise, 0)) + 1e-20
        return shares, amplitudes

    def rms_in_body(self, values: Array) -> float:
        return float(np.sqrt(np.mean(values[..., self.body] ** 2)))

    def clipped(self, hertz: Array) -> Array:
        """The map within its range in the body. Values in the air show nothing, but would cost the encoding terms."""
        lowest, highest = np.quantile(hertz[self.body], [1e-3, 1 - 1e-3])
        return np.clip(hertz, lowest, highest).astype(np.float32)

    def _segment_shares(self, time: float) -> Array:
        """The share [sample] that belongs to the segment around `time`, by linear interpolation."""
        return np.maximum(1 - np.abs(self._seconds - time) / self._segment_step, 0).astype(np.float32)

    def _blur_matrices(self, widths: Array) -> list[Array]:
        """One matrix for each axis, from widths [axis] in pixels."""
        return [blur_matrix(side, width) for side, width in zip(self.grid.shape, widths, strict=True)]


def edge_phase(detail: Array) -> float:
    """The root-mean-square phase of the image's edges, in radians, from `Autofocus.detail`."""
    return float(np.sqrt(np.sum(detail[0].imag ** 2) / (np.sum(detail[0].real ** 2) + 1e-20)))
