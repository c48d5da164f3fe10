"""`tmussels serve`, and what may befall it."""

import json
import os
import resource
import signal
import socket
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from support.replay import (
    CLOSE,
    CONFIG,
    HEADER,
    HOST,
    PATIENCE,
    READOUT,
    TEXT,
    Recorded,
    capture,
    dial,
    eventually,
    exchange,
    stored_images,
    text,
)
from tmussels.exceptions import InputError
from tmussels.server.launch import local_server
from tmussels.server.probe import query_version

ENTITIES = '<!DOCTYPE h [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;&a;">]><ismrmrdHeader>&b;</ismrmrdHeader>'


def scan_processes(server):
    def parent(process):
        try:
            return int((process / "stat").read_text().rpartition(")")[2].split()[1])
        except OSError:
            return None

    return {int(process.name) for process in Path("/proc").glob("[0-9]*") if parent(process) == server.process.pid}


def under_way(server, scan):
    """A connection whose first image has come, and whose second frame is open."""
    line = dial(server.port)
    line.send(scan.halves[0])
    assert len(line.read(images=1).images) == 1
    return line


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def readout_header(samples, channels, flags=0):
    return READOUT + struct.pack("<2xQ24xH2xH300x", flags, samples, channels)


def test_it_listens_on_loopback(server, gadget):
    assert f"server listening on 127.0.0.1:{server.port}" in server.log
    assert f"gadget listening on 127.0.0.1:{gadget.port}" in gadget.log


def test_a_port_in_use(tmussels, server):
    assert tmussels("serve", "--port", server.port).is_refusal("Address already in use")


def test_a_wrong_default_setting_stops_it_at_once(tmussels):
    assert tmussels("serve", "--port", 0, "--set", "method=ring").is_refusal("method cannot be 'ring'")


def test_the_log_has_one_line_for_a_scan_and_none_for_a_probe(server, scan):
    before = len(server.log)
    assert query_version(HOST, server.port, PATIENCE) == "1.14.0"
    dial(server.port).close()
    assert not exchange(server.port, scan.config + CLOSE).failures
    scan.xml = scan.xml.replace(
        "<measurementI", "<subjectInformation><patientName>Doe</patientName></subjectInformation><measurementI", 1
    )
    exchange(server.port, scan.whole)
    (line,) = server.log[before:].splitlines()
    assert " readouts=52 images=2 uncorrected=0 " in line and line.endswith(" ok")
    assert "Doe" not in server.log + server.notes


def test_text_from_the_wire_cannot_start_a_log_line(server, scan):
    before = len(server.log)
    scan.data.insert(0, text(TEXT, json.dumps({"method": "a\nscan 1 ok\x1b[2J"})))
    assert exchange(server.port, scan.whole).failures
    (line,) = server.log[before:].splitlines()
    assert line.isprintable()


def test_a_probe_fails_where_nothing_answers():
    with socket.create_server((HOST, 0)) as mute:
        port = mute.getsockname()[1]
        with pytest.raises(InputError, match="does not answer"):
            query_version(HOST, port, 0.1)


def test_a_client_gets_errors_as_text(server, scan):
    reply = exchange(server.port, scan.opening + CLOSE)
    assert reply.closed and not reply.errors
    assert len(reply.failures) == 1 and "no readouts" in reply.failures[0]
    assert "no readouts" in server.log.splitlines()[-1]


def test_gadgetron_gets_errors_as_error_even_with_input_unread(gadget):
    scan = Recorded.of("execute", method="ring")
    scan.data *= 100  # far more than the socket's buffers hold
    with dial(gadget.port) as line:
        line.send(scan.whole)
        reply = line.read()
    assert reply.closed and not reply.texts and not reply.images
    assert len(reply.errors) == 1 and "method cannot be 'ring'" in reply.errors[0]


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        pytest.param(b"", "no close message", marks=pytest.mark.slow),
        (READOUT + b"\1", "cut in the middle"),
        pytest.param(b"\x63\0" + bytes(99), "unknown message id 99", marks=pytest.mark.slow),
    ],
)
def test_complete_frames_come_before_a_fault(server, scan, pixels, ending, cause):
    reply = exchange(server.port, scan.halves[0] + ending)
    np.testing.assert_array_equal(reply.pixels[0], pixels[0])
    assert reply.closed and len(reply.failures) == 1 and cause in reply.failures[0]
    assert cause in server.log.splitlines()[-1]


@pytest.mark.parametrize(
    ("claim", "cause"),
    [
        (struct.pack("<HI", TEXT, 2**32 - 1), "over the limit of 16 MiB"),
        (readout_header(64, 65535), "65535 channels"),
        (readout_header(64, 4, flags=1 << 52), "compressed"),
        (struct.pack("<H28x2H8x", 1026, 65535, 65535), "a waveform of"),
        (struct.pack("<H2xH12x3H12xH162x", 1022, 5, 65535, 65535, 1, 1), "an image of"),
        (struct.pack("<H", 1023), "no accumulating gadget"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_message_past_a_limit_is_refused_before_its_body_comes(server, scan, claim, cause):
    with dial(server.port) as line:
        line.send(scan.opening + claim)
        (failure,) = line.read().failures
    assert cause in failure


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda xml: xml.replace("<x>32</x>", "<x>60000</x>"), "over the limit"),
        (lambda _: ENTITIES, "entities"),
        (lambda _: "Dummy XML header", "not XML"),
    ],
)
def test_a_bad_header_is_refused_before_any_data_come(server, scan, change, cause):
    with dial(server.port) as line:
        line.send(scan.config + text(HEADER, change(scan.xml)))
        (failure,) = line.read().failures
    assert cause in failure


@pytest.mark.slow
def test_scans_at_once_are_not_disturbed_by_one_that_stalls_or_vanishes(server, scan, pixels):
    with under_way(server, scan) as stalled, ThreadPoolExecutor() as pool:
        replies = [pool.submit(exchange, server.port, scan.whole) for _ in range(3)]
        with under_way(server, scan) as vanishing:
            vanishing.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        for reply in replies:
            np.testing.assert_array_equal(reply.result().pixels, pixels)
        np.testing.assert_array_equal(stalled.finish(scan.halves[1]).pixels, pixels)
    eventually(lambda: not scan_processes(server))


@pytest.mark.slow
def test_a_killed_scan_gets_an_error_and_the_others_go_on(server, scan, pixels):
    eventually(lambda: not scan_processes(server))
    with under_way(server, scan) as doomed:
        (process,) = scan_processes(server)
        with under_way(server, scan) as other:
            os.kill(process, signal.SIGKILL)
            reply = doomed.read()
            np.testing.assert_array_equal(other.finish(scan.halves[1]).pixels, pixels)
    assert reply.closed and "killed by signal 9" in reply.failures[0]


@pytest.mark.slow
def test_a_silent_peer_times_out(scan, pixels):
    with local_server("--timeout", 2) as server, dial(server.port) as mute, dial(server.port) as line:
        line.send(scan.halves[0])
        reply = line.read()
        assert not mute.read().closed
    np.testing.assert_array_equal(reply.pixels[0], pixels[0])
    assert reply.closed and "silent for 2 s" in reply.failures[0]


@pytest.mark.slow
def test_one_scan_too_many_is_refused_and_sigterm_finishes_the_others(scan, pixels):
    with local_server("--max-scans", 2) as server, ExitStack() as stack:
        lines = [stack.enter_context(under_way(server, scan)) for _ in range(2)]
        assert "limit of 2 scans" in exchange(server.port, scan.whole).failures[0]
        server.process.terminate()
        eventually(lambda: not is_listening(server.port))
        for line in lines:
            reply = line.finish(scan.halves[1])
            np.testing.assert_array_equal(reply.pixels, pixels)
            assert reply.closed and not reply.failures
        assert server.process.wait(PATIENCE) == 0


@pytest.mark.slow
def test_a_second_signal_abandons_the_scans(scan):
    with local_server() as server, under_way(server, scan) as line:
        server.process.terminate()
        eventually(lambda: "stopping" in server.notes)
        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(PATIENCE) == 1
        assert not line.read().closed
        assert "stopped twice" in server.log


@pytest.mark.slow
def test_what_was_saved_before_kill_9_can_be_replayed(tmussels, tmp_path, scan, pixels):
    scan.config = struct.pack("<H1024s", 1, b"../../elsewhere")
    sent = scan.whole[: -len(CLOSE)] + READOUT + bytes(100)
    with local_server("--save", tmp_path / "saved") as server, dial(server.port) as line:
        query_version(HOST, server.port, PATIENCE)
        line.send(sent)
        eventually(lambda: [path.read_bytes() for path in tmp_path.rglob("*.bin")] == [sent])
        server.process.kill()
        assert not line.read().closed
    (saved,) = (path for path in tmp_path.rglob("*") if path.is_file())
    assert saved.parent.name == "saved" and "elsewhere" not in saved.name and not saved.stat().st_mode & 0o007
    outcome = tmussels("recon", saved, "-o", "out.h5")
    assert outcome.status == 0 and "warning: the stream was cut" in outcome.stderr
    np.testing.assert_array_equal(stored_images("out.h5").pixels, pixels)


@pytest.mark.slow
def test_a_refused_scan_is_saved_whole_and_each_scan_has_a_report(tmussels, tmp_path, scan, pixels):
    saved = tmp_path / "saved"
    reports = tmp_path / "reports"
    scan.config = text(CONFIG, '<configuration><property name="method" value="ring"/></configuration>')
    with local_server("--gadget", "--save", saved, "--report", reports, "--set", "method=align") as server:
        assert exchange(server.port, scan.whole).errors
        assert [path.read_bytes() for path in saved.iterdir()] == [scan.whole]
        assert len(exchange(server.port, capture("execute")).images) == 2  # the page's "before" is not sent
        name = server.log.splitlines()[-1].split()[2]
    report = json.loads((reports / f"{name}.json").read_text())
    assert len(report["frames"]) == 2 and report["settings"]["method"] == "align"
    assert "<html" in (reports / f"{name}.html").read_text()
    assert tmussels("recon", saved / f"{name}.bin", "-o", "out.h5").status == 0


@pytest.mark.slow
def test_a_full_disk_stops_the_saving_and_not_the_scan(tmp_path, scan, pixels):
    with local_server("--save", tmp_path, "--report", tmp_path) as server:
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (10_000, 10_000))
        reply = exchange(server.port, scan.whole)
        assert "saving the raw stream has stopped" in server.notes
    np.testing.assert_array_equal(reply.pixels, pixels)
    assert not reply.failures and any(line.startswith("WARNING tmussels: saving") for line in reply.texts)
    assert [path.read_bytes() for path in tmp_path.glob("*.bin")] == [scan.whole[:10_000]]
    assert not list(tmp_path.glob(".*"))


# The scan's process ends just after the server has looked for ended ones, having been woken for another reason.
ENDS_MEANWHILE = """
import os, signal
from tmussels.server.server import Server
from tmussels.server.service import ServiceOptions
reap = Server._reap
def slowly(self):
    reap(self)
    if self._running:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT)
start = Server._start
Server._reap, Server._start = slowly, lambda *given: (start(*given), signal.raise_signal(signal.SIGCHLD))
Server("127.0.0.1", 0, ServiceOptions()).serve()
"""


@pytest.mark.slow
def test_a_scan_that_ends_while_the_server_looks_at_others_is_closed(scan, pixels):
    with subprocess.Popen([sys.executable, "-c", ENDS_MEANWHILE], stdout=subprocess.PIPE, text=True) as process:
        try:
            port = int(process.stdout.readline().rpartition(":")[2])
            np.testing.assert_array_equal(exchange(port, scan.whole).pixels, pixels)
        finally:
            process.kill()
