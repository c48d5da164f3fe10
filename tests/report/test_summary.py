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
from tmussels.engine.results import DataFit, Delay, Diagnostics, ScanGradients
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


def test_images_with_the_prior_on_edges_are_counted():
    frames = [make_frame(diagnostics=Diagnostics(fit=DataFit(edges=edges))) for edges in (True, False, True)]
    assert "prior: on edges, in 2 images; prior=linear turns it off" in summary_of(*frames).lines()


def test_spokes_get_their_angles_and_delays_in_every_form():
    frame = SimpleNamespace(**{**vars(make_frame(diagnostics=full_findings(dwell=4))), "angles": "golden"})
    assert summary_of(frame).lines() == [
        "scan: 2D radial, 1 image of 32 x 32 from 21 spokes",
        "angles: golden",
        "delay: xx 1.50, yy 1.00, xy -0.50 samples; xx 6.00, yy 4.00, xy -2.00 us",
        "for BART: traj -O -q 1.0000:1.5000:-0.5000",
        "applied: align, lowrank",
        "residual: 4.0% of the data, beside a noise of 0.0%",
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


def test_no_delay_is_claimed_without_a_correction_and_warnings_are_not_repeated():
    assert Summary().lines() == []
    summary = summary_of(make_frame(diagnostics=Diagnostics(), kind="epi", warnings=("a\n\x1b[2J", "b", "c", "d")))
    summary.warn("e")
    assert summary.lines()[1:] == ["applied: no correction"]


def test_the_verdict_tells_corrected_from_nothing_to_correct_and_from_not_corrected():
    untouched = make_frame(diagnostics=Diagnostics())
    assert str(summary_of(make_frame()).verdict()) == "corrected"
    assert str(summary_of(untouched).verdict()) == "nothing to correct: the data showed no error"
    assert str(summary_of(untouched, make_frame()).verdict()) == "corrected: 1 of 2 images; the rest showed no error"
    switched_off = Summary(is_correction_on=False)
    switched_off.add(untouched)
    assert switched_off.verdict().status == "not corrected"
    assert summary_of(make_frame()).verdict("the stream was cut").status == "check this image"


def test_the_verdict_cites_the_finding_about_the_image_before_any_other():
    wrong = "the image may be wrong: the subject moved; repeat the scan"
    summary = summary_of(
        make_frame(),
        make_frame(warnings=("a channel is dead, so it was left out",), repetition=1),
        make_frame(diagnostics=full_findings(warnings=(wrong,)), warnings=(wrong,), repetition=2),
    )
    expected = "check this image: the image may be wrong (repetition 2; warnings on 2 of 3 images)"
    assert str(summary.verdict()) == expected
    assert summary_of(make_frame(failed=True)).verdict().reason == "the correction failed"


def test_the_residual_stands_beside_the_noise():
    frames = [make_frame(diagnostics=Diagnostics(fit=DataFit(residual, 0.03))) for residual in (0.02, 0.1)]
    expected = "residual: 6.0% of the data, beside a noise of 3.0% (the mean; the worst image has 10.0%)"
    assert summary_of(*frames).lines()[-1] == expected


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, None),
        ({"delay": Delay(-1.15, -0.5)}, None),  # within the standard error
        ({"axes": ((0.6, 0.8, 0), (-0.8, 0.6, 0)), "delay": Delay(-0.296, -1.204)}, "turned against the magnet's"),
        ({"axes": ((0, 1, 0), (1, 0, 0)), "delay": Delay(-0.5, -1)}, "turned against the magnet's"),
        ({"applied": ("girf",), "given_delay": Delay(2, 2), "delay": Delay(1, 1.5)}, "includes the given GIRF"),
        ({"delay": Delay(-1.4, -0.5), "departs": True}, "0.40 samples apart, as delay includes the images with own"),
        ({"delay": Delay(-1.4, -0.5)}, "0.40 samples apart, as delay is what was applied"),
    ],
)
def test_delay_and_response_agree_or_say_why_not(change, reason):
    gradients = ScanGradients((-2.5, -1.25, np.nan), (0.5, 0.5, np.nan), None, cross_microseconds=(1, 0, 0))
    summary = summary_of(make_frame(diagnostics=response_findings(gradients=gradients, **change)))
    reasons = summary.facts()[0]["response_differs"]
    assert len(reasons) == bool(reason)
    assert dict(summary.rows())["response"].endswith("magnet's axes") if not reason else reason in reasons[0]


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
