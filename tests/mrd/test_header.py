"""Headers that a strict parser refuses, and those that we refuse too."""

import re

import pytest

from support.streams import stream
from tmussels.exceptions import InputError
from tmussels.mrd.header import Space, parse_header

XML = stream().xml


def with_patient(name):
    return XML.replace(
        "<encoding>", f"<subjectInformation><patientName>{name}</patientName></subjectInformation><encoding>"
    )


LENIENT = {
    "byte-order mark and NULs": b"\xef\xbb\xbf" + XML.encode() + b"\0\0",
    "UTF-16": XML.encode("utf-16"),
    "UTF-16 without a mark": XML.encode("utf-16-le"),
    "Latin-1 under no declaration": with_patient("Müller").encode("latin-1"),
    "blank lines first": "\r\n\r\n" + XML.replace("\n", "\r\n"),
    "bare ampersand": with_patient("A & B"),
    "control character": with_patient("\x01&#1;"),
    "no namespace": XML.replace(' xmlns="http://www.ismrm.org/ISMRMRD"', ""),
    "prefixed namespace": re.sub(r"<(/?)(?=\w)", r"<\1m:", XML).replace("xmlns=", "xmlns:m="),
    "undeclared prefix": XML.replace("<ismrmrdHeader ", '<ismrmrdHeader xsi:schemaLocation="x" '),
    "text after the end": XML + "\n<!-- saved -->\ngarbage",
    "letter case": XML.replace("reconSpace", "ReconSpace").replace(">goldenangle<", "> GoldenAngle <"),
    "unknown elements": XML.replace("<encoding>", "<future><x>1</x></future><encoding><more/>"),
    "numbers as people write them": XML.replace(">32<", "> 32.0 <").replace("256.0", "256,0"),
}


@pytest.mark.parametrize("form", LENIENT)
def test_headers_that_a_strict_parser_refuses(form):
    assert parse_header(LENIENT[form]).encodings == parse_header(XML).encodings


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        (["reconSpace"], Space((64, 32, 1), (512, 256, 5))),
        (["encodedSpace"], Space((32, 32, 1), (256, 256, 5))),
        (["reconSpace/fieldOfView_mm"], Space((32, 32, 1), (256, 256, 5))),
        (["reconSpace/fieldOfView_mm", "encodedSpace/fieldOfView_mm"], Space((32, 32, 1), (32, 32, 1))),
        (["reconSpace/matrixSize/y", "reconSpace/matrixSize/z"], Space((32, 32, 1), (256, 256, 5))),
    ],
)
def test_missing_sizes_are_filled_in(missing, expected):
    xml = stream().header({f"encoding/{path}": None for path in missing}).xml
    assert parse_header(xml).encoding.recon == expected


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        ("", "empty"),
        ("Dummy XML header", "not XML"),
        (XML[:400], "not XML"),
        ("<ismrmrdHeader/>", "no <encoding>"),
        ("<ismrmrdHeader><encoding/></ismrmrdHeader>", "no matrix size"),
        (stream().space("recon", matrix=(4096, 32)).xml, "over the limit of 2048"),
        (stream().space("encoded", matrix=(64, 32, 5000)).xml, "over the limit of 1024"),
        (stream().space("recon", fov=(1, 256)).xml, "field of view"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + with_patient("&b;").partition("?>")[2], "entities"),
    ],
    ids=lambda value: value[:20],
)
def test_headers_that_cannot_be_used(xml, message):
    with pytest.raises(InputError, match=message):
        parse_header(xml)
