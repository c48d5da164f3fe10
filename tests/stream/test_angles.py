"""Readouts with no trajectory."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from support.streams import DELAYS, SMALL, Stream, angle_error, star, stream
from tmussels.exceptions import InputError
from tmussels.io.files.inputs import open_source
from tmussels.io.opening import open_scan
from tmussels.mrd.messages import Flag
from tmussels.simulator.epi import EpiScan

DELAYED = replace(SMALL, errors=DELAYS)
PHI = (1 + np.sqrt(5)) / 2
SPOKES = 45
FRAMES = 3
N = np.arange(SPOKES * FRAMES)
FRAME, IN_FRAME = np.divmod(N, SPOKES)
GOLDEN = N * np.pi / PHI
SCHEMES = {
    "uniform180": IN_FRAME * np.pi / SPOKES,
    "uniform360": IN_FRAME * 2 * np.pi / SPOKES,
    "golden": GOLDEN,
    "golden@frame": IN_FRAME * np.pi / PHI,
    "tiny2": N * np.pi * (3 - np.sqrt(5)) / 2,
    "tiny7": N * np.pi / (PHI + 6),
    "137.5077640500": N * np.pi * (3 - np.sqrt(5)),
    "uniform360/5": (IN_FRAME + FRAME / 5) * 2 * np.pi / SPOKES,
    "uniform180/3": (IN_FRAME + FRAME / 3) * np.pi / SPOKES,
    "184@frame": IN_FRAME * (np.pi + np.pi / SPOKES),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_schemes_are_found_and_can_be_set(name):
    scan = star(SCHEMES[name], DELAYED, SPOKES)
    found = scan.read()
    assert angle_error(found, SCHEMES[name]) < (1 if "/" in name else 0.01)  # turns differ by less than that
    assert [seen.after for seen in found] == [45, 90, 135]
    assert angle_error(scan.read(angles=name), SCHEMES[name]) < 0.01


@pytest.mark.parametrize("name", ["uniform360", "golden"])
@pytest.mark.parametrize(
    "change", [{"echo": 0.3}, {"echo": 0, "errors": SMALL.errors}, {"snr": 8}, {"oversampling": 1}]
)
def test_schemes_are_found_in_harder_data(name, change):
    angles = SCHEMES[name][:SPOKES]
    assert angle_error(star(angles, replace(DELAYED, **change)).read(), angles) < 0.01


def test_short_frames_wait_until_there_is_evidence():
    angles = SCHEMES["tiny7"][:65]
    found = star(angles, DELAYED, 13).read()
    assert angle_error(found, angles) < 0.01
    assert [seen.after for seen in found] == [52, 52, 52, 52, 65]


def test_interleaved_turns_in_the_line_counter():
    scan = star(SCHEMES["uniform180/3"], DELAYED, SPOKES).set(line=lambda n: 3 * IN_FRAME[n] + FRAME[n])
    assert angle_error(scan.limit("kspace_encoding_step_1", 134).read(), SCHEMES["uniform180/3"]) < 0.01


@pytest.mark.parametrize("name", ["uniform180", "golden"])
@pytest.mark.parametrize("set_by_hand", [False, True])
@pytest.mark.parametrize("line", [0, lambda n: n + 1, lambda n: (65520 + n) % 65536])
def test_line_counters_that_stand_still_start_late_or_wrap(name, set_by_hand, line):
    angles = SCHEMES[name][:SPOKES]
    assert angle_error(star(angles).set(line=line).read(angles=name if set_by_hand else "auto"), angles) < 0.01


@pytest.mark.parametrize("name", ["uniform180", "golden"])
@pytest.mark.parametrize("set_by_hand", [False, True])
@pytest.mark.parametrize("order", [np.random.default_rng(0).permutation(SPOKES), np.delete(N[:SPOKES], [7, 8, 30])])
def test_shuffled_and_lost_spokes_follow_the_line_counter(name, set_by_hand, order):
    angles = SCHEMES[name][:SPOKES]
    scan = star(angles).set(flags=0).pick(order)
    assert angle_error(scan.read(angles=name if set_by_hand else "auto"), angles[order]) < 0.01


@pytest.mark.parametrize("maximum", [0, 20, 45, 63, 200])
def test_wrong_limits_do_not_stretch_a_uniform_scheme(maximum):
    angles = SCHEMES["uniform180"][:SPOKES]
    assert angle_error(star(angles).limit("kspace_encoding_step_1", maximum).read(), angles) < 0.01


def test_a_short_last_frame_keeps_the_step():
    scan = star(SCHEMES["uniform360"], SMALL, SPOKES).pick(range(110))
    assert angle_error(scan.read(), SCHEMES["uniform360"][:110]) < 0.01


def test_golden_angles_that_run_on_through_interleaved_slices():
    found = star(GOLDEN).set(flags=0, slice=lambda n: n % 3, line=lambda n: n // 3).read()
    assert angle_error(found, np.concatenate([GOLDEN[start::3] for start in range(3)])) < 0.01


@pytest.mark.parametrize("name", ["tiny7", "golden@frame"])
def test_frames_that_the_cardiac_phase_counts(name):
    scan = star(SCHEMES[name], SMALL, SPOKES).set(repetition=0, phase=lambda n: FRAME[n])
    assert angle_error(scan.read(), SCHEMES[name]) < 0.01


def test_slices_outside_the_body_leave_the_choice_to_the_others():
    scan = stream(trajectory=False, slices=3, spokes=SPOKES)
    rng = np.random.default_rng(0)
    for empty in (slice(SPOKES), slice(-SPOKES, None)):
        scan.change(data=lambda data: rng.normal(size=(*data.shape, 2)) @ [1, 1j], where=empty)
    assert angle_error(scan.read(), np.tile(GOLDEN[:SPOKES], 3)) < 0.01


def test_sliding_windows():
    found = star(GOLDEN).read(spokes=55, stride=40)
    assert angle_error(found, np.concatenate([GOLDEN[start : start + 55] for start in (0, 40, 80)])) < 0.01


def test_the_start_and_the_counter_can_be_set():
    scan = star(GOLDEN[:SPOKES]).set(line=lambda n: n + 10)
    assert angle_error(scan.read(angles="golden+180@arrival"), GOLDEN[:SPOKES] + np.pi) < 0.01
    assert angle_error(scan.read(angles="golden@line"), GOLDEN[10 : SPOKES + 10]) < 0.01


def test_a_line_counter_that_could_turn_the_image_is_pointed_out(caplog):
    star(GOLDEN[:SPOKES]).set(line=lambda n: n + 10).read()
    assert "golden@line" in caplog.text


def test_a_read_direction_that_turns_gives_the_angles():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, SPOKES) * (N[:SPOKES] > 0)
    axes = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    scan = star(angles).set(read_dir=lambda n: axes[n], phase_dir=lambda n: np.cross([0, 0, 1], axes[n]))
    assert angle_error(scan.read(), angles) < 0.01


def test_an_unusual_step_is_named_and_not_guessed():
    angles = np.radians(100.3) * N[:SPOKES]
    with pytest.raises(InputError, match=r"about 100\.\d degrees.*set angles"):
        star(angles).read()
    assert angle_error(star(angles).read(angles=100.3), angles) < 0.01


@pytest.mark.parametrize("angles", [np.random.default_rng(1).uniform(0, 7, SPOKES), 0 * N[:SPOKES]])
def test_no_scheme_is_forced_on_other_data(angles):
    with pytest.raises(InputError, match="set angles"):
        star(angles).read()


@pytest.mark.parametrize("setting", ["uniform180", "uniform360", "golden"])
@pytest.mark.parametrize("truth", ["uniform180", "uniform360", "golden"])
def test_a_setting_gets_a_warning_if_the_data_contradict_it(truth, setting, caplog):
    star(SCHEMES[truth][:SPOKES], DELAYED).read(angles=setting)
    assert (f"angles={setting} does not fit the data" in caplog.text) == (truth != setting)


@pytest.mark.parametrize("trajectory", [True, False])
@pytest.mark.parametrize("angles", ["auto", "golden"])
def test_cartesian_scans_are_refused(trajectory, angles):
    scan = stream(EpiScan(matrix=32), trajectory).header({"encoding/trajectory": "cartesian"})
    scan.change(lambda data: data[:, ::-1], (lambda k: k[::-1]) if trajectory else None, slice(1, None, 2))
    with pytest.raises(InputError, match="Cartesian, not radial"):
        scan.set(flags=0, center_sample=32).set(slice(-1, None), flags=Flag.LAST_IN_SLICE).read(angles=angles)


@pytest.mark.parametrize("starts", [[0], [0, 15, 30]])
def test_bright_spokes_before_the_steady_state_are_not_cartesian(starts):
    scan = star(GOLDEN[:SPOKES])
    for start in starts:
        scan.change(data=lambda data: 10 * data, where=slice(start, start + 3))
    assert angle_error(scan.read(), GOLDEN[:SPOKES]) < 0.01


def test_a_real_scan_from_siemens_converter():
    path = Path(__file__).parents[3] / "shared" / "data" / "pulseq_siemens.h5"
    if not path.exists():
        pytest.skip("needs the real scans")
    with open_source(str(path)) as source:
        scan = open_scan(source.items)
        found = Stream(scan.header.xml, list(scan.messages)).read()
    assert angle_error(found, np.arange(256) * np.pi / 256) < 0.01
