"""Recordings of a real Gadgetron and its client, played at real processes."""

import os
import re
import struct
import subprocess
import sys

import ismrmrd
import numpy as np
import pytest

from support.replay import (
    CLOSE,
    CONFIG,
    HEADER,
    IMAGE,
    TEXT,
    Recorded,
    Reply,
    capture,
    configuration,
    dial,
    exchange,
    execute,
    is_upright_f,
    launched,
    parse,
    stored_images,
    text,
)
from tmussels.api.streams import reconstruct_stream
from tmussels.exceptions import InputError

OWN_GADGET = """
import tmussels

def flip(connection):
    for item in tmussels.reconstruct_stream(connection.raw_bytes.header, connection, method="align"):
        item.data[:] = item.data[..., ::-1]
        connection.send(item)
"""


def assert_shows_the_f(reply, n_images):
    assert reply.closed and not reply.failures
    assert [is_upright_f(image) for image in reply.pixels] == [True] * n_images
    assert [image.repetition for image in reply.images] == list(range(n_images))


@pytest.fixture(scope="module")
def executed():
    return execute(capture("execute"))


def test_execute(executed):
    assert_shows_the_f(executed, 2)
    assert not executed.texts  # Gadgetron refuses them


@pytest.mark.slow
def test_execute_behind_other_gadgets():
    assert_shows_the_f(execute(capture("chain", scale="fit")), 2)


@pytest.mark.slow
def test_a_distributed_worker_is_launched_with_no_target_and_its_settings_in_the_name(pixels):
    reply = execute(capture("distributed_1"), "tmussels.worker.set method=none scale=2.0")
    assert_shows_the_f(reply, 1)
    np.testing.assert_array_equal(reply.pixels, 2 * pixels[:1])


@pytest.mark.slow
def test_a_failure_before_the_scan_starts_still_reaches_gadgetron():
    reply = execute(capture("distributed_1"), "tmussels.worker.set scael=2")
    assert reply.closed and "did you mean scale" in reply.errors[0]


@pytest.mark.parametrize(
    ("name", "n_images"), [pytest.param("execute", 2, marks=pytest.mark.slow), ("chain", 2), ("distributed_1", 1)]
)
def test_connect(gadget, name, n_images):
    reply = exchange(gadget.port, capture(name))
    assert_shows_the_f(reply, n_images)
    assert not reply.texts


def test_settings_come_in_the_gadgets_configuration(gadget, pixels):
    np.testing.assert_array_equal(exchange(gadget.port, capture("execute", method="none", scale=2)).pixels, 2 * pixels)


def test_the_stock_client(server):
    reply = exchange(server.port, capture("client_name"))
    assert_shows_the_f(reply, 2)
    assert not reply.waveforms  # it would stop at one


def test_every_entry_point_gives_the_same_pixels(tmussels, executed, server, gadget):
    scan = Recorded.of("client_name")
    raw = scan.save("raw.h5")
    assert tmussels("recon", raw, "-o", "file.h5").status == 0
    assert tmussels("scanner", raw, "--port", server.port, "-o", "scanner.h5").status == 0
    command = [sys.executable, "-m", "tmussels", "recon", "-", "-o", "-"]
    replies = {
        "client": exchange(server.port, scan.whole),
        "connect": exchange(gadget.port, capture("execute")),
        "file": stored_images("file.h5"),
        "scanner": stored_images("scanner.h5"),
        "pipe": parse(subprocess.run(command, input=scan.whole, stdout=subprocess.PIPE, check=True).stdout),
        "python": Reply([item for item in reconstruct_stream(scan.xml, scan.objects()) if hasattr(item, "meta")]),
    }
    for name, reply in replies.items():
        np.testing.assert_array_equal(reply.pixels, executed.pixels, err_msg=name)


def test_a_client_with_a_bare_header_nul_endings_and_waveforms_first(server, scan):
    """As python-ismrmrd-server's client.py sends a scan."""
    optional = "measurementInformation|acquisitionSystemInformation|userParameters|trajectoryDescription"
    xml = re.sub(rf"<({optional})>.*?</\1>", "", scan.xml, flags=re.S)
    parameters = '{"version": "1.1.0", "parameters": {"config": "invertcontrast", "sendOriginal": "False"}}\0'
    data = b"".join(sorted(scan.data, key=len)[:1] + [message for message in scan.data if len(message) > 200])
    stream = scan.config + text(HEADER, xml + "\0") + text(TEXT, parameters) + data + CLOSE
    assert_shows_the_f(exchange(server.port, stream), 2)


def test_settings_come_in_a_chain_that_a_client_sends(server, scan, pixels):
    external = '<execute name="tmussels" target="recon" type="python"/>' + configuration(scale=2)[28:].decode()
    scan.config = text(CONFIG, f"<configuration><stream><external>{external}</external></stream></configuration>")
    np.testing.assert_array_equal(exchange(server.port, scan.whole).pixels, 2 * pixels)


def test_settings_come_in_a_clients_json(server, scan, pixels):
    scan.data.insert(0, text(TEXT, '{"parameters": {"scale": "2"}}'))
    np.testing.assert_array_equal(exchange(server.port, scan.whole).pixels, 2 * pixels)


def test_settings_reach_a_worker_in_the_header(gadget, pixels):
    scan = Recorded.of("distributed_1")
    ours = 'tmussels</name><value>{"method": "none", "scale": 2}</value>'
    scan.xml = re.sub("options</name>.*?</value>", ours, scan.xml, flags=re.S)
    np.testing.assert_array_equal(exchange(gadget.port, scan.whole).pixels, 2 * pixels[:1])


def test_a_chain_passes_on_waveforms_and_other_gadgets_images(gadget):
    scan = Recorded.of("execute")
    (waveform,) = (item for item in scan.objects() if isinstance(item, ismrmrd.Waveform))
    other = ismrmrd.Image.from_array(np.arange(12, dtype=np.int16).reshape(3, 4), transpose=False)
    other.image_series_index = 77
    other.attribute_string = "<ismrmrdMeta></ismrmrdMeta>"
    scan.data.insert(10, struct.pack("<H", IMAGE) + other.to_bytes())
    reply = exchange(gadget.port, scan.whole)
    assert [item.to_bytes() for item in reply.waveforms] == [waveform.to_bytes()]
    assert len(reply.images) == 3 and reply.images[0].to_bytes() == other.to_bytes()


def test_an_image_leaves_before_the_next_frame_comes(server, scan):
    with dial(server.port) as line:
        line.send(scan.opening + b"".join(scan.data[:-24]))
        assert is_upright_f(line.read(images=1).pixels[0])
        assert len(line.finish(b"".join(scan.data[-24:]) + CLOSE).images) == 2


@pytest.mark.slow
def test_a_launched_gadget_delivers_and_ends_when_its_stream_is_cut():
    """The `gadgetron` package's own reading would spin here for ever."""
    with launched(stderr=subprocess.PIPE, text=True) as (line, process):
        reply = line.finish(Recorded.of("execute").halves[0][:-100])
        assert "Traceback" not in process.stderr.read()
    assert is_upright_f(reply.pixels[0]) and reply.closed
    assert len(reply.errors) == 1 and "cut" in reply.errors[0]


@pytest.mark.slow
def test_a_gadget_of_ones_own(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_GADGET)
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    reply = execute(capture("execute"), "mine", "flip", env={**os.environ, "PYTHONPATH": path})
    assert [is_upright_f(image[:, ::-1]) for image in reply.pixels] == [True, True]
    assert len(reply.waveforms) == 1


def test_python_objects_with_a_parsed_header_and_settings(scan, pixels):
    readouts = [item for item in scan.objects() if isinstance(item, ismrmrd.Acquisition)]
    images = list(reconstruct_stream(ismrmrd.xsd.CreateFromDocument(scan.xml), readouts, scale=2))
    np.testing.assert_array_equal(Reply(images).pixels, 2 * pixels)


def test_python_objects_that_cannot_be_used(scan):
    with pytest.raises(InputError, match="did you mean method"):
        reconstruct_stream(scan.xml, [], metod="none")
    with pytest.raises(InputError, match="not a ndarray"):
        list(reconstruct_stream(scan.xml, [np.zeros(3)]))


@pytest.mark.slow
def test_a_launched_gadget_leaves_standard_output_to_gadgetron(capfd):
    assert len(execute(capture("execute", method="none")).images) == 2
    stdout, stderr = capfd.readouterr()
    assert not stdout and " images=2 " in stderr
