"""These tests check exported media with dciodvfy, DCMTK, pydicom, xorriso and 7-Zip."""

import re
import zipfile
from xml.etree import ElementTree

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import uid

from dimsehub.dicom.media_profiles import MEDIA_PROFILES
from dimsehub.errors import DimsehubError, UsageError
from tests.support import dcmtk
from tests.support.instances import PYDICOM_FILES, instance, study, vendor_instances
from tests.support.media import (
    PreparedExport,
    dciodvfy_errors,
    extracted,
    files_in,
    made_by_dcmtk,
    read_file_set,
    tool,
)

NO_PIXELS = dict.fromkeys(("PixelData", "Rows", "Columns"))
PLAIN = {"previews": False, "icons": False}
REFERENCE = {"ReferencedSOPClassUID": uid.CTImageStorage, "ReferencedSOPInstanceUID": "1.2.3"}
# PS3.3 Table F.4-1
RECORD_TYPES = {
    uid.XRayAngiographicImageStorage: "IMAGE",
    uid.SegmentationStorage: "IMAGE",
    uid.RTImageStorage: "IMAGE",
    uid.XRayRadiationDoseSRStorage: "SR DOCUMENT",
    uid.KeyObjectSelectionDocumentStorage: "KEY OBJECT DOC",
    uid.GrayscaleSoftcopyPresentationStateStorage: "PRESENTATION",
    uid.EncapsulatedPDFStorage: "ENCAP DOC",
    uid.RawDataStorage: "RAW DATA",
    uid.SpatialRegistrationStorage: "REGISTRATION",
    uid.DeformableSpatialRegistrationStorage: "REGISTRATION",
    uid.SpatialFiducialsStorage: "FIDUCIAL",
    uid.RealWorldValueMappingStorage: "VALUE MAP",
    uid.TwelveLeadECGWaveformStorage: "WAVEFORM",
    uid.MRSpectroscopyStorage: "SPECTROSCOPY",
    uid.RTDoseStorage: "RT DOSE",
    uid.RTStructureSetStorage: "RT STRUCTURE SET",
    uid.RTIonPlanStorage: "RT PLAN",
    uid.RTBeamsTreatmentRecordStorage: "RT TREAT RECORD",
    uid.SurfaceSegmentationStorage: "SURFACE",
    uid.LensometryMeasurementsStorage: "MEASUREMENT",
    uid.StereometricRelationshipStorage: "STEREOMETRIC",
    uid.ColorPaletteStorage: "PALETTE",
}


def records_in(folder):
    return list(pydicom.dcmread(folder / "DICOMDIR").DirectoryRecordSequence)


def uids(instances):
    return {each.SOPInstanceUID for each in instances}


def test_each_class_gets_its_record_with_the_keys_that_it_lacks(tmp_path):
    absent = dict.fromkeys(("StudyID", "StudyTime", "SeriesNumber", "InstanceNumber", "PatientID"))
    absent |= NO_PIXELS | {"StudyDate": "", "Modality": None, "SeriesDate": "2020.01.31"}
    shown = [{"SeriesInstanceUID": "1.2", "ReferencedImageSequence": [REFERENCE]}]
    references = {"ReferencedSeriesSequence": shown, "ReferencedImageEvidenceSequence": [REFERENCE]}
    made = [instance(SOPClassUID=kind, **references, **absent) for kind in RECORD_TYPES]

    folder = PreparedExport(tmp_path, made).to_folder(tmp_path / "out")

    assert dciodvfy_errors(folder / "DICOMDIR") == []
    leaves = [each for each in records_in(folder) if "ReferencedFileID" in each]
    assert {r.ReferencedSOPClassUIDInFile: r.DirectoryRecordType for r in leaves} == RECORD_TYPES
    assert {r.StudyDate for r in records_in(folder) if "StudyDate" in r} == {"20200131"}
    for record in leaves:
        assert all(re.fullmatch(r"[A-Z0-9_]{1,8}", part) for part in record.ReferencedFileID)
        found = pydicom.dcmread(folder.joinpath(*record.ReferencedFileID))
        assert found == next(each for each in made if each.SOPInstanceUID == found.SOPInstanceUID)


def test_vendors_files_give_a_valid_directory(tmp_path):
    folder = PreparedExport(tmp_path, vendor_instances(), private_classes=True).to_folder(
        tmp_path / "o"
    )

    # A record must repeat its instance's UIDs, even those that are not legal.
    assert [
        e for e in dciodvfy_errors(folder / "DICOMDIR") if not re.search("UID|invalid data", e)
    ] == []
    assert len(read_file_set(folder)) == len(vendor_instances())
    images = [each for each in records_in(folder) if each.DirectoryRecordType == "IMAGE"]
    assert all("IconImageSequence" in each for each in images)


def test_the_directory_has_names_in_any_script_and_images_in_order(tmp_path):
    made = study(3, SpecificCharacterSet=["", "ISO 2022 IR 87"], PatientName="Yamada^T=山田^太郎")

    folder = PreparedExport(tmp_path, made[::-1]).to_folder(tmp_path / "out")

    patient, _, _, *images = records_in(folder)
    assert (
        patient.PatientName == "Yamada^T=山田^太郎" and dciodvfy_errors(folder / "DICOMDIR") == []
    )
    assert [(r.InstanceNumber, r.ReferencedFileID[-1][-1]) for r in images] == [
        (n, str(n)) for n in (1, 2, 3)
    ]


def test_an_icon_shows_the_image(tmp_path):
    pixels = np.zeros((128, 128), "<u2")
    pixels[:64, 64:] = 1000
    made = instance(side=128, PixelData=pixels.tobytes(), PhotometricInterpretation="MONOCHROME1")

    (icon,) = records_in(PreparedExport(tmp_path, [made]).to_folder(tmp_path / "o"))[
        3
    ].IconImageSequence

    shown = np.frombuffer(icon.PixelData, "u1").reshape(icon.Rows, icon.Columns)
    assert shown[16::32, 16::32].tolist() == [[255, 0], [255, 255]]


@pytest.mark.parametrize(
    ("profile", "option", "syntaxes"),
    [
        ("STD-GEN-CD", "-Pgp", ["1.2.1"] * 4),
        ("STD-GEN-DVD-JPEG", "-Pdv", ["1.2.4.70", "1.2.4.70", "1.2.4.70", "1.2.4.50"]),
        ("STD-GEN-USB-J2K", "-Pf2", ["1.2.4.90"] * 4),
    ],
)
def test_a_profile_gets_its_syntaxes_and_loses_nothing(profile, option, syntaxes, tmp_path):
    names = "MR_small_bigendian", "MR_small_RLE", "MR_small_jp2klossless", "SC_rgb_dcmtk_+eb+cr"
    paths = [PYDICOM_FILES / f"{name}.dcm" for name in names]
    for number, (path, syntax) in enumerate(zip(paths, syntaxes, strict=True)):
        folder = PreparedExport(tmp_path, [path], profile=profile).to_folder(tmp_path / str(number))

        (found,) = read_file_set(folder).values()
        assert found.file_meta.TransferSyntaxUID == f"1.2.840.10008.{syntax}"
        dcmtk.run("dcmmkdir", option, "+I", "+r", "+id", folder, "+D", folder / "THEIRS", "DICOM")
        if syntax == "1.2.4.70":
            dcmtk.run("dcmdjpeg", found.filename, folder / "plain")
            found = pydicom.dcmread(folder / "plain")
        assert (found.pixel_array == pydicom.dcmread(path).pixel_array).all()


def test_every_profile_that_the_devices_name_is_known():
    named = [f"STD-GEN-{m}-{c}" for m in ("DVD", "USB", "BD") for c in ("JPEG", "J2K")]

    assert {
        "STD-GEN-CD",
        "AUG-GEN-CD",
        "STD-GEN-DVD-RAM",
        "STD-GEN-BD",
        *named,
    } <= MEDIA_PROFILES.keys()


def test_private_classes_are_exported_only_on_request(tmp_path):
    made = [instance(), instance(SOPClassUID="1.3.12.2.1107.5.9.1", **NO_PIXELS)]

    without, with_it = (
        PreparedExport(tmp_path, made, private_classes=each) for each in (False, True)
    )

    assert [(e.sop_instance_uid, e.is_fault) for e in without.contents.left_out] == [
        (made[1].SOPInstanceUID, False)
    ]
    assert read_file_set(with_it.to_folder(tmp_path / "out")).keys() == uids(made)
    assert dciodvfy_errors(tmp_path / "out/DICOMDIR") == []


def test_an_undecodable_instance_is_reported_and_the_rest_is_exported(tmp_path):
    video = instance(uid.MPEG4HP41, PixelData=pydicom.encaps.encapsulate([b"film"]))
    video["PixelData"].is_undefined_length = True

    made = PreparedExport(tmp_path, [video, image := instance()])

    (fault,) = made.contents.left_out
    assert fault.is_fault and "MPEG-4" in fault.reason
    assert read_file_set(made.to_folder(tmp_path / "out")).keys() == {image.SOPInstanceUID}
    assert b"1 object left out" in (tmp_path / "out/README.TXT").read_bytes()


@pytest.mark.parametrize("profile", ["CD", "DVD", "DVD-RAM", "BD"])
def test_an_iso_image_a_zip_and_a_folder_hold_the_same_files(profile, tmp_path):
    (viewer := tmp_path / "viewer/Program Files").mkdir(parents=True)
    (viewer / "Größe.config.xml").write_text("<a/>")
    (viewer / "empty").touch()
    made = PreparedExport(
        tmp_path, study(70), {"viewer": viewer.parent}, profile=profile, viewer=True
    )

    image, expected = made.to_file(tmp_path / "disc.iso"), files_in(made.to_folder(tmp_path / "f"))

    assert expected["VIEWER/Program Files/Größe.config.xml"] == b"<a/>"
    tool("7z", "x", "-tiso" if profile == "CD" else "-tudf", f"-o{tmp_path / '7'}", image)
    revision = {"DVD": "1.02", "DVD-RAM": "1.50", "BD": "2.50"}.get(profile)
    if revision:
        described = tool("udfinfo", image)
        assert f"udfrev={revision}" in described and "integrity=closed" in described
        assert "Warning" not in described or profile == "DVD"
    zipfile.ZipFile(made.to_file(tmp_path / "disc.zip")).extractall(tmp_path / "z")
    assert files_in(tmp_path / "7") == files_in(tmp_path / "z") == expected
    assert len(read_file_set(extracted(image, tmp_path / "x"))) == 70
    assert b"\x0bDICOMDIR.;1" in image.read_bytes()  # PS3.12 F.1.2.2
    assert image.stat().st_size <= made.contents.volumes[0].size_on_disc


def test_volumes_fit_stand_alone_and_split_a_series_only_if_necessary(tmp_path):
    first = instance()
    same = {key: first.get(key) for key in ("PatientID", "StudyInstanceUID")}
    series = [
        study(count, side=256, SeriesNumber=n, **same) for n, count in enumerate((6, 6, 20, 2))
    ]

    made = PreparedExport(tmp_path, [i for s in series for i in s], capacity="3MB", profile="DVD")

    found = []
    for number, volume in enumerate(made.contents.volumes):
        image = made.to_file(tmp_path / f"{number}.iso", number)
        assert image.stat().st_size <= volume.size_on_disc <= 3_000_000
        found.append(read_file_set(folder := extracted(image, tmp_path / str(number))))
        assert dciodvfy_errors(folder / "DICOMDIR") == []
        assert f"Volume {number + 1} of {len(made.volumes)}" in (folder / "README.TXT").read_text()
        assert_links_lead_somewhere(folder)
    assert sorted(u for each in found for u in each) == sorted(u for s in series for u in uids(s))
    assert [sum(bool(uids(s) & each.keys()) for each in found) > 1 for s in series] == [
        False,
        False,
        True,
        False,
    ]


def test_an_instance_larger_than_a_volume_is_refused(tmp_path):
    with pytest.raises(DimsehubError, match="Choose a larger medium"):
        PreparedExport(tmp_path, [instance(side=1024)], capacity="2MB", **PLAIN)


def assert_links_lead_somewhere(folder):
    """Check that every link works, each page is well-formed, and every preview is reachable."""
    pending, seen = [folder / "INDEX.HTM"], set()
    while pending:
        if (path := pending.pop().resolve()) not in seen and path.suffix == ".HTM":
            targets = (e.get("href") or e.get("src") for e in ElementTree.parse(path).iter())
            pending += [path.parent / target for target in targets if target]
        seen.add(path)
        assert path.exists() and path.is_relative_to(folder)
    assert {*folder.glob("IHE_PDI/**/*.*"), *folder.glob("DOCS/**/*.*")} <= seen


def test_the_pages_show_images_reports_and_documents_and_markup_stays_text(tmp_path):
    name = {"PatientName": '<script>&^"x\x01', "SeriesDescription": "</td><b>"}
    pdf = {"EncapsulatedDocument": b"%PDF-1.4", "MIMETypeOfEncapsulatedDocument": "application/pdf"}
    finding = [{"RelationshipType": "CONTAINS", "ValueType": "TEXT", "TextValue": "a <i> b"}]
    made = [
        *study(101, **name),
        instance(side=16, NumberOfFrames=30, PixelData=bytes(16 * 16 * 2 * 30)),
        instance(SOPClassUID=uid.EncapsulatedPDFStorage, **pdf, **NO_PIXELS),
        instance(SOPClassUID=uid.BasicTextSRStorage, ContentSequence=finding, **NO_PIXELS),
    ]

    folder = PreparedExport(tmp_path, made, {"institution": "A & B"}).to_folder(tmp_path / "out")

    assert_links_lead_somewhere(folder)
    pages = [ElementTree.parse(path).getroot() for path in folder.rglob("*.HTM")]
    words = "".join(words for page in pages for words in page.itertext())
    assert all(each in words for each in ("<script>&", "</td><b>", "a <i> b", "A & B"))
    assert len(list(folder.glob("IHE_PDI/*/*/0*.JPG"))) == 101 + 12
    assert [path.read_bytes() for path in folder.glob("DOCS/*/*/*")] == [b"%PDF-1.4"]
    label = Image.open(folder / "LABEL.PNG")
    assert round(label.width / label.info["dpi"][0] * 25.4) == 120


def test_a_missing_viewer_is_named_in_the_error(tmp_path):
    with pytest.raises(UsageError, match=r"media\.viewer"):
        PreparedExport(tmp_path, [instance()], viewer=True)


def enhanced_mr():
    shared = {
        "PixelMeasuresSequence": [{"PixelSpacing": [1, 1], "SliceThickness": 2}],
        "PlaneOrientationSequence": [{"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}],
        "MRTimingAndRelatedParametersSequence": [{"RepetitionTime": 500, "EchoTrainLength": 1}],
    }
    frames = [
        {
            "PlanePositionSequence": [{"ImagePositionPatient": [0, 0, 2 * n]}],
            "MREchoSequence": [{"EffectiveEchoTime": 10.5 + n}],
        }
        for n in range(3)
    ]
    empty = ("PatientBirthDate", "PatientSex", "ReferringPhysicianName", "Manufacturer")
    return instance(
        SOPClassUID=uid.EnhancedMRImageStorage,
        Modality="MR",
        ImageType=["ORIGINAL", "PRIMARY", "T1", "NONE"],
        EchoPulseSequence="SPIN",
        FrameOfReferenceUID="1.2.3",
        NumberOfFrames=3,
        PixelData=np.arange(3 * 64, dtype="<u2").tobytes(),
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=frames,
        **dict.fromkeys((*empty, "PositionReferenceIndicator"), ""),
    )


def test_enhanced_mr_is_split_into_valid_single_frames(tmp_path):
    folder = PreparedExport(tmp_path, [whole := enhanced_mr()], split_frames=True).to_folder(
        tmp_path / "o"
    )

    frames = sorted(read_file_set(folder).values(), key=lambda each: each.InstanceNumber)

    assert [(f.ImagePositionPatient[2], f.EchoTime) for f in frames] == [
        (0, 10.5),
        (2, 11.5),
        (4, 12.5),
    ]
    assert (np.stack([each.pixel_array for each in frames]) == whole.pixel_array).all()
    assert {(f.SOPClassUID, f.ScanningSequence) for f in frames} == {(uid.MRImageStorage, "SE")}
    assert dciodvfy_errors(frames[0].filename) == []


def test_adding_to_a_file_set_leaves_it_readable_at_every_step(tmp_path):
    old, shared, *new = [*study(4), instance()]
    folder = made_by_dcmtk(tmp_path / "stick", [old, shared])
    before, made = files_in(folder), PreparedExport(tmp_path, [shared, *new])

    for step in made.steps_to(folder):  # a kill at any of these leaves what is there now
        assert read_file_set(folder).keys() == uids([old, shared, *(new * (step.percent == 100))])

    assert step.already_there == 1 and dciodvfy_errors(folder / "DICOMDIR") == []
    assert [each.DirectoryRecordType for each in records_in(folder)].count("SERIES") == 2
    assert {name for name in before if before[name] != (folder / name).read_bytes()} == {"DICOMDIR"}
    assert len(list(folder.glob("DICOM/*/*/*"))) == 3 and not list(folder.rglob(".*"))


def test_pages_cover_all_that_has_been_added(tmp_path):
    for name in ("First^A", "Second^B"):
        PreparedExport(tmp_path, [instance(PatientName=name)]).to_folder(tmp_path / "stick")

    assert_links_lead_somewhere(tmp_path / "stick")
    assert len(read_file_set(tmp_path / "stick")) == 2


def test_a_directory_that_cannot_be_read_is_not_replaced(tmp_path):
    (folder := tmp_path / "stick").mkdir()
    (folder / "dicomdir").write_bytes(b"damaged")

    with pytest.raises(DimsehubError, match="Nothing was added"):
        PreparedExport(tmp_path, [instance()]).to_folder(folder)

    assert files_in(folder) == {"dicomdir": b"damaged"}


def test_a_damaged_blob_is_never_exported(tmp_path):
    made = PreparedExport(tmp_path, [instance()])
    with (tmp_path / "blobs" / made.copies[0].blob_key).open("r+b") as file:
        file.seek(-4, 2)
        file.write(b"flip")

    with pytest.raises(DimsehubError, match="fails its checksum"):
        made.to_folder(tmp_path / "out")

    assert files_in(tmp_path / "out") == {}
