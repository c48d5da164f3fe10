"""Siemens raw data (.dat) of VB, VD, VE and XA, read one readout at a time.

twixtools gives the layouts and parses the protocol. Its `read_twix` would keep every readout's headers in memory.
Counters, flags and directions are those of siemens_to_ismrmrd, so that both routes give the same image.
"""

import importlib
import io
import logging
import os
import re
import shlex
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import BinaryIO

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.quaternions import rotation_matrices
from tmussels.io.raw.siemens_protocol import SiemensProtocol
from tmussels.limits import MAX_CHANNELS
from tmussels.mrd.messages import READOUT_HEAD, Array, Flag, Readout, blank_head
from tmussels.mrd.protocol import Id, Text
from tmussels.mrd.wire import PARTIAL_FILE_NOTE, Item

log = logging.getLogger(__name__)

START_BYTES = 32  # So many bytes are enough to recognise a Siemens file.

# MRD's flags for the bits of EvalInfoMask in a readout's measurement data header (MDH).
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
_NOT_IMAGING = ("NOISEADJSCAN", "PHASCOR", "RTFEEDBACK", "HPFEEDBACK")
_COUNTERS = ("Lin", "Par", "Ave", "Sli", "Eco", "Phs", "Rep", "Set", "Seg")  # They are in MRD's order.
_LENGTH_BITS = (1 << 25) - 1  # These bits of FlagsAndDMALength hold a block's length in bytes.
_SAMPLE_BYTES = 8  # Samples are complex64.


def is_siemens(start: bytes) -> bool:
    """Tell from a file's first bytes whether the file holds Siemens raw data."""
    return len(start) >= START_BYTES and (_is_protocol(start) or _is_index(start))


def _is_protocol(start: bytes) -> bool:
    """A measurement, and so a VB file, starts with a length, a count of texts and the first text's name."""
    return re.match(rb".{4}[\x01-\x40]\0{3}\w{4,}\0", start, re.DOTALL) is not None


def _is_index(start: bytes) -> bool:
    """From VD on, a file starts with an index of its measurements."""
    mark, n_measurements, first_offset = struct.unpack_from("<2I8xQ", start)
    return mark < 10000 and 1 <= n_measurements <= 64 and 160 <= first_offset < 1 << 20


@dataclass(frozen=True)
class _Measurement:
    """The byte offsets at which a measurement starts and ends."""

    start: int
    end: int


class SiemensFile:
    """Reads one measurement, by default the last.

    The noise readouts of the nearest earlier adjustment that has any come first.
    """

    def __init__(self, file: BinaryIO, number: str | None = None) -> None:
        self._twix = _import_twixtools()
        layouts = self._twix.mdh_def
        self._file = file
        self._bits = {name: 1 << bit for name, bit in layouts.mask_dict.items()}
        self._size = file.seek(0, os.SEEK_END)
        self._is_vb = _is_protocol(self._read(0, START_BYTES))
        self._mdh_layout = np.dtype(layouts.VB17_header if self._is_vb else layouts.Scan_header)
        if self._is_vb:  # VB repeats the whole header before each channel.
            self._scan_header_bytes = 0
            self._channel_header_bytes = self._mdh_layout.itemsize
        else:
            self._scan_header_bytes = self._mdh_layout.itemsize
            self._channel_header_bytes = np.dtype(layouts.Channel_header).itemsize

        measurements = self._measurements()
        count = len(measurements)
        if number is not None and number not in map(str, range(1, count + 1)):
            raise InputError(f"--group takes a measurement's number here, from 1 to {count}")
        *self._earlier, self._chosen = measurements[: int(number or count)]
        if count > 1 and number is None:
            log.info("reading the last of %d measurements; --group N chooses another", count)

    def items(self) -> Iterator[Item]:
        """Yield the MRD header, the noise readouts, and then the measurement's own readouts."""
        protocol = self._protocol()
        first = self._first_imaging_mdh()
        n_channels = int(first["UsedChannels"])
        xml = protocol.header(n_channels, int(first["CenterLin"]), int(first["CenterPar"]))
        yield Text(Id.HEADER, xml.encode())
        for mdh, offset in self._noise_blocks(n_channels):
            yield self._readout(mdh, offset, 0)
        dwell_us = protocol.dwell_us
        for mdh, offset in self._blocks(self._chosen, _warn_of_cut):
            yield self._readout(mdh, offset, dwell_us)

    def _measurements(self) -> list[_Measurement]:
        if self._is_vb:
            return [_Measurement(0, self._size)]
        layout = self._twix.hdr_def.MultiRaidFileHeader
        padded = self._read(0, layout.itemsize).ljust(layout.itemsize, b"\0")
        index = np.frombuffer(padded, layout)[0]
        offsets = index["entry"]["off_"][: index["hdr"]["count_"]]
        starts = [min(int(offset), self._size) for offset in offsets]
        ends = [*starts[1:], self._size]
        return [_Measurement(start, end) for start, end in zip(starts, ends, strict=True)]

    def _protocol(self) -> SiemensProtocol:
        start = self._read(self._chosen.start, START_BYTES)
        length = int.from_bytes(start[:4], "little")
        if not _is_protocol(start) or self._chosen.start + length > self._size:
            raise InputError("the Siemens file is cut or damaged: its protocol is not all there")
        self._file.seek(self._chosen.start)
        try:
            with redirect_stdout(io.StringIO()):  # twixtools prints warnings, and images may go to standard output.
                return SiemensProtocol(self._twix.twixprot.parse_twix_hdr(self._file))
        except (ValueError, TypeError, LookupError, AttributeError):
            raise InputError("twixtools cannot parse the Siemens file's protocol; try siemens_to_ismrmrd") from None

    def _first_imaging_mdh(self) -> np.void:
        not_imaging = sum(self._bits[name] for name in _NOT_IMAGING)
        for mdh, _ in self._blocks(self._chosen, _refuse_as_cut):
            if not int(mdh["EvalInfoMask"]) & not_imaging:
                return mdh
        raise InputError(
            "the Siemens measurement holds no imaging readouts; "
            "give the imaging scan's file, or choose another measurement with --group"
        )

    def _noise_blocks(self, n_channels: int) -> list[tuple[np.void, int]]:
        """Return the noise readouts of the nearest earlier measurement that has any with this many channels."""
        for measurement in reversed(self._earlier):
            noise = [
                (mdh, offset)
                for mdh, offset in self._blocks(measurement)
                if int(mdh["EvalInfoMask"]) & self._bits["NOISEADJSCAN"] and mdh["UsedChannels"] == n_channels
            ]
            if noise:
                return noise
        return []

    def _blocks(
        self, measurement: _Measurement, on_cut: Callable[[int], None] | None = None
    ) -> Iterator[tuple[np.void, int]]:
        """Yield the MDH and the byte offset of each whole readout.

        If the measurement ends without ACQEND, `on_cut` is called with the number of whole readouts.
        """
        protocol_bytes = int.from_bytes(self._read(measurement.start, 4), "little")
        offset = measurement.start + protocol_bytes
        mdh_bytes = self._mdh_layout.itemsize
        n_readouts = 0
        while True:
            raw = self._read(offset, mdh_bytes)
            if len(raw) != mdh_bytes:
                break
            mdh = np.frombuffer(raw, self._mdh_layout)[0]
            mask = int(mdh["EvalInfoMask"])
            if mask & self._bits["ACQEND"]:
                return
            if mask & self._bits["SYNCDATA"]:  # The block holds physiological signals.
                offset += max(int(mdh["FlagsAndDMALength"]) & _LENGTH_BITS, mdh_bytes)
                continue
            n_channels = int(mdh["UsedChannels"])
            n_samples = int(mdh["SamplesInScan"])
            length = self._scan_header_bytes + n_channels * (self._channel_header_bytes + _SAMPLE_BYTES * n_samples)
            if not (n_samples and n_channels) or offset + length > measurement.end:
                break
            if n_channels > MAX_CHANNELS:
                if n_readouts:  # A scan does not gain channels midway, so the file is damaged.
                    break
                raise InputError(f"the Siemens file has {n_channels} channels, over the limit of {MAX_CHANNELS}")
            yield mdh, offset
            offset += length
            n_readouts += 1
        if on_cut:
            on_cut(n_readouts)

    def _readout(self, mdh: np.void, offset: int, dwell_us: float) -> Readout:
        n_channels = int(mdh["UsedChannels"])
        n_samples = int(mdh["SamplesInScan"])
        channel_bytes = self._channel_header_bytes + _SAMPLE_BYTES * n_samples
        raw = self._read(offset + self._scan_header_bytes, n_channels * channel_bytes)
        strides = (channel_bytes, _SAMPLE_BYTES)
        data: Array = np.ndarray((n_channels, n_samples), "<c8", raw, self._channel_header_bytes, strides)
        return Readout(self._mrd_head(mdh, dwell_us), data.copy())

    def _mrd_head(self, mdh: np.void, dwell_us: float) -> np.void:
        mask = int(mdh["EvalInfoMask"])
        flags = sum(flag for name, flag in _FLAGS.items() if mask & self._bits[name])
        if flags & Flag.CALIBRATION_AND_IMAGING:
            flags &= ~Flag.CALIBRATION
        head = blank_head(READOUT_HEAD)
        head["flags"] = flags
        head["measurement_uid"] = int(mdh["MeasUID"]) % 2**32
        head["scan_counter"] = mdh["ScanCounter"]
        head["acquisition_time_stamp"] = mdh["TimeStamp"]
        head["physiology_time_stamp"][0] = mdh["PMUTimeStamp"]
        head["number_of_samples"] = int(mdh["SamplesInScan"])
        head["available_channels"] = head["active_channels"] = int(mdh["UsedChannels"])
        head["discard_pre"], head["discard_post"] = mdh["CutOff"].item()
        head["center_sample"] = mdh["CenterCol"]
        # The protocol's dwell time does not hold for the noise scan.
        head["sample_time_us"] = 0 if flags & Flag.NOISE else dwell_us
        slice_data = mdh["SliceData"]
        head["position"] = slice_data["SlicePos"].item()
        head["phase_dir"], head["read_dir"], head["slice_dir"] = _directions(*slice_data["Quaternion"].tolist())
        if self._is_vb:
            head["patient_table_position"] = (0, 0, mdh["PTABPosNeg"])
        else:
            head["patient_table_position"] = [mdh[f"PTABPos{axis}"] for axis in "XYZ"]
        counters = mdh["Counter"]
        head["idx"] = (*(counters[name] for name in _COUNTERS), 0)
        return head

    def _read(self, offset: int, count: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(count)


def _import_twixtools() -> ModuleType:
    """twixtools is heavy, so it is installed on request and imported on first use."""
    try:
        return importlib.import_module("twixtools")
    except ImportError:
        command = f"{shlex.quote(sys.executable)} -m pip install twixtools"
        raise InputError(f"reading a Siemens file needs the package twixtools; run: {command}") from None


def _warn_of_cut(count: int) -> None:
    log.warning("the Siemens file is cut or damaged after %d readouts; %s", count, PARTIAL_FILE_NOTE)


def _refuse_as_cut(count: int) -> None:
    raise InputError(f"the Siemens file is cut or damaged after {count} readouts, before its first imaging readout")


@lru_cache(256)
def _directions(w: float, x: float, y: float, z: float) -> Array:
    """Return the directions [(phase, read, slice), patient axis] of a slice's quaternion."""
    return rotation_matrices(np.array([[w, x, y, z]]))[0].T
