"""This module has a cluster with replicas behind load balancers, and runs `dimsehub load` on it."""

import asyncio
import json
import signal
from contextlib import ExitStack
from urllib.parse import urlsplit

import psycopg
from aiokafka import AIOKafkaConsumer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.structs import TopicPartition

from dimsehub.contracts.calls.catalogue import SERVICES_WITH_JOBS
from tests.support.hubs import DIMSEHUB, TOKEN, ClusterHub, environment, merged
from tests.support.load_balancer import BackgroundLoop, LoadBalancer
from tests.support.processes import Process, free_port


class ReplicatedHub(ClusterHub):
    """This cluster has `counts[name]` replicas of each service, behind load balancers."""

    def __init__(self, folder, kafka, redis, postgres, counts, settings=None):
        usual = {"kafka": {"partitions": 8}, "dicom": {"max_associations": 2000}}
        super().__init__(folder, kafka, redis, postgres, merged(usual, settings or {}))
        self.servers = {"Kafka": kafka, "Redis": redis, "PostgreSQL": postgres}
        self.dicom_ports = [free_port() for _ in range(counts["gateway"])]
        self.replicas = {name: [self.replica(name) for _ in range(n)] for name, n in counts.items()}
        for gateway, port in zip(self.replicas["gateway"], self.dicom_ports, strict=True):
            gateway.options["env"]["DIMSEHUB_DICOM__PORT"] = str(port)
        self.services = {name: first for name, (first, *_) in self.replicas.items()}
        self.dicom_balancer = LoadBalancer(self.port, self.dicom_ports)
        self._balancers = [self.dicom_balancer]
        urls = {name: service.url for name, service in self.services.items()}
        for name in (name for name, n in counts.items() if n > 1):
            ports = [urlsplit(each.url).port for each in self.replicas[name]]
            port = free_port()
            self._balancers.append(LoadBalancer(port, ports))
            urls[name] = f"http://127.0.0.1:{port}"
        self.configure({"services": urls})

    def __enter__(self):
        with ExitStack() as stack:
            self.network = stack.enter_context(BackgroundLoop())
            for each in self._balancers:
                self.network.run(each.start())
                stack.callback(lambda each=each: self.network.run(each.stop()))
            stack.callback(super().__exit__)
            # Starting more than three at once only makes them compete for the CPU.
            for start in range(0, len(self.processes), 3):
                batch = self.processes[start : start + 3]
                for each in batch:
                    each.launch()
                for each in batch:
                    each.wait_until_ready()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    @property
    def processes(self):
        return [each for replicas in self.replicas.values() for each in replicas]

    def sql(self, statement, *values):
        with psycopg.connect(self.settings["postgres"]["url"]) as connection:
            cursor = connection.execute(statement, values or None)
            return cursor.fetchall() if cursor.description else None

    def pending_work(self):
        """Return how many items wait in each consumer group, outbox and queue."""
        pending = asyncio.run(self._lags())
        outboxes = "SELECT tablename FROM pg_tables WHERE tablename LIKE '%outbox'"
        for (table,) in self.sql(outboxes):
            ((pending[table],),) = self.sql(f"SELECT count(*) FROM {table}")
        for name in self.services.keys() & SERVICES_WITH_JOBS:
            for job in self.services[name].call(f"{name}/jobs", {"states": ["queued", "running"]}):
                where = f"{name}: {job['kind']} for {job['queue']} ({job['reason']})"
                pending[where] = pending.get(where, 0) + 1
        return {where: number for where, number in pending.items() if number}

    def failed_work(self):
        """Return all dead letters and failed jobs."""
        names = self.services.keys() & SERVICES_WITH_JOBS
        failed = (self.services[n].call(f"{n}/jobs", {"states": ["failed"]}) for n in names)
        return [*self.storage.call("events/dead-letters"), *(j for jobs in failed for j in jobs)]

    async def _lags(self):
        """Return the lag of each consumer group, from Kafka and not from the hub's metrics."""
        kafka, lags = self.settings["kafka"], {}
        admin = AIOKafkaAdminClient(bootstrap_servers=kafka["servers"])
        await admin.start()
        try:
            async with AIOKafkaConsumer(bootstrap_servers=kafka["servers"]) as consumer:
                groups = [name for name, _ in await admin.list_consumer_groups()]
                for group in (each for each in groups if each.startswith(kafka["prefix"])):
                    committed = await admin.list_consumer_group_offsets(group)
                    topics = {each.topic for each in committed}
                    partitions = [
                        TopicPartition(t, n) for t in topics for n in range(kafka["partitions"])
                    ]
                    ends = await consumer.end_offsets(partitions) if partitions else {}
                    lags[group] = sum(ends.values()) - sum(
                        each.offset for each in committed.values()
                    )
        finally:
            await admin.close()
        return lags


def device_peers(titles):
    """Return `[peers]` settings for AE titles that share one port for commitment reports."""
    port = free_port()
    return {title: {"host": "127.0.0.1", "port": port} for title in titles}


class Load(Process):
    """This process runs `dimsehub load`. With `again`, it only repeats an earlier run's audit."""

    def __init__(self, hub, folder, *options, again=False):
        self.folder = folder
        command = [DIMSEHUB, "load", "--to", hub.address, "--config", hub.config, *options]
        command += ["--again" if again else "--out", folder]
        url = hub.settings.get("services", {}).get("worklist", hub.worklist.url)
        env = environment(DIMSEHUB_URL=url, DIMSEHUB_TOKEN=TOKEN)
        super().__init__(command, folder.with_suffix(".log"), self._has_begun, env=env)
        self._read, self._instances = 0, 0

    def instances(self):
        """Return the number of acknowledged instances in the exams that have finished."""
        assert self.popen.poll() is None, f"the load ended:\n{self.log[-3000:]}"
        with (self.folder / "ledger.jsonl").open("rb") as ledger:
            ledger.seek(self._read)
            lines = ledger.read().rpartition(b"\n")[0]
        self._read += len(lines)
        self._instances += lines.count(b'"is_acknowledged":true')
        return self._instances

    def end_arrivals(self):
        """Tell the load to start no more exams."""
        self.popen.send_signal(signal.SIGINT)

    def report(self, within):
        """Wait up to `within` seconds for the load to end, and return its report."""
        code = self.popen.wait(within)
        assert "The report is" in self.log[-3000:], self.log[-3000:]
        report = json.loads((self.folder / "report.json").read_text())
        assert code == (not report["passed"])
        return report

    def _has_begun(self):
        return (self.folder / "ledger.jsonl").exists()
