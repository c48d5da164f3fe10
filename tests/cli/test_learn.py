"""`tmussels learn`, and its file under --girf."""

import re
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from tmussels.engine.data import Girf
from tmussels.engine.estimators.girf.filters import FAMILIES, FilterBank, transfer_functions
from tmussels.engine.estimators.girf.learning import Learning
from tmussels.engine.estimators.girf.measured import measured_shifts
from tmussels.engine.estimators.girf.prior import WIDTHS
from tmussels.engine.likelihood import GaussianLikelihood
from tmussels.exceptions import InputError
from tmussels.io.raw.girf_file import read_girf
from tmussels.mrd.hdf5 import write_raw
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.hardware import Axis, GradientSystem
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.phantoms import random_phantom

SYSTEM = GradientSystem(Axis(4.0), Axis(-2.0), Axis(1.0))
SPOKES = PathScan(path="spokes", ordering="golden", spokes=55, matrix=48, coils=2, system=SYSTEM)
SYSTEM_TAG = "<acquisitionSystemInformation>"


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("Jane-Doe")

    def saved(name, station="MR1", **changes):
        simulation = Simulation(replace(SPOKES, **changes))
        xml = simulation.xml.replace(SYSTEM_TAG, f"{SYSTEM_TAG}<stationName>{station}</stationName>")
        write_raw(folder / f"{name}.h5", xml, simulation.readouts())
        return folder / f"{name}.h5"

    return {
        "good": [
            saved("axial"),
            saved("again", phantom=random_phantom(2)),
            saved("ute", path="ute", spokes=0, matrix=64, ordering="uniform360"),
            saved("tilted", geometry=OBLIQUE),
        ],
        "elsewhere": saved("elsewhere", station="MR2"),
        "odd": saved("odd", system=GradientSystem(Axis(-3.0), Axis(3.0))),
    }


def delays(name):
    """Microseconds by which each axis is late, at 2 kHz."""
    girf = read_girf(name)
    return -np.angle(girf.response[:, girf.hertz.searchsorted(2000)]) / (2 * np.pi * 2000e-6)


def test_it_learns_each_axis_and_skips_by_name_what_does_not_belong(tmussels, scans, tmp_path):
    given = [*scans["good"], scans["odd"], scans["elsewhere"], "none.h5"]
    done = tmussels("learn", *given, "-o", "scanner.npz", "--report", "scanner.html")
    assert done.status == 0 and delays("scanner.npz") == pytest.approx([4, -2, 1], abs=0.7)
    for name, cause in ("odd", "it disagrees"), ("elsewhere", "it is from another scanner"), ("none", "cannot read"):
        assert f"{name}.h5: skipped: {cause}" in done.stdout
    page = (tmp_path / "scanner.html").read_text()
    assert page.count("<polyline") == 6 and "Jane" not in page
    with np.load("scanner.npz") as file:
        assert not any(word in str(file[name]).lower() for name in file for word in ("jane", "mr1"))


@pytest.mark.slow
def test_it_adds_to_what_was_learnt_and_says_which_axis_is_missing(tmussels, scans):
    assert "not shown: z at 0 to 10 kHz" in tmussels("learn", *scans["good"][:3], "-o", "scanner.npz").stdout
    before = read_girf("scanner.npz").learnt.uncertainty[2, 200]
    assert tmussels("learn", scans["good"][3], "--girf", "scanner.npz", "-o", "scanner.npz").status == 0
    assert read_girf("scanner.npz").learnt.uncertainty[2, 200] < 0.7 * before
    assert delays("scanner.npz") == pytest.approx([4, -2, 1], abs=0.7)
    assert tmussels("learn", scans["elsewhere"], "--girf", "scanner.npz", "-o", "other.npz").is_refusal(
        "no scan showed"
    )
    assert "applied: girf" in tmussels("recon", scans["good"][2], "--girf", "scanner.npz", "-o", "out.h5").stdout


def test_it_corrects_a_measured_response(tmussels, scans):
    np.savez(
        "measured.npz",
        **{name: getattr(replace(SYSTEM, x=Axis(2.0)).girf(2e4), name) for name in ("hertz", "response")},
    )
    done = tmussels("learn", *scans["good"][:2], "--girf", "measured.npz", "-o", "scanner.npz")
    printed = re.findall(r"delays x (\S+), y (\S+) us", done.stdout)
    np.testing.assert_allclose(np.array(printed, float), [[-4, 2]] * 2, atol=0.5, err_msg="the whole delay")
    assert delays("scanner.npz")[:2] == pytest.approx([4, -2], abs=0.7)


def test_a_file_from_another_scanner_is_not_used(tmussels, scans):
    tmussels("learn", scans["good"][0], "-o", "scanner.npz")
    done = tmussels("recon", scans["elsewhere"], "--girf", "scanner.npz", "-o", "out.npy")
    assert (done.stdout + done.stderr).count("by the header's stationname, so it is not used") == 1
    assert done.stdout.startswith("verdict: check this image: the given GIRF was learnt on another scanner")
    assert "applied: align\n" in done.stdout


@pytest.mark.parametrize(("cross_delays", "outliers"), [((0.3, 0.3, 0.3, 0.3), []), ((0.3, 0.3, -0.6, 0.3), [2])])
def test_scans_that_share_a_cross_term_agree(cross_delays, outliers):
    design = np.zeros((*WIDTHS.shape, 3))
    design[[0, 1, 3], 0, [0, 1, 2]] = 50  # each scan sees the common delay, the axes' difference and xy
    with closing(Learning(None)) as learning:
        for number, xy in enumerate(cross_delays):
            learning.add(number, GaussianLikelihood(design.reshape(-1, 3), 50 * np.array([1, 0.2, xy])))
        posterior, found = learning.conclude()
    assert found == outliers
    assert posterior.strengths[:4, 0] == pytest.approx([1, 0.2, 0, 0], abs=0.01), "a file holds no cross term"


def test_a_file_whose_evidence_is_not_whole_is_refused(tmussels, scans):
    tmussels("learn", scans["good"][0], "-o", "scanner.npz")
    with np.load("scanner.npz") as file:
        arrays = dict(file)
    with pytest.raises(InputError, match="evidence is not whole"):
        read_girf(arrays | {"design": arrays["design"][1:]})
    assert read_girf(arrays | {"tmussels_version": 3}).learnt is None


@pytest.mark.parametrize("family", ["bandwidth", "eddy", "resonance"])
def test_the_filters_do_in_frequency_what_they_do_in_time(family):
    k = PathScan(path="spiral", matrix=64, dwell=1.0).k()[:1].astype(np.float32)
    strengths = np.random.default_rng(0).normal(size=len(FAMILIES)) * (family == FAMILIES)
    hertz = np.arange(0, 4e4, 10)
    in_time = np.moveaxis(FilterBank(k.shape[1], 1.0, np.eye(2, 3)).outputs(k, 0.01 * strengths[None])[0], 0, -1)
    girf = Girf(hertz, np.tile(1 + 0.01 * strengths @ transfer_functions(hertz), (3, 1)))
    inner = np.s_[:, 150:-50]  # away from the corners, whose highest frequencies a file lacks
    miss = (measured_shifts(k, 1.0, girf, np.eye(2, 3)) - in_time)[inner]
    assert np.linalg.norm(miss) < 0.1 * np.linalg.norm(in_time[inner])
