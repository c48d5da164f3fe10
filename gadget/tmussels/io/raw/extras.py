"""Heavy readers, which are installed on request and loaded on first use."""

import importlib
import shlex
import sys
from types import ModuleType

from tmussels.exceptions import InputError


def load_extra(package: str, needed_for: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError:
        line = f"{shlex.quote(sys.executable)} -m pip install {package}"
        raise InputError(f"reading {needed_for} needs the package {package}; run: {line}") from None
