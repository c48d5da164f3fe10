"""The gadget for <execute name="tmussels.worker" type="python"/> under Gadgetron's <distributed>.

A worker is not told the `target`, and the launcher fails for want of one just after it has imported this module.
So the scan is served during the import, on the launcher's connection. Any other import of the module does nothing.

Nor is a worker told the <configuration>, so settings and files follow the name:
name="tmussels.worker.set method=align girf=/site/girf.npz". Python imports this module on its way to that one.
"""

import inspect
import sys
from typing import Any

from tmussels.server.gadget import run_gadget


def _find_launcher_connection() -> Any:
    """Return the connection that Gadgetron's launcher holds further up the call stack, or None without a launcher."""
    frame = inspect.currentframe()
    while frame is not None:
        module_spec = frame.f_globals.get("__spec__")
        if getattr(module_spec, "name", None) == "gadgetron.__main__":
            for value in frame.f_locals.values():
                if isinstance(value, frame.f_globals["connection"].Connection):
                    return value
        frame = frame.f_back
    return None


_connection = _find_launcher_connection()
if _connection is not None:
    # The launcher's arguments are the port and the name. The assignments follow the module within the name.
    _assignments = sys.argv[2].split()[1:]
    run_gadget(_connection, _assignments, worker=True)
    raise SystemExit(0)
