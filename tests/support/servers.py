"""This module runs real Kafka, Redis, PostgreSQL and Orthanc servers, and moto for S3."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

import boto3
import httpx
import psycopg

from tests.support import marks, programs
from tests.support.certificates import Certificate
from tests.support.processes import Process, free_port, is_listening
from tests.support.programs import need

PASSWORD = "a-password-for-the-tests"
http = httpx.Client(trust_env=False, timeout=60)


def unique_name():
    return f"t{uuid.uuid4().hex[:12]}"


class Redis(Process):
    """This is a Redis server. With a `certificate`, it requires TLS and `PASSWORD`."""

    def __init__(self, folder, certificate=None):
        marks.require("cluster")
        port = free_port()
        self.url = f"redis://127.0.0.1:{port}/0"
        server = need(programs.redis_server(), "Redis")
        command = [server, "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", folder]
        if certificate:
            self.url = (
                f"rediss://:{PASSWORD}@127.0.0.1:{port}/0?ssl_ca_certs={certificate.issuer.pem}"
            )
            command += ["--port", 0, "--tls-port", port, "--requirepass", PASSWORD]
            command += ["--tls-cert-file", certificate.pem, "--tls-key-file", certificate.key]
            command += ["--tls-auth-clients", "no"]
        super().__init__(command, folder / "redis.log", lambda: is_listening(port))


class Postgres(Process):
    """This is a PostgreSQL server. With a `certificate`, it requires TLS and `PASSWORD`."""

    def __init__(self, folder, certificate=None, disk=None):
        marks.require("cluster")
        tools = need(programs.postgres_folder(), "PostgreSQL")
        # It refuses to run as root, and another user cannot enter pytest's folders.
        self._data = Path(tempfile.mkdtemp(prefix="dimsehub-postgres-", dir=disk))
        options = {"cwd": self._data} | ({"user": "nobody"} if os.geteuid() == 0 else {})
        if "user" in options:
            shutil.chown(self._data, "nobody")
        initdb = [tools / "initdb", "-D", self._data, "-U", "hub", "-A", "trust", "-E", "UTF8"]
        subprocess.run(
            [*initdb, "--no-locale", "--no-sync"], check=True, capture_output=True, **options
        )
        port = free_port()
        self._server = f"postgresql://hub@127.0.0.1:{port}"
        command = [tools / "postgres", "-D", self._data, "-p", port, "-h", "127.0.0.1", "-k", ""]
        if marks.running_test and not disk:  # Only benchmarks and power cuts depend on its flushes.
            command += ["-c", "fsync=off"]
        if certificate:
            for source, name in (certificate.pem, "server.crt"), (certificate.key, "server.key"):
                shutil.chown(
                    shutil.copy(source, self._data / name), options.get("user", os.getuid())
                )
            rules = "hostssl postgres all all trust\nhostssl all all all scram-sha-256\n"
            (self._data / "pg_hba.conf").write_text(rules)
            command += ["-c", "ssl=on"]
        super().__init__(command, folder / "postgres.log", self._accepts_connections, **options)

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self._data)

    def new_database(self):
        """Create an empty database, and return its URL."""
        name = unique_name()
        with psycopg.connect(f"{self._server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
            connection.execute(f"ALTER ROLE hub PASSWORD '{PASSWORD}'")
        return f"{self._server}/{name}"

    def _accepts_connections(self):
        with suppress(psycopg.OperationalError), psycopg.connect(f"{self._server}/postgres"):
            return True


class Kafka(Process):
    """This is one KRaft node, both broker and controller. `secure` is its TLS and SCRAM address."""

    def __init__(self, folder, disk=None):
        """On its own `disk`, it flushes each message, as the docs require of a single broker."""
        marks.require("cluster")
        port, controller = free_port(), free_port()
        self.address = f"127.0.0.1:{port}"
        self.addresses = [self.address]
        self.secure, self.authority = f"127.0.0.1:{free_port()}", Certificate(folder, "ca")
        own = self.authority.issue("kafka")
        (keys := folder / "keys.pem").write_text(own.key.read_text() + own.pem.read_text())
        login = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        properties = folder / "kafka.properties"
        properties.write_text(f"""
            process.roles=broker,controller
            node.id=1
            controller.quorum.voters=1@127.0.0.1:{controller}
            listeners=PLAINTEXT://{self.address},CONTROLLER://127.0.0.1:{controller},\\
                SASL_SSL://{self.secure}
            listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,\\
                SASL_SSL:SASL_SSL
            sasl.enabled.mechanisms=SCRAM-SHA-512
            listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config={login}
            ssl.keystore.type=PEM
            ssl.keystore.location={keys}
            controller.listener.names=CONTROLLER
            log.dirs={(disk or folder) / "kafka"}
            {"log.flush.interval.messages=1" if disk else ""}
            auto.create.topics.enable=false
            offsets.topic.replication.factor=1
            offsets.topic.num.partitions=1
            group.initial.rebalance.delay.ms=0
            log.cleaner.enable=false
            log.index.size.max.bytes=65536
            broker.heartbeat.interval.ms=500
            broker.session.timeout.ms=3000
        """)
        command = format_kafka(
            properties, "--add-scram", f"SCRAM-SHA-512=[name=hub,password={PASSWORD}]"
        )
        super().__init__(command, folder / "kafka.log", lambda: is_listening(port))


def format_kafka(properties, *options):
    """Format the storage of a Kafka node, and return the command that starts the node."""
    java = need(programs.java(), "Java 17")
    need(programs.KAFKA_JARS.exists(), "Kafka")
    run = [java, "-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    run += ["-cp", programs.KAFKA_JARS / "*"]
    cluster = ["--cluster-id", "ZGltc2VodWItdGVzdHMtMQ", "--config", properties, *options]
    subprocess.run(
        [*run, "kafka.tools.StorageTool", "format", *cluster], check=True, capture_output=True
    )
    return [*run, "kafka.Kafka", properties]


class S3(Process):
    """This is moto's S3 server. With a `certificate`, it uses HTTPS."""

    def __init__(self, folder, certificate=None):
        marks.require("cluster")
        port = free_port()
        self._endpoint = f"{'https' if certificate else 'http'}://127.0.0.1:{port}"
        self._trust = certificate and str(certificate.issuer.pem)
        command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", port]
        command += ["-c", certificate.pem, "-k", certificate.key] if certificate else []
        super().__init__(command, folder / "s3.log", lambda: is_listening(port))

    def new_bucket(self, name=None):
        """Create a bucket, and return its `[blobs.s3]` settings."""
        name = name or unique_name()
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        client = boto3.client(
            "s3", "us-east-1", endpoint_url=self._endpoint, verify=self._trust, **keys
        )
        client.create_bucket(Bucket=name)
        settings = {"bucket": name, "endpoint": self._endpoint}
        settings |= {"trust": self._trust} if self._trust else {}
        return settings | {key.removeprefix("aws_"): value for key, value in keys.items()}


class Orthanc(Process):
    """This is Orthanc with its default settings. Its DICOM port cannot be bound to loopback."""

    title = "ORTHANC"
    host = "127.0.0.1"

    def __init__(self, folder, modalities=None, dicomweb=False, **more):
        """With `dicomweb`, its plugin serves `dicomweb_url`. `more` has Orthanc's own settings."""
        marks.require("orthanc")
        program = need(programs.on_path("Orthanc"), "Orthanc")
        self.port, http_port = free_port(), free_port()
        self.url = f"http://127.0.0.1:{http_port}"
        self.address = f"{self.title}@{self.host}:{self.port}"
        configuration = {
            "StorageDirectory": str(folder / "orthanc"),
            "IndexDirectory": str(folder / "orthanc"),
            "DicomPort": self.port,
            "HttpPort": http_port,
            "DicomAlwaysAllowFind": True,
            "DicomAlwaysAllowGet": True,
            "DicomAlwaysAllowMove": True,
            "DicomModalities": {
                t.replace(" ", "_"): [t, "127.0.0.1", port]
                for t, port in (modalities or {}).items()
            },
        }
        if dicomweb:
            plugin = need(programs.orthanc_dicomweb_plugin(), "Orthanc's DICOMweb plugin")
            configuration["Plugins"] = [str(plugin)]
            self.dicomweb_url = f"{self.url}/dicom-web"
        (folder / "orthanc.json").write_text(json.dumps(configuration | more))
        super().__init__(
            [program, folder / "orthanc.json"],
            folder / "orthanc.log",
            lambda: is_listening(http_port),
            env=os.environ | {"TCP_NODELAY": "1"},
        )

    def get(self, path):
        return http.get(self.url + path).raise_for_status()

    def post(self, path, body):
        return http.post(self.url + path, json=body).raise_for_status().json()
