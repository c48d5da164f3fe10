"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import ismrmrd
import numpy as np
import pytest

from support.arrays import error
from tmussels.cli import main
from tmussels.server.launch import local_server

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Examples with other programs need Gadgetron or Docker; the tests marked so cover those.
SELF_CONTAINED = {("tmussels", command) for command in ("simulate", "recon", "learn", "serve", "scanner")}
QUICK_PAGES = ("README", "python")  # the shell examples of other pages take a second or more each


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def shell_examples():
    for page in PAGES:
        for number, block in enumerate(blocks(page, "sh")):
            lines = [shlex.split(line, comments=True) for line in block.splitlines()]
            starts_empty = lines[0][1] in ("simulate", "serve")
            if starts_empty and all(tuple(words[:2]) in SELF_CONTAINED for words in lines):
                marks = [] if page.stem in QUICK_PAGES else [pytest.mark.slow]
                yield pytest.param(lines, id=f"{page.stem}-{number}", marks=marks)


@pytest.mark.parametrize("lines", list(shell_examples()))
def test_shell_example(lines, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as servers:
        for _, command, *words in lines:
            if command == "serve":
                server = servers.enter_context(local_server(*words[:-1]))
                continue
            words = [str(next(Path().glob(word.replace("NAME", "*")))) if "NAME" in word else word for word in words]
            assert main([command, *words, *(["--port", str(server.port)] if command == "scanner" else [])]) == 0
            assert Path(words[words.index("-o") + 1]).exists()


@pytest.fixture(scope="module")
def python_examples():
    names = {}
    for block in blocks(ROOT / "docs" / "python.md", "python"):
        exec(block, names)
    return SimpleNamespace(**names)


@pytest.mark.slow
def test_the_array_examples_do_what_they_say(python_examples):
    ran = python_examples
    assert ran.estimate.delay == pytest.approx({"xx": -1, "yy": -0.5, "xy": 0}, abs=0.02)
    assert error(ran.sparse, ran.truth) < error(ran.image, ran.truth) < 0.7 * error(ran.before, ran.truth)


@pytest.mark.slow
def test_the_gadget_example_sends_an_image(python_examples, tmp_path):
    assert main(["simulate", "-o", str(tmp_path / "raw.h5"), "--matrix", "32", "--spokes", "51"]) == 0
    dataset = ismrmrd.Dataset(str(tmp_path / "raw.h5"), create_if_needed=False)
    sent = []

    class Connection(list):
        raw_bytes = SimpleNamespace(header=dataset.read_xml_header())
        send = sent.append

    python_examples.recon(Connection(map(dataset.read_acquisition, range(dataset.number_of_acquisitions()))))
    dataset.close()
    assert [image.data.shape for image in sent] == [(1, 1, 32, 32)]
    assert 1000 < np.max(sent[0].data) < 4096


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target
