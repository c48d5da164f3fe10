"""`output=readouts`: every message goes on in its order, and the imaging readouts are corrected."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from support.paths import ARMS, in_parts, led_to, made
from support.streams import DELAYS, SMALL, Stream, copy_of, difference, stream
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.series import Series
from tmussels.exceptions import InputError
from tmussels.mrd.messages import WAVEFORM_HEAD, Flag, Readout, Waveform
from tmussels.mrd.wire import TruncatedStreamError, encode
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.radial import StackScan
from tmussels.stream.images.reconstruction import Reconstruction

SPOKES = 55
DELAYED = replace(SMALL, spokes=SPOKES, errors=replace(DELAYS, phase=(0.4, -0.2)))
STACK = StackScan(matrix=32, coils=3, spokes=SPOKES, slices=3, errors=DELAYS)
WAVEFORM = Waveform(np.zeros(1, WAVEFORM_HEAD)[0], np.ones((0, 0), np.uint32))


def passed(scan, messages=None, **settings):
    """The messages that leave with `output=readouts`."""
    return [item for item in scan.frames(messages, output="readouts", **settings) if type(item) is not Reconstruction]


def same(found, expected):
    """Whether two lists of messages have the same bytes."""
    return list(map(encode, found)) == list(map(encode, expected))


def flagged(readout, flags):
    copy = copy_of(readout)
    copy.head["flags"] = flags
    return copy


def limit_memory(monkeypatch, n_bytes):
    """Make a small scan spill to disk as a large one does."""
    monkeypatch.setattr("tmussels.stream.readouts.relay.MESSAGES_IN_MEMORY", n_bytes)
    monkeypatch.setattr("tmussels.stream.readouts.relay.CORRECTIONS_IN_MEMORY", n_bytes // 8)


def counting(messages, taken):
    """Yield the messages, and list each one in `taken` as it is read."""
    for message in messages:
        taken.append(message)
        yield message


@pytest.mark.parametrize(
    ("scan", "trajectory", "settings"),
    [
        pytest.param(replace(DELAYED, slices=2, frames=2), True, {}, marks=pytest.mark.slow),
        (DELAYED, False, {}),
        pytest.param(STACK, True, {}, marks=pytest.mark.slow),
        pytest.param(DELAYED, True, {"spokes": 45, "stride": 10}, marks=pytest.mark.slow),
    ],
)
def test_the_readouts_need_no_further_correction(scan, trajectory, settings):
    def images(of, **more):
        return np.array([frame.image.data for frame in of.frames(**settings, **more)])

    raw = stream(scan, trajectory)
    copy = Stream(raw.xml, passed(raw, **settings))
    corrected = images(raw)
    assert difference(images(copy, method="none"), corrected) < 0.03
    assert difference(images(raw, method="none"), corrected) > 0.15


@pytest.mark.parametrize("in_memory", [1 << 30, 20_000])
def test_other_messages_keep_their_place_and_their_bytes(in_memory, monkeypatch, caplog):
    limit_memory(monkeypatch, in_memory)
    monkeypatch.setattr("tmussels.spill.FILE_BYTES", 50_000)
    scan = stream(DELAYED, frames=2, noise_readouts=2)
    sent = list(scan.readouts)
    first = scan.readouts[2]
    sent[30:30] = [WAVEFORM, flagged(first, Flag.NAVIGATOR)]
    sent += [next(stream().frames(method="none")).image, flagged(first, Flag.DUMMY)]
    back = passed(scan, sent)
    others = [0, 1, 30, 31, len(sent) - 2, len(sent) - 1]
    assert [n for n, pair in enumerate(zip(sent, back, strict=True)) if same(pair[:1], pair[1:])] == others
    imaging = [n for n in range(len(sent)) if n not in others]
    assert [back[n].head for n in imaging] == [sent[n].head for n in imaging]
    np.testing.assert_allclose([32 * back[n].traj for n in imaging[:SPOKES]], DELAYED.true_k(), atol=0.05)
    assert "WARNING" not in caplog.text


def test_a_disk_with_no_room_loses_no_readout(monkeypatch, tmp_path):
    scan = stream(DELAYED)
    expected = passed(scan, method="none")
    limit_memory(monkeypatch, 20_000)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    assert len(expected) == len(scan.readouts)
    assert same(passed(scan, method="none"), expected)


@pytest.mark.parametrize(
    "obstacle",
    ["none", "damage", pytest.param("coil scan", marks=pytest.mark.slow), pytest.param("gaps", marks=pytest.mark.slow)],
)
def test_readouts_leave_with_their_frame(obstacle):
    scan = stream(DELAYED, frames=4)
    taken = []
    settings = {"spokes": 40, "stride": SPOKES} if obstacle == "gaps" else {}
    if obstacle == "damage":
        scan.change(data=lambda data: data * np.nan, where=slice(3, 4))
    if obstacle == "coil scan":
        scan.readouts[:0] = [flagged(stream(coils=2).readouts[0], Flag.SURFACE_COIL_SCAN)] * 2
    outputs = scan.frames(counting(scan.readouts, taken), output="readouts", **settings)
    waited = [len(taken) - n for n, _ in enumerate(item for item in outputs if isinstance(item, Readout))]
    assert len(waited) == len(scan.readouts)
    assert max(waited) <= SPOKES + 2


def test_later_frames_make_no_image(monkeypatch):
    solves = []
    real = SenseModel.solve
    monkeypatch.setattr(SenseModel, "solve", lambda *given, **named: solves.append(1) or real(*given, **named))
    list(stream(DELAYED, frames=6).frames())
    with_images = len(solves)
    passed(stream(DELAYED, frames=6))
    assert len(solves) - with_images <= with_images - 5


def test_a_failed_frame_goes_on_unchanged_and_the_next_is_corrected(monkeypatch, caplog):
    real = Series.corrected
    calls = []

    def fails_once(self, frame):
        calls.append(frame)
        if len(calls) == 1:
            raise np.linalg.LinAlgError("singular")
        return real(self, frame)

    monkeypatch.setattr(Series, "corrected", fails_once)
    scan = stream(DELAYED, frames=2)
    back = passed(scan)
    truth = replace(DELAYED, frames=2).true_k(1)
    assert same(back[:SPOKES], scan.readouts[:SPOKES])
    np.testing.assert_allclose([32 * one.traj for one in back[SPOKES:]], truth, atol=0.05)
    assert "the correction failed" in caplog.text


REFUSED = {
    "EPI": lambda: stream(EpiScan(matrix=16, coils=2, frames=2)),
    "multi-slice": lambda: stream().header({"encoding/parallelImaging/multiband/multiband_factor": 2}),
    "spiral": lambda: stream(trajectory=False, frames=3).header({"encoding/trajectory": "spiral"}),
    "different planes": lambda: stream().set(slice_dir=lambda n: (np.sin(n), 0, np.cos(n))),
    "no imaging readouts": lambda: stream().set(flags=Flag.NOISE),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refused_scan_goes_on_unchanged(cause, caplog):
    scan = REFUSED[cause]()
    assert same(passed(scan), scan.readouts)
    assert sum("cannot take this scan" in line and cause in line for line in caplog.messages) == 1


def test_a_cut_stream_loses_nothing():
    scan = stream(DELAYED, frames=2)
    back = []

    def cut():
        yield from scan.readouts[:70]
        raise TruncatedStreamError("cut")

    with pytest.raises(TruncatedStreamError):
        back.extend(item for item in scan.frames(cut(), output="readouts") if isinstance(item, Readout))
    np.testing.assert_allclose([32 * one.traj for one in back[:SPOKES]], DELAYED.true_k(), atol=0.05)
    assert same(back[SPOKES:], scan.readouts[SPOKES:70])


@pytest.mark.slow
def test_what_a_trajectory_cannot_hold_is_said_once(caplog):
    passed(stream(DELAYED, frames=2), method="lowrank")
    assert caplog.text.count("cannot hold the phase maps") == 1


@pytest.mark.slow
def test_memory_stays_flat_behind_a_frame_that_never_ends(monkeypatch):
    limit_memory(monkeypatch, 100_000)
    scan = stream(DELAYED, coils=8)
    used = []

    def long_scan():
        stray = copy_of(scan.readouts[0])
        stray.head["idx"]["slice"] = 9
        yield stray
        for repetition in range(16):
            yield from map(copy_of, scan.set(repetition=repetition).readouts)
            used.append(tracemalloc.get_traced_memory()[0])

    tracemalloc.start()
    try:
        count = sum(isinstance(item, Readout) for item in scan.frames(long_scan(), output="readouts", method="none"))
    finally:
        tracemalloc.stop()
    assert count == 1 + 16 * SPOKES
    assert used[-1] - used[-9] < 0.3 * 8 * SPOKES * scan.readouts[0].data.nbytes


def gridded(readouts):
    """As Gadgetron does it, on the encoded matrix of 64 x 32, and then on square pixels."""
    kx, ky, weights = np.concatenate([one.traj for one in readouts]).T
    along_y, along_x = (np.exp(2j * np.pi * np.outer(np.arange(-n, n, n // 16), k)) for n, k in ((16, ky), (32, kx)))
    data = np.concatenate([one.data for one in readouts], 1) * weights
    return np.linalg.norm((along_y * data[:, None]) @ along_x.T, axis=0)


@pytest.mark.parametrize("sign", ["minus", pytest.param("plus", marks=pytest.mark.slow)])
def test_the_gridding_gets_its_columns_and_counters(sign):
    scan = stream(DELAYED, frames=2).set(line=7, repetition=0).change(data=np.conj if sign == "plus" else None)
    scan.readouts.insert(0, flagged(scan.readouts[0], Flag.DUMMY))
    dummy, *back = passed(scan, downstream="gridding", sign=sign, spokes=SPOKES)
    assert int(dummy.head["flags"]) == Flag.DUMMY | Flag.NOISE
    counters = [one.head["idx"][["kspace_encode_step_1", "repetition"]].item() for one in back]
    assert counters == [(line, frame) for frame in range(2) for line in range(SPOKES)]
    assert np.abs([one.traj[:, :2] for one in back]).max() <= 0.5
    plain = passed(scan, downstream="gridding", sign=sign, spokes=SPOKES, method="none")[1:]
    after, before = (difference(gridded(each[:SPOKES]), DELAYED.truth()) for each in (back, plain))
    assert after < 0.08 < 0.3 < before


@pytest.mark.parametrize(
    ("scan", "settings", "cause"),
    [
        (lambda: stream(STACK), {}, "not stacks"),
        (lambda: stream().limit("kspace_encoding_step_1", 9), {}, "room for 10"),
        (lambda: stream().header({"encoding/trajectory": "cartesian"}), {}, "is cartesian"),
        (stream, {"spokes": 15, "stride": 3}, "cannot overlap"),
    ],
)
def test_what_would_crash_the_gridding_is_kept_from_it(scan, settings, cause):
    scan = scan()
    back = []
    with pytest.raises(InputError, match=cause):
        back.extend(scan.frames([WAVEFORM, *scan.readouts], downstream="gridding", **settings))
    assert [bool(int(one.head["flags"]) & Flag.NOISE) for one in back] == [True] * len(scan.readouts)


def test_parts_and_rewinders_are_weighted_as_the_whole_arms():
    def weights(scan):
        back = passed(scan.limit("kspace_encoding_step_1", 99), downstream="gridding", method="none")
        return np.concatenate([one.traj[:, 2] for one in back]).reshape(len(ARMS), -1)

    whole = weights(made(ARMS))
    parted = weights(in_parts(made(led_to(ARMS, 0, 30)), [200], "segment"))
    assert not parted[:, -25:].any()
    np.testing.assert_allclose(parted[:, : ARMS.shape[1] - 20], whole[:, :-20], atol=0.05 * whole.max())
