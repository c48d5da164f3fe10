"""The part of a frame that a GIRF is fitted to."""

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.fourier import Planned, phasor, power
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.parallel import lazy

CELL, ARC = 0.9, 0.6  # cycles between the readouts and between the samples that are kept, for an object of one view
GAP, GAP_EFFORT = 0.6, 8  # cycles left out at the centre, as after a dead time, which slow every solve by so much
NEIGHBOURHOOD, EVENINGS = 0.3, 3  # of the canvas: the inverse of the distance over which density is measured; rounds
TAPER = 1.5  # power of a cosine. Under a sharper edge, the image's own ringing passes for errors
STRAY = 1.2  # times as far out as nearly all others go: such a readout's trajectory is wrong


class Window:
    """Samples within a reach of the centre, thinned out where they lie denser than an image needs.

    An error that is linear in k only moves, turns or scales the image. No scan shows that, and a smaller body would
    always look sharper, so the image is held in place.
    """

    def __init__(
        self,
        samples: Array,
        nominal: Array,
        start: Array,
        kmax: float,
        support: tuple[float, ...],
        taper: float = TAPER,
    ) -> None:
        """Samples are [coil, readout, sample]. Errors follow from the `nominal` k, and are added to `start`."""
        self.kmax, self._taper_power = kmax, taper
        self.grid = Grid.for_kmax(kmax + 1, support)
        rows = _spread(nominal, kmax, CELL / max(support))
        radius = lengths(nominal[rows])
        self.effort = GAP_EFFORT if radius.min() > GAP else 1  # times the usual steps of conjugate gradients
        sound = radius.max(1) < STRAY * np.quantile(radius.max(1), 0.98)
        rows, near = rows[sound], radius[sound] < kmax
        columns = slice(min(np.flatnonzero(near.any(0))[-1] + 4, near.shape[1]))  # filters need what came before
        self.nominal, self._start = (k[rows, columns].astype(np.float32) for k in (nominal, start))
        near = near[:, columns]
        travelled = np.cumsum(lengths(np.gradient(self.nominal, axis=1)), 1) * (max(support) / ARC)
        # A run of crowded samples is stood for by its first, with the weight of all.
        kept = near & (np.diff(np.floor(travelled), prepend=-1) > 0)
        kept = near if np.mean(kept[near]) > 0.6 else kept
        self.kept = np.flatnonzero(kept)  # places in [readout * sample]
        self._runs = np.maximum(np.cumsum(kept[near]) - 1, 0)
        self._near, self._samples = near, samples[:, rows, columns][:, kept]
        self._radius = lengths(self.nominal[kept])
        # The power [sample] that each sample adds to the image's slopes.
        self.importance = power(self._samples * self._taper(self._radius)).sum(0) * self._radius**2 + 1e-30
        self.importance = self.importance * self._weights(self._start)
        self._evening = self._evened(self._start)

    @lazy
    def times(self) -> Array:
        """[sample], in samples, less what only scales or blurs the image. A decay would else pass for a soft edge."""
        times, blurs = self.kept % self._near.shape[1], (self._radius[:, None] / self.kmax) ** [0, 2]
        weighted = blurs.T * self.importance
        return (times - blurs @ np.linalg.lstsq(weighted @ blurs, weighted @ times, rcond=None)[0]).astype(np.float32)

    def held(self, girf: FittedGirf) -> tuple[Array, Array, Array]:
        """As `under`. From now on, the image is held where this GIRF puts it."""
        shifts, phases = girf.errors(self.nominal)
        path = self._start + shifts
        self._k, self._phases = self._of_kept(path), phases.take(self.kept)
        weighted = self._k * self.importance[:, None]
        self._linear = (weighted @ np.linalg.pinv(self._k.T @ weighted)).astype(np.float32)
        return self._placed(path, self._phases, girf.decay)

    def under(self, girf: FittedGirf) -> tuple[Array, Array, Array]:
        """Tapered samples [coil, sample], their k [sample, axis] and their weights [sample]."""
        shifts, phases = girf.errors(self.nominal)
        path = self._start + shifts
        path = path @ np.linalg.pinv(self._linear.T @ self._of_kept(path))
        return self._placed(path, self._phases + self.steadied(phases.take(self.kept) - self._phases), girf.decay)

    def steadied(self, errors: Array) -> Array:
        """Errors [..., sample] without their linear part."""
        return errors - np.tensordot(np.tensordot(errors, self._linear, 1), self._k.T, 1)

    def _placed(self, path: Array, phases: Array, decay: float) -> tuple[Array, Array, Array]:
        k = self._of_kept(path)
        taper = self._taper(np.maximum(lengths(k), self._radius - 1))
        if decay:
            taper *= np.exp(np.float32(decay) * self.times)
        return self._samples * (phasor(-phases) * taper), k, self._weights(path) * self._evening

    def _of_kept(self, path: Array) -> Array:
        return path.reshape(-1, path.shape[-1]).take(self.kept, 0)

    def _weights(self, path: Array) -> Array:
        return np.bincount(self._runs, density_weights(path)[self._near])

    def _evened(self, path: Array) -> Array:
        """What `density_weights` lacks where readouts lie unevenly, [sample] (Pipe and Menon, Magn Reson Med 1999)."""
        plan, grid = Planned(self._of_kept(path), self.grid), self.grid
        places = sum((along / side) ** 2 for along, side in zip(grid.positions(), grid.extent[::-1], strict=True))
        blur = (np.exp(-places / (2 * NEIGHBOURHOOD**2)) * grid.pixel.prod()).astype(np.float32)
        first = weights = self._weights(path)
        for _ in range(EVENINGS):
            weights = weights / np.maximum(plan.forward(plan.adjoint(weights.astype(np.complex64)) * blur).real, 0.3)
        return weights / (first + 1e-30)

    def _taper(self, radius: Array) -> Array:
        return np.abs(cosine_window(radius, self.kmax)) ** self._taper_power


def _spread(k: Array, kmax: float, cell: float) -> Array:
    """Readouts that leave the window in different cells."""
    radius = lengths(k)
    last = radius.shape[1] - 1 - np.argmax((radius < kmax)[:, ::-1], 1)
    first, rows = np.argmax(radius < kmax, 1), np.arange(len(k))
    outer = k[rows, np.where(radius[rows, first] > radius[rows, last] + 1, first, last)]
    chosen = np.unique(np.round(outer / cell).astype(int), axis=0, return_index=True)[1]
    return np.sort(chosen) if len(chosen) < 0.6 * len(k) else rows
