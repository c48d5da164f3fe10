"""Where frames end, and when their images leave."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from support.streams import SMALL, Stream, assert_same, copy_of, stream
from tmussels.engine.data import KData
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Flag

SERIES = replace(SMALL, frames=3)
RUN = KData(
    np.concatenate([SERIES.acquire(frame).samples for frame in range(3)], 1),
    np.concatenate([SERIES.k(frame) for frame in range(3)]),
)
LINES = "kspace_encoding_step_1"


def assert_frames_start_at(seen, starts, length=21):
    """Check that the frames hold the spokes of `RUN` from `starts` on, and that their image indices differ."""
    assert len(seen) == len(starts)
    for item, start in zip(seen, starts, strict=True):
        assert_same(item.data, KData(RUN.samples[:, start : start + length], RUN.k[start : start + length]))
    assert len({int(item.head["image_index"]) for item in seen}) == len(seen)


def test_each_image_leaves_with_its_last_readout():
    seen = stream(SERIES).read()
    assert_frames_start_at(seen, [0, 21, 42])
    assert [item.after for item in seen] == [21, 42, 63]


def test_without_flags_the_limits_are_believed_once_they_have_proved_right():
    assert [item.after for item in stream(SERIES).set(flags=0).read()] == [22, 42, 63]


FAULTS = {
    "no flags": lambda scan: scan.set(flags=0),
    "flags on every readout": lambda scan: scan.set(flags=Flag.LAST_IN_SLICE),
    "early flags": lambda scan: scan.set(slice(9, None, 21), flags=Flag.LAST_IN_SLICE),
    "only early flags": lambda scan: scan.set(flags=0).set(slice(19, None, 21), flags=Flag.LAST_IN_SLICE),
    "end of measurement on every frame": lambda scan: scan.set(slice(20, None, 21), flags=Flag.LAST_IN_MEASUREMENT),
    "no limits": lambda scan: scan.header({"encoding/encodingLimits": None}),
    "limit one too high": lambda scan: scan.limit(LINES, 21),
    "limit far too high": lambda scan: scan.limit(LINES, 127),
    "limit too low": lambda scan: scan.limit(LINES, 9),
    "limit too low and no flags": lambda scan: scan.limit(LINES, 9).set(flags=0),
    "other limits too high": lambda scan: scan.limit("average", 3).limit("slice", 2).limit("segment", 4),
    "no repetition counter": lambda scan: scan.set(repetition=0),
    "only the line counter": lambda scan: scan.set(repetition=0, flags=0).limit(LINES, 0),
    "only flags": lambda scan: scan.set(repetition=0, line=0).limit(LINES, 0),
    "only start flags": lambda scan: scan.set(repetition=0, line=lambda n: n, flags=0).set(
        slice(0, None, 21), flags=Flag.FIRST_IN_SLICE
    ),
    "only the limits": lambda scan: scan.set(repetition=0, line=0, flags=0),
    "only the repetition": lambda scan: scan.set(line=0, flags=0),
    "line counter runs on and wraps": lambda scan: scan.set(line=lambda n: (65510 + n) % 65536, flags=0),
    "repetition wraps": lambda scan: scan.set(repetition=lambda n: (65535 + n // 21) % 65536),
    "segments": lambda scan: scan.set(segment=lambda n: n % 21 // 7),
    "unknown encoding": lambda scan: scan.set(encoding_space_ref=1),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_frames_survive_wrong_flags_limits_and_counters(fault):
    assert_frames_start_at(FAULTS[fault](stream(SERIES)).read(), [0, 21, 42])


def test_a_short_last_frame():
    assert [len(item.data.k) for item in stream(SERIES).pick(range(50)).read()] == [21, 21, 8]


def test_a_stray_last_readout_is_left_out(caplog):
    assert_frames_start_at(stream(SERIES).pick(range(43)).read(), [0, 21])
    assert "left out" in caplog.text


def looped(order, counter):
    """Two frames under each of two values of a counter, whose data are told apart by a factor."""
    source = stream(SERIES)
    readouts = []
    sizes = {"spoke": 21, "other": 2, "frame": 2}
    for indices in itertools.product(*(range(sizes[name]) for name in order)):
        at = dict(zip(order, indices, strict=True))
        readout = copy_of(source.readouts[21 * at["frame"] + at["spoke"]])
        readout.data *= 1 + 2 * at["other"]
        readout.head["idx"][counter] = at["other"]
        readouts.append(readout)
    return Stream(source.xml, readouts).limit(counter, 1).limit("repetition", 1)


ORDERS = list(itertools.permutations(["spoke", "other", "frame"]))


@pytest.mark.parametrize("flags", [True, False])
@pytest.mark.parametrize("order", ORDERS, ids="-".join)
@pytest.mark.parametrize("counter", ["slice", "contrast", "phase", "set"])
def test_any_loop_order(counter, order, flags):
    scan = looped(order, counter)
    seen = (scan if flags else scan.set(flags=0)).read()
    assert sorted((item.head["repetition"], item.head[counter]) for item in seen) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    for item in seen:
        clean = SERIES.acquire(int(item.head["repetition"]))
        assert_same(item.data, replace(clean, samples=clean.samples * (1 + 2 * int(item.head[counter]))))
    assert sorted(item.head["image_index"] for item in seen) == [1, 2, 3, 4]


@pytest.mark.parametrize("trajectory", [True, False])
@pytest.mark.parametrize("order", [order for order in ORDERS if order != ("other", "frame", "spoke")], ids="-".join)
def test_averages_are_merged(order, trajectory):
    scan = looped(order, "average")
    if not trajectory:
        for readout in scan.readouts:
            readout.traj = None
            readout.head["idx"]["kspace_encode_step_1"] += 21 * readout.head["idx"]["repetition"]
    seen = scan.read(angles="golden@line")
    assert [item.head["repetition"] for item in seen] == [0, 1]
    for frame, item in enumerate(seen):
        clean = SERIES.acquire(frame)
        assert_same(item.data, replace(clean, samples=2 * clean.samples))


def test_slices_that_differ_only_in_position_are_not_mixed():
    scan = stream(SERIES).set(flags=0, repetition=0, line=lambda n: n, position=lambda n: (0, 0, 10 * (n // 21)))
    assert_frames_start_at(scan.read(), [0, 21, 42])


@pytest.mark.parametrize("damage", [{"position": (0, 1e9, 0)}, {"slice_dir": (7, 0, 0)}])
def test_one_damaged_plane_does_not_split_a_frame(damage):
    assert_frames_start_at(stream(SERIES).set(slice(30, 31), **damage).read(), [0, 21, 42])
    assert [len(item.data.k) for item in stream(SERIES).set(slice(1), **damage).read()] == [20, 21, 21]


def test_echoes_leave_in_order_when_only_the_last_is_flagged():
    seen = looped(["frame", "spoke", "other"], "contrast").set(slice(0, None, 2), flags=0).read()
    assert [(item.head["contrast"], item.after) for item in seen] == [(0, 42), (1, 42), (0, 84), (1, 84)]


def test_spokes_in_different_planes_are_refused():
    with pytest.raises(InputError, match="true 3D needs a trajectory"):
        stream().set(slice_dir=lambda n: (0, np.sin(n), np.cos(n))).read()


@pytest.mark.parametrize(
    ("spokes", "stride", "starts"), [(9, None, range(0, 63, 9)), (30, 11, [0, 11, 22, 33]), (10, 25, [0, 25, 50])]
)
def test_spokes_and_stride_cut_a_run(spokes, stride, starts):
    seen = stream(SERIES).read(spokes=spokes, stride=stride)
    assert_frames_start_at(seen, starts, spokes)
    assert [item.after for item in seen] == [start + spokes for start in starts]
    assert [item.head["repetition"] for item in seen] == list(range(len(starts)))
    assert [item.data.repeated for item in seen[:2]] == [0, max(spokes - (stride or spokes), 0)]


def test_the_rest_of_a_run_is_a_short_frame():
    seen = stream(SERIES).read(spokes=25)
    assert_frames_start_at(seen, [0, 25, 50], 25)
    assert "only 13 of 25" in seen[-1].warnings


def test_a_run_shorter_than_spokes_gives_one_frame():
    assert_frames_start_at(stream(SERIES).read(spokes=100, stride=10), [0], 63)


def test_stride_alone_takes_the_length_from_the_header():
    assert_frames_start_at(stream(SERIES).read(stride=14), [0, 14, 28, 42])
    with pytest.raises(InputError, match="set spokes"):
        stream(SERIES).limit(LINES, 0).read(stride=14)


def test_each_slice_is_cut_alone():
    seen = looped(["frame", "spoke", "other"], "slice").read(spokes=14)
    assert [item.head["slice"] for item in seen] == [0, 1] * 3
    assert_frames_start_at(seen[::2], [0, 14, 28], 14)


def breaking(readouts):
    yield from readouts
    raise ConnectionError("cut")


@pytest.mark.parametrize(
    ("count", "flags", "settings", "starts"),
    [(50, True, {}, [0, 21]), (21, False, {}, [0]), (50, False, {"spokes": 21}, [0, 21]), (10, True, {}, [])],
)
def test_a_cut_stream_delivers_its_complete_frames_and_then_the_cause(count, flags, settings, starts):
    scan = stream(SERIES) if flags else stream(SERIES).set(flags=0)
    seen = []
    with pytest.raises(ConnectionError, match="cut"):
        scan.read(breaking(scan.readouts[:count]), into=seen, **settings)
    assert_frames_start_at(seen, starts)


def test_buffered_data_are_limited(monkeypatch):
    monkeypatch.setattr("tmussels.stream.binning.frame_ends.buffer_limit", lambda: 100_000)
    scan = stream(SERIES).set(flags=0, repetition=0, line=lambda n: n)
    with pytest.raises(InputError, match=r"limit.*set spokes"):
        scan.read()
    assert len(scan.read(spokes=21)) == 3


def test_open_frames_are_limited(monkeypatch):
    monkeypatch.setattr("tmussels.stream.binning.frame_ends.MAX_OPEN_FRAMES", 10)
    with pytest.raises(InputError, match="over 10 frames"):
        stream().set(slice=lambda n: n).read()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"spokes": 10, "stride": 5}])
def test_memory_does_not_grow_with_the_frames(settings):
    scan = stream(spokes=5)
    sizes = []

    class MemoryRecorder(list):
        def append(self, seen):
            if seen.head["repetition"] in (20, 60):
                sizes.append(tracemalloc.get_traced_memory()[0])

    def messages():
        for frame in range(65):
            yield from map(copy_of, scan.set(repetition=frame).readouts)

    tracemalloc.start()
    try:
        scan.read(messages(), into=MemoryRecorder(), **settings)
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 40 * 2000  # a frame's readouts take 13,000 bytes
