"""Siemens files that are made here with twixtools' layouts, sequences made with pypulseq, and one real scan."""

import struct
import sys
from pathlib import Path

import numpy as np
import pytest

from support.real_scan import REAL_SCAN
from tmussels.io.attach import attach_trajectory
from tmussels.io.files.inputs import open_source
from tmussels.io.raw.trajectory_file import read_trajectory
from tmussels.mrd.header import parse_header
from tmussels.mrd.messages import GEOMETRY, Flag

pp = pytest.importorskip("pypulseq")
layouts = pytest.importorskip("twixtools.mdh_def")

PROTOCOL = b"""<ParamString."tPatientName"> { "M\xfcller & Co" }
### ASCCONV BEGIN ###
sKSpace.lBaseResolution = 128
sKSpace.ucTrajectory = 0x2
sRXSPEC.alDwellTime[0] = 2500
sSliceArray.asSlice[0].dReadoutFOV = 300
sSliceArray.asSlice[0].dPhaseFOV = 300
sSliceArray.asSlice[0].dThickness = 5

### ASCCONV END ###
"""
FOV = 0.2  # metres
N = 32  # pixels
N_SPOKES = 51
TURN = (np.cos(0.25), 0, 0, np.sin(0.25))  # half a radian about the third axis


def block(data, *flags, line=0, vb=False):
    """The bytes of one readout with `data` [channel, sample]."""
    mdh = layouts.VB17_header() if vb else layouts.Scan_header()
    mdh.UsedChannels, mdh.SamplesInScan = data.shape
    mdh.Counter.Lin = line
    mdh.SliceData.SlicePos.Tra = 7
    mdh.SliceData.Quaternion[:] = TURN
    for flag in flags:
        layouts.add_flag(mdh, flag)
    scan_header = b"" if vb and len(data) else bytes(mdh)  # VB has the header before each channel instead.
    channel_header = bytes(mdh if vb else layouts.Channel_header())
    return scan_header + b"".join(channel_header + row.astype("<c8").tobytes() for row in data)


def measurement(blocks, vb=False, protocol=PROTOCOL):
    text = b"MeasYaps\0" + struct.pack("<I", len(protocol)) + protocol
    return struct.pack("<2I", 8 + len(text), 1) + text + b"".join(blocks) + block(np.empty((0, 0)), "ACQEND", vb=vb)


def save_dat(*measurements):
    offsets = 10240 + np.cumsum([0, *map(len, measurements)])
    entries = (struct.pack("<2I2Q128x", 1, 1, start, len(m)) for start, m in zip(offsets, measurements, strict=False))
    index = struct.pack("<2I", 0, len(measurements)) + b"".join(entries)
    Path("scan.dat").write_bytes(index.ljust(10240, b"\0") + b"".join(measurements))


def stream(name="scan.dat", **options):
    with open_source(str(name), **options) as source:
        return list(source.items)


@pytest.fixture(autouse=True)
def empty_folder(tmussels):
    pass


@pytest.mark.parametrize("vb", [False, True])
def test_a_siemens_file_gives_its_noise_samples_and_geometry(vb, caplog):
    data = np.arange(5 * 3 * 16).reshape(5, 3, 16) * (1 + 2j)
    noise = [block(data[0], "NOISEADJSCAN", vb=vb)]
    scan = [block(np.empty((0, 0)), "SYNCDATA", vb=vb), *(block(data[n], line=n, vb=vb) for n in (1, 2, 3))]
    scan.append(block(data[4], "REFLECT", "LASTSCANINSLICE", line=4, vb=vb))
    if vb:
        Path("scan.dat").write_bytes(measurement(noise + scan, vb))
    else:
        save_dat(measurement([*noise, block(data[0, :2], "NOISEADJSCAN"), block(data[1])]), measurement(scan))
        assert len(stream(group="1")) == 4
    text, *readouts = stream()
    header = parse_header(text.body)
    last = readouts[-1].head
    assert header.is_siemens and "Müller &amp; Co" in header.xml and header.encoding.trajectory == "radial"
    assert (header.encoding.recon.matrix, header.encoding.recon.fov) == ((128, 128, 1), (300, 300, 5))
    np.testing.assert_array_equal([readout.data for readout in readouts], data)
    assert [readout.head["flags"] for readout in readouts] == [Flag.NOISE, 0, 0, 0, Flag.REVERSE | Flag.LAST_IN_SLICE]
    assert (last["sample_time_us"], last["idx"]["kspace_encode_step_1"], last["position"][2]) == (2.5, 4, 7)
    np.testing.assert_allclose(last["phase_dir"], [np.cos(0.5), np.sin(0.5), 0], atol=1e-6)
    np.testing.assert_allclose(last["read_dir"], [-np.sin(0.5), np.cos(0.5), 0], atol=1e-6)

    assert "cut" not in caplog.text
    Path("scan.dat").write_bytes(Path("scan.dat").read_bytes()[:-250])
    assert len(stream()) == 5 and "cut or damaged" in caplog.text


def save_sequence(gradients, adc, fov=(FOV, FOV, 0.005), noise_first=False):
    """`gradients` holds, for each excitation, the blocks that follow it. The last has the ADC."""
    sequence = pp.Sequence()
    pulse = pp.make_block_pulse(0.1, duration=2e-5, use="excitation")
    if noise_first:
        sequence.add_block(adc)
    for *before, during in gradients:
        for events in ([pulse], *before, [*during, adc]):
            sequence.add_block(*events)
    sequence.set_definition("FOV", list(fov))
    sequence.write("scan.seq", check_timing=False)


def along(direction, **shape):
    return [pp.scale_grad(pp.make_trapezoid(axis, **shape), part) for axis, part in zip("xyz", direction, strict=False)]


def test_spokes_sampled_in_mid_dwell_give_an_image_of_the_sequences_size(tmussels):
    angles = np.arange(N_SPOKES) * 2 * np.pi / N_SPOKES
    amplitude = 1 / FOV / 4e-5
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    read = {"amplitude": amplitude, "flat_time": 128e-5, "rise_time": 1e-4}
    gradients = [[along(way, area=-amplitude * 69e-5, duration=1e-3), along(way, **read)] for way in directions]
    save_sequence(gradients, pp.make_adc(2 * N, dwell=2e-5, delay=1e-4), noise_first=True)
    k = directions[:, None] * (np.arange(2 * N)[:, None] + 0.5 - N) / 2
    blobs = [((4, -3), 1), ((-6, 5), 0.5)]  # pixels (x, y) from the centre
    places = np.array([place for place, _ in blobs])
    weights = np.array([[1, 0.3], [0.4j, 1]]) * [weight for _, weight in blobs]  # [coil, blob]
    waves = np.exp(2j * np.pi * k @ places.T / N - (k**2).sum(-1, keepdims=True) / 50)  # with Siemens' sign
    data = np.concatenate([1e-3 * np.random.default_rng(0).normal(size=(1, 2, 2 * N)), weights @ waves.swapaxes(1, 2)])
    save_dat(measurement([block(readout, line=n) for n, readout in enumerate(data)]))

    text, noise, *spokes = stream(trajectory=read_trajectory("scan.seq"))
    assert parse_header(text.body).encoding.recon.fov == (200, 200, 5) and noise.head["flags"] == Flag.NOISE
    assert spokes[0].head["sample_time_us"] == pytest.approx(20)
    np.testing.assert_allclose([spoke.traj for spoke in spokes], k, atol=2e-3)
    done = tmussels("recon", "scan.dat", "--trajectory", "scan.seq", "-o", "out.npy", "--corrected-raw", "copy.h5")
    assert not done.status and len(stream("copy.h5")) == N_SPOKES + 2
    y, x = np.mgrid[:N, :N] - N // 2
    blurred = [np.exp(-50 * np.pi**2 * ((x - a) ** 2 + (y - b) ** 2) / N**2) for a, b in places]
    truth = np.linalg.norm(np.tensordot(weights, blurred, 1), axis=0)
    assert np.corrcoef(np.load("out.npy").ravel(), truth.ravel())[0, 1] > 0.98

    save_dat(measurement([block(readout) for readout in data[:40]]))
    refused = tmussels("recon", "scan.dat", "--trajectory", "scan.seq", "-o", "out.npy")
    assert refused.is_refusal("has 52 readouts, and the data have 40")


def test_half_spokes_in_3d_are_sampled_on_the_ramp():
    directions = np.array([(1, 0, 0), (0, -1, 0), (0, 0.6, 0.8), (0, 0, -1)])
    times = (np.arange(40) + 0.5) * 1e-5
    gradients = [[along(way, amplitude=2e5, flat_time=3e-4, rise_time=2e-4)] for way in directions]
    save_sequence(gradients, pp.make_adc(40, dwell=1e-5), (FOV,) * 3)
    save_dat(measurement([block(np.ones((1, 40)))] * 4))
    text, *readouts = stream(trajectory=read_trajectory("scan.seq"))
    radii = FOV * 2e5 * np.where(times < 2e-4, times**2 / 4e-4, times - 1e-4)
    np.testing.assert_allclose([readout.traj for readout in readouts], directions[:, None] * radii[:, None], atol=1e-3)
    recon = parse_header(text.body).encoding.recon
    assert (recon.matrix, recon.fov) == ((24, 24, 24), (200, 200, 200))


def test_a_spiral_that_the_scanner_delivers_in_parts_is_joined():
    def arm(microseconds):
        return 16 * np.sin(microseconds / 4000 * np.pi / 2) ** 2 * np.exp(2j * np.pi * microseconds / 2000)

    wave = np.diff(arm(np.arange(401) * 10)) / FOV / 1e-5
    parts = {"x": wave.real, "y": wave.imag}
    system = pp.Opts(max_slew=1e12)
    gradients = [pp.make_arbitrary_grad(axis, part, first=0, last=0, system=system) for axis, part in parts.items()]
    save_sequence([[gradients]], pp.make_adc(400, dwell=1e-5))
    unsigned = Path("scan.seq").read_text().partition("[SIGNATURE]")[0].strip()  # as an editor may save it
    Path("scan.seq").write_text(unsigned, "utf-8-sig", newline="\r\n")
    data = np.arange(400.0)[None]
    save_dat(measurement([block(part) for part in np.split(data, 4, 1)]))
    _, readout = attach_trajectory(stream(), read_trajectory("scan.seq"))
    np.testing.assert_array_equal(readout.data, data)
    np.testing.assert_allclose(readout.traj @ [1, 1j], arm(np.arange(400) * 10 + 5), atol=0.02)


def test_a_reference_scan_whose_y_gradients_were_turned_off_at_the_scanner_is_refused(tmussels):
    save_sequence([[along((1, 1), amplitude=2e5, flat_time=3e-4)]], pp.make_adc(8, dwell=1e-5))
    card = b'tSequenceFileName = "pulseq"\nsWipMemBlock.adFree[1] = 100\nsWipMemBlock.adFree[3] = 100\nsRXSPEC'
    save_dat(measurement([block(np.ones((1, 8)))], protocol=PROTOCOL.replace(b"sRXSPEC", card)))
    assert tmussels("recon", "scan.dat", "--trajectory", "scan.seq", "-o", "out.h5").is_refusal("no phase encoding")


def test_a_damaged_file_or_a_missing_reader_gets_one_line(tmussels, raw, monkeypatch):
    save_dat(measurement([])[:40])
    Path("scan.seq").write_text("[VERSION]\nmajor 1\nminor 4\nrevision 1\n\n[BLOCKS]\n1 3 1 0 0 1 0 0\n\n")
    assert tmussels("recon", raw, "--trajectory", "scan.seq", "-o", "out.h5").is_refusal("as a Pulseq sequence")
    assert tmussels("recon", "scan.dat", "-o", "out.h5").is_refusal("cut or damaged")
    for blocks, cause in (
        ([block(np.ones((300, 8)))], "300 channels, over the limit of 256"),
        ([block(np.ones((2, 800)))[:1000]], "cut or damaged after 0 readouts"),
        ([block(np.ones((2, 8)), "NOISEADJSCAN")], "no imaging readouts"),
    ):
        save_dat(measurement(blocks))
        assert tmussels("recon", "scan.dat", "-o", "out.h5").is_refusal(cause)
    monkeypatch.setitem(sys.modules, "twixtools", None)
    assert tmussels("recon", "scan.dat", "-o", "out.h5").is_refusal("pip install twixtools")


@pytest.mark.skipif(not REAL_SCAN.exists(), reason="needs the real Siemens scan")
def test_a_real_file_gives_the_readouts_that_siemens_to_ismrmrd_does():
    text, *ours = stream(REAL_SCAN)
    their_text, *theirs = stream(REAL_SCAN.with_suffix(".h5"))
    assert parse_header(text.body).encoding.recon == parse_header(their_text.body).encoding.recon
    for our, their in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(our.data, their.data)
        for name in (*GEOMETRY, "flags", "idx", "center_sample", "sample_time_us", "acquisition_time_stamp"):
            np.testing.assert_array_equal(our.head[name], their.head[name])
