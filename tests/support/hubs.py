"""This module starts hubs as users do: with `dimsehub up`, or `dimsehub serve` for each service."""

import json
import os
import subprocess
import tempfile
from contextlib import suppress

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.support import fork_server, marks
from tests.support.clocks import Clock
from tests.support.processes import Process, free_port, wait_until
from tests.support.servers import http, unique_name

DIMSEHUB = fork_server.DIMSEHUB
TOKEN = "a-token-for-the-tests"
SERVICES = ("gateway", "storage", "commitment")
MORE_SERVICES = ("worklist", "print", "media", "console", "dicomweb")
# The service that handles each command in a cluster. A gateway handles the others.
SERVICE_OF_COMMAND = dict.fromkeys(("verify", "reindex", "jobs", "studies"), "storage")
SERVICE_OF_COMMAND |= dict.fromkeys(("pull", "pulls", "compare", "priors"), "storage")
SERVICE_OF_COMMAND |= {
    "commitments": "commitment",
    "orders": "worklist",
    "steps": "worklist",
    "hl7": "worklist",
}
SERVICE_OF_COMMAND |= {
    "routes": "storage",
    "cohort": "media",
    "print": "print",
    "films": "print",
    "media": "media",
}
SERVICE_OF_COMMAND |= {"tokens": "console", "audit": "console", "correct": "storage"}
SERVICE_OF_COMMAND |= {
    "console": "console",
    "dose": "storage",
    "conflicts": "storage",
    "holds": "storage",
    "reviews": "worklist",
}


def environment(**variables):
    """Return this process's environment without its DIMSEHUB_ variables, plus these variables."""
    return {k: v for k, v in os.environ.items() if not k.startswith("DIMSEHUB_")} | variables


def dimsehub(*arguments, **variables):
    """Run a `dimsehub` command to its end, and return the `CompletedProcess`."""
    variables.setdefault("XDG_DATA_HOME", "/nonexistent")
    command = [*map(str, (DIMSEHUB, *arguments))]
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        process = fork_server.start(command, stdout, stderr, environment(**variables))
        try:
            status = process.wait(120)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(command, status, stdout.read(), stderr.read())


def inline_toml(value):
    """Return a value as inline TOML."""
    if isinstance(value, dict):
        return (
            "{" + ", ".join(f"{json.dumps(k)} = {inline_toml(v)}" for k, v in value.items()) + "}"
        )
    return (
        f"[{', '.join(map(inline_toml, value))}]" if isinstance(value, list) else json.dumps(value)
    )


def toml(settings, above=()):
    """Return nested settings as TOML. `above` is the path of the table that holds them."""
    tables = {key: value for key, value in settings.items() if isinstance(value, dict)}
    lines = [f"[{'.'.join(map(json.dumps, above))}]"] if above else []
    lines += [
        f"{json.dumps(k)} = {inline_toml(value)}"
        for k, value in settings.items()
        if k not in tables
    ]
    return "\n".join([*lines, *(toml(value, (*above, key)) for key, value in tables.items())])


def merged(base, changes):
    """Return `base` with `changes` merged into it at every depth."""
    return base | {
        key: merged(base.get(key, {}), value) if isinstance(value, dict) else value
        for key, value in changes.items()
    }


def is_ready(url):
    with suppress(httpx.TransportError):
        return http.get(f"{url}/readyz").is_success


class Service(Process):
    """This class is one hub process, with its HTTP API."""

    def __init__(self, command, log_path, **variables):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        env = environment(DIMSEHUB_HTTP__PORT=str(port), **variables)
        super().__init__(command, log_path, lambda: is_ready(self.url), env=env)

    def call(self, path, request=None):
        """Call a route of the API, and return all the objects in its response."""
        headers = {"Authorization": f"Bearer {TOKEN}"}
        response = http.post(f"{self.url}/api/v1/{path}", json=request or {}, headers=headers)
        return [json.loads(line) for line in response.raise_for_status().text.split("\n") if line]

    def metric(self, name, **labels):
        """Return the sum of the metric's samples that have these labels."""
        families = text_string_to_metric_families(http.get(f"{self.url}/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )


class Hub:
    """This is the base class of a test hub. `with` starts its processes, and then kills them."""

    title = "DIMSEHUB"

    def __init__(self, folder, settings, clock=None):
        """`clock` makes the hub's clock fast by that many seconds. `self.clock` can change it."""
        marks.require("hub")
        self.folder, self.port = folder, free_port()
        self.clock = None if clock is None else Clock(folder / "clock", clock)
        self.variables = self.clock.variables if self.clock else {}
        self.config = folder / "dimsehub.toml"
        self.settings = {"dicom": {"port": self.port}, "http": {"token": TOKEN}}
        self.configure(settings)
        self.host = self.settings["dicom"].get("host", "127.0.0.1").replace("0.0.0.0", "127.0.0.1")
        self.address = f"{self.title}@{self.host}:{self.port}"
        self.services = {}

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()

    @property
    def processes(self):
        return list(dict.fromkeys(self.services.values()))

    @property
    def gateway(self):
        return self.services["gateway"]

    @property
    def storage(self):
        return self.services["storage"]

    @property
    def commitment(self):
        return self.services["commitment"]

    @property
    def worklist(self):
        return self.services["worklist"]

    @property
    def printing(self):
        return self.services["print"]

    @property
    def media(self):
        return self.services["media"]

    @property
    def console(self):
        return self.services["console"]

    @property
    def dicomweb(self):
        return self.services["dicomweb"]

    def reconfigure(self, changes):
        """Change peers or routes, and wait until every service has them."""
        before = [each.log.count("peers reloaded") for each in self.processes]
        self.configure(changes)
        for process, count in zip(self.processes, before, strict=True):
            wait_until(lambda: process.log.count("peers reloaded") > count)  # noqa: B023

    @property
    def log(self):
        return "".join(process.log for process in self.processes)

    def start(self):
        try:
            for process in self.processes:
                process.launch()
            for process in self.processes:
                process.wait_until_ready()
        except BaseException:
            self.__exit__()
            raise
        return self

    def configure(self, changes):
        """Merge the changes into the settings file. This does not wait for a reload."""
        self.settings = merged(self.settings, changes)
        self.config.write_text(toml(self.settings))

    def blob_files(self):
        return sorted(self.blobs.glob("instances/**/*.dcm"))


class EmbeddedHub(Hub):
    """This hub runs all services in one process. `wrapper` is a prefix for its command."""

    def __init__(self, folder, settings=None, wrapper=(), clock=None):
        super().__init__(folder, settings or {}, clock)
        self.data = folder / "data"
        self.blobs, self.films = self.data / "blobs", self.data / "films"
        command = [*wrapper, DIMSEHUB, "up", "--config", self.config, "--data", self.data]
        self.services = dict.fromkeys(
            SERVICES + MORE_SERVICES, Service(command, folder / "hub.log", **self.variables)
        )

    def __exit__(self, *_):
        super().__exit__()
        (self.data / "reserve").unlink(missing_ok=True)  # pytest keeps hundreds of these folders

    def cli(self, *arguments):
        """Run a `dimsehub` command against this hub."""
        return dimsehub(*arguments, DIMSEHUB_DATA=str(self.data))


class ClusterHub(Hub):
    """This hub runs each service in its own process, on Kafka, Redis and PostgreSQL."""

    def __init__(self, folder, kafka, redis, postgres, settings=None, more_services=(), clock=None):
        marks.require("cluster")
        servers = {
            "kafka": {"servers": kafka.addresses, "prefix": unique_name(), "partitions": 4},
            "redis": {"url": redis.url},
            "http": {"silence_timeout": 120},  # On a busy machine, a process can seem frozen.
            "postgres": {"url": postgres.new_database()},
            "blobs": {} if "blobs" in (settings or {}) else {"folder": str(folder / "blobs")},
        }
        super().__init__(folder, merged(servers, settings or {}), clock)
        self.blobs = folder / self.settings["blobs"].get("folder", "blobs")
        self.films = self.blobs / "films"
        self.services = {name: self.replica(name) for name in (*SERVICES, *more_services)}
        self.configure({"services": {name: each.url for name, each in self.services.items()}})

    def replica(self, name, **variables):
        """Return a new process for the service, which has not been started."""
        command = [DIMSEHUB, "serve", name, "--config", self.config]
        variables = self.variables | variables
        return Service(command, self.folder / f"{name}-{unique_name()}.log", **variables)

    def cli(self, *arguments):
        """Run a `dimsehub` command against the service that handles it."""
        service = self.services[SERVICE_OF_COMMAND.get(arguments[0], "gateway")]
        return dimsehub(*arguments, DIMSEHUB_URL=service.url, DIMSEHUB_TOKEN=TOKEN)
