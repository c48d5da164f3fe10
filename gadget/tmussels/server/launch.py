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
PATIENCE = 120.0  # seconds, to start and to stop


@dataclass
class LocalServer:
    process: subprocess.Popen
    folder: Path
    port: int = 0

    @property
    def log(self) -> str:
        """Its standard output so far."""
        return (self.folder / "stdout").read_text()

    @property
    def notes(self) -> str:
        """Its standard error so far."""
        return (self.folder / "stderr").read_text()


@contextmanager
def local_server(*flags: object, **popen: Any) -> Iterator[LocalServer]:
    """Start `tmussels serve FLAGS`, wait until it listens, and stop it afterwards."""
    command = [sys.executable, "-m", "tmussels", "serve", "--port", "0", *map(str, flags)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (folder / "stdout").open("ab") as stdout, (folder / "stderr").open("ab") as stderr:
            server = LocalServer(subprocess.Popen(command, stdout=stdout, stderr=stderr, **popen), folder)
        try:
            deadline = time.monotonic() + PATIENCE
            while "\n" not in server.log:
                if server.process.poll() is not None or time.monotonic() > deadline:
                    raise InputError(f"the server did not start: {server.notes.strip()}")
                time.sleep(0.02)
            server.port = int(server.log.splitlines()[0].rpartition(":")[2])
            yield server
            server.process.terminate()
            server.process.wait(PATIENCE)
        finally:
            server.process.kill()
            server.process.wait()
