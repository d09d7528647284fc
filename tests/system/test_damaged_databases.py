"""These tests check that a damaged database is reported with advice, and gives no false results."""

import shutil
import signal
from pathlib import Path

import psycopg
import pytest

from tests.support import peers, workflow
from tests.support.audit_trail import audit_entries
from tests.support.health import (
    attention_for,
    failing_check,
    overwrite,
    passes_the_kubernetes_probe,
    zero_page,
)
from tests.support.hubs import ClusterHub, dimsehub
from tests.support.instances import dataset, instance
from tests.support.processes import wait_until
from tests.support.servers import Postgres


def find_status(hub):
    final, _ = peers.find_responses(hub, "STUDY")[-1]
    return final.Status


def move_away(hub, name):
    for path in hub.data.glob(f"{name}*"):
        path.rename(hub.folder / path.name)


def test_a_zeroed_page_of_the_index_is_found_and_no_query_succeeds_until_it_is_rebuilt(start_hub):
    hub = start_hub({"storage": {"index_wait": 1}})
    peers.store_ok(hub, instance())
    assert len(peers.find(hub)) == 1
    hub.gateway.stop()
    zero_page(hub.data / "storage.db", "held_syntaxes")  # which no query reads
    hub.gateway.is_ready = lambda: hub.log.count("is running") == 2
    hub.start()

    advice = failing_check(hub.storage, "tables")
    assert "storage.db is damaged" in advice and "`dimsehub reindex`" in advice
    assert attention_for(hub, "tables") == [advice]
    peers.store_ok(hub, instance())
    assert find_status(hub) == 0xA700

    hub.gateway.stop()
    move_away(hub, "storage.db")
    assert hub.cli("reindex").returncode == 0
    hub.gateway.is_ready = lambda: hub.log.count("is running") == 3
    assert len(peers.find(hub.start())) == 2


@pytest.mark.parametrize(
    ("name", "table", "loss"),
    [("worklist", "orders", "all orders"), ("console", "audit_records", "whole audit trail")],
)
def test_following_the_advice_keeps_the_orders_and_the_audit_trail(
    start_hub, tmp_path, name, table, loss
):
    hub, backup, file = start_hub(), tmp_path / "backup", f"{name}.db"
    workflow.place_orders(hub, workflow.order())
    entries = {each["id"] for each in audit_entries(hub)}
    assert entries and hub.cli("backup", backup).returncode == 0
    hub.gateway.stop()
    zero_page(hub.data / file, table)
    is_ready, hub.gateway.is_ready = hub.gateway.is_ready, lambda: hub.log.count("is running") == 2
    hub.start()

    advice = failing_check(hub.gateway, f"{name} tables")
    assert loss in advice and "latest backup" in advice and "reindex" not in advice
    assert attention_for(hub, f"{name} tables") == [advice]
    if name == "worklist":
        assert [each.Status for each, _ in workflow.find_responses(hub, dataset(PatientID=""))] == [
            0xA700
        ]
    refused = hub.cli("backup", backup)  # It must not replace the good copy.
    assert refused.returncode == 1 and advice in " ".join(refused.stderr.split())

    hub.gateway.stop()
    move_away(hub, file)
    (copy,) = backup.glob(f"tables-*/{file}")
    shutil.copy(copy, hub.data)
    hub.gateway.is_ready = is_ready
    hub.start()
    assert len(workflow.worklist(hub, PatientID="")) == 1
    assert entries <= {each["id"] for each in audit_entries(hub)}


def test_each_file_that_prevents_a_start_has_its_own_advice(start_hub):
    hub, said = start_hub(), {}
    peers.store_ok(hub, instance())
    hub.gateway.stop()
    for path in sorted(hub.data.glob("*.db")):
        intact = path.read_bytes()
        overwrite(path, 0, bytes(100))
        result = dimsehub("up", "--config", hub.config, "--data", hub.data, DIMSEHUB_HTTP__PORT="0")
        assert result.returncode and f"{path.name} is damaged" in result.stderr
        said[path.name] = result.stderr.partition("to a safe place.")[2].replace(path.name, "")
        path.write_bytes(intact)

    assert len(set(said.values())) == len(said) == 7
    assert [name for name, advice in said.items() if "reindex" in advice] == ["storage.db"]
    move_away(hub, "events.db")
    assert len(peers.find(hub.start())) == 1


def test_a_zeroed_page_in_postgresql_is_reported_and_causes_no_dead_letter(tmp_path, kafka, redis):
    with Postgres(tmp_path) as postgres:
        settings = {"storage": {"index_wait": 1}}
        hub = ClusterHub(tmp_path, kafka, redis, postgres, settings, ["console"])
        url = hub.settings["postgres"]["url"]
        with hub:
            with psycopg.connect(url, autocommit=True) as db:
                ((index, file),) = db.execute("""
                    SELECT indexrelid::regclass::text,
                        current_setting('data_directory') || '/' || pg_relation_filepath(indexrelid)
                    FROM pg_index WHERE indrelid = 'studies'::regclass AND indisprimary""")
            postgres.popen.send_signal(signal.SIGINT)  # a clean stop, which writes every page
            postgres.popen.wait(60)
            overwrite(Path(file), 0, bytes(8192))
            postgres.start()
            peers.store_ok(hub, instance())

            advice = failing_check(hub.storage, "tables")
            assert index in advice and "REINDEX" in advice and "orders" in advice
            assert attention_for(hub, "tables") == [advice]
            assert find_status(hub) == 0xA700 and passes_the_kubernetes_probe(hub.storage)

            with psycopg.connect(url, autocommit=True) as db:
                db.execute(f"REINDEX INDEX {index}")
            hub.storage.stop()
            hub.storage.start()
            wait_until(lambda: find_status(hub) == 0)
            assert peers.find(hub)
            assert hub.storage.call("events/dead-letters") == []
