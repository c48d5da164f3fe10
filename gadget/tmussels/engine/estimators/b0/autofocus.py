"""How far an image is out of focus.

The centre of k-space is read in a moment, so a coarse image holds the body's smooth phase without blur. With that phase
taken off, a sharp image is nearly real. Errors of the gradients are odd in k, and keep it so. A field is even, and
gives the edges an imaginary part (Noll et al., Magn Reson Med 1992).
"""

import copy
import math

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import Array, every_nth
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid, along_each_axis, blur_matrix, lengths, tile_sums
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.parallel import parallel

FARTHEST = {2: 160.0, 3: 40.0}  # cycles across the body, by the number of axes
SEGMENT = 0.5e-3  # seconds between the moments that stand for the readout; enough for 500 Hz
# Cycles, the standard deviation of the window within which phase is the body's own: this share of the reach, bounded.
SMOOTH, LEAST_SMOOTH, MOST_SMOOTH = 0.19, 3.0, 7.0
NEIGHBOURS = 2.0  # pixels over which the imaginary part is taken to have one variance
REGION = 0.15  # of the view, over which the phase of tissue may go with its brightness in one way
PATCH = 0.05  # of the view, over which the image is taken to be equally blurred
TILES = {2: 14, 3: 6}  # along each side, by the number of axes
BODY = 0.1  # of the brightest part of the coarse image
RIM, RIM_WEIGHT = 0.06, 0.1  # the depth, in views, to which the body may be fat; and what that and the air count for


class Focus:
    """Conjugate-phase images of one frame under any field, from one image for each time segment."""

    def __init__(self, readouts: WeightedData, seconds: Array, support: tuple[float, ...]) -> None:
        """Seconds [sample] count from the centre of k-space, and `support` hold the body."""
        radius = lengths(readouts.k)
        self.kmax = kmax = min(float(radius.max()), FARTHEST[len(support)] / max(support))
        self.grid = Grid.for_kmax(kmax, support, fewest_pixels=16)
        weighted = readouts.samples * (readouts.weights * self.taper(radius)).astype(np.float32)
        used = seconds[(radius <= kmax).any(0)]
        count = max(math.ceil(np.ptp(used) / SEGMENT), 4) + 1
        self.moments = np.linspace(used.min(), used.max(), count, dtype=np.float32)  # [segment], seconds
        self.duration = float(np.abs(self.moments).max())
        self._seconds, self._step = seconds, float(np.ptp(used)) / (count - 1)

        self._smooth = smooth = min(max(SMOOTH * kmax, LEAST_SMOOTH), MOST_SMOOTH)
        near = radius < radius.min() + 3 * smooth
        coarse = fourier.adjoint(weighted[:, near] * self.coarse_window(radius[near]), readouts.k[near], self.grid)
        peak = np.abs(coarse).max() + np.float32(1e-15)
        brightness = np.sqrt(fourier.power(coarse / peak).sum(0))
        self.body = brightness >= BODY * brightness.max()  # [*shape]
        combining = coarse.conj() / peak / (brightness + np.float32(1e-9)) / peak

        def segment(moment: float) -> Array:
            shares = self._shares(moment)
            own = shares > 0
            images = fourier.adjoint(weighted[..., own] * shares[own], readouts.k[:, own], self.grid)
            return (images * combining).sum(0)

        self._segments = np.array(parallel(segment, self.moments.tolist()))
        shape, pixel = self.grid.shape, self.grid.pixel
        self._smoothing = list(map(blur_matrix, shape, 1 / (2 * np.pi * smooth * pixel)))
        self._regions = list(map(blur_matrix, shape, REGION / pixel))
        self._patches = list(map(blur_matrix, shape, PATCH / pixel))
        self._pooling = [blur_matrix(side, NEIGHBOURS) for side in shape]
        depth = along_each_axis(list(map(blur_matrix, shape, RIM / pixel)), self.body.astype(np.float32))
        self.importance = np.interp(depth / depth.max(), (0.8, 0.98), (RIM_WEIGHT, 1)).astype(np.float32)  # [*shape]

    def taper(self, radius: Array) -> Array:
        return np.cos(0.4 * np.pi * radius / self.kmax) * (radius <= self.kmax)

    def coarse_window(self, radius: Array) -> Array:
        """Of the frequencies whose phase is the body's own."""
        return np.exp(-0.5 * (radius / self._smooth) ** 2)

    def _shares(self, moment: float) -> Array:
        """[sample], that belong to the segment around a moment."""
        return np.maximum(1 - np.abs(self._seconds - moment) / self._step, 0).astype(np.float32)

    def showing(self, image: Array, hertz: Array | float, readouts: WeightedData) -> "Focus":
        """As if `image` [*shape], solved for under the map `hertz`, had been read with no gap between the readouts."""
        some = readouts.subset(every_nth(len(readouts.k), 64))
        rings, frequencies = np.round(lengths(some.k)).astype(int).ravel(), self.grid.frequencies()
        totals = np.bincount(rings, some.weights.ravel())
        read, taper = np.flatnonzero(totals), self.taper(frequencies) / (np.abs(image).max() + 1e-30)

        def segment(moment: float) -> Array:
            shares = np.bincount(rings, (some.weights * self._shares(moment)).ravel())[read] / totals[read]
            band = fourier.filter_in_place(image.copy(), np.interp(frequencies, read, shares) * taper)
            return band * fourier.phasor(-2 * np.pi * moment * np.asarray(hertz))

        other = copy.copy(self)
        other._segments = np.array(parallel(segment, self.moments.tolist()))
        return other

    def without(self, known: ReadoutPhase | None) -> "Focus":
        """With a known phase taken off, as far as the readouts share it."""
        if known is None:
            return self
        other = copy.copy(self)
        other._segments = self._segments * fourier.phasor(2 * np.pi * self.cycles(known))
        return other

    def cycles(self, known: ReadoutPhase) -> Array:
        """That phase [segment, *shape]."""
        courses = np.array([np.interp(self.moments, self._seconds, each) for each in known.courses.mean(1)], np.float32)
        return np.tensordot(courses.T, known.grid.resample(known.maps, self.grid), 1)

    def detail(self, hertz: Array | float, duration: float = math.inf) -> Array:
        """The image under a field [*shape] and its slope per hertz, [2, *shape], without their smooth part and phase.

        Only what was read within `duration` of the centre counts.
        """
        window = cosine_window(np.abs(self.moments), duration).round(3)
        used, turn = np.flatnonzero(window), fourier.phasor(2 * np.pi * self._step * np.asarray(hertz))
        both = np.zeros((2, *self.grid.shape), np.complex64)
        for index in used[::-1]:  # Horner's rule, for the sum and for its derivative
            both *= turn
            both[1] += both[0]
            both[0] += self._segments[index] * window[index]
        first = float(self.moments[used[0]])
        both *= fourier.phasor(2 * np.pi * first * np.asarray(hertz))
        both[1] = 2j * np.pi * (both[1] * self._step + both[0] * first)
        real, imaginary = along_each_axis(self._smoothing, np.stack([both.real, both.imag]))
        smooth = real + 1j * imaginary
        return (both - smooth) * (smooth[0].conj() / (np.abs(smooth[0]) + np.float32(1e-20)))

    def tissue_part(self, detail: Array) -> Array:
        """What `detail` [n, *shape] would have for an imaginary part, if the phase of tissue went with its brightness.

        That is alike at all frequencies, whereas a field's phase grows along the readout.
        """
        edges = detail[0].real
        trusted = edges / self.variance(detail[0].imag)
        sums = along_each_axis(self._regions, trusted * np.concatenate([detail.imag, edges[None]]))
        return edges * sums[:-1] / (sums[-1] + np.float32(1e-20))

    def variance(self, part: Array) -> Array:
        """[*shape], in each neighbourhood. Where that of the imaginary part is large, fat or flow may be the cause."""
        local = along_each_axis(self._pooling, part**2)
        return local + np.float32(np.median(local.ravel()[::7]) + 1e-12)

    def cost(self, hertz: Array | float = 0.0, duration: float = math.inf) -> Array:
        """[tile], the negative log likelihood of the imaginary part, whose variance is unknown and varies."""
        detail, n_axes = self.detail(hertz, duration)[:1], len(self.grid.shape)
        left = detail.imag - (self.tissue_part(detail) if duration == math.inf else 0)
        return tile_sums(self.importance * np.log(self.variance(left[0])), n_axes, TILES[n_axes]).astype(float)

    def roughness(self, hertz: Array | float) -> Array:
        """[3], in the whole image, deep in the body and at its rim."""
        detail = self.detail(hertz)[:1]
        return np.array([roughness(detail * part) for part in (1, self.importance - RIM_WEIGHT, 1 - self.importance)])

    def blurred_share(self, hertz: Array | float) -> float:
        """The power of the imaginary part over that of the real part, beyond their noise: 1 if nothing is in focus.

        Patches count by their edges' amplitude. By power, a few bright sharp edges would hide a blurred half.
        """
        detail = self.detail(hertz)[0]
        noise = np.quantile(along_each_axis(self._pooling, detail.imag**2), 0.1)
        real, imaginary = along_each_axis(self._patches, np.stack([detail.real, detail.imag]) ** 2) - noise
        shares = np.clip(imaginary / np.maximum(real, 1e-20), 0, 1.5)
        return float(np.average(shares, weights=np.sqrt(np.maximum(real + imaginary - 2 * noise, 0)) + 1e-20))

    def spread(self, values: Array) -> float:
        """The root mean square of values [..., *shape] in the body."""
        return float(np.sqrt(np.mean(values[..., self.body] ** 2)))

    def bounded(self, hertz: Array) -> Array:
        """A map [*shape] whose values in the air, which nothing shows, cost no further terms."""
        return np.clip(hertz, *np.quantile(hertz[self.body], [1e-3, 1 - 1e-3])).astype(np.float32)


def roughness(detail: Array) -> float:
    """The root-mean-square phase of the image's edges, in radians, from `Focus.detail`."""
    return float(np.sqrt(np.sum(detail[0].imag ** 2) / (np.sum(detail[0].real ** 2) + 1e-20)))
