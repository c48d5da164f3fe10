"""The Python entry point for streams: objects of the `ismrmrd` package go in and come out."""

import io
import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import ismrmrd
from xsdata.formats.dataclass.serializers import XmlSerializer

from tmussels.exceptions import InputError
from tmussels.io import configuration
from tmussels.io.raw.fieldmap_file import read_fieldmap
from tmussels.io.raw.girf_file import read_girf
from tmussels.mrd.header import parse_header
from tmussels.mrd.messages import Array, Image, Message, Readout, Waveform
from tmussels.mrd.protocol import U16, Id
from tmussels.mrd.wire import Reader, encode
from tmussels.settings import Values, read_setting
from tmussels.stream.pipeline import Output, Reconstruction, reconstruct_scan

_MESSAGE_IDS = {ismrmrd.Acquisition: Id.READOUT, ismrmrd.Waveform: Id.WAVEFORM, ismrmrd.Image: Id.IMAGE}
_ISMRMRD_CLASSES: dict[type, Any] = {Readout: ismrmrd.Acquisition, Waveform: ismrmrd.Waveform, Image: ismrmrd.Image}


def reconstruct_stream(
    header: "str | bytes | ismrmrd.xsd.ismrmrdHeader",
    items: Iterable[Any],
    /,
    *,
    girf: "str | os.PathLike[str] | Mapping[str, Any] | None" = None,
    fieldmap: "str | os.PathLike[str] | Array | None" = None,
    **settings: object,
) -> Iterator[ismrmrd.Image | ismrmrd.Waveform | ismrmrd.Acquisition]:
    """Turn a scan's `ismrmrd.Acquisition`s into corrected `ismrmrd.Image`s, each as soon as its frame is complete.

    `header` is the MRD header, as XML or parsed. Waveforms and images among the `items` pass through.
    With `output="readouts"` it yields every item in its order, the imaging readouts corrected, and makes no image.
    `girf` is a measured gradient response: a .npz file, or a mapping with its `hertz` and `response`.
    `fieldmap` is the off-resonance in hertz: a .npy or NIfTI file, or an array [[z,] y, x] across the image.
    `settings` are those of `tmussels recon --set`. Raises InputError for a scan or a setting that cannot be used.
    It leaves the process's BLAS on one thread.
    """
    # ismrmrd 1.14's own ToXML fails with a recent xsdata.
    xml = header if isinstance(header, str | bytes) else XmlSerializer().render(header)
    parsed = parse_header(xml)
    values: Values = {}
    for name, value in settings.items():
        values |= read_setting(name, value)
    response = None if girf is None else read_girf(girf)
    hertz = None if fieldmap is None else read_fieldmap(fieldmap)
    warnings: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        warnings.append(record.getMessage())
        return True

    configuration.log.addFilter(keep)  # a handler would take the warning from a caller who has set up no logging
    try:
        resolved = configuration.resolve_settings(parsed, command=values)
    finally:
        configuration.log.removeFilter(keep)
    return _to_ismrmrd(
        reconstruct_scan(
            parsed, resolved, _from_ismrmrd(items), girf=response, caller_warnings=warnings, field_map=hertz
        )
    )


def _from_ismrmrd(items: Iterable[Any]) -> Iterator[Message]:
    """Convert the items by way of the wire format. That copies each item, so the caller may reuse the arrays."""
    for item in items:
        kind = next((kind for known, kind in _MESSAGE_IDS.items() if isinstance(item, known)), None)
        if kind is None:
            raise InputError(f"expected an ismrmrd Acquisition, Waveform or Image, not a {type(item).__name__}")
        wire_bytes = U16.pack(kind) + item.to_bytes()
        message = next(iter(Reader(io.BytesIO(wire_bytes))))
        assert isinstance(message, Message)
        yield message


def _to_ismrmrd(outputs: Iterable[Output]) -> Iterator[ismrmrd.Image | ismrmrd.Waveform | ismrmrd.Acquisition]:
    for output in outputs:
        messages: Iterable[Message] = output.images if isinstance(output, Reconstruction) else [output]
        for message in messages:
            without_id = encode(message)[U16.size :]
            yield _ISMRMRD_CLASSES[type(message)].from_bytes(without_id)
