"""`tmussels scanner`, against our server and against servers that misbehave."""

import io
import json
import os
import re
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import ismrmrd
import numpy as np
import pytest

from support.replay import CLOSE, HOST, IMAGE, PATIENCE, TEXT, stored_images, text
from tmussels.mrd.header import parse_header
from tmussels.mrd.messages import Flag, Readout, Waveform
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import Reader
from tmussels.server.client import with_settings

AN_IMAGE = struct.pack("<H", IMAGE) + ismrmrd.Image.from_array(np.ones((4, 4), np.float32), transpose=False).to_bytes()
SMALL = ("--matrix", 32, "--coils", 2, "--spokes", 33, "--frames", 2)


@contextmanager
def scripted(reply, stays=False):
    """A server that takes in one whole scan, answers with these bytes, and hangs up unless it `stays`."""

    def serve():
        with listener.accept()[0] as connection, connection.makefile("rb") as stream, suppress(OSError):
            seen.items.extend(Reader(stream))
            connection.sendall(reply)
            if stays:
                stream.read()

    with socket.create_server((HOST, 0)) as listener:
        listener.settimeout(PATIENCE)
        seen = SimpleNamespace(port=listener.getsockname()[1], items=[])
        (thread := threading.Thread(target=serve)).start()
        yield seen
        thread.join()


def test_a_simulated_scan_comes_back_as_images(tmussels, server):
    outcome = tmussels("scanner", *SMALL, "--port", server.port, "--tr", 0, "-o", "out.h5")
    assert outcome.status == 0 and outcome.stdout.count("s after its last readout") == 2
    assert stored_images("out.h5").pixels.shape == (2, 32, 32)


def test_a_simulated_scan_has_noise_first_and_an_ecg(tmussels):
    with scripted(AN_IMAGE + CLOSE) as seen:
        assert tmussels("scanner", *SMALL, "--port", seen.port, "--config", "mine.xml", "-o", "out.h5").status == 0
    config, header, *data = seen.items
    assert (config, header.id) == (Text(Id.CONFIG_NAME, b"mine.xml"), Id.HEADER)
    is_noise = [bool(int(item.head["flags"]) & Flag.NOISE) for item in data if isinstance(item, Readout)]
    assert is_noise == [True] * 8 + [False] * 66
    assert any(isinstance(item, Waveform) for item in data)


def test_a_file_is_sent_as_the_stock_client_sends_it_and_no_faster_than_its_tr(tmussels, raw, scan):
    Path("chain.xml").write_text("<configuration/>")
    with scripted(AN_IMAGE + CLOSE) as seen:
        start = time.monotonic()
        assert (
            tmussels("scanner", raw, "--port", seen.port, "--config", "chain.xml", "--tr", 8, "-o", "a.h5").status == 0
        )
        assert time.monotonic() - start >= 51 * 0.008
    assert seen.items[0] == Text(Id.CONFIG, b"<configuration/>")
    expected = list(Reader(io.BytesIO(scan.whole)))
    assert [item.data.tobytes() for item in seen.items[2:]] == [item.data.tobytes() for item in expected[2:]]


def test_settings_travel_in_the_header(tmussels, server, raw, pixels):
    assert tmussels("scanner", raw, "--port", server.port, "--set", "scale=2", "-o", "out.h5").status == 0
    np.testing.assert_array_equal(stored_images("out.h5").pixels, 2 * pixels)


@pytest.mark.parametrize("parameters", ["", "<userParameters/>", r"\g<0>"])
def test_a_header_with_added_settings_is_still_valid(scan, parameters):
    xml = re.sub("<userParameters>.*</userParameters>", parameters, scan.xml, flags=re.S)
    xml = with_settings(with_settings(xml, {"method": "none", "angles": "<&>"}), {"method": "align"})
    assert json.loads(parse_header(xml).parameters["tmussels"]) == {"method": "align", "angles": "<&>"}
    assert ismrmrd.xsd.CreateFromDocument(xml).userParameters.userParameterString[-1].name == "tmussels"


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (CLOSE, "sent no image"),
        (b"", "broke off with 52 readouts sent and 0 images back"),
        (text(TEXT, "ERROR no such config") + CLOSE, "no such config"),
        (text(TEXT, "[External] Received illegal message id\n") + CLOSE, "illegal message id"),
        (b"HTTP/1.1 400 Bad Request", "not MRD"),
    ],
)
def test_a_server_that_gives_no_image(tmussels, raw, reply, cause):
    with scripted(reply) as seen:
        assert tmussels("scanner", raw, "--port", seen.port, "-o", "out.h5").is_refusal(cause)
    assert not os.listdir()


def test_images_from_before_an_error_are_stored(tmussels, raw):
    with scripted(AN_IMAGE + text(TEXT, "ERROR out of luck") + CLOSE) as seen:
        assert tmussels("scanner", raw, "--port", seen.port, "-o", "out.h5").is_refusal("out of luck")
    assert len(stored_images("out.h5").images) == 1


def test_a_warning_is_shown_and_is_no_error(tmussels, raw):
    with scripted(text(TEXT, "WARNING tmussels: a dead channel\0") + AN_IMAGE + CLOSE) as seen:
        outcome = tmussels("scanner", raw, "--port", seen.port, "-o", "out.h5")
    assert (outcome.status, outcome.stderr) == (0, "warning: a dead channel\n")


@pytest.mark.slow
def test_a_silent_server_times_out(tmussels, raw):
    with scripted(b"", stays=True) as seen:
        assert tmussels("scanner", raw, "--port", seen.port, "--timeout", 1, "-o", "out.h5").is_refusal("timed out")


def test_no_server(tmussels, raw):
    with socket.socket() as unheard:
        unheard.bind((HOST, 0))
        assert tmussels("scanner", raw, "--port", unheard.getsockname()[1], "-o", "out.h5").is_refusal("cannot connect")


def test_options_of_the_simulator_do_not_go_with_a_file(tmussels, server, raw):
    assert tmussels("scanner", raw, "--port", server.port, "--coils", 3, "-o", "out.h5").is_refusal("--coils describes")
