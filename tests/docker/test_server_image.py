import base64
import json
import os

import pytest

from support.containers import published_port, scan_lines, wait_until_it_answers
from support.deployment import SMALL_SCAN, TMUSSELS, difference, run, stored_images, wait_for
from support.replay import capture, dial, exchange, is_upright_f
from tmussels.deploy.openrecon import LABEL_KEY, description

pytestmark = pytest.mark.docker

SCAN = capture("client_name")
CUT = len(SCAN) * 3 // 4  # within the second of its two frames


@pytest.fixture
def server(site):
    with site.up("compose.server.yaml") as services:
        yield services["server"]


def test_a_scanner_container_gets_corrected_images(site, server, tmp_path):
    (network,) = server.attrs["NetworkSettings"]["Networks"]
    site.engine.containers.run(
        site.image("server"),
        ["scanner", "--host", "server", *SMALL_SCAN, "--frames", "2", "--set", "uncorrected=true", "-o", "images.h5"],
        network=network,
        volumes=[f"{tmp_path}:/data"],
        user=os.getuid(),
        remove=True,
    )
    run(*TMUSSELS, "simulate", *SMALL_SCAN, "--frames", 2, "--delay", 0, 0, 0, "-o", tmp_path / "faultless.h5")
    run(*TMUSSELS, "recon", tmp_path / "faultless.h5", "--set", "method=none", "-o", tmp_path / "ideal.h5")
    _, ideal = stored_images(tmp_path / "ideal.h5")
    corrected, uncorrected = (stored_images(tmp_path / "images.h5", series)[1] for series in (1, 2))
    assert difference(corrected, ideal) < 0.1
    assert difference(uncorrected, ideal) > 0.3
    (line,) = scan_lines(server)  # the health checks have left none
    assert line.endswith(" ok")


def test_it_is_fenced_and_the_engine_finds_it_healthy(server):
    status = server.exec_run(["cat", "/proc/self/status"]).output.decode()
    assert "Uid:\t1000\t" in status
    assert "CapBnd:\t0000000000000000" in status
    assert b"Read-only file system" in server.exec_run(["touch", "/data/file"]).output
    assert server.exec_run(["tmussels", "health", "--port", "9003"]).exit_code == 1
    wait_for(lambda: server.reload() or server.health == "healthy", "the engine's own health check")


def test_killed_in_mid_scan_it_comes_back_by_itself(server):
    with dial(published_port(server)) as line:
        line.send(SCAN[:CUT])
        line.read(images=1)
        server.exec_run(["sh", "-c", "kill -KILL $(cat /proc/1/task/1/children)"])
        reply = line.read()
    assert not reply.closed  # so the client can tell that the scan was cut
    assert is_upright_f(reply.pixels[0])

    wait_for(lambda: server.reload() or server.attrs["RestartCount"] == 1, "the restart")
    wait_until_it_answers(server)
    reply = exchange(published_port(server), SCAN)
    assert [is_upright_f(pixels) for pixels in reply.pixels] == [True, True]


def test_stopped_in_mid_scan_it_finishes_the_scan(site, server):
    assert server.attrs["Config"]["StopTimeout"] >= 600
    with dial(published_port(server)) as line:
        line.send(SCAN[:CUT])
        line.read(images=1)
        server.kill("SIGTERM")  # what `docker stop` sends, without its wait
        wait_for(lambda: server.exec_run(["tmussels", "health"]).exit_code == 1, "it to stop taking scans")
        reply = line.finish(SCAN[CUT:])
    assert reply.closed
    assert not reply.failures
    assert [is_upright_f(pixels) for pixels in reply.pixels] == [True, True]
    ends = site.engine.events(since=0, filters={"container": server.id, "event": "die"}, decode=True)
    assert next(ends)["Actor"]["Attributes"]["exitCode"] == "0"
    ends.close()


def test_the_openrecon_image_has_the_label_and_runs_as_root(site):
    site.make("docker-openrecon")
    config = site.engine.images.get(site.image("openrecon")).attrs["Config"]
    assert json.loads(base64.b64decode(config["Labels"][LABEL_KEY])) == description()
    assert config["User"] == "root"
    assert config["Cmd"][:3] == ["serve", "--host", "0.0.0.0"]
