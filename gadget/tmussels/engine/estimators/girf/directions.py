"""The few changes of a GIRF that a window of samples can show."""

import numpy as np

from tmussels.engine.data import Array, evenly_spaced
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, mixes
from tmussels.engine.estimators.girf.fitted import FittedGirf, in_magnet
from tmussels.engine.estimators.girf.prior import blocks, first_widths
from tmussels.engine.estimators.girf.window import Window

DELAYS, COMMON_DELAY = (1, 1, 0), (1, 0, 0)  # the counts that leave nothing else


class Directions:
    """Sums of filters, `counts` for each of the prior's blocks, in each of that block's rows.

    The first is the delay. The others are those that do most to the samples beyond it, at the prior's widths.
    """

    def __init__(self, bank: FilterBank, window: Window, counts: tuple[int, int, int]) -> None:
        self._bank, self._window, self._blocks = bank, window, blocks(len(bank.axes))
        first = first_widths(len(bank.axes))
        effects, path = _effects(bank, window)
        gram, self._sums, columns = _gram(effects, path), [], []
        for block, count in enumerate(counts):
            rows = np.flatnonzero(self._blocks == block)
            widths = first[rows[0]] * (FAMILIES == "delay" if counts in (DELAYS, COMMON_DELAY) else 1)
            own = gram * np.outer(widths, widths)
            if own[0, 0] > 1e-6 * own.max():  # after an alignment, a delay does nothing
                sums = np.linalg.eigh(own - np.outer(own[0], own[0]) / own[0, 0])[1].T[::-1]
                sums = np.concatenate([np.eye(1, len(own)), sums * (np.arange(len(own)) > 0)])
            else:
                sums = np.linalg.eigh(own)[1].T[::-1]
            sums = sums[:count]
            self._sums.append(sums * widths)
            nearest = np.linalg.pinv(sums @ own @ sums.T, 1e-10, hermitian=True) @ sums @ own if count else sums
            columns += list(np.kron(np.eye(len(self._blocks))[rows], nearest))
        # [strength, direction]: the magnet's strengths, as steps along these
        self.seen = in_magnet(bank, np.array(columns).T / np.where(first > 0, first, np.inf).reshape(-1, 1))
        # No scan shows a strain, so of the responses that fit, the one with the least is wanted. Delays are exempt,
        # or true ones would be held back.
        held = ~np.isin(FAMILIES, ["delay", "bandwidth"])
        self.strains = in_magnet(bank, _strains(effects, path, np.broadcast_to(held, first.shape)))

    def changes(self, girf: FittedGirf) -> Array:
        """What a step from `girf` along each does, [direction, phase and each axis, sample]."""
        bank, window, n_axes = self._bank, self._window, self._window.nominal.shape[-1]
        # From each axis of a filter's output to the phase and the shifts, for each row of the strengths.
        routes = np.concatenate(
            [np.pad(mixes(n_axes), [(0, 0), (1, 0), (0, 0)]), np.eye(n_axes + 1, 1) * np.eye(n_axes)[:, None]]
        ).astype(np.float32)
        wanted = np.concatenate(self._sums)
        outputs = bank.outputs(girf.delayed(window.nominal), wanted).reshape(len(wanted), n_axes, -1)
        parts = np.split(window.steadied(outputs.take(window.kept, -1)), np.cumsum([*map(len, self._sums)])[:-1])
        return np.concatenate([route @ parts[block] for route, block in zip(routes, self._blocks, strict=True)])


def _effects(bank: FilterBank, window: Window) -> tuple[Array, Array]:
    """What the filters add [filter, axis, sample] to a few readouts [axis, sample], both weighted by importance."""
    k, importance = window.nominal, np.zeros(window.nominal.shape[:2])
    importance.put(window.kept, window.importance)
    some, scales = evenly_spaced(len(k), 5), np.sqrt(importance.mean(0) / importance.max())
    effects, path = bank.outputs(k[some], np.eye(len(FAMILIES))) * scales, np.moveaxis(k[some], -1, 0) * scales
    return effects.reshape(*effects.shape[:2], -1), path.reshape(len(path), -1)


def _gram(effects: Array, path: Array) -> Array:
    """Products [filter, filter] of the effects, apart from a change of size."""
    shapes, size = effects.reshape(len(effects), -1), path.ravel()
    scalings = shapes @ size
    return shapes @ shapes.T - np.outer(scalings, scalings / (size @ size + 1e-300))


def _strains(effects: Array, path: Array, counted: Array) -> Array:
    """How far each `counted` strength stretches and shears the image, [strength, mix], as a share of its size."""
    n_axes, matrices = len(path), mixes(len(path))
    linear = effects @ path.T / (np.vdot(path, path) + 1e-300)
    # Over readouts in all directions, a filter on every axis can only scale the trajectory and, in a plane, turn it.
    rotations = linear - linear.swapaxes(1, 2) if n_axes == 2 else 0
    linear = np.trace(linear, 0, 1, 2)[:, None, None] * np.eye(n_axes) + rotations
    strains = np.einsum("rab,fbc,mac->rfm", matrices, linear, matrices) / n_axes
    return (np.pad(strains, [(0, n_axes), (0, 0), (0, 0)]) * counted[..., None]).reshape(-1, len(matrices))
