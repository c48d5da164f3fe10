"""What files say of a scan's place, partitions and timing reaches the images."""

from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

from support.paths import SPOKES, signal
from support.sequences import (
    DWELL,
    READ_AREA,
    SLICE_GRADIENT,
    N,
    attach,
    counter,
    direction,
    header,
    label,
    lobes,
    numbered,
    pp,
    read,
    save,
    spoke,
    train,
)
from support.streams import stream
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.exceptions import InputError
from tmussels.io.attach.matching import Matcher
from tmussels.io.files.inputs import open_source
from tmussels.io.raw.angle_list import read_angles
from tmussels.io.raw.siemens_protocol import SiemensProtocol
from tmussels.io.raw.trajectory_file import read_trajectory
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.header import parse_header

TABLE = "measurementInformation/relativeTablePosition/z"
ANGLES = np.arange(5) * np.pi / 5
GOLDEN = np.arange(40) * 111.246118
QUICK = ("--set", "method=none")


@pytest.fixture(autouse=True)
def empty_folder(tmussels):
    pass


@pytest.mark.slow
def test_dicom_and_nifti_count_from_the_patient_and_mrd_from_the_isocentre(tmussels):
    scan = stream().header({TABLE: -150}).set(position=(0, 0, 10))
    write_raw("raw.h5", scan.xml, scan.readouts)
    for out in ("dicom/", "out.nii"):
        assert not tmussels("recon", "raw.h5", "-o", out, *QUICK).status
    (file,) = Path("dicom").iterdir()
    assert pydicom.dcmread(file).ImagePositionPatient[2] == nibabel.load("out.nii").affine[2, 3] == -140
    assert scan.read()[0].head["position"][2] == 10
    assert scan.read(downstream="dicom")[0].head["position"][2] == -140


def test_a_field_map_lies_where_the_table_has_moved(monkeypatch):
    from tmussels.stream import pipeline

    hertz = np.arange(-20.0, 21)[:, None, None] * np.full((2, 2), 10)  # 1 Hz for each mm along z
    to_index = np.array([[0, 0, 0.1, 20], [0, 0.001, 0, 0.5], [0.001, 0, 0, 0.5]])
    given = GivenFieldMap.checked(hertz, "map", to_index)
    monkeypatch.setattr(
        "support.streams.reconstruct_scan", lambda *scan: pipeline.reconstruct_scan(*scan, field_map=given)
    )
    found = stream().header({TABLE: -150}).set(position=(0, 0, 10)).only()
    np.testing.assert_allclose(found.field_map, -140, atol=1e-3)


@pytest.mark.parametrize("name", ["lGlobalTablePosTra", "lScanRegionPosTra"])
def test_a_siemens_protocol_gives_the_table(name):
    geometry = {"sKSpace": {"lBaseResolution": 8}, "sSliceArray": {"asSlice": [{"dReadoutFOV": 9, "dPhaseFOV": 9}]}}
    xml = SiemensProtocol({"MeasYaps": geometry | {name: -120}}).header(1, 0, 0)
    assert parse_header(xml).table_position == (0, 0, -120)


def save_cfl(name, array):
    """Save [slice, frame, coil, readout, sample, axis] for BART."""
    n_slices, n_frames, *inner = array.shape
    sides = [*inner[::-1], 1, 1, 1, 1, 1, 1, n_frames, 1, 1, n_slices]
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n")
    array.astype("<c8").tofile(f"{name}.cfl")


@pytest.mark.slow
@pytest.mark.parametrize("given", ["kz", "each plane", "each frame", "one plane"])
def test_partitions_in_barts_dimension_13(tmussels, given):
    profile = np.array([0.2, 0.5, 1, 1, 0.8, 0.1])
    partitions = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(profile)))
    frames = np.stack([SPOKES, SPOKES if given == "one plane" else SPOKES[..., ::-1]])
    save_cfl("samples", np.multiply.outer(partitions, signal(frames).swapaxes(0, 1))[..., None])
    k = np.zeros((6, 2, 1, *SPOKES.shape[:2], 3))
    k[..., :2] = frames[:, None]
    k.T[2] = np.arange(-3, 3) * (given == "kz")
    save_cfl("k", {"each frame": k[:1], "one plane": k[:1, :1]}.get(given, k))
    done = tmussels("recon", "samples.cfl", "--trajectory", "k.cfl", "-o", "out.npy", *QUICK)
    assert not done.status and "6 partitions" in done.stderr
    means = np.load("out.npy").mean((-2, -1))
    np.testing.assert_allclose(means / means.max(1, keepdims=True), [profile] * 2, atol=0.03)


@pytest.mark.parametrize("profile", [[0.2, 0.5, 1, 1, 0.8, 0.1], [0, 0, 0, 0.9, 1, 0.9, 0, 0, 0]])
def test_slices_in_that_dimension_stay_slices(profile):
    samples = np.multiply.outer(profile, signal(SPOKES)[None])
    save_cfl("samples", (samples + np.random.default_rng(0).normal(0, 1e-3, samples.shape))[..., None])
    np.save("k.npy", SPOKES)
    with open_source("samples.cfl", trajectory=read_trajectory("k.npy")) as source:
        _, *found = source.items
    assert set(counter(found, "slice")) == set(range(len(profile)))


def times_of(found):
    """TR and the TEs in ms."""
    repetition = found.xml.partition("<TR>")[2].partition("</TR>")[0]
    return [float(repetition or 0), *found.echo_times]


@pytest.mark.parametrize(
    "old", ["", "<sequenceParameters><TR>9</TR><TE>8</TE><TE>7</TE><TI>6</TI></sequenceParameters>"]
)
def test_a_sequence_gives_its_echo_times_and_each_slices_repetition_time(old):
    blocks = []
    for angle in ANGLES:
        for hertz in (0, 1000):
            blocks += [*spoke(angle, hertz=hertz), read(-direction(angle))]
    save(blocks)
    found, _ = attach(numbered(20), header().replace("</encoding>", "</encoding>" + old))
    readout = 1e3 * N * DWELL + 0.02
    first_echo = 0.06 + 0.12 + 0.12 + readout / 2
    assert times_of(found) == pytest.approx([2 * (0.36 + 2 * readout), first_echo, first_echo + readout], abs=1e-4)
    assert ("<TI>6</TI>" in found.xml) == bool(old)


def test_the_echo_time_of_epi_is_that_of_its_central_line():
    save(train())
    line = 0.12 + 1e3 * N * DWELL + 0.02
    assert times_of(attach(numbered(N))[0]) == pytest.approx([0, 0.3 + 8 * line + 0.12 + 0.17], abs=1e-4)


def test_images_of_one_contrast_that_differ_in_echo_time_get_none():
    blocks = []
    for number, wait in enumerate((1e-3, 2e-3)):
        for angle in ANGLES:
            *before, last = spoke(angle, label("SET", number))
            blocks += [*before, [pp.make_delay(wait)], last]
    save(blocks)
    assert not attach(numbered(10))[0].echo_times


def test_a_frequency_in_ppm_adds_to_that_in_hertz():
    blocks = []
    for angle in ANGLES:
        for ppm in (0, 10):
            (pulse, gradient), *rest = spoke(angle, hertz=400)
            pulse.freq_ppm = ppm
            blocks += [[pulse, gradient], *rest]
    save(blocks)
    conditions = (
        "<experimentalConditions><H1resonanceFrequency_Hz>1e8</H1resonanceFrequency_Hz></experimentalConditions>"
    )
    _, found = attach(numbered(10), header().replace("<encoding>", conditions + "<encoding>"))
    places = [readout.head["position"][2] for readout in found[:2]]
    assert places == pytest.approx(1000 * np.array([400, 1400]) / SLICE_GRADIENT, rel=1e-4)


def test_frequencies_in_ppm_part_sets_even_at_an_unknown_field():
    blocks = []
    for way in map(direction, ANGLES):
        for ppm in (0, -3.35):
            pulse = pp.make_block_pulse(0.2, duration=1e-3, freq_ppm=ppm, use="excitation")
            blocks += [[pulse], lobes(way, -READ_AREA / 2), read(way)]
    save(blocks)
    assert counter(attach(numbered(10))[1], "set") == [1, 0] * 5


def test_the_last_round_is_looked_for_once_in_each_pass(monkeypatch):
    save([events for n, angle in enumerate(ANGLES) for events in spoke(angle, label("ONCE", 2 * (n > 1)))])
    answers = []
    is_last_pass = Matcher._is_last_pass
    monkeypatch.setattr(Matcher, "_is_last_pass", lambda *given: answers.append(is_last_pass(*given)) or answers[-1])
    assert counter(attach(numbered(7))[1], "repetition") == [0, 0, 1, 1, 1, 1, 1]
    assert answers == [False, True]


@pytest.mark.parametrize("marks", [",.", ".,", " ,", " .", "\u00a0,", "\u202f,", "'."])
@pytest.mark.parametrize("form", ["{0}\n", '"{0}"\n', "{1};{0}\n", '{1},"{0}"\n', "{1}\t{0}°\n"])
def test_angles_with_thousands_separators(form, marks):
    cells = [f"{angle:,.2f}".translate(str.maketrans(",.", marks)) for angle in GOLDEN]
    text = "".join(form.format(cell, n) for n, cell in enumerate(cells))
    np.testing.assert_allclose(read_angles(text.encode(), "a").radians, np.radians(GOLDEN), atol=1e-4)


@pytest.mark.parametrize("mark", ",. ")
def test_whole_angles_with_thousands_separators(mark):
    text = "".join(f"{111 * n:,}\n" for n in range(40)).replace(",", mark)
    np.testing.assert_allclose(read_angles(text.encode(), "a").radians, np.radians(111 * np.arange(40)))


def test_an_index_before_an_angle_is_no_thousand():
    found = read_angles(b"1,111.25\n2,222.49\n3,333.74\n", "a")
    np.testing.assert_allclose(found.radians, np.radians([111.25, 222.49, 333.74]))


def test_decimals_or_thousands_are_not_guessed():
    with pytest.raises(InputError, match="line 4: 1,001 may hold decimals or thousands"):
        read_angles(b"0\n700\n250\n1,001\n3,417\n", "a")
