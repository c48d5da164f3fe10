"""Spirals, UTE and their stacks, from end to end. Below 24 pixels nothing is fitted, which keeps these quick."""

import json
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import tmussels as package
from support.arrays import DELAY
from support.paths import in_parts, led_to
from support.played import SYSTEM, save_girf, save_scan
from support.replay import exchange
from support.streams import Stream, copy_of
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.protocol import CLOSE, Id, Text
from tmussels.mrd.wire import encode
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.noncartesian import PathScan, PathStack
from tmussels.simulator.radial import RadialScan, StackScan

SMALL = {"matrix": 20, "coils": 3, "system": SYSTEM, "geometry": OBLIQUE}
SPIRAL = PathScan(**SMALL, path="spiral", spokes=6)
SCANS = {
    "spiral series and slices": replace(SPIRAL, frames=2, slices=2, turning=True, moving=True),
    "spiral-in": replace(SPIRAL, path="spiral-in"),
    "one arm": replace(SPIRAL, spokes=1),
    "ute slices": PathScan(**SMALL, path="ute", slices=2),
    "stack of spirals": PathStack(**SMALL, spokes=6, slices=3),
    "turned stack of spirals": PathStack(**SMALL, spokes=6, slices=3, twist=0.4),
    "turned stack of ute": PathStack(**SMALL, path="ute", slices=3, twist=0.04, partitions_first=True),
    "skipped stack of spirals": PathStack(**SMALL | {"coils": 6}, spokes=6, slices=8, acceleration=2),
}


def truths(scan):
    return np.array([scan.truth(*place) for place in np.ndindex(scan.frames, scan.slices)]).squeeze()


def images(tmussels, *arguments):
    outcome = tmussels("recon", *arguments, "-o", "out.npy", "--set", "offcentre=shifted")
    assert outcome.status == 0 and "warning" not in outcome.stderr, outcome.stderr
    return np.load("out.npy").reshape(-1, *np.load("out.npy").shape[-2:]).squeeze()


QUICK_SCANS = ("spiral-in", "ute slices")


@pytest.mark.parametrize(
    "name", [name if name in QUICK_SCANS else pytest.param(name, marks=pytest.mark.slow) for name in SCANS]
)
def test_a_measured_response_corrects_a_tilted_scan_and_its_raw_copy(tmussels, name):
    raw = save_scan(SCANS[name])
    truth = truths(SCANS[name])
    corrected = images(tmussels, raw, "--girf", save_girf(), "--corrected-raw", "copy.h5")
    plain, copy = (images(tmussels, path, "--set", "method=none") for path in (raw, "copy.h5"))
    assert relative_error(corrected, truth) < min(0.12, 0.6 * relative_error(plain, truth))
    assert relative_error(copy, corrected) < 0.02


def lengthened(scan, traj, where=slice(None)):
    scan.change(lambda data: np.pad(data, [(0, 0), (0, 30)], "edge"), traj, where)
    return scan.set(where, number_of_samples=len(scan.readouts[0].traj))


def with_navigators(scan):
    scan.readouts += [copy_of(scan.readouts[0]) for _ in range(5)]
    return scan.set(line=lambda n: n, flags=0)


IRREGULAR_READOUTS = {
    "parts": lambda scan: in_parts(scan, [17, 40], "segment"),
    "rewinder": lambda scan: lengthened(scan, lambda k: led_to(k[None], 0, 30)[0]),
    "filler": lambda scan: lengthened(scan, lambda k: np.pad(k, [(0, 30), (0, 0)])),
    "longer arms": lambda scan: lengthened(scan, lambda k: np.pad(k, [(0, 30), (0, 0)], "edge"), slice(2)),
    "navigators": with_navigators,
}


def raw_copy(tmussels, scan, *options):
    """The corrected image, and the copy's readouts: k [sample, axis] and data [channel, sample]."""
    Path("copy.h5").unlink(missing_ok=True)
    write_raw("raw.h5", scan.xml, scan.readouts)
    outcome = tmussels(
        "recon", "raw.h5", "-o", "out.npy", "--girf", save_girf(), "--corrected-raw", "copy.h5", *options
    )
    assert outcome.status == 0, outcome.stderr
    with h5py.File("copy.h5") as file:
        rows = file["dataset/data"][:]
    return np.load("out.npy"), [(row["traj"].reshape(-1, 2), row["data"].view("c8").reshape(3, -1)) for row in rows]


def spiral_stream():
    simulation = Simulation(SPIRAL, noise_readouts=0)
    return Stream(simulation.xml, [copy_of(readout) for readout in simulation.readouts()])


@pytest.mark.parametrize(
    "name", [name if name == "parts" else pytest.param(name, marks=pytest.mark.slow) for name in IRREGULAR_READOUTS]
)
def test_the_raw_copy_corrects_readouts_as_they_came(tmussels, name):
    expected, whole = raw_copy(tmussels, spiral_stream())
    scan = IRREGULAR_READOUTS[name](spiral_stream())
    image, copy = raw_copy(tmussels, scan)
    assert relative_error(image, expected) < 0.02
    assert [k.shape for k, _ in copy] == [readout.traj.shape for readout in scan.readouts]
    paths = [k for k, _ in copy]
    if name == "parts":
        paths = [np.concatenate(paths[n : n + 3]) for n in range(0, len(paths), 3)]
    inner = len(whole[0][0]) - 10  # the response at the last samples depends on what follows them
    for n, path in enumerate(paths):
        np.testing.assert_allclose(path[:inner], whole[n if n < 6 else 0][0][:inner], atol=1e-3)
    assert name != "filler" or not np.any([path[-30:] for path in paths])
    tmussels("recon", "copy.h5", "-o", "again.npy", "--set", "method=none")
    assert relative_error(np.load("again.npy"), image) < 0.02


@pytest.mark.parametrize("sign", ["minus", "plus"])
def test_the_raw_copy_has_the_shift_that_was_made_here(tmussels, sign):
    _, whole = raw_copy(tmussels, spiral_stream())
    scan = spiral_stream()
    pixels = OBLIQUE.directions[:2] @ OBLIQUE.position / OBLIQUE.fov * SPIRAL.matrix
    for readout in scan.readouts:
        readout.data *= np.exp(-2j * np.pi * readout.traj @ pixels)
    scan.change(data=np.conj if sign == "plus" else None)
    options = ("--set", "offcentre=unshifted", "--set", f"sign={sign}")
    _, copy = raw_copy(tmussels, in_parts(scan, [20], "segment"), *options)
    found, expected = (np.concatenate([data for _, data in each], 1) for each in (copy, whole))
    np.testing.assert_allclose(found.conj() if sign == "plus" else found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.slow
def test_a_patient_on_the_side_swaps_the_magnets_x_and_y(tmussels):
    supine = images(tmussels, save_scan(SPIRAL), "--girf", save_girf())
    raw = save_scan(SPIRAL, lambda xml: xml.replace("HFS", "HFDL"))
    assert relative_error(images(tmussels, raw, "--girf", save_girf()), supine) > 0.05
    swapped = save_girf(replace(SYSTEM, x=SYSTEM.y, y=SYSTEM.x))
    assert relative_error(images(tmussels, raw, "--girf", swapped), supine) < 1e-3


@pytest.mark.slow
def test_a_spiral_is_fitted_alike_by_the_command_the_server_and_the_api(tmussels, server):
    scan = replace(SPIRAL, matrix=32, spokes=8, snr=np.inf)
    outcome = tmussels("recon", save_scan(scan), "-o", "out.npy", "--report", "r.html", "--corrected-raw", "copy.h5")
    pixels = np.load("out.npy")
    simulation = Simulation(scan)
    assert relative_error(pixels, scan.truth()) < 0.08
    summary = r"scan: 2D non-Cartesian.*\ndelay: xx -\d.* samples; .* us\nresponse: x -\d.*\napplied: response\n"
    assert re.search(summary, outcome.stdout)
    assert '"course"' in Path("r.html").read_text()
    assert relative_error(images(tmussels, "copy.h5", "--set", "method=none"), pixels) < 0.02

    stream = Text(Id.HEADER, simulation.xml.encode()).encode() + b"".join(map(encode, simulation.messages())) + CLOSE
    assert relative_error(exchange(server.port, stream).pixels[0], pixels) < 1e-3

    frame = scan.acquire()
    estimate = package.estimate_errors(frame.samples, frame.k[..., ::-1], (32, 32), dwell=scan.dwell)
    corrected = frame.samples * estimate.factors[:, None] * estimate.sample_factors
    assert relative_error(package.reconstruct(corrected, estimate.coord, (32, 32), method="none"), pixels) < 0.02


def test_a_spiral_with_no_trajectory_is_told_how_to_supply_one(tmussels):
    raw = save_scan(SPIRAL, trajectory=False)
    assert tmussels("recon", raw, "-o", "out.npy").is_refusal("give the sequence or the path with --trajectory")
    np.save("path.npy", SPIRAL.k())
    given = images(tmussels, raw, "--trajectory", "path.npy", "--girf", save_girf())
    assert relative_error(given, SPIRAL.truth()) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [{"twist": 0.3, "slices": 3}, {"acceleration": 2, "slices": 8, "coils": 6}],
)
def test_a_turned_or_skipped_stack_of_stars_and_its_raw_copy(tmussels, change):
    scan = StackScan(**{"matrix": 20, "coils": 3, "spokes": 33, "errors": DELAY, **change})
    corrected = images(tmussels, save_scan(scan), "--corrected-raw", "copy.h5")
    assert relative_error(corrected, truths(scan)) < 0.12
    assert relative_error(images(tmussels, "copy.h5", "--set", "method=none"), corrected) < 0.02


@pytest.mark.parametrize(
    ("lost", "said"), [pytest.param(2, "the gap was filled in", marks=pytest.mark.slow), (4, "too wide to fill in")]
)
def test_a_dead_time_is_filled_in_or_pointed_out(tmussels, lost, said):
    def late(readout):
        readout.data, readout.traj = readout.data[:, lost:], readout.traj[lost:]
        readout.head["number_of_samples"] -= lost

    scan = RadialScan(matrix=32, coils=8, spokes=101, ordering="uniform360", echo=0, snr=np.inf)
    method = "auto" if lost == 2 else "none"
    outcome = tmussels(
        "recon", save_scan(scan, change=late), "-o", "out.npy", "--report", "r.json", "--set", f"method={method}"
    )
    assert said in outcome.stderr
    assert json.loads(Path("r.json").read_text())["frames"][0]["kind"] == "path"
    assert (relative_error(np.load("out.npy"), scan.truth()) < 0.07) == (lost == 2)
