"""Gating by every entry point, and what the files and the reports hold of it."""

import io
import json

import h5py
import ismrmrd
import numpy as np
import pydicom
import pytest
from PIL import Image

from support.gating import HEART, messages_of, stream_of
from support.replay import CLOSE, HEADER, configuration, exchange, text
from tmussels import reconstruct_stream
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.header import parse_header
from tmussels.mrd.messages import Waveform
from tmussels.mrd.wire import encode

pytestmark = pytest.mark.slow
GATED = ("--set", "cardiac=6", "--set", "method=align")


@pytest.fixture(scope="module")
def messages():
    """Only the ECG's waveform has the triggers, so an entry point that drops waveforms shows."""
    waveforms = [message for message in messages_of(HEART) if isinstance(message, Waveform)]
    return [*waveforms, *stream_of(HEART).set(physiology_time_stamp=0).readouts]


@pytest.fixture(scope="module")
def raw(messages, tmp_path_factory):
    path = tmp_path_factory.mktemp("gating") / "raw.h5"
    write_raw(path, HEART.xml, messages)
    return path


def as_ismrmrd(message):
    kind = ismrmrd.Waveform if isinstance(message, Waveform) else ismrmrd.Acquisition
    return kind.deserialize_from(io.BytesIO(encode(message)[2:]).read)


def test_every_entry_point_gives_the_same_cine(tmussels, raw, messages, server, gadget):
    outcome = tmussels("recon", raw, "-o", "cine.h5", "--report", "cine.json", "--report", "cine.html", *GATED)
    assert "cardiac gating: 6 phases from 6 beats at 70 a minute, by the ECG; 0 dropped" in outcome.stdout
    with h5py.File("cine.h5") as file:
        assert "waveforms" not in file["dataset"]
        expected = file["dataset/image_1/data"][:, 0, 0]
    with open("cine.json") as report, open("cine.html", encoding="utf-8") as page:
        (entry,) = json.load(report)["summary"][0]["gating"]
        assert '"gating":[{"rhythm":"cardiac","source":"ECG"' in page.read()
    assert (entry["source"], entry["bins"], entry["period_s"]) == ("ECG", 6, pytest.approx(60 / 70, abs=0.02))

    opening = configuration(cardiac=6, method="align") + text(HEADER, HEART.xml)
    wire = opening + b"".join(map(encode, messages)) + CLOSE
    served, chained = (exchange(each.port, wire) for each in (server, gadget))
    assert (len(served.waveforms), len(chained.waveforms)) == (0, len(messages) - 300)

    outputs = reconstruct_stream(HEART.xml, map(as_ismrmrd, messages), cardiac=6, method="align")
    streamed = [each.data[0, 0] for each in outputs if isinstance(each, ismrmrd.Image)]
    for pixels in (served.pixels, chained.pixels, np.array(streamed)):
        assert pixels == pytest.approx(expected, abs=1e-4 * float(expected.max()))


def test_viewers_play_the_cine_at_the_pace_of_the_heart(tmussels, raw, tmp_path):
    tmussels("recon", raw, "-o", "dicom/", *GATED)
    files = [pydicom.dcmread(path) for path in sorted(tmp_path.glob("dicom/*.dcm"))]
    assert [file.TriggerTime for file in files] == pytest.approx((np.arange(6) + 0.5) * 857 / 6, abs=10)
    assert {(file.CardiacNumberOfImages, file.ScanOptions) for file in files} == {(6, "CG")}

    tmussels("recon", raw, "-o", "cine.gif", *GATED)
    with Image.open("cine.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (6, 140)


def test_files_of_readouts_announce_and_hold_the_bins(tmussels, raw, tmp_path):
    tmussels("recon", raw, "--corrected-raw", "binned.h5", *GATED)
    with h5py.File("binned.h5") as file:
        assert parse_header(file["dataset/xml"][0]).encoding.limit("phase").count == 6
        counts = np.bincount(file["dataset/data"]["head"]["idx"]["phase"])
    assert counts[:6] == pytest.approx([50] * 6, abs=8)

    tmussels("recon", raw, "-o", "binned.cfl", "--set", "output=readouts", *GATED)
    dimensions = list(map(int, (tmp_path / "binned.hdr").read_text().splitlines()[1].split()))
    assert (dimensions[2], dimensions[11]) == (counts.max(), 6)
