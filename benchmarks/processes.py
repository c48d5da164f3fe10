"""What the benchmarks of whole processes share."""

import os
import subprocess
import sys
from pathlib import Path

TMUSSELS = (sys.executable, "-m", "tmussels")


def tmussels(*arguments: object) -> str:
    """Run a command, and return its standard output."""
    done = subprocess.run([*TMUSSELS, *map(str, arguments)], capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def simulate(path: Path, **options: object) -> Path:
    """Write a raw file with delays. The options are those of `tmussels simulate`."""
    words = [word for name, value in options.items() for word in (f"--{name}", *str(value).split())]
    tmussels("simulate", "-o", path, *words)
    return path


def peak_mib(process: subprocess.Popen) -> float:
    """Wait for a process, and return the most memory that it, or any one of its children, has held."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{process.args!r} ended with status {process.returncode}")
    return usage.ru_maxrss / 1024


def check(passed: bool, text: str) -> bool:
    print(f"{'ok  ' if passed else 'FAIL'} {text}", flush=True)
    return passed
