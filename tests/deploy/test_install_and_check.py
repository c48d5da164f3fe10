import socket
import sys
from pathlib import Path

import pytest

from support.deployment import ROOT
from tmussels.cli import main
from tmussels.server.launch import local_server

CHAINS = sorted(chain.name for chain in (ROOT / "config").glob("*.xml"))


@pytest.fixture
def config(tmp_path, monkeypatch):
    """The empty folder of chains of a Gadgetron that is found on PATH, where there is no python."""
    folder = tmp_path / "share/gadgetron/config"
    folder.mkdir(parents=True)
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/gadgetron").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.delenv("GADGETRON_HOME", raising=False)
    return folder


@pytest.fixture
def check(capsys):
    """Runs `tmussels check`, by default on a port where nothing listens, and gives its status and lines by name."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))

        def run(*flags, port=None):
            capsys.readouterr()
            status = main(["check", "--port", str(port or unused.getsockname()[1]), *flags])
            return status, {line.split()[1].rstrip(":"): line for line in capsys.readouterr().out.splitlines()}

        yield run


def test_install_copies_every_chain_for_anyone_to_read(config):
    assert main(["install"]) == 0
    assert sorted(chain.name for chain in config.iterdir()) == CHAINS
    assert {chain.stat().st_mode & 0o777 for chain in config.iterdir()} == {0o644}


def test_install_keeps_an_edited_chain_unless_forced(config, capsys):
    chain = config / "tmussels.xml"
    chain.write_text("a site's own")
    assert main(["install"]) == 0
    assert chain.read_text() == "a site's own"
    assert "--force" in capsys.readouterr().out
    assert main(["install", "--force"]) == 0
    assert chain.read_text() == (ROOT / "config/tmussels.xml").read_text()


def test_install_refuses_a_folder_that_is_no_gadgetron(config, capsys):
    assert main(["install", "--home", str(config)]) == 1
    assert "not a Gadgetron installation" in capsys.readouterr().err
    assert not any(config.iterdir())


def test_check_names_every_fault_at_once(config, check):
    status, lines = check()
    assert status == 1
    assert all(line.startswith("FAILED") for line in lines.values())
    assert "no python on PATH" in lines["python"]
    assert "tmussels.xml" in lines["chains"]
    assert "tmussels install" in lines["chains"]
    assert "cannot connect" in lines["server"]


def test_check_finds_a_python_without_the_gadget(config, check, tmp_path):
    python = tmp_path / "bin/python"
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" -I -S "$@"\n')
    python.chmod(0o755)
    line = check()[1]["python"]
    assert line.startswith(f"FAILED  python: {python}")
    assert "No module named" in line


@pytest.mark.parametrize(
    ("name", "good", "bad", "cause"),
    [
        ("tmussels.xml", '"scale"', '"scael"', "did you mean scale"),
        ("tmussels_connect.xml", "</stream>", "", "XML"),
        ("tmussels_distributed_slice.xml", 'worker.set"', 'worker.set method=best"', "method cannot be"),
    ],
)
def test_check_finds_a_mistake_in_an_edited_chain(config, check, name, good, bad, cause):
    main(["install"])
    (config / name).write_text((config / name).read_text().replace(good, bad))
    line = check()[1]["chains"]
    assert line.startswith(f"FAILED  chains: {config / name}")
    assert cause in line


def test_check_and_health_pass_a_sound_installation(config, check, monkeypatch):
    main(["install"])
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    with local_server() as server:
        assert main(["health", "--port", str(server.port)]) == 0
        status, lines = check(port=server.port)
        assert server.log.count(" images=1 ") == 1
    assert status == 0, lines
    assert list(lines) == ["python", "chains", "server"]
    assert main(["health", "--port", str(server.port)]) == 1


def test_check_finds_a_server_that_answers_but_fails_scans(check):
    with local_server("--set", "unit=1e-9") as server:
        status, lines = check("--server-only", port=server.port)
    assert status == 1
    assert list(lines) == ["server"]
    assert "answers, but a scan with tmussels.xml fails" in lines["server"]
