"""Readouts that come in parts, run on past the image data, differ in length, or are no image data at all."""

import re

import numpy as np
import pytest

from support.paths import ARMS, ROUND, SPOKES, in_parts, led_to, made, signal, turned
from support.streams import assert_same, copy_of, stream
from tmussels.engine.data import KData
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Flag
from tmussels.simulator.epi import EpiScan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

HALVES = SPOKES[:, 32:]
BALL = np.random.default_rng(0).normal(size=(400, 1, 3))
BALL = BALL / np.linalg.norm(BALL, axis=-1, keepdims=True) * np.arange(0, 16, 0.5)[:, None]


def assert_read(scan, k, warning="", **settings):
    """Check that the first frame holds the readouts along `k`, and carries `warning`, or none if that is empty."""
    seen = scan.read(**settings)[0]
    assert_same(seen.data, KData(signal(k), k))
    assert warning in seen.warnings and bool(warning) == bool(seen.warnings)


@pytest.mark.parametrize("counter", ["segment", "set", "line", None])
@pytest.mark.parametrize("k", [ARMS, ARMS[:, ::-1], ARMS[:1], SPOKES], ids=["out", "in", "one arm", "spokes"])
def test_parts_are_joined_however_they_are_counted(k, counter):
    assert_read(in_parts(made(k), [20, 45], counter), k)


def test_the_halves_of_a_spoke_are_joined_by_their_segment():
    assert_read(in_parts(made(SPOKES), [32], "segment"), SPOKES)


def test_shots_that_rest_at_the_centre_are_not_joined_by_their_segment():
    k = np.pad(led_to(ARMS, 0, 30), [(0, 0), (2, 0), (0, 0)])
    k[:, 2] = k[:, 3] / 3
    assert len(made(k).set(line=0, segment=lambda n: n).only().k) == 4


def test_a_series_in_parts_leaves_with_its_last_part():
    scan = made(np.concatenate([ARMS] * 3), lines=4).set(line=lambda n: n % 4, repetition=lambda n: n // 4)
    seen = in_parts(scan.set(slice(3, None, 4), flags=Flag.LAST_IN_SLICE), [100], "segment").read()
    assert [item.after for item in seen] == [8, 16, 24]


def test_a_pause_between_parts_is_bridged():
    scan = in_parts(made(ARMS), [200], "segment").set(slice(0, None, 2), discard_post=3)
    (seen,) = scan.change(data=lambda data: data * (np.arange(200) < 197), where=slice(0, None, 2)).read()
    np.testing.assert_allclose(seen.data.k, ARMS, atol=0.01)
    assert np.linalg.norm((seen.data.samples - signal(ARMS))[..., 197:200]) < 0.1 * np.linalg.norm(
        signal(ARMS)[..., 197:200]
    )
    assert "3 samples are missing" in seen.warnings


def petals(count):
    time = np.linspace(0, count * np.pi, 100 * count, endpoint=False)
    return 16 * np.sin(time) * np.exp(0.7j * time)


WHOLE = {
    "petals in a row": petals(9).reshape(9, -1),
    "rosettes": np.outer(np.exp(1j * np.arange(3)), petals(5)),
    "out and in": np.concatenate(
        [ARMS @ [1, 1j], (ARMS[:, ::-1] @ [1, 1j]).conj() * (ARMS[:, -1:] @ [1, 1j] / 16) ** 2], 1
    ),
    "spokes to and fro": (SPOKES[0] @ [1, 1j]) * np.exp(1j * (np.pi + 0.03) * np.arange(105))[:, None],
    "barely curved": np.outer(np.exp(2j * np.arange(40)), np.arange(64) / 4 * np.exp(1j * np.arange(64) / 100)),
    "an early start": np.pad(HALVES @ [1, 1j], [(0, 0), (12, 0)]),
}


@pytest.mark.parametrize("name", WHOLE)
def test_whole_readouts_are_neither_joined_nor_cut(name):
    k = np.stack([WHOLE[name].real, WHOLE[name].imag], -1)
    assert_read(made(k), k)


@pytest.mark.parametrize("inwards", [False, True])
@pytest.mark.parametrize("samples", [30, 400])
@pytest.mark.parametrize(
    ("k", "to"),
    [(ARMS, 0), (ARMS, -1), (ARMS, 0.5), (ARMS, 2), (HALVES, 0), pytest.param(BALL, 0, marks=pytest.mark.slow)],
)
def test_a_rewinder_a_spoiler_or_a_prephaser_is_cut_off(k, to, samples, inwards):
    way = -1 if inwards and k is ARMS else 1
    seen = made(led_to(k, to, samples)[:, ::way]).read()[0]
    kept = seen.data.k[:, ::way]
    assert abs(kept.shape[1] - k.shape[1]) <= 2
    np.testing.assert_allclose(kept[:, :30], k[:, :30], atol=1e-3)
    assert "a rewinder" in seen.warnings


def test_a_rewinder_that_curves_back_is_cut_at_the_farthest_point():
    back = ARMS[0, -1] @ [1, 1j] * np.linspace(1, 0, 60)[1:] * np.exp(1j * np.linspace(0, 1, 60)[1:])
    assert_read(made(turned(np.append(ARMS[0] @ [1, 1j], back), 4)), ARMS, "59 samples")


def test_a_spoke_is_freed_of_its_prephaser_and_its_rewinder():
    assert_read(made(led_to(led_to(SPOKES, 0, 20)[:, ::-1], 0, 20)[:, ::-1]), SPOKES, "40 samples")


def test_sliding_windows_trim_a_readout_once_and_all_say_so():
    seen = made(led_to(np.concatenate([ARMS, -ARMS[..., ::-1]]), 0, 30)).read(spokes=4, stride=2)
    assert [(item.data.k.shape, "30 samples" in item.warnings) for item in seen] == [(ARMS.shape, True)] * 3


@pytest.mark.parametrize(("ends", "value"), [((0, 1), 0), ((0, 40), 0), ((0, 5), np.nan), ((5, 0), 0), ((5, 5), 0)])
def test_filler_is_cut_off(ends, value):
    scan = made(SPOKES).change(
        lambda data: np.pad(data, [(0, 0), ends], "edge"), lambda k: np.pad(k, [ends, (0, 0)], constant_values=value)
    )
    assert_read(scan, SPOKES, f"{sum(ends)} samples of a readout were left out, whose trajectory is only filler")


@pytest.mark.parametrize("inwards", [False, True])
def test_short_arms_stay_longer_at_their_outer_end(inwards):
    way = -1 if inwards else 1
    k = ARMS.copy()
    k[1::2, 250:] = k[1::2, 249:250]
    assert_read(made([arm[: 250 if n % 2 else None][::way] for n, arm in enumerate(ARMS)]), k[:, ::way])


def test_spokes_of_two_lengths_become_a_path_and_lose_nothing():
    frame = made([spoke[n % 2 * 20 :] for n, spoke in enumerate(SPOKES)]).only()
    assert (frame.kind, frame.k.shape) == ("path", SPOKES.shape)


@pytest.mark.parametrize("trajectory", [True, False])
def test_a_slightly_longer_spoke_is_not_cut_in_silence(trajectory):
    scan = stream(trajectory=trajectory)
    expected = stream().only()
    scan.change(lambda data: np.pad(data, [(0, 0), (0, 2)], "edge"), where=slice(4, 5))
    if trajectory:
        scan.change(traj=lambda k: np.pad(k, [(0, 2), (0, 0)], "edge"), where=slice(4, 5))
    else:
        scan.set(slice(4, 5), center_sample=32)
    (seen,) = scan.read(angles="golden")
    assert_same(seen.data, expected)
    assert "2 samples were cut off" in seen.warnings


def stack(partitions):
    scan = made([arm for arms in partitions for arm in arms], lines=8, slices=len(partitions))
    counters = [(z, n) for z, arms in enumerate(partitions) for n in range(len(arms))]
    return scan.set(partition=lambda n: counters[n][0], line=lambda n: counters[n][1])


def test_partitions_with_fewer_arms_repeat_theirs():
    dense = turned(ARMS[0] @ [1, 1j], 8)
    frame = stack([ARMS, dense, dense, ARMS]).read()[0].data
    k = np.array([np.concatenate([ARMS, ARMS]), dense, dense, np.concatenate([ARMS, ARMS])])
    assert_same(frame, KData(np.array([signal(each) for each in k]), k))


def test_partitions_whose_arms_end_alike_keep_their_own():
    other = turned(16 * ROUND * np.exp(2j * np.pi * 8 * ROUND), 4)
    np.testing.assert_allclose(stack([ARMS, other, ARMS]).read()[0].data.k, [ARMS, other, ARMS], atol=1e-3)


def with_spectra(scan, where, traced, length=512, **counters):
    spectra = [copy_of(scan.readouts[0]) for _ in range(30)]
    for n, spectrum in enumerate(spectra):
        spectrum.data = np.outer([1, 2j, 3], np.exp((0.1j - 0.005) * np.arange(length))).astype(np.complex64)
        spectrum.traj = np.zeros((length, 2), np.float32) if traced else None
        for name, value in {"kspace_encode_step_1": n, **counters}.items():
            spectrum.head["idx"][name] = value
    scan.readouts[where:where] = spectra
    return scan


@pytest.mark.parametrize("counters", [{}, {"contrast": 1}])
@pytest.mark.parametrize("length", [len(ROUND), pytest.param(2048, marks=pytest.mark.slow)])
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("where", [0, 4])
def test_spectra_are_left_out(where, traced, length, counters, caplog):
    assert_same(with_spectra(made(ARMS), where, traced, length, **counters).only(), KData(signal(ARMS), ARMS))
    assert re.search("readouts were left out.*(spectr|far longer)", caplog.text)


@pytest.mark.parametrize("length", [100, 512])
def test_spectra_are_not_taken_for_spokes_with_no_trajectory(length, caplog):
    scan = with_spectra(stream(trajectory=False), 21, False, length)
    assert_same(scan.only(angles="golden"), stream().only())
    assert "readouts were left out" in caplog.text


@pytest.mark.parametrize(
    "line", [pytest.param(lambda n: n, marks=pytest.mark.slow), lambda n: n * bool(n % 10)], ids=["counted", "line 0"]
)
def test_repeated_navigator_spokes_count_once(line):
    k = BALL.copy()
    k[::10] = np.outer(np.arange(0, 16, 0.5), [0, 0, 1])
    assert len(made(k).set(line=line).read()) == 32
    assert_read(made(k).set(line=line), k[(np.arange(400) % 10 > 0) | (np.arange(400) == 0)], "39 readouts")


def test_spokes_that_all_repeat_are_no_navigators():
    k = np.concatenate([SPOKES] * 5)
    assert_read(made(k), k)


def test_a_navigator_along_z_makes_no_volume_of_a_plane():
    k = np.insert(np.pad(SPOKES, [(0, 0), (0, 0), (0, 1)]), [0, 7, 14], np.outer(SPOKES[0, :, 0], [0, 0, 1]), 0)
    assert_read(made(k), SPOKES, "3 readouts")


def grid(n_axes, radius):
    points = np.indices((9,) * n_axes).reshape(n_axes, -1).T - 4.0
    return list(points[np.linalg.norm(points, axis=1) < radius, None])


@pytest.mark.parametrize("sign", ["minus", "plus"])
@pytest.mark.parametrize(
    "k", [turned(np.arange(0, 16, 0.5), 100), pytest.param(BALL, marks=pytest.mark.slow)], ids=["plane", "volume"]
)
def test_single_points_fill_the_centre(k, sign):
    scan = made([*grid(k.shape[-1], 3), *k[:, 6:]]).change(data=np.conj if sign == "plus" else None)
    seen = scan.read(sign=sign)[0]
    np.testing.assert_allclose(seen.data.k, k, atol=1e-3)
    assert np.linalg.norm(seen.data.samples - signal(k)) < 0.03 * np.linalg.norm(signal(k))
    assert not seen.warnings


def test_too_few_single_points_are_left_out():
    seen = made([*BALL[:, 6:], *grid(3, 0.5)]).read()[0]
    assert seen.data.k.shape == BALL[:, 6:].shape
    assert "fill no gap" in seen.warnings and "central 3.0 cycles" in seen.warnings


@pytest.mark.parametrize("shots", [1, 2])
@pytest.mark.parametrize("parts", [[], [300, 600]])
def test_a_train_under_one_adc_is_parted_into_its_lines(parts, shots):
    kx = -16 * np.cos(np.linspace(0, np.pi, 81)[:-1])
    ky = np.arange(-16.0, 16).reshape(-1, shots).T
    blip = np.clip(np.arange(80) - 76, 0, None) / 4 * shots
    trains = [np.concatenate([np.column_stack([kx * (-1) ** n, y + blip]) for n, y in enumerate(own)]) for own in ky]
    (seen,) = in_parts(made(trains), parts, "set").read()
    assert seen.data.kind == "epi" and "between the lines" in seen.warnings
    np.testing.assert_allclose(seen.data.ky, ky.ravel(), atol=1e-3)
    np.testing.assert_allclose(seen.data.samples, signal(seen.data.k), atol=1e-4)
    assert seen.data.shots.tolist() == np.arange(shots).repeat(32 // shots).tolist()


def test_lines_with_no_phase_encoding_are_refused_by_name():
    scan = stream(EpiScan(matrix=32, coils=3), True).change(traj=lambda k: k * (1, 0))
    for n, readout in enumerate(scan.readouts):
        readout.data = scan.readouts[16 + n % 2].data
    with pytest.raises(InputError, match="no phase encoding"):
        scan.read()


@pytest.mark.parametrize("flags", [0, Flag.LAST_IN_SLICE])
@pytest.mark.parametrize("slices_inside", [False, True])
def test_a_header_of_one_line_does_not_make_a_frame_of_each_arm(slices_inside, flags):
    order = sorted(np.ndindex(3, 4), key=lambda place: place[::-1] if slices_inside else place)
    scan = made([ARMS[arm] for _, arm in order], lines=1)
    seen = scan.set(slice=lambda n: order[n][0], line=lambda n: order[n][1], flags=flags).read()
    assert [(item.head["slice"], len(item.data.k)) for item in seen] == [(0, 4), (1, 4), (2, 4)]


@pytest.mark.parametrize("signs", [{"repetition": lambda n: n}, {"flags": Flag.LAST_IN_SLICE}])
def test_single_shots_are_frames_and_leave_at_once_from_the_second_on(signs):
    seen = made(ARMS, lines=1).set(line=0, **signs).read()
    assert [(len(item.data.k), item.after) for item in seen] == [(1, 2), (1, 2), (1, 3), (1, 4)]
