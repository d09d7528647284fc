"""These tests map HL7 orders to DICOM attributes, after IHE RAD TF-2 4.4 and its Appendix B."""

from contextlib import suppress

import pytest
from hl7apy.parser import parse_message
from hypothesis import given
from hypothesis import strategies as st

from dimsehub_worklist.hl7v2.messages import Message, build_ack, encode_field
from dimsehub_worklist.hl7v2.order_mapping import read_orders
from dimsehub_worklist.orders.drafts import Intent, InvalidOrder
from tests.support.hl7_samples import ORM, PID, code
from tests.support.order_files import read
from tests.support.workflow import DATE, STATION, STEP_ID, TIME, message, orm, segment


def drafts(text, encoding="utf_8", **options):
    batches = read_orders(Message.read(text.encode(encoding), **options))
    return [draft.attributes for batch in batches for draft in batch.drafts]


def test_an_orm_is_mapped_to_dicom_attributes():
    (found,) = drafts(ORM)

    assert {keyword: value for keyword, value in found.items() if value} == {
        "PatientID": "P1",
        "IssuerOfPatientID": "HOSP",
        "IssuerOfPatientIDQualifiersSequence": [{"IdentifierTypeCode": "MR"}],
        "OtherPatientIDs": "X9",
        "OtherPatientIDsSequence": [
            {"PatientID": "X9", "IssuerOfPatientID": "OLD", "TypeOfPatientID": "TEXT"}
        ],
        "PatientName": "Doe^Jane^Q^Dr^Jr",
        "PatientBirthDate": "19700203",
        "PatientSex": "F",
        "PatientWeight": "69.853",
        "PatientSize": "1.72",
        "PregnancyStatus": "3",
        "Allergies": "Iodine\\LATEX",
        "MedicalAlerts": "Pacemaker",
        "CurrentPatientLocation": "ICU^4^B",
        "AdmissionID": "V1",
        "IssuerOfAdmissionID": "HOSP",
        "ReferringPhysicianName": "Ref^Rita",
        "RequestingPhysician": "Req^Ray",
        "PlacerOrderNumberImagingServiceRequest": "PL1",
        "OrderPlacerIdentifierSequence": [{"LocalNamespaceEntityID": "HIS"}],
        "FillerOrderNumberImagingServiceRequest": "FL1",
        "OrderFillerIdentifierSequence": [{"LocalNamespaceEntityID": "RIS"}],
        "AccessionNumber": "A1",
        "StudyInstanceUID": "1.2.3",
        "RequestedProcedureID": "RP1",
        "RequestedProcedureDescription": "XR chest",
        "RequestedProcedureCodeSequence": [code("71045", "C4", "XR chest")],
        "RequestedProcedurePriority": "STAT",
        "RequestedProcedureComments": "One\r\ntwo",
        "ReasonForTheRequestedProcedure": "Cough",
        "Modality": "CR",
        STEP_ID: "S1",
        DATE: "20260102",
        TIME: "101500",
        "ScheduledProcedureStepDescription": "Chest PA",
        "ScheduledProtocolCodeSequence": [code("X1", "99RIS", "Chest PA")],
        "ScheduledPerformingPhysicianName": "Tech^Tom",
    }


def test_an_omi_has_a_scheduled_step_for_each_id_and_a_protocol_for_each_ipc():
    def ipc(step, modality, protocol):
        return f"IPC|A2^RIS|RP2|1.2.4|{step}|{modality}|{protocol}^Scan^L|Room 1|EAST|PET1~PET2"

    timing = segment("TQ1", f7="202601030800", f9="A")
    steps = ipc("S1", "CT", "C1"), ipc("S1", "CT", "C2"), ipc("S2", "PT", "P1")

    ct, pet = drafts(message(PID, "ORC|NW|PL2", timing, "OBR|1", *steps, kind="OMI^O23^OMI_O23"))

    assert ct["ScheduledProtocolCodeSequence"] == [code("C1", "L", "Scan"), code("C2", "L", "Scan")]
    keywords = ("AccessionNumber", "RequestedProcedureID", "StudyInstanceUID", STEP_ID, "Modality")
    assert [pet[keyword] for keyword in keywords] == ["A2", "RP2", "1.2.4", "S2", "PT"]
    assert (pet[STATION], pet[TIME], pet["RequestedProcedurePriority"]) == (
        "PET1\\PET2",
        "080000",
        "HIGH",
    )


def test_an_omg_may_place_and_cancel_and_one_zds_serves_only_its_procedure():
    def group(control, accession, step):
        return f"ORC|{control}|{accession}", segment("OBR", f18=accession, f20=step, f24="US")

    groups = (
        *group("CA", "A0", ""),
        *group("NW", "A1", "1"),
        *group("NW", "A2", "1"),
        *group("NW", "A2", "2"),
    )
    text = message(PID, *groups, "ZDS|1.2.5", kind="OMG^O19")

    assert [each.intent for each in read_orders(Message.read(text.encode()))] == [
        Intent.REPORT,
        Intent.PLACE,
    ]
    assert [each.get("StudyInstanceUID") for each in drafts(text)] == [None, None, "1.2.5", "1.2.5"]


@pytest.mark.parametrize(
    ("charset", "encoding", "sent", "name"),
    [
        ("", "utf_8", "Müller", None),
        ("", "latin_1", "Müller", None),
        ("8859/2", "iso8859_2", "Wałęsa", None),
        ("8859/5", "iso8859_5", "Иванов", None),
        ("8859/15", "iso8859_15", "Œuvre", None),
        ("UNICODE UTF-8", "utf_8", "Nguyễn", None),
        ("UNICODE UTF-8", "utf_8", "M\\XC3BC\\ller", "Müller"),
        ("GB 18030-2000", "gb18030", "王^東", None),  # 東 ends in the byte of |
        ("~ISO IR87", "iso2022_jp", "日本^太郎^^^^^L^I~Nihon^Taro^^^^^L^A", "Nihon^Taro=日本^太郎"),
    ],
)
def test_the_character_set_in_msh_18_is_used(charset, encoding, sent, name):
    assert drafts(orm("1", name=sent, charset=charset), encoding)[0]["PatientName"] == (
        name or sent
    )


def test_a_setting_gives_the_character_set_of_a_sender_that_names_none():
    assert (
        drafts(orm("1", name="Иванов"), "cp1251", default_charset="windows-1251")[0]["PatientName"]
        == "Иванов"
    )


def test_other_separators_a_null_and_a_second_patient_are_read():
    other = orm("1", name="A^B").replace("|", "#").replace("^", "$")
    assert drafts(other)[0]["PatientName"] == "A^B"
    assert drafts(ORM.replace("Pacemaker", '""'))[0]["MedicalAlerts"] == ""
    with pytest.raises(InvalidOrder, match="several PID"):
        drafts(orm("1") + orm("2"))


@pytest.mark.parametrize("encoding", ["utf_8", "utf_8_sig", "utf_16"])
@pytest.mark.parametrize(
    "form", ["{}{}", "FHS|^~\\&\rBHS|^~\\&\r{}\r{}BTS|2\r", "\x0b{}\x1c\r\x0b{}\x1c\r"]
)
def test_a_file_of_several_messages_is_read(form, encoding):
    text = form.format(orm("1", name="Müller"), orm("2")).replace("\r", "\r\n")

    assert [each["PatientName"] for each in read(text.encode(encoding))] == [
        "Müller",
        "Phantom^Water",
    ]


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1))
def test_what_we_escape_is_read_back(text):
    assert (
        Message.read(message(f"NTE|1||{encode_field(text)}").encode()).first("NTE").get(3) == text
    )


@given(st.integers(0, len(ORM)), st.text('|^~\\&\r"X0é', max_size=4), st.integers(0, 9))
def test_a_damaged_message_is_read_or_refused_and_always_acknowledged(at, junk, cut):
    data, header, problem = (ORM[:at] + junk + ORM[at + cut :]).encode(), None, None
    with suppress(InvalidOrder):
        header = Message.read_header(data)
    try:
        read_orders(Message.read(data))
    except InvalidOrder as error:
        problem = error

    answer = build_ack(header, "AE", problem).decode("latin_1").split("\r")

    assert [line[:3] for line in answer] == ["MSH", "MSA", *["ERR"] * bool(problem), ""]


@pytest.mark.parametrize("version", ["2.3.1", "2.5.1"])
def test_an_acknowledgement_is_valid(version):
    theirs = Message.read(orm("1", version=version, control_id="C7").encode())

    answer = build_ack(theirs, "AE", InvalidOrder("PID-5: a|b", field="PID-5")).decode()

    parsed = parse_message(answer)
    assert parsed.validate()
    assert (parsed.msh.msh_3.value, parsed.msh.msh_5.value, parsed.msa.msa_2.value) == (
        "HUB",
        "RIS",
        "C7",
    )
