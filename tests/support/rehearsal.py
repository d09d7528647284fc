"""This module runs a deployment's containers as plain processes, which is called a rehearsal.

Each process has its container's command, variables and files. Only locations change: a container
gets a loopback address, a port becomes a free port, and a mount becomes a folder.
"""

import re
import socketserver
import subprocess
import sys
import threading
from collections import defaultdict
from contextlib import ExitStack
from ipaddress import IPv4Address
from itertools import count
from pathlib import Path

import psycopg

from dimsehub.settings import Settings
from tests.support import programs, servers
from tests.support.hubs import environment, is_ready
from tests.support.processes import Process, free_port, is_listening, wait_until
from tests.support.programs import need

_PORTS = r"\b(?:1111[23]|2762|2575|808\d|909[23]|6379|5432)\b"
_DEFAULT_PORTS = {
    "redis": 6379,
    "postgres": 5432,
    "haproxy": 11112,
    "dimsehub": 8080,
}


class Rehearsal(ExitStack):
    """This class runs the containers of one deployment, and kills them on exit."""

    def __init__(self, folder, containers, endpoints=None, outside=None):
        """`endpoints` resolves Kubernetes Services. `outside` replaces external addresses."""
        super().__init__()
        self.folder, self.containers = folder, {each.name: each for each in containers}
        self._endpoints, self._outside = endpoints, outside or {}
        self._ports, numbers = defaultdict(free_port), count(10)
        self._addresses = defaultdict(lambda: f"127.0.0.{next(numbers)}")
        self.replicas = defaultdict(list)

    def address(self, name, port, replica=0):
        """Return the real host and port that stand for a container's port."""
        return self._addresses[name, replica], self._ports[int(port)]

    def path(self, name, mount):
        """Return the folder that stands for a container's mount."""
        return self.containers[name].mounts[mount][0]

    def launch(self, name):
        """Wait for the container's dependencies, and start one more replica of it."""
        container, replica = self.containers[name], len(self.replicas[name])
        for other, condition in container.after.items():
            if condition == "service_completed_successfully":
                self.wait_for_end(other)
            elif condition == "service_healthy":
                self.wait_for_health(other)
        (folder := self.folder / f"{name}-{replica}").mkdir()
        command, variables = self._localise(container, replica, container.command)
        process = getattr(self, f"_{container.image}")(name, folder, command, variables)
        host, port = self.address(name, _DEFAULT_PORTS[container.image], replica)
        if container.image == "dimsehub":
            process.is_ready = lambda: is_ready(f"http://{host}:{port}")
        else:
            process.is_ready = lambda: is_listening(port, host)
        process.launch()
        self.push(process)
        self.replicas[name].append(process)
        if container.image == "postgres":
            process.wait_until_ready()
            _make_database(host, port, variables)
        return process

    def wait_for_end(self, name):
        (process,) = self.replicas[name]
        assert process.popen.wait(120) == 0, process.log

    def wait_for_health(self, name):
        for replica, process in enumerate(self.replicas[name]):
            process.wait_until_ready()
            if check := self.containers[name].health_check:
                result = self.execute(name, *check, replica=replica)
                assert result.returncode == 0, result.stderr

    def execute(self, name, *command, replica=0):
        """Run a command as if inside the container, and return its result."""
        command, variables = self._localise(self.containers[name], replica, command)
        options = {"capture_output": True, "text": True, "timeout": 120}
        return subprocess.run(command, env=environment(**variables), **options)

    def _localise(self, container, replica, command):
        """Return the command and the variables with local addresses, ports and paths."""
        folders = {}
        for target, (source, is_read_only) in container.mounts.items():
            source.mkdir(parents=True, exist_ok=True)
            own = self.folder / f"{container.name}-{replica}" / target.strip("/").replace("/", "-")
            folders[target] = own if is_read_only else source
        if container.name == "secrets":  # it is given the parent of its volumes
            (parent := self.folder / "secrets-0" / "secrets").mkdir(exist_ok=True)
            for target in [each for each in folders if each.startswith("/secrets/")]:
                (parent / Path(target).name).symlink_to(folders.pop(target))
            folders["/secrets"] = parent

        def localised(text):
            return self._localise_text(text, container, replica, folders)

        for target, (source, is_read_only) in container.mounts.items():
            if is_read_only and not folders[target].exists():
                folders[target].mkdir()
                for file in filter(Path.is_file, source.iterdir()):
                    text = file.read_text()
                    copy = folders[target] / file.name
                    copy.write_text(text if file.suffix == ".py" else localised(text))
        defaults = {"PGPORT": 5432, "DIMSEHUB_HTTP__PORT": Settings().http.port}
        defaults["DIMSEHUB_DICOM__PORT"] = Settings().dicom.port
        variables = {k: localised(str(v)) for k, v in (defaults | container.variables).items()}
        path = [Path(sys.executable).parent, programs.postgres_folder(), "/usr/sbin"]
        variables["PATH"] = ":".join(map(str, [*path, environment()["PATH"]]))
        return [localised(str(each)) for each in command], variables

    def _localise_text(self, text, container, replica, folders):
        """Replace the container addresses, ports and paths in a text with local ones."""

        def replacement(found):
            if found["outside"]:
                return self._outside[found[0]]
            if found["folder"]:
                return str(folders[found[0]])
            if found["own"]:
                return self._addresses[container.name, replica]
            if found["port"]:
                return str(self._ports[int(found[0])])
            if found["peer"]:
                return self._addresses[found[0], 0]
            name, port = self._endpoints[found[0]] if self._endpoints else found[0].split(":")
            host, port = self.address(name, port)
            return f"{name if container.image == 'haproxy' else host}:{port}"  # HAProxy uses DNS.

        def any_of(texts):
            return "|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)"

        hosts, names = any_of(self._endpoints or self.containers), any_of(self.containers)
        pattern = (
            rf"(?P<outside>{any_of(self._outside)})|(?<![^\"])(?P<folder>{any_of(folders)})\b"
            rf"|(?P<own>0\.0\.0\.0|localhost)|(?P<port>{_PORTS})|(?<=host = \")(?P<peer>{names})"
            rf"|(?<![\w.-])(?:{hosts}){'' if self._endpoints else ':' + _PORTS}"
        )
        return re.sub(pattern, replacement, text)

    # `launch` calls the method that is named after the container's image.

    def _dimsehub(self, _, folder, command, variables):
        return Process(command, folder / "log", None, env=environment(**variables))

    def _redis(self, name, folder, command, _):
        host, port = self.address(name, 6379)
        server = need(programs.redis_server(), "Redis")
        command = [server, *command[1:], "--bind", host, "--port", port, "--dir", folder]
        return Process(command, folder / "log", None)

    def _postgres(self, name, folder, command, _):
        host, port = self.address(name, 5432)
        server = servers.Postgres(folder)
        server.command += [*command[1:], "-h", host, "-p", str(port)]
        return server

    def _haproxy(self, name, folder, command, variables):
        need(programs.on_path("haproxy"), "HAProxy")
        dns = self.enter_context(_Dns(self._running_addresses))
        file, ours = Path(command[-1]), f"nameserver ours 127.0.0.1:{dns.server_address[1]}"
        file.write_text(file.read_text().replace("parse-resolv-conf", ours))
        return self._dimsehub(name, folder, command, variables)

    def _running_addresses(self, name):
        replicas = enumerate(self.replicas.get(name, []))
        return [self._addresses[name, n] for n, each in replicas if each.popen.poll() is None]


def _make_database(host, port, variables):
    """Create the user and the database, as PostgreSQL's image does on its first start."""
    user, password = variables["POSTGRES_USER"], Path(variables["POSTGRES_PASSWORD_FILE"])
    ready = [programs.postgres_folder() / "pg_isready", "-q", "-h", host, "-p", str(port)]
    wait_until(lambda: subprocess.run(ready).returncode == 0)
    with psycopg.connect(f"postgresql://hub@{host}:{port}/postgres", autocommit=True) as db:
        db.execute(f"CREATE USER {user} PASSWORD '{password.read_text().strip()}'")
        db.execute(f"CREATE DATABASE {user} OWNER {user}")
        (rules,) = db.execute("SHOW hba_file").fetchone()
        Path(rules).write_text("host all all all scram-sha-256\n")
        db.execute("SELECT pg_reload_conf()")


class _Dns(socketserver.UDPServer):
    """This DNS server lists a service's running replicas, as Docker's does (RFC 1035 4.1)."""

    def __init__(self, addresses_of):
        super().__init__(("127.0.0.1", 0), None)
        self._addresses_of = addresses_of
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, request, client):
        query, length = request[0], request[0][12]
        question = query[12 : 12 + length + 6]
        is_for_ipv4 = question[-4:-2] == b"\0\1"
        found = self._addresses_of(question[1 : 1 + length].decode()) if is_for_ipv4 else []
        head = query[:2] + b"\x81\x80\0\1" + len(found).to_bytes(2) + bytes(4)
        records = (b"\xc0\x0c\0\1\0\1\0\0\0\1\0\4" + IPv4Address(each).packed for each in found)
        self.socket.sendto(head + question + b"".join(records), client)
