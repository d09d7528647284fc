"""These tests cover tokens, their roles, and the audit trail."""

import base64
import json
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dimsehub.contracts.audit_entries import AuditKind
from dimsehub.contracts.calls.catalogue import all_calls
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant
from dimsehub_console.audit.messages import audit_message
from tests.support import dcmtk, peers
from tests.support.audit_trail import Rsyslog, audit_entries, parse_audit_message
from tests.support.certificates import Certificate
from tests.support.hubs import TOKEN
from tests.support.hubs import dimsehub as command
from tests.support.instances import instance, study
from tests.support.peers import StorageScp
from tests.support.processes import wait_until
from tests.support.servers import http, unique_name

ROLES = ("read", "operate", "admin")
# These routes change something or export images. The role `read` may call all others.
NEEDS = {
    "admin": """storage/reindex storage/delete-study events/replay commitment/answered console/audit
        console/add-token console/tokens console/revoke-token console/identify
        console/identify-session
        worklist/replay-hl7-message storage/resolve-conflict
        storage/correct-patient storage/merge-patients storage/move-study storage/move-series
        storage/split-series storage/reject storage/undo-correction console/save-peer
        console/remove-peer storage/correct-attributes storage/mark-corrected storage/restore
        worklist/decide-review worklist/hold-studies storage/resolve-hold""",
    "operate": """storage/verify storage/send storage/retrieve storage/check commitment/retry
        storage/start-pull storage/decide-prior
        commitment/cancel worklist/add worklist/import worklist/cancel print/cancel print/reprint
        worklist/hl7-messages worklist/explain-hl7-message storage/check-files
        print/assign print/save print/upload print/print media/export media/retry media/cancel
        media/discard media/download media/import audit/record retry-job cancel-job pause-queue
        console/dismiss console/echo console/remote-find worklist/edit print/pdf
        retry-failed-jobs cancel-failed-jobs storage/send-corrected storage/dismiss-round-trip
        storage/test-routes-file storage/check-peer media/cohort-export media/cohort-table
        media/research-export media/research-exports media/research-download""",
}


@pytest.fixture(scope="module")
def more_services():
    return ("console", "media")


def new_token(hub, role):
    name = unique_name()
    return name, hub.console.call("console/add-token", {"name": name, "role": role})[0]["token"]


def status_of(url, token):
    """Call a route with an invalid request, which changes nothing, and return the status."""
    headers = {"Dimsehub-Question": "["} | ({"Authorization": f"Bearer {token}"} if token else {})
    return http.post(url, content="[", headers=headers).status_code


def test_every_route_refuses_a_missing_token_and_too_low_a_role(embedded):
    tokens = [None, "dh_unknown", *(new_token(embedded, role)[1] for role in ROLES)]
    calls = all_calls()
    assert len(calls) > 80

    for call in calls:
        names = {f"{call.service}/{call.name}", call.name}
        needed = next((role for role in NEEDS if names & {*NEEDS[role].split()}), "read")
        found = [status_of(embedded.gateway.url + call.path, token) for token in tokens]
        refusals = ROLES.index(needed)
        assert found == [401, 401, *[403] * refusals, *[400] * (3 - refusals)], call.path
    assert status_of(f"{embedded.gateway.url}/no-such-route", None) == 401


def test_a_token_works_in_every_service_until_it_is_revoked_and_is_kept_hashed(hub):
    token = hub.cli("tokens", "add", "ward@3", "--role", "READ").stdout.strip()
    remote = {"DIMSEHUB_URL": hub.storage.url, "DIMSEHUB_TOKEN": token}
    assert command("jobs", **remote).returncode == 0
    refused = command("reindex", **remote)
    assert refused.returncode == 1 and "needs the role admin" in refused.stderr
    assert hub.cli("tokens", "add", "ward@3").returncode == 2

    hub.cli("tokens", "revoke", "ward@3")

    assert "refused the token" in command("jobs", **remote).stderr
    assert next(t for t in hub.console.call("console/tokens") if t["name"] == "ward@3")["revoked"]
    files = (path for path in hub.folder.rglob("*.db*"))
    assert token not in hub.log and not any(token.encode() in p.read_bytes() for p in files)
    expected = {("login", False), ("not-allowed", True), ("login", True)}
    wait_until(
        lambda: {(r["kind"], r["failed"]) for r in audit_entries(hub, party="ward@3")} == expected
    )


def test_what_happens_to_a_study_is_recorded_with_who_did_it(hub, tmp_path):
    images = study(3, PatientName='<Ünal>&^"Q"', SpecificCharacterSet="ISO_IR 192")
    uid, patient = images[0].StudyInstanceUID, images[0].PatientID
    peers.store_ok(hub, *images, calling="CT1")
    with StorageScp() as pacs:
        hub.reconfigure({"peers": {pacs.title: {"host": pacs.host, "port": pacs.port}}})
        keys = dcmtk.keys("STUDY", StudyInstanceUID=uid)
        dcmtk.run("movescu", "-S", "-aet", "DESK", "-aem", pacs.title, *keys, *dcmtk.to(hub))
    assert hub.cli("media", "export", "--study", uid, "--out", tmp_path / "cd").returncode == 0
    assert hub.cli("media", "import", tmp_path / "cd").returncode == 0
    expected = {
        ("received", "CT1", "", "110104", "3"),
        ("begin-transfer", "DESK", pacs.title, "110102", "3"),
        ("sent", "DESK", pacs.title, "110104", "3"),
        ("export", "(hub token)", "download", "110106", "3"),
        ("viewed", "(hub token)", "", "110103", ""),  # the medium, while it was being prepared
        ("export", "(hub token)", "download", "110106", ""),  # its download
        ("data-deleted", "(hub token)", "", "DATA-DELETED", ""),  # the medium, once downloaded
        ("import", "(hub token)", "", "110107", "3"),
    }

    def seen():
        found = set()
        for each in audit_entries(hub, patient_id=patient):
            root = parse_audit_message(each["message"])
            assert root.xpath("*[@ParticipantObjectTypeCode=1]/ParticipantObjectName/text()") == [
                str(images[0].PatientName)
            ]
            assert len(root.xpath("ActiveParticipant[@UserIsRequestor='true']")) == 1
            code = root.xpath("string(//EventID/@csd-code)")
            count = root.xpath("string(//SOPClass/@NumberOfInstances)")
            found.add((each["kind"], each["by"], each["peer"], code, count))
        return found

    wait_until(lambda: len(seen()) >= len(expected))
    assert seen() == expected
    hub.cli("studies", "delete", uid, "--force")
    wait_until(lambda: ("study-deleted", "(hub token)", "", "110105", "") in seen())
    (query,) = audit_entries(hub, party="DESK", kinds=["query"])
    asked = parse_audit_message(query["message"]).findtext("*/ParticipantObjectQuery")
    assert uid.encode() in base64.b64decode(asked)
    changes = [each["detail"] for each in audit_entries(hub, kinds=["settings-changed"])]
    assert f"peers.{pacs.title}.port" in changes
    assert {"start", "audit-read"} <= {each["kind"] for each in audit_entries(hub)}
    # A call from one service to another on the caller's behalf is not recorded as a query.
    assert not [r for r in audit_entries(hub, kinds=["query"]) if r["detail"].endswith("/locate")]


def test_commands_are_recorded_and_search_the_trail(embedded, tmp_path):
    (image := instance()).save_as(tmp_path / "one.dcm", enforce_file_format=True)
    with StorageScp() as pacs:
        assert embedded.cli("send", pacs.address, tmp_path / "one.dcm").returncode == 0
    search = "audit", "--study", image.StudyInstanceUID

    found = json.loads(embedded.cli(*search, "--json", "--since", "2020-01-01").stdout)

    assert [(r["kind"], r["peer"]) for r in found] == [
        ("sent", pacs.title),
        ("begin-transfer", pacs.title),
    ]
    assert embedded.cli(*search, "--until", "2020-01-01").stdout == "0 records.\n"
    assert len([*map(parse_audit_message, embedded.cli(*search, "--xml").stdout.splitlines())]) == 2
    assert "'received'" in embedded.cli("audit", "--kind", "stored").stderr


@pytest.mark.parametrize("kind", get_args(AuditKind))
@settings(max_examples=15, derandomize=True, deadline=None)
@given(words=st.text(), has_peer=st.booleans(), failed=st.booleans())
def test_any_text_gives_one_line_that_the_schema_allows(kind, words, has_peer, failed):
    party = Participant(name=words, host=words, also=words)
    entry = AuditEntry(kind=kind, by=party, detail=words, failed=failed, query=words.encode())
    entry.peer = Participant(name="PACS") if has_peer else None
    about = "1.2", AuditedStudy(instances={"1.3": 2}, patient_id=words, patient_name=words)

    message = audit_message(entry, about, Participant(name="HUB"), "SITE")

    assert parse_audit_message(message).xpath("string(//@EventOutcomeIndicator)") == "04"[failed]
    assert "\n" not in message and "\r" not in message


@pytest.mark.parametrize(
    ("transport", "form"),
    [("tls", "rfc5424"), ("tcp", "rfc5424"), ("udp", "rfc5424"), ("tcp", "rfc3164")],
)
def test_rsyslog_gets_every_record_including_those_from_its_outage(
    start_hub, tmp_path, transport, form
):
    more, own = {}, None
    if transport == "tls":
        authority = Certificate(tmp_path, "ca")
        own, more = authority.issue("syslog"), {"tls": authority.issue("hub").settings()}
    server = Rsyslog(tmp_path, own)
    syslog = {"host": "127.0.0.1", "port": server.port, "transport": transport, "format": form}
    hub = start_hub({"audit": {"syslog": syslog}, "jobs": {"longest_pause": 0.5}} | more)
    peers.store_ok(hub, instance(PatientName="Müller^Zoë", SpecificCharacterSet="ISO_IR 100"))
    status_of(f"{hub.gateway.url}/api/v1/storage/find", TOKEN[::-1])
    owed = {each["message"] for each in audit_entries(hub)}
    wait_until(lambda: "Cannot send" in hub.console.call("console/queues")[0]["reason"])
    hub.console.stop()

    with server:
        hub.console.start()
        wait_until(lambda: owed <= {each["msg"].lstrip("\ufeff ") for each in server.messages()})
        wait_until(lambda: any("Application Stop" in each["msg"] for each in server.messages()))

    got = server.messages()
    assert any("Müller^Zoë" in each["msg"] for each in got) and all(
        parse_audit_message(each["msg"]) is not None for each in got
    )
    assert {(m["pri"], m["app-name"]) for m in got} == {("85", "dimsehub"), ("84", "dimsehub")}
    assert {m["msgid"] for m in got} == {"DICOM+RFC3881" if form == "rfc5424" else "-"}


def test_records_stay_queued_for_a_server_that_refuses_our_certificate(start_hub, tmp_path):
    authority, other = Certificate(tmp_path, "ca"), Certificate(tmp_path, "other")

    with Rsyslog(tmp_path, authority.issue("syslog")) as server:
        syslog = {"host": "127.0.0.1", "port": server.port}
        hub = start_hub(
            {"audit": {"syslog": syslog}, "tls": other.issue("hub").settings(authority)}
        )
        wait_until(lambda: any(q["reason"] for q in hub.console.call("console/queues")))

        assert [j["state"] for j in hub.console.call("console/jobs")].count("done") == 0
        assert server.messages() == []
