"""These tests check de-identification against PS3.15 Table E.1-1 and the devices' statements."""

import io
import re
import struct
from datetime import date

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate

from dimsehub.dicom.deidentification import Deidentifier, Withheld
from dimsehub.errors import UsageError
from dimsehub.settings.deidentification import DeidentificationProfile
from tests.support.deidentified_copies import deidentified, deidentified_bytes
from tests.support.instances import (
    PYDICOM_FILES,
    dataset,
    encoded,
    instance,
    vendor_instances,
)
from tests.support.media import (
    PLANTED,
    PreparedExport,
    dciodvfy_errors,
    files_in,
    image_with_identifiers,
    planted_in,
)

SYNTAXES = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian]


@pytest.mark.parametrize("syntax", SYNTAXES)
@pytest.mark.parametrize("level", ["basic", "high"])
def test_no_planted_identifier_is_left(level, syntax):
    made = image_with_identifiers(syntax=syntax)

    assert len(planted_in(encoded(made))) == 5
    assert planted_in(deidentified_bytes(made, level=level)) == []
    assert deidentified(made, level=level).PixelData == made.PixelData


@given(
    st.lists(
        st.sampled_from(["SharedFunctionalGroupsSequence", "AnatomicRegionSequence"]), max_size=8
    ),
    st.sampled_from(["OperatorsName", "OtherPatientIDs", "InstitutionAddress", "ImageComments"]),
    st.sampled_from(SYNTAXES),
)
def test_identifiers_are_removed_at_any_depth(sequences, keyword, syntax):
    values = {keyword: PLANTED, "KVP": 77}
    for sequence in sequences:
        values = {sequence: [{}, values]}

    found = deidentified(instance(syntax, **values))

    assert PLANTED not in str(found)
    assert [e.value for e in found.iterall() if e.keyword == "KVP"] == [77]


def test_a_sequence_sent_as_unknown_is_cleaned_too():
    item = encoded(dataset(OperatorsName=PLANTED), uid.ImplicitVRLittleEndian)
    item = struct.pack("<HHL", 0xFFFE, 0xE000, len(item)) + item
    made = instance(PixelData=None)
    data = encoded(made) + struct.pack("<HH2sHL", 0x5200, 0x9229, b"UN", 0, len(item)) + item

    assert planted_in(data) and not planted_in(deidentified_bytes(made, data))


def test_the_basic_profile_empties_removes_and_records():
    found = deidentified(
        image_with_identifiers(PatientAge="053Y", PatientWeight=60, ContentDate="20170613")
    )

    assert [found[k].is_empty for k in ("PatientBirthDate", "StudyDate", "PatientSex")] == [
        True
    ] * 3
    assert not {"PatientAge", "PatientWeight", "StudyDescription"} & {*found.dir()}
    assert (found.Modality, found.SOPClassUID) == ("CT", uid.CTImageStorage)
    assert found.PatientIdentityRemoved == "YES" and "basic" in found.DeidentificationMethod
    assert [each.CodeValue for each in found.DeidentificationMethodCodeSequence] == ["113100"]
    assert found.LongitudinalTemporalInformationModified == "REMOVED"


@pytest.mark.parametrize(
    ("option", "keyword", "code"),
    [
        ("uids", "SOPInstanceUID", "113110"),
        ("device", "StationName", "113109"),
        ("institution", "InstitutionName", "113112"),
        ("patient", "PatientSex", "113108"),
        ("dates", "StudyDate", "113106"),
    ],
)
def test_each_option_retains_only_its_own_attributes(option, keyword, code):
    made = image_with_identifiers()
    kept = {"SOPInstanceUID", "StationName", "InstitutionName", "PatientSex", "StudyDate"}

    found = deidentified(made, retain=[option])

    assert {k for k in kept | {"PatientBirthDate"} if found.get(k) == made.get(k)} == {keyword}
    assert found.DeidentificationMethodCodeSequence[1].CodeValue == code


def test_shifted_dates_keep_their_intervals_for_one_patient():
    made = [
        image_with_identifiers(StudyDate=day, AcquisitionDateTime=f"{day}1015")
        for day in ("20170613", "20180101")
    ]

    first, second = (deidentified(each, retain=["shifted-dates"]) for each in made)

    assert (date.fromisoformat(second.StudyDate) - date.fromisoformat(first.StudyDate)).days == 202
    assert first.AcquisitionDateTime == f"{first.StudyDate}1015" != made[0].AcquisitionDateTime
    assert first.LongitudinalTemporalInformationModified == "MODIFIED"


def test_safe_private_attributes_stay_on_request():
    made = image_with_identifiers()
    block = made.private_block(0x7053, "Philips PET Private Group", create=True)
    block.add_new(0, "DS", "0.5")
    block.add_new(3, "ST", PLANTED)

    found = deidentified(made, retain=["safe-private"])

    assert [e.value for e in found if e.tag.is_private] == ["Philips PET Private Group", 0.5]


def test_the_devices_three_levels_of_deidentification_are_reproduced():
    made = image_with_identifiers(ManufacturerModelName="Model")

    low, reduced, high = (deidentified(made, level=level) for level in ("low", "reduced", "high"))

    assert [PLANTED in str(each.PatientName) for each in (low, reduced, high)] == [False] * 3
    assert [each.StudyDate for each in (low, reduced, high)] == ["20170613", "20170613", ""]
    assert [each.PatientSex for each in (reduced, high)] == ["F", ""]
    assert [0x00291001 in each for each in (low, reduced, high)] == [True, False, False]
    assert ["SourceImageSequence" in each for each in (low, reduced, high)] == [True, True, False]
    assert low.PatientIdentityRemoved == "NO" and "not anonymous" in low.DeidentificationMethod


def test_uids_and_pseudonyms_follow_the_secret():
    image, source = (
        image_with_identifiers(),
        image_with_identifiers(SOPInstanceUID="1.2.826.0.1.999.4"),
    )
    other_patient = image_with_identifiers(IssuerOfPatientID="ELSEWHERE")

    found, again, other_site = (
        deidentified(image),
        deidentified(source),
        deidentified(image, secret="x" * 16),
    )

    assert found.SourceImageSequence[0].ReferencedSOPInstanceUID == again.SOPInstanceUID
    assert (found.StudyInstanceUID, found.PatientID) == (again.StudyInstanceUID, again.PatientID)
    assert found.SOPInstanceUID.is_valid and found.SOPInstanceUID != other_site.SOPInstanceUID
    assert len({found.PatientID, other_site.PatientID, deidentified(other_patient).PatientID}) == 3


def test_a_pseudonym_may_be_in_any_script():
    found = deidentified(image_with_identifiers(), pseudonym="試験 7")

    assert (found.PatientName, found.PatientID) == ("試験 7", "試験 7")


def test_nothing_is_sent_without_a_secret():
    with pytest.raises(UsageError, match=r"deidentification\.secret"):
        Deidentifier(DeidentificationProfile(), None)


@pytest.mark.parametrize(
    "values",
    [
        {"BurnedInAnnotation": "YES"},
        {"SOPClassUID": uid.SecondaryCaptureImageStorage},
        {"SOPClassUID": uid.MultiFrameTrueColorSecondaryCaptureImageStorage},
        {"SOPClassUID": uid.UltrasoundMultiFrameImageStorage},
        {"SOPClassUID": uid.EnhancedUSVolumeStorage},
        {"SOPClassUID": uid.EncapsulatedPDFStorage},
        {"SOPClassUID": "1.3.12.2.1107.5.9.1"},
    ],
)
def test_an_image_that_may_show_text_is_sent_only_on_request(values):
    with pytest.raises(Withheld, match="Left out, since"):
        deidentified(image_with_identifiers(**values))

    assert not planted_in(
        deidentified_bytes(image_with_identifiers(**values), include_burned_in=True)
    )


def test_a_comment_inside_a_jpeg_is_removed_and_its_pixels_stay():
    Image.effect_noise((8, 8), 50).save(jpeg := io.BytesIO(), "JPEG", comment=PLANTED)
    bits = {"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7}
    made = image_with_identifiers(
        syntax=uid.JPEGBaseline8Bit, PixelData=encapsulate([jpeg.getvalue()]), **bits
    )
    made["PixelData"].is_undefined_length = True

    assert not planted_in(deidentified_bytes(made))
    assert (deidentified(made).pixel_array == made.pixel_array).all()


@pytest.mark.parametrize("level", ["basic", "high", "reduced"])
def test_a_deidentified_medium_holds_no_identifier(level, tmp_path):
    images = [
        image_with_identifiers(),
        image_with_identifiers(SOPInstanceUID="1.2.826.0.1.999.5", BurnedInAnnotation="YES"),
    ]
    site = {"institution": f"{PLANTED} Clinic"}
    privacy = {"level": level, "include_burned_in": True}

    made = PreparedExport(tmp_path, images, site, deidentify=privacy, profile="DVD")

    kept = [b"20170613", "20170613".encode("utf-16-be")] if level == "reduced" else []
    assert {*planted_in(made.to_file(tmp_path / "disc.iso").read_bytes())} <= {*kept}
    files = files_in(made.to_folder(tmp_path / "out"))
    records = pydicom.dcmread(tmp_path / "out/DICOMDIR").DirectoryRecordSequence
    # The picture with text in it is on the disc, but neither as a preview nor as an icon.
    assert ["IconImageSequence" in each for each in records[3:]] == [True, False]
    assert sum(name.endswith("00.JPG") for name in files) == 1


def samples():
    names = ["CT_small.dcm", "MR_small.dcm", "rtplan.dcm", "rtdose.dcm", "test-SR.dcm"]
    return [PYDICOM_FILES / name for name in [*names, "waveform_ecg.dcm", "liver_1frame.dcm"]]


@pytest.mark.parametrize("paths", [samples, vendor_instances])
def test_no_instance_becomes_less_valid(paths, tmp_path):
    def faults(number, path, **wish):
        made = PreparedExport(
            tmp_path, [path], private_classes=True, previews=False, icons=False, **wish
        )
        (file,) = made.to_folder(tmp_path / f"{number}-{len(wish)}").glob("DICOM/*/*/*")
        return {re.sub(r"[\d.]{5,}", "UID", each) for each in dciodvfy_errors(file)}

    new = {
        path.name: faults(n, path, deidentify={"include_burned_in": True}) - faults(n, path)
        for n, path in enumerate(paths())
    }

    assert {name: found for name, found in new.items() if found} == {}
