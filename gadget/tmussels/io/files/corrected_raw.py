"""`recon --corrected-raw`: a copy of the scan with corrected readouts, for people who keep their own reconstruction."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import TypeVar

from tmussels.exceptions import InputError
from tmussels.io.files.bart_readouts import bart_readouts, is_cfl
from tmussels.io.files.drafts import atomic_write
from tmussels.io.files.inputs import Source
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.messages import Readout
from tmussels.stream.images.reconstruction import Reconstruction
from tmussels.stream.readouts.corrections import NO_TRAJECTORY, CorrectionStore, omission_warnings

log = logging.getLogger(__name__)

T = TypeVar("T")


class Corrections:
    """Takes a scan's frames, and then corrects a second reading of that scan. Close it after use."""

    def __init__(self) -> None:
        self._store = CorrectionStore(memory_budget=0)  # a long scan's trajectory may not fit in memory
        self._warnings: list[str] = []

    def add(self, frame: Reconstruction) -> None:
        for warning in omission_warnings(frame.diagnostics):
            if warning not in self._warnings:
                self._warnings.append(warning)
        self._store.add(frame)

    def applied_to(self, messages: Iterable[T]) -> Iterator[T | Readout]:
        """Yield the scan's messages, with each readout corrected. This uses up the corrections."""
        if not self._store:
            raise InputError(f"there is no trajectory to write: {NO_TRAJECTORY}")
        for warning in self._warnings:
            log.warning("%s", warning)
        number = 0
        for message in messages:
            if isinstance(message, Readout):
                yield self._store.apply(number, message)
                number += 1
            else:
                yield message

    def close(self) -> None:
        self._store.close()


@contextmanager
def corrected_copy(
    name: str, xml: str, second_reading: AbstractContextManager[Source]
) -> Iterator[Callable[[Reconstruction], None]]:
    """Yield a function that takes each frame. If the block ends well, correct the `second_reading` into `name`."""
    with closing(Corrections()) as corrections:
        if not is_cfl(name):
            yield corrections.add
            with second_reading as source, atomic_write(Path(name)) as draft:
                write_raw(draft, xml, corrections.applied_to(source.items))
            return
        with bart_readouts(name) as arrays:

            def add_frame(frame: Reconstruction) -> None:
                corrections.add(frame)
                arrays.add_frame(frame)

            yield add_frame
            with second_reading as source:
                for item in corrections.applied_to(source.items):
                    if isinstance(item, Readout):
                        arrays.add(item)
