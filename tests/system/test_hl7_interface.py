"""These tests send HL7 orders, holds, ADT and reports with hl7apy, and read the message log."""

import json

import pydicom
import pytest
from hl7apy.core import Message
from hl7apy.parser import parse_message, parse_segment
from playwright.sync_api import expect

from tests.support import workflow
from tests.support.audit_trail import audit_entries
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.hubs import TOKEN
from tests.support.instances import instance, new_uid
from tests.support.media import dciodvfy_errors, tool
from tests.support.peers import store_ok
from tests.support.processes import free_port, wait_until
from tests.support.workflow import order_states, segment, unique_number, worklist

OLD_RIS = {"application": "OLDRIS", "fields": {"AccessionNumber": "OBR-2"}, "issuer": "NORTH"}
OLD_RIS |= {"ignore": ["SIU"]}


@pytest.fixture(scope="module")
def hub_settings(mode):
    return {"hl7": {"port": free_port(), "senders": [OLD_RIS]}}


@pytest.fixture(scope="module")
def more_services():
    return ("worklist", "console")


@pytest.fixture(scope="module")
def embedded(start_shared_hub):
    return start_shared_hub({"hl7": {"port": free_port(), "senders": [OLD_RIS]}})


def built(kind, *segments, **header):
    message = Message(version="2.5")
    usual = {
        "msh_3": "RIS",
        "msh_4": "NORTH",
        "msh_9": kind,
        "msh_10": unique_number(),
        "msh_11": "P",
    }
    for name, value in (usual | header).items():
        setattr(message.msh, name, value)
    for each in segments:
        message.add(parse_segment(each, version="2.5"))
    return message


def send(hub, *messages, responses=1):
    """Send the messages, and return their acknowledgements, which may arrive in one packet."""
    data = b""
    with workflow.hl7_connection(hub) as connection:
        connection.sendall("".join(each.to_mllp() for each in messages).encode())
        while data.count(b"\x1c\r") < responses:
            data += (piece := connection.recv(65536))
            assert piece
    return [
        parse_message(each[1:], find_groups=False) for each in data.decode().split("\x1c\r")[:-1]
    ]


def code(hub, message):
    return send(hub, message)[0].msa.msa_1.value


def order(placer, control="NW", patient=None, status="", **header):
    return built(
        "ORM^O01",
        segment("PID", f3=patient or f"P{placer}", f5="Müller^Jörg", f7="19610203"),
        segment("ORC", f1=control, f2=placer, f5=status),
        segment("OBR", f2=placer, f4="CTH^CT head^L", f18=f"A{placer}", f24="CT"),
        **header,
    )


def report(patient, *more, name="Müller^Jörg", born="19610203", **obr):
    obr = {"f4": "CTH^CT head^L", "f22": "202601021200", "f25": "F", "f32": "7&Reader&Rita"} | obr
    return built(
        "ORU^R01",
        segment("PID", f3=patient, f5=name, f7=born),
        segment("OBR", **obr),
        "OBX|1|TX|CTH\\T\\GDT||No bleed.~Größe normal, 日本.",
        "OBX|2|NM|^Midline shift||2|mm",
        "OBX|3|TX|19005-8^Impression^LN||Normal study.",
        "OBX|4|TX|CTH||Of another exam.||||||W",
        *more,
    )


def stored_study(hub, **values):
    usual = {
        "PatientID": unique_number(),
        "PatientName": "Müller^Jörg",
        "AccessionNumber": unique_number(),
    }
    usual |= {"PatientBirthDate": "19610203", "StudyDescription": "Head", "StudyDate": "20260102"}
    store_ok(hub, made := instance(SpecificCharacterSet="ISO_IR 100", **usual | values))
    return made


def found(hub, level, **keys):
    pages = hub.storage.call("storage/find", {"level": level, "keys": keys})
    return [match for page in pages for match in page["matches"]]


def reports(hub, study):
    """Return the files of the study's reports."""
    keys = {"StudyInstanceUID": study, "SOPInstanceUID": "", "Modality": "SR"}
    uids = {each["SOPInstanceUID"] for each in found(hub, "IMAGE", **keys)}
    files = {pydicom.dcmread(path).SOPInstanceUID: path for path in hub.blob_files()}
    return [files[uid] for uid in uids]


def logged(hub, **wanted):
    return hub.worklist.call("worklist/hl7-messages", wanted)


def refusals(hub, sender):
    (overview,) = hub.console.call("console/overview", {})
    return [each["cause"] for each in overview["attention"] if each["what"].endswith(sender)]


def test_an_order_on_hold_is_off_the_worklist_until_it_is_released(hub):
    placer = unique_number()

    def after(control, status=""):
        assert code(hub, order(placer, control, status=status)) == "AA"
        (state,) = order_states(hub, AccessionNumber=f"A{placer}")
        return state, len(worklist(hub, AccessionNumber=f"A{placer}"))

    assert after("NW", "HD") == after("XO") == ("held", 0)
    assert after("RL") == ("scheduled", 1)
    assert after("HD") == ("held", 0)
    assert after("SC", "SC") == ("scheduled", 1)
    assert after("OH") == ("held", 0)
    assert after("CA") == after("RL") == ("cancelled", 0)
    assert after("NW") == ("scheduled", 1)
    assert after("SC", "IP") == after("HD") == ("started", 1)


def test_a_device_gets_the_ranked_ids_and_a_moved_order_keeps_none_of_the_old(embedded):
    placer = unique_number()
    keys = {"PatientID": "", "IssuerOfPatientID": "", "OtherPatientIDsSequence": []}

    code(embedded, order(placer, patient="999-11-2222^^^SSA^SS~105^^^^MR", msh_3="OLDRIS"))
    (item,) = worklist(embedded, AccessionNumber=placer, **keys)
    code(embedded, order(placer, "XO", patient="106", msh_3="OLDRIS"))
    (moved,) = worklist(embedded, AccessionNumber=placer, **keys)

    (other,) = item.OtherPatientIDsSequence
    assert (item.PatientID, item.IssuerOfPatientID) == ("105", "NORTH")
    assert (other.PatientID, other.IssuerOfPatientID) == ("999-11-2222", "SSA")
    assert (moved.PatientID, list(moved.OtherPatientIDsSequence)) == ("106", [])


def test_an_admission_updates_and_a_merge_finds_our_id_in_second_place(hub):
    old, new = unique_number(), unique_number()
    study = stored_study(hub, PatientID=old, IssuerOfPatientID="NORTH").StudyInstanceUID

    def patient():
        (match,) = found(hub, "STUDY", StudyInstanceUID=study, PatientID="", PatientName="")
        return match["PatientID"], match["PatientName"]

    assert code(hub, built("ADT^A04", f"PID|||{unique_number()}||Stranger^Sam")) == "AA"
    assert code(hub, built("ADT^A01", f"PID|||{old}^^^NORTH||Miller^Jörg||19610203")) == "AA"
    wait_until(lambda: patient() == (old, "Miller^Jörg"))
    pid, mrg = (
        f"PID|||{new}^^^NORTH^PI||Miller^Jörg||19610203",
        f"MRG|9^^^STATE^NN~{old}^^^NORTH^PI",
    )
    assert code(hub, built("ADT^A40", pid, mrg)) == "AA"

    wait_until(lambda: patient() == (new, "Miller^Jörg"))
    assert [each["message_type"] for each in logged(hub, patient_id=old)] == ["ADT^A40", "ADT^A01"]


def test_enhanced_mode_training_and_ignored_messages_on_one_connection(hub):
    a, b, c, d = (unique_number() for _ in range(4))
    both = {"msh_15": "AL", "msh_16": "AL"}
    messages = [
        order(a, **both),
        order(b, msh_15="NE", msh_16="NE"),
        order(c, msh_11="T", **both),
        built("ACK", "MSA|CA|1"),
        order(d, "CA", **both),
        built("SIU^S12", f"PID|||P{d}", msh_3="OLDRIS"),
    ]

    answers = send(hub, *messages, responses=6)

    ids = [each.msh.msh_10.value for each in messages]
    assert [(each.msa.msa_1.value, ids.index(each.msa.msa_2.value)) for each in answers] == [
        *(("CA", 0), ("AA", 0), ("CR", 2), ("CA", 4), ("AE", 4), ("AA", 5))
    ]
    assert answers[2].err.err_3.value.startswith("202")
    assert [order_states(hub, PatientID=f"P{n}") for n in (a, b, c)] == [["scheduled"]] * 2 + [[]]
    entries = [each for n in (a, b, d) for each in logged(hub, patient_id=f"P{n}")]
    assert [(each["outcome"], each["codes"]) for each in entries] == [
        *(
            ("applied", ["CA", "AA"]),
            ("applied", []),
            ("ignored", ["AA"]),
            ("refused", ["CA", "AE"]),
        )
    ]


def test_a_report_becomes_a_valid_structured_report_in_its_study(hub):
    ct = stored_study(hub)
    first = report(ct.PatientID, name="Mueller^Joerg", f18=ct.AccessionNumber)

    assert code(hub, first) == code(hub, first) == "AA"
    assert code(hub, report(ct.PatientID, f18=ct.AccessionNumber)) == "AA"  # a new control ID

    (path,) = reports(hub, ct.StudyInstanceUID)
    document = pydicom.dcmread(path)
    assert dciodvfy_errors(path) == []
    assert "Basic Text SR" in tool("dsrdump", path)
    assert (document.PatientID, document.PatientName) == (ct.PatientID, "Müller^Jörg")
    assert (document.CompletionFlag, document.VerificationFlag) == ("COMPLETE", "VERIFIED")
    assert document.VerifyingObserverSequence[0].VerifyingObserverName == "Reader^Rita"
    assert [
        (each.ConceptNameCodeSequence[0].CodeMeaning, each.ContentSequence[0].TextValue)
        for each in document.ContentSequence[1:]
    ] == [
        ("Findings", "No bleed.\r\nGröße normal, 日本.\r\nMidline shift: 2 mm"),
        ("Impressions", "Normal study."),
    ]
    (study,) = found(hub, "STUDY", PatientID=ct.PatientID, StudyDescription="", StudyDate="")
    assert (study["StudyDescription"], study["StudyDate"]) == ("Head", "20260102")
    assert ct.PatientID not in hub.log and "Reader" not in hub.log


def test_a_report_that_does_not_fit_its_study_is_never_filed(embedded):
    ct = stored_study(embedded, IssuerOfPatientID="NORTH")
    twice = stored_study(embedded, PatientID=ct.PatientID)
    stored_study(embedded, PatientID=ct.PatientID, AccessionNumber=twice.AccessionNumber)
    code(embedded, order(placer := unique_number(), patient=f"{placer}^^^NORTH"))
    stored_study(embedded, PatientID=placer, AccessionNumber=f"A{placer}")  # with no issuer
    own, zds = {"f18": ct.AccessionNumber}, f"ZDS|{ct.StudyInstanceUID}"
    before = embedded.blob_files()

    for message, cause in [
        (report(unique_number(), **own), "patient is not the patient of"),
        (report(unique_number(), zds), "patient is not the patient of"),
        (report(f"{ct.PatientID}^^^SOUTH", **own), "patient is not the patient of"),
        (
            report(ct.PatientID, name="Roe^Rita", born="19990101", **own),
            "patient is not the patient of",
        ),
        (report(f"{placer}^^^SOUTH", f18=f"A{placer}"), "patient is not the patient of"),
        (report(ct.PatientID, f2=placer), "patient is not the patient of"),
        (report(ct.PatientID, zds, f18="OTHER"), "another accession number"),
        (report(ct.PatientID, f"ZDS|{new_uid()}", **own), "No study or order"),
        (report(ct.PatientID, f18=twice.AccessionNumber), "Several studies"),
        (report(ct.PatientID, f18="*"), "No study or order"),
        (report(ct.PatientID, "OBR|2" + "|" * 17 + "NONE", "OBX|1|TX|X||Text", **own), "No study"),
        (report(ct.PatientID), "no accession, placer or filler number"),
        (report("", **own), "no ID"),
    ]:
        (answer,) = send(embedded, message)
        assert answer.msa.msa_1.value == "AE" and cause in answer.err.err_8.value

    assert code(embedded, report(ct.PatientID, f25="X", **own)) == "AA"
    assert embedded.blob_files() == before


def test_a_preliminary_and_a_final_report_find_the_study_through_their_order(embedded):
    code(embedded, order(placer := unique_number()))
    (item,) = worklist(embedded, AccessionNumber=f"A{placer}", StudyInstanceUID="")

    assert code(embedded, report(f"P{placer}", f2=placer, f25="P", f32="")) == "AA"
    assert (
        code(embedded, report(f"P{placer}", "OBX|5|ED|X||^AP^PDF^Base64^JVBE", f2=placer)) == "AA"
    )

    paths = reports(embedded, item.StudyInstanceUID)
    documents = [pydicom.dcmread(each) for each in paths]
    assert sorted(each.PreliminaryFlag for each in documents) == ["FINAL", "PRELIMINARY"]
    assert len({each.SeriesInstanceUID for each in documents}) == 1
    assert [dciodvfy_errors(each) for each in paths] == [[], []]
    assert "Left out 1 attached document" in logged(embedded, text=placer)[0]["effect"]


def test_a_refused_message_is_found_shown_and_replayed(hub):
    patient, accession, sender = unique_number(), unique_number(), f"R{unique_number()}"
    early = report(patient, "NTE|1||100%\0_sure", f18=accession)
    early.msh.msh_3 = sender
    assert code(hub, early) == "AE"

    listed = hub.cli(
        "hl7", "--sender", sender.lower(), "--outcome", "refused", "--type", "oru", "--json"
    )
    (entry,) = json.loads(listed.stdout)
    shown = hub.cli("hl7", "show", entry["id"]).stdout
    assert "\nOBX|3|TX|19005-8" in shown and "\nMSA|AE|" in shown and "No study or order" in shown
    assert logged(hub, sender=sender, text="GRÖßE") and not logged(hub, sender=sender, text="1%e")
    assert not logged(hub, sender=sender, until="2000-01-01T00:00:00Z")
    assert refusals(hub, sender) == ["No order or study has the number (OBR-18)."]
    assert hub.cli("hl7", "replay", entry["id"]).returncode == 1

    ct = stored_study(hub, PatientID=patient, AccessionNumber=accession)
    assert "Stored a final report" in hub.cli("hl7", "replay", entry["id"]).stdout
    assert len(reports(hub, ct.StudyInstanceUID)) == 1 and refusals(hub, sender) == []
    assert "--force" in hub.cli("hl7", "replay", entry["id"]).stderr
    assert hub.cli("hl7", "replay", entry["id"], "--force").returncode == 0
    assert code(hub, early) == "AA"

    outcomes = [(each["outcome"], each["is_resolved"]) for each in logged(hub, patient_id=patient)]
    assert outcomes == [("duplicate", False)] + [("applied", False)] * 2 + [("refused", True)] * 2
    wait_until(lambda: audit_entries(hub, kinds=["viewed"], patient_id=patient))


def test_the_message_log_keeps_a_message_for_its_retention_time(start_hub):
    hub = start_hub({"hl7": {"port": free_port(), "log_keep_days": 2}}, clock=0)
    code(hub, order("OLD"))
    with hub.worklist.down():
        hub.clock.step(86400)
    code(hub, order("NEW"))
    with hub.worklist.down():
        hub.clock.step(1.5 * 86400)

    wait_until(lambda: [each["patient_id"] for each in logged(hub)] == ["PNEW"])
    assert order_states(hub, PatientID="POLD") == ["scheduled"]
    (entry,) = wait_until(lambda: audit_entries(hub, kinds=["data-deleted"]))
    assert entry["detail"] == "1 HL7 message, older than `hl7.log_keep_days`."


@pytest.mark.browser
def test_the_console_searches_shows_and_replays(embedded):
    placer = unique_number()
    assert code(embedded, order(placer, "HD", msh_4="<b>NORTH</b>")) == "AE"  # before its order
    assert code(embedded, order(placer)) == "AA"

    with chromium() as browser, ConsoleTab(browser, embedded.console.url) as admin:
        admin.sign_in(TOKEN)
        admin.follow("Messages", admin.row("No order or study has the number (ORC-2)").first)
        admin.fill({"Patient ID": f"P{placer}"})
        admin.press("Search")
        expect(admin.page.locator("tbody tr")).to_have_count(1)
        admin.screenshot("hl7")
        admin.press("Message", admin.row("<b>NORTH</b>"))
        admin.expect_text(f"ORC|HD|{placer}")
        admin.expect_text("MSA|AE|")
        admin.press("Close")
        admin.press("Replay…", admin.row("refused"))
        admin.press("Replay")
        admin.expect_text("changed: it is held.")

    assert order_states(embedded, PatientID=f"P{placer}") == ["held"]
