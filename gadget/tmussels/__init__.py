"""Radial MRI corrected for gradient delays and eddy currents."""

import importlib
from typing import Any

# Python binds a subpackage to its parent on first import only. Doing that here lets the function
# below keep the name `recon`, which is what Gadgetron's <execute target="recon"> looks up.
importlib.import_module("tmussels.recon")


def recon(connection: Any) -> None:
    """Gadgetron's entry point: correct the scan that arrives on a `gadgetron` package connection."""
    from tmussels.links.gadgetron import run_gadget

    run_gadget(connection)
