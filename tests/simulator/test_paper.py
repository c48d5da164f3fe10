"""`make paper`, on a small scan."""

import importlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import PIL.Image
import pytest

from tmussels.simulator.radial import RadialScan


@pytest.fixture
def paper(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("paper")


def test_the_measured_scans_have_the_papers_sizes(paper):
    _, *measured = paper.experiments().values()
    sizes = [(*one.scan.k().shape[:2], one.scan.coils, *one.segments) for one in measured]
    assert sizes == [(253, 512, 3, 6), (201, 256, 14, 8), (256, 144, 32, 4)]


def test_a_users_image_is_scanned_and_each_method_held_against_it(paper, tmp_path, monkeypatch, capsys):
    scan = RadialScan(matrix=24, coils=4, spokes=40, ordering="uniform180")
    blank = replace(scan.phantom, shapes=scan.phantom.shapes[:1])
    small = paper.Experiment("Small", replace(scan, phantom=blank), (2,), {"TrACR": "357 s"}, (paper.ON_BORDER,))
    monkeypatch.setattr(paper, "experiments", lambda: {"small": small})
    body = np.pad(abs(RadialScan(matrix=18).truth()), 3)
    np.save(tmp_path / "body.npy", body)
    paper.main(["--body", str(tmp_path / "body.npy"), "-o", str(tmp_path)])

    printed = capsys.readouterr().out
    assert "DATA ARE NOT OURS" in printed and re.search(r"TrACR .* 357 s", printed)
    rows = re.findall(r"^  ([A-Z][^,\d]*?)(?:, 2 segments)? +(\d\.\d{3}) +(\d\.\d{3}) ", printed, re.M)
    nrmse, background = ({row[0]: float(row[column]) for row in rows} for column in (1, 2))
    assert list(nrmse) == ["CG-NUFFT", "TrACR", "T-MUSSELS", "Default", "No error"]
    for figures in (nrmse, background):
        assert max(figures["T-MUSSELS"], figures["Default"], figures["No error"]) < 0.5 * figures["CG-NUFFT"]
    with PIL.Image.open(tmp_path / "small.png") as picture:
        default = np.asarray(picture.crop((768, 32, 1024, 288)).resize((24, 24)))
    assert np.corrcoef(default.ravel(), body.ravel())[0, 1] > 0.95


def test_a_bad_body_gets_one_line(paper, tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "experiments", dict)
    with pytest.raises(SystemExit, match=r"^error: cannot read the body .*No such file[^\n]*$"):
        paper.main(["--body", str(tmp_path / "missing.png"), "-o", str(tmp_path)])
