"""Siemens raw data (.dat) of VB, VD, VE and XA, read one readout at a time.

twixtools gives the layouts and parses the protocol. Its `read_twix` would keep every readout's headers in memory.
Counters, flags and directions are those of siemens_to_ismrmrd, so that both ways give the same image.
"""

import io
import logging
import os
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import lru_cache
from typing import BinaryIO

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.extras import load_extra
from tmussels.io.raw.quaternions import rotation_matrices
from tmussels.io.raw.siemens_protocol import Protocol
from tmussels.limits import MAX_CHANNELS
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout, blank_head
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import SALVAGED, Item

log = logging.getLogger(__name__)

START_BYTES = 32  # that tell a Siemens file
_FLAGS = {
    "NOISEADJSCAN": Flag.NOISE,
    "FIRSTSCANINSLICE": Flag.FIRST_IN_SLICE,
    "LASTSCANINSLICE": Flag.LAST_IN_SLICE,
    "LASTSCANINMEAS": Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT,
    "PATREFSCAN": Flag.CALIBRATION,
    "PATREFANDIMASCAN": Flag.CALIBRATION_AND_IMAGING,
    "REFLECT": Flag.REVERSE,
    "PHASCOR": Flag.PHASE_CORRECTION,
    "RTFEEDBACK": Flag.RT_FEEDBACK | Flag.NAVIGATOR,
    "HPFEEDBACK": Flag.HP_FEEDBACK,
    "RETRO_DUMMYSCAN": Flag.DUMMY,
    "REFPHASESTABSCAN": Flag.PHASE_STABILISATION_REFERENCE,
    "PHASESTABSCAN": Flag.PHASE_STABILISATION,
}
_COUNTERS = ("Lin", "Par", "Ave", "Sli", "Eco", "Phs", "Rep", "Set", "Seg")  # in MRD's order
_LENGTH_BITS = (1 << 25) - 1  # of FlagsAndDMALength


def is_siemens(start: bytes) -> bool:
    return len(start) >= START_BYTES and (_is_protocol(start) or _is_index(start))


def _is_protocol(start: bytes) -> bool:
    """A measurement, and so a VB file, starts with a length, a count of texts and the first one's name."""
    return re.match(rb".{4}[\x01-\x40]\0{3}\w{4,}\0", start, re.DOTALL) is not None


def _is_index(start: bytes) -> bool:
    mark, measurements, first_offset = struct.unpack_from("<2I8xQ", start)
    return mark < 10000 and 1 <= measurements <= 64 and 160 <= first_offset < 1 << 20


class SiemensFile:
    """One measurement, by default the last, after the noise of the nearest adjustment before it that has any."""

    def __init__(self, file: BinaryIO, number: str | None = None) -> None:
        self._twix = load_extra("twixtools", "a Siemens file")
        layouts, self._file = self._twix.mdh_def, file
        self._bits = {name: 1 << bit for name, bit in layouts.mask_dict.items()}
        self._size = file.seek(0, os.SEEK_END)
        self._is_vb = _is_protocol(self._read(0, START_BYTES))
        self._layout = np.dtype(layouts.VB17_header if self._is_vb else layouts.Scan_header)
        # VB repeats the whole header before each channel.
        self._lead = 0 if self._is_vb else self._layout.itemsize
        self._gap = self._layout.itemsize if self._is_vb else np.dtype(layouts.Channel_header).itemsize
        starts = [0] if self._is_vb else self._index()
        spans = list(zip(starts, [*starts[1:], self._size], strict=True))
        if number is not None and number not in map(str, range(1, len(spans) + 1)):
            raise InputError(f"--group takes a measurement's number here, from 1 to {len(spans)}")
        *self._earlier, self._chosen = spans[: int(number or len(spans))]
        if len(spans) > 1 and number is None:
            log.info("reading the last of %d measurements; --group N chooses another", len(spans))

    def items(self) -> Iterator[Item]:
        protocol = self._protocol()
        aside = sum(self._bits[name] for name in ("NOISEADJSCAN", "PHASCOR", "RTFEEDBACK", "HPFEEDBACK"))
        blocks = self._blocks(self._chosen, _refuse_as_cut)
        first = next((mdh for mdh, _ in blocks if not int(mdh["EvalInfoMask"]) & aside), None)
        if first is None:
            raise InputError("the Siemens measurement holds no imaging readouts")
        channels = int(first["UsedChannels"])
        yield Text(Id.HEADER, protocol.header(channels, int(first["CenterLin"]), int(first["CenterPar"])).encode())
        for span in reversed(self._earlier):
            noise = [
                (mdh, offset)
                for mdh, offset in self._blocks(span)
                if int(mdh["EvalInfoMask"]) & self._bits["NOISEADJSCAN"] and mdh["UsedChannels"] == channels
            ]
            yield from (self._readout(mdh, offset, 0) for mdh, offset in noise)
            if noise:
                break
        dwell = protocol.dwell
        yield from (self._readout(mdh, offset, dwell) for mdh, offset in self._blocks(self._chosen, _warn_of_cut))

    def _index(self) -> list[int]:
        layout = self._twix.hdr_def.MultiRaidFileHeader
        index = np.frombuffer(self._read(0, layout.itemsize).ljust(layout.itemsize, b"\0"), layout)[0]
        return [min(int(offset), self._size) for offset in index["entry"]["off_"][: index["hdr"]["count_"]]]

    def _protocol(self) -> Protocol:
        start = self._read(self._chosen[0], START_BYTES)
        if not _is_protocol(start) or self._chosen[0] + int.from_bytes(start[:4], "little") > self._size:
            raise InputError("the Siemens file is cut or damaged: its protocol is not all there")
        self._file.seek(self._chosen[0])
        try:
            with redirect_stdout(io.StringIO()):  # it prints its warnings, and images may go there
                return Protocol(self._twix.twixprot.parse_twix_hdr(self._file))
        except (ValueError, TypeError, LookupError, AttributeError):
            raise InputError("twixtools cannot parse the Siemens file's protocol; try siemens_to_ismrmrd") from None

    def _blocks(
        self, span: tuple[int, int], on_cut: Callable[[int], None] | None = None
    ) -> Iterator[tuple[np.void, int]]:
        """The header of each whole readout of a measurement, and its place in the file."""
        offset, count = span[0] + int.from_bytes(self._read(span[0], 4), "little"), 0
        while len(raw := self._read(offset, self._layout.itemsize)) == self._layout.itemsize:
            mdh = np.frombuffer(raw, self._layout)[0]
            mask, channels, samples = int(mdh["EvalInfoMask"]), int(mdh["UsedChannels"]), int(mdh["SamplesInScan"])
            if mask & self._bits["ACQEND"]:
                return
            if mask & self._bits["SYNCDATA"]:  # physiological signals
                offset += max(int(mdh["FlagsAndDMALength"]) & _LENGTH_BITS, len(raw))
                continue
            length = self._lead + channels * (self._gap + 8 * samples)
            if not (samples and channels) or offset + length > span[1]:
                break
            if channels > MAX_CHANNELS:
                if count:  # a scan does not gain channels on its way
                    break
                raise InputError(f"the Siemens file has {channels} channels, over the limit of {MAX_CHANNELS}")
            yield mdh, offset
            offset, count = offset + length, count + 1
        if on_cut:
            on_cut(count)

    def _readout(self, mdh: np.void, offset: int, dwell: float) -> Readout:
        channels, samples = int(mdh["UsedChannels"]), int(mdh["SamplesInScan"])
        stride, mask = self._gap + 8 * samples, int(mdh["EvalInfoMask"])
        raw = self._read(offset + self._lead, channels * stride)
        flags = sum(flag for name, flag in _FLAGS.items() if mask & self._bits[name])
        head, counters, place = blank_head(READOUT_HEAD), mdh["Counter"], mdh["SliceData"]
        head["flags"] = flags & ~Flag.CALIBRATION if flags & Flag.CALIBRATION_AND_IMAGING else flags
        head["measurement_uid"], head["scan_counter"] = int(mdh["MeasUID"]) % 2**32, mdh["ScanCounter"]
        head["acquisition_time_stamp"], head["physiology_time_stamp"][0] = mdh["TimeStamp"], mdh["PMUTimeStamp"]
        head["number_of_samples"], head["available_channels"], head["active_channels"] = samples, channels, channels
        head["discard_pre"], head["discard_post"] = mdh["CutOff"].item()
        head["center_sample"] = mdh["CenterCol"]
        head["sample_time_us"] = 0 if flags & Flag.NOISE else dwell  # the protocol's is not the noise scan's
        head["position"] = place["SlicePos"].item()
        head["phase_dir"], head["read_dir"], head["slice_dir"] = _directions(*place["Quaternion"].tolist())
        table = (0, 0, mdh["PTABPosNeg"]) if self._is_vb else [mdh[f"PTABPos{axis}"] for axis in "XYZ"]
        head["patient_table_position"] = table
        head["idx"] = (*(counters[name] for name in _COUNTERS), 0)
        return Readout(head, np.ndarray((channels, samples), "<c8", raw, self._gap, (stride, 8)).copy())

    def _read(self, offset: int, count: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(count)


def _warn_of_cut(count: int) -> None:
    log.warning("the Siemens file is cut or damaged after %d readouts; %s", count, SALVAGED)


def _refuse_as_cut(count: int) -> None:
    raise InputError(f"the Siemens file is cut or damaged after {count} readouts, before its first imaging readout")


@lru_cache(256)
def _directions(w: float, x: float, y: float, z: float) -> Array:
    """[(phase, read, slice), patient axis] from a quaternion."""
    return rotation_matrices(np.array([[w, x, y, z]]))[0].T
