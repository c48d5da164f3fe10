"""The rules are those of OpenRecon's schema 1.1.0, and of the script that builds its packages."""

import base64
import json
import re

import pytest

from tmussels.cli import main
from tmussels.settings import DEFINITIONS, read_setting


@pytest.fixture
def label(capsys):
    assert main(["label"]) == 0
    key, value = capsys.readouterr().out.strip().split("=", 1)
    assert key == "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
    return json.loads(base64.b64decode(value, validate=True))


def test_it_describes_the_container(label):
    general = label["general"]
    reconstruction = label["reconstruction"]
    assert general.keys() >= {"name", "version", "vendor", "information", "id", "regulatory_information"}
    assert re.fullmatch(r"\d+\.\d+\.\d+", general["version"])
    assert reconstruction["transfer_protocol"] == {"protocol": "ISMRMRD", "version": "1.4.1"}
    assert [reconstruction[key] for key in ("port", "emitter", "injector")] == [9002, "raw", "image"]
    assert reconstruction.keys() >= {"can_use_gpu", "min_required_memory", "min_count_required_cpu_cores"}


def test_it_asks_for_untouched_readouts_and_the_memory_of_a_volume(label):
    reconstruction = label["reconstruction"]
    assert reconstruction["require_readout_filter_off"] is True
    assert reconstruction["channel_compression"] == {"require_state": "off"}
    assert reconstruction["min_required_memory"] * 1e6 > 9.8 * 2**30  # the peak of benchmarks/volume.py


def test_the_plain_specification_is_the_same(label, capsys):
    assert main(["label", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == label


def test_its_parameters_keep_the_rules(label):
    assert len(label["parameters"]) <= 14
    for parameter in label["parameters"]:
        assert re.fullmatch("[A-Za-z0-9]+", parameter["id"])
        kind = parameter["type"]
        default = parameter["default"]
        assert type(default) is {"int": int, "string": str, "boolean": bool, "choice": str}[kind]
        if kind == "choice":
            assert default in [value["id"] for value in parameter["values"]]
        if kind == "int":
            assert parameter["minimum"] <= default <= parameter["maximum"]


def test_its_parameters_are_config_and_the_settings_that_fit_on_the_card(label):
    config, *settings = label["parameters"]
    assert (config["id"], config["type"]) == ("config", "choice")
    assert [setting["id"] for setting in settings] == list(DEFINITIONS)[:13]
    defaults = {name: value for item in settings for name, value in read_setting(item["id"], item["default"]).items()}
    assert defaults["scale"] == "fit"  # the scanner stores integers


def test_it_offers_no_complex_pixels_to_the_injector_of_magnitudes(label):
    (output,) = (parameter for parameter in label["parameters"] if parameter["id"] == "output")
    assert "complex" not in [value["id"] for value in output["values"]]
