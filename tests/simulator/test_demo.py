"""`tmussels demo`, over a real socket."""

import re

import numpy as np
import PIL.Image
import pytest

from support.frames import make_image
from tmussels.cli import main
from tmussels.server.launch import local_server
from tmussels.simulator.comparison import NO_TRUE_IMAGE, Comparison, relative_error
from tmussels.simulator.hardware import Axis, GradientSystem
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.radial import RadialScan

SMALL = ["demo", "--matrix", "32", "--coils", "3", "--spokes", "55"]
FILES = ["before-after.png", "images.h5", "methods.png"]


def table(printed):
    """By error: what was put in and what was found."""
    rows = re.findall(r"^(\w[\w ]+) \(\w+\) +(\S+) +(\S+)$", printed, re.M)
    return {name: (float(put_in), float(found)) for name, put_in, found in rows}


@pytest.mark.slow
def test_it_finds_the_errors_and_draws_before_and_after_in_any_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "argparse.py").write_text("raise SystemExit('a script of the user')")
    assert main(SMALL) == 0
    printed = capsys.readouterr().out
    put_in, found = zip(*table(printed).values(), strict=True)
    assert put_in == (1.5, 1.0, -0.5, 0.4, -0.3)
    assert found == pytest.approx(put_in, abs=0.05)
    before, after = map(float, re.search(r"([\d.]+)% before, ([\d.]+)% after", printed).groups())
    assert after < 10 < 20 < before
    folder = tmp_path / "demo-output"
    assert sorted(path.name for path in folder.iterdir()) == [*FILES, "report.html"]
    with PIL.Image.open(folder / "before-after.png") as picture:
        left, right = (half[-50:, :50].mean() for half in np.hsplit(np.asarray(picture), 2))
    assert left > 2 * right, "streaks in the corner"

    rows = re.findall(r"^(Uncorrected|T-MUSSELS|Default).* ([\d.]+)%  (.*)$", printed, re.M)
    _, errors, applied = zip(*rows, strict=True)
    assert applied == ("none", "lowrank", "align")
    assert (float(errors[0]), float(errors[2])) == (before, after)
    assert after < float(errors[1]) < before / 2
    with PIL.Image.open(folder / "methods.png") as picture:
        uncorrected, *corrected = (third[-50:, :50].mean() for third in np.hsplit(np.asarray(picture), 3))
    assert uncorrected > 2 * max(corrected)


@pytest.mark.slow
def test_it_plays_to_a_running_server_and_follows_drift(tmp_path, capsys):
    options = ("-o", str(tmp_path), "--set", "method=auto")  # a chosen method is compared with no other
    with local_server() as server:
        assert main([*SMALL, "--port", str(server.port), "--frames", "3", "--drift", "0.3", *options]) == 0
    assert table(capsys.readouterr().out)["delay xx"] == (1.8, pytest.approx(1.8, abs=0.1))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["before-after.png", "images.h5"]


@pytest.mark.parametrize("kind", [("radial3d", "--spokes", "150"), ("spiral-stack", "--slices", "3", "--twist", "9")])
@pytest.mark.slow
def test_other_kinds_come_back_whole_with_their_page(kind, tmp_path, capsys):
    perfect = ["--delay", "0", "0", "0", "--phase", "0", "0"]
    assert main(["demo", "--matrix", "16", "--coils", "2", *perfect, "-o", str(tmp_path), "--kind", *kind]) == 0
    assert float(re.search(r"([\d.]+)% after", capsys.readouterr().out)[1]) < 12
    assert (tmp_path / "report.html").exists()


def test_a_volume_is_compared_whole_with_the_delay_of_its_gradients():
    scan = PathScan(matrix=16, dimensions=3, path="spokes", system=GradientSystem(Axis(2.5), Axis(-1), Axis(5)))
    comparison = Comparison(scan)
    truth = abs(scan.truth())
    found = {f"tmussels_delay_{term}": [0.5] for term in ("xx", "yy", "zz", "xy", "xz", "yz")}
    for z in range(16):
        comparison.add(make_image(truth[z], attributes=found, slice=z))
        comparison.add(make_image(truth[15 - z], slice=z, image_series_index=2))
    printed = "\n".join(comparison.lines())
    assert [put_in for put_in, _ in table(printed).values()] == [-1, 0.4, -2, 0, 0, 0]
    assert re.search(r"[1-9]\d\.\d% before, 0.0% after", printed)


def test_each_method_is_shown_with_the_image_that_the_server_made_under_it(tmp_path, monkeypatch, capsys):
    truth = abs(RadialScan(matrix=32).truth())

    def play(host, port, xml, messages, config, settings, *_):
        if settings.get("method") == "lowrank":
            return [make_image(truth + 0.1, attributes={"tmussels_applied": ["lowrank"]})]
        return [make_image(truth), make_image(truth[::-1], image_series_index=2)]

    monkeypatch.setattr("tmussels.server.client.play", play)
    assert main([*SMALL, "--port", "1", "-o", str(tmp_path)]) == 0
    errors = dict(re.findall(r"^(Uncorrected|T-MUSSELS|Default).* ([\d.]+)%  ", capsys.readouterr().out, re.M))
    shown = {"Uncorrected": truth[::-1], "T-MUSSELS": truth + 0.1, "Default": truth}
    assert errors == {name: f"{100 * relative_error(image, truth):.1f}" for name, image in shown.items()}
    assert sorted(path.name for path in tmp_path.iterdir()) == FILES
    with PIL.Image.open(tmp_path / "methods.png") as picture:
        panels = np.hsplit(np.asarray(picture)[-384:][6::12, 6::12] / 255, 3)
    for panel, image in zip(panels, shown.values(), strict=True):
        assert relative_error(panel, image) < 0.04


def test_a_folder_that_cannot_be_made_is_named(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["demo", "-o", str(tmp_path / "file")]) == 1
    assert "cannot make the folder" in capsys.readouterr().err


@pytest.mark.parametrize("movement", [("--move", "2"), ("--heartbeat", "70"), ("--breathing", "15")])
def test_a_moving_body_is_not_compared_with_one_at_rest(movement, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("tmussels.server.client.play", lambda *_: [make_image(np.ones((32, 32), np.float32))])
    assert main([*SMALL, *movement, "--port", "1", "-o", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert f"Error against the true image: {NO_TRUE_IMAGE}" in printed
    assert "%" not in printed
