"""How scans that come over a socket are served."""

import os
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from tmussels.io.site_files import SiteFiles
from tmussels.limits import SILENT_SECONDS
from tmussels.settings import Values


@dataclass(frozen=True)
class Service:
    gadget: bool = False  # the other side is Gadgetron, not a client
    settings: Values = field(default_factory=dict)
    save: Path | None = None  # folder for raw streams
    report: Path | None = None  # folder for reports
    timeout: float = SILENT_SECONDS
    files: SiteFiles = field(default_factory=SiteFiles)
    launched: bool = False  # by Gadgetron's <execute>, so `files` are those that the chain names
    worker: bool = False  # under <distributed>, where a connection brings only a part of the scan


def scan_name() -> str:
    """For a scan's log line and files. Nothing in it comes from the wire, and servers can share a folder."""
    return f"{datetime.now():%Y%m%d-%H%M%S}-{os.urandom(4).hex()}"
