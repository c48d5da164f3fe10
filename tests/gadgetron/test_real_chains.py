"""Every chain, through the real gadgetron and gadgetron_ismrmrd_client."""

import json
import os
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pydicom
import pytest

from support.deployment import ROOT, SMALL_SCAN, TMUSSELS, difference, run, stored_images
from support.gadgetron import private_network
from support.gating import BREATHS, HEART, depth_shown, messages_of, nrmse, stream_of
from support.streams import DELAYS, Stream, copy_of, stream
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.messages import Flag, Waveform
from tmussels.simulator.physiology import contraction_at
from tmussels.simulator.radial import RadialScan

pytestmark = [
    pytest.mark.gadgetron,
    pytest.mark.skipif(
        not (shutil.which("gadgetron") and shutil.which("gadgetron_ismrmrd_client")), reason="no Gadgetron on PATH"
    ),
]

GADGETRON = 9002
WORKERS = (9003, 9004)
SERVER = 9005
GADGET = 18000
SCANS = {
    "radial": (*SMALL_SCAN, "--slices", 2, "--frames", 2),
    "stack": (*SMALL_SCAN, "--kind", "stack", "--slices", 4, "--frames", 2),
    "volume": ("--kind", "radial3d", "--matrix", 16, "--coils", 2, "--frames", 2),
    "epi": ("--kind", "epi", "--matrix", 64, "--coils", 4, "--frames", 2),
}
IN_ONE_SERVER = {"tmussels.xml": "radial", "tmussels_connect.xml": "radial", "tmussels_epi.xml": "epi"}
BY_SLICE = "tmussels_distributed_slice.xml"
BY_REPETITION = "tmussels_distributed_repetition.xml"
REPLAY = "tmussels_replay.xml"
DICOM = "tmussels_dicom.xml"
GRIDDING = "tmussels_gridding.xml"
DELAYED = RadialScan(matrix=64, coils=4, spokes=101, slices=2, frames=2, errors=DELAYS)
N_PHASES = 8
BEAT_MS = 60_000 / HEART.physiology.heart_rate


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    home = tmp_path_factory.mktemp("gadgetron")
    (home / "share/gadgetron/config").mkdir(parents=True)
    run(*TMUSSELS, "install", "--home", home)
    listed = home / "workers.json"
    listed.write_text(json.dumps([f"127.0.0.1:{port}" for port in WORKERS]))
    modules = os.pathsep.join(filter(None, [str(ROOT / "examples"), os.environ.get("PYTHONPATH")]))
    with private_network(home) as network:
        network.gadgetron(GADGETRON, home, GADGETRON_REMOTE_WORKER_COMMAND=f"cat {listed}", PYTHONPATH=modules)
        for port in WORKERS:
            network.gadgetron(port, home)
        network.serve(SERVER, *TMUSSELS, "serve")
        network.serve(GADGET, *TMUSSELS, "serve", "--gadget")
        yield network


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """A folder with KIND.h5, and KIND-fixed.h5 and KIND-fit.h5 from `tmussels recon` with that scale."""
    folder = tmp_path_factory.mktemp("scans")
    for kind, options in SCANS.items():
        run(*TMUSSELS, "simulate", *options, "-o", folder / f"{kind}.h5")
        for scale in ("fixed", "fit"):
            run(*TMUSSELS, "recon", f"{kind}.h5", "--set", f"scale={scale}", "-o", f"{kind}-{scale}.h5", cwd=folder)
    return folder


@pytest.fixture
def replay(network, scans, tmp_path):
    """Sends a scan with the stock client, and gives the headers and pixels that it stores."""

    def send(*flags, kind="radial", port=GADGETRON):
        output = tmp_path / "images.h5"
        output.unlink(missing_ok=True)
        said = send_with_client(network, "-f", scans / f"{kind}.h5", "-o", output, *flags, port=port)
        assert output.exists(), said + network.log(port)
        return stored_images(output)

    return send


def send_with_client(network, *flags, port=GADGETRON):
    command = ("gadgetron_ismrmrd_client", "-p", port, "-t", 2000, *flags)
    for _ in range(10):  # on a busy machine the client can miss that it has connected, and close before it sends
        if "write: Bad file descriptor" not in (done := network.attempt(*command)).stdout:
            break
    assert done.returncode == 0, done.stdout + network.log(port)
    return done.stdout


def edited(folder, chain, old, new):
    path = folder / chain
    path.write_text((ROOT / "config" / chain).read_text().replace(old, new))
    return path


def with_properties(folder, chain, **settings):
    """A copy of a chain, given by its name or as its text, with more settings for our gadget."""
    text = (ROOT / "config" / chain).read_text() if chain.endswith(".xml") else chain
    added = "".join(f'<property name="{name}" value="{value}"/>' for name, value in settings.items())
    path = folder / "chain.xml"
    path.write_text(text.replace("</configuration>", f"{added}</configuration>", 1))
    return path


def saved(folder, scan):
    path = folder / "raw.h5"
    write_raw(path, scan.xml, scan.readouts)
    return path


def dicom_files(network, folder, raw, **settings):
    chain = with_properties(folder, DICOM, **settings)
    send_with_client(network, "-f", raw, "-C", chain, "-o", folder / "out.h5", "-G", folder / "image")
    return [pydicom.dcmread(path) for path in sorted(folder.glob("*.dcm"))]


def through_chain(network, folder, raw, chain="tmussels.xml", **settings):
    """The headers and the pixels that the stock client stores."""
    output = folder / "images.h5"
    output.unlink(missing_ok=True)
    said = send_with_client(network, "-f", raw, "-C", with_properties(folder, chain, **settings), "-o", output)
    assert output.exists(), said + network.log(GADGETRON)
    return stored_images(output)


def beating_heart(folder, triggers):
    """A raw file whose triggers are only in the "waveform", or only in the "stamps". They come 0.3 beats early.

    So a cine that fell back on the centre of k-space would show other phases.
    """
    early = round(0.3 * BEAT_MS / 2.5)  # ticks
    scan = stream_of(HEART)
    stamps = np.array([readout.head["acquisition_time_stamp"] for readout in scan.readouts], int)
    waveforms = []
    if triggers == "waveform":
        waveforms = [message for message in messages_of(HEART) if isinstance(message, Waveform)]
        scan.set(physiology_time_stamp=0, acquisition_time_stamp=lambda n: stamps[n] + early)
    else:
        r_waves = np.rint(HEART.physiology.triggers(10) * 400).astype(int) - early
        since = stamps - r_waves[np.searchsorted(r_waves, stamps, "right") - 1]
        scan.set(physiology_time_stamp=lambda n: since[n])
    path = folder / "raw.h5"
    write_raw(path, scan.xml, [*waveforms, *scan.readouts])
    return path


def assert_shows_the_beat(pixels, trigger_times):
    middles = (np.arange(N_PHASES) + 0.5) / N_PHASES
    assert trigger_times == pytest.approx(middles * BEAT_MS, abs=20)
    for image, middle in zip(pixels, middles, strict=True):
        assert nrmse(image, HEART.truth(contraction_at((middle - 0.3) % 1))) < 0.06


def test_no_chain_is_left_out():
    assert {chain.name for chain in (ROOT / "config").glob("*.xml")} == {
        *IN_ONE_SERVER,
        BY_SLICE,
        BY_REPETITION,
        REPLAY,
        DICOM,
        GRIDDING,
    }


@pytest.mark.parametrize(("chain", "kind"), [*IN_ONE_SERVER.items(), ("tmussels.xml", "stack")])
def test_a_scanner_chain_gives_the_files_images_in_12_bits_at_one_brightness(replay, scans, chain, kind):
    heads, pixels = replay("-c", chain, kind=kind)
    expected_heads, expected = stored_images(scans / f"{kind}-fit.h5")
    assert set(heads["data_type"]) == {1}
    assert list(heads["image_index"]) == list(expected_heads["image_index"])
    assert pixels.max() < 4096
    assert difference(pixels, expected) < 0.02  # Gadgetron's noise adjustment takes the place of ours
    gains = pixels.sum(axis=(1, 2)) / expected.sum(axis=(1, 2))
    assert gains == pytest.approx(1, rel=0.05)
    assert np.ptp(gains) < 0.01


def test_the_dicom_chain_gives_files_of_256_pixels_with_their_warnings(network, tmp_path):
    raw = tmp_path / "raw.h5"
    direct = tmp_path / "direct.h5"
    run(*TMUSSELS, "simulate", "--matrix", 256, "--coils", 2, "--spokes", 101, "--frames", 2, "-o", raw)
    with h5py.File(raw, "r+") as file:
        spiked = file["dataset/data"][-1]
        spiked["data"][40] = abs(spiked["data"]).max()
        file["dataset/data"][-1] = spiked
    run(*TMUSSELS, "recon", raw, "--set", "scale=fit", "-o", direct)
    send_with_client(network, "-f", raw, "-c", DICOM, "-o", tmp_path / "out.h5", "-G", tmp_path / "image")
    files = [pydicom.dcmread(path) for path in sorted(tmp_path.glob("*.dcm"))]
    assert len(files) == 2, network.log(GADGETRON)
    assert difference(np.array([file.pixel_array for file in files], float), stored_images(direct)[1].squeeze()) < 0.02
    assert ["WARNING: 1 spikes" in file.ImageComments for file in files] == [False, True]


def test_dicom_files_have_their_echo_time_name_and_spacing(network, tmp_path):
    scan = stream(DELAYED, frames=1).set(slice=0, position=0, contrast=lambda n: n // DELAYED.spokes)
    xml = scan.header({"sequenceParameters/TE": 2.5}).xml.replace("</TE>", "</TE><TE>7.25</TE>")
    xml = xml.replace("<ismrmrdHeader", '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"')
    files = dicom_files(network, tmp_path, saved(tmp_path, Stream(xml, scan.readouts)), matrix=32, output="integer")
    assert [file.EchoTime for file in files] == [2.5, 7.25]
    assert {file.SeriesDescription for file in files} == {"tmussels RESEARCH ONLY"}
    assert {file.Columns * file.PixelSpacing[0] for file in files} == {256}


def test_dicom_files_of_a_tilted_slice_lie_where_our_own_do(network, tmp_path):
    raw = tmp_path / "raw.h5"
    run(*TMUSSELS, "simulate", *SMALL_SCAN, "--oblique", "-o", raw)
    run(*TMUSSELS, "recon", raw, "-o", f"{tmp_path / 'own'}/")
    (own,) = map(pydicom.dcmread, (tmp_path / "own").iterdir())
    (file,) = dicom_files(network, tmp_path, raw)
    for name in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"):
        assert list(file[name]) == pytest.approx(list(own[name]), abs=0.01), name


def test_the_slices_of_a_volume_do_not_open_white(network, scans, tmp_path):
    files = dicom_files(network, tmp_path, scans / "volume.h5")
    peak = max(file.pixel_array.max() for file in files)
    assert files[0].pixel_array.max() < 0.3 * peak
    assert [file.WindowWidth for file in files] == pytest.approx([peak] * 32, rel=0.25)


@pytest.mark.parametrize("chain", ["tmussels.xml", DICOM])
def test_the_phase_arrives_in_12_bits(network, scans, tmp_path, chain):
    raw = scans / "radial.h5"
    direct = tmp_path / "direct.h5"
    output = tmp_path / "out.h5"
    run(*TMUSSELS, "recon", raw, "--set", "output=phase", "-o", direct)
    if chain == DICOM:
        files = dicom_files(network, tmp_path, raw, output="phase")
        stored = np.array([file.pixel_array for file in files if file.SeriesNumber == 1001])
    else:
        send_with_client(network, "-f", raw, "-C", with_properties(tmp_path, chain, output="phase"), "-o", output)
        stored = stored_images(output, 1001)[1]
    magnitude, radians = (stored_images(direct, series)[1] for series in (1, 1001))
    apart = np.exp(1j * ((stored / 2048 - 1) * np.pi - radians))[magnitude > 0.3 * magnitude.max()]
    assert abs(apart.mean()) > 0.99  # but for a constant, which Gadgetron's noise adjustment may turn


def test_a_head_that_moves_is_put_back(network, tmp_path):
    scan = replace(DELAYED, spokes=151, slices=1, frames=1, head_movement=2)
    _, (image,) = through_chain(network, tmp_path, saved(tmp_path, stream(scan)))
    _, (blurred,) = through_chain(network, tmp_path, saved(tmp_path, stream(scan)), motion="off")
    assert nrmse(image, scan.truth()) < 0.04
    assert nrmse(blurred, scan.truth()) > 0.12


@pytest.mark.parametrize(
    ("chain", "triggers"),
    [("tmussels.xml", "waveform"), ("tmussels.xml", "stamps"), ("tmussels_connect.xml", "waveform")],
)
def test_a_cine_follows_its_triggers(network, tmp_path, chain, triggers):
    heads, pixels = through_chain(network, tmp_path, beating_heart(tmp_path, triggers), chain, cardiac=N_PHASES)
    assert heads["phase"].tolist() == list(range(N_PHASES))
    assert_shows_the_beat(pixels, 2.5 * heads["physiology_time_stamp"][:, 0])


@pytest.mark.parametrize("triggers", ["waveform", "stamps"])
def test_the_dicom_files_of_a_cine_have_their_trigger_times(network, tmp_path, triggers):
    files = dicom_files(network, tmp_path, beating_heart(tmp_path, triggers), cardiac=N_PHASES)
    files.sort(key=lambda file: file.InstanceNumber)
    assert len({file.SeriesInstanceUID for file in files}) == 1
    assert_shows_the_beat([file.pixel_array.astype(float) for file in files], [file.TriggerTime for file in files])


def test_workers_make_a_cine_by_the_time_stamps(network, tmp_path):
    chain = edited(tmp_path, BY_SLICE, 'worker.set"', f'worker.set cardiac={N_PHASES}"')
    heads, pixels = through_chain(network, tmp_path, beating_heart(tmp_path, "stamps"), chain.read_text())
    assert_shows_the_beat(pixels, 2.5 * heads["physiology_time_stamp"][:, 0])


def test_breathing_gives_its_states_from_expiration_on(network, tmp_path):
    heads, pixels = through_chain(network, tmp_path, saved(tmp_path, stream_of(BREATHS)), breathing=3)
    depths, errors = zip(*(depth_shown(image, BREATHS) for image in pixels), strict=True)
    assert heads["repetition"].tolist() == [0, 1, 2]
    assert depths == pytest.approx([0, 0.25, 0.8], abs=0.13)
    assert max(errors) < 0.06


@pytest.mark.parametrize("behind", ["gridding", "python"])
def test_the_step_improves_another_gadgets_images(network, tmp_path, behind):
    chain = GRIDDING
    if behind == "python":
        chain = (ROOT / "examples/own_gridding.xml").read_text()

    def error(method):
        scan = stream(DELAYED, noise_readouts=8)
        if behind == "gridding":  # each of which would spoil the image or crash Gadgetron
            dummy = copy_of(scan.readouts[8])
            scan.readouts.insert(8, dummy)
            dummy.head["flags"] = Flag.DUMMY
            scan.set(slice(9, None), line=0)
        raw = saved(tmp_path, scan)
        output = tmp_path / "images.h5"
        output.unlink(missing_ok=True)
        send_with_client(network, "-f", raw, "-C", with_properties(tmp_path, chain, method=method), "-o", output)
        heads, pixels = stored_images(output)
        assert heads[["repetition", "slice"]].tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]
        truths = np.abs([DELAYED.truth(frame, z) for frame in range(2) for z in range(2)])
        return difference(pixels[..., :: pixels.shape[-1] // DELAYED.matrix], truths)

    assert error("auto") < error("none") / 4


def test_a_stack_is_kept_from_the_gridding_and_the_client_learns_why(network, scans, tmp_path):
    done = network.attempt(*TMUSSELS, "scanner", scans / "stack.h5", "--config", GRIDDING, "-o", tmp_path / "out.h5")
    assert done.returncode == 1
    assert "not stacks or volumes" in done.stdout


@pytest.mark.parametrize("port", [GADGETRON, SERVER])
def test_a_replay_gives_the_files_pixels(replay, scans, port):
    _, pixels = replay("-c", REPLAY, port=port)
    np.testing.assert_allclose(pixels, stored_images(scans / "radial-fixed.h5")[1], atol=1e-4 * pixels.max())


@pytest.mark.parametrize(
    ("chain", "kind"), [(BY_SLICE, "radial"), *((BY_REPETITION, kind) for kind in ("radial", "stack", "volume"))]
)
def test_two_workers_give_the_images_of_one_server(network, replay, tmp_path, chain, kind):
    # Split by repetition, no frame can reuse what the one before has learnt, so the one server must not either.
    # Split by slice, the workers share no response, so both take a method that shares none.
    key, value = ("learn", "each") if chain == BY_REPETITION else ("method", "lowrank")
    setting = f'value="fit"/><property name="{key}" value="{value}"/>'
    expected_heads, expected = replay("-C", edited(tmp_path, "tmussels.xml", 'value="fit"/>', setting), kind=kind)
    before = [network.log(port).count(" readouts=") for port in WORKERS]
    heads, pixels = replay("-C", edited(tmp_path, chain, 'worker.set"', f'worker.set {key}={value}"'), kind=kind)
    assert [network.log(port).count(" readouts=") for port in WORKERS] == [count + 1 for count in before]
    for name in ("image_index", "slice", "repetition", "position", "data_type"):
        np.testing.assert_array_equal(heads[name], expected_heads[name])
    np.testing.assert_allclose(pixels, expected, atol=1)


def test_settings_reach_the_workers_from_the_chain_and_from_the_header(network, replay, scans, tmp_path):
    chain = BY_SLICE
    output = tmp_path / "by-header.h5"
    _, by_chain = replay("-C", edited(tmp_path, chain, 'worker.set"', 'worker.set method=none"'))
    network.run(*TMUSSELS, "scanner", scans / "radial.h5", "--config", chain, "--set", "method=none", "-o", output)
    np.testing.assert_array_equal(stored_images(output)[1], by_chain)
    assert difference(by_chain, replay("-c", chain)[1]) > 0.2


@pytest.mark.parametrize("chain", ["tmussels.xml", "tmussels_connect.xml", BY_SLICE])
def test_an_error_reaches_the_client(network, scans, tmp_path, chain):
    mistaken = edited(tmp_path, chain, 'name="scale"', 'name="scael"')
    done = network.attempt(*TMUSSELS, "scanner", scans / "radial.h5", "--config", mistaken, "-o", tmp_path / "out.h5")
    assert done.returncode == 1
    assert "did you mean scale" in done.stdout


def test_check_passes(network):
    assert network.run(*TMUSSELS, "check", "--server-only").startswith("ok")
