"""These tests check that de-identification fails closed, by searching its output as plain bytes."""

import io
import zlib

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from pydicom import uid
from pydicom.valuerep import STANDARD_VR

from dimsehub.dicom.attributes import decode_attributes
from dimsehub.dicom.deidentification import Withheld
from dimsehub.dicom.elements import Element, tag_of
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.writer import encode_data_set
from dimsehub.platform.peers.outgoing import OutgoingInstance, prepare_instance
from dimsehub.settings import Peer
from dimsehub.settings.deidentification import DeidentificationProfile, DeidentificationSettings
from dimsehub_storage.dose.extraction import read_report
from tests.support import doses
from tests.support.deidentified_copies import deidentified, deidentified_bytes
from tests.support.instances import encoded, instance, vendor_instances
from tests.support.media import PLANTED, SECRET, PreparedExport, image_with_identifiers, planted_in

EXPLICIT, IMPLICIT = uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian
SITE = DeidentificationSettings(secret=SECRET)
STUDY = "1.2.826.0.1.999.1"
# For each VR, a public attribute that the basic profile keeps.
KEPT = {
    "AE": "MoveDestination", "AS": "SelectorASValue", "AT": "FrameIncrementPointer",
    "CS": "BodyPartExamined", "DA": "ExpiryDate", "DS": "KVP", "DT": "ExclusionStartDateTime",
    "FD": "DiffusionBValue", "FL": "GraphicData", "IS": "EchoNumbers", "LO": "SoftwareVersions",
    "LT": "ExtendedCodeMeaning", "OB": "ICCProfile", "OD": "DoublePointCoordinatesData",
    "OF": "VectorGridData", "OL": "LongEdgePointIndexList", "OV": "SelectorOVValue",
    "OW": "RedPaletteColorLookupTableData", "PN": "EvaluatorName", "SH": "SequenceName",
    "SL": "ReferencePixelX0", "SS": "TagAngleSecondAxis", "ST": "PartialViewDescription",
    "SV": "SelectorSVValue", "TM": "TimeOfGainCalibration", "UC": "LongCodeValue",
    "UI": "CodingSchemeUID", "UL": "TriggerSamplePosition", "UN": "SelectorUNValue",
    "UR": "CodingSchemeURL", "US": "AcquisitionMatrix", "UT": "TextValue", "UV": "SelectorUVValue",
}  # fmt: skip
PEOPLE = [
    ("", "Zzyzx^Zoe", "ascii"),
    ("ISO_IR 100", "Größling^Jürgen", "latin_1"),
    ("ISO_IR 144", "Люксембург^Роза", "iso8859_5"),
    ("ISO_IR 192", "山田^太郎", "utf_8"),
    ("ISO_IR 13", "森田^花子", "shift_jis"),
    ("GB18030", "欧阳^小东", "gb18030"),
    ("\\ISO 2022 IR 87", "山田^太郎", "iso2022_jp"),
]
CHOICES = [
    {"level": "basic"},
    {"level": "reduced"},
    {"level": "low"},
    {"retain": ["descriptors", "device", "dates", "patient", "safe-private", "dose"]},
]


def test_the_property_below_covers_every_vr():
    assert {*KEPT} == {vr.value for vr in STANDARD_VR} - {"SQ"}


@pytest.mark.parametrize("vr", KEPT)
@settings(max_examples=12, derandomize=True, deadline=None)
@given(data=st.data())
def test_what_is_planted_in_any_vr_at_any_depth_is_removed_or_withheld(vr, data):
    declared, name, own_codec = data.draw(st.sampled_from(PEOPLE))
    options = data.draw(st.sampled_from(CHOICES))
    family, given_name = name.split("^")
    texts = [name, f"{given_name} {family}", f"{family}, {given_name}".lower(), "7654321"]
    text = data.draw(st.sampled_from(texts + [STUDY] * (options.get("level") != "low")))
    codec = data.draw(st.sampled_from([own_codec, "utf_8", "utf-16-le", "utf-16-be"]))
    before = data.draw(st.sampled_from([0, 8, 70_000, (1 << 20) - 3] if "O" in vr else [0, 8]))
    value = b" " * before + text.encode(codec)
    planted = Element(vr, value + b" " * (-len(value) % 8))
    creator = {0x00290010: Element("LO", b"SIEMENS CSA HEADER")}
    inner = data.draw(
        st.sampled_from([{tag_of(KEPT[vr]): planted}, creator | {0x00291010: planted}])
    )
    sequences = st.sampled_from(["SharedFunctionalGroupsSequence", "AnatomicRegionSequence"])
    for sequence in data.draw(st.lists(sequences, max_size=5)):
        inner = {tag_of(sequence): Element("SQ", [{}, inner])}
    made = image_with_identifiers(syntax=data.draw(st.sampled_from([EXPLICIT, IMPLICIT])))
    elements = parse_data_set(encoded(made, EXPLICIT), EXPLICIT) | inner
    elements[tag_of("SpecificCharacterSet")] = Element("CS", declared.encode())
    elements[tag_of("PatientName")] = Element("PN", name.encode(own_codec))
    stored = encode_data_set(elements, made.file_meta.TransferSyntaxUID)
    assert text.encode(codec) in stored

    try:
        output = deidentified_bytes(made, stored, **options)
    except Withheld as reason:
        assert "still holds" in str(reason) and text not in str(reason)
        assert vr not in ("LO", "SH", "ST", "LT", "UT", "UC", "PN")  # text can be replaced
    else:
        assert text.encode(codec) not in output


@pytest.mark.parametrize("syntax", [EXPLICIT, uid.DeflatedExplicitVRLittleEndian])
@pytest.mark.parametrize(
    "target", [EXPLICIT, uid.JPEGLSLossless, uid.DeflatedExplicitVRLittleEndian]
)
def test_a_name_among_the_pixels_withholds_the_instance_from_a_peer(syntax, target):
    made = image_with_identifiers(
        syntax=syntax, side=256, PixelData=b"Zzyzx^Zoe ".rjust(2 << 16, b"\0")
    )
    outgoing = OutgoingInstance(
        made.SOPClassUID, "1.2", syntax, lambda: io.BytesIO(encoded(made)), 0
    )

    with pytest.raises(Withheld, match=r"PixelData \(7FE0,0010\) still holds the patient's name"):
        prepare_instance(outgoing, {(made.SOPClassUID, target)}, Peer(deidentify="basic"), SITE)


def test_the_output_is_checked_after_a_peers_own_rules():
    made = image_with_identifiers()
    peer = Peer(deidentify="basic", rules_out=[{"set": "StudyID", "to": "7654321"}])
    outgoing = OutgoingInstance(
        made.SOPClassUID, "1.2", EXPLICIT, lambda: io.BytesIO(encoded(made)), 0
    )

    with pytest.raises(Withheld, match=r"StudyID .* an ID of the patient"):
        prepare_instance(outgoing, {(made.SOPClassUID, EXPLICIT)}, peer, SITE)


def test_coincidences_and_ordinary_words_withhold_nothing():
    pixels = np.random.default_rng(1).integers(0x2C, 0x3E, 1 << 20, "u1")
    pixels[1000:1007] = np.frombuffer(b"/13254/", "u1")
    made = instance(
        side=1024,
        BitsAllocated=8,
        BitsStored=8,
        HighBit=7,
        PatientName="Head^Siemens",
        PatientID="13254",
        PixelData=pixels.tobytes(),
        BodyPartExamined="HEAD",
        Manufacturer="Siemens",
        SliceLocation="0.13254",
        AnatomicRegionSequence=[{"CodeMeaning": "Head"}],
    )

    found = deidentified(made)

    for keyword in ("PixelData", "BodyPartExamined", "Manufacturer", "AnatomicRegionSequence"):
        assert found[keyword] == made[keyword]


@pytest.mark.parametrize("level", ["basic", "low"])
def test_a_document_inside_a_report_stays_off_the_medium(level, tmp_path):
    document = zlib.compress(b"Zzyzx^Zoe 7654321").ljust(64)
    report = image_with_identifiers(
        SOPClassUID=uid.BasicTextSRStorage, PixelData=None, EncapsulatedDocument=document
    )

    made = PreparedExport(
        tmp_path, [report], deidentify={"level": level, "include_burned_in": True}
    )

    assert made.contents.volumes[0].instances == 1
    assert document not in made.to_file(tmp_path / "disc.iso").read_bytes()


@pytest.mark.parametrize("pack", [bytes, zlib.compress])
def test_a_pdf_that_names_the_patient_is_withheld_even_on_request(pack, tmp_path):
    def letter(number, text):
        document = b"%PDF-1.4\nstream\n" + pack(b"BT (%b) Tj ET" % text) + b"\nendstream"
        return image_with_identifiers(
            SOPClassUID=uid.EncapsulatedPDFStorage,
            SOPInstanceUID=f"1.2.826.0.1.999.{number}",
            PixelData=None,
            EncapsulatedDocument=document + bytes(len(document) % 2),
        )

    letters = [letter(7, b"Dear Ms Zzyzx"), letter(8, b"No finding")]
    made = PreparedExport(tmp_path, letters, deidentify={"include_burned_in": True})

    (left_out,) = made.contents.left_out
    assert left_out.sop_instance_uid.endswith(".7") and "patient's name" in left_out.reason


@pytest.mark.parametrize("level", ["basic", "reduced", "low"])
def test_the_stations_name_is_removed_wherever_it_is_repeated(level):
    made = instance(StationName="LINAC_NORTH", RadiationMachineName="TrueBeam 2", GridID="G")
    made.SoftwareVersions = "5.1 on linac north"

    found = deidentified(made, level=level)

    assert (found.RadiationMachineName, found.SoftwareVersions) == ("", "REMOVED")
    assert deidentified(made, retain=["device"]).RadiationMachineName == "TrueBeam 2"


def test_an_earlier_deidentification_method_is_kept_and_extended():
    code = {"CodeValue": "113101", "CodingSchemeDesignator": "DCM", "CodeMeaning": "Clean Pixel"}
    made = instance(
        PatientName="CASE7",
        PatientID="CASE7",
        PatientIdentityRemoved="YES",
        DeidentificationMethod=["CTP", "By hand"],
        DeidentificationMethodCodeSequence=[code],
        LongitudinalTemporalInformationModified="REMOVED",
    )

    once = deidentified(made, retain=["shifted-dates"], pseudonym="CASE7")
    twice = deidentified(once, retain=["shifted-dates"])

    for found in (once, twice):
        assert found.DeidentificationMethod[:2] == ["CTP", "By hand"]
        assert len(found.DeidentificationMethod) == 3
        codes = [each.CodeValue for each in found.DeidentificationMethodCodeSequence]
        assert codes == ["113101", "113100", "113107"]
        assert found.LongitudinalTemporalInformationModified == "REMOVED"


def test_lists_of_attributes_to_keep_and_to_remove_are_applied():
    made = image_with_identifiers(PatientAge="053Y", KVP=80, AnatomicRegionSequence=[{"KVP": 80}])
    made.private_block(0x29, "OURS", create=True).add_new(0x0C, "IS", 1000)
    keep = ["PatientAge", "(0010,0040)", "0029:OURS:0C", "StudyDescription"]

    found = deidentified(made, keep=keep, remove=["00180060"])

    assert (found.PatientAge, found.PatientSex, found.PatientIdentityRemoved) == (
        "053Y",
        "F",
        "YES",
    )
    assert [each.value for each in found if each.tag.is_private] == ["OURS", 1000]
    assert "KVP" not in str(found) and PLANTED not in str(found)
    assert 0x00291101 not in deidentified(made, level="low", remove=["0029:OURS:0C"])
    named = deidentified(made, keep=["PatientID"])
    assert (named.PatientID, named.PatientIdentityRemoved) == ("7654321", "NO")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"keep": ["PatientsAge"]}, "is not an attribute"),
        ({"keep": ["00291010"]}, "GROUP:CREATOR:ELEMENT"),
        ({"keep": ["KVP"], "remove": ["00180060"]}, "both"),
        ({"remove": ["SOPInstanceUID"]}, "`remove` must not include"),
    ],
)
def test_a_list_that_cannot_be_followed_is_refused(options, said):
    with pytest.raises(ValidationError, match=said):
        DeidentificationProfile(**options)


@pytest.mark.parametrize(
    ("description", "expected"),
    [
        ("MR Head T1 3.0 mm 512x512 B30f", "MR Head T1 3.0 mm 512x512 B30f"),
        ("Thorax ZZYZX_zoe 7654321", "Thorax"),
        ("Knee for Dr. Quill, ask Li", "Knee for , ask"),
        ("Follow-up of 13.06.2017 and 2 Jan 2016", "Follow-up of and"),
        ("Call 030 555 1234 or a@example.org", "Call or"),
        ("Zoe", "REMOVED"),
    ],
)
def test_descriptors_are_kept_without_their_identifiers(description, expected):
    made = image_with_identifiers(
        SeriesDescription=description, OperatorsName="Li^Wei", PatientComments="Tall"
    )

    found = deidentified(made, retain=["descriptors"])

    assert found.SeriesDescription == expected and "PatientComments" not in found
    assert found.DeidentificationMethodCodeSequence[1].CodeValue == "113105"


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_reduced_keeps_petsyngos_private_attributes_without_the_identifiers_in_them(syntax):
    made = image_with_identifiers(syntax=syntax)
    header = b"SV10\0tPatient=Zzyzx^Zoe\0ref=1.3.12.2.1107.5.2.19.45.2017\0bValue=1000\0"
    for group, creator, element, vr, value in [
        (0x19, "SIEMENS CT VA0  COAD", 0x92, "DS", "1.5"),
        (0x19, "SIEMENS CT EXAM APP SHARED", 0x05, "UI", "1.2.3.4"),
        (0x29, "SIEMENS CSA HEADER", 0x10, "OB", header.ljust(80, b"\0")),
        (0x71, "SIEMENS MED PT", 0x22, "DT", "20170613101500"),
        (0x71, "SIEMENS MED PT MU MAP", 0x02, "UI", made.SeriesInstanceUID),
    ]:
        made.private_block(group, creator, create=True).add_new(element, vr, value)

    data, found = deidentified_bytes(made, level="reduced"), deidentified(made, level="reduced")

    assert planted_in(data) == [b"20170613"] and b"20170613101500" in data
    assert b"1.5 " in data and b"APP SHARED" not in data and b"1.3.12" not in data
    assert b"SV10\0tPatient=XXXXXXXXX\0ref=" + b"X" * 28 + b"\0bValue=1000" in data
    assert data.count(found.SeriesInstanceUID.encode()) == 2
    assert b"SIEMENS" not in deidentified_bytes(made, level="high")


def test_a_dose_report_keeps_its_numbers_and_loses_its_people():
    event = doses.irradiation(2e-4, "1.2.826.0.1.999.5", f"Coro {PLANTED}", seconds=3)
    event["ContentSequence"] += [
        doses.item("PNAME", 113870, PersonName="Quill^Ada"),
        doses.item("TEXT", 121106, TextValue="The daughter of the mayor"),
        doses.item("DATETIME", 111526, DateTime="20170613101500"),
    ]
    age = doses.number(121033, 53, "a")
    born = doses.item("DATE", 121031, Date="19640229")
    made = doses.report(doses.total_dap(3e-4), event, age, born, PatientName=f"{PLANTED}^Zoe")

    data = deidentified_bytes(made, retain=["dose"])

    dose = read_report(decode_attributes(data, EXPLICIT))
    assert dose.totals == {"dap_gy_cm2": 3, "fluoro_time_s": 3}
    assert [(each.protocol, each.amounts["dap_gy_cm2"]) for each in dose.events] == [("Coro", 2)]
    assert not planted_in(data) + planted_in(data, ["Quill", "mayor", "121033"])
    assert b"113104" in data and b"113104" not in deidentified_bytes(instance(), retain=["dose"])
    more = deidentified_bytes(made, retain=["dose", "patient", "dates"])
    assert b"121033" in more and planted_in(more) == [b"20170613"]
    assert "ContentSequence" not in deidentified(made)


def test_vendors_files_are_not_withheld_and_their_doses_stay():
    for made in map(pydicom.dcmread, vendor_instances()):
        deidentified_bytes(made, level="reduced", include_burned_in=True)
        if "Dose" in made.SOPClassUID.name:
            syntax, data = (
                made.file_meta.TransferSyntaxUID,
                deidentified_bytes(made, retain=["dose"]),
            )
            before, after = (
                read_report(decode_attributes(d, syntax)) for d in (encoded(made), data)
            )
            assert (after.totals, after.event_count) == (before.totals, before.event_count)
