"""These tests cover HL7 as sites send it: lists, nulls, time zones, overrides and enhanced mode."""

import time
import tomllib
from pathlib import Path

import pytest
from hl7apy.parser import parse_message
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from dimsehub.contracts.calls.worklist import ImportOrdersRequest, OrderFile
from dimsehub.settings import Hl7Sender, Hl7Settings
from dimsehub_worklist.files.formats import read_files
from dimsehub_worklist.hl7v2.acknowledgements import acknowledgements
from dimsehub_worklist.hl7v2.adt import read_adt
from dimsehub_worklist.hl7v2.messages import Message
from dimsehub_worklist.hl7v2.order_mapping import read_orders
from dimsehub_worklist.orders.drafts import ErrorCode, InvalidOrder
from tests.support.hl7_samples import ORM, code
from tests.support.workflow import DATE, STATION, TIME, message, orm, segment

DOCS = Path(__file__).parents[2] / "docs"

COMMENTS = "RequestedProcedureComments"
LINE_ENDS = st.sampled_from(["\r", "\n", "\r\n", "\n\r", "\r\r\n", "\n\n"])


def orders(text, **sender):
    batches = read_orders(Message.read(text.encode()), Hl7Sender(**sender))
    return [draft.attributes for batch in batches for draft in batch.drafts]


def order(text, **sender):
    (found,) = orders(text, **sender)
    return found


def news(event, *segments, **sender):
    text = message(*segments, kind=f"ADT^{event}")
    return read_adt(Message.read(text.encode()), Hl7Sender(**sender))


def imported(text, **settings):
    request = ImportOrdersRequest(files=[OrderFile(name="in.hl7", content=text.encode())])
    batches, notes = read_files(request, Hl7Settings(**settings))
    return [draft.attributes for batch in batches for draft in batch.drafts], notes


@pytest.fixture
def hub_in_new_york(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/New_York")
        time.tzset()
        yield
    time.tzset()


def test_the_medical_record_number_is_the_patient_id_and_the_others_keep_issuer_and_type():
    found = order(orm("1", patient="999-11-2222^^^SSA^SS~105^^^NORTH^MR"))

    assert (found["PatientID"], found["IssuerOfPatientID"]) == ("105", "NORTH")
    assert found["OtherPatientIDs"] == "999-11-2222"
    assert found["OtherPatientIDsSequence"] == [
        {
            "PatientID": "999-11-2222",
            "IssuerOfPatientID": "SSA",
            "TypeOfPatientID": "TEXT",
            "IssuerOfPatientIDQualifiersSequence": [{"IdentifierTypeCode": "SS"}],
        }
    ]


@pytest.mark.parametrize(
    ("sent", "sender", "expected"),
    [
        ("1^^^SOUTH^MR~2^^^NORTH^PI", {}, ("1", "SOUTH")),
        ("1^^^SOUTH^MR~2^^^NORTH^PI", {"issuers": ["NORTH"]}, ("2", "NORTH")),
        ("9^^^^SS~2^^^^MRN", {"issuer": "NORTH", "issuers": ["NORTH"]}, ("2", "NORTH")),
        ("9^^^^SS", {"issuer": "NORTH"}, ("9", None)),
        ("1^^^SOUTH", {"issuer": "NORTH"}, ("1", "SOUTH")),
        ("1^^^N", {"values": {"IssuerOfPatientID": {"N": "NORTH"}}}, ("1", "NORTH")),
        ('~""^^^STATE^MR~7^^^""&1.2.3&ISO^PI', {}, ("7", "1.2.3")),
        ("9^^^SSA^SS~2^^^NORTH^MR", {"fields": {"PatientID": "PID-3"}}, ("9", "SSA")),
        ("1^^^X", {"fields": {"IssuerOfPatientID": "MSH-4"}}, ("1", "RAD")),
    ],
)
def test_the_right_identifier_is_chosen_as_the_patient_id(sent, sender, expected):
    found = order(orm("1", patient=sent), **sender)
    values = news("A08", f"PID|||{sent}", **sender).values

    for each in (found, values):
        assert (each["PatientID"], each.get("IssuerOfPatientID")) == expected


@pytest.mark.parametrize(
    ("sent", "name", "others"),
    [
        ("Ace^Al^^^^^A~Doe^Jane^^^^^L", "Doe^Jane", "Ace^Al"),
        ("Born^Jane^^^^^M~Doe^Jane", "Doe^Jane", "Born^Jane"),
        ("Doe^J~Doe^Jane^^^^^L", "Doe^Jane", "Doe^J"),
        ("Ace^Al^^^^^A", "Ace^Al", None),
        ("山^太^^^^^A^I~Doe^Jane^^^^^L", "Doe^Jane", "山^太"),
        ('""~Doe^""^Q', "Doe^^Q", None),
        ('""^Jane', "^Jane", None),
    ],
)
def test_the_legal_name_comes_before_an_alias(sent, name, others):
    found = order(orm("1", name=sent))

    assert (found["PatientName"], found.get("OtherPatientNames")) == (name, others)


def test_every_repetition_counts_in_the_other_lists():
    found = order(
        message(
            segment("PID", f3="1", f5="A^B", f11="~1 High St^^Leeds"),
            segment("PV1", f8="~7^Ref^Rita"),
            "AL1|1||^Iodine~^Latex",
            segment("ORC", f1="NW", f2="1", f7="1^once~^^^202601021015^^S"),
            segment("OBR", f13="Stent~Asthma", f24="CT", f31="R05^Cough^I10~R50^Fever^I10"),
        )
    )

    assert found["PatientAddress"] == "1 High St, Leeds"
    assert found["ReferringPhysicianName"] == "Ref^Rita"
    assert (found["Allergies"], found["MedicalAlerts"]) == ("Iodine\\Latex", "Stent\\Asthma")
    assert (found[TIME], found["RequestedProcedurePriority"]) == ("101500", "STAT")
    assert found["ReasonForTheRequestedProcedure"] == "Cough; Fever"
    assert len(found["ReasonForRequestedProcedureCodeSequence"]) == 2


@pytest.mark.parametrize("event", ["A18", "A34", "A40", "A47"])
def test_a_merge_names_every_id_of_mrg_1(event):
    mrg = segment("MRG", f1='990022^^^STATE^NN~""~OLD^^^^PI', f7="Ace^^^^^^A~Doe^J^^^^^L")

    found = news(event, "PID|||9^^^SSA^SS~NEW^^^^MR||Roe^Rita", mrg, issuer="NORTH")

    assert found.merged == [("990022", "STATE"), ("OLD", "NORTH")]
    assert found.identifiers == [("NEW", "NORTH", "MR"), ("9", "SSA", "SS")]
    assert (found.prior_name, found.trigger) == ("Doe^J", event)


@pytest.mark.parametrize("event", ["A01", "A02", "A03", "A04", "A08", "A31"])
def test_an_update_merges_nobody(event):
    found = news(event, 'PID|||1||Roe^Rita||""|F', "MRG|2")

    assert (found.merged, found.trigger) == ([], event)
    assert {k: found.values[k] for k in ("PatientBirthDate", "PatientSex")} == {
        "PatientBirthDate": "",
        "PatientSex": "F",
    }


def test_a_merge_reads_the_prior_id_of_the_same_kind_as_the_patient_id():
    segments = "PID||E2|I2||Roe", "MRG|I1|||E1"

    found = news("A18", *segments, fields={"PatientID": "PID-2"})

    assert (found.values["PatientID"], found.merged) == ("E2", [("E1", "")])
    with pytest.raises(InvalidOrder, match="MRG-1"):
        news("A40", segments[0], 'MRG|""')
    with pytest.raises(InvalidOrder, match="several patients"):
        news("A40", *segments, "PID|||I3||Poe", "MRG|I4")


def test_a_null_in_any_position_is_never_stored_as_text():
    lines, tried = ORM.rstrip("\r").split("\r"), 0
    for row in range(1, len(lines)):
        fields = lines[row].split("|")
        for field in range(1, len(fields)):
            components = [*fields[field].split("^"), "", ""]
            for place in range(len(components)):
                for null in ('""', '""&""', '""~""'):
                    value = "^".join([*components[:place], null, *components[place + 1 :]])
                    value = f'""~{fields[field]}~^""' if "~" in null else value
                    line = "|".join([*fields[:field], value, *fields[field + 1 :]])
                    try:
                        found = order("\r".join([*lines[:row], line, *lines[row + 1 :]]))
                    except InvalidOrder as error:
                        assert "ORC-1" in str(error), line
                    else:
                        tried += 1
                        assert '"' not in repr(found), line
    assert tried > 500


def test_a_null_gives_way_to_a_value_in_a_later_field():
    text = message(
        "PID|||1||A",
        segment("ORC", f1="NW", f2='""', f7='^^^""'),
        segment("OBR", f2="P7", f7="20260102"),
    )

    found = order(text)

    assert (found["PlacerOrderNumberImagingServiceRequest"], found[DATE]) == ("P7", "20260102")


@pytest.mark.usefixtures("hub_in_new_york")
@pytest.mark.parametrize(
    ("sent", "zone", "expected"),
    [
        ("20300105140000+0100", None, ("20300105", "080000")),
        ("203007051400+0100", "Asia/Tokyo", ("20300705", "090000")),
        ("203001050200+0530", None, ("20300104", "153000")),
        ("20300105140000.25-0800", None, ("20300105", "170000")),
        ("203001051400", None, ("20300105", "140000")),
        ("203003201400", "Europe/Berlin", ("20300320", "090000")),  # only one has summer time
        ("20300105+1400", "Asia/Tokyo", ("20300105", "")),
    ],
)
def test_a_start_is_converted_to_the_hubs_time_zone(sent, zone, expected):
    found = order(orm("1", start=sent), time_zone=zone)

    assert (found[DATE], found[TIME]) == expected


@pytest.mark.usefixtures("hub_in_new_york")
def test_a_birth_date_is_not_converted_and_an_impossible_offset_is_refused():
    assert news("A08", "PID|||1||A||197002030030+0100").values["PatientBirthDate"] == "19700203"
    with pytest.raises(InvalidOrder, match="ORC-7"):
        order(orm("1", start="203001051400+9900"))


@pytest.mark.parametrize(
    ("section", "modality"),
    [("NMR", "MR"), ("RAD", "DX"), ("nms", "NM"), ("OUS", "US"), ("PT", "PT")],
)
def test_a_service_section_becomes_a_modality(section, modality):
    assert order(orm("1").replace("|CT\r", f"|{section}\r"))["Modality"] == modality


def test_the_example_in_the_manual_overrides_fields_and_maps_values():
    example = (DOCS / "guides/hl7.md").read_text().split("```toml")[2].split("```")[0]
    settings = Hl7Settings(**tomllib.loads(example)["hl7"])
    text = message(
        segment("PID", f3="5", f5="A^B", f8="2", f11="1 High St"),
        "ORC|NW|P1",
        segment("OBR", f2="ACC7", f18="junk", f21="ROOM2", f24="RAD"),
    )

    (found,), _ = imported(
        text.replace("RIS|RAD", "oldris|NORTH"), **settings.model_dump(exclude_unset=True)
    )
    (default_charset,), _ = imported(text, **settings.model_dump(exclude_unset=True))

    keywords = ("AccessionNumber", STATION, "Modality", "PatientSex", "IssuerOfPatientID")
    assert [found[k] for k in keywords] == ["ACC7", "ROOM2", "CR", "F", "NORTH"]
    assert "PatientAddress" not in found
    assert [default_charset.get(k) for k in keywords] == ["junk", None, "DX", "", None]
    assert settings.sender("OLDRIS", "NORTH").issuers == ["NORTH", "SOUTH"]


def test_overrides_replace_names_dates_and_codes_without_falling_back_to_the_usual_field():
    fields = {"ReferringPhysicianName": "PV1-7", DATE: "ZSC-1", "AccessionNumber": "OBR-3"}
    fields |= {"RequestedProcedureCodeSequence": "ZSC-2.2", "PatientComments": "ZSC-3"}
    text = (
        orm("1").replace("\rORC", "\rPV1|||||||3^Att^Ann\rORC") + "ZSC|202705060708|x^C^Chest^L|a~b"
    )

    found = order(text, fields=fields)

    assert found["ReferringPhysicianName"] == "Att^Ann"
    assert (found[DATE], found[TIME]) == ("20270506", "070800")
    assert found["RequestedProcedureCodeSequence"] == [code("C", "L", "Chest")]
    assert found["PatientComments"] == "a\r\nb" and "AccessionNumber" not in found


def test_a_study_uid_stays_with_the_order_that_the_overridden_number_names():
    def group(number):
        return "ORC|NW", segment("OBR", f2=number, f18="same", f24="CT")

    text = message("PID|||1||A", *group("A1"), *group("A2"), "ZDS|1.2.3")

    found = orders(text, fields={"AccessionNumber": "OBR-2"})

    assert [each.get("StudyInstanceUID") for each in found] == [None, "1.2.3"]


@pytest.mark.parametrize(
    ("sender", "cause"),
    [
        ({"fields": {"AccessionNumber": "OBR2"}}, "not an HL7 field"),
        ({"fields": {"AccesionNumber": "OBR-2"}}, "DICOM keyword"),
        ({"fields": {"PixelData": "OBX-5"}}, "neither text nor a code"),
        ({"values": {"Modality": {"RAD": "x-ray"}}}, "not a valid Modality"),
        ({"time_zone": "Berlin"}, "not a known time zone"),
        ({"ignore": ["ADT-A05"]}, "not a message type"),
    ],
)
def test_a_wrong_sender_setting_is_explained(sender, cause):
    with pytest.raises(ValidationError, match=cause):
        Hl7Sender(**sender)


@given(st.lists(LINE_ENDS, min_size=24, max_size=24), st.sampled_from(["\r", " \n", "\r\n"]))
def test_any_mix_of_line_ends_gives_the_same_orders(ends, in_note):
    note = ["Asthma & COPD.", "MRI", "BTS guideline", "Allergic to iodine contrast."]
    lines = [*orm("1").split("\r")[:-1], f"NTE|1||{in_note.join(note)}", "ZDS|1.2.3"]
    batch = ["FHS|^~\\&", "BHS|^~\\&", *lines, *lines[:-1], "BTS|2", "FTS|1"]

    on_the_wire = order("".join(map(str.__add__, lines, ends)))
    in_a_file, notes = imported("".join(map(str.__add__, batch, ends)))

    assert on_the_wire[COMMENTS] == "\r\n".join(note) and notes == []
    assert on_the_wire["StudyInstanceUID"] == "1.2.3"
    assert in_a_file[0] == on_the_wire and in_a_file[1][COMMENTS] == on_the_wire[COMMENTS]


def test_a_notes_last_line_may_look_like_a_segment_but_an_id_may_not_be_broken():
    assert order(orm("1") + "NTE|1||No\nMRI|RE\r")[COMMENTS] == "No\r\nMRI"
    with pytest.raises(InvalidOrder, match="PID-3: The value has a line break"):
        order(orm("1", patient="12\n34567"))


def test_a_file_says_what_it_leaves_out_and_that_its_count_is_wrong():
    training = orm("2").replace("|P|", "|T|")
    text = "BHS|^~\\&\r" + orm("1") + training + message("SCH|1", kind="SIU^S12") + "BTS|4\r"

    found, notes = imported(text, senders=[{"ignore": ["SIU"]}])

    assert [each["AccessionNumber"] for each in found] == ["A1"]
    for note, words in zip(notes, ("MSH-11 is 'T'", "ignore", "BTS-1 says 4"), strict=True):
        assert words in note
    with pytest.raises(InvalidOrder, match=r"message 3: MSH-9: SIU\^S12 is not an order"):
        imported(text)


@pytest.mark.parametrize(
    ("asked", "success", "bad_value", "bad_type", "outage"),
    [
        ("|", "AA", "AE", "AR", "AR"),
        ("AL|AL", "CA AA", "CA AE", "CR", "CE"),
        ("AL|NE", "CA", "CE", "CR", "CE"),
        ("AL|", "CA", "CE", "CR", "CE"),
        ("AL|ER", "CA", "CA AE", "CR", "CE"),
        ("AL|SU", "CA AA", "CE", "CR", "CE"),
        ("NE|AL", "AA", "AE", "AR", "AR"),
        ("ER|ER", "", "AE", "CR", "CE"),
        ("SU|NE", "CA", "", "", ""),
        ("NE|NE", "", "", "", ""),
    ],
)
def test_acknowledgements_follow_msh_15_and_16(asked, success, bad_value, bad_type, outage):
    theirs = Message.read(orm("1", version=f"2.5.1|||{asked}").encode())

    def codes(error_code, **sender):
        sent = acknowledgements(
            theirs, Hl7Sender(**sender), error_code and InvalidOrder("No.", error_code)
        )
        parsed = [parse_message(each.decode()) for each in sent]
        assert all(each.validate() for each in parsed)
        return " ".join(each.msa.msa_1.value for each in parsed)

    faults = (None, ErrorCode.VALUE, ErrorCode.MESSAGE_TYPE, ErrorCode.INTERNAL)
    assert [codes(each) for each in faults] == [success, bad_value, bad_type, outage]
    assert codes(None, original_acknowledgements=True) == "AA"


def test_a_refused_message_that_could_not_be_logged_gets_no_commit_accept():
    theirs = Message.read(orm("1", version="2.5.1|||AL|AL").encode())

    (only,) = acknowledgements(theirs, Hl7Sender(), InvalidOrder("No."), is_logged=False)

    assert b"\rMSA|CE|" in only
