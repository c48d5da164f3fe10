"""The HTML report: its data, and the page as Chromium draws it."""

import base64
import io
import json
import pickle
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import PIL.Image
import pytest

from support.frames import disc, full_findings, make_frame, make_volume, response_findings
from tmussels.engine.results import DataFit, Diagnostics, Motion
from tmussels.report.background import background_ratios, find_object
from tmussels.report.collector import Report
from tmussels.report.html import EvenSubset
from tmussels.settings import Settings

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = '</script><!-- <script>document.title="ran"</script><img src=x onerror=alert(1)> $data &amp;'


def in_browser(test):
    return pytest.mark.browser(pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")(test))


def page_of(frames, tmp_path, error=None, warning=None):
    report = Report(Settings(), html=True)
    for frame in frames:
        report.add(frame)
    report.error = error
    if warning:
        report.warn(warning)
    report.write_html(tmp_path / "r.html")
    return tmp_path / "r.html"


def data_of(page):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page.read_text("utf-8"))[1])


def pixels_of(url):
    return np.asarray(PIL.Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))).convert("RGB"), int)


def drawn(page, actions=""):
    """The page's markup after its script, and then `actions`, have run. Anything on the console fails the test."""
    if actions:  # the page's policy allows no script but its own
        text = re.sub(r'<meta http-equiv="Content-Security-Policy".*?>', "", page.read_text("utf-8"))
        page.write_text(text.replace("</body>", f"<script>{actions}</script></body>"), "utf-8")
    flags = "--headless --no-sandbox --disable-gpu --enable-logging=stderr --dump-dom --window-size=1200,900".split()  # noqa: SIM905
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [CHROMIUM, *flags, *offline, f"--user-data-dir={page.parent / 'profile'}", page.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    assert not [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
    return re.sub(r"<script.*?</script>", "", done.stdout, flags=re.S)


def test_the_background_ratio_is_mean_outside_over_mean_inside():
    ring = disc(64) - 0.95 * np.pad(disc(32), 16)
    inside = find_object(ring)
    assert inside[32, 32], "a dark cavity belongs to the object"
    low, high = background_ratios(inside, np.where(inside, 2, 0.1), np.where(inside, 2, 0.5))
    assert (low, high) == (pytest.approx(0.05), pytest.approx(0.25))
    assert background_ratios(find_object(np.ones((32, 32))), np.ones((32, 32))) == [None]


def test_before_and_after_share_a_window(tmp_path):
    (image,) = data_of(page_of([make_frame(disc() * 8, disc(background=0.4) * 4)], tmp_path))["images"]
    after, before, difference = (pixels_of(image[name]) for name in ("after", "before", "difference"))
    assert (after[16, 16, 0], before[16, 16, 0], after[0, 0, 0], before[0, 0, 0]) == (255, 128, 0, 51)
    assert np.argmax(difference[16, 16]) == 0, "red where signal was added"
    assert np.argmax(difference[0, 0]) == 2, "blue where it was taken away"
    assert image["background"]["after"] == 0 < image["background"]["before"]


def test_shifts_are_split_along_and_across_the_readout(tmp_path):
    (image,) = data_of(page_of([make_frame(diagnostics=full_findings(n_spokes=4))], tmp_path))["images"]
    assert (image["angles"][:2], image["along"][:2], image["across"][:2]) == ([0, 90], [1.5, 1], [-0.5, 0.5])


def test_a_volume_is_one_entry_of_three_planes_in_true_proportion(tmp_path):
    volume = np.zeros((16, 32, 32))  # 80 mm deep and 256 mm wide
    volume[8:, 4:20, 12:30] = 1
    frames = [frame for n in range(2) for frame in make_volume(volume, volume / 2, repetition=n, warnings=("dim",))]
    data = data_of(page_of(frames, tmp_path, warning="late"))
    assert [image["counters"]["repetition"] for image in data["images"]] == [0, 1]
    assert (data["scan"]["counters"], data["images"][0]["seconds"]) == (["repetition"], 1.6)
    assert data["scan"]["warnings"] == [["late", "The whole scan."], ["dim", "2 volumes, from volume 1."]]
    corners = [
        np.argwhere(plane > 127)[[0, -1]].tolist()
        for plane in np.hsplit(pixels_of(data["images"][1]["after"])[..., 0], 3)
    ]
    assert corners == [[[4, 12], [19, 29]], [[11, 12], [15, 29]], [[11, 4], [15, 19]]]


def test_the_kept_images_are_evenly_spread_and_miss_no_slice():
    subset = EvenSubset(budget=4 * 40)
    for index in range(5000):
        subset.offer(index, lambda index=index: f"{index:04}")
    kept = np.array(subset.texts(), int)
    assert (len(kept), kept[0]) == (40, 0)
    assert np.diff([*kept, 5000]).max() < 2.5 * 5000 / 40
    assert all(len(set(kept % slices)) == slices for slices in (2, 3, 4, 8))


@pytest.mark.slow
def test_a_thousand_frames_stay_small_on_disk_and_in_memory(tmp_path):
    rng = np.random.default_rng(0)
    after, before = rng.random((2, 128, 128), np.float32)  # noise is the hardest to compress
    diagnostics = full_findings(n_spokes=253, segments=None)
    report = Report(Settings(), html=True)
    for n in range(1000):
        report.add(make_frame(after.copy(), before.copy(), diagnostics, repetition=n, warnings=(f"{n} " * 40,)))
    assert len(pickle.dumps(report)) < 10e6, "the pixels alone are 131 MB"
    report.write_html(page := tmp_path / "r.html")
    assert page.stat().st_size < 10e6
    data = data_of(page)
    assert len(data["course"]) == 1000
    assert data["images"][-1]["number"] > 950


@in_browser
def test_the_page_draws_every_part_and_keeps_text_as_text(tmp_path):
    frames = [make_frame(before=disc(background=0.2), repetition=n, warnings=(MARKUP,)) for n in range(3)]
    page = page_of(frames, tmp_path, error=MARKUP)
    assert "default-src 'none'" in page.read_text("utf-8")
    markup = drawn(page)
    assert "<title>tmussels report</title>" in markup
    assert unescape(markup).count(MARKUP) == 3, "in the verdict, the error and the warning"
    assert '<p id="verdict" class="check">check this image: ' in markup
    assert all(address.startswith("data:") for address in re.findall(r'<[^>]* (?:src|href)="([^"]*)"', markup))
    titles = ["Shift", "Phase", "Segments", "Singular values of the Hankel matrix", "Phase maps", "Delay"]
    assert re.findall("<h3>(.*?)</h3>", markup) == [
        *titles,
        "Data residual",
        "Background-to-object ratio",
        "Reconstruction time",
    ]
    assert "1.50, 1.00, \N{MINUS SIGN}0.50" in markup
    assert not re.search(r"\b(NaN|undefined|null)\b", re.sub('"data:.*?"', "", markup))


@in_browser
def test_the_controls_work_and_bare_findings_are_drawn(tmp_path):
    blank = np.zeros((32, 32), np.float32)
    frames = [
        make_frame(before=disc()),
        make_frame(blank, diagnostics=Diagnostics(fit=DataFit(np.nan)), repetition=1, failed=True),
    ]
    actions = """
        for (const [id, value] of [["wipe", 20], ["gain", 2]]) {
          document.getElementById(id).value = value;
          document.getElementById(id).dispatchEvent(new Event("input"));
        }
        const plot = document.querySelector("#course svg");
        plot.dispatchEvent(new MouseEvent("click", {clientX: plot.getBoundingClientRect().right - 30}));"""
    markup = drawn(page_of(frames, tmp_path), actions)
    assert "polygon(0% 0%, 0% 100%, 20% 100%, 20% 0%)" in markup
    assert markup.count("brightness(4)") == 2
    assert "2 of 2 · repetition 1" in markup
    assert "the correction failed on this image" in markup
    assert "<h3>Shift</h3>" not in markup
    assert not re.search(r"\b(NaN|undefined|null)\b", re.sub('"data:.*?"', "", markup))


@in_browser
def test_epi_gets_its_one_delay_and_no_charts_against_angle(tmp_path):
    markup = drawn(page_of([make_frame(diagnostics=full_findings(n_segments=2), kind="epi")], tmp_path))
    assert "Each line lay 1.50 samples ahead of its nominal place. Those along +kx had the phase 0.40 rad" in markup
    assert re.findall("<h3>(.*?)</h3>", markup) == ["Singular values of the Hankel matrix", "Phase maps"]


@in_browser
def test_a_volume_shows_its_response_and_the_facts_of_the_scan(tmp_path):
    frames = make_volume([disc()] * 3, [disc()] * 3, diagnostics=response_findings(undetermined=(MARKUP,)))
    markup = drawn(page_of(frames, tmp_path, warning=MARKUP))
    assert re.findall("<h3>(.*?)</h3>", markup) == ["Shift along a readout", "Phase along a readout"]
    assert unescape(markup).count(MARKUP) == 3
    assert "readout samples; 0.25, 0.00, 0.50 µs" in markup
    assert "3D non-Cartesian, 1 volume of 32 x 32 x 3 from 21 readouts" in markup
    assert not re.search(r"\b(NaN|undefined|null)\b", re.sub('"data:.*?"', "", markup))


@in_browser
def test_each_plane_of_a_volume_has_its_own_divider(tmp_path):
    markup = drawn(page_of(make_volume([disc()] * 3, [disc()] * 3), tmp_path))
    dividers = [float(left) for left in re.findall(r'<div style="left: ([\d.]+)%', markup)]
    assert dividers == pytest.approx([100 / 6, 50, 500 / 6], abs=0.01)


@in_browser
def test_a_scan_without_images_shows_its_error(tmp_path):
    markup = drawn(page_of([], tmp_path, error="the scan has no readouts"))
    assert "the scan has no readouts" in markup
    assert '<main id="detail" hidden="">' in markup


MOTION = Motion(np.array([[0, 1.0], [0, 1], [2, -1]]), np.array([[-1.0], [-1], [2]]), (range(1, 2),))


def test_the_page_holds_the_poses(tmp_path):
    (image,) = data_of(page_of([make_frame(diagnostics=Diagnostics(motion=MOTION))], tmp_path))["images"]
    assert image["poses"] == {
        "readouts": [0, 1, 2],
        "translations": [[0, 0, 2], [1, 1, -1]],
        "rotations": [[-1, -1, 2]],
    }
    assert image["motion"] == {"translation_px": [2, 2], "rotation_deg": [3], "left_out": [[1, 1]]}


@in_browser
def test_poses_are_drawn_and_runs_are_named(tmp_path):
    markup = drawn(page_of([make_frame(diagnostics=Diagnostics(motion=MOTION))], tmp_path))
    assert re.findall("<h3>(.*?)</h3>", markup) == ["Translation", "Rotation"]
    assert "No pose explains readouts 1 to 1" in markup
