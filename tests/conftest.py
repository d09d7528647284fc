"""These fixtures start the servers and the hubs for all tests."""

import gc
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.support import marks, servers
from tests.support.hubs import ClusterHub, EmbeddedHub, merged

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by marks
def pytest_collection_modifyitems(items):
    for item in items:
        marks.add_implied_marks(item)


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection would walk all modules and tests again.
    gc.set_threshold(10_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    marks.running_test = item


def server_fixture(kind):
    """Return a session fixture that runs this server, and is named after its class."""

    @pytest.fixture(scope="session", name=kind.__name__.lower())
    def fixture(tmp_path_factory):
        with kind(tmp_path_factory.mktemp(kind.__name__)) as server:
            yield server

    return fixture


kafka, redis = server_fixture(servers.Kafka), server_fixture(servers.Redis)
postgres, s3 = server_fixture(servers.Postgres), server_fixture(servers.S3)


def hub_starter(request, tmp_path_factory):
    """Yield a function that starts a hub. The hubs are killed when the fixture ends."""

    def start(settings=None, mode="embedded", more_services=(), **options):
        folder = tmp_path_factory.mktemp("hub")
        # Many tests count a peer's associations, and a regular echo would add some.
        settings = merged({"dicom": {"echo_interval": 0}}, settings or {})
        if mode == "embedded":
            return stack.enter_context(EmbeddedHub(folder, settings, **options))
        needed = map(request.getfixturevalue, ("kafka", "redis", "postgres"))
        return stack.enter_context(ClusterHub(folder, *needed, settings, more_services, **options))

    with ExitStack() as stack:
        yield start


start_hub = pytest.fixture(hub_starter, name="start_hub")
start_shared_hub = pytest.fixture(hub_starter, name="start_shared_hub", scope="module")


@pytest.fixture(scope="module", params=["embedded", "cluster"])
def mode(request):
    return request.param
