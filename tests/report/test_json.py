import json
import subprocess
import sys

import numpy as np
import pytest

from support.frames import full_findings, make_frame, make_volume, response_findings
from tmussels.engine.results import Delay, Diagnostics
from tmussels.release import VERSION
from tmussels.report.collector import Report
from tmussels.settings import Settings


def written(report, tmp_path):
    report.write_json(tmp_path / "r.json")
    return json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)


def test_version_1_has_these_fields(tmp_path):
    report = Report(Settings(method="align"))
    report.add(make_frame(repetition=3, slice=1, warnings=('a "dead" channel \N{DEGREE SIGN}',)))
    report.add(
        make_frame(diagnostics=Diagnostics(), failed=True, warnings=('a "dead" channel \N{DEGREE SIGN}', "failed"))
    )
    report.error = "the stream was cut"
    content = written(report, tmp_path)
    assert (content["version"], content["settings"]["method"], content["error"]) == (1, "align", "the stream was cut")
    assert content["verdict"] == {"status": "check this image", "reason": "the correction failed"}
    assert content["release"] == VERSION
    assert content["warnings"] == ['a "dead" channel \N{DEGREE SIGN}', "failed"]
    assert content["frames"][0] == {
        **{"slice": 1, "repetition": 3, "contrast": 0, "phase": 0, "set": 0, "kind": "radial", "readouts": 21},
        **{"applied": ["align", "lowrank"], "learnt": True, "failed": False, "residual": 0.04, "seconds": 0.1},
        "delay": {"xx": 1.5, "yy": 1.0, "xy": -0.5},
        **{"delay_us": None, "bart_q": "1.0000:1.5000:-0.5000", "undetermined": []},
        **{"noise": 0.0, "temporal": False, "prior": "linear", "departs": False, "field_map": None, "drift_hz": 0.0},
        "motion": None,
        "eddy_phase": {"x": 0.4, "y": -0.2},
        "timings": {"align": 0.02, "sense": 0.05},
        "warnings": ['a "dead" channel \N{DEGREE SIGN}'],
    }
    assert [content["frames"][1][name] for name in ("applied", "failed", "eddy_phase")] == [[], True, None]


def test_a_volume_has_z_terms_microseconds_and_one_summary(tmp_path):
    report = Report(Settings())
    for frame in make_volume(np.ones((3, 8, 8)), diagnostics=response_findings()):
        report.add(frame)
    content = written(report, tmp_path)
    found = {
        "delay": {"xx": -1, "yy": -0.5, "zz": -0.8, "xy": 0.1, "xz": 0, "yz": 0.2},
        "delay_us": {"xx": -2.5, "yy": -1.25, "zz": -2, "xy": 0.25, "xz": 0, "yz": 0.5},
        **{"kind": "volume", "readouts": 21, "bart_q": None, "undetermined": ["slow eddy currents"]},
    }
    assert [{name: frame[name] for name in found} for frame in content["frames"]] == [found] * 3
    whole = {"matrix": [8, 8, 3], "images": 1, "failed": 0, "angles": None, "applied": {"response": 1}}
    shared = {"response": None, "departing": 0, "first_departing": [], "response_differs": []}
    shared |= {"residual": None, "highest_residual": None, "noise": None, "edge_prior": 0, "bin_prior": 0, "gating": []}
    assert content["summary"] == [{**found, **whole, **shared, "delay_spread": 0, "field_maps_hz": {}}]


def test_numpy_numbers_and_nan_give_strict_json(tmp_path):
    report = Report(Settings())
    report.add(make_frame(diagnostics=full_findings(delay=Delay(np.float32(0.5), np.nan, np.inf), learnt=np.True_)))
    assert written(report, tmp_path)["frames"][0]["delay"] == {"xx": 0.5, "yy": None, "xy": None}


def test_a_scan_without_frames_has_a_report(tmp_path):
    assert written(Report(Settings()), tmp_path)["frames"] == []


def test_the_json_report_loads_no_slow_library():
    modules = "tmussels.report.collector, tmussels.io.images.writers, tmussels.simulator.mrd_stream"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"PIL", "nibabel", "pydicom", "sigpy", "ismrmrd"} & set(loaded)
