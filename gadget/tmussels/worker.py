"""The gadget for <execute name="tmussels.worker" type="python"/> under Gadgetron's <distributed>.

A worker is not told the `target`, and the launcher fails for want of one just after it has imported this module.
So the scan is served during the import, on the launcher's connection. Imported by anything else, it does nothing.

Nor is a worker told the <configuration>, so settings and files follow the name:
name="tmussels.worker.set method=align girf=/site/girf.npz". Python imports this module on its way to that one.
"""

import inspect
import sys
from typing import Any

from tmussels.server.gadget import run_gadget


def _launchers_connection() -> Any:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if getattr(frame.f_globals.get("__spec__"), "name", None) == "gadgetron.__main__":
            for value in frame.f_locals.values():
                if isinstance(value, frame.f_globals["connection"].Connection):
                    return value
    return None


if (_connection := _launchers_connection()) is not None:
    run_gadget(_connection, sys.argv[2].split()[1:], worker=True)
    raise SystemExit(0)
