"""A stream with random damage gives finite images, or is refused in one clear line."""

import re

import numpy as np
import pytest

from support.paths import ARMS, SPOKES, in_parts, led_to, made, turned
from support.streams import SMALL, stream
from tmussels.engine.data import EpiData
from tmussels.exceptions import InputError
from tmussels.mrd.messages import COUNTERS, GEOMETRY
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.radial import StackScan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCANS = (
    SMALL,
    StackScan(matrix=16, coils=2, spokes=13, slices=4),
    EpiScan(matrix=16, coils=2, ramp_sampling=True, navigators=3, calibration=6),
)
# Readouts in parts, single points, partitions of unequal length, true 3D spokes, and an EPI train under one ADC.
UNUSUAL_SCANS = (
    lambda: in_parts(made(led_to(ARMS[:, ::4], 0, 20)), [40, 90], "segment").set(position=(40, 0, 0)),
    lambda: made([*SPOKES[:, 36:], *(np.indices((5, 5)).reshape(2, -1, 1).transpose(1, 2, 0) - 2.0)]),
    lambda: made([np.insert(arm[: 60 + z * 9], 2, z - 2, 1) for z in range(4) for arm in ARMS[:, ::5]], 4, 4),
    lambda: made(np.insert(turned(np.arange(16.0), 30), 2, np.outer(np.sin(np.arange(30)), np.arange(16)), 2)),
    lambda: made([np.column_stack([16 * np.cos(np.arange(400) * np.pi / 40), np.arange(400) // 40 - 5])]),
)
INTEGER_FIELDS = ("discard_pre", "discard_post", "center_sample", "encoding_space_ref", *COUNTERS.names[:9])
FLOATS = (0, np.nan, np.inf, -1, 1e-38, 3e38)
TEXTS = ("", "0", "-1", "1", "3", "0.001", "1e30", "nan", "x", "300", "65535", "epi")
SETTINGS = ({}, {}, {"spokes": 8}, {"spokes": 9, "stride": 4}, {"angles": "golden"}, {"angles": "uniform360"})


def mutate(scan, rng):
    """Apply one random kind of damage to the headers, the samples or the trajectory."""

    def choose(options):
        return options[rng.integers(len(options))]

    def fill(array):
        array = array.copy()
        array[choose([..., 0, (..., -1), (0, 0)])] = choose(FLOATS)
        return array

    count = len(scan.readouts)
    start = int(rng.integers(count))
    where = choose([slice(None), slice(start, start + 1), slice(start, None), slice(start % 2, None, 2)])
    traced = all(readout.traj is not None for readout in scan.readouts)
    length = choose([1, 2, 9, 20])
    texts = list(re.finditer(r"(?<=>)[^<>\s]+(?=</)", scan.xml))

    def spoil_header():
        text = choose(texts)
        scan.xml = scan.xml[: text.start()] + choose(TEXTS) + scan.xml[text.end() :]

    choose(
        [
            lambda: scan.set(where, **{choose(INTEGER_FIELDS): choose([0, 1, 2, 30, 65535])}),
            lambda: scan.set(where, **{choose(INTEGER_FIELDS): lambda _: rng.integers(choose([2, 65536]))}),
            lambda: scan.set(where, flags=lambda _: 1 << int(rng.integers(32))),
            lambda: scan.set(where, flags=1 << choose([7, 19, 21, 23])),
            lambda: scan.set(where, **{choose((*GEOMETRY, "sample_time_us")): choose(FLOATS)}),
            lambda: scan.change(data=fill, where=where),
            lambda: scan.change(data=lambda data: data[:1], where=where),
            lambda: scan.change(lambda data: data[:, :length], traced and (lambda k: k[:length]), where),
            lambda: scan.change(traj=traced and fill, where=where),
            lambda: scan.change(traj=traced and (lambda k: fill(k[:, [0, 0, -1][:length]])), where=where),
            lambda: scan.change(traj=traced and (lambda k: fill(k[:, [0, -1, 0]] * (1, 1, 0))), where=where),
            lambda: scan.pick(range(start + 1)),
            lambda: scan.pick(rng.integers(count, size=count)),
            spoil_header,
            spoil_header,
        ]
    )()


def mutated(seed):
    """Return a damaged stream and its settings. Negative seeds start from `UNUSUAL_SCANS`."""
    rng = np.random.default_rng(abs(seed))
    if seed < 0:
        scan = UNUSUAL_SCANS[seed % len(UNUSUAL_SCANS)]()
    else:
        scan = stream(SCANS[seed % 3], trajectory=bool(rng.integers(2)), noise_readouts=1, frames=2)
    with np.errstate(all="ignore"):
        for _ in range(rng.integers(1, 4)):
            mutate(scan, rng)
    return scan, SETTINGS[rng.integers(len(SETTINGS))]


QUICK_SEEDS = [*range(-110, -100), *range(15)]
SLOW_SEEDS = [pytest.param(seed, marks=pytest.mark.slow) for seed in (*range(-160, -110), *range(15, 90))]


@pytest.mark.parametrize("seed", QUICK_SEEDS + SLOW_SEEDS)
def test_the_reconstruction_gets_only_finite_values(seed):
    scan, settings = mutated(seed)
    seen = []
    try:
        scan.read(into=seen, **settings)
        assert seen
    except InputError as error:
        assert "\n" not in str(error)
    for item in seen:
        data = item.data
        parts = (data, data.calibration, data.navigators) if isinstance(data, EpiData) else (data,)
        arrays = [value for part in parts if part for value in vars(part).values() if isinstance(value, np.ndarray)]
        assert all(np.isfinite(array).all() for array in arrays)
        assert all(np.isfinite(item.head[name]).all() for name in (*GEOMETRY, "field_of_view"))
        if item.frame.trajectories:
            assert all(len(traj) == scan.readouts[n].data.shape[1] for n, traj, _ in item.frame.trajectories())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("seed", "n_images"),
    [pytest.param(1001, 2, marks=pytest.mark.slow), (1002, 4), pytest.param(1003, 8, marks=pytest.mark.slow)],
)
def test_images_are_finite(seed, n_images):
    scan, settings = mutated(seed)
    images = [frame.image.data for frame in scan.frames(**settings)]
    assert len(images) == n_images
    assert all(np.isfinite(image).all() for image in images)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_damaged_scan_with_ambiguous_angles_is_refused():
    scan, settings = mutated(1000)
    with pytest.raises(InputError, match=r"no trajectory, and the data fit both .*; set angles"):
        list(scan.frames(**settings))
