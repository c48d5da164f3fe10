"""The samples that a GIRF is fitted to: how far out a frame is useful, and the part that each stage sees."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.espirit import estimate_maps
from tmussels.engine.algorithms.fading import unfading
from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.algorithms.survey import Survey, coarse_grid
from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.operators.dcf import density_weights, gaps
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.fourier import Planned, phasor, power
from tmussels.engine.operators.grid import Grid, lengths, near_centre
from tmussels.parallel import lazy

# Cycles are stated for an object that fills one field of view.
MAX_KMAX = {2: 64.0, 3: 19.0}  # cycles, by the number of axes, so that the time does not grow with the matrix
MIN_KMAX = 12.0  # cycles. A coarser image shows too few edges
MAX_READOUT_GAP = 2.2  # cycles between readouts, beyond which aliasing outweighs the errors
HELD_OUT_FRACTION = 0.5  # of kmax, within which the second coil validates a fit
MARGIN = 1.1  # the grid's size over the body's
WIDE_MARGIN = 1.35  # the same, for a body that turns out not to fit
READOUT_SPACING = 0.9  # cycles between the readouts that are kept
SAMPLE_SPACING = 0.6  # cycles between the samples that are kept
DEAD_TIME_GAP = 0.6  # cycles. A wider gap at the centre of k-space slows conjugate gradients
DEAD_TIME_EFFORT = 8  # times the usual iterations, for such a gap
DCF_WIDTH = 0.3  # of the grid: the inverse of the distance in k over which density is measured
DCF_ITERATIONS = 3  # of the weights' correction for uneven readouts
TAPER = 1.5  # power of a cosine window. Under a sharper edge, the image's own ringing passes for errors
STRAY_RADIUS = 1.2  # a readout that goes this many times farther than nearly all others has a wrong trajectory


@dataclass(frozen=True)
class CorrectedSamples:
    """A stage's samples under one GIRF."""

    samples: Array  # [coil, sample], tapered
    k: Array  # [sample, axis]
    weights: Array  # [sample], density compensation


class StageData:
    """The samples within `kmax` cycles, thinned out where they lie denser than an image needs.

    `samples` is [coil, readout, sample]. Errors follow from the `nominal` k [readout, sample, axis], and are added to
    the trajectory `start`. `support` is the grid's extent, in fields of view.

    An error that is linear in k only moves, turns or scales the image. No scan shows such an error, and a smaller body
    would always look sharper, so the image is held in place: call `hold` before `corrected`.
    """

    # `hold` sets these.
    held_k: Array  # [sample, axis]
    _held_phases: Array  # [sample]
    _linear_fit: Array  # [sample, axis], takes errors [sample] to their slopes along k

    def __init__(
        self,
        samples: Array,
        nominal: Array,
        start: Array,
        kmax: float,
        support: tuple[float, ...],
        taper: float = TAPER,
    ) -> None:
        self.kmax = kmax
        self.grid = Grid.for_kmax(kmax + 1, support)
        self._taper_power = taper

        rows = _distinct_readouts(nominal, kmax, READOUT_SPACING / max(support))
        radius = lengths(nominal[rows])
        self.effort = DEAD_TIME_EFFORT if radius.min() > DEAD_TIME_GAP else 1
        is_plausible = radius.max(1) < STRAY_RADIUS * np.quantile(radius.max(1), 0.98)
        rows = rows[is_plausible]
        inside = radius[is_plausible] < kmax
        last_inside = np.flatnonzero(inside.any(0))[-1]
        columns = slice(min(last_inside + 4, inside.shape[1]))  # the filters need all earlier samples
        inside = inside[:, columns]
        self.nominal = nominal[rows, columns].astype(np.float32)
        self._start = start[rows, columns].astype(np.float32)
        self._inside = inside

        # The first of a run of crowded samples stands for the run, with the weight of all.
        is_kept = _distinct_samples(self.nominal, inside, max(support))
        self.kept = np.flatnonzero(is_kept)  # indices into [readout * sample]
        self._runs = np.maximum(np.cumsum(is_kept[inside]) - 1, 0)
        self._samples = samples[:, rows, columns][:, is_kept]
        self._radius = lengths(self.nominal[is_kept])

        edge_power = power(self._samples * self._taper(self._radius)).sum(0) * self._radius**2 + 1e-30
        self.importance = edge_power * self._weights(self._start)  # [sample], power added to the image's gradient
        self._dcf_correction = self._pipe_correction(self._start)

    @lazy
    def since_echo(self) -> Array:
        """Each sample's time [sample] since the readouts were nearest to the centre of k-space, in samples."""
        times = self.kept % self._inside.shape[1]
        return times - times[self._radius.argmin()]

    @lazy
    def times(self) -> Array:
        """Each sample's time [sample], in samples, less the part under which a decay only scales or blurs the image.

        With that part left in, a decay would pass for a soft edge.
        """
        times = self.since_echo
        blurs = (self._radius[:, None] / self.kmax) ** [0, 2]
        weighted = blurs.T * self.importance
        fit = np.linalg.lstsq(weighted @ blurs, weighted @ times, rcond=None)[0]
        return (times - blurs @ fit).astype(np.float32)

    def hold(self, girf: FittedGirf) -> CorrectedSamples:
        """Correct the samples, and from now on hold the image where this GIRF puts it."""
        shifts, phases = girf.errors(self.nominal)
        path = self._start + shifts
        self.held_k = self._at_kept(path)
        self._held_phases = phases.take(self.kept)
        weighted = self.held_k * self.importance[:, None]
        self._linear_fit = (weighted @ np.linalg.pinv(self.held_k.T @ weighted)).astype(np.float32)
        return self._on_path(path, self._held_phases, girf.decay)

    def corrected(self, girf: FittedGirf) -> CorrectedSamples:
        """Correct the samples by a GIRF, without moving, turning or scaling the image."""
        shifts, phases = girf.errors(self.nominal)
        path = self._start + shifts
        path = path @ np.linalg.pinv(self._linear_fit.T @ self._at_kept(path))
        phase_change = self.without_linear_part(phases.take(self.kept) - self._held_phases)
        return self._on_path(path, self._held_phases + phase_change, girf.decay)

    def without_linear_part(self, errors: Array) -> Array:
        """Remove from errors [..., sample] the part that is linear in k."""
        slopes = np.tensordot(errors, self._linear_fit, 1)
        return errors - np.tensordot(slopes, self.held_k.T, 1)

    def _on_path(self, path: Array, phases: Array, decay: float) -> CorrectedSamples:
        k = self._at_kept(path)
        taper = self._taper(np.maximum(lengths(k), self._radius - 1))
        if decay:
            taper *= np.exp(np.float32(decay) * self.times)
        samples = self._samples * (phasor(-phases) * taper)
        return CorrectedSamples(samples, k, self._weights(path) * self._dcf_correction)

    def _at_kept(self, path: Array) -> Array:
        return path.reshape(-1, path.shape[-1]).take(self.kept, 0)

    def _weights(self, path: Array) -> Array:
        return np.bincount(self._runs, density_weights(path)[self._inside])

    def _pipe_correction(self, path: Array) -> Array:
        """Factors [sample] on the weights where readouts lie unevenly (Pipe and Menon, Magn Reson Med 1999)."""
        grid = self.grid
        plan = Planned(self._at_kept(path), grid)
        kernel = (np.exp(-squared_radius(grid) / (2 * DCF_WIDTH**2)) * grid.pixel.prod()).astype(np.float32)
        initial = self._weights(path)
        weights = initial
        for _ in range(DCF_ITERATIONS):
            density = plan.forward(plan.adjoint(weights.astype(np.complex64)) * kernel).real
            weights = weights / np.maximum(density, 0.3)
        return weights / (initial + 1e-30)

    def _taper(self, radius: Array) -> Array:
        return np.abs(cosine_window(radius, self.kmax)) ** self._taper_power


class MultiscaleData:
    """A frame's virtual coils, lying at `k`. Each stage sees a fraction of `kmax`, on a grid of extent `support`."""

    def __init__(self, kdata: KData, survey: Survey, k: Array) -> None:
        body_size = max(*survey.support, 1)
        self.kmax = _useful_kmax(kdata.samples[0], kdata.k, float(survey.noise[0]), body_size)
        self.min_kmax = MIN_KMAX / body_size
        self.support = tuple(MARGIN * max(side, 0.8) for side in survey.support)
        self.wide_support = tuple(WIDE_MARGIN * max(side, 1) for side in survey.support)
        self._samples = kdata.samples * unfading(kdata.samples[0], kdata.k)
        self._nominal = kdata.k
        self._k = k
        held_out_kmax = max(HELD_OUT_FRACTION * self.kmax, self.min_kmax)
        gap = gaps(kdata.k, np.array([held_out_kmax]))[0] * max(survey.support)
        self.excess_gap = max(float(gap) - 1, 0)  # between readouts at the edge of `held_out`, in Nyquist distances

    @property
    def can_show_girf(self) -> bool:
        return self.kmax >= self.min_kmax

    def strongest_coil(self, fraction: float, taper: float = TAPER) -> StageData:
        return self._stage_data(slice(1), fraction, taper)

    def all_coils(self, fraction: float, taper: float) -> StageData:
        return self._stage_data(slice(None), fraction, taper)

    def held_out(self, fraction: float = HELD_OUT_FRACTION, taper: float = TAPER) -> StageData:
        """The second coil or, if there is none, the first."""
        coil = slice(1, 2) if len(self._samples) > 1 else slice(1)
        return self._stage_data(coil, fraction, taper)

    def coil_maps(self, girf: FittedGirf, grid: Grid) -> Array | None:
        """Maps [coil, *shape] from the centre of k-space under a GIRF, or None for a single coil."""
        if len(self._samples) == 1:
            return None
        coarse = coarse_grid(grid, self.support)
        shifts, phases = girf.errors(self._nominal)
        near = near_centre(self._nominal, coarse.kmax + 2)
        k = (self._k + shifts)[:, near]
        samples = self._samples[..., near] * phasor(-phases[:, near])
        return estimate_maps(WeightedData(samples, k, density_weights(k)), coarse).on(grid)

    def _stage_data(self, coils: slice, fraction: float, taper: float) -> StageData:
        kmax = max(fraction * self.kmax, self.min_kmax)
        return StageData(self._samples[coils], self._nominal, self._k, kmax, self.support, taper)


def squared_radius(grid: Grid) -> Array:
    """Each pixel's squared distance [*shape] from the centre, with the grid's extent as the unit along each axis."""
    return np.asarray(sum((along / side) ** 2 for along, side in zip(grid.positions(), grid.extent[::-1], strict=True)))


def _useful_kmax(samples: Array, k: Array, noise: float, body_size: float) -> float:
    """How far out, in cycles, one coil's signal stands above the noise and the readouts lie close enough."""
    some = every_nth(len(k), 64)
    radius = lengths(k[some]).ravel()
    rings = (radius / 4).astype(int)
    counts = np.maximum(np.bincount(rings), 1)
    ring_power = np.bincount(rings, power(samples[some]).ravel()) / counts
    ring_radii = 4 * np.arange(len(counts)) + 2.0
    gap = gaps(k, ring_radii) * body_size
    # Readouts that lie closer than an image needs average their noise.
    has_signal = ring_power - noise > 0.3 * noise * np.minimum(gap, 1) ** (k.shape[-1] - 1)
    is_useful = has_signal & (gap < MAX_READOUT_GAP)
    edge = np.inf
    if not is_useful[1:].all():
        edge = ring_radii[np.argmin(is_useful | (ring_radii < radius.min() + 2))]
    return float(min(MAX_KMAX[k.shape[-1]] / body_size, radius.max(), edge * 1.2))


def _distinct_readouts(k: Array, kmax: float, cell: float) -> Array:
    """Indices of readouts that cross `kmax` in different cells of k-space, or of all if that saves little."""
    radius = lengths(k)
    rows = np.arange(len(k))
    first = np.argmax(radius < kmax, 1)
    last = radius.shape[1] - 1 - np.argmax((radius < kmax)[:, ::-1], 1)
    outermost = k[rows, np.where(radius[rows, first] > radius[rows, last] + 1, first, last)]
    _, chosen = np.unique(np.round(outermost / cell).astype(int), axis=0, return_index=True)
    return np.sort(chosen) if len(chosen) < 0.6 * len(k) else rows


def _distinct_samples(k: Array, inside: Array, extent: float) -> Array:
    """A mask [readout, sample] of the samples `inside` that lie far enough apart, or of all if that saves little."""
    travelled = np.cumsum(lengths(np.gradient(k, axis=1)), 1) * (extent / SAMPLE_SPACING)
    is_kept = inside & (np.diff(np.floor(travelled), prepend=-1) > 0)
    return inside if np.mean(is_kept[inside]) > 0.6 else is_kept
