"""Gauss-Newton on the shots' phases, the coil maps and the gradients' delays at once.

Each of the three spoils an estimate of the others, and taking turns converges slowly. On a small canvas the normal
matrix can be written out, so the image is solved for exactly and projected out.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.data import Array
from tmussels.engine.operators.basis import N_GAUSSIAN_SHAPES, gaussian_process_basis
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid, lengths
from tmussels.engine.operators.phase_maps import PhaseMaps

WINDOW = 0.8  # of the canvas's k-space
RIDGE = 0.1
WORTH_A_FIT = 0.12  # of the misfit
DOUBT = 5  # misfit is shared by neighbouring samples, so the priors weigh more than noise alone would ask


@dataclass(frozen=True)
class Layout:
    """What may differ between the readouts."""

    groups: Array  # [readout], from 0; those of one group see the same phase
    design: Array  # [group, field], how much of each smooth field a group sees
    k_errors: Array  # [term, readout, sample, axis], what each term of the gradients' error adds to k
    b0_phases: Array  # [term, readout, sample or 1], and to the phase

    def phases(self, fields: Array, grid: Grid) -> PhaseMaps:
        """Under fields [field, shape]."""
        angles = np.tensordot(self.design @ fields, gaussian_process_basis(grid), 1)
        return PhaseMaps.of_segments(self.groups, phasor(angles), grid)

    def moved(self, readouts: WeightedData, terms: Array) -> WeightedData:
        k = readouts.k + np.tensordot(terms.astype(np.float32), self.k_errors, 1)
        return WeightedData(readouts.samples * phasor(-np.tensordot(terms, self.b0_phases, 1)), k, readouts.weights)


@dataclass(frozen=True)
class Fitted:
    fields: Array  # [field, shape]
    terms: Array  # [term]
    misfit: float  # the share of the energy that is left unexplained
    noise_gain: float  # what noise adds to that, for each unit of a sample's variance
    picture: CoilMaps  # the coil images that were fitted


@dataclass(frozen=True)
class _State:
    encoding: Encoding
    maps: Array  # [coil, pixel]
    normals: Array  # [group, pixel, pixel], of one coil that sees everything
    matrix: Array  # [pixel, pixel], of all groups and coils, with the ridge
    image: Array  # [pixel]
    residual: Array  # [coil, readout, sample]
    misfit: float
    cost: float


class JointFit:
    """`maps` [coil, y, x] and `brightness` [y, x] lie on the canvas. Readouts of weight 0 are left out."""

    def __init__(
        self, readouts: WeightedData, layout: Layout, grid: Grid, maps: Array, brightness: Array, free_maps: bool
    ) -> None:
        radius = lengths(readouts.k * (2 * grid.pixel[::-1] / WINDOW).astype(np.float32))
        weights = np.sqrt(np.abs(readouts.weights)) * np.clip(5 * (1 - radius), 0, 1)
        used = np.flatnonzero(weights.any(0))
        weights, samples = weights[:, used] * (1.5 / weights.sum() / grid.pixel.prod()), readouts.samples[..., used]
        energy = (power(samples.astype(complex)) * weights).sum() * grid.pixel.prod()
        self._readouts = WeightedData(samples / np.float32(energy**0.5 + 1e-30), readouts.k[:, used], weights)
        self._noise_gain = float(len(maps) * weights.sum() * grid.pixel.prod() / (energy + 1e-60))
        b0_phases = np.broadcast_to(layout.b0_phases, layout.k_errors.shape[:3])[..., used]
        self._layout = Layout(layout.groups, layout.design, layout.k_errors[:, :, used].astype(np.float32), b0_phases)
        self._grid, self._maps, self._count = grid, maps.reshape(len(maps), -1), weights.sum() / weights.max()
        self._shapes = gaussian_process_basis(grid).reshape(N_GAUSSIAN_SHAPES, -1)
        self._map_shapes = self._shapes[: N_GAUSSIAN_SHAPES * free_maps]
        self._emptiness = RIDGE / (brightness.ravel() ** 2 + 0.01)
        y, x = np.indices(grid.shape).reshape(2, -1)
        rows, columns = grid.shape
        self._lags = (y[:, None] - y + rows - 1) * (2 * columns - 1) + x[:, None] - x + columns - 1

    def run(self, fields: Array, terms: Array, misfit: float, steps: int) -> Fitted:
        """From fields [field, shape] and terms [term], which are expected to leave about `misfit`."""
        ends = np.cumsum([fields.size, len(terms)])
        now = np.concatenate([fields.ravel(), terms, np.zeros(2 * len(self._maps) * len(self._map_shapes))])
        ridge = (misfit + 1e-4) * self._emptiness
        state = self._state(now, ends, ridge)
        for _ in range(steps):
            gradient, hessian = self._slopes(state)
            prior = self._prior(state)
            before = state.cost + prior * now @ now
            for damping in (1, 30, 1000, 30000):
                step = np.linalg.solve(hessian + (damping * prior + 1e-7) * np.eye(len(now)), gradient - prior * now)
                trial = self._state(now + step, ends, ridge)
                if (after := trial.cost + prior * (now + step) @ (now + step)) < before:
                    now, state = now + step, trial
                    break
            if after > before - 0.03 * state.misfit:
                break
        picture = CoilMaps((state.maps * state.image).reshape(-1, *self._grid.shape), self._grid)
        fields, terms = now[: ends[0]].reshape(fields.shape), now[ends[0] : ends[1]]
        return Fitted(fields, terms, state.misfit, self._noise_gain, picture)

    def promises(self, fields: Array, terms: Array) -> bool:
        """Whether the slopes alone say that a fit would remove a fair share of the misfit."""
        now = np.concatenate([fields.ravel(), terms])
        state = self._state(now, np.cumsum([fields.size, len(terms)]), 1e-3 * self._emptiness)
        gradient, hessian = self._slopes(state)
        step = np.linalg.solve(hessian + (self._prior(state) + 1e-7) * np.eye(len(now)), gradient)
        return bool(gradient @ step > WORTH_A_FIT * state.misfit)

    def _prior(self, state: _State) -> float:
        return float(DOUBT * (state.misfit + 1e-6) / (2 * self._count * len(self._maps)))

    def _state(self, parameters: Array, ends: Array, ridge: Array) -> _State:
        fields, terms, changes = np.split(parameters, ends)
        readouts, grid = self._layout.moved(self._readouts, terms), self._grid
        phases = self._layout.phases(fields.reshape(-1, N_GAUSSIAN_SHAPES), grid)
        real, imaginary = changes.reshape(2, len(self._maps), len(self._map_shapes)) @ self._map_shapes
        maps = (self._maps + real + 1j * imaginary).astype(np.complex64)
        encoding = Encoding(readouts.k, readouts.weights, grid, phases)
        normals = np.empty((len(phases.maps), *self._lags.shape), np.complex64)
        for group, turn in enumerate(phases.maps.reshape(len(normals), -1)):
            np.multiply(self._point_spread(encoding, group).take(self._lags), turn, out=normals[group])
            normals[group] *= turn.conj()[:, None]
        matrix = normals.sum(0) * (maps.conj().T @ maps) + np.diag(ridge)
        target = (maps.conj() * encoding.adjoint(readouts.samples).reshape(maps.shape)).sum(0)
        image = np.linalg.solve(matrix, target).astype(np.complex64)
        residual = readouts.samples - encoding.forward((maps * image).reshape(-1, *grid.shape))
        misfit = float((power(residual) * encoding.weights).sum())
        return _State(encoding, maps, normals, matrix, image, residual, misfit, misfit + float(ridge @ power(image)))

    def _point_spread(self, encoding: Encoding, group: int) -> Array:
        """By exact sums, since the NUFFT's error would leave the normal matrix indefinite."""
        own = (self._layout.groups == group)[:, None] & (encoding.weights > 0)
        along_y, along_x = (
            phasor(np.outer(encoding.k[own][:, 1 - axis], np.arange(1 - count, count) * 2 * np.pi * pixel))
            for axis, (count, pixel) in enumerate(zip(self._grid.shape, self._grid.pixel, strict=True))
        )
        return np.asarray((along_y.T * encoding.weights[own]) @ along_x)

    def _slopes(self, state: _State) -> tuple[Array, Array]:
        """Minus the gradient, and the Hessian in (fields, terms, real and imaginary changes of the maps)."""
        encoding, maps, layout, n_groups = state.encoding, state.maps, self._layout, len(state.normals)
        coil_images = (maps * state.image).reshape(-1, *self._grid.shape)
        ramps = (-2j * np.pi * self._grid.positions()).astype(np.complex64)
        along = [encoding.forward(coil_images * ramp) for ramp in ramps]
        changes = 1j * layout.b0_phases[:, None] * encoding.forward(coil_images)
        changes += sum(layout.k_errors[:, None, ..., axis] * along[axis] for axis in range(2))
        changes = np.concatenate([changes, state.residual[None]]).astype(np.complex64)  # the residual comes last
        back = (
            encoding.adjoint_terms(changes.reshape(-1, *changes.shape[2:]))
            * np.asarray(encoding.term_maps).conj()[:, None]
        )
        back = back.reshape(n_groups, len(changes), *maps.shape)
        combined = (back * maps.conj()).sum(2)  # [group, term, pixel]

        turned, scaled = 1j * self._shapes * state.image, self._map_shapes * state.image
        overlap = maps.conj().T @ maps
        by_phase = np.array([(normal * overlap) @ turned.T for normal in state.normals])  # [group, pixel, shape]
        by_map = state.normals @ scaled.T
        n_phases, n_maps = n_groups * N_GAUSSIAN_SHAPES, len(maps) * len(scaled)
        phase, term, coil = (
            slice(n_phases),
            slice(n_phases, n_phases + len(changes)),
            slice(n_phases + len(changes), None),
        )
        gram = np.zeros((n_phases + len(changes) + n_maps,) * 2, complex)  # its upper triangle
        for group in range(n_groups):
            own = slice(group * N_GAUSSIAN_SHAPES, (group + 1) * N_GAUSSIAN_SHAPES)
            gram[own, own], gram[own, term] = turned.conj() @ by_phase[group], turned.conj() @ combined[group].T
            gram[own, coil] = np.hstack(list((maps[:, None] * turned).conj() @ by_map[group]))
        flat = changes.reshape(len(changes), -1)
        gram[term, term] = (changes * encoding.weights).reshape(flat.shape).conj() @ flat.T
        gram[term, coil] = (back.sum(0).conj() @ scaled.T).reshape(len(changes), n_maps)
        gram[coil, coil] = np.kron(np.eye(len(maps)), scaled.conj() @ by_map.sum(0))
        gram = np.triu(gram) + np.triu(gram, 1).conj().T
        with_image = np.hstack([*by_phase, combined.sum(0).T, *(maps.conj()[..., None] * by_map.sum(0))])
        reduced = gram - with_image.conj().T @ np.linalg.solve(state.matrix, with_image)

        unit = np.eye(len(gram))
        fields = unit[:, phase] @ np.kron(layout.design, np.eye(N_GAUSSIAN_SHAPES))
        basis = np.hstack([fields, unit[:, term][:, :-1], unit[:, coil], 1j * unit[:, coil]])
        return (basis.conj().T @ gram[:, term][:, -1]).real, (basis.conj().T @ reduced @ basis).real
