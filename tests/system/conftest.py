import pytest

from tests.support.dicomweb import Web
from tests.support.processes import free_port


@pytest.fixture(scope="module")
def hub_settings():
    return {"peers": {"VIEWER": {"host": "127.0.0.1", "port": free_port()}}}


@pytest.fixture(scope="module")
def more_services():
    """A cluster runs only those that a module needs, since each takes seconds to start."""
    return ()


@pytest.fixture(scope="module")
def hub(start_shared_hub, hub_settings, mode, more_services):
    """One hub in each mode for a whole module. Tests keep apart by making their own patients."""
    return start_shared_hub(hub_settings, mode, more_services)


@pytest.fixture(scope="module")
def embedded(start_shared_hub, hub_settings):
    """For what no adapter has a part in."""
    return start_shared_hub(hub_settings)


@pytest.fixture(scope="module")
def web(hub):
    """The DICOMweb service of `hub`. The module's `more_services` must include "dicomweb"."""
    return Web(hub)


@pytest.fixture(scope="module")
def embedded_web(embedded):
    return Web(embedded)
