"""Seeded damage to a recorded scan gives images or a named cause: never a hang, a crash or an unexpected error."""

import io
from itertools import accumulate
from pathlib import Path

import h5py
import numpy as np
import pytest

from support.replay import Recorded, capture, exchange
from tmussels.exceptions import InputError
from tmussels.mrd.wire import Reader, encode


def damaged(scan, seed):
    """Return the recording cut short, or with a few bytes changed.

    Most bytes are samples, so the changes aim at the XML header and at the messages' own headers as well.
    """
    random = np.random.default_rng(seed)
    stream = bytearray(scan.whole)
    starts = list(accumulate(map(len, scan.data), initial=len(scan.opening)))
    if seed % 5 == 0:
        return bytes(stream[: random.integers(len(stream))])
    for _ in range(random.integers(1, 6)):
        in_a_header = random.choice(starts[:-1]) + random.integers(280)
        in_the_opening = random.integers(len(scan.opening))
        anywhere = random.integers(len(stream))
        offset = [in_the_opening, in_a_header, in_a_header, anywhere][seed % 5 - 1]
        new = [random.bytes(1), random.bytes(4), b"\xff" * 4, bytes(4), b"9"][random.integers(5)]
        n_lost = int(random.random() < 0.1)  # A lost byte shifts all that follows.
        stream[offset : offset + len(new) + n_lost] = new
    return bytes(stream)


def seeds(first, end, n_quick):
    """Return the seeds of a sweep, of which all but the first `n_quick` are marked as slow."""
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(first + n_quick, end)]
    return [*range(first, first + n_quick), *slow]


def test_decoding_and_encoding_gives_the_recording_back():
    for name in ("execute", "chain", "distributed_1", "client_name"):
        assert b"".join(map(encode, Reader(io.BytesIO(capture(name))))) == capture(name)[:-2]


def test_the_reader_raises_nothing_but_input_errors(scan):
    refused = 0
    for seed in range(300):
        try:
            list(Reader(io.BytesIO(damaged(scan, seed))))
        except InputError:
            refused += 1
    assert 60 <= refused < 300


@pytest.mark.parametrize("seed", seeds(0, 20, n_quick=2))
def test_a_server_always_answers_and_closes(server, gadget, seed):
    running, name = (server, "client_name") if seed % 2 else (gadget, "execute")
    before = len(running.notes)
    reply = exchange(running.port, damaged(Recorded.of(name), seed))
    assert reply.closed and (reply.images or reply.failures)
    assert np.isfinite(reply.pixels).all()
    said = " ".join(reply.failures) + running.notes[before:]
    assert not any(word in said for word in ("unexpected", "Traceback", "scan's process", "Warning"))


@pytest.mark.parametrize("seed", seeds(20, 44, n_quick=6))
def test_recon_writes_a_whole_file_or_says_why_not(tmussels, scan, raw, seed):
    whole = raw.read_bytes()
    cut_hdf5 = whole[: np.random.default_rng(seed).integers(len(whole))]
    Path("in").write_bytes(damaged(scan, seed) if seed % 3 else cut_hdf5)
    outcome = tmussels("recon", "in", "-o", "out.h5")
    assert "unexpected" not in outcome.stderr
    assert Path("out.h5").exists() == ("wrote" in outcome.stdout + outcome.stderr)
    assert Path("out.h5").exists() or outcome.is_refusal("error")


def test_a_whole_hdf5_file_is_not_called_damaged(tmussels, raw):
    Path("in.h5").write_bytes(raw.read_bytes())
    with h5py.File("in.h5", "r+") as file:
        letters = np.frombuffer(file["dataset"].pop("xml")[0], np.uint8)
        file["dataset/xml"] = letters
    assert not tmussels("recon", "in.h5", "-o", "out.h5").status
    with h5py.File("in.h5", "r+") as file:
        layout = file["dataset"].pop("data").dtype
        file.create_dataset("dataset/data", (4,), layout, compression=32123, allow_unknown_filter=True)
    assert tmussels("recon", "in.h5", "-o", "out.h5").is_refusal("filter 32123, which is not installed")
