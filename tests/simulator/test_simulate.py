"""`tmussels simulate`, with its files read by the `ismrmrd` package."""

from contextlib import closing

import ismrmrd
import numpy as np
import pytest

from tmussels.cli import main
from tmussels.engine.results import Delay
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.messages import Readout, Waveform
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.gradients import Errors
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.radial import RadialScan

TINY = ("--matrix", "16", "--coils", "2")


@pytest.fixture
def simulate(tmp_path):
    """Returns the header, parsed strictly, and the readouts that are not noise."""

    def simulate(options):
        assert main(["simulate", "-o", str(tmp_path / "raw.h5"), *TINY, *options.split()]) == 0
        with closing(ismrmrd.Dataset(str(tmp_path / "raw.h5"), create_if_needed=False)) as file:
            header = ismrmrd.xsd.CreateFromDocument(file.read_xml_header())
            readouts = [file.read_acquisition(n) for n in range(file.number_of_acquisitions())]
        return header, [readout for readout in readouts if not readout.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]

    return simulate


def flagged(readouts, flag):
    return [n for n, readout in enumerate(readouts) if readout.is_flag_set(flag)]


def test_the_file_holds_the_scan_that_the_options_describe(simulate):
    header, readouts = simulate(
        "--spokes 5 --frames 2 --slices 2 --ordering tiny3 --echo 0,5 --oblique "
        "--delay 1 -2 0.3 --phase 0.2 -0,1 --field 0.3 --jitter 0.1 --drift 0.5 --snr 20 --seed 7"
    )
    errors = Errors(Delay(xx=1, yy=-2, xy=0.3), phase=(0.2, -0.1), field=0.3, jitter=0.1, drift=0.5)
    protocol = {"matrix": 16, "coils": 2, "spokes": 5, "frames": 2, "slices": 2, "ordering": "tiny3", "echo": 0.5}
    expected = RadialScan(**protocol, errors=errors, snr=20, seed=7, moving=True).acquire(frame=1, slice=1)
    last = readouts[-5:]
    assert np.array_equal(np.stack([readout.data for readout in last], axis=1), expected.samples)
    np.testing.assert_allclose([readout.traj for readout in last], expected.k / 16, atol=1e-7)
    assert not last[0].traj[last[0].center_sample].any()
    assert [(readout.idx.repetition, readout.idx.slice) for readout in readouts[::5]] == list(np.ndindex(2, 2))
    assert flagged(readouts, ismrmrd.ACQ_LAST_IN_SLICE) == [4, 9, 14, 19]
    assert flagged(readouts, ismrmrd.ACQ_LAST_IN_REPETITION) == [9, 19]
    assert flagged(readouts, ismrmrd.ACQ_LAST_IN_MEASUREMENT) == [19]
    np.testing.assert_allclose(last[0].position[:], OBLIQUE.position + 2.5 * OBLIQUE.slice_dir, atol=1e-4)
    assert (header.encoding[0].encodedSpace.matrixSize.x, header.encoding[0].reconSpace.matrixSize.x) == (32, 16)


def test_each_sector_is_shifted_by_its_own_amount_and_by_no_delay(simulate):
    _, readouts = simulate("--spokes 12 --ordering uniform360 --snr inf --sector 0.6 -0.4 --sector -1 0 --sector 0 2")
    perfect = RadialScan(matrix=16, coils=2, spokes=12, ordering="uniform360")
    shifts = np.tile(np.repeat([(0.6, -0.4), (-1, 0), (0, 2)], 2, axis=0), (2, 1))  # samples; spokes lie 30° apart
    expected = perfect.subject.signal(perfect.magnetisation(0, 0), perfect.k() + shifts[:, None] / 2)
    np.testing.assert_allclose(np.stack([readout.data for readout in readouts], axis=1), expected, atol=1e-3)


def test_a_stack_counts_partitions_and_can_come_without_a_trajectory(simulate):
    header, readouts = simulate("--kind stack --slices 3 --spokes 2 --no-trajectory")
    counters = [(readout.idx.kspace_encode_step_2, readout.idx.kspace_encode_step_1) for readout in readouts]
    assert counters == list(np.ndindex(3, 2))
    assert header.encoding[0].reconSpace.matrixSize.z == 3
    assert {readout.trajectory_dimensions for readout in readouts} == {0}


@pytest.mark.parametrize(
    ("options", "trajectory", "columns", "depth", "count"),
    [
        ("--gradients 1 --spokes 5", "goldenangle", 2, 1, 5),
        pytest.param("--kind ute --shots 2", "radial", 2, 1, 50, marks=pytest.mark.slow),
        ("--kind spiral --frames 2 --gradients 0 --oblique", "spiral", 2, 1, 32),
        pytest.param("--kind spiral-stack --spokes 2 --twist 20 --skip 2", "spiral", 2, 8, 12, marks=pytest.mark.slow),
        ("--kind radial3d --spokes 7 --echo 0.5", "goldenangle", 3, 16, 7),
        pytest.param("--kind ute3d --spokes 7", "radial", 3, 16, 7, marks=pytest.mark.slow),
        pytest.param("--kind cones --spokes 7 --gradients 2", "other", 3, 16, 7, marks=pytest.mark.slow),
    ],
)
def test_each_kind_has_its_header_trajectory_and_dwell_time(simulate, options, trajectory, columns, depth, count):
    header, readouts = simulate(f"{options} --dwell 4")
    (encoding,) = header.encoding
    assert (encoding.trajectory.value, encoding.reconSpace.matrixSize.z, len(readouts)) == (trajectory, depth, count)
    assert {(readout.trajectory_dimensions, readout.sample_time_us) for readout in readouts} == {(columns, 4)}
    assert 0.45 < np.linalg.norm(readouts[-1].traj, axis=1).max() < 0.5001


def test_epi_has_navigators_reversed_lines_and_its_gradient_in_the_header(simulate):
    header, readouts = simulate("--kind epi")
    assert flagged(readouts, ismrmrd.ACQ_IS_PHASECORR_DATA) == [0, 1, 2]
    assert flagged(readouts[3:], ismrmrd.ACQ_IS_REVERSE) == list(range(1, 16, 2))
    assert [readout.idx.kspace_encode_step_1 for readout in readouts[3:]] == list(range(16))
    description = header.encoding[0].trajectoryDescription
    assert description.identifier == "ConventionalEPI"
    assert {one.name: one.value for one in description.userParameterLong}["numSamples"] == readouts[0].data.shape[1]


def test_noise_comes_first_and_an_ecg_keeps_time_with_the_readouts():
    scan = RadialScan(matrix=16, coils=2, spokes=60, coupling=0.5)
    messages = list(Simulation(scan, tr_ms=30).messages())
    readouts = [message for message in messages if isinstance(message, Readout)]
    noise = np.hstack([readout.data for readout in readouts[:8]])
    np.testing.assert_allclose(np.cov(noise), scan.noise_covariance, atol=0.1 * scan.noise_level**2)
    lead, trigger = np.hstack([message.data for message in messages if isinstance(message, Waveform)])
    assert list(2.5 * np.flatnonzero(trigger)) == [0, 800, 1600]
    assert trigger[lead.argmax()]
    assert 2.5 * readouts[-1].head["physiology_time_stamp"][0] == 67 * 30 % 800


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--ordering spiral", "unknown ordering"),
        ("--kind epi --spokes 9", "--spokes"),
        ("--kind epi --gradients 1", "--gradients"),
        ("--kind epi --sector 1 0", "--sector does not apply"),
        ("--gradients 0 --sector 1 0", "together with --gradients"),
        ("--twist 10", "--twist"),
        ("--kind ute3d --slices 4", "cube"),
        ("--kind spiral --field 1", "second-order"),
        ("--drift 1", "--frames"),
        ("-o raw.png", ".h5"),
        ("-o missing/raw.h5", "no folder"),
    ],
)
def test_a_wrong_request_gets_one_line_and_no_file(options, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "-o", "raw.h5", *TINY, *options.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", ["--matrix 3", "--coils 2.5", "--snr nan", "--echo 2"])
def test_a_number_out_of_range_is_named(options, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["simulate", "-o", str(tmp_path / "raw.h5"), *options.split()])
    assert options.split()[0] in capsys.readouterr().err


def test_a_simulation_is_replaced_and_a_real_scan_is_not(simulate, tmp_path, capsys):
    assert [len(simulate(f"--spokes {count}")[1]) for count in (3, 2)] == [3, 2]
    scan = Simulation(RadialScan(matrix=16, spokes=2))
    path = tmp_path / "patient.h5"
    write_raw(path, scan.xml.replace("tmussels simulator", "SIEMENS"), scan.messages())
    before = path.read_bytes()
    assert main(["simulate", "-o", str(path), *TINY]) == 1
    assert "holds raw data" in capsys.readouterr().err
    assert path.read_bytes() == before
