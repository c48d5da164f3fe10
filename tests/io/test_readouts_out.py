"""`output=readouts` through every entry point."""

import io
import json
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

import tmussels as package
from support.replay import CLOSE, HEADER, configuration, launched, text
from support.streams import DELAYS
from tmussels.io.configuration import with_settings
from tmussels.io.files.inputs import open_source
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.messages import Message, Readout, Waveform
from tmussels.mrd.wire import Reader, encode
from tmussels.settings import openrecon_parameters
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.radial import RadialScan

SCAN = Simulation(RadialScan(matrix=32, coils=3, spokes=55, errors=DELAYS))
SENT = list(SCAN.messages())
READOUTS = ("--set", "output=readouts")


def stored(path):
    with open_source(str(path), with_waveforms=True) as source:
        return [item for item in source.items if isinstance(item, Message)]


def assert_is_corrected(back):
    """The waveforms are as they were sent, and the spokes have the true trajectory."""
    assert [encode(one) for one in back if type(one) is Waveform] == [encode(x) for x in SENT if type(x) is Waveform]
    readouts = [one for one in back if isinstance(one, Readout)]
    assert len(back) == len(SENT) > len(readouts)
    np.testing.assert_allclose([32 * one.traj for one in readouts[8:]], SCAN.scan.true_k(), atol=0.05)


@pytest.fixture
def raw(tmp_path):
    path = tmp_path / "raw.h5"
    write_raw(path, SCAN.xml, SENT)
    return path


def test_recon_writes_the_readouts_of_the_raw_copy_and_its_reports(tmussels, raw):
    done = tmussels("recon", raw, *READOUTS, "-o", "step.h5", "--report", "report.json")
    assert "wrote 63 readouts to step.h5" in done.stdout
    assert_is_corrected(stored("step.h5"))
    assert json.loads(Path("report.json").read_text())["frames"][0]["delay"]["xx"] == pytest.approx(1.5, abs=0.05)
    assert tmussels("recon", raw, "--corrected-raw", "copy.h5").status == 0
    for ours, theirs in zip(stored("step.h5"), stored("copy.h5"), strict=True):
        np.testing.assert_allclose(ours.data, theirs.data, rtol=1e-4)


@pytest.mark.slow
def test_a_file_may_ask_for_readouts_itself_and_a_page_still_has_pictures(tmussels, raw):
    write_raw(raw, with_settings(SCAN.xml, {"output": "readouts"}), SENT)
    assert tmussels("recon", raw, "-o", "step.h5", "--report", "page.html").status == 0
    assert_is_corrected(stored("step.h5"))
    assert "data:image" in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("flags", "cause"), [(("-o", "out.png"), "end it in .h5"), (("--corrected-raw", "copy.h5"), "leave out")]
)
def test_an_output_that_cannot_take_them_is_refused(tmussels, raw, flags, cause):
    assert tmussels("recon", raw, *READOUTS, *flags).is_refusal(cause)


def test_the_scanner_stores_what_the_server_returns(tmussels, server, raw):
    assert tmussels("scanner", raw, "--port", server.port, *READOUTS, "-o", "back.h5").status == 0
    assert_is_corrected(stored("back.h5"))
    assert tmussels("scanner", raw, "--port", server.port, *READOUTS, "-o", "back.png").is_refusal("end it in .h5")


@pytest.mark.slow
def test_the_launched_gadget():
    with launched() as (line, _):
        line.send(configuration(output="readouts") + text(HEADER, SCAN.xml) + b"".join(map(encode, SENT)) + CLOSE)
        with line.socket.makefile("rb") as reply:
            assert_is_corrected(list(Reader(reply)))


def test_python_objects():
    kinds = {Readout: ismrmrd.Acquisition, Waveform: ismrmrd.Waveform}
    items = [kinds[type(one)].from_bytes(encode(one)[2:]) for one in SENT]
    back = list(package.reconstruct_stream(SCAN.xml, items, output="readouts"))
    assert list(map(type, back)) == list(map(type, items))
    wire = b"".join(encode(one)[:2] + item.to_bytes() for one, item in zip(SENT, back, strict=True))
    assert_is_corrected(list(Reader(io.BytesIO(wire + CLOSE))))


def test_openrecon_does_not_offer_readouts():
    assert "readouts" not in json.dumps(next(entry for entry in openrecon_parameters() if entry["id"] == "output"))
