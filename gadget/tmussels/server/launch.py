"""A real `tmussels serve` process on a free loopback port, for the demo, tests and benchmarks."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tmussels.exceptions import InputError

HOST = "127.0.0.1"
# Seconds that a server may take to start, and to stop.
TIMEOUT_SECONDS = 120.0
# Seconds between two looks at the log of a server that is starting.
_POLL_SECONDS = 0.02


@dataclass
class LocalServer:
    """A running server. `folder` holds the files that take its output."""

    process: subprocess.Popen
    folder: Path
    port: int = 0

    @property
    def log(self) -> str:
        """The server's standard output so far."""
        return (self.folder / "stdout").read_text()

    @property
    def notes(self) -> str:
        """The server's standard error so far."""
        return (self.folder / "stderr").read_text()


@contextmanager
def local_server(*flags: object, **popen: Any) -> Iterator[LocalServer]:
    """Start `tmussels serve FLAGS`, wait until it listens, and stop it afterwards."""
    command = [sys.executable, "-m", "tmussels", "serve", "--port", "0", *map(str, flags)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (folder / "stdout").open("ab") as stdout, (folder / "stderr").open("ab") as stderr:
            process = subprocess.Popen(command, stdout=stdout, stderr=stderr, **popen)
        try:
            server = LocalServer(process, folder)
            server.port = _wait_for_port(server)
            yield server
            process.terminate()
            process.wait(TIMEOUT_SECONDS)
        finally:
            process.kill()
            process.wait()


def _wait_for_port(server: LocalServer) -> int:
    """Wait for the server's first line, which ends in host:port, and return the port."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while "\n" not in server.log:
        has_ended = server.process.poll() is not None
        if has_ended or time.monotonic() > deadline:
            raise InputError(f"the server did not start: {server.notes.strip()}")
        time.sleep(_POLL_SECONDS)
    first_line = server.log.splitlines()[0]
    return int(first_line.rpartition(":")[2])
