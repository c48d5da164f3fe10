"""A trajectory is judged by its physics: which axes it has, how far each reaches, and where its middle lies."""

import numpy as np
import pytest

from support.paths import ARMS, ROUND, SPOKES, led_to, made, signal, turned
from support.streams import assert_same
from tmussels.engine.data import KData
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Flag

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NOISE = np.random.default_rng(0).uniform(-1, 1, (200, 500))
DIRECTIONS = np.random.default_rng(0).normal(size=(300, 1, 3))
RADIAL_3D = DIRECTIONS / np.linalg.norm(DIRECTIONS, axis=-1, keepdims=True) * np.arange(0, 16.1, 0.5)[:, None]
NEGLIGIBLE_KZ = {
    "rounding by readout": lambda k, n: 1e-9 * NOISE[n, :1] + 0 * k[:, 0],
    "rounding by sample": lambda k, n: 1e-7 * NOISE[n, : len(k)],
    "cross terms": lambda k, n: 0.02 * k[:, 0],
    "a measured offset": lambda k, n: 0.3 + 0.05 * NOISE[n, 0] + 0.02 * NOISE[n, : len(k)],
    "a spoiler along z": lambda k, n: -np.clip(np.arange(len(k)) - 0.9 * len(k), 0, None),
}


def with_kz(scan, kz):
    for n, readout in enumerate(scan.readouts):
        readout.traj = np.column_stack([readout.traj, kz(readout.traj, n)]).astype(np.float32)
    return scan


@pytest.mark.parametrize("unit", [1, 1 / 32, 2 * np.pi / 0.256])
@pytest.mark.parametrize("k", [ARMS, SPOKES], ids=["spiral", "spokes"])
@pytest.mark.parametrize("name", NEGLIGIBLE_KZ)
def test_a_kz_that_encodes_nothing_is_no_axis(name, k, unit):
    assert_same(with_kz(made(k), NEGLIGIBLE_KZ[name]).change(traj=lambda k: k * unit).only(), KData(signal(k), k))


@pytest.mark.parametrize("rewound", [False, True])
def test_a_measured_kz_still_tells_the_partitions_of_a_stack(rewound):
    scan = made(np.concatenate([ARMS] * 40), lines=4, slices=40).set(line=lambda n: n % 4)
    with_kz(scan, lambda k, n: n // 4 - 20 + (0 if rewound else 0.03 * NOISE[n, 0] + 0.02 * NOISE[n]) + 0 * k[:, 0])
    if rewound:
        scan.change(lambda data: np.pad(data, [(0, 0), (0, 40)], "edge"), lambda k: led_to(k[None], 0, 40)[0])
    frame = scan.read()[0].data
    assert (frame.kind, frame.k.shape, np.diff(frame.kz).tolist()) == ("stack", ARMS.shape, [1] * 39)


@pytest.mark.parametrize("hemisphere", [False, True])
@pytest.mark.parametrize("unit", ["own cycles", "own edge", "shared cycles", "finest edge", "largest matrix", "metre"])
@pytest.mark.parametrize(
    ("slices", "depth"),
    [pytest.param(16, 256, marks=pytest.mark.slow), (16, 128), pytest.param(4, 64, marks=pytest.mark.slow)],
)
def test_the_axes_of_a_volume_may_reach_differently_far(slices, depth, unit, hemisphere):
    k = RADIAL_3D * (1, 1, slices / 32)
    physical = np.array([1, 1, 256 / depth])
    k[..., 2] = abs(k[..., 2]) if hemisphere else k[..., 2]
    factor = {
        "own cycles": 1,
        "own edge": 1 / np.array([32, 32, slices]),
        "shared cycles": physical,
        "finest edge": physical / 32,
        "largest matrix": 1 / 32,
        "metre": physical / 0.256,
    }[unit]
    scan = made(k).change(traj=lambda k: k * factor)
    for space in ("encoded", "recon"):
        scan.space(space, matrix=(32, 32, slices), fov=(256, 256, depth))
    frame = scan.read()[0].data
    assert frame.kind == "volume"
    np.testing.assert_allclose(frame.k, k, atol=1e-3)


@pytest.mark.parametrize("factor", [(1, 1), (1, 2), (1 / 32, 1 / 16), (1 / 32, 1 / 32)])
def test_the_axes_of_a_spiral_may_reach_differently_far(factor):
    k = ARMS * (1, 0.5)
    scan = made(k).change(traj=lambda k: k * factor)
    for space in ("encoded", "recon"):
        scan.space(space, matrix=(32, 16), fov=(256, 128))
    (seen,) = scan.read()
    assert_same(seen.data, KData(signal(k), k))
    assert not seen.warnings


def test_a_plane_in_the_magnets_axes_is_refused_by_name():
    with pytest.raises(InputError, match="read, phase and slice directions"):
        made(ARMS @ [[1, 0, 0], [0, 0.6, 0.8]]).read()


ARMS_TO_TWICE_THE_EDGE = turned(32 * ROUND * np.exp(2j * np.pi * 8 * ROUND), 4)


@pytest.mark.parametrize(
    ("k", "unit", "said"),
    [
        (ARMS_TO_TWICE_THE_EDGE, "auto", "matrix ends at 16"),
        (2 * SPOKES, "fov", "matrix ends at 16"),
        (ARMS_TO_TWICE_THE_EDGE / 32, "auto", "twice"),
    ],
)
def test_a_path_that_ends_at_twice_the_edge_gets_a_warning(k, unit, said):
    assert said in made(k).read(unit=unit)[0].warnings


@pytest.mark.parametrize("k", [ARMS, SPOKES], ids=["spiral", "spokes"])
def test_a_path_that_ends_at_one_and_fits_the_header_gets_no_warning(k):
    assert not made(k).change(traj=lambda k: k / 16).read()[0].warnings


def off_centre(k, body, millimetres=(40, -24), frames=1):
    """The FOV is planned at `millimetres`, and the samples show the body `body` times as far from their middle."""
    scan = made(np.concatenate([k] * frames), len(k)).set(line=lambda n: n % len(k), repetition=lambda n: n // len(k))
    for readout in scan.readouts:
        readout.data *= np.exp(-2j * np.pi * body * readout.traj @ np.divide(millimetres, 256))
    directions = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}
    return scan.set(position=(70, *millimetres), **directions).set(slice(-1, None), flags=Flag.LAST_IN_SLICE)


@pytest.mark.parametrize("sign", ["minus", "plus"])
@pytest.mark.parametrize("setting", ["auto", "unshifted"])
def test_a_shift_that_the_scanner_left_is_made(setting, sign):
    scan = off_centre(ARMS, 1, frames=2).change(data=np.conj if sign == "plus" else None)
    for seen in scan.read(offcentre=setting, sign=sign):
        assert_same(seen.data, KData(signal(ARMS), ARMS))
        assert ("47 mm off the isocentre" in seen.warnings) == (setting == "auto")


@pytest.mark.parametrize(
    ("k", "body", "millimetres", "setting", "warned"),
    [(ARMS, 0, (40, -24), "auto", True), (ARMS, 1, (10, 0), "auto", True), (ARMS, -1, (40, -24), "auto", False),
     (ARMS, 1, (40, -24), "shifted", False), (ARMS, 1, (2, 0), "auto", False), (SPOKES, 1, (40, -24), "auto", False),
     (SPOKES, 1, (40, -24), "unshifted", False)],
)  # fmt: skip
def test_other_samples_are_left_alone_with_a_warning_if_in_doubt(k, body, millimetres, setting, warned):
    scan = off_centre(k, body, millimetres)
    (seen,) = scan.read(offcentre=setting)
    np.testing.assert_array_equal(seen.data.samples, np.stack([readout.data for readout in scan.readouts], 1))
    assert ("isocentre" in seen.warnings) == warned
