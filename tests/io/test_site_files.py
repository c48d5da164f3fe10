"""A site's gradient response and trajectory reach the reconstruction, and a client's names of files do not."""

import json
import os

import numpy as np
import pytest

from support.replay import CLOSE, TEXT, Recorded, capture, configuration, exchange, execute, text
from tmussels import InputError, reconstruct_stream
from tmussels.io.configuration import with_settings
from tmussels.io.raw.girf_file import read_girf
from tmussels.server.launch import local_server

HERTZ = np.linspace(0, 2e4, 201)
GIRF = {"hertz": HERTZ, "response": np.exp(-2j * np.pi * HERTZ * np.array([[1e-6], [2e-6], [3e-6]]))}


@pytest.fixture
def girf(tmp_path):
    np.savez(tmp_path / "girf.npz", **GIRF)
    return tmp_path / "girf.npz"


@pytest.fixture
def turned(tmp_path, scan):
    """The scan's own trajectory, turned by half a circle."""
    k = [item.traj for item in scan.objects() if getattr(item, "trajectory_dimensions", 0)]
    np.save(tmp_path / "turned.npy", -32 * np.array(k))
    return tmp_path / "turned.npy"


def is_turned(found, pixels):
    return np.corrcoef(found[:, :0:-1, :0:-1].ravel(), pixels[:, 1:, 1:].ravel())[0, 1] > 0.99


def test_the_response_reaches_the_reconstruction(tmussels, raw, scan, girf, monkeypatch):
    given = []

    def refuse(header, settings, messages, compare=False, girf=None, caller_warnings=(), field_map=None):
        given.append(girf.response)
        raise InputError("seen")

    monkeypatch.setattr("tmussels.api.streams.reconstruct_scan", refuse)
    monkeypatch.setattr("tmussels.stream.pipeline.reconstruct_into", lambda _, *scan: refuse(*scan))
    assert tmussels("recon", raw, "--girf", girf, "-o", "out.h5").is_refusal("seen")
    for source in girf, GIRF:
        with pytest.raises(InputError, match="seen"):
            reconstruct_stream(scan.xml, [], girf=source)
    np.testing.assert_array_equal(given, [GIRF["response"]] * 3)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"hertz": HERTZ}, "lacks the array response"),
        ({**GIRF, "response": GIRF["response"][:2]}, r"\[3, frequency\]"),
        ({**GIRF, "hertz": HERTZ / 1000}, "must rise from 0"),
        ({**GIRF, "hertz": HERTZ + 1e4}, "must rise from 0"),
        ({**GIRF, "response": GIRF["response"] * np.nan}, "not finite"),
        ({**GIRF, "response": GIRF["response"] * 100}, "near 1"),
        ({**GIRF, "response": np.array([{}])}, "plain arrays"),
    ],
)
def test_a_wrong_response_is_refused(arrays, cause, girf):
    np.savez(girf, **arrays)
    with pytest.raises(InputError, match=cause):
        read_girf(girf)


def test_an_unreadable_response_gets_one_line(tmussels, raw, girf):
    girf.write_bytes(girf.read_bytes()[:500])
    assert tmussels("recon", raw, "--girf", girf, "-o", "out.h5").is_refusal("not a whole .npz")
    assert tmussels("serve", "--port", 0, "--girf", "none.npz").is_refusal("No such file")


def test_a_server_uses_its_own_files(turned, girf, scan, pixels):
    scan.data.insert(0, text(TEXT, '{"unit": "auto"}'))  # as OpenRecon's card sends it
    with local_server("--trajectory", turned, "--girf", girf) as server:
        assert is_turned(exchange(server.port, scan.whole).pixels, pixels)
        short = exchange(server.port, scan.halves[0] + CLOSE)
    assert "has 48 readouts, and the data have 29" in short.failures[0]


@pytest.mark.slow
def test_a_launched_chain_names_files(turned, girf, pixels):
    assert is_turned(execute(capture("execute", method="none", trajectory=turned, girf=girf)).pixels, pixels)


@pytest.mark.slow
def test_a_worker_makes_no_image_with_the_whole_scans_trajectory(turned, girf):
    reply = execute(capture("distributed_1"), f"tmussels.worker.set girf={girf} trajectory={turned}")
    assert not reply.images and "has 48 readouts, and the data have 24" in reply.errors[0]


@pytest.mark.parametrize("name", ["girf", "trajectory"])
def test_no_file_that_a_client_names_is_opened(name, server, gadget, scan, pixels, tmp_path):
    os.mkfifo(path := tmp_path / "trap.npz")  # opening it would never return
    named = Recorded(configuration(**{name: path}), with_settings(scan.xml, {name: str(path)}), scan.data)
    named.data.insert(0, text(TEXT, json.dumps({name: str(path)})))
    for running in server, gadget:
        np.testing.assert_array_equal(exchange(running.port, named.whole).pixels, pixels)
        assert f"ignoring {name}: a scan cannot name a file" in running.notes
