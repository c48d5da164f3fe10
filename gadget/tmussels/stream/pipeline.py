"""The reconstruction of one scan, which the gadget, the server, the file tool and the Python API all call.

    messages -> Sorter -> complete frames -> Pipeline -> images
                                                      -> Relay -> corrected readouts (with output=readouts)

The Sorter (sorter.py) gathers imaging readouts into frames. The Pipeline (frame_pipeline.py) corrects and reconstructs
each frame. The Relay (readouts/relay.py) holds the messages back until their corrections are known.
`reconstruct_into` also runs frames side by side (schedule.py, offload/), and writes while it reads (overlap.py).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial

from tmussels.cores import allowed_cores
from tmussels.engine.data import Girf
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.exceptions import InputError
from tmussels.logs import describe
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Message
from tmussels.mrd.scanner import differing_field, scanner_digests
from tmussels.offload import side_processes
from tmussels.settings import Settings
from tmussels.stream.binning.held import HeldFrame
from tmussels.stream.frame_pipeline import FramePipeline
from tmussels.stream.images import for_dicom
from tmussels.stream.images.reconstruction import Output, Reconstruction
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.overlap import Batch, Overlap
from tmussels.stream.readouts.relay import Relay
from tmussels.stream.schedule import Schedule
from tmussels.stream.sorter import Sorter

__all__ = ["Output", "Reconstruction", "reconstruct_into", "reconstruct_scan"]

_MESSAGE_BYTES = 1024  # that a message takes beside its data
# Builds a scan's stages, or raises InputError. The call is put off because readouts must pass even a refused scan.
_MakeStages = Callable[[], tuple[Sorter, FramePipeline]]


def reconstruct_scan(
    header: Header,
    settings: Settings,
    messages: Iterable[Message],
    compare: bool = False,
    girf: Girf | None = None,
    caller_warnings: Sequence[str] = (),
    field_map: GivenFieldMap | None = None,
) -> Iterator[Output]:
    """Yield a Reconstruction as soon as its readouts are complete; waveforms and other gadgets' images pass through.

    With `compare`, frames hold the uncorrected image even if that image is not to be sent.
    `caller_warnings` are what the caller has logged of this scan; the list may grow while the scan runs.
    Raises InputError for a scan that cannot be used. If `messages` raises, the complete frames come first.

    With `output=readouts` every message is yielded too, in its order, and a scan that cannot be used passes unchanged.
    """
    notes = OperatorLog(caller_warnings)
    settings = _adapted(settings, notes)
    with closing(Schedule(side_by_side=False)) as schedule:
        make_stages = partial(_make_stages, header, settings, notes, schedule, compare, girf, field_map)
        if settings.sends_readouts:
            yield from _stream_readouts(make_stages, messages, notes, for_gridding=settings.downstream == "gridding")
            return
        for batch in _image_batches(make_stages, messages):
            yield from batch.outputs


def reconstruct_into(
    write: Callable[[Iterator[Output]], None],
    header: Header,
    settings: Settings,
    messages: Iterable[Message],
    compare: bool = False,
    girf: Girf | None = None,
    caller_warnings: Sequence[str] = (),
    field_map: GivenFieldMap | None = None,
) -> None:
    """Do `write(reconstruct_scan(...))`, with frames side by side. The outputs and their order are the same.

    `messages` are read on this thread, a few frames ahead, and `write` may be called on another.
    """
    if settings.sends_readouts or allowed_cores() == 1:
        write(reconstruct_scan(header, settings, messages, compare, girf, caller_warnings, field_map))
        return
    notes = OperatorLog(caller_warnings)
    settings = _adapted(settings, notes)
    processes = nullcontext() if header.announces_one_frame else side_processes()
    with processes, closing(Schedule(side_by_side=True)) as schedule:
        make_stages = partial(_make_stages, header, settings, notes, schedule, compare, girf, field_map)
        overlap = Overlap(write, schedule)
        overlap.run(_image_batches(make_stages, overlap.while_wanted(messages)))


def _adapted(settings: Settings, notes: OperatorLog) -> Settings:
    return for_dicom.adapt_settings(settings, notes) if settings.downstream == "dicom" else settings


def _make_stages(
    header: Header,
    settings: Settings,
    notes: OperatorLog,
    schedule: Schedule,
    compare: bool,
    girf: Girf | None,
    field_map: GivenFieldMap | None,
) -> tuple[Sorter, FramePipeline]:
    if settings.matrix:
        header = header.with_matrix(settings.matrix)
    if header.encoding.multiband > 1:
        raise InputError("the header announces simultaneous multi-slice (multiband), which is not supported")
    for warning in header.warnings:
        notes.warn(warning)
    if girf and settings.method != "none":
        girf = _if_of_this_scanner(girf, header, notes)
    pipeline = FramePipeline(header, settings, notes, schedule, compare, girf, field_map)
    sorter = Sorter(header, settings, pipeline, notes)
    return sorter, pipeline


def _if_of_this_scanner(girf: Girf, header: Header, notes: OperatorLog) -> Girf | None:
    """The GIRF, unless it was learnt from scans whose headers name another scanner."""
    field = differing_field(girf.learnt.scanner, scanner_digests(header.xml)) if girf.learnt else None
    if not field:
        return girf
    notes.warn(
        f"the given GIRF was learnt on another scanner, by the header's {field}, so it is not used; "
        "give this scanner's file, or drop the array scanner from the file if only a name has changed"
    )
    return None


def _image_batches(make_stages: _MakeStages, messages: Iterable[Message]) -> Iterator[Batch[Output]]:
    """Start each frame, and yield its reconstruction to come. Other messages pass through."""
    sorter, pipeline = make_stages()
    for item in sorter.sort(messages):
        yield pipeline.add(*item) if isinstance(item, list) else Batch([item], _MESSAGE_BYTES + item.data.nbytes)
    yield _last_batch(sorter, pipeline)


def _stream_readouts(
    make_stages: _MakeStages, messages: Iterable[Message], notes: OperatorLog, for_gridding: bool
) -> Iterator[Output]:
    """Yield every message in its order. If the correction gives up, the remaining messages pass unchanged."""
    with closing(Relay(notes, for_gridding)) as relay:
        incoming = relay.enqueue(messages)
        refusal = ""
        try:
            yield from _correct_readouts(make_stages, incoming, relay)
        except Exception as error:
            if error is not relay.failure:
                refusal = describe(error)
                notes.warn(f"the correction cannot take this scan: {refusal}")

        yield from relay.flush()
        for _ in incoming:
            yield from relay.flush()

        if relay.failure:
            raise relay.failure
        if refusal and for_gridding:  # the operator gets no image, and does not see warnings
            raise InputError(refusal)


def _correct_readouts(make_stages: _MakeStages, incoming: Iterable[Message], relay: Relay) -> Iterator[Output]:
    """Yield each frame, for the reports, and each message as soon as the relay lets the message go."""
    sorter, pipeline = make_stages()
    sorter.on_imaging = relay.hold
    in_pipeline: list[HeldFrame] = []
    for item in sorter.sort(incoming):
        if isinstance(item, list):
            in_pipeline += item
            yield from relay.correct(pipeline.add(*item).outputs)
            while in_pipeline and pipeline.is_idle:
                relay.close_frame(in_pipeline.pop())
        yield from relay.ready()
    yield from relay.correct(_last_batch(sorter, pipeline).outputs)


def _last_batch(sorter: Sorter, pipeline: FramePipeline) -> Batch[Reconstruction]:
    batch = pipeline.finish()
    return replace(batch, outputs=_concluded(batch.outputs, sorter, pipeline))


def _concluded(last: Iterable[Reconstruction], sorter: Sorter, pipeline: FramePipeline) -> Iterator[Reconstruction]:
    """Yield the last frames. Then raise the error that ended the stream early, or say why there was no image."""
    try:
        yield from last
        pipeline.conclude()
    finally:
        if sorter.failure:
            raise sorter.failure
    if not pipeline.images and not sorter.n_passed_images:
        raise InputError(sorter.why_empty())
