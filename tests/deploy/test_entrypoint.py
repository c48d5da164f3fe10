"""The Gadgetron image's entry point, without conda, and with a script in Gadgetron's place."""

import subprocess
from pathlib import Path

import pytest

ENTRY_POINT = Path(__file__).parents[2] / "docker" / "gadgetron-entrypoint.sh"
SHORT_LOG = "LEVEL_WARNING,LEVEL_ERROR,PRINT_LEVEL,PRINT_DATETIME"


@pytest.mark.parametrize(
    ("arguments", "environment", "stdout", "stderr"),
    [
        (["-p", "9002"], {}, f"mask={SHORT_LOG}\n", ""),
        ([], {"GADGETRON_LOG_MASK": "ALL"}, "mask=ALL\n", ""),
        (["--info"], {}, "", "mask=\n"),
        (["-c", "tmussels.xml", "--from_stream"], {}, "", "mask=\n"),
    ],
)
def test_only_a_server_has_its_log_shortened_and_on_stdout(tmp_path, arguments, environment, stdout, stderr):
    gadgetron = tmp_path / "gadgetron"
    gadgetron.write_text('#!/bin/sh\necho "mask=$GADGETRON_LOG_MASK" >&2\n')
    gadgetron.chmod(0o755)
    script = "\n".join(line for line in ENTRY_POINT.read_text().splitlines() if "conda" not in line)
    environment = {"PATH": f"{tmp_path}:/usr/bin:/bin", **environment}
    done = subprocess.run(["bash", "-c", script, "-", *arguments], env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == (stdout, stderr)
