"""Fixtures for all tests: a small recorded scan, running servers, and the command line."""

from dataclasses import dataclass

import pytest

from support.replay import Recorded, exchange
from tmussels.cli import main
from tmussels.server.client import with_settings
from tmussels.server.launch import local_server


def quick_scan():
    """The stock client's recording of two frames. Its header turns the correction off, which only saves time."""
    scan = Recorded.of("client_name")
    scan.xml = with_settings(scan.xml, {"method": "none"})
    return scan


@pytest.fixture
def scan():
    return quick_scan()


@pytest.fixture(scope="session")
def raw(tmp_path_factory):
    """The same scan as a file, which no test may change."""
    return quick_scan().save(tmp_path_factory.mktemp("raw") / "raw.h5")


@pytest.fixture(scope="session")
def server():
    with local_server() as running:
        yield running


@pytest.fixture(scope="session")
def gadget():
    with local_server("--gadget") as running:
        yield running


@pytest.fixture(scope="session")
def pixels(server):
    """What the scan gives when nothing goes wrong, [image, y, x]."""
    pixels = exchange(server.port, quick_scan().whole).pixels
    assert pixels.shape == (2, 32, 32)
    return pixels


@dataclass
class Outcome:
    """The exit status and output of a command."""

    status: int
    stdout: str
    stderr: str

    def is_refusal(self, cause):
        """A failure, with one line that names the cause."""
        return self.status != 0 and len(self.stderr.splitlines()) == 1 and cause in self.stderr


@pytest.fixture
def tmussels(capfd, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            status = exit.code
        return Outcome(status, *capfd.readouterr())

    return run
