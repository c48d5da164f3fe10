"""Where a sequence's samples lie, in each version of the format, and the errors for a damaged file."""

import re
from pathlib import Path

import numpy as np
import pytest

from support.sequences import (
    ADC,
    FOV,
    RADII,
    READ_AREA,
    SYSTEM,
    direction,
    edit,
    excite,
    label,
    lobes,
    pp,
    read,
    save,
    spoke,
)
from tmussels.exceptions import InputError
from tmussels.io.raw.trajectory_file import read_trajectory

# An excitation of 90 degrees under no gradient, a prephaser of 40 and a ramp of 1e9 Hz/m/s, as format 1.3 has them.
OLD = """[VERSION]
major 1
minor 3
revision 1post1
[BLOCKS]
1 1 7 0 0 0 0 0
2 0 0 4 0 0 0 0
3 0 0 0 9 0 1 0
[RF]
7 2500 1 2 0 0 0
[GRADIENTS]
9 100000 3 0
[TRAP]
4 400000 10 90 10 0
[ADC]
1 5 20000 0 0 0
[DELAYS]
1 500
[SHAPES]
shape_id 1
num_samples 100
1
0
0
97
shape_id 2
num_samples 100
0
0
98
shape_id 3
num_samples 10
0.05
0.1
0.1
7
"""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_k(text=None):
    """The k [readout, sample, axis] in cycles per metre of scan.seq, which `text` replaces if it is given."""
    if text:
        Path("scan.seq").write_text(text)
    sequence = read_trajectory("scan.seq")
    return np.array([sequence.k[n] for n in range(len(sequence))])


@pytest.mark.parametrize("minor", [2, 3])
def test_the_old_formats(minor):
    text = OLD if minor == 3 else re.sub(r"(?m)^((\d+ ){6}\d+) 0$", r"\1", OLD.replace("minor 3", "minor 2"))
    ky = 1e9 * ((np.arange(5) + 0.5) * 2e-5) ** 2 / 2
    np.testing.assert_allclose(read_k(text)[0], np.column_stack([np.full(5, 40), ky, np.zeros(5)]), atol=1e-5)


@pytest.mark.parametrize("old", [False, True])
def test_every_kind_of_gradient_gives_what_pypulseq_computes(old):
    wave = 1e5 * np.sin(np.pi * (np.arange(30) + 0.5) / 30) ** 2
    shaped = pp.make_arbitrary_grad("y", wave, first=0, last=0, delay=2e-5, system=SYSTEM)
    corners = pp.make_extended_trapezoid(
        "z", amplitudes=np.array([0, 3e4, -1e4, 0]), times=np.array([0, 5e-5, 2e-4, 3e-4]), system=SYSTEM
    )
    sequence = save([*spoke(0.3), *excite(), [*lobes([1], 5), shaped, corners, ADC]], v141_compat=old)
    np.testing.assert_allclose(read_k().reshape(-1, 3), sequence.calculate_kspace()[0].T, atol=0.01)


def test_an_oversampled_gradient():
    wave = 1e5 * np.sin(np.pi * np.arange(1, 80) / 80)
    shaped = pp.make_arbitrary_grad("x", wave, first=0, last=0, oversampling=True, system=SYSTEM)
    save([*excite(), [shaped, ADC]], remove_duplicates=False)
    times = 1e-5 + (np.arange(16) + 0.5) * 2e-5
    np.testing.assert_allclose(read_k()[0, :, 0], 40 / np.pi * (1 - np.cos(np.pi * times / 4e-4)), atol=0.01)


def test_rotations_turn_their_blocks():
    turned = [[*events, label("LIN", n)] for n in range(2) for events in spoke(0)[2:]]
    save([*excite(), *turned[:2], *excite(), *turned[2:]])
    table = f"1 {np.cos(0.2)} 0 0 {np.sin(0.2)}\n2 2 0 2 0\n"  # about z, and a quarter turn about y
    edit(lambda text: re.sub(r"LABELSET (\d+)\n(.+\n)+", rf"ROTATIONS \1\n{table}", text))
    ways = np.array([(*direction(0.4), 0), (0, 0, -1)])
    np.testing.assert_allclose(FOV * read_k(), ways[:, None] * RADII[:, None], atol=1e-3)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("degrees", [180, 130])
def test_a_spin_echo_whose_pulses_do_not_say_their_use(old, degrees):
    fat = pp.make_gauss_pulse(np.radians(115), duration=1e-3, freq_offset=-400)
    first, second = (pp.make_sinc_pulse(np.radians(flip), duration=1e-3) for flip in (90, degrees))
    shot = [[fat], lobes((0, 1), 50), [first], lobes([1], READ_AREA / 2), [second], read([1])]
    save(shot * 2, v141_compat=old)
    np.testing.assert_allclose(FOV * read_k()[..., :2], [np.outer(RADII, (1, 0))] * 2, atol=1e-3)


def test_labels_are_set_before_they_are_raised():
    steps = [[label("SLC", 2, "INC")], [label("SLC", 1, "INC"), label("SLC", 5)], [], [label("SLC", -6, "INC")]]
    save([events for extra in steps for events in spoke(0, *extra)])
    assert read_trajectory("scan.seq").counters["slice"].tolist() == [2, 6, 6, 0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("minor 3", "minor 6", "format 1.6, and formats 1.2 to 1.5 are read"),
        ("[VERSION]", "", "no [VERSION]"),
        ("[VERSION]", "\x01pulseq\x02", "binary format"),
        ("1 5 20000", "1 960000 100", "960000 samples, over the limit of 65535"),
        ("num_samples 10\n", "num_samples 9999999999\n", "over the limit of 134217728"),
        ("4 400000 10 90 10 0", "4 400000 10 90", "[TRAP] has the line '4 400000 10 90'"),
        ("4 400000", "5 400000", "entry 4 of [GRADIENTS] or [TRAP]"),
        ("3 0 0 0 9 0 1", "3 0 7 0 9 0 1", "RF pulse during an ADC"),
        ("[BLOCKS]", "[DEFINITIONS]\nRequiredExtensions WARP\n[BLOCKS]", "requires the extension 'WARP'"),
        ("1 0\n[RF]", "1 1\n[EXTENSIONS]\n1 1 1 1\n[RF]", "list of extensions is over the limit"),
    ],
)
def test_what_cannot_be_read_is_named(old, new, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read_k(OLD.replace(old, new))


def test_a_file_that_is_cut_anywhere_is_refused():
    for end in range(1, len(OLD) - 1):
        with pytest.raises(InputError, match=r"scan\.seq cannot be read"):
            read_k(OLD[:end])
