"""Lists of spoke angles in the many forms in which people save them, and how their unit is found."""

import logging
from textwrap import fill

import numpy as np
import pytest

from tmussels.exceptions import InputError
from tmussels.io.raw.angle_list import read_angles

GOLDEN = np.arange(40) * 111.246118
DEGREES = (GOLDEN % 360).round(4)


def lines(form, values=DEGREES):
    """Join the `form` of each value. Field 0 of the form is the value, and field 1 is its index."""
    return "".join(form.format(value, n) for n, value in enumerate(values))


@pytest.mark.parametrize(
    "text",
    [
        lines("{}\r\n"),
        lines("{}°\r"),
        lines("   {:.7e}\n", np.radians(DEGREES)),
        lines("{}\n").replace(".", ","),
        lines("{},"),
        lines("{} "),
        f"angles = {DEGREES.tolist()}",
        str(DEGREES),
        "My scan\n\nspoke;Winkel\n" + lines("{1};{0}\n").replace(".", ",") + "total;40\n",
        "# 40 spokes\nspoke,time,angle (deg)\n" + lines('{1},{1}.5,"{0}"\n'),
        lines("{1}\t{0}\n"),
        lines("{} deg\n"),
        lines("spoke_{1},{0}\n"),
        lines("spoke {1}: {0}\n") + "total 40: 7\n",
        lines("theta={0}\n"),
        "name;flip angle (rad);angle\n" + lines("s{1};0,{1};{0}\n").replace(".", ","),
        "TR 5\nTE 2\nmatrix 64\nslices 1\n" + lines("{}\n"),
        "angles: " + lines("{} "),
        fill(lines("{} "), 70),
        fill(lines("{}, "), 50).replace("\n", " ...\n"),
        "".join(lines("{}\t", row) + "\n" for row in DEGREES.reshape(5, 8)),
        "".join(lines("{} ", row) + "\n" for row in DEGREES.reshape(20, 2)),
        "double angles[] = {" + fill(lines("{}, "), 60) + "};",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_angles_as_people_save_them(text, encoding):
    np.testing.assert_allclose(read_angles(text.encode(encoding), "a").radians, np.radians(DEGREES), atol=1e-5)


@pytest.mark.parametrize("degrees", [GOLDEN, np.arange(180.0), np.arange(256) * 180 / 256, np.arange(401) * 360 / 401])
@pytest.mark.parametrize("convert", [np.asarray, np.radians])
def test_the_unit_is_found(degrees, convert):
    found = read_angles(lines("{:.5f}\n", convert(degrees)).encode(), "a")
    np.testing.assert_allclose(found.radians, np.radians(degrees), atol=1e-4)


def test_a_wrapped_list_in_no_order_is_known_by_its_last_line():
    shuffled = np.random.default_rng(0).permutation(DEGREES)
    text = "\n".join(lines("{} ", shuffled[start : start + 7]) for start in range(0, 40, 7))
    np.testing.assert_allclose(read_angles(text.encode(), "a").radians, np.radians(shuffled))


@pytest.mark.parametrize(
    "remark",
    [
        "# flip angle 12 deg",
        "# FA (degrees): 12",
        "flip angle in degrees",
        "# golden angle, 111.25°",
        "# 20 °C",
        "# grad echo",
    ],
)
def test_a_remark_on_something_else_does_not_set_the_unit(remark, caplog):
    caplog.set_level(logging.INFO)
    found = read_angles(f"{remark}\n{lines('{}' + chr(10), np.radians(DEGREES))}".encode(), "a")
    np.testing.assert_allclose(found.radians, np.radians(DEGREES))
    assert "read as radians, as their values show" in caplog.text


@pytest.mark.parametrize("words", ["# flip 0.2 rad, angles in degrees", "unit: deg", "# my scan's list (degrees)"])
def test_a_statement_settles_what_the_values_leave_open(words):
    np.testing.assert_allclose(read_angles(f"{words}\n0\n5\n10".encode(), "a").radians, np.radians([0, 5, 10]))


def test_a_word_settles_the_unit():
    assert read_angles(b"radians\n0\n5\n10", "a").radians.tolist() == [0, 5, 10]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0\n5\n10", "degrees or radians"),
        ("# flip angle 12 deg\n0\n5\n10", "degrees or radians"),
        ("0\n90\nten\n270", "line 3: 'ten'"),
        ("nan\n90\n180\n270", "line 1: 'nan'"),
        ("spoke,angle\n0,\n1,\n2,", "line 2: ''"),
        ("1.5 20\n3.5 40\n8.5 90", "2 columns"),
        ("", "no angles"),
    ],
)
def test_what_is_unclear_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read_angles(text.encode(), "a")
