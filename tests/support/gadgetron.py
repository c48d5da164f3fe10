"""Real Gadgetrons. They listen on every interface, so all runs in a network namespace that has only loopback."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support.deployment import TMUSSELS, attempt, run, wait_for

UNSHARE = ("unshare", "--map-root-user", "--net")
# SIOCSIFFLAGS with IFF_UP, so that `ip` need not be installed.
HOLD = (
    "import fcntl, socket, struct, sys; fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 1));"
    "print(flush=True); sys.stdin.read()"
)


class Network:
    """Runs commands and servers in the network namespace of the process `pid`."""

    def __init__(self, folder, pid, stack):
        self._folder = folder
        self._stack = stack
        self._enter = ("nsenter", "--target", str(pid), "--user", "--net", "--preserve-credentials")
        self._env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def run(self, *command):
        return run(*self._enter, *command, env=self._env)

    def attempt(self, *command):
        return attempt(*self._enter, *command, env=self._env)

    def log(self, port):
        return (self._folder / f"{port}.log").read_text()

    def serve(self, port, *command, **env):
        """Start a server, to be ended with all its children when the network is."""
        with (self._folder / f"{port}.log").open("ab") as log:
            options = {
                "stdout": log,
                "stderr": log,
                "start_new_session": True,
                "env": {**os.environ, **self._env, **env},
            }
            process = subprocess.Popen([*self._enter, *map(str, command), "--port", str(port)], **options)
        self._stack.enter_context(process)
        self._stack.callback(os.killpg, process.pid, signal.SIGKILL)

        def answers():
            assert process.poll() is None, self.log(port)
            return self.attempt(*TMUSSELS, "health", "--port", port).returncode == 0

        wait_for(answers, f"port {port}")

    def gadgetron(self, port, home, **env):
        own = self._folder / str(port)
        own.mkdir()
        self.serve(port, "gadgetron", "--home", home, "--dir", own, "--database_dir", own, "--storage_dir", own, **env)


@contextmanager
def private_network(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*UNSHARE, sys.executable, "-c", HOLD], **pipes) as holder, ExitStack() as stack:
        assert holder.stdout.readline(), "cannot make a network namespace; run as root, or allow user namespaces"
        yield Network(folder, holder.pid, stack)
