"""The operators against direct sums and against sigpy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.arrays import distance, random_complex
from tmussels.cores import quota_cores
from tmussels.engine.algorithms.coil_compression import virtual_coils
from tmussels.engine.algorithms.espirit import CoilMaps, estimate_maps
from tmussels.engine.algorithms.sense import CoilSketch, NormalEquations, Solver, sense, unchanged
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators import fourier
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.grid import Grid, fast_length
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.radial import RadialTrajectory
from tmussels.simulator.radial import RadialScan

NUFFT_ERROR = 3e-3


def explicit_matrix(k, grid, seen):
    """[readout * sample, pixel], where readout s sees the phases seen[s]."""
    waves = np.exp(-2j * np.pi * np.tensordot(k, grid.positions(), 1))
    return (waves * seen[:, None]).reshape(-1, np.prod(grid.shape))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    shape=st.tuples(*[st.integers(12, 25)] * 2) | st.tuples(*[st.integers(10, 13)] * 3),
    height=st.floats(0.6, 1.8),
    n_samples=st.sampled_from([5, 120]),  # few samples take the direct route, many the Toeplitz one
    terms=st.sampled_from(["none", "segments", "mixed"]),
    seed=st.integers(0, 999),
)
def test_forward_adjoint_and_normal_equal_the_direct_sum(shape, height, n_samples, terms, seed):
    rng = np.random.default_rng(seed)
    grid = Grid(shape, (0.9, height, 1.0)[-len(shape) :])
    k = (rng.uniform(-0.5, 0.5, (6, n_samples, len(shape))) / grid.pixel[::-1]).astype(np.float32)
    weights = rng.uniform(0.1, 1, k.shape[:2])
    maps = random_complex(seed, 3, *shape)
    phases = {
        "none": None,
        "segments": PhaseMaps.of_segments(np.arange(6) % 3, maps, grid),
        "mixed": PhaseMaps(random_complex(seed + 1, 6, 3), maps, grid),
    }[terms]
    matrix = explicit_matrix(k, grid, np.tensordot(phases.mixing, maps, 1) if phases else np.ones((6, *shape)))
    weighted_adjoint = matrix.conj().T * weights.ravel() * grid.pixel.prod()
    images = random_complex(seed + 2, 2, *shape)
    samples = random_complex(seed + 3, 2, 6, n_samples)
    encoding = Encoding(k, weights, grid, phases)
    flat = images.reshape(2, -1)

    assert distance(encoding.forward(images).reshape(2, -1), flat @ matrix.T) < NUFFT_ERROR
    assert distance(encoding.adjoint(samples).reshape(2, -1), samples.reshape(2, -1) @ weighted_adjoint.T) < NUFFT_ERROR
    assert distance(encoding.normal(images).reshape(2, -1), flat @ matrix.T @ weighted_adjoint.T) < 2 * NUFFT_ERROR


@pytest.mark.parametrize("shape", [(20, 16), (18, 20, 16)])
def test_the_transforms_are_adjoint_to_rounding(shape):
    grid = Grid(shape, (1.0,) * len(shape))
    k = np.random.default_rng(0).uniform(-8, 8, (300, len(shape)))
    image = random_complex(1, 1, *shape)
    samples = random_complex(2, 1, 300)
    there = np.vdot(samples, fourier.forward(image, k, grid))
    back = np.vdot(fourier.adjoint(samples, k, grid), image)
    assert there == pytest.approx(back, rel=2e-4)


def test_positions_run_from_x_to_z():
    assert Grid((4, 2, 2), (2.0, 1.0, 0.5)).positions()[:, 0, 1, 0].tolist() == [-0.25, 0, -1]


@pytest.mark.parametrize("shape", [(24, 20), (18, 24, 20)])
def test_maps_and_sense_recover_an_object_from_its_direct_sum(shape):
    grid = Grid(shape, (1.0,) * len(shape))
    rng = np.random.default_rng(0)
    r = grid.positions()
    body = np.exp(-((((r - 0.03) ** 2).sum(0) / 0.1) ** 2)) * (1 + r[0] - r[-1])
    maps = np.exp(np.tensordot(rng.normal(0, 1, (3, len(shape), 2)).view(complex)[..., 0], r, 1))
    maps /= np.linalg.norm(maps, axis=0)
    k = (r.reshape(len(shape), -1, shape[-1]).transpose(1, 2, 0) * shape[::-1]).astype(np.float32)
    samples = maps * body
    for axis, count in enumerate(shape, 1):
        waves = np.exp(-2j * np.pi * np.outer(np.arange(count) - count // 2, grid.axis(axis - 1)))
        samples = np.moveaxis(np.tensordot(waves, samples, (1, axis)), 0, axis)
    data = WeightedData(samples.reshape(3, *k.shape[:2]).astype(np.complex64), k, np.ones(k.shape[:2], np.float32))
    found = estimate_maps(data, grid).on(grid)
    assert np.abs((found.conj() * maps).sum(0))[body > 0.2].min() > 0.995
    equations = NormalEquations(Encoding(k, data.weights, grid), data.samples, found)
    image, residual = equations.solve(Solver(lambda x: 0 * x, unchanged, steps=10, tolerance=3e-3))
    assert distance(np.abs(image), body) < 0.01
    assert residual < 0.03


@pytest.fixture(scope="module")
def scan():
    return RadialScan(matrix=48, coils=4, spokes=75, snr=np.inf)


@pytest.fixture(scope="module")
def sigpy():
    """sigpy takes seconds to start, so only the slow tests load it."""
    import sigpy.mri

    return sigpy


@pytest.mark.slow
def test_forward_model_equals_sigpys_sense_operator(scan, sigpy):
    grid = Grid((48, 48), (1.0, 1.0))
    k = scan.k()
    maps = scan.maps()
    image = scan.truth()
    theirs = sigpy.mri.linop.Sense(maps, k[..., ::-1].copy())(image) * 48
    assert distance(Encoding(k, np.ones(k.shape[:2]), grid).forward(maps * image), theirs) < 0.01


@pytest.mark.slow
def test_sense_equals_sigpys(scan, sigpy):
    grid = Grid((48, 48), (1.0, 1.0))
    kdata = scan.acquire()
    maps = scan.maps()
    areas = RadialTrajectory.of(kdata.k).areas(kdata.k)
    ours = sense(Encoding(kdata.k, areas, grid), kdata.samples, maps, ridge=0.1, steps=40, tolerance=1e-5)
    theirs = sigpy.mri.app.SenseRecon(
        kdata.samples / 48, maps, 0.1, areas, coord=kdata.k[..., ::-1].copy(), max_iter=40, show_pbar=False
    ).run()
    assert distance(ours, theirs) < 0.02


@pytest.mark.slow
def test_coil_maps_agree_with_the_true_ones_and_with_sigpys_espirit(scan, sigpy):
    grid = Grid((48, 48), (1.0, 1.0))
    kdata = scan.acquire()
    truth = scan.truth()
    ours = estimate_maps(WeightedData(kdata.samples, kdata.k, RadialTrajectory.of(kdata.k).areas(kdata.k)), grid).on(
        grid
    )
    theirs = sigpy.mri.app.EspiritCalib(sigpy.fft(scan.maps() * truth, axes=(1, 2)), crop=0, show_pbar=False).run()
    inside = np.abs(truth) > 0.2 * np.abs(truth).max()
    for other in (scan.maps(), theirs):
        assert np.abs((ours.conj() * other).sum(0))[inside].min() > 0.995


def test_virtual_coils_whiten_the_noise():
    covariance = RadialScan(coils=5, coupling=0.6).noise_covariance
    matrix = virtual_coils(random_complex(0, 5, 400), covariance).matrix
    whitened = matrix @ covariance @ matrix.conj().T
    assert distance(whitened / whitened[0, 0], np.eye(5)) < 1e-4


def test_a_singular_noise_covariance_is_ignored_with_a_warning():
    coils = virtual_coils(random_complex(0, 3, 400), np.ones((3, 3)))
    assert "not whitened" in coils.warnings[0]
    assert np.isfinite(coils.matrix).all()


def test_fast_lengths():
    assert [fast_length(n) for n in (1, 13, 14, 97, 256, 257)] == [2, 16, 16, 100, 256, 270]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
        ({}, np.inf),
    ],
)
def test_a_containers_cpu_quota_is_read(tmp_path, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert quota_cores(tmp_path) == cores


def test_an_adjoint_in_runs_of_readouts_is_the_whole_one(monkeypatch):
    rng = np.random.default_rng(0)
    k = rng.uniform(-4, 4, (7, 9, 3))
    samples = rng.normal(size=(2, 7, 9)).astype(np.complex64)
    encoding = Encoding(k, rng.uniform(size=(7, 9)), Grid((8, 8, 8), (1.0, 1.0, 1.0)))
    whole = encoding.adjoint(samples)
    monkeypatch.setattr("tmussels.engine.operators.encoding.MOST_POINTS", 20)
    np.testing.assert_allclose(encoding.adjoint(samples), whole, atol=1e-4 * np.abs(whole).max())


@pytest.mark.parametrize("shape", [(8, 8, 8), (7, 10, 9)])
def test_a_large_volume_is_solved_in_pieces_to_the_same_image(monkeypatch, shape):
    rng = np.random.default_rng(0)
    grid = Grid(shape, (1.0, 1.0, 1.0))
    k = rng.uniform(-3.5, 3.5, (60, 20, 3)).astype(np.float32)
    weights = np.full((60, 20), 7**3 / 1200, np.float32)
    channels = random_complex(0, 4, 60, 20)
    factors = fourier.phasor(rng.normal(size=(60, 20)))
    coils = virtual_coils(channels, None, most=3)
    model = SenseModel(grid, grid, coils, CoilMaps(random_complex(1, 3, *shape), grid), np.full(3, 1e-4))
    whole, whole_fit = model.solve(Encoding(k, weights, grid), channels, factors)
    monkeypatch.setattr(fourier, "LARGE_VOLUME", 100)
    monkeypatch.setattr(fourier, "SHARED_VALUES", 100)
    monkeypatch.setattr(fourier, "CACHE_PIXELS", 100)
    monkeypatch.setattr("tmussels.engine.algorithms.coil_compression.BATCH_VALUES", 1000)
    in_pieces, fit = model.solve(Encoding(k, weights, grid), channels, factors)
    assert distance(in_pieces, whole) < 0.03
    assert fit.residual == pytest.approx(whole_fit.residual, rel=0.01)


def test_a_sketch_of_the_coils_ends_a_solve_as_well_as_all_do():
    rng = np.random.default_rng(0)
    grid = Grid((12, 12, 12), (1.0, 1.0, 1.0))
    k = rng.uniform(-6, 6, (200, 30, 3)).astype(np.float32)
    encoding = Encoding(k, np.full((200, 30), 12**3 / 6000, np.float32), grid)
    maps = np.exp(2j * np.tensordot(rng.normal(size=(6, 3)), grid.positions(), 1)).astype(np.complex64) / 6**0.5
    truth = np.exp(-20 * (grid.positions() ** 2).sum(0)).astype(np.complex64)
    samples = encoding.forward(maps * truth)
    samples += 0.05 * samples.std() * random_complex(1, *samples.shape)
    equations = NormalEquations(encoding, samples, maps)
    solver = Solver(lambda x: 0.001 * x, unchanged, steps=30, tolerance=0.01)
    sketch = CoilSketch.of(maps)
    assert sketch.n_coils < len(maps)
    exact, exact_misfit = equations.solve(replace(solver, tolerance=1e-4))
    image, misfit = equations.solve_ending_in_sketch(solver, sketch)
    assert distance(image, exact) < 2 * solver.tolerance
    assert misfit == pytest.approx(exact_misfit, rel=0.05)


def test_the_density_shows_where_samples_bunch():
    grid = Grid((8, 12, 14), (1.0, 1.0, 1.0))
    lattice = np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in grid.shape), indexing="ij")[::-1], -1)
    weights = np.ones(grid.shape, np.float32)
    weights[4 + 1, 6 - 2, 7 + 3] = 9
    density = Encoding(lattice.reshape(8, -1, 3).astype(np.float32), weights.reshape(8, -1), grid).density()
    assert np.unravel_index(density.argmax(), grid.shape) == (1, 12 - 2, 3)
    assert density.mean() == pytest.approx(weights.mean(), rel=0.02)


def test_a_plan_that_is_held_keeps_its_points_while_others_are_reused():
    grid = Grid((12, 10), (1.0, 1.0))
    image = random_complex(0, 1, 12, 10)
    first, second = np.random.default_rng(0).uniform(-5, 5, (2, 1, 40, 2)).astype(np.float32)
    held = fourier.Planned(first[0], grid)
    for k in (first, second):
        exact = explicit_matrix(k, grid, np.ones((1, 12, 10))) @ image.ravel()
        assert distance(fourier.forward(image, k, grid).ravel(), exact) < NUFFT_ERROR
    assert distance(held.forward(image[0]), fourier.forward(image, first, grid).ravel()) < 1e-5


def test_a_planned_transform_in_pieces_equals_the_whole(monkeypatch):
    monkeypatch.setattr(fourier, "PIECE_SAMPLES", 100)
    rng = np.random.default_rng(0)
    grid = Grid((8, 10), (1.0, 1.0))
    k = rng.uniform(-4, 4, (901, 2)).astype(np.float32)
    image = (rng.normal(size=grid.shape) + 1j * rng.normal(size=grid.shape)).astype(np.complex64)
    planned = fourier.Planned(k, grid)
    samples = fourier.forward(image[None], k, grid)
    assert len(planned._pieces) == 8
    assert distance(planned.forward(image), samples[0]) < 1e-5
    assert distance(planned.adjoint(samples[0]), fourier.adjoint(samples, k, grid)[0]) < 1e-5
