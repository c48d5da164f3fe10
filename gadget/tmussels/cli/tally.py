"""What a command has written: images or, with `output=readouts`, readouts."""

from typing import TYPE_CHECKING, Any

from tmussels.cli.console import Console, Salvage
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Image, Message, Readout

if TYPE_CHECKING:
    from tmussels.io.files.outputs import Sink


class Tally:
    def __init__(self, sink: "Sink") -> None:
        self._sink, self._images, self._readouts = sink, 0, 0

    def add(self, message: Message) -> None:
        self._sink.add(message)
        self._images += isinstance(message, Image)
        self._readouts += isinstance(message, Readout)

    def conclude(self, source: Salvage[Any], console: Console, output: str | None) -> None:
        """Say what was written, and raise the failure of its `source` if there was one."""
        if not self._readouts:
            source.conclude(console, self._images, output)
            return
        console.end_progress()
        where = "standard output" if output == "-" else output
        written = f"wrote {self._readouts} readouts to {where}" if output else f"took in {self._readouts} readouts"
        if source.failure:
            raise InputError(f"{source.failure}; {written}")
        console.result(written)
