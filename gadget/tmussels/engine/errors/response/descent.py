"""Fit the gradients' response: Gauss-Newton steps on the sharpness of ever finer images."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.errors.response.filters import FilterBank, mixes
from tmussels.engine.errors.response.fitted import Response
from tmussels.engine.errors.response.prior import Prior
from tmussels.engine.errors.response.sharpness import Sharpness
from tmussels.engine.operators.canvas import Canvas, fast_length, lengths
from tmussels.engine.operators.density import path_weights
from tmussels.engine.operators.fourier import phasor, power
from tmussels.threads import parallel

SOLVE_STEPS, CHANGE_STEPS = 4, 3
NOISE_WORTH = 0.5  # independent values that the whole misfit counts for, per square cycle of reach
UNDETERMINED = 0.1  # of one parameter
CELL, ARC = 0.9, 0.6  # cycles between the readouts and between the samples that are kept, for an object of one view


@dataclass(frozen=True)
class Stage:
    share: float  # of the farthest reach
    shapes: tuple[int, int, int]  # in time, for each of the prior's blocks
    worth: float  # independent values that the misfit above the noise counts for, against the prior
    floor: float  # of `Sharpness`. A high one finds a large error, and a low one is less swayed by the anatomy
    rounds: int  # of derivatives
    steps: int  # with each


class Window:
    """The samples within a reach of the centre, thinned out where they lie denser than an image needs."""

    def __init__(
        self, samples: Array, noise: Array, nominal: Array, start: Array, reach: float, sides: tuple[float, ...]
    ) -> None:
        self.reach, self.canvas = (
            reach,
            Canvas(tuple(fast_length(int(2 * (reach + 1) * side)) for side in sides), sides),
        )
        self._noise = noise
        rows = _spread(nominal, reach, CELL / max(sides))
        near = lengths(nominal[rows]) < reach
        columns = slice(min(np.flatnonzero(near.any(0))[-1] + 4, near.shape[1]))  # filters need what came before
        self.nominal, self._start, near = nominal[rows, columns], start[rows, columns], near[:, columns]
        travelled = np.cumsum(lengths(np.gradient(self.nominal, axis=1)), 1) * (max(sides) / ARC)
        # A run of crowded samples is stood for by its first, with the weight of all.
        self.kept = near & (np.diff(np.floor(travelled), prepend=-1) > 0)
        self._runs = np.maximum(np.cumsum(self.kept[near]) - 1, 0)
        if np.mean(self.kept[near]) > 0.6:
            self.kept, self._runs = near, np.arange(near.sum())
        self._near, self.samples = near, samples[:, rows, columns][:, self.kept]

    def noise(self) -> Array:
        """Tapered noise [coil, sample] as strong as the samples' own."""
        white = (
            np.random.default_rng(0).standard_normal((*self.samples.shape, 2), np.float32).view(np.complex64)[..., 0]
        )
        taper = np.cos(np.pi / 2 * lengths(self.nominal[self.kept]) / self.reach)
        return (white * np.sqrt(self._noise[:, None] / 2) * taper).astype(np.complex64)

    def under(self, response: Response) -> tuple[Array, Array, Array]:
        """Tapered samples [coil, sample], their k [sample, axis] and their weights [sample]."""
        shifts, phases = response.errors(self.nominal)
        k = self._start + shifts
        weights, k = np.bincount(self._runs, path_weights(k)[self._near]), k[self.kept]
        radius = np.maximum(lengths(k), lengths(self.nominal[self.kept]) - 1)
        taper = np.cos(np.pi / 2 * np.minimum(radius / self.reach, 1))
        return self.samples * (phasor(-phases[self.kept]) * taper), k, weights


def _spread(k: Array, reach: float, cell: float) -> Array:
    """Readouts that leave the window in different cells."""
    radius = lengths(k)
    last = radius.shape[1] - 1 - np.argmax((radius < reach)[:, ::-1], 1)
    first, rows = np.argmax(radius < reach, 1), np.arange(len(k))
    outer = k[rows, np.where(radius[rows, first] > radius[rows, last] + 1, first, last)]
    chosen = np.unique(np.round(outer / cell).astype(int), axis=0, return_index=True)[1]
    return np.sort(chosen) if len(chosen) < 0.6 * len(k) else rows


class Descent:
    def __init__(self, bank: FilterBank, n_axes: int, start: Response | None = None) -> None:
        self._bank, self._prior, self._mixes = bank, Prior(bank, n_axes), mixes(n_axes)
        self._values = np.zeros(self._prior.widths.size)  # the strengths over their widths
        self.determined = np.zeros(self._prior.widths.shape)
        if start:
            self._values = (start.strengths / np.maximum(self._prior.widths, 1e-9)).ravel()
        self.evidence = 0.0  # what the response explains, in variances of the misfit: about 1 on a perfect scan

    @property
    def response(self) -> Response:
        return Response(self._bank, self._values.reshape(self._prior.widths.shape) * self._prior.widths)

    def concluded(self) -> tuple[Response, tuple[str, ...]]:
        """The response without what the data did not determine, and that in words."""
        families, blocks = self._bank.families, self._prior.blocks[:, None]
        parts = {
            "the delay that all axes share": (blocks == 0) & (families == "delay"),
            "the axes' differences in delay": (blocks == 1) & (families == "delay"),
            "eddy currents": (blocks < 2) & np.isin(families, ["eddy", "prephaser"]),
            "mechanical resonances": (blocks < 2) & (families == "resonance"),
            "B0 eddy currents": (blocks == 2) & (families != ""),
        }
        unseen = {name: part for name, part in parts.items() if self.determined[part].sum() < UNDETERMINED}
        strengths = self.response.strengths * ~np.logical_or.reduce([blocks < 0 * (families != ""), *unseen.values()])
        return Response(self._bank, strengths), tuple(unseen)

    def run(self, window: Window, stage: Stage) -> None:
        cost = Sharpness(window.canvas, len(window.samples), stage.floor)
        misfit = cost.place(*(placed := window.under(self.response)), 3, SOLVE_STEPS)
        seen, changes = self._directions(window, placed[0], placed[2], stage)
        count = seen.shape[1]
        for step in range(stage.rounds * stage.steps):
            if step:
                misfit = cost.place(*window.under(self.response), 1, SOLVE_STEPS)
            if step % stage.steps == 0:
                slopes, of_noise = (
                    self._slopes(cost, changes),
                    float(np.sum(cost.misfit_of(window.noise(), CHANGE_STEPS) ** 2)),
                )
                hessian = (slopes @ slopes.T).astype(float)
                # Size, place and turn cannot be seen, and a smaller body always looks sharper. They are let free.
                free = np.linalg.lstsq(hessian[count:, count:], hessian[count:, :count], rcond=1e-9)[0].T
                hessian = hessian[:count, :count] - free @ hessian[count:, :count]
            pull, whole = (slopes @ misfit).astype(float), float(misfit @ misfit) + 1e-30
            # Noise averages out over all the pixels. What lies above it is anatomy or a fault, and does not.
            noise = max(whole - of_noise, 0) / stage.worth + whole / (NOISE_WORTH * window.reach**2)
            target = pull[:count] - free @ pull[count:] + hessian @ (self._values @ seen)
            self._values, determined = self._prior.best(seen, hessian / noise, target / noise)
            moved = self._values @ seen
            self.evidence = float(moved @ hessian @ moved) / noise
        self.determined = determined.reshape(self.determined.shape)

    def _directions(self, window: Window, samples: Array, weights: Array, stage: Stage) -> tuple[Array, list[Array]]:
        """The few sums of filters [value, direction] that these samples can show, and what each does to them.

        A change is [phase and each axis, sample]. Those of size, place and turn come last.
        """
        bank, prior, k = self._bank, self._prior, window.nominal
        importance = np.zeros(window.kept.shape)
        importance[window.kept] = power(samples).sum(0) * weights * (1 + lengths(k[window.kept])) ** 1.5
        some = np.unique(np.linspace(0, len(k) - 1, 5).astype(int))
        scales = np.sqrt(importance.mean(0))
        shapes = (bank.outputs(k[some], np.eye(len(bank.families))) * scales).reshape(len(bank.families), -1)
        size = (np.moveaxis(k[some], -1, 0) * scales).ravel()
        shapes -= np.outer(shapes @ size, size / (size @ size + 1e-300))
        gram, n_axes = shapes @ shapes.T, k.shape[-1]
        # From each axis of a filter's output to the phase and the shifts, for each row of the strengths.
        routes = np.concatenate(
            [np.pad(self._mixes, [(0, 0), (1, 0), (0, 0)]), np.eye(n_axes + 1, 1) * np.eye(n_axes)[:, None]]
        ).astype(np.float32)
        columns, changes = [], []
        for block, count in enumerate(stage.shapes):
            rows = np.flatnonzero(prior.blocks == block)
            widths = prior.widths[rows[0]]
            sums = np.linalg.eigh(gram * np.outer(widths, widths))[1].T[::-1][:count]
            outputs = bank.outputs(k, sums * widths)[..., window.kept]
            columns += [np.kron(np.eye(len(routes))[row], each) for row in rows for each in sums]
            changes += [routes[row] @ output for row in rows for output in outputs]
        straight = np.float32(0.01) * k[window.kept].T
        if n_axes == 2:
            routes = np.concatenate([routes, np.array([[[0, 0], [0, 1], [-1, 0]]], np.float32)])
        return np.array(columns).T, changes + [route @ straight for route in routes]

    @staticmethod
    def _slopes(cost: Sharpness, changes: list[Array]) -> Array:
        """How the misfit falls with each change, [change, value]."""
        fitted, shifted = cost.derivatives()
        causes = np.concatenate([1j * fitted[None], shifted])

        def slope(change: Array) -> Array:
            parts = [cause * part for cause, part in zip(causes, change, strict=True)]
            return cost.misfit_of(reduce(np.add, parts).astype(np.complex64), CHANGE_STEPS)

        return np.array(parallel(slope, changes))
