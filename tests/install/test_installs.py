"""Installed outside the checkout, into a new environment, the product works with nothing but what it declares."""

import shutil
import sys

import pydicom
import pytest

from support.deployment import ROOT, SMALL_SCAN, attempt, copy_checkout, run
from support.real_scan import REAL_SCAN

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
    return f"git+{repository.as_uri()}".replace("///", "//localhost/")  # beside extras, pip wants a host


@pytest.fixture(scope="module", params=[wheel, git_url])
def installed(request, tmp_path_factory):
    """The environment's scripts, and what pip was given."""
    folder = tmp_path_factory.mktemp("installed")
    clone, scripts = folder / "clone", folder / "environment/bin"
    requirement = request.param(copy_checkout(clone), folder)
    shutil.rmtree(clone)
    run(sys.executable, "-m", "venv", scripts.parent)
    run(scripts / "pip", "install", requirement)
    return scripts, requirement


def test_pip_install_gives_the_demo_and_the_chains(installed, tmp_path):
    scripts, home = installed[0], tmp_path / "gadgetron"
    run(scripts / "tmussels", "demo", *SMALL_SCAN, cwd=tmp_path)
    assert (tmp_path / "demo-output/before-after.png").read_bytes().startswith(b"\x89PNG")
    assert "<script" in (tmp_path / "demo-output/report.html").read_text()

    (config := home / "share/gadgetron/config").mkdir(parents=True)
    run(scripts / "tmussels", "install", "--home", home, cwd=tmp_path)
    assert {chain.name: chain.read_text() for chain in config.iterdir()} == {
        chain.name: chain.read_text() for chain in (ROOT / "config").glob("*.xml")
    }


@pytest.mark.skipif(not REAL_SCAN.exists(), reason="needs the real Siemens scan")
def test_the_extras_turn_a_siemens_file_and_its_sequence_into_dicom(installed, tmp_path):
    scripts, requirement = installed
    recon = (scripts / "tmussels", "recon", REAL_SCAN, "--trajectory", REAL_SCAN.with_suffix(".seq"), "-o", "dicom/")
    assert "-m pip install twixtools" in attempt(*recon, cwd=tmp_path).stdout
    url = requirement if isinstance(requirement, str) else requirement.as_uri()
    run(scripts / "pip", "install", f"gadgetron-tmussels[siemens,pulseq] @ {url}")
    run(*recon, cwd=tmp_path)
    (image,) = map(pydicom.dcmread, (tmp_path / "dicom").iterdir())
    assert image.pixel_array.shape == (256, 256) and image.PixelSpacing == [1, 1]
    assert image.ImageOrientationPatient == [0, 0, -1, 0, -1, 0]
    assert image.pixel_array[96:160, 96:160].mean() > 10 * image.pixel_array[:16, :16].mean()
