"""The closing lines, and the delays that they hand to BART."""

import json
import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from support.frames import full_findings, make_frame, make_volume, response_findings
from tmussels.engine.data import ImageSize, KData
from tmussels.engine.results import Delay, Diagnostics
from tmussels.engine.series import Series
from tmussels.report.collector import Report
from tmussels.report.summary import Summary
from tmussels.settings import Settings
from tmussels.simulator.radial import RadialScan


def summary_of(*frames):
    summary = Summary()
    for frame in frames:
        summary.add(frame)
    return summary


def test_spokes_get_their_angles_and_delays_in_every_form():
    frame = SimpleNamespace(**{**vars(make_frame(diagnostics=full_findings(dwell=4))), "angles": "golden"})
    assert summary_of(frame).lines() == [
        "scan: 2D radial, 1 image of 32 x 32 from 21 spokes",
        "angles: golden",
        "delay: xx 1.50, yy 1.00, xy -0.50 samples; xx 6.00, yy 4.00, xy -2.00 us",
        "for BART: traj -O -q 1.0000:1.5000:-0.5000",
        "applied: align, lowrank",
    ]


def test_a_series_gives_the_mean_of_the_corrected_images_and_counts_the_others():
    drifted = full_findings(applied=("align",), delay=Delay(2.5, np.nan, -0.5))
    summary = summary_of(
        make_frame(), make_frame(diagnostics=drifted), make_frame(diagnostics=Diagnostics(), failed=True)
    )
    lines = summary.lines()
    assert lines[1] == "delay: xx 2.00, yy 1.00, xy -0.50 samples (the mean; images differ by up to 1.00 samples)"
    assert lines[3] == "applied: align on 2 of 3, lowrank on 1 of 3; the correction failed on 1 image"


def test_a_volume_counts_once_and_says_what_stayed_undetermined():
    assert summary_of(*make_volume(np.ones((4, 8, 6)), diagnostics=response_findings())).lines() == [
        "scan: 3D non-Cartesian, 1 volume of 6 x 8 x 4 from 21 readouts",
        "delay: xx -1.00, yy -0.50, zz -0.80, xy 0.10, xz 0.00, yz 0.20 samples; "
        "xx -2.50, yy -1.25, zz -2.00, xy 0.25, xz 0.00, yz 0.50 us",
        "applied: response",
        "undetermined: slow eddy currents (left at zero)",
    ]


def test_no_delay_is_claimed_without_a_correction_and_warnings_stay_few_and_on_one_line():
    assert Summary().lines() == []
    summary = summary_of(make_frame(diagnostics=Diagnostics(), kind="epi", warnings=("a\n\x1b[2J", "b", "c", "d")))
    summary.warn("e")
    assert summary.lines()[1:] == [
        "applied: no correction",
        *(r"warning: a\n\x1b[2J", "warning: b", "warning: c"),
        "warnings: 2 more; a report lists them all",
    ]


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
@pytest.mark.parametrize("centre", [[], ["-c"]], ids=["between two samples", "on a sample"])
def test_bart_makes_the_true_trajectory_from_the_reported_delays(centre, tmp_path):
    def traj(*options):
        subprocess.run(["bart", "traj", "-x64", "-y55", "-r", "-G", *centre, *options, tmp_path / "k"], check=True)
        return np.fromfile(tmp_path / "k.cfl", np.complex64).real.reshape(55, 64, 3)[..., :2].astype(float) / 2

    scan = RadialScan(matrix=32)
    nominal = traj()
    true = nominal + (nominal[:, 1:2] - nominal[:, :1]) @ [[1.2, 0.3], [0.3, -0.5]]
    frame = KData(scan.subject.signal(scan.magnetisation(0, 0), true) + scan.noise((55, 64), 0), nominal)
    diagnostics = Series("radial", ImageSize((32, 32)), Settings(method="align")).reconstruct(frame).diagnostics
    report = Report(Settings())
    report.add(replace(make_frame(), diagnostics=diagnostics))
    report.write_json(tmp_path / "r.json")
    (facts,) = json.loads((tmp_path / "r.json").read_text())["summary"]
    np.testing.assert_allclose(traj("-O", "-q", facts["bart_q"]), true, atol=0.02)
