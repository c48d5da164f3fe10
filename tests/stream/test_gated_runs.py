"""The settings `cardiac` and `breathing`, from readouts to images and to binned readouts."""

from dataclasses import replace

import numpy as np
import pytest

from support.gating import BREATHS, HEART, SLICE, depth_shown, messages_of, nrmse, stream_of
from support.streams import DELAYS, stream
from tmussels.engine.imaging.bins import image_bins
from tmussels.exceptions import InputError
from tmussels.mrd.attributes import read_attributes
from tmussels.mrd.messages import Readout, Waveform
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.physiology import Physiology, contraction_at
from tmussels.simulator.radial import StackScan
from tmussels.stream.gating.clock import TICK
from tmussels.stream.gating.ecg import Ecg
from tmussels.stream.images.reconstruction import Reconstruction

TICKS_IN_A_DAY = 34_560_000


def images_of(source, messages=None, **settings):
    return [each for each in source.frames(messages, **settings) if isinstance(each, Reconstruction)]


def counters(frames, name):
    return [int(frame.image.head[name]) for frame in frames]


def waveforms():
    return [message for message in messages_of(HEART) if isinstance(message, Waveform)]


def true_phases(count, simulation=HEART):
    return (simulation.physiology.cardiac_position(simulation.seconds()) * count).astype(int)


def gated(source, messages=None, **settings):
    """The frames that the engine is handed. It makes no image of them."""
    with pytest.MonkeyPatch.context() as patch:
        handed = []

        def reconstruct(self, frame):
            handed.append(frame)
            return iter(())

        patch.setattr("tmussels.stream.series_cache.SeriesCache.reconstruct", reconstruct)
        patch.setattr("tmussels.stream.series_cache.SeriesCache.study", lambda *_: None)
        patch.setattr("tmussels.stream.frame_pipeline.FramePipeline._finish_frame", lambda *_: iter(()))
        patch.setattr("tmussels.stream.sorter.Sorter.why_empty", lambda _: "no image was asked for")
        with pytest.raises(InputError, match="no image was asked for"):
            list(source.frames(messages, **settings))
    return handed


@pytest.mark.slow
def test_a_cine_shows_each_phase_with_its_counter_and_trigger_time():
    frames = images_of(stream_of(HEART), cardiac=8)
    middles = (np.arange(8) + 0.5) / 8
    assert counters(frames, "phase") == list(range(8))
    assert counters(frames, "image_index") == list(range(1, 9))
    trigger_times = [TICK * frame.image.head["physiology_time_stamp"][0] for frame in frames]
    assert trigger_times == pytest.approx(middles * 60 / 70, abs=0.02)
    for frame, middle in zip(frames, middles, strict=True):
        assert nrmse(frame.image.data, HEART.truth(contraction_at(middle))) < 0.045
        assert frame.diagnostics.delay.xx == pytest.approx(DELAYS.delay.xx, abs=0.05)
        assert frame.warnings == ()
        assert read_attributes(frame.image.attributes)["tmussels_prior"] == ["bins"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scan", "limit"),
    [(SLICE, 0.05), (StackScan(matrix=32, coils=3, spokes=200, slices=8, acceleration=2, errors=DELAYS), 0.05)],
    ids=["slice", "skipped stack"],
)
def test_the_setting_prior_reaches_gated_images(scan, limit):
    simulation = replace(BREATHS, scan=scan, tr_ms=70 if scan is SLICE else 18)
    frames = images_of(stream_of(simulation), breathing=3, prior="linear")
    assert {frame.diagnostics.fit.prior for frame in frames} == {"linear"}
    n_slices = frames[0].place[1]
    depth, error = depth_shown(frames[2 * n_slices + n_slices // 2].image.data, simulation)
    assert depth == pytest.approx(0.8, abs=0.13)
    assert error < limit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scan", "tr_ms", "limit"),
    [
        (SLICE, 70, 0.06),
        (StackScan(matrix=32, coils=3, spokes=200, slices=4, errors=DELAYS), 25, 0.06),
        (StackScan(matrix=32, coils=3, spokes=200, slices=8, partial_fourier=0.75, errors=DELAYS), 18, 0.06),
        (StackScan(matrix=32, coils=3, spokes=200, slices=8, acceleration=2, errors=DELAYS), 18, 0.06),
        (PathScan(path="spokes", dimensions=3, ordering="golden", matrix=20, coils=3, spokes=900), 24, 0.1),
    ],
    ids=["slice", "stack", "partial stack", "skipped stack", "volume"],
)
def test_breathing_states_run_from_expiration_to_inspiration(scan, tr_ms, limit):
    simulation = replace(BREATHS, scan=scan, tr_ms=tr_ms)
    frames = images_of(stream_of(simulation), breathing=3)
    n_slices = frames[0].place[1]
    assert counters(frames, "repetition") == np.repeat(range(3), n_slices).tolist()
    assert counters(frames, "slice") == list(range(n_slices)) * 3
    middles = frames[n_slices // 2 :: n_slices]
    depths, errors = zip(*(depth_shown(frame.image.data, simulation) for frame in middles), strict=True)
    assert depths == pytest.approx([0, 0.25, 0.8], abs=0.13)
    assert max(errors) < limit


@pytest.mark.slow
def test_more_steps_do_not_spoil_the_states_of_a_skipped_stack(monkeypatch):
    monkeypatch.setattr("tmussels.engine.imaging.bins.CG_STEPS", 20)
    simulation = replace(BREATHS, scan=StackScan(matrix=24, coils=3, spokes=200, slices=8, acceleration=2), tr_ms=18)
    middles = images_of(stream_of(simulation), breathing=3, method="none")[4::8]
    assert max(depth_shown(frame.image.data, simulation)[1] for frame in middles) < 0.06


@pytest.mark.slow
def test_both_settings_give_a_cine_at_end_expiration_with_its_uncorrected_twin():
    both = replace(HEART, scan=replace(SLICE, spokes=900), physiology=Physiology(70, 15), has_ecg=False)
    frames = images_of(stream_of(both), cardiac=6, breathing=1, uncorrected=True)
    assert (counters(frames, "phase"), counters(frames, "repetition")) == (list(range(6)), [0] * 6)
    for phase, frame in enumerate(frames):
        truth = both.truth(contraction_at((phase + 0.5) / 6), 0.03)
        assert nrmse(frame.image.data, truth) < 0.065 < 0.12 < nrmse(frame.uncorrected.data, truth)


@pytest.mark.slow
def test_linear_images_of_a_sum_are_the_sum_of_the_images(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "tmussels.engine.imaging.frame.image_bins", lambda *given: calls.append(given) or image_bins(*given)
    )
    images_of(stream_of(HEART), cardiac=6)
    ((*run, samples, bins, _),) = calls
    added = 0.3 * samples * np.float32(bins.phase == 2)[:, None]

    def departure(allows_prior):
        parts = (samples, added, samples + added)
        one, other, both = (image_bins(*run, part, bins, allows_prior)[0] for part in parts)
        return np.linalg.norm(both - one - other) / np.linalg.norm(other)

    assert departure(allows_prior=False) < 0.01
    assert departure(allows_prior=True) > 0.05


@pytest.mark.parametrize(
    ("simulation", "settings"), [(HEART, {"cardiac": 4}), (BREATHS, {"breathing": 2})], ids=["cardiac", "breathing"]
)
def test_a_body_that_shifts_during_a_gated_run_gets_a_warning(simulation, settings):
    source = stream_of(simulation)
    for readout in source.readouts[180:]:
        readout.data[:] *= np.exp(2j * np.pi * 2 * readout.traj[:, 0])
    frames = images_of(source, method="align", **settings)
    for frame in frames:
        moved, unexplained = frame.warnings
        assert "the subject moved" in moved
        assert "unexplained" in unexplained and "trajectory" not in unexplained


def with_ecg_alone(source):
    return [*waveforms(), *source.set(physiology_time_stamp=0).readouts]


def across_midnight(source):
    return source.set(acquisition_time_stamp=lambda n: (8 * n - 1000) % TICKS_IN_A_DAY).readouts


@pytest.mark.parametrize(
    ("spoil", "source", "agreement"),
    [
        (lambda source: source.readouts, "time stamps", 0.9),
        (across_midnight, "time stamps", 0.9),
        (lambda source: source.set(acquisition_time_stamp=0).readouts, "time stamps", 0.9),
        (with_ecg_alone, "ECG", 0.9),
        (
            lambda source: source.set(physiology_time_stamp=lambda n: 7_000_000 + 8 * n).readouts,
            "centre of k-space",
            0.7,
        ),
        (
            lambda source: source.set(physiology_time_stamp=0, acquisition_time_stamp=0).readouts,
            "centre of k-space",
            0.7,
        ),
    ],
)
def test_triggers_come_from_the_best_source(spoil, source, agreement):
    spoilt = stream_of(HEART)
    (run,) = gated(spoilt, spoil(spoilt), cardiac=8)
    assert run.gated.records[0].source == source
    assert np.mean(run.data.bins.phase == true_phases(8)) > agreement


def test_r_waves_are_found_in_a_lead_and_none_in_noise():
    ecg, noise = Ecg(), Ecg()
    for block in reversed(waveforms()):
        jitter = np.random.default_rng(block.head["time_stamp"]).integers(0, 60, (1, 40), np.uint32)
        ecg.add(Waveform(block.head, 5000 - block.data[:1] + jitter))
        noise.add(Waveform(block.head, jitter))
    found = ecg.triggers(0)
    assert found == pytest.approx(HEART.physiology.triggers(6)[1 : 1 + len(found)], abs=0.006)
    assert (len(found), len(noise.triggers(0))) == (7, 0)


@pytest.mark.parametrize(
    ("cut", "settings"),
    [
        ({"repetition": lambda n: n // 20, "line": lambda n: n % 20}, {}),
        ({"average": lambda n: n // 100, "line": lambda n: n % 100}, {}),
        ({"phase": lambda n: n // 4 % 10, "line": lambda n: n // 40 * 4 + n % 4}, {}),
        ({}, {"spokes": 40, "stride": 20}),
    ],
    ids=["repetitions", "averages", "phases", "a sliding window"],
)
@pytest.mark.parametrize("memory", [1 << 30, 1 << 21], ids=["in memory", "on disk"])
def test_a_run_is_whole_however_it_was_cut_into_frames(cut, settings, memory, monkeypatch):
    (whole,) = gated(stream_of(HEART), cardiac=8)
    monkeypatch.setattr("tmussels.stream.gating.gate.buffer_limit", lambda: memory)
    monkeypatch.setattr("tmussels.stream.gating.gate.HELD_SHARE", 0.02)
    (run,) = gated(stream_of(HEART).set(**cut), cardiac=8, **settings)
    assert np.array_equal(run.data.samples, whole.data.samples)
    assert run.data.k == pytest.approx(whole.data.k)
    assert np.mean(run.data.bins.phase == whole.data.bins.phase) > 0.98  # a spoke may lie on a border


def test_a_slice_is_gated_before_the_scan_ends():
    source = stream_of(replace(HEART, scan=replace(SLICE, matrix=16, spokes=150, slices=3)))
    remaining = iter(source.readouts)
    first = next(iter(source.frames(remaining, cardiac=4, method="none")))
    assert (first.image.head["slice"], len(list(remaining))) == (0, 150)


def test_a_header_that_asks_for_gating_needs_no_setting_and_yields_to_off():
    parameter = "userParameters/userParameterLong"
    texts = {f"{parameter}/name": "RetroGatedImages", f"{parameter}/value": 6}
    assert gated(stream_of(HEART).header(texts))[0].data.bins.shape == (1, 6)
    (plain,) = gated(stream_of(HEART).header(texts), cardiac="off")
    assert plain.data.bins is None
    assert "set cardiac" in plain.gating_warnings[0]


def test_dropped_beats_are_counted():
    source = stream_of(HEART)
    ticks = np.array([readout.head["physiology_time_stamp"][0] for readout in source.readouts], int)
    missed, next_trigger = (np.flatnonzero(np.diff(ticks) < 0) + 1)[2:4]
    source.set(slice(missed, next_trigger), physiology_time_stamp=lambda n: ticks[missed - 1] + 8 * (n + 1))
    (run,) = gated(source, cardiac=8)
    assert run.gating_warnings == ("1 of 6 heartbeats were uneven, and were left out",)
    assert (run.data.bins.phase[missed - 5 : next_trigger] == -1).all()


@pytest.mark.parametrize(
    ("make", "settings", "reason"),
    [
        (lambda: stream(frames=3), {"breathing": 4}, "no cycle"),
        (lambda: stream_of(HEART).pick(range(50)), {"cardiac": 8}, "under 2 whole heartbeats"),
        (lambda: stream_of(HEART).pick(range(120)), {"cardiac": 50}, "too few for 50 images"),
        (lambda: stream(EpiScan(matrix=16, coils=2)), {"cardiac": 8}, "EPI cannot be gated"),
        (lambda: stream(StackScan(matrix=16, coils=2, spokes=21, slices=2)), {"breathing": 2}, "in all partitions"),
    ],
)
def test_a_scan_that_cannot_be_gated_gives_its_plain_images_and_says_why(make, settings, reason):
    plain = images_of(make(), method="none")
    frames = images_of(make(), method="none", **settings)
    assert np.array_equal([frame.image.data for frame in frames], [frame.image.data for frame in plain])
    assert all(reason in " ".join(frame.warnings) for frame in frames)


@pytest.mark.slow
def test_readouts_leave_in_their_order_with_their_bins_and_their_true_trajectory():
    simulation = replace(HEART, scan=replace(SLICE, spokes=30, frames=10))
    sent = messages_of(simulation)
    outputs = list(stream_of(simulation).frames(sent, cardiac=8, output="readouts"))
    messages = [each for each in outputs if not isinstance(each, Reconstruction)]
    assert [(type(each), each.head["scan_counter"]) for each in messages] == [
        (type(each), each.head["scan_counter"]) for each in sent
    ]
    readouts = [each for each in messages if isinstance(each, Readout)]
    assert np.mean([readout.head["idx"]["phase"] for readout in readouts] == true_phases(8)) > 0.9
    true_k = np.concatenate([simulation.scan.true_k(frame) for frame in range(10)])
    assert np.abs(32 * np.array([readout.traj for readout in readouts]) - true_k).max() < 0.05


@pytest.mark.slow
def test_all_partitions_of_an_angle_share_a_state_and_unwanted_readouts_get_the_next_counter():
    simulation = replace(BREATHS, scan=StackScan(matrix=16, coils=3, spokes=200, slices=4), tr_ms=25)
    outputs = stream_of(simulation).frames(breathing=1, output="readouts")
    states = np.array([each.head["idx"]["repetition"] for each in outputs if isinstance(each, Readout)]).reshape(200, 4)
    assert not np.ptp(states, axis=1).any()
    assert np.bincount(states[:, 0]).tolist() == [50, 150]
    assert simulation.physiology.depth(simulation.seconds())[states[:, 0] == 0].max() < 0.1
