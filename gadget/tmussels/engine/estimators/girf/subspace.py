"""The few combinations of filters that one stage's samples can determine."""

import numpy as np

from tmussels.engine.data import Array, evenly_spaced
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, symmetric_basis
from tmussels.engine.estimators.girf.fit_data import StageData
from tmussels.engine.estimators.girf.fitted import FittedGirf, design_in_magnet
from tmussels.engine.estimators.girf.prior import prior_sds, row_blocks

# Numbers of shapes, for each block of `row_blocks`, that stand for delays and nothing else.
DELAYS = (1, 1, 0)
COMMON_DELAY = (1, 0, 0)


class GirfSubspace:
    """The directions in which a stage searches: one for each shape in each row of the coefficients.

    A shape is a weighted sum of filters, and `n_shapes` gives their number for each block of rows. The shapes are the
    principal components of the filters' effects, at the prior's standard deviations. The prior moves the coefficients
    along just these, so a step has no effect that the Jacobian has not seen. With other shapes, the steps can diverge.

    `design` [coefficient, direction] takes coefficients in the magnet's axes to positions along the directions.
    `strains` [coefficient, matrix] takes the same coefficients to the image's stretch and shear.
    """

    def __init__(self, bank: FilterBank, data: StageData, n_shapes: tuple[int, int, int]) -> None:
        self._bank = bank
        self._data = data
        self._blocks = row_blocks(len(bank.axes))
        self._shapes: list[Array] = []  # [shape, filter] for each block
        sds = prior_sds(len(bank.axes))
        is_used = FAMILIES == "delay" if n_shapes in (DELAYS, COMMON_DELAY) else 1
        effects, path = _filter_effects(bank, data)
        gram = _gram_without_scaling(effects, path)

        columns: list[Array] = []
        for block, count in enumerate(n_shapes):
            rows = np.flatnonzero(self._blocks == block)
            block_sds = sds[rows[0]] * is_used
            block_gram = gram * np.outer(block_sds, block_sds)
            shapes = _principal_shapes(block_gram)[:count]
            self._shapes.append(shapes * block_sds)
            projection = shapes
            if count:
                inverse = np.linalg.pinv(shapes @ block_gram @ shapes.T, 1e-10, hermitian=True)
                projection = inverse @ shapes @ block_gram
            columns.extend(np.kron(np.eye(len(self._blocks))[rows], projection))
        divisors = np.where(sds > 0, sds, np.inf).reshape(-1, 1)
        self.design = design_in_magnet(bank, np.array(columns).T / divisors)

        # No scan shows a strain, so of the GIRFs that fit, the one with the least strain is wanted. Delays are exempt,
        # or true delays would be held back.
        is_penalised = np.broadcast_to(~np.isin(FAMILIES, ["delay", "bandwidth"]), sds.shape)
        self.strains = design_in_magnet(bank, _strains(effects, path, is_penalised))

    def changes(self, girf: FittedGirf) -> Array:
        """What a unit step from `girf` along each direction does, [direction, phase and each axis, sample]."""
        data = self._data
        n_axes = data.nominal.shape[-1]
        # [row, phase and each axis, axis]: where each row of the coefficients sends a filter's output.
        to_shifts = np.pad(symmetric_basis(n_axes), [(0, 0), (1, 0), (0, 0)])
        to_shifts[:, 0] = self._bank.phase_of_shift @ symmetric_basis(n_axes)
        to_phases = np.eye(n_axes + 1, 1) * np.eye(n_axes)[:, None]
        routes = np.concatenate([to_shifts, to_phases]).astype(np.float32)
        shapes = np.concatenate(self._shapes)
        outputs = self._bank.outputs(girf.delayed(data.nominal), shapes).reshape(len(shapes), n_axes, -1)
        block_ends = np.cumsum([len(each) for each in self._shapes])
        by_block = np.split(data.without_linear_part(outputs.take(data.kept, -1)), block_ends[:-1])
        return np.concatenate([route @ by_block[block] for route, block in zip(routes, self._blocks, strict=True)])


def _principal_shapes(gram: Array) -> Array:
    """Shapes [shape, filter] for a Gram matrix [filter, filter], the strongest first."""
    return np.linalg.eigh(gram)[1].T[::-1]


def _filter_effects(bank: FilterBank, data: StageData) -> tuple[Array, Array]:
    """What the filters add [filter, axis, sample] to a few readouts [axis, sample], both weighted by importance."""
    importance = np.zeros(data.nominal.shape[:2])
    importance.put(data.kept, data.importance)
    weights = np.sqrt(importance.mean(0) / importance.max())
    k = data.nominal[evenly_spaced(len(data.nominal), 5)]
    effects = bank.outputs(k, np.eye(len(FAMILIES))) * weights
    path = np.moveaxis(k, -1, 0) * weights
    return effects.reshape(*effects.shape[:2], -1), path.reshape(len(path), -1)


def _gram_without_scaling(effects: Array, path: Array) -> Array:
    """Inner products [filter, filter] of the effects, less the part that only scales the trajectory."""
    effects = effects.reshape(len(effects), -1)
    path = path.ravel()
    scalings = effects @ path
    return effects @ effects.T - np.outer(scalings, scalings / (path @ path + 1e-300))


def _strains(effects: Array, path: Array, is_penalised: Array) -> Array:
    """How far each penalised coefficient stretches and shears the image, [coefficient, matrix], as a fraction."""
    n_axes = len(path)
    basis = symmetric_basis(n_axes)
    linear = effects @ path.T / (np.vdot(path, path) + 1e-300)
    # Over readouts in all directions, a filter on every axis can only scale the trajectory and, in a plane, turn it.
    rotations = linear - linear.swapaxes(1, 2) if n_axes == 2 else 0
    linear = np.trace(linear, 0, 1, 2)[:, None, None] * np.eye(n_axes) + rotations
    strains = np.einsum("rab,fbc,mac->rfm", basis, linear, basis) / n_axes
    with_phase_rows = np.pad(strains, [(0, n_axes), (0, 0), (0, 0)])
    return (with_phase_rows * is_penalised[..., None]).reshape(-1, len(basis))
