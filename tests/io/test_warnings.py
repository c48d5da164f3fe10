"""What a door has to say reaches the reports and the images; and the page holds back no image."""

import fcntl
import json
import os
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

from support.replay import CLOSE, TEXT, dial, eventually, exchange, stored_images, text
from tmussels import reconstruct_stream
from tmussels.io.configuration import with_settings
from tmussels.server.launch import local_server

MISSPELT = text(TEXT, '// by hand\n{"metod": "align", "output": "complex"}')


def test_a_report_alone_holds_the_warnings_from_reading(tmussels, scan):
    Path("cut.bin").write_bytes(scan.opening + MISSPELT + scan.halves[0][len(scan.opening) : -9])
    assert not tmussels("recon", "cut.bin", "--report", "r.json", "--report", "r.html").status
    assert sorted(os.listdir()) == ["cut.bin", "r.html", "r.json"]
    for said in "did you mean method", "the stream was cut":
        assert said in str(json.loads(Path("r.json").read_text())["warnings"]) and said in Path("r.html").read_text()
    assert not tmussels("recon", "cut.bin", "-o", "out.h5").status
    last = stored_images("out.h5").images[-1]
    assert "the stream was cut" in last.attribute_string and np.iscomplexobj(last.data)


@pytest.mark.slow
def test_a_servers_reports_hold_them_too(tmp_path, scan):
    with local_server("--report", tmp_path) as server:
        reply = exchange(server.port, scan.opening + MISSPELT + scan.halves[0][len(scan.opening) : -9])
        (page,), (report,) = tmp_path.glob("*.html"), tmp_path.glob("*.json")  # both are there at the close
    assert "did you mean method" in reply.images[0].attribute_string
    for said in "did you mean method", "the stream was cut in the middle":
        assert said in str(json.loads(report.read_text())["warnings"]) and said in page.read_text()


def test_python_callers_get_them_on_the_images(scan):
    image = next(
        item
        for item in reconstruct_stream(with_settings(scan.xml, {"girf": "mine.npz"}), scan.objects())
        if isinstance(item, ismrmrd.Image)
    )
    assert "ignoring girf" in image.attribute_string


@pytest.mark.slow
def test_neither_images_nor_gadgetrons_close_wait_for_the_page(tmp_path, scan, pixels):
    with local_server("--gadget", "--report", tmp_path) as server:
        fcntl.flock(folder := os.open(tmp_path, os.O_RDONLY), fcntl.LOCK_EX)  # as while another page is being made
        try:
            reply = exchange(server.port, scan.whole)
            assert reply.closed and not list(tmp_path.glob("*.html"))
        finally:
            os.close(folder)
        (page,) = eventually(lambda: list(tmp_path.glob("*.html")))
    np.testing.assert_array_equal(reply.pixels, pixels)
    assert "2 images" in page.read_text() and '"before":' in page.read_text()


def test_a_chain_file_that_is_not_there_is_refused(tmussels, raw, server):
    done = tmussels("scanner", raw, "--port", server.port, "--config", "./typo.xml", "-o", "out.h5")
    assert done.is_refusal("no chain file ./typo.xml")


def test_a_column_of_readouts_and_a_latin_header_are_read(tmussels, scan, pixels):
    xml = '<?xml version="1.0" encoding="ISO-8859-1"?><!-- \xfc -->' + scan.xml[scan.xml.index("<ismrmrdHeader") :]
    with h5py.File(scan.save("in.h5"), "r+") as file:
        file["dataset/xml"][0], records = xml.encode("latin-1"), file["dataset/data"][:]
        del file["dataset/data"]
        file["dataset/data"] = records[:, None]
    assert not tmussels("recon", "in.h5", "-o", "out.h5").status
    np.testing.assert_array_equal(stored_images("out.h5").pixels, pixels)
    with h5py.File("out.h5") as file:
        assert file["dataset/xml"][0].decode() == xml.replace("ISO-8859-1", "UTF-8").strip()


def test_mrd_2_is_refused_by_name(tmussels, server):
    Path("two.bin").write_bytes(start := b"yardl\1\0\0\0")
    assert tmussels("recon", "two.bin", "-o", "out.h5").is_refusal("MRD version 2")
    with dial(server.port) as line:
        assert "MRD version 2" in line.finish(start + CLOSE).failures[0]
