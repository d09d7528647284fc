"""This module has the hub settings for the worklist tests."""

import pytest

from tests.support.processes import free_port


@pytest.fixture(scope="module")
def more_services():
    return ("worklist",)


@pytest.fixture(scope="module")
def hub_settings(mode):
    return {
        "hl7": {"port": free_port(), "allow_from": ["127.0.0.1"]},
        "worklist": {
            "stations": [
                {"procedure_code": "PET*", "ae_title": "PET1", "set_modality": "PT"},
                {"modality": "CR", "location": "ICU", "ae_title": "MOBILE", "name": "Mobile"},
                {"modality": ["CR", "DX"], "ae_title": ["ROOM1", "ROOM2"]},
            ]
        },
        "peers": {
            "LATIN": {"worklist_character_sets": ["ISO_IR 100"]},
            "CHINESE": {"worklist_character_sets": ["ISO_IR 100", "GB18030"]},
            "CHOOSY": {"worklist_filter": {"Modality": "MG"}, "worklist_limit": 2},
        },
    }
