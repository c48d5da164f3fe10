"""200 scans at one server, 4 at a time and a quarter of them broken. Do the good ones suffer, or the server?"""

import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
from processes import check

from tmussels.engine.results import Delay
from tmussels.exceptions import InputError
from tmussels.mrd.protocol import CLOSE, Id, Text
from tmussels.mrd.wire import Reader, encode
from tmussels.server.client import play
from tmussels.server.launch import HOST, TIMEOUT_SECONDS, local_server
from tmussels.simulator.gradients import Errors
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.radial import RadialScan

SCANS, AT_ONCE, ROUND = 200, 4, 40
FRAMES = 3
SILENT_SECONDS = 5
FAULTS = ("cut", "reset", "silent", "garbage", "oversized", "header", "setting")


class Sender:
    def __init__(self, port: int) -> None:
        simulation = Simulation(RadialScan(frames=FRAMES, errors=Errors(Delay(xx=1.5, yy=1.0, xy=-0.5))))
        self._port, self._xml, self._messages = port, simulation.xml, list(simulation.messages())
        self._expected = self._pixels()

    def _pixels(self) -> np.ndarray:
        return np.array([image.data for image in play(HOST, self._port, self._xml, self._messages)])

    def good(self) -> bool:
        """Whether every image came, and is what the idle server gave."""
        with suppress(InputError):
            return len(pixels := self._pixels()) == FRAMES and np.array_equal(pixels, self._expected)
        return False

    def broken(self, number: int) -> bool:
        """Whether the server named an error, if the connection was still there to hear it."""
        random, fault = np.random.default_rng(number), FAULTS[number % len(FAULTS)]
        header, data = Text(Id.HEADER, self._xml.encode()).encode(), list(map(encode, self._messages))
        start = header + b"".join(data[: random.integers(len(data))])
        stream = {
            "cut": start + data[0][:100],
            "garbage": start + b"\xff\xff" + random.bytes(10_000),
            "oversized": start + struct.pack("<HI", Id.TEXT, 2**32 - 1),
            "header": Text(Id.HEADER, b"<ismrmrdHeader>").encode() + b"".join(data) + CLOSE,
            "setting": header + Text(Id.TEXT, b'{"method": "ring"}').encode() + b"".join(data) + CLOSE,
        }.get(fault, start)
        with socket.create_connection((HOST, self._port), TIMEOUT_SECONDS) as connection:
            connection.sendall(stream)
            if fault == "reset":
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                return True
            if fault != "silent":
                connection.shutdown(socket.SHUT_WR)
            with connection.makefile("rb") as reply:
                texts = [item.body for item in Reader(reply) if isinstance(item, Text)]
        return any(text.startswith(b"ERROR") for text in texts)


def footprint(process: int) -> tuple[float, int]:
    """The MiB and the open files of the server and of any scan's process that is left."""
    time.sleep(1)  # for the last of them to end
    mib, files = 0.0, 0
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            status = dict(line.split(":", 1) for line in (folder / "status").read_text().splitlines())
            if process in (int(status["Pid"]), int(status["PPid"])):
                mib += int(status.get("VmRSS", "0").split()[0]) / 1024
                files += len(list((folder / "fd").iterdir()))
    return mib, files


def main() -> int:
    outcomes: list[bool] = []
    footprints = []
    with local_server("--timeout", SILENT_SECONDS) as server, ThreadPoolExecutor(AT_ONCE) as pool:
        sender = Sender(server.port)
        for first in range(0, SCANS, ROUND):
            outcomes += pool.map(lambda n: sender.good() if n % 4 else sender.broken(n), range(first, first + ROUND))
            footprints.append(footprint(server.process.pid))
        lines = server.log.splitlines()[2:]  # after the greeting and the scan on the idle server
    n_broken = SCANS // 4
    good, refused = sum(outcomes) - sum(outcomes[::4]), sum(outcomes[::4])
    logged = sum(line.endswith(" ok") for line in lines), sum(" failed: " in line for line in lines)
    mib, files = zip(*footprints, strict=True)
    results = [
        check(good == SCANS - n_broken, f"{good} of {SCANS - n_broken} good scans got all their images, unchanged"),
        check(refused == n_broken, f"{refused} of {n_broken} broken scans got an error, or had hung up"),
        check(logged == (SCANS - n_broken, n_broken), "the log has {} scans as ok and {} as failed".format(*logged)),
        check(max(mib) <= 1.02 * mib[0], f"server's MiB after every {ROUND} scans: {np.round(mib, 1)}"),
        check(max(files) == files[0], f"its open files: {files}"),
    ]
    return int(not all(results))


if __name__ == "__main__":
    raise SystemExit(main())
