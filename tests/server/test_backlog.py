"""Input is taken in while the reconstruction is busy, in bounded memory, and none of it is lost."""

import socket
import tempfile
import threading
import tracemalloc

import numpy as np
import pytest

from support.replay import HOST, PATIENCE
from tmussels.exceptions import InputError
from tmussels.limits import BACKLOG_IN_MEMORY
from tmussels.server.backlog import Backlog
from tmussels.server.peer import Peer


@pytest.fixture
def ends():
    """A Peer, and the socket at its other end."""
    with socket.create_server((HOST, 0)) as listener, socket.create_connection(listener.getsockname(), PATIENCE) as far:
        peer = Peer(listener.accept()[0], PATIENCE)
        yield peer, far
        peer.close()


def test_a_socket_is_drained_in_bounded_memory_while_nobody_reads(ends):
    peer, far = ends
    block = np.random.default_rng(0).bytes(1 << 20)
    n_blocks = 6 * BACKLOG_IN_MEMORY // len(block)
    tracemalloc.start()
    try:
        for _ in range(n_blocks):
            far.sendall(block)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    far.close()
    assert peak < 1.25 * BACKLOG_IN_MEMORY
    assert all(peer.stream.read(len(block)) == block for _ in range(n_blocks))
    assert peer.stream.read() == b""


def test_a_peer_that_reads_nothing_times_out(ends):
    peer, _ = ends
    peer.backlog.timeout = 0.1
    with pytest.raises(InputError, match="read nothing"):
        peer.send(bytes(64 << 20))


@pytest.mark.parametrize("disk", ["ample", "used up", "failing"])
def test_bytes_keep_their_order_wherever_they_wait(monkeypatch, tmp_path, disk):
    monkeypatch.setattr("tmussels.server.backlog.SEGMENT_BYTES", 3000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent" if disk == "failing" else tmp_path))
    random = np.random.default_rng(1)
    chunks = [random.bytes(size) for size in random.integers(1, 900, 500)]

    def fill():
        for chunk in chunks:
            backlog.put(chunk)
        backlog.end()

    with Backlog(PATIENCE, in_memory=1000, on_disk=5000 if disk == "used up" else 1 << 30) as backlog:
        thread = threading.Thread(target=fill)
        thread.start()
        taken = b"".join(iter(lambda: backlog.read(int(random.integers(1, 500))), b""))
        thread.join()
    assert taken == b"".join(chunks)
