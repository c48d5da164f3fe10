"""Attaching a trajectory gives the readouts their counters, flags and positions, and the header its limits."""

import logging

import numpy as np
import pytest

from support.sequences import (
    ADC,
    DWELL,
    FOV,
    RADII,
    READ_AREA,
    SLICE_GRADIENT,
    SYSTEM,
    N,
    attach,
    counter,
    direction,
    excite,
    header,
    label,
    lobes,
    numbered,
    pp,
    read,
    readouts,
    save,
    spoke,
    train,
)
from tmussels.exceptions import InputError
from tmussels.io.attach import MismatchError
from tmussels.io.files.inputs import open_source
from tmussels.io.raw.trajectory_file import read_trajectory
from tmussels.mrd.hdf5 import write_raw
from tmussels.mrd.header import parse_header
from tmussels.mrd.messages import Flag

ANGLES = np.arange(5) * np.pi / 5
LINE = "kspace_encode_step_1"


@pytest.fixture(autouse=True)
def empty_folder(tmussels, caplog):
    caplog.set_level(logging.INFO)


def star(*extra, angles=ANGLES, **options):
    return [events for angle in angles for events in spoke(angle, *extra, **options)]


def flags_of(found):
    return [int(readout.head["flags"]) for readout in found]


def blob(k, x):
    """The samples of a blob that lies x pixels from the centre, at k [..., sample, axis]."""
    return np.exp(-2j * np.pi * k[..., 0] * x / N - (k**2).sum(-1) / 30)


def peaks(tmussels, given):
    """(x, y) of each image's brightest pixel, from the centre."""
    write_raw("raw.h5", header(), given)
    done = tmussels("recon", "raw.h5", "--trajectory", "scan.seq", "-o", "out.npy", "--set", "method=none")
    assert not done.status and "warning" not in done.stderr
    return [(n % N - N // 2, n // N - N // 2) for n in np.load("out.npy").reshape(-1, N * N).argmax(1).tolist()]


def test_labelled_arms_give_one_image_for_each_slice_whatever_the_scanner_flags(tmussels):
    blocks = []
    for turn in np.arange(4) / 4:
        share = np.sin(np.pi / 2 * np.arange(101) / 100) ** 2
        wave = np.diff(N / 2 * share * np.exp(2j * np.pi * (2 * share + turn))) / FOV / 1e-5
        arm = [
            pp.make_arbitrary_grad(axis, part, first=0, last=0, system=SYSTEM)
            for axis, part in (("x", wave.real), ("y", wave.imag))
        ]
        for n in range(3):
            blocks += [*excite(), [*arm, pp.make_adc(100, dwell=1e-5), label("SLC", n)]]
    k = FOV * save(blocks).calculate_kspace()[0].T.reshape(12, 100, 3)
    data = blob(k, np.tile([-3, 0, 4], 4)[:, None])
    assert peaks(tmussels, readouts(data, Flag.LAST_IN_SLICE)) == [(-3, 0), (0, 0), (4, 0)]


def test_epi_with_no_labels_gives_its_slices_repetitions_and_navigators(tmussels):
    blocks = [events for hertz in (1000, -1000) * 2 for events in train(navigators=3, hertz=hertz)]
    k = FOV * save(blocks).calculate_kspace()[0].T.reshape(4, N + 3, N, 3)
    given = readouts(blob(k, np.array([1, 2, 3, 4])[:, None, None]).reshape(-1, N))
    found = attach(given)[1]
    assert flags_of(found[: N + 3]) == [Flag.PHASE_CORRECTION] * 3 + [0] * (N - 1) + [Flag.LAST_IN_SLICE]
    assert counter(found[3 : N + 3], LINE) == list(range(N))
    assert peaks(tmussels, given) == [(2, 0), (1, 0), (4, 0), (3, 0)]


@pytest.mark.parametrize(("vendor", "way"), [("", 1), ("SIEMENS", -1)])
def test_slices_lie_where_their_frequencies_put_them_along_the_sequences_axes(vendor, way):
    save([events for millimetres in (6, -4, 1) for events in star(hertz=SLICE_GRADIENT * millimetres / 1000)])
    given = numbered(15)
    xml = header(vendor)
    for _ in range(2):  # The second round checks that a copy of the result is not moved again.
        found_header, given = attach(given, xml)
        xml = found_header.xml
        assert counter(given[::5], "slice") == [2, 0, 1]
        np.testing.assert_allclose(
            [one.head["position"] for one in given[::5]], np.outer([6, -4, 1], [0, 0, way]), atol=1e-4
        )
        np.testing.assert_array_equal(
            [given[0].head[f"{name}_dir"] for name in ("read", "phase", "slice")], way * np.eye(3)
        )
    assert found_header.encoding.limit("slice").count == 3 and found_header.expected_readouts == 15
    known = header(vendor, "<encodingLimits><slice><maximum>2</maximum></slice></encodingLimits>")
    assert not any(one.head["position"].any() for one in attach(numbered(15), known)[1])


def test_echoes_that_retrace_a_spoke_are_parted_and_others_get_a_warning(caplog):
    save([events for angle in ANGLES for events in (*spoke(angle), read(-direction(angle)), read(direction(angle)))])
    assert counter(attach(numbered(15))[1], "contrast") == [0, 1, 2] * 5 and "ECO" not in caplog.text

    def turned(angle, *extra):
        back = lobes(direction(angle), -READ_AREA / 2)
        out = lobes(direction(angle + 0.3), -READ_AREA / 2)
        return [*spoke(angle, *extra[:1]), back, out, read(direction(angle + 0.3), *extra[1:])]

    save([events for angle in ANGLES for events in turned(angle, label("ECO", 0), label("ECO", 1))])
    assert counter(attach(numbered(10))[1], "contrast") == [0, 1] * 5 and "ECO" not in caplog.text
    save([events for angle in ANGLES for events in turned(angle)])
    assert counter(attach(numbered(10))[1], "contrast") == [0] * 10 and "label them with ECO" in caplog.text


def test_counters_that_the_sequence_does_not_set_stay_the_datas_own():
    save(star())
    given = numbered(10)
    for n, readout in enumerate(given):
        readout.head["idx"][LINE], readout.head["idx"]["slice"] = divmod(n, 2)
    limits = "<encodingLimits><kspace_encoding_step_1><maximum>4</maximum></kspace_encoding_step_1></encodingLimits>"
    found = attach(given, header(limits=limits))[1]
    assert counter(found, "slice") == [0, 1] * 5
    np.testing.assert_allclose([one.traj[-1] for one in found], RADII[-1] * direction(ANGLES.repeat(2)).T, atol=1e-3)


def test_a_stack_gets_exact_partitions():
    blocks = []
    for angle in ANGLES:
        for kz in (-2, -1, 0, 1):
            prephaser = lobes((*(-READ_AREA / 2 * direction(angle)), kz * 10), 1)
            blocks += [*excite(), prephaser, read(direction(angle))]
    save(blocks, (FOV, FOV, FOV / 10))
    found_header, found = attach(numbered(20))
    assert found_header.encoding.recon.matrix == (N, N, 4)
    assert found_header.encoding.limit("kspace_encoding_step_1").count == 5
    assert [set(one.traj[:, 2]) for one in found[:4]] == [{-2}, {-1}, {0}, {1}]


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_once_plays_blocks_in_the_first_or_the_last_round_alone(rounds):
    opening = spoke(2, label("ONCE", 1), label("NAV", 1))
    closing = spoke(1, label("ONCE", 2), label("NAV", 1))
    save([*opening, *star(label("ONCE", 0), label("NAV", 0)), *closing])
    first, *found, last = attach(numbered(2 + 5 * rounds))[1]
    assert flags_of([first, *found, last]) == [Flag.NAVIGATOR, *[0] * 5 * rounds, Flag.NAVIGATOR]
    assert counter(found, "repetition") == np.arange(rounds).repeat(5).tolist()
    np.testing.assert_allclose(
        [one.traj[-1] for one in found], RADII[-1] * direction(np.tile(ANGLES, rounds)).T, atol=1e-3
    )
    with pytest.raises(MismatchError):
        attach(numbered(5 * rounds))


@pytest.mark.parametrize("order", ["pairs", "halves"])
def test_half_pulses_are_added_in_pairs(order):
    fading = np.clip(np.arange(200, 0, -1) / 50, 0, 1)
    pulse = pp.make_arbitrary_rf(np.linspace(0.1, 1, 200) * fading, 0.1, delay=5e-5)
    shots = [(angle, sign) for angle in ANGLES for sign in (1, -1)]
    shots.sort(key=lambda shot: shot[1] * (order == "halves"))
    blocks = []
    for angle, sign in shots:
        select = pp.make_trapezoid("z", amplitude=sign * 4e6, rise_time=5e-5, flat_time=15e-5, system=SYSTEM)
        blocks += [[pulse, select], read(direction(angle))]
    save(blocks, v141_compat=True)
    found_header, found = attach(readouts([np.full(N, angle + 1j * sign) for angle, sign in shots]))
    assert found_header.encoding.recon.matrix[2] == 1
    np.testing.assert_allclose([one.data[0, 0] for one in found], 2 * ANGLES, atol=1e-6)


@pytest.mark.parametrize(("vendor", "sign"), [("SIEMENS", 1), ("", -1)])
def test_the_adcs_phase_shape_is_taken_out(vendor, sign):
    shape = np.linspace(-2, 2, N) ** 3
    adc = pp.make_adc(N, dwell=DWELL, delay=1e-5, phase_modulation=shape)
    save([[adc if event is ADC else event for event in events] for events in star()], remove_duplicates=False)
    found = attach(readouts([np.exp(sign * 1j * shape)] * 5), header(vendor))[1]
    np.testing.assert_allclose([one.data for one in found], 1, atol=1e-4)


@pytest.mark.parametrize("kept", [slice(None), slice(1, None), slice(2, None)])
def test_an_array_may_hold_or_lack_the_noise_and_the_navigators(kept, caplog):
    along_z = [*excite(), read((0, 0, 1), label("NOISE", 0), label("NAV", 1))]
    save([[ADC, label("NOISE", 1)], *along_z, *star(label("NAV", 0))], fov=None)
    np.save("samples.npy", np.ones((1, 7, N), "c8")[:, kept])
    with open_source("samples.npy", trajectory=read_trajectory("scan.seq")) as source:
        text, *found = source.items
    assert flags_of(found) == [Flag.NOISE, Flag.NAVIGATOR, 0, 0, 0, 0, Flag.LAST_IN_SLICE][kept]
    recon = parse_header(text.body).encoding.recon
    assert (recon.matrix, recon.fov[:2]) == ((N, N, 1), (200, 200)) and "defines no FOV" in caplog.text


def test_spectra_in_a_sequence_are_left_out(caplog):
    save([*star(), *excite(), [pp.make_adc(64, dwell=DWELL)]])
    assert flags_of(attach([*numbered(5), *numbered(1, 64)])[1]) == [0] * 5 + [Flag.DUMMY]
    assert "1 readouts under no gradient, such as spectra, were left out" in caplog.text


@pytest.mark.parametrize("name", ["scan.seq", "k.npy", "angles.npy"])
@pytest.mark.parametrize("length", [N // 2, 4 * N])
def test_spectra_after_the_images_are_left_out(name, length, caplog):
    save(star())
    np.save("k.npy", direction(ANGLES).T[:, None] * RADII[:, None])
    np.save("angles.npy", ANGLES)
    found = attach([*numbered(5), *numbered(6, length)], trajectory=name)[1]
    assert flags_of(found) == [0] * 5 + [Flag.DUMMY] * 6
    assert f"6 readouts of {length} samples were left out" in caplog.text


def test_a_train_under_one_adc_is_joined_and_cut_into_its_lines(caplog):
    ends = np.arange(N)[:, None] * 4e-4 + [4e-5, 36e-5]
    times = np.r_[0, ends.ravel(), N * 4e-4]
    x = np.r_[0, np.repeat((-1.0) ** np.arange(N), 2), 0] / FOV / DWELL
    blips = np.r_[0, (ends[:-1, 1:] + [0, 4e-5, 8e-5]).ravel(), N * 4e-4], np.r_[0, [0, 1, 0] * (N - 1), 0] / FOV / 4e-5
    gradients = [
        pp.make_extended_trapezoid(axis, amplitudes=a, times=t, system=SYSTEM)
        for axis, (t, a) in (("x", (times, x)), ("y", blips))
    ]
    sequence = save([*excite(), lobes((-9, -8), 1), [*gradients, pp.make_adc(20 * N, dwell=DWELL)]])
    k = FOV * sequence.calculate_kspace()[0].T
    np.save("k.npy", k[None])
    parts = readouts(np.split(k[:, 0] + 1j * k[:, 1], 5))
    for n, part in enumerate(parts):
        part.head["idx"][LINE] = 0
        part.head["idx"]["set"] = n
    np.testing.assert_allclose(attach(parts, trajectory="k.npy")[1][0].data[0], k[:, 0] + 1j * k[:, 1], atol=1e-5)
    found = attach(parts)[1]
    assert counter(found, LINE) == list(range(N)) and not any(counter(found, "set"))
    np.testing.assert_allclose([one.traj[:, 1] for one in found], np.arange(N)[:, None] - 8 + np.zeros(18), atol=0.05)
    np.testing.assert_allclose([one.traj @ [1, 1j] for one in found], [one.data[0] for one in found], atol=1e-3)
    assert "the 32 samples between the lines are left out" in caplog.text


def test_a_shot_with_no_blips_is_a_reference_for_the_others():
    save([*train(0, navigators=4), *train()])
    assert flags_of(attach(numbered(4 + N))[1]) == [Flag.PHASE_CORRECTION] * 4 + [0] * N


def test_lines_with_no_phase_encoding_are_refused():
    save([*spoke(0), read([-1]), read([1]), read([-1])])
    with pytest.raises(InputError, match="no phase encoding"):
        attach(numbered(4))


@pytest.mark.parametrize("kmax", [32, 64])
def test_a_trajectory_that_ends_at_twice_the_headers_edge_gets_a_warning(kmax, tmussels):
    k = direction(ANGLES).T[:, None] * np.linspace(-kmax, kmax, 64)[:, None]
    np.save("k.npy", k)
    write_raw("raw.h5", header(), readouts(blob(k, 0)))
    done = tmussels("recon", "raw.h5", "--trajectory", "k.npy", "-o", "out.npy", "--set", "method=none")
    assert not done.status and ("where the header's matrix ends at 32" in done.stderr) == (kmax == 64)


def test_angles_put_the_centre_on_the_echo(caplog):
    np.save("angles.npy", ANGLES)
    found = attach(readouts([np.exp(-((np.arange(64) - 32.0) ** 2))] * 5), trajectory="angles.npy")[1]
    np.testing.assert_allclose(found[0].traj[:, 0], np.arange(64) - 32)
    assert "center_sample is far from the echo" in caplog.text
