"""These tests check that patient data and secrets stay out of logs, metrics and events."""

import asyncio
import time
from contextlib import ExitStack
from functools import partial

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition

from tests.support import peers, servers, workflow
from tests.support.audit_trail import audit_entries
from tests.support.certificates import Certificate
from tests.support.emulated_exams import EmulatedExam
from tests.support.hubs import MORE_SERVICES, TOKEN, ClusterHub, dimsehub, toml
from tests.support.instances import instance
from tests.support.peers import StorageScp
from tests.support.processes import free_port, wait_until
from tests.support.servers import PASSWORD, http

NAME, PATIENT_ID, OTHER_ID = "Zyxwv^Planted", "QJ7734X", "QJ7735X"
PLANTED = (b"zyxwv", b"qj7734x", b"qj7735x")


@pytest.fixture(scope="module")
def secure(tmp_path_factory, kafka):
    folder = tmp_path_factory.mktemp("secure")
    own = kafka.authority.issue("server")
    with ExitStack() as stack:
        kinds = (servers.Redis, servers.Postgres, servers.S3)
        redis, postgres, s3 = (stack.enter_context(kind(folder, own)) for kind in kinds)
        database = postgres.new_database().replace("hub@", f"hub:{PASSWORD}@")
        (folder / "url").write_text(
            f"{database}?sslmode=verify-full&sslrootcert={own.issuer.pem}\n"
        )
        (folder / "password").write_text(PASSWORD)
        login = {"tls": True, "username": "hub", "password_file": "password"}
        settings = {
            "kafka": {"servers": [kafka.secure], "partitions": 1} | login,
            "blobs": {"s3": s3.new_bucket()},
            "tls": own.settings(),
            "hl7": {"port": free_port()},
            "printers": {"DIMSEHUB": {"dpi": 50}},
            "deidentification": {"secret_file": "password"},
            "log": {"level": "debug"},
        }
        hub = ClusterHub(folder, kafka, redis, postgres, settings, MORE_SERVICES)
        hub.settings["postgres"] = {"url_file": "url"}
        hub.configure({})
        yield stack.enter_context(hub)


def every_event(kafka, prefix):
    async def read():
        async with AIOKafkaConsumer(bootstrap_servers=kafka.address) as consumer:
            topics = [name for name in await consumer.topics() if name.startswith(prefix)]
            consumer.assign(partitions := [TopicPartition(name, 0) for name in topics])
            await consumer.seek_to_beginning()
            count = sum((await consumer.end_offsets(partitions)).values())
            return [await consumer.getone() for _ in range(count)]

    return asyncio.run(read())


def test_a_planted_patient_and_the_secrets_appear_nowhere(secure, kafka, tmp_path):
    hub, port = secure, free_port()
    with StorageScp(answer=lambda _: 0xC000) as pacs:
        known = {"PETSYNGO": {"host": "127.0.0.1", "port": port}} | pacs.as_peer()
        hub.reconfigure({"peers": known, "routes": [{"to": [pacs.title]}]})
        order = workflow.orm("1", patient=PATIENT_ID, name=NAME, start=time.strftime("%Y%m%d%H%M"))
        workflow.send_accepted_hl7(hub, order)
        workflow.send_hl7(hub, order.replace("|NW|", f"|{PATIENT_ID}|"))
        options = {"port": port, "calling_ae": "PETSYNGO", "patient": {"PatientID": PATIENT_ID}}
        exam = EmulatedExam(tmp_path, "petsyngo", hub, **options).play()
        assert {*exam.outcomes.values()} <= {"passed", "warning"}, exam.findings
        (study,) = exam.report.studies
        peers.store(hub, instance(PatientName=NAME, PatientID=PATIENT_ID, SeriesInstanceUID=None))
        peers.find_responses(hub, "STUDY", PatientName=NAME, StudyDate=PATIENT_ID)
        peers.move(hub, pacs.title, StudyInstanceUID=study, PatientID=PATIENT_ID)
        commands = [
            ["media", "export", "--patient", PATIENT_ID, "--out", tmp_path / "cd.zip"],
            ["media", "import", tmp_path / "cd.zip"],
            ["print", "--study", study],
            ["correct", "patient", PATIENT_ID, f"PatientID={OTHER_ID}", "--reason", NAME],
        ]
        assert [hub.cli(*each).returncode for each in commands] == [0] * 4
        assert hub.cli("correct", "patient", OTHER_ID, f"PatientBirthDate={NAME}").returncode == 2
        merge = f"PID|||{PATIENT_ID}||{NAME}", f"MRG|{OTHER_ID}"
        workflow.send_accepted_hl7(hub, workflow.message(*merge, kind="ADT^A40"))
        wait_until(lambda: peers.find(hub, PatientID=PATIENT_ID))
        hub.storage.call("storage/delete-study", {"study": study, "force": True, "reason": NAME})
        wait_until(lambda: audit_entries(hub, patient_id=PATIENT_ID, kinds=["study-deleted"]))

    kinds = {each["kind"] for each in audit_entries(hub, patient_id=PATIENT_ID)}
    assert kinds >= {"export", "updated", "patient-updated", "study-deleted"}
    events = every_event(kafka, hub.settings["kafka"]["prefix"])
    assert len({each.topic for each in events}) >= 9
    places = {
        "logs": hub.log.encode(),
        "metrics": b"".join(http.get(f"{each.url}/metrics").content for each in hub.processes),
        "events": b"".join(each.key + each.value for each in events),
    }
    hidden = (*PLANTED, PASSWORD.encode(), TOKEN.encode())
    assert [(where, w) for where, text in places.items() for w in hidden if w in text.lower()] == []
    assert all(study.encode() in places[each] for each in ("logs", "events"))


@pytest.mark.parametrize(
    ("variable", "value"),
    [("KAFKA__USERNAME", "other"), ("TLS__TRUST", "stranger"), ("BLOBS__S3__TRUST", "stranger")],
)
def test_a_wrong_login_or_an_untrusted_server_is_an_outage(secure, variable, value):
    value = {"stranger": str(Certificate(secure.folder, "stranger").pem)}.get(value, value)
    changes = {f"DIMSEHUB_{variable}": value, "DIMSEHUB_DICOM__PORT": "0"}
    gateway = secure.replica("gateway", **changes)
    gateway.is_ready = lambda: (
        ("cannot start yet" if "S3" in variable else "started") in gateway.log
    )

    with gateway:
        checks = http.get(f"{gateway.url}/readyz").json()["checks"]

    failing = [name for name, result in checks.items() if result != "ok"]
    assert failing == (["process", "blobs"] if "S3" in variable else ["log"])


def test_an_invalid_secret_is_not_repeated_in_the_error(tmp_path):
    settings = {"http": {"token": "too short"}, "kafka": {"password": "lonely"}}
    settings |= {"redis": {"url_file": "absent"}, "deidentification": {"secret": "brief"}}
    (tmp_path / "dimsehub.toml").write_text(toml(settings))

    message = dimsehub("up", "--data", tmp_path).stderr

    assert message.count("is invalid") == 4 and "url_file" in message
    assert not any(word in message for word in ("too short", "lonely", "brief"))


def test_a_deidentified_peer_gets_no_mpps_message_and_no_film(start_hub):
    research = {"host": "127.0.0.1", "port": free_port(), "deidentify": "basic"}
    hub = start_hub(
        {
            "peers": {"RESEARCH": research},
            "mpps": {"forward_to": ["RESEARCH"]},
            "printers": {"DIMSEHUB": {"dpi": 50, "dicom": "RESEARCH"}},
        }
    )
    (order,) = workflow.place_orders(hub, workflow.order())
    peers.store_ok(hub, image := instance())

    workflow.n_create(hub, workflow.mpps_start(order))
    hub.cli("print", "--study", image.StudyInstanceUID)

    for service in ("worklist", "print"):
        (job,) = wait_until(partial(hub.gateway.call, f"{service}/jobs", {"states": ["failed"]}))
        assert "`peers.RESEARCH.deidentify` is set" in str(job)
