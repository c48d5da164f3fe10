"""The specification by which a Siemens scanner knows an OpenRecon container: an image label, or ApplSpec.json."""

import base64
import json
from typing import Any

from tmussels.release import VERSION
from tmussels.settings import openrecon_parameters

LABEL_KEY = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
# OpenRecon asks for the peak. This covers the largest scan in benchmarks/volume.py: 256³ voxels from 16 coils.
PEAK_MEGABYTES = 12288

# The schema demands these, but only a medical device has anything to put in them.
_DEVICE_FIELDS = (
    "manufacturer_address",
    "made_in",
    "manufacture_date",
    "material_number",
    "gtin",
    "udi",
    "special_operating_instructions",
    "additional_relevant_information",
)


def description() -> dict[str, Any]:
    """Return the label's content, in OpenRecon's JSON schema."""
    return {
        "general": {
            "id": "tmussels",
            "name": {"en": "tmussels"},
            "version": VERSION,
            "vendor": "tmussels",
            "information": {"en": "Radial, spiral and EPI images, corrected for gradient delays and eddy currents."},
            "regulatory_information": {
                "device_trade_name": "tmussels",
                "production_identifier": VERSION,
                "safety_advices": "For research only. Not for diagnostic use.",
                **dict.fromkeys(_DEVICE_FIELDS, ""),
            },
        },
        "reconstruction": {
            "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
            "port": 9002,
            "emitter": "raw",
            "injector": "image",
            "can_use_gpu": False,
            "min_required_memory": PEAK_MEGABYTES,
            "min_count_required_cpu_cores": 2,
            "content_qualification_type": "RESEARCH",
            # The signal model takes the samples as they were received, and the coils are compressed here.
            "require_readout_filter_off": True,
            "channel_compression": {"require_state": "off"},
        },
        "parameters": [_without_other_injectors(parameter) for parameter in openrecon_parameters()],
    }


def _without_other_injectors(parameter: dict[str, Any]) -> dict[str, Any]:
    """Leave out the outputs complex and phase, which need other injectors. A label names only one injector."""
    if parameter["id"] != "output":
        return parameter
    values = [value for value in parameter["values"] if value["id"] not in ("complex", "phase")]
    return {**parameter, "values": values}


def label() -> str:
    """Return the label as KEY=VALUE, as `docker build --label` takes it."""
    content = json.dumps(description()).encode()
    return f"{LABEL_KEY}={base64.b64encode(content).decode()}"
