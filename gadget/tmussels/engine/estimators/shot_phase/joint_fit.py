"""Gauss-Newton on the shots' phases, the coil maps and the gradients' delays at once.

Each of the three spoils an estimate of the others, and alternating converges slowly. On a small grid the normal
matrix can be written out, so the image m is solved for exactly and projected out (variable projection). The cost is

    |samples - A(phases, coil maps, gradient errors) m|^2 + sum of ridge |m|^2 + prior |parameters|^2

Phases, and changes of the coil maps, are sums over `gaussian_process_basis`.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.data import Array
from tmussels.engine.estimators.significance import errors_by_block
from tmussels.engine.operators.basis import N_GAUSSIAN_SHAPES, gaussian_process_basis
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.phase_maps import PhaseMaps

WINDOW = 0.8  # the share of the grid's kmax that is fitted
RIDGE = 0.1  # on the image, relative to the misfit; divided by the squared brightness, so that the air stays empty
LEAST_PREDICTED_GAIN = 0.12  # of the misfit, for the score test
VARIANCE_INFLATION = 5  # neighbouring samples share their misfit, so the priors weigh more than noise alone would ask


@dataclass(frozen=True)
class ShotModel:
    """What may differ between the readouts."""

    groups: Array  # [readout], from 0; the readouts of one group see the same phase
    design: Array  # [group, phase], how much of each smooth phase a group sees
    k_errors: Array  # [term, readout, sample, axis], what each term of the gradients' error adds to k
    b0_phases: Array  # [term, readout, sample or 1], the radians that each term adds to the phase

    def phase_maps(self, coefficients: Array, grid: Grid) -> PhaseMaps:
        """Each group's phase map, from coefficients [phase, basis]."""
        angles = np.tensordot(self.design @ coefficients, gaussian_process_basis(grid), 1)
        return PhaseMaps.of_segments(self.groups, phasor(angles), grid)

    def corrected(self, data: WeightedData, terms: Array) -> WeightedData:
        """The data with the gradients' errors [term] corrected."""
        k = data.k + np.tensordot(terms.astype(np.float32), self.k_errors, 1)
        samples = data.samples * phasor(-np.tensordot(terms, self.b0_phases, 1))
        return WeightedData(samples, k, data.weights)


@dataclass(frozen=True)
class JointResult:
    coefficients: Array  # [phase, basis]
    terms: Array  # [term], of the gradients' error
    misfit: float  # the share of the energy that is left unexplained
    errors: Array  # [block], that misfit in short runs of samples
    noise_gain: float  # what noise adds to the misfit, for each unit of a sample's variance
    coil_images: CoilMaps


@dataclass(frozen=True)
class _Iterate:
    """The model and its best image, at one value of the parameters."""

    encoding: Encoding
    maps: Array  # [coil, pixel]
    group_normals: Array  # [group, pixel, pixel], of one coil that sees everything
    normal: Array  # [pixel, pixel], of all groups and coils, with the ridge
    image: Array  # [pixel]
    residual: Array  # [coil, readout, sample]
    misfit: float
    cost: float  # the misfit and the ridge's term


class JointFit:
    """`maps` [coil, y, x] and `brightness` [y, x] lie on the grid. Readouts of weight 0 are left out.

    The parameters are one real vector: the phases' coefficients, the gradients' terms and, with `free_maps`, the real
    and then the imaginary coefficients of the coil maps' changes.
    """

    def __init__(
        self, data: WeightedData, model: ShotModel, grid: Grid, maps: Array, brightness: Array, free_maps: bool
    ) -> None:
        radius = lengths(data.k * (2 * grid.pixel[::-1] / WINDOW).astype(np.float32))
        weights = np.sqrt(np.abs(data.weights)) * np.clip(5 * (1 - radius), 0, 1)
        used = np.flatnonzero(weights.any(0))
        pixel_area = grid.pixel.prod()
        weights = weights[:, used] * (1.5 / weights.sum() / pixel_area)
        samples = data.samples[..., used]
        energy = (power(samples.astype(complex)) * weights).sum() * pixel_area
        k_errors = model.k_errors[:, :, used].astype(np.float32)
        b0_phases = np.broadcast_to(model.b0_phases, model.k_errors.shape[:3])[..., used]

        self._data = WeightedData(samples / np.float32(energy**0.5 + 1e-30), data.k[:, used], weights)
        self._noise_gain = float(len(maps) * weights.sum() * pixel_area / (energy + 1e-60))
        self._n_effective_samples = weights.sum() / weights.max()
        self._model = ShotModel(model.groups, model.design, k_errors, b0_phases)
        self._grid = grid
        self._maps = maps.reshape(len(maps), -1)
        self._basis = gaussian_process_basis(grid).reshape(N_GAUSSIAN_SHAPES, -1)
        self._map_basis = self._basis if free_maps else self._basis[:0]
        self._relative_ridge = RIDGE / (brightness.ravel() ** 2 + 0.01)
        self._lags = _lag_indices(grid)

    def run(self, coefficients: Array, terms: Array, misfit: float, steps: int) -> JointResult:
        """Damped steps from coefficients [phase, basis] and terms [term] that are expected to leave about `misfit`."""
        splits = np.cumsum([coefficients.size, len(terms)])
        map_changes = np.zeros(2 * len(self._maps) * len(self._map_basis))
        parameters = np.concatenate([coefficients.ravel(), terms, map_changes])
        identity = np.eye(len(parameters))
        ridge = (misfit + 1e-4) * self._relative_ridge
        iterate = self._evaluate(parameters, splits, ridge)
        for _ in range(steps):
            downhill, hessian = self._derivatives(iterate)
            prior = self._prior_weight(iterate)
            cost_before = iterate.cost + prior * parameters @ parameters
            for damping in (1, 30, 1000, 30000):
                step = np.linalg.solve(hessian + (damping * prior + 1e-7) * identity, downhill - prior * parameters)
                trial_parameters = parameters + step
                trial = self._evaluate(trial_parameters, splits, ridge)
                cost_after = trial.cost + prior * trial_parameters @ trial_parameters
                if cost_after < cost_before:
                    parameters = trial_parameters
                    iterate = trial
                    break
            if cost_after > cost_before - 0.03 * iterate.misfit:
                break
        coil_images = CoilMaps(self._coil_images(iterate.maps, iterate.image), self._grid)
        flat, terms, _ = np.split(parameters, splits)
        errors = errors_by_block(iterate.residual, iterate.encoding.weights)
        coefficients = flat.reshape(coefficients.shape)
        return JointResult(coefficients, terms, iterate.misfit, errors, self._noise_gain, coil_images)

    def passes_score_test(self, coefficients: Array, terms: Array) -> bool:
        """Whether the derivatives alone predict that a fit would remove a fair share of the misfit."""
        parameters = np.concatenate([coefficients.ravel(), terms])
        splits = np.cumsum([coefficients.size, len(terms)])
        iterate = self._evaluate(parameters, splits, 1e-3 * self._relative_ridge)
        downhill, hessian = self._derivatives(iterate)
        step = np.linalg.solve(hessian + (self._prior_weight(iterate) + 1e-7) * np.eye(len(parameters)), downhill)
        return bool(downhill @ step > LEAST_PREDICTED_GAIN * iterate.misfit)

    def _prior_weight(self, iterate: _Iterate) -> float:
        n_observations = 2 * self._n_effective_samples * len(self._maps)
        return float(VARIANCE_INFLATION * (iterate.misfit + 1e-6) / n_observations)

    def _coil_images(self, maps: Array, image: Array) -> Array:
        return (maps * image).reshape(-1, *self._grid.shape)

    def _evaluate(self, parameters: Array, splits: Array, ridge: Array) -> _Iterate:
        """Solve for the image under these parameters, with a ridge [pixel]."""
        coefficients, terms, map_changes = np.split(parameters, splits)
        data = self._model.corrected(self._data, terms)
        phases = self._model.phase_maps(coefficients.reshape(-1, N_GAUSSIAN_SHAPES), self._grid)
        real, imaginary = map_changes.reshape(2, len(self._maps), len(self._map_basis)) @ self._map_basis
        maps = (self._maps + real + 1j * imaginary).astype(np.complex64)
        encoding = Encoding(data.k, data.weights, self._grid, phases)

        n_groups = len(phases.maps)
        group_normals = np.empty((n_groups, *self._lags.shape), np.complex64)
        for group, phase_map in enumerate(phases.maps.reshape(n_groups, -1)):
            np.multiply(self._point_spread(encoding, group).take(self._lags), phase_map, out=group_normals[group])
            group_normals[group] *= phase_map.conj()[:, None]
        normal = group_normals.sum(0) * (maps.conj().T @ maps) + np.diag(ridge)

        target = (maps.conj() * encoding.adjoint(data.samples).reshape(maps.shape)).sum(0)
        image = np.linalg.solve(normal, target).astype(np.complex64)
        residual = data.samples - encoding.forward(self._coil_images(maps, image))
        misfit = float((power(residual) * encoding.weights).sum())
        cost = misfit + float(ridge @ power(image))
        return _Iterate(encoding, maps, group_normals, normal, image, residual, misfit, cost)

    def _point_spread(self, encoding: Encoding, group: int) -> Array:
        """One group's [lag y, lag x], by exact sums: the NUFFT's error would leave the normal matrix indefinite."""
        used = (self._model.groups == group)[:, None] & (encoding.weights > 0)
        k = encoding.k[used]

        def waves(axis: int) -> Array:
            n_pixels = self._grid.shape[axis]
            radians_per_cycle = np.arange(1 - n_pixels, n_pixels) * 2 * np.pi * self._grid.pixel[axis]
            return phasor(np.outer(k[:, 1 - axis], radians_per_cycle))

        along_y = waves(0)
        along_x = waves(1)
        return np.asarray((along_y.T * encoding.weights[used]) @ along_x)

    def _term_columns(self, iterate: _Iterate) -> Array:
        """The samples' derivative by each of the gradients' terms, then the residual: [term + 1, *samples]."""
        encoding = iterate.encoding
        coil_images = self._coil_images(iterate.maps, iterate.image)
        ramps = (-2j * np.pi * self._grid.positions()).astype(np.complex64)
        by_k = [encoding.forward(coil_images * ramp) for ramp in ramps]
        by_term = 1j * self._model.b0_phases[:, None] * encoding.forward(coil_images)
        by_term += sum(self._model.k_errors[:, None, ..., axis] * by_k[axis] for axis in range(2))
        return np.concatenate([by_term, iterate.residual[None]]).astype(np.complex64)

    def _derivatives(self, iterate: _Iterate) -> tuple[Array, Array]:
        """Minus the gradient [parameter], and the Gauss-Newton Hessian with the image projected out.

        Both come from the Gram matrix of the Jacobian's columns, in three blocks: the groups' phases, the gradients'
        terms with the residual behind them, and the coil maps.
        """
        encoding = iterate.encoding
        maps = iterate.maps
        n_groups = len(iterate.group_normals)
        columns = self._term_columns(iterate)
        n_columns = len(columns)
        term_images = (
            encoding.adjoint_terms(columns.reshape(-1, *columns.shape[2:]))
            * np.asarray(encoding.term_maps).conj()[:, None]
        )
        term_images = term_images.reshape(n_groups, n_columns, *maps.shape)
        combined = (term_images * maps.conj()).sum(2)  # [group, term, pixel]

        # How the image changes with each basis function, before and after the normal matrix.
        phase_changes = 1j * self._basis * iterate.image
        map_changes = self._map_basis * iterate.image
        overlap = maps.conj().T @ maps
        by_phase = np.array([(normal * overlap) @ phase_changes.T for normal in iterate.group_normals])
        by_map = iterate.group_normals @ map_changes.T  # [group, pixel, basis], as is by_phase

        n_phases = n_groups * N_GAUSSIAN_SHAPES
        n_maps = len(maps) * len(map_changes)
        phase = slice(n_phases)
        term = slice(n_phases, n_phases + n_columns)
        coil = slice(n_phases + n_columns, None)
        size = n_phases + n_columns + n_maps
        gram = np.zeros((size, size), complex)  # the upper triangle is filled first
        for group in range(n_groups):
            rows = slice(group * N_GAUSSIAN_SHAPES, (group + 1) * N_GAUSSIAN_SHAPES)
            gram[rows, rows] = phase_changes.conj() @ by_phase[group]
            gram[rows, term] = phase_changes.conj() @ combined[group].T
            gram[rows, coil] = np.hstack(list((maps[:, None] * phase_changes).conj() @ by_map[group]))
        flat = columns.reshape(n_columns, -1)
        gram[term, term] = (columns * encoding.weights).reshape(flat.shape).conj() @ flat.T
        gram[term, coil] = (term_images.sum(0).conj() @ map_changes.T).reshape(n_columns, n_maps)
        gram[coil, coil] = np.kron(np.eye(len(maps)), map_changes.conj() @ by_map.sum(0))
        gram = np.triu(gram) + np.triu(gram, 1).conj().T

        with_image = np.hstack([*by_phase, combined.sum(0).T, *(maps.conj()[..., None] * by_map.sum(0))])
        schur_complement = gram - with_image.conj().T @ np.linalg.solve(iterate.normal, with_image)

        # Express each real parameter by the complex columns.
        unit = np.eye(size)
        of_phases = unit[:, phase] @ np.kron(self._model.design, np.eye(N_GAUSSIAN_SHAPES))
        of_parameters = np.hstack([of_phases, unit[:, term][:, :-1], unit[:, coil], 1j * unit[:, coil]])
        with_residual = gram[:, term][:, -1]
        downhill = (of_parameters.conj().T @ with_residual).real
        hessian = (of_parameters.conj().T @ schur_complement @ of_parameters).real
        return downhill, hessian


def _lag_indices(grid: Grid) -> Array:
    """For each pair [pixel, pixel], the index of its offset in the flattened point-spread function."""
    n_rows, n_columns = grid.shape
    y, x = np.indices(grid.shape).reshape(2, -1)
    lag_y = y[:, None] - y + n_rows - 1
    lag_x = x[:, None] - x + n_columns - 1
    return lag_y * (2 * n_columns - 1) + lag_x
