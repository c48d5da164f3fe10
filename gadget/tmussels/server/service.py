"""The options with which scans that come over a socket are served, and the scans' names."""

import os
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from tmussels.io.site_files import SiteFiles
from tmussels.limits import SILENT_SECONDS
from tmussels.settings import Values


@dataclass(frozen=True)
class ServiceOptions:
    """What the command line or the chain has set for every scan."""

    gadget: bool = False  # the other side is Gadgetron, not a client
    settings: Values = field(default_factory=dict)  # defaults, which a scan may override
    save: Path | None = None  # folder for raw streams
    report: Path | None = None  # folder for reports
    timeout: float = SILENT_SECONDS  # seconds of silence that end a scan
    files: SiteFiles = field(default_factory=SiteFiles)
    launched: bool = False  # by Gadgetron's <execute>, so `files` are those that the chain names
    worker: bool = False  # under <distributed>, where a connection brings only a part of the scan


def scan_name() -> str:
    """Make a name for a scan's log line and files.

    Nothing in the name comes from the wire. The random part lets several servers share a folder.
    """
    return f"{datetime.now():%Y%m%d-%H%M%S}-{os.urandom(4).hex()}"
