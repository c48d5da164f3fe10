"""Installed outside the checkout, into a new environment, the product works with nothing but what it declares."""

import shutil
import sys

import pytest

from support.deployment import ROOT, SMALL_SCAN, copy_checkout, run

pytestmark = pytest.mark.install


def wheel(clone, folder):
    run(sys.executable, "-m", "build", "--outdir", folder, clone)  # by way of the source archive
    (built,) = folder.glob("*.whl")
    return built


def git_url(clone, folder):
    repository = shutil.copytree(clone, folder / "repository", symlinks=True)
    git = ("git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@localhost")
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "--message", "Test")
    return f"git+{repository.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_pip_install_gives_the_demo_and_the_chains(source, tmp_path):
    clone, scripts, home = tmp_path / "clone", tmp_path / "environment/bin", tmp_path / "gadgetron"
    requirement = source(copy_checkout(clone), tmp_path)
    shutil.rmtree(clone)
    run(sys.executable, "-m", "venv", scripts.parent)
    run(scripts / "pip", "install", requirement)

    run(scripts / "tmussels", "demo", *SMALL_SCAN, cwd=tmp_path)
    assert (tmp_path / "demo-output/before-after.png").read_bytes().startswith(b"\x89PNG")
    assert "<script" in (tmp_path / "demo-output/report.html").read_text()

    (config := home / "share/gadgetron/config").mkdir(parents=True)
    run(scripts / "tmussels", "install", "--home", home, cwd=tmp_path)
    assert {chain.name: chain.read_text() for chain in config.iterdir()} == {
        chain.name: chain.read_text() for chain in (ROOT / "config").glob("*.xml")
    }
