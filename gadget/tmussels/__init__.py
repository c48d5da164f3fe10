"""Radial MRI corrected for gradient delays and eddy currents. The names in `__all__` are the whole public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from tmussels.exceptions import InputError

if TYPE_CHECKING:
    from tmussels.api.arrays import Estimate, estimate_errors, forward_model, reconstruct
    from tmussels.api.streams import reconstruct_stream

__all__ = ["Estimate", "InputError", "estimate_errors", "forward_model", "recon", "reconstruct", "reconstruct_stream"]

# Loaded on first use: Gadgetron starts a process for each scan, and pays for every import.
_HOMES = dict.fromkeys(["Estimate", "estimate_errors", "forward_model", "reconstruct"], "tmussels.api.arrays")
_HOMES["reconstruct_stream"] = "tmussels.api.streams"


def recon(connection: Any) -> None:
    """Gadgetron's entry point: correct the scan that arrives on a `gadgetron` package connection."""
    from tmussels.server.gadget import run_gadget

    run_gadget(connection)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tmussels' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
