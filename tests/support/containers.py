"""A site's Docker engine and its clone of the project, for the tests marked `docker`."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import docker

from support.deployment import ROOT, attempt, copy_checkout, run, wait_for

# The base outlives a run, because making it takes longer than the tests. Like the official image it has no pip.
DEBIAN = "bookworm"
PYTHON = "3.11"
PACKAGES = ("python3", "tini")
BASE = f"tmussels-test-base:{'-'.join((DEBIAN, *PACKAGES))}"


class Site:
    """A copy of the checkout, and the images that are built from the copy under a tag of their own."""

    def __init__(self, engine, folder):
        self.engine = engine
        self.clone = copy_checkout(folder)
        self.tag = f"test-{os.urandom(4).hex()}"
        self.env = {
            "TMUSSELS_TAG": self.tag,
            "TMUSSELS_PORT": "0",
            "PYTHON_IMAGE": BASE,
            "GADGETRON_IMAGE": self.image("standin"),
        }
        has_plugin = attempt("docker", "compose", "version").returncode == 0
        self._compose = ("docker", "compose") if has_plugin else ("docker-compose",)

    def image(self, name):
        return f"tmussels-{name}:{self.tag}"

    def make(self, *arguments):
        return run("make", *arguments, cwd=self.clone, env=self.env)

    def build_images(self, scratch):
        """Both real Dockerfiles, with no network, from the wheels that `make wheels` fetches."""
        with ThreadPoolExecutor() as pool:
            wheels = pool.submit(self.make, "wheels", f"WHEEL_PYTHONS={PYTHON}")
            if not self.engine.images.list(BASE):
                self._bootstrap(scratch)
            wheels.result()
            server = pool.submit(self._build, "server", BASE, self.clone, "docker/server.Dockerfile")
            self._build("standin", BASE, ROOT / "tests/docker/base", "Dockerfile")
            self._build("gadgetron", self.image("standin"), self.clone, "docker/gadgetron.Dockerfile")
            server.result()

    def _bootstrap(self, root):
        run("debootstrap", "--variant=minbase", f"--include={','.join(PACKAGES)}", DEBIAN, root)
        unused = [f"--exclude=./{name}" for name in ("var/cache/apt", "var/lib/apt", "usr/share/[dlm][oa][cn]*")]
        archive = subprocess.run(["tar", "-cC", root, *unused, "."], check=True, capture_output=True).stdout
        self.engine.api.import_image_from_data(archive, *BASE.split(":"))

    def _build(self, name, base, context, dockerfile):
        options = {"buildargs": {"BASE": base}, "network_mode": "none", "forcerm": True, "decode": True}
        log = list(self.engine.api.build(str(context), self.image(name), dockerfile=dockerfile, **options))
        assert not any("error" in entry for entry in log), "".join(str(entry.get("stream", entry)) for entry in log)

    def remove_images(self):
        for name in ("openrecon", "gadgetron", "server", "standin"):
            with suppress(docker.errors.ImageNotFound):
                self.engine.images.remove(self.image(name), force=True)

    @contextmanager
    def up(self, file):
        """Run a compose file, and yield its containers by service once each passes its own health check."""
        project = f"tmussels-{os.urandom(4).hex()}"
        compose = (*self._compose, "--project-name", project, "--file", self.clone / "docker" / file)
        try:
            run(*compose, "up", "--detach", "--no-build", env=self.env)
            containers = self.engine.containers.list(filters={"label": f"com.docker.compose.project={project}"})
            for container in containers:
                wait_until_it_answers(container)
            yield {container.labels["com.docker.compose.service"]: container for container in containers}
        finally:
            run(*compose, "down", "--volumes", "--timeout", "0", env=self.env)


def wait_until_it_answers(container):
    """Runs the image's health check at once; the engine would wait for its interval."""
    _, *check = container.attrs["Config"]["Healthcheck"]["Test"]

    def answers():
        with suppress(docker.errors.APIError):  # while it restarts
            return container.exec_run(check).exit_code == 0

    wait_for(answers, f"{container.name} to answer")


def published_port(container):
    """The host's port for the container's 9002, which must be all that it publishes, and on loopback only."""
    container.reload()
    (binding,) = [binding for bindings in container.ports.values() for binding in bindings or ()]
    assert binding["HostIp"] == "127.0.0.1"
    return int(binding["HostPort"])


def scan_lines(container):
    return [line for line in container.logs(stderr=False).decode().splitlines() if " readouts=" in line]
