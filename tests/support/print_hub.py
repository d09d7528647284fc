"""This module has the hub settings and the pixels for the print tests."""

import numpy as np
import pytest

from tests.support.processes import free_port

NOISE = np.random.default_rng(1).integers(0, 4096, (300, 200)).astype("u2")
RGB = np.random.default_rng(2).integers(0, 256, (33, 21, 3)).astype("u1")


@pytest.fixture(scope="module")
def more_services():
    return ("print",)


@pytest.fixture(scope="module")
def hub_settings(mode):
    cups, small = f"ipp://127.0.0.1:{free_port()}/printers", {"film_size": "8INX10IN", "dpi": 100}
    return {
        "peers": {
            "DRY": {"host": "127.0.0.1", "port": free_port()},
            "DCMPRSCP": {"host": "127.0.0.1", "port": free_port()},
            "DUET": {
                "print_optional_attributes": False,
                "print_warnings": False,
                "print_in_tenths": True,
            },
        },
        "printers": {
            "DIMSEHUB": {"dpi": 100},
            "OFFICE": {"film_size": "A4", "border": "white", "dpi": 100, "ipp": f"{cups}/paper"},
            "JAMMED": {"pdf": False, "ipp": f"{cups}/empty", **small},
            "FILM": {"pdf": False, "dicom": "DRY", **small},
            "OLD": {"pdf": False, "dicom": "DRY", "dicom_bits": 8, **small},
            "PASS": {"pdf": False, "dicom": "DCMPRSCP", **small},
            "COMPOSE": {"pdf": False, "dicom": "DCMPRSCP", "compose": True, **small},
        },
        "jobs": {"longest_pause": 0.2, "lease": 3},
    }
