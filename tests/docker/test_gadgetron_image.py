"""The real Dockerfile and entry point, on a base in which base/gadgetron.py stands in for Gadgetron."""

import json

import pytest

from support.containers import published_port, scan_lines
from support.deployment import difference, stored_images
from support.replay import capture, exchange, is_upright_f

pytestmark = pytest.mark.docker


@pytest.fixture(scope="module")
def gadgetron(site):
    with site.up("compose.yaml") as services:
        yield services["gadgetron"]


@pytest.mark.parametrize(("recording", "n_images"), [("execute", 2), ("chain", 2), ("distributed_1", 1)])
def test_the_gadget_reconstructs_the_recordings(gadgetron, recording, n_images):
    n_lines = len(scan_lines(gadgetron))
    reply = exchange(published_port(gadgetron), capture(recording))
    assert reply.closed
    assert [is_upright_f(pixels) for pixels in reply.pixels] == [True] * n_images
    assert len(scan_lines(gadgetron)) == n_lines + 1


def test_the_installation_passes_its_check_and_is_not_root(gadgetron):
    status, output = gadgetron.exec_run(["tmussels", "check"])
    assert status == 0, output.decode()
    assert gadgetron.exec_run(["id", "--user", "--name"]).output == b"vscode\n"
    assert gadgetron.exec_run(["touch", "/home/vscode/.gadgetron/file"]).exit_code == 0


def test_the_workers_answer_to_the_distributing_gadgetron_alone(site):
    with site.up("compose.workers.yaml") as services:
        head = services.pop("gadgetron")
        published_port(head)
        listed = json.loads(head.exec_run(["sh", "-c", "$GADGETRON_REMOTE_WORKER_COMMAND"]).output)
        assert sorted(listed) == [f"{name}:9002" for name in sorted(services)]
        for name, worker in services.items():
            assert head.exec_run(["tmussels", "health", "--host", name]).exit_code == 0
            (network,) = worker.attrs["NetworkSettings"]["Networks"]
            assert site.engine.networks.get(network).attrs["Internal"]


def test_the_demo_leaves_images_and_a_picture_on_the_host(site):
    output = site.make("docker-demo")
    folder = site.clone / "demo-output"
    assert (folder / "before-after.png").read_bytes().startswith(b"\x89PNG"), output
    corrected, uncorrected = (stored_images(folder / "images.h5", series)[1] for series in (1, 2))
    assert difference(uncorrected, corrected) > 0.2
    assert not site.engine.containers.list(all=True, filters={"label": "com.docker.compose.project=tmussels-demo"})
