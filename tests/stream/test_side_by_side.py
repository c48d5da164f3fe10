"""Frames that run side by side give what they give one after another, and a failure anywhere ends the scan."""

import threading
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from support.cores import on_cores
from support.streams import DELAYS, SMALL, stream
from tmussels.cores import CORES
from tmussels.engine import series
from tmussels.engine.checkpoint import Checkpoint
from tmussels.engine.estimators.girf.scan_girf import ScanGirf
from tmussels.engine.girf_versions import SliceGirf
from tmussels.engine.turn import current_turn
from tmussels.exceptions import InputError
from tmussels.mrd.header import parse_header
from tmussels.offload import processes
from tmussels.settings import Settings
from tmussels.stream.overlap import FRAMES_PER_CORE
from tmussels.stream.pipeline import reconstruct_into
from tmussels.stream.schedule import Schedule

DENSE = replace(SMALL, spokes=51, errors=DELAYS)
PATIENCE = 30  # seconds, after which a test takes a wait for a deadlock


@pytest.fixture(autouse=True)
def nothing_is_left_running():
    yield
    assert not [thread for thread in threading.enumerate() if thread.name.startswith(("frame", "write"))]
    with CORES.changed:
        assert CORES.changed.wait_for(lambda: not CORES._n_busy, PATIENCE)


def run(scan, n_cores, write=None, messages=None, **settings):
    frames = []
    with on_cores(n_cores):
        reconstruct_into(
            write or frames.extend, parse_header(scan.xml), Settings(**settings), messages or scan.readouts
        )
    return frames


def assert_same(found, expected):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one.image.data, other.image.data)
        assert one.image.attributes == other.image.attributes
        assert one.diagnostics.learnt == other.diagnostics.learnt


def relabelled(scan, n_frames, counter, count, is_interleaved=False):
    """A series in which the frames take turns as `count` slices or echoes, and which gets brighter half way."""
    made = stream(scan, frames=n_frames).limit(counter, count - 1)
    made.set(**{counter: lambda n: n // scan.spokes % count}, repetition=lambda n: n // scan.spokes // count)
    made.change(lambda data: 2 * data, where=slice(n_frames // 2 * scan.spokes, None))
    if is_interleaved:
        made.pick(np.arange(len(made.readouts)).reshape(-1, count, scan.spokes).swapaxes(1, 2).ravel())
    return made


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scan", "counter", "count", "is_interleaved", "settings"),
    [
        (DENSE, "slice", 1, False, {"method": "auto"}),
        (DENSE, "slice", 1, False, {"learn": 5, "uncorrected": True}),
        (replace(DENSE, spokes=9), "slice", 1, False, {}),
        (DENSE, "slice", 12, False, {}),
        (DENSE, "slice", 3, False, {}),
        (DENSE, "slice", 3, True, {}),
        (DENSE, "contrast", 3, False, {}),
        (DENSE, "contrast", 2, True, {}),
    ],
    ids=["cine", "scheduled", "real time", "slices", "slices in turn", "interleaved", "echoes", "interleaved echoes"],
)
def test_the_images_do_not_depend_on_the_cores(scan, counter, count, is_interleaved, settings):
    settings = {"method": "align"} | settings
    made = relabelled(scan, 12, counter, count, is_interleaved)
    alone = run(made, 1, output="complex", **settings)
    assert len(alone) == 12
    assert any(frame.diagnostics.learnt for frame in alone[6:])
    assert not any(frame.failed for frame in alone)
    assert_same(run(made, 5, output="complex", **settings), alone)


def test_slices_are_aligned_and_imaged_in_side_processes(monkeypatch):
    real = processes._SideProcess.call
    finished = set()

    def call(self, function, *arguments):
        outcome = real(self, function, *arguments)
        finished.add(function.__name__)
        return outcome

    monkeypatch.setattr(processes._SideProcess, "call", call)
    made = relabelled(DENSE, 4, "slice", 4)
    assert_same(run(made, 4, method="align"), run(made, 1, method="align"))
    assert finished == {"align", "estimate_maps", "_single_image"}


def hold_first_image(monkeypatch, n_later, then=lambda imaged: imaged, which=0):
    """Keep one frame in its imaging until so many later frames have reached theirs."""
    real = series.image_frame
    calls = []
    arrived = threading.Semaphore(0)

    def image_frame(task):
        calls.append(task)
        if len(calls) != which + 1:
            if len(calls) > which:
                arrived.release()
            return real(task)
        assert all(arrived.acquire(timeout=PATIENCE) for _ in range(n_later))
        return then(real(task))

    monkeypatch.setattr(series, "image_frame", image_frame)
    return calls


@pytest.mark.parametrize(("counter", "count"), [("slice", 1), ("slice", 3), ("contrast", 3)])
def test_frames_slices_and_echoes_are_imaged_at_the_same_time(monkeypatch, counter, count):
    made = relabelled(DENSE, 3, counter, count)
    hold_first_image(monkeypatch, n_later=2)
    assert [frame.failed for frame in run(made, 4, method="align")] == [False] * 3


def test_frames_that_ran_ahead_of_a_stale_image_are_made_again(monkeypatch):
    made = relabelled(DENSE, 4, "slice", 1).change(lambda data: 2 * data, where=slice(DENSE.spokes, 2 * DENSE.spokes))
    alone = run(made, 1, method="align")
    assert [frame.diagnostics.learnt for frame in alone] == [True, True, False, False]
    calls = hold_first_image(monkeypatch, n_later=3)
    assert_same(run(made, 4, method="align"), alone)
    assert len(calls) == 4 + 1 + 2


def test_frames_that_ran_ahead_of_a_failure_start_a_new_series(monkeypatch):
    made = stream(DENSE, frames=3)
    real = series.Series._image

    def fail_first(self, frame):
        result = real(self, frame)
        is_first = np.array_equal(frame.kdata.samples[:, 0], made.readouts[0].data) and self._corrects
        return replace(result, image=result.image * np.nan) if is_first else result

    monkeypatch.setattr(series.Series, "_image", fail_first)
    alone = run(made, 1, method="align")
    assert [(frame.failed, frame.diagnostics.learnt) for frame in alone[1:]] == [(False, True), (False, False)]
    assert alone[0].failed
    hold_first_image(monkeypatch, n_later=2)
    assert_same(run(made, 4, method="align"), alone)


def test_a_stream_that_pauses_gets_its_images():
    made = stream(DENSE, frames=3)
    written = threading.Semaphore(0)

    def pausing():
        for count, readout in enumerate(made.readouts, 1):
            yield readout
            if count % DENSE.spokes == 0:
                assert written.acquire(timeout=PATIENCE)

    repetitions = []

    def write(frames):
        for frame in frames:
            repetitions.append(frame.image.head["repetition"])
            written.release()

    run(made, 4, write, pausing(), method="none")
    assert repetitions == [0, 1, 2]


def test_only_a_few_frames_are_read_ahead_of_the_writer():
    made = stream(SMALL, frames=12)
    unread = list(reversed(made.readouts))
    leads = []

    def write(frames):
        for n_written, _ in enumerate(frames):
            leads.append(12 - len(unread) / SMALL.spokes - n_written)

    run(made, 2, write, (unread.pop() for _ in made.readouts), method="none")
    assert len(leads) == 12
    assert max(leads) <= 2 * FRAMES_PER_CORE


def test_a_broken_stream_gives_its_complete_frames_and_then_its_error():
    made = stream(DENSE, frames=3)
    frames = []

    def broken():
        yield from made.readouts[: 2 * DENSE.spokes]
        raise InputError("the stream was cut")

    with pytest.raises(InputError, match="was cut"):
        run(made, 4, lambda outputs: [frames.append(frame) for frame in outputs], broken(), method="none")
    assert len(frames) == 2


def test_a_writer_that_fails_or_stops_ends_the_reading():
    made = stream(SMALL, frames=12)

    def fail(frames):
        next(frames)
        raise OSError("the disk is full")

    with pytest.raises(OSError, match="disk is full"):
        run(made, 2, fail, method="none")
    unread = iter(made.readouts)
    run(made, 2, next, unread, method="none")
    assert next(unread, None) is not None


@pytest.mark.parametrize("n_cores", [1, 4])
def test_an_interrupt_while_reading_or_imaging_ends_the_scan(monkeypatch, n_cores):
    made = stream(DENSE, frames=3)

    def interrupted():
        yield from made.readouts[: 2 * DENSE.spokes]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(made, n_cores, messages=interrupted(), method="none")

    def interrupt(task):
        raise KeyboardInterrupt

    monkeypatch.setattr(series, "image_frame", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(made, n_cores, method="none")


@pytest.mark.slow
def test_scans_on_the_callers_own_threads_agree():
    made = stream(DENSE, frames=3)
    alone = run(made, 1, method="align")
    results = [[], [], []]
    header = parse_header(made.xml)
    callers = [
        threading.Thread(target=reconstruct_into, args=(frames.extend, header, Settings(method="align"), made.readouts))
        for frames in results
    ]
    with on_cores(2):
        for caller in callers:
            caller.start()
        for caller in callers:
            caller.join(PATIENCE)
    for frames in results:
        assert_same(frames, alone)


def sums_of_turns(energies, side_by_side, before_adding=lambda number: None):
    """Jobs of separate slices add their energies to the GIRF. Returns the sum that each saw afterwards."""

    def work(number, girf):
        def add():
            before_adding(number)
            girf.refusals[64, 2.5] = girf.refusals.get((64, 2.5), 0.0) + energies[number]

        current_turn().before_fit()
        current_turn().add_to_scan_girf(add, lambda: Checkpoint(girf))
        yield girf.refusals.get((64, 2.5), 0.0)

    with on_cores(4), closing(Schedule(side_by_side)) as schedule:
        lanes = [schedule.lane(number) for number in range(len(energies))]
        jobs = [schedule.add(partial(work, n, lane.copy.girf), lane, n, 1) for n, lane in enumerate(lanes)]
        return [seen for job in jobs for seen in job.outcomes()]


@pytest.mark.parametrize("earlier_energy", [0, 2])
def test_a_slice_adds_to_a_resting_girf_early_and_again_if_that_has_changed(earlier_energy):
    later_has_begun = threading.Event()
    calls = []

    def before_adding(number):
        calls.append(number)
        if number == 4:
            later_has_begun.set()
        if number == 3:
            assert later_has_begun.wait(PATIENCE)

    assert sums_of_turns([1, 0, 0, earlier_energy, 4], True, before_adding) == [
        *(1, 1, 1),
        *(1 + earlier_energy, 5 + earlier_energy),
    ]
    assert calls.count(4) == (2 if earlier_energy else 1)


@pytest.mark.parametrize("side_by_side", [False, True])
def test_each_turn_sees_all_earlier_turns(side_by_side):
    energies = (np.random.default_rng(0).random(100) < 0.2).astype(int).tolist()
    assert sums_of_turns(energies, side_by_side) == np.cumsum(energies).tolist()


def test_what_a_slice_found_after_its_turn_is_merged_with_what_others_found():
    first = ScanGirf()
    first._contributions = {"kept": 1, "withdrawn": 2}
    own = SliceGirf(first)
    other = SliceGirf(first)
    own.girf._contributions |= {"own": 3}
    del own.girf._contributions["withdrawn"]
    other.girf._contributions |= {"other": 4}
    other.girf.refusals[64, 2.5] = 5.0
    own.catch_up(other.girf)
    assert own.girf._contributions == {"kept": 1, "other": 4, "own": 3}
    assert own.girf.refusals[64, 2.5] == 5.0
    assert first._contributions == {"kept": 1, "withdrawn": 2}
