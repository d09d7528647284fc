"""This module runs servers as a production site does: three Kafka brokers, a standby, and MinIO."""

import asyncio
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import boto3
import httpx
import psycopg
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from tests.support import marks, programs
from tests.support.conda import conda_program
from tests.support.processes import Process, free_port, is_listening, wait_until
from tests.support.programs import need
from tests.support.servers import PASSWORD, format_kafka, http, unique_name

# An orphaned process group with a frozen member gets SIGHUP. A new session avoids that.
_OWN_SESSION = {"start_new_session": True}


class KafkaCluster:
    """These three KRaft nodes are each a broker and a controller. `brokers[n]` has node ID n.

    They keep Kafka's default timeouts, so a silent broker leads its partitions for about ten
    seconds more. `properties` has further lines for every node's configuration.
    """

    def __init__(self, folder, properties=""):
        marks.require("cluster")
        ports, controllers = ([free_port() for _ in range(3)] for _ in range(2))
        self.addresses = [f"127.0.0.1:{port}" for port in ports]
        voters = ",".join(f"{node}@127.0.0.1:{port}" for node, port in enumerate(controllers))

        def broker(node):
            path = folder / f"kafka-{node}.properties"
            path.write_text(f"""
                process.roles=broker,controller
                node.id={node}
                controller.quorum.voters={voters}
                listeners=PLAINTEXT://{self.addresses[node]},\\
                    CONTROLLER://127.0.0.1:{controllers[node]}
                controller.listener.names=CONTROLLER
                log.dirs={folder / "kafka" / str(node)}
                auto.create.topics.enable=false
                min.insync.replicas=2
                offsets.topic.num.partitions=6
                group.initial.rebalance.delay.ms=0
                log.cleaner.enable=false
                log.index.size.max.bytes=65536
                {properties}
            """)
            log_path = folder / f"kafka-{node}.log"
            return Process(
                format_kafka(path), log_path, lambda: is_listening(ports[node]), **_OWN_SESSION
            )

        with ThreadPoolExecutor() as threads:
            self.brokers = list(threads.map(broker, range(3)))

    def __enter__(self):
        try:
            for each in self.brokers:
                each.launch()
            for each in self.brokers:
                each.wait_until_ready()
            self.wait_until_in_sync()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for each in self.brokers:
            each.kill()

    def partitions(self):
        """Return the leader, replicas and in-sync replicas ("isr") of each topic's partitions."""
        return asyncio.run(self._describe())[1]

    def wait_until_in_sync(self):
        """Wait until all three brokers serve, and every replica of every partition is in sync."""

        def is_in_sync():
            with suppress(KafkaError, TimeoutError):
                brokers, topics = asyncio.run(self._describe())
                partitions = [each for topic in topics.values() for each in topic]
                return len(brokers) == 3 and all(
                    len(each["isr"]) == len(each["replicas"]) for each in partitions
                )

        wait_until(is_in_sync, Process.timeout, pause=0.5)

    async def _describe(self):
        admin = AIOKafkaAdminClient(bootstrap_servers=self.addresses, request_timeout_ms=5000)
        try:
            await admin.start()
            brokers = (await admin.describe_cluster())["brokers"]
            topics = await admin.describe_topics()
        finally:
            await admin.close()
        return brokers, {each["topic"]: each["partitions"] for each in topics}


class PostgresNode(Process):
    """This is one PostgreSQL server of a `PostgresPair`."""

    def __init__(self, folder):
        self._tools = need(programs.postgres_folder(), "PostgreSQL")
        # It refuses to run as root, and another user cannot enter pytest's folders.
        self.home = Path(tempfile.mkdtemp(prefix="dimsehub-postgres-"))
        self._data = self.home / "data"
        options = {"cwd": self.home} | ({"user": "nobody"} if os.geteuid() == 0 else {})
        if "user" in options:
            shutil.chown(self.home, "nobody")
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        command = [self._tools / "postgres", "-D", self._data, "-p", self.port]
        command += ["-h", "127.0.0.1", "-k", ""]
        log_path = folder / f"postgres-{self.port}.log"
        super().__init__(command, log_path, self._accepts_connections, **options, **_OWN_SESSION)

    def sql(self, statement):
        """Run a statement outside a transaction, and return its rows, if it has any."""
        url = f"postgresql://hub@{self.address}/postgres?connect_timeout=10"
        with psycopg.connect(url, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def initialize(self):
        self._run("initdb", "-U", "hub", "-A", "trust", "-E", "UTF8", "--no-locale")

    def copy_from(self, primary):
        """Replace this stopped server's data, so that it starts as a standby of `primary`."""
        shutil.rmtree(self._data, ignore_errors=True)
        source = f"postgresql://hub@{primary.address}"
        self._run("pg_basebackup", "-d", source, "--write-recovery-conf", "--checkpoint=fast")

    def set_synchronous_standbys(self, names):
        self.sql(f"ALTER SYSTEM SET synchronous_standby_names = '{names}'")
        self.sql("SELECT pg_reload_conf()")

    def _run(self, tool, *arguments):
        command = [self._tools / tool, "-D", self._data, "--no-sync", *arguments]
        subprocess.run(command, check=True, capture_output=True, **self.options)

    def _accepts_connections(self):
        with suppress(psycopg.OperationalError):
            return self.sql("SELECT 1")


class PostgresPair:
    """This is a PostgreSQL `primary` with a synchronous `standby`.

    The methods do what a fail-over manager such as Patroni does, but with no delay for detection.
    """

    def __init__(self, folder):
        marks.require("cluster")
        self.primary, self.standby = self._nodes = PostgresNode(folder), PostgresNode(folder)

    def __enter__(self):
        try:
            self.primary.initialize()
            self.primary.start()
            self.rebuild_standby()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for each in self._nodes:
            each.kill()
            shutil.rmtree(each.home)

    def new_database(self):
        """Create an empty database, and return libpq's URL that names both servers."""
        name = unique_name()
        self.primary.sql(f"CREATE DATABASE {name}")
        hosts = ",".join(each.address for each in self._nodes)
        return f"postgresql://hub@{hosts}/{name}?target_session_attrs=read-write"

    def promote(self):
        """Swap the roles. The old primary must have been killed or frozen, and stays so."""
        self.standby.set_synchronous_standbys("")
        assert self.standby.sql("SELECT pg_promote(true, 600)") == [(True,)]
        self.primary, self.standby = self.standby, self.primary

    def rebuild_standby(self):
        """Make the other server a new copy of the primary, and wait until it is synchronous."""
        self.standby.kill()
        self.standby.copy_from(self.primary)
        self.standby.start()
        self._wait_for_standby("state = 'streaming'")
        self.primary.set_synchronous_standbys("*")
        self._wait_for_standby("sync_state = 'sync'")

    @contextmanager
    def failed_over(self):
        """Kill the primary and promote the standby. The old primary then returns as the standby."""
        self.primary.kill()
        self.promote()
        try:
            yield
        finally:
            self.rebuild_standby()

    def _wait_for_standby(self, condition):
        query = f"SELECT 1 FROM pg_stat_replication WHERE {condition}"
        wait_until(lambda: self.primary.sql(query), Process.timeout)


class Minio(Process):
    """This is a MinIO server with one drive. It needs micromamba, so `make test` cannot use it."""

    def __init__(self, folder):
        marks.require("cluster")
        program = conda_program("minio", "minio-server=2025.01.20.14.49.07")
        need(program, "MinIO (which micromamba fetches)")
        address = f"127.0.0.1:{free_port()}"
        self.endpoint = f"http://{address}"
        variables = {"MINIO_ROOT_USER": "hub", "MINIO_ROOT_PASSWORD": PASSWORD, "HOME": str(folder)}
        variables |= {"MINIO_BROWSER": "off", "MINIO_UPDATE": "off"}
        keys = {"aws_access_key_id": "hub", "aws_secret_access_key": PASSWORD}
        self.client = boto3.client("s3", "us-east-1", endpoint_url=self.endpoint, **keys)
        command = [program, "server", "--quiet", "--address", address, folder / "minio" / "data"]
        log_path = folder / "minio.log"
        super().__init__(command, log_path, self._is_ready, env=variables, **_OWN_SESSION)

    def new_bucket(self, **options):
        """Create a bucket with boto3's `options`, and return its `[blobs.s3]` settings."""
        name = unique_name()
        self.client.create_bucket(Bucket=name, **options)
        keys = {"access_key_id": "hub", "secret_access_key": PASSWORD}
        return {"bucket": name, "endpoint": self.endpoint} | keys

    def _is_ready(self):
        with suppress(httpx.TransportError):
            return http.get(f"{self.endpoint}/minio/health/cluster").is_success
