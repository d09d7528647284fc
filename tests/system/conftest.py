"""These fixtures give each module of system tests its hubs. A module may override them."""

import pytest

from tests.support.dicomweb import Web
from tests.support.processes import free_port


@pytest.fixture(scope="module")
def hub_settings():
    return {"peers": {"VIEWER": {"host": "127.0.0.1", "port": free_port()}}}


@pytest.fixture(scope="module")
def more_services():
    """Name the optional services that a cluster runs. Each takes seconds to start."""
    return ()


@pytest.fixture(scope="module")
def hub(start_shared_hub, hub_settings, mode, more_services):
    """Share one hub in each mode within a module. Each test uses its own patients."""
    return start_shared_hub(hub_settings, mode, more_services)


@pytest.fixture(scope="module")
def embedded(start_shared_hub, hub_settings):
    """Share an embedded hub, for behaviour that does not depend on the adapters."""
    return start_shared_hub(hub_settings)


@pytest.fixture(scope="module")
def web(hub):
    """The DICOMweb service of `hub`. The module's `more_services` must include "dicomweb"."""
    return Web(hub)


@pytest.fixture(scope="module")
def embedded_web(embedded):
    return Web(embedded)
